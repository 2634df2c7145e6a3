"""Low-level services: the range flags, a stop flag, an atomic counter, raw pointers."""

import platform
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from tensorsg.kernels.cpu.elements import Code, primitive
from tensorsg.kernels.cpu.lanes import I64, call
from tensorsg.kernels.cpu.parts import STOPPED

RANGE_FLAGS = {"x86_64": 0x18, "aarch64": 0x0C, "arm64": 0x0C}.get(platform.machine(), 0)
"""C's `FE_UNDERFLOW | FE_OVERFLOW`. Where they are unknown, no bounded algebra is used."""

_INT = ir.IntType(32)


@primitive(types.void)
def watch_range(code: Code, chart: Any) -> None:
    """Clear this thread's flags."""
    if code.algebra.bounded:
        call(code.builder, "feclearexcept", _INT, _INT(RANGE_FLAGS))


def _is_stopped(code: Code, chart: Any) -> Any:
    table = code.builder.inttoptr(code.field(chart, "parts"), I64.as_pointer())
    flag = code.builder.load_atomic(code.builder.gep(table, [I64(STOPPED)]), "monotonic", 8)
    return code.builder.icmp_signed("!=", flag, I64(0))


@primitive(types.boolean)
def stopped(code: Code, chart: Any) -> Any:
    """Whether the work was called off, so that nothing will read its results."""
    return _is_stopped(code, chart)


@primitive(types.boolean)
def lost_range(code: Code, chart: Any) -> Any:
    """Whether the chart is void: `stopped`, or a result left its range since `watch_range`."""
    if not code.algebra.bounded:
        return _is_stopped(code, chart)
    raised = call(code.builder, "fetestexcept", _INT, _INT(RANGE_FLAGS))
    return code.builder.or_(
        code.builder.icmp_signed("!=", raised, _INT(0)), _is_stopped(code, chart)
    )


@primitive(types.void)
def prefetch(code: Code, chart: Any, index: Any) -> None:
    """Start to bring a cell into the cache."""
    reading, nearest, data = _INT(0), _INT(3), _INT(1)
    for pointer in code.pointers(chart, index, 1):
        call(code.builder, "llvm.prefetch.p0", ir.VoidType(), pointer, reading, nearest, data)


@intrinsic
def take_ticket(typing_context: Any, counter: Any) -> Any:
    """Add one to `counter[0]` and return its old value, which no other thread gets."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, I64(1), "monotonic")

    return types.int64(counter), lower


@intrinsic
def view(typing_context: Any, buffer: Any, start: Any, count: Any, dtype: Any) -> Any:
    """`count` numbers of a NumPy dtype, `start` bytes into a byte array. It only allows `x[k]`.

    It is a bare pointer, which is cheap to pass around; under NUMBA_BOUNDSCHECK it is an array.
    """
    number = dtype.dtype
    result = types.Array(number, 1, "C") if config.BOUNDSCHECK else types.CPointer(number)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole, stored = context.make_array(buffer)(context, builder, args[0]), number.bitwidth // 8
        first = builder.gep(whole.data, [args[1]])
        first = builder.bitcast(first, context.get_data_type(number).as_pointer())
        if not config.BOUNDSCHECK:
            return first
        end = builder.add(args[1], builder.mul(args[2], I64(stored)))
        cgutils.do_boundscheck(context, builder, end, builder.add(whole.nitems, I64(1)), 0)
        array = context.make_array(result)(context, builder)
        width = I64(stored)
        context.populate_array(
            array, data=first, shape=[args[2]], strides=[width], itemsize=width, meminfo=None
        )
        return array._getvalue()

    return result(buffer, types.int64, types.int64, dtype), lower
