"""`tensorsg train bootstrap`, and the use of its grammars."""

import json
import math
import re
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch

from recipes.bootstrap.nist import nist
from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.links import read_links
from tensorsg.decoding.language_model import kneser_ney
from tensorsg.decoding.translator import Translator
from tensorsg.grammar.forests import parse_pairs
from tensorsg.grammar.parser import Parser, ParserConfig
from tensorsg.models.bootstrap import Biparser, Config
from tensorsg.models.bootstrap.recipe import untuned
from tensorsg.models.bootstrap.schedule import Induction, InductionConfig, Iterations
from tensorsg.models.bootstrap.translation import RulesConfig, decoder_rules
from tensorsg.models.stages import Stages
from tests.commands import python, run
from tests.scfg import toy_corpus
from tests.test_bootstrap_grammars import (
    SHORT,
    assert_proper,
    bitext_of,
    computed,
    derivations,
    random_grammar,
    rows_of,
    table_of,
)

ROOT = Path(__file__).parents[1]
BITEXT, LINKS = toy_corpus(150)
TRAIN = "train bootstrap --train train.f train.e --config config.yaml"
QUICK = "search: {pop_limit: 10}\ntuning: {rounds: 1, k_best: 10}\n"
BRIEF = "induction: {iterations: {fstg: 2, chunk: 1, split: 1, ltg: 1, itg: 1}}\n"


def write(name, bitext):
    for suffix, text in [("f", bitext.source), ("e", bitext.target)]:
        lines = [" ".join(text.sentence(k)) + "\n" for k in range(len(text))]
        Path(f"{name}.{suffix}").write_text("".join(lines))


def pairs_of(*lines):
    sides = zip(*(line.split("|") for line in lines), strict=True)
    return Bitext(*(Text.from_sentences(map(str.split, side)) for side in sides))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("train", BITEXT.select(slice(21)))
    Path("config.yaml").write_text(QUICK + BRIEF)


@pytest.fixture(scope="module")
def induction(tmp_path_factory):
    return Induction(Stages(tmp_path_factory.mktemp("stages")), BITEXT)


def started(command):
    return re.findall(r"(fstg\S*): started", run(command).stderr)


def test_from_text_to_links_and_translations():
    write("train", BITEXT)
    write("dev", toy_corpus(12, 1)[0])
    Path("config.yaml").write_text(QUICK + "induction: {iterations: {fstg: 1, itg: 10}}")
    run(f"{TRAIN} --schedule fstg_itg --dev dev.f dev.e -o model")
    run("align --model model train.f train.e -o links")
    same = [x == y for x, y in zip(read_links("links").to_lists(), LINKS.to_lists(), strict=True)]
    assert np.mean(same) > 0.7
    found = run("translate --model model", input="CAT DOG SEES .\n\nYAK\n").stdout.split("\n")
    assert found[0] in ("cat sees dog .", "dog sees cat .")
    assert found[1:] == ["", "YAK", ""]
    model = Biparser.load("model")
    assert model.translations("SEES", 1) == [("sees", pytest.approx(1, abs=0.05))]
    assert model.translations("YAK") == model.translations("") == []
    (tree,) = model.biparse(pairs_of("CAT DOG SEES .|cat sees dog ."))
    assert tree.links() == [(0, 0), (1, 2), (2, 1), (3, 3)]
    assert Translator.load("model").notes["config"]["schedule"] == "fstg_itg"


def test_schedules_share_stages_and_redo_only_what_a_setting_changes():
    assert started(f"{TRAIN} --schedule fstg_c_s2 -o m") == ["fstg", "fstg_c", "fstg_c_s2"]
    assert started(f"{TRAIN} --schedule fstg_c_s2_itg -o m") == ["fstg_c_s2_itg"]
    assert started(f"{TRAIN} --schedule fstg_c_cltg -o m") == ["fstg_c_cltg"]
    Path("config.yaml").write_text(QUICK + BRIEF.replace("{iter", "{seed: 1, iter"))
    assert started(f"{TRAIN} --schedule fstg_c_s2_itg -o m") == ["fstg_c_s2", "fstg_c_s2_itg"]
    write("train", BITEXT.select(slice(20)))
    assert started(f"{TRAIN} --schedule fstg_c -o m") == ["fstg", "fstg_c"]


@pytest.mark.parametrize("schedule", ["ltg_s2_c_itg", "itg_c_s3", "fstg_s2_cltg_s2_itg"])
def test_other_orders_of_steps(schedule, tmp_path):
    config = InductionConfig(Iterations(1, 1, 1, 1, 1))
    model = Induction(Stages(tmp_path), pairs_of("A B|b a", "A|a", "B C|b"), config).run(schedule)
    assert_proper(model.grammar)
    assert math.isfinite(model.cross_entropy(pairs_of("C D|a")))


def test_each_step_lowers_the_cross_entropy(induction):
    names = ["fstg", "fstg_ltg", "fstg_c", "fstg_c_s2", "fstg_c_c"]
    bits = {name: induction.run(name).history[-1] for name in names}
    for name in names[1:]:
        assert bits[name] < bits[name.rpartition("_")[0]], name


@pytest.mark.parametrize("schedule", ["fstg", "fstg_c_s2"])
def test_smoothing_is_a_distribution_over_biterminals(schedule, tmp_path):
    bitext = pairs_of("A B|a b", "A|a", "A|a", "B|b", "A B B|b")
    model = Induction(Stages(tmp_path), bitext).run(schedule)
    grammar, backoff, unseen = model.grammar, model.backoff, model.unseen
    unigrams = [5 / 11, 5 / 11, 1 / 11], [4 / 9, 4 / 9, 1 / 9]
    table = {}
    for e, f in list(product([(), (0,), (1,), (2,)], repeat=2))[1:]:
        base = math.prod([unigrams[0][x] for x in e] + [unigrams[1][x] for x in f]) / 3
        table[e, f] = np.full(grammar.symbols, unseen * (1 - backoff.probabilities.sum()) * base)
    for part, weights in [
        (backoff.table, unseen * backoff.probabilities),
        (grammar.table, (1 - unseen) * grammar.lexicon),
    ]:
        for row, weight in zip(rows_of(part), weights, strict=True):
            table[row] = table.get(row, 0) + weight
    expected = replace(grammar, table=table_of(table), lexicon=np.array(list(table.values())))
    assert_proper(expected)
    found = model.log_probabilities(pairs_of("A B|a", "Z|b z", "|a", "B Y|"))
    pairs = [((0, 1), (0,)), ((2,), (1, 2)), ((), (0,)), ((1, 2), ())]
    np.testing.assert_allclose(np.exp(found), computed(expected, pairs))


@pytest.mark.parametrize("formalism", ["fstg", "ltg", "itg"])
def test_the_decoders_rules_give_pairs_their_probabilities(formalism, induction, monkeypatch):
    """For pairs with one target word, whose derivations cannot insert twice in a row."""
    monkeypatch.setattr(Biparser, "unseen", 0.0)
    grammar, pairs = random_grammar(formalism, 2, 1), [*SHORT[:3], ((0, 1, 1), (0,))]
    words = induction.run("fstg").source._replace(vocabulary=bitext_of(pairs).source.vocabulary)
    counts = np.ones(len(grammar.table))
    model = Biparser(grammar, counts, induction.run("fstg").backoff, words, words)
    parser = Parser(decoder_rules(model, RulesConfig()), ParserConfig(["S"], False, False))
    scores = torch.from_numpy(parser.scores({"Structure": 1, "Biterminal": 1}))
    found = parse_pairs(parser, bitext_of(pairs)).forest(scores).log_partition().exp()
    empty = sum(p for p, _ in derivations(grammar, (), ()))
    np.testing.assert_allclose(found, computed(grammar, pairs) / (1 - empty))


def test_a_finite_state_grammar_translates_in_order(induction):
    model, language_model = induction.run("fstg_c_s2"), kneser_ney(BITEXT.target, 2)
    for symbols, labels in [(4, 9), (2, 5)]:
        system = untuned(model, language_model, Config(rules=RulesConfig(symbols)))
        assert len(system.grammar.labels) == labels
        assert not system.grammar.feature("Inverted").any()
        (found,) = system.translate([["CAT", "DOG", "SEES", "."]])
        assert "sees" in found[0].words


def test_odd_pairs_are_left_out_of_training_and_keep_their_lines():
    odd = [
        "|",
        "|a",
        "[X] ( <s>|[X] ( <s>",
        " ".join(["CAT"] * 300) + "|" + " ".join(["cat"] * 300),
    ]
    bitext = pairs_of(*["CAT|cat"] * 5, *odd)
    write("train", bitext)
    assert "leaves out 3 pair(s)" in run(f"{TRAIN} --schedule fstg_itg -o model").stderr
    result = run("align --model model train.f train.e -o links")
    assert "1 pair(s) have over 40 words" in result.stderr
    links = read_links("links").to_lists()
    assert links[:7] == [[(0, 0)]] * 5 + [[], []]
    assert [len({link[side] for link in links[8]}) for side in (0, 1)] == [300, 300]


@pytest.mark.parametrize(
    ("flags", "config", "message"),
    [
        ("--schedule c_itg", "", "must start with"),
        ("--schedule fstg_s1", "", "the step 's1'"),
        ("--schedule fstg_", "", "the step ''"),
        ("--schedule fstg_itg_ltg", "", "ltg after itg"),
        ("--schedule fstg_cltg_c", "", "c after cltg"),
        ("--schedule fstg_s8_s8", "", "more than 64 symbols"),
        ("", "schedule: chunk", "must start with"),
        ("", "induction: {alpha: 0}", "alpha"),
        ("", "induction: {min_count: 1}", "min_count"),
        ("", "induction: {max_words: 2}", "every pair"),
        ("", "induction: {iterations: {ltg: 0}}", "iterations"),
        ("", "induction: {pseudo_counts: {preterminal_left: 0}}", "pseudo-counts"),
        ("", "rules: {symbols: 1}", "symbols"),
    ],
)
def test_bad_settings_are_named(flags, config, message):
    Path("config.yaml").write_text(config)
    assert message in run(f"{TRAIN} {flags} -o model", 1).stderr


def test_other_recipes_take_no_schedule():
    result = run("train hiero --train train.f train.e --schedule fstg -o model", 2)
    assert "only bootstrap" in result.stderr


def test_the_first_saved_format_loads_and_a_later_one_is_refused():
    model = Biparser.load(ROOT / "tests/fixtures/bootstrap-v1")
    assert model.align_corpus(pairs_of("B A|b a")).to_lists() == [[(0, 0), (1, 1)]]
    run(f"{TRAIN} --schedule fstg -o model")
    manifest = Path("model/biparser/tensorsg.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    assert "format version 2" in run("align --model model train.f train.e", 1).stderr
    Translator.load("model").save("plain")
    assert "does not align" in run("align --model plain train.f train.e", 1).stderr


def test_two_processes_match_one():
    command = f"{TRAIN} --schedule fstg_c_s2_itg --accelerator cpu"
    run(f"{command} -o one")
    python("-m", "tensorsg", *command.split(), "--devices=2", "-o", "two")
    one, two = (Biparser.load(name).to_saved()[1] for name in ("one", "two"))
    for name in one:
        np.testing.assert_allclose(two[name], one[name], rtol=1e-6, atol=1e-12, err_msg=name)


def test_nist_by_hand():
    """a has 1 bit, b 2 bits and `a b` 1 bit; the output has 3 of the reference's 4 words."""
    penalty = 0.5 ** (math.log(3 / 4) / math.log(2 / 3)) ** 2
    assert nist([["a", "b", "x"]], [["a", "b", "a", "c"]]) == pytest.approx((1 + 1 / 2) * penalty)
    assert nist([[]], [["a"]]) == 0


def test_nist_matches_nltk():
    oracle = pytest.importorskip("nltk.translate.nist_score").corpus_nist
    references = [BITEXT.target.sentence(k) for k in range(40)]
    translations = [words[k % 3 :] + ["cat"] * (k % 2) for k, words in enumerate(references)]
    expected = oracle([[x] for x in references], translations)
    assert nist(translations, references) == pytest.approx(expected)
