"""Back-off n-gram language models, and their estimation by modified Kneser-Ney smoothing."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorsg.arrays import Array
from tensorsg.data.arguments import Sentences, as_text
from tensorsg.data.corpus import Vocabulary
from tensorsg.data.text import InputError, tokens
from tensorsg.decoding.ngrams import NGRAM, Table, score_words
from tensorsg.grammar.entities import escape
from tensorsg.grammar.trie import ROOT, Strings, Trie

MARKERS = ("<unk>", "<s>", "</s>")
UNKNOWN, BEGIN, END = range(3)

_LIKE_A_MARKER = re.compile(r"\\*<(unk|/?s)>")
_FALLBACK_DISCOUNTS = (0.0, 0.5, 1.0, 1.5)


class Ngrams(NamedTuple):
    """The n-grams of one order, with natural logarithms."""

    words: NDArray[np.int32]
    log_probs: NDArray[np.float32]
    backoffs: NDArray[np.float32]


def _escaped(words: Iterable[str]) -> list[str]:
    return ["\\" * bool(_LIKE_A_MARKER.fullmatch(word)) + word for word in words]


@dataclass(frozen=True, eq=False)
class LanguageModel:
    """A back-off n-gram language model, from `kneser_ney` or `read_arpa`.

    Its methods take a `Text`, lines, lists of tokens, or a string with a sentence on each line. A
    flat list of single words could be one sentence or several, and is refused.

    Attributes:
        vocabulary: `<unk>`, `<s>` and `</s>`, and then the words. A word of the text that looks
            like one of those three is held with a backslash before it.
        orders: For each n from 1, the n-grams' `words` of shape `[n-grams, n]`, and their
            `log_probs` and `backoffs` of shape `[n-grams]`. Logarithms are natural.

    Examples:
        >>> from tensorsg.decoding.language_model import LanguageModel, kneser_ney
        >>> model = kneser_ney(["the cat sleeps", "the dog sleeps"], order=2)
        >>> fluent, jumbled = model.log_probs(["the cat sleeps", "sleeps cat the"])
        >>> print(fluent > jumbled, model.perplexity("the cat") < model.perplexity("cat the"))
        True True
        >>> model.lookup(["the", "zebra"]).tolist()
        [3, 0]
        >>> LanguageModel.from_saved(*model.to_saved()).order
        2
    """

    vocabulary: Vocabulary
    orders: Sequence[Ngrams]

    def __post_init__(self) -> None:
        words = np.arange(len(self.vocabulary))
        if tuple(self.vocabulary.words[:3]) != MARKERS:
            raise ValueError(f"the vocabulary must start with {MARKERS}")
        for n, (ids, *logs) in enumerate(self.orders, 1):
            if ids.shape[1:] != (n,) or ids.dtype.kind != "i":
                raise ValueError(f"each {n}-gram needs the numbers of {n} word(s)")
            if ids.size and not 0 <= ids.min() <= ids.max() < len(words):
                raise ValueError(f"a {n}-gram has a word outside the vocabulary")
            if not all(x.shape == (len(ids),) and np.isfinite(x).all() for x in logs):
                raise ValueError(f"each {n}-gram needs a finite log probability and back-off")
        if not self.orders or not np.array_equal(np.sort(self.orders[0].words[:, 0]), words):
            raise ValueError("each word of the vocabulary needs one unigram")

    @property
    def order(self) -> int:
        """The length of the longest n-grams."""
        return len(self.orders)

    def lookup(self, words: Iterable[str]) -> NDArray[np.int32]:
        """`[words]`: the model's number for each word, or 0 for `<unk>`.

        A word such as `[` also matches Moses's spelling of it, `&#91;`.
        """
        spellings = _escaped(tokens(words) if isinstance(words, str) else words)
        numbers = self.vocabulary.lookup(spellings)
        unknown = np.flatnonzero(numbers < 0)
        numbers[unknown] = self.vocabulary.lookup([escape(spellings[k]) for k in unknown])
        return np.maximum(numbers, UNKNOWN)

    def log_probs(self, text: Sentences) -> NDArray[np.float64]:
        """`[sentences]`: the natural log probability of each sentence, its end included."""
        words, log_probs = self._scored(text)
        return words.reduce(np.add, log_probs)

    def perplexity(self, text: Sentences, unknown: bool = True) -> float:
        """The perplexity of the words and sentence ends; without `unknown`, of the known ones."""
        words, log_probs = self._scored(text)
        return float(np.exp(-log_probs[unknown | (words.symbols != UNKNOWN)].mean()))

    def _scored(self, sentences: Sentences) -> tuple[Strings, Array]:
        text = as_text(sentences)
        ids = np.insert(self.lookup(text.vocabulary.words)[text.ids], text.offsets[1:], END)
        words = Strings(ids, text.offsets + np.arange(len(text) + 1))
        log_probs = np.empty(len(ids))
        score_words(self.table, words.symbols, words.offsets, True, log_probs)
        return words, log_probs

    @cached_property
    def table(self) -> Table:
        """The arrays that `append_word` and `append_fragment` query."""
        trie, listed = Trie(), []
        for order in self.orders:
            # A pruned model may lack an n-gram's prefixes and suffixes, which the states need.
            for skip in reversed(range(order.words.shape[1])):
                suffixes = order.words[:, skip:]
                offsets = np.arange(len(suffixes) + 1) * suffixes.shape[1]
                nodes = trie.add(Strings(suffixes.ravel(), offsets))
            listed.append(nodes)
        parents, last_words = trie.branches()
        ngrams = np.zeros(trie.size, NGRAM)
        log_prob, backoff, shorter = ngrams["log_prob"], ngrams["backoff"], ngrams["shorter"]
        log_prob[1:] = np.nan
        for nodes, order in zip(listed, self.orders, strict=True):
            log_prob[nodes] = order.log_probs
            backoff[nodes] = order.backoffs if order is not self.orders[-1] else 0
        matters = (np.bincount(parents, minlength=trie.size) > 0) | (backoff != 0)
        words = np.zeros((trie.size, self.order - 1), np.int32)
        in_level = np.arange(trie.size) == ROOT
        for length in range(1, self.order + 1):
            in_level = in_level[parents]
            in_level[ROOT] = False
            level = np.flatnonzero(in_level)
            context = parents[level]
            if length > 1:
                shorter[level] = trie.step(shorter[context], last_words[level])
                ngrams["extends_left"][shorter[level]] = True
            if length < self.order:
                words[level] = words[context]
                words[level, length - 1] = last_words[level]
            backed_off = backoff[context] + log_prob[shorter[level]]
            log_prob[level] = np.where(np.isnan(log_prob[level]), backed_off, log_prob[level])
            ngrams["alone"][level] = ngrams["alone"][context] + log_prob[level]
            ngrams["state"][level] = np.where(
                matters[level], level, ngrams["state"][shorter[level]]
            )
            ngrams["length"][level] = length
        begin = ngrams["state"][trie.step(ROOT, np.array([BEGIN]))[0]]
        return Table(trie.slots, ngrams, words, int(begin), END)

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """A dict for JSON and a dict of arrays, as a stage of `Stages.run` returns them."""
        arrays: dict[str, Any] = {
            f"{name}{n}": values
            for n, order in enumerate(self.orders, 1)
            for name, values in order._asdict().items()
        }
        return {"words": self.vocabulary.words, "order": self.order}, arrays

    @classmethod
    def from_saved(cls, config: Mapping[str, Any], arrays: Mapping[str, Array]) -> "LanguageModel":
        """The model whose `to_saved` gave these."""
        orders = [
            Ngrams(*(arrays[f"{name}{n}"] for name in Ngrams._fields))
            for n in range(1, config["order"] + 1)
        ]
        return cls(Vocabulary(config["words"]), orders)


def _discounts(counts: Array) -> Array:
    """Chen and Goodman's D for counts of 0, 1, 2 and more; fixed ones if the text is too small."""
    n = np.bincount(np.minimum(counts, 5), minlength=6)
    if n[1:4].all():
        k = np.arange(1, 4)
        discounts = k - (k + 1) * n[1] / (n[1] + 2 * n[2]) * n[k + 1] / n[k]
        if (discounts > 0).all():
            return np.append(0, discounts)
    return np.array(_FALLBACK_DISCOUNTS)


def kneser_ney(text: Sentences, order: int = 4) -> LanguageModel:
    """Estimate an n-gram language model by interpolated modified Kneser-Ney smoothing.

    The estimate is that of Chen and Goodman (1998), unpruned, as in KenLM's lmplz. An order with
    too few counts to estimate its discounts gets 0.5, 1 and 1.5.

    Args:
        text: A `Text`, lines, lists of tokens, or a string with a sentence on each line.
        order: The length of the longest n-grams.

    Raises:
        InputError: The order is below 1, there is no sentence, or `text` is a flat list of single
            words, which could be one sentence or several.

    Examples:
        "cat" and `</s>` each keep half of their one count, and share the rest with `<unk>`. So each
        has the probability 1/4 + 1/6 = 1/2.4.

        >>> from tensorsg.decoding.language_model import kneser_ney
        >>> round(kneser_ney("cat", order=1).perplexity("cat"), 2)
        2.4
    """
    text = as_text(text)
    if order < 1 or not len(text):
        raise InputError("a language model needs an order of at least 1, and at least one sentence")
    present, ids = np.unique(text.ids, return_inverse=True)
    vocabulary = Vocabulary([*MARKERS, *_escaped(text.vocabulary.words[k] for k in present)])
    edges = np.stack([text.offsets[:-1], text.offsets[1:]], 1).ravel()
    stream = np.insert(ids + len(MARKERS), edges, np.tile([BEGIN, END], len(text))).astype(np.int32)

    # Each order's n-grams, and the numbers of their contexts and suffixes in the order below.
    size = len(vocabulary)
    words = [np.arange(size, dtype=np.int32)[:, None]]
    contexts, suffixes = [np.zeros(size, np.int64)], [np.zeros(size, np.int64)]
    counts = [np.bincount(stream[stream != BEGIN], minlength=size)]
    ends, ending_at = np.arange(len(stream)), stream.astype(np.int64)
    for _ in range(1, order):
        ends = ends[stream[ends] != END] + 1
        keys, first, which, raw = np.unique(
            ending_at[ends - 1] * size + stream[ends], True, True, True
        )
        contexts.append(keys // size)
        suffixes.append(ending_at[ends[first]])
        ending_at[ends] = which
        # Below the top order, count the distinct words before; nothing comes before <s>.
        preceded = np.bincount(suffixes[-1], minlength=len(counts[-1]))
        counts[-1] = np.where(words[-1][:, 0] == BEGIN, counts[-1], preceded)
        words.append(np.column_stack([words[-1][contexts[-1]], stream[ends[first]]]))
        counts.append(raw)

    probs, backoffs = [np.array([1 / (size - 1)])], []
    for count, context, suffix in zip(counts, contexts, suffixes, strict=True):
        taken = _discounts(count)[np.minimum(count, 3)]
        totals = np.bincount(context, count, len(probs[-1]))
        spare = np.bincount(context, taken, len(totals))
        backoffs.append(np.divide(spare, totals, out=np.ones(len(totals)), where=totals > 0))
        probs.append((count - taken) / totals[context] + backoffs[-1][context] * probs[-1][suffix])
    backoffs.append(np.ones(len(probs[-1])))
    orders = [
        Ngrams(x, np.log(p).astype(np.float32), np.log(b).astype(np.float32))
        for x, p, b in zip(words, probs[1:], backoffs[1:], strict=True)
    ]
    return LanguageModel(vocabulary, orders)
