"""Where the recurrence keeps things, and how it finds a bispan's splits.

Bispans are numbered by their rows in the schedule. Each is on four *lists*, one for each of its
corners: list 2 o has the arrows of orientation o that leave a corner, and 2 o + 1 those that enter.
"""

from typing import NamedTuple

import numpy as np
import torch

from tensorsg.arrays import Array, widen
from tensorsg.jit import helper, inline
from tensorsg.kernels.bispan import TREE, Shape
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.machine import view
from tensorsg.kernels.cpu.recurrence import Plan
from tensorsg.kernels.listed import COLUMNS, ORIGIN, shape_of
from tensorsg.kernels.problem import Problem, require_memory

_RECORD = COLUMNS + 8
"""A bispan's row of the schedule, then for each list where it starts and where the bispan is."""
_SPLITS = 3


class Data(NamedTuple):
    shape: Shape
    src_lengths: Array
    tgt_lengths: Array
    schedules: Array
    """`[B, S, 5]`, or `[1, S, 5]` for all items."""


class Layout(NamedTuple):
    """An item's chart after ROOT, in cells. A vector over the symbols takes `width` of them."""

    width: int
    products: int
    """P[B, C] of the bispan and orientation at hand: a vector for each B."""
    slopes: int
    """Their outside values."""
    rules: int
    """A vector over C for each (o, A, B)."""
    rule_sums: int
    spans: int
    """For each bispan, its inside vector and its outside vector."""
    end: int


class Item(NamedTuple):
    chart: Chart
    shape: Shape
    at: Layout
    n: int
    m: int
    count: int
    gauge: Array
    """`[1]`: added to a leaf's score once for each of its words, to keep values near one."""
    records: Array
    entries: Array
    """The lists: (bispan, its other corner), smallest first."""
    marks: Array
    """For each corner: who last looked there, and the second child that leaves it."""
    splits: Array
    """The bispan at hand, its number of straight splits and of all, then (first, second)s."""


@inline
def _layout(shape: Shape, count: int) -> Layout:
    symbols = 0 if shape.flavour == TREE else shape.symbols
    width = max(-(-symbols // LANES) * LANES, 1)
    products, rules = symbols * width, 2 * symbols * symbols * width
    first_rule = LANES + 2 * products
    spans = first_rule + 2 * rules
    end = spans + 2 * width * count
    return Layout(width, LANES, LANES + products, first_rule, first_rule + rules, spans, end)


def room_for(shape: Shape, count: int, n: int, m: int) -> tuple[int, int]:
    """The cells and the bytes of scratch for so many bispans."""
    scratch = 32 + 24 * (n + 1) * (m + 1) + 4 * (_RECORD + 12) * count
    require_memory(scratch, torch.device("cpu"), "the index of the bispans")
    return _layout.py_func(shape, count).end, scratch  # type: ignore[attr-defined]


def _check(rows: Array, n: Array, m: Array) -> None:
    i, j, p, q, at = np.moveaxis(rows, 2, 0)
    fits = (i <= j) & (j <= n[:, None]) & (p >= 0) & (p <= q) & (q <= m[:, None])
    if not (fits & (at >= 0) & (at < rows.shape[1]) | (i < 0)).all():
        raise ValueError("the list's schedule is damaged; build the Bispans again")


def plan(problem: Problem) -> Plan:
    shape, schedule = shape_of(problem), problem.index[2]
    n, m = (x.contiguous().numpy() for x in problem.index[:2])
    rows = (schedule[:1] if schedule.stride(0) == 0 else schedule).int().contiguous().numpy()
    _check(rows, n, m)
    counts, longest, widest = (rows[..., 0] >= 0).sum(1), n.max(initial=0), m.max(initial=0)
    most, products = int(counts.max(initial=0)), 2 * shape.symbols**2
    cells, scratch = room_for(shape, most, int(longest), int(widest))
    return Plan(
        data=Data(shape, n, m, rows),
        cost=products * counts * (counts / (n + m + 1.0) + shape.symbols),
        cells=cells,
        scratch=scratch,
        degree=2 * most + products + shape.symbols,
        depth=2 * int(longest + widest) + 4,
    )


@inline
def box(item: Item, s: int) -> tuple[int, int, int, int]:
    """(i, j, p, q)"""
    at, x = _RECORD * s, item.records
    return widen(x[at]), widen(x[at + 1]), widen(x[at + 2]), widen(x[at + 3])


@inline
def origin(item: Item, s: int) -> int:
    return widen(item.records[_RECORD * s + ORIGIN])


@inline
def words(item: Item, s: int) -> int:
    i, j, p, q = box(item, s)
    return j - i + q - p


@inline
def fits_leaf(item: Item, s: int) -> bool:
    i, j, p, q = box(item, s)
    return j - i <= item.shape.src_phrase and q - p <= item.shape.tgt_phrase


@inline
def terminal(item: Item, s: int) -> int:
    """The offset in TERMINALS of symbol 0."""
    (i, j, p, q), shape = box(item, s), item.shape
    phrase = ((i * (shape.m + 1) + p) * (shape.src_phrase + 1) + j - i) * (shape.tgt_phrase + 1)
    return (phrase + q - p) * shape.symbols


@inline
def inner(item: Item, s: int) -> int:
    return item.at.spans + 2 * item.at.width * s


@inline
def outer(item: Item, s: int) -> int:
    return inner(item, s) + item.at.width


@inline
def has_root(item: Item) -> bool:
    """If the whole pair is listed, it is the last bispan."""
    return item.count > 0 and words(item, item.count - 1) == item.n + item.m


@inline
def _corners(item: Item, s: int) -> tuple[int, int, int, int]:
    (i, j, p, q), row = box(item, s), item.m + 1
    return i * row + p, j * row + q, i * row + q, j * row + p


@helper
def _make_lists(item: Item, free: Array) -> None:
    """A counting sort by corner. `free` has four numbers for each corner."""
    corners, total = (item.n + 1) * (item.m + 1), 0
    for corner in range(corners):
        item.marks[corner] = -1
    for k in range(4 * corners):
        free[k] = 0
    for s in range(item.count):
        ends = _corners(item, s)
        for k in range(4):
            item.records[_RECORD * s + COLUMNS + 2 * k + 1] = free[4 * ends[k] + k]
            free[4 * ends[k] + k] += 1
    for k in range(4 * corners):
        free[k], total = total, total + free[k]
    for s in range(item.count):
        ends = _corners(item, s)
        for k in range(4):
            at, start = _RECORD * s + COLUMNS + 2 * k, free[4 * ends[k] + k]
            place = start + item.records[at + 1]
            item.records[at], item.records[at + 1] = start, place
            item.entries[2 * place], item.entries[2 * place + 1] = s, ends[k ^ 1]


@helper
def enter(chart: Chart, shape: Shape, scratch: Array, rows: Array, n: int, m: int) -> Item:
    """An item for rows of a schedule. If they have no origins, they are in the user's order.

    It leaves out what pads, and a bispan with no words unless it is a TREE's whole pair.
    """
    first = last = 0
    while last < len(rows) and rows[last, 0] >= 0:
        last += 1
    while first < last and rows[first, 0] + rows[first, 2] == rows[first, 1] + rows[first, 3]:
        if shape.flavour == TREE and n + m == 0:
            break
        first += 1
    count, corners = last - first, (n + 1) * (m + 1)
    start = 8 + 24 * corners
    records = view(scratch, start, _RECORD * count, np.int32)
    entries = view(scratch, start + 4 * _RECORD * count, 8 * count, np.int32)
    splits = view(scratch, start + 4 * (_RECORD + 8) * count, _SPLITS + 4 * count + 2, np.int32)
    gauge, marks = view(scratch, 0, 1, np.float64), view(scratch, 8, corners, np.int64)
    for s in range(count):
        records[_RECORD * s + ORIGIN] = first + s
        for k in range(rows.shape[1]):
            records[_RECORD * s + k] = rows[first + s, k]
    gauge[0], splits[0] = 0.0, -1
    at = _layout(shape, count)
    item = Item(chart, shape, at, n, m, count, gauge, records, entries, marks, splits)
    _make_lists(item, view(scratch, 8 + 8 * corners, 4 * corners, np.int32))
    return item


@helper
def open_item(chart: Chart, data: Data, scratch: Array, b: int) -> Item:
    rows = data.schedules[min(b, len(data.schedules) - 1)]
    return enter(chart, data.shape, scratch, rows, data.src_lengths[b], data.tgt_lengths[b])


@inline
def _join(item: Item, s: int, inverted: int, count: int) -> int:
    """Append the splits of one orientation, by rising first child."""
    at, entries, stamp = _RECORD * s + COLUMNS + 4 * inverted, item.entries, 2 * s + inverted
    for k in range(item.records[at + 2], item.records[at + 3]):
        item.marks[entries[2 * k + 1]] = stamp << 32 | entries[2 * k]
    for k in range(item.records[at], item.records[at + 1]):
        mark = item.marks[entries[2 * k + 1]]
        item.splits[_SPLITS + 2 * count] = entries[2 * k]
        item.splits[_SPLITS + 2 * count + 1] = np.int32(mark)
        count += mark >> 32 == stamp  # there is no branch, as it could not be predicted
    return count


@inline
def list_splits(item: Item, s: int) -> tuple[int, int, int]:
    """Orientation o has the splits from entry o of the result to entry o + 1. See `children`."""
    if item.splits[0] != s:
        straight = _join(item, s, 0, 0)
        item.splits[0], item.splits[1], item.splits[2] = s, straight, _join(item, s, 1, straight)
    return widen(0), widen(item.splits[1]), widen(item.splits[2])


@inline
def children(item: Item, k: int) -> tuple[int, int]:
    """Of split `k` from the last `list_splits`, in source order."""
    return widen(item.splits[_SPLITS + 2 * k]), widen(item.splits[_SPLITS + 2 * k + 1])
