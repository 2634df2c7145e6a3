"""A trained DMV, which parses text."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from tensorsg.arrays import Array
from tensorsg.data.classes import WordClasses
from tensorsg.data.conllu import ROOT, Treebank, tags_of
from tensorsg.data.corpus import Text, Vocabulary, offsets_of
from tensorsg.data.saved import load_model, save_model, unpacking
from tensorsg.data.text import InputError, PathLike
from tensorsg.models.dmv.chart import Parameters, best_heads

_KIND, _VERSION = "dmv", 1
_EDGES_AT_ONCE = 500_000

LONGEST = 80
"""A sentence with more words is parsed in pieces, whose roots hang from that of the first."""


def is_punctuation(text: Text) -> Array:
    """For each token: whether its tag is PUNCT, or all its characters are punctuation."""
    words = text.vocabulary.words
    marks = [all(unicodedata.category(c).startswith("P") for c in word) for word in words]
    found = np.array(marks, bool)[text.ids]
    if (tags := tags_of(text)) is not None:
        found |= tags.ids == tags.vocabulary.lookup(["PUNCT"])
    return found


def batches(lengths: Array) -> list[Array]:
    """The sentences that have words, in groups of one length."""
    groups = []
    for n in np.unique(lengths[lengths > 0]).tolist():
        alike, size = np.flatnonzero(lengths == n), max(_EDGES_AT_ONCE // (n + 1) ** 3, 1)
        groups += [alike[k : k + size] for k in range(0, len(alike), size)]
    return groups


@dataclass(frozen=True, eq=False)
class DMV:
    """An unsupervised dependency parser: the model with valence of Klein and Manning (2004).

    `tensorsg train dmv` saves one for each side of a bitext, in the folders `source` and `target`.

    Attributes:
        tags: The T - 1 tags that it knows. One more, the last, stands for any other.
        parameters: Natural log probabilities of the root's tag, `[T]`; of a child's tag,
            `[T, 2, T]` by the head's tag and the side (left, right); and of the decision (stop, go
            on), `[T, 2, 2, 2]` by the head's tag, the side, and whether it has a child there yet.
        classes: Word classes with which it tags text itself, if it was trained without tags.

    Examples:
        Training starts with only verbs as roots, so the verb heads the noun and the full stop.

        >>> from tensorsg.data.conllu import Treebank
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.models import dmv
        >>> from tensorsg.models.recipes import TrainingData
        >>> words = Text.from_sentences([["cats", "sleep", "."]])
        >>> tags = Text.from_sentences([["NOUN", "VERB", "PUNCT"]])
        >>> text = Treebank(words.ids, words.offsets, words.vocabulary, tags)
        >>> dmv.train(TrainingData(Bitext(text, text)), dmv.Config(iterations=1), "model")
        >>> dmv.DMV.load("model/source").parse(text).heads.tolist()
        [1, -1, 1]
    """

    tags: Vocabulary
    parameters: tuple[Array, ...]  # the fields of `Parameters`
    classes: WordClasses | None = None

    def parse(self, text: Text) -> Treebank:
        """Find each sentence's best projective tree, and attach its punctuation to the root.

        A sentence of over 80 words is parsed in pieces, whose roots hang from that of the first.

        Returns:
            The text with the tags that were used, and with `heads` of shape `[tokens]`.

        Raises:
            InputError: The parser was trained on tags, and the text has none.
        """
        tags = self.classes.tag(text) if self.classes else tags_of(text)
        if tags is None:
            raise InputError("this parser was trained on tags, so it needs CoNLL-U that has them")
        owners = np.repeat(np.arange(len(text)), text.lengths)
        places = np.arange(len(owners)) - text.offsets[owners]
        is_word = ~is_punctuation(text)
        is_word |= (places == 0) & (np.bincount(owners, is_word)[owners] == 0)
        words = np.flatnonzero(is_word)
        ids = torch.from_numpy(self.tags.lookup(tags.vocabulary.words)[tags.ids[words]]).long()
        ranks = np.arange(len(words)) - offsets_of(is_word)[text.offsets[owners[words]]]
        starts = np.flatnonzero(ranks % LONGEST == 0)
        lengths, heads = np.diff(starts, append=len(words)), np.full(len(owners), ROOT, np.int32)
        parameters = Parameters(*map(torch.tensor, self.parameters))
        for batch in batches(lengths):
            rows = starts[batch, None] + np.arange(lengths[batch[0]])
            found = best_heads(parameters, ids[torch.from_numpy(rows)]).numpy()
            heads[words[rows]] = np.where(found < 0, ROOT, places[words[rows[:, :1] + found]])
        roots = words[(heads[words] == ROOT) & (ranks < LONGEST)]
        root_of = np.zeros(len(text), np.int32)
        root_of[owners[roots]] = places[roots]
        heads = np.where(heads == ROOT, root_of[owners], heads)
        heads[roots] = ROOT
        return Treebank(text.ids, text.offsets, text.vocabulary, tags, heads)

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        classes, arrays = self.classes.to_saved() if self.classes else (None, {})
        arrays |= dict(zip(Parameters._fields, self.parameters, strict=True))
        return {"tags": self.tags.words, "classes": classes}, arrays

    @classmethod
    def from_saved(cls, config: Mapping[str, Any], arrays: Mapping[str, Array]) -> "DMV":
        parameters = tuple(arrays[name].astype(np.float64) for name in Parameters._fields)
        size = len(config["tags"]) + 1
        shapes = [(size,), (size, 2, size), (size, 2, 2, 2)]
        is_finite = all(np.isfinite(x).all() for x in parameters)
        if [x.shape for x in parameters] != shapes or not is_finite:
            raise ValueError(f"the parser needs finite parameters of the shapes {shapes}")
        classes = config["classes"] and WordClasses.from_saved(config["classes"], arrays)
        return cls(Vocabulary(config["tags"]), parameters, classes)

    def save(self, directory: PathLike) -> None:
        """Write the parser as safetensors and JSON."""
        save_model(directory, _KIND, _VERSION, *self.to_saved())

    @classmethod
    def load(cls, directory: PathLike) -> "DMV":
        """Open a saved parser. One that is missing or damaged raises `InputError`."""
        saved = load_model(directory, _KIND, _VERSION)
        with unpacking(directory):
            return cls.from_saved(*saved)
