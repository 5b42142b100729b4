"""Finding the network among the variables of a file, however deep in lists and structs it lies.

A reader describes its file as a tree of dicts and lists whose leaves are `Stored`.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hmtm_jax.data.notes import Notes, option, quoted, some
from hmtm_jax.data.options import Options, listed
from hmtm_jax.data.sources.names import names_ends
from hmtm_jax.data.sources.series import numbered_groups, series_of
from hmtm_jax.data.sources.stack import Stack
from hmtm_jax.errors import InputError

# Variables beside the layers that label them.
LABEL_NAMES = {
    "nodes": ("nodes", "node", "node_names", "names", "labels", "channels"),
    "column_nodes": ("column_nodes",),
    "times": ("times", "time", "years", "dates"),
}


@dataclass(frozen=True)
class Stored:
    """A value that is loaded only if it is chosen. An array has a `shape`, and a data frame `columns`."""

    load: Callable[[], Any]
    shape: tuple[int, ...] = ()
    columns: tuple[str, ...] | None = None
    is_graph: bool = False

    @property
    def may_be_layer(self) -> bool:
        return self.is_graph or self.columns is not None or (len(self.shape) == 2 and self.shape[1] > 1)

    @property
    def form(self) -> object:
        """What the layers of one series have in common."""
        return self.columns or self.is_graph or ("square" if len(set(self.shape)) == 1 else self.shape[1:])


Tree: TypeAlias = "Stored | dict[str, Tree] | list[Tree]"


class _Found(NamedTuple):
    """`doubt` is 0 for what holds several layers, 1 for what might, and 2 for anything else."""

    path: str
    tree: Tree
    siblings: dict[str, Tree]
    doubt: int
    depth: float
    times: list[str] | None = None


def find_network(tree: Tree, options: Options, notes: Notes, *, named: bool = True) -> Any:
    """The variable asked for, or the only one that could be a network. `named` says `tree` is variables."""
    found = list(_walk(tree, "", {}, 0, options))[named:]
    if (
        options.variable is not None
        and not named
        and (isinstance(tree, Stored) or _is_series(tree))
        and set(map(str, listed(options.variable))).isdisjoint(_keys(tree) or [])
    ):
        notes.add(f"The file holds one object without a name, so {option('variable')} was not needed.")
    elif options.variable is not None:
        return _loaded(_asked_for(found, options.variable), options, notes)
    if not found:
        raise InputError("The file holds no arrays. Check that this is the right file.")
    best = min((one.doubt, one.depth) for one in found)
    likely = [one for one in found if (one.doubt, one.depth) == best]
    if len(likely) > 1 and best[0] == 2:
        raise InputError(f"None of the variables ({_paths(likely)}) holds matrices or ties. Check the file.")
    if len(likely) > 1:
        remedy = f"Choose one with {option('variable')}"
        if best[0]:
            remedy += " or, if each is a period, list them there in order, with commas"
        raise InputError(f"Several variables could be the network: {_paths(likely)}. {remedy}.")
    if likely[0].path and len(likely[0].siblings) > 1:
        notes.add(f"Of the variables {some(list(likely[0].siblings))}, {quoted(likely[0].path)} was read.")
    return _loaded(likely[0], options, notes)


def _paths(found: list[_Found]) -> str:
    return some([one.path for one in found if one.path], 30)


def _walk(tree: Tree, path: str, siblings: dict[str, Tree], depth: int, options: Options) -> Iterator[_Found]:
    if isinstance(tree, Stored):
        has_ties = tree.columns is not None and (options.source is not None or names_ends(tree.columns))
        is_wide = tree.may_be_layer and tree.shape[:1] != (1,)
        is_likely = is_wide if options.signals else len(tree.shape) == 3 or has_ties
        yield _Found(path, tree, siblings, 0 if is_likely else 2 - is_wide, depth)
        return
    fields = _by_field(tree)
    yield _Found(path, tree, siblings, 0 if _is_series(tree) and not options.signals else 2, depth)
    prefix = path and path + "."
    if fields is None and isinstance(tree, list):
        if not _is_series(tree):
            for at, item in enumerate(tree, start=1):
                yield from _walk(item, f"{prefix}{at}", {}, depth + 1, options)
        return
    children = fields or tree
    assert isinstance(children, dict)
    layers = [name for name, item in children.items() if isinstance(item, Stored) and item.may_be_layer]
    groups = {} if options.signals else numbered_groups(layers)
    for pattern, times in groups.items():
        group = {name: children[name] for name in times}
        # Frames of ties are each a candidate, so a group of them comes first. Other groups yield to an array.
        rank = 0.5 if any(getattr(item, "columns", None) for item in group.values()) else 1.5
        yield _Found(prefix + pattern, group, children, 0, depth + rank, list(times.values()))
    for name, item in children.items():
        yield from _walk(item, prefix + name, children, depth + 1, options)


def _items(tree: dict[str, Tree] | list[Tree]) -> list[Tree]:
    return list(tree.values()) if isinstance(tree, dict) else tree


def _is_sequence(tree: dict[str, Tree] | list[Tree]) -> bool:
    return isinstance(tree, list) or any(len(group) == len(tree) for group in numbered_groups(tree).values())


def _is_series(tree: dict[str, Tree] | list[Tree]) -> bool:
    layers = [item for item in _items(tree) if isinstance(item, Stored) and item.may_be_layer]
    if len(layers) < len(tree) or all(layer.shape[:1] == (1,) for layer in layers):
        return False
    return _is_sequence(tree) or len({layer.form for layer in layers}) == 1


def _by_field(tree: dict[str, Tree] | list[Tree]) -> dict[str, Tree] | None:
    """A record for each period, turned into a sequence for each field."""
    records = [item for item in _items(tree) if isinstance(item, dict)]
    if len(records) < len(tree) or len({tuple(record) for record in records}) != 1 or not _is_sequence(tree):
        return None
    if _is_sequence(records[0]):
        return None
    fields = {name: [record[name] for record in records] for name in records[0]}
    return {
        name: dict(zip(tree, items, strict=True)) if isinstance(tree, dict) else items
        for name, items in fields.items()
    }


def _asked_for(found: list[_Found], variable: Any) -> _Found:
    """A name may be a whole path, as in study.Y or study$Y, or its end."""

    def search(name: str) -> list[_Found]:
        path = re.sub(r"[$/]", ".", name)
        exact = [one for one in found if one.path in (name, path)]
        return exact or [one for one in found if one.path.endswith("." + path)]

    chosen = []
    for name in [variable] if isinstance(variable, str) and search(variable) else map(str, listed(variable)):
        if len(matches := search(name)) != 1:
            choices = matches or [one for one in found if one.doubt < 2] or found
            problem = "are several variables" if matches else "is no variable"
            remedy = f"Give {option('variable')} one of: {_paths(choices)}" if _paths(choices) else ""
            raise InputError(
                f"There {problem} {quoted(name)}. {remedy or 'Leave out ' + option('variable')}."
            )
        chosen += matches
    return chosen[0] if len(chosen) == 1 else _Found("", {one.path: one.tree for one in chosen}, {}, 0, 0)


def _loaded(found: _Found, options: Options, notes: Notes) -> Any:
    tree = found.tree
    if isinstance(tree, Stored):
        data = tree.load()
        if (
            isinstance(data, Stack)
            and len(tree.shape) == (2 if options.signals else 3)
            and not any(data.axis_labels)
        ):
            paired = tuple(size for size in tree.shape if tree.shape.count(size) > 1)
            sizes = {"nodes": paired or tree.shape, "column_nodes": tree.shape, "times": tree.shape}
            return replace(data, **_labels(found.siblings, sizes, notes))
        return data
    parts = [item for item in _items(tree) if isinstance(item, Stored) and item.may_be_layer]
    if not parts or len(parts) < len(tree):
        raise InputError(
            f"{quoted(found.path) if found.path else 'The file'} is not a list of matrices, graphs or tables "
            f"of ties. Name the part that is with {option('variable')}."
        )
    layers = [part.load() for part in parts]
    series = series_of(layers, found.times or _keys(tree))
    is_bare = isinstance(layers[0], Stack) and not any(layers[0].axis_labels)
    sizes = {"nodes": parts[0].shape[:1] * is_bare, "times": (len(parts),) * (series.times is None)}
    labels = _labels(found.siblings, sizes, notes)
    return replace(series, times=series.times or labels.get("times"), nodes=labels.get("nodes"))


def _keys(tree: Tree) -> list[str] | None:
    return list(tree) if isinstance(tree, dict) else None


def _labels(siblings: dict[str, Tree], sizes: Mapping[str, tuple[int, ...]], notes: Notes) -> dict[str, Any]:
    """The variables named like labels whose length fits an axis."""
    labels: dict[str, Any] = {}
    for role, usual in LABEL_NAMES.items():
        if role == "times":  # each record of a struct array holds one
            usual = (*usual, *(name for name in ("year", "date") if isinstance(siblings.get(name), list)))
        for name in (name for wanted in usual for name in siblings if name.lower() == wanted):
            values = _flat(siblings[name]) if sizes.get(role) else []
            if len(values) in sizes.get(role, ()):
                labels[role] = values
                notes.add(f"The {role.replace('_', ' ')} are labelled by the variable {name!r}.")
                break
            notes.add(f"The variable {name!r} was not used as labels: it fits no unlabelled axis.")
    return labels


def _flat(tree: Tree) -> list[Any]:
    """MATLAB pads the rows of a character array."""
    if not isinstance(tree, Stored):
        return [label for item in tree for label in _flat(item)] if isinstance(tree, list) else []
    if tree.columns is not None or tree.is_graph:
        return []
    return [item.rstrip() if isinstance(item, str) else item for item in np.ravel(tree.load().values)]
