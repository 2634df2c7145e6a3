"""UDSGI Dense and Dense+Sparse (section 6): an induced grammar under the shared decoder."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import Bitext, offsets_of
from tensorsg.decoding import translator
from tensorsg.decoding.decoder import Decoder, SpanFeature
from tensorsg.decoding.translator import LONGEST
from tensorsg.grammar.parser import Parser
from tensorsg.grammar.rules import Grammar
from tensorsg.models.udsgi.features import boundary_scores, rule_features
from tensorsg.models.udsgi.rules import SEVERAL, as_grammar, is_abstract_singleton
from tensorsg.models.udsgi.weights import BE, PS, TEMPLATE_SHIFT, WORD_PAIR, SparseVector

__all__ = ["LONGEST", "Translator", "dense_grammar", "statistics", "with_summaries"]

SUMMARIES = ("RuleSummary", "WordPairSummary", "BoundarySummary")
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
        weights = SparseVector(self.boundary_keys, self.boundary_weights)
        boundary = SpanFeature(SUMMARIES[2], partial(boundary_scores, weights))
        parser = Parser(self.grammar, self.parsing)
        return Decoder(parser, self.language_model, self.search, boundary)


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
