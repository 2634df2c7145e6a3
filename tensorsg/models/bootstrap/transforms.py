"""The initial grammars, splitting, and the moves up the hierarchy. Sections are the paper's."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import Bitext
from tensorsg.data.text import InputError
from tensorsg.models.bootstrap.biterminals import Biterminals, tally
from tensorsg.models.bootstrap.grammar import TransductionGrammar

FIRST, LAST, FIRST_INVERTED, LAST_INVERTED = range(4)
"""An LTG's `[Q B]`, `[B Q]`, `<Q B>` and `<B Q>`."""
_PAIRS_AT_ONCE = 5000
_GENERATIONS = 64


def initial(bitext: Bitext, formalism: str) -> TransductionGrammar:
    """The bracketing grammar of section 2. Each sentence counts as having one empty token."""

    def cooccurrences(block: Bitext) -> tuple[Biterminals, Array]:
        n, m = block.source.lengths, block.target.lengths
        sizes = (n + 1) * (m + 1) - 1  # the last would be ε/ε
        pair = np.repeat(np.arange(len(block)), sizes)
        i, p = np.divmod(np.arange(len(pair)) - (np.cumsum(sizes) - sizes)[pair], m[pair] + 1)
        places = np.stack([pair, i, p, i < n[pair], p < m[pair]], 1)
        return tally([(Biterminals.at(block, places), np.ones((len(pair), 1)))])

    starts = range(0, len(bitext), _PAIRS_AT_ONCE)
    table, counts = tally(
        cooccurrences(bitext.select(slice(k, k + _PAIRS_AT_ONCE))) for k in starts
    )
    kinds = {"fstg": 1, "ltg": 4, "itg": 2}[formalism]
    rules, stop = np.full((kinds, 1, 1, 1), 0.5 / kinds), np.full(1, 0.5)
    return TransductionGrammar(formalism, table, counts / counts.sum(), rules, stop, np.ones(1))


@dataclass(frozen=True)
class PseudoCounts:
    """The Dirichlets' parameter for each new symbol, by the kind of symbol and its side of a rule.

    The smaller it is, the more unevenly a rule is shared.
    """

    nonterminal_left: float = 1000.0
    nonterminal_right: float = 1000.0
    preterminal_left: float = 0.5
    preterminal_right: float = 1000.0

    def __post_init__(self) -> None:
        if not all(0 < x < math.inf for x in vars(self).values()):
            raise InputError(f"pseudo-counts must be positive and finite, got {vars(self)}")


def split(
    grammar: TransductionGrammar, ways: int, counts: PseudoCounts, generator: np.random.Generator
) -> TransductionGrammar:
    """Section 4: each symbol becomes `ways` neighbouring ones, with a draw for each occurrence."""

    def share(weights: Array, axis: int, pseudo_count: float) -> Array:
        shares = generator.dirichlet(np.full(ways, pseudo_count), weights.shape)
        shared = np.moveaxis(weights[..., None] * shares, -1, axis + 1)
        return shared.reshape(*weights.shape[:axis], -1, *weights.shape[axis + 1 :])

    is_itg = grammar.formalism == "itg"
    rules = share(grammar.rules, 1, counts.nonterminal_left)
    rules = share(rules, 2, counts.nonterminal_right if is_itg else counts.preterminal_right)
    rules = share(rules, 3, counts.nonterminal_right)
    if is_itg:
        lexicon = share(grammar.lexicon * grammar.stop, 1, counts.nonterminal_left)
        stop = lexicon.sum(0)
    else:
        lexicon = share(grammar.lexicon, 1, counts.preterminal_left)
        stop = share(grammar.stop, 0, counts.nonterminal_left)
    root, promoted = share(grammar.root, 0, counts.nonterminal_right), grammar.promoted * ways
    return replace(
        grammar, lexicon=lexicon, rules=rules, stop=stop, root=root, promoted=promoted
    ).normalised()


def to_ltg(grammar: TransductionGrammar) -> TransductionGrammar:
    """Section 5: each of an FSTG's structural rules is shared evenly among four."""
    return replace(grammar, formalism="ltg", rules=np.repeat(grammar.rules / 4, 4, 0))


def canonical(grammar: TransductionGrammar) -> TransductionGrammar:
    """Section 5: an LTG with the same probability for every pair, whose singletons have
    preterminals of their own and attach their empty side at the same end as their words."""
    has_source, has_target = grammar.table.source.lengths > 0, grammar.table.target.lengths > 0
    kinds = has_source & has_target, ~has_target, ~has_source
    lexicon = np.concatenate([grammar.lexicon * rows[:, None] for rows in kinds], 1)
    old = grammar.rules
    source_only, target_only = np.zeros((2, *old.shape))
    source_only[FIRST] = old[FIRST] + old[FIRST_INVERTED]
    source_only[LAST] = old[LAST] + old[LAST_INVERTED]
    target_only[FIRST] = old[FIRST] + old[LAST_INVERTED]
    target_only[LAST] = old[LAST] + old[FIRST_INVERTED]
    rules = np.concatenate([old, source_only, target_only], 2) * lexicon.sum(0)[:, None]
    return replace(grammar, lexicon=lexicon, rules=rules).normalised()


def without_empty_rules(grammar: TransductionGrammar) -> TransductionGrammar:
    """Section 6: the ITG in normal form that equals an FSTG or LTG, given that the pair is not
    empty. Its symbols are the nonterminals and then the preterminals."""
    moves, n, p, _ = grammar.rules.shape
    continuing = np.zeros((4, n, p, n))
    continuing[:moves] = grammar.rules * (1 - grammar.stop)
    ending = grammar.rules.sum(0) @ grammar.stop  # [A, Q]: the rule's nonterminal is empty
    rules = np.zeros((2, n + p, n + p, n + p))
    rules[:, :n, n:, :n] = continuing[[FIRST, FIRST_INVERTED]]
    rules[:, :n, :n, n:] = continuing[[LAST, LAST_INVERTED]].swapaxes(2, 3)
    lexicon = np.concatenate([grammar.lexicon @ ending.T, grammar.lexicon], 1)
    stop = np.append(ending.sum(1), np.ones(p))
    root = np.append(grammar.root * (1 - grammar.stop), np.zeros(p))
    return TransductionGrammar("itg", grammar.table, lexicon, rules, stop, root, p).normalised()


def promote(
    grammar: TransductionGrammar, alpha: float, beta: Array | None = None
) -> TransductionGrammar:
    """Section 6: a former preterminal x keeps `alpha` of its mass, and with the rest rewrites as
    nonterminal y does, with probability `beta[y]` or `beta[x, y]`; by default uniform."""
    n = grammar.symbols - grammar.promoted
    mixture = np.eye(grammar.symbols)
    mixture[n:] *= alpha
    mixture[n:, :n] = (1 - alpha) * (1 / n if beta is None else beta)
    return replace(
        grammar,
        lexicon=(grammar.lexicon * grammar.stop) @ mixture.T,
        rules=np.einsum("xy,kybc->kxbc", mixture, grammar.rules),
        stop=mixture @ grammar.stop,
    ).normalised()


def coarsened(grammar: TransductionGrammar) -> TransductionGrammar:
    """An ITG's projection onto one former nonterminal and one former preterminal.

    Each symbol weighs as much as it is used in the first generations of a random derivation.
    """
    children = grammar.rules.sum((0, 3)) + grammar.rules.sum((0, 2))
    uses = grammar.root
    for _ in range(_GENERATIONS):
        uses = grammar.root + uses @ children
    is_promoted = np.arange(grammar.symbols) >= grammar.symbols - grammar.promoted
    member = np.stack([~is_promoted, is_promoted], 1)[:, : 1 + is_promoted.any()].astype(float)
    weighted = member * uses[:, None]
    return replace(
        grammar,
        lexicon=(grammar.lexicon * grammar.stop) @ weighted,
        rules=np.einsum(
            "kabc,ax,by,cz->kxyz", grammar.rules, weighted, member, member, optimize=True
        ),
        stop=grammar.stop @ weighted,
        root=grammar.root @ member,
        promoted=min(grammar.promoted, 1),
    ).normalised()
