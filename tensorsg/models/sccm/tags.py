"""Tags from CoNLL-U, from `word|TAG` tokens, or else from induced classes."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.classes import WordClasses, induce_classes
from tensorsg.data.conllu import Treebank, tags_of
from tensorsg.data.corpus import Text, Vocabulary
from tensorsg.models.sccm.strings import Side


def split_tags(text: Text) -> Text:
    """If every token is `word|TAG`, the words with those tags; else the text as it is."""
    parts = [token.rpartition("|") for token in text.vocabulary.words]
    if tags_of(text) is not None or not parts or not all(word and tag for word, _, tag in parts):
        return text

    def column(which: int) -> Text:
        names = [part[which] for part in parts]
        vocabulary = Vocabulary(dict.fromkeys(names))
        return Text(vocabulary.lookup(names)[text.ids], text.offsets, vocabulary)

    words = column(0)
    return Treebank(words.ids, words.offsets, words.vocabulary, column(2))


@dataclass(frozen=True, eq=False)
class Tagger:
    """`names` are the training text's own tags, if it had any. A text that comes without them
    gets each word's commonest one, which `classes` then holds."""

    classes: WordClasses
    names: list[str]

    @classmethod
    def train(cls, text: Text, classes: int) -> "Tagger":
        if (tags := tags_of(text)) is None:
            return cls(induce_classes(text, classes), [])
        table = np.zeros((len(text.vocabulary), len(tags.vocabulary)), np.int32)
        np.add.at(table, (text.ids, tags.ids), 1)
        commonest = WordClasses(text.vocabulary, table.argmax(1).astype(np.int32), table.shape[1])
        return cls(commonest, tags.vocabulary.words)

    def side(self, text: Text) -> Side:
        if self.names and (given := tags_of(text)) is not None:
            numbers = Vocabulary(self.names).lookup(given.vocabulary.words)
            tags = np.where(numbers < 0, len(self.names), numbers)[given.ids].astype(np.int64)
        else:
            tags = self.classes.tag(text).ids.astype(np.int64)
        return Side(digests(text.vocabulary.words)[text.ids], tags, text.offsets)


def digests(words: Sequence[str]) -> Array:
    hashes = (hashlib.blake2b(x.encode(), digest_size=8) for x in words)
    return np.frombuffer(b"".join(x.digest() for x in hashes), "<i8")
