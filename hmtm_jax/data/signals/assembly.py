"""From signals, whatever their source, to a `Network`."""

import os
from dataclasses import fields, replace
from typing import Any

import numpy as np

from hmtm_jax.data.assembly.finish import empty_layer, finish
from hmtm_jax.data.columns.signals import hides_header
from hmtm_jax.data.labels import chosen_times, label_text
from hmtm_jax.data.network import Network
from hmtm_jax.data.notes import Notes, count, option, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.signals.cleaning import clean, point_out_levels
from hmtm_jax.data.signals.measures import MEASURES, varies
from hmtm_jax.data.signals.samples import read_samples
from hmtm_jax.data.signals.windows import cut_windows
from hmtm_jax.data.sources.files import open_path
from hmtm_jax.data.sources.table import Table
from hmtm_jax.errors import InputError

_FOR_TIES = (
    *("until", "until_exclusive", "source", "target", "weight", "covariates", "repeats", "directed"),
    *("two_mode", "self_loops", "blank_nodes", "unlisted_pairs", "min_active", "binary", "log"),
)


def _opened(data: Any, options: Options) -> tuple[Any, Notes]:
    notes = Notes()
    found = open_path(data, options, notes) if isinstance(data, str | os.PathLike) else data
    if isinstance(found, Table) and options.header is None and hides_header(found):
        found = open_path(data, replace(options, header=True), notes := Notes())
        notes.add(f"The first row was taken as the header; if it is data, give {option('header', False)}.")
    return found, notes


def from_signals(data: Any, options: Options) -> Network:
    for declared in fields(options):
        if declared.name in _FOR_TIES and getattr(options, declared.name) != declared.default:
            remedy = (
                f"For changes in the logarithm, give {option('differences', 'log')}"
                if declared.name == "log"
                else "Leave it out"
            )
            raise InputError(f"{option(declared.name)} does not apply to signals. {remedy}.")
    found, notes = _opened(data, options)
    samples = clean(read_samples(found, options, notes), options, notes)
    starts, stops, labels = cut_windows(samples, options, notes)
    if options.differences is None:
        point_out_levels(samples, float((stops - starts).max()), notes)
    kept = np.flatnonzero(chosen_times(labels, options.start, options.end))
    measure, name = MEASURES[str(options.signals)]
    size = len(samples.nodes)
    notes.add(f"The ties are the {name} of {size:,} signals in each of {count(len(kept), 'window')}.")
    values, flat = np.empty((len(kept), size, size)), np.zeros((len(kept), size), dtype=bool)
    for at, (start, stop) in enumerate(zip(starts[kept], stops[kept], strict=True)):
        window = samples.values[start:stop]
        values[at] = measure(window) if len(window) else empty_layer((size, size), options)
        np.fill_diagonal(values[at], 0)
        flat[at] = ~varies(window) & ~np.isnan(window).all(axis=0)
    if flat.any():
        names = [f"{samples.nodes[node]} in {label_text(labels[kept[at]])}" for at, node in np.argwhere(flat)]
        outcome = "zero" if options.signals == "covariance" else "unobserved"
        notes.add(f"Where a node is constant through a window, its ties are {outcome}: {some(names, 3)}.")
    if unobserved := int(np.isnan(values).sum()) // 2:
        notes.add(f"Ties that are unobserved, for want of enough samples that vary: {unobserved:,}.")
    return finish(values, samples.nodes, [labels[at] for at in kept], options, notes)
