"""Phrases that the warnings share with the summaries."""

from collections.abc import Iterable
from typing import Any

from hmtm_jax.data.labels import label_text


def count_breaks(n: int) -> str:
    return "1 break" if n == 1 else f"{n} breaks"


def list_times(labels: Iterable[Any]) -> str:
    return ", ".join(map(label_text, labels))
