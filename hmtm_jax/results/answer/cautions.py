"""The warnings about a result. Only fits that could be the answer are examined."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hmtm_jax.correction.dimensions import supported_patterns
from hmtm_jax.data.notes import count
from hmtm_jax.priors import Priors
from hmtm_jax.results.answer.comparison import Comparison, F
from hmtm_jax.results.answer.notes import notes_of
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.answer.words import count_breaks, list_times
from hmtm_jax.results.checks.convergence import (
    AIMED_ESS,
    AIMED_R_HAT,
    break_disagreement,
    has_converged,
    worst,
)
from hmtm_jax.settings import MOST_DIMENSIONS

CLEAR = 1.6  # times the bar of rank="auto", which the remains of the degree correction can just pass
PLAUSIBLE = 0.1  # posterior probability
WIDEST_DISAGREEMENT = 0.3
ROUGHEST_EVIDENCE = 30.0  # nats
WIDEST_SEARCH_GAP = 10.0  # nats; two searches that reach one mode differ by less


class Answer(Comparison[F]):
    """A comparison with its warnings."""

    @cached_property
    def warnings(self) -> list[str]:
        """What to know before trusting the answer, each with what to do next."""
        return _cautions(self)

    @cached_property
    def notes(self) -> list[str]:
        """What the fit decided by itself."""
        return list(notes_of(self))


def _cautions(result: Comparison) -> list[str]:
    """Warnings from reading the data first, then about the run, the chains and the answer."""
    warnings = [*result.network.warnings, *_interrupted(result), *_no_evidence(result)]
    warnings += _mimicked(result.best)
    if result.settings.criterion == "churn":
        warnings += result.scan.warnings
        warnings += [*_unconverged(result.best), *_idle_options(result), *_not_fitted(result)]
        return [*warnings, *_rank_too_low(result.best)]
    probability = result.evidence_table()["probability"]
    plausible = [fit for k, fit in result.items() if fit is result.best or probability[k] > PLAUSIBLE]
    return [
        *warnings,
        *(message for fit in plausible for message in _unconverged(fit)),
        *_uncertain_choice(result),
        *_rough_evidence(result.best),
        *_missed_by_search(result.best),
        *_serial_dependence(result),
        *_largest_tried(result),
        *_shortest_regime(result.best),
        *_rank_too_low(result.best),
    ]


def _not_fitted(result: Comparison) -> Iterator[str]:
    if result.settings.dates is None and (found := result.scan.n_breaks) not in result:
        largest = " The best model is the largest one tried." * (found > max(result))
        yield (
            f"Against its churn the network has {count_breaks(found)}, and that number was not fitted."
            f"{largest} Leave out breaks to have it fitted."
        )


def _supported_ranks(fit: Posterior, margin: float) -> dict[int, int]:
    """The dimensions that each regime's layers support, by its first layer. Only for a fixed rank."""
    if fit.settings.rank == "auto" or fit.settings.sampler != "exact":
        return {}
    covariates = fit.covariates.values if fit.covariates else ()
    return {
        span.start: supported_patterns(
            fit.stack.take(span),
            MOST_DIMENSIONS,
            fit.settings.intercept,
            margin,
            covariates=[x if len(x) == 1 else x[span] for x in covariates],
        ).rows.shape[1]
        for span in fit.segmented.spans
    }


def _rank_too_low(fit: Posterior) -> Iterator[str]:
    rank = fit.draws.rank
    if regimes := [start for start, supported in _supported_ranks(fit, CLEAR).items() if supported > rank]:
        starts = list_times([fit.network.times[start] for start in regimes])
        yield (
            f"Rank {rank} leaves clear structure in the regime{'s' * (len(regimes) > 1)} starting at "
            f"{starts}, so the positions and groups there may be too coarse. Use rank='auto' (--rank auto)."
        )


def _idle_options(result: Comparison) -> Iterator[str]:
    settings, usual = result.settings, Priors()
    given = {
        "start_breaks": settings.start_breaks,
        "the prior on stays (a and b)": (settings.priors.a, settings.priors.b) != (usual.a, usual.b),
    }
    if idle := [name for name, value in given.items() if value]:
        yield (
            f"The dates are not the model's own, so {' and '.join(idle)} cannot affect them. Name the dates "
            "with dates, or let the model find them with criterion='marginal'."
        )


def _mimicked(fit: Posterior) -> Iterator[str]:
    table = fit.coefficients()
    for name, rows in table[table["mean"].isna()].groupby("covariate", sort=False):
        starts = list_times(fit.network.times[fit.segmented.spans[m].start] for m in rows["regime"])
        yield (
            f"The covariate {name!r} cannot be told from the nodes' positions and degrees in the "
            f"regime{'s' * (len(rows) > 1)} starting at {starts}, so it has no coefficient there. Its effect "
            "may be large, and is part of what the groups describe."
        )


def _interrupted(result: Comparison) -> Iterator[str]:
    kept, asked = result.best.draws.acceptance.shape[1], result.settings.draws
    if kept < asked:
        yield (
            f"The run was interrupted after {kept} of {asked} draws per chain, and these results use those. "
            "Run it again to finish; with a checkpoint it goes on from where it stopped."
        )


def _no_evidence(result: Comparison) -> Iterator[str]:
    lacking = [k for k, fit in result.items() if np.isnan(fit.evidence.log_marginal)]
    if lacking and result.settings.sampler == "exact" and result.settings.evidence:
        unchosen = result.settings.criterion == "marginal" and len(result) > 1
        yield (
            f"The marginal likelihood could not be worked out for {', '.join(map(count_breaks, lacking))}, "
            "and is NaN. The draws are not affected."
            + " Nothing has chosen the number of breaks, so do not rely on the best model." * unchosen
            + " Run it again; with a checkpoint it makes no new draws."
        )


def _unconverged(fit: Posterior) -> Iterator[str]:
    which = f"With {count_breaks(fit.n_breaks)}"
    remedy = "Raise warmup and draws" if fit.settings.sampler == "exact" else "Use sampler='exact'"
    if fit.scan is None and (gap := break_disagreement(fit.draws)) > WIDEST_DISAGREEMENT:
        yield (
            f"{which}, the chains disagree on the dates (their probabilities differ by up to {gap:.2f}), so "
            f"the break probabilities are not reliable. {remedy}, and check that another seed gives the "
            "same dates."
        )
    r_hat, ess = worst(fit.diagnostics())
    if broken := int((~np.isfinite(fit.draws.log_likelihood).all((1, 2))).sum()):
        yield (
            f"{which}, the draws of {count(broken, 'chain')} are not finite, so no summary of this fit "
            "can be trusted. More draws will not help. Try another seed, or JAX_ENABLE_X64=1."
        )
    elif np.isnan(r_hat):
        yield f"{which}, there are too few draws to compute R-hat or ESS. Raise draws."
    elif not has_converged(r_hat, ess):
        advice = f"{remedy}, or try another rank."
        if fit.scan is None and min(_supported_ranks(fit, 1).values(), default=np.inf) < fit.draws.rank:
            advice = (
                f"A regime supports fewer than {fit.draws.rank} dimensions, and one that fits only noise "
                f"mixes slowly. {remedy}, or use rank='auto' (--rank auto), which leaves it out."
            )
        yield (
            f"{which}, the chains have not converged well: R-hat reaches {r_hat:.2f} "
            f"(aim for {AIMED_R_HAT}) and the effective sample size (ESS) falls to {ess:.0f} "
            f"(aim for {AIMED_ESS}). {advice}"
        )


def _uncertain_choice(result: Comparison) -> Iterator[str]:
    best = result.best
    if result.settings.criterion != "marginal":
        return
    for k, fit in result.items():
        error = np.hypot(best.evidence.error, fit.evidence.error)
        if (
            fit is not best
            and error > 1
            and not best.evidence.log_marginal - fit.evidence.log_marginal > 2 * error
        ):
            yield (
                f"The marginal likelihoods of {best.n_breaks} and {count_breaks(k)} differ by less than "
                f"twice their Monte Carlo error ({error:.1f}), so the choice between them could change with "
                "the seed. Raise draws."
            )
            return


def _rough_evidence(fit: Posterior) -> Iterator[str]:
    if fit.n_breaks and (error := fit.evidence.error) > ROUGHEST_EVIDENCE:
        yield (
            f"With {count_breaks(fit.n_breaks)}, the marginal likelihood is rough (error {error:.0f}). The "
            "same estimates weigh one set of dates against another, so the break probabilities may be too "
            "sure. Check that another seed gives the same dates."
        )


def _missed_by_search(fit: Posterior) -> Iterator[str]:
    if (gap := fit.evidence.search_gap) > WIDEST_SEARCH_GAP:
        yield (
            f"With {count_breaks(fit.n_breaks)}, independent searches did not all reach the best dates found "
            f"(they fell short by {gap:.0f} nats or more), so still better ones may have been missed. Check "
            "that another seed gives the same dates."
        )


def _serial_dependence(result: Comparison) -> Iterator[str]:
    best = result.best
    if best.n_breaks == 0:
        return
    correlation, p_value = best.serial_dependence
    # Short regimes allow few permutations, so a strong correlation needs less of a p-value.
    if not ((correlation > 0.05 and p_value <= 0.002) or (correlation > 0.15 and p_value <= 0.02)):
        return
    message = (
        f"The residuals show serial dependence (lag-one correlation {correlation:.2f}): ties persist or "
        "drift from layer to layer, but the model takes layers as independent evidence. So the number of "
        "breaks is probably overstated, and the probabilities are too sure."
    )
    gains = result.evidence_table()["gain"].dropna()
    if len(gains):
        listed = ", ".join(f"{gain:+,.0f} at {count_breaks(k)}" for k, gain in gains.items())
        message += f" The gains in log marginal likelihood are {listed}."
    recurring = (
        result.recurring_breaks().query("fits > 1").sort_values("fits", ascending=False, kind="stable")
    )
    if len(recurring):
        message += f" Dates that recur across the fits: {list_times(recurring.index)}."
    yield message + " Use criterion='churn', which allows for this."


def _largest_tried(result: Comparison) -> Iterator[str]:
    best, settings = result.best, result.settings
    room = (best.n_breaks + 2) * settings.min_length <= result.network.n_layers
    if len(result) > 1 and best.n_breaks == max(result) and room:
        yield (
            f"The best model, with {count_breaks(best.n_breaks)}, is the largest one tried, so there may be "
            f"more. Fit again with more, such as breaks=range({best.n_breaks + 4}) or --breaks "
            f"0-{best.n_breaks + 3}."
        )


def _shortest_regime(fit: Posterior) -> Iterator[str]:
    bounds, shortest = [0, *fit.break_index, fit.network.n_layers], fit.settings.min_length
    starts = [
        fit.network.times[start] for start, n in zip(bounds, np.diff(bounds), strict=False) if n == shortest
    ]
    if fit.n_breaks and starts:
        remedy = (
            "raise min_length"
            if fit.settings.error == "student-t"
            else "try error='student-t' or a larger min_length"
        )
        yield (
            f"A regime is as short as allowed (min_length={shortest}), starting at {list_times(starts)}. It "
            f"may be a few outlying layers and not a lasting change. Look at those layers, and {remedy}."
        )
