"""Replacing rough scores by annealed evidence wherever a segment is probable."""

from itertools import count

import numpy as np

from hmtm_jax.partition.segmentations import PathPrior, Segment, Segmentations, Table
from hmtm_jax.segments.fits import MARGIN, Fits
from hmtm_jax.segments.table import ROUGH_TOLERANCE, EvidenceTable

PROBABLE = 0.005  # a segment less likely than this is left to the chains, which count its mass in
BATCH, BATCHES = (
    12,
    3,
)  # of likely segments besides the best ones; together they cost about as much as the chains
NEAREST = 3  # annealed segments whose error stands for that of a rough score


def posteriors(scores: dict[Segment, float], priors: list[PathPrior]) -> list[Segmentations]:
    table = Table.of(scores)
    return [Segmentations(table, prior) for prior in priors]


def contending(found: list[Segmentations]) -> list[Segmentations]:
    """The candidates that no smaller one clearly beats. The others' spare breaks could be almost anywhere."""
    best = np.maximum.accumulate([posterior.log_evidence for posterior in found])
    return [p for p, top in zip(found, best, strict=True) if p.log_evidence > top - MARGIN]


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
    for batch in count():
        scores, known = hopes(fits, table), table.rows()
        found = contending(posteriors(scores, priors))
        share = usage(found, list(scores))
        likely = sorted(
            (s for s in scores if s not in known and share[s] > PROBABLE), key=lambda s: -share[s]
        )
        wanted = {s for posterior in found for s in posterior.best()} - set(known)
        if not (wanted := wanted.union(likely[: BATCH * (batch < BATCHES)])):
            return sharpen(table, priors)
        table.add(fits, wanted)


def sharpen(table: EvidenceTable, priors: list[PathPrior]) -> None:
    """Anneal each segment for as long as its error shows in some candidate's evidence."""
    # A run's error grows as the root of the number of nodes, so this takes similar steps at any size.
    fine = min(np.sqrt(table.annealer.problem.n_nodes) / 75, ROUGH_TOLERANCE)

    def allowed() -> dict[Segment, float]:
        scores = table.scores()
        found = posteriors(scores, priors)
        some, much = usage(found, list(scores)), usage(contending(found), list(scores))
        return {s: 1 / max(some[s] / ROUGH_TOLERANCE, much[s] / fine, PROBABLE) for s in scores}

    table.refine(allowed)
