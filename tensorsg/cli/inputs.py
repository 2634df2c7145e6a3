"""Bitexts as the commands give them to models."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

from tensorsg.data.conllu import collect
from tensorsg.data.corpus import Bitext, bitext_of
from tensorsg.data.sentences import Entry, words_of


def annotated(pairs: Iterable[tuple[Entry, Entry]]) -> Bitext:
    """With the tags and heads of a side that is CoNLL-U."""
    rest: Iterator[tuple[Entry, Entry]] = iter(pairs)
    first = list(islice(rest, 1))
    if all(isinstance(x, str) for x in chain(*first)):
        return bitext_of(chain(first, rest))
    sources, targets = zip(*first, *rest, strict=True)
    return Bitext(collect(map(words_of, sources)), collect(map(words_of, targets)))
