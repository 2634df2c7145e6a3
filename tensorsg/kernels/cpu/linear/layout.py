"""Where the linear recurrence keeps things, in its chart and in its score tensors.

A *row* runs over the target positions p, and is padded to whole vectors. In an LTG each source span
has, for each symbol, a *triangle* with a row for each number of target words. In an FSTG each
source position has one row a symbol.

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
there. A list is its length, then each line's a and c, with the shorter ones first."""
WORDS, LINE, ARC, CHILD, SLIDES, TERM = range(6)
"""A term's record: c; where the parent at p = 0 finds its line, its move's arcs and its child's
rows; and whether a wider parent's terminal lies further on, as it does at the right end."""


class Layout(NamedTuple):
    """The chart starts with ROOT's vector."""

    src_phrase: int
    """La, or n if that is less."""
    tgt_phrase: int
    phrases: int
    """How many (a, c) there are."""
    row: int
    """The size of a row that has every p."""
    symbol: int
    """From one symbol's cells to the next's."""
    kinds: int
    """How many (k, A, B) there are."""
    rules: int
    """`[kinds, P]` weights."""
    rule_sums: int
    """Their outside values, a vector each."""
    weights: int
    """`[lines, P, row]`"""
    arcs: int
    """For each line: a row that is zero where it has no terminal, the arcs `[kinds, row]`, their
    outside values, and a vector for shifted rows to overhang. An FSTG keeps one i at a time."""
    to_arc_outside: int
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
def _triangle(side: int) -> int:
    """The size of rows of 1, 2, ... `side` cells."""
    whole, rest = side // LANES, side % LANES
    return LANES * (whole + 1) * (LANES // 2 * whole + rest)


@inline
def _layout(shape: Shape, n: int, m: int, triangle: int) -> Layout:
    src_phrase, tgt_phrase = min(shape.src_phrase, n), min(shape.tgt_phrase, m)
    phrases, row = (src_phrase + 1) * (tgt_phrase + 1), (m + LANES) & -LANES
    kinds = shape.moves * shape.symbols**2
    spans, symbol, with_arcs = (n + 1) * (n + 2) // 2, triangle, n + 1
    if shape.moves == FINITE:
        spans, symbol, with_arcs = n + 1, row, 1
    rule_sums = LANES + ((kinds * shape.preterminals + LANES) & -LANES)
    weights = rule_sums + kinds * shape.preterminals * LANES
    arcs = weights + (n + 1) * phrases * shape.preterminals * row
    inside = arcs + with_arcs * phrases * ((1 + 2 * kinds) * row + LANES)
    to_outside = spans * shape.symbols * symbol + LANES
    return Layout(
        src_phrase=src_phrase,
        tgt_phrase=tgt_phrase,
        phrases=phrases,
        row=row,
        symbol=symbol,
        kinds=kinds,
        rules=LANES,
        rule_sums=rule_sums,
        weights=weights,
        arcs=arcs,
        to_arc_outside=kinds * row,
        inside=inside,
        to_outside=to_outside,
        cells=inside + 2 * to_outside,
    )


def plan(problem: Problem) -> Plan:
    shape = shape_of(problem)
    n, m = (x.contiguous().numpy() for x in problem.index)
    longest, widest = int(n.max(initial=0)), int(m.max(initial=0))
    at = _layout.py_func(shape, longest, widest, _triangle.py_func(widest + 1))  # type: ignore[attr-defined]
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
    at = _layout(data.shape, n, m, _triangle(m + 1))
    most_terms = TERM * LINEAR * at.phrases
    gauge, rows = view(scratch, 0, 1, np.float64), view(scratch, 8, m + 1, np.int64)
    terms = view(scratch, 8 * (m + 2), most_terms, np.int64)
    lists = view(
        scratch, 8 * (m + 2 + most_terms), (n + 1) * LISTS * (1 + 2 * at.phrases), np.int64
    )
    for words in range(m + 1):
        rows[words] = 0 if data.shape.moves == FINITE else _triangle(m - words)
    return Item(chart, data.shape, at, n, m, gauge, rows, terms, lists)


@inline
def corner(k: int) -> tuple[bool, bool]:
    """Whether move `k` takes from the left of the source, and of the target."""
    return k % 2 == 0, (k == 0) | (k == 3)


@inline
def child_of(span: Span, k: int, a: int, c: int) -> Span:
    """What remains when move `k` takes `a` source and `c` target words."""
    (i, j, p, q), (src_left, tgt_left) = span, corner(k)
    i, p = i + a * src_left, p + c * tgt_left
    return i, j - a * (1 - src_left), p, q - c * (1 - tgt_left)


@inline
def source_cells(item: Item, i: int, j: int) -> int:
    """Where the cells of a source span start."""
    number = i if item.shape.moves == FINITE else (j * (j + 1) >> 1) + i
    return item.at.inside + number * item.shape.symbols * item.at.symbol


@inline
def cell(item: Item, span: Span) -> int:
    """That of symbol 0."""
    i, j, p, q = span
    return source_cells(item, i, j) + item.rows[q - p] + p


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
    return item.at.weights + _line_number(item.at, *line) * item.shape.preterminals * item.at.row


@inline
def arcs_of(item: Item, line: Line) -> int:
    (i, a, c), at = line, item.at
    number = _line_number(at, 0 if item.shape.moves == FINITE else i, a, c)
    return at.arcs + number * (at.row + 2 * at.to_arc_outside + LANES)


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
