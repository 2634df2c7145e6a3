"""The inside and the outside pass: a sweep up from children to parents, and one `down`.

Within a source span, a *term* is a move with one line of terminals. For all the cells of a row it
finds the arc and the child at the same distance, so it is the product of two shifted rows.
"""

import math
from typing import NamedTuple

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.elements import Element, bounded, get, keep, load, put, support, zero
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.linear.arcs import (
    clear,
    make_arcs,
    move_rules,
    read_terminals,
    retire_arcs,
)
from tensorsg.kernels.cpu.linear.layout import (
    ARC,
    CHILD,
    EMPTY,
    ENDING,
    LINE,
    SLIDES,
    STARTING,
    TERM,
    WORDS,
    Item,
    arcs_of,
    cell,
    corner,
    first_lanes,
    list_at,
    listed,
    source_cells,
    terminal_offset,
)
from tensorsg.kernels.cpu.machine import lost_range
from tensorsg.kernels.cpu.parts import emit, score, weight
from tensorsg.kernels.cpu.recurrence import ROOT
from tensorsg.kernels.linear import FINITE, LINEAR, ROOTS, STOPS, TERMINALS

_GAUGE_SAMPLES = 8


class Row(NamedTuple):
    """Neighbouring cells of one source span, with the terms that may build them."""

    cells: int
    """Where symbol 0 has p = 0."""
    words: int
    """In the target. An FSTG's cells differ in it, and give the most."""
    start: int
    stop: int
    first_term: int
    stop_term: int


@inline
def _list_terms(item: Item, i: int, j: int) -> int:
    """List a source span's, and count them. Those whose child has the same span come last."""
    terms, count = item.terms, 0
    for has_source in (True, False):
        for k in range(item.shape.moves):
            src_left, tgt_left = corner(k)
            position = i if src_left else j
            which = (STARTING if src_left else ENDING) if has_source else EMPTY
            for number in range(item.lists[list_at(item, position, which)]):
                _, a, c = line = listed(item, position, which, number)
                if a > j - i:
                    break
                child = source_cells(item, i + a, j) if src_left else source_cells(item, i, j - a)
                start, t = arcs_of(item, line) - (0 if tgt_left else c), TERM * count
                terms[t + LINE] = start
                terms[t + ARC] = start + (1 + k * item.shape.symbols**2) * item.at.row
                terms[t + CHILD] = child + (c if tgt_left else 0)
                terms[t + WORDS], terms[t + SLIDES], count = c, not tgt_left, count + 1
    return count


@inline
def _operands(item: Item, row: Row, t: int, p: int) -> tuple[int, int, int]:
    """For a term at the parent p: its line's first row, its move's first arc, and its child."""
    terms, along = item.terms, p + (row.words if item.terms[t + SLIDES] else 0)
    child = terms[t + CHILD] + item.rows[row.words - terms[t + WORDS]] + p
    return terms[t + LINE] + along, terms[t + ARC] + along, child


@inline
def _add(chart: Chart, where: int, x: Element) -> None:
    put(chart, where, load(chart, where) + x)


@inline
def _pass_down(item: Item, arc: int, child: int, above: Element) -> None:
    """Add to the outside values of an arc and of its child."""
    _add(item.chart, arc + item.at.to_arc_outside, above * load(item.chart, child))
    _add(item.chart, child + item.at.to_outside, above * load(item.chart, arc))


@inline
def _one_symbol(item: Item, row: Row, down: bool) -> None:
    """The parent's vector stays in a register."""
    chart = item.chart
    for p in range(row.start, row.stop, LANES):
        live, parent = first_lanes(row.stop - p), row.cells + p
        own = keep(load(chart, parent + item.at.to_outside), live) if down else load(chart, parent)
        for t in range(TERM * row.first_term, TERM * row.stop_term, TERM):
            if item.terms[t + WORDS] <= row.words:
                _, arc, child = _operands(item, row, t, p)
                if down:
                    _pass_down(item, arc, child, own)
                else:
                    own += load(chart, arc) * keep(load(chart, child), live)
        if not down:
            put(chart, parent, own)


@inline
def _mix(item: Item, parent: int, arcs: int, child: int, live: int, down: bool) -> None:
    """One term at one vector of cells, for each pair of symbols. Zeros are not passed on."""
    chart, at, symbols = item.chart, item.at, item.shape.symbols
    if down:
        for A in range(symbols):
            above = keep(load(chart, parent + at.to_outside + A * at.symbol), live)
            for B in range(symbols if support(above) else 0):
                _pass_down(item, arcs + (A * symbols + B) * at.row, child + B * at.symbol, above)
    else:
        for B in range(symbols):
            below = keep(load(chart, child + B * at.symbol), live)
            for A in range(symbols if support(below) else 0):
                arc = load(chart, arcs + (A * symbols + B) * at.row)
                _add(chart, parent + A * at.symbol, arc * below)


@inline
def _many_symbols(item: Item, row: Row, down: bool) -> None:
    """Only the lanes where a term has a terminal are live."""
    for t in range(TERM * row.first_term, TERM * row.stop_term, TERM):
        if item.terms[t + WORDS] <= row.words:
            for p in range(row.start, row.stop, LANES):
                line, arcs, child = _operands(item, row, t, p)
                live = first_lanes(row.stop - p) & support(load(item.chart, line))
                if live:
                    _mix(item, row.cells + p, arcs, child, live, down)


@inline
def _visit(item: Item, i: int, j: int, down: bool) -> None:
    """Pass values along the edges into a source span's cells.

    An LTG goes by rows. An FSTG has one, which takes the terms with source words at once, and then
    the others cell by cell.
    """
    m, cells, count = item.m, source_cells(item, i, j), _list_terms(item, i, j)
    between = count - item.lists[list_at(item, i, EMPTY)]
    for turn in range(m + 1):
        words = m - turn if down else turn
        if item.shape.moves == LINEAR:
            row = Row(cells + item.rows[words], words, 0, m + 1 - words, 0, count)
        elif words:
            row = Row(cells, words, m - words, m - words + 1, between, count)
        else:
            row = Row(cells, m, 0, m + 1, 0, between)
        if item.shape.symbols == 1:
            _one_symbol(item, row, down)
        else:
            _many_symbols(item, row, down)


@helper
def _up(item: Item, i: int) -> None:
    make_arcs(item, i)
    for j in range(i if item.shape.moves == LINEAR else item.n, item.n + 1):
        _visit(item, i, j, False)


@helper
def _down(item: Item, i: int) -> None:
    if item.shape.moves == FINITE:  # an LTG's arcs serve many spans, so it has kept them
        make_arcs(item, i)
    for j in range(item.n, (i if item.shape.moves == LINEAR else item.n) - 1, -1):
        _visit(item, i, j, True)
    retire_arcs(item, i)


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
def _empty_cells(item: Item) -> int:
    return 1 if item.shape.moves == FINITE else (item.n + 1) * (item.m + 1)


@inline
def _empty_cell(item: Item, number: int) -> int:
    i, p = item.n - number // (item.m + 1), item.m - number % (item.m + 1)
    return cell(item, (i, i, p, p))


@helper
def inside(item: Item) -> float:
    chart, at, whole = item.chart, item.at, cell(item, (0, item.n, 0, item.m))
    item.gauge[0] = _choose_gauge(item) if bounded(chart) else 0.0
    read_terminals(item)
    move_rules(item, False)
    clear(chart, at.inside, at.to_outside)
    for A in range(item.shape.symbols):
        stop = weight(chart, STOPS, A, 0.0)
        for number in range(_empty_cells(item)):
            put(chart, _empty_cell(item, number) + A * at.symbol, stop)
    for i in range(item.n, -1, -1):
        if lost_range(chart):
            return 0.0
        _up(item, i)
    put(chart, ROOT, zero(chart))
    for A in range(item.shape.symbols):
        through = weight(chart, ROOTS, A, 0.0) * get(chart, whole + A * at.symbol)
        put(chart, ROOT, get(chart, ROOT) + through)
    return -item.gauge[0] * (item.n + item.m)


@helper
def outside(item: Item, seed: Element) -> None:
    chart, at, whole = item.chart, item.at, cell(item, (0, item.n, 0, item.m))
    clear(chart, at.inside + at.to_outside, at.to_outside)
    clear(chart, at.rule_sums, at.weights - at.rule_sums)
    for A in range(item.shape.symbols):
        above, own = seed * weight(chart, ROOTS, A, 0.0), whole + A * at.symbol
        emit(chart, ROOTS, A, above * get(chart, own))
        put(chart, own + at.to_outside, above)
    for i in range(item.n + 1):
        if lost_range(chart):
            return
        _down(item, i)
    move_rules(item, True)
    for A in range(item.shape.symbols):
        count = zero(chart)
        for number in range(_empty_cells(item)):
            own = _empty_cell(item, number) + A * at.symbol
            count += get(chart, own) * get(chart, own + at.to_outside)
        emit(chart, STOPS, A, count)
