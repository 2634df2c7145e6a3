"""The features of section 5. Each is h(r, s): it sees a rule and the source, never the target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import Text
from tensorsg.grammar.chart import ABSENT
from tensorsg.jit import kernel
from tensorsg.models.udsgi.rules import is_linked
from tensorsg.models.udsgi.weights import (
    BE,
    EXTRA,
    LENGTH,
    LEX_E_GIVEN_F,
    LEX_F_GIVEN_E,
    NULL,
    PS,
    SparseVector,
    pair_keys,
    word_pair_key,
)


class Edges(NamedTuple):
    """The edges of a batch of source hypergraphs: edge `e` applies `rules[rule[e]]` to the words
    from `i[e]` to `j[e]` of sentence `sentence[e]` of `source`."""

    source: Text
    rules: Array
    rule: Array
    sentence: Array
    i: Array
    j: Array

    def word(self, position: Array) -> Array:
        """For each edge, the word at a position of its sentence; NULL (-2) beyond the ends."""
        inside = (position >= 0) & (position < self.source.lengths[self.sentence])
        words = self.source.ids.take(self.source.offsets[self.sentence] + position, mode="clip")
        return np.where(inside, words, NULL)


class Features(NamedTuple):
    """Feature `keys[k]` has the value `values[k]` on the edge, or the rule, numbered `rows[k]`."""

    rows: Array
    keys: Array
    values: Array


Template = Callable[[Edges], Features]
"""A user's features. Its keys are any integers from 0 to 2^58 - 1, and are its own."""


@kernel()
def _rule_features(rules: Array, found: Features) -> int:
    """Returns how many there are, which is all that it does if `found` is empty."""
    size, writes = 0, len(found.rows) > 0
    for row in range(len(rules)):
        rule = rules[row]
        for key, value in (
            (rule.key, 1.0),
            (LEX_E_GIVEN_F, rule.lex_e_given_f),
            (LEX_F_GIVEN_E, rule.lex_f_given_e),
            (LENGTH, float(rule.target_size - rule.arity)),
            (EXTRA, 0.0 if is_linked(rule) else 1.0),
        ):
            if writes:
                found.rows[size], found.keys[size], found.values[size] = row, key, value
            size += 1
        for at in range(rule.target_size):
            for d in range(rule.source_size):
                if rule.links[at] >> d & 1:
                    if writes:
                        found.keys[size] = word_pair_key(rule.source[d], rule.target[at])
                        found.rows[size], found.values[size] = row, 1.0
                    size += 1
    return size


def rule_features(rules: Array) -> Features:
    """Each rule's own feature, its dense features and its linked word pairs."""

    def room(size: int) -> Features:
        return Features(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size))

    found = room(_rule_features(rules, room(0)))
    _rule_features(rules, found)
    return found


def _boundary_keys(word: Callable[[Array], Array], i: Array, j: Array) -> tuple[Array, Array]:
    """BE, a span's beginning and ending words; and PS, those that precede and succeed it."""
    return pair_keys(BE, word(i), word(j - 1)), pair_keys(PS, word(i - 1), word(j))


def boundary_features(spans: Edges) -> Features:
    keys = np.concatenate(_boundary_keys(spans.word, spans.i, spans.j))
    return Features(np.tile(np.arange(len(spans.i)), 2), keys, np.ones(len(keys)))


def boundary_scores(weights: SparseVector, s: Array, i: Array, j: Array) -> Array:
    """The weighted boundary features of spans of one sentence."""
    begin_end, precede_succeed = _boundary_keys(np.append(s, NULL).take, i, j)
    return weights[begin_end] + weights[precede_succeed]


@kernel()
def _node_ends(chart: Array, words: Array, starts: Array, ends: Array) -> None:
    for k in range(len(chart)):
        match, width = chart[k], words[k]
        for tail in (match.first, match.second):
            if tail != ABSENT:
                width += ends[tail] - starts[tail]
        starts[match.head], ends[match.head] = match.start, match.start + width


def node_spans(chart: Array, words: Array) -> tuple[Array, Array]:
    """Where each node of a chart starts and ends, given the source words of each match."""
    starts, ends = np.zeros((2, chart["head"].max(initial=-1) + 1), np.int64)
    _node_ends(chart, words.astype(np.int64), starts, ends)
    return starts, ends
