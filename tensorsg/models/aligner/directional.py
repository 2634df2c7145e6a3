"""Models in which each word of one side comes from one word of the other side, or from none."""

from typing import NamedTuple

import numpy as np

from tensorsg.jit import kernel

REACH = 7
FAR = 2 * REACH + 1
JUMPS = FAR + 1
"""Jumps from -REACH to REACH have a probability each. The last is to any position at random."""
_DIAGONAL = 2.0


class Direction(NamedTuple):
    """A chunk of sentence pairs, seen from the side whose words are emitted."""

    ratios: np.ndarray
    """For each cell, p(emitted word | other word) / p(emitted word)."""
    cells: np.ndarray
    offsets: np.ndarray
    """Of the emitted sentences, in `nulls` and `classes`."""
    nulls: np.ndarray
    classes: np.ndarray
    emits_target: bool


@kernel()
def model1(x: Direction, posteriors: np.ndarray) -> None:
    """IBM Model 1, with a preference for the diagonal."""
    for k in range(len(x.cells) - 1):
        m = x.offsets[k + 1] - x.offsets[k]
        n = (x.cells[k + 1] - x.cells[k]) // max(m, 1)
        step_i, step_j = (m, 1) if x.emits_target else (1, n)
        for j in range(m):
            start, total = x.cells[k] + j * step_j, x.nulls[x.offsets[k] + j]
            for i in range(n):
                nearness = np.exp(-_DIAGONAL * abs((i + 0.5) / n - (j + 0.5) / m))
                posteriors[start + i * step_i] = x.ratios[start + i * step_i] * nearness
                total += posteriors[start + i * step_i]
            for i in range(n):
                posteriors[start + i * step_i] /= total


@kernel("the aligner's HMM", fastmath={"reassoc", "contract", "arcp"})
def hmm(
    x: Direction,
    jumps: np.ndarray,
    posteriors: np.ndarray,
    jump_counts: np.ndarray,
    log_ratios: np.ndarray,
    longest: int,
) -> None:
    """Forward-backward for the HMM of Vogel, Ney and Tillmann (1996), in O(n m REACH) a pair.

    State i is the last position that emitted: 0 at the start, and n + 1 after the last word. An
    unaligned word keeps the state. A jump depends on the class of the word emitted before it.
    `alpha` and `ahead` have REACH zeros on each side, so state i is at i + REACH.
    """
    width = longest + 2 + 2 * REACH
    alpha, emitted = np.empty((longest + 1, width)), np.empty((longest + 1, width))
    scales, beta, ahead = np.empty(longest + 1), np.empty(width), np.empty(width)
    used = np.empty(FAR)
    for k in range(len(x.cells) - 1):
        if x.cells[k + 1] == x.cells[k]:
            continue
        first, m = x.offsets[k], x.offsets[k + 1] - x.offsets[k]
        n = (x.cells[k + 1] - x.cells[k]) // m
        step_i, step_j = (m, 1) if x.emits_target else (1, n)
        for j in range(m + 1):
            for i in range(n + 2 + 2 * REACH):
                alpha[j, i] = 0.0
        alpha[0, REACH], log_ratios[k] = 1.0, 0.0
        for j in range(m + 1):
            kind, start = x.classes[first + j - 1] if j else 0, x.cells[k] + j * step_j
            chances, before = jumps[kind], alpha[j]
            for i in range(n + 2):
                arriving = chances[FAR] / (n + 1)
                for d in range(FAR):
                    arriving += chances[d] * before[np.uint64(i + 2 * REACH - d)]
                emitted[j, i] = arriving
            total = emitted[j, n + 1]
            if j < m:
                emitted[j, 0], total = 0.0, x.nulls[first + j]
                for i in range(n):
                    emitted[j, i + 1] *= x.ratios[start + i * step_i]
                    total += emitted[j, i + 1]
                for i in range(n + 1):
                    kept = alpha[j, i + REACH] * x.nulls[first + j]
                    alpha[j + 1, i + REACH] = (emitted[j, i] + kept) / total
            scales[j] = total
            log_ratios[k] += np.log(total)

        for i in range(n + 2 + 2 * REACH):
            beta[i], ahead[i] = 0.0, 0.0
        for j in range(m, -1, -1):
            kind, start = x.classes[first + j - 1] if j else 0, x.cells[k] + j * step_j
            total = ahead[n + 1 + REACH] = 1 / scales[j] if j == m else 0.0
            null = x.nulls[first + j] / scales[j] if j < m else 0.0
            for i in range(n if j < m else 0):
                cell = start + i * step_i
                posteriors[cell] = emitted[j, i + 1] * beta[i + 1] / scales[j]
                ahead[i + 1 + REACH] = beta[i + 1] * x.ratios[cell] / scales[j]
                total += ahead[i + 1 + REACH]
            far = jumps[kind, FAR] * total / (n + 1)
            jump_counts[kind, FAR] += far
            chances, before = jumps[kind], alpha[j, REACH:]
            used[:] = 0.0
            for i in range(n + 1):
                leaving = beta[i] * null + far
                for d in range(FAR):
                    leaving += chances[d] * ahead[np.uint64(i + d)]
                beta[i] = leaving
            for i in range(n + 1):
                for d in range(FAR):
                    used[d] += before[i] * ahead[np.uint64(i + d)]
            for d in range(FAR):
                jump_counts[kind, d] += chances[d] * used[d]
