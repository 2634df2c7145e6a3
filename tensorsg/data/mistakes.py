"""Text that is legal but almost surely not what was meant. Each kind of mistake warns once."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tensorsg.data.columns import SAMPLE, first_column, most
from tensorsg.data.corpus import Bitext, Vocabulary
from tensorsg.data.sentences import Entry, words_of
from tensorsg.data.text import InputError, PathLike, display_name, excerpt, warn

Knows = Callable[[int, Sequence[str]], NDArray[np.bool_]]
"""Which of some words a model has seen on a side: 0 is the source, and 1 the target."""

_UNSPACED = [
    (re.compile("[\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003134f\ua000-\ua48f]"), 1.0),  # Han, Yi
    (re.compile("[\u3041-\u3096]"), 0.7),  # hiragana
    (re.compile("[\u30a1-\u30fa\uff66-\uff9d]"), 0.4),  # katakana
    # Thai, Lao, Tibetan, Myanmar, Khmer, the Tai scripts, Balinese and Javanese
    (re.compile("[\u0e00-\u109f\u1780-\u17ff\u1950-\u19df\u1a20-\u1b7f\ua980-\ua9df]"), 0.3),
]
"""The scripts that put no space between words, with about the syllables in one character."""
_STOPS, _COMMAS = ".!?。！？．｡।॥؟۔։።။។།…", ",，、،፣၊"
_LEADING_NUMBER = re.compile(r"\s*[(\[]?([0-9]{1,9})(?:[.:)\]|]|\s)")
_WORDS = 2000
_FEWEST = 8
"""A pipe is judged after this many sentences, after each doubling, and at its end."""


def known_to(source: Vocabulary, target: Vocabulary) -> Knows:
    return lambda side, words: (source, target)[side].lookup(words) >= 0


def is_swapped(sides: Sequence[Iterable[str]], knows: Knows) -> bool:
    """Whether many distinct words are known only on the other side, and few only on their own.

    Names, numbers and quotations are too few to count, or are known on both sides or on neither.
    """
    right = wrong = total = 0
    for side, found in enumerate(sides):
        words = [x for x in dict.fromkeys(found) if any(map(str.isalpha, x))]
        here, there = knows(side, words), knows(1 - side, words)
        right, wrong = right + int((here & ~there).sum()), wrong + int((there & ~here).sum())
        total += int((here | there).sum()) + len(words) // 10
    return wrong >= 2 + 4 * right and 5 * wrong >= total


def warn_if_swapped(bitext: Bitext, knows: Knows, message: str) -> None:
    if is_swapped([x.vocabulary.words[:_WORDS] for x in (bitext.source, bitext.target)], knows):
        warn(message)


def unsegmented(sentences: list[list[str]], other_tokens: int = 0) -> str | None:
    """A token that shows it, if tokens in a script without spaces are longer than words are.

    The bar is lower if the translations have far more tokens: `other_tokens` in all.
    """
    words = [x for x in chain(*sentences) if any(map(str.isalpha, x))]
    sizes = [
        (size, word)
        for word in words
        if not word.isascii()
        and (size := sum(share * len(script.findall(word)) for script, share in _UNSPACED))
    ]
    if 2 * len(sizes) <= len(words):
        return None
    mean = sum(size for size, _ in sizes) / len(sizes)
    is_terse = other_tokens > 2.5 * sum(map(len, sentences))
    return max(sizes)[1] if mean > (2.5 if is_terse else 5) else None


def untokenised(sentences: list[list[str]]) -> str | None:
    """A token that shows it, if commas and final stops mostly cling to a word."""

    def clings(word: str, marks: str) -> bool:
        stem = word.rstrip(marks)
        is_word = len(stem) > 1 and unicodedata.category(stem[-1])[0] in "LM"
        return stem != word and is_word and "." not in stem

    attached = [x for words in sentences for x in words if clings(x, _COMMAS)]
    attached += [words[-1] for words in sentences if words and clings(words[-1], _STOPS)]
    free = sum(not x.strip(_STOPS + _COMMAS) for x in chain(*sentences))
    return attached[0] if len(attached) >= max(2, len(sentences) / 4, 2 * free) else None


def _count_up(lines: list[str]) -> bool:
    numbers = [int(x[1]) if (x := _LEADING_NUMBER.match(f"{line} ")) else -2 for line in lines]
    steps = sum(after == before + 1 for before, after in pairwise(numbers))
    return steps >= max(4, 0.8 * len(lines))


def _has_columns(lines: list[str]) -> bool:
    """Tabs may also stand between all tokens, and then there are no spaces."""
    has_tabs = most(lines, lambda x: "\t" in x.strip()) and any(" " in x.strip() for x in lines)
    return has_tabs or first_column(lines) is not None


class Watch:
    """Looks at the first sentences that a command reads.

    Args:
        paths: The file of each side, or one file for all.
        knows: The words of the model, or of the training text.
        swapped: The warning for sides that are the other way round from those.
        said: The kinds of mistake that have been warned of, to share between watches.
    """

    def __init__(
        self,
        paths: Sequence[PathLike],
        knows: Knows | None = None,
        swapped: str = "",
        said: set[str] | None = None,
    ) -> None:
        self._paths, self._knows, self._swapped = paths, knows, swapped
        self._said = set() if said is None else said
        self._sample: list[tuple[Entry, ...]] = []
        self._judged = 0

    def over(self, blocks: Iterable[list[Any]]) -> Iterator[list[Any]]:
        """The same blocks, of sentences or of pairs."""
        for block in blocks:
            rows = (x if type(x) is tuple else (x,) for x in block if not isinstance(x, InputError))
            filled = (row for row in rows if all(map(words_of, row)))
            self._sample += islice(filled, SAMPLE - len(self._sample))
            if len(self._sample) >= max(_FEWEST, 2 * self._judged):
                self._judge()
            yield block
        if len(self._sample) > self._judged:
            self._judge()

    def _say(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            warn(message)

    def _judge(self) -> None:
        self._judged = len(self._sample)
        entries = list(zip(*self._sample, strict=True))
        sides = [list(map(words_of, side)) for side in entries]
        raw = []
        for k, side in enumerate(entries):
            if not isinstance(side[0], str):  # CoNLL-U has said what its words are
                continue
            name, lines = self._name(k, len(sides)), list(map(str, side))
            if len(self._paths) == len(sides) and _has_columns(lines):
                self._say(
                    "layout",
                    f"{name} has columns, between tabs or '|||', and all were read as one "
                    "sentence; keep only the column of the text, as `cut -f` does",
                )
            elif _count_up(lines):
                self._say(
                    "layout",
                    f"{name} seems to begin each line with its number, which was read as a word; "
                    "remove the numbers, or put a tab between each and its text",
                )
            others = sum(map(len, sides[1 - k])) if len(sides) == 2 else 0
            if word := unsegmented(sides[k], others):
                raw.append(f"{name} seems unsegmented ({excerpt(word)} is one token)")
            elif word := untokenised(sides[k]):
                raw.append(f"{name} seems untokenised ({excerpt(word)} is one token)")
        if raw:
            cure = "put spaces between all words and punctuation, with a tokeniser or a segmenter"
            self._say("tokens", f"{', and '.join(raw)}; {cure}")
        if self._knows and is_swapped([chain(*side) for side in sides], self._knows):
            self._say("swapped", self._swapped)

    def _name(self, side: int, sides: int) -> str:
        if len(self._paths) == sides:
            return display_name(self._paths[side])
        return f"the {('source', 'target')[side]} side of {display_name(self._paths[0])}"
