"""Word classes that maximise the likelihood of Brown et al.'s (1992) class bigram model.

The search is the exchange algorithm: each word in turn moves to the class that suits it best.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorsg.arrays import Array
from tensorsg.data.corpus import Text, Vocabulary, offsets_of
from tensorsg.data.text import InputError
from tensorsg.jit import helper, inline, kernel

_MOST_CLASSES = 2000


@dataclass(frozen=True, eq=False)
class WordClasses:
    """A class for each word, from `induce_classes`.

    Attributes:
        vocabulary: The words that were classed, the commonest first.
        classes: `[words]`: the class of each, below `size`.
        size: The number of classes, and also the class of every other word.

    Examples:
        >>> from tensorsg.data.classes import induce_classes
        >>> from tensorsg.data.corpus import Text
        >>> text = Text.from_sentences([["very", "very", "old"]])
        >>> classes = induce_classes(text, size=1)
        >>> classes.tag(text).sentence(0), classes.lookup(["new"]).tolist()
        (['C0', 'C0', 'C1'], [1])
    """

    vocabulary: Vocabulary
    classes: NDArray[np.int32]
    size: int

    def lookup(self, words: Iterable[str]) -> NDArray[np.int32]:
        """`[words]`: the class of each word."""
        return np.append(self.classes, np.int32(self.size))[self.vocabulary.lookup(words)]

    def tag(self, text: Text) -> Text:
        """The text with each word replaced by the name of its class: C0, C1 and so on."""
        names = Vocabulary(f"C{k}" for k in range(self.size + 1))
        return Text(self.lookup(text.vocabulary.words)[text.ids], text.offsets, names)

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {"words": self.vocabulary.words, "size": self.size}, {"classes": self.classes}

    @classmethod
    def from_saved(cls, config: Mapping[str, Any], arrays: Mapping[str, Array]) -> "WordClasses":
        return cls(Vocabulary(config["words"]), arrays["classes"], config["size"])


class _Neighbours(NamedTuple):
    """The words on one side of each word, other than itself, and how often each is there."""

    offsets: Array
    words: Array
    counts: Array


class _Model(NamedTuple):
    classes: Array  # [word]
    frequencies: Array  # [word]
    repeats: Array  # [word]: how often it follows itself
    bigrams: Array  # [class, next class]
    totals: Array  # [class]


@inline
def _gain(count: float, more: float) -> float:
    """The growth of n log n."""
    return (count + more) * np.log(max(count + more, 1.0)) - count * np.log(max(count, 1.0))


@helper
def _by_class(side: _Neighbours, classes: Array, word: int, counts: Array) -> None:
    for c in range(len(counts)):
        counts[c] = 0
    for at in range(side.offsets[word], side.offsets[word + 1]):
        counts[classes[side.words[at]]] += side.counts[at]


@helper
def _count(model: _Model, word: int, before: Array, after: Array, sign: int) -> None:
    own = model.classes[word]
    for c in range(len(before)):
        model.bigrams[c, own] += sign * before[c]
        model.bigrams[own, c] += sign * after[c]
    model.bigrams[own, own] += sign * model.repeats[word]
    model.totals[own] += sign * model.frequencies[word]


@kernel()
def _exchange(model: _Model, left: _Neighbours, right: _Neighbours, words: int, size: int) -> int:
    """Move each of the first `words` words among the first `size` classes. Counts the moves."""
    before, after = np.empty(len(model.totals)), np.empty(len(model.totals))
    moves = 0
    for word in range(words):
        _by_class(left, model.classes, word, before)
        _by_class(right, model.classes, word, after)
        _count(model, word, before, after, -1)
        old = chosen = model.classes[word]
        best = -np.inf
        for own in range(size):
            gain = _gain(model.bigrams[own, own], before[own] + after[own] + model.repeats[word])
            gain -= 2 * _gain(model.totals[own], model.frequencies[word])
            for c in range(len(before)):
                if c != own and before[c]:
                    gain += _gain(model.bigrams[c, own], before[c])
                if c != own and after[c]:
                    gain += _gain(model.bigrams[own, c], after[c])
            gain += 1e-7 * (own == old)  # rounding must not move a word for ever
            if gain > best:
                best, chosen = gain, own
        model.classes[word] = chosen
        moves += chosen != old
        _count(model, word, before, after, 1)
    return moves


def _neighbours(here: Array, there: Array, words: int) -> _Neighbours:
    keys, counts = np.unique((here * words + there)[here != there], return_counts=True)
    offsets = offsets_of(np.bincount(keys // words, minlength=words))
    return _Neighbours(offsets, keys % words, counts)


def induce_classes(
    text: Text, size: int = 100, min_count: int = 2, passes: int = 10
) -> WordClasses:
    """Group words that occur in like contexts, to stand in for part-of-speech tags.

    The classes maximise the likelihood of the class bigram model of Brown et al. (1992), by the
    exchange algorithm. The result is deterministic.

    Args:
        text: The sentences to learn from.
        size: The most classes, from 1 to 2,000.
        min_count: Rarer words, and unseen ones, share one more class.
        passes: The most passes over the words once all the classes are open.

    Raises:
        InputError: `size` is out of range.

    Examples:
        >>> from tensorsg.data.classes import induce_classes
        >>> from tensorsg.data.corpus import Text
        >>> text = Text.from_sentences([x, y] for x in ("the", "a") for y in ("cat", "dog"))
        >>> the, a, cat, dog = induce_classes(text, size=2).lookup(["the", "a", "cat", "dog"])
        >>> print(the == a, cat == dog, the == cat)
        True True False
    """
    if not 1 <= size <= _MOST_CLASSES:
        raise InputError(f"the number of classes must be from 1 to {_MOST_CLASSES}, got {size}")
    counts = np.bincount(text.ids, minlength=len(text.vocabulary))
    common = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts >= max(min_count, 1))]
    # After the common words come one for all the rare ones, and one for the sentence boundary.
    rare, boundary, words = len(common), len(common) + 1, len(common) + 2
    ranks = np.full(len(counts), rare)
    ranks[common] = np.arange(rare)
    stream = np.insert(ranks[text.ids], text.offsets, boundary)
    first, second = stream[:-1], stream[1:]
    classes = np.append(np.zeros(rare, np.int64), [size, size + 1])
    bigrams = np.zeros((size + 2, size + 2))
    np.add.at(bigrams, (classes[first], classes[second]), 1)
    frequencies, repeats = (np.bincount(x, None, words) for x in (first, first[first == second]))
    model = _Model(classes, frequencies, repeats, bigrams, bigrams.sum(1))
    sides = _neighbours(second, first, words), _neighbours(first, second, words)
    opened = 1
    while opened < size:  # opened all at once, the classes would go to the commonest words
        opened = min(opened + (opened + 1) // 2, size)
        for _ in range(passes if opened == size else 2):
            if not _exchange(model, *sides, rare, opened):
                break
    vocabulary = Vocabulary(text.vocabulary.words[k] for k in common)
    return WordClasses(vocabulary, classes[:rare].astype(np.int32), size)
