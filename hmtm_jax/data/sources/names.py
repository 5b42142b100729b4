"""The names that people usually give to columns."""

import re
import unicodedata

from hmtm_jax.data.options import Options

TIME_NAMES = {
    *("time", "t", "timestamp", "ts", "date", "datetime", "year", "quarter", "month", "week", "day"),
    *("period", "layer", "wave", "epoch", "timestep", "snapshot"),
}
WEIGHT_NAMES = {"weight", "weights", "w", "value", "count", "strength"}
_STEMS = (
    "id",
    "node",
    "actor",
    "person",
    "name",
    "country",
    "state",
    "ccode",
    "vertex",
    "user",
    "region",
    "roi",
)
END_NAMES = [
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("src", "tgt"), ("src", "dest"), ("i", "j")),
    *(("u", "v"), ("sender", "receiver"), ("sender", "recipient"), ("ego", "alter"), ("tail", "head")),
    *(("origin", "destination"), ("source", "destination"), ("exporter", "importer"), ("caller", "callee")),
    *(("sourceid", "targetid"), ("fromid", "toid"), ("fromnodeid", "tonodeid")),
    *((stem + one, stem + other) for stem in _STEMS for one, other in ("12", "ab", "ij")),
]
# The columns of a table that says when nodes are present or absent.
ROSTER_NAMES = {
    "node": {*_STEMS, "nodeid", "member"},
    "time": TIME_NAMES,
    "start": {"start", "from", "first", "begin", "entry", "onset", "joined"},
    "end": {"end", "to", "last", "stop", "exit", "terminus", "left", "until"},
}
USUAL_NAMES = WEIGHT_NAMES.union(*END_NAMES, *ROSTER_NAMES.values())
ROLES = ("time", "source", "target", "weight")


def plain_name(name: object) -> str:
    """A column name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def expected_names(options: Options) -> set[str]:
    """Names that give a header row away."""
    given = [getattr(options, role) for role in ROLES]
    return USUAL_NAMES | {plain_name(name) for name in given if isinstance(name, str) and not name.isdigit()}
