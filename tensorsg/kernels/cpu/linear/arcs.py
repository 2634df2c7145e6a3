"""From rules and terminals to arcs, and from the arcs' outside values back to counts.

    arc(k, A, B) = sum over Q of rule(k, A, Q, B) terminal_Q

A line whose terminals are all forbidden is not listed, and costs nothing more.
"""

import math

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.elements import Element, bounded, get, load, put, support, zero, zeros
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.linear.groups import add_outer, allowed, gather, scatter, times_matrix
from tensorsg.kernels.cpu.linear.layout import (
    BY_TAG,
    DOWN,
    EMPTY,
    ENDING,
    LISTS,
    STARTING,
    SUMS,
    TABLES,
    UP,
    Item,
    Line,
    arc_steps,
    arcs_of,
    first_lanes,
    list_at,
    listed,
    rule_offset,
    rules_of,
    terminal_offset,
    weights_of,
    width_of,
)
from tensorsg.kernels.cpu.parts import emit, score, weight
from tensorsg.kernels.linear import RULES, TERMINALS

_GAUGE_SAMPLES = 8


@helper
def clear(chart: Chart, start: int, size: int) -> None:
    """Zero whole vectors."""
    for where in range(start, start + size, LANES):
        put(chart, where, zeros(chart))


@inline
def add(chart: Chart, where: int, x: Element) -> None:
    put(chart, where, load(chart, where) + x)


@inline
def _choose_gauge(item: Item) -> float:
    """Minus the typical score a word, from a few short terminals on the diagonal.

    Every derivation covers each word once, so any shift is exact; a good one only keeps more items
    within the range of plain probability space.
    """
    shape, scores, words = item.shape, 0.0, 0
    for sample in range(_GAUGE_SAMPLES):
        i, p = sample * item.n // _GAUGE_SAMPLES, sample * item.m // _GAUGE_SAMPLES
        for a in range(min(shape.src_phrase, item.n, 1) + 1):
            for c in range(a == 0, min(shape.tgt_phrase, item.m, 1) + 1):
                best, first = -math.inf, terminal_offset(shape, i, p, a, c)
                for preterminal in range(shape.preterminals):
                    best = max(best, score(item.chart, TERMINALS, first + preterminal))
                if abs(best) < 1e4:
                    scores, words = scores + best, words + a + c
    return -scores / max(words, 1)


@inline
def _occurs(item: Item, line: Line) -> bool:
    (i, a, c), tags = line, item.shape.preterminals
    for p in range(item.m - c + 1):
        first = terminal_offset(item.shape, i, p, a, c)
        for tag in range(0, tags, LANES):
            if allowed(item.chart, TERMINALS, first + tag, first_lanes(tags - tag)):
                return True
    return False


@inline
def _append(item: Item, start: int, a: int, c: int) -> None:
    entry = start + 1 + 2 * item.lists[start]
    item.lists[entry], item.lists[entry + 1] = a, c
    item.lists[start] += 1


@inline
def _live(item: Item, cells: int, tag: int, group: int) -> int:
    """The lanes of a vector of weights that stand for terminals, in its first `cells` groups."""
    each_group = 0xFF if group == 1 else 0x55 if group == 2 else 0x11 if group == 4 else 1
    tags = first_lanes(min(item.shape.preterminals - tag, group))
    return first_lanes(cells * group) & tags * each_group


@inline
def _read_line(item: Item, line: Line) -> None:
    (i, a, c), chart, at, start = line, item.chart, item.at, weights_of(item, line)
    step, shift = terminal_offset(item.shape, 0, 1, 0, 0), item.gauge[0] * (a + c)
    for tag in range(0, item.shape.preterminals, at.group):
        for p in range(0, item.m - c + 1, LANES // at.group):
            first = terminal_offset(item.shape, i, p, a, c) + tag
            live = _live(item, item.m - c + 1 - p, tag, at.group)
            row = zeros(chart)
            if at.group < LANES or allowed(chart, TERMINALS, first, live):
                row = gather(chart, TERMINALS, first, live, at.group, step, shift)
            put(chart, start + p * at.width, row)
        start += at.row


@helper
def read_terminals(item: Item) -> None:
    """List the lines, and read their weights."""
    item.gauge[0] = _choose_gauge(item) if bounded(item.chart) else 0.0
    for i in range(item.n + 1):
        for which in range(LISTS):
            item.lists[list_at(item, i, which)] = 0
    for i in range(item.n + 1):
        for a in range(min(item.at.src_phrase, item.n - i) + 1):
            for c in range(a == 0, item.at.tgt_phrase + 1):
                if _occurs(item, (i, a, c)):
                    _read_line(item, (i, a, c))
                    _append(item, list_at(item, i, STARTING if a else EMPTY), a, c)
                    if a:
                        _append(item, list_at(item, i + a, ENDING), a, c)


@inline
def _rule_entry(item: Item, table: int, k: int, A: int, Q: int, B: int) -> int:
    """Where a table has a rule for a vector's first cell."""
    group, (own, other) = item.at.group, (A, B) if table == UP else (B, A)
    vector, lane = (Q, own) if table < BY_TAG else (own, Q)
    vector = (k * item.at.width + other) * group + (vector & group - 1)
    return rules_of(item.at, table, Q & -group, own & -group) + vector * LANES + (lane & group - 1)


@inline
def _move_rule(item: Item, k: int, A: int, Q: int, B: int, counts: bool) -> None:
    chart, offset = item.chart, rule_offset(item.shape, k, A, Q, B)
    if counts:
        above = zero(chart)
        for lane in range(0, LANES, item.at.group):
            above += get(chart, _rule_entry(item, SUMS, k, A, Q, B) + lane)
        emit(chart, RULES, offset, get(chart, _rule_entry(item, BY_TAG, k, A, Q, B)) * above)
    else:
        rule = weight(chart, RULES, offset, 0.0)
        for lane in range(0, LANES, item.at.group):
            for table in (UP, DOWN, BY_TAG):
                put(chart, _rule_entry(item, table, k, A, Q, B) + lane, rule)


@helper
def move_rules(item: Item, counts: bool) -> None:
    """Read the rules' weights into their tables, or emit their `counts`."""
    if not counts:
        clear(item.chart, rules_of(item.at, UP, 0, 0), TABLES * item.at.table)
    for k in range(item.shape.moves):
        for A in range(item.shape.symbols):
            for Q in range(item.shape.preterminals):
                for B in range(item.shape.symbols):
                    _move_rule(item, k, A, Q, B, counts)


@inline
def _make(item: Item, arcs: int, tag: int, terminals: Element, down: bool, group: int) -> None:
    """Add the arcs of one vector of weights."""
    chart, (along, across) = item.chart, arc_steps(item, group)
    for block in range(0, width_of(item, group), LANES):
        rules, first = rules_of(item.at, DOWN if down else UP, tag, block), arcs + block * along
        if group == LANES and not support(load(chart, first)):
            for side in range(1 + down):
                clear(chart, first - side * item.at.line, along * LANES)
        add(chart, first, terminals)
        for kind in range(item.at.kinds):
            arc = times_matrix(chart, terminals, group, rules + kind * group * LANES, LANES)
            add(chart, first + (1 + kind) * across, arc)


@inline
def _retire(item: Item, arcs: int, tag: int, terminals: Element, group: int) -> Element:
    """Add to the outside values of the rules, and return the counts of one vector of weights."""
    chart, at, (along, across) = item.chart, item.at, arc_steps(item, group)
    share = zeros(chart)
    for block in range(0, width_of(item, group), LANES):
        rules, sums = rules_of(at, BY_TAG, tag, block), rules_of(at, SUMS, tag, block)
        for kind in range(at.kinds):
            above = load(chart, arcs - at.line + block * along + (1 + kind) * across)
            share += times_matrix(chart, above, group, rules + kind * group * LANES, LANES)
            add_outer(chart, above, terminals, group, sums + kind * group * LANES, LANES)
    return terminals * share


@inline
def _move_line(item: Item, line: Line, down: bool, counts: bool, group: int) -> None:
    (i, a, c), chart, at, start = line, item.chart, item.at, arcs_of(item, line)
    step, along = terminal_offset(item.shape, 0, 1, 0, 0), arc_steps(item, group)[0]
    if not counts:  # of interleaved rows, `_make` clears the rest where there is a terminal
        for where in range(start - down * at.line, start + at.line + LANES, along * LANES):
            put(chart, where, zeros(chart))
    for tag in range(0, item.shape.preterminals, group):
        row = weights_of(item, line) + tag // group * at.row
        for p in range(0, item.m - c + 1, LANES // group):
            terminals, arcs = load(chart, row + p * at.width), start + p * at.width * along
            if support(terminals) and counts:
                first = terminal_offset(item.shape, i, p, a, c) + tag
                live = _live(item, item.m - c + 1 - p, tag, group)
                found = _retire(item, arcs, tag, terminals, group)
                scatter(chart, TERMINALS, first, live, group, step, found)
            elif support(terminals):
                _make(item, arcs, tag, terminals, down, group)


@inline
def move_arcs(item: Item, i: int, down: bool, counts: bool, group: int) -> None:
    """Make the arcs of the lines that start at `i`, or on the way `down` end there; or emit those
    lines' `counts`, and add to the outside values of the rules."""
    for which in (EMPTY, ENDING if down else STARTING):
        for number in range(item.lists[list_at(item, i, which)]):
            _move_line(item, listed(item, i, which, number), down, counts, group)
