"""Expected counts for the lexicon, in a table of bounded size."""

import numpy as np

from tensorsg.data.table import AHEAD, LOAD, Table, expect, slot_of, slots_for
from tensorsg.jit import kernel

MOST_SLOTS = 2**24
"""A tally stops growing here, at 400 MB, and forgets its lightest entries instead."""
_NEGLIGIBLE = 0.002


@kernel()
def _add(table: Table, keys: np.ndarray, values: np.ndarray) -> int:
    """Returns how many keys were new. Key 0 is skipped, so `keys` may be another table's."""
    new = 0
    for k in range(len(keys)):
        expect(table, keys[min(k + AHEAD, len(keys) - 1)])
        if keys[k]:
            slot = slot_of(table.keys, keys[k])
            new += table.keys[slot] == 0
            table.keys[slot] = keys[k]
            table.values[slot, 0] += values[k, 0]
            table.values[slot, 1] += values[k, 1]
    return new


@kernel()
def _held_out(table: Table, keys: np.ndarray, counts: np.ndarray) -> int:
    """Lists the entries that are not negligible, and returns their number."""
    kept = 0
    for slot in range(len(table.keys)):
        total, squares = table.values[slot, 0], table.values[slot, 1]
        count = total - squares / max(total, _NEGLIGIBLE)
        keys[kept], counts[kept, 0] = table.keys[slot], count
        kept += count > _NEGLIGIBLE
    return kept


class Tally:
    """For each key, the sum over sentence pairs of its weight, and of that weight's square."""

    def __init__(self, expected: int = 0) -> None:
        """Growing takes time, which a guess at the number of keys saves."""
        self.table, self._size = Table.empty(min(slots_for(expected), MOST_SLOTS), 2), 0

    def __len__(self) -> int:
        return self._size

    def _reserve(self, more: int) -> None:
        if self._size + more <= LOAD * len(self.table.keys):
            return
        slots = max(min(slots_for(self._size + more), MOST_SLOTS), slots_for(more))
        keys, values = self.table
        if self._size + more > LOAD * slots:
            kept = int(LOAD * slots - more) // 2
            heavy = np.argpartition(-values[:, 0], kept)[:kept]
            keys, values = keys[heavy], values[heavy]
        self.table = Table.empty(slots, 2)
        self._size = _add(self.table, keys, values)

    def add(self, keys: np.ndarray, values: np.ndarray) -> None:
        """Add rows of (weight, square). A key may occur several times."""
        self._reserve(len(keys))
        self._size += _add(self.table, keys, values)

    def held_out(self) -> Table:
        """Each sum less one pair's share, sum(w^2) / sum(w).

        This is leave-one-out estimation with no record of the pairs: what only one pair supports
        counts for nothing, so a rare word cannot confirm its own links.
        """
        keys, counts = np.empty(self._size + 1, np.int64), np.empty((self._size + 1, 1), np.float32)
        kept = _held_out(self.table, keys, counts)
        return Table.of(keys[:kept], counts[:kept])
