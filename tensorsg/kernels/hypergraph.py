"""The hypergraph recurrence: what its back ends agree on.

    inside(v) = sum over arcs (e, first, second) into v of
                exp(scores[e]) inside(first) inside(second)

`scores` is one tensor `[B, E]`, and `index` is the *schedule*: int32, a row an item, padded with
zeros. A row holds only the nodes and edges that are in some derivation, and the root. Nodes are
numbered by level, so tails come before heads and the root is last. An edge with more than two tails
becomes several *arcs*, of which only the topmost has a score.

    header | starts[nodes + 1] | levels[nodes] |
    edges[arcs, rounded up] | firsts[arcs] | seconds[arcs]

The arcs into node v are `starts[v]` to `starts[v + 1]`. An arc without a score has edge -1.

A `Hypergraph` pickles with its schedule, so a change to this layout must reschedule on loading.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorsg.kernels.chart import ONE, Chart
from tensorsg.kernels.problem import Problem

NODES, ARCS, LARGEST, HEADER = range(4)
"""`LARGEST` is the most nodes that a derivation visits, counting repeats, up to 2^31 - 1."""
ABSENT = 8
"""An absent tail is any of -1 to -8. They take turns, so that updates to them need not queue."""
STEP = 8
"""`edges` is padded with -1 to a multiple of this, to be read a vector at a time."""


def sections(nodes: Any, arcs: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Where levels, edges, firsts and seconds start in a row, and where it ends."""
    levels = HEADER + nodes + 1
    edges = levels + nodes
    firsts = edges + (arcs + STEP - 1) // STEP * STEP
    return levels, edges, firsts, firsts + arcs, firsts + 2 * arcs


def longest_row(edges: int, arity: int) -> int:
    """A length that holds the row of any hypergraph of this shape."""
    return HEADER + 3 + STEP + 5 * edges * torch.sym_max(arity - 1, 1)


def fill(chart: Chart, problem: Problem) -> Tensor:
    """The recurrence in plain torch: each item's goal. The batch is one graph here."""
    rows, b = problem.index[0].long(), chart.arange(problem.batch)
    nodes, arcs, column = rows[:, NODES], rows[:, ARCS], chart.arange(rows.shape[1])

    def section(start: Tensor, size: Tensor) -> Tensor:
        return rows[(column >= start[:, None]) & (column < (start + size)[:, None])]

    at_levels, *at_arcs, _ = sections(nodes, arcs)
    levels, at_starts = section(at_levels, nodes), torch.full_like(nodes, HEADER)
    degrees = section(at_starts + 1, nodes) - section(at_starts, nodes)
    edges, *tails = (section(start, arcs) for start in at_arcs)
    item, ends = b.repeat_interleave(arcs), nodes.cumsum(0)
    scores = pad(chart.scores[0], (0, 1), value=ONE)[item, edges]
    firsts, seconds = (torch.where(x < 0, -1, x + (ends - nodes)[item]) for x in tails)
    inside = chart.table(len(levels) + 1, fill=ONE)  # the last is for absent tails

    def by_level(levels: Tensor, count: int) -> tuple[Tensor, ...]:
        return levels.argsort(stable=True).split(levels.bincount(minlength=count).tolist())

    heads = by_level(levels, 1)
    for v, a in zip(heads, by_level(levels.repeat_interleave(degrees), len(heads)), strict=True):
        inside[v] = chart.segment_sum(degrees[v], scores[a], inside[firsts[a]], inside[seconds[a]])
    return inside[ends - 1]
