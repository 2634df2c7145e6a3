"""Phrase dependencies, from links and target trees (section 4.1)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.classes import WordClasses
from tensorsg.data.corpus import Bitext, Text, Vocabulary
from tensorsg.data.links import Links
from tensorsg.grammar.parser import renumber
from tensorsg.grammar.phrase_table import PhraseConfig, find, substrings
from tensorsg.grammar.phrases import phrase_pairs
from tensorsg.grammar.trie import ROOT, Strings, Trie, integers
from tensorsg.jit import helper, kernel

LEFT, RIGHT = range(2)
"""Where a child is. The root of a tree is to the right of the wall, $."""

_WALL = -1
_ARC = np.dtype([(name, np.int32) for name in ("head", "child", "word")])
"""Two spans, and the dependent of the longest lexical dependency between them."""


@helper
def _longest(parents: Array, i: int, j: int, p: int, q: int) -> int:
    """The dependent of the longest arc between two spans, the leftmost of equals; or -1."""
    found, length = -1, 0
    for first, stop, low, high in ((i, j, p, q), (p, q, i, j)):
        for word in range(first, stop):
            if low <= parents[word] < high and abs(parents[word] - word) > length:
                found, length = word, abs(parents[word] - word)
    return found


@helper
def _record(arcs: Array, size: int, head: int, child: int, word: int) -> int:
    if size < len(arcs):
        arcs[size].head, arcs[size].child, arcs[size].word = head, child, word
    return size + 1


@kernel()
def _arcs(starts: Array, ends: Array, limits: Array, parents: Array, arcs: Array) -> int:
    """Spans are sorted, and `limits` has the end of each one's sentence."""
    size = 0
    for a in range(len(starts)):
        for word in range(starts[a], ends[a]):
            if parents[word] == _WALL:
                size = _record(arcs, size, _WALL, a, word)
                break
        for b in range(a + 1, len(starts)):
            if starts[b] >= limits[a]:
                break
            if starts[b] >= ends[a]:
                word = _longest(parents, starts[a], ends[a], starts[b], ends[b])
                if word >= 0:
                    head, child = (b, a) if word < ends[a] else (a, b)
                    size = _record(arcs, size, head, child, word)
    return size


def _key(head: Array, side: Array | int, child: Array, size: int) -> Array:
    return (2 * head.astype(np.int64) + side) * size + child


def _scaled_frequencies(keys: Array, size: int) -> tuple[Array, Array, Array]:
    """The distinct keys, which one each key is, and C + log p(child | head, side) for each.

    C makes the least of them 1.
    """
    distinct, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    contexts = distinct // size
    log_probs = np.log(counts / np.bincount(contexts, counts)[contexts])
    return distinct, which, log_probs + 1 - log_probs.min(initial=0)


class _Table(NamedTuple):
    """Phrase `k` is numbered `k + 1`, and the wall 0."""

    symbols: Array
    offsets: Array
    keys: Array
    values: Array  # [key, phrase or lexical]

    def checked(self) -> "_Table":
        """For arrays from a file."""
        phrases, keys = Strings.checked(self.symbols, self.offsets), integers(self.keys, np.int64)
        if self.values.shape != (len(keys), 2) or not np.isfinite(self.values).all():
            raise ValueError("each phrase dependency needs two finite values")
        return _Table(phrases.symbols, phrases.offsets, keys, self.values)


def _estimate(text: Text, parents: Array, starts: Array, ends: Array, arcs: Array) -> _Table:
    spans = substrings(text, starts, ends)
    _, first, numbers = np.unique(Trie().add(spans), return_index=True, return_inverse=True)
    numbers, size = np.append(numbers + 1, 0), len(first) + 1
    sides = parents < np.arange(len(parents))
    keys = _key(numbers[arcs["head"]], sides[arcs["word"]], numbers[arcs["child"]], size)
    keys, which, phrasal = _scaled_frequencies(keys, size)

    words = len(text.vocabulary)
    lexical_keys = _key(np.append(text.ids, words)[parents], sides, text.ids, words)
    _, kinds, lexical = _scaled_frequencies(lexical_keys, words)
    # Each phrase dependency takes its commonest lexical one, and of those the likeliest.
    pairs, counts = np.unique(which * len(lexical) + kinds[arcs["word"]], return_counts=True)
    owners, values = pairs // len(lexical), lexical[pairs % len(lexical)]
    most, chosen = np.zeros(len(keys), np.int64), np.zeros(len(keys))
    np.maximum.at(most, owners, counts)
    np.maximum.at(chosen, owners, values * (counts == most[owners]))
    phrases, columns = spans.select(first), np.column_stack([phrasal, chosen])
    return _Table(phrases.symbols, phrases.offsets, keys, columns.astype(np.float32))


@kernel()
def _look_up(keys: Array, values: Array, size: int, numbers: Array, result: Array) -> None:
    """Fill `result[head, side, child]` for phrases of these numbers. The last is only a head."""
    for h, side in np.ndindex(result.shape[:2]):
        lowest = (2 * numbers[h] + side) * size
        first, stop = np.searchsorted(keys, lowest), np.searchsorted(keys, lowest + size)
        for c in range(result.shape[2] if first < stop else 0):
            at = first + np.searchsorted(keys[first:stop], lowest + numbers[c])
            if at < stop and keys[at] == lowest + numbers[c]:
                result[h, side, c] = values[at]


@dataclass(frozen=True, eq=False)
class Dependencies:
    """Equation 1's terms for the phrase dependencies that were seen, over words and classes."""

    vocabulary: Vocabulary
    classes: WordClasses
    tables: tuple[_Table, ...]

    @cached_property
    def _indices(self) -> list[tuple[Trie, Array]]:
        """For each table, a trie of its phrases and the number of the phrase at each node."""
        indices = []
        for table in self.tables:
            trie = Trie()
            nodes = trie.add(Strings(table.symbols, table.offsets))
            numbers = np.full(trie.size, -1)
            numbers[nodes] = np.arange(1, len(nodes) + 1)
            numbers[ROOT] = -1
            indices.append((trie, numbers))
        return indices

    def features(self, phrases: Text) -> Array:
        """`[head, side, child, 4]`, with the wall as one more head after the phrases."""
        used, ids = np.unique(phrases.ids, return_inverse=True)
        words = Vocabulary(phrases.vocabulary.words[k] for k in used.tolist())
        text = Text(ids.astype(np.int32), phrases.offsets, words)
        spellings = renumber(text, self.vocabulary), self.classes.tag(text).ids
        result = np.zeros((len(text) + 1, 2, len(text), 2, 2), np.float32)
        for k, (table, (trie, numbers)) in enumerate(zip(self.tables, self._indices, strict=True)):
            own = np.append(numbers[find(trie, Strings(spellings[k], text.offsets))], 0)
            _look_up(table.keys, table.values, len(table.offsets), own, result[..., k, :])
        return result.reshape(*result.shape[:3], 4)

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        classes, arrays = self.classes.to_saved()
        for k, table in enumerate(self.tables):
            arrays |= {f"{name}{k}": values for name, values in table._asdict().items()}
        return {"words": self.vocabulary.words, "classes": classes}, arrays

    @classmethod
    def from_saved(cls, config: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Dependencies":
        tables = (_Table(*(arrays[f"{name}{k}"] for name in _Table._fields)) for k in range(2))
        classes = WordClasses.from_saved(config["classes"], arrays)
        return cls(Vocabulary(config["words"]), classes, tuple(x.checked() for x in tables))


def extract_dependencies(
    bitext: Bitext, links: Links, heads: Array, classes: WordClasses, config: PhraseConfig
) -> Dependencies:
    """`heads` has each target token's head within its sentence, or -1."""
    text, pairs = bitext.target, phrase_pairs(bitext, links, config.max_length, config.loose)
    width = len(text.ids) + 1
    starts, ends = np.divmod(np.unique(pairs["p"] * width + pairs["q"]), width)
    owners = np.repeat(np.arange(len(text)), text.lengths)
    parents = np.where(heads < 0, _WALL, heads + text.offsets[owners])
    problem = starts, ends, text.offsets[owners[starts] + 1], parents
    arcs = np.empty(_arcs(*problem, np.empty(0, _ARC)), _ARC)
    _arcs(*problem, arcs)
    tables = tuple(_estimate(x, parents, starts, ends, arcs) for x in (text, classes.tag(text)))
    return Dependencies(text.vocabulary, classes, tables)
