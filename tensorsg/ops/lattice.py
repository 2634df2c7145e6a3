"""The operators that only lattices need: best scores between all pairs of nodes, and a gradient."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorsg.kernels.dependency import check_edges
from tensorsg.kernels.problem import require_memory
from tensorsg.ops.definition import Grads, operator


def _array(x: Tensor) -> np.ndarray:
    return np.ascontiguousarray(x.numpy(force=True), np.float64 if x.is_floating_point() else None)


def _beside(like: Tensor, x: np.ndarray) -> Tensor:
    """In two steps, because the device may have no float64."""
    return torch.from_numpy(x).to(like.dtype).to(like.device)


def _fake_paths(starts: Tensor, ends: Tensor, scores: Tensor, nodes: int) -> list[Tensor]:
    shape = (scores.shape[0], nodes, nodes)
    return [scores.new_empty(shape), scores.new_empty(shape, dtype=torch.int32)]


@operator("best_paths", _fake_paths)
def best_paths(starts: Tensor, ends: Tensor, scores: Tensor, nodes: int) -> list[Tensor]:
    """For each pair of nodes, the best path's score and its first edge, or -1 if it has none.

    Each row waits for the ones after it, so the search runs on the CPU.
    """
    from tensorsg.kernels.cpu.dependency import all_pairs

    check_edges(starts, ends)
    highest = int(ends.max().clamp(min=0)) if ends.numel() else 0
    if highest >= nodes:
        raise ValueError(f"num_nodes is {nodes}, but the lattice has a node {highest}")
    shape = (len(scores), nodes, nodes)
    require_memory(16 * math.prod(shape), torch.device("cpu"), "the table of all pairs of nodes")
    best, first = np.full(shape, -math.inf), np.full(shape, -1, np.int32)
    order = starts.argsort(dim=1, descending=True, stable=True)
    all_pairs.best_paths(_array(starts), _array(ends), _array(order), _array(scores), best, first)
    return [_beside(scores, best), torch.from_numpy(first).to(scores.device)]


@operator("best_paths_gradient", lambda ends, first, by_pair: [by_pair.new_empty(ends.shape)])
def _spread(ends: Tensor, first: Tensor, by_pair: Tensor) -> list[Tensor]:
    """For each edge, the sum of the values of the pairs whose best path takes it."""
    from tensorsg.kernels.cpu.dependency import all_pairs

    by_edge = np.zeros(ends.shape)
    all_pairs.spread_gradient(_array(ends), _array(first), _array(by_pair).copy(), by_edge)
    return [_beside(by_pair, by_edge)]


def _along_paths(ends: Tensor, first: Tensor, by_edge: Tensor) -> Tensor:
    """The transpose of `_spread`: each best path's sum of the values, by doubling its steps."""
    nodes, edge = first.shape[1], first.long().flatten(1) + 1
    total = pad(by_edge, (1, 0)).gather(1, edge).view(first.shape)
    here = torch.arange(nodes, device=first.device)[:, None]
    there = pad(ends.to(first.device), (1, 0)).gather(1, edge).view(first.shape)
    there, steps = torch.where(first < 0, here, there), 1
    while steps < nodes:
        total, there, steps = total + total.gather(1, there), there.gather(1, there), 2 * steps
    return total


def _paths_backward(args: list[Any], outputs: Any, grads: Grads, _: Any) -> dict[int, Any]:
    if grads[0] is None:
        return {}
    poisoned = outputs[0][:, 0, :1].isnan()
    return {2: _spread(args[1], outputs[1], grads[0])[0].masked_fill(poisoned, math.nan)}


def _paths_forward(args: list[Any], outputs: list[Tensor], along: list[Any]) -> list[Tensor]:
    return [_along_paths(args[1], outputs[1], along[2]).masked_fill(outputs[0].isnan(), math.nan)]


best_paths.differentiate(_paths_backward, _paths_forward)
_spread.differentiate(
    lambda args, _, grads, needs: (
        {} if grads[0] is None else {2: _along_paths(args[0], args[1], grads[0])}
    ),
    lambda args, _, along: _spread(*args[:2], along[2]),
)
