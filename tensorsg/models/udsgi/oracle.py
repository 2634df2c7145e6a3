"""The translations nearest to the references that a grammar can give (section 6.2, footnote 4).

This is cube pruning whose only feature is sentence BLEU. That does not add up over rules, so a
hypothesis keeps its words, and is scored as a whole.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import Text, Vocabulary
from tensorsg.data.text import InputError
from tensorsg.decoding.heap import NONE, pop, push
from tensorsg.decoding.pool import ORDER
from tensorsg.grammar.chart import ABSENT, node_spans
from tensorsg.grammar.parser import COPY, Parser, renumber
from tensorsg.grammar.trie import ROOT, Strings, Trie, child
from tensorsg.jit import helper, kernel

_SMOOTHING = 0.1
_MOST_WORDS = 2**28
_CANDIDATE = np.dtype(
    [("score", "f8")] + [(x, "i4") for x in ("match", "rule", "first", "second", "lower", "upper")]
)
"""`first` and `second` are ranks among the hypotheses of the match's tails."""


class _Problem(NamedTuple):
    chart: Array
    group_offsets: Array
    group_rules: Array
    target_offsets: Array
    target: Array
    copies: Array  # what copying each source word gives
    ngrams: Array  # the slots of a trie of the references' n-grams
    allowed: Array  # [trie node]: the most times that one reference has it
    reference_lengths: Array  # [node]


class _Search(NamedTuple):
    candidates: Array
    words: Array  # [node, rank, position]
    lengths: Array  # [node, rank]
    scores: Array  # [node, rank]
    found: Array  # [node]
    seen: Array  # [trie node]


@helper
def _spell(problem: _Problem, search: _Search, candidate: Any, words: Array) -> int:
    """Write a candidate's words, as far as they fit. Returns how many there are."""
    match, size = problem.chart[candidate.match], 0
    offsets = problem.target_offsets
    for at in range(offsets[candidate.rule], offsets[candidate.rule + 1]):
        symbol = problem.target[at]
        if symbol >= 0 or symbol == COPY:
            words[min(size, len(words) - 1)] = (
                symbol if symbol >= 0 else problem.copies[match.start]
            )
            size += 1
        else:
            node = match.first if symbol == ~0 else match.second
            rank = candidate.first if symbol == ~0 else candidate.second
            for k in range(search.lengths[node, rank]):
                words[min(size, len(words) - 1)] = search.words[node, rank, k]
                size += 1
    return min(size, len(words))


@helper
def _log_bleu(problem: _Problem, seen: Array, words: Array, reference_length: int) -> float:
    for node in range(len(seen)):
        seen[node] = 0
    precisions = 1.0
    for n in range(1, ORDER + 1):
        matched, total = 0, max(len(words) - n + 1, 0)
        for start in range(total):
            node = child(problem.ngrams, ROOT, words[start])
            for at in range(start + 1, start + n):
                node = node if node == ROOT else child(problem.ngrams, node, words[at])
            seen[node] += 1
            matched += seen[node] <= problem.allowed[node]
        precisions *= (matched + _SMOOTHING) / (total + _SMOOTHING)
    return math.log(precisions) / ORDER + min(0.0, 1 - reference_length / max(len(words), 0.5))


@helper
def _is_repeat(search: _Search, node: int, rank: int) -> bool:
    for other in range(rank):
        same = search.lengths[node, other] == search.lengths[node, rank]
        for k in range(search.lengths[node, rank] if same else 0):
            same &= search.words[node, other, k] == search.words[node, rank, k]
        if same:
            return True
    return False


@kernel("the oracle decoder")
def _decode(problem: _Problem, search: _Search, pop_limit: int) -> None:
    """Every rule is tried on the first hypotheses of its tails, which are the axes of its cube."""
    chart, candidates, at = problem.chart, search.candidates, 0
    for node in range(len(search.found)):
        size, scored, top = 0, 0, NONE
        while at < len(chart) and chart[at].head == node:
            group = chart[at].group
            for k in range(problem.group_offsets[group], problem.group_offsets[group + 1]):
                new = candidates[size]
                new.match, new.rule, new.first, new.second = at, problem.group_rules[k], 0, 0
                size += 1
            at += 1
        for _ in range(pop_limit):
            rank = search.found[node]
            words, wanted = search.words[node, rank], problem.reference_lengths[node]
            for k in range(scored, size):
                length = _spell(problem, search, candidates[k], words)
                candidates[k].score = _log_bleu(problem, search.seen, words[:length], wanted)
                top = push(candidates, top, k)
            if top == NONE:
                break
            best, top, scored = candidates[top], pop(candidates, top), size
            search.lengths[node, rank] = _spell(problem, search, best, words)
            if not _is_repeat(search, node, rank):
                search.scores[node, rank] = best.score
                search.found[node] += 1
            match = chart[best.match]
            if match.second != ABSENT and best.second + 1 < search.found[match.second]:
                candidates[size] = best
                candidates[size].second += 1
                size += 1
            more = match.first != ABSENT and best.first + 1 < search.found[match.first]
            if more and best.second == 0:
                candidates[size] = best
                candidates[size].first += 1
                size += 1


def _reference_ngrams(references: Sequence[Array]) -> tuple[Array, Array]:
    trie, found = Trie(), []
    for words in references:
        spans = [(k, k + n) for n in range(1, ORDER + 1) for k in range(len(words) - n + 1)]
        found.append(trie.add(Strings.from_lists([words[i:j].tolist() for i, j in spans])))
    return trie.slots, np.max([np.bincount(x, minlength=trie.size) for x in found], 0)


def oracle_translations(
    parser: Parser, source: Text, references: Sequence[Text], pop_limit: int = 200
) -> list[str]:
    """A line for each sentence; an empty one if it has no derivation.

    Precisions are smoothed by adding 0.1, and the span from i to j is held to a reference length of
    ceil(L_min (j - i) / |s|). The search is approximate, so BLEU is a lower bound.
    """
    if not references or any(len(x) != len(source) for x in references) or pop_limit < 1:
        raise InputError("each sentence needs a reference, and pop_limit must be positive")
    known = [*parser.grammar.target_words.words, *source.vocabulary.words]
    vocabulary = Vocabulary(dict.fromkeys(known))
    copies, *targets = (Strings(renumber(x, vocabulary), x.offsets) for x in (source, *references))
    groups, lines = parser.groups, []
    rules = groups.offsets, groups.symbols, parser.target.offsets, parser.target.symbols
    group_sizes, widest = groups.lengths, int(parser.target.lengths.max())
    for k, chart in enumerate(parser.charts(source)):
        if not len(chart):
            lines.append("")
            continue
        own, n = [x[k] for x in targets], len(copies[k])
        i, j = node_spans(chart)
        slots, allowed = _reference_ngrams(own)
        shortest = min(filter(None, map(len, own)), default=0)  # an empty reference is missing
        lengths = -(-shortest * (j - i) // n)
        shape, longest = (len(i), pop_limit), min(n * widest, 4 * max(n, *map(len, own)))
        if math.prod(shape) * longest > _MOST_WORDS:
            raise InputError(f"line {k + 1} is too long for an oracle pop_limit of {pop_limit}")
        corners = int(np.bincount(chart["head"], group_sizes[chart["group"]]).max())
        search = _Search(
            np.empty(corners + 2 * pop_limit, _CANDIDATE),
            np.empty((*shape, longest), np.int32),
            np.empty(shape, np.int64),
            np.full(shape, -np.inf),
            np.zeros(len(i), np.int64),
            np.empty_like(allowed),
        )
        _decode(_Problem(chart, *rules, copies[k], slots, allowed, lengths), search, pop_limit)
        best = search.scores[-1].argmax()
        words = search.words[-1, best, : search.lengths[-1, best]]
        lines.append(" ".join(vocabulary.words[x] for x in words))
    return lines
