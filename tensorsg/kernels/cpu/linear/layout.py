"""Where the linear recurrence keeps things, in its chart and in its score tensors.

A *row* runs over the target positions p, with a cell's symbols side by side, and is padded to whole
vectors. In an LTG each source span has a *triangle* with a row for each number of target words. In
an FSTG each source position has one row.

A *group* is the lanes that one cell has in a vector: 1, 2, 4 or all 8. So one symbol fills a vector
with eight cells, and many symbols fill it with one. More than eight take several *blocks*.

A *line* (i, a, c) is the terminals that have the a source words from i and any c target words.
"""

from typing import NamedTuple

import numpy as np

from tensorsg.jit import inline
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.machine import view
from tensorsg.kernels.cpu.recurrence import Plan
from tensorsg.kernels.linear import FINITE, LINEAR, Shape, shape_of
from tensorsg.kernels.problem import Problem

Span = tuple[int, int, int, int]
"""(i, j, p, q)"""
Line = tuple[int, int, int]
"""(i, a, c)"""
EMPTY, STARTING, ENDING, LISTS = range(4)
"""A source position lists the lines at it that have no source word, and those that start or end
there. A list is its length, then each line's a and c."""
WORDS, LINE, LEFT, RIGHT, OTHER, TERM = range(6)
"""A term's record: c; where its line's arcs start, and those of its moves at the target's left and
right ends; and where the other source span's cells do."""
UP, DOWN, BY_TAG, SUMS, TABLES = range(5)
"""The tables of rules. Their lanes are the parent, the child and the preterminal; `SUMS` has the
outside values of `BY_TAG`."""


class Layout(NamedTuple):
    """The chart starts with ROOT's vector."""

    src_phrase: int
    """La, or n if that is less."""
    tgt_phrase: int
    phrases: int
    """How many (a, c) there are."""
    group: int
    width: int
    """The size of a cell: N, rounded up to whole groups."""
    row: int
    """The size of a row that has every p."""
    span: int
    """The size of a source span's cells."""
    kinds: int
    """How many (k, symbol) there are, padding included."""
    table: int
    """The size of a table of rules. They follow ROOT's vector."""
    tag_rows: int
    weights: int
    """`[lines, tag_rows, row]`: a row for each group of preterminals."""
    arcs: int
    """For each line: the arcs' outside values, the arcs, and a vector for shifted rows to overhang.
    An FSTG keeps one i at a time."""
    line: int
    """The size of a line's arcs: a row that is zero where it has no terminal, then `[kinds, row]`.
    A row's lanes are the parent on the way up, and the child on the way down."""
    inside: int
    to_outside: int
    """From a cell's inside value to its outside value."""
    cells: int


class Data(NamedTuple):
    shape: Shape
    src_lengths: np.ndarray
    tgt_lengths: np.ndarray


class Item(NamedTuple):
    chart: Chart
    shape: Shape
    at: Layout
    n: int
    m: int
    gauge: np.ndarray
    """`[1]`: added to a terminal's score once for each of its words, to keep values near one."""
    rows: np.ndarray
    """Where each row of a triangle starts, by its number of target words."""
    terms: np.ndarray
    lists: np.ndarray


@inline
def _triangle(side: int, group: int, width: int) -> int:
    """The size of rows of 1, 2, ... `side` cells."""
    cells = LANES // group
    whole, rest = divmod(side, cells)
    return width * cells * (whole + 1) * (cells * whole + 2 * rest) // 2


@inline
def _cell_size(symbols: int) -> tuple[int, int]:
    """(group, width)"""
    group = LANES if symbols > 4 else 4 if symbols > 2 else max(symbols, 1)
    return group, (symbols + group - 1) & -group


@inline
def _layout(shape: Shape, n: int, m: int, group: int, width: int, triangle: int) -> Layout:
    src_phrase, tgt_phrase = min(shape.src_phrase, n), min(shape.tgt_phrase, m)
    phrases, row = (src_phrase + 1) * (tgt_phrase + 1), ((m + 1) * width + LANES - 1) & -LANES
    kinds, tag_rows = shape.moves * width, (shape.preterminals + group - 1) // group
    spans, span, with_arcs = (n + 1) * (n + 2) // 2, triangle, n + 1
    if shape.moves == FINITE:
        spans, span, with_arcs = n + 1, row, 1
    table, line = tag_rows * width * kinds * LANES, (1 + kinds) * row
    weights = LANES + TABLES * table
    arcs = weights + (n + 1) * phrases * tag_rows * row
    inside = arcs + with_arcs * phrases * (2 * line + LANES)
    to_outside = spans * span + row  # shifted rows overhang
    return Layout(
        src_phrase=src_phrase,
        tgt_phrase=tgt_phrase,
        phrases=phrases,
        group=group,
        width=width,
        row=row,
        span=span,
        kinds=kinds,
        table=table,
        tag_rows=tag_rows,
        weights=weights,
        arcs=arcs,
        line=line,
        inside=inside,
        to_outside=to_outside,
        cells=inside + 2 * to_outside,
    )


def plan(problem: Problem) -> Plan:
    shape = shape_of(problem)
    n, m = (x.contiguous().numpy() for x in problem.index)
    longest, widest = int(n.max(initial=0)), int(m.max(initial=0))
    size = _cell_size.py_func(shape.symbols)  # type: ignore[attr-defined]
    at = _layout.py_func(shape, longest, widest, *size, _triangle.py_func(widest + 1, *size))  # type: ignore[attr-defined]
    degree = shape.moves * at.phrases * shape.preterminals * shape.symbols
    cells = (n + 1.0) * (m + 1.0)
    if shape.moves != FINITE:
        cells *= (n + 2.0) * (m + 2.0) / 4
    numbers = 2 + widest + TERM * LINEAR * at.phrases + (longest + 1) * LISTS * (1 + 2 * at.phrases)
    return Plan(
        data=Data(shape, n, m),
        cost=cells * (degree * shape.symbols),
        cells=at.cells,
        scratch=8 * numbers,
        degree=degree,
        depth=longest + widest + 2,
    )


@inline
def open_item(chart: Chart, data: Data, scratch: np.ndarray, b: int) -> Item:
    n, m = data.src_lengths[b], data.tgt_lengths[b]
    group, width = _cell_size(data.shape.symbols)
    at = _layout(data.shape, n, m, group, width, _triangle(m + 1, group, width))
    most_terms, listing = TERM * LINEAR * at.phrases, (n + 1) * LISTS * (1 + 2 * at.phrases)
    gauge, rows = view(scratch, 0, 1, np.float64), view(scratch, 8, m + 1, np.int64)
    terms = view(scratch, 8 * (m + 2), most_terms, np.int64)
    lists = view(scratch, 8 * (m + 2 + most_terms), listing, np.int64)
    for words in range(m + 1):
        rows[words] = 0 if data.shape.moves == FINITE else _triangle(m - words, group, width)
    return Item(chart, data.shape, at, n, m, gauge, rows, terms, lists)


@inline
def width_of(item: Item, group: int) -> int:
    """`Layout.width`, as a constant wherever a constant `group` settles it."""
    return group if group < LANES else item.at.width


@inline
def arc_steps(item: Item, group: int) -> tuple[int, int]:
    """In a line's arcs, from one place in a row to the next, and from one row to the next.

    Where a vector has one cell it is never shifted, so the rows' vectors are interleaved.
    """
    return (1, item.at.row) if group < LANES else (1 + item.at.kinds, LANES)


@inline
def source_cells(item: Item, i: int, j: int) -> int:
    """Where the cells of a source span start. They lie in the order of the sweep down."""
    n = item.n
    number = i if item.shape.moves == FINITE else (i * (2 * n + 3 - i) >> 1) + n - j
    return item.at.inside + number * item.at.span


@inline
def cell(item: Item, span: Span) -> int:
    """That of symbol 0."""
    i, j, p, q = span
    return source_cells(item, i, j) + item.rows[q - p] + p * item.at.width


@inline
def list_at(item: Item, position: int, which: int) -> int:
    return (position * LISTS + which) * (1 + 2 * item.at.phrases)


@inline
def listed(item: Item, position: int, which: int, number: int) -> Line:
    entry = list_at(item, position, which) + 1 + 2 * number
    a, c = item.lists[entry], item.lists[entry + 1]
    return position - a * (which == ENDING), a, c


@inline
def _line_number(at: Layout, i: int, a: int, c: int) -> int:
    return i * at.phrases + a * (at.tgt_phrase + 1) + c


@inline
def weights_of(item: Item, line: Line) -> int:
    return item.at.weights + _line_number(item.at, *line) * item.at.tag_rows * item.at.row


@inline
def arcs_of(item: Item, line: Line) -> int:
    (i, a, c), at = line, item.at
    number = _line_number(at, 0 if item.shape.moves == FINITE else i, a, c)
    return at.arcs + number * (2 * at.line + LANES) + at.line


@inline
def rules_of(at: Layout, table: int, tag: int, block: int) -> int:
    """Where a group of preterminals and one of symbols have their `[kinds, group]` vectors."""
    blocks = (at.width + LANES - 1) // LANES
    return LANES + table * at.table + (tag * blocks + block) * at.kinds * LANES


@inline
def rule_offset(shape: Shape, k: int, parent: int, preterminal: int, child: int) -> int:
    return ((k * shape.symbols + parent) * shape.preterminals + preterminal) * shape.symbols + child


@inline
def terminal_offset(shape: Shape, i: int, p: int, a: int, c: int) -> int:
    """That of preterminal 0."""
    phrase = ((i * (shape.m + 1) + p) * (shape.src_phrase + 1) + a) * (shape.tgt_phrase + 1) + c
    return phrase * shape.preterminals


@inline
def first_lanes(count: int) -> int:
    """A bit for each of the first `count` lanes, of which there is at least one."""
    return (1 << min(count, LANES)) - 1
