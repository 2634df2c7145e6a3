"""Models in which each word of one side comes from one word of the other side, or from none."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tensorsg.jit import kernel

REACH = 7
FAR = 2 * REACH + 1
JUMPS = FAR + 1
"""Jumps from -REACH to REACH have a probability each. The last is to any position at random."""
_DIAGONAL = 2.0
_RUN = 16
"""At least FAR."""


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


@intrinsic
def _correlate(_: Any, taps: Any, count: Any, values: Any, out: Any) -> Any:
    """out[i] = sum over d < count of taps[d] values[i + d], for `_RUN` values of i at once.

    The arrays are contiguous. LLVM leaves loops as short as a sentence scalar.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        run = ir.VectorType(ir.DoubleType(), _RUN)
        taps, values, out = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in (0, 2, 3)
        )
        total, zeros = cgutils.alloca_once_value(builder, run(None)), [0] * _RUN
        with cgutils.for_range(builder, arguments[1]) as loop:
            tap = builder.load(builder.gep(taps, [loop.index]))
            first = builder.insert_element(run(None), tap, loop.index.type(0))
            spread = builder.shuffle_vector(
                first, first, ir.VectorType(ir.IntType(32), _RUN)(zeros)
            )
            start = builder.bitcast(builder.gep(values, [loop.index]), run.as_pointer())
            term = builder.fmul(spread, builder.load(start, align=8), flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        builder.store(builder.load(total), builder.bitcast(out, run.as_pointer()), align=8)

    return types.void(taps, types.intp, values, out), build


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
    """
    width = longest + 2 + 2 * REACH + _RUN
    room = _Room(*np.zeros((2, longest + 1, width)), *np.zeros((4, width)))
    mirrored = np.ascontiguousarray(jumps[:, FAR - 1 :: -1])
    _hmm(x, np.ascontiguousarray(jumps), mirrored, posteriors, jump_counts, log_ratios, room)


class _Room(NamedTuple):
    """`alpha` and `ahead` have REACH zeros on each side, so state i is at i + REACH. Every row has
    a further `_RUN` places, for what `_correlate` reads and writes past the sentence."""

    alpha: np.ndarray
    emitted: np.ndarray
    scales: np.ndarray
    beta: np.ndarray
    ahead: np.ndarray
    sums: np.ndarray


@kernel("the aligner's HMM", fastmath={"contract", "arcp"}, _nrt=False)
def _hmm(
    x: Direction,
    jumps: np.ndarray,
    mirrored: np.ndarray,
    posteriors: np.ndarray,
    jump_counts: np.ndarray,
    log_ratios: np.ndarray,
    room: _Room,
) -> None:
    alpha, emitted, scales, beta, ahead, sums = room
    for k in range(len(x.cells) - 1):
        if x.cells[k + 1] == x.cells[k]:
            continue
        first, m = x.offsets[k], x.offsets[k + 1] - x.offsets[k]
        n = (x.cells[k + 1] - x.cells[k]) // m
        step_i, step_j = (m, 1) if x.emits_target else (1, n)
        for i in range(n + 2 + 2 * REACH):
            alpha[0, i], beta[i], ahead[i] = 0.0, 0.0, 0.0
        alpha[0, REACH], log_ratios[k] = 1.0, 0.0
        for j in range(m + 1):
            kind, start = x.classes[first + j - 1] if j else 0, x.cells[k] + j * step_j
            far = jumps[kind, FAR] / (n + 1)
            for i in range(0, n + 2, _RUN):
                _correlate(mirrored[kind], FAR, alpha[j][i:], sums[i:])
            total = sums[n + 1] + far
            if j < m:
                total = null = x.nulls[first + j]
                for i in range(n):
                    emitted[j, i + 1] = (sums[i + 1] + far) * x.ratios[
                        np.uint64(start + i * step_i)
                    ]
                    total += emitted[j, i + 1]
                for i in range(REACH + 1):
                    alpha[j + 1, np.uint64(n + 1 + REACH + i)] = 0.0
                for i in range(n + 1):
                    alpha[j + 1, i + REACH] = (emitted[j, i] + alpha[j, i + REACH] * null) / total
            scales[j] = total
            log_ratios[k] += np.log(total)

        for j in range(m, -1, -1):
            kind, start = x.classes[first + j - 1] if j else 0, x.cells[k] + j * step_j
            scale = 1 / scales[j]
            total = ahead[n + 1 + REACH] = scale if j == m else 0.0
            null = x.nulls[first + j] * scale if j < m else 0.0
            for i in range(n if j < m else 0):
                cell, rest = np.uint64(start + i * step_i), beta[i + 1] * scale
                posteriors[cell] = emitted[j, i + 1] * rest
                ahead[i + 1 + REACH] = onward = x.ratios[cell] * rest
                total += onward
            far = jumps[kind, FAR] * total / (n + 1)
            jump_counts[kind, FAR] += far
            for i in range(0, n + 1, _RUN):
                _correlate(jumps[kind], FAR, ahead[i:], sums[i:])
            for i in range(n + 1):
                beta[i] = beta[i] * null + far + sums[i]
            _correlate(alpha[j][REACH:], n + 1, ahead, sums)
            for d in range(FAR):
                jump_counts[kind, d] += jumps[kind, d] * sums[d]
