# mypy: allow-untyped-defs, allow-untyped-calls
"""The hypergraph recurrence on Triton: a gather over the table that `kernels.plans.forest` makes.

No shift by words fits an arbitrary graph, and a derivation may be exponentially large, so it runs
in exact logs alone. `item.extra` is the schedule, which the walk reads.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass

import triton.language as tl

from tensorsg.kernels import hypergraph, plans
from tensorsg.kernels.gpu import chart
from tensorsg.kernels.gpu.chart import HEADER, ZERO, offset, read
from tensorsg.kernels.gpu.driver import Program
from tensorsg.kernels.gpu.engine import NO_NODE, ROOT
from tensorsg.kernels.gpu.launches import Choice, constant, helper, stretched
from tensorsg.kernels.gpu.semirings import Arithmetic, plus, times, total, zero
from tensorsg.kernels.problem import Problem

_ARCS, _STARTS, _STEP = (constant(k) for k in (hypergraph.ARCS, hypergraph.HEADER, hypergraph.STEP))
_EDGES = constant(256)
_NARROW = 64
"""A forest with no more cells than this in a level stays in one program."""


@dataclass(frozen=True, kw_only=True)
class Constants(Arithmetic):
    rows: int
    terms: int


@helper
def _record(item, at):
    record = item.index + 4 * at
    return offset(item, record), offset(item, record + 1), offset(item, record + 2)


@helper
def _term(item, at, K: tl.constexpr):
    a, b, c = _record(item, at)
    return times(times(read(item, a, K), read(item, b, K), K), read(item, c, K), K)


@helper
def _fill(item, first, last, task, ROWS: tl.constexpr, TERMS: tl.constexpr, K: tl.constexpr):
    """A task is `ROWS` targets. Returns this program's next task, counted from the last one."""
    tasks = (last - first + ROWS - 1) // ROWS
    while task < tasks:
        at = tl.minimum(first + task * ROWS + tl.arange(0, ROWS)[None, :], last - 1)
        cell, start, degree = _record(item, at)
        sums = zero((TERMS, ROWS), K)
        for done in range(0, tl.load(item.index + 4 * (first + task * ROWS) + 2), TERMS):
            term = done + tl.arange(0, TERMS)[:, None]
            sums = plus(sums, _term(item, tl.where(term < degree, start + term, 0), K), K)
        chart.write(item, cell, total(sums, 0, K), None, K)
        task += item.stride
    return task - tasks


@helper
def _gather(item, step, K: tl.constexpr):
    low, high, end = _record(item, 1 + item.N + step)
    task = _fill(item, low, high, item.task, K.rows, K.terms, K)
    _fill(item, high, end, task, 1, K.rows * K.terms, K)


@helper
def prepare(item, level, K: tl.constexpr):
    chart.write_constants(item, K)
    for start in range(item.task * _EDGES, item.N, item.stride * _EDGES):
        edge = tl.minimum(start + tl.arange(0, _EDGES), item.N - 1)
        used = tl.load(item.index + 4 * (1 + edge)) != ZERO
        chart.write(item, HEADER + edge, chart.score(item, edge, used, K), None, K)


@helper
def inside(item, level, K: tl.constexpr):
    _gather(item, 2 * level, K)


@helper
def top(item, level, K: tl.constexpr):
    chart.conclude(item, read(item, HEADER + item.N + item.m - 1, K), 0.0, K)


@helper
def outside(item, level, K: tl.constexpr):
    _gather(item, 2 * level + 1, K)


@helper
def finish(item, level, K: tl.constexpr):
    for start in range(item.task * _EDGES, tl.where(level == 0, item.N, 0), item.stride * _EDGES):
        edge = tl.minimum(start + tl.arange(0, _EDGES), item.N - 1)
        both = times(read(item, HEADER + edge, K), _term(item, 1 + edge, K), K)
        chart.count(item, edge, both, edge >= 0, K)


@helper
def edge(item, code, e, K: tl.constexpr):
    """Node v is numbered v + 1."""
    v, arcs = tl.where(code == ROOT, item.m - 1, code - 1), tl.load(item.extra + _ARCS)
    start = tl.load(item.extra + _STARTS + v)
    degree = tl.load(item.extra + _STARTS + v + 1) - start
    at, live = item.extra + _STARTS + 2 * item.m + 1 + start + e, e < degree
    part, tails = tl.load(at, live, -1), at + (arcs + _STEP - 1) // _STEP * _STEP
    first, second = tl.load(tails, live, -1), tl.load(tails + arcs, live, -1)
    worth = _log_weight(item, HEADER, part, K) + _log_weight(item, HEADER + item.N, first, K)
    worth += _log_weight(item, HEADER + item.N, second, K)
    first, second = (
        tl.where(first < 0, NO_NODE, first + 1),
        tl.where(second < 0, NO_NODE, second + 1),
    )
    return degree, worth, part, tl.full(part.shape, -1, tl.int32), first, second


@helper
def _log_weight(item, base, at, K: tl.constexpr):
    return read(item, tl.where(at < 0, chart.ONE, base + at), K).e


def programs(problem: Problem) -> Callable[[Arithmetic], Program]:
    schedule, *plan = problem.index
    sizes, table, *_ = plan = plan or plans.forest(schedule)
    edges, nodes, levels, width, _ = plans.extent(plan)
    shape = problem.scores[0].shape
    if len(shape) != 2 or shape[0] != len(schedule) or shape[1] < edges:
        raise ValueError(
            f"scores has shape {list(shape)}, but the hypergraph has {len(schedule)} items "
            f"and at least {edges} edges"
        )
    rows = stretched(16, width)

    def tasks(stage: str, level: int) -> int:
        if stage in ("INSIDE", "OUTSIDE"):
            return min(-(-width // rows) + 1, 1024)
        return 1 if stage == "TOP" or level else -(-edges // int(_EDGES))

    return lambda arithmetic: Program(
        stages=(prepare, inside, top, outside, finish),
        edge=edge,
        choices=[
            Choice(Constants(**asdict(arithmetic), rows=rows, terms=terms), warps)
            for terms, warps in ((4, 1), (8, 2), (16, 4))
        ],
        sizes=sizes,
        bounds=(edges, nodes),
        tables=[int(HEADER) + edges + 2 * nodes],
        levels=levels,
        tasks=tasks if width > _NARROW else None,
        depth=levels + 2,
        index=table,
        extra=schedule,
    )
