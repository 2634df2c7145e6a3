"""EM and variational Bayes for rule probabilities, against enumeration."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import digamma

from tensorsg.data.corpus import Bitext, Text
from tensorsg.decoding.language_model import kneser_ney
from tensorsg.decoding.translator import Translator
from tensorsg.grammar.extraction import extract_grammar
from tensorsg.grammar.parser import Parser, ParserConfig
from tensorsg.grammar.rules import Grammar, Nonterminal, Rule
from tensorsg.models.em_scfg import EMConfig, ForestCache, RuleEM, cache
from tensorsg.models.em_scfg.module import DIRECTIONS, reestimated
from tensorsg.models.em_scfg.recipe import training_forests
from tensorsg.models.stages import Stages
from tensorsg.models.training import Hardware, make_trainer
from tests.scfg import derivations, toy_corpus

X1, X2 = Nonterminal("X", 1), Nonterminal("X", 2)
SIDES = [
    (["a"], ["x"]),
    (["a"], ["y"]),
    (["b"], ["y"]),
    (["a", "b"], ["x", "y"]),
    (["a", X1], ["x", X1]),
    (["a", X1], [X1, "x"]),
    ([X1, "b"], [X1, "y"]),
    ([X1, "b"], ["y", X1]),
    ([X1, "b"], ["z", X1]),
    ([X1, "a"], ["x", X1]),
    ([X1, "b", X2], [X2, "y", X1]),
    ([X1, "b", X2], [X1, "y", X2]),
    ([X1, "c"], [X1, "w"]),
]
PAIRS = [("ab", "xy"), ("aba", "xyy"), ("aab", "yxx"), ("ba", "xy"), ("b", "x"), ("", "x")]


def fit(forests, config, workers=0):
    module = RuleEM(forests, config, workers)
    make_trainer(Hardware("cpu"), config.iterations, progress=False).fit(module)
    return module


def one_iteration(rules, parser, name, config):
    """The log likelihood, and the new log probabilities."""
    counts, log_likelihood = Counter(), 0
    for f, e in PAIRS:
        found = [x for x in derivations(rules, f, parser.config) if x.target == tuple(e)]
        masses = [math.exp(x.score(rules, {name: 1})) for x in found]
        log_likelihood += math.log(sum(masses)) if found else 0
        for x, mass in zip(found, masses, strict=True):
            for k in x.rules:
                counts[k] += mass / sum(masses)
    sides = [rule.source if name == "EgivenF" else rule.target for rule in rules]
    sides = [[x if isinstance(x, str) else X1 for x in side] for side in sides]
    result = [rule.features[name] for rule in rules]
    for k, side in enumerate(sides):
        rivals = [counts[other] for other, x in enumerate(sides) if x == side]
        if not sum(rivals) or (config.rules == "abstract" and X1 not in side):
            continue
        if config.prior:
            total = sum(rivals) + config.prior * len(rivals)
            result[k] = digamma(counts[k] + config.prior) - digamma(total)
        else:
            result[k] = math.log(counts[k] / sum(rivals)) if counts[k] else -math.inf
    return log_likelihood, result


@pytest.mark.parametrize("config", [EMConfig(1), EMConfig(1, "all"), EMConfig(1, prior=0.5)])
def test_an_iteration_follows_equations_13_and_14(config, tmp_path):
    values = np.log(np.random.default_rng(0).random((len(SIDES), 2)))
    rules = [
        Rule("X", *sides, dict(zip(DIRECTIONS, x, strict=True)))
        for sides, x in zip(SIDES, values, strict=True)
    ]
    parser = Parser(Grammar.from_rules(rules))
    bitext = Bitext(*(Text.from_sentences(map(list, x)) for x in zip(*PAIRS, strict=True)))
    module = fit(ForestCache(parser, bitext, tmp_path, block_size=2), config)
    (seen,) = module.history
    assert seen.reachable == 4
    floored = reestimated(parser.grammar, module.log_probs, 1e-4)
    for k, name in enumerate(DIRECTIONS):
        log_likelihood, expected = one_iteration(rules, parser, name, config)
        assert seen.log_likelihoods[k] == pytest.approx(log_likelihood)
        assert module.log_probs[k, : len(rules)].tolist() == pytest.approx(expected)
        assert floored.feature(name) == pytest.approx(np.maximum(expected, math.log(1e-4)))


@pytest.mark.parametrize(("glue", "masses"), [(True, [2, 1, 1]), (False, [1, 1])])
def test_without_glue_the_rules_alone_derive_a_pair(tmp_path, glue, masses):
    """'ab' has a rule and a glued derivation, 'ba' only a glued one, and 'aab' is over max_span."""
    sides = [(["a"], ["x"]), (["b"], ["y"]), (["a", "b"], ["x", "y"]), (["a", X1], [X1, "z"])]
    rules = [Rule("X", *x, dict.fromkeys(DIRECTIONS, 0.0)) for x in sides]
    pairs = [("ab", "xy"), ("ba", "yx"), ("aab", "yzz"), ("c", "c")]
    bitext = Bitext(*(Text.from_sentences(map(list, x)) for x in zip(*pairs, strict=True)))
    parts = Grammar.from_rules(rules), kneser_ney(bitext.target, 2), {}, ParserConfig(max_span=2)
    config = EMConfig(1, glue=glue)
    forests = training_forests(Stages(tmp_path), Translator(*parts), bitext, config)
    (seen,) = fit(forests, config).history
    assert seen.reachable == len(masses)
    assert seen.log_likelihoods == pytest.approx([np.log(masses).sum()] * 2)


def test_likelihood_rises_and_forests_are_built_once(tmp_path, monkeypatch):
    built, pair_edges = [], cache.pair_edges
    monkeypatch.setattr(cache, "pair_edges", lambda *x: built.append(x) or pair_edges(*x))
    bitext, links = toy_corpus(30)
    parser = Parser(extract_grammar(bitext, links))

    def history(memory_mb, bitext=bitext):
        forests = ForestCache(parser, bitext, tmp_path, memory_mb, block_size=10)
        return fit(forests, EMConfig(4)).history

    in_memory = history(100)
    assert (np.diff([x.log_likelihoods for x in in_memory], axis=0) > 0).all()
    assert len(built) == 3 and not any(tmp_path.iterdir())
    assert history(0) == in_memory and len(built) == 6
    assert history(0) == in_memory and len(built) == 6
    next(tmp_path.glob("1/*.safetensors")).write_bytes(b"cut short")
    assert history(0) == in_memory and len(built) == 7
    other = replace(bitext, target=bitext.target.select(slice(None, None, -1)))
    assert history(0, other)[0].reachable < 30 and len(built) == 10


@pytest.mark.parametrize("memory_mb", [0, 0.05, 100])
def test_workers_change_no_result(tmp_path, memory_mb):
    bitext, links = toy_corpus(30)
    parser = Parser(extract_grammar(bitext, links))
    alone, helped = (
        fit(ForestCache(parser, bitext, tmp_path / str(k), memory_mb, 7), EMConfig(2), k)
        for k in (0, 2)
    )
    assert helped.history == alone.history and helped.log_probs.equal(alone.log_probs)
