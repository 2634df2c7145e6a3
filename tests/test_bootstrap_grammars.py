"""Bootstrapping's grammars, transforms and EM, against derivations that are listed one by one."""

import math
from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import pairwise, product

import numpy as np
import pytest
import torch

from tensorsg.data.corpus import Bitext, Text, Vocabulary
from tensorsg.grammar.trie import Strings
from tensorsg.models.bootstrap import transforms
from tensorsg.models.bootstrap.biterminals import Batch, Biterminals
from tensorsg.models.bootstrap.chunking import Chunker
from tensorsg.models.bootstrap.em import EM
from tensorsg.models.bootstrap.grammar import WEIGHTS, TransductionGrammar, terminal_scores
from tensorsg.models.bootstrap.pruning import Pruner
from tensorsg.models.bootstrap.transforms import PseudoCounts
from tensorsg.models.training import make_trainer

PHRASES = [(), (0,), (1,), (0, 1)]
ROWS = list(product(PHRASES, PHRASES))[1:]
PAIRS = [((0,), (1,)), ((0, 1), (1, 0)), ((0, 1, 1), (0,)), ((1, 0), ()), ((), (0, 1))]
FORMALISMS = ["fstg", "ltg", "itg"]


def bitext_of(pairs, words=2):
    sides = (Strings.from_lists(side) for side in zip(*pairs, strict=True))
    vocabulary = Vocabulary(map(str, range(words)))
    return Bitext(*(Text(x.symbols, x.offsets, vocabulary) for x in sides))


def table_of(rows):
    return Biterminals(*(Strings.from_lists(side) for side in zip(*rows, strict=True)))


def rows_of(table):
    return [(tuple(table.source[k]), tuple(table.target[k])) for k in range(len(table))]


def random_grammar(formalism, n=2, p=3):
    draw = np.random.default_rng(0).random
    kinds, p = {"fstg": (1, p), "ltg": (4, p), "itg": (2, n)}[formalism]
    parameters = draw((len(ROWS), p)), draw((kinds, n, p, n)), 3 * draw(n), draw(n)
    return TransductionGrammar(formalism, table_of(ROWS), *parameters).normalised()


def derivations(grammar, source, target):
    """Each one's probability, and its parts: (field, index), with the biterminals in order."""
    rows = {row: k for k, row in enumerate(rows_of(grammar.table))}

    def leaf(symbol, e, f):
        return [(("lexicon", (rows[e, f], symbol)),)] if (e, f) in rows else []

    @cache
    def node(a, e, f):
        end = (("stop", (a,)),)
        if grammar.formalism == "itg":
            found, moves = [end + x for x in leaf(a, e, f)], [(True, False), (True, True)]
        else:
            found, moves = [] if e or f else [end], [(x, y) for y in (0, 1) for x in (1, 0)]
        for (k, x, y), u, v in product(
            np.ndindex(grammar.rules[:, a].shape), range(len(e) + 1), range(len(f) + 1)
        ):
            x_first, inverted = moves[k]
            one, other = (
                (e[:u], f[v:] if inverted else f[:v]),
                (e[u:], f[:v] if inverted else f[v:]),
            )
            one, other = (one, other) if x_first else (other, one)
            if grammar.formalism != "itg":
                firsts = leaf(x, *one)
            else:
                firsts = node(x, *one) if any(one) and any(other) else []
            if firsts and grammar.rules[k, a, x, y]:
                rule = (("rules", (k, a, x, y)),)
                found += [rule + s + t for s in firsts for t in node(y, *other)]
        return found

    starts = np.flatnonzero(grammar.root)
    found = [(("root", (a,)), *x) for a in starts for x in node(a, source, target)]
    return [(math.prod(getattr(grammar, name)[at] for name, at in x), x) for x in found]


def enumerated(grammar, pairs):
    return np.array([sum(p for p, _ in derivations(grammar, *pair)) for pair in pairs])


def computed(grammar, pairs):
    found = grammar.table.find(Batch.of(bitext_of(pairs)))
    terminals = terminal_scores(found, torch.from_numpy(grammar.lexicon).log())
    return grammar.structure(terminals, found).log_partition().exp().numpy()


def assert_proper(grammar):
    for total in (
        grammar.lexicon.sum(0),
        grammar.rules.sum((0, 2, 3)) + grammar.stop,
        grammar.root.sum(),
    ):
        np.testing.assert_allclose(total, 1)
    assert all((x >= 0).all() for x in (grammar.lexicon, grammar.rules, grammar.stop, grammar.root))
    assert len(set(rows_of(grammar.table))) == len(grammar.table) == len(grammar.lexicon)


def fitted(module, epochs=1):
    make_trainer(max_epochs=epochs, progress=False).fit(module)
    return module


def corpus(size=30, longest=5):
    """Word w translates as w, in reverse after the first word; word 0 is dropped."""
    draw = np.random.default_rng(1).integers
    sources = [tuple(draw(0, 6, draw(2, longest + 1)).tolist()) for _ in range(size)]
    return bitext_of([(e, (e[0], *(w for w in e[:0:-1] if w))) for e in sources], 6)


SHORT = [((0,), (1,)), ((0, 1), (1,)), ((1, 0), ()), ((0,), (0, 1))]


@pytest.mark.parametrize("formalism", FORMALISMS)
def test_initial_grammar_has_the_cooccurrence_counts(formalism):
    pairs = [((0, 1, 1), (0, 1)), ((1,), (1,))]
    grammar, counts = transforms.initial(bitext_of(pairs), formalism), Counter()
    for e, f in pairs:
        counts.update(product([*zip(e, strict=True), ()], [*zip(f, strict=True), ()]))
    del counts[(), ()]
    expected = {row: count / counts.total() for row, count in counts.items()}
    assert dict(zip(rows_of(grammar.table), grammar.lexicon[:, 0], strict=True)) == expected
    assert grammar.stop == 0.5
    assert_proper(grammar)


@pytest.mark.parametrize("formalism", FORMALISMS)
def test_an_iteration_gives_the_relative_expected_counts(formalism):
    grammar = random_grammar(formalism, p=2)
    counts = {x: np.zeros_like(getattr(grammar, x)) for x in ("lexicon", "rules", "stop", "root")}
    totals = enumerated(grammar, SHORT)
    for pair, total in zip(SHORT, totals, strict=True):
        for probability, parts in derivations(grammar, *pair):
            for name, at in parts:
                counts[name][at] += probability / total
    em = fitted(EM(grammar, bitext_of(SHORT), 1), 2)
    used, uses = counts["lexicon"].sum(1) > 0, counts["rules"].sum((0, 2, 3)) + counts["stop"]
    assert rows_of(em.grammar.table) == [row for row, x in zip(ROWS, used, strict=True) if x]
    np.testing.assert_allclose(em.counts, counts["lexicon"].sum(1)[used])
    np.testing.assert_allclose(
        em.grammar.lexicon, counts["lexicon"][used] / counts["lexicon"].sum(0)
    )
    np.testing.assert_allclose(em.grammar.rules, counts["rules"] / uses[:, None, None])
    np.testing.assert_allclose(em.grammar.stop, counts["stop"] / uses)
    np.testing.assert_allclose(em.grammar.root, counts["root"] / len(SHORT))
    expected = [-np.log2(x).mean() for x in (totals, enumerated(em.grammar, SHORT))]
    np.testing.assert_allclose(em.history, expected)


@pytest.mark.parametrize(
    ("formalism", "threshold"), [("fstg", 0), ("ltg", 0), ("itg", 0), ("itg", 0.01)]
)
def test_likelihood_never_falls(formalism, threshold):
    grammar = transforms.initial(corpus(), formalism)
    grammar = transforms.split(grammar, 2, PseudoCounts(), np.random.default_rng(0))
    em = fitted(EM(grammar, corpus(), 12, threshold=threshold), 13)
    assert all(new <= old + 1e-9 for old, new in pairwise(em.history))
    assert em.history[-1] < em.history[0] - 1
    assert_proper(em.grammar)


@pytest.mark.parametrize("ways", [2, 3])
@pytest.mark.parametrize("formalism", FORMALISMS)
def test_an_even_split_keeps_probabilities_and_a_random_one_is_proper(formalism, ways):
    grammar, generator = random_grammar(formalism, p=2), np.random.default_rng(0)
    even = transforms.split(grammar, ways, PseudoCounts(*[1e18] * 4), generator)
    np.testing.assert_allclose(computed(even, SHORT), enumerated(grammar, SHORT), rtol=1e-6)
    uneven = transforms.split(grammar, ways, PseudoCounts(), generator)
    assert (uneven.symbols, len(uneven.root)) == (2 * ways, 2 * ways)
    assert_proper(uneven)


@pytest.mark.parametrize("loose", list(vars(PseudoCounts())))
def test_each_pseudo_count_perturbs_its_own_side(loose):
    tight = PseudoCounts(*[1e18] * 4)
    grammar = transforms.initial(corpus(), "fstg")
    grammar = transforms.split(grammar, 2, replace(tight, **{loose: 0.5}), np.random.default_rng(0))
    differ = {
        "nonterminal_left": np.ptp(grammar.rules.sum((2, 3)), 1).max(),
        "preterminal_right": np.ptp(grammar.rules.sum(3), 2).max(),
        "nonterminal_right": np.ptp(grammar.rules, 3).max(),
        "preterminal_left": np.ptp(grammar.lexicon, 1).max(),
    }
    assert [name for name, spread in differ.items() if spread > 1e-6] == [loose]


def test_the_linear_grammar_only_reorders_the_finite_one():
    """Each derivation's mass stays among the pairs with the same words."""
    finite = random_grammar("fstg", p=2)
    linear = transforms.to_ltg(finite)
    assert_proper(linear)
    orders = list(product([(0, 1), (1, 0)], repeat=2))
    before, after = enumerated(finite, orders), computed(linear, orders)
    assert after.sum() == pytest.approx(before.sum(), rel=1e-9)
    assert not np.allclose(after, before)


def test_canonical_singletons_keep_probabilities_with_fewer_derivations():
    grammar = random_grammar("ltg", n=1, p=2)
    result = transforms.canonical(grammar)
    assert_proper(result)
    np.testing.assert_allclose(computed(result, PAIRS), enumerated(grammar, PAIRS))
    for column, rules in zip(result.lexicon.T, np.moveaxis(result.rules, 2, 0), strict=True):
        (kind,) = {(bool(e), bool(f)) for (e, f), p in zip(ROWS, column, strict=True) if p}
        assert rules[2:].any() == (kind == (True, True))
    old, new = (sum(p > 0 for p, _ in derivations(x, (1, 0), ())) for x in (grammar, result))
    assert old == 4 * new


def test_canonical_singletons_when_there_are_none():
    grammar = random_grammar("ltg")
    lexicon = grammar.lexicon * [[all(row)] for row in ROWS]
    assert_proper(transforms.canonical(replace(grammar, lexicon=lexicon).normalised()))


@pytest.mark.parametrize("formalism", ["fstg", "ltg"])
def test_removing_empty_rules_keeps_the_probabilities_of_other_pairs(formalism):
    grammar = random_grammar(formalism, p=1)
    itg = transforms.without_empty_rules(grammar)
    assert_proper(itg)
    pairs = [*SHORT, ((0, 1), (1, 0))]
    expected = enumerated(grammar, pairs) / (1 - enumerated(grammar, [((), ())]))
    np.testing.assert_allclose(computed(itg, pairs), expected)
    np.testing.assert_allclose(computed(transforms.promote(itg, 1.0), pairs), expected)


@pytest.mark.parametrize("beta", [None, np.array([0.9, 0.1])])
def test_promotion_is_the_papers_formula(beta):
    itg = transforms.without_empty_rules(random_grammar("ltg"))
    result = transforms.promote(itg, 0.3, beta)
    assert_proper(result)

    def rules_of(grammar, x):
        return np.append(grammar.rules[:, x], grammar.lexicon[:, x] * grammar.stop[x])

    affinity = [0.5, 0.5] if beta is None else beta
    borrowed = sum(b * rules_of(itg, y) for y, b in enumerate(affinity))
    for x in range(5):
        expected = rules_of(itg, x) if x < 2 else 0.3 * rules_of(itg, x) + 0.7 * borrowed
        np.testing.assert_allclose(rules_of(result, x), expected)


def test_promotion_reaches_an_order_that_no_linear_grammar_has():
    pair = [((0, 1, 2, 3), (1, 0, 3, 2))]
    words = Strings.from_lists([[w] for w in range(4)])
    linear = replace(random_grammar("ltg", 1, 1), table=Biterminals(words, words))
    itg = transforms.without_empty_rules(replace(linear, lexicon=np.full((4, 1), 0.25)))
    assert computed(itg, pair) == 0 < computed(transforms.promote(itg, 0.5), pair)


def test_coarsening_undoes_an_even_split():
    itg = transforms.promote(transforms.without_empty_rules(random_grammar("ltg", 1, 1)), 0.5)
    fine = transforms.split(itg, 3, PseudoCounts(*[1e18] * 4), np.random.default_rng(0))
    coarse = transforms.coarsened(fine)
    assert_proper(coarse)
    assert coarse.symbols == 2
    np.testing.assert_allclose(computed(coarse, SHORT), enumerated(itg, SHORT), rtol=1e-6)


def test_chunks_get_the_expected_counts_of_adjacent_bitokens():
    grammar, counts = random_grammar("fstg", 1, 1), Counter()
    for pair, total in zip(PAIRS, enumerated(grammar, PAIRS), strict=True):
        for probability, parts in derivations(grammar, *pair):
            used = [ROWS[at[0]] for name, at in parts if name == "lexicon"]
            for row in used + [(e + x, f + y) for (e, f), (x, y) in pairwise(used)]:
                counts[row] += probability / total
    result = fitted(Chunker(grammar, bitext_of(PAIRS), 1e-12)).grammar
    assert_proper(result)
    found = dict(zip(rows_of(result.table), result.lexicon[:, 0], strict=True))
    expected = {row: count / counts.total() for row, count in counts.items()}
    assert {row: p for row, p in found.items() if p} == pytest.approx(expected)


@pytest.mark.parametrize("formalism", FORMALISMS)
def test_chunks_double_up_to_eight_words(formalism):
    bitext, longest = bitext_of([(range(17), range(17))], 17), []
    words = Strings.from_lists([[w] for w in range(17)])
    grammar = random_grammar(formalism, 1, 1)
    grammar = replace(grammar, table=Biterminals(words, words), lexicon=np.full((17, 1), 1 / 17))
    for _ in range(4):
        grammar = fitted(Chunker(grammar, bitext, 1e-9)).grammar
        assert_proper(grammar)
        longest.append(grammar.table.longest)
    assert longest == [(2, 2), (4, 4), (8, 8), (8, 8)]


def test_em_with_no_bispan_pruned_is_exact_em():
    grammar, bitext = random_grammar("itg", 3), bitext_of([*PAIRS, ((0, 1, 0, 1), (1, 0, 1))])
    exact, pruned = (fitted(EM(grammar, bitext, 1, threshold=x), 2) for x in (0.0, 1e-200))
    assert pruned.history == pytest.approx(exact.history)
    for name in WEIGHTS:
        np.testing.assert_allclose(getattr(pruned.grammar, name), getattr(exact.grammar, name))


def test_pruning_leaves_every_pair_half_its_probability():
    bitext = corpus(longest=7)
    grammar = fitted(EM(transforms.initial(bitext, "fstg"), bitext, 5), 6).grammar
    grammar = transforms.promote(transforms.without_empty_rules(transforms.to_ltg(grammar)), 0.5)
    found, logs = grammar.table.find(Batch.of(bitext)), torch.from_numpy(grammar.lexicon).log()
    lists = [Pruner(grammar, threshold, logs).bispans(found) for threshold in (1e-12, 0.02, 0.9)]
    exact, *pruned = (
        grammar.structure(terminal_scores(found, logs), found, x).log_partition()
        for x in (None, *lists)
    )
    losses = [(exact - x).max() for x in pruned]
    assert losses[0] < 1e-8 < losses[1]
    assert max(losses) <= math.log(2)
