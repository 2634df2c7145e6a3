"""A grammar, indexed for parsing, with its glue and pass-through rules."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np
from numpy.typing import NDArray

from tensorsg.arrays import Array
from tensorsg.data.corpus import Text, Vocabulary, offsets_of
from tensorsg.data.text import InputError
from tensorsg.grammar.chart import ABSENT, MATCH, Index, Scratch, fill_chart
from tensorsg.grammar.rules import MAX_ARITY, Grammar
from tensorsg.grammar.trie import Strings, Trie

COPY = ~MAX_ARITY
"""On the target side of a pass-through rule: the source word that it covers."""

_MAX_CHART_CELLS = 2**28


@dataclass(frozen=True)
class ParserConfig:
    """What a derivation may be.

    Args:
        start: The labels that may be at the top of a derivation; by default all.
        glue: Allow several derivations side by side, in order.
        pass_through: Copy each word that has no rule of its own.
        max_span: The most source words under one of the grammar's rules; None for no limit.

    Examples:
        >>> from tensorsg.grammar.parser import Parser, ParserConfig
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> grammar = Grammar.from_rules([Rule("X", ["neko"], ["cat"], {})])
        >>> len(Parser(grammar)), len(Parser(grammar, ParserConfig(glue=False, pass_through=False)))
        (4, 2)
    """

    start: list[str] | None = None
    glue: bool = True
    pass_through: bool = True
    max_span: int | None = 15

    def __post_init__(self) -> None:
        if self.max_span is not None and self.max_span < 1:
            raise InputError(f"max_span must be positive, got {self.max_span}")


class Parser:
    """A grammar that is indexed for `parse`, `parse_pairs` and `Decoder`.

    Rules keep their numbers, and those that the parser adds come after them; `len(parser)` counts
    both. With a goal G that is none of the grammar's labels, the added rules are, in order:

    1. G -> A, for each start label A;
    2. with `glue`, G -> G A for each start label, which has the feature Glue;
    3. with `pass_through`, A -> w/w for each label, which has the feature PassThrough and copies
       any word that has no rule of its own.

    Attributes:
        grammar: The rules that it was given.
        config: What a derivation may be.
        feature_names: The grammar's, and then Glue and PassThrough.

    Raises:
        InputError: A rule has an empty source side or a feature that is not finite, unary rules
            form a cycle, or `config.start` names a label that the grammar lacks.

    Examples:
        >>> import numpy as np
        >>> from tensorsg.grammar.parser import Parser
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> parser = Parser(Grammar.from_rules([Rule("X", ["neko"], ["cat"], {"Count": 3})]))
        >>> parser.scores({"Count": 2, "Glue": -1, "PassThrough": -5}).tolist()
        [6.0, 0.0, -1.0, -5.0]
        >>> parser.feature_names, parser.features(np.array([0, 2])).tolist()
        (('Count', 'Glue', 'PassThrough'), [[3.0, 0.0, 0.0], [0.0, 1.0, 0.0]])
    """

    def __init__(self, grammar: Grammar, config: ParserConfig | None = None) -> None:
        _check_sides(grammar)
        config = config or ParserConfig()
        self.grammar, self.config = grammar, config
        labels = grammar.labels or ("X",)
        starts = set(labels if config.start is None else config.start)
        if not starts or not starts <= set(labels):
            raise InputError(f"start must name some of the labels {labels}, got {sorted(starts)}")
        can_start = np.array([label in starts for label in labels])

        trie = Trie()
        paths = trie.step(trie.add(grammar.source), ~(len(labels) + grammar.lhs))
        sizes = np.bincount(paths, minlength=trie.size)
        group_at = np.cumsum(sizes > 0, dtype=np.int32) - 1
        sizes = sizes[sizes > 0]

        # Three kinds of added rule for each label, each rule a group by itself.
        copies = np.full(len(labels), config.pass_through)
        wanted = np.stack([can_start, can_start & config.glue, copies])
        added = np.where(wanted, len(sizes) + np.cumsum(wanted).reshape(3, -1) - 1, ABSENT)
        self._kinds = np.nonzero(wanted)[0]
        targets = Strings.from_lists([[~0], [~0, ~1], [COPY]]).select(self._kinds)
        self.target = Strings.join([grammar.target, targets])
        rules = np.append(np.argsort(paths, kind="stable"), np.arange(len(grammar), len(self)))
        self.groups = Strings(
            rules.astype(np.int32), offsets_of(np.append(sizes, np.ones_like(self._kinds)))
        )
        self.goal_groups = len(sizes), len(sizes) + int(wanted[:2].sum())
        self.feature_names = tuple(dict.fromkeys([*grammar.feature_names, "Glue", "PassThrough"]))
        order, leads_to_start = _unary_order(grammar, can_start)
        self._index = Index(trie.slots, group_at, order, can_start, leads_to_start, *added)
        self._room = 4096

    def __len__(self) -> int:
        """The number of rules, with the added ones."""
        return len(self.target)

    def features(self, rules: Array) -> NDArray[np.float64]:
        """`[len(rules), len(feature_names)]`: the features of the rules with these numbers."""
        own, names = rules < len(self.grammar), self.feature_names
        rows = np.zeros((len(rules), len(names)))
        rows[own, : len(self.grammar.feature_names)] = self.grammar.features[rules[own]]
        kinds = self._kinds[rules[~own] - len(self.grammar)]
        rows[~own, names.index("Glue")] = kinds == 1
        rows[~own, names.index("PassThrough")] = kinds == 2
        return rows

    def scores(self, weights: Mapping[str, float]) -> NDArray[np.float64]:
        """`[len(parser)]`: every rule's weighted sum of features. A missing weight is 0.

        Raises:
            InputError: A weight is not finite, or names no feature.
        """
        vector = weight_vector(weights, self.feature_names)
        own = self.grammar.features @ vector[: len(self.grammar.feature_names)]
        return np.append(own, self.features(np.arange(len(self.grammar), len(self))) @ vector)

    @cached_property
    def signatures(self) -> NDArray[np.uint64]:
        # A Bloom filter of each rule's target words, in the order of `groups.symbols`.
        return signatures(self.target)[self.groups.symbols]

    def charts(self, text: Text) -> Iterable[Array]:
        """Each sentence's `MATCH` records; none if it has no derivation."""
        words = Strings(renumber(text, self.grammar.source_words), text.offsets)
        return (self._chart(words[k]) for k in range(len(words)))

    def _chart(self, words: Array) -> Array:
        width, labels = (
            min(len(words), self.config.max_span or len(words)),
            len(self._index.can_start),
        )
        if len(words) * width * (labels + 4) > _MAX_CHART_CELLS:
            raise InputError(f"a sentence of {len(words)} words is too long to parse; split it")
        while True:
            chart = Scratch.make(len(words), width, labels, self._room)
            fill_chart(self._index, chart, words)
            if chart.used.max() <= self._room:
                parsed = chart.goal_at[-1] != ABSENT
                return chart.matches[: chart.used[1]].copy() if parsed else np.empty(0, MATCH)
            self._room = 2 * int(chart.used.max())


def renumber(text: Text, vocabulary: Vocabulary) -> NDArray[np.int32]:
    """The tokens' numbers in another vocabulary; -1 where it lacks them."""
    if text.vocabulary is vocabulary:
        return np.array(text.ids)
    return vocabulary.lookup(text.vocabulary.words)[text.ids]


def signatures(strings: Strings) -> NDArray[np.uint64]:
    bits = np.uint64(1) << (strings.symbols & 63).astype(np.uint8)
    bits[strings.symbols < 0] = 0
    return strings.reduce(np.bitwise_or, bits)


def weight_vector(weights: Mapping[str, float], names: tuple[str, ...]) -> NDArray[np.float64]:
    if unknown := sorted(set(weights) - set(names)):
        raise InputError(f"there is no feature {unknown[0]!r}; there are {', '.join(names)}")
    vector = np.array([weights.get(name, 0.0) for name in names], np.float64)
    if not np.isfinite(vector).all():
        raise InputError(f"weights must be finite, got {dict(weights)}")
    return vector


def _check_sides(grammar: Grammar) -> None:
    """Compiled loops trust these facts, which a grammar made from arrays might lack."""
    arity, target = grammar.arity, grammar.target
    faults = {
        "has an empty source side, which cannot be parsed": grammar.source.lengths == 0,
        f"has more than {MAX_ARITY} nonterminals": arity > MAX_ARITY,
        "does not have each nonterminal once on each side": np.any(
            [target.count(target.symbols == ~k) != (arity > k) for k in range(MAX_ARITY)], 0
        ),
        "has a feature that is not finite": ~np.isfinite(grammar.features).all(1),
    }
    for fault, rules in faults.items():
        if rules.any():
            raise InputError(f"rule {rules.argmax() + 1} of the grammar {fault}")


def _unary_order(grammar: Grammar, can_start: Array) -> tuple[Array, Array]:
    """The labels, children first; and those from which unary rules lead to a start label."""
    firsts = grammar.source.symbols[grammar.source.offsets[:-1]]
    unary = (grammar.source.lengths == 1) & (firsts < 0)
    children: dict[int, list[int]] = {label: [] for label in range(len(can_start))}
    for above, below in np.unique(np.stack([grammar.lhs[unary], ~firsts[unary]], 1), axis=0):
        children[above].append(below)
    try:
        order = list(TopologicalSorter(children).static_order())
    except CycleError as error:
        cycle = " -> ".join(grammar.labels[label] for label in reversed(error.args[1]))
        raise InputError(f"the grammar's unary rules form a cycle: {cycle}") from None
    leads_to_start = can_start.copy()
    for label in reversed(order):
        leads_to_start[children[label]] |= leads_to_start[label]
    return np.array(order, np.int64), leads_to_start
