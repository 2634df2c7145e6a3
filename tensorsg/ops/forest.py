"""What only forests need: scheduling, and derivations that may repeat a node."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorsg.kernels import plans
from tensorsg.kernels.hypergraph import HEADER, LARGEST, NODES, longest_row
from tensorsg.kernels.problem import Problem
from tensorsg.ops.definition import operator


def _fake_schedule(heads: Tensor, tails: Tensor, *rest: Any) -> list[Tensor]:
    return [heads.new_empty(heads.shape[0], longest_row(*tails.shape[1:]), dtype=torch.int32)]


@operator("schedule", _fake_schedule)
def schedule(
    heads: Tensor, tails: Tensor, root: Tensor, num_nodes: int | None, padded: bool
) -> list[Tensor]:
    """The schedule, beside `heads`. Traced code needs it `padded` to a shape that it can know."""
    from tensorsg.kernels.cpu.hypergraph import scheduler

    on_host = [x.cpu().long().contiguous().numpy() for x in (heads, tails, root)]
    width = longest_row(*tails.shape[1:]) if padded else HEADER
    rows = scheduler.schedule(on_host[0], on_host[1], on_host[2], num_nodes, width)
    return [torch.from_numpy(rows).to(heads.device)]


def must_repeat(problem: Problem) -> bool:
    """Whether some derivation visits more nodes than there are, so that a walk may take ages."""
    if problem.recurrence != "hypergraph":
        return False
    rows, *plan = problem.index
    if plan:
        return plans.must_repeat(plan)
    return bool((rows[:, LARGEST] > rows[:, NODES]).any())


def trace(problem: Problem, seeds: Tensor | None) -> tuple[Tensor, list[Tensor]]:
    """As a driver's `trace`, in time that does not grow with the derivations. On the CPU."""
    from tensorsg.kernels.cpu.hypergraph import derivations
    from tensorsg.kernels.search import charts

    (scores,), rows = problem.scores, problem.index[0]
    if seeds is None:
        values, (counts,) = charts.topk(Problem("hypergraph", [scores.cpu()], [rows], []), 1)
        value = values[0].clone()
    else:
        value, counts = derivations.sample(scores.cpu(), rows, seeds.cpu())
    return value.to(scores.device), [counts.to(scores.device)]


def topk_edges(scores: Tensor, rows: Tensor, k: int) -> tuple[Tensor, list[list[list[int]]]]:
    """The scores `[k, B]`, and for each item its best derivations' edges in pre-order."""
    from tensorsg.kernels.search import charts

    best, found = charts.best_parts(Problem("hypergraph", [scores.detach().cpu()], [rows], []), k)
    values, lists = np.tile(np.minimum(best, -math.inf), (k, 1)), []  # a NaN stays
    for b, item in enumerate(found):
        values[: len(item.scores), b], edges = item.scores, item.entries.tolist()
        lists.append([edges[start:stop] for start, stop in pairwise(item.offsets.tolist())])
    return torch.from_numpy(values), lists
