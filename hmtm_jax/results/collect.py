"""From a finished run, in the sampler's units, to each candidate's draws and evidence."""

import numpy as np

from hmtm_jax.evidence.bridge import bridge
from hmtm_jax.run.engine import Engine, Progress
from hmtm_jax.run.store import Kept
from hmtm_jax.sampler.likelihood import baseline
from hmtm_jax.samples.align import align
from hmtm_jax.samples.draws import Draws, Evidence


def _draws(kept: Kept, count: np.ndarray, scale: float) -> Draws:
    def restore(name: str, power: int) -> np.ndarray:
        return kept[name].astype(float) * scale**power

    draws = Draws(
        positions=kept["positions"].mT,
        rules=restore("rules", 1).mT,
        rule_mean=restore("rule_mean", 1),
        rule_variance=restore("rule_variance", 2),
        noise_variance=restore("noise_variance", 2),
        breaks=kept["ends"],
        stay=kept["stay"],
        log_likelihood=restore("residual_squares", 2),  # for now
        acceptance=kept["acceptance"].mean((2, 3)),
        layer_weight=kept.get("layer_weight"),
        intercept=restore("intercept", 1) if "intercept" in kept else None,
    )
    variance = draws.layer_variance()
    draws.log_likelihood[:] = -(count * np.log(2 * np.pi * variance) + draws.log_likelihood / variance) / 2
    align(draws)
    return draws


def collect(engine: Engine, progress: Progress, scale: float) -> dict[int, tuple[Draws, Evidence]]:
    """Draws and evidence by number of breaks. The engine's store is used up."""
    problem, chains = engine.problem, engine.settings.chains
    constant = baseline(problem.count, np.asarray(problem.layers.energy)) - problem.count.sum() * np.log(
        scale
    )
    weights, found = np.array(progress.weights), {}
    for index, (n_breaks, kept) in enumerate(engine.store.kept(progress.sweeps).items()):
        evidence = Evidence(np.nan, np.nan, np.nan)
        if len(weights):
            own = weights[:, :, index * chains : (index + 1) * chains]
            forward, reverse, accepted = own[~np.isnan(own[:, 2, 0])].swapaxes(0, 1)
            estimate, error = bridge(forward, reverse)
            evidence = Evidence(float(estimate + constant), float(error), float(accepted.mean()))
        found[n_breaks] = _draws(kept, problem.count, scale), evidence
    return found
