"""Pruning: cuts a sentence pair into bispans that are small enough for an exact O(n^6) chart.

Each cut is a straight or an inverted split, so trees over the pieces join into one ITG tree.

The pieces' charts are dense: this pruning leaves too many splits for listed bispans to be faster.
"""

from typing import NamedTuple

import numpy as np

from tensorsg.data.text import InputError
from tensorsg.jit import helper, inline, kernel
from tensorsg.models.aligner.lexicon import Chunk

EASY, WIDEST = 11, 23
"""Words a side. A bispan wider than EASY is cut if that is safe; one wider than WIDEST, always."""
_SAFE = 0.2
"""The expected number of links that a safe cut loses."""
_BALANCE = 0.3


class Pieces(NamedTuple):
    """Piece `x` is the source words `i[x]:j[x]` and the target words `p[x]:q[x]` of `pair[x]`."""

    pair: np.ndarray
    i: np.ndarray
    j: np.ndarray
    p: np.ndarray
    q: np.ndarray


@inline
def _mass(sums: np.ndarray, i: int, j: int, p: int, q: int) -> float:
    return sums[j, q] - sums[i, q] - sums[j, p] + sums[i, p]


@helper
def _looseness(sums: np.ndarray, n: int, m: int, at: int) -> float:
    """The cost of a cut before row `at`: a word with no link yet may join a block across it."""
    before = max(1 - sums[at, m] + sums[at - 1, m], 0.0) if at > 0 else 0.0
    after = max(1 - sums[at + 1, m] + sums[at, m], 0.0) if at < n else 0.0
    return 0.5 * before + 0.25 * after


@kernel("the aligner's pruning")
def _cut(cells: np.ndarray, sizes: np.ndarray, posteriors: np.ndarray, out: np.ndarray) -> int:
    found = 0
    for k in range(len(sizes)):
        n, m = sizes[k, 0], sizes[k, 1]
        sums = np.zeros((n + 1, m + 1))
        for i in range(n):
            for p in range(m):
                here = posteriors[cells[k] + i * m + p]
                sums[i + 1, p + 1] = here + sums[i, p + 1] + sums[i + 1, p] - sums[i, p]
        pending = [(0, n, 0, m)]
        while pending:
            i, j, p, q = pending.pop()
            if i == j or p == q:
                continue
            words, width, whole = j - i + q - p, max(j - i, q - p), _mass(sums, i, j, p, q)
            least, first, second = np.inf, (i, j, p, q), (i, j, p, q)
            for u in range(i, j + 1 if width > EASY else i):
                for v in range(p, q + 1):
                    loose = _looseness(sums, n, m, u) + _looseness(sums.T, m, n, v)
                    straight = _mass(sums, i, u, p, v) + _mass(sums, u, j, v, q)
                    for inverted in (False, True):
                        left = u - i + (q - v if inverted else v - p)
                        share = min(left, words - left) / words
                        lost = straight if inverted else whole - straight
                        cost = lost + loose - _BALANCE * share
                        if share >= 1 / 8 and cost < least:
                            least = cost
                            first = (i, u, v, q) if inverted else (i, u, p, v)
                            second = (u, j, p, v) if inverted else (u, j, v, q)
            if least < _SAFE or width > WIDEST:
                pending.append(first)
                pending.append(second)
            else:
                out[0, found], out[1, found], out[2, found] = k, i, j
                out[3, found], out[4, found] = p, q
                found += 1
    return found


def cut(chunk: Chunk, posteriors: np.ndarray) -> Pieces:
    """Split each pair top down, where the least posterior mass of links is lost."""
    if not np.isfinite(posteriors).all():  # no cut would ever be chosen, and the loop would not end
        raise InputError("the aligner's model gives no probabilities, so it must be damaged")
    sizes = np.stack([np.diff(chunk.source_offsets), np.diff(chunk.target_offsets)], 1)
    out = np.empty((5, len(chunk.source)), np.int64)
    return Pieces(*out[:, : _cut(chunk.cells, sizes, posteriors, out)])
