"""Block-sparse triangular matrices of semiring elements.

A matrix is named by the index of its first 8 x 8 block in the chart, and only the blocks on one
side of the diagonal exist. Block (R, C) of an upper triangle and block (C, R) of a lower one have
the same `slot`. Each block has a flag word that says which of its rows (low byte) and columns
(high byte) may be non-zero. A block whose word is 0 is *dead*: it stands for zeros, holds garbage,
and costs nothing. That is how masks and `-inf` scores save work.
"""

from typing import Any, NamedTuple

import numpy as np

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.elements import Element, get, load, put, support, total, zero, zeros
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.tiles import (
    ALL_LANES,
    BLOCK,
    load_tile,
    multiply_add,
    put_tile,
    substituted,
    transposed,
    zero_tile,
)

UPPER_UPPER, UPPER_LOWER, LOWER_UPPER = 1, 2, 4
"""What to do with a listed pair (A, B): A @ B for two upper triangles; or, where B is a lower one,
the lower triangle of A @ B or of B @ A. The last two may be combined with `|`."""


class Space(NamedTuple):
    """Where an item's matrices live."""

    chart: Chart
    flags: np.ndarray
    products: np.ndarray
    """A list of pairs of matrices, whose products are to be summed."""
    side: int
    """Blocks along a matrix's edge."""
    size: int
    """Blocks in a matrix."""
    chunk: int
    """How many products to take at a time, so that their operands stay in the cache."""


@inline
def slot(row: int, column: int) -> int:
    high = max(row, column)
    return (high * (high + 1) >> 1) + min(row, column)


@inline
def cell(matrix: int, row: int, column: int) -> int:
    """The chart index of an entry."""
    return (matrix + slot(row >> 3, column >> 3)) * BLOCK + (row & 7) * LANES + (column & 7)


@inline
def row_flags(row: Element, r: int) -> int:
    """What row `r` adds to its block's flag word."""
    columns = support(row)
    return columns << 8 | (columns != 0) << r


@helper
def alive(space: Space, matrix: int) -> bool:
    found = 0
    for s in range(space.size):
        found |= space.flags[matrix + s]
    return found != 0


@inline
def clear(space: Space, matrix: int, count: int) -> None:
    """Make `count` consecutive matrices zero."""
    for s in range(count * space.size):
        space.flags[matrix + s] = 0


@inline
def read(space: Space, index: int) -> Element:
    return get(space.chart, index) if space.flags[index // BLOCK] else zero(space.chart)


@helper
def write(space: Space, index: int, x: Element) -> None:
    block = index // BLOCK
    if not space.flags[block]:
        if not support(x):
            return
        put_tile(space.chart, block * BLOCK, LANES, zero_tile(space.chart))
    put(space.chart, index, x)
    space.flags[block] |= 1 << (index >> 3 & 7) | 256 << (index & 7)


@helper
def add_scaled(space: Space, out: int, matrix: int, factor: Element) -> None:
    """out += factor * matrix"""
    chart, flags = space.chart, space.flags
    for s in range(space.size if support(factor) else 0):
        if flags[matrix + s]:
            fresh = not flags[out + s]
            flags[out + s] |= flags[matrix + s]
            for at in range(s * BLOCK, (s + 1) * BLOCK, LANES):
                row = load(chart, matrix * BLOCK + at) * factor
                if not fresh:
                    row += load(chart, out * BLOCK + at)
                put(chart, out * BLOCK + at, row)


@helper
def hadamard(space: Space, out: int, a: int, b: int) -> None:
    """out = a * b, entry by entry."""
    chart, flags = space.chart, space.flags
    for s in range(space.size):
        found = 0
        if flags[a + s] and flags[b + s]:
            for r in range(LANES):
                at = s * BLOCK + r * LANES
                row = load(chart, a * BLOCK + at) * load(chart, b * BLOCK + at)
                put(chart, out * BLOCK + at, row)
                found |= row_flags(row, r)
        flags[out + s] = found


@helper
def dot(space: Space, a: int, b: int) -> Element:
    """The sum of the entries of a * b."""
    chart = space.chart
    even, odd = zeros(chart), zeros(chart)
    for s in range(space.size):
        if space.flags[a + s] and space.flags[b + s]:
            for at in range(s * BLOCK, (s + 1) * BLOCK, LANES):
                even, odd = odd, even + load(chart, a * BLOCK + at) * load(chart, b * BLOCK + at)
    return total(even + odd)


@helper
def transpose(space: Space, out: int, matrix: int) -> None:
    chart = space.chart
    for s in range(space.size):
        found = space.flags[matrix + s]
        space.flags[out + s] = (found & ALL_LANES) << 8 | found >> 8
        if found:
            tile = load_tile(chart, (matrix + s) * BLOCK, LANES)
            put_tile(chart, (out + s) * BLOCK, LANES, transposed(tile))


@inline
def list_product(space: Space, count: int, first: int, second: int) -> int:
    """Append a pair of matrices to the `count` listed, and return the new count."""
    space.products[2 * count], space.products[2 * count + 1] = first, second
    return count + 1


@inline
def _add_block_product(
    space: Space, tile: Element, found: int, a: int, b: int, upper: bool
) -> tuple[Element, int]:
    """Add block a times block b to a tile, and to its flag word."""
    a_flags, b_flags = np.int64(space.flags[a]), np.int64(space.flags[b])
    inner = a_flags >> 8 & b_flags
    if inner:
        tile = multiply_add(space.chart, tile, a * BLOCK, b * BLOCK, inner, upper)
        found |= a_flags & ALL_LANES | b_flags & ~ALL_LANES
    return tile, found


@helper
def _multiply_some(space: Space, out: int, wanted: int, first: int, last: int, shapes: int) -> None:
    chart, flags, products = space.chart, space.flags, space.products
    swap = int(shapes == LOWER_UPPER)
    for high in range(space.side):
        for low in range(high + 1):
            s = slot(low, high)
            if not flags[wanted + s]:
                continue
            if shapes == UPPER_UPPER:
                row, column, start, stop = low, high, low, high + 1
            elif shapes == UPPER_LOWER:
                row, column, start, stop = high, low, high, space.side
            else:
                row, column, start, stop = high, low, 0, low + 1
            found: Any = np.int64(flags[out + s])
            tile = load_tile(chart, (out + s) * BLOCK, LANES) if found else zero_tile(chart)
            for v in range(start, stop):
                a, b, upper = slot(row, v), slot(v, column), v == row and not swap
                k = 2 * first + swap
                while k < 2 * last:
                    left, right = products[k] + a, products[k ^ 1] + b
                    tile, found = _add_block_product(space, tile, found, left, right, upper)
                    k += 2
            if found:
                flags[out + s] = found
                put_tile(chart, (out + s) * BLOCK, LANES, tile)


@helper
def multiply(space: Space, out: int, count: int, shapes: int, wanted: int) -> None:
    """out += the `count` listed products, at least in the blocks where `wanted` is alive."""
    first = 0
    while first < count:
        last = min(first + space.chunk, count)
        for one_way in (UPPER_UPPER, UPPER_LOWER, LOWER_UPPER):
            if shapes & one_way:
                _multiply_some(space, out, wanted, first, last, one_way)
        first = last


class System(NamedTuple):
    """The equations  X_a = W * S_a,  S_a = R_a + sum over b of (L_ab @ X_b + X_b @ F_ab).

    L and F are strictly upper triangular, so each entry depends only on those below it and to its
    left. Each field but `order` and `lower` is the first of consecutive matrices.
    """

    order: int
    """The number of equations."""
    unknowns: int
    sums: int
    """R on entry, S on return."""
    weights: int
    below: int
    """L_ab, at `a * count + b`."""
    before: int
    """F_ab, likewise."""
    lower: bool
    """Whether X, S and W are lower triangles."""


@inline
def _live_or_zero(space: Space, block: int) -> int:
    """The chart index of a block, or of block 1, which the owner of the chart keeps zero."""
    return (block if space.flags[block] else 1) * BLOCK


@helper
def _solve_one(space: Space, system: System, row_block: int, column_block: int) -> None:
    """Finish one block of a single equation."""
    chart, s = space.chart, slot(row_block, column_block)
    below = _live_or_zero(space, system.below + slot(row_block, row_block))
    before = _live_or_zero(space, system.before + slot(column_block, column_block))
    weights = (system.weights + s) * BLOCK
    sums, unknowns, found = (system.sums + s) * BLOCK, (system.unknowns + s) * BLOCK, 0
    put_tile(chart, sums, LANES, substituted(chart, sums, weights, below, before))
    for r in range(LANES):
        row = load(chart, sums + r * LANES) * load(chart, weights + r * LANES)
        put(chart, unknowns + r * LANES, row)
        found |= row_flags(row, r)
    space.flags[system.unknowns + s] = found


@helper
def _solve_many(space: Space, system: System, row_block: int, column_block: int) -> None:
    """Finish one block of each of several equations."""
    chart, s, size, count = space.chart, slot(row_block, column_block), space.size, system.order
    below = system.below + slot(row_block, row_block)
    before = system.before + slot(column_block, column_block)
    for r in range(LANES - 1, -1, -1):
        weights = (system.weights + s) * BLOCK + r * LANES
        sums = (system.sums + s) * BLOCK + r * LANES
        for v in range(LANES - 1):
            for b in range(count):
                x = get(chart, weights + v) * get(chart, sums + b * size * BLOCK + v)
                for a in range(count if support(x) else 0):
                    onward = _live_or_zero(space, before + (a * count + b) * size) + v * LANES
                    at = sums + a * size * BLOCK
                    put(chart, at, load(chart, at) + x * load(chart, onward))
        for b in range(count):
            row = load(chart, sums + b * size * BLOCK) * load(chart, weights)
            put(chart, (system.unknowns + b * size + s) * BLOCK + r * LANES, row)
            space.flags[system.unknowns + b * size + s] |= row_flags(row, r)
            for a in range(count if support(row) else 0):
                upward = _live_or_zero(space, below + (a * count + b) * size) + r
                for above in range(r):
                    at = (system.sums + a * size + s) * BLOCK + above * LANES
                    put(chart, at, load(chart, at) + get(chart, upward + above * LANES) * row)


@helper
def _add_solved(space: Space, system: System, a: int, row: int, column: int) -> int:
    """Add to a block of S_a the terms from the blocks below it and to its left."""
    chart, size, block = space.chart, space.size, system.sums + a * space.size + slot(row, column)
    start, stop = (0, space.side) if system.lower else (row, column + 1)
    found: Any = np.int64(space.flags[block])
    tile = load_tile(chart, block * BLOCK, LANES) if found else zero_tile(chart)
    for b in range(system.order):
        x, ab = system.unknowns + b * size, (a * system.order + b) * size
        for step in range(row, stop + column - start + 1):
            v = step if step < stop else step - stop + start
            left, right = (system.below + ab, x) if step < stop else (x, system.before + ab)
            left, right = left + slot(row, v), right + slot(v, column)
            # This block of X is still dead, so it adds nothing.
            tile, found = _add_block_product(space, tile, found, left, right, False)
    put_tile(chart, block * BLOCK, LANES, tile)
    space.flags[block] = found
    return found


@helper
def solve(space: Space, system: System) -> None:
    """Solve the system, in the blocks where W is alive; X is zero in the others."""
    flags, size, count = space.flags, space.size, system.order
    clear(space, system.unknowns, count)
    for row in range(space.side - 1, -1, -1):
        for column in range(0 if system.lower else row, row + 1 if system.lower else space.side):
            s, found = slot(row, column), 0
            if not flags[system.weights + s]:
                continue
            for a in range(count):
                found |= _add_solved(space, system, a, row, column)
            if not found:
                continue
            for block in range(system.sums + s, system.sums + count * size, size):
                flags[block] = 0xFFFF
            if count == 1:
                _solve_one(space, system, row, column)
            else:
                _solve_many(space, system, row, column)
