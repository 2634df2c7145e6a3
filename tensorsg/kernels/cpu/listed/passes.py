"""Inside and outside, a bispan at a time. A TREE's values are scalars, and a GRAMMAR's vectors."""

import math

from tensorsg.jit import helper, inline
from tensorsg.kernels.bispan import ROOTS, RULES, SPANS, TERMINALS, TREE
from tensorsg.kernels.cpu.algebras import Chart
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
from tensorsg.kernels.cpu.listed.layout import (
    Item,
    children,
    fits_leaf,
    has_root,
    inner,
    list_splits,
    origin,
    outer,
    terminal,
    words,
)
from tensorsg.kernels.cpu.machine import lost_range, watch_range
from tensorsg.kernels.cpu.parts import emit, emit_row, weight, weights
from tensorsg.kernels.cpu.recurrence import ROOT

_DRIFT = 100.0
"""How far from 0 the log of a level's sum may go before the gauge is corrected."""


@inline
def _lanes(left: int) -> int:
    """A bit for each of the next symbols, of which there are `left`."""
    return (1 << min(left, LANES)) - 1


@inline
def _clear(chart: Chart, start: int, cells: int) -> None:
    for k in range(start, start + cells, LANES):
        put(chart, k, zeros(chart))


@inline
def _add(chart: Chart, to: int, x: Element) -> None:
    put(chart, to, get(chart, to) + x)


@inline
def _add_scaled(chart: Chart, to: int, x: Element, start: int, cells: int) -> None:
    if support(x):
        for k in range(0, cells, LANES):
            put(chart, to + k, load(chart, to + k) + x * load(chart, start + k))


@inline
def _dot(chart: Chart, a: int, b: int, cells: int) -> Element:
    even, odd = zeros(chart), zeros(chart)  # two sums, so that neither waits for the other
    for k in range(0, cells, LANES):
        even, odd = odd, even + load(chart, a + k) * load(chart, b + k)
    return total(even + odd)


@inline
def _gauged(item: Item, s: int) -> float:
    return item.gauge[0] * words(item, s)


@inline
def span_weight(item: Item, s: int) -> Element:
    if not item.shape.has_spans:
        return one(item.chart)
    is_leaf = item.shape.flavour == TREE and fits_leaf(item, s)
    return weight(item.chart, SPANS, origin(item, s), _gauged(item, s) if is_leaf else 0.0)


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
    if not fits_leaf(item, s):
        above = get(chart, outer(item, s)) * span_weight(item, s)
        for k in range(list_splits(item, s)[2]):
            first, second = children(item, k)
            _add(chart, outer(item, first), above * get(chart, inner(item, second)))
            _add(chart, outer(item, second), above * get(chart, inner(item, first)))


@helper
def _fill_products(item: Item, low: int, high: int) -> None:
    """P[B, C] over these splits."""
    chart, width = item.chart, item.at.width
    _clear(chart, item.at.products, item.shape.symbols * width)
    for k in range(low, high):
        first, second = children(item, k)
        for b in range(item.shape.symbols):
            early = get(chart, inner(item, first) + b)
            _add_scaled(chart, item.at.products + b * width, early, inner(item, second), width)


@helper
def _grammar_inside(item: Item, s: int) -> Element:
    chart, at, symbols, own = item.chart, item.at, item.shape.symbols, inner(item, s)
    square, value, sums = symbols * at.width, span_weight(item, s), zeros(item.chart)
    for a in range(0, symbols, LANES):
        lanes = _lanes(symbols - a) if fits_leaf(item, s) else 0
        offset = terminal(item, s) + a if lanes else 0
        put(chart, own + a, weights(chart, TERMINALS, offset, lanes, _gauged(item, s)))
    bounds = list_splits(item, s)
    for o in range(2):
        if bounds[o] < bounds[o + 1]:
            _fill_products(item, bounds[o], bounds[o + 1])
            for a in range(symbols):
                rules = at.rules + (o * symbols + a) * square
                _add(chart, own + a, _dot(chart, rules, at.products, square))
    for a in range(own, own + symbols, LANES):
        put(chart, a, value * load(chart, a))
        sums += load(chart, a)
    return total(sums)


@helper
def _grammar_outside(item: Item, s: int) -> None:
    chart, at, symbols, own = item.chart, item.at, item.shape.symbols, outer(item, s)
    square, value = symbols * at.width, span_weight(item, s)
    for a in range(0, symbols if fits_leaf(item, s) else 0, LANES):
        offset, lanes = terminal(item, s) + a, _lanes(symbols - a)
        leaves = weights(chart, TERMINALS, offset, lanes, _gauged(item, s))
        emit_row(chart, TERMINALS, offset, lanes, value * load(chart, own + a) * leaves)
    bounds = list_splits(item, s)
    for o in range(2):
        if bounds[o] == bounds[o + 1]:
            continue
        _fill_products(item, bounds[o], bounds[o + 1])
        _clear(chart, at.slopes, square)
        for a in range(symbols):
            above, rules = value * get(chart, own + a), (o * symbols + a) * square
            _add_scaled(chart, at.slopes, above, at.rules + rules, square)
            _add_scaled(chart, at.rule_sums + rules, above, at.products, square)
        for k in range(bounds[o], bounds[o + 1]):
            first, second = children(item, k)
            for b in range(symbols):
                early, slopes = get(chart, inner(item, first) + b), at.slopes + b * at.width
                if support(early):
                    late = _dot(chart, slopes, inner(item, second), at.width)
                    _add(chart, outer(item, first) + b, late)
                    _add_scaled(chart, outer(item, second), early, slopes, at.width)


@helper
def _visit_rules(item: Item, counting: bool) -> None:
    """Read their weights, or emit their counts."""
    chart, at, symbols = item.chart, item.at, item.shape.symbols
    for row in range(2 * symbols * symbols if item.n + item.m > 1 else 0):
        for c in range(0, symbols, LANES):
            offset, lanes, cell = row * symbols + c, _lanes(symbols - c), row * at.width + c
            if counting:
                through = load(chart, at.rules + cell) * load(chart, at.rule_sums + cell)
                emit_row(chart, RULES, offset, lanes, through)
            else:
                put(chart, at.rules + cell, weights(chart, RULES, offset, lanes, 0.0))
                put(chart, at.rule_sums + cell, zeros(chart))


@helper
def inside(item: Item) -> float:
    """If values drift far from one in the first half of the levels, it starts again with a gauge
    that makes up for that. Each new start waits for twice the level, so they cost little."""
    chart, is_tree, s, corrected = item.chart, item.shape.flavour == TREE, 0, 0
    put(chart, ROOT, zero(chart))
    while s < item.count:
        if s == 0 and not is_tree:
            _visit_rules(item, False)
        level, sums = words(item, s), zero(chart)
        while s < item.count and words(item, s) == level:
            sums += tree_inside(item, s) if is_tree else _grammar_inside(item, s)
            s += 1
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
    for s in range(root, -1, -1):
        if s < root and words(item, s) < words(item, s + 1) and lost_range(chart):
            return
        if is_tree:
            through = get(chart, inner(item, s)) * get(chart, outer(item, s))
        else:
            through = _dot(chart, inner(item, s), outer(item, s), item.at.width)
        if not support(through):
            continue
        if item.shape.has_spans:
            emit(chart, SPANS, origin(item, s), through)
        if is_tree:
            _tree_outside(item, s)
        else:
            _grammar_outside(item, s)
    if not is_tree:
        _visit_rules(item, True)
