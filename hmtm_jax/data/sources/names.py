"""The names that people usually give to columns."""

import re
import unicodedata
from collections.abc import Iterable

from hmtm_jax.data.options import Options, listed

TIME_NAMES = {
    *("time", "t", "timestamp", "ts", "date", "datetime", "year", "quarter", "month", "week", "day"),
    *("period", "layer", "wave", "epoch", "timestep", "snapshot"),
}
WEIGHT_NAMES = {"weight", "weights", "w", "value", "count", "strength"}
_STEMS = (
    *("id", "node", "ccode", "actor", "person", "name", "country", "state", "vertex", "user", "region"),
    "roi",
)
_SIDE_MARKS = [("1", "2"), ("a", "b"), ("home", "away"), ("home", "visitor"), ("winner", "loser")]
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
ROLES = ("time", "until", "source", "target", "weight")

MONTH = (
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
)
# From the coarsest to the finest.
DATE_PARTS = {
    "year": {"year", "yr"},
    "quarter": {"quarter", "qtr"},
    "month": {"month", "mon", "mo", "mnth"},
    "week": {"week", "wk"},
    "day": {"day"},
    "hour": {"hour", "hr"},
    "minute": {"minute"},
    "second": {"second"},
}
_SIDES = {
    "start": {"start", "started", "st", "begin", "beg", "began", "onset", "since", "first", "from"},
    "end": {"end", "ended", "stop", "finish", "terminus", "until", "till", "last", "to", "exit"},
}
_TIME_WORDS = TIME_NAMES.union(*DATE_PARTS.values(), {"valid", "at", "on", "dt"})
_GLUED = (
    r"\b(start|begin|beg|st|end|stop)(?=year|yr|date|time|day|mon)"
    r"|\b(year|yr|date|time)(?=start|beg|end|stop)"
)
# A column that is a period, such as "2001", "X2001", "trade_2001-03" or "wave2".
_PERIOD = re.compile(
    rf"(\D*?)((?:1[5-9]|2[01])\d\d(?:[-/.]\d+|[-_ ]?[QM]\d\d?){{0,2}}"
    rf"|{MONTH}[- ]\d{{4}}|\d\d?[./]\d\d?[./]\d{{4}})()"
    rf"|()((?:1[5-9]|2[01])\d\d)(\D+)|((?:{'|'.join(TIME_NAMES)}|w|round)?[-_ .]?)(\d+)()",
    re.IGNORECASE,
)


def plain_name(name: object) -> str:
    """A column name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def expected_names(options: Options) -> set[str]:
    """Names that give a header row away."""
    given = [
        name
        for role in (*ROLES, "covariates")
        for name in (getattr(options, role), *listed(getattr(options, role)))
    ]
    return USUAL_NAMES | {plain_name(name) for name in given if isinstance(name, str) and not name.isdigit()}


def names_ends(names: Iterable[object]) -> bool:
    """Whether two of the names are usual for the ends of a tie."""
    plain = set(map(plain_name, names))
    return any(source in plain and target in plain for source, target in END_NAMES)


def are_paired(one: str, other: str) -> bool:
    """Whether two names differ only by the marks of two sides, as home_team and away_team do."""
    one, other = plain_name(one), plain_name(other)
    marks = (order for sides in (*END_NAMES, *_SIDE_MARKS) for order in (sides, sides[::-1]))
    return any(a in one and other in (one.replace(a, b, 1), b.join(one.rsplit(a, 1))) for a, b in marks)


def _words(name: str) -> set[str]:
    spaced = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return set(re.sub(_GLUED, r"\g<0> ", spaced).split())


def date_part(name: str) -> str | None:
    """Which part of a date a column such as "dyad_st_year" holds."""
    return next((part for part, usual in DATE_PARTS.items() if usual & _words(name)), None)


def spell_side(name: str) -> str | None:
    """Whether a column such as "end" or "valid_from" holds the "start" or the "end" of a spell."""
    words = _words(name)
    is_time = len(words) == 1 or words & _TIME_WORDS
    return next((side for side, usual in _SIDES.items() if usual & words and is_time), None)


def period_in(name: str) -> tuple[str, str] | None:
    """The stem and the time of a column that is a period."""
    if re.fullmatch(MONTH, name.strip(), re.IGNORECASE):
        return "", name.strip()
    if not (match := _PERIOD.fullmatch(name.strip().removesuffix(" 00:00:00"))):
        return None
    before, time, after = (part for part in match.groups() if part is not None)
    return plain_name(before + after), time.replace("_", "")
