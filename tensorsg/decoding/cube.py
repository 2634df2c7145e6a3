"""Cube pruning (Chiang 2007) of one sentence's chart, with the language model inside.

Each match is a cube whose axes are its rules and the hypotheses of its tails, all best first. A
node pops a limited number of candidates from its cubes. Those with one language-model state are
the edges of one hypothesis.
"""

from typing import Any, NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.decoding.ngrams import (
    Table,
    append_fragment,
    append_word,
    empty_fragment,
    sentence_start,
)
from tensorsg.grammar.chart import ABSENT
from tensorsg.grammar.parser import COPY
from tensorsg.grammar.trie import ROOT
from tensorsg.hashing import mixed
from tensorsg.jit import helper, inline, kernel
from tensorsg.kernels.search.heap import NONE, pop, push

_STATE = [("left", np.int32), ("right", np.int32), ("whole", np.bool_)]
_PLACE = [(name, np.int32) for name in ("match", "rule", "first", "second")]
_SCORES = [("score", np.float64), ("log_prob", np.float64)]

CANDIDATE = np.dtype([*_SCORES, *_PLACE, ("lower", "i4"), ("upper", "i4"), *_STATE], align=True)
EDGE = np.dtype([*_SCORES, *_PLACE, ("sibling", np.int32)], align=True)
"""`score` is that of its best derivation; `log_prob` is what it adds to the language model's."""
HYPOTHESIS = np.dtype([("score", "f8"), ("best", "i4"), ("edges", "i4"), *_STATE], align=True)


class Rules(NamedTuple):
    """The rules of group `g` are from `offsets[g]` to `offsets[g + 1]`, best first."""

    offsets: Array
    scores: Array
    target_offsets: Array
    target: Array
    lm_target: Array  # the same with the language model's word numbers


class Sentence(NamedTuple):
    matches: Array
    words: Array  # what copying each source word gives
    lm_words: Array
    span_values: Array  # [match]


class Search(NamedTuple):
    candidates: Array
    edges: Array
    hypotheses: Array
    hypotheses_before: Array  # [node]
    node_end: Array  # [hypothesis]: the first hypothesis of the next node
    states: Array  # a hash table of one node's hypotheses
    order: Array
    unsorted: Array

    @classmethod
    def make(cls, nodes: int, widest: int, pop_limit: int) -> "Search":
        """Room for this many nodes, of which none has more than `widest` matches."""
        return cls(
            np.empty(widest + 3 * pop_limit, CANDIDATE),
            np.empty(nodes * pop_limit, EDGE),
            np.empty(nodes * pop_limit, HYPOTHESIS),
            np.zeros(nodes + 1, np.int64),
            np.empty(nodes * pop_limit, np.int32),
            np.empty(1 << (2 * pop_limit).bit_length(), np.int32),
            np.empty(pop_limit, np.int32),
            np.empty(pop_limit, HYPOTHESIS),
        )


class Problem(NamedTuple):
    rules: Rules
    sentence: Sentence
    lm: Table
    lm_weight: float
    span_weight: float
    first_goal_group: int  # the groups from here to `first_copy_group` have the goal on the left
    first_copy_group: int


@helper
def _score(problem: Problem, hypotheses: Array, candidate: Any) -> None:
    rules, lm, matches = problem.rules, problem.lm, problem.sentence.matches
    match, score = matches[candidate.match], rules.scores[candidate.rule]
    score += problem.span_weight * problem.sentence.span_values[candidate.match]
    is_goal = problem.first_goal_group <= match.group < problem.first_copy_group
    text = sentence_start(lm) if is_goal and match.second == ABSENT else empty_fragment()
    for at in range(rules.target_offsets[candidate.rule], rules.target_offsets[candidate.rule + 1]):
        symbol = rules.lm_target[at]
        if symbol == COPY:
            symbol = problem.sentence.lm_words[match.start]
        if symbol >= 0:
            text = append_word(lm, text, symbol)
        else:
            tail = hypotheses[candidate.first if symbol == ~0 else candidate.second]
            text = append_fragment(lm, text, tail.left, tail.right, tail.whole)
            score += tail.score
    candidate.left, candidate.right, candidate.whole = text.left, text.right, text.whole
    if match.head == matches[len(matches) - 1].head:
        text = append_word(lm, text, lm.end)
        candidate.right = ROOT  # nothing follows, so the root has one hypothesis
    candidate.score, candidate.log_prob = score + problem.lm_weight * text.log_prob, text.log_prob


@inline
def _place(new: Any, match: int, rule: int, first: int, second: int) -> None:
    new.match, new.rule, new.first, new.second = match, rule, first, second


@inline
def _neighbours(problem: Problem, search: Search, popped: Any, size: int) -> int:
    """Add the next candidate along each axis. So that each is reached once, an axis advances only
    while the later ones are at their start."""
    match = problem.sentence.matches[popped.match]
    at, rule, first, second = popped.match, popped.rule, popped.first, popped.second
    if second != ABSENT:
        if second + 1 < search.node_end[second]:
            _place(search.candidates[size], at, rule, first, second + 1)
            size += 1
        if second != search.hypotheses_before[match.second]:
            return size
    if first != ABSENT:
        if first + 1 < search.node_end[first]:
            _place(search.candidates[size], at, rule, first + 1, second)
            size += 1
        if first != search.hypotheses_before[match.first]:
            return size
    if rule + 1 < problem.rules.offsets[match.group + 1]:
        _place(search.candidates[size], at, rule + 1, first, second)
        size += 1
    return size


@inline
def _recombine(search: Search, popped: Any, edge: int, found: int) -> int:
    """Make the candidate an edge of the hypothesis with its state. Returns how many there are."""
    mask = len(search.states) - 1
    at = (mixed(mixed(0, popped.left), popped.right) >> 40) & mask
    while search.states[at] != NONE:
        old = search.unsorted[search.states[at]]
        if old.left == popped.left and old.right == popped.right and old.whole == popped.whole:
            break
        at = (at + 1) & mask
    if search.states[at] == NONE:
        search.states[at], fresh = found, search.unsorted[found]
        fresh.left, fresh.right, fresh.whole = popped.left, popped.right, popped.whole
        fresh.score, fresh.best, fresh.edges = popped.score, edge, NONE
        found += 1
    hypothesis, new = search.unsorted[search.states[at]], search.edges[edge]
    _place(new, popped.match, popped.rule, popped.first, popped.second)
    new.score, new.log_prob, new.sibling = popped.score, popped.log_prob, hypothesis.edges
    hypothesis.edges = edge
    if popped.score > hypothesis.score:
        hypothesis.score, hypothesis.best = popped.score, edge
    return found


@inline
def _close_node(search: Search, node: int, found: int) -> None:
    """Store the hypotheses best first. They were found nearly in order, which suits insertion."""
    order, unsorted, base = search.order, search.unsorted, search.hypotheses_before[node]
    for k in range(found):
        at = k
        while at > 0 and unsorted[order[at - 1]].score < unsorted[k].score:
            order[at] = order[at - 1]
            at -= 1
        order[at] = k
    for k in range(found):
        search.hypotheses[base + k] = unsorted[order[k]]
        search.node_end[base + k] = base + found
    search.hypotheses_before[node + 1] = base + found


@kernel("the decoder")
def cube_prune(problem: Problem, search: Search) -> int:
    """Returns the number of hypotheses, of which the last is the root's."""
    matches, candidates = problem.sentence.matches, search.candidates
    before = search.hypotheses_before
    at, edges, nodes = 0, 0, matches[len(matches) - 1].head + 1
    for node in range(nodes):
        size, scored, top, found = 0, 0, NONE, 0
        while at < len(matches) and matches[at].head == node:
            match = matches[at]
            first = ABSENT if match.first == ABSENT else before[match.first]
            second = ABSENT if match.second == ABSENT else before[match.second]
            _place(candidates[size], at, problem.rules.offsets[match.group], first, second)
            size, at = size + 1, at + 1
        for slot in range(len(search.states)):
            search.states[slot] = NONE
        for _ in range(len(search.order)):
            for new in range(scored, size):
                _score(problem, search.hypotheses, candidates[new])
                top = push(candidates, top, new)
            if top == NONE:
                break
            popped, top = candidates[top], pop(candidates, top)
            found = _recombine(search, popped, edges, found)
            scored, size, edges = size, _neighbours(problem, search, popped, size), edges + 1
        _close_node(search, node, found)
    return before[nodes]
