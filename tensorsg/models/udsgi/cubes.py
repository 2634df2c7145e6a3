"""Algorithm 2: biparsing by cube pruning.

The s-chart and the X-chart are runs of one array of items, each run best first.
"""

from typing import NamedTuple

import numpy as np

from tensorsg.arrays import Array, widen
from tensorsg.jit import helper, inline, kernel
from tensorsg.kernels.search.heap import NONE, pop, push
from tensorsg.models.udsgi.points import (
    ITEM,
    LONGEST,
    POINT,
    VALID,
    Pair,
    align,
    hashed,
    multiply,
    span_of,
    spell,
)
from tensorsg.models.udsgi.rules import MAX_SOURCE, RULE_RECORD

_CUBE = np.dtype([(name, "i4") for name in ("edges", "conflicts", "last")])
EDGE = np.dtype(
    [("score", "f8"), ("variant", "i8")]
    + [(name, "i4") for name in ("head", "first", "second", "i", "j", "k", "l", "split")]
)
"""An edge into X[i, j, k, l]. Its first tail ends at `split` in the source; 0 if it has none.
`variant` is a hash of its rule and the rule's links."""


class Limits(NamedTuple):
    edges: int
    conflicts: int
    nodes: int
    symbols: int
    p: float
    span_edges: int
    threshold: float


class Chart(NamedTuple):
    items: Array
    word_at: Array  # [i]: the first item of chart[s, i]
    span_at: Array  # [i, j]: the first item of chart[X, i, j], or NONE
    node_at: Array  # [k, l]: the item of a node of the current span, or NONE
    points: Array
    cubes: Array
    edges: Array
    rule: Array  # one, to spell into
    used: Array

    @classmethod
    def make(cls, room: int) -> "Chart":
        square = LONGEST + 1, LONGEST + 1
        return cls(
            np.empty(room, ITEM),
            np.empty(LONGEST, np.int64),
            np.empty(square, np.int64),
            np.full(square, NONE, np.int64),
            np.empty(room, POINT),
            np.empty(room, _CUBE),
            np.empty(room, POINT),
            np.zeros(1, RULE_RECORD),
            np.zeros(3, np.int64),
        )


_ITEMS, _POINTS, _EDGES = range(3)


@helper
def _sort_run(items: Array, first: int, stop: int) -> None:
    """By insertion, as they were found nearly in order. The item at `stop` is overwritten."""
    for k in range(first + 1, stop):
        items[stop], at = items[k], k
        while at > first and items[at - 1].merit < items[stop].merit:
            items[at] = items[at - 1]
            at -= 1
        items[at] = items[stop]


@helper
def _word_cube(pair: Pair, chart: Chart, i: int, k_best: int) -> bool:
    """Lines 2 to 5. The empty alignment is always kept. Returns whether there was room."""
    items, points, m = chart.items, chart.points, len(pair.t)
    first = stop = chart.used[_ITEMS]
    corner, has_null = 0, False
    for h in range(m):
        corner |= (1 << h) if pair.gains[i, h] > 0 else 0
    points[0].covers, points[0].score = corner, 0.0
    top, size = push(points, NONE, 0), 1
    while top != NONE and stop - first < k_best:
        if stop + 3 > len(items) or size + m > len(points):
            return False
        covers, top, is_new = points[top].covers, pop(points, top), True
        for k in range(first, stop):
            is_new &= items[k].covers != covers
        if not is_new:
            continue
        align(pair, items[stop], i, covers)
        stop, has_null = stop + 1, has_null or covers == 0
        for h in range(m):
            align(pair, items[stop], i, covers ^ (1 << h))
            points[size].covers, points[size].score = items[stop].covers, items[stop].merit
            top, size = push(points, top, size), size + 1
    if not has_null:
        align(pair, items[stop], i, 0)
        stop += 1
    _sort_run(items, first, stop)
    items[stop - 1].is_last, chart.word_at[i], chart.used[_ITEMS] = True, first, stop
    return True


@helper
def _add_cube(chart: Chart, i: int, j: int, gaps: tuple[int, int, int, int]) -> None:
    """Equation 7: the corner of the cube whose nonterminals cover the two `gaps`, if not empty."""
    cube = chart.used[_POINTS]
    point, size, at = chart.points[min(cube, len(chart.points) - 1)], 0, i
    while at < j:
        end = gaps[1] if at == gaps[0] else gaps[3] if at == gaps[2] else at
        point.items[size] = chart.span_at[at, end] if end > at else chart.word_at[at]
        if point.items[size] == NONE:
            return
        size, at = size + 1, max(end, at + 1)
    point.size, point.axis, point.cube = size, 0, cube
    chart.used[_POINTS] += 1


@helper
def _inferable_cubes(chart: Chart, i: int, j: int, symbols: int) -> None:
    """Lines 8 to 10. Nonterminals touch only in X X, the source side of the ITG rules."""
    chart.used[_POINTS] = 0
    if j - i <= symbols:
        _add_cube(chart, i, j, (j, j, j, j))
    for before in range(symbols):
        for after in range(min(symbols, j - i) - before):
            start, end = i + before, j - after
            if before + after:
                _add_cube(chart, i, j, (start, end, j, j))
            for middle in range(1 if before + after else 0, symbols - 1 - before - after):
                for split in range(start + 1, end - middle):
                    _add_cube(chart, i, j, (start, split, split + middle, end))


@inline
def _recombine(chart: Chart, at: int, i: int, j: int) -> None:
    """Make a point an edge of its node. Of edges that differ only in links, the best stays."""
    point, points = chart.points[at], chart.points
    start, end = span_of(point.covers)
    if chart.node_at[start, end] == NONE:
        chart.node_at[start, end] = chart.used[_ITEMS]
        new = chart.items[chart.used[_ITEMS]]
        new.covers, new.i, new.j, new.is_node, new.is_last = point.covers, i, j, True, False
        new.merit, new.lex_f_given_e = -np.inf, 0.0
        chart.used[_ITEMS] += 1
    node, other = chart.items[chart.node_at[start, end]], chart.cubes[point.cube].last
    if point.score > node.merit:
        node.merit, node.score = point.score, point.inside
    while other != NONE:
        old = points[other]
        if old.covers == point.covers and old.first == point.first and old.second == point.second:
            if point.inside > old.inside:
                point.sibling = old.sibling
                points[other] = point
            return
        other = old.sibling
    point.sibling, chart.cubes[point.cube].last = chart.cubes[point.cube].last, at


@helper
def _merge_products(pair: Pair, chart: Chart, limits: Limits, i: int, j: int) -> bool:
    """Line 11, on the corners in `chart.points`. Returns whether there was room.

    It stops at `threshold` below the best edge; or at `p` below the last node to be kept, as
    Viterbi pruning would drop the rest.
    """
    points, items, first = chart.points, chart.items, chart.used[_ITEMS]
    size, scored, built, top, floor = chart.used[_POINTS], 0, 0, NONE, -np.inf
    for k in range(size):
        chart.cubes[k].edges, chart.cubes[k].conflicts, chart.cubes[k].last = 0, 0, NONE
    while True:
        for new in range(scored, size):
            multiply(pair, items, points[new], chart.rule[0])
            if points[new].score >= floor:
                top = push(points, top, new)
        if top == NONE or points[top].score < floor:
            return True
        if size + MAX_SOURCE > len(points) or chart.used[_ITEMS] + 2 > len(items):
            return False
        at, top, scored = top, pop(points, top), size
        point, cube = points[at], chart.cubes[points[at].cube]
        if cube.edges >= limits.edges:
            continue
        if point.conflict == VALID:
            cube.edges, built, known = cube.edges + 1, built + 1, chart.used[_ITEMS]
            _recombine(chart, at, i, j)
            if built == limits.span_edges:
                return True
            floor = max(floor, point.score - limits.threshold)
            if known < chart.used[_ITEMS] == first + limits.nodes:
                floor = max(floor, point.score - limits.p)
        else:
            cube.conflicts += 1
            if cube.conflicts > limits.conflicts:
                continue
        # Axes advance in order, so a point is reached once; those after a conflict cannot mend it.
        for d in range(point.axis, min(point.size, point.conflict + 1)):
            if not items[point.items[d]].is_last:
                points[size] = point
                points[size].items[d] += 1
                points[size].axis = d
                size += 1


@helper
def _close_span(chart: Chart, limits: Limits, i: int, j: int, first: int) -> None:
    """Keep the best nodes, and their edges that can survive Viterbi pruning."""
    items, found = chart.items, chart.used[_ITEMS]
    stop = min(found, first + limits.nodes)
    _sort_run(items, first, found)
    for k in range(first, found):
        start, end = span_of(items[k].covers)
        chart.node_at[start, end] = k if k < stop else NONE
    for cube in range(chart.used[_POINTS]):
        at = chart.cubes[cube].last
        while at != NONE:
            edge, at = chart.points[at], chart.points[at].sibling
            start, end = span_of(edge.covers)
            edge.head = chart.node_at[start, end]
            if edge.head != NONE and edge.inside >= items[edge.head].score - limits.p - 1e-9:
                chart.edges[min(chart.used[_EDGES], len(chart.edges) - 1)] = edge
                chart.used[_EDGES] += 1
    for k in range(first, stop):
        start, end = span_of(items[k].covers)
        chart.node_at[start, end], items[k].is_last = NONE, k == stop - 1
    chart.span_at[i, j], chart.used[_ITEMS] = first if stop > first else NONE, stop


@helper
def _write(pair: Pair, chart: Chart, edges: Array, rules: Array) -> None:
    """A node's number is that of its item."""
    items = chart.items
    for k in range(len(edges)):
        point, edge, rule = chart.edges[k], edges[k], rules[k]
        spell(pair, items, point, rule)
        edge.head, edge.first, edge.second = point.head, point.first, point.second
        edge.i, edge.j = items[point.head].i, items[point.head].j
        edge.k, edge.l = span_of(point.covers)
        edge.score, edge.split, edge.variant = point.inside, 0, rule.key
        if point.first != NONE:
            edge.score, edge.split = edge.score - items[point.first].score, items[point.first].j
        if point.second != NONE:
            edge.score -= items[point.second].score
        for at in range(rule.target_size):
            edge.variant = hashed(edge.variant, widen(rule.links[at]))


@kernel("the cube-pruning biparser")
def biparse(pair: Pair, chart: Chart, limits: Limits) -> tuple[bool, Array, Array]:
    """Whether the chart had room; the hypergraph's edges; and each edge's rule."""
    n, fits = len(pair.s), True
    chart.used[_ITEMS], chart.used[_EDGES] = 0, 0
    for i in range(n):
        fits = fits and _word_cube(pair, chart, i, limits.nodes)
    for h in range(1, n + 1):
        for i in range(n - h + 1):
            if fits:
                first = chart.used[_ITEMS]
                _inferable_cubes(chart, i, i + h, limits.symbols)
                fits = chart.used[_POINTS] < len(chart.points)
                fits = fits and _merge_products(pair, chart, limits, i, i + h)
                if fits:
                    _close_span(chart, limits, i, i + h, first)
    fits = fits and chart.used[_EDGES] <= len(chart.edges)
    size = chart.used[_EDGES] if fits and chart.span_at[0, n] != NONE else 0
    edges, rules = np.empty(size, EDGE), np.zeros(size, RULE_RECORD)
    _write(pair, chart, edges, rules)
    return fits, edges, rules
