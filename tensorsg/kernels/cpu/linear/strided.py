"""`parts.weights` and `parts.emit_row` for up to eight parts that lie `stride` entries apart."""

import math
from typing import Any

from llvmlite import ir
from numba import types

from tensorsg.kernels.cpu import parts
from tensorsg.kernels.cpu.algebras import Planes
from tensorsg.kernels.cpu.elements import ROW, Code, primitive
from tensorsg.kernels.cpu.lanes import F64, I64, LANES, Lanes, call, shaped


class _Strided(parts._Access):
    """`count` is at least 1; lanes from it on are not touched."""

    def __init__(self, code: Code, chart: Any, k: Any, offset: Any, stride: Any, count: Any):
        super().__init__(code, chart, k, offset)
        builder, order = self.builder, ir.Constant(shaped(I64, LANES), list(range(LANES)))
        self.mask, self.lanes = builder.icmp_signed("<", order, self._spread(count)), LANES
        self.distances = builder.mul(order, self._spread(stride))
        count = builder.select(builder.icmp_signed("<", count, I64(LANES)), count, I64(LANES))
        last = builder.add(offset, builder.mul(builder.sub(count, I64(1)), stride))
        code.check(last, builder.load(builder.gep(self.row, [I64(parts.SIZE)])))

    def _spread(self, number: Any) -> Any:
        blank = ir.Constant(shaped(I64, LANES), ir.Undefined)
        first = self.builder.insert_element(blank, number, I64(0))
        lane_zero = ir.Constant(shaped(ir.IntType(32), LANES), [0] * LANES)
        return self.builder.shuffle_vector(first, blank, lane_zero)

    def _masked(self, verb: str, kind: Any, result: Any, *args: Any) -> Any:
        builder, size = self.builder, 8 if kind.element == F64 else 4
        name, where = ("gather", 0) if verb == "load" else ("scatter", 1)
        first = self._spread(builder.ptrtoint(args[where], I64))
        addresses = builder.add(first, builder.mul(self.distances, self._spread(I64(size))))
        pointers = builder.inttoptr(addresses, shaped(kind.element.as_pointer(), LANES))
        name = f"llvm.masked.{name}.v{LANES}f{8 * size}.v{LANES}p0"
        return call(builder, name, result, *args[:where], pointers, *args[where + 1 :])


@primitive(types.int64)
def allowed(code: Code, chart: Any, k: Any, offset: Any, bits: Any) -> Any:
    """Those of `bits` whose score is not -inf, among eight neighbours."""
    scores = parts._Access(code, chart, k, offset, bits).read(parts.SCORES, -math.inf)
    return code.bits(code.builder.not_(scores.compare("==", -math.inf)))


@primitive(ROW)
def gather(
    code: Code, chart: Any, k: Any, offset: Any, stride: Any, count: Any, shift: Lanes
) -> Planes:
    return _Strided(code, chart, k, offset, stride, count).weight(shift)


@primitive(types.void)
def scatter(
    code: Code, chart: Any, k: Any, offset: Any, stride: Any, count: Any, x: Planes
) -> None:
    _Strided(code, chart, k, offset, stride, count).emit(x)
