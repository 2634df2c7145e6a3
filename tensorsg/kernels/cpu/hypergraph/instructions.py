"""The instructions that the hypergraph's passes need beyond those of `elements.py`."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tensorsg.kernels.cpu.algebras import Planes
from tensorsg.kernels.cpu.elements import ROW, Code, primitive
from tensorsg.kernels.cpu.lanes import call

_NEGLIGIBLE = -708.0
"""About the log of the smallest normal double. Arithmetic on smaller ones is slow."""


@intrinsic
def pointer(typing_context: Any, address: Any, dtype: Any) -> Any:
    """Numbers of a NumPy dtype, for `x[k]`."""
    result = types.CPointer(dtype.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(result))

    return result(types.int64, dtype), lower


@primitive(types.void)
def prefetch(code: Code, chart: Any, address: Any) -> None:
    """Ask for a cache line. Any address will do."""
    line = code.builder.inttoptr(address, ir.IntType(8).as_pointer())
    read, keep_near, data = map(ir.IntType(32), (0, 2, 1))
    call(code.builder, "llvm.prefetch.p0", ir.VoidType(), line, read, keep_near, data)


@primitive(types.boolean)
def is_dual(code: Code, chart: Any) -> Any:
    return ir.IntType(1)(code.algebra.dual)


@primitive(ROW)
def lift(code: Code, chart: Any, scores: Planes, tangents: Planes) -> Planes:
    """The chart's elements for two rows of the max algebra, which are plain numbers."""
    (score,), (tangent,) = scores, tangents
    if code.algebra.bounded:
        score = score.where(score.compare(">", _NEGLIGIBLE), -math.inf)
    return code.algebra.lift(score, tangent)
