"""Rules with their inner word links, as records; and G', the cache of those discovered."""

from typing import Any, NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import Bitext, offsets_of
from tensorsg.data.table import Table, slot_of
from tensorsg.grammar.rules import Grammar
from tensorsg.grammar.trie import Strings
from tensorsg.jit import helper, kernel
from tensorsg.models.udsgi.weights import with_room

MAX_SOURCE, MAX_TARGET = 5, 10
"""Words and nonterminals on each side of a rule."""
SEVERAL = END = -1

RULE_RECORD = np.dtype(
    [
        ("key", "i8"),  # a hash of both sides, and the key of the rule's own feature
        ("side", "i8"),  # a hash of the source side
        ("lex_e_given_f", "f8"),
        ("lex_f_given_e", "f8"),
        ("expected", "f8"),  # its expected count under p(d | t, s), summed over its discoveries
        ("discoveries", "i4"),
        ("pair", "i4"),  # the sentence pair that it was discovered in, or SEVERAL
        ("next", "i4"),  # the next retained rule with its source side, or END
        ("source", "i4", MAX_SOURCE),  # symbols as in a `Grammar`
        ("target", "i4", MAX_TARGET),
        ("links", "u1", MAX_TARGET),  # for each target symbol, a bit for each source symbol
        ("source_size", "u1"),
        ("target_size", "u1"),
        ("arity", "u1"),
        ("retained", "?"),  # it is among the most frequent rules with its source side
    ],
    align=True,
)


def as_grammar(rules: Array, bitext: Bitext) -> Grammar:
    """Without features."""

    def side(name: str) -> Strings:
        symbols, sizes = rules[name], rules[f"{name}_size"]
        return Strings(symbols[np.arange(symbols.shape[1]) < sizes[:, None]], offsets_of(sizes))

    words = bitext.source.vocabulary, bitext.target.vocabulary
    lhs, features = np.zeros(len(rules), np.int32), np.zeros((len(rules), 0), np.float32)
    return Grammar(("X",), *words, lhs, side("source"), side("target"), (), features)


class _Store(NamedTuple):
    rules: Array
    rows: Table  # from a rule's key to its row
    sides: Table  # from a source side to the row of its first retained rule


@helper
def _retain(store: _Store, row: int, targets: int) -> None:
    """Put a rule first in its side's list, if there is room or it beats the least frequent."""
    rules, slot = store.rules, slot_of(store.sides.keys, store.rules[row].side)
    first = store.sides.values[slot, 0] if store.sides.keys[slot] else END
    size, weakest, before_weakest, before, at = 0, first, END, END, first
    while at != END:
        if rules[at].discoveries <= rules[weakest].discoveries:
            weakest, before_weakest = at, before
        size, before, at = size + 1, at, rules[at].next
    if size >= targets:
        if rules[row].discoveries <= rules[weakest].discoveries:
            return
        rules[weakest].retained = False
        if before_weakest == END:
            first = rules[weakest].next
        else:
            rules[before_weakest].next = rules[weakest].next
    rules[row].next, rules[row].retained = first, True
    store.sides.keys[slot], store.sides.values[slot, 0] = rules[row].side, row


@helper
def _is_linked(rule: Any) -> bool:
    links = 0
    for at in range(rule.target_size):
        links |= rule.links[at]
    return links != 0


@helper
def _has_better_links(new: Any, old: Any) -> bool:
    """Any links beat none, which would bar the rule from translation."""
    if _is_linked(new) != _is_linked(old):
        return _is_linked(new)
    return new.lex_e_given_f + new.lex_f_given_e > old.lex_e_given_f + old.lex_f_given_e


@kernel()
def _discover(store: _Store, size: int, found: Array, targets: int) -> int:
    """Merge rules into the store, and return its new size."""
    for k in range(len(found)):
        new, slot = found[k], slot_of(store.rows.keys, found[k].key)
        if store.rows.keys[slot] == 0:
            store.rows.keys[slot], store.rows.values[slot, 0] = new.key, size
            store.rules[size] = new
            store.rules[size].retained = False
            size += 1
        else:
            old = store.rules[store.rows.values[slot, 0]]
            old.discoveries += new.discoveries
            old.expected += new.expected
            old.pair = old.pair if old.pair == new.pair else SEVERAL
            if _has_better_links(new, old):
                old.lex_e_given_f, old.lex_f_given_e = new.lex_e_given_f, new.lex_f_given_e
                for at in range(MAX_TARGET):
                    old.links[at] = new.links[at]
        row = store.rows.values[slot, 0]
        if not store.rules[row].retained:
            _retain(store, row, targets)
    return size


@kernel()
def _neighbours(store: _Store, own: Array, starts: Array, rules: Array, offsets: Array) -> None:
    size = 0
    for group in range(len(starts) - 1):
        for k in range(starts[group], starts[group + 1]):
            rules[size] = own[k]
            size += 1
        slot = slot_of(store.sides.keys, own[starts[group]].side)
        at = store.sides.values[slot, 0] if store.sides.keys[slot] else END
        while at != END:
            is_new = True
            for k in range(starts[group], starts[group + 1]):
                is_new &= own[k].key != store.rules[at].key
            if is_new:
                rules[size] = store.rules[at]
                size += 1
            at = store.rules[at].next
        offsets[group + 1] = size


def _table(keys: Array, rows: Array) -> Table:
    return Table.of(keys, rows.astype(np.int32)[:, None])


class RuleCache:
    """G' of section 4.4: at most `limit` rules, of which each source side retains `targets`.

    A rule that is not retained goes on being counted until the cache is full. Each rule has the
    links that gave it the best lexical weights, and has none only if it was never found with any.
    """

    def __init__(self, limit: int, targets: int, rules: Array | None = None) -> None:
        """`rules` restores another cache's."""
        self.limit, self.targets = limit, targets
        self._restore(np.zeros(0, RULE_RECORD) if rules is None else rules.copy())

    def _restore(self, rules: Array) -> None:
        is_first = rules["retained"].copy()
        following = rules["next"][is_first]
        is_first[following[following != END]] = False
        sides = _table(rules["side"][is_first], np.flatnonzero(is_first))
        self._store = _Store(rules, _table(rules["key"].copy(), np.arange(len(rules))), sides)
        self._size = len(rules)

    def __len__(self) -> int:
        return self._size

    @property
    def rules(self) -> Array:
        return self._store.rules[: self._size]

    def add(self, found: Array) -> Array:
        """G' + G(H), line 5 of algorithm 1. Returns the keys of any rules that had to go."""
        self._merge(found)
        return self._evict() if self._size > self.limit else np.zeros(0, np.int64)

    def _merge(self, found: Array) -> None:
        rules, rows, sides = self._store
        needed = self._size + len(found)
        if needed > len(rules):
            rules = np.zeros(max(needed, min(2 * needed, self.limit * 65 // 64)), RULE_RECORD)
            rules[: self._size] = self.rules
        self._store = _Store(rules, with_room(rows, needed), with_room(sides, needed))
        self._size = _discover(self._store, self._size, found, self.targets)

    def _evict(self) -> Array:
        """The paper's two cuts. So that the next is far off, the least frequent rules then go
        until a quarter of the cache is free."""
        rules = self.rules
        kept = np.flatnonzero(rules["retained"] & ~is_abstract_singleton(rules))
        kept = kept[np.argsort(-rules["discoveries"][kept], kind="stable")[: 3 * self.limit // 4]]
        evicted, survivors = np.delete(rules["key"], kept), rules[kept]
        del rules
        self._restore(np.zeros(0, RULE_RECORD))
        self._merge(survivors)
        return evicted

    def neighbours(self, own: Array, starts: Array) -> tuple[Array, Array]:
        """Equation 6, for groups of rules that have one source side each, beginning at `starts`.

        Returns each group followed by its side's other retained rules, and where these begin.
        """
        room = len(own) + min(self.targets, self._size) * (len(starts) - 1)
        rules, offsets = np.empty(room, RULE_RECORD), np.zeros(len(starts), np.int64)
        _neighbours(self._store, own, starts, rules, offsets)
        return rules[: offsets[-1]], offsets


def is_abstract_singleton(rules: Array) -> Any:
    """Which rules have a nonterminal, and were discovered in only one sentence pair."""
    return (rules["arity"] > 0) & (rules["pair"] != SEVERAL)
