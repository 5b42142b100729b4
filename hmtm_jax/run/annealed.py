"""The evidence for fits at given dates. It chooses nothing there, so it is worked out apart from the run."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from hmtm_jax.correction.layers import Stack
from hmtm_jax.dates.segmentations import PathPrior, segments_of
from hmtm_jax.devices.hosts import lead, needs_leader
from hmtm_jax.devices.program import Problem
from hmtm_jax.draws.record import Draws, Evidence
from hmtm_jax.evidence.table import ROUGH_TOLERANCE, Annealer, EvidenceTable
from hmtm_jax.priors import mean_square
from hmtm_jax.run.engine import generator
from hmtm_jax.run.marginal import mean_and_error, refit_visited
from hmtm_jax.run.problem import make_problem
from hmtm_jax.run.store import Kept
from hmtm_jax.settings import Settings
from hmtm_jax.stacks import LayerOperator
from hmtm_jax.starts.fits import Fits
from hmtm_jax.starts.modes import orthonormal
from hmtm_jax.starts.windows import choose_window


def _last_positions(draws: Draws, problem: Problem, scale: float, rng: np.random.Generator) -> Kept:
    """What `refit_visited` reads, in the sampler's units. Columns that are off get random directions."""
    last = np.concatenate(
        [side[:, -1] for side in (draws.positions, draws.partners)[: len(problem.kind.sides)]], 2
    )
    last = np.pad(last.mT, [(0, 0), (0, 0), (0, problem.rank - draws.rank), (0, 0)])
    last = problem.kind.each(
        orthonormal, np.where(last.any(-1, keepdims=True), last, rng.normal(size=last.shape))
    )
    kept = {"positions": last[:, None], "ends": draws.breaks[:, -1:]}
    return kept if draws.intercept is None else kept | {"intercept": draws.intercept / scale}


def evidence_at_dates(
    layers: LayerOperator,
    covariates: Sequence[Stack],
    settings: Settings,
    fits: list[tuple[list[int], Draws]],
) -> list[Evidence]:
    """log p(layers, dates | number of breaks) in the paper's model, at the ranks of each fit's regimes."""
    if needs_leader():
        return lead(evidence_at_dates, **locals())
    scale, regimes = (
        float(np.sqrt(mean_square(layers))),
        [segments_of(index, len(layers)) for index, _ in fits],
    )
    ranks = {
        segment: int(np.count_nonzero(variances))
        for own, (_, draws) in zip(regimes, fits, strict=True)
        for segment, variances in zip(own, draws.rule_variance[0, -1], strict=True)
    }
    problem = make_problem(layers, scale, settings, None, covariates)
    problem = replace(problem, rank=max(draws.rank for _, draws in fits), own_rank=ranks.__getitem__)
    problem = replace(problem, window=choose_window(problem, ranks))
    points = Fits(problem, generator(settings.seed, 2))
    shared = EvidenceTable(Annealer(problem), generator(settings.seed, 3))
    visited = [
        (own, _last_positions(draws, problem, scale, points.rng))
        for own, (_, draws) in zip(regimes, fits, strict=True)
    ]
    units, found = problem.count.sum() * np.log(scale), []
    # An intercept ties a candidate's segments together, so that no other can share them.
    for together in [[one] for one in visited] if settings.intercept else [visited]:
        table, factor = refit_visited(points, shared, together)
        table.refine(dict.fromkeys(chain(*(own for own, _ in together)), ROUGH_TOLERANCE).copy)
        correction, error = mean_and_error(factor)
        for own, _ in together:
            values, errors = np.array(list(map(table.estimates().get, own))).T
            path = PathPrior.of(settings.priors, len(layers), len(own) - 1, settings.min_length)
            value = values.sum() + path.log_probability(own) - correction - units
            found.append(Evidence(float(value), float(np.linalg.norm([*errors, error])), np.nan))
    return found
