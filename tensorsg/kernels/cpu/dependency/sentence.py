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
from tensorsg.kernels.cpu.parts import emit, emit_row, score, weight, weights
from tensorsg.kernels.dependency import EDGES, WALL

_Three = tuple[Matrix, Matrix, Matrix]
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
def _products(
    item: Item, p: _Three, q: _Three, x: int, y: int, low: int, high: int
) -> tuple[Element, Element, Element]:
    """Three sums of p[x, z] q[z, y] over z in `low:high`, which share one short loop."""
    chart = item.chart
    first = second = third = zeros(chart)
    for z in range(low, high):
        first += load(chart, cell(p[0], x, z)) * load(chart, cell(q[0], z, y))
        second += load(chart, cell(p[1], x, z)) * load(chart, cell(q[1], z, y))
        third += load(chart, cell(p[2], x, z)) * load(chart, cell(q[2], z, y))
    return first, second, third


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
    firsts, seconds = (left, right, rightward), (leftward, left, right)
    for a in range(size - 1 & -LANES, -1, -LANES):
        for c in range(a + 1, size):
            # The sums lack only their terms of this same width.
            to_left, pair, to_right = _products(item, firsts, seconds, a, c, a + 1, c)
            to_left += load(chart, cell(left, a, c))  # one, if it is bare
            pair += load(chart, cell(right, a, a)) * to_left
            attached = pair * load(chart, cell(arcs, a, c))
            to_right += attached * load(chart, cell(right, c, c))
            put(chart, cell(left, a, c), to_left)
            put(chart, cell(pairs, a, c), pair)
            put(chart, cell(rightward, a, c), attached)
            put(chart, cell(leftward, a, c), pair * load(chart, cell(arcs, c, a)))
            put(chart, cell(right, a, c), _if_it_exists(item, a, c, to_right))
    return taken


@inline
def _span_outside(item: Item, a: int, c: int) -> None:
    """Store the outside values from a to c, and replace the two arcs by what they count for."""
    chart, (right, left, pairs), outer, size = item.chart, item.inner, item.outer, item.edges
    rightward, arcs, _ = _extra_tables(item)
    # Each of `right`, an arc and `left` has parents that end later, and parents that start earlier.
    parents = outer.pairs, outer.right, outer.left
    siblings = _flipped(left), _flipped(right), _flipped(item.leftward)
    later = _products(item, parents, siblings, a, c, c + 1, size)
    parents = outer.right, outer.left, outer.pairs
    siblings = _flipped(rightward), _flipped(left), _flipped(right)
    lowest = max(1 - LANES, c + 1 - size)  # where the last lane's widest parent starts
    earlier = _products(item, siblings, parents, a, c, lowest, a)

    seed = load(chart, cell(outer.right, a, c))
    to_right = _if_it_exists(item, a, c, later[0] + earlier[0] + seed)
    onward = (later[1] + to_right * load(chart, cell(right, c, c))) * load(chart, cell(arcs, a, c))
    backward = earlier[1] * load(chart, cell(arcs, c, a))
    to_left = later[2] + earlier[2] + load(chart, cell(right, a, a)) * (onward + backward)
    put(chart, cell(outer.right, a, c), to_right)
    put(chart, cell(outer.pairs, a, c), onward + backward)
    put(chart, cell(outer.left, a, c), to_left)
    put(chart, cell(arcs, a, c), onward * load(chart, cell(pairs, a, c)))
    put(chart, cell(arcs, c, a), backward * load(chart, cell(pairs, a, c)))


@helper
def outside(item: Item, seed: Element) -> None:
    chart, size, arcs = item.chart, item.edges, _extra_tables(item)[1]
    put(chart, cell(item.outer.right, WALL, size - 1), seed)
    for a in range(0, size, LANES):
        for c in range(size - 1, a - 1, -1):
            _span_outside(item, a, c)
    for h in range(size):
        row = item.outer.pairs.start + h * arcs.across  # free by now, to gather a head's arcs in
        for c in range(1, size):
            put(chart, row + c, get(chart, cell(arcs, h, c)))
        for c in range(1, size, LANES):
            k, offset, _ = arc_parts(item, h, c)
            emit_row(chart, k, offset, lowest_bits(size - c), load(chart, row + c))
    for c in range(1, size):
        both = get(chart, cell(item.inner.right, c, c)) * get(chart, cell(item.outer.right, c, c))
        emit(chart, EDGES, c - 1, both)
