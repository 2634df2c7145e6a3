"""The features of section 5. Each is h(r, s): it sees a rule and the source, never the target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tensorsg.arrays import Array
from tensorsg.data.corpus import Text
from tensorsg.models.udsgi.weights import (
    BE,
    EXTRA,
    LENGTH,
    LEX_E_GIVEN_F,
    LEX_F_GIVEN_E,
    NULL,
    PS,
    WORD_PAIR,
    SparseVector,
    pair_keys,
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


def rule_features(rules: Array) -> Features:
    """Each rule's own feature, its dense features and its linked word pairs."""
    rule, e = np.nonzero(rules["links"])
    link, f = np.nonzero(np.unpackbits(rules["links"][rule, e, None], 1, bitorder="little"))
    rule, e, every = rule[link], e[link], np.arange(len(rules))
    features: list[tuple[Array, ArrayLike, ArrayLike]] = [
        (every, rules["key"], 1.0),
        (every, LEX_E_GIVEN_F, rules["lex_e_given_f"]),
        (every, LEX_F_GIVEN_E, rules["lex_f_given_e"]),
        (every, LENGTH, rules["target_size"] - rules["arity"]),
        (every, EXTRA, np.bincount(rule, minlength=len(rules)) == 0),
        (rule, pair_keys(WORD_PAIR, rules["source"][rule, f], rules["target"][rule, e]), 1.0),
    ]
    columns = zip(*(np.broadcast_arrays(*x) for x in features), strict=True)
    return Features(*map(np.concatenate, columns))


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
