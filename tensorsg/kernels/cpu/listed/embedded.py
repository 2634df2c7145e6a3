"""A TREE's chart for use inside a compiled loop, such as a Markov chain's, one pair at a time.

The bispans come as rows (i, j, p, q) in the schedule's order. It works in the wide algebra, so it
needs no second try, and it draws from NumPy's generator.
"""

from typing import NamedTuple

import numpy as np
from numba import types

from tensorsg.arrays import Array, widen
from tensorsg.jit import helper
from tensorsg.kernels.bispan import SPANS, TREE, Shape
from tensorsg.kernels.cpu import parts
from tensorsg.kernels.cpu.algebras import CHARTS, WIDE, Planes
from tensorsg.kernels.cpu.elements import Code, get, primitive, seed_of
from tensorsg.kernels.cpu.lanes import Lanes
from tensorsg.kernels.cpu.listed.layout import (
    Item,
    children,
    enter,
    fits_leaf,
    inner,
    list_splits,
    room_for,
)
from tensorsg.kernels.cpu.listed.passes import span_weight, tree_inside

_WideChart = CHARTS[WIDE]
_SHAPE = Shape(TREE, 0, 0, 1, 2, 1, 1, has_rules=0, has_spans=1, has_mask=0)
_SCORES = parts.HEADER + SPANS * parts.COLUMNS


class Room(NamedTuple):
    """Memory for one pair."""

    scores: Array
    """The caller puts each bispan's here."""
    tree: Array
    """`draw` puts its nodes here, in pre-order."""
    stack: Array
    planes: Array
    scratch: Array
    table: Array

    @classmethod
    def fitting(cls, count: int, longest: int) -> "Room":
        """For so many bispans, and so many words on a side."""
        cells, scratch = room_for(_SHAPE, count, longest, longest)
        return cls(
            np.empty(count),
            np.empty(4 * longest + 4, np.int64),
            np.empty(4 * longest + 4, np.int64),
            np.empty((len(WIDE.zero), cells)),
            np.empty(scratch, np.uint8),
            np.zeros(_SCORES + parts.COLUMNS, np.int64),
        )


@primitive(types.float64)
def _as_float(code: Code, x: Planes) -> Lanes:
    return code.algebra.counts(x)[0]


@helper
def open_pair(room: Room, rows: Array) -> Item:
    """Ready for `list_splits`. The last row is the whole pair."""
    table, last = room.table, len(rows) - 1
    table[parts.DOUBLE], table[_SCORES + parts.SIZE] = 1, len(room.scores)
    table[_SCORES + parts.SCORES] = room.scores.ctypes.data
    chart = _WideChart(
        widen(room.planes.ctypes.data), room.planes.shape[1], widen(table.ctypes.data)
    )
    return enter(chart, _SHAPE, room.scratch, rows, widen(rows[last, 1]), widen(rows[last, 3]))


@helper
def fill(room: Room, rows: Array) -> Item:
    """The inside pass."""
    item = open_pair(room, rows)
    for s in range(item.count):
        tree_inside(item, s)
    return item


@helper
def draw(room: Room, item: Item) -> int:
    """Sample `room.tree`, after `fill`. Returns its number of nodes: 0 if there is no tree."""
    room.stack[0], pending, nodes = item.count - 1, 1, 0
    while pending:
        pending -= 1
        s = room.tree[nodes] = room.stack[pending]
        nodes += 1
        if fits_leaf(item, s):
            continue
        unit = span_weight(item, s) * seed_of(get(item.chart, inner(item, s)))
        left, chosen = np.random.random(), -1
        for k in range(list_splits(item, s)[2]):
            first, second = children(item, k)
            both = get(item.chart, inner(item, first)) * get(item.chart, inner(item, second))
            share = _as_float(unit * both)
            if share > 0:
                left, chosen = left - share, k
                if left < 0:
                    break
        if chosen < 0:
            return 0
        room.stack[pending + 1], room.stack[pending] = children(item, chosen)
        pending += 2
    return nodes
