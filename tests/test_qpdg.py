"""Phrase dependencies, their 23 features, lattice parsing and `tensorsg train qpdg`."""

import math
import random
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from tensorsg.data.classes import WordClasses
from tensorsg.data.conllu import Sentence, collect, write_conllu
from tensorsg.data.corpus import Bitext, Vocabulary
from tensorsg.data.links import Links
from tensorsg.data.metrics import bleu
from tensorsg.data.saved import load_model, save_model
from tensorsg.data.text import InputError
from tensorsg.grammar.parser import weight_vector
from tensorsg.grammar.phrase_table import PhraseConfig
from tensorsg.models import qpdg
from tensorsg.models.hardware import Hardware
from tensorsg.models.qpdg import decoder, parsing
from tensorsg.models.qpdg.decoder import Decoder, FineConfig
from tensorsg.models.qpdg.dependencies import LEFT, RIGHT, extract_dependencies
from tensorsg.models.qpdg.features import NAMES, ArcFeatures, configurations
from tensorsg.models.stages import digest
from tensorsg.ops import backends
from tests.commands import ROOT
from tests.test_dmv import projective_trees
from tests.test_phrase import random_system, text
from tests.test_translation import DEV, TRAIN, files, run  # noqa: F401


def dependencies(lines, heads, max_length=2, **classes):
    target = text(*lines)
    links = Links.from_lists([(k, k) for k in range(n)] for n in target.lengths)
    known = WordClasses(Vocabulary(classes), np.array([*classes.values()], np.int32), 9)
    config = PhraseConfig(max_length)
    return extract_dependencies(Bitext(target, target), links, np.array(heads), known, config)


def arc(table, head, side, child):
    return table.features(text(child, head or child))[1 if head else -1, side, 0]


def test_target_tree_features_of_a_worked_example():
    lines = ["the cat sat", "a cat sat", "the dog sat"]
    table = dependencies(lines, [1, 2, -1] * 3, the=0, a=0, cat=1, dog=1, cow=1, sat=2)
    # Left of "sat" are cat twice, dog, and three phrases of two words: the least probability is
    # 1/6 for phrases and 1/3 for words. Over classes they are 1/2 and 1.
    expected = [1 + math.log(6 * 2 / 6), 1 + math.log(3 * 2 / 3), 1, 1]
    assert arc(table, "sat", LEFT, "cat") == pytest.approx(expected)
    assert arc(table, "sat", LEFT, "the dog") == pytest.approx([1, 1, 1, 1])
    assert arc(table, None, RIGHT, "sat") == pytest.approx([1 + math.log(3)] * 2 + [1, 1])
    assert arc(table, "cow", LEFT, "a") == pytest.approx([0, 0, 1 + math.log(2), 1])
    assert not arc(table, "sat", RIGHT, "cat").any() and not arc(table, "sat", LEFT, "?").any()


def test_the_longest_lexical_dependency_gives_the_direction():
    table = dependencies(["a b c d"], [-1, 2, 3, 0])  # c heads b, but a heads d
    assert arc(table, "a b", RIGHT, "c d")[0] > 0 == arc(table, "c d", LEFT, "a b")[0]


def test_of_two_crossing_dependencies_as_long_the_leftmost_dependent_counts():
    table = dependencies(["a b c d"], [2, 2, -1, 1])  # c heads a, and b heads d
    assert arc(table, "c d", LEFT, "a b")[0] > 0 == arc(table, "a b", RIGHT, "c d")[0]


def test_a_phrase_dependency_takes_its_commonest_lexical_one():
    table = dependencies(["a b c"] * 3 + ["a c"] * 8, [1, 2, -1] * 2 + [2, 0, -1] + [1, -1] * 8)
    rare, common = (arc(table, "c", LEFT, x)[1] for x in "ba")
    assert arc(table, "c", LEFT, "a b")[1] == rare == pytest.approx(common - math.log(9 / 2))


def counted_naively(sentences, trees):
    """Section 4.1 for phrases of up to two words: both values of each (head, side, child)."""
    phrasal, lexical = defaultdict(Counter), Counter()
    for words, heads in zip(sentences, trees, strict=True):
        arcs = [(words[h] if h >= 0 else None, int(c > h), words[c]) for c, h in enumerate(heads)]
        lexical.update(arcs)
        spans = [range(i, i + n) for n in (1, 2) for i in range(len(words) - n + 1)]
        for u, v in product([range(-1, 0), *spans], spans):
            between = [c for a, b in [(u, v), (v, u)] for c in a if c >= 0 and heads[c] in b]
            if between and not set(u) & set(v):
                longest = max(between, key=lambda c: (abs(heads[c] - c), -c))
                if longest in v:
                    head, child = (" ".join(words[x.start : x.stop]) or None for x in (u, v))
                    phrasal[head, arcs[longest][1], child][arcs[longest]] += 1

    def scaled(counts):
        totals = {x[:2]: sum(n for y, n in counts.items() if y[:2] == x[:2]) for x in counts}
        logs = {x: math.log(n / totals[x[:2]]) for x, n in counts.items()}
        return {x: 1 + value - min(logs.values()) for x, value in logs.items()}

    first, second = scaled({x: sum(n.values()) for x, n in phrasal.items()}), scaled(lexical)
    return {x: [first[x], max((n, second[y]) for y, n in phrasal[x].items())[1]] for x in first}


def test_extraction_from_any_trees_matches_naive_counting():
    sentences, trees = [random.choices("abc", k=6) for _ in range(12)], []
    for _ in sentences:
        order = random.sample(range(6), 6)
        trees.append([random.choice(order[: order.index(c)] or [-1]) for c in range(6)])
    table = dependencies(map(" ".join, sentences), np.concatenate(trees), a=0, b=0, c=1)
    phrases = [" ".join(x) for n in (1, 2) for x in product("abc", repeat=n)]
    found = table.features(text(*phrases))
    for columns, merge in [(slice(2), {}), (slice(2, 4), {ord("b"): "a"})]:
        expected = counted_naively([[x.translate(merge) for x in y] for y in sentences], trees)
        names = [*(x.translate(merge) for x in phrases), None]
        for h, side, c in np.ndindex(found.shape[:3]):
            values = expected.get((names[h], side, names[c]), [0, 0])
            assert found[h, side, c, columns] == pytest.approx(values, rel=1e-5)


# 0 the  1 old  2 man  3 saw  4 a  5 very  6 big  7 dog  8 today
HEADS = np.array([2, 2, 3, -1, 7, 6, 7, 3, 3])


def fired(head, side, child, heads=HEADS):
    values = configurations(np.array([child, head or child]), heads)[1 if head else -1, side, 0]
    return {name: value for name, value in zip(NAMES[4:], values.tolist(), strict=True) if value}


@pytest.mark.parametrize(
    ("head", "child", "relation", "undirected", "directed"),
    [
        ((3, 4), (2, 3), "ParentChild", 1, 1),
        ((2, 3), (3, 4), "ChildParent", 1, math.inf),
        ((3, 4), (0, 2), "Grandparent", 2, 2),
        ((2, 3), (7, 8), "Sibling", 2, math.inf),
        ((8, 9), (4, 5), "CCommand", 3, math.inf),
        ((5, 6), (2, 3), "CCommand", 4, math.inf),
        ((0, 1), (4, 5), "Other", 4, math.inf),
        ((0, 1), (3, 4), "Other", 2, math.inf),
        ((3, 4), (5, 6), "Other", 3, 3),
        ((3, 4), (0, 3), "ParentChild", 1, 1),  # the grandchildren's parent is inside
        ((2, 4), (8, 9), "ParentChild", 1, 1),  # so is the siblings'
        ((2, 3), (6, 8), "Sibling", 2, math.inf),  # farther than the c-command
        ((8, 9), (6, 8), "CCommand", 2, math.inf),  # farther than the siblings
    ],
)
@pytest.mark.parametrize("side", [LEFT, RIGHT])
def test_configurations_of_worked_examples(head, child, relation, undirected, directed, side):
    order = "Same" if (child < head) == (side == LEFT) else "Swap"
    to_string = {("Left", "Right")[side] + order: 1}
    assert fired(head, side, child, None) == to_string
    expected = {**to_string, relation + order: 1, "UndirectedPath": 1 / undirected}
    if directed < math.inf:
        expected["DirectedPath"] = 1 / directed
    assert fired(head, side, child) == pytest.approx(expected)


def test_roots_and_separate_trees():
    assert len(set(NAMES)) == 23
    assert fired(None, RIGHT, (2, 4)) == {"RootRoot": 1} and not fired(None, RIGHT, (4, 9))
    assert fired((0, 1), RIGHT, (1, 2), np.array([-1, -1])) == {"RightSame": 1, "OtherSame": 1}


def prepared(seed, **config):
    _, coarse, weights = random_system(seed)
    table = dependencies(
        ["x y z", "z x x y", "y y z x"], [1, -1, 1, -1, 2, 0, 0, 3, 2, 0, -1], 3, x=0
    )
    source = collect([Sentence("abca", None, [2, 3, -1, 2]), []])
    lattices = Decoder(coarse, weights, table, FineConfig(**config)).prepare(source)
    fine = dict(zip(NAMES, np.random.default_rng(seed).normal(size=23), strict=True))
    return lattices, weights, weights | fine


@pytest.mark.parametrize("seed", range(3))
def test_decoding_matches_enumeration_of_paths_and_trees(seed):
    lattices, _, weights = prepared(seed, edges=50)
    lattice, table = lattices.lattices[0], lattices.decoder.dependencies
    vector, best = weight_vector(weights, lattices.names), {}
    trees = {n: [*projective_trees(n)] for n in range(1, 5)}
    paths = lattice.best_paths(np.zeros(len(lattice)), 10_000, distinct=False)
    for path in (paths[k] for k in range(len(paths))):
        both = (
            table.features(lattice.target.select(path)),
            configurations(lattice.spans[path], lattices.trees[0]),
        )
        arcs = np.concatenate(both, -1) @ vector[-23:]
        tree = max(sum(arcs[h, int(c > h), c] for c, h in enumerate(t)) for t in trees[len(path)])
        words = tuple(word for edge in path for word in lattice.target.sentence(edge))
        score = tree + lattice.features[path].sum(0) @ vector[:-23]
        best[words] = max(score, best.get(words, -math.inf))
    ranked = sorted(best, key=best.get, reverse=True)
    assert 5 < len(ranked) < len(paths)
    for k in (1, 5, 10**9):
        found, empty = lattices.decode(weights, k)
        assert [tuple(x.words) for x in found] == ranked[:k] and empty[0].words == []
        assert [x.score for x in found] == pytest.approx([best[x] for x in ranked[:k]])


def test_a_search_that_runs_out_of_room_gives_the_start_of_its_list(monkeypatch):
    lattices, _, weights = prepared(0, edges=60)
    every = lattices.decode(weights, 1000)[0]
    monkeypatch.setattr(parsing, "_ROOM", 400)
    monkeypatch.setattr("tensorsg.kernels.search.kbest._FIRST_ROOM", 128)
    found = lattices.decode(weights, 1000)[0]
    assert 0 < len(found) < len(every)
    assert [x.words for x in found] == [x.words for x in every[: len(found)]]


@pytest.mark.parametrize("config", [{}, {"features": ()}])
def test_zero_weights_or_no_tree_features_give_the_baseline(config):
    lattices, coarse, _ = prepared(0, **config)
    baseline = lattices.decoder.coarse.decode(text("a b c a"), coarse, 4)[0]
    for k in (1, 4):
        found = lattices.decode(coarse, k)[0]
        assert [x.words for x in found] == [x.words for x in baseline[:k]]
        assert [x.score for x in found] == pytest.approx([x.score for x in baseline[:k]])


def test_parent_ranking_keeps_its_quotas():
    lattices, _, weights = prepared(1, edges=80)
    lattice, config = lattices.lattices[0], FineConfig(rank_parents=True, alpha=2, mu=4, beta=6)
    features = ArcFeatures.of(lattice, lattices.decoder.dependencies, HEADS)
    every = features.scores(lattice, weight_vector(weights, lattices.names))

    def listed(scores):
        counts = np.zeros((len(lattice), len(lattice)), int)
        np.add.at(counts, (scores.heads, scores.children), scores.arcs > -np.inf)
        assert counts.max() == 1
        return counts > 0

    arcs = np.zeros((len(lattice), len(lattice)))
    arcs[every.heads, every.children] = every.arcs
    possible = np.zeros(arcs.shape, bool)
    paths = lattice.best_paths(np.zeros(len(lattice)), 10_000, distinct=False)
    for k in range(len(paths)):
        possible[np.ix_(paths[k], paths[k])] = True
    np.fill_diagonal(possible, False)
    assert np.array_equal(listed(every), possible)
    assert np.array_equal(listed(every.ranked(100, 300, 400)), possible)
    kept = listed(every.ranked(config.alpha, config.mu, config.beta))
    assert kept.sum() == 4 * len(lattice) and kept.sum(0).max() <= 6
    assert (kept.sum(0) >= np.minimum(possible.sum(0), 2)).all()
    dropped = arcs.max(0, where=possible & ~kept, initial=-np.inf)
    assert (arcs.min(0, where=kept, initial=np.inf) >= dropped).all()

    exact = lattices.decode(weights)[0][0].score
    for search in (config, replace(config, alpha=0, mu=0)):
        lattices.decoder = replace(lattices.decoder, config=search)
        for k in (1, 3):
            assert -np.inf < lattices.decode(weights, k)[0][0].score <= exact + 1e-9


@pytest.mark.parametrize("mu", [0, 300])
def test_triton_parses_a_batch_that_workers_built(mu, triton_device, monkeypatch):
    """With no parents kept, each lattice is parsed again on the CPU."""
    lattices, _, weights = prepared(2, edges=14, rank_parents=True, alpha=0, mu=mu)
    lattices.lattices.append(prepared(2, edges=9)[0].lattices[0])
    lattices.trees = None
    expected, batches, joint = lattices.decode(weights), [], parsing._joint

    def on_triton(lattices, scores, device):
        batches.append(len(lattices))
        with monkeypatch.context() as patch:
            patch.setattr(backends, "choose", lambda *_: "triton" if len(lattices) > 1 else "cpu")
            return joint(lattices, scores, device)

    monkeypatch.setattr(parsing, "_joint", on_triton)
    monkeypatch.setattr(Hardware, "device", lambda _: triton_device)
    monkeypatch.setattr(decoder, "_PAIRS_AT_ONCE", 2 * 14**2)
    lattices.lattices.append(lattices.lattices[0])
    lattices.decoder = replace(lattices.decoder, hardware=Hardware("cuda", workers=1))
    found = lattices.decode(weights)
    assert [size for size in batches if size > 1] == [2, 2]
    for (ours,), (theirs,) in zip(found, [*expected, expected[0]], strict=True):
        assert ours.words == theirs.words and ours.score == pytest.approx(theirs.score)


QUICK = """
tuning: {rounds: 1, k_best: 5, method: mert}
fine_tuning: {rounds: 1, k_best: 5, method: mert}
fine: {edges: 30}
parser: {iterations: 2, classes: 4}
classes: 4
"""


@pytest.mark.parametrize("source", ["plain", "induced", "given"])
def test_train_and_translate(source):
    Path("config.yaml").write_text(QUICK + f"parse_source: {source == 'induced'}")
    for name in ("dev.f", "train.e") if source == "given" else ():
        lines = [x.split() for x in Path(name).read_text().splitlines()]
        write_conllu(collect(Sentence(x, None, range(-1, len(x) - 1)) for x in lines), name)
    run(f"train qpdg {TRAIN} {DEV}")
    run("translate --model model dev.f -o out")
    system = qpdg.Translator.load("model")
    found, wanted = (Path(x).read_text().splitlines() for x in ("out", "dev.e"))
    assert bleu(found, [wanted]).score == pytest.approx(system.notes["dev_bleu"])
    assert system.notes["dev_bleu"] > 50
    assert Path("model/stages/target-dmv").exists() == (source != "given")
    run("translate --model model dev.f -o out --k-best 2")
    assert ("DirectedPath=" in Path("out").read_text()) == (source != "plain")
    result = run("translate --model model", input="\n[X]\n")
    assert result.stdout == "\n[X]\n" and ("no source tree" in result.stderr) == (source == "given")


def test_a_second_tuning_that_ends_below_the_baseline_is_dropped():
    settings = QUICK.replace("fine_tuning: {rounds: 1", "fine_tuning: {rounds: 0")
    Path("config.yaml").write_text(settings + "fine_weights: {LanguageModel: -9}")
    assert "did not help" in run(f"train qpdg {TRAIN} {DEV}").stderr
    system = qpdg.Translator.load("model")
    assert {name: x for name, x in system.weights.items() if name not in NAMES} == (
        system.coarse_weights
    )
    found = run("translate --model model dev.f").stdout.splitlines()
    score = bleu(found, [Path("dev.e").read_text().splitlines()]).score
    assert score == pytest.approx(system.notes["dev_bleu"]) and score > 50


@pytest.mark.parametrize(("model", "words"), [("qpdg", "0 such device"), ("phrase", "on the CPU")])
def test_translating_on_a_device_that_cannot_serve_is_refused(model, words, monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    path = ROOT / f"tests/fixtures/{model}-v1"
    result = run(f"translate --model {path} --accelerator cuda", 1, input="a\n")
    assert words in result.stderr


def test_a_stage_does_not_depend_on_the_hardware():
    system = qpdg.Translator.load(ROOT / "tests/fixtures/qpdg-v1")
    assert digest(replace(system, hardware=Hardware("cuda"))) == digest(system)
    assert digest(replace(system, fine=FineConfig(edges=7))) != digest(system)


@pytest.mark.parametrize(
    "name", ["dependencies.symbols0", "dependencies.values1", "source_parser.child"]
)
def test_arrays_that_do_not_fit_are_refused(name):
    config, arrays = load_model(ROOT / "tests/fixtures/qpdg-v1", "qpdg", 1)
    save_model("model", "qpdg", 1, config, arrays | {name: arrays[name][1:]})
    with pytest.raises(InputError, match="damaged"):
        qpdg.Translator.load("model")
