"""How kernels read an item's scores and write its counts, in float32 or float64.

A *part* is one score: entry `offset` of score tensor `k`, flattened, in the current item. The
tensors are found through a table of int64, which the chart points to: `HEADER` entries, then
`COLUMNS` for each tensor. The dtype is a flag in that table, so one compilation serves both.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from tensorsg.kernels.cpu.algebras import Planes
from tensorsg.kernels.cpu.elements import ROW, SCALAR, Code, primitive
from tensorsg.kernels.cpu.lanes import F64, I64, LANES, Lanes, call, shaped

POISONED, DOUBLE, STOPPED, HEADER = range(4)
"""Whether a score that was read is NaN or +inf; whether the tensors are float64; whether another
thread has called the work off."""
SCORES, TANGENTS, COUNTS, SLOPES, SIZE, COLUMNS = range(6)
"""Four addresses, and the number of entries in one item."""

_F32, _I32 = ir.FloatType(), ir.IntType(32)
_NEGLIGIBLE = 2.0**-120  # smaller counts would raise the underflow flag on the way to float32


class _Access:
    """Reads and writes one entry, or the lanes of a row of entries that `bits` selects."""

    def __init__(self, code: Code, chart: Any, k: Any, offset: Any, bits: Any = None) -> None:
        builder = self.builder = code.builder
        self.code, self.offset = code, offset
        self.table = builder.inttoptr(code.field(chart, "parts"), I64.as_pointer())
        self.row = builder.gep(self.table, [builder.add(I64(HEADER), builder.mul(k, I64(COLUMNS)))])
        self.mask: Any = None if bits is None else code.mask(bits)
        self.lanes = 1 if bits is None else LANES
        last = offset
        if bits is not None:
            low = builder.or_(builder.and_(bits, I64(2**LANES - 1)), I64(1))
            top = builder.sub(I64(63), builder.ctlz(low, ir.IntType(1)(0)))
            last = builder.add(offset, top)
        code.check(last, builder.load(builder.gep(self.row, [I64(SIZE)])))

    def _by_dtype(self, column: int, act: Callable[[Any, Any], Any]) -> list[tuple[Any, Any]]:
        builder, outcomes = self.builder, []
        address = builder.load(builder.gep(self.row, [I64(column)]))
        double = builder.load(builder.gep(self.table, [I64(DOUBLE)]))
        with builder.if_else(builder.icmp_signed("!=", double, I64(0))) as branches:
            for branch, scalar in zip(branches, (F64, _F32), strict=True):
                with branch:
                    entry = builder.gep(
                        builder.inttoptr(address, scalar.as_pointer()), [self.offset]
                    )
                    kind = shaped(scalar, self.lanes)
                    result = act(builder.bitcast(entry, kind.as_pointer()), kind)
                    outcomes.append((result, builder.block))
        return outcomes

    def _masked(self, verb: str, kind: Any, result: Any, *args: Any) -> Any:
        name = f"llvm.masked.{verb}.v{LANES}f{64 if kind.element == F64 else 32}.p0"
        return call(self.builder, name, result, *args)

    def read(self, column: int, otherwise: float) -> Lanes:
        doubles = shaped(F64, self.lanes)

        def act(pointer: Any, kind: Any) -> Any:
            if self.mask is None:
                value = self.builder.load(pointer)
            else:
                rest = ir.Constant(kind, [otherwise] * LANES)
                value = self._masked("load", kind, kind, pointer, _I32(4), self.mask, rest)
            return value if kind == doubles else self.builder.fpext(value, doubles)

        outcomes = self._by_dtype(column, act)
        merged = self.builder.phi(doubles)
        for outcome in outcomes:
            merged.add_incoming(*outcome)
        return Lanes(self.builder, merged)

    def write(self, column: int, x: Lanes) -> None:
        def act(pointer: Any, kind: Any) -> None:
            value = x.value
            if kind != value.type:
                tiny = x.function("fabs").compare("<", _NEGLIGIBLE)
                value = self.builder.fptrunc(x.like(0.0).where(tiny, x).value, kind)
            if self.mask is None:
                self.builder.store(value, pointer)
            else:
                self._masked("store", kind, ir.VoidType(), value, pointer, _I32(4), self.mask)

        self._by_dtype(column, act)

    def weight(self, shift: Lanes) -> Planes:
        builder, algebra = self.builder, self.code.algebra
        score = self.read(SCORES, -math.inf)
        bad = self.code.bits(builder.not_(score.compare("<", math.inf)))
        with builder.if_then(builder.icmp_signed("!=", bad, I64(0)), likely=False):
            builder.store(I64(1), builder.gep(self.table, [I64(POISONED)]))
        tangent = self.read(TANGENTS, 0.0) if algebra.dual else score
        return algebra.lift(score + shift.spread(self.lanes), tangent)

    def emit(self, x: Planes) -> None:
        for column, plane in zip((COUNTS, SLOPES), self.code.algebra.counts(x), strict=False):
            self.write(column, plane)


@primitive(types.float64)
def score(code: Code, chart: Any, k: Any, offset: Any) -> Lanes:
    """A part's score as it was given."""
    return _Access(code, chart, k, offset).read(SCORES, 0.0)


@primitive(SCALAR)
def weight(code: Code, chart: Any, k: Any, offset: Any, shift: Lanes) -> Planes:
    """A part's score plus `shift`, as an element. NaN or +inf poisons the item."""
    return _Access(code, chart, k, offset).weight(shift)


@primitive(ROW)
def weights(code: Code, chart: Any, k: Any, offset: Any, bits: Any, shift: Lanes) -> Planes:
    """`weight` for eight parts. A lane whose bit is clear is zero, and its memory is not read."""
    return _Access(code, chart, k, offset, bits).weight(shift)


@primitive(types.void)
def emit(code: Code, chart: Any, k: Any, offset: Any, x: Planes) -> None:
    """Report a part's count, given the sum of all derivations through it: inside times outside."""
    _Access(code, chart, k, offset).emit(x)


@primitive(types.void)
def emit_row(code: Code, chart: Any, k: Any, offset: Any, bits: Any, x: Planes) -> None:
    """`emit` for the lanes whose bit is set."""
    _Access(code, chart, k, offset, bits).emit(x)


@primitive(types.void)
def count_once(code: Code, chart: Any, k: Any, offset: Any) -> None:
    """Add one to a part's count."""
    access = _Access(code, chart, k, offset)
    access.write(COUNTS, access.read(COUNTS, 0.0) + 1.0)


@primitive(types.int64)
def true_bits(code: Code, chart: Any, flags: Any, offset: Any, bits: Any) -> Any:
    """Those of `bits` whose byte is true, among eight at the address `flags` plus `offset`."""
    builder, kind = code.builder, ir.VectorType(ir.IntType(8), LANES)
    pointer = builder.inttoptr(builder.add(flags, offset), kind.as_pointer())
    false = ir.Constant(kind, [0] * LANES)
    name = f"llvm.masked.load.v{LANES}i8.p0"
    loaded = call(builder, name, kind, pointer, _I32(1), code.mask(bits), false)
    return code.bits(builder.icmp_unsigned("!=", loaded, false))
