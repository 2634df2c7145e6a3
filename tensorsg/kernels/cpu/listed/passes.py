"""Inside and outside, a level at a time. A TREE's values are scalars, and a GRAMMAR's vectors."""

import math

from tensorsg.jit import helper, inline
from tensorsg.kernels.bispan import ROOTS, SPANS, TREE
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.elements import (
    Element,
    bounded,
    get,
    one,
    put,
    score_of,
    support,
    zero,
)
from tensorsg.kernels.cpu.listed import grammar
from tensorsg.kernels.cpu.listed.layout import (
    Item,
    children,
    fits_leaf,
    has_root,
    inner,
    list_splits,
    origin,
    outer,
    words,
)
from tensorsg.kernels.cpu.machine import lost_range, watch_range
from tensorsg.kernels.cpu.parts import emit, weight
from tensorsg.kernels.cpu.recurrence import ROOT

_DRIFT = 100.0
"""How far from 0 the log of a level's sum may go before the gauge is corrected."""


@inline
def _add(chart: Chart, to: int, x: Element) -> None:
    put(chart, to, get(chart, to) + x)


@inline
def span_weight(item: Item, s: int) -> Element:
    """A TREE's."""
    shift = item.gauge[0] * words(item, s) if fits_leaf(item, s) else 0.0
    return weight(item.chart, SPANS, origin(item, s), shift)


@inline
def tree_inside(item: Item, s: int) -> Element:
    chart, value = item.chart, span_weight(item, s)
    if support(value) and not fits_leaf(item, s):
        sums = zero(chart)
        for k in range(list_splits(item, s)[2]):
            first, second = children(item, k)
            sums += get(chart, inner(item, first)) * get(chart, inner(item, second))
        value *= sums
    put(chart, inner(item, s), value)
    return value


@inline
def _tree_outside(item: Item, s: int) -> None:
    chart = item.chart
    through = get(chart, inner(item, s)) * get(chart, outer(item, s))
    emit(chart, SPANS, origin(item, s), through)
    if support(through) and not fits_leaf(item, s):
        above = get(chart, outer(item, s)) * span_weight(item, s)
        for k in range(list_splits(item, s)[2]):
            first, second = children(item, k)
            _add(chart, outer(item, first), above * get(chart, inner(item, second)))
            _add(chart, outer(item, second), above * get(chart, inner(item, first)))


@helper
def inside(item: Item) -> float:
    """If values drift far from one in the first half of the levels, it starts again with a gauge
    that makes up for that. Each new start waits for twice the level, so they cost little."""
    chart, is_tree, s, corrected = item.chart, item.shape.flavour == TREE, 0, 0
    put(chart, ROOT, zero(chart))
    while s < item.count:
        if s == 0 and not is_tree:
            grammar.visit_rules(item, False)
        level, start, sums = words(item, s), s, zero(chart)
        while s < item.count and words(item, s) == level:
            if is_tree:
                sums += tree_inside(item, s)
            s += 1
        if not is_tree:
            sums = grammar.inside_level(item, start, s)
        drift = score_of(sums) if bounded(chart) else 0.0
        if _DRIFT < abs(drift) < math.inf and 2 * corrected < level <= (item.n + item.m) // 2:
            item.gauge[0] -= drift / level
            s, corrected = 0, level
            watch_range(chart)
        elif lost_range(chart):
            return 0.0
    for a in range(item.shape.symbols if has_root(item) else 0):
        start = one(chart) if is_tree else weight(chart, ROOTS, a, 0.0)
        _add(chart, ROOT, start * get(chart, inner(item, item.count - 1) + a))
    return -item.gauge[0] * (item.n + item.m)


@helper
def outside(item: Item, seed: Element) -> None:
    chart, is_tree, root = item.chart, item.shape.flavour == TREE, item.count - 1
    for s in range(item.count):
        for a in range(item.at.width):
            put(chart, outer(item, s) + a, zero(chart))
    for a in range(item.shape.symbols):
        above = seed if is_tree else seed * weight(chart, ROOTS, a, 0.0)
        put(chart, outer(item, root) + a, above)
        if not is_tree:
            emit(chart, ROOTS, a, above * get(chart, inner(item, root) + a))
    stop = item.count
    for s in range(root, -1, -1):
        if is_tree:
            _tree_outside(item, s)
        if s == 0 or words(item, s - 1) < words(item, s):
            if not is_tree:
                grammar.outside_level(item, s, stop)
            if lost_range(chart):
                return
            stop = s
    if not is_tree:
        grammar.visit_rules(item, True)
