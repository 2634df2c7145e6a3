"""The best derivations with distinct translations, found lazily (Huang and Chiang 2005).

Each hypothesis has a linked list of the derivations found so far, and a heap of candidates. One
whose words repeat an earlier one's is dropped there, so repeats do not multiply on the way up.
Words are compared by a 64-bit polynomial hash.
"""

from typing import Any, NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.decoding.cube import Rules, Search, Sentence
from tensorsg.decoding.heap import NONE, pop, push
from tensorsg.grammar.chart import ABSENT
from tensorsg.grammar.parser import COPY
from tensorsg.jit import helper, kernel

FULL = -1
_NOT_YET = -2
_BASE = 0x5851F42D4C957F2D

DERIVATION = np.dtype(
    [("score", "f8"), ("log_prob", "f8"), ("hash", "i8"), ("shift", "i8")]
    + [(name, "i4") for name in ("edge", "first", "second", "next", "lower", "upper")]
    + [("words", "i4"), ("rules", "i4")]
)
"""`first` and `second` are derivations of the edge's tails. Number `h` is hypothesis `h`'s best."""
_QUEUE = np.dtype([(name, "i4") for name in ("top", "last", "popped")])


class Lists(NamedTuple):
    derivations: Array
    queues: Array  # [hypothesis]; `popped` is a derivation whose successors are not yet queued
    stack: Array
    size: Array

    @classmethod
    def make(cls, hypotheses: int, room: int, depth: int) -> "Lists":
        derivations, queues = np.empty(room, DERIVATION), np.empty(hypotheses, _QUEUE)
        return cls(derivations, queues, np.empty((depth, 2), np.int64), np.zeros(1, np.int64))


class _Forest(NamedTuple):
    rules: Rules
    sentence: Sentence
    edges: Array
    hypotheses: Array


@helper
def _summarise(forest: _Forest, derivations: Array, new: Any) -> None:
    """Fill in what follows from a derivation's edge and tails."""
    edge, rules = forest.edges[new.edge], forest.rules
    new.hash, new.shift, new.words, new.rules = 0, 1, 0, 1
    new.log_prob, new.next = edge.log_prob, _NOT_YET
    for at in range(rules.target_offsets[edge.rule], rules.target_offsets[edge.rule + 1]):
        symbol = rules.target[at]
        if symbol == COPY:
            symbol = forest.sentence.words[forest.sentence.matches[edge.match].start]
        if symbol >= 0:
            new.hash, new.shift = new.hash * _BASE + symbol + 1, new.shift * _BASE
            new.words += 1
        else:
            tail = derivations[new.first if symbol == ~0 else new.second]
            new.hash, new.shift = new.hash * tail.shift + tail.hash, new.shift * tail.shift
            new.words, new.rules = new.words + tail.words, new.rules + tail.rules
            new.log_prob += tail.log_prob


@helper
def _offer(lists: Lists, queue: Any, score: float, edge: int, first: int, second: int) -> None:
    size = lists.size[0]
    if size < len(lists.derivations):
        new = lists.derivations[size]
        new.score, new.edge, new.first, new.second = score, edge, first, second
        queue.top = push(lists.derivations, queue.top, size)
    lists.size[0] += 1


@helper
def _offer_successors(forest: _Forest, lists: Lists, queue: Any) -> int:
    """Queue what follows the derivation last popped, or return a tail that must advance first."""
    derivations = lists.derivations
    old = derivations[queue.popped]
    edge = forest.edges[old.edge]
    # So that each pair is reached once, the first tail advances only while the second is its best.
    first = (
        derivations[old.first].next if old.first != ABSENT and old.second == edge.second else NONE
    )
    second = derivations[old.second].next if old.second != ABSENT else NONE
    if first == _NOT_YET or second == _NOT_YET:
        return edge.first if first == _NOT_YET else edge.second
    if first != NONE:
        loss = derivations[old.first].score - derivations[first].score
        _offer(lists, queue, old.score - loss, old.edge, first, old.second)
    if second != NONE:
        loss = derivations[old.second].score - derivations[second].score
        _offer(lists, queue, old.score - loss, old.edge, old.first, second)
    queue.popped = NONE
    return NONE


@helper
def _advance(forest: _Forest, lists: Lists, at: int) -> int:
    """Lengthen or end a hypothesis's list, or return a tail that must advance first."""
    derivations, queue = lists.derivations, lists.queues[at]
    if queue.last == NONE:
        queue.top, queue.last, queue.popped = NONE, at, at
        other = forest.hypotheses[at].edges
        while other != NONE:
            edge = forest.edges[other]
            if other != derivations[at].edge:
                _offer(lists, queue, edge.score, other, edge.first, edge.second)
            other = edge.sibling
    while True:
        if queue.popped != NONE:
            tail = _offer_successors(forest, lists, queue)
            if tail != NONE:
                return tail
        if queue.top == NONE:
            derivations[queue.last].next = NONE
            return NONE
        queue.popped, queue.top = queue.top, pop(derivations, queue.top)
        new = derivations[queue.popped]
        _summarise(forest, derivations, new)
        earlier = at
        while earlier != _NOT_YET and derivations[earlier].hash != new.hash:
            earlier = derivations[earlier].next
        if earlier == _NOT_YET:
            derivations[queue.last].next = queue.popped
            queue.last = queue.popped
            return NONE


@kernel("k-best search")
def find_best(
    rules: Rules, sentence: Sentence, search: Search, lists: Lists, size: int, best: Array
) -> int:
    """Put the root's derivations in `best`, given `size` hypotheses. Returns how many, or FULL."""
    forest = _Forest(rules, sentence, search.edges, search.hypotheses)
    for at in range(size):
        hypothesis, new = search.hypotheses[at], lists.derivations[at]
        edge = search.edges[hypothesis.best]
        new.score, new.edge = hypothesis.score, hypothesis.best
        new.first, new.second = edge.first, edge.second
        _summarise(forest, lists.derivations, new)
        lists.queues[at].last = NONE
    lists.size[0], best[0] = size, size - 1
    for rank in range(1, len(best)):
        lists.stack[0, 0], depth = size - 1, 1
        while depth > 0:
            tail = _advance(forest, lists, lists.stack[depth - 1, 0])
            lists.stack[depth, 0] = tail
            depth += -1 if tail == NONE else 1
        if lists.size[0] > len(lists.derivations):
            return FULL
        best[rank] = lists.derivations[best[rank - 1]].next
        if best[rank] == NONE:
            return rank
    return len(best)


@kernel()
def spell(
    rules: Rules,
    sentence: Sentence,
    edges: Array,
    lists: Lists,
    best: Array,
    words: Array,
    used: Array,
) -> None:
    """Write these derivations' words and rules end to end, each rule before those below it."""
    stack, written, applied = lists.stack, 0, 0
    for root in best:
        stack[0, 0], stack[0, 1], depth = root, 0, 1  # a derivation, and its symbols done
        while depth > 0:
            derivation, done = lists.derivations[stack[depth - 1, 0]], stack[depth - 1, 1]
            edge = edges[derivation.edge]
            if done == 0:
                used[applied] = edge.rule
                applied += 1
            at = rules.target_offsets[edge.rule] + done
            if at == rules.target_offsets[edge.rule + 1]:
                depth -= 1
                continue
            stack[depth - 1, 1] += 1
            symbol = rules.target[at]
            if symbol == COPY:
                symbol = sentence.words[sentence.matches[edge.match].start]
            if symbol >= 0:
                words[written] = symbol
                written += 1
            else:
                stack[depth, 0] = derivation.first if symbol == ~0 else derivation.second
                stack[depth, 1] = 0
                depth += 1
