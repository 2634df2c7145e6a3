"""Eisner's algorithm over a lattice: what its back ends agree on.

A *complete* item C[h, v] is edge h with all its descendants on one side, out to node v. An
*incomplete* item I[h, c] is the arc from edge h to edge c with all that lies between them:

    C[h, start of h] = 1
    C[h, end of h] = edges[h]
    C[h, v] = sum over edges c between h and v of I[h, c] C[c, v]
    I[h, c] = arcs[h, c] (sum over nodes v between h and c of C[h, v] C[c, v])

The tree hangs from the *wall*, an extra edge that ends at node 0, has no head and no score, and
whose arcs are the root scores. The goal is C[wall, last node]. With a single root, C[wall, v]
exists at the first and the last node only.

`arcs` is `[B, E, E]`, or `[B, E, E, L]` if they have labels: then arcs[h, c] above is the sum over
the last axis.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorsg.kernels.chart import ONE, ZERO, Chart, later
from tensorsg.kernels.problem import Problem

ARCS, ROOTS, EDGES = range(3)
"""`scores`. `index` is (starts, ends), and `options` is (multiroot,)."""
WALL = 0
"""The wall's number among the sorted edges."""


def label_count(problem: Problem) -> int:
    """L, which is 1 for arcs without labels."""
    return problem.scores[ARCS].shape[3:].numel()


def check_edges(starts: Tensor, ends: Tensor) -> None:
    """Refuse an edge that is neither padding nor runs forward."""
    bad = ~(((starts >= 0) & (starts < ends)) | ((starts == -1) & (ends == -1)))
    if bad.any():
        b, e = bad.nonzero()[0].tolist()
        raise ValueError(
            f"starts[{b}, {e}] is {int(starts[b, e])} and ends[{b}, {e}] is {int(ends[b, e])}, "
            "but an edge needs 0 <= start < end, or -1 for both if it is padding"
        )


def _ranks(nodes: Tensor) -> Tensor:
    """Each row's nodes, numbered without gaps. Padding becomes node 0."""
    ordered, order = nodes.clamp(min=0).sort(1)
    return order.scatter(1, order, (pad(ordered, (1, 0)).diff() > 0).cumsum(1))


def fill(chart: Chart, problem: Problem) -> Tensor:
    """The recurrence in plain torch: each item's goal. C is `[b, h, v]` and I is `[b, h, c]`."""
    check_edges(*problem.index[:2])
    (multiroot,), (arcs, roots, edges) = problem.options, chart.scores
    if arcs.dim() == 4:
        arcs = chart.einsum("b h c label -> b h c", arcs)
    arcs = pad(torch.cat([roots[:, None], arcs], 1), (1, 0), value=ZERO)  # with the wall
    edges = pad(edges.where(problem.index[0] >= 0, ZERO), (1, 0), value=ONE)
    starts, ends = _ranks(torch.cat([pad(x, (1, 0)) for x in problem.index[:2]], 1)).chunk(2, 1)
    last, every = ends.amax(1, keepdim=True), slice(None)
    nodes = max(last.flatten().tolist(), default=0) + 1
    left, right = chart.table(2, *edges.shape, nodes)
    leftward, rightward = chart.table(2, *arcs.shape)
    left.scatter_(2, starts[..., None], ONE)
    right.scatter_(2, ends[..., None], edges[..., None])
    gaps = (starts[:, None] - ends[..., None]).where(edges[:, None] != ZERO, -1)
    for width in range(1, nodes):
        b, h, c = (gaps == width - 1).nonzero().T
        between = chart.einsum("x v, x v -> x", later(right, b, h), later(left, b, c))
        rightward[b, h, c] = chart.einsum("x, x -> x", arcs[b, h, c], between)
        leftward[b, c, h] = chart.einsum("x, x -> x", arcs[b, c, h], between)
        for complete, incomplete, far in (
            (left, leftward, starts - width),
            (right, rightward, ends + width),
        ):
            exists = (far >= 0) & (far <= last)
            if not multiroot:
                exists[:, WALL] &= far[:, WALL] == last[:, 0]
            b, h = exists.nonzero().T
            v = far[b, h]
            complete[b, h, v] = chart.einsum(
                "x c, x c -> x", later(incomplete, b, h), later(complete, b, every, v)
            )
    return right[:, WALL].gather(1, last)[:, 0]
