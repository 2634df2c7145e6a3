"""Compiled loops over every word pair (cell) of a chunk of sentence pairs: scores and counts."""

from typing import NamedTuple

import numpy as np

from tensorsg.data.corpus import Bitext, offsets_of
from tensorsg.data.table import AHEAD, LOAD, Table, expect, slot_of, slots_for
from tensorsg.jit import inline, kernel
from tensorsg.models.aligner.words import BANDS, VIEWS

SHARED, UNSHARED = 10, 8
LIKENESSES = SHARED * UNSHARED * UNSHARED
"""Two spellings are classed by the letters that they share and those that each has left over."""
LEAST_WEIGHT = 0.003
"""Lighter links are not counted."""
GIVEN, SPENT, TRUST, LIFT, NORM = range(5)
"""The columns of `Words.factors`."""
MOST_REMEMBERED = 2**20
"""The slots for word pairs' scores, at 48 bytes each."""


class Chunk(NamedTuple):
    """Sentence pairs. Pair `k`'s cells start at `cells[k]`, with a row for each source word."""

    source: np.ndarray
    source_offsets: np.ndarray
    target: np.ndarray
    target_offsets: np.ndarray
    cells: np.ndarray

    @classmethod
    def of(cls, bitext: Bitext) -> "Chunk":
        source, target = bitext.source, bitext.target
        cells = offsets_of(source.lengths * target.lengths)
        return cls(source.ids, source.offsets, target.ids, target.offsets, cells)

    def longest(self) -> int:
        sides = self.source_offsets, self.target_offsets
        return max(int(np.diff(offsets).max(initial=0)) for offsets in sides)

    def matrix(self, values: np.ndarray, k: int) -> np.ndarray:
        """Pair `k`'s part of one value a cell, as `[n, m]`."""
        n = self.source_offsets[k + 1] - self.source_offsets[k]
        m = self.target_offsets[k + 1] - self.target_offsets[k]
        return values[self.cells[k] : self.cells[k + 1]].reshape(n, m)

    def locate(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pair, source position and target position of each cell."""
        k = np.searchsorted(self.cells, cells, side="right") - 1
        i, p = np.divmod(cells - self.cells[k], np.diff(self.target_offsets)[k])
        return k, i, p


class Words(NamedTuple):
    """One row for each word of a vocabulary, under the current model."""

    units: np.ndarray
    letters: np.ndarray
    sizes: np.ndarray
    bands: np.ndarray
    classes: np.ndarray
    rarity: np.ndarray
    """1 / sqrt(frequency)"""
    unlinked: np.ndarray
    """The share of its occurrences that have no link."""
    factors: np.ndarray
    """`[V, VIEWS, 5]`: the parts of `_score_pairs`'s formula that depend on one word."""


class Priors(NamedTuple):
    """How much likelier than chance a link is, before the lexicon is asked."""

    by_likeness: np.ndarray
    by_bands: np.ndarray
    cognate: np.ndarray
    """By likeness; it multiplies the lexicon's answer too."""


class Cells(NamedTuple):
    """One value a cell."""

    forward: np.ndarray
    """p(f | e) / p(f)"""
    backward: np.ndarray
    """p(e | f) / p(e)"""
    whole: np.ndarray
    """The links between the two words, over the geometric mean of their frequencies."""
    partial: np.ndarray
    """The same for their affixes, on average."""
    likeness: np.ndarray


@inline
def key_of(source_unit: int, target_unit: int) -> int:
    return source_unit << 32 | target_unit


@inline
def _likeness(places: np.ndarray, size: int, target: Words, f: int) -> int:
    """By the longest common subsequence, found with bit vectors (Crochemore et al. 2001).

    `places[letter]` has a bit for each place of that letter in the source word.
    """
    row = -1
    for c in range(target.sizes[f]):
        matches = row & places[target.letters[f, c]]
        row = (row + matches) | (row - matches)
    row, shared = ~row & ((1 << size) - 1), 0
    while row:
        row, shared = row & (row - 1), shared + 1
    left, right = min(size - shared, UNSHARED - 1), min(target.sizes[f] - shared, UNSHARED - 1)
    return (min(shared, SHARED - 1) * UNSHARED + left) * UNSHARED + right


@inline
def _words_of(pair: int) -> tuple[int, int]:
    """Undoes `key_of(e + 1, f)`, in which the 1 is there because no key is 0."""
    return (pair >> 32) - 1, pair & 0xFFFFFFFF


@kernel(_nrt=False)
def _enter_pairs(chunk: Chunk, known: Table, slots: np.ndarray, new: np.ndarray) -> int:
    """Find the slot of each cell's word pair. Lists the pairs that are new, and counts them."""
    cell, found = 0, 0
    for k in range(len(chunk.cells) - 1):
        for i in range(chunk.source_offsets[k], chunk.source_offsets[k + 1]):
            below = chunk.source[min(i + 1, len(chunk.source) - 1)]
            for p in range(chunk.target_offsets[k], chunk.target_offsets[k + 1]):
                expect(known, key_of(below + 1, chunk.target[p]))
                new[found] = pair = key_of(chunk.source[i] + 1, chunk.target[p])
                slots[cell] = slot = slot_of(known.keys, pair)
                found += known.keys[slot] == 0
                known.keys[slot] = pair
                cell += 1
    return found


@kernel("the aligner's lexicon", _nrt=False)
def _score_pairs(
    pairs: np.ndarray,
    source: Words,
    target: Words,
    counts: Table,
    priors: Priors,
    places: np.ndarray,
    out: Table,
) -> None:
    """Mix the views' estimates of p(f | e) / p(f), each smoothed toward the prior:

        prior + sum of share trust(f) (count(e, f) / p(f) - links(e) prior) / (links(e) + 1)

    and likewise with the sides exchanged. `places` is scratch: a zero for each letter.
    """
    for k in range(len(pairs)):
        coming = pairs[min(k + AHEAD // 4, len(pairs) - 1)]
        expect(out, coming)
        e, f = _words_of(coming)
        for view in range(VIEWS):
            expect(counts, key_of(source.units[e, view], target.units[f, view]))
        e, f = _words_of(pairs[k])
        for c in range(source.sizes[e]):
            places[source.letters[e, c]] |= 1 << c
        likeness = _likeness(places, source.sizes[e], target, f)
        for c in range(source.sizes[e]):
            places[source.letters[e, c]] = 0
        bands = source.bands[e] * BANDS + target.bands[f]
        prior = priors.by_likeness[likeness] * priors.by_bands[bands]
        forward, backward, overlap, total = prior, prior, 0.0, 0.0
        for view in range(VIEWS):
            a, b = source.factors[e, view], target.factors[f, view]
            count = 0.0
            if a[TRUST] > 0 and b[TRUST] > 0:
                key = key_of(source.units[e, view], target.units[f, view])
                count = counts.values[slot_of(counts.keys, key), 0]
            forward += count * a[GIVEN] * b[LIFT] - prior * a[SPENT] * b[TRUST]
            backward += count * b[GIVEN] * a[LIFT] - prior * b[SPENT] * a[TRUST]
            overlap = count * a[NORM] * b[NORM]
            total += overlap
        row = out.values[slot_of(out.keys, pairs[k])]
        row[0], row[1] = forward * priors.cognate[likeness], backward * priors.cognate[likeness]
        row[2], row[3], row[4] = overlap, (total - overlap) / (VIEWS - 1), likeness


@kernel(_nrt=False)
def _recall(known: Table, slots: np.ndarray, out: Cells) -> None:
    for cell in range(len(slots)):
        row = known.values[np.uint64(slots[cell])]
        out.forward[cell], out.backward[cell] = row[0], row[1]
        out.whole[cell], out.partial[cell], out.likeness[cell] = row[2], row[3], row[4]


class Scorer:
    """Scores cells. Most of them repeat a word pair, so it remembers as many pairs as fit."""

    def __init__(self, words: tuple[Words, Words], counts: Table, priors: Priors) -> None:
        self._model = (*words, counts, priors)
        self._possible = len(words[0].units) * len(words[1].units)
        self._known, self._size = Table.empty(1, len(Cells._fields)), 0

    def score(self, chunk: Chunk) -> Cells:
        size = int(chunk.cells[-1])
        if min(self._size + size, self._possible) > LOAD * len(self._known.keys):
            room = min(slots_for(self._possible), max(MOST_REMEMBERED, slots_for(size)))
            self._known, self._size = Table.empty(room, len(Cells._fields)), 0
        slots, new = np.empty((2, size), np.int64)
        found = _enter_pairs(chunk, self._known, slots, new)
        _score_pairs(new[:found], *self._model, np.zeros(256, np.int64), self._known)
        self._size += found
        forward, backward, whole, partial = np.empty((4, size))
        cells = Cells(forward, backward, whole, partial, np.empty(size, np.int16))
        _recall(self._known, slots, cells)
        return cells


class PriorCounts(NamedTuple):
    """`[2, classes]`: the links in each class of `Priors`, and the links that chance would give."""

    by_likeness: np.ndarray
    by_bands: np.ndarray


@kernel()
def count_priors(
    chunk: Chunk,
    source: Words,
    target: Words,
    priors: Priors,
    likeness: np.ndarray,
    weights: np.ndarray,
    out: PriorCounts,
) -> None:
    """Spelling matters for rare words, so they have more say in its counts."""
    cell = 0
    for k in range(len(chunk.cells) - 1):
        chance = 1 / np.sqrt(chunk.cells[k + 1] - chunk.cells[k])
        for i in range(chunk.source_offsets[k], chunk.source_offsets[k + 1]):
            for p in range(chunk.target_offsets[k], chunk.target_offsets[k + 1]):
                e, f, alike = chunk.source[i], chunk.target[p], likeness[cell]
                say = min(source.rarity[e], target.rarity[f])
                bands = source.bands[e] * BANDS + target.bands[f]
                out.by_likeness[0, alike] += say * weights[cell]
                out.by_likeness[1, alike] += say * chance
                out.by_bands[0, bands] += weights[cell]
                out.by_bands[1, bands] += chance * priors.by_likeness[alike]
                cell += 1


class Margins(NamedTuple):
    """How often each unit of one side occurs, and how often it is linked."""

    units: np.ndarray
    rows: np.ndarray
    """`[V, VIEWS]`: each word's places in `units`."""
    sums: np.ndarray
    """`[units, 4]`: occurrences, then links, each as a `Tally` holds them."""
    first: np.ndarray
    """Scratch: a unit's first position in the sentence, or -1."""

    @classmethod
    def of(cls, words: Words) -> "Margins":
        units, rows = np.unique(words.units, return_inverse=True)
        sums, first = np.zeros((len(units), 4)), np.full(len(units), -1)
        return cls(units, rows.reshape(words.units.shape).astype(np.uint32), sums, first)


_TOKEN = np.dtype(
    [("row", "u4"), ("first", "u4"), ("unit", "i8"), ("seen", "f8"), ("linked", "f8")]
)
"""A word of a sentence, in one view. Sums are kept at the first position that has each unit."""


@inline
def _group(sentence: np.ndarray, margins: Margins, view: int, out: np.ndarray) -> None:
    for i in range(len(sentence)):
        row, token = margins.rows[np.uint32(sentence[i]), view], out[i]
        margins.first[row] = first = i if margins.first[row] < 0 else margins.first[row]
        token.row, token.unit, token.first = row, margins.units[row], first
        token.seen, token.linked = 0.0, 0.0
        out[token.first].seen += 1


@inline
def _settle(tokens: np.ndarray, margins: Margins) -> None:
    for i in range(len(tokens)):
        token, sums = tokens[i], margins.sums[tokens[i].row]
        sums[0] += token.seen
        sums[1] += token.seen * token.seen
        sums[2] += token.linked
        sums[3] += token.linked * token.linked
        margins.first[token.row] = -1


@kernel("the aligner's counting")
def count_links(
    chunk: Chunk, source: Margins, target: Margins, weights: np.ndarray, longest: int
) -> tuple[np.ndarray, np.ndarray]:
    """Add to the margins, and list each sentence pair's linked units, as a `Tally` takes them."""
    most, size = VIEWS * np.count_nonzero(weights > LEAST_WEIGHT), 0
    keys, values = np.empty(most, np.int64), np.empty((most, 2))
    rows, columns = np.empty(longest, _TOKEN), np.empty(longest, _TOKEN)
    links, merged = np.empty((longest * longest, 2), np.uint32), np.zeros((longest, longest))
    for k in range(len(chunk.cells) - 1):
        e = chunk.source[chunk.source_offsets[k] : chunk.source_offsets[k + 1]]
        f = chunk.target[chunk.target_offsets[k] : chunk.target_offsets[k + 1]]
        start, found = chunk.cells[k], 0
        for i in range(len(e)):
            for p in range(len(f)):
                links[found, 0], links[found, 1] = i, p
                found += weights[start + i * len(f) + p] > LEAST_WEIGHT
        for view in range(VIEWS):
            _group(e, source, view, rows)
            _group(f, target, view, columns)
            for x in range(found):
                weight = weights[start + links[x, 0] * len(f) + links[x, 1]]
                i, p = rows[links[x, 0]].first, columns[links[x, 1]].first
                merged[i, p] += weight
                rows[i].linked += weight
                columns[p].linked += weight
            for x in range(found):
                i, p = rows[links[x, 0]].first, columns[links[x, 1]].first
                keys[size] = key_of(rows[i].unit, columns[p].unit)
                values[size, 0], values[size, 1] = merged[i, p], merged[i, p] * merged[i, p]
                size += merged[i, p] > 0
                merged[i, p] = 0.0
            _settle(rows[: len(e)], source)
            _settle(columns[: len(f)], target)
    return keys[:size], values[:size]
