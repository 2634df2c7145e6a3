"""Lazy k-best derivations of any recurrence, from its Viterbi chart.

A derivation is the list of edges that a walk from the root takes, and is named by its *detours*:
the steps at which it does not take the best edge. Following Lawler (1972), each derivation that
leaves the heap offers the next edge at its last detour, and the second edge at each later step. So
every derivation is offered exactly once, and only the nodes of the k results are ever expanded.
"""

import heapq
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorsg.jit import kernel
from tensorsg.kernels.cpu import algebras, driver, parts
from tensorsg.kernels.cpu.recurrence import FACTORS, ONE, ROOT, locate
from tensorsg.kernels.cpu.solver import INSIDE, Job, Memory, edge_valuer, point_at
from tensorsg.kernels.problem import Problem


@kernel()
def _successor(values: np.ndarray, edge: int) -> int:
    """The edge ranked just below `edge`, by value and then by position; -1 if none is possible."""
    found, best = -1, -math.inf
    for e in range(len(values)):
        lower = values[e] < values[edge] or (values[e] == values[edge] and e > edge)
        if lower and values[e] > best:
            found, best = e, values[e]
    return found


@cache
def _searcher(name: str) -> Callable[..., None]:
    recurrence = driver.recurrence(name)
    open_item, incoming, value_of = recurrence.open, recurrence.incoming, edge_valuer(recurrence)

    @kernel(f"the {name} k-best search", uses=(f"{__package__}.{name}",))
    def search(memory: Memory, data: Any, job: Job, b: int, scores: np.ndarray) -> None:
        item = open_item(memory.chart, data, memory.scratch, b)
        stack, edges, values = memory.stack, memory.edges, np.empty(len(memory.edges))
        # A row of `detours` is a result's last detour: (the result it extends, step, edge).
        detours = np.empty((len(scores), 3), np.int64)
        pending = np.empty(len(scores) + 1, np.int64)
        heap = [(-job.values[0, b], -1, -1, -1)]
        for rank in range(len(scores)):
            if not heap:
                return
            cost, parent, last_step, last_edge = heapq.heappop(heap)
            scores[rank, b] = -cost
            detours[rank, 0], detours[rank, 1], detours[rank, 2] = parent, last_step, last_edge
            waiting, row = 0, rank
            while row > 0:
                pending[waiting], waiting, row = row, waiting + 1, detours[row, 0]
            point_at(memory.table, job.tensors, job.width, b, rank * scores.shape[1] + b)
            stack[0], height, step = ROOT, 1, 0
            while height:
                height -= 1
                factor = stack[height]
                if factor < ONE:
                    k, offset = locate(factor)
                    parts.count_once(memory.chart, k, offset)
                elif factor != ONE:
                    degree, taken = incoming(item, factor, edges), 0
                    for e in range(degree):
                        values[e] = value_of(item, edges, e)
                        taken = e if values[e] > values[taken] else taken
                    if waiting and detours[pending[waiting - 1], 1] == step:
                        waiting -= 1
                        taken = detours[pending[waiting], 2]
                    other = _successor(values[:degree], taken) if step >= last_step else -1
                    if other >= 0:
                        extends = parent if step == last_step else rank
                        offer = (cost + (values[taken] - values[other]), extends, step, other)
                        heapq.heappush(heap, offer)
                    for f in range(FACTORS):
                        stack[height + f] = edges[taken, FACTORS - 1 - f]
                    height, step = height + FACTORS, step + 1

    return search


def topk(problem: Problem, k: int) -> tuple[Tensor, list[Tensor]]:
    """The scores `[k, B]` and the counts `[k, B, ...]` of the best derivations."""
    batch = driver.Batch(problem, "max")
    counts, scores = driver.filled(batch.scores, 0.0, (k,)), np.full((k, problem.batch), -math.inf)
    memory = driver.allocate(batch.plan, algebras.MAX, len(batch.scores))
    job = batch.job(INSIDE, [], counts)
    for b in range(problem.batch):
        alone = job._replace(items=np.array([b]), tickets=np.zeros(1, np.int64))
        batch.share(alone, algebras.MAX, lambda: memory)
        if batch.values[0, b] > -math.inf:
            _searcher(problem.recurrence)(memory, batch.plan.data, job, b, scores)
    result = torch.from_numpy(scores)
    batch.poison([result, *counts], 1)
    return result, counts
