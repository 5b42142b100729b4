"""What changed at each break: the latent space, the rules, the noise, the groups and single nodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy  # its parts load on first use, so a fit does not wait for them
from scipy.special import ndtri

from hmtm_jax.data.labels import label_text
from hmtm_jax.data.notes import count
from hmtm_jax.results.structure import contrast
from hmtm_jax.results.structure.geometry import Geometry
from hmtm_jax.results.structure.groups import ABSENT, Groups, list_nodes
from hmtm_jax.results.structure.observed import Verdict, review
from hmtm_jax.results.structure.segmented import Segmented
from hmtm_jax.results.structure.tables import estimate, interval

OVER_CHANCE = 1.5  # how many times its value by chance an angle or a distance must be
LEAST_ANGLE = 5.0  # degrees
LEAST_RATIO = 1.1  # a smaller relative change is not named, however sure
LEAST_MOVE = 0.6  # radii of the cloud of nodes
MOVE_OVER_ERROR = 3.0
LEAST_PART = 0.15  # of a group, to count as one side of a split or merger; or half an equal part, if less

Row = dict[str, Any]

_COLUMNS = {
    "breaks": "break time kind angle angle_lower angle_upper angle_by_chance strength_ratio "
    "strength_ratio_lower strength_ratio_upper noise_ratio noise_ratio_lower noise_ratio_upper "
    "n_moved description",
    "rules": "break dimension_before dimension_after overlap before after change change_lower change_upper",
    "groups": "break event group parts probability nodes part_nodes",
    "nodes": "break node movement movement_lower movement_upper moved group_before group_after",
}


@dataclass(frozen=True, eq=False, repr=False)
class Changes:
    """What changed at each of the most probable breaks. Break b leads from regime b - 1 to regime b.

    Attributes:
        breaks: one row per break: its `kind`, the `angle` in degrees by which the latent space turned, the
            ratios (after / before) of the rules' strength and of the noise's standard deviation, and a
            `description`.
        rules: the mean generation rule of each dimension, before and after.
        groups: the groups that split and those formed by a merger, with their nodes.
        nodes: every node observed on both sides, with those that moved most first.
    """

    breaks: pd.DataFrame
    rules: pd.DataFrame
    groups: pd.DataFrame
    nodes: pd.DataFrame

    def summary(self) -> str:
        """A few sentences for each break."""
        lines = [f"{label_text(row.time)}: {row.description}" for row in self.breaks.itertuples()]
        return "\n".join(lines) or "No break, so nothing changed."

    def __repr__(self) -> str:
        return self.summary()


def find_changes(fit: Segmented, groups: Groups, level: float) -> Changes:
    """See `Fit.changes`."""
    interval(np.zeros(1), level)  # refuses a bad level even when there is no break
    rows: dict[str, list[Row]] = {name: [] for name in _COLUMNS}
    for number, index in enumerate(fit.break_index, 1):
        before, after = fit.regimes[number - 1 : number + 1]
        row = {"time": fit.network.times[index], **_measures(fit, number, level)}
        verdict = Verdict(row["kind"])
        if fit.strengths is not None:
            sides = (fit.network.values[span] for span in fit.spans[number - 1 : number + 1])
            verdict = review(
                row["kind"], fit.strengths[number - 1], next(sides), next(sides), fit.is_corrected
            )
        row["kind"] = verdict.kind
        reshaped = verdict.kind in ("structure", "rules") and verdict.sentence is None
        nodes = _moves(before, after, groups, number, level, reshaped, verdict)
        events = list(_events(groups, number)) if reshaped else []
        moved = [node["node"] for node in nodes if node["moved"]]
        row |= {
            "n_moved": len(moved),
            "description": _describe(row, (before.rank, after.rank), events, moved, level, verdict.sentence),
        }
        found = {"breaks": [row], "rules": _rules(fit, number, level), "groups": events, "nodes": nodes}
        for name, new in found.items():
            rows[name] += [{"break": number, **one} for one in new]
    tables = {name: pd.DataFrame(rows[name], columns=columns.split()) for name, columns in _COLUMNS.items()}
    return Changes(**tables | {"breaks": tables["breaks"].set_index("break")})


def _measures(fit: Segmented, number: int, level: float) -> Row:
    before, after = fit.regimes[number - 1 : number + 1]
    earlier, later = (np.linalg.norm(regime.strength, axis=1) for regime in (before, after))
    strength_ratio, noise_ratio = later / np.where(earlier > 0, earlier, np.nan), after.noise / before.noise
    angle, chance, kind = np.full_like(noise_ratio, np.nan), np.nan, "unclear"
    if _comparable(before, after):
        angle, chance = contrast.turn(before, after)
        turned = angle.mean() > max(OVER_CHANCE * chance, LEAST_ANGLE)
        kind = _kind(fit, number, turned, strength_ratio, noise_ratio)
    return {
        "kind": kind,
        **estimate("angle", angle, level),
        "angle_by_chance": chance,
        **estimate("strength_ratio", strength_ratio, level),
        **estimate("noise_ratio", noise_ratio, level),
    }


def _comparable(before: Geometry, after: Geometry) -> bool:
    """Whether more nodes are on both sides than there are dimensions. Any fewer fit any space."""
    return bool((before.present & after.present).sum() > max(before.rank, after.rank))


def _differs(ratio: contrast.PerDraw) -> bool:
    change = np.log(np.maximum(ratio, 1e-300))
    return bool(abs(change.mean()) > max(np.log(LEAST_RATIO), 2.5 * change.std()))


def _kind(
    fit: Segmented, number: int, turned: bool, strength_ratio: contrast.PerDraw, noise_ratio: contrast.PerDraw
) -> str:
    """The deepest change that is clear: "structure", "scale", "rules" or "noise"; otherwise "unclear"."""
    before, after = fit.regimes[number - 1 : number + 1]
    same = proportional = False
    if fit.is_corrected and before.is_steady and after.is_steady:
        # Among equally strong groups, noise decides what the correction takes from each layer. That turns
        # the corrected layers although the network is as it was, so the observed layers have a veto.
        same, proportional = contrast.observed_likeness(
            *(fit.network.values[span] for span in fit.spans[number - 1 : number + 1])
        )
    if not same and (before.has_signal or after.has_signal):
        if (turned and not proportional) or not (before.rank and after.rank):
            return "structure"
        distance, by_chance = contrast.pattern_distance(before, after)
        if distance.mean() > max(OVER_CHANCE * by_chance, LEAST_RATIO - 1):
            alike = _differs(noise_ratio) and not _differs(strength_ratio / noise_ratio)
            return "scale" if alike else "rules"
    return "noise" if _differs(noise_ratio) else "unclear"


def _moves(
    before: Geometry,
    after: Geometry,
    groups: Groups,
    number: int,
    level: float,
    reshaped: bool,
    verdict: Verdict,
) -> list[Row]:
    if not _comparable(before, after):
        return []
    move, nodes = contrast.displacement(before, after), np.flatnonzero(before.present & after.present)
    columns = estimate("movement", np.linalg.norm(move, axis=2), level)
    length, error = np.linalg.norm(move.mean(0), axis=1), np.sqrt(move.var(0).sum(1))
    moved = reshaped & (length > np.maximum(MOVE_OVER_ERROR * error, max(LEAST_MOVE, length.max() / 2)))
    if verdict.shift is not None and verdict.shift_error is not None:
        size, margin = np.abs(verdict.shift[nodes]), ndtri((1 + level) / 2) * verdict.shift_error[nodes]
        columns = {
            "movement": size,
            "movement_lower": np.maximum(size - margin, 0),
            "movement_upper": size + margin,
        }
        moved = verdict.shifted[nodes]
    return [
        {
            "node": groups.nodes[nodes[i]],
            **{name: values[i] for name, values in columns.items()},
            "moved": bool(moved[i]),
            "group_before": groups.labels[number - 1, nodes[i]],
            "group_after": groups.labels[number, nodes[i]],
        }
        for i in np.argsort(-columns["movement"], kind="stable")
    ]


def _rules(fit: Segmented, number: int, level: float) -> list[Row]:
    """Pair the two regimes' dimensions by their positions, since each regime has its strongest first."""
    draws, regimes = fit.draws, (number - 1, number)
    first, second = (draws.positions[0, :, m].astype(float) for m in regimes)
    lengths = np.linalg.norm(first, axis=1)[:, :, None] * np.linalg.norm(second, axis=1)[:, None]
    overlap = np.abs(first.mT @ second / np.maximum(lengths, 1e-300)).mean(0)
    before, after = (draws.rules[0, :, fit.spans[m]].mean(1) for m in regimes)
    return [
        {
            "dimension_before": r,
            "dimension_after": s,
            "overlap": overlap[r, s],
            "before": before[:, r].mean(),
            "after": after[:, s].mean(),
            **estimate("change", after[:, s] - before[:, r], level),
        }
        for r, s in zip(*scipy.optimize.linear_sum_assignment(overlap, maximize=True), strict=True)
        if first[..., r].any() or second[..., s].any()
    ]


def _events(groups: Groups, number: int) -> Iterator[Row]:
    """A group splits if it supplies most of two later groups. A merger is the same, backwards."""
    shared = (groups.labels[number - 1 : number + 1] != ABSENT).all(0)
    for event, one, many in (("split", number - 1, number), ("merge", number, number - 1)):
        for group in np.unique(groups.labels[one, shared]):
            whole = shared & (groups.labels[one] == group)
            heirs = np.unique(groups.labels[many, whole])
            least = min(LEAST_PART, 0.5 / len(heirs)) * whole.sum()
            parts = {
                int(part): np.flatnonzero(whole & members)
                for part in heirs
                for members in [shared & (groups.labels[many] == part)]
                if (size := (whole & members).sum()) > members.sum() / 2 and size >= least
            }
            if len(parts) > 1:
                yield {
                    "event": event,
                    "group": int(group),
                    "parts": list(parts),
                    "probability": _event_probability(groups, one, many, list(parts.values())),
                    "nodes": [groups.nodes[node] for node in np.flatnonzero(whole)],
                    "part_nodes": [[groups.nodes[node] for node in part] for part in parts.values()],
                }


def _event_probability(groups: Groups, one: int, many: int, parts: list[np.ndarray]) -> float:
    """The share of draws in which the parts' majorities are together on one side and apart on the other."""

    def distinct(regime: int) -> np.ndarray:
        majorities = [{np.bincount(draw[part]).argmax() for part in parts} for draw in groups._drawn[regime]]
        return np.array([len(found) for found in majorities])

    return float(np.mean((distinct(one) == 1) & (distinct(many) == len(parts))))


def _describe(
    row: Row, ranks: tuple[int, int], events: list[Row], moved: list[Any], level: float, instead: str | None
) -> str:
    def number(name: str, form: str) -> str:
        mean, lower, upper = (form.format(row[name + end]) for end in ("", "_lower", "_upper"))
        return f"{mean} ({level:.0%} interval {lower} to {upper})"

    strength, noise = number("strength_ratio", "{:.2f}"), number("noise_ratio", "{:.2f}")
    ratios = f"The rules' strength is multiplied by {strength}, and the noise by {noise}."
    sentences = {
        "structure": [
            f"The latent space turned by {number('angle', '{:.0f}°')}, "
            f"where estimation error alone would give {row['angle_by_chance']:.0f}°."
        ],
        "rules": ["The generation rules changed, with no clear turn of the latent space."],
        "scale": [
            "Only the scale changed: the volume of ties rose or fell, and their pattern stayed. "
            "Fit with common_scale=True (--common-scale) to ignore that."
        ],
        "noise": ["Only the noise level changed; the latent space and the rules show no clear change."],
        "unclear": [
            "Too few nodes are observed on both sides to compare the latent spaces."
            if np.isnan(row["angle"])
            else "Nothing changed clearly: neither the latent space, nor the rules, nor the noise."
        ],
    }[row["kind"]]
    if not all(ranks):  # one side has no space to turn, and no strength to compare
        ratios = f"The noise is multiplied by {noise}."
        if row["kind"] == "structure":
            sentences = ["The latent structure vanished." if ranks[0] else "A latent structure appeared."]
    if instead:
        sentences = [instead]
    if ranks[0] != ranks[1]:
        sentences.append(f"The rank went from {ranks[0]} to {ranks[1]}.")
    for event in events:
        parts = " and ".join(f"[{list_nodes(nodes, 4)}]" for nodes in event["part_nodes"])
        group = f"{event['group']} ({count(len(event['nodes']), 'node')})"
        sentences.append(
            f"Group {group} split into {parts}."
            if event["event"] == "split"
            else f"{parts} merged into group {group}."
        )
    regrouped = {node for event in events for node in event["nodes"]}
    retold = len(moved) > 6 and len(regrouped.intersection(moved)) > 0.8 * len(moved)
    if moved and not retold:
        sentences.append(f"Moved most: {list_nodes(moved)}.")
    return " ".join([*sentences, ratios])
