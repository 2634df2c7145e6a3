"""Phrase-based beam search (Koehn et al. 2003), with a stack for each number of words covered.

A stack is filled best first, as in cube pruning: each hypothesis offers its best option for each
span that it may take next, and an offer that is taken is replaced by the span's next option.
Hypotheses with one state share a node, so the offers taken are the edges of a lattice.
"""

from typing import NamedTuple

import numpy as np

from tensorsg.arrays import Array, widen
from tensorsg.decoding.ngrams import Fragment, Table, append_word
from tensorsg.grammar.phrase_table import DISCONTINUOUS, MONOTONE, SWAP
from tensorsg.grammar.trie import ROOT
from tensorsg.hashing import mixed
from tensorsg.jit import helper, inline, kernel
from tensorsg.kernels.search.heap import NONE, pop, push

MAX_DISTORTION = 60
"""Coverage is the first uncovered word, `gap`, and a `window` of bits for the words from there."""


def _record(floats: str, integers: str) -> np.dtype:
    return np.dtype([(x, "f8") for x in floats.split()] + [(x, "i8") for x in integers.split()])


# `score` is `inside` plus `future`, the estimate for the words that are left.
_NODE = _record("score inside future", "lower upper gap window i j context option")
_OFFER = _record("score inside future", "lower upper gap window i j node option orientation")
EDGE = _record("log_prob", "start end i j jump option previous orientation")


class Options(NamedTuple):
    """Phrase pairs, best first for each source side. A last row stands before the sentence."""

    scores: Array
    estimates: Array  # with the language model's score out of context
    reordering: Array  # [option, previous or next, orientation], weighted
    kinds: Array  # equal for options that score the next orientation alike
    words: Array
    offsets: Array


class Search(NamedTuple):
    pop_limit: int
    beam: int
    distortion_limit: int
    distortion_weight: float
    language_model_weight: float


class _Problem(NamedTuple):
    spans: Array  # [first word, length - 1]: the range of its options
    futures: Array  # [i, j]: the best estimate for those words
    options: Options
    search: Search


@helper
def _estimate_futures(problem: _Problem) -> None:
    spans, futures = problem.spans, problem.futures
    for j in range(len(spans) + 1):
        futures[j, j] = 0.0
        for i in range(j - 1, -1, -1):
            futures[i, j] = -np.inf
            for length in range(1, min(spans.shape[1], j - i) + 1):
                first, stop = spans[i, length - 1, 0], spans[i, length - 1, 1]
                if first < stop:
                    estimate = problem.options.estimates[first] + futures[i + length, j]
                    futures[i, j] = max(futures[i, j], estimate)


@inline
def _future(futures: Array, gap: int, window: int) -> float:
    total, start, at = 0.0, gap, gap
    while window:
        if window & 1:
            total, start = total + futures[start, at], at + 1
        window, at = window >> 1, at + 1
    return total + futures[start, len(futures) - 1]


@inline
def _cover(gap: int, window: int, i: int, j: int) -> tuple[int, int]:
    """The coverage with the words from `i` to `j` added; its gap is NONE if they are not free."""
    for at in range(i - gap, min(j - gap, MAX_DISTORTION)):
        if window >> at & 1:
            return NONE, 0
    if i > gap:
        return gap, window | ((1 << (j - i)) - 1) << (i - gap)
    gap, window = j, window >> min(j - i, MAX_DISTORTION)
    while window & 1:
        gap, window = gap + 1, window >> 1
    return gap, window


@inline
def _rank(options: Options, offers: Array, k: int) -> None:
    offer = offers[k]
    own = options.estimates[offer.option] + options.reordering[offer.option, 0, offer.orientation]
    offer.score = offer.inside + own + offer.future


@helper
def _offer(
    problem: _Problem, nodes: Array, origin: int, length: int, offers: Array, size: int
) -> int:
    """List a node's offers for the spans of one length, after the first `size`."""
    node, limit = nodes[origin], problem.search.distortion_limit
    for i in range(node.gap, min(node.gap + limit, len(problem.spans) - length) + 1):
        j, first = i + length, problem.spans[i, length - 1, 0]
        strands_the_gap = i > node.gap and j - node.gap > limit
        if first == problem.spans[i, length - 1, 1] or strands_the_gap or abs(i - node.j) > limit:
            continue
        gap, window = _cover(node.gap, node.window, i, j)
        if gap == NONE:
            continue
        offer = offers[size]
        offer.gap, offer.window, offer.i, offer.j = gap, window, i, j
        offer.node, offer.option = origin, first
        offer.orientation = MONOTONE if i == node.j else SWAP if j == node.i else DISCONTINUOUS
        offer.future = _future(problem.futures, gap, window)
        offer.inside = (
            node.inside
            + problem.options.reordering[node.option, 1, offer.orientation]
            - problem.search.distortion_weight * abs(i - node.j)
        )
        _rank(problem.options, offers, size)
        size += 1
    return size


@helper
def _recombine(nodes: Array, new: int, kinds: Array, slots: Array, first: int) -> int:
    """The node from `first` on that has the state of `new`, which is `new` if there is none."""
    a = nodes[new]
    key = mixed(mixed(mixed(mixed(mixed(0, a.window), a.i), a.j), a.context), kinds[a.option])
    at = (key >> 31) & (len(slots) - 1)
    while slots[at] >= first:
        b = nodes[slots[at]]
        same_words = a.gap == b.gap and a.window == b.window and a.i == b.i and a.j == b.j
        if same_words and a.context == b.context and kinds[a.option] == kinds[b.option]:
            return slots[at]
        at = (at + 1) & (len(slots) - 1)
    slots[at] = new
    return new


@helper
def _extend(
    problem: _Problem, table: Table, nodes: Array, new: int, offer: np.record, edge: np.record
) -> None:
    """Score an offer in context, as a new node and the edge into it."""
    options, origin, node = problem.options, nodes[offer.node], nodes[new]
    words = Fragment(0.0, ROOT, origin.context, False)
    for at in range(options.offsets[offer.option], options.offsets[offer.option + 1]):
        words = append_word(table, words, options.words[at])
    node.gap, node.window, node.i, node.j = offer.gap, offer.window, offer.i, offer.j
    node.option, node.context = offer.option, words.right
    if offer.gap == len(problem.spans):  # all complete hypotheses have one state
        words = append_word(table, words, table.end)
        node.i, node.j, node.option, node.context = 0, 0, NONE, ROOT
    own = options.scores[offer.option] + options.reordering[offer.option, 0, offer.orientation]
    node.inside = offer.inside + own + problem.search.language_model_weight * words.log_prob
    node.score = node.inside + offer.future
    edge.start, edge.i, edge.j, edge.jump = offer.node, offer.i, offer.j, abs(offer.i - origin.j)
    edge.option, edge.previous, edge.orientation = offer.option, origin.option, offer.orientation
    edge.log_prob = words.log_prob


@helper
def _keep_best(nodes: Array, first: int, stop: int, kept: Array) -> None:
    top = widen(NONE)
    for node in range(first, stop):
        top = push(nodes, top, node)
    for rank in range(len(kept)):
        kept[rank] = top
        top = pop(nodes, top) if top != NONE else top


@kernel("the phrase-based decoder")
def _search(
    problem: _Problem, table: Table, nodes: Array, offers: Array, edges: Array, slots: Array
) -> Array:
    spans, options, search = problem.spans, problem.options, problem.search
    _estimate_futures(problem)
    stacks = np.full((len(spans) + 1, search.beam), NONE)
    stacks[0, 0], size, taken = 0, 1, 0
    for covered in range(1, len(spans) + 1):
        first, offered, top = size, 0, widen(NONE)
        for length in range(1, min(spans.shape[1], covered) + 1):
            for node in stacks[covered - length]:
                if node != NONE:
                    offered = _offer(problem, nodes, node, length, offers, offered)
        for k in range(offered):
            top = push(offers, top, k)
        for _ in range(search.pop_limit):
            if top == NONE:
                break
            best, offer, top = top, offers[top], pop(offers, top)
            _extend(problem, table, nodes, size, offer, edges[taken])
            node = _recombine(nodes, size, options.kinds, slots, first)
            if nodes[size].inside > nodes[node].inside:
                nodes[node].inside, nodes[node].score = nodes[size].inside, nodes[size].score
            edges[taken].end = node
            size, taken = size + (node == size), taken + 1
            offer.option += 1
            if offer.option < spans[offer.i, offer.j - offer.i - 1, 1]:
                _rank(options, offers, best)
                top = push(offers, top, best)
        _keep_best(nodes, first, size, stacks[covered])
    finishes, useful = np.zeros(size, np.bool_), np.zeros(taken, np.bool_)
    finishes[size - 1] = True
    for k in range(taken - 1, -1, -1):
        if finishes[edges[k].end]:
            useful[k] = finishes[edges[k].start] = True
    return useful


def search_graph(spans: Array, options: Options, table: Table, search: Search) -> Array:
    """The `EDGE`s on complete paths. Every word must have an option of its own."""
    words, longest = spans.shape[:2]
    problem = _Problem(spans, np.empty((words + 1, words + 1)), options, search)
    nodes, edges = (np.empty(words * search.pop_limit + 1, x) for x in (_NODE, EDGE))
    nodes[0] = 0
    nodes[0]["context"], nodes[0]["option"] = table.begin, NONE
    offers = np.empty(search.beam * longest * (search.distortion_limit + 1), _OFFER)
    slots = np.zeros(2 << search.pop_limit.bit_length(), np.int64)
    return edges.take(np.flatnonzero(_search(problem, table, nodes, offers, edges, slots)))
