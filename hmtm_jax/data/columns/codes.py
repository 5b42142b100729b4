"""Weights that are codes for "unobserved": hiding those that are named, and pointing out the others."""

from typing import Any

import numpy as np
from jaxtyping import Real

from hmtm_jax.data.notes import Notes, count, option, some
from hmtm_jax.data.options import Options, listed

Weights = Real[np.ndarray, "*shape"]

MOST_VALUES = 100_000
_LARGE = [
    int(lead * digits + last) for digits in range(1, 9) for lead, last in ("99", "98", "97", "88", "77", "66")
]
CODES = [*(-code for code in _LARGE), -9, -8, -7, *(code for code in _LARGE if code > 90 or code == 88)]
# Surveys and RSiena use these among zeros and ones, or a few ranks.
SURVEY_CODES = [9, 10, 11]


def named_codes(options: Options) -> tuple[list[float], list[str]]:
    """The numbers in `missing`, and its words in lower case."""
    numbers, words = [], []
    for code in [] if options.missing is None else listed(options.missing):
        try:
            numbers.append(float(code))
        except (TypeError, ValueError):
            words.append(str(code).lower())
    return numbers, words


def hide_codes(weights: Weights, options: Options, notes: Notes) -> Weights:
    """The weights with NaN for the codes in `missing`. They are copied only if one occurs."""
    if not (codes := named_codes(options)[0]):
        return weights
    coded = np.isin(weights, np.array(codes, weights.dtype if weights.dtype.kind == "f" else float))
    shown = some([f"{code:.12g}" for code in codes])
    notes.add(f"The codes for missing ({shown}) occur in {count(coded.sum(), 'cell')}, taken as unobserved.")
    return np.where(coded, np.nan, weights) if coded.any() else weights


def point_out_codes(weights: Real[np.ndarray, " cell"], options: Options, notes: Notes) -> None:
    """Nothing is dropped, since a signed network has real negative weights."""
    if not len(weights) or (options.missing is not None and listed(options.missing) in ([], ["none"])):
        return
    sample = np.append(
        weights[:: 1 + len(weights) // MOST_VALUES],
        [np.fmin.reduce(weights), np.fmax.reduce(weights)] * (len(weights) >= MOST_VALUES),
    )
    values, uses = np.unique(sample[np.isfinite(sample)], return_counts=True)
    if suspects := _suspects(values, uses):
        codes = [int(code) if code.is_integer() else code for code in named_codes(options)[0]] + suspects
        notes.warn(
            f"Among the weights, {' or '.join(map(str, suspects))} may be a code for missing, and was kept "
            f"as a weight. If it is a code, give missing={codes} (--missing={','.join(map(str, codes))}); if "
            f"not, {option('missing', 'none')}."
        )


def _suspects(values: Any, uses: Any) -> list[int]:
    """A usual code is suspect if it has no neighbours, or is far commoner than any of them."""
    is_code = np.isin(values, CODES)
    suspects = []
    for code, size in zip(values[is_code], uses[is_code], strict=True):
        near = ~is_code & (values / code >= 0.5) & (values / code <= 2)
        if size >= 5 * uses[near].max(initial=0) and not is_code.all():
            suspects.append(int(code))
    rest = values[~np.isin(values, suspects)]
    if len(rest) > 5 and rest[0] == -1 and rest[1] >= 0 and rest[-1] > 5:
        suspects.append(-1)
    ranks = rest[~np.isin(rest, SURVEY_CODES)]
    if ranks.any() and set(ranks) <= set(range(-1, 6)):
        highest = uses[values == ranks[-1]][0]
        binary = ranks[-1] <= 1
        suspects += [
            code for code in SURVEY_CODES if uses[values == code].sum() > (0 if binary else max(highest, 4))
        ]
    return sorted(suspects)
