"""Feature keys, and weights whose update costs only what it touches."""

from typing import Any

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.table import Table, slot_of
from tensorsg.jit import kernel

DENSE, RULE, WORD_PAIR, BE, PS, FIRST_USER_TEMPLATE = range(1, 7)
"""A key is one of these templates, above 58 bits that say which of its features it is."""
LAST_TEMPLATE = 31
TEMPLATE_SHIFT, _WORD_BITS = 58, 29
IDENTITY = (1 << TEMPLATE_SHIFT) - 1

LEX_E_GIVEN_F, LEX_F_GIVEN_E, LENGTH, EXTRA = (DENSE << TEMPLATE_SHIFT | k for k in range(4))
DENSE_KEYS = np.array([LEX_E_GIVEN_F, LEX_F_GIVEN_E, LENGTH, EXTRA])
"""EXTRA counts the rules with no link, which are there to keep pairs reachable."""

NULL = -2
"""In place of a word: no word at all. An unknown word is -1."""


def pair_keys(template: int, first: Any, second: Any) -> Array:
    """The keys of pairs of words."""
    first, second = (np.asarray(x, np.int64) - NULL for x in (first, second))
    return template << TEMPLATE_SHIFT | first << _WORD_BITS | second


def words_of(keys: Array) -> tuple[Array, Array]:
    """The inverse of `pair_keys`."""
    first, second = np.divmod(keys & IDENTITY, 1 << _WORD_BITS)
    return first + NULL, second + NULL


@kernel()
def _add(table: Table, keys: Array, values: Array) -> int:
    fresh = 0
    for k in range(len(keys)):
        slot = slot_of(table.keys, keys[k])
        fresh += table.keys[slot] == 0
        table.keys[slot] = keys[k]
        table.values[slot, 0] += values[k]
    return fresh


def with_room(table: Table, entries: int) -> Table:
    """The table, or a larger copy, that this many entries leave at least half empty."""
    if 2 * entries < len(table.keys):
        return table
    keys, values = table.entries()
    larger = Table.empty(1 << (2 * entries).bit_length(), 1, values.dtype)
    larger.values[larger.claim(keys)] = values
    return larger


class SparseVector:
    """A number for every positive key; 0 until something is added to it.

    It is `scale` times `table`, so that the prior shrinks all weights in one step (Bottou's trick).
    """

    def __init__(self, keys: Any = (), values: Any = (), scale: float = 1.0) -> None:
        self.table = Table.empty(2, 1)
        self._size, self.scale = 0, 1.0
        self.add(np.asarray(keys, np.int64), np.asarray(values, np.float64))
        self.scale = scale

    @classmethod
    def summed(cls, keys: Array, values: Array) -> tuple[Array, Array]:
        """Each distinct key, and the sum of its values."""
        keys, sums = cls(keys, values).table.entries()
        return keys, sums[:, 0]

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, keys: Array) -> Array:
        return self.scale * self.table.get(keys)

    def add(self, keys: Array, values: Array) -> None:
        """Keys may repeat."""
        self.table = with_room(self.table, self._size + len(keys))
        self._size += _add(self.table, np.ascontiguousarray(keys), values / self.scale)

    def shrink(self, factor: float) -> None:
        self.scale *= factor
        if self.scale < 1e-50:
            self.table.values[:] *= self.scale
            self.scale = 1.0

    def items(self) -> tuple[Array, Array]:
        """The keys in rising order, and their numbers."""
        keys = np.sort(self.table.keys[self.table.keys != 0])
        return keys, self[keys]

    def without(self, unwanted: Array) -> "SparseVector":
        keys, values = self.table.entries()
        kept = ~np.isin(keys, unwanted)
        return SparseVector(keys[kept], values[kept, 0], self.scale)
