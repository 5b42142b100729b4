"""The matrices of UCINET's DL language. Its edge lists are delimited text under a few lines of titles."""

import re

import numpy as np

from hmtm_jax.data.labels import integers_if_plain
from hmtm_jax.data.sources.stack import Stack
from hmtm_jax.data.sources.text.decoding import Text
from hmtm_jax.errors import InputError

_HEADER = re.compile(rb"(?is)\s*dl[\s,]+((?:n[rcm]?|format|labels|title)\b.*?)\bdata\s*:")
_LABELS = re.compile(r"(?i)\b(?:(row|col|matrix|level)(?:umn)?\s+)?labels\s*(?::|(embedded)\s*:?)")
_SETTING = re.compile(r"(?i)\b(n[rcm]?(?=[\s=]+\d)|format|diagonal)[\s=]+(\w+)")
# The sign of row minus column in the cells that are written.
_HALVES = {"fullmatrix": 0, "fm": 0, "lowerhalf": 1, "lh": 1, "upperhalf": -1, "uh": -1}


def dl_matrices(data: Text) -> Stack | None:
    """One layer, or NM of them. None if the text is not DL, or is an edge list."""
    if not (header := _HEADER.match(data)) or re.search(rb"(?i)format[\s=]+(edgelist|el)", header[1]):
        return None
    settings = {name.lower(): value.lower() for name, value in _SETTING.findall(header[1].decode())}
    pieces = _LABELS.split(_SETTING.sub("", header[1].decode()))
    sides, words = [(side or "both").lower() for side in pieces[1::3]], _words(data[header.end() :].decode())
    labels = {side: _words(text) for side, text in zip(sides, pieces[3::3], strict=True) if text.strip()}
    embedded = {side for side, mark in zip(sides, pieces[2::3], strict=True) if mark}
    top, left = (int(bool(embedded & {side, "both"})) for side in ("col", "row"))
    height, width = (int(settings.get(name, settings.get("n", 0))) for name in ("nr", "nc"))
    size, half = int(settings.get("nm", 1)), _HALVES.get(settings.get("format", "fm"))
    refusal = f"This UCINET DL file is not {size} x {height} x {width} cells. Export it as a full matrix."
    if half is None or not 0 < size * height * (width - 1) <= 2 * len(words):
        raise InputError(refusal)
    # Embedded labels are a row above each matrix and a column beside it, with no corner.
    row, column = np.ogrid[-top:height, -left:width]
    written = (half * (row - column) >= 0) & ((row != column) | (settings.get("diagonal") != "absent"))
    written = np.where((row < 0) | (column < 0), row != column, written)
    if len(words) != size * written.sum():
        raise InputError(refusal)
    cells = np.full((size, *written.shape), "na", dtype=object)
    cells[:, written] = np.array(words, dtype=object).reshape(size, -1)
    layers = np.where(np.isin(cells, ["na", "NA", "."]), "nan", cells)[:, top:, left:].astype(float)
    layers = np.fmax(layers, layers.mT) if half else layers
    rows = list(cells[0, top:, 0]) if left else labels.get("row", labels.get("both"))
    columns = list(cells[0, 0, left:]) if top else labels.get("col", labels.get("both"))
    axes = tuple(names and integers_if_plain(names) for names in (rows, columns))
    if size == 1:
        return Stack(layers[0], axis_labels=axes)
    return Stack(layers, axis_labels=(labels.get("matrix", labels.get("level")), *axes), known_axis=0)


def _words(text: str) -> list[str]:
    return [word.strip('"') for word in re.findall(r'"[^"]*"|[^\s,]+', text)]
