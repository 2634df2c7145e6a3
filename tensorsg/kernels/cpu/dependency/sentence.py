"""Inside and outside over a sentence, eight spans of one width at a time.

Word c runs from node c - 1 to node c, and the wall is word 0. Tables are stored by diagonal, so the
vector at [x, y] holds [x + 1, y + 1] and so on. Its lanes never wait for each other, and are never
summed. Cells that lie outside the sentence hold zeros, so no lane needs a mask. Eight rows are
finished before the next eight, so each sum reads the cache lines of the one before it.
"""

import math

import numpy as np

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.dependency.layout import (
    Item,
    Matrix,
    arc_parts,
    cell,
    lowest_bits,
    may_grow,
)
from tensorsg.kernels.cpu.elements import (
    Element,
    bounded,
    get,
    keep,
    lane,
    load,
    one,
    put,
    score_of,
    zeros,
)
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.parts import emit, score, weight, weights
from tensorsg.kernels.dependency import EDGES, WALL

_TREES_A_WORD = 27 / 4
"""How fast the number of projective trees grows."""


@inline
def _extra_tables(item: Item) -> tuple[Matrix, Matrix, int]:
    """I[a, c] for a < c; arcs[h, c], with diagonals on both sides; and the first cell after."""
    start, down, across = item.arcs
    room = item.edges * across
    rightward, arcs = Matrix(start + 2 * room, down, across), Matrix(start + room, down, across)
    return rightward, arcs, start + 3 * room


@inline
def _flipped(table: Matrix) -> Matrix:
    return Matrix(table.start, table.across, table.down)


@inline
def _product(item: Item, p: Matrix, q: Matrix, x: int, y: int, low: int, high: int) -> Element:
    """The sum of p[x, z] q[z, y] over z in `low:high`."""
    sums = zeros(item.chart)
    for z in range(low, high):
        sums += load(item.chart, cell(p, x, z)) * load(item.chart, cell(q, z, y))
    return sums


@inline
def _if_it_exists(item: Item, a: int, v: int, right: Element) -> Element:
    return right if may_grow(item, a, v) or v == item.nodes - 1 else keep(right, ~1)


@inline
def _weigh_arcs(item: Item, c: int) -> Element:
    """Store the arcs into the eight words from c on, and return the sum into each."""
    chart, arcs, sums = item.chart, _extra_tables(item)[1], zeros(item.chart)
    for h in range(item.edges):
        k, offset, _ = arc_parts(item, h, c)
        itself = 1 << h - c if c <= h < c + LANES else 0
        row = weights(chart, k, offset, lowest_bits(item.edges - c) & ~itself, 0.0)
        for child in range(c, min(c + LANES, item.edges)):
            put(chart, cell(arcs, h, child), lane(row, child - c))
        if may_grow(item, h, c):
            sums += row
    return sums


@inline
def _weigh_word(item: Item, c: int, arcs_in: Element) -> float:
    """Store word c with the shift, which it returns, that keeps the expected sum of trees level."""
    chart, e = item.chart, c - 1
    shift = math.log(item.edges / _TREES_A_WORD) - score_of(arcs_in) - score(chart, EDGES, e)
    item.shifts[e] = np.rint(shift) if bounded(chart) and abs(shift) < math.inf else 0.0
    put(chart, cell(item.inner.right, c, c), weight(chart, EDGES, e, item.shifts[e]))
    put(chart, cell(item.inner.left, c - 1, c), one(chart))
    return item.shifts[e]


@helper
def inside(item: Item) -> float:
    chart, (right, left, pairs), leftward, size = item.chart, item.inner, item.leftward, item.edges
    rightward, arcs, end = _extra_tables(item)
    for k in range(0, end, LANES):
        put(chart, k, zeros(chart))
    put(chart, cell(right, WALL, 0), one(chart))
    taken = 0.0
    for start in range(1, size, LANES):
        sums = _weigh_arcs(item, start)
        for c in range(start, min(start + LANES, size)):
            taken -= _weigh_word(item, c, lane(sums, c - start))
    for a in range(size - 1 & -LANES, -1, -LANES):
        for c in range(a + 1, size):
            if c > a + 1:
                put(chart, cell(left, a, c), _product(item, left, leftward, a, c, a + 1, c))
            pair = _product(item, right, left, a, c, a, c)
            put(chart, cell(pairs, a, c), pair)
            put(chart, cell(rightward, a, c), pair * load(chart, cell(arcs, a, c)))
            put(chart, cell(leftward, a, c), pair * load(chart, cell(arcs, c, a)))
            half = _product(item, rightward, right, a, c, a + 1, c + 1)
            put(chart, cell(right, a, c), _if_it_exists(item, a, c, half))
    return taken


@inline
def _pair_outside(item: Item, a: int, c: int, lowest: int) -> None:
    """Store the outside value of a pair, and replace its two arcs by what they count for."""
    chart, inner, outer, arcs = item.chart, item.inner, item.outer, _extra_tables(item)[1]
    onward = _product(item, outer.right, _flipped(inner.right), a, c, c, item.edges)
    backward = _product(item, _flipped(inner.left), outer.left, a, c, lowest, a)
    onward *= load(chart, cell(arcs, a, c))
    backward *= load(chart, cell(arcs, c, a))
    put(chart, cell(outer.pairs, a, c), onward + backward)
    put(chart, cell(arcs, a, c), onward * load(chart, cell(inner.pairs, a, c)))
    put(chart, cell(arcs, c, a), backward * load(chart, cell(inner.pairs, a, c)))


@helper
def outside(item: Item, seed: Element) -> None:
    chart, inner, outer, size = item.chart, item.inner, item.outer, item.edges
    rightward, arcs, _ = _extra_tables(item)
    put(chart, cell(outer.right, WALL, size - 1), seed)
    for a in range(0, size, LANES):
        for c in range(size - 1, a - 1, -1):
            lowest = max(1 - LANES, c + 1 - size)  # where the last lane's widest parent starts
            if c - a < size - 1:
                half = _product(item, outer.pairs, _flipped(inner.left), a, c, c + 1, size)
                half += _product(item, _flipped(rightward), outer.right, a, c, lowest, a)
                put(chart, cell(outer.right, a, c), _if_it_exists(item, a, c, half))
            if c > a:
                _pair_outside(item, a, c, lowest)
                half = _product(item, _flipped(inner.right), outer.pairs, a, c, lowest, a + 1)
                half += _product(item, outer.left, _flipped(item.leftward), a, c, c + 1, size)
                put(chart, cell(outer.left, a, c), half)
    for h in range(size):
        for c in range(1, size):
            k, offset, _ = arc_parts(item, h, c)
            emit(chart, k, offset, get(chart, cell(arcs, h, c)))
    for c in range(1, size):
        both = get(chart, cell(inner.right, c, c)) * get(chart, cell(outer.right, c, c))
        emit(chart, EDGES, c - 1, both)
