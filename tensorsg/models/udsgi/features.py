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
    """The edges of a batch of source hypergraphs, as `UDSGI` shows them to templates and scorers.

    Attributes:
        source: The sentences.
        rules: `[rules]` NumPy records of the rules that the edges apply.
        rule: `[edges]`: each edge's place in `rules`.
        sentence: `[edges]`: its sentence in `source`.
        i: `[edges]`: the first source word that it covers.
        j: `[edges]`: the one after its last.

    Examples:
        >>> import numpy as np
        >>> from tensorsg.data.corpus import Text
        >>> from tensorsg.models.udsgi import Edges
        >>> text, zeros = Text.from_sentences([["neko", "no", "me"]]), np.zeros(2, int)
        >>> edges = Edges(text, None, zeros, zeros, i=np.array([0, 2]), j=np.array([1, 3]))
        >>> edges.word(edges.i - 1).tolist()  # the word before each edge
        [-2, 1]
    """

    source: Text
    rules: Array
    rule: Array
    sentence: Array
    i: Array
    j: Array

    def word(self, position: Array) -> Array:
        """`[edges]`: the word number at each edge's `position` in its sentence; -2 past an end."""
        inside = (position >= 0) & (position < self.source.lengths[self.sentence])
        words = self.source.ids.take(self.source.offsets[self.sentence] + position, mode="clip")
        return np.where(inside, words, NULL)


class Features(NamedTuple):
    """Sparse features of edges, as one of `UDSGI`'s `templates` returns them.

    Attributes:
        rows: `[entries]`: the edge that each entry is on. The built-in features also number rules.
        keys: `[entries]`: which feature it is, from 0 to 2^58 - 1. Each template's keys are its
            own.
        values: `[entries]`: its finite value.

    Examples:
        A template with a feature for each width of span:

        >>> import numpy as np
        >>> from tensorsg.models.udsgi import Edges, Features
        >>> def span_width(edges):
        ...     every = np.arange(len(edges.i))
        ...     return Features(rows=every, keys=edges.j - edges.i, values=np.ones(len(every)))
        >>> span_width(Edges(None, None, None, None, i=np.array([0, 1]), j=np.array([1, 4])))
        Features(rows=array([0, 1]), keys=array([1, 3]), values=array([1., 1.]))
    """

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
