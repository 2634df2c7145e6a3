"""Inside and outside over a lattice, in time that follows the items that exist.

Rows are filled from the last node back. Within a row, each finished item times a later row is added
to the items on its right, as in a sparse triangular solve. Only the vectors that a row's node lists
are ever cleared or touched. The outside pass retraces those steps backward.
"""

import math

import numpy as np

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.dependency.layout import (
    EDGE_VECTORS,
    NODE_VECTORS,
    NODES,
    Item,
    Matrix,
    arc_parts,
    leaving,
    listed,
    lowest_bits,
    may_grow,
    reaches,
)
from tensorsg.kernels.cpu.elements import (
    Element,
    bounded,
    get,
    load,
    one,
    put,
    score_of,
    support,
    total,
    zero,
    zeros,
)
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.machine import lost_range
from tensorsg.kernels.cpu.parts import emit, emit_row, score, weight, weights
from tensorsg.kernels.dependency import EDGES, WALL

Range = tuple[int, int]


@inline
def _row(table: Matrix, index: int) -> int:
    return table.start + index * table.down


@inline
def _clear(item: Item, row: int, vectors: Range) -> None:
    for k in range(*vectors):
        put(item.chart, row + item.lists[k], zeros(item.chart))


@inline
def _push(item: Item, row: int, factor: Element, other: int, vectors: Range) -> None:
    """Add `factor` times the `other` row to a row."""
    chart = item.chart
    for k in range(*vectors):
        column = item.lists[k]
        put(chart, row + column, load(chart, row + column) + factor * load(chart, other + column))


@inline
def _pull(item: Item, row: int, factor: Element, other: tuple[int, int], at: Range) -> Element:
    """Retrace a `_push`, given the row's outside values and the other's inside and outside rows.

    Returns what it adds to the factor's outside value.
    """
    chart, (inner, outer), sums = item.chart, other, zeros(item.chart)
    for k in range(*at):
        column = item.lists[k]
        above = load(chart, row + column)
        sums += above * load(chart, inner + column)
        put(chart, outer + column, load(chart, outer + column) + factor * above)
    return total(sums)


@inline
def _arc_cell(item: Item, h: int, c: int) -> int:
    """Leftward arcs fill the lower triangle turned around, so that a row's lie together too."""
    last = item.edges - 1
    return _row(item.arcs, h) + c if h < c else _row(item.arcs, last - c) + last - h


@inline
def _arc(item: Item, h: int, c: int) -> Element:
    return get(item.chart, _arc_cell(item, h, c))


@inline
def _sum_labels(item: Item, h: int, c: int) -> Element:
    k, offset, labels = arc_parts(item, h, c)
    if labels == 1:
        return weight(item.chart, k, offset, 0.0)
    sums = zeros(item.chart)
    for label in range(0, labels, LANES):
        sums += weights(item.chart, k, offset + label, lowest_bits(labels - label), 0.0)
    return total(sums)


@helper
def _weigh_arcs(item: Item) -> None:
    """In a loop of its own, where the reads that miss the cache do not wait for each other."""
    for a in range(item.edges):
        for k in range(*listed(item, item.ends[a], NODES)):
            for c in range(*leaving(item, item.lists[k])):
                put(item.chart, _arc_cell(item, a, c), _sum_labels(item, a, c))
                if a != WALL:
                    put(item.chart, _arc_cell(item, c, a), _sum_labels(item, c, a))


@inline
def _count_arc(item: Item, h: int, c: int, rest: Element) -> None:
    """Emit the counts of an arc whose outside value is `rest`."""
    k, offset, labels = arc_parts(item, h, c)
    if labels == 1:
        emit(item.chart, k, offset, _arc(item, h, c) * rest)
        return
    for label in range(0, labels, LANES):
        bits = lowest_bits(labels - label)
        each = weights(item.chart, k, offset + label, bits, 0.0)
        emit_row(item.chart, k, offset + label, bits, each * rest)


@inline
def _step_inside(item: Item, a: int, v: int) -> None:
    """Push on what lies between edge a and node v, or the edges that leave v."""
    chart, inner = item.chart, item.inner
    right, pairs = _row(inner.right, a), _row(inner.pairs, a)
    if may_grow(item, a, v):
        half = get(chart, right + v)
        _push(item, pairs, half, _row(inner.left, v), listed(item, v, EDGE_VECTORS))
    for c in range(*leaving(item, v)):
        pair, beyond = get(chart, pairs + c), listed(item, item.ends[c], NODE_VECTORS)
        _push(item, right, pair * _arc(item, a, c), _row(inner.right, c), beyond)
        if a != WALL:
            put(chart, _row(item.leftward, a) + c, pair * _arc(item, c, a))


@helper
def _edges_inside(item: Item, start: int, edges: Range) -> None:
    """The rows of edges that leave one node go side by side, to share the rows that they read."""
    chart = item.chart
    for a in range(*edges):
        end, e = item.ends[a], item.origins[a]
        _clear(item, _row(item.inner.right, a), listed(item, end, NODE_VECTORS))
        _clear(item, _row(item.inner.pairs, a), listed(item, end, EDGE_VECTORS))
        _clear(item, _row(item.leftward, a), listed(item, end, EDGE_VECTORS))
        own = one(chart) if a == WALL else weight(chart, EDGES, e, item.shifts[e])
        put(chart, _row(item.inner.right, a) + end, own)
    for k in range(*listed(item, start, NODES)):
        for a in range(*edges):
            if reaches(item, item.ends[a], item.lists[k]):
                _step_inside(item, a, item.lists[k])


@helper
def _node_inside(item: Item, v: int) -> None:
    """Row `v` of `left`."""
    chart, left = item.chart, _row(item.inner.left, v)
    _clear(item, left, listed(item, v, EDGE_VECTORS))
    for a in range(*leaving(item, v)):
        put(chart, left + a, one(chart))
    for k in range(*listed(item, v, NODES)):
        for a in range(*leaving(item, item.lists[k])):
            beyond = listed(item, item.ends[a], EDGE_VECTORS)
            _push(item, left, get(chart, left + a), _row(item.leftward, a), beyond)


@inline
def _shift_edges(item: Item, v: int) -> None:
    """Give node v a *potential*, and take the fall in potential from each edge that leaves it.

    It estimates the score from v on: the best edge plus what `_measure` found at that edge's end.
    It is a whole number, so that the shifts along a path add up exactly.
    """
    potentials, measured, best = item.potentials, item.nodes, -math.inf
    for a in range(*leaving(item, v)):
        own = score(item.chart, EDGES, item.origins[a])
        best = max(best, own + potentials[measured + item.ends[a]])
    is_wanted = bounded(item.chart) and abs(best) < math.inf
    potentials[v] = np.rint(best) if is_wanted else potentials[v + 1]
    for a in range(*leaving(item, v)):
        item.shifts[item.origins[a]] = potentials[item.ends[a]] - potentials[v]


@inline
def _measure(item: Item, v: int) -> None:
    """Note the score of the trees from node v on, so that the estimates' errors do not add up."""
    chart, inner, trees = item.chart, item.inner, zero(item.chart)
    for k in range(*listed(item, v, NODES)):
        for h in range(*leaving(item, item.lists[k])):
            rest = get(chart, _row(inner.right, h) + item.nodes - 1)
            trees += get(chart, _row(inner.left, v) + h) * rest
    error = score_of(trees) if support(trees) else 0.0
    item.potentials[item.nodes + v] = item.potentials[v] + error


@helper
def inside(item: Item) -> float:
    _weigh_arcs(item)
    last = item.nodes - 1
    item.potentials[last] = item.potentials[item.nodes + last] = 0.0
    for v in range(last - 1, -1, -1):
        _shift_edges(item, v)
        _edges_inside(item, v, leaving(item, v))
        _node_inside(item, v)
        if bounded(item.chart):
            _measure(item, v)
        if lost_range(item.chart):
            return 0.0
    _edges_inside(item, 0, (WALL, WALL + 1))
    return item.potentials[0]


@inline
def _step_outside(item: Item, a: int, v: int) -> None:
    """Until its turn, an entry of `outer.pairs` holds the outside value of `leftward`."""
    chart, inner, outer = item.chart, item.inner, item.outer
    right, pairs = _row(outer.right, a), _row(outer.pairs, a)
    for c in range(*leaving(item, v)):
        pair, arc = get(chart, _row(inner.pairs, a) + c), _arc(item, a, c)
        rows = _row(inner.right, c), _row(outer.right, c)
        rest = _pull(item, right, pair * arc, rows, listed(item, item.ends[c], NODE_VECTORS))
        _count_arc(item, a, c, pair * rest)
        both = arc * rest
        if a != WALL:
            _count_arc(item, c, a, pair * get(chart, pairs + c))
            both += _arc(item, c, a) * get(chart, pairs + c)
        put(chart, pairs + c, both)
    if may_grow(item, a, v):
        half, rows = (
            get(chart, _row(inner.right, a) + v),
            (_row(inner.left, v), _row(outer.left, v)),
        )
        rest = get(chart, right + v) + _pull(item, pairs, half, rows, listed(item, v, EDGE_VECTORS))
        put(chart, right + v, rest)
        if v == item.ends[a] and a != WALL:
            emit(chart, EDGES, item.origins[a], half * rest)


@helper
def _edges_outside(item: Item, start: int, edges: Range) -> None:
    low, high = listed(item, start, NODES)
    for k in range(high - 1, low - 1, -1):
        for a in range(*edges):
            if reaches(item, item.ends[a], item.lists[k]):
                _step_outside(item, a, item.lists[k])


@helper
def _node_outside(item: Item, v: int) -> None:
    chart, left = item.chart, _row(item.outer.left, v)
    low, high = listed(item, v, NODES)
    for k in range(high - 1, low - 1, -1):
        for a in range(*leaving(item, item.lists[k])):
            half = get(chart, _row(item.inner.left, v) + a)
            rows = _row(item.leftward, a), _row(item.outer.pairs, a)
            rest = _pull(item, left, half, rows, listed(item, item.ends[a], EDGE_VECTORS))
            put(chart, left + a, get(chart, left + a) + rest)


@helper
def outside(item: Item, seed: Element) -> None:
    for a in range(item.edges):
        _clear(item, _row(item.outer.right, a), listed(item, item.ends[a], NODE_VECTORS))
        _clear(item, _row(item.outer.pairs, a), listed(item, item.ends[a], EDGE_VECTORS))
    for v in range(item.nodes):
        _clear(item, _row(item.outer.left, v), listed(item, v, EDGE_VECTORS))
    put(item.chart, _row(item.outer.right, WALL) + item.nodes - 1, seed)
    _edges_outside(item, 0, (WALL, WALL + 1))
    for v in range(item.nodes - 1):
        _node_outside(item, v)
        _edges_outside(item, v, leaving(item, v))
        if lost_range(item.chart):
            return
