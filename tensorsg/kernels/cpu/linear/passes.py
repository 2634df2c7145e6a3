"""The inside and the outside pass: a sweep up from children to parents, and one `down`.

Each cell sums over the *other* ends of its edges: its children on the way up, and its parents on
the way down. Within a source span, a *term* is a line of terminals at one of its ends. It has a
move for each end of the target. For all the cells of a row, a move finds the arc and the other cell
at the same distance, so it is the product of two shifted rows.

A shifted row may overhang. What it reads there is finite, and meets either a zero arc or a lane
that is dropped; what it adds there meets a zero terminal.
"""

from typing import NamedTuple

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.elements import Element, get, keep, load, put, support, zero, zeros
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.linear.arcs import add, clear, move_arcs, move_rules, read_terminals
from tensorsg.kernels.cpu.linear.groups import add_outer, times_matrix
from tensorsg.kernels.cpu.linear.layout import (
    EMPTY,
    ENDING,
    LEFT,
    LINE,
    OTHER,
    RIGHT,
    STARTING,
    TERM,
    WORDS,
    Item,
    arc_steps,
    arcs_of,
    cell,
    first_lanes,
    list_at,
    listed,
    source_cells,
    width_of,
)
from tensorsg.kernels.cpu.machine import lost_range, stopped
from tensorsg.kernels.cpu.parts import emit, weight
from tensorsg.kernels.cpu.recurrence import ROOT
from tensorsg.kernels.linear import FINITE, LINEAR, ROOTS, STOPS

_STEPS_A_CHECK = 4


class Run(NamedTuple):
    """The neighbouring cells that one vector serves, with the terms to sum there."""

    cells: int
    """Those of the source span."""
    words: int
    """In the target; 0 in an FSTG, which has one row."""
    p: int
    length: int
    first_term: int
    stop_term: int


@inline
def _list_terms(item: Item, i: int, j: int, down: bool, group: int) -> int:
    """List a source span's, and count them. Those that stay within the span come last."""
    terms, count, across = item.terms, 0, arc_steps(item, group)[1]
    for has_source in (True, False):
        for src_right in range(1 if item.shape.moves == FINITE else 2):
            position, (left, right) = (j, (3, 1)) if src_right else (i, (0, 2))  # the moves' k
            which = (STARTING if src_right == down else ENDING) if has_source else EMPTY
            for number in range(item.lists[list_at(item, position, which)]):
                _, a, c = line = listed(item, position, which, number)
                if a > j - i and not down:
                    continue
                more, arcs, t = a if down else -a, arcs_of(item, line), TERM * count
                other = source_cells(item, i - more * (1 - src_right), j + more * src_right)
                terms[t + LEFT] = arcs + (1 + left * item.at.width) * across
                terms[t + RIGHT] = arcs + (1 + right * item.at.width) * across
                terms[t + OTHER] = other + down * item.at.to_outside
                terms[t + WORDS], terms[t + LINE], count = c, arcs, count + 1
    return count


@inline
def _move(
    item: Item, sums: Element, inside: Element, places: tuple[int, int, int], down: bool, group: int
) -> Element:
    """`sums` plus one move at one vector. On the way `down`, its arcs get outside values too."""
    chart, across, (line, arcs, other) = item.chart, arc_steps(item, group)[1], places
    if group == 1 or support(load(chart, line)):
        for block in range(0, width_of(item, group), LANES):
            others, first = load(chart, other + block), arcs + block * across
            sums += times_matrix(chart, others, group, first, across)
            if down:
                add_outer(chart, others, inside, group, first - item.at.line, across)
    return sums


@inline
def _pull(item: Item, run: Run, down: bool, group: int) -> None:
    chart, terms, width, words, p = item.chart, item.terms, width_of(item, group), run.words, run.p
    live, along = first_lanes(run.length * group), arc_steps(item, group)[0]
    for block in range(0, width, LANES):
        own = run.cells + item.rows[words] + p * width + block
        inside, left, right = keep(load(chart, own), live), zeros(chart), zeros(chart)
        for t in range(TERM * run.first_term, TERM * run.stop_term, TERM):
            c, line, other = terms[t + WORDS], terms[t + LINE], terms[t + OTHER] + p * width
            if item.shape.moves == LINEAR:
                if c > (item.m - words if down else words):
                    continue
                other += item.rows[words + c if down else words - c]
                x = ((p + words - c * (not down)) * width + block) * along
                places = line + x, terms[t + RIGHT] + x, other
                right = _move(item, right, inside, places, down, group)
            x = ((p - c * down) * width + block) * along
            places = line + x, terms[t + LEFT] + x, other + (-c if down else c) * width
            left = _move(item, left, inside, places, down, group)
        add(chart, own + down * item.at.to_outside, keep(left + right, live))


@inline
def _pull_singly(item: Item, run: Run, down: bool) -> None:
    """At an FSTG's cell of one symbol. Overlapping vectors would wait for each other's stores."""
    chart, own = item.chart, run.cells + run.p + down * item.at.to_outside
    for t in range(TERM * run.first_term, TERM * run.stop_term, TERM):
        c = item.terms[t + WORDS]
        arc, other = item.terms[t + LEFT] + run.p - c * down, get(chart, own + (-c if down else c))
        put(chart, own, get(chart, own) + other * get(chart, arc))
        if down:
            arc -= item.at.line
            put(chart, arc, get(chart, arc) + other * get(chart, run.cells + run.p))


@inline
def _visit(item: Item, i: int, j: int, down: bool, group: int) -> None:
    """Find the inside values of a source span's cells, or on the way `down` their outside values.

    An LTG goes by rows. An FSTG has one, which takes the terms with source words at once, and then
    the others cell by cell.
    """
    m, cells, count = item.m, source_cells(item, i, j), _list_terms(item, i, j, down, group)
    rows, at_once = m + 1, count
    if item.shape.moves == FINITE:
        rows, at_once = 1, count - item.lists[list_at(item, i, EMPTY)]
    for turn in range(rows):
        words = rows - 1 - turn if down else turn
        for p in range(0, m + 1 - words, LANES // group):
            _pull(item, Run(cells, words, p, m + 1 - words - p, 0, at_once), down, group)
    for turn in range(m + 1 if at_once < count else 0):
        run = Run(cells, 0, turn if down else m - turn, 1, at_once, count)
        if group == 1:
            _pull_singly(item, run, down)
        else:
            _pull(item, run, down, group)


@inline
def _step(item: Item, i: int, down: bool, group: int) -> None:
    """Visit the source spans that start at `i`."""
    n, is_finite = item.n, item.shape.moves == FINITE
    # An LTG's first step down meets every line, and its arcs are kept.
    for position in range(i, i + 1 if is_finite or not down else 0 if i else n + 1):
        move_arcs(item, position, down, False, group)
    shortest = n if is_finite else i
    for turn in range(n + 1 - shortest):
        _visit(item, i, n - turn if down else shortest + turn, down, group)
    if down:
        move_arcs(item, i, down, True, group)


@inline
def _sweep(item: Item, down: bool) -> None:
    """The group is passed on as a constant, so that each size gets code of its own."""
    for turn in range(item.n + 1):
        if stopped(item.chart) if turn % _STEPS_A_CHECK else lost_range(item.chart):
            return
        i = turn if down else item.n - turn
        if item.at.group == 1:
            _step(item, i, down, 1)
        elif item.at.group == 2:
            _step(item, i, down, 2)
        elif item.at.group == 4:
            _step(item, i, down, 4)
        else:
            _step(item, i, down, LANES)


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
    read_terminals(item)
    move_rules(item, False)
    clear(chart, at.inside, at.to_outside)
    for A in range(item.shape.symbols):
        stop = weight(chart, STOPS, A, 0.0)
        for number in range(_empty_cells(item)):
            put(chart, _empty_cell(item, number) + A, stop)
    _sweep(item, False)
    put(chart, ROOT, zero(chart))
    for A in range(item.shape.symbols):
        through = weight(chart, ROOTS, A, 0.0) * get(chart, whole + A)
        put(chart, ROOT, get(chart, ROOT) + through)
    return -item.gauge[0] * (item.n + item.m)


@helper
def outside(item: Item, seed: Element) -> None:
    chart, at, whole = item.chart, item.at, cell(item, (0, item.n, 0, item.m))
    clear(chart, at.inside + at.to_outside, at.to_outside)
    for A in range(item.shape.symbols):
        above, own = seed * weight(chart, ROOTS, A, 0.0), whole + A
        emit(chart, ROOTS, A, above * get(chart, own))
        put(chart, own + at.to_outside, above)
    _sweep(item, True)
    move_rules(item, True)
    for A in range(item.shape.symbols):
        count = zero(chart)
        for number in range(_empty_cells(item)):
            own = _empty_cell(item, number) + A
            count += get(chart, own) * get(chart, own + at.to_outside)
        emit(chart, STOPS, A, count)
