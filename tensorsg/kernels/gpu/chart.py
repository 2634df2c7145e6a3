# mypy: allow-untyped-defs, allow-untyped-calls
"""An item's memory, as a kernel sees it: scores in, cells of the chart, counts out.

A cell is eight bytes in every mode, so the second try runs in the first one's chart. A lane with
nothing to read reads `ZERO`, which is cheaper than a masked load.
"""

from typing import Any, NamedTuple

import triton.language as tl

from tensorsg.kernels import plans
from tensorsg.kernels.gpu.launches import constant, helper
from tensorsg.kernels.gpu.semirings import (
    LARGEST_SCORE,
    LARGEST_TANGENT,
    LN2,
    MAX,
    NOTHING,
    SCALED,
    Value,
    exists,
    from_log,
    kept,
    lift,
    one,
    power,
    settled,
)

ZERO, ONE, SEED, HEADER = map(constant, (plans.ZERO, plans.ONE, plans.SEED, plans.FIRST_CELL))
"""The first cells of a chart. `SEED` is the root's outside value: 1 / Z, or one in MAX mode."""
_LARGEST_TOTAL, _LARGEST_SLOPE = constant(2.0**15), constant(1024.0)
"""Beyond these, float32 exponents and derivatives are rounded too coarsely."""


class Item(NamedTuple):
    """Pointers to one item's rows, its sizes, and this program's share of its work."""

    scores: Any
    """All the score tensors, end to end. Tangents, counts and slopes are laid out alike."""
    tangents: Any
    counts: Any
    slopes: Any
    chart: Any
    duals: Any
    index: Any
    extra: Any
    """This and `index` are the recurrence's own."""
    totals: Any
    """The value, then its slope."""
    flag: Any
    """Set in SCALED mode if the item needs the second try, and otherwise if it has a bad score."""
    n: Any
    m: Any
    N: Any
    """The batch's bound on n, as M is on m."""
    M: Any
    starts: Any
    """Where each score tensor starts."""
    regions: Any
    """Where each of the recurrence's tables starts in the chart."""
    task: Any
    """The program takes this task of a step, and every `stride`th after it."""
    stride: Any


@helper
def divided(a, b):
    """(a // b, a % b) for 0 <= a < 2^21, at a tenth of the cost of an integer division."""
    quotient = ((a.to(tl.float32) + 0.5) * (1.0 / b.to(tl.float32))).to(tl.int32)
    return quotient, a - quotient * b


@helper
def offset(item, pointer):
    """A number from a table of int32, as wide as the offsets that are made from it must be."""
    return tl.load(pointer).to(item.n.dtype)


@helper
def mask(live):
    """The interpreter turns a broadcast scalar comparison into integers, which are no mask."""
    return tl.cast(live, tl.int32) != 0


@helper
def report(item, bad):
    tl.store(item.flag + tl.full(bad.shape, 0, tl.int32), 1, mask(bad))


@helper
def score(item, at, live, K: tl.constexpr):
    """The value of a score, and zero where it is not live. A bad one is reported."""
    live = mask(live)
    given = tl.load(item.scores + at, live, NOTHING)
    tangent = tl.load(item.tangents + at, live, 0.0) if K.dual else given
    fine = given < (LARGEST_SCORE if K.mode == SCALED else -NOTHING)
    if K.mode == SCALED and K.dual:
        fine &= (tl.abs(tangent) < LARGEST_TANGENT) | (given == NOTHING)
    report(item, ~fine)
    return lift(tl.where(fine, given, NOTHING), tangent, K)


@helper
def floats(cells):
    return cells.to(tl.pointer_type(tl.float32))


@helper
def read(item, at, K: tl.constexpr):
    if K.mode == SCALED:
        bits = tl.load(item.chart + at).to(tl.int64, bitcast=True)
        x = bits.to(tl.int32).to(tl.float32, bitcast=True)
        e = (bits >> 32).to(tl.int32).to(tl.float32, bitcast=True)
        v = Value(x, e, tl.load(floats(item.duals + at)) if K.dual else x)
    else:
        v = from_log(tl.load(item.chart + at), K)
        v = Value(v.x, v.e, tl.load(item.duals + at) if K.dual else v.x)
    return v


@helper
def read_if(item, at, live, K: tl.constexpr):
    return read(item, tl.where(live, at, ZERO), K)


@helper
def write(item, at, v, live, K: tl.constexpr):
    v = settled(v, K)
    if live is not None:
        live = mask(live)
    if K.mode == SCALED:
        low = v.x.to(tl.uint32, bitcast=True).to(tl.int64)
        bits = v.e.to(tl.int32, bitcast=True).to(tl.int64) << 32 | low
        tl.store(item.chart + at, bits.to(tl.float64, bitcast=True), live)
    else:
        tl.store(item.chart + at, v.e, live)
    if K.dual:
        tl.store(floats(item.duals + at) if K.mode == SCALED else item.duals + at, v.d, live)


@helper
def write_constants(item, K: tl.constexpr):
    at = tl.arange(0, 2)
    write(item, at, kept(at == ONE, one((2,), K), K), None, K)


@helper
def count(item, at, v, live, K: tl.constexpr):
    """Store a part's count, or its max-marginal, given inside times outside."""
    live = mask(live)
    if K.mode == MAX:
        tl.store(item.counts + at, tl.where(exists(v, K), v.e, NOTHING), live)
    else:
        if K.mode == SCALED:
            v = settled(v, K)
        scale = power(v.e, K)
        tl.store(item.counts + at, v.x * scale, live)
        if K.dual:
            tl.store(item.slopes + at, v.d * scale, live)
            if K.mode == SCALED:
                report(item, live & ~(tl.abs(v.d) < -NOTHING))


@helper
def conclude(item, z, bits, K: tl.constexpr):
    """Store the total and the seed. The chart's Z is the true one over 2^bits."""
    z, at = settled(z, K), tl.full(z.e.shape, 0, tl.int32)
    found = exists(z, K)
    if K.mode == SCALED:
        x = tl.where(found, z.x, 1.0)
        value, slope = (z.e.to(tl.float64) + bits) * LN2 + tl.log(x), z.d / x
        seed = Value(1 / x, -z.e, -slope / x)
        fine = tl.abs(z.e) + tl.abs(bits) < _LARGEST_TOTAL
        if K.dual:
            fine &= tl.abs(slope) < _LARGEST_SLOPE
        report(item, found & ~fine)
    else:
        value, slope = z.e, z.d
        seed = one(z.e.shape, K) if K.mode == MAX else Value(z.x, -z.e, -z.d)
    tl.store(item.totals + at, tl.where(found, value, NOTHING))
    tl.store(item.totals + at + 1, tl.where(found, slope, 0.0) if K.dual else 0.0)
    write(item, at + SEED, kept(found, seed, K), None, K)
