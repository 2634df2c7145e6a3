"""Where the dependency recurrence keeps things, and which of its items exist.

Each table has an item's left end for its row and its right end for its column. For edges a before
c, the arcs a -> c and c -> a share their sum over the nodes between, which is the *pair*:

    right[a, v] = C[a, v] = sum over c of pairs[a, c] arcs[a, c] right[c, v]
    left[v, c]  = C[c, v] = sum over a of left[v, a] leftward[a, c]
    pairs[a, c] = sum over v of right[a, v] left[v, c]
    leftward[a, c] = I[c, a] = pairs[a, c] arcs[c, a]
"""

from typing import NamedTuple

import numpy as np

from tensorsg.jit import helper, inline
from tensorsg.kernels.arrangement import Arrangement, arrange, find_reach
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.machine import view
from tensorsg.kernels.cpu.recurrence import Plan
from tensorsg.kernels.dependency import ARCS, ROOTS, WALL, label_count
from tensorsg.kernels.problem import Problem

NODES, NODE_VECTORS, EDGE_VECTORS = range(3)
"""A node's lists: the nodes that it reaches, itself included; and the first column of each vector
that holds one of those nodes, or an edge that leaves one."""
_LISTS = 3
_LONGEST_SENTENCE = 128
"""The diagonals of a longer one would outgrow the cache, and drift out of range."""


class Data(NamedTuple):
    lattices: Arrangement
    size: int
    """E, as the score tensors have it."""
    labels: int
    multiroot: int


class Matrix(NamedTuple):
    """The cell of entry [0, 0], and the steps to the next row and to the next column."""

    start: int
    down: int
    across: int


class Tables(NamedTuple):
    right: Matrix
    left: Matrix
    pairs: Matrix


class Item(NamedTuple):
    chart: Chart
    size: int
    labels: int
    multiroot: int
    is_sentence: bool
    """If so, tables are stored by diagonal, and `sentence.py` has room for two more."""
    edges: int
    nodes: int
    starts: np.ndarray
    ends: np.ndarray
    origins: np.ndarray
    first: np.ndarray
    reach: np.ndarray
    lists: np.ndarray
    """Where each list of each node starts in this same array, and then their entries."""
    inner: Tables
    leftward: Matrix
    outer: Tables
    arcs: Matrix
    """The arcs' weights, as each kernel arranges them."""
    shifts: np.ndarray
    """Added to each edge's score, by its origin, to keep values near one. Every path gains the
    same from them: poor ones cost only a rerun in wide arithmetic."""
    potentials: np.ndarray
    """Two numbers a node, from which `lattice.py` works those out."""


@inline
def _stride(columns: int) -> int:
    """An odd number of vectors, one to spare, so that a column is spread over the cache's sets."""
    return (columns // LANES + 2 | 1) * LANES


@inline
def _list_room(edges: int, nodes: int) -> int:
    return 1 + nodes * (_LISTS + nodes // 2 + (nodes + edges) // LANES + 3)


def plan(problem: Problem) -> Plan:
    problem = problem._replace(index=problem.index[:2])  # without a plan for Triton
    lattices, size, labels = arrange(problem), problem.index[0].shape[1], label_count(problem)
    edges, nodes = int(lattices.edges.max(initial=1)), int(lattices.nodes.max(initial=1))
    words = min(nodes, _LONGEST_SENTENCE + 1)
    by_edge, by_node, by_word = map(_stride.py_func, (edges, nodes, words))  # type: ignore[attr-defined]
    tables = 4 * edges * by_edge + 2 * (edges * by_node + nodes * by_edge) + 2 * words * by_word
    lists = _list_room.py_func(edges, nodes)  # type: ignore[attr-defined]
    return Plan(
        data=Data(lattices, size, labels, problem.options[0]),
        cost=(lattices.edges + 2.0) ** 2 * (lattices.nodes + 2.0) * labels,
        cells=LANES + tables,
        scratch=8 * (size + 2 * nodes) + 4 * lists + nodes * nodes,
        degree=max(edges * labels, nodes),
        depth=2 * nodes + 2,
    )


@inline
def _borrow(numbers: np.ndarray) -> tuple[np.ndarray]:
    """A helper counts no references, so it may not return an array that has an owner, nor any
    array outside a tuple, and `view` gives one under NUMBA_BOUNDSCHECK."""
    return (view(numbers.view(np.uint8), 0, len(numbers), np.int64),)


@inline
def _matrix(start: int, rows: int, columns: int, by_diagonal: bool) -> tuple[Matrix, int]:
    """A table that begins at the cell `start`, and the first cell after it."""
    step = _stride(columns)
    found = Matrix(start, 1 - step, step) if by_diagonal else Matrix(start, step, 1)
    return found, start + rows * step


@inline
def _tables(start: int, edges: int, nodes: int, by_diagonal: bool) -> tuple[Tables, int]:
    right, start = _matrix(start, edges, nodes, by_diagonal)
    left, start = _matrix(start, nodes, edges, by_diagonal)
    pairs, start = _matrix(start, edges, edges, by_diagonal)
    return Tables(right, left, pairs), start


@inline
def listed(item: Item, node: int, kind: int) -> tuple[int, int]:
    """Where one of a node's lists starts and stops in `item.lists`."""
    return item.lists[_LISTS * node + kind], item.lists[_LISTS * node + kind + 1]


@inline
def _add_vectors(lists: np.ndarray, start: int, size: int, low: int, high: int) -> int:
    """Make the list `start:size` cover the columns `low:high` too, and return its new end."""
    low = max(low & -LANES, lists[size - 1] + LANES if size > start else 0)
    for column in range(low, high, LANES):
        lists[size] = column
        size += 1
    return size


@inline
def _make_lists(item: Item) -> None:
    lists, first, size = item.lists, item.first, _LISTS * item.nodes + 1
    for u in range(item.nodes):
        lists[_LISTS * u + NODES] = size
        for v in range(u, item.nodes):
            lists[size] = v
            size += reaches(item, u, v)
        lists[_LISTS * u + NODE_VECTORS] = start = size
        low, high = (0, 0) if item.is_sentence else listed(item, u, NODES)
        for k in range(low, high):
            size = _add_vectors(lists, start, size, lists[k], lists[k] + 1)
        lists[_LISTS * u + EDGE_VECTORS] = start = size
        for k in range(low, high - 1):  # no edge leaves the last node
            size = _add_vectors(lists, start, size, first[lists[k]], first[lists[k] + 1])
    lists[_LISTS * item.nodes] = size


@helper
def open_item(chart: Chart, data: Data, scratch: np.ndarray, b: int) -> Item:
    lattices, size = data.lattices, data.size
    edges, nodes = lattices.edges[b], lattices.nodes[b]
    is_sentence = edges == nodes and nodes <= _LONGEST_SENTENCE + 1 and data.labels == 1
    for c in range(1, edges):  # a path through every node, whose words are in order
        is_sentence &= lattices.origins[b, c] == c - 1
    inner, start = _tables(LANES, edges, nodes, is_sentence)
    leftward, start = _matrix(start, edges, edges, is_sentence)
    outer, start = _tables(start, edges, nodes, is_sentence)
    lists, room = 8 * (size + 2 * nodes), _list_room(edges, nodes)
    item = Item(
        chart=chart,
        size=size,
        labels=data.labels,
        multiroot=data.multiroot,
        is_sentence=is_sentence,
        edges=edges,
        nodes=nodes,
        starts=_borrow(lattices.starts[b])[0],
        ends=_borrow(lattices.ends[b])[0],
        origins=_borrow(lattices.origins[b])[0],
        first=_borrow(lattices.first[b])[0],
        reach=view(scratch, lists + 4 * room, nodes * nodes, np.uint8),
        lists=view(scratch, lists, room, np.int32),
        inner=inner,
        leftward=leftward,
        outer=outer,
        arcs=_matrix(start, edges, edges, is_sentence)[0],
        shifts=view(scratch, 0, size, np.float64),
        potentials=view(scratch, 8 * size, 2 * nodes, np.float64),
    )
    find_reach(lattices, b, item.reach, nodes)
    _make_lists(item)
    return item


@inline
def cell(table: Matrix, row: int, column: int) -> int:
    return table.start + row * table.down + column * table.across


@inline
def leaving(item: Item, node: int) -> tuple[int, int]:
    """The range of the edges that start at a node."""
    return item.first[node], item.first[node + 1]


@inline
def reaches(item: Item, u: int, v: int) -> bool:
    return item.reach[u * item.nodes + v] != 0


@inline
def may_grow(item: Item, h: int, v: int) -> bool:
    """Whether C[h, v] may take another child. With a single root, the wall has only one."""
    return h != WALL or item.multiroot != 0 or v == 0


@inline
def arc_parts(item: Item, h: int, c: int) -> tuple[int, int, int]:
    """The score tensor of an arc, the offset of its first label, and how many it has."""
    if h == WALL:
        return ROOTS, item.origins[c], 1
    return ARCS, (item.origins[h] * item.size + item.origins[c]) * item.labels, item.labels


@inline
def lowest_bits(count: int) -> int:
    """The lanes of a vector that hold one of `count` remaining entries."""
    return (1 << min(count, LANES)) - 1
