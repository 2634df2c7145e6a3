"""The translations that tuning has seen, each as its features and its BLEU statistics."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tensorsg.arrays import Array
from tensorsg.data.corpus import Text, offsets_of
from tensorsg.data.text import InputError
from tensorsg.decoding.candidates import Candidates
from tensorsg.grammar.parser import renumber
from tensorsg.grammar.trie import Strings
from tensorsg.jit import helper, kernel

ORDER = 4
MATCHED, TOTAL, REFERENCE_LENGTH = slice(0, ORDER), slice(ORDER, 2 * ORDER), 2 * ORDER
"""The columns of BLEU statistics. The first of TOTAL is the translation's length."""


@helper
def _occurrences(words: Array, at: int, text: Array, starts: int, counts: Array) -> None:
    """How often each n-gram at `words[at]` begins at one of the first `starts` places of `text`."""
    for n in range(ORDER):
        counts[n] = 0
    for start in range(starts):
        for n in range(min(ORDER, len(words) - at, len(text) - start)):
            if words[at + n] != text[start + n]:
                break
            counts[n] += 1


@kernel()
def _clipped_matches(
    text: tuple[Array, Array], references: tuple[Array, Array], choices: Array, matched: Array
) -> None:
    """An n-gram matches if some reference has it more often than it has occurred so far."""
    earlier, there, hit = np.empty((3, ORDER), np.int64)
    for row in range(len(matched)):
        words = text[0][text[1][row] : text[1][row + 1]]
        for at in range(len(words)):
            _occurrences(words, at, words, at, earlier)
            for n in range(ORDER):
                hit[n] = 0
            for k in choices[row]:
                reference = references[0][references[1][k] : references[1][k + 1]]
                _occurrences(words, at, reference, len(reference), there)
                for n in range(ORDER):
                    hit[n] |= there[n] > earlier[n]
            for n in range(ORDER):
                matched[row, n] += hit[n]


def bleu_statistics(
    text: Text, sentences: Array, references: Sequence[Text]
) -> NDArray[np.float64]:
    """A row for each sentence of `text`, scored against the references numbered `sentences`."""
    joined = Strings.join(Strings(renumber(x, text.vocabulary), x.offsets) for x in references)
    choices = sentences[:, None] + len(references[0]) * np.arange(len(references))
    matched = np.zeros((len(text), ORDER))
    words = np.array(text.ids), np.array(text.offsets)
    _clipped_matches(words, (joined.symbols, joined.offsets), choices, matched)
    lengths = joined.lengths[choices]
    lengths = np.where(lengths, lengths, lengths.max(1, keepdims=True))  # an empty one is missing
    lengths.sort(1)  # of two that are as close, the shorter counts
    closest = lengths[np.arange(len(text)), abs(lengths - text.lengths[:, None]).argmin(1)]
    totals = np.maximum(text.lengths[:, None] - np.arange(ORDER), 0)
    return np.column_stack([matched, totals, closest])


def bleu_of(statistics: Array) -> Array:
    """BLEU, from 0 to 100, of summed statistics on the last axis. No match counts as a tenth."""
    matched, total = statistics[..., MATCHED], np.maximum(statistics[..., TOTAL], 1)
    brevity = np.minimum(0, 1 - statistics[..., REFERENCE_LENGTH] / total[..., 0])
    return 100 * np.exp(brevity + np.log(np.maximum(matched, 0.1) / total).mean(-1))


@dataclass(frozen=True, eq=False)
class Pool:
    """Candidate translations as their features and BLEU statistics, for `expected_risk`.

    Each translation is a row, and `len(pool)` counts them. Every sentence has at least one.

    Attributes:
        sentences: `[rows]`: the sentence of each row, in rising order.
        features: `[rows, features]`.
        statistics: `[rows, 9]`: the matched n-grams for n from 1 to 4, the translation's n-grams
            for each n, and the length of the closest reference.

    Examples:
        >>> import numpy as np
        >>> from tensorsg.data.corpus import Text
        >>> from tensorsg.decoding.candidates import Candidates
        >>> from tensorsg.decoding.pool import Pool
        >>> text = Text.from_sentences([["a", "cat"]])
        >>> found = Candidates(np.array([0, 1]), text, np.zeros(1), (), np.zeros((1, 0)))
        >>> Pool.from_candidates(found, [Text.from_sentences([["a", "big", "cat"]])]).statistics
        array([[2., 0., 0., 0., 2., 1., 0., 0., 3.]])
    """

    sentences: NDArray[np.int64]
    features: NDArray[np.float64]
    statistics: NDArray[np.float64]

    @classmethod
    def from_candidates(cls, candidates: Candidates, references: Sequence[Text]) -> "Pool":
        """Score each candidate against `references`, a `Text` for each set of them.

        Rows keep their order. A sentence with no translation gets a row with no words.

        Raises:
            InputError: A set of references has another number of sentences.
        """
        if not references or any(len(x) != len(candidates) for x in references):
            sizes = [len(x) for x in references]
            raise InputError(f"{len(candidates)} sentences need as many references, got {sizes}")
        sizes_found = np.diff(candidates.offsets)
        missing, text = candidates.offsets[:-1][sizes_found == 0], candidates.text
        text = Text(text.ids, offsets_of(np.insert(text.lengths, missing, 0)), text.vocabulary)
        sentences = np.repeat(np.arange(len(candidates)), np.maximum(sizes_found, 1))
        features = np.insert(candidates.features, missing, 0, axis=0)
        return cls(sentences, features, bleu_statistics(text, sentences, references))

    def __len__(self) -> int:
        return len(self.sentences)

    @cached_property
    def offsets(self) -> NDArray[np.int64]:
        """`[sentences + 1]`: where each sentence's rows start, and then where the last ones end."""
        return offsets_of(np.bincount(self.sentences))

    @cached_property
    def spread(self) -> NDArray[np.float64]:
        """`[features]`: the standard deviation within sentences; 0 if a feature ranks nothing."""
        means = np.add.reduceat(self.features, self.offsets[:-1]) / np.diff(self.offsets)[:, None]
        spread = (self.features - means[self.sentences]).std(0)
        return np.where(spread > 1e-9, spread, 0)

    def merge(self, other: "Pool") -> "Pool":
        """The rows of both, without repeats."""
        sentences = np.append(self.sentences, other.sentences)
        features = np.vstack([self.features, other.features])
        statistics = np.vstack([self.statistics, other.statistics])
        # Equal rows are neighbours along any one direction.
        normal = np.random.default_rng(0).normal
        key = np.add(*(x @ normal(size=x.shape[1]) for x in (features, statistics)))
        order = np.lexsort((key, sentences))
        fresh = (np.diff(sentences[order]) > 0) | (np.diff(key[order]) > 1e-9)
        kept = order[np.append(True, fresh)]
        return Pool(sentences[kept], features[kept], statistics[kept])

    def bleu(self, weights: Array) -> float:
        """The BLEU, from 0 to 100, of the rows that weights of shape `[features]` rank first."""
        scores = self.features @ weights
        is_best = scores == np.maximum.reduceat(scores, self.offsets[:-1])[self.sentences]
        rows = np.flatnonzero(is_best)
        rows = rows[np.diff(self.sentences[rows], prepend=-1) > 0]
        return float(bleu_of(self.statistics[rows].sum(0)))
