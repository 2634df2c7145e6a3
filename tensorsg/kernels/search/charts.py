"""The best derivations of any recurrence: the search of `kbest.py` over its Viterbi chart.

That chart is in the max algebra, which cannot lose range, so no recurrence shifts its values.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tensorsg.arrays import Array, widen
from tensorsg.jit import helper, inline, kernel
from tensorsg.kernels.cpu import algebras, driver
from tensorsg.kernels.cpu.recurrence import FACTORS, ONE, ROOT, locate, locate_all
from tensorsg.kernels.cpu.solver import INSIDE, edge_valuer
from tensorsg.kernels.problem import Problem, require_memory
from tensorsg.kernels.search.heap import NONE, pop, push
from tensorsg.kernels.search.kbest import Found, Search, Yield, join, silence, word, yield_of

BYTES_A_LISTED_PART = 48
_VISIT = np.dtype([("score", "f8"), ("uses", "f8"), ("lower", "i4"), ("upper", "i4")])


class Key(NamedTuple):
    """A derivation spells the words of its parts, in pre-order. Entry `e` of score tensor `tensor`
    has those from `offsets[e]` to `offsets[e + 1]`, and other parts have none."""

    tensor: int
    words: Array  # int32
    offsets: Array  # int64


_NO_KEY = Key(NONE, np.empty(0, np.int32), np.empty(0, np.int64))


class Listed(NamedTuple):
    """Derivation `r` has the parts from `offsets[r]` to `offsets[r + 1]`, in pre-order. A part is
    one of the `entries` of one of the score `tensors`, flattened."""

    scores: Array
    offsets: Array
    tensors: Array
    entries: Array


@helper
def _spelling(graph: tuple[Any, Key], pool: Array, derivation: Any) -> Yield:
    key, whole = graph[1], silence()
    for f in range(FACTORS):
        tensor, e = locate(derivation.factors[f])
        if derivation.factors[f] < ONE and tensor == key.tensor:
            for at in range(key.offsets[e], key.offsets[e + 1]):
                whole = join(whole, word(key.words[at]))
        whole = join(whole, yield_of(pool[derivation.tails[f]]))
    return whole


@cache
def _search(name: str) -> Search:
    recurrence = driver.recurrence(name)
    open_item, incoming, worth = recurrence.open, recurrence.incoming, recurrence.worth
    value_of = edge_valuer(recurrence)

    @inline
    def open_graph(data: Any) -> tuple[Any, Key]:
        memory, planned, b, key = data
        return open_item(memory.chart, planned, memory.scratch, b), key

    @helper
    def expand(graph: tuple[Any, Key], node: int, edges: Array, values: Array) -> int:
        degree = incoming(graph[0], node, edges)
        for e in range(degree):
            values[e] = value_of(graph[0], edges, e)
        return degree

    @helper
    def rescore(graph: tuple[Any, Key], pool: Array, old: Any, new: Any) -> float:
        """Added up afresh: taking a huge score away from `old`'s would lose the small ones."""
        score = 0.0
        for f in range(FACTORS):
            factor = new.factors[f]
            score += worth(graph[0], factor) if factor < ONE else pool[new.tails[f]].score
        return score

    uses = __name__, f"{driver.__package__}.{name}"
    return Search(open_graph, expand, rescore, _spelling, f"the {name} k-best search", uses)


def _searches(
    batch: driver.Batch, k: int, key: Key | None = None, room: int | None = None
) -> Iterator[Found]:
    """Each item's best derivations; none if its value is -inf or NaN."""
    memory = driver.allocate(batch.plan, algebras.MAX, len(batch.scores))
    job, search = batch.job(INSIDE), _search(batch.name)
    for b in range(len(batch.plan.cost)):
        alone = job._replace(items=np.array([b]), tickets=np.zeros(1, np.int64))
        batch.share(alone, algebras.MAX, lambda: memory)
        value, data = batch.values[0, b], (memory, batch.plan.data, b, key or _NO_KEY)
        wanted = k if value > -math.inf else 0
        yield search(data, ROOT, batch.plan.degree, wanted, key is not None, room)


@kernel()
def _count(found: Found, counts: tuple[Array, ...], b: int) -> None:
    """Add to `counts[tensor][rank, b]`. A shared derivation is visited once, after its heads."""
    pool, visits = found.pool, np.zeros(len(found.pool), _VISIT)
    for rank, whole in enumerate(found.best):
        visits[whole].uses, top = 1.0, push(visits, NONE, whole)
        while top != NONE:
            at, top = top, pop(visits, top)
            uses, visits[at].uses = visits[at].uses, 0.0
            for f in range(FACTORS):
                factor, tail = pool[at].factors[f], pool[at].tails[f]
                if factor < ONE:
                    tensor, entry = locate(factor)
                    counts[tensor][rank, b, entry] += uses
                elif factor != ONE:
                    if not visits[tail].uses:
                        visits[tail].score = pool[tail].order
                        top = push(visits, top, tail)
                    visits[tail].uses += uses


def topk(problem: Problem, k: int) -> tuple[Tensor, list[Tensor]]:
    """The scores `[k, B]` and the counts `[k, B, ...]` of the best derivations."""
    batch = driver.Batch(problem, "max")
    counts, values = driver.filled(batch.scores, 0.0, (k,)), np.full((k, problem.batch), -math.inf)
    flat = tuple(x.numpy().reshape(k, problem.batch, math.prod(x.shape[2:])) for x in counts)
    for b, found in enumerate(_searches(batch, k)):
        values[: len(found.best), b] = found.scores
        _count(found, flat, b)
    result = torch.from_numpy(values)
    batch.poison([result, *counts], 1)
    return result, counts


@kernel()
def _list(found: Found, parts: Array) -> None:
    """Write the derivations' parts end to end. The stack holds parts and derivations."""
    stack, count = np.empty(FACTORS * len(found.pool), np.int64), 0
    for whole in found.best:
        stack[0], height = whole, 1
        while height:
            height -= 1
            if stack[height] < ONE:
                parts[count], count = stack[height], count + 1
                continue
            derivation = found.pool[stack[height]]
            for f in range(FACTORS - 1, -1, -1):
                factor = derivation.factors[f]
                stack[height] = factor if factor < ONE else widen(derivation.tails[f])
                height += factor != ONE


def best_parts(
    problem: Problem, k: int, key: Key | None = None, room: int | None = None
) -> tuple[Array, list[Listed]]:
    """Each item's best score, and up to `k` derivations; with `key`, no two spell the same words.

    With `room`, a list ends early rather than take more candidates than that.
    """
    batch, lists = driver.Batch(problem, "max"), []
    for found in _searches(batch, k, key, room):
        offsets = np.append(0, found.pool["size"][found.best].clip(max=2.0**100).cumsum())
        require_memory(int(BYTES_A_LISTED_PART * offsets[-1]), torch.device("cpu"), "an edge list")
        parts = np.empty(int(offsets[-1]), np.int64)
        _list(found, parts)
        lists.append(Listed(found.scores, offsets.astype(np.int64), *locate_all(parts)))
    return batch.values[0], lists
