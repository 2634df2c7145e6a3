"""The sentence pairs that callers give the aligner, as a `Bitext`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set, Sized
from typing import Any, cast

import numpy as np

from tensorsg.data.corpus import Bitext, Text, TextBuilder, Vocabulary, offsets_of
from tensorsg.data.links import Gold, Links, check_links
from tensorsg.data.text import InputError, PairError, tokens
from tensorsg.models.aligner.agreement import spellings_of

LONGEST = 1000
"""Words in a sentence."""
_A_SENTENCE = "a sentence is a string or a list of strings"

Sentence = str | Sequence[str]
Pairs = Bitext | Iterable[tuple[Sentence, Sentence] | Mapping[str, Any]]


def as_bitext(pairs: Pairs) -> Bitext:
    """Also refuses sentences past `LONGEST`."""
    if not isinstance(pairs, Bitext):
        pairs = _built(pairs)
    lengths = np.maximum(pairs.source.lengths, pairs.target.lengths)
    if len(over := np.flatnonzero(lengths > LONGEST)):
        k = int(over[0])
        raise PairError(
            k + 1,
            int(pairs.target.lengths[k] > pairs.source.lengths[k]),
            f"a sentence of {lengths[k]:,} words; the aligner takes at most {LONGEST:,}, so split "
            f"or blank such lines ({len(over)} in all)",
        )
    return pairs


def _built(pairs: Any) -> Bitext:
    if isinstance(pairs, str | bytes | Mapping):
        raise InputError(
            f"expected a list of (source, target) pairs, not one {type(pairs).__name__}; put a "
            "single pair in a list, zip two lists of sentences, or read a file with read_bitext"
        )
    sides, keys = (TextBuilder(), TextBuilder()), None
    for pair in pairs:
        if isinstance(pair, Mapping):
            pair = pair["translation"] if isinstance(pair.get("translation"), Mapping) else pair
            keys = keys or _sides_of(pair)
            if not all(key in pair for key in keys):
                raise InputError(f"every dict needs the keys {keys}, but one has {list(pair)}")
            pair = [pair[key] for key in keys]
        if isinstance(pair, str | bytes | Set) or not isinstance(pair, Sized) or len(pair) != 2:
            raise InputError(f"expected a list of (source, target) pairs, but it has {pair!r:.60}")
        for side, sentence in zip(sides, cast(Any, pair), strict=True):
            try:
                side.add(tokens(sentence) if isinstance(sentence, str) else sentence)
            except TypeError:
                raise InputError(f"{_A_SENTENCE}, not {sentence!r:.60}") from None
    bitext = Bitext(sides[0].finish(), sides[1].finish())
    for word in bitext.source.vocabulary.words + bitext.target.vocabulary.words:
        if not isinstance(word, str):
            raise InputError(f"{_A_SENTENCE}, but one has the token {word!r:.60}")
    return bitext


def _sides_of(pair: Mapping[Any, Any]) -> list[Any]:
    """The keys of the source and the target: by their names, or else in their order."""
    for names in (["source", "target"], ["src", "tgt"], ["src", "trg"]):
        if all(name in pair for name in names):
            return names
    if len(pair) != 2:
        raise InputError(
            f"a dict needs two keys, or the keys 'source' and 'target', but has {list(pair)}; "
            "give (source, target) pairs"
        )
    return list(pair)


def as_labelled(labelled: Iterable) -> tuple[Bitext, Gold]:
    rows = list(labelled)
    if rows and isinstance(rows[0], Bitext):
        bitext, gold = as_bitext(rows[0]), rows[1]
    else:
        for row in rows:
            if isinstance(row, str | Mapping) or len(row) != 3 or isinstance(row[2], str):
                raise InputError(
                    f"labelled pairs are (source, target, [(i, j), ...]), not {row!r:.60}"
                )
        links = Links.from_lists(links for _, _, links in rows)
        bitext, gold = as_bitext(row[:2] for row in rows), Gold(links, links)
    if not len(gold.sure.pairs) or gold.possible.pairs.min() < 0:
        raise InputError("the labelled pairs need sure links, with indices from 0")
    check_links(gold.possible, bitext, "labelled")
    return bitext, gold


def including(bitext: Bitext, more: Bitext) -> Bitext:
    """`bitext`, then those of `more` that it lacks. A second copy would confirm its own links."""

    def fingerprints(pairs: Bitext) -> Iterator[tuple[bytes, bytes]]:
        source, target = (x.units[:, -1] for x in spellings_of(pairs))
        sentences = zip(pairs.source, pairs.target, strict=True)
        return ((source[e].tobytes(), target[f].tobytes()) for e, f in sentences)

    def joined(first: Text, second: Text) -> Text:
        vocabulary = Vocabulary(dict.fromkeys(first.vocabulary.words + second.vocabulary.words))
        ids = np.append(first.ids, vocabulary.lookup(second.vocabulary.words)[second.ids])
        return Text(ids, offsets_of(np.append(first.lengths, second.lengths)), vocabulary)

    missing = {fingerprint: k for k, fingerprint in enumerate(fingerprints(more))}
    for fingerprint in fingerprints(bitext):
        missing.pop(fingerprint, None)
    more = more.select(list(missing.values()))
    return Bitext(joined(bitext.source, more.source), joined(bitext.target, more.target))
