# mypy: allow-untyped-defs, allow-untyped-calls
"""The product of two blocks: `tl.dot` in SCALED mode, else a broadcast add and a reduction.

In SCALED mode a block's entries share one exponent, which puts the largest near 2^`PEAK`. An entry
that would underflow is raised to 2^-62, so zeros stay exact and every result is an upper bound. A
term of a sum with exponent e is then at most 2^(e - 9) too large, and Z by that times the sum's
outside value. `audit` checks this for every entry, and sends the item to the second try if an
error could reach 2^-30 of Z.

Each stored block has a *slot*: its exponent, which is `EMPTY` if all its entries are zero, and the
exponent of the sum that it came from. Block 0 is all zeros, for lanes with nothing to read.
"""

import triton
import triton.language as tl

from tensorsg.kernels.gpu.chart import HEADER, floats, report
from tensorsg.kernels.gpu.launches import constant, helper
from tensorsg.kernels.gpu.semirings import (
    SCALED,
    Value,
    exists,
    from_log,
    plus,
    settled,
    times,
    total,
    zero,
)

PEAK, EMPTY = constant(52.0), constant(-1e30)
_FLOOR, _SUM_FLOOR = constant(-62), constant(-124)
_TERM_ERROR, _TOLERANCE = constant(-9.0), constant(-30.0)
_LOWEST = constant(-(2.0**20))
"""No block's exponent is lower, so that sums of exponents stay exact."""
FAINT = constant(-(2.0**28))
"""Lower than the exponent of any product of blocks that are not empty."""
_NARROWING = constant(60)
_SHORTEST_DOT = constant(16 if triton.__version__.startswith("3.7.") else 8)
SLOTS = constant(0)
"""The region of the slots. The blocks lie before it, from `HEADER` on."""


@helper
def most(x):
    """The largest entry of a block: a scalar, or `[G, 1, 1]` for G blocks."""
    return tl.max(x) if len(x.shape) == 2 else tl.max(tl.max(x, 2), 1)[:, None, None]


@helper
def highest(e):
    """`most` of SCALED exponents, but at least `FAINT`. Integers reduce in half the time."""
    return most(tl.maximum(e, FAINT).to(tl.int32)).to(tl.float32)


@helper
def transposed(v, K: tl.constexpr):
    x = tl.trans(v.x)
    return Value(x, v.e if K.mode == SCALED else tl.trans(v.e), tl.trans(v.d) if K.dual else x)


@helper
def no_sum(shape: tl.constexpr, shared: tl.constexpr, K: tl.constexpr):
    """A sum of no products, whose exponents in SCALED mode have the shape `shared`."""
    v = zero(shape, K)
    return Value(v.x, tl.full(shared, EMPTY, tl.float32), v.d) if K.mode == SCALED else v


@helper
def rescaled(v, e, K: tl.constexpr, FLOOR: tl.constexpr = _FLOOR):
    """In SCALED mode, the value with the exponent e. In the others it is only settled."""
    if K.mode == SCALED:
        # A sum's entries are so large that its scale must not be flushed to zero.
        scale = tl.exp2(v.e - e if FLOOR == _FLOOR else tl.maximum(v.e - e, -126.0))
        # Weights are never negative, so their bits are in order, and integers need no NaN test.
        floor = tl.minimum(v.x.to(tl.int32, bitcast=True), (FLOOR + 127) << 23)
        x = tl.fma(v.x, scale, floor.to(tl.float32, bitcast=True))
        v = Value(x, e, v.d * scale if K.dual else x)
    else:
        v = settled(v, K)
    return v


@helper
def narrowed(sums, K: tl.constexpr):
    """A sum as a factor of a further product, with the size and the floor of stored entries."""
    if K.mode == SCALED:
        x = tl.where(sums.x > 0, tl.maximum(sums.x * 2.0**-_NARROWING, 2.0**_FLOOR), 0.0)
        sums = Value(x, sums.e + _NARROWING, sums.d * 2.0**-_NARROWING)
    else:
        sums = settled(sums, K)
    return sums


@helper
def added(a, b, e, K: tl.constexpr):
    """The sum of two stored blocks, with the exponent e."""
    if K.mode == SCALED:
        a, b = rescaled(a, e, K), rescaled(b, e, K)
        v = Value(a.x + b.x, e, a.d + b.d)
    else:
        v = settled(plus(a, b, K), K)
    return v


@helper
def exponent_for(top, K: tl.constexpr):
    """That of a block whose largest settled entry has the exponent `top`."""
    if K.mode == SCALED:
        e = tl.where(top > EMPTY / 2, tl.maximum(top - PEAK, _LOWEST), EMPTY)
    else:
        e = tl.where(top > K.none / 2, 0.0, EMPTY)
    return e


@helper
def _spread(v, AXIS: tl.constexpr):
    return Value(tl.expand_dims(v.x, AXIS), tl.expand_dims(v.e, AXIS), tl.expand_dims(v.d, AXIS))


@helper
def dot(sums, a, b, K: tl.constexpr):
    """sums[i, j] + the sum over k of a[i, k] b[j, k], where the exponents agree already.

    A broadcast product has k as its first axis, so that each thread sums its own terms.
    """
    if K.mode != SCALED:
        terms = times(_spread(transposed(a, K), -1), _spread(transposed(b, K), -2), K)
        sums = plus(sums, total(terms, -3, K, False), K)
    else:
        x = _real_dot(sums.x, a.x, b.x, K)
        d = _real_dot(_real_dot(sums.d, a.x, b.d, K), a.d, b.x, K) if K.dual else x
        sums = Value(x, sums.e, d)
    return sums


@helper
def _rounded(x, K: tl.constexpr):
    """To the nearest TF32, if a product is one in TF32. `tl.dot` would truncate, and that bias adds
    up over a derivation's nodes. Half a unit is added as a float, so that NaN stays NaN."""
    if K.precision == "tf32":
        power = (x.to(tl.int32, bitcast=True) & -(2**23)).to(tl.float32, bitcast=True)
        bits = (x + power * 2.0**-11).to(tl.int32, bitcast=True)
        x = (bits & -(2**13)).to(tl.float32, bitcast=True)
    return x


@helper
def _real_dot(sums, a, b, K: tl.constexpr):
    if a.shape[-1] == 256:  # each warp takes a part of so long a sum
        a = tl.permute(tl.reshape(a, (a.shape[0], 8, 32)), (1, 0, 2))
        b = tl.permute(tl.reshape(b, (b.shape[0], 8, 32)), (1, 2, 0))
        sums += tl.sum(tl.dot(_rounded(a, K), _rounded(b, K), input_precision=K.precision), 0)
    elif a.shape[-2] >= 16 and b.shape[-2] >= 16:
        if a.shape[-1] < _SHORTEST_DOT:
            a, b = tl.interleave(a, tl.zeros_like(a)), tl.interleave(b, tl.zeros_like(b))
        sums = tl.dot(_rounded(a, K), tl.trans(_rounded(b, K)), sums, input_precision=K.precision)
    else:
        sums += tl.sum(tl.expand_dims(tl.trans(a), -1) * tl.expand_dims(tl.trans(b), -2), -3)
    return sums


@helper
def aligned(sums, e, K: tl.constexpr):
    """A sum, ready for terms whose exponents are at most e."""
    return rescaled(sums, tl.maximum(sums.e, e), K, _SUM_FLOOR) if K.mode == SCALED else sums


@helper
def add_products(sums, a, b, e, top, K: tl.constexpr):
    """`dot`, where the terms have the exponents `e[i, k]`, of which `top` is the largest."""
    if K.mode == SCALED:
        sums = aligned(sums, top, K)
        a = rescaled(Value(a.x, e, a.d), sums.e, K)
    return dot(sums, a, b, K)


@helper
def exponent(item, slot, WHICH: tl.constexpr = 0):
    return tl.load(floats(item.chart + item.regions[SLOTS] + slot) + WHICH)


@helper
def load(item, at, e, K: tl.constexpr):
    """Entries of blocks whose exponents are e."""
    if K.mode == SCALED:
        x = tl.load(floats(item.chart + HEADER) + at)
        v = Value(x, e, tl.load(floats(item.duals + HEADER) + at) if K.dual else x)
    else:
        v = from_log(tl.load(item.chart + HEADER + at), K)
        v = Value(v.x, v.e, tl.load(item.duals + HEADER + at) if K.dual else v.x)
    return v


@helper
def entries(item, slot, at, K: tl.constexpr):
    """Entries of a block, each with its own exponent."""
    v = load(item, at, exponent(item, slot), K)
    return settled(v, K) if K.mode == SCALED else v


@helper
def store(item, slot, at, v, top, origin, K: tl.constexpr):
    """Store settled entries, whose largest exponent is `top`, from a sum of exponent `origin`."""
    e, pair = exponent_for(top, K), floats(item.chart + item.regions[SLOTS] + slot)
    tl.store(pair, e)
    if K.mode == SCALED:
        tl.store(pair + 1, origin)
        v = rescaled(v, e, K)
        tl.store(floats(item.chart + HEADER) + at, v.x)
        if K.dual:
            tl.store(floats(item.duals + HEADER) + at, v.d)
    else:
        tl.store(item.chart + HEADER + at, v.e)
        if K.dual:
            tl.store(item.duals + HEADER + at, v.d)


@helper
def store_zeros(item, SIZE: tl.constexpr, K: tl.constexpr):
    """Fill block 0."""
    top = tl.full((), K.none, K.exponent)
    store(item, 0, tl.arange(0, SIZE), zero((SIZE,), K), top, EMPTY, K)


@helper
def is_doubtful(e, factor):
    """Whether the error of a sum with the exponent e, times this factor, could matter."""
    return e + factor.e + _TERM_ERROR > _TOLERANCE


@helper
def audit(item, slot, inner, outer, origin, by_sum, K: tl.constexpr):
    """Check a block's inside and outside values, both settled. The outside values came from a sum
    of exponent `origin`, and `by_sum` are those of the sum that the inside values came from."""
    if K.mode == SCALED:
        bad = is_doubtful(origin, inner) | is_doubtful(exponent(item, slot, 1), by_sum)
        bad |= exponent(item, slot) + outer.e + _FLOOR > _TOLERANCE
        report(item, bad & exists(inner, K) & exists(outer, K))
