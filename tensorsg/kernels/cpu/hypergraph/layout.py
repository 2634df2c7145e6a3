"""Where an item's numbers lie in its chart, and the deduction rules in those terms."""

from typing import NamedTuple

import numpy as np

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.algebras import CHARTS, MAX, Chart
from tensorsg.kernels.cpu.elements import get, score_of
from tensorsg.kernels.cpu.hypergraph.rows import Row, as_bytes, check, distinct, int64, open_row
from tensorsg.kernels.cpu.parts import score
from tensorsg.kernels.cpu.recurrence import ONE, ROOT, Plan, locate, part, push
from tensorsg.kernels.hypergraph import ABSENT, ARCS, NODES, STEP, sections
from tensorsg.kernels.problem import Problem

VALUES = 2 * ABSENT
"""The cell of node 0. Absent tails find log 1 just before it."""
BLOCK = 512
"""Arcs are worked on about this many at a time, so that their numbers stay in the cache."""

_MaxChart, _sections = CHARTS[MAX], inline(sections)


class Item(NamedTuple):
    """Where each part of the chart starts. Those of the nodes have room for absent tails."""

    chart: Chart
    row: Row
    streams: tuple[int, int, int]
    """The addresses of the row's edges, firsts and seconds."""
    masses: int
    """The inside pass keeps the nodes' slopes here."""
    totals: int
    """The sum of a node's terms, so that their shares of it add up to exactly one."""
    terms: int
    block: int


@inline
def logs_of(chart: Chart) -> Chart:
    """The same cells as plain numbers, which the max algebra's `*` adds."""
    return _MaxChart(chart.address, chart.size, chart.parts)


def plan(problem: Problem) -> Plan:
    survey, rows = check(problem.index[0], problem.scores[0]), as_bytes(distinct(problem.index[0]))
    nodes, arcs = (rows.view(np.int32)[:, k].astype(np.int64) for k in (NODES, ARCS))
    spare = VALUES + ABSENT + 4 * STEP + 2 * max(BLOCK, survey.degree)
    return Plan(
        data=rows,
        cost=np.resize(arcs + nodes, problem.batch) if len(rows) == 1 else arcs + nodes,
        cells=spare + int((3 * nodes + arcs).max(initial=0)),
        scratch=0,
        degree=survey.degree,
        depth=int(nodes.max(initial=0)),
    )


@helper
def open_item(chart: Chart, rows: np.ndarray, scratch: np.ndarray, b: int) -> Item:
    data = rows[min(b, len(rows) - 1)]
    row, base = open_row(data), int64(data.ctypes.data)
    _, edges, firsts, seconds, _ = _sections(row.nodes, row.arcs)
    streams = base + 4 * edges, base + 4 * firsts, base + 4 * seconds
    masses = VALUES + row.nodes + ABSENT
    terms = (masses + 2 * row.nodes + STEP - 1) // STEP * STEP
    block = terms + (row.arcs + 2 * STEP - 1) // STEP * STEP
    return Item(chart, row, streams, masses, masses + row.nodes, terms, block)


@inline
def _node(item: Item, cell: int) -> int:
    return item.row.nodes - 1 if cell == ROOT else cell - VALUES


@helper
def incoming(item: Item, cell: int, edges: np.ndarray) -> int:
    row, v, count = item.row, _node(item, cell), 0
    for a in range(row.starts[v], row.starts[v + 1]):
        own = part(0, row.edges[a]) if row.edges[a] >= 0 else ONE
        first = VALUES + row.firsts[a] if row.firsts[a] >= 0 else ONE
        second = VALUES + row.seconds[a] if row.seconds[a] >= 0 else ONE
        count = push(edges, count, own, first, second)
    return count


@helper
def worth(item: Item, factor: int) -> float:
    if factor >= 0:
        return score_of(get(logs_of(item.chart), VALUES + _node(item, factor)))
    return score(item.chart, 0, locate(factor)[1])
