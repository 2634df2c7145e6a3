"""Vectors whose lanes come in groups: their parts in the score tensors, and their products."""

import math
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from tensorsg.kernels.cpu import parts
from tensorsg.kernels.cpu.algebras import Planes
from tensorsg.kernels.cpu.elements import ROW, Code, primitive
from tensorsg.kernels.cpu.lanes import I64, LANES, Lanes


class _Strided(parts._Access):
    """Groups that start `stride` entries apart. Lanes whose bit is clear are not touched."""

    def __init__(
        self, code: Code, chart: Any, k: Any, offset: Any, bits: Any, group: Any, stride: Any
    ):
        super().__init__(code, chart, k, offset)
        builder, self.mask, self.lanes = self.builder, code.mask(bits), LANES
        self.bits, self.group, self.gap = bits, group, builder.sub(stride, group)
        top = builder.sub(I64(63), builder.ctlz(bits, ir.IntType(1)(0)))
        last = builder.add(top, builder.mul(builder.sdiv(top, group), self.gap))
        size = builder.load(builder.gep(self.row, [I64(parts.SIZE)]))
        code.check(builder.add(offset, last), size)

    def _masked(self, verb: str, kind: Any, result: Any, *args: Any) -> Any:
        """One masked load or store for each group."""
        builder, is_load = self.builder, verb == "load"
        value, pointer, alignment = (args[3], *args[:2]) if is_load else args[:3]
        first_group = builder.sub(builder.shl(I64(1), self.group), I64(1))
        vector = cgutils.alloca_once_value(builder, value)
        entries = builder.bitcast(pointer, kind.element.as_pointer())
        with cgutils.for_range_slice(builder, I64(0), I64(LANES), self.group) as (lane, number):
            start = builder.gep(entries, [builder.mul(number, self.gap)])
            mask = self.code.mask(builder.and_(self.bits, builder.shl(first_group, lane)))
            place, x = (builder.bitcast(start, pointer.type), alignment, mask), builder.load(vector)
            if is_load:
                builder.store(super()._masked(verb, kind, result, *place, x), vector)
            else:
                super()._masked(verb, kind, result, x, *place)
        return builder.load(vector)


@primitive(types.int64)
def allowed(code: Code, chart: Any, k: Any, offset: Any, bits: Any) -> Any:
    """Those of `bits` whose score is not -inf, among eight neighbours."""
    scores = parts._Access(code, chart, k, offset, bits).read(parts.SCORES, -math.inf)
    return code.bits(code.builder.not_(scores.compare("==", -math.inf)))


@primitive(ROW)
def gather(
    code: Code, chart: Any, k: Any, offset: Any, bits: Any, group: Any, stride: Any, shift: Lanes
) -> Planes:
    """As `parts.weights`."""
    return _Strided(code, chart, k, offset, bits, group, stride).weight(shift)


@primitive(types.void)
def scatter(
    code: Code, chart: Any, k: Any, offset: Any, bits: Any, group: Any, stride: Any, x: Planes
) -> None:
    """As `parts.emit_row`."""
    _Strided(code, chart, k, offset, bits, group, stride).emit(x)


def _members(code: Code, row: Planes, group: Any) -> Iterator[tuple[int, Planes]]:
    """For each r below `group`, code that has each group's lane r in all of the group's lanes.

    There is a branch for each size of group, of which a constant `group` leaves one.
    """
    for size in (1, 2, 4, LANES):
        with code.builder.if_then(code.builder.icmp_signed("==", group, I64(size))):
            for r in range(size):
                order = [lane - lane % size + r for lane in range(LANES)]
                yield r, tuple(x.shuffle(x, order) for x in row)


def _vector(code: Code, chart: Any, first: Any, stride: Any, r: int) -> list[Any]:
    return code.pointers(chart, code.builder.add(first, code.builder.mul(stride, I64(r))), LANES)


@primitive(ROW)
def times_matrix(code: Code, chart: Any, row: Planes, group: Any, at: Any, stride: Any) -> Planes:
    """Each group of `row` times its matrix, whose rows are in the vectors `at + r stride`."""
    sums = [cgutils.alloca_once(code.builder, x.value.type) for x in row]
    for r, factor in _members(code, row, group):
        x = code.algebra.times(factor, code.read(_vector(code, chart, at, stride, r), LANES))
        code.write(sums, code.algebra.plus(code.read(sums, LANES), x) if r else x)
    return code.read(sums, LANES)


@primitive(types.void)
def add_outer(
    code: Code, chart: Any, left: Planes, right: Planes, group: Any, at: Any, stride: Any
) -> None:
    """Add the outer product of each group of `left` with that of `right` to such a matrix."""
    for r, factor in _members(code, left, group):
        where, algebra = _vector(code, chart, at, stride, r), code.algebra
        x = algebra.plus(code.read(where, LANES), algebra.times(factor, right))
        code.write(where, algebra.settle(x))
