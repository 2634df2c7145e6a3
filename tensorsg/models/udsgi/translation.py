"""UDSGI Dense and Dense+Sparse (section 6): an induced grammar under the shared decoder."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from tensorsg.arrays import Array
from tensorsg.data.arguments import Sentences, as_text
from tensorsg.data.corpus import Bitext, Text, offsets_of
from tensorsg.decoding import translator
from tensorsg.decoding.decoder import Decoder, Prepared
from tensorsg.decoding.translator import LONGEST
from tensorsg.grammar.chart import ABSENT, MATCH, node_spans
from tensorsg.grammar.parser import Parser, renumber
from tensorsg.grammar.rules import Grammar
from tensorsg.grammar.trie import Strings
from tensorsg.models.udsgi.features import boundary_scores, rule_features
from tensorsg.models.udsgi.rules import SEVERAL, as_grammar, is_abstract_singleton
from tensorsg.models.udsgi.weights import BE, PS, TEMPLATE_SHIFT, WORD_PAIR, SparseVector

__all__ = ["LONGEST", "Translator", "dense_grammar", "statistics", "with_summaries"]

SUMMARIES = ("RuleSummary", "WordPairSummary", "BoundarySummary")
_BOUNDARY = SUMMARIES[2]
_LEAST_COUNT = 1e-12


def usable(rules: Array, targets: int, singletons: bool = True) -> Array:
    """Each source side's most frequent rules among those that Chiang (2007) allows, which have a
    link between two words."""
    rows = np.flatnonzero(rules["links"].any(1) & (singletons | ~is_abstract_singleton(rules)))
    sides = rules["side"][rows]
    order = np.lexsort((-rules["expected"][rows], -rules["discoveries"][rows], sides))
    ranks = np.arange(len(rows)) - np.searchsorted(sides[order], sides[order])
    return rules[np.sort(rows[order[ranks < targets]])]


def dense_grammar(rules: Array, bitext: Bitext, count_features: bool = True) -> Grammar:
    """The features of Hiero's rules, with probabilities from the expected counts."""
    grammar, counts = as_grammar(rules, bitext), np.maximum(rules["expected"], _LEAST_COUNT)
    sources, targets = grammar.source_groups(), grammar.target_groups()
    features = {
        "EgivenF": np.log(counts / np.bincount(sources, counts)[sources]),
        "FgivenE": np.log(counts / np.bincount(targets, counts)[targets]),
        "LexEgivenF": rules["lex_e_given_f"],
        "LexFgivenE": rules["lex_f_given_e"],
        "RulePenalty": 1,
        "Abstraction": rules["arity"] > 0,
    }
    if count_features:
        pairs = rules["pair"].astype(np.int64)
        lowest, highest = np.full((2, sources.max(initial=0) + 1), [[2**31], [SEVERAL]])
        np.minimum.at(lowest, sources, pairs)
        np.maximum.at(highest, sources, pairs)
        features["LogCount"] = np.log1p(counts)
        features["Singleton"] = pairs != SEVERAL
        features["SourceSingleton"] = ((lowest == highest) & (lowest != SEVERAL))[sources]
    return grammar.with_features(features)


def with_summaries(
    dense: translator.Translator, rules: Array, weights: SparseVector
) -> "Translator":
    """Add the three summary features, at weight 0, to a system that has `rules` in that order."""
    h = rule_features(rules)
    is_pair = h.keys >> TEMPLATE_SHIFT == WORD_PAIR
    word_pairs = np.bincount(h.rows[is_pair], weights[h.keys[is_pair]], len(rules))
    # No rule has a boundary score of its own; the column names the feature.
    columns: dict[str, Any] = dict(
        zip(SUMMARIES, (weights[rules["key"]], word_pairs, 0), strict=True)
    )
    keys, values = weights.items()
    is_boundary = np.isin(keys >> TEMPLATE_SHIFT, [BE, PS])
    return Translator(
        dense.grammar.with_features(columns),
        dense.language_model,
        {**dense.weights, **dict.fromkeys(SUMMARIES, 0.0)},
        dense.parsing,
        dense.search,
        dense.notes,
        keys[is_boundary],
        values[is_boundary],
    )


class _TextParser(Parser):
    """The charts of one text, in which a unary rule above each X bears its span's boundary score.

    These rules are numbered after the parser's own, one for each distinct score.
    """

    def __init__(self, parser: Parser, text: Text, boundary: SparseVector) -> None:
        vars(self).update(vars(parser))
        self._parser, self._charts = parser, []
        source = Strings(renumber(text, parser.grammar.source_words), text.offsets)
        scores = []
        for k, chart in enumerate(parser.charts(text)):
            i, j = node_spans(chart)
            is_goal = (chart["group"] >= self.goal_groups[0]) & (
                chart["group"] < self.goal_groups[1]
            )
            nodes = np.unique(chart["head"][~is_goal])
            scores.append(boundary_scores(boundary, source[k], i[nodes], j[nodes]))
            self._charts.append((chart, nodes, scores[-1]))
        self._scores = np.unique(np.concatenate([np.zeros(0), *scores]))
        added = np.arange(len(self._scores), dtype=np.int32)
        ones = offsets_of(np.ones_like(added))
        self.target = Strings.join([parser.target, Strings(np.full_like(added, ~0), ones)])
        self.groups = Strings.join([parser.groups, Strings(len(parser) + added, ones)])

    def charts(self, text: Text) -> Iterable[Array]:
        for chart, nodes, scores in self._charts:
            moved, above = chart.copy(), np.zeros(len(nodes), MATCH)
            moved["head"] += np.searchsorted(nodes, chart["head"])
            for tail in ("first", "second"):
                moved[tail] += np.searchsorted(nodes, chart[tail], "right")
            above["first"], above["second"] = nodes + np.arange(len(nodes)), ABSENT
            above["head"] = above["first"] + 1
            above["group"] = len(self._parser.groups) + np.searchsorted(self._scores, scores)
            both = np.append(moved, above)
            yield both[np.argsort(both["head"], kind="stable")]

    def features(self, rules: Array) -> NDArray[np.float64]:
        added, rows = rules >= len(self._parser), np.zeros((len(rules), len(self.feature_names)))
        rows[~added] = self._parser.features(rules[~added])
        column = self.feature_names.index(_BOUNDARY)
        rows[added, column] = self._scores[rules[added] - len(self._parser)]
        return rows


class _BoundaryDecoder(Decoder):
    def __init__(self, plain: Decoder, boundary: SparseVector) -> None:
        super().__init__(plain.parser, plain.language_model, plain.config)
        self._boundary = boundary

    def prepare(self, source: Sentences) -> Prepared:
        source = as_text(source)
        parser = _TextParser(self.parser, source, self._boundary)
        return Decoder(parser, self.language_model, self.config).prepare(source)


@dataclass(frozen=True, eq=False)
class Translator(translator.Translator):
    """A Dense+Sparse system: it also has the weights of the phrase-boundary features."""

    boundary_keys: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    boundary_weights: Array = field(default_factory=lambda: np.zeros(0))

    KIND: ClassVar[str] = "udsgi"
    ARRAYS: ClassVar[tuple[str, ...]] = ("boundary_keys", "boundary_weights")

    def __post_init__(self) -> None:
        if np.shape(self.boundary_keys) != np.shape(self.boundary_weights):
            raise ValueError("the boundary weights do not match their keys")

    @cached_property
    def decoder(self) -> Decoder:
        plain = Decoder(Parser(self.grammar, self.parsing), self.language_model, self.search)
        return _BoundaryDecoder(plain, SparseVector(self.boundary_keys, self.boundary_weights))


def statistics(grammar: Grammar) -> dict[str, dict[str, float]]:
    """Table 1: for each type of rule, how many there are and their mean numbers of words."""
    arity, target = grammar.arity, grammar.target
    swaps = np.zeros(len(grammar), bool)
    first_gaps = target.symbols[target.symbols < 0][offsets_of(arity)[:-1][arity == 2]]
    swaps[arity == 2] = first_gaps == ~1
    types = {
        "Phrase": arity == 0,
        "One-NT": arity == 1,
        "Two-NT-Mono": (arity == 2) & ~swaps,
        "Two-NT-Swap": swaps,
        "All": arity >= 0,
    }
    words = {"source_words": grammar.source.lengths - arity, "target_words": target.lengths - arity}
    return {
        name: {"rules": int(mask.sum())}
        | {side: float(x[mask].sum() / max(mask.sum(), 1)) for side, x in words.items()}
        for name, mask in types.items()
    }
