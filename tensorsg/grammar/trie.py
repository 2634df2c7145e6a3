"""Strings of integers in flat arrays, and a hashed trie that numbers them exactly."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tensorsg.arrays import Array
from tensorsg.data.corpus import offsets_of, select_runs
from tensorsg.hashing import mixed
from tensorsg.jit import inline, kernel

ROOT = 0
"""The node of the empty string. It is nobody's child, so it also stands for "not found"."""

_PARENT, _SYMBOL, _CHILD = range(3)


def integers(values: Array, dtype: type) -> Array:
    """A list of integers from a file, as this dtype."""
    if values.ndim != 1 or values.dtype.kind != "i":
        raise ValueError(f"expected a list of integers, got {values.dtype} of shape {values.shape}")
    return values.astype(dtype, copy=False)


@dataclass(eq=False)
class Strings:
    """String `k` is `symbols[offsets[k]:offsets[k + 1]]`."""

    symbols: NDArray[np.int32]
    offsets: NDArray[np.int64]

    @classmethod
    def from_lists(cls, lists: Sequence[Sequence[int]]) -> "Strings":
        symbols = np.fromiter(chain.from_iterable(lists), np.int32)
        return cls(symbols, offsets_of([len(x) for x in lists]))

    @classmethod
    def checked(cls, symbols: Array, offsets: Array) -> "Strings":
        """For arrays from a file, since compiled loops trust the offsets."""
        symbols, offsets = integers(symbols, np.int32), integers(offsets, np.int64)
        ends = offsets[:1].tolist(), offsets[-1:].tolist()
        if ends != ([0], [len(symbols)]) or (offsets[1:] < offsets[:-1]).any():
            raise ValueError(f"offsets must rise from 0 to {len(symbols)}")
        return cls(symbols, offsets)

    @classmethod
    def join(cls, parts: Iterable["Strings"]) -> "Strings":
        parts = [cls.from_lists([]), *parts]
        lengths = np.concatenate([x.lengths for x in parts])
        return cls(np.concatenate([x.symbols for x in parts]), offsets_of(lengths))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, k: int) -> NDArray[np.int32]:
        return self.symbols[self.offsets[k] : self.offsets[k + 1]]

    @property
    def lengths(self) -> NDArray[np.int64]:
        return np.diff(self.offsets)

    def select(self, which: ArrayLike | slice) -> "Strings":
        positions, offsets = select_runs(self.offsets, which)
        return Strings(self.symbols[positions], offsets)

    def reduce(self, operation: np.ufunc, values: Array) -> Array:
        """Combine each string's rows of `values`, which has one a symbol; 0 for an empty string."""
        result = np.zeros((len(self), *values.shape[1:]), values.dtype)
        filled = self.lengths > 0
        result[filled] = operation.reduceat(values, self.offsets[:-1][filled])
        return result

    def count(self, mask: NDArray[np.bool_]) -> NDArray[np.int32]:
        """How many of each string's symbols are in `mask`."""
        return self.reduce(np.add, mask.astype(np.int32))


@inline
def _slot(slots: Array, parent: int, symbol: int) -> int:
    """Where this branch is, or where it would go: linear probing from a multiplicative hash."""
    mask = len(slots) - 1
    at = (mixed(mixed(0, parent), symbol) >> 31) & mask
    while slots[at, _CHILD] != ROOT and (
        slots[at, _PARENT] != parent or slots[at, _SYMBOL] != symbol
    ):
        at = (at + 1) & mask
    return at


@inline
def child(slots: Array, parent: int, symbol: int) -> int:
    """The node below `parent` by `symbol`, or ROOT if there is none."""
    return slots[_slot(slots, parent, symbol), _CHILD]


@kernel()
def _descend(
    slots: Array, size: int, nodes: Array, symbols: Array, offsets: Array, first: int
) -> tuple[int, int]:
    """Move each node down its string, until the table is half full. Returns the progress made."""
    for k in range(first, len(nodes)):
        if 2 * (size + offsets[k + 1] - offsets[k]) > len(slots):
            return size, k
        for position in range(offsets[k], offsets[k + 1]):
            at = _slot(slots, nodes[k], symbols[position])
            if slots[at, _CHILD] == ROOT:
                slots[at, _PARENT], slots[at, _SYMBOL] = nodes[k], symbols[position]
                slots[at, _CHILD] = size
                size += 1
            nodes[k] = slots[at, _CHILD]
    return size, len(nodes)


@kernel()
def _rehash(old: Array, new: Array) -> None:
    for k in range(len(old)):
        if old[k, _CHILD] != ROOT:
            at = _slot(new, old[k, _PARENT], old[k, _SYMBOL])
            for column in range(3):
                new[at, column] = old[k, column]


class Trie:
    """Gives each distinct string a node. Nodes are numbered in the order in which they are made."""

    def __init__(self) -> None:
        self.slots = np.zeros((256, 3), np.int32)
        self.size = 1

    def add(self, strings: Strings, below: ArrayLike = ROOT) -> NDArray[np.int32]:
        """The node of each string, read from the nodes `below`."""
        nodes = np.empty(len(strings), np.int32)
        nodes[:] = below
        symbols, done = np.ascontiguousarray(strings.symbols, np.int32), 0
        while True:
            self.size, done = _descend(self.slots, self.size, nodes, symbols, strings.offsets, done)
            if done == len(nodes):
                return nodes
            old, self.slots = self.slots, np.zeros((2 * len(self.slots), 3), np.int32)
            _rehash(old, self.slots)

    def step(self, nodes: ArrayLike, symbols: Array) -> NDArray[np.int32]:
        """`add` for strings of one symbol."""
        return self.add(Strings(symbols, np.arange(len(symbols) + 1)), nodes)

    def branches(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The parent and the last symbol of every node."""
        parents, symbols = np.zeros((2, self.size), np.int32)
        parents[self.slots[:, _CHILD]] = self.slots[:, _PARENT]
        symbols[self.slots[:, _CHILD]] = self.slots[:, _SYMBOL]
        return parents, symbols
