"""Where the dependency recurrence keeps things, and which of its items exist."""

from typing import NamedTuple

import numpy as np

from tensorsg.jit import helper, inline
from tensorsg.kernels.arrangement import Arrangement, arrange, find_reach
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.elements import Element, get, put, zeros
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.machine import view
from tensorsg.kernels.cpu.recurrence import Plan
from tensorsg.kernels.dependency import ARCS, ROOTS, WALL
from tensorsg.kernels.problem import Problem

LEFT, RIGHT = 0, LANES
"""The halves of a row: the columns before the row's own edge or node, and those after it. The right
half is stored a vector further on, so each half has zeros around it and `dot` needs no masks."""
BLOCK = 32
"""Events a block; a power of two."""
_TILES = 6
"""How many squares of `BLOCK` by `BLOCK` partial sums lie between `ROOT` and the tables."""


class Data(NamedTuple):
    lattices: Arrangement
    size: int
    """E, as the score tensors have it."""
    multiroot: int


class Matrix(NamedTuple):
    start: int
    stride: int


class Table(NamedTuple):
    """A value for each item, as `[head, end]` and again as `[end, head]`."""

    by_head: Matrix
    by_end: Matrix


class Item(NamedTuple):
    chart: Chart
    size: int
    multiroot: int
    edges: int
    nodes: int
    starts: np.ndarray
    ends: np.ndarray
    origins: np.ndarray
    first: np.ndarray
    events: np.ndarray
    reach: np.ndarray
    weights: Matrix
    """Of the arcs that exist, as `[head, child]`, without halves."""
    incomplete: Table
    complete: Table
    outer: Table
    """The outside values of the complete items."""
    cells: int
    arc_shifts: np.ndarray
    """Added to the scores of the arcs into each edge, by its origin, to keep values near one."""
    edge_shifts: np.ndarray
    """Added to each edge's own score, likewise."""
    potentials: np.ndarray
    """An estimate of each node's forward score; see `gauge.py`."""


@inline
def _stride(columns: int) -> int:
    """An odd number of vectors, so that a column is spread over all of the cache's sets."""
    return (columns // LANES + 2 | 1) * LANES


@inline
def tile(number: int) -> int:
    return LANES + number * BLOCK * BLOCK


@inline
def _table(start: int, heads: int, ends: int) -> tuple[Table, int]:
    """A table that begins at the cell `start`, and the first cell after it."""
    middle = start + heads * _stride(ends)
    table = Table(Matrix(start, _stride(ends)), Matrix(middle, _stride(heads)))
    return table, middle + ends * _stride(heads)


def plan(problem: Problem) -> Plan:
    problem = problem._replace(index=problem.index[:2])  # without a plan for Triton
    lattices, size = arrange(problem), problem.index[0].shape[1]
    edges, nodes = int(lattices.edges.max(initial=1)), int(lattices.nodes.max(initial=1))
    by_edge, by_node = (_stride.py_func(x) for x in (edges, nodes))  # type: ignore[attr-defined]
    tiles = tile.py_func(_TILES)  # type: ignore[attr-defined]
    return Plan(
        data=Data(lattices, size, problem.options[0]),
        cost=(lattices.edges + 2.0) ** 2 * (lattices.nodes + 2.0),
        cells=tiles + 3 * edges * by_edge + 2 * (edges * by_node + nodes * by_edge),
        scratch=8 * (2 * size + nodes) + nodes * nodes,
        degree=max(edges, nodes),
        depth=2 * nodes + 2,
    )


@inline
def _borrow(numbers: np.ndarray) -> tuple[np.ndarray]:
    """A helper counts no references, so it may not return an array that has an owner, nor any
    array outside a tuple, and `view` gives one under NUMBA_BOUNDSCHECK."""
    return (view(numbers.view(np.uint8), 0, len(numbers), np.int64),)


@helper
def open_item(chart: Chart, data: Data, scratch: np.ndarray, b: int) -> Item:
    lattices, size = data.lattices, data.size
    edges, nodes = lattices.edges[b], lattices.nodes[b]
    reach = view(scratch, 8 * (2 * size + nodes), nodes * nodes, np.uint8)
    find_reach(lattices, b, reach, nodes)
    weights = Matrix(tile(_TILES), _stride(edges))
    incomplete, cells = _table(row(weights, edges, 0), edges, edges)
    complete, cells = _table(cells, edges, nodes)
    outer, cells = _table(cells, edges, nodes)
    return Item(
        chart=chart,
        size=size,
        multiroot=data.multiroot,
        edges=edges,
        nodes=nodes,
        starts=_borrow(lattices.starts[b])[0],
        ends=_borrow(lattices.ends[b])[0],
        origins=_borrow(lattices.origins[b])[0],
        first=_borrow(lattices.first[b])[0],
        events=_borrow(lattices.events[b])[0],
        reach=reach,
        weights=weights,
        incomplete=incomplete,
        complete=complete,
        outer=outer,
        cells=cells,
        arc_shifts=view(scratch, 0, size, np.float64),
        edge_shifts=view(scratch, 8 * size, size, np.float64),
        potentials=view(scratch, 16 * size, nodes, np.float64),
    )


@inline
def opposite(side: int) -> int:
    return RIGHT - side


@inline
def row(matrix: Matrix, index: int, side: int) -> int:
    """The cell of column 0 in one half of a row."""
    return matrix.start + index * matrix.stride + side


@inline
def cell(table: Table, head: int, end: int, side: int) -> int:
    """The cell of the item that reaches from `head` to an `end` on this side of it."""
    return row(table.by_head, head, side) + end


@inline
def store(chart: Chart, table: Table, head: int, end: int, side: int, value: Element) -> None:
    put(chart, cell(table, head, end, side), value)
    put(chart, row(table.by_end, end, opposite(side)) + head, value)


@inline
def clear(chart: Chart, start: int, stop: int) -> None:
    for k in range(start, stop, LANES):
        put(chart, k, zeros(chart))


@inline
def precedes(item: Item, a: int, c: int) -> bool:
    """Whether a path has edge `a` before edge `c`, which is not the wall."""
    return item.reach[item.ends[a] * item.nodes + item.starts[c]] != 0


@inline
def may_head(item: Item, h: int, c: int) -> bool:
    """Whether I[h, c] exists, for a `c` that is not the wall."""
    return precedes(item, min(h, c), max(h, c))


@inline
def gap(item: Item, h: int, v: int, side: int) -> tuple[int, int]:
    """The nodes between which C[h, v] has its descendants."""
    return (item.ends[h], v) if side == RIGHT else (v, item.starts[h])


@inline
def may_extend(item: Item, h: int, v: int, side: int) -> bool:
    """Whether C[h, v] exists."""
    if h == WALL and not item.multiroot and 0 < v < item.nodes - 1:
        return False
    low, high = gap(item, h, v, side)
    return item.reach[low * item.nodes + high] != 0


@inline
def arc_part(item: Item, h: int, c: int) -> tuple[int, int]:
    """The score tensor and the offset of an arc."""
    child = item.origins[c]
    return (ROOTS, child) if h == WALL else (ARCS, item.origins[h] * item.size + child)


@inline
def arc_weight(item: Item, h: int, c: int) -> Element:
    return get(item.chart, row(item.weights, h, 0) + c)
