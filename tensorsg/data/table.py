"""Hash tables from positive 64-bit keys to rows of numbers."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tensorsg.jit import inline, kernel

LOAD = 0.7
"""The share of a table's slots that may be used."""
AHEAD = 16
"""How many keys before its turn a loop should `expect` one."""


class Table(NamedTuple):
    """Open addressing with linear probing. The size is a power of two, and key 0 is a free slot."""

    keys: np.ndarray
    values: np.ndarray
    """`[slots, columns]`"""

    @classmethod
    def empty(cls, slots: int, columns: int, dtype: Any = np.float64) -> "Table":
        return cls(np.zeros(slots, np.int64), np.zeros((slots, columns), dtype))

    @classmethod
    def of(cls, keys: np.ndarray, values: np.ndarray) -> "Table":
        table = cls.empty(slots_for(len(keys) * 3 // 2), values.shape[1], values.dtype)
        table.values[table.claim(keys)] = values
        return table

    def claim(self, keys: np.ndarray) -> np.ndarray:
        """The slot of each key. Absent ones are entered, and there must be room for them."""
        return _find(self.keys, keys, True)

    def get(self, keys: np.ndarray) -> np.ndarray:
        """The first column; 0 for an absent key."""
        return self.values[_find(self.keys, keys.ravel(), False), 0].reshape(keys.shape)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        used = np.flatnonzero(self.keys)
        return self.keys[used], self.values[used]


def slots_for(entries: int) -> int:
    return 1 << int(entries / LOAD + 1).bit_length()


@inline
def _home(keys: np.ndarray, key: int) -> np.uint64:
    mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(32)) & np.uint64(len(keys) - 1)


@intrinsic
def _prefetch(_: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        # For reading, into every level of the data cache.
        builder.call(function, [builder.inttoptr(arguments[0], pointer), flag(0), flag(3), flag(1)])

    return types.void(types.int64), build


@inline
def expect(table: Table, key: int) -> None:
    """Start to fetch `key`'s entry, so that the cache misses of several keys overlap."""
    slot = np.int64(_home(table.keys, key))
    _prefetch(np.int64(table.keys.ctypes.data) + slot * table.keys.strides[0])
    _prefetch(np.int64(table.values.ctypes.data) + slot * table.values.strides[0])


@inline
def slot_of(keys: np.ndarray, key: int) -> int:
    """Where `key` is, or else the free slot where it belongs."""
    slot, last = _home(keys, key), np.uint64(len(keys) - 1)
    while keys[slot] != key and keys[slot] != 0:
        slot = (slot + np.uint64(1)) & last
    return slot  # type: ignore[return-value]


@kernel()
def _find(keys: np.ndarray, wanted: np.ndarray, claim: bool) -> np.ndarray:
    slots = np.empty(len(wanted), np.int64)
    for k in range(len(wanted)):
        slots[k] = slot_of(keys, wanted[k])
        if claim:
            keys[slots[k]] = wanted[k]
    return slots
