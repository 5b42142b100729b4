"""From a finished run, in the sampler's units, to each candidate's draws and evidence."""

import numpy as np

from hmtm_jax.devices.program import Problem
from hmtm_jax.draws.align import align
from hmtm_jax.draws.record import UNKNOWN, Draws, Evidence
from hmtm_jax.run.engine import MACHINE_FAULTS, Engine, Progress, warn_of_evidence
from hmtm_jax.run.store import Kept
from hmtm_jax.sampler.state import switched_on


def in_data_units(kept: Kept, problem: Problem, scale: float, trimmed: bool = False) -> Draws:
    """The draws, not yet aligned. Their positions are the store's own."""
    count, units = problem.count, np.array([unit for _, unit in problem.covariates])
    on = switched_on(kept["rule_variance"])
    if not on.all():  # columns that are off become zeros. If `trimmed`, those that no regime uses go.
        rank = max(on.sum(-1).max(), 1) if trimmed else problem.rank
        kept["positions"] *= on[..., None]
        regime = (np.arange(len(count))[:, None] >= kept["ends"][:, :, None]).sum(-1)
        kept = kept | {
            "positions": kept["positions"][:, :, :, :rank],
            "rules": (kept["rules"] * np.take_along_axis(on, regime[..., None], 2).mT)[:, :, :rank],
            **{name: (kept[name] * on)[..., :rank] for name in ("rule_mean", "rule_variance")},
        }

    def restore(name: str, power: int) -> np.ndarray:
        return kept[name].astype(float) * scale**power

    u, w = problem.kind.ends(kept["positions"])
    draws = Draws(
        positions=u.mT,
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
        column_positions=w.mT if problem.kind.two_sided else None,
        reciprocity=kept.get("reciprocity"),
        coefficients=restore("coefficients", 1) / units if len(units) else None,
        # The draws in a checkpoint before version 6 have none.
        rule_term=kept["rule_term"] if np.isfinite(kept.get("rule_term", np.nan)).all() else None,
    )
    variance = draws.layer_variance()
    draws.log_likelihood[:] = -(count * np.log(2 * np.pi * variance) + draws.log_likelihood / variance) / 2
    if draws.reciprocity is not None:
        reciprocity = np.take_along_axis(draws.reciprocity.astype(float), draws.regimes(), -1)
        draws.log_likelihood[:] -= (
            np.asarray(problem.layers.products)[0, 0, 0] / 4 * np.log1p(-(reciprocity**2))
        )
    return draws


def _evidence(engine: Engine, progress: Progress) -> dict[int, Evidence]:
    """NaN if it is not wanted, and after Ctrl-C or a machine's fault: the draws are still worth having."""
    try:
        if engine.settings.evidence:
            return engine.evidence(progress)
    except KeyboardInterrupt:
        pass
    except MACHINE_FAULTS as error:
        warn_of_evidence(error)
    return dict.fromkeys(engine.priors, UNKNOWN)


def collect(engine: Engine, progress: Progress, scale: float) -> dict[int, tuple[Draws, Evidence]]:
    """Draws and evidence by number of breaks. The engine's store is used up."""
    evidence, count = _evidence(engine, progress), engine.problem.count
    units = float(count.sum() * np.log(scale))
    found = {}
    for k, kept in engine.store.kept(progress.sweeps).items():
        align(draws := in_data_units(kept, engine.problem, scale, engine.settings.rank == "auto"))
        found[k] = draws, evidence[k]._replace(log_marginal=evidence[k].log_marginal - units)
    return found
