"""Tokenised text as flat arrays of word numbers."""

import os
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, repeat

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tensorsg.data.sentences import (
    Entry,
    pair_blocks,
    require_one_stdin,
    require_parallel,
    sentence_blocks,
    strictly,
    words_of,
)
from tensorsg.data.text import InputError, PathLike, composed

__all__ = [
    "Bitext",
    "Text",
    "TextBuilder",
    "Vocabulary",
    "bitext_of",
    "offsets_of",
    "read_bitext",
    "read_text",
    "require_one_stdin",
    "require_parallel",
    "respelled",
    "select_runs",
]


class Vocabulary:
    """Distinct words, numbered from 0. No word is special.

    Args:
        words: In the order of their numbers. They are kept as the list `words`.

    Examples:
        >>> from tensorsg.data.corpus import Vocabulary
        >>> Vocabulary(["the", "cat"]).lookup(["cat", "dog"]).tolist()
        [1, -1]
    """

    def __init__(self, words: Iterable[str] = ()) -> None:
        self.words = list(words)

    def __len__(self) -> int:
        return len(self.words)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {word: k for k, word in enumerate(self.words)}

    @cached_property
    def _by_composed(self) -> dict[str, int]:
        """The words that are not spelled in their composed form, by that form."""
        spellings = ((composed(x), k) for k, x in enumerate(self.words) if _may_have_accents(x))
        return {word: k for word, k in spellings if word != self.words[k]}

    def lookup(self, words: Iterable[str]) -> NDArray[np.int32]:
        """`[words]`: the number of each word, or -1 if it is unknown.

        A word that is missing matches the same word with its accents encoded otherwise.
        """
        words = list(words)
        numbers = np.fromiter(map(self._numbers.get, words, repeat(-1)), np.int32)
        for k in np.flatnonzero(numbers < 0).tolist():
            if _may_have_accents(words[k]):
                word = composed(words[k])
                numbers[k] = self._numbers.get(word, self._by_composed.get(word, -1))
        return numbers


def _may_have_accents(word: object) -> bool:
    return isinstance(word, str) and not word.isascii()


def offsets_of(lengths: ArrayLike) -> NDArray[np.int64]:
    """Where each of these consecutive runs starts, and then where the last one ends."""
    return np.concatenate([np.zeros(1, np.int64), np.cumsum(lengths, dtype=np.int64)])


def select_runs(
    offsets: NDArray[np.int64], which: ArrayLike | slice
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The flat positions of the chosen runs, and their offsets once they are put end to end."""
    chosen = which if isinstance(which, slice) else np.asarray(which)
    if isinstance(chosen, np.ndarray) and not chosen.size:
        chosen = slice(0)
    starts = offsets[:-1][chosen]
    lengths = offsets[1:][chosen] - starts
    packed = offsets_of(lengths)
    return np.repeat(starts - packed[:-1], lengths) + np.arange(packed[-1]), packed


# Not frozen, since Lightning refuses a frozen dataclass as a batch.
@dataclass(eq=False)
class Text:
    """Tokenised sentences, held as one flat array of word numbers.

    `len(text)` counts the sentences. `text[k]` is the word numbers of sentence `k`, and iteration
    gives those of each in turn. A `Text`, `Treebank`, `Bitext` or `Links` can be a Lightning batch,
    or part of one, and its arrays stay on the host.

    Attributes:
        ids: `[tokens]`: the number of each token's word.
        offsets: `[sentences + 1]`: sentence `k` is `ids[offsets[k]:offsets[k + 1]]`.
        vocabulary: The word of each number.

    Examples:
        >>> from tensorsg.data.corpus import Text
        >>> text = Text.from_sentences([["the", "cat"], ["the", "old", "dog"]])
        >>> text.ids.tolist(), text.offsets.tolist(), text.lengths.tolist()
        ([0, 1, 0, 2, 3], [0, 2, 5], [2, 3])
        >>> text.select(text.lengths > 2).sentence(0)
        ['the', 'old', 'dog']
    """

    ids: NDArray[np.int32]
    offsets: NDArray[np.int64]
    vocabulary: Vocabulary

    @classmethod
    def from_sentences(cls, sentences: Iterable[Sequence[str]]) -> "Text":
        """Make a text from a list of tokens for each sentence.

        Words are numbered in the order in which they first occur.

        Raises:
            TypeError: A sentence is a string, a dict or a set.
        """
        builder = TextBuilder()
        for words in sentences:
            builder.add(words)
        return builder.finish()

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, k: int) -> NDArray[np.int32]:
        k = range(len(self))[k]
        return self.ids[self.offsets[k] : self.offsets[k + 1]]

    def __iter__(self) -> Iterator[NDArray[np.int32]]:
        return map(self.__getitem__, range(len(self)))

    @cached_property
    def lengths(self) -> NDArray[np.int64]:
        """`[sentences]`: the tokens in each."""
        return np.diff(self.offsets)

    def sentence(self, k: int) -> list[str]:
        """The words of sentence `k`."""
        return [self.vocabulary.words[word] for word in self[k].tolist()]

    def select(self, which: ArrayLike | slice) -> "Text":
        """The sentences at some indices, a mask or a slice, with the same vocabulary."""
        positions, offsets = select_runs(self.offsets, which)
        return Text(self.ids[positions], offsets, self.vocabulary)


class TextBuilder:
    """Collects sentences at four bytes a token."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = defaultdict(count().__next__)
        self._ids, self._offsets = array("i"), array("q", [0])

    def add(self, words: Sequence[str]) -> None:
        if type(words) is not list and isinstance(words, str | bytes | Mapping | Set):
            raise TypeError(f"a sentence must be a list of tokens, not a {type(words).__name__}")
        self._ids.fromlist(list(map(self._numbers.__getitem__, words)))
        self._offsets.append(len(self._ids))

    def finish(self) -> Text:
        ids, offsets = np.frombuffer(self._ids, np.int32), np.frombuffer(self._offsets, np.int64)
        return Text(ids, offsets, Vocabulary(self._numbers))


@dataclass(eq=False)
class Bitext:
    """Sentences and their translations. `len(bitext)` counts the pairs.

    Attributes:
        source: The sentences of one language.
        target: Their translations, in the same order, with a vocabulary of their own.

    Raises:
        InputError: The two sides differ in their numbers of sentences.
        TypeError: A side is not a `Text`.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> source = Text.from_sentences([["neko"], ["inu"]])
        >>> bitext = Bitext(source, Text.from_sentences([["a", "cat"], ["a", "dog"]]))
        >>> len(bitext), bitext.select([1]).target.sentence(0)
        (2, ['a', 'dog'])
    """

    source: Text
    target: Text

    def __post_init__(self) -> None:
        if not isinstance(self.source, Text) or not isinstance(self.target, Text):
            raise TypeError(
                "each side of a Bitext must be a Text, such as Text.from_sentences gives"
            )
        if len(self.source) != len(self.target):
            raise InputError(f"{len(self.source)} source sentences but {len(self.target)} targets")

    def __len__(self) -> int:
        return len(self.source)

    def select(self, which: ArrayLike | slice) -> "Bitext":
        """The pairs at some indices, a mask or a slice, with the same vocabularies."""
        return Bitext(self.source.select(which), self.target.select(which))


def respelled(text: Text, is_known: Callable[[list[str]], NDArray[np.bool_]]) -> Text:
    """The text with each unknown word composed or decomposed, if that makes it a known one."""
    words = list(text.vocabulary.words)
    for form in ("NFC", "NFD"):
        others = [unicodedata.normalize(form, word) for word in words]
        if others != words:
            for k in np.flatnonzero(~is_known(words) & is_known(others)).tolist():
                words[k] = others[k]
    if words == text.vocabulary.words:
        return text
    vocabulary = Vocabulary(dict.fromkeys(words))
    return replace(text, ids=vocabulary.lookup(words)[text.ids], vocabulary=vocabulary)


def bitext_of(pairs: Iterable[tuple[Entry, Entry]]) -> Bitext:
    sources, targets = TextBuilder(), TextBuilder()
    for source, target in pairs:
        sources.add(words_of(source))
        targets.add(words_of(target))
    return Bitext(sources.finish(), targets.finish())


def read_text(path: PathLike, encoding: str | None = None) -> Text:
    r"""Read a file with a tokenised sentence on each line, or the words of a CoNLL-U file.

    Spaces and tabs separate tokens. An empty line is an empty sentence.

    Args:
        path: The file, or "-" for standard input. gzip, bzip2 and xz are detected.
        encoding: A legacy code page, such as "cp1252". UTF-8, UTF-16 and UTF-32 are detected.

    Raises:
        InputError: The file is missing, damaged, or not text in that encoding.

    Examples:
        >>> from pathlib import Path
        >>> from tensorsg.data.corpus import read_text
        >>> _ = Path("text.txt").write_text("the cat\n\nthe old dog\n")
        >>> read_text("text.txt").lengths.tolist()
        [2, 0, 3]
    """
    return Text.from_sentences(map(words_of, strictly(sentence_blocks(path, encoding))))


def read_bitext(paths: PathLike | Sequence[PathLike], encoding: str | None = None) -> Bitext:
    r"""Read tokenised sentence pairs.

    Args:
        paths: One file of `source ||| target` or tab-separated lines, or a source file and a target
            file. Each is opened as in `read_text`.
        encoding: As in `read_text`.

    Raises:
        InputError: A file cannot be read, a line has text but no separator, or the two files differ
            in length.

    Examples:
        >>> from pathlib import Path
        >>> from tensorsg.data.corpus import read_bitext
        >>> _ = Path("pairs.txt").write_text("neko ||| a cat\ninu ||| a dog\n")
        >>> bitext = read_bitext("pairs.txt")
        >>> bitext.source.sentence(1), bitext.target.sentence(1)
        (['inu'], ['a', 'dog'])
    """
    names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    return bitext_of(strictly(pair_blocks(names, encoding)))
