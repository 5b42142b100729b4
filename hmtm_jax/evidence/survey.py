"""Replacing rough scores by annealed evidence wherever a segment is probable."""

from itertools import count

import numpy as np

from hmtm_jax.dates.segmentations import PathPrior, Segment, Segmentations, Table
from hmtm_jax.devices.program import Problem
from hmtm_jax.evidence.table import ROUGH_TOLERANCE, EvidenceTable
from hmtm_jax.starts.fits import Fits
from hmtm_jax.starts.search import FEW_NODES

PROBABLE = 0.005  # a segment less likely than this is left to the chains, which count its mass in
BATCH = 12  # likely segments that are added at a time, so that each batch corrects the scores of the next
BATCHES = 3  # which together cost about as much as the chains
LOST_BY = 8.0  # nats behind a smaller candidate; with few nodes effort is cheap, and it is three times this
NEAREST = 3  # annealed segments whose error stands for that of a rough score


def posteriors(scores: dict[Segment, float], priors: list[PathPrior]) -> list[Segmentations]:
    table = Table.of(scores)
    return [Segmentations(table, prior) for prior in priors]


def contending(found: list[Segmentations], problem: Problem) -> list[Segmentations]:
    """The candidates that no smaller one clearly beats. The others' spare breaks could be almost anywhere."""
    best = np.maximum.accumulate([posterior.log_evidence for posterior in found])
    margin = LOST_BY * (3 if problem.n_nodes < FEW_NODES else 1)
    return [p for p, top in zip(found, best, strict=True) if p.log_evidence > top - margin]


def usage(found: list[Segmentations], segments: list[Segment]) -> dict[Segment, float]:
    """Each segment's highest probability under any of these candidates."""
    highest = np.max([posterior.segment_probability() for posterior in found], 0)
    return dict(zip(segments, highest[tuple(np.searchsorted(found[0].cuts, segments).T)], strict=True))


def hopes(fits: Fits, table: EvidenceTable) -> dict[Segment, float]:
    """The annealed evidence, or else the rough score plus the most that annealing has added nearby."""
    rough, known = fits.scores(), table.scores()
    gains = np.array([value - rough[segment] for segment, value in known.items()])
    distance = np.abs(np.array(list(rough))[:, None] - list(known)).sum(-1)
    added = gains[np.argsort(distance, 1, kind="stable")[:, :NEAREST]].max(1)
    return dict(zip(rough, added + list(rough.values()), strict=True)) | known


def survey(fits: Fits, table: EvidenceTable, priors: list[PathPrior]) -> None:
    """Grow the table until it has the contenders' best and likely dates, and some for each candidate."""
    table.add(fits, [segment for found in posteriors(fits.scores(), priors) for segment in found.best()])
    # With few nodes a chart is cheap, and a rough score can be several nats too low.
    few = fits.problem.n_nodes < FEW_NODES
    probable, size = (PROBABLE / 100, 2 * BATCH) if few else (PROBABLE, BATCH)
    for batch in count():
        scores, known = hopes(fits, table), table.rows()
        found = contending(posteriors(scores, priors), fits.problem)
        share = usage(found, list(scores))
        likely = sorted(
            (s for s in scores if s not in known and share[s] > probable), key=lambda s: -share[s]
        )
        wanted = {s for posterior in found for s in posterior.best()} - set(known)
        if not (wanted := wanted.union(likely[: size * (batch < BATCHES)])):
            return sharpen(table, priors)
        table.add(fits, wanted)


def sharpen(table: EvidenceTable, priors: list[PathPrior]) -> None:
    """Anneal each segment for as long as its error shows in some candidate's evidence."""
    problem = table.annealer.problem
    # A run's error grows as the root of the number of nodes, so this takes similar steps at any size.
    fine = min(np.sqrt(problem.n_nodes) / 75, ROUGH_TOLERANCE)

    def allowed() -> dict[Segment, float]:
        scores = table.scores()
        found = posteriors(scores, priors)
        some, much = usage(found, list(scores)), usage(contending(found, problem), list(scores))
        return {s: 1 / max(some[s] / ROUGH_TOLERANCE, much[s] / fine, PROBABLE) for s in scores}

    table.refine(allowed)
