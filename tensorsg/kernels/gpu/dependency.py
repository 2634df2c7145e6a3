# mypy: allow-untyped-defs, allow-untyped-calls
"""The dependency recurrence on Triton.

Edges 0 to n are sorted by their start, and nodes run from 0 to m. Level 2 g has the complete items
whose far node is g nodes from their head. Level 2 g + 1 has the pairs of edges that are g nodes
apart, whose two incomplete items share the sum over nodes; going outside, that sum's outside value
takes the place of both. A tile has items across and their terms down.

`item.index` and `item.extra` are the table and the reach of `kernels.plans.lattice`. A sentence
needs neither.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import triton.language as tl

from tensorsg.kernels import dependency, plans
from tensorsg.kernels.gpu import chart
from tensorsg.kernels.gpu.chart import SEED, read, read_if
from tensorsg.kernels.gpu.driver import Program
from tensorsg.kernels.gpu.engine import NO_NODE, fields, node
from tensorsg.kernels.gpu.launches import Choice, constant, helper, stretched
from tensorsg.kernels.gpu.semirings import (
    Arithmetic,
    choose,
    kept,
    one,
    plus,
    times,
    total,
    zero,
)
from tensorsg.kernels.problem import Problem

ARCS, ROOTS, EDGES, WALL = map(
    constant, (dependency.ARCS, dependency.ROOTS, dependency.EDGES, dependency.WALL)
)
COMPLETE, INCOMPLETE, COMPLETE_OUT, PAIR_OUT = map(constant, range(4))
"""The regions, each with a row for every head. The first two, plus one, are the walk's kinds."""
_START, _END, _ORIGIN, _FIRST = map(constant, range(4))
_FEW_EDGES = 128
"""An item with no more edges stays in one program."""


@dataclass(frozen=True, kw_only=True)
class Constants(Arithmetic):
    multiroot: bool
    sentences: bool
    rows: int
    terms: int


@helper
def _look_up(item, COLUMN: tl.constexpr, k, K: tl.constexpr):
    """Edge k's start, end or origin, or node k's first edge. Any k is safe to ask for."""
    if K.sentences:
        found = k + (1 if COLUMN == _FIRST else 0 if COLUMN == _END else -1)
    else:
        k = tl.minimum(tl.maximum(k, 0), item.m if COLUMN == _FIRST else item.n)
        found = tl.load(item.index + 4 * k + COLUMN)
    return found


@helper
def _cell(item, REGION: tl.constexpr, h, column):
    return item.regions[REGION] + h * (item.N + 1) + column


@helper
def _arc(item, h, c, K: tl.constexpr):
    """The place of an arc's score."""
    size = item.starts[EDGES] - item.starts[ROOTS]
    row = tl.where(h == WALL, item.starts[ROOTS], _look_up(item, _ORIGIN, h, K) * size)
    return row + _look_up(item, _ORIGIN, c, K)


@helper
def _own(item, h, K: tl.constexpr):
    return item.starts[EDGES] + _look_up(item, _ORIGIN, h, K)


@helper
def _halves(item, gap, first, K: tl.constexpr):
    """Complete items from number `first` on, rightward ones first: (h, v, rightward, live)."""
    rightward, leftward = _look_up(item, _FIRST, item.m - gap, K), _look_up(item, _FIRST, gap, K)
    r = first + tl.arange(0, K.rows)[None, :]
    right = r < rightward
    h = tl.where(right, r, r - rightward + leftward)
    v = tl.where(right, _look_up(item, _END, h, K) + gap, _look_up(item, _START, h, K) - gap)
    return h, v, right, (h <= item.n) & (v <= item.m)


@helper
def _half_count(item, gap, K: tl.constexpr):
    count = _look_up(item, _FIRST, item.m - gap, K) + item.n + 1 - _look_up(item, _FIRST, gap, K)
    return tl.where(gap <= item.m, count, 0)


@helper
def _may_end(item, h, v, K: tl.constexpr):
    return (h != WALL) | (v == 0) | (v == item.m) | K.multiroot


@helper
def _children(item, h, v, K: tl.constexpr):
    """For C[h, v]: the first edge between them, how many start there, and where they must end."""
    low = tl.minimum(_look_up(item, _END, h, K), v)
    high = tl.maximum(_look_up(item, _START, h, K), v)
    first = _look_up(item, _FIRST, low, K)
    return first, _look_up(item, _FIRST, high, K) - first, high


@helper
def _product(item, first, second, live, K: tl.constexpr):
    return times(read_if(item, first, live, K), read_if(item, second, live, K), K)


@helper
def _complete(item, gap, start, K: tl.constexpr):
    h, v, right, live = _halves(item, gap, start, K)
    if gap == 0:
        scored = live & right & (h != WALL)
        sums = choose(scored, chart.score(item, _own(item, h, K), scored, K), one((), K), K)
    else:
        first, degree, high = _children(item, h, v, K)
        degree, terms = (
            tl.where(live, degree, 0),
            zero((tl.constexpr(K.terms), tl.constexpr(K.rows)), K),
        )
        for done in range(0, gap if K.sentences else tl.max(degree), K.terms):
            t = done + tl.arange(0, K.terms)[:, None]
            c = first + t
            fits = (
                t < degree if K.sentences else (t < degree) & (_look_up(item, _END, c, K) <= high)
            )
            arc, rest = _cell(item, INCOMPLETE, h, c), _cell(item, COMPLETE, c, v)
            terms = plus(terms, _product(item, arc, rest, fits, K), K)
        sums = kept(_may_end(item, h, v, K), total(terms, 0, K), K)
    chart.write(item, _cell(item, COMPLETE, h, v), sums, live, K)


@helper
def _complete_out(item, gap, start, K: tl.constexpr):
    """C[h, v] is in C[k, v] for each k behind h, and in the pair (h, k) for each k beyond v."""
    h, v, right, live = _halves(item, gap, start, K)
    back = tl.where(right, _look_up(item, _START, h, K), _look_up(item, _END, h, K))
    split, far = _look_up(item, _FIRST, back, K), _look_up(item, _FIRST, v, K)
    behind = tl.where(right, tl.where(h == WALL, 0, split), item.n + 1 - split)
    degree = tl.where(live, behind + tl.where(right, item.n + 1 - far, far), 0)
    terms = zero((tl.constexpr(K.terms), tl.constexpr(K.rows)), K)
    for done in range(0, item.n + 1 - gap if K.sentences else tl.max(degree), K.terms):
        t = done + tl.arange(0, K.terms)[:, None]
        head = t < behind
        k = t + tl.where(head, tl.where(right, 0, split), tl.where(right, far, 0) - behind)
        fits = t < degree
        if not K.sentences:  # an edge on the left must also end in time
            fits &= (head != right) | (_look_up(item, _END, k, K) <= tl.where(head, back, v))
        above = tl.where(head, _cell(item, COMPLETE_OUT, k, v), _cell(item, PAIR_OUT, h, k))
        beside = tl.where(head, _cell(item, INCOMPLETE, k, h), _cell(item, COMPLETE, k, v))
        terms = plus(terms, _product(item, above, beside, fits, K), K)
    sums = choose((h == WALL) & (v == item.m), read(item, SEED, K), total(terms, 0, K), K)
    sums = kept(_may_end(item, h, v, K), sums, K)
    chart.write(item, _cell(item, COMPLETE_OUT, h, v), sums, live, K)
    if gap == 0:
        scored = live & right & (h != WALL)
        both = times(sums, read_if(item, _cell(item, COMPLETE, h, v), scored, K), K)
        chart.count(item, _own(item, h, K), both, scored, K)


@helper
def _along(item, REGION: tl.constexpr, h, c, first, degree, K: tl.constexpr):
    """The sum over `degree` nodes v from `first` on of the region's cell (h, v) times C[c, v]."""
    terms = zero((tl.constexpr(K.terms), tl.constexpr(K.rows)), K)
    for done in range(0, tl.max(degree), K.terms):
        t = done + tl.arange(0, K.terms)[:, None]
        own, other = _cell(item, REGION, h, first + t), _cell(item, COMPLETE, c, first + t)
        terms = plus(terms, _product(item, own, other, t < degree, K), K)
    return total(terms, 0, K)


@helper
def _pair(item, gap, left, right, live, OUTSIDE: tl.constexpr, K: tl.constexpr):
    low = _look_up(item, _END, left, K)
    joined = live
    if not K.sentences:
        joined &= tl.load(item.extra + low * (item.M + 1) + low + gap, live, 0) != 0
    down, up, has_head = _arc(item, left, right, K), _arc(item, right, left, K), left != WALL
    arc, back = chart.score(item, down, joined, K), chart.score(item, up, joined & has_head, K)
    here, there = _cell(item, INCOMPLETE, left, right), _cell(item, INCOMPLETE, right, left)
    if OUTSIDE:
        end = _look_up(item, _END, right, K)
        onward = _along(item, COMPLETE_OUT, left, right, end, joined * (item.m + 1 - end), K)
        before = joined * (_look_up(item, _START, left, K) + 1)
        backward = _along(item, COMPLETE_OUT, right, left, 0, before, K)
        chart.count(item, down, times(onward, read_if(item, here, joined, K), K), joined, K)
        both = times(backward, read_if(item, there, joined, K), K)
        chart.count(item, up, both, joined & has_head, K)
        sums = plus(times(onward, arc, K), times(backward, back, K), K)
        chart.write(item, _cell(item, PAIR_OUT, left, right), sums, live, K)
        chart.write(item, _cell(item, PAIR_OUT, right, left), sums, live, K)
    else:
        sums = _along(item, COMPLETE, left, right, low, joined * (gap + 1), K)
        chart.write(item, here, times(sums, arc, K), live, K)
        chart.write(item, there, times(sums, back, K), live, K)


@helper
def _level(item, level, OUTSIDE: tl.constexpr, K: tl.constexpr):
    gap, step = level >> 1, item.stride * K.rows
    if level & 1:
        count = tl.where(gap < item.m, _look_up(item, _FIRST, item.m - gap - 1, K), 0)
        for start in range(item.task * K.rows, count, step):
            left = start + tl.arange(0, K.rows)[None, :]
            v = _look_up(item, _END, left, K) + gap
            first = _look_up(item, _FIRST, v, K)
            leaving = tl.where(left < count, _look_up(item, _FIRST, v + 1, K) - first, 0)
            for k in range(1 if K.sentences else tl.max(leaving)):
                _pair(item, gap, left, first + k, k < leaving, OUTSIDE, K)
    else:
        for start in range(item.task * K.rows, _half_count(item, gap, K), step):
            if OUTSIDE:
                _complete_out(item, gap, start, K)
            else:
                _complete(item, gap, start, K)


@helper
def prepare(item, level, K: tl.constexpr):
    chart.write_constants(item, K)


@helper
def inside(item, level, K: tl.constexpr):
    _level(item, level, False, K)


@helper
def top(item, level, K: tl.constexpr):
    chart.conclude(item, read(item, _cell(item, COMPLETE, WALL, item.m), K), 0.0, K)


@helper
def outside(item, level, K: tl.constexpr):
    _level(item, level, True, K)


@helper
def edge(item, code, e, K: tl.constexpr):
    """An edge of C[h, v] is a child, and one of I[h, c] a node."""
    kind, h, far = fields(code)
    complete, far = kind != 1 + INCOMPLETE, tl.where(kind == 0, item.m, far)
    first, children, high = _children(item, h, far, K)
    low = _look_up(item, _END, tl.minimum(h, far), K)
    between = _look_up(item, _START, tl.maximum(h, far), K) - low + 1
    owns = far == _look_up(item, _END, h, K)
    bare = complete & (owns | (far == _look_up(item, _START, h, K)))
    degree, split = tl.where(complete, children, between), e + tl.where(complete, first, low)
    fits = (e < degree) & (~complete | (_look_up(item, _END, split, K) <= high))
    c, v = tl.where(complete, split, far), tl.where(complete, far, split)
    own = tl.where(complete, _cell(item, INCOMPLETE, h, split), _cell(item, COMPLETE, h, split))
    worth = _product(item, own, _cell(item, COMPLETE, c, v), fits, K).e
    part = tl.where(bare & owns & (h != WALL), _own(item, h, K), -1)
    part = tl.where(complete, part, _arc(item, h, far, K))
    near = tl.where(bare, NO_NODE, node(1 + tl.where(complete, INCOMPLETE, COMPLETE), h, split))
    rest = tl.where(bare, NO_NODE, node(1 + COMPLETE, c, v))
    return degree, worth, part, tl.full(part.shape, -1, tl.int32), near, rest


def programs(problem: Problem) -> Callable[[Arithmetic], Program]:
    starts, ends, *plan = problem.index
    table = reach = None
    if sentences := len(plan) == 1:
        sizes, bounds = plan[0][:, None].expand(-1, 2), (starts.shape[1], starts.shape[1])
    else:
        sizes, table, reach = plan or plans.lattice(starts, ends)
        bounds = (table.shape[1] - 1, reach.shape[1] - 1)
    rows = bounds[0] + 1
    shapes = ((16, 4, 1), (32, 4, 2), (32, 8, 4))

    def program(arithmetic: Arithmetic) -> Program:
        fixed: dict[str, Any] = asdict(arithmetic)
        fixed |= {"multiroot": bool(problem.options[0]), "sentences": sentences}
        choices = [
            Choice(Constants(**fixed, rows=stretched(r, 2 * rows), terms=stretched(t, rows, 64)), w)
            for r, t, w in shapes
        ]

        def tasks(stage: str, level: int) -> int:
            wanted = rows * (2 - level % 2) if stage in ("INSIDE", "OUTSIDE") else 1
            return -(-wanted // choices[0].constants.rows)

        return Program(
            stages=(prepare, inside, top, outside, None),
            edge=edge,
            choices=choices,
            sizes=sizes,
            bounds=bounds,
            tables=[int(chart.HEADER), *[rows * rows] * 4],
            levels=2 * bounds[1] + 1,
            tasks=tasks if rows > _FEW_EDGES else None,
            depth=2 * rows + 2,
            index=table,
            extra=reach,
            words=bounds[1],
        )

    return program
