"""The last steps of reading, shared by every kind of input: absent nodes and transforms."""

import numpy as np

from hmtm_jax.data.labels import Label, label_text
from hmtm_jax.data.layers.absence import hide_absent
from hmtm_jax.data.layers.checks import Layer
from hmtm_jax.data.layers.forms import (
    AnyLayers,
    Presence,
    has_negative,
    reweighted,
    some_layers,
    tied_nodes,
    without,
)
from hmtm_jax.data.network import Network, make_network
from hmtm_jax.data.notes import Notes, count, option, some
from hmtm_jax.data.options import Options
from hmtm_jax.errors import InputError


def finish(
    values: AnyLayers,
    nodes: list[Label],
    times: list[Label],
    options: Options,
    notes: Notes,
    listed: Presence | None = None,
) -> Network:
    """`values` is changed in place only if it is writeable, which a user's array never is by now."""
    values = _transformed(hide_absent(values, nodes, times, options, notes, listed), options, notes)
    return make_network(values, nodes, times, options, notes)


def _transformed(values: AnyLayers, options: Options, notes: Notes) -> AnyLayers:
    is_signed = (options.binary or options.log) and has_negative(values)
    if options.binary:
        values = reweighted(values, lambda x: np.abs(np.sign(x, out=x), out=x))
        if is_signed:
            notes.warn(
                "Each nonzero weight was replaced with 1, negative ones too. Check that this is meant."
            )
        else:
            notes.add("Each nonzero weight was replaced with 1.")
    if options.log:
        if is_signed:
            raise InputError(
                f"Some weights are negative, so {option('log', True)} cannot be used. Leave it out or, if "
                f"they are codes for missing, name them with {option('missing')}."
            )
        values = reweighted(values, lambda x: np.log1p(x, out=x))
        notes.add("Each weight w was replaced with log(1 + w).")
    return values


def report_rare(dropped: list[Label], options: Options, notes: Notes) -> None:
    names = f": {some(dropped)}" if dropped else ""
    notes.add(
        f"Dropped {count(len(dropped), 'node')} with a tie in fewer than {options.min_active} layers{names}."
    )


def empty_layer(shape: tuple[int, ...], options: Options) -> Layer:
    layer = np.full(shape, np.nan if options.empty == "missing" else 0.0)
    if not options.two_mode:
        np.fill_diagonal(layer, 0)
    return layer


def treat_empty_layers(
    values: AnyLayers, times: list[Label], options: Options, notes: Notes
) -> tuple[AnyLayers, list[Label]]:
    """Apply `empty` to layers without a tie. By default they are data like any other."""
    if options.empty in (None, "zero"):
        return values, times
    empty = tied_nodes(values, options.two_mode).sum(axis=1) == 0
    if not (names := [label_text(times[at]) for at in np.flatnonzero(empty)]):
        return values, times
    found = f"There are no ties in {count(len(names), 'layer')} ({some(names)})"
    if options.empty == "error":
        raise InputError(f"{found}. Give {option('empty', 'zero')}, 'missing' or 'drop'.")
    if options.empty == "drop":
        notes.add(f"{found}. These empty layers were dropped.")
        return some_layers(values, np.flatnonzero(~empty)), [times[at] for at in np.flatnonzero(~empty)]
    notes.add(f"{found}. These empty layers were marked unobserved.")
    return without(values, empty[:, None], options.two_mode), times
