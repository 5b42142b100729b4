"""What changed at each break: the latent space, the rules, the effects, the noise, groups and nodes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy  # its parts load on first use, so a fit does not wait for them
from jaxtyping import Int

from hmtm_jax.churn.states import returns
from hmtm_jax.data.labels import label_text
from hmtm_jax.results.structure import contrast
from hmtm_jax.results.structure.effects import Effect
from hmtm_jax.results.structure.groups import Groups
from hmtm_jax.results.structure.regrouping import MOVED, events
from hmtm_jax.results.structure.segmented import Segmented
from hmtm_jax.results.structure.sentences import Row, describe
from hmtm_jax.results.structure.space import Sides, Space
from hmtm_jax.results.structure.tables import by_side, estimate, interval
from hmtm_jax.settings import is_crowded

OVER_CHANCE = 1.5  # how many times its value by chance an angle or a distance must be
LEAST_ANGLE = 5.0  # degrees
LEAST_RATIO = 1.1  # a smaller relative change is not named, however sure
LEAST_RECIPROCITY = 0.1  # a smaller change of the correlation is not named
SURE = 0.99  # that no effect is named by chance at a break

_COLUMNS = {
    "breaks": "break time kind angle angle_lower angle_upper angle_by_chance strength_ratio "
    "strength_ratio_lower strength_ratio_upper noise_ratio noise_ratio_lower noise_ratio_upper "
    "n_moved description",
    "rules": "break dimension_before dimension_after overlap before after change change_lower change_upper",
    "groups": "break event group parts probability nodes part_nodes",
    "nodes": "break node probability movement movement_lower movement_upper moved group_before group_after",
    "effects": "break covariate before after change change_lower change_upper changed",
}


@dataclass(frozen=True, eq=False, repr=False)
class Changes:
    """What changed at each of the most probable breaks. Break b leads from regime b - 1 to regime b.

    Attributes:
        breaks: one row per break: its `kind`, the `angle` in degrees by which the latent space turned, the
            ratios (after / before) of the ties' strength and of the noise's standard deviation, and a
            `description`.
        rules: the mean generation rule of each dimension, before and after.
        groups: the groups that split and those formed by a merger, with their nodes.
        nodes: every node that is on both sides, with the `probability` that it changed its group. It `moved`
            if that is over a half. Those that moved come first, surest first, and then the farthest.
        effects: each covariate's coefficient, before and after, and whether it clearly `changed`.

    In a directed or two-mode network, `groups` and `nodes` have a column `side`, and `angle` is that of the
    side that turned more.
    """

    breaks: pd.DataFrame
    rules: pd.DataFrame
    groups: pd.DataFrame
    nodes: pd.DataFrame
    effects: pd.DataFrame

    def summary(self) -> str:
        """A few sentences for each break."""
        lines = [f"{label_text(row.time)}: {row.description}" for row in self.breaks.itertuples()]
        return "\n".join(lines) or "No break, so nothing changed."

    def __repr__(self) -> str:
        return self.summary()


def find_changes(
    fit: Segmented,
    groups: list[Groups],
    effects: list[Effect],
    states: Int[np.ndarray, " regime"],
    level: float,
) -> Changes:
    """See `Fit.changes`. `groups` are by side, and `effects` and `states` by regime."""
    interval(np.zeros(1), level)  # refuses a bad level even when there is no break
    rows: dict[str, list[Row]] = {name: [] for name in _COLUMNS}
    moves: list[list[pd.DataFrame]] = [[] for _ in groups]
    for number in range(1, len(fit.spans)):
        found, nodes = _at_break(fit, groups, effects, number, level)
        for name, new in found.items():
            rows[name] += [{"break": number, **one} for one in new]
        for own, more in zip(moves, nodes, strict=True):
            own += [more] if len(more) else []
    back = returns(states, fit.break_index, fit.network.times)
    for row, date in zip(rows["breaks"], fit.break_index, strict=True):
        row["description"] += f" The network {back[date]}." if date in back else ""

    def table(name: str, side: int | None = None) -> pd.DataFrame:
        own = [row for row in rows[name] if row.get("side") == side]
        return pd.DataFrame(own, columns=_COLUMNS[name].split())

    regrouped = by_side(fit, [table("groups", side) for side in range(len(groups))])
    movers = by_side(fit, [pd.concat(own or [table("nodes")], ignore_index=True) for own in moves])
    return Changes(table("breaks").set_index("break"), table("rules"), regrouped, movers, table("effects"))


def _at_break(
    fit: Segmented, groups: list[Groups], effects: list[Effect], number: int, level: float
) -> tuple[dict[str, list[Row]], list[pd.DataFrame]]:
    """The break's rows of the short tables, and each side's table of nodes."""
    before, after = fit.sides[number - 1 : number + 1]
    shifted, nodes, regrouped = _effects(fit, effects, number, level), [], []
    for side, own in enumerate(groups):
        nodes.append(_moves(before[side], after[side], own, number, level))
        regrouped += [event | {"side": side} for event in events(own, before[side], after[side], number)]
    moved = [list(table.loc[table["moved"], "node"]) if len(table) else [] for table in nodes]
    row: Row = {"time": fit.network.times[fit.break_index[number - 1]], "n_moved": sum(map(len, moved))}
    row |= _measures(fit, number, level, row["n_moved"] > 0)
    if row["kind"] not in ("structure", "rules") and any(effect["changed"] for effect in shifted):
        row["kind"] = "effect"
    row["crowded"], row["tied"] = is_crowded(fit.network), _tied(fit, number)
    found = {"rules": _rules(fit, number, level), "groups": regrouped, "effects": shifted}
    row["description"] = describe(row, found, moved, (before[0].rank, after[0].rank), fit.side_names, level)
    return found | {"breaks": [row]}, nodes


def _tied(fit: Segmented, number: int) -> tuple[int, int, int]:
    """How many nodes have a tie before the break, after it, and on both sides."""
    sides = [side[number - 1 : number + 1] > 0 for side in fit.degrees]
    tied = np.hstack(sides) if fit.network.two_mode else sides[0] | sides[-1]
    return tied[0].sum(), tied[1].sum(), tied.all(0).sum()


def _measures(fit: Segmented, number: int, level: float, any_moved: bool) -> Row:
    """The row of `Changes.breaks`, and some more facts for its description."""
    before, after = fit.sides[number - 1 : number + 1]
    earlier, later = before[0].strength, after[0].strength
    strength_ratio, noise_ratio = (
        later / np.where(earlier > 0, earlier, np.nan),
        after[0].noise / before[0].noise,
    )
    angle, chance, kind, turned = np.full_like(noise_ratio, np.nan), np.nan, "unclear", []
    if all(map(_comparable, before, after)):
        turns = list(map(contrast.turn, before, after))
        margins = [angle.mean() / max(OVER_CHANCE * chance, LEAST_ANGLE) for angle, chance in turns]
        (angle, chance), turned = turns[np.argmax(margins)], np.flatnonzero(np.greater(margins, 1)).tolist()
        kind = "structure" if turned or any_moved else _kind(before, after, strength_ratio, noise_ratio)
    reciprocity = _reciprocity(fit, number)
    return {
        "kind": "reciprocity" if reciprocity and kind in ("noise", "unclear") else kind,
        **estimate("angle", angle, level),
        "angle_by_chance": chance,
        **estimate("strength_ratio", strength_ratio, level),
        **estimate("noise_ratio", noise_ratio, level),
        "turned": turned,
        "reversed": fit.network.directed and kind in ("structure", "rules") and _reversed(before, after),
        "reciprocity": reciprocity,
    }


def _reversed(before: Sides, after: Sides) -> bool:
    """Whether the later pattern is much nearer the earlier one with every tie turned round."""
    forwards, backwards = (
        contrast.pattern_distance(sides, after)[0].mean() for sides in (before, before[::-1])
    )
    return bool(backwards < forwards / 2)


def _reciprocity(fit: Segmented, number: int) -> tuple[float, float] | None:
    """The reciprocity before and after, if it clearly changed."""
    if fit.draws.reciprocity is None:
        return None
    before, after = fit.draws.reciprocity[0, :, number - 1 : number + 1].T
    clear = abs((after - before).mean()) > max(LEAST_RECIPROCITY, 2.5 * (after - before).std())
    return (before.mean(), after.mean()) if clear else None


def _effects(fit: Segmented, effects: list[Effect], number: int, level: float) -> list[Row]:
    if fit.covariates is None:
        return []
    names, (before, after) = fit.covariates.names, effects[number - 1 : number + 1]
    change = after.less(before)
    _, lowest, highest = change.interval(1 - (1 - SURE) / len(names))
    columns = [before.draws.mean(0), after.draws.mean(0), *change.interval(level), lowest * highest > 0]
    keys = _COLUMNS["effects"].split()[1:]
    return [dict(zip(keys, row, strict=True)) for row in zip(names, *columns, strict=True)]


def _comparable(before: Space, after: Space) -> bool:
    """Whether more nodes are on both sides than there are dimensions. Any fewer fit any space."""
    return bool((before.present & after.present).sum() > max(before.rank, after.rank))


def _differs(ratio: contrast.PerDraw) -> bool:
    change = np.log(np.maximum(ratio, 1e-300))
    return bool(abs(change.mean()) > max(np.log(LEAST_RATIO), 2.5 * change.std()))


def _kind(
    before: Sides, after: Sides, strength_ratio: contrast.PerDraw, noise_ratio: contrast.PerDraw
) -> str:
    """The deepest change that is clear, in a latent space that has not turned."""
    if not (before[0].rank and after[0].rank):
        return (
            "structure"
            if before[0].rank or after[0].rank
            else "noise"
            if _differs(noise_ratio)
            else "unclear"
        )
    distance, by_chance = contrast.pattern_distance(before, after)
    if distance.mean() > max(OVER_CHANCE * by_chance, LEAST_RATIO - 1):
        return "rules"
    if _differs(strength_ratio):
        together = _differs(noise_ratio) and (strength_ratio.mean() > 1) == (noise_ratio.mean() > 1)
        return "scale" if together else "rules"
    return "noise" if _differs(noise_ratio) else "unclear"


def _moves(before: Space, after: Space, groups: Groups, number: int, level: float) -> pd.DataFrame:
    if not _comparable(before, after):
        return pd.DataFrame()
    nodes = np.flatnonzero(before.present & after.present)
    probability, (old, new) = groups._moves[number - 1, nodes], groups.labels[number - 1 : number + 1, nodes]
    movement = estimate("movement", np.linalg.norm(contrast.displacement(before, after), axis=2), level)
    table = {
        "break": number,
        "node": [groups.nodes[node] for node in nodes],
        "probability": probability,
        **movement,
        "moved": probability > MOVED,
        "group_before": old,
        "group_after": new,
    }
    return pd.DataFrame(table).take(
        np.lexsort([-movement["movement_lower"], -probability.round(2), ~table["moved"]])
    )


def _rules(fit: Segmented, number: int, level: float) -> list[Row]:
    """Pair the two regimes' dimensions by their positions, since each regime has its strongest first."""
    draws, regimes = fit.draws, (number - 1, number)
    first, second = (draws.positions[0, :, m].astype(float) for m in regimes)
    lengths = np.linalg.norm(first, axis=1)[:, :, None] * np.linalg.norm(second, axis=1)[:, None]
    overlap = np.abs(first.mT @ second / np.maximum(lengths, 1e-300)).mean(0)
    before, after = (draws.rules[0, :, fit.spans[m]].mean(1) for m in regimes)
    # A rule changes sign if one of its columns of U and W turns round and the other does not.
    facing = np.sign(
        (first.mT @ second).mean(0)
        * (draws.partners[0, :, number - 1].mT @ draws.partners[0, :, number]).mean(0)
    )
    facing = np.where(facing < 0, -1, 1) if draws.column_positions is not None else np.ones_like(facing)
    return [
        {
            "dimension_before": r,
            "dimension_after": s,
            "overlap": overlap[r, s],
            "before": before[:, r].mean(),
            "after": facing[r, s] * after[:, s].mean(),
            **estimate("change", facing[r, s] * after[:, s] - before[:, r], level),
        }
        for r, s in zip(*scipy.optimize.linear_sum_assignment(overlap, maximize=True), strict=True)
        if first[..., r].any() or second[..., s].any()
    ]
