"""Derivations in which a node may occur many times: exact samples, and counts as edge lists."""

import math

import numpy as np
import torch
from torch import Tensor

from tensorsg.jit import inline, kernel
from tensorsg.kernels.cpu import driver
from tensorsg.kernels.cpu.hypergraph.rows import Row, as_bytes, check, int64, open_row
from tensorsg.kernels.hypergraph import ABSENT, ARCS, NODES
from tensorsg.kernels.problem import Problem, require_memory
from tensorsg.kernels.search.charts import BYTES_A_LISTED_PART


@kernel()
def _chances(data: np.ndarray, scores: np.ndarray, values: np.ndarray, chances: np.ndarray) -> None:
    """Each arc's probability, given that its head takes no later arc. `values` starts as zeros."""
    row = open_row(data)
    for v in range(row.nodes):
        total = -math.inf
        for a in range(row.starts[v], row.starts[v + 1]):
            term = scores[row.edges[a]] if row.edges[a] >= 0 else 0.0
            term += values[row.firsts[a]] + values[row.seconds[a]]
            chances[a] = 0.0
            if term > -math.inf:
                chances[a] = 1 / (1 + math.exp(total - term))
                total = max(total, term) + math.log1p(math.exp(-abs(total - term)))
        values[v] = total


@kernel("the sampler for forests with repeated nodes")
def _descend(
    data: np.ndarray,
    chances: np.ndarray,
    visits: np.ndarray,
    counts: np.ndarray,
    random: np.random.Generator,
) -> None:
    """Share each node's visits among its arcs by a multinomial draw, and write the counts."""
    row = open_row(data)
    visits[row.nodes - 1] = 1
    for v in range(row.nodes - 1, -1, -1):
        left = visits[v]
        if not left:
            continue
        for a in range(row.starts[v + 1] - 1, row.starts[v] - 1, -1):
            # A binomial draw in log n steps: the middle one of n uniform numbers is a beta variate.
            n, p, taken = left, chances[a], 0.0
            while 0 < n < math.inf and 0 < p < 1:
                middle = np.floor((n + 1) / 2)
                x = random.random() if n == 1 else random.beta(middle, n + 1 - middle)
                if x < p:
                    n, p, taken = n - middle, (p - x) / (1 - x), taken + middle
                else:
                    n, p = middle - 1, p / x
            taken += n if p > 0 else 0.0
            left = max(left - taken, 0.0)
            visits[row.firsts[a]] += taken
            visits[row.seconds[a]] += taken
            if row.edges[a] >= 0:
                counts[row.edges[a]] = taken


def sample(scores: Tensor, schedule: Tensor, seeds: Tensor) -> tuple[Tensor, Tensor]:
    """Log Z, and the counts `[S, B, E]` of an exact sample for each of `seeds[S, B]`."""
    value = driver.solve(Problem("hypergraph", [scores], [schedule], []), "log", [], False).value
    counts = driver.filled([scores], 0.0, (len(seeds),))[0]
    counts[:, value.isnan()] = math.nan
    rows, given, out = as_bytes(schedule), scores.detach().double().contiguous(), counts.numpy()
    for b in value.isfinite().nonzero()[:, 0].tolist():
        header = rows[b].view(np.int32)
        cells, chances = header[NODES] + ABSENT, np.empty(header[ARCS])
        _chances(rows[b], given[b].numpy(), np.zeros(cells), chances)
        random = np.random.default_rng(seeds[:, b].tolist())
        for drawn in out[:, b]:
            _descend(rows[b], chances, np.zeros(cells), drawn, random)
    return value, counts


@inline
def _is_left(row: Row, counts: np.ndarray, a: int) -> bool:
    return row.edges[a] < 0 or counts[row.edges[a]] > 0


@kernel()
def _spell(data: np.ndarray, counts: np.ndarray, stack: np.ndarray, out: np.ndarray) -> int:
    """Move edges from `counts` to `out` in pre-order. Returns how many; -1 if some are missing."""
    row = open_row(data)
    stack[0], height, length = row.nodes - 1, 1, 0
    while height:
        height -= 1
        a, stop = int64(row.starts[stack[height]]), row.starts[stack[height] + 1]
        while a < stop and not _is_left(row, counts, a):
            a += 1
        if a == stop:
            return -1
        if row.edges[a] >= 0:
            counts[row.edges[a]] -= 1
            out[length], length = row.edges[a], length + 1
        for tail in (row.seconds[a], row.firsts[a]):
            if tail >= 0:
                stack[height], height = tail, height + 1
    return length


def edge_lists(counts: Tensor, schedule: Tensor) -> list[list[int]]:
    """For each item, the edges in pre-order of a derivation with these counts `[B, E]`."""
    check(schedule, counts)
    given, lists = counts.detach().cpu().double().numpy(), []
    for b, data in enumerate(as_bytes(schedule)):
        whole = ((given[b] >= 0) & (given[b] < math.inf) & (given[b] == given[b].round())).all()
        size = int(given[b].sum()) if whole else 0
        require_memory(BYTES_A_LISTED_PART * size, torch.device("cpu"), "an edge list")
        stack, out = np.empty(data.view(np.int32)[NODES] + 1, np.int64), np.empty(size, np.int64)
        if not whole or (size and _spell(data, given[b].astype(np.int64), stack, out) != size):
            raise ValueError(f"the counts of item {b} are not those of one derivation")
        lists.append(out.tolist())
    return lists
