# mypy: allow-untyped-defs, allow-untyped-calls
"""The dependency recurrence's rules for the Triton engine.

Level d is the items whose head and far end are d apart in `Arrangement.events`. A head has one row
of nodes, indexed by event: C[h, v] in column ~v, and I[h, c] in column c. Edge e of either kind of
item is the e-th node or edge in its gap, from the left.
"""

import numpy as np
import torch
import triton
import triton.language as tl

from tensorsg.kernels import dependency
from tensorsg.kernels.arrangement import arrange, find_all_reach
from tensorsg.kernels.gpu.driver import Launch, Schedule, score_starts
from tensorsg.kernels.gpu.engine import EVERY_EDGE, ONE, ROOT
from tensorsg.kernels.problem import Problem, require_memory

_WALL = tl.constexpr(dependency.WALL)

# `index` has a record for each item: these fields, then the arrays of its `Arrangement`,
# interleaved. `_MOST_EDGES` and `_MOST_NODES` are the batch's. `flags` is `[B, V, V]`: reach.
(
    _RECORD, _SIZE, _MULTIROOT, _MOST_EDGES, _MOST_NODES, _COLUMNS, _ARC_SCORES, _ROOT_SCORES,
    _EDGE_SCORES, _ITEMS, _EDGES, _NODES, _START, _END, _ORIGIN, _FIRST, _EVENT,
) = (tl.constexpr(k) for k in range(17))  # fmt: skip
_ARRAYS = tl.constexpr(5)


@triton.jit
def _record(index, b):
    return index + b.to(tl.int64) * tl.load(index + _RECORD)


@triton.jit
def _at(record, array, k):
    return tl.load(record + array + _ARRAYS * k)


@triton.jit
def _cell(record, h, event):
    """I[h, c] for the event c, or C[h, v] for the event ~v. The goal is kept in `ROOT`."""
    goal = (h == _WALL) & (event == -tl.load(record + _NODES))
    return tl.where(goal, ROOT, tl.load(record + _ITEMS) + h * tl.load(record + _COLUMNS) + event)


@triton.jit
def _arc(record, h, c):
    row = tl.load(record + _ARC_SCORES) + _at(record, _ORIGIN, h) * tl.load(record + _SIZE)
    return tl.where(h == _WALL, tl.load(record + _ROOT_SCORES), row) + _at(record, _ORIGIN, c)


@triton.jit
def _item(record, level, r):
    """Node `r` of a level: (its cell or -1, head, far end, whether complete, whether rightward)."""
    rightward, position = r % 2 == 0, r // 2
    x, y = _at(record, _EVENT, position), _at(record, _EVENT, position + level)
    h, far = tl.where(rightward, x, y), tl.where(rightward, y, x)
    within = (position + level < tl.load(record + _EDGES) + tl.load(record + _NODES)) & (h >= 0)
    node, complete = tl.where(within, _cell(record, h, far), -1), far < 0
    return node, tl.maximum(h, 0), tl.where(complete, ~far, far), complete, rightward


@triton.jit
def items(index, flags, b, level, r, e):
    record = _record(index, b)
    node, h, far, complete, rightward = _item(record, level, r)
    low = tl.where(complete & ~rightward, far, _at(record, _END, tl.where(rightward, h, far)))
    high = tl.where(complete & rightward, far, _at(record, _START, tl.where(rightward, far, h)))
    nodes, side = tl.load(record + _NODES), tl.load(record + _MOST_NODES)
    reach = flags + (b.to(tl.int64) * side + low) * side + high
    exists = tl.load(reach, (node >= 0) & (low <= high), 0) != 0
    midway = complete & (h == _WALL) & (far > 0) & (far < nodes - 1)
    exists &= ~midway | (tl.load(record + _MULTIROOT) != 0)

    bare, first = complete & (low == high), _at(record, _FIRST, low)
    children = tl.where(bare, 1, _at(record, _FIRST, tl.maximum(high, 0)) - first)
    split = tl.where(complete, first + e, ~(low + e))
    own = tl.load(record + _EDGE_SCORES) + _at(record, _ORIGIN, h)
    own = tl.where(rightward & (h != _WALL), own, ONE)
    rest = _cell(record, tl.where(complete, split, far), tl.where(complete, ~far, split))
    return (
        node,
        tl.where(exists, tl.where(complete, children, high - low + 1), 0),
        tl.where(bare, own, _cell(record, h, split)),
        tl.where(bare, ONE, rest),
        tl.where(complete, ONE, _arc(record, h, far)) + e * 0,
        e >= 0,
    )


@triton.jit
def item_uses(index, flags, b, level, r, e):
    """I[h, c] is used in C[h, v] for each v beyond c. C[h, v] is used in C[g, v] for each g behind
    h, and then in I[h, k] and I[k, h] for each k beyond v."""
    record = _record(index, b)
    node, h, far, complete, rightward = _item(record, level, r)
    edges, nodes = tl.load(record + _EDGES), tl.load(record + _NODES)
    first = _at(record, _FIRST, far)
    behind = tl.where(rightward, h, edges - h - 1)
    beyond = tl.where(rightward, edges - first, first)
    ends = tl.where(rightward, nodes - _at(record, _END, far), _at(record, _START, far) + 1)

    # The parent is C[g, v], with child c, unless it is `facing`.
    facing = complete & (e >= behind)
    g = tl.where(complete, tl.minimum(tl.where(rightward, e, h + 1 + e), edges - 1), h)
    c = tl.where(complete, h, far)
    v = tl.where(complete, far, tl.minimum(tl.where(rightward, nodes - ends + e, e), nodes - 1))
    place = c - _at(record, _FIRST, tl.where(rightward, _at(record, _END, g), v))
    apart = _at(record, _END, tl.minimum(g, c)) <= _at(record, _START, tl.maximum(g, c))

    use = tl.maximum(e - behind, 0)
    k = tl.minimum(tl.where(rightward, first, 0) + use // 2, edges - 1)
    head, child = tl.where(use % 2 == 0, h, k), tl.where(use % 2 == 0, k, h)
    place = tl.where(facing, far - _at(record, _END, tl.minimum(h, k)), place)
    sibling_head = tl.where(facing, k, tl.where(complete, g, c))
    return (
        tl.where(node == ROOT, -1, node),
        tl.where(complete, behind + 2 * beyond, ends),
        _cell(record, tl.where(facing, head, g), tl.where(facing, child, ~v)),
        place,
        _cell(record, sibling_head, tl.where(complete & ~facing, c, ~v)),
        tl.where(facing, _arc(record, head, child), ONE),
        tl.where(facing, place >= 0, apart),
    )


@triton.jit
def score_uses(index, flags, b, level, r, e):
    """The arc from h to c; where h is c, that edge's own score."""
    record = _record(index, b)
    edges, most = tl.load(record + _EDGES), tl.load(record + _MOST_EDGES)
    h, c, one = r // most, r % most, r * 0 + e * 0 + ONE
    own = tl.load(record + _EDGE_SCORES) + _at(record, _ORIGIN, c)
    node = tl.where(h == c, own, _arc(record, h, c))
    parent = _cell(record, h, tl.where(h == c, ~_at(record, _END, c), c))
    within = (h < edges) & (c < edges) & (c != _WALL)
    return tl.where(within, node, -1), r * 0 + 1, parent, one * 0 + EVERY_EDGE, one, one, e >= 0


def schedule(problem: Problem) -> Schedule:
    lattices, starts, device = arrange(problem), score_starts(problem), problem.scores[0].device
    edges, nodes = int(lattices.edges.max(initial=1)), int(lattices.nodes.max(initial=1))
    events = int((lattices.edges + lattices.nodes).max(initial=2))
    cells = starts[-1] + edges * (edges + nodes)
    require_memory(8 * cells * problem.batch, device)

    arrays = np.zeros((problem.batch, events, _ARRAYS.value), np.int32)
    for k, array in enumerate(lattices[2:]):
        arrays[:, : array.shape[1], k] = array[:, :events]
    length = _START.value + events * _ARRAYS.value
    header = [length, problem.index[0].shape[1], *problem.options, edges, nodes, edges + nodes]
    header += [*starts[:-1], starts[-1] + nodes]  # `_ITEMS` is column 0 of the first row
    records = np.column_stack(
        [
            np.tile(header, (problem.batch, 1)),
            lattices.edges,
            lattices.nodes,
            arrays.reshape(problem.batch, events * _ARRAYS.value),
        ]
    )
    reach = np.zeros((problem.batch, nodes * nodes), np.uint8)
    find_all_reach(lattices, reach, nodes)

    levels = range(1, events)
    inside = [Launch(items, d, 2 * (events - d), d // 2 + 1) for d in levels]
    outside = [Launch(item_uses, d, 2 * (events - d), events - d) for d in levels[-2::-1]]
    outside.append(Launch(score_uses, 0, edges * edges, 1))
    index, flags = (torch.from_numpy(x).to(device) for x in (records.astype(np.int32), reach))
    return Schedule(cells, index, flags, inside, outside)
