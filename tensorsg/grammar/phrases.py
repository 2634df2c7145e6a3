"""Phrase pairs that agree with word links, and the lexical weights of their words."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorsg.arrays import Array
from tensorsg.data.corpus import Bitext
from tensorsg.data.links import Links, check_links
from tensorsg.data.text import InputError
from tensorsg.jit import helper, kernel

PHRASE = np.dtype(
    [(name, np.int64) for name in ("i", "j", "p", "q")] + [("tight", "?")], align=True
)
"""The source tokens from `i` to `j` and the target tokens from `p` to `q`, ends excluded, counted
through the whole corpus. A tight pair has a linked word at each of its four edges."""


class LinkedSide(NamedTuple):
    """For each token, the span on the other side that its links reach; empty if it has none."""

    offsets: Array
    low: Array
    high: Array


def _token_links(bitext: Bitext, links: Links) -> tuple[Array, Array]:
    """The two ends of each distinct link, as positions in the corpus."""
    if not isinstance(bitext, Bitext) or not isinstance(links, Links):
        raise InputError("expected a Bitext and its Links, such as Links.from_lists gives")
    if len(links) != len(bitext):
        raise InputError(f"there are links for {len(links)} pairs, but {len(bitext)} pairs")
    check_links(links, bitext, "links")
    f = bitext.source.offsets[links.owners] + links.pairs[:, 0]
    e = bitext.target.offsets[links.owners] + links.pairs[:, 1]
    order = np.lexsort((e, f))
    f, e = f[order], e[order]
    distinct = (np.diff(f, prepend=-1) | np.diff(e, prepend=-1)) != 0
    return f[distinct], e[distinct]


def linked_words(bitext: Bitext, links: Links) -> tuple[Array, Array, Array]:
    """Each distinct pair of a source word and a target word that is linked, and how often."""
    f, e = _token_links(bitext, links)
    width = max(len(bitext.target.vocabulary), 1)
    keys = bitext.source.ids[f].astype(np.int64) * width + bitext.target.ids[e]
    keys, counts = np.unique(keys, return_counts=True)
    return keys // width, keys % width, counts


def _linked_side(offsets: Array, here: Array, there: Array) -> LinkedSide:
    low, high = np.full(offsets[-1], np.iinfo(np.int64).max), np.zeros(offsets[-1], np.int64)
    np.minimum.at(low, here, there)
    np.maximum.at(high, here, there + 1)
    return LinkedSide(offsets, low, high)


def linked_sides(bitext: Bitext, links: Links) -> tuple[LinkedSide, LinkedSide]:
    f, e = _token_links(bitext, links)
    return _linked_side(bitext.source.offsets, f, e), _linked_side(bitext.target.offsets, e, f)


@helper
def _unlinked_run(side: LinkedSide, first: int, stop: int, step: int, most: int) -> int:
    """How many tokens from `first` on have no link, up to `most`."""
    run = 0
    while run < most and first + run * step != stop and side.high[first + run * step] == 0:
        run += 1
    return run


@kernel()
def _phrases(
    source: LinkedSide, target: LinkedSide, max_length: int, loose: int, found: Array
) -> int:
    size = 0
    for pair in range(len(source.offsets) - 1):
        for i in range(source.offsets[pair], source.offsets[pair + 1]):
            p, q = source.low[i], source.high[i]
            for j in range(i + 1, min(i + max_length, source.offsets[pair + 1]) + 1):
                p, q = min(p, source.low[j - 1]), max(q, source.high[j - 1])
                if q == 0 or q - p > max_length:
                    break
                consistent = source.high[j - 1] > 0
                for e in range(p, q):
                    consistent &= target.low[e] >= i and target.high[e] <= j
                if not consistent:
                    continue
                left = _unlinked_run(source, i - 1, source.offsets[pair] - 1, -1, loose)
                right = _unlinked_run(source, j, source.offsets[pair + 1], 1, loose)
                before = _unlinked_run(target, p - 1, target.offsets[pair] - 1, -1, loose)
                after = _unlinked_run(target, q, target.offsets[pair + 1], 1, loose)
                for a, b, c, d in np.ndindex(left + 1, right + 1, before + 1, after + 1):
                    if a + b + c + d > loose or max(j - i + a + b, q - p + c + d) > max_length:
                        continue
                    if size < len(found):
                        phrase = found[size]
                        phrase.i, phrase.j, phrase.p, phrase.q = i - a, j + b, p - c, q + d
                        phrase.tight = a + b + c + d == 0
                    size += 1
    return size


def phrase_pairs(bitext: Bitext, links: Links, max_length: int = 10, loose: int = 0) -> Array:
    """Find every occurrence of a phrase pair: two spans that hold at least one link and cut none.

    Args:
        bitext: The sentence pairs.
        links: Their word links.
        max_length: The most words on a side.
        loose: The most unlinked words at a pair's four edges together.

    Returns:
        `[occurrences]` NumPy records with the fields `i`, `j`, `p`, `q` and `tight`. A pair is the
            source tokens `i:j` and the target tokens `p:q`, counted through the whole corpus. A
            tight one has a linked word at each edge; those are sorted by `i`.

    Raises:
        InputError: The links do not fit the bitext.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.data.links import Links
        >>> from tensorsg.grammar.phrases import phrase_pairs
        >>> bitext = Bitext(*(Text.from_sentences([x.split()]) for x in ("red wine", "vino tinto")))
        >>> phrase_pairs(bitext, Links.from_lists([[(0, 1), (1, 0)]])).tolist()
        [(0, 1, 1, 2, True), (0, 2, 0, 2, True), (1, 2, 0, 1, True)]
    """
    sides = linked_sides(bitext, links)
    found = np.empty(_phrases(*sides, max_length, loose, np.empty(0, PHRASE)), PHRASE)
    _phrases(*sides, max_length, loose, found)
    return found


def lexical_weights(bitext: Bitext, links: Links) -> tuple[NDArray[np.float64], ...]:
    """Score how well each token is explained by its linked words (Koehn, Och and Marcu 2003).

    A token's weight is the mean of its word's relative frequencies given those words, or given
    NULL. No phrase pair cuts a link, so a pair's log lexical weight is the sum over its tokens.

    Returns:
        log w(f | e) of shape `[source tokens]`, and log w(e | f) of shape `[target tokens]`. They
            follow the order of each side's `ids`, and the logarithms are natural.

    Raises:
        InputError: The links do not fit the bitext.

    Examples:
        >>> import numpy as np
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.data.links import Links
        >>> from tensorsg.grammar.phrases import lexical_weights
        >>> bitext = Bitext(*(Text.from_sentences([x.split()]) for x in ("the the", "el la")))
        >>> np.exp(lexical_weights(bitext, Links.from_lists([[(0, 0), (1, 1)]]))).round(2).tolist()
        [[1.0, 1.0], [0.5, 0.5]]
    """
    f, e = _token_links(bitext, links)
    source, target = bitext.source.ids, bitext.target.ids
    lone_f = np.flatnonzero(np.bincount(f, minlength=len(source)) == 0)
    lone_e = np.flatnonzero(np.bincount(e, minlength=len(target)) == 0)
    # NULL is one more token after the corpus, and one more word after the vocabulary.
    f = np.concatenate([f, lone_f, np.full(len(lone_e), len(source))])
    e = np.concatenate([e, np.full(len(lone_f), len(target)), lone_e])
    null_f, null_e = len(bitext.source.vocabulary), len(bitext.target.vocabulary)
    f_words, e_words = np.append(source, null_f)[f], np.append(target, null_e)[e]
    keys = f_words.astype(np.int64) * (null_e + 1) + e_words
    _, kinds, counts = np.unique(keys, return_inverse=True, return_counts=True)

    def mean_given(words: Array, tokens: Array, size: int) -> NDArray[np.float64]:
        frequencies = counts[kinds] / np.bincount(words)[words]
        total = np.bincount(tokens, frequencies, size)[:size]
        return np.log(total / np.bincount(tokens, minlength=size)[:size])

    return mean_given(e_words, f, len(source)), mean_given(f_words, e, len(target))
