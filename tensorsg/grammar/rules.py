"""The rule table."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tensorsg.arrays import Array
from tensorsg.data.corpus import Vocabulary
from tensorsg.data.errors import warn
from tensorsg.grammar.trie import Strings, Trie, integers

MAX_ARITY = 2
_MAX_FEATURES = 1000


class Nonterminal(NamedTuple):
    """A gap on one side of a `Rule`.

    Attributes:
        label: The left-hand side of the rules that may fill it.
        link: A number that pairs it with the same gap on the rule's other side.

    Examples:
        >>> from tensorsg.grammar.rules import Grammar, Nonterminal, Rule
        >>> gap = Nonterminal("X", 1)
        >>> Grammar.from_rules([Rule("X", ["ne", gap, "pas"], ["not", gap], {})]).arity.tolist()
        [1]
    """

    label: str
    link: int


class Rule(NamedTuple):
    """One synchronous rule, as a `Grammar` takes it and gives it back.

    Give each side as a list: a bare string would be read as a word for each character.

    Attributes:
        lhs: The label of its left-hand side.
        source: A list of words and of up to two `Nonterminal`s. Every string in it is a word.
        target: A list of words and of the same nonterminals, in any order.
        features: Values by name. A feature that a rule lacks is 0.

    Examples:
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> Grammar.from_rules([Rule("X", ["neko"], ["a", "cat"], {"EgivenF": -0.5})])[0]
        Rule(lhs='X', source=['neko'], target=['a', 'cat'], features={'EgivenF': -0.5})
    """

    lhs: str
    source: Sequence[str | Nonterminal]
    target: Sequence[str | Nonterminal]
    features: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Grammar:
    """A table of synchronous rules with up to two nonterminals, in arrays with a row for each rule.

    Make one with `from_rules`, `read_grammar` or `extract_grammar`. `len(grammar)` counts the
    rules, and indexing and iteration give `Rule`s. A phrase table is a grammar with no
    nonterminals.

    Attributes:
        labels: The names of the nonterminals.
        source_words: The vocabulary of the source sides.
        target_words: That of the target sides.
        lhs: `[rules]`: each left-hand side's place in `labels`.
        source: `source[r]` is the symbols of rule `r`'s source side. One from 0 up is a word, and
            `~k` (that is, `-1 - k`) is a nonterminal with the label `labels[k]`.
        target: Likewise, but here `~k` is linked to the source's nonterminal number `k`, from 0.
        feature_names: The name of each column of `features`.
        features: `[rules, features]`.

    Raises:
        ValueError: The shapes disagree, a symbol is out of range, or two features share a name.

    Examples:
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> rules = [Rule("X", ["neko"], ["cat"], {"Count": 3}), Rule("X", ["neko"], ["puss"], {})]
        >>> grammar = Grammar.from_rules(rules).with_features({"Bias": 1})
        >>> grammar.feature_names, grammar.features.tolist()
        (('Count', 'Bias'), [[3.0, 1.0], [0.0, 1.0]])
        >>> saved = grammar.select(grammar.feature("Count") > 0).to_saved()
        >>> [rule.target for rule in Grammar.from_saved(*saved)]
        [['cat']]
    """

    labels: tuple[str, ...]
    source_words: Vocabulary
    target_words: Vocabulary
    lhs: NDArray[np.int32]
    source: Strings
    target: Strings
    feature_names: tuple[str, ...]
    features: NDArray[np.floating[Any]]

    def __post_init__(self) -> None:
        rules, names = len(self.lhs), self.feature_names
        if (len(self.source), len(self.target), *self.features.shape) != (*[rules] * 3, len(names)):
            raise ValueError(f"{rules} rules need as many sides, and {len(names)} features each")
        if len(set(names)) < len(names):
            raise ValueError(f"feature names must differ, got {names}")
        for what, values, low, high in [
            ("lhs", self.lhs, 0, len(self.labels)),
            ("source", self.source.symbols, -len(self.labels), len(self.source_words)),
            ("target", self.target.symbols, -MAX_ARITY, len(self.target_words)),
        ]:
            if len(values) and not low <= values.min() <= values.max() < high:
                raise ValueError(f"{what} has a symbol outside the range {low} to {high - 1}")

    @classmethod
    def from_rules(cls, rules: Iterable[Rule]) -> "Grammar":
        """Pack rules into a table, in their order.

        Raises:
            ValueError: A rule has over two nonterminals, or does not have each once on each side
                with the same label; or there are over 1,000 feature names.
        """
        builder = GrammarBuilder()
        for rule in rules:
            builder.add(rule)
        return builder.finish()

    def __len__(self) -> int:
        return len(self.lhs)

    def __getitem__(self, k: int) -> Rule:
        k = range(len(self))[k]
        symbols = self.source[k].tolist()
        labels = [self.labels[~x] for x in symbols if x < 0]
        gaps = [Nonterminal(label, link) for link, label in enumerate(labels, 1)]
        in_order = iter(gaps)
        return Rule(
            self.labels[self.lhs[k]],
            [self.source_words.words[x] if x >= 0 else next(in_order) for x in symbols],
            [self.target_words.words[x] if x >= 0 else gaps[~x] for x in self.target[k].tolist()],
            dict(zip(self.feature_names, self.features[k].tolist(), strict=True)),
        )

    def __iter__(self) -> Iterator[Rule]:
        return map(self.__getitem__, range(len(self)))

    @property
    def arity(self) -> NDArray[np.int32]:
        """`[rules]`: each rule's number of nonterminals."""
        return self.source.count(self.source.symbols < 0)

    def feature(self, name: str) -> Array:
        """`[rules]`: one feature's values."""
        return self.features[:, self.feature_names.index(name)]

    def select(self, which: ArrayLike | slice) -> "Grammar":
        """The rules at some indices, a mask or a slice."""
        rows: Any = which
        source, target = self.source.select(which), self.target.select(which)
        return replace(
            self, lhs=self.lhs[rows], source=source, target=target, features=self.features[rows]
        )

    def with_features(self, columns: Mapping[str, ArrayLike]) -> "Grammar":
        """The same rules with features added or replaced, each a number or of shape `[rules]`."""
        names = tuple(dict.fromkeys([*self.feature_names, *columns]))
        features = np.zeros((len(self), len(names)), self.features.dtype)
        features[:, : len(self.feature_names)] = self.features
        for name, values in columns.items():
            features[:, names.index(name)] = values
        return replace(self, feature_names=names, features=features)

    def source_groups(self) -> NDArray[np.int32]:
        """`[rules]`: a number shared by the rules with one left-hand side and one source side."""
        trie = Trie()
        return trie.add(self.source, trie.step(0, self.lhs))

    def target_groups(self) -> NDArray[np.int32]:
        """`[rules]`: likewise for the target side, whose nonterminals count by label alone."""
        symbols = self.target.symbols.copy()
        gaps = np.flatnonzero(symbols < 0)
        arity = self.arity
        first_gap = np.repeat(np.cumsum(arity) - arity, arity)
        symbols[gaps] = self.source.symbols[self.source.symbols < 0][first_gap + ~symbols[gaps]]
        trie = Trie()
        return trie.add(Strings(symbols, self.target.offsets), trie.step(0, self.lhs))

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """A dict for JSON and a dict of arrays, as a stage of `Stages.run` returns them."""
        config = {
            "labels": self.labels,
            "source_words": self.source_words.words,
            "target_words": self.target_words.words,
            "features": self.feature_names,
        }
        return config, {
            "lhs": self.lhs,
            "source": self.source.symbols,
            "source_offsets": self.source.offsets,
            "target": self.target.symbols,
            "target_offsets": self.target.offsets,
            "features": self.features,
        }

    @classmethod
    def from_saved(cls, config: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Grammar":
        """The grammar whose `to_saved` gave these."""
        return cls(
            tuple(config["labels"]),
            Vocabulary(config["source_words"]),
            Vocabulary(config["target_words"]),
            integers(arrays["lhs"], np.int32),
            Strings.checked(arrays["source"], arrays["source_offsets"]),
            Strings.checked(arrays["target"], arrays["target_offsets"]),
            tuple(config["features"]),
            arrays["features"],
        )


def _numbering() -> dict[str, int]:
    return defaultdict(count().__next__)


class GrammarBuilder:
    """Packs rules into arrays one at a time."""

    def __init__(self) -> None:
        self._labels, self._source_words, self._target_words = (_numbering() for _ in range(3))
        self._lhs, self._source, self._target = array("i"), array("i"), array("i")
        self._source_ends, self._target_ends = array("q", [0]), array("q", [0])
        self._columns: dict[str, tuple[array[int], array[float]]] = {}

    def add(self, rule: Rule) -> None:
        if any(isinstance(side, str) and len(side) > 1 for side in (rule.source, rule.target)):
            warn("a rule's side is a string, so each character is a word; give a list of words")
        gaps = [x for x in rule.source if not isinstance(x, str)]
        if len(gaps) > MAX_ARITY:
            raise ValueError(f"a rule may have {MAX_ARITY} nonterminals, not {len(gaps)}")
        linked = sorted(x for x in rule.target if not isinstance(x, str))
        if sorted(gaps) != linked or len({x.link for x in gaps}) < len(gaps):
            raise ValueError("each nonterminal must occur once on each side, with the same label")
        for name, value in rule.features.items():
            if name not in self._columns:
                if len(self._columns) == _MAX_FEATURES:
                    raise ValueError(f"a grammar may have at most {_MAX_FEATURES} feature names")
                self._columns[name] = array("q"), array("d")
            self._columns[name][0].append(len(self._lhs))
            self._columns[name][1].append(value)
        self._lhs.append(self._labels[rule.lhs])
        self._source.extend(
            self._source_words[x] if isinstance(x, str) else ~self._labels[x.label]
            for x in rule.source
        )
        self._target.extend(
            self._target_words[x] if isinstance(x, str) else ~gaps.index(x) for x in rule.target
        )
        self._source_ends.append(len(self._source))
        self._target_ends.append(len(self._target))

    def drop(self, names: Iterable[str]) -> None:
        """Forget these features."""
        for name in names:
            self._columns.pop(name, None)

    def finish(self) -> Grammar:
        features = np.zeros((len(self._lhs), len(self._columns)))
        for column, (rows, values) in enumerate(self._columns.values()):
            features[np.asarray(rows), column] = values
        return Grammar(
            tuple(self._labels),
            Vocabulary(self._source_words),
            Vocabulary(self._target_words),
            np.array(self._lhs, np.int32),
            Strings(np.array(self._source, np.int32), np.array(self._source_ends, np.int64)),
            Strings(np.array(self._target, np.int32), np.array(self._target_ends, np.int64)),
            tuple(self._columns),
            features,
        )
