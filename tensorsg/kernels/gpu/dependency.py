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
from typing import Any, NamedTuple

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
    labels: int
    multiroot: bool
    sentences: bool
    rows: int
    terms: int


class Halves(NamedTuple):
    """A row of complete items C[h, v]."""

    h: Any
    v: Any
    rightward: Any
    live: Any


class Edges(NamedTuple):
    """Those of `size` edges from `first` on that end by the node `limit`."""

    first: Any
    size: Any
    limit: Any


class Arc(NamedTuple):
    """A row of arcs: their heads, the places of their scores, and their sums over labels."""

    h: Any
    at: Any
    live: Any
    weight: Any


class Rule(NamedTuple):
    """One of the `degree` ways to build an item of head h: h's item to `split`, times C[c, v]."""

    degree: Any
    fits: Any
    split: Any
    c: Any
    v: Any
    part: Any


@helper
def _look_up(item, COLUMN: tl.constexpr, k, last):
    """A k past the last is safe to ask for."""
    return tl.load(item.index + 4 * tl.minimum(k, last) + COLUMN)


@helper
def _start(item, h, K: tl.constexpr):
    return h - 1 if K.sentences else _look_up(item, _START, h, item.n)


@helper
def _end(item, h, K: tl.constexpr):
    return h if K.sentences else _look_up(item, _END, h, item.n)


@helper
def _origin(item, h, K: tl.constexpr):
    return h - 1 if K.sentences else _look_up(item, _ORIGIN, h, item.n)


@helper
def _first(item, v, K: tl.constexpr):
    """The first edge that starts at node v or later."""
    return v + 1 if K.sentences else _look_up(item, _FIRST, tl.maximum(v, 0), item.m)


@helper
def _cell(item, REGION: tl.constexpr, h, column):
    return item.regions[REGION] + h * (item.N + 1) + column


@helper
def _place(item, h, c, K: tl.constexpr):
    """The place of an arc's score, or of its first label's."""
    size, child = item.starts[EDGES] - item.starts[ROOTS], _origin(item, c, K)
    if K.labels > 1:
        child = tl.where(h == WALL, child, child * K.labels)
    return tl.where(h == WALL, item.starts[ROOTS], _origin(item, h, K) * size * K.labels) + child


@helper
def _label_count(h, K: tl.constexpr):
    return tl.where(h == WALL, 1, K.labels)


@helper
def _own(item, h, K: tl.constexpr):
    """The place of an edge's score."""
    return item.starts[EDGES] + _origin(item, h, K)


@helper
def _across(first, K: tl.constexpr):
    return first + tl.arange(0, K.rows)[None, :]


@helper
def _down(first, K: tl.constexpr):
    return first + tl.arange(0, K.terms)[:, None]


@helper
def _no_terms(K: tl.constexpr):
    return zero((tl.constexpr(K.terms), tl.constexpr(K.rows)), K)


@helper
def _product(item, first, second, live, K: tl.constexpr):
    return times(read_if(item, first, live, K), read_if(item, second, live, K), K)


@helper
def _half_count(item, gap, K: tl.constexpr):
    """The edges that start at least `gap` nodes before the last, and those as far from node 0."""
    count = _first(item, item.m - gap, K) + item.n + 1 - _first(item, gap, K)
    return tl.where(gap <= item.m, count, 0)


@helper
def _halves(item, gap, first, K: tl.constexpr):
    """The complete items of a level, from number `first` on. The rightward ones come first."""
    number, rightward_count = _across(first, K), _first(item, item.m - gap, K)
    rightward = number < rightward_count
    h = tl.where(rightward, number, number - rightward_count + _first(item, gap, K))
    v = tl.where(rightward, _end(item, h, K) + gap, _start(item, h, K) - gap)
    return Halves(h, v, rightward, (h <= item.n) & (v <= item.m))


@helper
def _may_end(item, h, v, K: tl.constexpr):
    return (h != WALL) | (v == 0) | (v == item.m) | K.multiroot


@helper
def _children(item, h, v, K: tl.constexpr):
    """The edges that lie between h and v."""
    low, high = tl.minimum(_end(item, h, K), v), tl.maximum(_start(item, h, K), v)
    first = _first(item, low, K)
    return Edges(first, _first(item, high, K) - first, high)


@helper
def _complete(item, gap, first, K: tl.constexpr):
    h, v, rightward, live = _halves(item, gap, first, K)
    if gap == 0:
        scored = live & rightward & (h != WALL)
        sums = choose(scored, chart.score(item, _own(item, h, K), scored, K), one((), K), K)
    else:
        children = _children(item, h, v, K)
        degree, terms = tl.where(live, children.size, 0), _no_terms(K)
        for done in range(0, gap if K.sentences else tl.max(degree), K.terms):
            t = _down(done, K)
            c, fits = children.first + t, t < degree
            if not K.sentences:
                fits &= _end(item, c, K) <= children.limit
            arc, rest = _cell(item, INCOMPLETE, h, c), _cell(item, COMPLETE, c, v)
            terms = plus(terms, _product(item, arc, rest, fits, K), K)
        sums = kept(_may_end(item, h, v, K), total(terms, 0, K), K)
    chart.write(item, _cell(item, COMPLETE, h, v), sums, live, K)


@helper
def _edges_beside(item, v, before, K: tl.constexpr):
    """The edges that lie `before` node v, or else after it."""
    split = _first(item, v, K)
    count = tl.where(before, split, item.n + 1 - split)
    return Edges(tl.where(before, 0, split), count, tl.where(before, v, item.m))


@helper
def _complete_out(item, gap, first, K: tl.constexpr):
    """C[h, v] is in C[k, v] for each head k behind h, and in the pair of h and each k beyond v.

    One loop takes the heads and then the partners, since their sum varies little along a row.
    """
    h, v, rightward, live = _halves(item, gap, first, K)
    back = tl.where(rightward, _start(item, h, K), _end(item, h, K))
    heads, partners = _edges_beside(item, back, rightward, K), _edges_beside(item, v, ~rightward, K)
    to_arc = item.regions[INCOMPLETE] - item.regions[COMPLETE] + h  # from C[k, 0] to I[k, h]
    degree, terms = tl.where(live, heads.size + partners.size, 0), _no_terms(K)
    for done in range(0, item.n + 1 - gap if K.sentences else tl.max(degree), K.terms):
        t = _down(done, K)
        is_head, fits = t < heads.size, t < degree
        k = t + tl.where(is_head, heads.first, partners.first - heads.size)
        if not K.sentences:
            fits &= _end(item, k, K) <= tl.where(is_head, heads.limit, partners.limit)
        parent = tl.where(is_head, _cell(item, COMPLETE_OUT, k, v), _cell(item, PAIR_OUT, h, k))
        sibling = _cell(item, COMPLETE, k, 0) + tl.where(is_head, to_arc, v)
        terms = plus(terms, _product(item, parent, sibling, fits, K), K)
    sums = choose((h == WALL) & (v == item.m), read(item, SEED, K), total(terms, 0, K), K)
    sums = kept(_may_end(item, h, v, K), sums, K)
    chart.write(item, _cell(item, COMPLETE_OUT, h, v), sums, live, K)
    if gap == 0:
        scored = live & rightward & (h != WALL)
        both = times(sums, read_if(item, _cell(item, COMPLETE, h, v), scored, K), K)
        chart.count(item, _own(item, h, K), both, scored, K)


@helper
def _along(item, REGION: tl.constexpr, h, c, first, degree, K: tl.constexpr):
    """The sum over `degree` nodes v from `first` on of the region's cell (h, v) times C[c, v]."""
    terms = _no_terms(K)
    own, other = _cell(item, REGION, h, first), _cell(item, COMPLETE, c, first)
    for done in range(0, tl.max(degree), K.terms):
        t = _down(done, K)
        terms = plus(terms, _product(item, own + t, other + t, t < degree, K), K)
    return total(terms, 0, K)


@helper
def _arc(item, h, c, live, K: tl.constexpr):
    at = _place(item, h, c, K)
    if K.labels == 1:
        weight = chart.score(item, at, live, K)
    else:
        terms = _no_terms(K)
        for done in range(0, K.labels, K.terms):
            label = _down(done, K)
            fits = live & (label < _label_count(h, K))
            terms = plus(terms, chart.score(item, at + label, fits, K), K)
        weight = total(terms, 0, K)
    return Arc(h, at, live, weight)


@helper
def _both_arcs(item, low, gap, left, right, live, K: tl.constexpr):
    """To the right and back, between edges whose facing nodes are `low` and `low + gap`."""
    if not K.sentences:
        live &= tl.load(item.extra + low * (item.M + 1) + low + gap, live, 0) != 0
    return _arc(item, left, right, live, K), _arc(item, right, left, live & (left != WALL), K)


@helper
def _pair(item, gap, left, right, live, K: tl.constexpr):
    low = _end(item, left, K)
    arc, back = _both_arcs(item, low, gap, left, right, live, K)
    between = _along(item, COMPLETE, left, right, low, arc.live * (gap + 1), K)
    onward, backward = times(between, arc.weight, K), times(between, back.weight, K)
    chart.write(item, _cell(item, INCOMPLETE, left, right), onward, live, K)
    chart.write(item, _cell(item, INCOMPLETE, right, left), backward, live, K)


@helper
def _count_labels(item, arc, rest, K: tl.constexpr):
    """`rest` is all of a derivation but the arc."""
    for done in range(0, K.labels, K.terms):
        label = _down(done, K)
        at, fits = arc.at + label, arc.live & (label < _label_count(arc.h, K))
        chart.count(item, at, times(rest, chart.score(item, at, fits, K), K), fits, K)


@helper
def _pair_out(item, gap, left, right, live, K: tl.constexpr):
    """I[h, c] is in C[h, v] for each node v beyond c."""
    low = _end(item, left, K)
    arc, back = _both_arcs(item, low, gap, left, right, live, K)
    end = _end(item, right, K)
    onward = _along(item, COMPLETE_OUT, left, right, end, arc.live * (item.m + 1 - end), K)
    before = arc.live * (_start(item, left, K) + 1)
    backward = _along(item, COMPLETE_OUT, right, left, 0, before, K)
    if K.labels == 1:
        inner = read_if(item, _cell(item, INCOMPLETE, left, right), arc.live, K)
        chart.count(item, arc.at, times(onward, inner, K), arc.live, K)
        inner = read_if(item, _cell(item, INCOMPLETE, right, left), arc.live, K)
        chart.count(item, back.at, times(backward, inner, K), back.live, K)
    else:
        between = _along(item, COMPLETE, left, right, low, arc.live * (gap + 1), K)
        _count_labels(item, arc, times(onward, between, K), K)
        _count_labels(item, back, times(backward, between, K), K)
    sums = plus(times(onward, arc.weight, K), times(backward, back.weight, K), K)
    chart.write(item, _cell(item, PAIR_OUT, left, right), sums, live, K)
    chart.write(item, _cell(item, PAIR_OUT, right, left), sums, live, K)


@helper
def _level(item, level, PAIR: tl.constexpr, HALVES: tl.constexpr, K: tl.constexpr):
    gap, step = level >> 1, item.stride * K.rows
    if level & 1:
        count = tl.where(gap < item.m, _first(item, item.m - gap - 1, K), 0)
        for first in range(item.task * K.rows, count, step):
            left = _across(first, K)
            v = _end(item, left, K) + gap
            right = _first(item, v, K)
            leaving = tl.where(left < count, _first(item, v + 1, K) - right, 0)
            for k in range(1 if K.sentences else tl.max(leaving)):
                PAIR(item, gap, left, right + k, k < leaving, K)
    else:
        for first in range(item.task * K.rows, _half_count(item, gap, K), step):
            HALVES(item, gap, first, K)


@helper
def prepare(item, level, K: tl.constexpr):
    chart.write_constants(item, K)


@helper
def inside(item, level, K: tl.constexpr):
    _level(item, level, _pair, _complete, K)


@helper
def top(item, level, K: tl.constexpr):
    chart.conclude(item, read(item, _cell(item, COMPLETE, WALL, item.m), K), 0.0, K)


@helper
def outside(item, level, K: tl.constexpr):
    _level(item, level, _pair_out, _complete_out, K)


@helper
def _by_child(item, h, v, e, K: tl.constexpr):
    """Rule e of C[h, v]. If that is bare, only the part matters."""
    children, is_scored = _children(item, h, v, K), (v == _end(item, h, K)) & (h != WALL)
    c = children.first + e
    fits = (e < children.size) & (_end(item, c, K) <= children.limit)
    return Rule(children.size, fits, c, c, v, tl.where(is_scored, _own(item, h, K), -1))


@helper
def _by_node(item, h, c, e, K: tl.constexpr):
    """Rule e of I[h, c]: a node between them, and a label."""
    low, high = _end(item, tl.minimum(h, c), K), _start(item, tl.maximum(h, c), K)
    degree, v, label = (high - low + 1) * K.labels, low + e // K.labels, e % K.labels
    fits = (e < degree) & (label < _label_count(h, K))
    return Rule(degree, fits, v, c, v, _place(item, h, c, K) + label)


@helper
def _either(first, a, b):
    return Rule(
        degree=tl.where(first, a.degree, b.degree),
        fits=tl.where(first, a.fits, b.fits),
        split=tl.where(first, a.split, b.split),
        c=tl.where(first, a.c, b.c),
        v=tl.where(first, a.v, b.v),
        part=tl.where(first, a.part, b.part),
    )


@helper
def edge(item, code, e, K: tl.constexpr):
    """For `engine.walk`, whose lanes may be at items of either kind. The root is C[wall, m]."""
    kind, h, far = fields(code)
    complete, far = kind != 1 + INCOMPLETE, tl.where(kind == 0, item.m, far)
    rule = _either(complete, _by_child(item, h, far, e, K), _by_node(item, h, far, e, K))
    own = tl.where(complete, _cell(item, INCOMPLETE, h, 0), _cell(item, COMPLETE, h, 0))
    worth = _product(item, own + rule.split, _cell(item, COMPLETE, rule.c, rule.v), rule.fits, K)
    if K.labels > 1:  # without labels, an item's rules all have the same part
        label = chart.score(item, rule.part, rule.fits & ~complete, K)
        worth = choose(complete, worth, times(worth, label, K), K)
    bare = complete & ((far == _start(item, h, K)) | (far == _end(item, h, K)))
    near = node(1 + tl.where(complete, INCOMPLETE, COMPLETE), h, rule.split)
    rest = node(1 + COMPLETE, rule.c, rule.v)
    near, rest = tl.where(bare, NO_NODE, near), tl.where(bare, NO_NODE, rest)
    return rule.degree, worth.e, rule.part, tl.full(rule.part.shape, -1, tl.int32), near, rest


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
        fixed["labels"] = dependency.label_count(problem)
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
