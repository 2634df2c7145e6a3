"""The bispans that pruning keeps, each with its constituent alpha and its context beta."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from tensorsg.arrays import Array
from tensorsg.data.corpus import offsets_of
from tensorsg.data.links import Links
from tensorsg.jit import helper, inline, kernel
from tensorsg.kernels.cpu.listed.embedded import Room
from tensorsg.models.sccm.strings import (
    CONSTITUENT,
    CONTEXT,
    LEFT,
    POS_BOUND,
    RIGHT,
    WIDTHS,
    WORD_BOUND,
    Side,
    Strings,
    joined,
    number,
    shape_of,
)
from tensorsg.structures.bispans import Bispans

LONGEST = 100
"""The most words on a side of a pair that gets a tree."""


class Sizes(NamedTuple):
    """How many symbols each language has: (source, target)."""

    words: tuple[int, int]
    tags: tuple[int, int]

    def base(self, contexts: str) -> Array:
        """`[Dirichlet, shape]`: an outcome's probability under the mean of the prior.

        A boundary's shape is uniform, and then its symbols. If all boundaries were equally likely,
        a new word pair would cost as much as six words, and no tree could take one up.
        """
        widths = np.divmod(np.arange(WIDTHS**2), WIDTHS)
        bounds = [1 / (WIDTHS**2 * float(e) ** widths[0] * float(f) ** widths[1]) for e, f in self]
        e, f = getattr(self, contexts)  # and each side has its sentence boundary
        return np.stack([*bounds, np.full(WIDTHS**2, ((e + 1.0) * (f + 1.0)) ** -2)])


class Spans(NamedTuple):
    """Pair `k` has the spans `offsets[k]:offsets[k + 1]`, smallest first, so its root is last."""

    offsets: Array
    boxes: Array  # [span]: i, j, p, q
    alpha: Array  # [span]
    beta: Array  # [span]
    Rwb: Array  # [alpha]: the boundary of its words
    Rpb: Array  # [alpha]: the boundary of its tags
    log_fixed: (
        Array  # [alpha, b]: what no count changes in its base: its middles, its lexical ratio
    )
    shape: Array  # [alpha]: of its boundaries


def room_of(spans: Spans) -> Room:
    """For the chart of any one pair."""
    return Room.fitting(int(np.diff(spans.offsets).max(initial=0)), int(spans.boxes.max(initial=0)))


def listed(boxes: Sequence[Array]) -> Bispans:
    """Some pairs' spans as the library takes them. Each pair's root comes last."""
    cells = pad_sequence([torch.tensor(x) for x in boxes], batch_first=True, padding_value=-1)
    _, n, _, m = torch.tensor(np.stack([x[-1] for x in boxes])).T
    return Bispans(cells, src_lengths=n, tgt_lengths=m)


class Collection(NamedTuple):
    spans: Spans
    outcomes: list[Array]
    """For each kind, `[side, number]`: the hashes that its numbers stand for."""
    strings: tuple[Strings, Strings]
    """Of the pairs that have spans."""


def collect(
    sides: tuple[Side, Side], sizes: Sizes, contexts: str, anchors: Links, most: int
) -> Collection:
    """The bispans that violate no anchor.

    A pair gets none if it has an empty side, over `LONGEST` words or over `most` such bispans.
    """
    lengths = np.stack([np.diff(x.offsets) for x in sides], 1)
    counts, boxes = _unpruned(lengths, anchors.pairs, anchors.offsets, most)
    source, target = (Strings.of(x, counts > 0, contexts) for x in sides)
    i, j, p, q = boxes.T
    in_source = np.repeat(source.offsets[:-1], counts) + j * (j + 1) // 2 + i
    in_target = np.repeat(target.offsets[:-1], counts) + q * (q + 1) // 2 + p
    outcomes = {}

    def numbered(kind: int, which: Array | slice) -> tuple[Array, Array]:
        halves = np.stack(
            [source.hashes[kind, in_source[which]], target.hashes[kind, in_target[which]]]
        )
        numbers, first = number(joined(halves))
        outcomes[kind] = halves[:, first]
        return numbers, first

    alpha, example = numbered(CONSTITUENT, slice(None))
    beta = numbered(CONTEXT, slice(None))[0]
    Rwb, Rpb = (numbered(kind, example)[0] for kind in (WORD_BOUND, POS_BOUND))
    middles = np.maximum(boxes[example, 1::2] - boxes[example, ::2] - LEFT - RIGHT, 0)
    log_middle = middles @ [-math.log(w * t) for w, t in zip(sizes.words, sizes.tags, strict=True)]
    log_fixed = np.stack([log_middle, log_middle], 1)
    shape = shape_of(outcomes[WORD_BOUND])[Rwb]
    spans = Spans(offsets_of(counts), boxes, alpha, beta, Rwb, Rpb, log_fixed, shape)
    return Collection(spans, [outcomes[kind] for kind in sorted(outcomes)], (source, target))


@helper
def sum_links(below: Array, links: Array, n: int, m: int) -> None:
    """Make `below[i, p]` the number of links before source word `i` and target word `p`."""
    for i in range(n + 1):
        for p in range(m + 1):
            below[i, p] = 0
    for k in range(len(links)):
        below[links[k, 0] + 1, links[k, 1] + 1] = 1
    for i in range(1, n + 1):
        for p in range(1, m + 1):
            below[i, p] += below[i - 1, p] + below[i, p - 1] - below[i - 1, p - 1]


@inline
def links_in(below: Array, i: int, j: int, p: int, q: int) -> int:
    return below[j, q] - below[i, q] - below[j, p] + below[i, p]


@helper
def _list_boxes(below: Array, n: int, m: int, found: Array) -> int:
    """Returns how many bispans no link leaves, or 0 if `found` cannot hold them."""
    count = 0
    for i in range(n + 1):
        for j in range(i, n + 1):
            for p in range(m + 1):
                if links_in(below, i, j, 0, p):
                    break
                for q in range(p + (i == j), m + 1):
                    inside = links_in(below, i, j, p, q)
                    if links_in(below, 0, n, p, q) > inside:
                        break
                    if links_in(below, i, j, 0, m) == inside:
                        if count == len(found):
                            return 0
                        found[count, 0], found[count, 1] = i, j
                        found[count, 2], found[count, 3] = p, q
                        count += 1
    return count


@kernel()
def _unpruned(lengths: Array, links: Array, offsets: Array, most: int) -> tuple[Array, Array]:
    below, found = np.empty((LONGEST + 1, LONGEST + 1), np.int64), np.empty((most, 4), np.int16)
    counts = np.zeros(len(lengths), np.int64)
    total = 0
    for k in range(len(lengths)):
        n, m = lengths[k, 0], lengths[k, 1]
        if 0 < n <= LONGEST and 0 < m <= LONGEST:
            sum_links(below, links[offsets[k] : offsets[k + 1]], n, m)
            counts[k] = _list_boxes(below, n, m, found)
            total += counts[k]
    boxes, done = np.empty((total, 4), np.int16), 0
    for k in range(len(lengths)):
        if counts[k]:
            n, m = lengths[k, 0], lengths[k, 1]
            sum_links(below, links[offsets[k] : offsets[k + 1]], n, m)
            _list_boxes(below, n, m, found)
            place = np.zeros(n + m + 2, np.int64)  # a counting sort by size
            for s in range(counts[k]):
                place[_size(found, s) + 1] += 1
            for size in range(n + m + 1):
                place[size + 1] += place[size]
            for s in range(counts[k]):
                for column in range(4):
                    boxes[done + place[_size(found, s)], column] = found[s, column]
                place[_size(found, s)] += 1
            done += counts[k]
    return counts, boxes


@inline
def _size(boxes: Array, s: int) -> int:
    return boxes[s, 1] - boxes[s, 0] + boxes[s, 3] - boxes[s, 2]
