"""The operators that only lattices need: best scores between all pairs of nodes, and a gradient."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorsg.kernels.dependency import check_edges
from tensorsg.kernels.problem import require_memory
from tensorsg.ops.definition import operator


def _array(x: Tensor) -> np.ndarray:
    return np.ascontiguousarray(x.numpy(force=True), np.float64 if x.is_floating_point() else None)


@operator("best_paths")
def best_paths(starts: Tensor, ends: Tensor, scores: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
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
    return torch.from_numpy(best).to(scores), torch.from_numpy(first).to(scores.device)


@operator("best_paths_gradient")
def _gradient(ends: Tensor, first: Tensor, by_pair: Tensor) -> Tensor:
    from tensorsg.kernels.cpu.dependency import all_pairs

    by_edge = np.zeros(ends.shape)
    all_pairs.spread_gradient(_array(ends), _array(first), _array(by_pair).copy(), by_edge)
    return torch.from_numpy(by_edge).to(by_pair)


@best_paths.register_fake
def _(starts: Tensor, ends: Tensor, scores: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    shape = (scores.shape[0], nodes, nodes)
    return scores.new_empty(shape), scores.new_empty(shape, dtype=torch.int32)


_gradient.register_fake(lambda ends, first, by_pair: by_pair.new_empty(ends.shape))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(inputs[1], output[1], output[0][:, 0, :1].isnan())


def _backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[None, None, Tensor, None]:
    ends, first, poisoned = ctx.saved_tensors
    return None, None, _gradient(ends, first, grad).masked_fill(poisoned, math.nan), None


best_paths.register_autograd(_backward, setup_context=_remember)
