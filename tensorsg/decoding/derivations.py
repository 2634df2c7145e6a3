"""A sentence's best derivations with distinct translations, among cube pruning's hypotheses."""

from typing import Any, NamedTuple

import numpy as np

from tensorsg.arrays import Array, widen
from tensorsg.decoding.cube import Rules, Sentence
from tensorsg.grammar.parser import COPY
from tensorsg.jit import helper, inline, kernel
from tensorsg.kernels.cpu.recurrence import FACTORS, locate, part, push
from tensorsg.kernels.search.heap import NONE
from tensorsg.kernels.search.kbest import Found, Search, Yield, join, silence, word, yield_of

TRANSLATION = np.dtype(
    [("score", "f8"), ("log_prob", "f8"), ("spans", "f8"), ("words", "i8"), ("rules", "i8")]
)


class Forest(NamedTuple):
    """Its nodes are the hypotheses. An edge's factors are the edge itself, and then its tails."""

    rules: Rules
    sentence: Sentence
    edges: Array
    hypotheses: Array


class Translations(NamedTuple):
    """Their words are end to end, and so are their rules, from the top down in target order."""

    totals: Array
    words: Array
    rules: Array


@inline
def _itself(forest: Forest) -> Forest:
    return forest


@inline
def _add_edge(forest: Forest, e: int, edges: Array, values: Array, count: int) -> int:
    edge = forest.edges[e]
    values[count] = edge.score
    return push(edges, count, part(0, e), edge.first, edge.second)


@helper
def _expand(forest: Forest, node: int, edges: Array, values: Array) -> int:
    """The hypothesis's own best edge comes first, so that it wins a tie."""
    best, e = forest.hypotheses[node].best, forest.hypotheses[node].edges
    count = _add_edge(forest, best, edges, values, 0)
    while e != NONE:
        if e != best:
            count = _add_edge(forest, e, edges, values, count)
        e = forest.edges[e].sibling
    return count


@helper
def _rescore(forest: Forest, pool: Array, old: Any, new: Any) -> float:
    """An edge knows only the score of its best derivation, so the others are reckoned from that."""
    loss = 0.0
    for f in range(FACTORS):
        loss += pool[old.tails[f]].score - pool[new.tails[f]].score
    return old.score - loss


@inline
def _edge(derivation: Any) -> int:
    return locate(derivation.factors[0])[1]


@inline
def _symbol(forest: Forest, derivation: Any, edge: Any, at: int) -> int:
    """A word of the target side, or the complement of a tail's derivation."""
    symbol = forest.rules.target[at]
    if symbol == COPY:
        return widen(forest.sentence.words[forest.sentence.matches[edge.match].start])
    return widen(symbol if symbol >= 0 else ~derivation.tails[1 + ~symbol])


@helper
def _key(forest: Forest, pool: Array, derivation: Any) -> Yield:
    edge, offsets, whole = forest.edges[_edge(derivation)], forest.rules.target_offsets, silence()
    for at in range(offsets[edge.rule], offsets[edge.rule + 1]):
        symbol = _symbol(forest, derivation, edge, at)
        whole = join(whole, word(symbol) if symbol >= 0 else yield_of(pool[~symbol]))
    return whole


_search = Search(_itself, _expand, _rescore, _key, "the decoder's k-best search", (__name__,))


@kernel()
def _spell(forest: Forest, found: Found, out: Translations, stack: Array) -> int:
    """Returns the number of words."""
    offsets, written, applied = forest.rules.target_offsets, 0, 0
    for rank, whole in enumerate(found.best):
        total, stack[0], height = out.totals[rank], ~whole, 1
        total.score = found.pool[whole].score
        while height:
            height -= 1
            if stack[height] >= 0:
                out.words[written], written = stack[height], written + 1
                total.words += 1
                continue
            derivation = found.pool[~stack[height]]
            edge = forest.edges[_edge(derivation)]
            out.rules[applied], applied = edge.rule, applied + 1
            total.log_prob, total.rules = total.log_prob + edge.log_prob, total.rules + 1
            total.spans += forest.sentence.span_values[edge.match]
            for at in range(offsets[edge.rule + 1] - 1, offsets[edge.rule] - 1, -1):
                stack[height], height = _symbol(forest, derivation, edge, at), height + 1
    return written


def best_translations(forest: Forest, pop_limit: int, longest_rule: int, k: int) -> Translations:
    """Up to `k` for the last hypothesis. No target side has more than `longest_rule` symbols."""
    found = _search(forest, len(forest.hypotheses) - 1, pop_limit, k, True)
    sizes = found.pool["size"][found.best].astype(np.int64)
    words, rules = (np.empty(sizes.sum() * x, np.int32) for x in (longest_rule, 1))
    out = Translations(np.zeros(len(sizes), TRANSLATION), words, rules)
    written = _spell(forest, found, out, np.empty(sizes.max() * longest_rule + 1, np.int64))
    return out._replace(words=words[:written].copy())
