"""Small problems whose posterior has separated modes, and the stored reference answers to them.

Each plants more breaks than the model of interest may use, so that model has to choose among them.
The seeds were picked, by short reference runs alone, for giving two modes of comparable mass.
``--screen`` looks for such a seed for one problem.
"""

import argparse
import json
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from experiments.reference import Posterior, reference

COMMAND = "python -m experiments.reference_problems"
FIXTURE = Path(__file__).parents[1] / "tests" / "fixtures" / "reference.json"


@dataclass(frozen=True)
class Problem:
    """``pattern`` names each layer's regime. The model with ``n_breaks`` breaks is the multimodal one.

    Modes seldom balance by chance. ``mirror`` balances them by appending the layers in reverse order:
    as they are (``"time"``), or with the order of the nodes reversed too (``"nodes"``).
    """

    pattern: str
    n_nodes: int
    rank: int
    n_breaks: int
    seed: int
    strength: float = 6.0
    binary: bool = False
    hidden: float = 0.0
    error: str = "normal"
    mirror: str | None = None
    particles: int = 288  # of each annealing run

    def layers(self) -> Float[np.ndarray, "time node node"]:
        generator = np.random.default_rng(self.seed)
        means = {regime: self._mean(generator) for regime in sorted(set(self.pattern))}
        values = np.array([means[regime] for regime in self.pattern])
        if self.binary:
            values = (generator.random(values.shape) < values).astype(float)
        else:
            weights = generator.gamma(3, 1 / 3, (len(values), 1, 1)) if self.error == "student-t" else 1.0
            values += generator.normal(size=values.shape) / np.sqrt(weights)
        values[generator.random(values.shape) < self.hidden] = np.nan
        upper = np.triu(values.round(2), 1)
        values = upper + upper.transpose(0, 2, 1)
        if self.mirror is None:
            return values
        return np.concatenate([values, np.flip(values, (0, 1, 2) if self.mirror == "nodes" else 0)])

    def _mean(self, generator: np.random.Generator) -> Float[np.ndarray, "node node"]:
        if self.binary:
            group = generator.permutation(self.n_nodes) % 2
            return np.where(group[:, None] == group[None, :], 0.7, 0.15)
        positions = np.linalg.qr(generator.normal(size=(self.n_nodes, self.rank)))[0]
        return (positions * self.strength * np.array([1.0, -0.8])[: self.rank]) @ positions.T


PROBLEMS = {
    "rank-one": Problem("AAABBBBAAA", n_nodes=6, rank=1, n_breaks=1, seed=5),
    "rank-two": Problem("AAAABBBBAAAA", n_nodes=8, rank=2, n_breaks=1, seed=2, particles=1440),
    "two-breaks": Problem("AAABBBB", n_nodes=7, rank=2, n_breaks=2, seed=2, mirror="nodes"),
    "binary": Problem(
        "AAAABB", n_nodes=10, rank=2, n_breaks=1, seed=1, binary=True, mirror="time", particles=1152
    ),
    "masked": Problem("AAABB", n_nodes=8, rank=2, n_breaks=1, seed=0, hidden=0.2, mirror="time"),
    "student-t": Problem(
        "AAABB", n_nodes=7, rank=1, n_breaks=1, seed=1, strength=8, error="student-t", mirror="time"
    ),
}


def second_mode(segmentations: dict[tuple[int, ...], float]) -> float:
    """The probability of the best path with a break three or more layers from the mode's."""
    mode = np.array(max(segmentations, key=segmentations.__getitem__))
    return max((mass for path, mass in segmentations.items() if np.abs(path - mode).max() >= 3), default=0.0)


def screen(problem: Problem) -> int:
    """The first seed that makes the problem multimodal."""

    def multimodal(seed: int, temperatures: int) -> bool:
        answer = reference(
            replace(problem, seed=seed).layers(),
            [problem.n_breaks],
            rank=problem.rank,
            error=problem.error,
            particles=64,
            temperatures=temperatures,
        )
        least = 0.25 if temperatures > 300 else 0.1
        return second_mode(answer.posteriors[problem.n_breaks].segmentations) >= least

    return next(seed for seed in count() if multimodal(seed, 300) and multimodal(seed, 1500))


def solve(problem: Problem) -> dict[str, Any]:
    """The problem's layers and reference answer, ready for JSON. An unobserved dyad is null."""
    layers = problem.layers()
    answer = reference(layers, range(3), rank=problem.rank, error=problem.error, particles=problem.particles)
    return {
        "rank": problem.rank,
        "error": problem.error,
        "multimodal_n_breaks": problem.n_breaks,
        "models": {n_breaks: _record(posterior) for n_breaks, posterior in answer.posteriors.items()},
        "segments": [[*span, *np.round(estimate, 4)] for span, estimate in answer.segments.items()],
        "layers": np.where(np.isnan(layers), None, layers).tolist(),  # type: ignore[call-overload]
    }


def _record(posterior: Posterior) -> dict[str, Any]:
    return {
        "log_marginal": round(posterior.log_marginal, 4),
        "log_marginal_error": round(posterior.log_marginal_error, 4),
        "break_probability": posterior.break_probability.round(5).tolist(),
        "break_probability_error": posterior.break_probability_error.round(5).tolist(),
        "segmentations": [[path, round(mass, 5)] for path, mass in posterior.segmentations.items()],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--screen", choices=PROBLEMS, help="print a seed for this problem and store nothing")
    parser.add_argument("--only", choices=PROBLEMS, help="solve this problem and keep the other answers")
    args = parser.parse_args()
    if args.screen:
        print(screen(PROBLEMS[args.screen]))
        return
    solved = json.loads(FIXTURE.read_text())["problems"] if args.only else {}
    for name in [args.only] if args.only else PROBLEMS:
        problem = PROBLEMS[name]
        solved[name] = solve(problem)
        print(name, solved[name]["models"][problem.n_breaks]["break_probability"], flush=True)
    settings = {"command": COMMAND, "correction": "none", "priors": "default", "min_length": 2}
    FIXTURE.write_text(json.dumps({**settings, "problems": solved}, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
