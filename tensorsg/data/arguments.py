"""Sentences, in the forms in which people pass them to a function."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

from tensorsg.data.corpus import Text
from tensorsg.data.text import InputError, excerpt, tokens

Sentences = Text | str | Iterable[str | Sequence[str]]
"""Each sentence is a line or a list of tokens. A bare string holds one sentence a line."""


def in_order(given: Any, name: str) -> Iterable[Any]:
    """The lines of a string or of a `Text`, or else the items of anything that has an order."""
    if isinstance(given, str):
        return given.removesuffix("\n").split("\n")
    if isinstance(given, Text):
        return (" ".join(given.sentence(k)) for k in range(len(given)))
    if isinstance(given, Mapping | Set | bytes) or not isinstance(given, Iterable):
        raise InputError(f"{name} must be a string or a list, not {type(given).__name__}")
    return given


def as_sentences(given: Sentences) -> Iterator[Sequence[str]]:
    """A list of tokens for each, made as they are asked for."""
    if isinstance(given, Text):
        return map(given.sentence, range(len(given)))
    several = given if isinstance(given, list | tuple) and len(given) > 1 else [None]
    if all(isinstance(x, str) and len(tokens(x)) == 1 for x in several):
        raise InputError(
            f"{excerpt(repr(given))} may be the tokens of one sentence, or sentences of one word; "
            "pass a list of tokens for each sentence"
        )
    return map(_as_tokens, in_order(given, "the sentences"))


def _as_tokens(sentence: Any) -> Sequence[str]:
    if isinstance(sentence, str):
        return tokens(sentence)
    words = sentence if isinstance(sentence, list) else list(in_order(sentence, "a sentence"))
    if not all(isinstance(word, str) for word in words):
        raise InputError(f"a sentence's tokens must be strings, got {excerpt(repr(sentence))}")
    return words


def as_text(given: Sentences) -> Text:
    return given if isinstance(given, Text) else Text.from_sentences(as_sentences(given))
