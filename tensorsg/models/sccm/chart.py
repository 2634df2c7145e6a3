"""`BispanTree`'s recurrence over a list of bispans (section 4.1), and the first trees (5.1).

Pruning leaves under a hundredth of a dense chart, so the sampler visits the list alone.
"""

import math
from typing import NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.jit import helper, inline, kernel
from tensorsg.models.sccm.spans import LONGEST, links_in, sum_links
from tensorsg.models.sccm.strings import cell

STRAIGHT, INVERTED = 0, 1
_DECAY = np.append(np.exp(-np.arange(48.0)), 0)  # a term further below the largest is rounded away
_ZERO = -(2**60)  # the exponent of 0


class Chart(NamedTuple):
    """Room for one pair, whose spans are numbered from 0."""

    number: Array  # [source span, target span]; entries of earlier pairs stay
    first: Array  # [orientation, i, p or q]: where the spans with this corner start in `cornered`
    free: Array  # and where they end
    cornered: Array  # [entry]: span, j, its width in the target; smallest first
    place: Array  # [orientation, span]: its entry
    splits: Array  # [split, 2]: the children of the span at hand
    weights: Array  # [split]
    log_phi: Array  # [span]
    exponent: Array  # [span]: an integer; I is mantissa * exp(exponent), so a split needs no exp
    mantissa: Array  # [span]
    tree: Array  # spans in pre-order
    stack: Array

    @classmethod
    def fitting(cls, offsets: Array, boxes: Array) -> "Chart":
        most, ends = int(np.diff(offsets).max(initial=0)), int(boxes.max(initial=0)) + 1
        return cls(
            np.zeros((ends * (ends + 1) // 2,) * 2, np.int32),
            np.empty((2, ends, ends), np.int32),
            np.empty((2, ends, ends), np.int32),
            np.empty((2 * most, 3), np.int32),
            np.empty((2, most), np.int32),
            np.empty((2 * ends * ends, 2), np.int32),
            np.empty(2 * ends * ends),
            np.empty(most),
            np.empty(most, np.int64),
            np.empty(most),
            np.empty(4 * ends, np.int32),
            np.empty(4 * ends, np.int32),
        )


@inline
def _is_leaf(boxes: Array, s: int) -> bool:
    return boxes[s, 1] - boxes[s, 0] <= 1 and boxes[s, 3] - boxes[s, 2] <= 1


@helper
def _enter(chart: Chart, boxes: Array) -> None:
    """A first child shares a corner with its parent, so spans are sorted by their corners."""
    n, m, entries = boxes[len(boxes) - 1, 1], boxes[len(boxes) - 1, 3], 0
    for i in range(n + 1):
        for p in range(m + 1):
            chart.free[STRAIGHT, i, p] = chart.free[INVERTED, i, p] = 0
    for s in range(len(boxes)):
        chart.free[STRAIGHT, boxes[s, 0], boxes[s, 2]] += 1
        chart.free[INVERTED, boxes[s, 0], boxes[s, 3]] += 1
    for i in range(n + 1):
        for p in range(m + 1):
            for orientation in range(2):
                count = chart.free[orientation, i, p]
                chart.first[orientation, i, p] = chart.free[orientation, i, p] = entries
                entries += count
    for s in range(len(boxes)):
        i, j, p, q = boxes[s, 0], boxes[s, 1], boxes[s, 2], boxes[s, 3]
        chart.number[cell(i, j), cell(p, q)] = s
        for orientation, edge in ((STRAIGHT, p), (INVERTED, q)):
            k = chart.place[orientation, s] = chart.free[orientation, i, edge]
            chart.free[orientation, i, edge] += 1
            chart.cornered[k, 0], chart.cornered[k, 1], chart.cornered[k, 2] = s, j, q - p


@inline
def _list_first_children(chart: Chart, start: int, end: int, j: int, width: int, count: int) -> int:
    """Append the entries that fit. There is no branch, as it could not be predicted."""
    for k in range(np.uint32(start), np.uint32(end)):
        chart.splits[np.uint32(count), 0] = k
        count += (chart.cornered[k, 1] <= j) & (chart.cornered[k, 2] <= width)
    return count


@inline
def _list_splits(chart: Chart, boxes: Array, s: int) -> int:
    """If no link leaves a span or its first child, none leaves the second, so it is listed."""
    i, j, p, q = boxes[s, 0], boxes[s, 1], boxes[s, 2], boxes[s, 3]
    start, end = chart.first[STRAIGHT, i, p], chart.place[STRAIGHT, s]
    straight = _list_first_children(chart, start, end, j, q - p, 0)
    start, end = chart.first[INVERTED, i, q], chart.place[INVERTED, s]
    count = _list_first_children(chart, start, end, j, q - p, straight)
    for k in range(count):
        entry = np.uint32(chart.splits[k, 0])  # an unsigned index needs no test for wrapping
        u, width = chart.cornered[entry, 1], chart.cornered[entry, 2]
        rest = cell(p + width, q) if k < straight else cell(p, q - width)
        chart.splits[k, 0] = chart.cornered[entry, 0]
        chart.splits[k, 1] = chart.number[np.uint32(cell(u, j)), np.uint32(rest)]
    return count


@inline
def _weigh_splits(chart: Chart, count: int) -> tuple[int, float]:
    """Sets relative weights. Returns the log of their unit, and their sum."""
    best, total = 2 * _ZERO, 0.0
    for k in range(count):
        first, second = np.uint32(chart.splits[k, 0]), np.uint32(chart.splits[k, 1])
        best = max(best, chart.exponent[first] + chart.exponent[second])
    for k in range(count):
        first, second = np.uint32(chart.splits[k, 0]), np.uint32(chart.splits[k, 1])
        gap = min(best - chart.exponent[first] - chart.exponent[second], len(_DECAY) - 1)
        chart.weights[k] = chart.mantissa[first] * chart.mantissa[second] * _DECAY[np.uint32(gap)]
        total += chart.weights[k]
    return best, total


@helper
def inside(chart: Chart, boxes: Array) -> None:
    """I = phi at a leaf, and elsewhere phi times the sum over splits of I times I."""
    _enter(chart, boxes)
    for s in range(len(boxes)):
        log_I = chart.log_phi[s]
        if not _is_leaf(boxes, s) and log_I > -math.inf:
            unit, total = _weigh_splits(chart, _list_splits(chart, boxes, s))
            log_I += unit + math.log(total)
        chart.exponent[s] = int(max(log_I, _ZERO))
        chart.mantissa[s] = math.exp(log_I - chart.exponent[s])


@helper
def draw(chart: Chart, boxes: Array) -> int:
    """Sample `chart.tree` top-down, after `inside`. Returns its number of nodes."""
    chart.stack[0] = len(boxes) - 1
    pending, nodes = 1, 0
    while pending:
        pending -= 1
        s = chart.tree[nodes] = chart.stack[pending]
        nodes += 1
        if not _is_leaf(boxes, s):
            count = _list_splits(chart, boxes, s)
            left, chosen = np.random.random() * _weigh_splits(chart, count)[1], 0
            for k in range(count):
                if chart.weights[k] > 0 and left >= 0:
                    left, chosen = left - chart.weights[k], k
            chart.stack[pending] = chart.splits[chosen, 1]
            chart.stack[pending + 1] = chart.splits[chosen, 0]
            pending += 2
    return nodes


@kernel()
def sample(chart: Chart, boxes: Array, log_phi: Array, seed: int, tally: Array, times: int) -> int:
    """Count in `tally` the nodes of some trees of one pair. Returns the size of the last."""
    np.random.seed(seed)
    for s in range(len(boxes)):
        chart.log_phi[s] = log_phi[s]
    inside(chart, boxes)
    nodes = 0
    for _ in range(times):
        nodes = draw(chart, boxes)
        for k in range(nodes):
            tally[chart.tree[k]] += 1
    return nodes


@helper
def _links_held(below: Array, boxes: Array, s: int) -> int:
    """The number of links in a span, or -1 if one leaves it."""
    n, m = boxes[len(boxes) - 1, 1], boxes[len(boxes) - 1, 3]
    i, j, p, q = boxes[s, 0], boxes[s, 1], boxes[s, 2], boxes[s, 3]
    held = links_in(below, i, j, p, q)
    return held if links_in(below, i, j, 0, m) == held == links_in(below, 0, n, p, q) else -1


@helper
def _push_parts(chart: Chart, boxes: Array, below: Array, piece: int, pending: int) -> int:
    """Push the largest linked spans within a piece that has no binary split."""
    start = pending
    for s in range(piece - 1, -1, -1):
        fits = _links_held(below, boxes, s) > 0
        for side in range(0, 4, 2):
            low, high = boxes[s, side], boxes[s, side + 1]
            fits = fits and boxes[piece, side] <= low and high <= boxes[piece, side + 1]
            for k in range(start, pending):
                other = chart.stack[k]
                fits = fits and (high <= boxes[other, side] or boxes[other, side + 1] <= low)
        if fits:
            chart.stack[pending] = s
            pending += 1
    return pending


@kernel()
def random_splits(
    chart: Chart, offsets: Array, all_boxes: Array, links: Array, link_offsets: Array, seed: int
) -> Array:
    """B for every span, from splits that are uniform among those which cut no link."""
    np.random.seed(seed)
    B = np.zeros(len(all_boxes), np.int8)
    below = np.empty((LONGEST + 1, LONGEST + 1), np.int64)
    for pair in range(len(offsets) - 1):
        boxes = all_boxes[offsets[pair] : offsets[pair + 1]]
        if not len(boxes):
            continue
        root = len(boxes) - 1
        own = links[link_offsets[pair] : link_offsets[pair + 1]]
        sum_links(below, own, boxes[root, 1], boxes[root, 3])
        _enter(chart, boxes)
        chart.stack[0], pending = root, 1
        while pending:
            pending -= 1
            s = chart.stack[pending]
            B[offsets[pair] + s] = 1
            if _is_leaf(boxes, s):
                continue
            seen = 0
            for k in range(_list_splits(chart, boxes, s)):
                if _links_held(below, boxes, chart.splits[k, 0]) >= 0:
                    seen += 1
                    if np.random.random() * seen < 1:
                        chart.stack[pending] = chart.splits[k, 0]
                        chart.stack[pending + 1] = chart.splits[k, 1]
            pending = pending + 2 if seen else _push_parts(chart, boxes, below, s, pending)
    return B
