"""The best derivations of a `LatticeDependency` that have distinct words.

The next best derivations are mostly other trees over the same words, which are of no use in
tuning. So this is Huang and Chiang's (2005) lazy search over the Viterbi chart, in which each item
drops a derivation whose words it has already. Words are compared by a 64-bit polynomial hash.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from tensorsg.arrays import Array, widen
from tensorsg.data.corpus import offsets_of
from tensorsg.decoding.heap import NONE, pop, push
from tensorsg.decoding.phrase_lattice import PhraseLattice
from tensorsg.grammar.trie import Strings
from tensorsg.jit import helper, inline, kernel
from tensorsg.kernels.cpu import algebras, driver
from tensorsg.kernels.cpu.dependency import RECURRENCE
from tensorsg.kernels.cpu.dependency.layout import Item, open_item
from tensorsg.kernels.cpu.dependency.rules import incoming
from tensorsg.kernels.cpu.recurrence import ONE, ROOT, locate
from tensorsg.kernels.cpu.solver import INSIDE, Memory, edge_valuer
from tensorsg.kernels.dependency import ARCS, EDGES
from tensorsg.structures.lattice_dependency import LatticeDependency

_ROOM = 8_000_000
"""The most derivations of items that a search may hold, which is half a gigabyte."""
_EMPTY, _NOT_YET = 0, -2
"""The derivation of a tail that is absent; one that has not been looked for."""
_ROWS_AT_ONCE, _UNUSED = 256, -2
_BASE = 0x5851F42D4C957F2D

# A rule has a `part` and two tail cells, any of which may be ONE. `first` and `second` are
# derivations of the tails, `start` is the node where the words begin, and `next` ranks just below.
_DERIVATION = np.dtype(
    [("score", "f8"), ("hash", "i8"), ("shift", "i8"), ("part", "i4"), ("start", "i4")]
    + [(x, "i4") for x in ("first_cell", "second_cell", "first", "second")]
    + [(x, "i4") for x in ("next", "lower", "upper")],
    align=True,
)
# An item's list runs from `best` to `last`. `popped` has successors that are not yet under `top`.
_QUEUE = np.dtype([(x, "i4") for x in ("best", "last", "top", "popped")])
_DERIVATIONS, _QUEUES = range(2)

_value_of = edge_valuer(RECURRENCE)


class _Lists(NamedTuple):
    derivations: Array
    queues: Array
    slots: Array  # [cell]: its queue, or 0 until it is opened
    sizes: Array


class _Edges(NamedTuple):
    starts: Array
    words: Array
    offsets: Array


@inline
def _best(lists: _Lists, cell: int) -> int:
    return _EMPTY if cell == ONE else lists.queues[lists.slots[cell]].best


@inline
def _offer(lists: _Lists, queue: Any, score: float) -> Any:
    """A new candidate, whose rule and tails the caller fills in."""
    number = lists.sizes[_DERIVATIONS]
    lists.sizes[_DERIVATIONS] += 1
    lists.derivations[number].score = score
    queue.top = push(lists.derivations, queue.top, number)
    return lists.derivations[number]


@helper
def _open(item: Item, lists: _Lists, cell: int, rules: Array) -> None:
    """Give an item a queue, with the best derivation by each of its rules."""
    lists.slots[cell] = lists.sizes[_QUEUES]
    lists.sizes[_QUEUES] += 1
    queue = lists.queues[lists.slots[cell]]
    queue.best, queue.last, queue.top, queue.popped = _NOT_YET, NONE, NONE, NONE
    for k in range(incoming(item, cell, rules)):
        score = _value_of(item, rules, k)
        if score > -math.inf:
            new, at = _offer(lists, queue, score), widen(rules[k, 0] < ONE)
            new.part = rules[k, 0] if at else ONE
            new.first_cell, new.second_cell = rules[k, at], rules[k, at + 1]
            new.first = new.second = _NOT_YET


@helper
def _vary(lists: _Lists, queue: Any, first: int, second: int) -> None:
    """Offer the derivation last popped with other derivations of its tails."""
    found = lists.derivations
    old = found[queue.popped]
    loss = found[old.first].score - found[first].score
    loss += found[old.second].score - found[second].score
    new = _offer(lists, queue, old.score - loss)
    new.part, new.first_cell, new.second_cell = old.part, old.first_cell, old.second_cell
    new.first, new.second = first, second


@helper
def _offer_successors(lists: _Lists, queue: Any) -> int:
    """Queue what follows the derivation last popped, or return a tail that must advance first."""
    old = lists.derivations[queue.popped]
    # So that each pair is reached once, the first tail advances only while the second is its best.
    is_free = old.second == _best(lists, old.second_cell)
    first = lists.derivations[old.first].next if is_free else NONE
    second = lists.derivations[old.second].next
    if first == _NOT_YET or second == _NOT_YET:
        return old.first_cell if first == _NOT_YET else old.second_cell
    if first != NONE:
        _vary(lists, queue, first, old.second)
    if second != NONE:
        _vary(lists, queue, old.first, second)
    queue.popped = NONE
    return NONE


@helper
def _hash_words(edges: _Edges, derivations: Array, new: Any) -> None:
    a, b = derivations[new.first], derivations[new.second]
    left, right = (a, b) if a.start < b.start else (b, a)
    new.hash, new.shift = left.hash * right.shift + right.hash, left.shift * right.shift
    new.start, new.next = left.start, _NOT_YET
    tensor, edge = locate(new.part)
    if new.part != ONE and tensor == EDGES:
        new.start = edges.starts[edge]
        for at in range(edges.offsets[edge], edges.offsets[edge + 1]):
            new.hash, new.shift = new.hash * _BASE + edges.words[at] + 1, new.shift * _BASE


@inline
def _append(lists: _Lists, queue: Any, derivation: int) -> None:
    if queue.last == NONE:
        queue.best = derivation
    else:
        lists.derivations[queue.last].next = derivation
    queue.last = derivation


@helper
def _step(edges: _Edges, lists: _Lists, cell: int) -> int:
    """Try an item's next candidate. Returns the item to work on next: itself after a repeat, a
    tail that must advance first, or NONE once its list has grown or ended."""
    derivations, queue = lists.derivations, lists.queues[lists.slots[cell]]
    if queue.popped != NONE:
        tail = _offer_successors(lists, queue)
        if tail != NONE:
            return tail
    if queue.top == NONE:
        _append(lists, queue, NONE)
        return NONE
    new = derivations[queue.top]
    if new.first == _NOT_YET or new.second == _NOT_YET:
        new.first, new.second = _best(lists, new.first_cell), _best(lists, new.second_cell)
        if new.first == _NOT_YET or new.second == _NOT_YET:
            return new.first_cell if new.first == _NOT_YET else new.second_cell
    queue.popped, queue.top = queue.top, pop(derivations, queue.top)
    _hash_words(edges, derivations, new)
    earlier = queue.best
    while earlier != _NOT_YET:
        if derivations[earlier].hash == new.hash:
            return cell
        earlier = derivations[earlier].next
    _append(lists, queue, queue.popped)
    return NONE


@helper
def _read_arcs(lists: _Lists, whole: int, stack: Array, heads: Array) -> None:
    """Note the head of each edge in a derivation."""
    stack[0], height = whole, 1
    while height:
        height -= 1
        if stack[height] != _EMPTY:
            found = lists.derivations[stack[height]]
            tensor, offset = locate(found.part)
            if found.part != ONE and tensor != EDGES:
                heads[offset % len(heads)] = offset // len(heads) if tensor == ARCS else -1
            stack[height], stack[height + 1] = found.first, found.second
            height += 2


@helper
def _advance(item: Item, memory: Memory, edges: _Edges, lists: _Lists) -> int:
    """The next whole derivation; NONE if there is none, or no room to find it."""
    stack = memory.stack
    stack[0], height = ROOT, 1
    while height:
        if lists.sizes[_DERIVATIONS] + len(memory.edges) + 2 > len(lists.derivations):
            return NONE
        cell = stack[height - 1]
        if not lists.slots[cell]:
            _open(item, lists, cell, memory.edges)
        stack[height] = _step(edges, lists, cell)
        height += -1 if stack[height] == NONE else widen(stack[height] != cell)
    return lists.queues[lists.slots[ROOT]].last


@kernel("the lattice parser's k-best search", _nrt=False)
def _search(memory: Memory, data: Any, edges: _Edges, lists: _Lists, heads: Array) -> int:
    """Put the next derivations in the rows of `heads`, and return how many there were."""
    item = open_item(memory.chart, data, memory.scratch, 0)
    for row in range(len(heads)):
        found = _advance(item, memory, edges, lists)
        if found == NONE:
            return row
        _read_arcs(lists, found, memory.stack, heads[row])
    return len(heads)


def distinct_derivations(
    joint: LatticeDependency, lattice: PhraseLattice, k: int
) -> tuple[Strings, Array]:
    """The paths of the best `k`, best first, and the head of each of their edges; -1 for a root.

    There are fewer if the lattice has no more, or if the search runs out of room.
    """
    batch = driver.Batch(joint._problem(), "max")
    memory = driver.allocate(batch.plan, algebras.MAX, len(batch.scores))
    batch.solve_on(memory, algebras.MAX, batch.job(INSIDE))
    pools = np.empty(_ROOM, _DERIVATION), np.empty(_ROOM, _QUEUE)
    lists = _Lists(*pools, np.zeros(batch.plan.cells, np.int32), np.ones(2, np.int64))
    empty = lists.derivations[_EMPTY]
    empty["score"], empty["hash"], empty["shift"], empty["next"] = 0, 0, 1, NONE
    empty["start"], lists.queues[0]["best"] = lattice.ends.max(), _NOT_YET
    edges = _Edges(lattice.starts, lattice.target.ids, lattice.target.offsets)
    order, paths, heads = np.argsort(lattice.starts), [], []
    for done in range(0, k, _ROWS_AT_ONCE):
        rows = np.full((min(k - done, _ROWS_AT_ONCE), len(lattice)), _UNUSED, np.int32)
        found = rows[: _search(memory, batch.plan.data, edges, lists, rows)].take(order, 1)
        used = found != _UNUSED
        paths.append(Strings(order[used.nonzero()[1]].astype(np.int32), offsets_of(used.sum(1))))
        heads.append(found[used])
        if len(found) < len(rows):
            break
    return Strings.join(paths), np.concatenate(heads)
