"""Dynamic programming over segmentations, given a score for each segment.

Given the breaks, regimes are independent, so a segmentation's weight is a product over its segments.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int
from scipy.special import betaln

from hmtm_jax.priors import Priors

Segment = tuple[int, int]  # first layer, one past the last
Segmentation = tuple[Segment, ...]


def segments_of(breaks: Iterable[int], n_layers: int) -> Segmentation:
    return tuple(pairwise([0, *map(int, breaks), n_layers]))


def logsumexp(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """SciPy's function without its overhead, which would dominate at these sizes."""
    top = np.nan_to_num(values.max(axis, keepdims=True), neginf=0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis)) + top.squeeze(axis)


@dataclass(frozen=True)
class PathPrior:
    """The prior on segmentations with p_mm integrated out, normalised over the allowed paths."""

    n_layers: int
    n_breaks: int
    min_length: int
    a: float
    b: float

    @classmethod
    def of(cls, priors: Priors, n_layers: int, n_breaks: int, min_length: int) -> "PathPrior":
        return cls(n_layers, n_breaks, min_length, *priors.stay(n_layers, n_breaks + 1))

    @cached_property
    def _durations(self) -> Float[np.ndarray, " length"]:
        length = np.arange(self.n_layers + 1)
        value = betaln(self.a + np.maximum(length - 1, 0), self.b + 1) - betaln(self.a, self.b)
        return np.where(length >= self.min_length, value, -np.inf)

    def log_factor(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """A segment's factor: the chance to stay and then leave. The last regime never leaves."""
        length = np.maximum(end - start, 0)
        return np.where((end == self.n_layers) & (length >= self.min_length), 0.0, self._durations[length])

    @cached_property
    def log_normaliser(self) -> float:
        top = self._durations.max()
        reach = np.ones(1)
        for _ in range(self.n_breaks):
            reach = np.convolve(reach, np.exp(self._durations - top))[: self.n_layers - self.min_length + 1]
        return float(np.log(reach.sum()) + self.n_breaks * top)

    def log_probability(self, segmentation: Segmentation) -> float:
        return float(self.log_factor(*np.array(segmentation).T).sum()) - self.log_normaliser

    def draw_stay(
        self, lengths: Int[np.ndarray, " regime"], rng: np.random.Generator
    ) -> Float[np.ndarray, " regime"]:
        """p_mm, given the lengths of the regimes that end."""
        return rng.beta(self.a + lengths - 1, self.b + 1)

    def uniform_draw(self, rng: np.random.Generator) -> Segmentation:
        """Any allowed segmentation, each with the same chance."""
        k, slack = self.n_breaks, self.n_layers - (self.n_breaks + 1) * self.min_length
        places = np.sort(rng.choice(slack + k, k, replace=False))
        return segments_of(places - np.arange(k) + self.min_length * np.arange(1, k + 1), self.n_layers)


def even_segments(prior: PathPrior) -> Segmentation:
    """Regimes as equal in length as they can be."""
    return segments_of(
        np.arange(1, prior.n_breaks + 1) * prior.n_layers // (prior.n_breaks + 1), prior.n_layers
    )


@dataclass(frozen=True)
class Table:
    """The log evidence of segments between the `cuts`, which run from 0 to T; -inf where unknown."""

    cuts: Int[np.ndarray, " cut"]
    scores: Float[np.ndarray, "cut cut"]

    @classmethod
    def of(cls, scores: dict[Segment, float]) -> "Table":
        cuts, index = np.unique(list(scores), return_inverse=True)
        table = np.full((len(cuts), len(cuts)), -np.inf)
        table[tuple(index.reshape(-1, 2).T)] = list(scores.values())
        return cls(cuts, table)


class Segmentations:
    """The distribution proportional to prior x evidence over a table's segmentations."""

    def __init__(self, table: Table, prior: PathPrior) -> None:
        self.cuts, self.prior = table.cuts, prior
        self._edges = table.scores + prior.log_factor(self.cuts[:, None], self.cuts[None])
        self._forward = self._messages(self._edges)
        self.log_total = float(self._forward[-1][-1])

    def _messages(self, edges: Float[np.ndarray, "cut cut"], best: bool = False) -> list[np.ndarray]:
        messages = [np.where(np.arange(len(edges)) == 0, 0.0, -np.inf)]
        for _ in range(self.prior.n_breaks + 1):
            paths = messages[-1][:, None] + edges
            messages.append(paths.max(0) if best else logsumexp(paths, 0))
        return messages

    @property
    def log_evidence(self) -> float:
        """The marginal likelihood."""
        return self.log_total - self.prior.log_normaliser

    def _trace(
        self, messages: list[np.ndarray], noise: Float[np.ndarray, "break draw cut"]
    ) -> list[Segmentation]:
        index = np.full(noise.shape[1], len(self.cuts) - 1)
        breaks = np.empty(noise.shape[:2], int)
        for k in reversed(range(self.prior.n_breaks)):
            index = (messages[k + 1] + self._edges[:, index].T + noise[k]).argmax(1)
            breaks[k] = self.cuts[index]
        return [segments_of(row, self.prior.n_layers) for row in breaks.T]

    def best(self) -> Segmentation:
        noise = np.zeros((self.prior.n_breaks, 1, len(self.cuts)))
        return self._trace(self._messages(self._edges, best=True), noise)[0]

    def sample(self, rng: np.random.Generator, size: int) -> list[Segmentation]:
        return self._trace(self._forward, rng.gumbel(size=(self.prior.n_breaks, size, len(self.cuts))))

    @cached_property
    def _cumulative(self) -> Float[np.ndarray, "break following cut"]:
        """The probability that a break lies before each cut, given the cut that follows it."""
        logits = np.array(self._forward[1:-1]).reshape(-1, 1, len(self.cuts)) + self._edges.T
        with np.errstate(invalid="ignore"):
            total = np.cumsum(np.exp(logits - logits.max(-1, keepdims=True)), -1)
        return np.pad(total / total[..., -1:], ((0, 0), (0, 0), (1, 0)))

    def opposite(self, segmentation: Segmentation, rng: np.random.Generator) -> Segmentation:
        """Lay all segmentations round a circle, each as long as it is probable, and step half way round.

        The step is reversible for this distribution, as a fresh draw is, but leaves a mode more often.
        """
        cuts = np.searchsorted(self.cuts, [end for _, end in segmentation])
        place = rng.random()
        for cumulative, cut, following in zip(self._cumulative, cuts[:-1], cuts[1:], strict=True):
            low, high = cumulative[following, cut : cut + 2]
            place = low + place * (high - low)
        place, cut, breaks = (place + 0.5) % 1, cuts[-1], []
        for cumulative in self._cumulative[::-1]:
            row = cumulative[cut]
            cut = np.searchsorted(row, min(place, 1 - 1e-15), side="right") - 1
            place = (place - row[cut]) / (row[cut + 1] - row[cut])
            breaks.append(self.cuts[cut])
        return segments_of(breaks[::-1], self.prior.n_layers)

    def log_probability(self, segmentation: Segmentation) -> float:
        return float(self._edges[tuple(np.searchsorted(self.cuts, segmentation).T)].sum()) - self.log_total

    def segment_probability(self) -> Float[np.ndarray, "cut cut"]:
        """The probability that each segment is a regime."""
        backward = self._messages(self._edges[::-1, ::-1].T)
        last = self.prior.n_breaks
        around = [self._forward[k][:, None] + backward[last - k][None, ::-1] for k in range(last + 1)]
        return np.exp(np.array(around) + self._edges - self.log_total).sum(0)
