"""The first line of a KONECT or Matrix Market file, which says what its columns mean."""

import io
import re
from typing import NamedTuple

from hmtm_jax.data.limits import LABEL_BYTES, check_stored
from hmtm_jax.data.notes import Notes, option
from hmtm_jax.data.sources.stack import Stack
from hmtm_jax.data.sources.table import Declared
from hmtm_jax.data.sources.text.decoding import Text
from hmtm_jax.errors import InputError

EVENTS = (
    "so a layer holds the changes in its period and not the ties that exist. For those, make a table of "
    f"spells and read it with {option('until')}."
)
_KONECT = re.compile(rb"%[ \t]*(sym|asym|bip)[ \t]+(\w+)[ \t]*\r?\n")
_MARKET = re.compile(
    rb"%+MatrixMarket[ \t]+matrix[ \t]+(\w+)[ \t]+\w+[ \t]+([\w-]+).*\n(?:\s*%.*\n)*\s*(.*)", re.I
)


class Banner(NamedTuple):
    data: Text
    declared: Declared


def market_matrix(data: Text) -> Stack | None:
    """A Matrix Market file as one layer. Its nodes are numbered from 1."""
    if not _MARKET.match(data):
        return None
    import scipy.io

    matrix = scipy.io.mmread(io.BytesIO(b"%%" + data[:].lstrip(b"%")))
    check_stored((sum(matrix.shape),), None, LABEL_BYTES)  # the labels; the cells are checked later
    return Stack(matrix, axis_labels=tuple(list(range(1, size + 1)) for size in matrix.shape))


def read_banner(data: Text, notes: Notes) -> Banner | None:
    """The rows of ties, and what the banner declares about them."""
    if konect := _KONECT.match(data):
        kind, weights = konect[1].decode(), konect[2].decode()
        notes.add(f"The file has KONECT's header, which declares it {kind} and {weights}.")
        if weights == "dynamic":
            notes.warn(f"The rows add (1) and remove (-1) ties, {EVENTS}")
        roles = {"source": 0, "target": 1, "weight": 2, "time": 3}
        return Banner(
            data, Declared(roles, column_nodes=[] if kind == "bip" else None, undirected=kind == "sym")
        )
    if not (market := _MARKET.match(data)):
        return None
    if market[1].lower() != b"coordinate" or market[2].lower() not in (b"general", b"symmetric"):
        raise InputError(
            "The file holds one matrix, which is one layer. Give a folder with a file for each period."
        )
    notes.add("The file has a Matrix Market header, and the line of sizes below it was skipped.")
    sizes = market[3].split()
    declared = Declared(
        {"source": 0, "target": 1},
        column_nodes=[] if sizes[0] != sizes[1] else None,
        undirected=market[2].lower() == b"symmetric",
    )
    return Banner(data[: market.start(3)] + data[market.end(3) :], declared)
