"""From rules and terminals to arcs, and from the arcs' outside values back to counts.

    arc(k, A, B) = sum over Q of rule(k, A, Q, B) terminal_Q

A line whose terminals are all forbidden is not listed, and costs nothing more.
"""

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.elements import get, load, put, support, total, zeros
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.linear.layout import (
    EMPTY,
    ENDING,
    LISTS,
    STARTING,
    Item,
    Line,
    arcs_of,
    first_lanes,
    list_at,
    listed,
    rule_offset,
    terminal_offset,
    weights_of,
)
from tensorsg.kernels.cpu.linear.strided import allowed, gather, scatter
from tensorsg.kernels.cpu.parts import emit, weight
from tensorsg.kernels.linear import RULES, TERMINALS


@helper
def clear(chart: Chart, start: int, size: int) -> None:
    """Zero whole vectors."""
    for where in range(start, start + size, LANES):
        put(chart, where, zeros(chart))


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
def _read_line(item: Item, line: Line) -> None:
    (i, a, c), chart, start = line, item.chart, weights_of(item, line)
    step, shift = terminal_offset(item.shape, 0, 1, 0, 0), item.gauge[0] * (a + c)
    for p in range(0, item.m - c + 1, LANES):
        first = terminal_offset(item.shape, i, p, a, c)
        for tag in range(item.shape.preterminals):
            row = gather(chart, TERMINALS, first + tag, step, item.m - c + 1 - p, shift)
            put(chart, start + tag * item.at.row + p, row)


@helper
def read_terminals(item: Item) -> None:
    """List the lines, and read their weights."""
    for i in range(item.n + 1):
        for which in range(LISTS):
            item.lists[list_at(item, i, which)] = 0
    for i in range(item.n, -1, -1):
        for a in range(min(item.at.src_phrase, item.n - i) + 1):
            for c in range(a == 0, item.at.tgt_phrase + 1):
                if _occurs(item, (i, a, c)):
                    _read_line(item, (i, a, c))
                    _append(item, list_at(item, i, STARTING if a else EMPTY), a, c)
                    if a:
                        _append(item, list_at(item, i + a, ENDING), a, c)


@helper
def move_rules(item: Item, counts: bool) -> None:
    """Read the rules' weights, or emit their `counts`."""
    chart, shape, at = item.chart, item.shape, item.at
    for kind in range(at.kinds):
        move_and_parent, child = divmod(kind, shape.symbols)
        for tag in range(shape.preterminals):
            offset = rule_offset(shape, 0, move_and_parent, tag, child)
            rule = kind * shape.preterminals + tag
            if counts:
                above = total(load(chart, at.rule_sums + rule * LANES))
                emit(chart, RULES, offset, get(chart, at.rules + rule) * above)
            else:
                put(chart, at.rules + rule, weight(chart, RULES, offset, 0.0))


@inline
def _make(item: Item, line: Line) -> None:
    chart, at, tags = item.chart, item.at, item.shape.preterminals
    start, weights = arcs_of(item, line), weights_of(item, line)
    clear(chart, start, at.row + 2 * at.to_arc_outside + LANES)
    for p in range(0, item.m - line[2] + 1, LANES):
        present = zeros(chart)
        for tag in range(tags):
            present += load(chart, weights + tag * at.row + p)
        put(chart, start + p, present)
        for kind in range(at.kinds if support(present) else 0):
            arc, rules = zeros(chart), at.rules + kind * tags
            for tag in range(tags):
                arc += get(chart, rules + tag) * load(chart, weights + tag * at.row + p)
            put(chart, start + (1 + kind) * at.row + p, arc)


@inline
def _retire(item: Item, line: Line) -> None:
    (i, a, c), chart, at, tags = line, item.chart, item.at, item.shape.preterminals
    outside, weights = arcs_of(item, line) + at.row + at.to_arc_outside, weights_of(item, line)
    step = terminal_offset(item.shape, 0, 1, 0, 0)
    for p in range(0, item.m - c + 1, LANES):
        for tag in range(tags):
            terminals, share = load(chart, weights + tag * at.row + p), zeros(chart)
            if not support(terminals):
                continue
            for kind in range(at.kinds):
                above, rule = load(chart, outside + kind * at.row + p), kind * tags + tag
                share += get(chart, at.rules + rule) * above
                sums = at.rule_sums + rule * LANES
                put(chart, sums, load(chart, sums) + terminals * above)
            offset = terminal_offset(item.shape, i, p, a, c) + tag
            scatter(chart, TERMINALS, offset, step, item.m - c + 1 - p, terminals * share)


@helper
def make_arcs(item: Item, i: int) -> None:
    """Those of the lines from source position `i`, with outside values of zero."""
    for which in (EMPTY, STARTING):
        for number in range(item.lists[list_at(item, i, which)]):
            _make(item, listed(item, i, which, number))


@helper
def retire_arcs(item: Item, i: int) -> None:
    """Emit the counts of the lines from `i`, and add to the outside values of the rules."""
    for which in (EMPTY, STARTING):
        for number in range(item.lists[list_at(item, i, which)]):
            _retire(item, listed(item, i, which, number))
