"""What a span holds and what surrounds it, on one side. A bispan's are those of its two sides."""

from typing import NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import offsets_of
from tensorsg.hashing import ODD, mixed
from tensorsg.jit import helper, inline, kernel

LEFT, RIGHT = 2, 1
"""The widths of a sequence's boundaries, as in the paper's figure 2."""
KINDS = WORD_BOUND, POS_BOUND, CONTEXT, CONSTITUENT = range(4)
"""What is hashed. The first three have Dirichlet priors."""
WIDTHS = LEFT + RIGHT + 1
"""A boundary has from 0 to `LEFT + RIGHT` words on a side. Its two widths are its shape."""
_BITS = 61  # of a side's hash; above them a boundary has its width
_EDGE = -1  # the sentence boundary in a context
_OFFSET = np.uint64(0x2545F4914F6CDD1D)


class Side(NamedTuple):
    """One language's tokens, as numbers that mean the same in every text."""

    words: Array
    tags: Array
    offsets: Array


class Strings(NamedTuple):
    """Sentence `k` has its span (i, j) at `offsets[k] + cell(i, j)`."""

    offsets: Array
    hashes: Array  # [kind, span]

    @classmethod
    def of(cls, side: Side, wanted: Array, contexts: str) -> "Strings":
        """Of all spans of the `wanted` sentences, the empty ones too. `contexts` is a field."""
        n = np.diff(side.offsets)
        offsets = offsets_of(wanted * (n + 1) * (n + 2) // 2)
        return cls(offsets, _hashes(side, getattr(side, contexts), offsets))


@inline
def cell(start: int, end: int) -> int:
    return end * (end + 1) // 2 + start


def joined(halves: Array) -> Array:
    """One hash from a source's and a target's."""
    return halves[0] * ODD + halves[1]


def width_of(hashes: Array) -> Array:
    return (hashes >> _BITS).astype(np.int8)


def shape_of(halves: Array) -> Array:
    """0 for what is not a boundary."""
    return width_of(halves[0]) * WIDTHS + width_of(halves[1])


def number(hashes: Array) -> tuple[Array, Array]:
    """A number for each, and where each number is first. Numbers follow the order of the text,
    so that a pair's counts lie together in memory."""
    return _number(hashes, 1 << (2 * len(hashes)).bit_length())


@kernel()
def _number(hashes: Array, slots: int) -> tuple[Array, Array]:
    table = np.zeros(slots, np.int32)  # open addressing; an entry is a number plus 1
    numbers, first = np.empty(len(hashes), np.int32), np.empty(len(hashes), np.int32)
    count = 0
    for at in range(len(hashes)):
        slot = hashes[at] & (slots - 1)
        while table[slot] and hashes[first[table[slot] - 1]] != hashes[at]:
            slot = (slot + 1) & (slots - 1)
        if not table[slot]:
            first[count] = at
            count += 1
            table[slot] = count
        numbers[at] = table[slot] - 1
    return numbers, first[:count]


def find(hashes: Array, distinct: Array) -> Array:
    """The place of each hash in `distinct`, or -1."""
    places = number(np.concatenate([distinct, hashes]))[0][len(distinct) :]
    return np.where(places < len(distinct), places, -1)


@inline
def _mix(state: int, symbol: int) -> int:
    state = mixed(state, np.uint64(symbol) + _OFFSET)
    return state ^ ((state >> 32) & 0xFFFFFFFF)


@helper
def _hash_span(hashes: Array, side: Side, contexts: Array, sentence: int, i: int, j: int) -> None:
    first, last = side.offsets[sentence], side.offsets[sentence + 1]
    start, end = first + i, first + j
    width = min(j - i, LEFT + RIGHT)
    alpha, Rwb, Rpb = _mix(0, j - i), _mix(0, width), _mix(0, width)
    for at in range(start, end):
        alpha = _mix(_mix(alpha, side.words[at]), side.tags[at])
        if at < start + LEFT or at >= end - RIGHT:
            Rwb, Rpb = _mix(Rwb, side.words[at]), _mix(Rpb, side.tags[at])
    beta = _mix(0, contexts[start - 1] if start > first else _EDGE)
    beta = _mix(beta, contexts[end] if end < last else _EDGE)
    low, high = (1 << _BITS) - 1, width << _BITS
    hashes[CONSTITUENT], hashes[CONTEXT] = alpha & low, beta & low
    hashes[WORD_BOUND], hashes[POS_BOUND] = Rwb & low | high, Rpb & low | high


@kernel()
def _hashes(side: Side, contexts: Array, offsets: Array) -> Array:
    hashes = np.empty((CONSTITUENT + 1, offsets[-1]), np.int64)
    for k in range(len(offsets) - 1):
        if offsets[k] < offsets[k + 1]:
            for j in range(side.offsets[k + 1] - side.offsets[k] + 1):
                for i in range(j + 1):
                    _hash_span(hashes[:, offsets[k] + cell(i, j)], side, contexts, k, i, j)
    return hashes
