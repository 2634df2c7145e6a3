"""Puts lattices in the order that parsing needs. The Triton back end uses it too."""

from typing import NamedTuple

import numpy as np

from tensorsg.jit import helper, kernel
from tensorsg.kernels.dependency import WALL, check_edges
from tensorsg.kernels.problem import Problem


class Arrangement(NamedTuple):
    """Lattices without the edges and nodes that are on no path, a row each.

    Nodes are numbered without gaps. Edges are sorted by their start, after the wall, which runs
    from node -1 to node 0.
    """

    edges: np.ndarray
    """`[B]`: how many, with the wall."""
    nodes: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    origins: np.ndarray
    """Each edge's number in the score tensors."""
    first: np.ndarray
    """For each node, and one past the last, the first edge that starts there or later."""


@kernel()
def _is_ordinary(starts: np.ndarray, ends: np.ndarray) -> bool:
    """Whether all edges are padding, or run forward between nodes that can index an array."""
    most = 2 * starts.shape[1]
    for b, e in np.ndindex(starts.shape):
        if not (0 <= starts[b, e] < ends[b, e] <= most or starts[b, e] == ends[b, e] == -1):
            return False
    return True


def _without_gaps(starts: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
    """Replace each node by its rank in its lattice. Padding then runs from 0 to 0."""
    nodes = np.concatenate([starts, ends], 1).clip(min=0)
    rows, order = np.arange(len(nodes))[:, None], nodes.argsort(1, kind="stable")
    nodes[rows, order] = (np.diff(nodes[rows, order], axis=1, prepend=0) > 0).cumsum(1)
    return [np.ascontiguousarray(x) for x in np.split(nodes, 2, 1)]


@kernel()
def _trim(starts: np.ndarray, ends: np.ndarray, order: np.ndarray, out: Arrangement) -> None:
    for b in range(len(starts)):
        last = 0
        for node in ends[b]:
            last = max(last, node)
        reached, finishes = np.zeros(last + 1, np.int64), np.zeros(last + 1, np.int64)
        reached[0] = finishes[last] = 1
        for e in order[b]:
            reached[ends[b, e]] |= reached[starts[b, e]]
        for e in order[b, ::-1]:
            finishes[starts[b, e]] |= finishes[ends[b, e]]
        number, nodes = np.zeros(last + 1, np.int64), 0
        for node in range(last + 1):
            number[node] = nodes
            nodes += node == 0 or node == last or reached[node] + finishes[node] == 2
        out.starts[b, WALL], edges = -1, 1
        for e in order[b]:
            start, end = starts[b, e], ends[b, e]
            if start < end and reached[start] and finishes[end]:
                out.starts[b, edges], out.ends[b, edges] = number[start], number[end]
                out.origins[b, edges] = e
                edges += 1
        out.edges[b], out.nodes[b], edge = edges, nodes, 1
        for node in range(nodes + 1):
            out.first[b, node] = edge
            while edge < edges and out.starts[b, edge] == node:
                edge += 1


def arrange(problem: Problem) -> Arrangement:
    """Also checks the edges."""
    starts, ends = (np.ascontiguousarray(x.numpy(force=True)) for x in problem.index)
    if not _is_ordinary(starts, ends):
        check_edges(*problem.index)
        starts, ends = _without_gaps(starts, ends)
    batch, size = starts.shape
    shapes = [(batch,)] * 2 + [(batch, size + 1)] * 3 + [(batch, size + 3)]
    result = Arrangement(*(np.zeros(shape, np.int64) for shape in shapes))
    _trim(starts, ends, starts.argsort(1, kind="stable"), result)
    return result


@helper
def find_reach(lattices: Arrangement, b: int, reach: np.ndarray, stride: int) -> None:
    """Set `reach[u * stride + v]` to whether a path, perhaps empty, leads from node u to node v."""
    nodes = lattices.nodes[b]
    for u in range(nodes):
        for v in range(nodes):
            reach[u * stride + v] = u == v
    for e in range(lattices.edges[b] - 1, WALL, -1):
        start, end = lattices.starts[b, e], lattices.ends[b, e]
        for v in range(end, nodes):
            reach[start * stride + v] |= reach[end * stride + v]


@kernel()
def find_all_reach(lattices: Arrangement, reach: np.ndarray, stride: int) -> None:
    """`find_reach` for each row of `reach`."""
    for b in range(len(reach)):
        find_reach(lattices, b, reach[b], stride)
