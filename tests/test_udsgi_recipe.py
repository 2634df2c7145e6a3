"""Training under Lightning, and translation. Run as a script, it trains on two processes."""

import json
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.links import Links
from tensorsg.data.saved import model_kind
from tensorsg.data.text import InputError
from tensorsg.decoding import translator
from tensorsg.decoding.language_model import kneser_ney
from tensorsg.decoding.tuning import TuningConfig
from tensorsg.grammar.parser import Parser
from tensorsg.grammar.rules import Grammar, Nonterminal, Rule
from tensorsg.models import udsgi
from tensorsg.models.pipeline import links_stage, tuning_stage
from tensorsg.models.recipes import Development, TrainingData
from tensorsg.models.stages import Stages, digest
from tensorsg.models.training import Hardware, gather_from_ranks, is_main_process, make_trainer
from tensorsg.models.udsgi.recipe import induction_stage, lexicon_stage
from tensorsg.models.udsgi.translation import dense_grammar, usable, with_summaries
from tensorsg.models.udsgi.weights import BE, NULL, PS, WORD_PAIR, SparseVector, pair_keys
from tests.commands import python, run
from tests.udsgi import random_pairs

X1, X2 = Nonterminal("X", 1), Nonterminal("X", 2)


def text(*lines):
    return Text.from_sentences(line.split() for line in lines)


def toy(pairs, seed=0):
    """'f1 no f2 f3' is 'e2 of e1 e3'."""
    words = np.random.default_rng(seed).integers([0, 4, 8], [4, 8, 12], (pairs, 3))
    source = [f"f{a} no f{b} f{c}" for a, b, c in words]
    target = [f"e{b} of e{a} e{c}" for a, b, c in words]
    links = Links.from_lists([[(0, 2), (1, 1), (2, 0), (3, 3)]] * pairs)
    return source, target, TrainingData(Bitext(text(*source), text(*target)), links=links)


class Widths(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.table = torch.nn.Parameter(torch.zeros(6, 3, dtype=torch.float64))

    def forward(self, edges):
        return self.table[edges.j - edges.i, edges.rules["arity"][edges.rule].astype(int)]


class Descent(udsgi.UDSGI):
    """Adam would hide a gradient that is off by a factor."""

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def with_scorer():
    data = toy(7)[2]
    lexicon = udsgi.Lexicon.from_links(data.bitext, data.links)
    return Descent(data.bitext, lexicon, udsgi.TrainingConfig(batch_size=3), scorer=Widths())


def fit(module, epochs, devices=1, **options):
    hardware = Hardware("cpu", devices)
    trainer = make_trainer(hardware, epochs, progress=False)
    trainer.fit(module, **options)
    return trainer


def state(module):
    keys, weights = module.weights.items()
    return {
        "keys": keys.tolist(),
        "rules": module.cache.rules["key"].tolist(),
        "numbers": [
            *weights,
            *module.cache.rules["expected"],
            *(x["loss"] for x in module.history),
        ],
        "scorer": module.scorer.table.flatten().tolist(),
    }


def assert_same(found, expected):
    assert (found["keys"], found["rules"]) == (expected["keys"], expected["rules"])
    for name in ("numbers", "scorer"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-8)


@pytest.fixture(scope="module")
def alone():
    module = with_scorer()
    fit(module, 2)
    assert module.scorer.table.abs().max() > 1e-3
    return state(module)


def test_two_processes_match_one(alone, tmp_path):
    first, second = json.loads(python(__file__, cwd=tmp_path).stdout)
    assert_same(first, alone)
    assert_same(second, alone)


def test_workers_change_no_result_and_only_the_search_lags():
    bitext, lexicon = random_pairs([(3, 3)] * 8)

    def trained(workers, lookahead):
        """In its eighth epoch, where rounds have three steps, but with an empty cache."""
        config = udsgi.TrainingConfig(batch_size=1, lookahead=lookahead)
        module = Descent(bitext, lexicon, config, scorer=Widths(), workers=workers)
        module.restore(module.to_saved()[0] | {"history": [{"loss": 0}] * 7}, module.to_saved()[1])
        return module

    alone, helped, waiting = trained(0, 16), trained(2, 16), trained(2, 1)
    for module in (alone, helped, waiting):
        fit(module, 1)
    assert state(helped) == state(alone) != state(waiting)
    by_hand = trained(0, 1)
    for k in np.random.default_rng([0, 7]).permutation(8):
        evidence, (by_hand.scorer.table.grad,) = by_hand.evidence(np.array([k]))
        by_hand.update([evidence])
        by_hand.configure_optimizers().step()
    assert digest(by_hand.weights.items()) == digest(waiting.weights.items())


def test_a_lightning_checkpoint_resumes(alone, tmp_path):
    fit(with_scorer(), 1).save_checkpoint(tmp_path / "last.ckpt")
    module = with_scorer()
    fit(module, 2, ckpt_path=tmp_path / "last.ckpt", weights_only=True)
    assert_same(state(module), alone)


def test_the_recipe_resumes_exactly(tmp_path, capsys):
    def induce(name, epochs):
        config = udsgi.Config(training=udsgi.TrainingConfig(epochs, batch_size=4, cache_size=60))
        return induction_stage(Stages(tmp_path / name), toy(12)[2], config, Hardware("cpu"))

    whole = induce("whole", 3)
    induce("parts", 1)
    parts = induce("parts", 3)
    assert "1 epoch(s) kept" in capsys.readouterr().err
    assert digest(parts.weights.items()) == digest(whole.weights.items())
    assert parts.history == whole.history and len(induce("parts", 2).history) == 2


def test_recounting_takes_every_count_from_the_trained_weights(tmp_path):
    config = udsgi.Config(training=udsgi.TrainingConfig(2, batch_size=4))
    trained, recounted = (
        induction_stage(Stages(tmp_path), toy(12)[2], replace(config, recount=x), Hardware("cpu"))
        for x in (False, True)
    )
    assert digest(recounted.weights.items()) == digest(trained.weights.items())
    expected = Counter()
    for pair in range(12):
        for rule in trained.evidence(np.array([pair]))[0].rules:
            expected[rule["key"]] += rule["expected"]
    found, gathered = (
        dict(zip(x.cache.rules["key"], x.cache.rules["expected"] / epochs, strict=True))
        for x, epochs in [(recounted, 1), (trained, 2)]
    )
    assert found == pytest.approx(dict(expected)) and found != pytest.approx(gathered)


def test_the_lexicon_counts_the_links_that_hiero_gets(tmp_path):
    data, stages, cpu = TrainingData(toy(30)[2].bitext), Stages(tmp_path), Hardware("cpu")
    found = lexicon_stage(stages, data, udsgi.Config().fast_alignment, cpu)
    links = links_stage(stages, data, cpu)
    assert np.array_equal(found.counts, udsgi.Lexicon.from_links(data.bitext, links).counts)
    with pytest.raises(InputError, match="29 lines against 30"):
        udsgi.Lexicon.from_links(data.bitext, links.select(slice(29)))


@pytest.mark.parametrize("sparse", [True, False])
def test_train_then_translate(tmp_path, monkeypatch, sparse):
    monkeypatch.chdir(tmp_path)
    for name, size, seed in [("train", 40, 0), ("dev", 6, 1), ("test", 10, 2)]:
        for suffix, lines in zip("fe", toy(size, seed)[:2], strict=True):
            Path(f"{name}.{suffix}").write_text("\n".join([*lines, ""]) + "\n")
    Path("links").write_text("0-2 1-1 2-0 3-3\n" * 40 + "\n")
    Path("config.yaml").write_text(
        f"sparse: {sparse}\ntraining: {{epochs: 2}}\ntuning: {{method: mert, rounds: 1}}\n"
        "retuning_rounds: 1\n"
    )
    for command in [
        "train udsgi --train train.f train.e --dev dev.f dev.e --config config.yaml -o model "
        "--accelerator cpu --links links",
        "translate --model model test.f -o test.out",
    ]:
        run(command)
    assert Path("test.out").read_text() == Path("test.e").read_text()
    assert model_kind("model") == ("udsgi" if sparse else "scfg")
    grammar = (udsgi.Translator if sparse else translator.Translator).load("model").grammar
    assert (grammar.source.lengths > grammar.arity).all()
    for name, groups in [
        ("EgivenF", grammar.source_groups()),
        ("FgivenE", grammar.target_groups()),
    ]:
        totals = np.bincount(groups, np.exp(grammar.feature(name)))[groups]
        np.testing.assert_allclose(totals, 1, rtol=1e-5)


def test_tuning_moves_a_summary_that_alone_tells_the_translations_apart(tmp_path):
    rules = [
        Rule("X", ["a", "b"], list(x), {"RuleSummary": y}) for x, y in [("WXYZ", 0), ("ABCD", 1)]
    ]
    grammar = Grammar.from_rules(rules).with_features({"BoundarySummary": 0})
    language_model = kneser_ney(text("W X Y Z", "W X Y Z", "A B C D"), 2)
    system = udsgi.Translator(grammar, language_model, {"LanguageModel": 1.0, "PassThrough": -99})
    dev = Development(text("a b"), [text("A B C D")])
    assert next(system.translate([["a", "b"]]))[0].words == list("WXYZ")
    system = tuning_stage(Stages(tmp_path), "tuning", system, dev, TuningConfig(rounds=2))
    assert system.weights["RuleSummary"] > 0 and system.notes["dev_bleu"] == pytest.approx(100)


def test_rule_and_word_pair_summaries():
    module = with_scorer()
    module.update([module.evidence(np.arange(7))[0]])
    bitext, rules = module.bitext, usable(module.cache.rules, 50)
    dense = translator.Translator(dense_grammar(rules, bitext), kneser_ney(bitext.target, 2), {})
    no, of = bitext.source.vocabulary.lookup(["no"]), bitext.target.vocabulary.lookup(["of"])
    weights = SparseVector([*pair_keys(WORD_PAIR, no, of), rules["key"][3]], [2.0, 5.0])
    grammar = with_summaries(dense, rules, weights).grammar
    assert grammar.feature("RuleSummary").tolist() == [5 * (k == 3) for k in range(len(rules))]
    whole = [x.features["WordPairSummary"] for x in grammar if x[1:3] == (["no"], ["of"])]
    assert whole == [2] and not any(
        x.features["WordPairSummary"] for x in grammar if "no" not in x.source
    )


def small_grammar():
    rules = [
        (["a"], ["A"]),
        (["a"], ["Z", "Z"]),
        (["b"], ["B"]),
        (["c"], ["C"]),
        (["a", X1], [X1, "A"]),
        ([X1, "b", X2], [X2, "of", X1]),
        ([X1, "b", X2], [X1, "and", "then", X2]),
    ]
    return Grammar.from_rules(Rule("X", *x, {"BoundarySummary": 0.0}) for x in rules)


def test_the_boundary_summary_adds_up_over_spans(tmp_path):
    grammar, rng = small_grammar(), np.random.default_rng(0)
    words = [NULL, *grammar.source_words.lookup("abc"), -1, NULL]
    keys = np.unique([pair_keys(x, np.array(words)[:, None], words) for x in (BE, PS)])
    weights = dict(zip(keys.tolist(), rng.normal(size=len(keys)), strict=True))
    system = udsgi.Translator(
        grammar, kneser_ney(text("A B C", "C of A"), 2), {"BoundarySummary": 2.0}
    )
    replace(system, boundary_keys=keys, boundary_weights=np.array([*weights.values()])).save(
        tmp_path
    )
    found, empty = udsgi.Translator.load(tmp_path).translate([["a", "b", "c", "new"], []], k=100)

    def boundary(*spans):
        return sum(
            weights[int(pair_keys(BE, words[i + 1], words[j]))]
            + weights[int(pair_keys(PS, words[i], words[j + 1]))]
            for i, j in spans
        )

    by_words = {" ".join(x.words): x for x in found}
    for line, spans in {
        "A B C new": [(0, 1), (1, 2), (2, 3), (3, 4)],
        "C of Z Z new": [(0, 1), (2, 3), (0, 3), (3, 4)],
        "B A C new": [(1, 2), (0, 2), (2, 3), (3, 4)],
    }.items():
        assert by_words[line].features["BoundarySummary"] == pytest.approx(boundary(*spans))
        assert by_words[line].score == pytest.approx(2 * boundary(*spans))
    assert empty[0].words == []


def test_the_oracle_finds_what_the_grammar_can_reach():
    source = text("a b c", "a b c new", "a b c", "", "a b c")
    references = text("C of Z Z", "B A C new", "x A and then C y", "", "q")
    other = text("q q q q", "q q q q", "q q q q q q", "q", "A B C")
    found = udsgi.oracle_translations(Parser(small_grammar()), source, [references, other])
    assert found == ["C of Z Z", "B A C new", "A and then C", "", "A B C"]
    found = udsgi.oracle_translations(
        Parser(small_grammar()), source, [references, text(*[""] * 5)]
    )
    assert found[:3] == ["C of Z Z", "B A C new", "A and then C"]


def test_statistics():
    found = udsgi.statistics(small_grammar())
    assert [x["rules"] for x in found.values()] == [4, 1, 1, 1, 7]
    assert [x["target_words"] for x in found.values()] == [1.25, 1, 2, 1, 9 / 7]


if __name__ == "__main__":
    trained = with_scorer()
    fit(trained, 2, devices=2)
    states = gather_from_ranks(state(trained))
    if is_main_process():
        print(json.dumps(states))
