"""Using every core for the passes over a long table. Arrow and NumPy release the GIL while they work."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import pyarrow as pa

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

FEWEST_VALUES = 1 << 20  # below this, starting threads costs more than it saves


def in_threads(work: Callable[[Item], Outcome], items: Sequence[Item], values: int) -> list[Outcome]:
    """`work` on each item, in order, for items that hold `values` numbers or cells in all."""
    if values < FEWEST_VALUES:
        return list(map(work, items))
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return list(pool.map(work, items))
