"""Sparse tables of biterminals, and where they occur in sentence pairs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tensorsg.arrays import Array
from tensorsg.data.corpus import Bitext, Text, offsets_of
from tensorsg.grammar.trie import ROOT, Strings, Trie, child
from tensorsg.jit import helper, kernel

_NOWHERE = -1


class Side(NamedTuple):
    """One language's half of a batch: `words[b, :lengths[b]]`. -1 is an unknown word."""

    words: Array
    lengths: Array

    @classmethod
    def of(cls, text: Text) -> "Side":
        words = np.full((len(text), text.lengths.max(initial=0)), -1, np.int32)
        words[np.arange(words.shape[1]) < text.lengths[:, None]] = text.ids
        return cls(words, text.lengths)


class Batch(NamedTuple):
    source: Side
    target: Side

    @classmethod
    def of(cls, bitext: Bitext) -> "Batch":
        return cls(Side.of(bitext.source), Side.of(bitext.target))


class _Index(NamedTuple):
    """Three tries' slots. A source node's child in `pairs`, by a target node, is 1 + their row."""

    source: Array
    target: Array
    pairs: Array


@dataclass(frozen=True, eq=False)
class Biterminals:
    """Row `k` is `source[k]/target[k]`. One side may be empty."""

    source: Strings
    target: Strings

    @classmethod
    def at(cls, bitext: Bitext, places: Array) -> "Biterminals":
        """A row for each of `places[:, (pair, i, p, a, c)]`, repeats included."""
        pair, i, p, a, c = places.T
        return cls(_phrases(bitext.source, pair, i, a), _phrases(bitext.target, pair, p, c))

    def __len__(self) -> int:
        return len(self.source)

    def select(self, which: ArrayLike) -> "Biterminals":
        return Biterminals(self.source.select(which), self.target.select(which))

    @cached_property
    def longest(self) -> tuple[int, int]:
        """The most words on each side; at least one."""
        return int(self.source.lengths.max(initial=1)), int(self.target.lengths.max(initial=1))

    def _numbered(self) -> tuple[_Index, Array]:
        """Equal rows get equal numbers, from 0 in the order in which they first occur."""
        source, target, pairs = Trie(), Trie(), Trie()
        numbers = pairs.step(source.add(self.source), target.add(self.target)) - 1
        return _Index(source.slots, target.slots, pairs.slots), numbers

    @cached_property
    def _index(self) -> _Index:
        return self._numbered()[0]

    def find(self, batch: Batch) -> "Occurrences":
        """Every occurrence in a batch. The rows must be distinct, as `tally` leaves them."""
        (size, n), m = batch.source.words.shape, batch.target.words.shape[1]
        shape = (size, n + 1, m + 1, self.longest[0] + 1, self.longest[1] + 1)
        nodes = np.empty(shape[1::2], np.int64), np.empty(shape[2::2], np.int64)
        found = np.empty((2, np.prod(shape)), np.int64)
        count = _find(self._index, batch, *nodes, found)
        lengths = batch.source.lengths, batch.target.lengths
        return Occurrences(shape, lengths, found[0, :count], found[1, :count])

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        return {
            f"{prefix}.{side}.{field}": getattr(getattr(self, side), field)
            for side in ("source", "target")
            for field in ("symbols", "offsets")
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], prefix: str) -> "Biterminals":
        source, target = (
            Strings.checked(arrays[f"{prefix}.{side}.symbols"], arrays[f"{prefix}.{side}.offsets"])
            for side in ("source", "target")
        )
        if len(source) != len(target):
            raise ValueError(f"the {prefix} has {len(source)} sources but {len(target)} targets")
        return cls(source, target)


class Occurrences(NamedTuple):
    """Row `rows[k]` of a table is at the flat index `cells[k]` of `[B, n+1, m+1, La+1, Lc+1]`."""

    shape: tuple[int, ...]
    lengths: tuple[Array, Array]
    cells: Array
    rows: Array


def tally(parts: Iterable[tuple[Biterminals, Array]]) -> tuple[Biterminals, Array]:
    """Join tables that have weights `[rows, K]`, and add up the weights of equal rows."""
    tables, weights = zip(*parts, strict=True)
    whole = Biterminals(
        Strings.join(x.source for x in tables), Strings.join(x.target for x in tables)
    )
    numbers = whole._numbered()[1]
    is_first = np.diff(np.maximum.accumulate(numbers), prepend=-1) > 0
    totals = [np.bincount(numbers, column) for column in np.concatenate(weights).T]
    return whole.select(is_first), np.stack(totals, 1)


def _phrases(text: Text, sentences: Array, starts: Array, lengths: Array) -> Strings:
    offsets = offsets_of(lengths)
    shifts = np.repeat(text.offsets[sentences] + starts - offsets[:-1], lengths)
    return Strings(text.ids[shifts + np.arange(offsets[-1])], offsets)


@helper
def _phrase_nodes(slots: Array, side: Side, b: int, nodes: Array) -> None:
    """`nodes[i, a]` becomes the trie's node for the `a` words from `i`."""
    for i in range(side.lengths[b] + 1):
        node = ROOT
        for a in range(nodes.shape[1]):
            nodes[i, a] = node
            below = ROOT
            if node != _NOWHERE and i + a < side.lengths[b]:
                below = child(slots, node, side.words[b, i + a])
            node = _NOWHERE if below == ROOT else below


@kernel()
def _find(index: _Index, batch: Batch, sources: Array, targets: Array, found: Array) -> int:
    (rows, heights), (columns, widths), count = sources.shape, targets.shape, 0
    for b in range(len(batch.source.lengths)):
        _phrase_nodes(index.source, batch.source, b, sources)
        _phrase_nodes(index.target, batch.target, b, targets)
        for i in range(batch.source.lengths[b] + 1):
            for p in range(batch.target.lengths[b] + 1):
                corner = (b * rows + i) * columns + p
                for a in range(heights):
                    for c in range(widths):
                        if sources[i, a] == _NOWHERE or targets[p, c] == _NOWHERE:
                            break
                        node = child(index.pairs, sources[i, a], targets[p, c])
                        if node != ROOT:
                            found[0, count] = (corner * heights + a) * widths + c
                            found[1, count] = node - 1
                            count += 1
    return count
