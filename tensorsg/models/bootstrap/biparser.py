"""A trained grammar on new text: smoothing, cross-entropy, biparses and word links."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from tensorsg.arrays import Array
from tensorsg.data.batching import Indices
from tensorsg.data.corpus import Bitext, Text, Vocabulary, offsets_of
from tensorsg.data.errors import warn
from tensorsg.data.links import Links
from tensorsg.data.saved import load_model, model_kind, save_model, unpacking
from tensorsg.data.text import InputError, PathLike
from tensorsg.grammar.parser import renumber
from tensorsg.grammar.trie import Strings
from tensorsg.models.bootstrap.biterminals import Batch, Biterminals, tally
from tensorsg.models.bootstrap.grammar import WEIGHTS, TransductionGrammar, terminal_scores
from tensorsg.models.hardware import counting
from tensorsg.models.stages import Saved
from tensorsg.structures.grammar import Grammar
from tensorsg.structures.trees import Tree

LONGEST = 40
"""The most words on a side of a pair that is biparsed whole."""
ONCE = 1.5
"""A biterminal with a lower expected count was seen once."""
_ITG_WORDS = 64
_UNSEEN_BOUNDS = 0.001, 0.9
_FOLDER, _KIND, _VERSION = "biparser", "bootstrap", 1


class Unigrams(NamedTuple):
    """A language's words, and add-one probabilities for them and then for any unknown word."""

    vocabulary: Vocabulary
    probabilities: Array

    @classmethod
    def of(cls, text: Text) -> "Unigrams":
        counts = np.bincount(text.ids, minlength=len(text.vocabulary) + 1) + 1
        return cls(text.vocabulary, counts / counts.sum())

    def renumbered(self, text: Text) -> Text:
        return Text(renumber(text, self.vocabulary), text.offsets, self.vocabulary)


class Backoff(NamedTuple):
    """Probabilities `[rows, 1]` of biterminals. What they leave of 1 goes to the unigrams."""

    table: Biterminals
    probabilities: Array

    @classmethod
    def none(cls) -> "Backoff":
        return cls(Biterminals(Strings.from_lists([]), Strings.from_lists([])), np.zeros((0, 1)))


@dataclass(frozen=True, eq=False)
class Biparser:
    """A transduction grammar that bootstrapping has learned, ready to parse and align new pairs.

    On new text each symbol gives the share `unseen` of its lexical mass to `backoff`: the smoothed
    table from before the last chunking, and in the end a word pair, a source word or a target word,
    each a third of the time, drawn from the unigrams. So unknown words leave no pair unparsed.

    Attributes:
        grammar: The probabilities of an FSTG, LTG or ITG, as its `formalism` says.
        counts: `[biterminals]`: each one's expected count in the training text.
        backoff: The table that smoothing falls back on.
        source: The source's vocabulary and unigram probabilities.
        target: The target's.
        history: The training cross-entropy in bits a pair, before each iteration of the last stage
            and after it.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.models.bootstrap import Biparser, Config, train
        >>> from tensorsg.models.recipes import TrainingData
        >>> sides = ["gato", "negro", "gato negro"], ["cat", "black", "black cat"]
        >>> pairs = Bitext(*(Text.from_sentences(map(str.split, side)) for side in sides))
        >>> train(TrainingData(pairs), Config(schedule="itg"), "model")
        >>> model = Biparser.load("model")
        >>> model.translations("gato", k=1)[0][0], model.align_corpus(pairs)[2].tolist()
        ('cat', [[0, 1], [1, 0]])
        >>> model.biparse(pairs)[2].inverted, model.log_probabilities(pairs).shape
        (True, (3,))
        >>> model.cross_entropy(pairs) < model.history[0]
        True
    """

    grammar: TransductionGrammar
    counts: Array
    backoff: Backoff
    source: Unigrams
    target: Unigrams
    history: list[float] = field(default_factory=list)

    @property
    def unseen(self) -> float:
        """Good and Turing's estimate: the share of the counts that is from rows seen once."""
        once = self.counts[self.counts < ONCE].sum() / self.counts.sum()
        return float(np.clip(once, *_UNSEEN_BOUNDS))

    def _smooth(self, probabilities: Array) -> tuple[Biterminals, Array]:
        older = np.repeat(self.backoff.probabilities, probabilities.shape[1], 1)
        own = self.grammar.table, (1 - self.unseen) * probabilities
        return tally([own, (self.backoff.table, self.unseen * older)])

    @cached_property
    def smoothed(self) -> TransductionGrammar:
        """The grammar with `backoff` in its table. The unigrams' share is left out."""
        table, lexicon = self._smooth(self.grammar.lexicon)
        return replace(self.grammar, table=table, lexicon=lexicon)

    def pooled(self) -> Backoff:
        """The rows of `smoothed`, whatever symbol rewrites to them."""
        return Backoff(*self._smooth(self.counts[:, None] / self.counts.sum()))

    def knows(self, side: int, words: Sequence[str]) -> Array:
        """Which words the training text had: in its source (0) or target (1)."""
        return (self.source, self.target)[side].vocabulary.lookup(words) >= 0

    def _structures(self, bitext: Bitext) -> Iterator[tuple[Indices, Grammar]]:
        bitext = Bitext(
            self.source.renumbered(bitext.source), self.target.renumbered(bitext.target)
        )
        grammar, log_lexicon = self.smoothed, torch.from_numpy(self.smoothed.lexicon).log()
        share = self.unseen * (1 - self.backoff.probabilities.sum()) / 3
        for pairs in grammar.batches(bitext):
            batch = Batch.of(bitext.select(pairs))
            found = grammar.table.find(batch)
            terminals = terminal_scores(found, log_lexicon)
            e = _no_word_or_one(self.source.probabilities[batch.source.words])
            f = _no_word_or_one(self.target.probabilities[batch.target.words])
            base = torch.from_numpy(share * np.einsum("bia,bpc->bipac", e, f)).log()[..., None]
            terminals[:, :, :, :2, :2] = torch.logaddexp(terminals[:, :, :, :2, :2], base)
            yield pairs, grammar.structure(terminals, found)

    def log_probabilities(self, bitext: Bitext) -> Array:
        """`[pairs]`: each pair's natural log probability, smoothed and with no pruning."""
        result = np.empty(len(bitext))
        for pairs, structure in self._structures(bitext):
            result[pairs] = structure.log_partition().numpy()
        return result

    def cross_entropy(self, bitext: Bitext) -> float:
        """Minus the mean log probability of the pairs, in bits."""
        return float(-self.log_probabilities(bitext).mean() / math.log(2))

    def biparse(self, bitext: Bitext, progress: bool = False) -> list[Tree | None]:
        """Each pair's best derivation; None if it has none, as in an ITG for two empty sides."""
        trees: list[Tree | None] = [None] * len(bitext)
        with counting("biparsing", len(bitext), progress) as advance:
            for pairs, structure in self._structures(bitext):
                for k, tree in zip(pairs, structure.argmax_trees(), strict=True):
                    trees[k] = tree
                advance(len(pairs))
        return trees

    def align_corpus(self, bitext: Bitext, progress: bool = False) -> Links:
        """Link all the words within each biterminal of each pair's best derivation.

        A pair with over 40 words on a side is cut into equal pieces, in order, with an
        `InputWarning`. For an ITG with over two symbols, the limit is 64 over the square root of
        their number.
        """
        limit = LONGEST
        if self.grammar.formalism == "itg":  # its chart grows as symbols^2 words^4
            limit = min(limit, int(_ITG_WORDS / math.sqrt(self.grammar.symbols)))
        longest = np.maximum(bitext.source.lengths, bitext.target.lengths)
        pieces = np.maximum(-(-longest // limit), 1)
        if cut := int((pieces > 1).sum()):
            warn(f"{cut} pair(s) have over {limit} words, and were aligned in pieces")
        owners = np.repeat(np.arange(len(bitext)), pieces)
        (source, i), (target, p) = (_cut(x, pieces, owners) for x in (bitext.source, bitext.target))
        trees = self.biparse(Bitext(source, target), progress)
        links = Links.from_lists(tree.links() if tree else [] for tree in trees)
        shifts = np.stack([i, p], 1).astype(np.int32)[links.owners]
        return Links(links.pairs + shifts, links.offsets[offsets_of(pieces)])

    def translations(self, phrase: str, k: int = 5) -> list[tuple[str, float]]:
        """The `k` likeliest translations of a source word or phrase; none if it is unknown.

        Each comes with its unsmoothed probability given the source side. The empty string means
        that the source side is left untranslated.
        """
        table, words = self.grammar.table, self.source.vocabulary.lookup(phrase.split(" "))
        rows = np.flatnonzero(table.source.lengths == len(words))
        rows = rows[(table.source.select(rows).symbols.reshape(-1, len(words)) == words).all(1)]
        names, total = self.target.vocabulary.words, self.counts[rows].sum()
        return [
            (" ".join(names[x] for x in table.target[row]), float(self.counts[row] / total))
            for row in rows[np.argsort(-self.counts[rows], kind="stable")[:k]]
        ]

    def save(self, directory: PathLike) -> None:
        """Into a folder of a model's directory, which itself holds the `Translator`."""
        save_model(Path(directory, _FOLDER), _KIND, _VERSION, *self.to_saved())

    @classmethod
    def load(cls, directory: PathLike) -> "Biparser":
        """Open the grammar in a directory that `train` or `tensorsg train bootstrap` wrote.

        Raises:
            InputError: The model is missing, damaged, or from another recipe.
        """
        if not Path(directory, _FOLDER).is_dir():
            kind = model_kind(directory)
            raise InputError(f"{directory} holds a model of kind {kind!r}, which does not align")
        saved = load_model(Path(directory, _FOLDER), _KIND, _VERSION)
        with unpacking(directory):
            return cls.from_saved(*saved)

    def to_saved(self) -> Saved:
        config = {
            "formalism": self.grammar.formalism,
            "promoted": self.grammar.promoted,
            "source_words": self.source.vocabulary.words,
            "target_words": self.target.vocabulary.words,
            "history": self.history,
        }
        return config, {
            **{name: getattr(self.grammar, name) for name in WEIGHTS},
            **self.grammar.table.to_arrays("table"),
            **self.backoff.table.to_arrays("backoff"),
            "backoff": self.backoff.probabilities,
            "counts": self.counts,
            "source_unigrams": self.source.probabilities,
            "target_unigrams": self.target.probabilities,
        }

    @classmethod
    def from_saved(cls, config: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Biparser":
        grammar = TransductionGrammar(
            formalism=config["formalism"],
            table=Biterminals.from_arrays(arrays, "table"),
            promoted=config["promoted"],
            **{name: arrays[name] for name in WEIGHTS},
        )
        return cls(
            grammar,
            arrays["counts"],
            Backoff(Biterminals.from_arrays(arrays, "backoff"), arrays["backoff"]),
            Unigrams(Vocabulary(config["source_words"]), arrays["source_unigrams"]),
            Unigrams(Vocabulary(config["target_words"]), arrays["target_unigrams"]),
            config["history"],
        )


def _no_word_or_one(probabilities: Array) -> Array:
    """`[b, i, a]`: the probability of the `a` words from `i`."""
    padded = np.pad(probabilities, ((0, 0), (0, 1)))
    return np.stack([np.ones_like(padded), padded], 2)


def _cut(text: Text, pieces: Array, owners: Array) -> tuple[Text, Array]:
    """The sentences in pieces, and where in its sentence each piece starts."""
    number = np.arange(len(owners)) - offsets_of(pieces)[owners]
    starts = text.lengths[owners] * number // pieces[owners]
    offsets = np.append(text.offsets[owners] + starts, text.offsets[-1])
    return Text(text.ids, offsets, text.vocabulary), starts
