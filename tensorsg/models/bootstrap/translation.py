"""A trained grammar as rules for the shared decoder."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.text import InputError
from tensorsg.grammar.rules import Grammar
from tensorsg.grammar.trie import Strings, Trie
from tensorsg.models.bootstrap.biparser import ONCE, Biparser
from tensorsg.models.bootstrap.grammar import TransductionGrammar
from tensorsg.models.bootstrap.transforms import coarsened, without_empty_rules

START = "S"
WEIGHTS = {
    "Structure": 0.1,
    "Biterminal": 0.1,
    "EgivenF": 0.6,
    "FgivenE": 0.7,
    "Inverted": 0.0,
    "Phrase": 2.0,
    "Once": -2.0,
    "Insertion": 2.0,
    "Deletion": -1.5,
}
"""The rules' features, and the weights that tuning starts from. Structure and Biterminal add up to
the derivation's log probability. As in Hiero, F is the source and E the target."""


@dataclass(frozen=True)
class RulesConfig:
    """Which of the grammar the decoder gets.

    Args:
        symbols: A grammar with more is projected onto one nonterminal and one preterminal.
        min_count: The least smoothed expected count of a biterminal.
        insertions: How many biterminals with no source words to keep, the likeliest ones.
    """

    symbols: int = 4
    min_count: float = 0.01
    insertions: int = 20

    def __post_init__(self) -> None:
        if self.symbols < 2 or self.insertions < 0 or not self.min_count >= 0:
            raise InputError("symbols must be at least 2; min_count and insertions not negative")


def decoder_rules(model: Biparser, config: RulesConfig) -> Grammar:
    """The smoothed grammar in ITG normal form.

    The decoder parses the source, so a rule whose child has no source words becomes a unary rule.
    To keep those from forming cycles, symbol k has two labels: `Bk` for a node that such a rule did
    not build, and `Ak` for any node. The start label is `START`.
    """
    itg = model.smoothed
    itg = itg.normalised() if itg.formalism == "itg" else without_empty_rules(itg)
    if itg.symbols > config.symbols:
        itg = coarsened(itg)
    counts = model.pooled().probabilities[:, 0] * model.counts.sum()
    builder = _Rules(model, itg, counts)
    has_source, is_kept = itg.table.source.lengths > 0, counts >= config.min_count
    insertions = np.flatnonzero(is_kept & ~has_source)
    insertions = insertions[np.argsort(-counts[insertions], kind="stable")[: config.insertions]]
    parts = [
        builder.lexical(np.flatnonzero(is_kept & has_source)),
        *builder.structural(),
        *builder.insertions(insertions),
    ]
    return replace(
        parts[0],
        lhs=np.concatenate([x.lhs for x in parts]),
        source=Strings.join(x.source for x in parts),
        target=Strings.join(x.target for x in parts),
        features=np.concatenate([x.features for x in parts]),
    )


class _Rules:
    """Makes each kind of rule. Labels are numbered: the `A`s, the `B`s, then `START`."""

    def __init__(self, model: Biparser, itg: TransductionGrammar, counts: Array) -> None:
        self._once = ONCE * (1 - model.unseen)  # smoothing has scaled the counts
        self._model, self._itg, self._counts = model, itg, counts
        self._labels = (*(f"{kind}{k}" for kind in "AB" for k in range(itg.symbols)), START)

    def _make(self, lhs: Array, source: Strings, target: Strings, **features: Array) -> Grammar:
        columns = [np.broadcast_to(features.get(name, 0.0), len(lhs)) for name in WEIGHTS]
        words = self._model.source.vocabulary, self._model.target.vocabulary
        values = np.stack(columns, 1).astype(np.float64)
        return Grammar(
            self._labels, *words, lhs.astype(np.int32), source, target, tuple(WEIGHTS), values
        )

    def _conditional(self, given: Strings) -> Array:
        groups = Trie().add(given)
        return np.log(self._counts / np.bincount(groups, self._counts)[groups])

    def lexical(self, rows: Array) -> Grammar:
        itg = self._itg
        which, symbols = np.nonzero(itg.lexicon[rows] * itg.stop)
        rows, table = rows[which], itg.table.select(rows[which])
        return self._make(
            itg.symbols + symbols,
            table.source,
            table.target,
            Structure=np.log(itg.stop[symbols]),
            Biterminal=np.log(itg.lexicon[rows, symbols]),
            EgivenF=self._conditional(itg.table.source)[rows],
            FgivenE=self._conditional(itg.table.target)[rows],
            Phrase=np.ones(len(rows)),
            Once=self._counts[rows] < self._once,
            Deletion=table.target.lengths == 0,
        )

    def structural(self) -> Iterator[Grammar]:
        itg = self._itg
        inverted, a, b, c = used = np.nonzero(itg.rules)
        yield self._make(
            itg.symbols + a,
            _gaps(b, c),
            _gaps(inverted, 1 - inverted),
            Structure=np.log(itg.rules[used]),
            Inverted=inverted,
        )
        a = np.arange(itg.symbols)
        yield self._make(a, _gaps(itg.symbols + a), _gaps(0 * a))
        a = np.flatnonzero(itg.root)
        top = np.full(len(a), 2 * itg.symbols)
        yield self._make(top, _gaps(a), _gaps(0 * a), Structure=np.log(itg.root[a]))

    def insertions(self, rows: Array) -> Iterator[Grammar]:
        """Sums over the inserted child's symbol, and over its two places in the source."""
        itg = self._itg
        straight, inverted = itg.rules
        before = straight + inverted.swapaxes(1, 2)  # [A, inserted child, other child]
        after = straight.swapaxes(1, 2) + inverted
        for rules, is_before in ((before, True), (after, False)):
            structure = np.einsum("aqb,q->ab", rules, itg.stop)
            joint = np.einsum("aqb,rq->rab", rules, itg.lexicon[rows] * itg.stop)
            which, a, b = used = np.nonzero(joint)
            words = itg.table.target.select(rows[which])
            gaps = words.offsets[1:] if is_before else words.offsets[:-1]
            target = Strings(
                np.insert(words.symbols, gaps, ~0), words.offsets + np.arange(len(a) + 1)
            )
            yield self._make(
                a,
                _gaps(itg.symbols + b),
                target,
                Structure=np.log(structure[a, b]),
                Biterminal=np.log(joint[used] / structure[a, b]),
                EgivenF=self._conditional(itg.table.source)[rows[which]],
                FgivenE=self._conditional(itg.table.target)[rows[which]],
                Insertion=np.ones(len(a)),
            )


def _gaps(*columns: Array) -> Strings:
    """Sides that have only nonterminals, one from each column."""
    symbols = ~np.stack(columns, 1).astype(np.int32).ravel()
    return Strings(symbols, np.arange(0, len(symbols) + 1, len(columns)))
