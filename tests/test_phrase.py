"""Phrase tables, the stack decoder and `tensorsg train phrase`."""

import math
import random
from pathlib import Path

import numpy as np
import pytest

from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.links import Links
from tensorsg.data.metrics import bleu
from tensorsg.data.text import InputError
from tensorsg.decoding.language_model import kneser_ney
from tensorsg.decoding.phrase_decoder import PhraseDecoder, StackConfig
from tensorsg.grammar.moses import read_phrase_table, write_phrase_table
from tensorsg.grammar.parser import weight_vector
from tensorsg.grammar.phrase_table import REORDERING, SCORES, extract_phrase_table
from tensorsg.grammar.rules import Grammar, Rule
from tensorsg.models import phrase
from tests.test_translation import DEV, TRAIN, files, run  # noqa: F401


def text(*lines):
    return Text.from_sentences(line.split() for line in lines)


def random_system(seed, **search):
    rng = random.Random(seed)
    rules = [
        Rule(
            "X",
            source.split(),
            rng.choices("xyz", k=rng.randint(1, 3)),
            {name: -rng.random() for name in SCORES + REORDERING},
        )
        for source in ["a", "a", "b", "c", "c", "a b", "b c", "c ?", "a b c"]
    ]
    model = kneser_ney(Text.from_sentences(rng.choices("xyz", k=5) for _ in range(9)), 3)
    decoder = PhraseDecoder(Grammar.from_rules(rules), model, StackConfig(**search))
    return rules, decoder, {name: rng.uniform(-0.3, 1) for name in decoder.feature_names}


def derivations(rules, words, limit, done=frozenset(), end=0):
    if len(done) == len(words):
        yield []
    for i in range(len(words)):
        for rule in rules:
            j = i + len(rule.source)
            if words[i:j] == rule.source and done.isdisjoint(range(i, j)):
                gap = min(set(range(len(words))) - done)
                if abs(i - end) <= limit and (i == gap or j - gap <= limit):
                    for rest in derivations(rules, words, limit, done | set(range(i, j)), j):
                        yield [(i, j, rule), *rest]


def score(derivation, weights, model):
    words = [word for *_, rule in derivation for word in rule.target]
    total = weights["LanguageModel"] * model.log_probs(Text.from_sentences([words]))[0]
    total += weights["WordPenalty"] * len(words) + weights["PhrasePenalty"] * len(derivation)
    start, end, before = 0, 0, {}
    for i, j, rule in derivation:
        turn = "Monotone" if i == end else "Swap" if j == start else "Discontinuous"
        for name in (*SCORES, "PassThrough", f"Previous{turn}"):
            total += weights[name] * rule.features.get(name, 0)
        total += weights[f"Next{turn}"] * before.get(f"Next{turn}", 0)
        total -= weights["Distortion"] * abs(i - end)
        start, end, before = i, j, rule.features
    return total


@pytest.mark.parametrize("limit", [0, 2, 3, 60])
def test_a_wide_search_holds_every_derivation_with_its_score(limit):
    rules, decoder, weights = random_system(limit, distortion_limit=limit, pop_limit=5000, beam=999)
    rules.append(Rule("X", ["?"], ["?"], {"PassThrough": 1}))
    every = list(derivations(rules, [*"abc?b"], limit))
    expected = sorted((score(x, weights, decoder.language_model) for x in every), reverse=True)
    (lattice,) = decoder.prepare(text("a b c ? b")).lattices(weights)
    scores = lattice.features @ weight_vector(weights, decoder.feature_names)
    paths = lattice.best_paths(scores, len(every) + 1, distinct=False)
    assert paths.reduce(np.add, scores[paths.symbols]) == pytest.approx(expected, abs=1e-4)
    found = decoder.decode(text("a b c ? b"), weights, 5)[0]
    assert found[0].score == pytest.approx(expected[0], abs=1e-4)
    assert len({tuple(x.words) for x in found}) == len(found) > 1


def test_the_narrowest_search_still_covers_a_long_sentence():
    _, decoder, weights = random_system(0, pop_limit=1, beam=1, distortion_limit=60)
    sentence = Text.from_sentences([random.choices("abc?", k=150)])
    (lattice,) = decoder.prepare(sentence).lattices(weights | {"Distortion": -1.0})
    assert sorted(k for span in lattice.spans for k in range(*span)) == list(range(150))


@pytest.mark.parametrize("budget", [1, 8, 40])
def test_pruning_keeps_the_edges_of_the_best_paths(budget):
    _, decoder, weights = random_system(1)
    (lattice,) = decoder.prepare(text("a b c a")).lattices(weights)
    vector = weight_vector(weights, decoder.feature_names)
    paths = lattice.best_paths(lattice.features @ vector, 1000, distinct=False)
    edges = set(paths[0])
    for k in range(len(paths)):
        if len(edges | set(paths[k])) > budget:
            break
        edges |= set(paths[k])
    assert np.array_equal(lattice.prune(vector, budget).features, lattice.features[sorted(edges)])


def test_orientations_and_scores_of_a_worked_example():
    bitext = Bitext(text("a b c", "b"), text("A C B", "B2"))
    table = extract_phrase_table(bitext, Links.from_lists([[(0, 0), (1, 2), (2, 1)], [(0, 0)]]))
    found = {" ".join(x.target): np.exp(list(x.features.values())) for x in table}
    monotone, swap, apart = np.eye(3) * 0.4 + 0.2  # one occurrence, and a half for each
    assert set(found) == {"A", "B", "C", "C B", "A C B", "B2"}
    assert found["A"] == pytest.approx([1, 1, 1, 1, *monotone, *apart])
    assert found["C"] == pytest.approx([1, 1, 1, 1, *apart, *swap])
    assert found["B"] == pytest.approx([1, 1, 0.5, 0.5, *swap, *apart])
    assert found["B2"] == pytest.approx([1, 1, 0.5, 0.5, *monotone, *monotone])


def test_moses_tables_keep_awkward_words():
    words = "||| [X] &#124; &amp;#91; &apos;s <s>"
    bitext = Bitext(text(words), text(words))
    table = extract_phrase_table(bitext, Links.from_lists([[(k, k) for k in range(6)]]))
    write_phrase_table(table, "table.gz", "turns")
    ours, again = (
        sorted(x, key=lambda x: x.source) for x in (table, read_phrase_table("table.gz", "turns"))
    )
    for rule, other in zip(ours, again, strict=True):
        assert other[:3] == rule[:3] and other.features == pytest.approx(rule.features, abs=1e-6)


def test_a_table_as_moses_writes_it():
    Path("table").write_text(
        "in europa ||| in europe ||| 0.8 0.2 0.5 0 2.718 ||| 0-0 1-1 ||| 9 8 7 ||| |||\n"
    )
    (rule,) = read_phrase_table("table")
    assert rule.features["EgivenF"] == math.log(0.5) and rule.features["LexEgivenF"] == -100
    assert rule.target == ["in", "europe"] and "Score4" in rule.features


@pytest.mark.parametrize(
    "line",
    [
        "a ||| b",
        "a ||| b ||| 1 ||| ||| ||| f",
        "a ||| b ||| -2",
        "a ||| b ||| x",
        "a ||| b ||| 1 1",
    ],
)
def test_a_bad_table_is_refused_with_its_line(line):
    Path("table").write_text(f"a ||| b ||| 1\n{line}\n")
    with pytest.raises(InputError, match="line 2"):
        read_phrase_table("table")


def test_train_translate_and_train_again_from_the_written_table():
    Path("config.yaml").write_text("tuning: {rounds: 2, k_best: 10}\n")
    run(f"train phrase {TRAIN} {DEV}")
    run("translate --model model dev.f -o out")
    system = phrase.Translator.load("model")
    found, wanted = (Path(x).read_text().splitlines() for x in ("out", "dev.e"))
    assert bleu(found, [wanted]).score == pytest.approx(system.notes["dev_bleu"])
    assert system.notes["dev_bleu"] > 50 and system.notes["config"]["tuning"]["method"] == "mert"
    Path("odd").write_text("\n[X] <s>\n")
    run("translate --model model odd -o out --pop-limit 5")
    assert [set(x.split()) for x in Path("out").read_text().splitlines()] == [set(), {"[X]", "<s>"}]

    write_phrase_table(system.grammar, "table", "turns")
    settings = f"phrase_table: table\nreordering_table: turns\nweights: {system.weights}\n"
    Path("config.yaml").write_text(settings)
    run(f"train phrase {TRAIN}")
    run("translate --model model dev.f -o out")
    assert Path("out").read_text().splitlines() == found
