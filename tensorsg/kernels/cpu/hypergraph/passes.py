"""Inside and outside over a schedule, in any algebra.

A large forest soon leaves the range of a double, and an exponent for each node would double the
scattered reads that the passes wait for. So a node's value is kept as a log, beside its slope in a
dual algebra. Only an arc's *term* is an element: its value over that of its head's best arc, which
cannot lose range. A node's *mass* is what `emit` reports: its expected count, or its max-marginal.

The nodes of a level are independent. A *block* of them has each kind of scattered access in a tight
loop of its own, which is faster than one loop or than gather instructions.
"""

import math

import numpy as np

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu import parts
from tensorsg.kernels.cpu.elements import (
    Element,
    bounded,
    from_score,
    get,
    keep,
    load,
    one,
    put,
    score_of,
    seed_of,
    slope_of,
    support,
    total,
    zero,
    zeros,
)
from tensorsg.kernels.cpu.hypergraph.instructions import is_dual, lift, pointer, prefetch
from tensorsg.kernels.cpu.hypergraph.layout import BLOCK, VALUES, Item, logs_of
from tensorsg.kernels.cpu.hypergraph.rows import Row, int64
from tensorsg.kernels.cpu.machine import stopped, watch_range
from tensorsg.kernels.cpu.recurrence import ROOT
from tensorsg.kernels.hypergraph import ABSENT, STEP

_SOON = 32
"""Edges in no order are prefetched this many arcs ahead."""


@inline
def _arcs(row: Row, low: int, high: int) -> tuple[int, int]:
    """Where the arcs into the nodes `range(low, high)` start and stop."""
    return int64(row.starts[low]), int64(row.starts[high])


@inline
def _is_block(row: Row, low: int, high: int) -> bool:
    if low < 0 or high > row.nodes:
        return False
    return row.levels[low] == row.levels[high - 1] and row.starts[high] - row.starts[low] <= BLOCK


@inline
def _is_run(row: Row, start: int, stop: int) -> bool:
    """Whether a node's arcs, whose edges rise, have scores side by side, as parsers make them."""
    if stop - start < STEP // 2:
        return False
    return row.edges[start] >= 0 and row.edges[stop - 1] - row.edges[start] == stop - 1 - start


@inline
def _bits(count: int) -> int:
    return (1 << min(count, STEP)) - 1


@inline
def _tensor(item: Item, column: int) -> tuple[int, bool]:
    """The address of the item's scores, tangents or counts, and whether they are float64."""
    table = pointer(item.chart.parts, np.int64)
    return table[parts.HEADER + column], table[parts.DOUBLE] != 0


@inline
def _expect(item: Item, tensor: tuple[int, bool], a: int) -> None:
    """Prefetch the entry of arc a, or of the nearest arc."""
    (address, is_double), edge = tensor, item.row.edges[min(max(a, 0), item.row.arcs - 1)]
    prefetch(item.chart, address + (8 if is_double else 4) * edge)


@inline
def _look_ahead(item: Item, column: int, a: int, ahead: int) -> None:
    """The processor's own prefetching does not keep up with streams that move in bursts."""
    chart, (edges, firsts, seconds) = item.chart, item.streams
    prefetch(chart, edges + 4 * (a + 2 * ahead))
    prefetch(chart, firsts + 4 * (a + ahead))
    prefetch(chart, seconds + 4 * (a + ahead))
    prefetch(chart, chart.address + 8 * (item.terms + a + ahead))
    _expect(item, _tensor(item, column), a + ahead)


@inline
def _read(item: Item, column: int, v: int, block: int) -> None:
    """Put the score or the tangent of each arc a into a node in the cell `block + a`."""
    logs, edges, (start, stop) = logs_of(item.chart), item.row.edges, _arcs(item.row, v, v + 1)
    if column == parts.SCORES and _is_run(item.row, start, stop):
        for a in range(start, stop, STEP):
            put(logs, block + a, parts.weights(logs, 0, edges[a], _bits(stop - a), 0.0))
        return
    address, is_double = tensor = _tensor(item, column)
    doubles, singles = pointer(address, np.float64), pointer(address, np.float32)
    for a in range(start, stop):
        _expect(item, tensor, a + _SOON)
        own = 0.0 if edges[a] < 0 else doubles[edges[a]] if is_double else singles[edges[a]]
        if column == parts.SCORES and not own < math.inf:
            pointer(item.chart.parts, np.int64)[parts.POISONED] = 1
        put(logs, block + a, from_score(logs, own))


@inline
def _gather(item: Item, column: int, nodes: int, block: int, low: int, high: int) -> None:
    """As `_read` for a block, and add what the cells from `nodes` on hold for each arc's tails."""
    logs, row = logs_of(item.chart), item.row
    for v in range(low, high):
        _read(item, column, v, block)
    for a in range(*_arcs(row, low, high)):
        tails = get(logs, nodes + row.firsts[a]) * get(logs, nodes + row.seconds[a])
        put(logs, block + a, get(logs, block + a) * tails)


@inline
def _add_up(item: Item, v: int, scores: int, tangents: int) -> float:
    """Store a node's terms and their total. Returns the log of what they were divided by."""
    chart, logs, (start, stop) = item.chart, logs_of(item.chart), _arcs(item.row, v, v + 1)
    tops, sums = zeros(logs), zeros(chart)
    for a in range(start, stop, STEP):
        tops += keep(load(logs, scores + a), _bits(stop - a))
    top = score_of(total(tops))
    scale = from_score(logs, -top if top > -math.inf else 0.0)
    for a in range(start, stop, STEP):
        _look_ahead(item, parts.SCORES, a, BLOCK)
        gaps = keep(load(logs, scores + a), _bits(stop - a)) * scale
        terms = lift(chart, gaps, load(logs, tangents + a))
        put(chart, item.terms + a, terms)  # the next node overwrites the spare lanes
        sums += terms
    put(chart, item.totals + v, total(sums))
    return top


@helper
def inside(item: Item) -> float:
    chart, logs, row, high, top = item.chart, logs_of(item.chart), item.row, 0, 0.0
    for absent in range(-ABSENT, 0):
        put(logs, VALUES + absent, one(logs))
        put(logs, item.masses + absent, one(logs))
    while high < row.nodes and not stopped(chart):
        low, high = high, high + 1
        while _is_block(row, low, high + 1):
            high += 1
        start, stop = _arcs(row, low, high)
        scores, tangents = item.block - start, item.block + stop - 2 * start
        _gather(item, parts.SCORES, VALUES, scores, low, high)
        if is_dual(chart):
            _gather(item, parts.TANGENTS, item.masses, tangents, low, high)
        for v in range(low, high):
            top = _add_up(item, v, scores, tangents)
            put(logs, VALUES + v, from_score(logs, top))
        for v in range(low, high):
            whole = get(chart, item.totals + v)
            put(logs, VALUES + v, get(logs, VALUES + v) * from_score(logs, score_of(whole)))
            if is_dual(chart):
                put(logs, item.masses + v, from_score(logs, slope_of(whole)))
    shift = top if bounded(chart) and top > -math.inf else 0.0  # the root was the last node
    put(chart, ROOT, get(chart, item.totals + row.nodes - 1) * from_score(chart, top - shift))
    watch_range(chart)  # what underflowed was negligible
    return shift


@inline
def _share_out(item: Item, v: int, masses: int) -> None:
    """Put the mass of each arc a into a node in the cell `masses + a`."""
    chart, (start, stop) = item.chart, _arcs(item.row, v, v + 1)
    whole = get(chart, item.totals + v)
    scale = get(chart, item.masses + v) * seed_of(whole) if support(whole) else zero(chart)
    for a in range(start, stop, STEP):
        _look_ahead(item, parts.COUNTS, a, -BLOCK)
        put(chart, masses + a, scale * load(chart, item.terms + a))


@inline
def _write(item: Item, v: int, masses: int) -> None:
    """The reverse of `_read`, for counts."""
    chart, edges, (start, stop) = item.chart, item.row.edges, _arcs(item.row, v, v + 1)
    if _is_run(item.row, start, stop):
        for a in range(start, stop, STEP):
            parts.emit_row(chart, 0, edges[a], _bits(stop - a), load(chart, masses + a))
        return
    counts = _tensor(item, parts.COUNTS)
    for a in range(start, stop):
        _expect(item, counts, a + _SOON)
        if edges[a] >= 0:
            parts.emit(chart, 0, edges[a], get(chart, masses + a))


@helper
def outside(item: Item, seed: Element) -> None:
    chart, row, low = item.chart, item.row, item.row.nodes
    for cell in range(item.masses - ABSENT, item.masses + row.nodes):
        put(chart, cell, zero(chart))
    put(chart, item.masses + row.nodes - 1, seed * get(chart, ROOT))
    while low > 0:
        low, high = low - 1, low
        while _is_block(row, low - 1, high):
            low -= 1
        start, stop = _arcs(row, low, high)
        masses = item.block - start
        for v in range(low, high):
            _share_out(item, v, masses)
        for v in range(low, high):
            _write(item, v, masses)
        for a in range(start, stop):
            mass = get(chart, masses + a)
            first, second = item.masses + row.firsts[a], item.masses + row.seconds[a]
            put(chart, first, get(chart, first) + mass)
            put(chart, second, get(chart, second) + mass)
    watch_range(chart)
