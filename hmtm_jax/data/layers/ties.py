"""The list of ties that every edge list becomes, and the two forms in which it is laid out.

A tie's row, column, time and direction are packed into one integer, from the high bits down. One sort of
those keys then brings together the repeats of a tie, its two directions, and the layers of its pair.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its parts load on first use
from jaxtyping import Bool, Float, Int, Real

from hmtm_jax.data.layers.checks import Layers
from hmtm_jax.data.layers.rows import Rows, blocks
from hmtm_jax.errors import InputError
from hmtm_jax.stacks import SparseStack

Keys = Int[np.ndarray, " tie"]
Shape = tuple[int, int, int]

KEY_BITS = 63  # those of an int64 that is not negative
EXACT = 2**53  # a float holds every whole number below this
UFUNCS = {"max": np.maximum, "min": np.minimum}


@dataclass(frozen=True)
class Ties:
    """Distinct keys in order, with weights that may be zero or NaN.

    If `folded`, the row is the lower number, and the key's last bit says that the tie ran from the column.
    """

    shape: Shape
    folded: bool
    two_mode: bool
    key: Keys
    weight: Float[np.ndarray, " tie"]

    @classmethod
    def of(cls, rows: Rows, shape: Shape, repeats: str, *, folded: bool, two_mode: bool) -> "Ties":
        """Repeats are combined by the rule, in the order of the rows. Self-loops are left out."""
        if repeats in ("first", "last"):
            rows = rows.take(np.argsort(rows.moment, kind="stable"))
        key, weight = _sorted(pack(rows, shape, folded, two_mode), rows.weight, repeats)
        ties = slice(np.searchsorted(key, 0), None)
        key, weight = _combined(key[ties], None if weight is None else weight[ties], repeats)
        return cls(shape, folded, two_mode, key, weight)

    def __len__(self) -> int:
        return len(self.key)

    def keep(self, kept: Bool[np.ndarray, " tie"] | Int[np.ndarray, " kept"] | slice) -> "Ties":
        return replace(self, key=self.key[kept], weight=self.weight[kept])

    def _bits(self, lowest: int, end: int) -> Int[np.ndarray, " tie"]:
        part = np.right_shift(self.key, lowest, out=np.empty(len(self), np.int32), casting="unsafe")
        return np.bitwise_and(part, (1 << end - lowest) - 1, out=part)

    @property
    def time(self) -> Int[np.ndarray, " tie"]:
        return self._bits(1, _bit_places(self.shape)[0])

    @property
    def column(self) -> Int[np.ndarray, " tie"]:
        return self._bits(*_bit_places(self.shape)[:2])

    @property
    def row(self) -> Int[np.ndarray, " tie"]:
        return self._bits(*_bit_places(self.shape)[1:])

    @property
    def starts_pair(self) -> Bool[np.ndarray, " tie"]:
        return starts_run(self.key, _bit_places(self.shape)[0])

    def dense(self, unlisted: float = 0) -> Layers:
        """The directions of folded ties must have been joined, here and in `sparse`."""
        values = np.zeros(self.shape) if unlisted == 0 else np.full(self.shape, unlisted)
        flat, (_, height, width) = values.reshape(-1), self.shape
        for part in map(self.keep, blocks(len(self))):
            first, row, column = part.time.astype(np.int64) * height, part.row, part.column
            flat[(first + row) * width + column] = part.weight
            if self.folded:
                flat[(first + column) * width + row] = part.weight
        if unlisted != 0 and not self.two_mode:
            values[:, np.arange(height), np.arange(height)] = 0
        return values

    def sparse(self) -> SparseStack:
        ties = self if self.weight.all() else self.keep(self.weight != 0)
        starts = np.flatnonzero(np.append(ties.starts_pair, True))
        starts = starts.astype(scipy.sparse.get_index_dtype(maxval=len(ties)))
        firsts = replace(ties, key=ties.key[starts[:-1]])
        rows, columns = firsts.row, firsts.column
        del firsts
        by_pair = scipy.sparse.csc_array((ties.weight, ties.time, starts), (self.shape[0], len(rows)))
        return SparseStack(self.shape, self.folded, self.two_mode, rows, columns, by_pair.tocsr())


def _bit_places(shape: Shape) -> tuple[int, int, int]:
    """Where the bits of the column and of the row begin, and where the key ends."""
    time, row, column = (int(size - 1).bit_length() for size in shape)
    return 1 + time, 1 + time + column, 1 + time + column + row


def pack(rows: Rows, shape: Shape, folded: bool, two_mode: bool) -> Keys:
    """Each row's key, or -1 for a self-loop."""
    column_bit, row_bit, end = _bit_places(shape)
    if end > KEY_BITS:
        raise InputError(
            f"Layers of shape {shape} have too many cells to number. Keep fewer nodes or layers."
        )
    keys = np.empty(len(rows.layer), np.int64)
    for part in blocks(len(keys)):
        key, source, target = keys[part], rows.source[part], rows.target[part]
        key[:] = np.minimum(source, target) if folded else source
        key <<= row_bit - column_bit
        key |= np.maximum(source, target) if folded else target
        key <<= column_bit - 1
        key |= rows.layer[part]
        key <<= 1
        if folded:
            key |= source > target
        if not two_mode:
            key[source == target] = -1
    return keys


def starts_run(key: Keys, ignored_bits: int = 0) -> Bool[np.ndarray, " tie"]:
    """Which keys differ from the one before, in more than their lowest bits."""
    starts = np.ones(len(key), bool)
    for part in blocks(len(key) - 1):
        np.greater_equal(key[1:][part] ^ key[:-1][part], 1 << ignored_bits, out=starts[1:][part])
    return starts


def _sorted(
    key: Keys, weight: Real[np.ndarray, " tie"] | None, repeats: str
) -> tuple[Keys, Real[np.ndarray, " tie"] | None]:
    """`key` is overwritten. Weights or positions ride in its spare bits, since `argsort` is far slower."""
    if weight is None or not len(key):
        key.sort()
        return key, weight
    key_bits = int(key.max()).bit_length()
    if repeats not in ("first", "last") and _is_whole(weight):  # whole numbers add up in any order
        lowest = int(weight.min())
        if key_bits + (bits := (int(weight.max()) - lowest).bit_length()) < KEY_BITS:
            key <<= bits
            for part in blocks(len(key)):
                key[part] |= weight[part].astype(np.int64) - lowest
            key.sort()
            weight = np.empty(len(key))
            for part in blocks(len(key)):
                weight[part] = (key[part] & (1 << bits) - 1) + lowest
            key >>= bits
            return key, weight
    # A stable sort, by as many of the keys' bits at a time as leave room for a position, from the lowest up.
    key += 1
    place_bits = len(key).bit_length()
    for lowest in range(0, key_bits + 1, width := KEY_BITS - place_bits):
        order = np.empty_like(key)
        for part in blocks(len(key)):
            order[part] = (key[part] >> lowest & (1 << width) - 1) << place_bits | np.r_[part]
        order.sort()
        order &= (1 << place_bits) - 1
        key, weight = key[order], weight[order]
    key -= 1
    return key, weight


def _is_whole(weight: Real[np.ndarray, " row"]) -> bool:
    parts = (weight[part] for part in blocks(len(weight)))
    return weight.dtype.kind == "i" or all(((x == np.floor(x)) & (np.abs(x) < EXACT)).all() for x in parts)


def _combined(
    key: Keys, weight: Real[np.ndarray, " row"] | None, rule: str
) -> tuple[Keys, Float[np.ndarray, "*tie"]]:
    """The first row of each key takes in the later ones."""
    is_first = starts_run(key)
    weight = np.ones(len(key)) if weight is None else weight.astype(float, copy=False)
    if is_first.all():
        return key, weight
    later = np.flatnonzero(~is_first)
    tie, repeated = later - np.arange(1, len(later) + 1), weight[later]
    key, weight = key[is_first], weight[is_first]
    if rule == "last":
        weight[tie] = repeated  # where a tie repeats, its last row stays
    elif rule != "first":
        with np.errstate(invalid="ignore"):
            UFUNCS.get(rule, np.add).at(weight, tie, repeated)
    if rule == "mean":
        weight /= 1 + np.bincount(tie, minlength=len(key))
    return key, weight
