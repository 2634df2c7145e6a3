"""The deduction rules of the dependency recurrence, one hyperedge at a time.

An edge's tails come in the order of their words.
"""

import numpy as np

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.dependency.layout import (
    NODES,
    Item,
    Matrix,
    arc_parts,
    cell,
    leaving,
    listed,
    may_grow,
    reaches,
)
from tensorsg.kernels.cpu.elements import get, score_of
from tensorsg.kernels.cpu.parts import score
from tensorsg.kernels.cpu.recurrence import ONE, ROOT, locate, part, push
from tensorsg.kernels.dependency import EDGES, WALL


@inline
def _position(item: Item, table: Matrix, node: int) -> tuple[int, int]:
    """The inverse of `cell`."""
    if item.is_sentence:
        width, row = divmod(node - table.start, table.across)
        return row, row + width
    return divmod(node - table.start, table.down)


@inline
def _into_pair(item: Item, a: int, c: int, edges: np.ndarray) -> int:
    count = 0
    for k in range(*listed(item, item.ends[a], NODES)):
        v = item.lists[k]
        if reaches(item, v, item.starts[c]) and may_grow(item, a, v):
            own, facing = cell(item.inner.right, a, v), cell(item.inner.left, v, c)
            count = push(edges, count, own, facing, ONE)
    return count


@inline
def _into_half(item: Item, h: int, v: int, is_right: bool, edges: np.ndarray) -> int:
    """C[h, v] is bare, or has an outermost child c."""
    (right, left, pairs), count = item.inner, 0
    low, high = (item.ends[h], v) if is_right else (v, item.starts[h])
    if low == high:
        own = part(EDGES, item.origins[h]) if is_right and h != WALL else ONE
        return push(edges, count, own, ONE, ONE)
    for k in range(*listed(item, low, NODES)):
        if not reaches(item, item.lists[k], high):
            continue
        for c in range(*leaving(item, item.lists[k])):
            if reaches(item, item.ends[c], high):
                first = cell(pairs, h, c) if is_right else cell(left, v, c)
                second = cell(right, c, v) if is_right else cell(pairs, c, h)
                tensor, offset, labels = arc_parts(item, h, c)
                for label in range(labels):
                    count = push(edges, count, part(tensor, offset + label), first, second)
    return count


@helper
def incoming(item: Item, node: int, edges: np.ndarray) -> int:
    right, left, pairs = item.inner
    if node == ROOT:
        return push(edges, 0, cell(right, WALL, item.nodes - 1), ONE, ONE)
    if node >= pairs.start:
        a, c = _position(item, pairs, node)
        return _into_pair(item, a, c, edges)
    if node >= left.start:
        v, h = _position(item, left, node)
    else:
        h, v = _position(item, right, node)
    return _into_half(item, h, v, node < left.start, edges)


@helper
def worth(item: Item, factor: int) -> float:
    if factor >= 0:
        return score_of(get(item.chart, factor))
    k, offset = locate(factor)
    return score(item.chart, k, offset) + (item.shifts[offset] if k == EDGES else 0.0)
