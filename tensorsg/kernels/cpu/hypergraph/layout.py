"""Where an item's numbers lie in its chart."""

from typing import NamedTuple

import numpy as np

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.hypergraph.rows import Row, as_bytes, check, distinct, int64, open_row
from tensorsg.kernels.cpu.recurrence import Plan
from tensorsg.kernels.hypergraph import ABSENT, ARCS, NODES, STEP, sections
from tensorsg.kernels.problem import Problem

VALUES = 2 * ABSENT
"""The cell of node 0. Absent tails find ones just before it."""
BLOCK = 512
"""Arcs are worked on about this many at a time, so that their numbers stay in the cache."""

_sections = inline(sections)


class Item(NamedTuple):
    """The chart has ROOT; values, masses and totals of the nodes; a term an arc; and one block."""

    chart: Chart
    row: Row
    edges: int
    """The address of `row.edges`; the next two likewise."""
    firsts: int
    seconds: int
    masses: int
    totals: int
    """The sum of a node's terms, so that their shares of it add up to exactly one."""
    terms: int
    """An arc's weight times its tails, up to a factor that is the same for a head's arcs."""
    block: int


def plan(problem: Problem) -> Plan:
    survey, rows = check(problem.index[0], problem.scores[0]), as_bytes(distinct(problem.index[0]))
    nodes, arcs = (rows.view(np.int32)[:, k].astype(np.int64) for k in (NODES, ARCS))
    spare = VALUES + ABSENT + 4 * STEP + max(BLOCK, survey.degree)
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
    masses = VALUES + row.nodes + ABSENT
    terms = (masses + 2 * row.nodes + STEP - 1) // STEP * STEP
    block = terms + (row.arcs + 2 * STEP - 1) // STEP * STEP
    edges, firsts, seconds = base + 4 * edges, base + 4 * firsts, base + 4 * seconds
    return Item(chart, row, edges, firsts, seconds, masses, masses + row.nodes, terms, block)
