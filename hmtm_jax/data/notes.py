"""The record of what was done on reading, and the phrases that its sentences share."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import SupportsInt


@dataclass
class Notes:
    """Plain sentences in the order they arose. Every warning is also a note."""

    sentences: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, sentence: str) -> None:
        if sentence not in self.sentences:
            self.sentences.append(sentence)

    def warn(self, sentence: str) -> None:
        self.add(sentence)
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def extend(self, other: "Notes") -> None:
        for sentence in other.sentences:
            (self.warn if sentence in other.warnings else self.add)(sentence)


def flag(name: str) -> str:
    """The command-line spelling of an option."""
    return "--" + name.replace("_", "-")


def option(name: str, value: object = None) -> str:
    """Name an option as both Python and the command line spell it."""
    if value is None:
        return f"{name}= ({flag(name)})"
    if isinstance(value, bool):
        return f"{name}={value} ({flag(name if value else 'no_' + name)})"
    return f"{name}={value!r} ({flag(name)} {shlex.quote(str(value))})"


def count(number: SupportsInt, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{int(number):,} {noun}{'' if int(number) == 1 else 's'}"


def some(items: Sequence[object], limit: int = 6) -> str:
    """The first few items, and how many are left out."""
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def quoted(cell: object) -> str:
    """A user's cell, short enough for a message and with control characters escaped."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")
