"""What a recurrence supplies to the CPU back end.

It gives a fast inside and outside pass, and it states its deduction rules: `incoming` lists the
hyperedges into a node. Viterbi, sampling and k-best are written once, on top of those rules.

An edge has three *factors*. Each is a node (a chart cell, so at least 0), `ONE`, or a `part`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tensorsg.jit import inline
from tensorsg.kernels.problem import Problem

ROOT, ONE = 0, -1
"""The cell that holds the value of the whole item; the factor that stands for nothing."""
FACTORS = 3
_MOST_TENSORS = 8


class Plan(NamedTuple):
    """The needs of one batch. The sizes suffice for any of its items."""

    data: Any
    """What `open` needs, as a named tuple of arrays and integers."""
    cost: np.ndarray
    """`[B]`: a bound on each item's number of hyperedges."""
    cells: int
    scratch: int
    """Bytes of working memory beside the chart."""
    degree: int
    """A bound on the number of edges into a node."""
    depth: int
    """A bound on the length of a path from the root down."""


class Recurrence(NamedTuple):
    """All but `plan` are compiled, and generic in the chart's algebra."""

    plan: Callable[[Problem], Plan]
    """Checks the index tensors, and allocates nothing large."""
    open: Callable[..., Any]
    """`(chart, data, scratch, b)`: a named tuple for item `b` with a field `chart`. It reads no
    cell and no score. Chart and scratch (uint8) hold garbage."""
    inside: Callable[..., float]
    """`(item)`: fills the chart and returns what to add to the score of `ROOT`. It reads every
    live score, and may stop early once `lost_range`."""
    outside: Callable[..., None]
    """`(item, seed)`: emits the count of each part that has one. It may overwrite the chart."""
    incoming: Callable[..., int]
    """`(item, node, edges)`: writes the node's edges with `push` and returns their number. It
    reads no cell and no score."""
    worth: Callable[..., float]
    """`(item, factor)`: the log value of a node or part after `inside`, shifted as the chart is."""
    bounded: bool
    """Whether to try plain probability space first."""
    lean: bool = False
    """Whether its loops gain nothing from the compiler's unrolling; see `jit.kernel`."""


@inline
def part(k: int, offset: int) -> int:
    """The factor for entry `offset` of score tensor `k`."""
    return -2 - (offset * _MOST_TENSORS + k)


@inline
def locate(factor: int) -> tuple[int, int]:
    """The inverse of `part`."""
    code = -2 - factor
    return code % _MOST_TENSORS, code // _MOST_TENSORS


def locate_all(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`locate` for an array of parts, outside compiled code."""
    return locate.py_func(factors)  # type: ignore[attr-defined]


@inline
def push(edges: np.ndarray, count: int, first: int, second: int, third: int) -> int:
    """Append an edge to the `count` that are there, and return the new count."""
    edges[count, 0], edges[count, 1], edges[count, 2] = first, second, third
    return count + 1
