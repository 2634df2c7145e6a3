"""Blocks of 8 x 8 elements held in registers. In a chart a block is 64 cells, row after row."""

from itertools import product
from typing import Any

from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros

from tensorsg.jit import inline
from tensorsg.kernels.cpu.algebras import Planes
from tensorsg.kernels.cpu.elements import TILE, Code, Element, primitive
from tensorsg.kernels.cpu.lanes import I64, LANES

BLOCK = LANES * LANES
ALL_LANES = 2**LANES - 1
Tile = list[Planes]


@primitive(TILE)
def zero_tile(code: Code, chart: Any) -> Tile:
    return [code.constant(code.algebra.zero, LANES)] * LANES


def _rows(code: Code, chart: Any, index: Any, pitch: Any, extent: int = LANES) -> list[Any]:
    starts = (code.builder.add(index, code.builder.mul(pitch, I64(r))) for r in range(LANES))
    return [code.pointers(chart, start, extent) for start in starts]


@primitive(TILE)
def load_tile(code: Code, chart: Any, index: Any, pitch: Any) -> Tile:
    """Its rows are `pitch` cells apart: `LANES` in a block."""
    return [code.read(row, LANES) for row in _rows(code, chart, index, pitch)]


@primitive(types.void)
def put_tile(code: Code, chart: Any, index: Any, pitch: Any, tile: Tile) -> None:
    for pointers, row in zip(_rows(code, chart, index, pitch), tile, strict=True):
        code.write(pointers, code.algebra.settle(row))


def _transposed(tile: Tile) -> Tile:
    planes = [list(plane) for plane in zip(*tile, strict=True)]
    for rows in planes:
        for step in (1, 2, 4):  # swap the off-diagonal quarters of ever larger squares
            low = [k + (LANES - step) * bool(k & step) for k in range(LANES)]
            for r in (r for r in range(LANES) if not r & step):
                a, b = rows[r], rows[r + step]
                rows[r], rows[r + step] = a.shuffle(b, low), a.shuffle(b, [k + step for k in low])
    return list(zip(*planes, strict=True))


@primitive(TILE)
def transposed(code: Code, tile: Tile) -> Tile:
    return _transposed(tile)


@primitive(TILE)
def substituted(code: Code, chart: Any, sums: Any, weights: Any, below: Any, before: Any) -> Tile:
    """S = R + L @ X + X @ F with X = W * S, for the blocks R, W and strictly upper L and F.

    Each entry of X adds to its row and to its column. Those on one diagonal do not wait for each
    other, so the longest chain has 15 steps and not 64.
    """
    plus, times = code.algebra.plus, code.algebra.times
    blocks = (_rows(code, chart, x, I64(LANES)) for x in (sums, below, before))
    rows, upward, onward = ([code.read(row, LANES) for row in block] for block in blocks)
    upward, columns = _transposed(upward), [code.constant(code.algebra.zero, LANES)] * LANES
    scales = code.pointers(chart, weights, BLOCK)
    for r, v in sorted(product(range(LANES), repeat=2), key=lambda entry: entry[1] - entry[0]):
        both = (tuple(x.lane(I64(k)) for x in y) for y, k in ((rows[r], v), (columns[v], r)))
        x = tuple(y.spread(LANES) for y in times(plus(*both), code.read(scales, 1, LANES * r + v)))
        rows[r] = plus(rows[r], times(x, onward[v]))
        columns[v] = plus(columns[v], times(x, upward[r]))
    return list(map(plus, rows, _transposed(columns)))


def _step(
    code: Code, chart: Any, tile: Tile, a: Any, pitch: Any, b: Any, rows: int = LANES
) -> Tile:
    algebra, right = code.algebra, code.read(code.pointers(chart, b, LANES), LANES)
    column = (code.read(entry, 1) for entry in _rows(code, chart, a, pitch, 1)[:rows])
    terms = (algebra.times(tuple(x.spread(LANES) for x in left), right) for left in column)
    return [*map(algebra.plus, tile[:rows], terms), *tile[rows:]]


@primitive(TILE)
def add_outer(code: Code, chart: Any, tile: Tile, a: Any, pitch: Any, b: Any) -> Tile:
    """The tile plus the column at `a`, whose entries are `pitch` apart, times the row at `b`."""
    return _step(code, chart, tile, a, pitch, b)


def _block_product(code: Code, chart: Any, tile: Tile, a: Any, b: Any, upper: bool) -> Tile:
    for k in range(LANES):
        column, row = code.builder.add(a, I64(k)), code.builder.add(b, I64(LANES * k))
        tile = _step(code, chart, tile, column, I64(LANES), row, k + 1 if upper else LANES)
    return tile


@primitive(TILE)
def _add_square(code: Code, chart: Any, tile: Tile, a: Any, b: Any) -> Tile:
    return _block_product(code, chart, tile, a, b, False)


@primitive(TILE)
def _add_triangular(code: Code, chart: Any, tile: Tile, a: Any, b: Any) -> Tile:
    return _block_product(code, chart, tile, a, b, True)


@primitive(types.int64)
def _set_bits(code: Code, chart: Any, bits: Any) -> Any:
    return code.builder.ctpop(bits)


@inline
def multiply_add(chart: Any, tile: Element, a: int, b: int, inner: Any, upper: bool) -> Element:
    """`tile + A @ B` for the blocks at `a` and `b`.

    `inner` has a bit for each column of A that matters. With `upper`, A must be upper triangular.
    """
    # A step of the algebras with more planes is long enough not to unroll.
    if chart.planes == 1 and _set_bits(chart, inner) >= (LANES - 3 if upper else LANES - 1):
        return _add_triangular(chart, tile, a, b) if upper else _add_square(chart, tile, a, b)
    while inner:
        k = trailing_zeros(inner)
        tile, inner = add_outer(chart, tile, a + k, LANES, b + LANES * k), inner & inner - 1
    return tile
