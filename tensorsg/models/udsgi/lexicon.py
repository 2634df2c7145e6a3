"""The word translation probabilities behind the two lexical weights."""

from collections.abc import Iterable

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import Bitext, require_parallel
from tensorsg.data.links import Links, check_links
from tensorsg.models.aligner import Aligner
from tensorsg.models.udsgi.weights import NULL, WORD_PAIR, SparseVector, pair_keys, words_of

FLOOR = 1e-7
"""The probability of words that were never linked."""
_LEAST_POSTERIOR, _NULL_PRIOR = 1e-3, 0.1


def cell_keys(s: Array, t: Array) -> Array:
    """`[n + 1, m + 1]` word pairs, with NULL last on each side."""
    return pair_keys(WORD_PAIR, np.append(s, NULL)[:, None], np.append(t, NULL))


class Lexicon:
    """The word translation probabilities w(e | f) and w(f | e) that guide `UDSGI`'s biparser.

    They are relative frequencies, and at least 1e-7. Words are held by their numbers, so a lexicon
    fits only text with the vocabularies that it was counted on. Make one with `from_aligner`,
    `from_links` or `from_posteriors`.

    Args:
        keys: `[word pairs]`: a code for each pair of a source and a target word. Either may be
            NULL.
        counts: `[word pairs]`: how often they were linked. Each word's count with NULL starts at
            0.1.

    Examples:
        >>> import numpy as np
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.data.links import Links
        >>> from tensorsg.models.udsgi import Lexicon
        >>> pairs = Bitext(Text.from_sentences([["neko"]] * 3), Text.from_sentences([["cat"]] * 3))
        >>> sorted(Lexicon.from_links(pairs, Links.from_lists([[(0, 0)]] * 3)).counts.tolist())
        [0.1, 0.1, 3.0]
        >>> sorted(Lexicon.from_posteriors(pairs, [np.array([[0.5]])] * 3).counts.tolist())
        [1.5, 1.6, 1.6]
        >>> round(Lexicon.from_aligner(pairs, sg.Aligner.train(pairs, fast=True)).counts.max())
        3
    """

    def __init__(self, keys: Array, counts: Array) -> None:
        self.keys, self.counts = keys, counts
        self._e_given_f, self._f_given_e = (
            SparseVector(keys, counts / np.bincount(given - NULL, counts)[given - NULL])
            for given in words_of(keys)
        )

    @classmethod
    def from_posteriors(cls, bitext: Bitext, posteriors: Iterable[Array]) -> "Lexicon":
        """Count an `[n, m]` matrix for each pair. What a word's links lack of 1 goes to NULL."""
        f, e = (np.arange(len(x.vocabulary)) for x in (bitext.source, bitext.target))
        lone = np.append(pair_keys(WORD_PAIR, f, NULL), pair_keys(WORD_PAIR, NULL, e))
        counts = SparseVector(lone, np.full(len(lone), _NULL_PRIOR))
        for s, t, links in zip(bitext.source, bitext.target, posteriors, strict=True):
            cells = np.zeros((len(s) + 1, len(t) + 1))
            cells[:-1, :-1], cells[:-1, -1], cells[-1, :-1] = (
                links,
                *(1 - links.sum(axis) for axis in (1, 0)),
            )
            likely = cells > _LEAST_POSTERIOR
            counts.add(cell_keys(s, t)[likely], cells[likely])
        return cls(*counts.items())

    @classmethod
    def from_aligner(cls, bitext: Bitext, aligner: Aligner) -> "Lexicon":
        """Count an aligner's link posteriors on the pairs."""
        return cls.from_posteriors(bitext, (x.posteriors for x in aligner.analyse(bitext)))

    @classmethod
    def from_links(cls, bitext: Bitext, links: Links) -> "Lexicon":
        """Count given links. They must fit the pairs, or it raises `InputError`."""
        require_parallel(["links", "bitext"], [len(links), len(bitext)])
        check_links(links, bitext, "links")

        def matrix(k: int) -> Array:
            cells = np.zeros((bitext.source.lengths[k], bitext.target.lengths[k]))
            cells[tuple(links[k].T)] = 1
            return cells

        return cls.from_posteriors(bitext, map(matrix, range(len(bitext))))

    def probabilities(self, keys: Array) -> tuple[Array, Array]:
        """w(e | f) and w(f | e)."""
        return np.maximum(self._e_given_f[keys], FLOOR), np.maximum(self._f_given_e[keys], FLOOR)
