"""Lazy k-best derivations of a hypergraph (Huang and Chiang 2005, algorithm 3).

A node is *opened* when a derivation of it is first wanted, and only then are its edges asked for.
It has a list of the derivations found so far, and a heap of candidates for the next. Derivations
share their parts, so one that repeats nodes exponentially often takes no more room than another.

With a *key*, each node drops a derivation whose yield it has already, so that repeats do not
multiply on the way up. Yields are compared by a 64-bit polynomial hash.

Among equal scores the first edge wins, as in Viterbi.

`topk` and `topk_edges` come through `charts.py`, with no key. So do phrase lattices and QPDG, keyed
by the words of the lattice's edges. The chart decoder comes through `decoding/derivations.py`,
keyed by the rules' target sides.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from tensorsg.arrays import Array, widen
from tensorsg.jit import inline, kernel
from tensorsg.kernels.cpu.recurrence import FACTORS, ONE
from tensorsg.kernels.problem import require_memory
from tensorsg.kernels.search.heap import NONE, pop, push

_EMPTY = 0
"""The derivation of a factor that is no node."""
_UNKNOWN, _UNTRIED = -2, -3
"""A derivation that has not been looked for; the `next` of one that is still a candidate."""
_BASE = np.uint64(0x5851F42D4C957F2D)
"""Hashes are unsigned, because the compiler assumes that signed numbers never overflow."""
_FIRST_ROOM, _MOST_ROOM = 2**18, 2**31
"""In candidates. A page of the pool costs nothing until it is used."""

DERIVATION = np.dtype(
    [("score", "f8"), ("size", "f8"), ("hash", "u8"), ("shift", "u8")]
    + [("factors", "i8", (FACTORS,)), ("tails", "i4", (FACTORS,))]
    + [(name, "i4") for name in ("moved", "order", "next", "lower", "upper")]
)
"""An edge's `factors`, and in `tails` a derivation of each. `size` counts the parts in all of it,
`order` is higher than its tails', and `next` ranks just below it at its node. The tails after
number `moved` are at their best."""
_QUEUE = np.dtype([("node", "i8")] + [(x, "i4") for x in ("chain", "best", "last", "taken", "top")])
"""A node's list runs from `best` to `last`. `taken` is the candidate that last left the heap."""
_DERIVATIONS, _QUEUES, _RESULTS, _TRIED = range(4)


class Yield(NamedTuple):
    hash: np.uint64
    shift: np.uint64
    """The hash's base, to the power of the number of words."""


@inline
def silence() -> Yield:
    return Yield(np.uint64(0), np.uint64(1))


@inline
def word(number: int) -> Yield:
    return Yield(np.uint64(number + 1), _BASE)


@inline
def yield_of(derivation: Any) -> Yield:
    return Yield(derivation.hash, derivation.shift)


@inline
def join(a: Yield, b: Yield) -> Yield:
    return Yield(a.hash * b.shift + b.hash, a.shift * b.shift)


class Lists(NamedTuple):
    pool: Array
    queues: Array
    results: Array
    stack: Array  # nodes, each waiting for a derivation of the next
    buckets: Array  # a hash table of the queues by node, with collisions along `chain`
    used: Array  # how much of each of the first three, and how many derivations were tried


def _with_room(room: int) -> Lists:
    """`room` is a power of two."""
    return Lists(
        pool=np.empty(room, DERIVATION),
        queues=np.empty(room, _QUEUE),
        results=np.empty(room, np.int32),
        stack=np.empty(room, np.int64),
        buckets=np.full(room // 8, NONE, np.int32),
        used=np.array([_EMPTY + 1, 0, 0, 0]),
    )


def _doubled(old: Lists) -> Lists:
    if len(old.pool) >= _MOST_ROOM:
        raise MemoryError(f"the k-best search needs more than {_MOST_ROOM:,} candidates")
    require_memory(2 * old.pool.nbytes, torch.device("cpu"), "the k-best search")
    new = _with_room(2 * len(old.pool))._replace(used=old.used)
    for at in (_DERIVATIONS, _QUEUES, _RESULTS):  # as bytes, or NumPy copies field by field
        new[at][: old.used[at]].view(np.uint8)[:] = old[at][: old.used[at]].view(np.uint8)
    return new


@inline
def _bucket(lists: Lists, node: int) -> int:
    return widen(np.uint64(node) * _BASE >> np.uint64(32)) & (len(lists.buckets) - 1)


@inline
def _enter(lists: Lists, number: int) -> None:
    at = _bucket(lists, lists.queues[number].node)
    lists.queues[number].chain, lists.buckets[at] = lists.buckets[at], number


@inline
def _queue_of(lists: Lists, node: int) -> int:
    """NONE until the node is opened."""
    at = lists.buckets[_bucket(lists, node)]
    while at != NONE and lists.queues[at].node != node:
        at = lists.queues[at].chain
    return widen(at)


@inline
def _best(lists: Lists, factor: int) -> int:
    if factor <= ONE:
        return _EMPTY
    at = _queue_of(lists, factor)
    return _UNKNOWN if at == NONE else widen(lists.queues[at].best)


@inline
def _take_number(lists: Lists, counter: int) -> int:
    lists.used[counter] += 1
    return lists.used[counter] - 1


@inline
def _candidate(lists: Lists, score: float, factors: Array) -> int:
    """An edge with the best derivation of each tail, which is found when the edge's turn comes."""
    number = _take_number(lists, _DERIVATIONS)
    new = lists.pool[number]
    new.score, new.moved, new.next = score, 0, _UNTRIED
    for f in range(FACTORS):
        new.factors[f], new.tails[f] = factors[f], _UNKNOWN
    return number


@inline
def _open(lists: Lists, node: int, edges: Array, values: Array, only_best: bool) -> int:
    """Give a node a queue that has taken its first best edge, as Viterbi does."""
    number, best = _take_number(lists, _QUEUES), 0
    for e in range(len(values)):
        best = e if values[e] > values[best] else best
    queue = lists.queues[number]
    queue.node, queue.best, queue.top = node, _UNKNOWN, NONE
    queue.taken = _candidate(lists, values[best], edges[best])
    for e in range(0 if only_best else len(values)):
        if e != best and values[e] > -math.inf:
            queue.top = push(lists.pool, queue.top, _candidate(lists, values[e], edges[e]))
    _enter(lists, number)
    return number


@inline
def _find_tails(lists: Lists, new: Any) -> int:
    """Complete a candidate, or return a tail that must advance first."""
    new.size = 0.0
    for f in range(FACTORS):
        if new.tails[f] == _UNKNOWN:
            new.tails[f] = _best(lists, new.factors[f])
        if new.tails[f] == _UNKNOWN:
            return new.factors[f]
        new.size += lists.pool[new.tails[f]].size + (new.factors[f] < ONE)
    return NONE


@inline
def _is_repeat(pool: Array, best: int, number: int) -> bool:
    """A node's derivations have left its heap, so their links make a search tree by hash."""
    at, new = widen(best), pool[number]
    while pool[at].hash != new.hash:
        is_lower = new.hash < pool[at].hash
        below = widen(pool[at].lower if is_lower else pool[at].upper)
        if below == NONE and is_lower:
            pool[at].lower = number
        elif below == NONE:
            pool[at].upper = number
        at = widen(number) if below == NONE else below
    return at != number


@inline
def _keep(lists: Lists, queue: Any, distinct: bool) -> bool:
    """Add the candidate taken to its node's list, unless it is a repeat."""
    new = lists.pool[queue.taken]
    new.order, new.next, new.lower, new.upper = _take_number(lists, _TRIED), _UNKNOWN, NONE, NONE
    if queue.best == _UNKNOWN:
        queue.best = queue.taken
    elif distinct and _is_repeat(lists.pool, queue.best, queue.taken):
        return False
    else:
        lists.pool[queue.last].next = queue.taken
    queue.last = queue.taken
    return True


@inline
def _add_successors(lists: Lists, old: Any) -> int:
    """Put what follows a derivation in the pool, or return a tail that must advance first."""
    pool = lists.pool
    # So that each is reached once, a tail advances only while the later ones are at their best.
    for f in range(old.moved, FACTORS):
        if pool[old.tails[f]].next == _UNKNOWN:
            return old.factors[f]
    for f in range(old.moved, FACTORS):
        if pool[old.tails[f]].next != NONE:
            new = pool[_candidate(lists, old.score, old.factors)]
            for g in range(FACTORS):
                new.tails[g] = old.tails[g]
            new.tails[f], new.moved = pool[old.tails[f]].next, f
    return NONE


@inline
def _prepare(lists: Lists) -> None:
    empty = lists.pool[_EMPTY]
    empty.score, empty.size, empty.next = 0.0, 0.0, NONE
    empty.hash, empty.shift = silence()
    for number in range(lists.used[_QUEUES]):
        _enter(lists, number)


class Found(NamedTuple):
    pool: Array
    best: Array
    """The root's derivations in the pool, best first."""

    @property
    def scores(self) -> Array:
        return self.pool["score"][self.best]


class Search:
    """The search, compiled for one kind of hypergraph.

    Args:
        open_graph: `(data)`: the graph that the next three take.
        expand: `(graph, node, edges, values)`: as a recurrence's `incoming`, but it also writes the
            score of each edge's best derivation.
        rescore: `(graph, pool, old, new)`: the score of `new`, which is `old` but for one tail.
        key: `(graph, pool, derivation)`: its `Yield`, from those of its tails.
        about: As for `kernel`, and `uses` likewise.
    """

    def __init__(
        self,
        open_graph: Callable[..., Any],
        expand: Callable[..., int],
        rescore: Callable[..., float],
        key: Callable[..., Yield],
        about: str,
        uses: tuple[str, ...],
    ) -> None:
        @inline
        def step(graph: Any, lists: Lists, queue: Any, distinct: bool) -> int:
            """Work on a node's next derivation. Returns the node to work on next: itself, a tail
            that must advance first, or NONE once its list has grown or ended."""
            pool, taken, added = lists.pool, lists.pool[queue.taken], lists.used[_DERIVATIONS]
            if taken.next == _UNTRIED:
                tail = _find_tails(lists, taken)
                if tail != NONE:
                    return tail
                if distinct:
                    taken.hash, taken.shift = key(graph, pool, taken)
                if _keep(lists, queue, distinct):
                    return NONE
            tail = _add_successors(lists, taken)
            if tail != NONE:
                return tail
            for new in range(added, lists.used[_DERIVATIONS]):
                # Rounding must not lift a derivation above the one that it follows.
                pool[new].score = min(rescore(graph, pool, taken, pool[new]), taken.score)
                if pool[new].score > -math.inf:
                    queue.top = push(pool, queue.top, new)
            if queue.top == NONE:
                pool[queue.last].next = NONE
                return NONE
            queue.taken, queue.top = queue.top, pop(pool, queue.top)
            return queue.node

        @kernel(about, uses=uses, _nrt=False)
        def extend(
            data: Any, lists: Lists, edges: Array, values: Array, root: int, k: int, distinct: bool
        ) -> bool:
            """Add to the results. If the pool fills, return False, to go on in a larger one."""
            graph, stack = open_graph(data), lists.stack
            _prepare(lists)
            while lists.used[_RESULTS] < k:
                stack[0], height = root, 1
                while height:
                    node = stack[height - 1]
                    at = _queue_of(lists, node)
                    degree = expand(graph, node, edges, values) if at == NONE else 0
                    if lists.used[_DERIVATIONS] + degree + FACTORS > len(lists.pool):
                        return False
                    if at == NONE:
                        at = _open(lists, node, edges, values[:degree], k == 1)
                    stack[height] = step(graph, lists, lists.queues[at], distinct)
                    height += -1 if stack[height] == NONE else widen(stack[height] != node)
                last = lists.queues[0].last
                if lists.pool[last].next == NONE:
                    break
                lists.results[_take_number(lists, _RESULTS)] = last
            return True

        self._extend = extend

    def __call__(
        self, data: Any, root: int, degree: int, k: int, distinct: bool, room: int | None = None
    ) -> Found:
        """The `k` best derivations of a root that has one. No node has more than `degree` edges.

        There are fewer if there are no more, or if a pool of at least `room` candidates fills.
        """
        edges, values = np.empty((degree, FACTORS), np.int64), np.empty(degree)
        lists, k = _with_room(_FIRST_ROOM), min(k, _MOST_ROOM)
        while not self._extend(data, lists, edges, values, root, k, distinct):
            if room is not None and len(lists.pool) >= room:
                break
            lists = _doubled(lists)
        return Found(lists.pool[: lists.used[_DERIVATIONS]], lists.results[: lists.used[_RESULTS]])
