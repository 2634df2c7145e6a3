"""Where the recurrence keeps things, and how it finds a bispan's splits.

Bispans are numbered by their rows in the schedule. Each is on four *lists*, one for each of its
corners: list 2 o has the arrows of orientation o that leave a corner, and 2 o + 1 those that enter.
"""

from typing import NamedTuple

import numpy as np
import torch

from tensorsg.arrays import Array, widen
from tensorsg.jit import helper, inline
from tensorsg.kernels import bispan
from tensorsg.kernels.bispan import TREE, Shape
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.bispan.layout import NO_MASK, flat_mask, span_offset, terminal_offset
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.machine import view
from tensorsg.kernels.cpu.recurrence import Plan
from tensorsg.kernels.listed import COLUMNS, ORIGIN, shape_of
from tensorsg.kernels.problem import Problem, require_memory

_RECORD = COLUMNS + 8
"""A bispan's row of the schedule, then for each list where it starts and where the bispan is."""
_SPLITS = 3
GROUP = 32
"""How many bispans, or splits, a GRAMMAR takes into one matrix product."""


class Data(NamedTuple):
    shape: Shape
    src_lengths: Array
    tgt_lengths: Array
    schedules: Array
    """`[B, S, 5]`, or `[1, S, 5]` for all items. With `[0, S, 5]`, each item has all the bispans
    that its mask allows, at most S, and the span scores are dense."""
    masks: Array


class Layout(NamedTuple):
    """An item's chart after ROOT, in cells. A vector over the symbols takes `width` of them."""

    width: int
    pitch: int
    """A vector over the pairs (B, C), and a gap so that such vectors do not share cache sets."""
    siblings: int
    """This and the next have a vector for each member of a group."""
    heads: int
    products: int
    """A vector over the pairs for each member."""
    flipped: int
    """One, as (C, B)."""
    rules: int
    """One for each (o, A)."""
    rule_sums: int
    by_children: int
    """The rules again, as a vector over A for each (o, B, C)."""
    spans: int
    """Each bispan's inside vector, and then each one's outside vector."""
    end: int


class Item(NamedTuple):
    chart: Chart
    shape: Shape
    at: Layout
    n: int
    m: int
    count: int  # type: ignore[assignment]
    gauge: Array
    """`[1]`: added to a leaf's score once for each of its words, to keep values near one."""
    records: Array
    entries: Array
    """The lists: (bispan, its other corner), smallest first."""
    marks: Array
    """For each corner: who last looked there, and the second child that leaves it."""
    splits: Array
    """The bispan at hand, its number of straight splits and of all, then (first, second)s."""
    group: Array
    """For each member: its bispan, and where its splits end."""
    live: Array
    """Whether each of a GRAMMAR's bispans is worth any work."""


@inline
def _layout(shape: Shape, count: int) -> Layout:
    if shape.flavour == TREE:
        return Layout(1, 0, 0, 0, 0, 0, 0, 0, 0, LANES, LANES + 2 * count)
    width = -(-shape.symbols // LANES) * LANES
    pitch, group = width * width + LANES, GROUP * width
    products = LANES + 2 * group
    rules, table = products + (GROUP + 1) * pitch, 2 * width * pitch
    return Layout(
        width=width,
        pitch=pitch,
        siblings=LANES,
        heads=LANES + group,
        products=products,
        flipped=rules - pitch,
        rules=rules,
        rule_sums=rules + table,
        by_children=rules + 2 * table,
        spans=rules + 3 * table,
        end=rules + 3 * table + 2 * width * count,
    )


def room_for(shape: Shape, count: int, n: int, m: int) -> tuple[int, int]:
    """The cells and the bytes of scratch for so many bispans."""
    scratch = 32 + 24 * (n + 1) * (m + 1) + 8 * GROUP + (4 * (_RECORD + 12) + 1) * count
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
    return _plan(Data(shape, n, m, rows, NO_MASK), (rows[..., 0] >= 0).sum(1))


def dense_plan(problem: Problem) -> Plan:
    """For a GRAMMAR of the recurrence in `bispan.py`."""
    shape, masks = bispan.shape_of(problem), flat_mask(problem.index[2])
    n, m = (x.contiguous().numpy() for x in problem.index[:2])
    counts = (n + 1.0) * (n + 2) * (m + 1) * (m + 2) / 4
    if shape.has_mask:
        counts = np.minimum(counts, [np.count_nonzero(mask) for mask in masks])
    rows = np.empty((0, int(counts.max(initial=0)), COLUMNS), np.int32)
    return _plan(Data(shape, n, m, rows, masks), counts)


def _plan(data: Data, counts: Array) -> Plan:
    shape, n, m = data[:3]
    most, longest, widest = (int(x.max(initial=0)) for x in (counts, n, m))
    cells, scratch = room_for(shape, most, longest, widest)
    return Plan(
        data=data,
        cost=shape.products * counts * (counts / (n + m + 1.0) + shape.symbols),
        cells=cells,
        scratch=scratch,
        degree=2 * most + shape.products + shape.symbols,
        depth=2 * (longest + widest) + 4,
    )


@inline
def box(item: Item, s: int) -> tuple[int, int, int, int]:
    """(i, j, p, q)"""
    at, x = _RECORD * s, item.records
    return widen(x[at]), widen(x[at + 1]), widen(x[at + 2]), widen(x[at + 3])


@inline
def origin(item: Item, s: int) -> int:
    """The offset in SPANS."""
    place, (i, j, p, q) = widen(item.records[_RECORD * s + ORIGIN]), box(item, s)
    return place if place >= 0 else span_offset(item.shape, i, j, p, q)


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
    i, j, p, q = box(item, s)
    return terminal_offset(item.shape, i, p, j - i, q - p)


@inline
def inner(item: Item, s: int) -> int:
    return item.at.spans + item.at.width * s


@inline
def outer(item: Item, s: int) -> int:
    return inner(item, item.count + s)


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


@inline
def _records_start(n: int, m: int) -> int:
    """In bytes. With bounds checks a view is an array, which a helper may not return."""
    return 8 + 24 * (n + 1) * (m + 1)


@helper
def _indexed(chart: Chart, shape: Shape, scratch: Array, count: int, n: int, m: int) -> Item:
    """The item whose records are in the scratch."""
    corners = (n + 1) * (m + 1)
    records = view(scratch, _records_start(n, m), _RECORD * count, np.int32)
    gauge, marks = view(scratch, 0, 1, np.float64), view(scratch, 8, corners, np.int64)
    start, listed = _records_start(n, m) + 4 * _RECORD * count, _SPLITS + 4 * count + 2
    entries = view(scratch, start, 8 * count, np.int32)
    splits = view(scratch, start + 4 * 8 * count, listed, np.int32)
    start += 4 * (8 * count + listed)
    group = view(scratch, start, 2 * GROUP, np.int32)
    live = view(scratch, start + 8 * GROUP, count, np.uint8)
    gauge[0], splits[0], at = 0.0, -1, _layout(shape, count)
    item = Item(chart, shape, at, n, m, count, gauge, records, entries, marks, splits, group, live)
    _make_lists(item, view(scratch, 8 + 8 * corners, 4 * corners, np.int32))
    return item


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
    records = view(scratch, _records_start(n, m), _RECORD * (last - first), np.int32)
    for s in range(last - first):
        records[_RECORD * s + ORIGIN] = first + s
        for k in range(rows.shape[1]):
            records[_RECORD * s + k] = rows[first + s, k]
    return _indexed(chart, shape, scratch, last - first, n, m)


@helper
def _write_all(data: Data, scratch: Array, b: int) -> int:
    """Write a record, with no origin, for each bispan that the mask allows. Returns how many."""
    n, m, count = data.src_lengths[b], data.tgt_lengths[b], 0
    records = view(scratch, _records_start(n, m), _RECORD * data.schedules.shape[1], np.int32)
    item = min(b, len(data.masks) - 1)
    for size in range(1, n + m + 1):
        for i in range(n + 1):
            for j in range(i + max(size - m, 0), min(i + size, n) + 1):
                for q in range(size - j + i, m + 1):
                    p, at = q - (size - j + i), _RECORD * count
                    offset = span_offset(data.shape, i, j, p, q)
                    if not data.shape.has_mask or data.masks[item, offset]:
                        records[at], records[at + 1], records[at + 2], records[at + 3] = i, j, p, q
                        records[at + ORIGIN], count = -1, count + 1
    return count


@helper
def open_item(chart: Chart, data: Data, scratch: Array, b: int) -> Item:
    n, m, lists = data.src_lengths[b], data.tgt_lengths[b], len(data.schedules)
    if data.shape.flavour != TREE and not lists:
        return _indexed(chart, data.shape, scratch, _write_all(data, scratch, b), n, m)
    return enter(chart, data.shape, scratch, data.schedules[min(b, lists - 1)], n, m)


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


@helper
def add_live_splits(item: Item, s: int, inverted: int, count: int) -> int:
    """Append those of one orientation whose children are both `live`, and return the new count.
    There is room for them while the count is at most the number of bispans."""
    splits = item.splits
    splits[0] = -1
    for k in range(count, _join(item, s, inverted, count)):
        first, second = children(item, k)
        splits[_SPLITS + 2 * count], splits[_SPLITS + 2 * count + 1] = first, second
        count += item.live[first] & item.live[second]
    return count


@inline
def children(item: Item, k: int) -> tuple[int, int]:
    """Of split `k` from the last that were listed, in source order."""
    return widen(item.splits[_SPLITS + 2 * k]), widen(item.splits[_SPLITS + 2 * k + 1])
