"""What changed at a break, in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hmtm_jax.data.notes import count
from hmtm_jax.results.structure.groups import list_nodes

STAYING = 0.95  # of the nodes with a tie. If fewer have one on both sides, the turnover is worth a sentence.

Row = dict[str, Any]


def describe(
    row: Row,
    found: dict[str, list[Row]],
    moved: list[list[Any]],
    ranks: tuple[int, int],
    sides: tuple[str, ...],
    level: float,
) -> str:
    """`row` is the break's, `found` holds its rows of other tables, and `moved` each side's clear movers."""
    if not all(row["tied"][:2]):
        return _silence(*row["tied"][:2])

    def number(name: str, form: str) -> str:
        mean, lower, upper = (form.format(row[name + end]) for end in ("", "_lower", "_upper"))
        return f"{mean} ({level:.0%} interval {lower} to {upper})"

    strength, noise = number("strength_ratio", "{:.2f}"), number("noise_ratio", "{:.2f}")
    ratios = f"The ties' strength is multiplied by {strength}, and the noise by {noise}."
    whose = (
        " and ".join(f"{sides[side]}s'" for side in row["turned"]) + " "
        if len(sides) > 1 and row["turned"]
        else ""
    )
    sentences = {
        "structure": [
            f"The {whose}latent space turned by {number('angle', '{:.0f}°')}, "
            f"where estimation error alone would give {row['angle_by_chance']:.0f}°."
        ],
        "rules": ["The generation rules changed, with no clear turn of the latent space."],
        "scale": [
            "Only the scale changed: the volume of ties rose or fell, and their pattern stayed. "
            "Fit with common_scale=True (--common-scale) to ignore that."
        ],
        "noise": ["Only the noise level changed; the latent space and the rules show no clear change."],
        "effect": ["The latent space and the rules show no clear change."],
        "reciprocity": ["The latent space and the rules show no clear change."],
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
    for side, name in enumerate(sides):
        events = [event for event in found["groups"] if event["side"] == side]
        sentences += _regrouping(events, moved[side], name if len(sides) > 1 else None, row["crowded"])
    if row["tied"][2] < STAYING * max(row["tied"]):
        sentences.append("Nodes with a tie: {:,} before, {:,} after, and {:,} in both.".format(*row["tied"]))
    return " ".join([*_named_first(row, found["effects"], level), *sentences, ratios])


def _silence(before: int, after: int) -> str:
    """At a break with no tie on one side, from the numbers of nodes that have one."""
    if before:
        return f"All ties stopped. Until then, {count(before, 'node')} had some."
    return f"After no ties at all, {count(after, 'node')} had some." if after else "Neither side has a tie."


def _named_first(row: Row, effects: list[Row], level: float) -> Iterator[str]:
    for effect in effects:
        if effect["changed"]:
            yield (
                "The effect of {covariate} changed from {before:.3g} to {after:.3g} ({level:.0%} interval of "
                "the change {change_lower:.3g} to {change_upper:.3g})."
            ).format(level=level, **effect)
    if row["reversed"]:
        yield "The flow of ties reversed."
    if row["reciprocity"]:
        yield "Reciprocity went from {:.2f} to {:.2f}.".format(*row["reciprocity"])


def _regrouping(events: list[Row], moved: list[Any], side: str | None, crowded: bool) -> Iterator[str]:
    noun = f"{side} group" if side else "group"
    for event in events:
        parts = " and ".join(f"[{list_nodes(nodes, 4)}]" for nodes in event["part_nodes"])
        if crowded:  # four names say nothing of a thousand nodes
            sizes = zip(event["parts"], map(len, event["part_nodes"]), strict=True)
            parts = f"{noun}s " + " and ".join(f"{part} ({count(size, 'node')})" for part, size in sizes)
        group = f"{event['group']} ({count(len(event['nodes']), 'node')})"
        yield (
            f"{noun.capitalize()} {group} split into {parts}."
            if event["event"] == "split"
            else f"{parts[0].upper()}{parts[1:]} merged into {noun} {group}."
        )
    if moved:
        yield f"{count(len(moved), side or 'node')} changed group: {list_nodes(moved)}."
