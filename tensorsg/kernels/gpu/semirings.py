# mypy: allow-untyped-defs, allow-untyped-calls
"""The arithmetic that every kernel is written over, chosen by the `constexpr` K.

A value is a weight `x` and an exponent `e`, with the weight's derivative `d` if `K.dual`:

| mode   | the value | e                    | range                                 |
| SCALED | x 2^e     | an integer, in fp32  | scores up to `LARGEST_SCORE`          |
| LOG    | x exp(e)  | fp64                 | any                                   |
| MAX    | e         | fp64                 | any                                   |

A sum or product needs no `log`; `settled` moves the weight into the exponent before a value is
stored. Zero has the finite exponent `K.none`, so no difference of exponents is NaN. A field that a
mode does not use repeats another, and the compiler drops it.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import triton.language as tl

from tensorsg.kernels.gpu.launches import constant, helper

SCALED, LOG, MAX = (constant(k) for k in range(3))
LARGEST_SCORE, LARGEST_TANGENT = constant(4096.0), constant(128.0)
LN2, NOTHING = constant(math.log(2)), constant(-math.inf)
_LN2_HIGH = constant(0.693359375)
"""Nine bits of log 2, so that its product with an exponent is exact."""


@dataclass(frozen=True, kw_only=True)
class Arithmetic:
    """What is fixed when a kernel is compiled. Each recurrence adds its own fields."""

    mode: int
    dual: bool = False
    double: bool = False
    """Whether the scores are float64. If not, `exp` is taken in float32, of a difference."""
    precision: str = "ieee"
    """`tl.dot`'s."""
    wide: bool = False
    """Whether offsets within an item need 64 bits."""

    @property
    def weight(self) -> Any:
        return tl.float64 if self.mode != SCALED and (self.double or self.dual) else tl.float32

    @property
    def exponent(self) -> Any:
        return tl.float32 if self.mode == SCALED else tl.float64

    @property
    def none(self) -> float:
        return -1e30 if self.mode == SCALED else -1e300


class Value(NamedTuple):
    x: Any
    e: Any
    d: Any


@helper
def from_log(e, K: tl.constexpr):
    """The value of weight one with this exponent."""
    x = tl.full(e.shape, 1.0, K.weight)
    return Value(x, e, tl.full(e.shape, 0.0, K.weight) if K.dual else x)


@helper
def one(shape: tl.constexpr, K: tl.constexpr):
    return from_log(tl.full(shape, 0.0, K.exponent), K)


@helper
def zero(shape: tl.constexpr, K: tl.constexpr):
    """Before Triton 3.8, a field of K in a shape must be wrapped in `tl.constexpr`."""
    v = from_log(tl.full(shape, K.none, K.exponent), K)
    return Value(v.x * 0, v.e, v.d * 0) if K.mode == SCALED else v


@helper
def exists(v, K: tl.constexpr):
    return v.x > 0 if K.mode == SCALED else v.e > K.none / 2


@helper
def choose(first, a, b, K: tl.constexpr):
    x = tl.where(first, a.x, b.x)
    return Value(x, tl.where(first, a.e, b.e), tl.where(first, a.d, b.d) if K.dual else x)


@helper
def kept(live, v, K: tl.constexpr):
    return choose(live, v, zero((), K), K)


@helper
def lift(score, tangent, K: tl.constexpr):
    """The value of a score that is finite or -inf."""
    live = score > NOTHING
    if K.mode == SCALED:
        score = tl.maximum(score, -1e20)
        e = tl.floor(score * (1 / LN2))
        rest = tl.fma(e, -_LN2_HIGH, score) + e * (_LN2_HIGH - LN2)
        x = tl.where(live, tl.exp2(tl.minimum(tl.maximum(rest, -0.1), 1.0) * (1 / LN2)), 0.0)
        e = tl.where(live, e, K.none)
    else:
        x = tl.full(score.shape, 1.0, K.weight)
        e = tl.maximum(score.to(tl.float64), K.none)
    return Value(x, e, x * tl.where(live, tangent, 0.0) if K.dual else x)


@helper
def power(e, K: tl.constexpr):
    """The weight that an exponent stands for."""
    if K.mode == SCALED:
        weight = tl.exp2(e)
    elif K.double:
        weight = tl.exp(e)
    else:
        weight = tl.exp(e.to(tl.float32)).to(K.weight)
    return weight


@helper
def times(a, b, K: tl.constexpr):
    x = a.x * b.x
    return Value(x, a.e + b.e, a.x * b.d + a.d * b.x if K.dual else x)


@helper
def plus(a, b, K: tl.constexpr):
    top = tl.maximum(a.e, b.e)
    if K.mode == MAX:
        v = from_log(top, K)
    else:
        ratio, first = power(-tl.abs(a.e - b.e), K), a.e > b.e
        x = tl.where(first, a.x, b.x) + ratio * tl.where(first, b.x, a.x)
        d = tl.where(first, a.d, b.d) + ratio * tl.where(first, b.d, a.d) if K.dual else x
        v = Value(x, top, d)
    return v


@helper
def plus_small(a, b, K: tl.constexpr):
    """`plus`, where in SCALED mode a's exponent is already at least about b's."""
    if K.mode == SCALED:
        share = tl.exp2(b.e - a.e)
        x = a.x + share * b.x
        v = Value(x, a.e, a.d + share * b.d if K.dual else x)
    else:
        v = plus(a, b, K)
    return v


@helper
def total(v, AXIS: tl.constexpr, K: tl.constexpr, KEEP: tl.constexpr = True):
    """The sum along an axis."""
    top = tl.max(v.e, AXIS, keep_dims=KEEP)
    if K.mode == MAX:
        v = from_log(top, K)
    else:
        share = power(v.e - (top if KEEP else tl.expand_dims(top, AXIS)), K)
        x = tl.sum(v.x * share, AXIS, keep_dims=KEEP)
        v = Value(x, top, tl.sum(v.d * share, AXIS, keep_dims=KEEP) if K.dual else x)
    return v


@helper
def settled(v, K: tl.constexpr):
    """The same value with a weight from 1 to 2, or in the exact modes of 1."""
    if K.mode == SCALED:
        field = v.x.to(tl.int32, bitcast=True) >> 23
        inverse = ((254 - field) << 23).to(tl.float32, bitcast=True)
        x, e = v.x * inverse, tl.where(field > 0, v.e + (field - 127).to(tl.float32), K.none)
        v = Value(x, e, v.d * inverse if K.dual else x)
    elif K.mode == LOG:
        unit = from_log(tl.maximum(v.e + tl.log(v.x), K.none), K)
        v = Value(unit.x, unit.e, v.d / v.x if K.dual else unit.x)
    else:
        v = from_log(tl.maximum(v.e, K.none), K)
    return v


@helper
def shifted(v, bits, K: tl.constexpr):
    """In SCALED mode, v 2^bits."""
    return Value(v.x, v.e + bits, v.d) if K.mode == SCALED else v
