"""Hierarchical rules from word links: Chiang (2007), Hierarchical phrase-based translation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import Bitext, offsets_of
from tensorsg.data.links import Links
from tensorsg.data.text import InputError
from tensorsg.grammar.phrases import lexical_weights, linked_sides, phrase_pairs
from tensorsg.grammar.rules import MAX_ARITY, Grammar
from tensorsg.grammar.trie import Strings, Trie
from tensorsg.jit import helper, kernel

_PHRASES_AT_ONCE = 20_000
_NO_GAP = -1


@dataclass(frozen=True)
class ExtractionConfig:
    """Limits on the rules of `extract_grammar`. Those of Chiang (2007) are these with `loose=0`.

    Args:
        max_length: Words on each side of an initial phrase pair.
        max_symbols: Words and nonterminals on a rule's source side.
        max_nonterminals: Up to 2; 0 gives a table of phrase pairs.
        loose: Unlinked words at the edges of an initial phrase pair. Gaps never have any.
        count_features: Add LogCount, Singleton and SourceSingleton to the features.

    Examples:
        >>> from tensorsg.grammar.extraction import ExtractionConfig
        >>> from tensorsg.models import hiero
        >>> config = hiero.Config(extraction=ExtractionConfig(loose=0))
        >>> config.extraction.max_length, config.extraction.max_symbols
        (10, 5)
    """

    max_length: int = 10
    max_symbols: int = 5
    max_nonterminals: int = 2
    loose: int = 4
    count_features: bool = True

    def __post_init__(self) -> None:
        if min(self.max_length, self.max_symbols) < 1 or self.loose < 0:
            raise InputError("max_length and max_symbols must be positive, and loose not negative")
        if max(self.max_length, self.max_symbols, self.loose) > 1000:
            raise InputError("max_length, max_symbols and loose must be at most 1,000")
        if not 0 <= self.max_nonterminals <= MAX_ARITY:
            raise InputError(f"max_nonterminals must be from 0 to {MAX_ARITY}")


class _Side(NamedTuple):
    """A side of the corpus, and of its initial phrases and its gaps (the tight phrases)."""

    words: Array
    starts: Array
    ends: Array
    gap_starts: Array
    gap_ends: Array


@helper
def _record(found: Array, size: int, phrase: int, first: int, second: int) -> int:
    if size < len(found):
        found[size, 0], found[size, 1], found[size, 2] = phrase, first, second
    return size + 1


@kernel()
def _subtract(
    source: _Side,
    linked_before: Array,
    gaps_before: Array,
    phrases: tuple[int, int],
    limits: tuple[int, int],
    found: Array,
) -> int:
    """List the rules of a range of initial phrases, as (phrase, first gap, second gap)."""
    max_symbols, max_gaps = limits
    size = 0
    for phrase in range(phrases[0], phrases[1]):
        i, j = source.starts[phrase], source.ends[phrase]
        if j - i <= max_symbols:
            size = _record(found, size, phrase, _NO_GAP, _NO_GAP)
        for first in range(gaps_before[i], gaps_before[j] if max_gaps > 0 else 0):
            a, b = source.gap_starts[first], source.gap_ends[first]
            symbols = j - i - (b - a) + 1
            linked = linked_before[j] - linked_before[i] - (linked_before[b] - linked_before[a])
            if b > j or linked == 0:
                continue
            if symbols <= max_symbols:
                size = _record(found, size, phrase, first, _NO_GAP)
            # The second gap may not touch the first.
            for second in range(gaps_before[min(b + 1, j)], gaps_before[j] if max_gaps > 1 else 0):
                c, d = source.gap_starts[second], source.gap_ends[second]
                keeps_a_link = linked > linked_before[d] - linked_before[c]
                if d <= j and keeps_a_link and symbols - (d - c) + 1 <= max_symbols:
                    size = _record(found, size, phrase, first, second)
    return size


@kernel()
def _spell(side: _Side, found: Array, symbols: Array) -> None:
    """Write one side of each rule, with `~k` for gap number `k`."""
    size = 0
    for rule in range(len(found)):
        at = side.starts[found[rule, 0]]
        while at < side.ends[found[rule, 0]]:
            symbol, after = side.words[at], at + 1
            for k in range(MAX_ARITY):
                gap = found[rule, 1 + k]
                if gap != _NO_GAP and side.gap_starts[gap] == at:
                    symbol, after = ~k, side.gap_ends[gap]
            symbols[size] = symbol
            size, at = size + 1, after


def _outside_gaps(side: _Side, found: Array, before: Array) -> Array:
    """The sum over each rule's words of the values whose running totals are `before`."""
    phrases, gaps = found[:, 0], found[:, 1:]
    in_gaps = (before[side.gap_ends[gaps]] - before[side.gap_starts[gaps]]) * (gaps != _NO_GAP)
    return before[side.ends[phrases]] - before[side.starts[phrases]] - in_gaps.sum(1)


class _Occurrences(NamedTuple):
    source: Strings
    target: Strings
    counts: Array
    log_lexical: list[Array]


def _occurrences(bitext: Bitext, links: Links, config: ExtractionConfig) -> Iterator[_Occurrences]:
    phrases = phrase_pairs(bitext, links, config.max_length, config.loose)
    gaps = phrases[phrases["tight"]]
    sides = [
        _Side(np.array(text.ids), *(x[edge].copy() for x in (phrases, gaps) for edge in edges))
        for text, edges in [(bitext.source, "ij"), (bitext.target, "pq")]
    ]
    linked_before = offsets_of(linked_sides(bitext, links)[0].high > 0)
    gaps_before = offsets_of(np.bincount(gaps["i"], minlength=len(bitext.source.ids)))
    weight_before = [np.append(0, np.cumsum(x)) for x in lexical_weights(bitext, links)]
    positions = [np.arange(len(side.words) + 1) for side in sides]
    limits = config.max_symbols, config.max_nonterminals
    for first in range(0, len(phrases), _PHRASES_AT_ONCE):
        block = first, min(first + _PHRASES_AT_ONCE, len(phrases))
        problem = sides[0], linked_before, gaps_before, block, limits
        found = np.empty((_subtract(*problem, np.empty((0, 3), np.int64)), 3), np.int64)
        _subtract(*problem, found)
        arity, spelled = (found[:, 1:] != _NO_GAP).sum(1), []
        for side, before in zip(sides, positions, strict=True):
            offsets = offsets_of(_outside_gaps(side, found, before) + arity)
            spelled.append(Strings(np.empty(offsets[-1], np.int32), offsets))
            _spell(side, found, spelled[-1].symbols)
        source, target = spelled
        np.maximum(source.symbols, ~0, out=source.symbols)  # every gap has the one label, X
        counts = 1 / np.bincount(found[:, 0] - first)[found[:, 0] - first]
        lexical = [_outside_gaps(x, found, y) for x, y in zip(sides, weight_before, strict=True)]
        yield _Occurrences(source, target, counts, lexical)


class _Tally:
    """Distinct rules, and for each its occurrences, its count, and its two lexical weights."""

    def __init__(self) -> None:
        self._sources, self._targets, self._pairs = Trie(), Trie(), Trie()
        self.source: list[Strings] = []
        self.target: list[Strings] = []
        self.groups = [np.zeros(0, np.int32)]
        self._sums = np.zeros((4, 0))

    def add(self, found: _Occurrences) -> None:
        known = self._pairs.size - 1
        groups = self._sources.add(found.source)
        rules = self._pairs.step(groups, self._targets.add(found.target)) - 1
        new = np.flatnonzero(np.diff(np.maximum.accumulate(np.append(known - 1, rules))))
        self.source.append(found.source.select(new))
        self.target.append(found.target.select(new))
        self.groups.append(groups[new])
        if self._pairs.size > self._sums.shape[1]:
            self._sums = np.pad(self._sums, [(0, 0), (0, self._pairs.size // 2 + len(new))])
        weighted = [found.counts * np.exp(x) for x in found.log_lexical]
        columns = [np.ones(len(rules)), found.counts, *weighted]
        for total, values in zip(self._sums, columns, strict=True):
            np.add.at(total, rules, values)

    @property
    def sums(self) -> Array:
        return self._sums[:, : self._pairs.size - 1]


def extract_grammar(
    bitext: Bitext, links: Links, config: ExtractionConfig | None = None
) -> Grammar:
    r"""Extract hierarchical translation rules from word-linked sentence pairs (Chiang 2007).

    A rule is a phrase pair in which up to two smaller ones have become the nonterminal X. It keeps
    at least one link, its nonterminals do not touch on the source side, and each stands for a
    phrase pair with linked words at its edges. Each initial phrase pair shares a count of one among
    its rules.

    Returns:
        The distinct rules, with these features; logarithms are natural. `EgivenF` and `FgivenE` are
            the log relative frequencies of the target side given the source side, and the reverse.
            `LexEgivenF` and `LexFgivenE` are the logs of the mean lexical weights. `RulePenalty` is
            1, and `Abstraction` is 1 if the rule has a nonterminal. `LogCount` is log(1 + its
            occurrences). `Singleton` and `SourceSingleton` are 1 if it, or its source side, occurs
            once.

    Raises:
        InputError: The links do not fit the bitext.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.data.links import Links
        >>> from tensorsg.grammar.extraction import extract_grammar
        >>> bitext = Bitext(*(Text.from_sentences([x.split()]) for x in ("red wine", "vino tinto")))
        >>> grammar = extract_grammar(bitext, Links.from_lists([[(0, 1), (1, 0)]]))
        >>> def side(symbols):
        ...     return " ".join(x if isinstance(x, str) else x.label for x in symbols)
        >>> print(*sorted(f"{side(x.source)} / {side(x.target)}" for x in grammar), sep="\n")
        X wine / vino X
        red / tinto
        red X / X tinto
        red wine / vino tinto
        wine / vino
    """
    config = config or ExtractionConfig()
    tally = _Tally()
    for found in _occurrences(bitext, links, config):
        tally.add(found)
    # Rules with one source side end up together, which is how parsers read them.
    groups = np.concatenate(tally.groups)
    order = np.argsort(groups, kind="stable")
    source, target, sums = tally.source, tally.target, tally.sums
    del tally
    groups, (occurrences, counts, lexical_f, lexical_e) = groups[order], sums[:, order]
    grammar = Grammar(
        ("X",),
        bitext.source.vocabulary,
        bitext.target.vocabulary,
        np.zeros(len(order), np.int32),
        Strings.join(source).select(order),
        Strings.join(target).select(order),
        (),
        np.zeros((len(order), 0), np.float32),
    )

    def total(values: Array, groups: Array) -> Array:
        return np.bincount(groups, values)[groups]

    features = {
        "EgivenF": np.log(counts / total(counts, groups)),
        "FgivenE": np.log(counts / total(counts, grammar.target_groups())),
        "LexEgivenF": np.log(lexical_e / counts),
        "LexFgivenE": np.log(lexical_f / counts),
        "RulePenalty": 1,
        "Abstraction": grammar.arity > 0,
    }
    if config.count_features:
        features["LogCount"] = np.log1p(occurrences)
        features["Singleton"] = occurrences == 1
        features["SourceSingleton"] = total(occurrences, groups) == 1
    return grammar.with_features(features)
