"""Known word pairs, as a prior for the lexicon."""

import math
import os
from collections.abc import Iterable, Mapping

import numpy as np

from tensorsg.data.corpus import Bitext, Vocabulary
from tensorsg.data.table import Table
from tensorsg.data.text import (
    InputError,
    PathLike,
    composed,
    display_name,
    excerpt,
    line_error,
    read_lines,
    tokens,
    warn,
)
from tensorsg.models.aligner.words import Spellings

Entry = tuple[str, str, float]
"""A source word, a target word, and how often they were seen together."""
Dictionary = PathLike | Mapping[str, str | Iterable[str]] | Iterable[tuple[str, str] | Entry]


def read_dictionary(path: PathLike, encoding: str | None = None) -> list[Entry]:
    """Lines of two columns, divided by tabs, by ` ||| ` or by spaces. A number in the third
    column, such as `tensorsg lexicon`'s count, weighs the pair against its words' other pairs."""
    entries, phrases = [], 0
    for number, line in enumerate(read_lines(path, encoding), 1):
        words = tokens(line)
        if not words:
            continue
        parts = line.strip(" \t").split("\t" if "\t" in line.strip(" \t") else " ||| ")
        columns = [tokens(x) for x in parts] if len(parts) > 1 else [[x] for x in words]
        weight = _number(columns[2][0]) if len(columns) > 2 and columns[2] else None
        if len(columns) < 2 or not all(columns[:2]):
            fault = f"expected a source word and a target word, not {excerpt(line)}"
            raise line_error(path, number, fault)
        if weight is not None and not 0 <= weight < math.inf:
            fault = f"the third column must be a count or a probability, not {weight}"
            raise line_error(path, number, fault)
        is_loose = len(parts) == 1 and len(columns) > 2 and weight is None
        if is_loose or len(columns[0] + columns[1]) > 2:
            phrases += 1
        else:
            entries.append((columns[0][0], columns[1][0], 1.0 if weight is None else weight))
    if not entries:
        raise InputError(f"{display_name(path)} has no line with one source and one target word")
    if phrases:
        warn(f"{display_name(path)}: left out {phrases:,} line(s) with several words on a side")
    return entries


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def as_entries(dictionary: Dictionary) -> list[Entry]:
    if isinstance(dictionary, str | os.PathLike):
        return read_dictionary(dictionary)
    if isinstance(dictionary, Mapping):
        rows = dictionary.items()
        dictionary = [(e, f) for e, x in rows for f in ([x] if isinstance(x, str) else x)]
    entries = []
    for row in dictionary:
        match row:
            case (str(source), str(target)):
                entries.append((source, target, 1.0))
            case (str(source), str(target), count, *_) if (_number(str(count)) or 0) > 0:
                entries.append((source, target, float(count)))
            case _:
                raise InputError(
                    f"a dictionary has (source, target) words, and perhaps counts, not {row!r:.60}"
                )
    return entries


def warn_if_unfit(entries: list[Entry], bitext: Bitext) -> None:
    """Of a dictionary that can do nothing for this text."""
    vocabularies = bitext.source.vocabulary, bitext.target.vocabulary
    source, target = ({composed(word).casefold() for word in x.words} for x in vocabularies)
    pairs = [(composed(e).casefold(), composed(f).casefold()) for e, f, _ in entries]
    fitting = sum(e in source and f in target for e, f in pairs if e != f)
    if sum(f in source and e in target for e, f in pairs if e != f) > 2 * fitting + 1:
        warn("the dictionary's languages seem swapped against the text's; exchange its columns")
    elif len(bitext) and not any(e in source and f in target for e, f in pairs):
        warn("the text has no word pair of the dictionary")


def known_pairs(entries: list[Entry]) -> Table | None:
    """By their whole-word units: the geometric mean of p(f | e) and p(e | f) in the dictionary."""
    if not (entries := [x for x in entries if 0 < x[2] < math.inf]):
        return None
    sources, targets, counts = zip(*entries, strict=True)
    e, f = (Spellings.of(Vocabulary(x)).units[:, -1] for x in (sources, targets))
    keys, pair = np.unique(e << 32 | f, return_inverse=True)
    joint = np.bincount(pair, counts)
    rows, columns = (np.unique(x, return_inverse=True)[1] for x in np.divmod(keys, 2**32))
    totals = np.bincount(rows, joint)[rows] * np.bincount(columns, joint)[columns]
    return Table.of(keys, (joint / np.sqrt(totals))[:, None].astype(np.float32))
