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
    """The parameters have one more tag than `tags`, which stands for any other.

    With `classes`, it tags text itself.
    """

    tags: Vocabulary
    parameters: tuple[Array, ...]  # the fields of `Parameters`
    classes: WordClasses | None = None

    def parse(self, text: Text) -> Treebank:
        """The best tree over the words, with punctuation then attached to its root."""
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
        save_model(directory, _KIND, _VERSION, *self.to_saved())

    @classmethod
    def load(cls, directory: PathLike) -> "DMV":
        saved = load_model(directory, _KIND, _VERSION)
        with unpacking(directory):
            return cls.from_saved(*saved)
