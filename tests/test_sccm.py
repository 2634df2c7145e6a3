"""The SCCM against an oracle that keeps strings and enumerates trees and seatings."""

import math
import shutil
from collections import Counter
from itertools import combinations_with_replacement, product
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import gamma

import tensorsg as sg
from recipes.sccm.evaluate import error, gain
from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.links import Links, read_links
from tensorsg.data.saved import load_model, save_model
from tensorsg.data.text import InputError
from tensorsg.models.aligner import Aligner
from tensorsg.models.hardware import Hardware
from tensorsg.models.sccm import joint, restaurants
from tensorsg.models.sccm.chain import Chain, SamplerConfig
from tensorsg.models.sccm.lexical import lexicon_of
from tensorsg.models.sccm.model import SCCM, Features, ModelConfig, Sample
from tensorsg.models.sccm.readout import links_of, trees_of
from tensorsg.models.sccm.recipe import run_chain
from tensorsg.models.sccm.sampler import sweep, tally_trees
from tensorsg.models.sccm.seeds import Seeds
from tensorsg.models.sccm.tags import split_tags
from tensorsg.models.stages import Stages
from tests.commands import ROOT, python, run

FIXTURE = ROOT / "tests/fixtures/sccm-v1"
"""What `train sccm` saved for `generate(12)` in format version 1. It must load for ever."""
PAIRS = [
    ("a|D b|N c|V a|D b|N", "x|D y|N x|D y|N z|V"),
    ("a|D b|N c|V", "x|D y|N w|N z|V"),
    ("", "x|D"),
    ("b|N c|V d|N a|D", "z|V x|D y|N w|N"),
]
LINKS = [[(0, 0), (2, 4)], [(1, 1), (1, 2), (2, 3)], [], [(0, 2), (1, 0), (2, 3), (3, 1)]]


def bitext_of(pairs):
    return Bitext(*(split_tags(Text.from_sentences(x[k].split() for x in pairs)) for k in (0, 1)))


def lexicon(pairs):
    return np.array(
        [
            log_ratio(*(x.sentence(k)[0] for x in (pairs.source, pairs.target)))
            for k in range(len(pairs))
        ]
    )


def log_ratio(e, f):
    return 0.3 - 0.1 * (ord(e) - ord("a")) + 0.07 * (ord(f) - ord("x"))


def chain_of(pairs=PAIRS, links=LINKS, sampler=None, stages=None, contexts="words", **model):
    bitext, seeds = bitext_of(pairs), Seeds.from_links(Links.from_lists(links))
    features = Features.train(bitext, ModelConfig(contexts=contexts, **model), lexicon)
    return Chain(bitext, seeds, features, sampler or SamplerConfig(5), stages)


def boxes_of(chain, k):
    spans = chain.state.spans
    return spans.boxes[spans.offsets[k] : spans.offsets[k + 1]]


def bispans(pair):
    """All of them, even those that are empty on both sides."""
    sides = (combinations_with_replacement(range(len(x.split()) + 1), 2) for x in pair)
    return [(*e, *f) for e, f in product(*sides)]


def is_unpruned(box, anchors):
    i, j, p, q = box
    return (i < j or p < q) and all((i <= e < j) == (p <= f < q) for e, f in anchors)


def trees(i, j, p, q):
    if j - i <= 1 and q - p <= 1:
        yield frozenset([(i, j, p, q)])
        return
    for u, v in product(range(i, j + 1), range(p, q + 1)):
        for children in ((i, u, p, v), (u, j, v, q)), ((i, u, v, q), (u, j, p, v)):
            if all(a < b or c < d for a, b, c, d in children):
                for first, second in product(*(trees(*x) for x in children)):
                    yield first | second | {(i, j, p, q)}


def alpha_and_beta(pair, box, column=0):
    alpha, beta = [], []
    for sentence, (start, end) in zip(pair, (box[:2], box[2:]), strict=True):
        tokens = [("#", "#"), *(tuple(x.split("|")) for x in sentence.split()), ("#", "#")]
        alpha.append(tuple(tokens[start + 1 : end + 1]))
        beta += [tokens[start][column], tokens[end + 1][column]]
    return tuple(alpha), tuple(beta)


def boundary(alpha, column):
    return tuple(tuple(x[column] for x in side[:2] + side[2:][-1:]) for side in alpha)


def log_middle(chain, alpha):
    sides = zip(alpha, *chain.features.sizes, strict=True)
    return -sum(len(side[3:]) * math.log(words * tags) for side, words, tags in sides)


def log_probability(chain, tables, contexts, b, base):
    """Customer by customer. `tables` lists (constituent, size)."""
    hyper = chain.state.hyper
    d, theta, total, seated = hyper.d[b], hyper.theta[b], 0.0, 0
    for opened, (alpha, size) in enumerate(tables):
        for k in range(size):
            total += math.log((k - d if k else theta + d * opened) / (theta + seated))
            seated += 1
        total += log_middle(chain, alpha)
        if b and len(alpha[0]) == len(alpha[1]) == 1:
            total += chain.features.config.lexical * log_ratio(alpha[0][0][0], alpha[1][0][0])
    draws = [[boundary(alpha, column) for alpha, _ in tables] for column in (0, 1)] + [contexts]
    for kind, (tau, drawn) in enumerate(zip(hyper.tau[:, b], draws, strict=True)):
        for k, x in enumerate(drawn):
            total += math.log((drawn[:k].count(x) + tau * base(kind, x)) / (k + tau))
    return total


def seatings(n, fixed):
    """The table sizes of every way to seat n labelled customers after `fixed` at one table."""
    if n == 0:
        return [(fixed,) if fixed else ()]
    return [
        grown
        for x in seatings(n - 1, fixed)
        for grown in [(*x, 1), *((*x[:k], x[k] + 1, *x[k + 1 :]) for k in range(len(x)))]
    ]


@pytest.mark.parametrize(
    ("pairs", "links", "lexical"),
    [
        ([("a|N a|N", "x|N"), ("a|N", "x|N")], [[], []], 0),
        ([("a|N a|N", "x|N x|N"), ("a|N", "x|N")], [[(0, 0)], [(0, 0)]], 0),
        ([("a|N h|N", "x|N"), ("a|N", "x|N")], [[], []], 3),
    ],
)
def test_the_chain_has_the_true_posterior(pairs, links, lexical):
    chain = chain_of(pairs, links, lexical=lexical)
    hyper = chain.state.hyper
    # A large base makes further tables likely, so that their counts matter.
    hyper.d[:], hyper.theta[:], hyper.tau[:], hyper.base[:] = (0.3, 0.6), (2, 0.7), 1.5, 0.5
    every = [(k, x) for k, pair in enumerate(pairs) for x in bispans(pair)]
    strings = {(k, x): alpha_and_beta(pairs[k], x) for k, x in every}
    pruned = Counter(strings[k, x][0] for k, x in every if not is_unpruned(x, links[k]))
    roots = ((0, len(e.split()), 0, len(f.split())) for e, f in pairs)
    exact = Counter()
    for both, copies in Counter(product(*(trees(*x) for x in roots))).items():
        if not all(is_unpruned(x, links[k]) for k in (0, 1) for x in both[k]):
            continue
        weight = copies
        for b, fixed in enumerate([pruned, Counter()]):
            drawn = [strings[k, x] for k, x in every if (x in both[k]) == b]
            customers, contexts = Counter(x for x, _ in drawn), [x for _, x in drawn]
            ways = (
                Counter(tuple(sorted(y)) for y in seatings(n - fixed[x], fixed[x])).items()
                for x, n in customers.items()
            )
            total = 0.0
            for way in product(*ways):
                tables = [
                    (x, n) for x, (sizes, _) in zip(customers, way, strict=True) for n in sizes
                ]
                one = log_probability(chain, tables, contexts, b, lambda *_: 0.5)
                total += math.prod(times for _, times in way) * math.exp(one)
            weight *= total
        exact[both[0]] += weight
    boxes, steps, seen, accepted = boxes_of(chain, 0), 40_000, Counter(), 0
    for seed in range(steps):
        accepted += sweep(chain.state, chain.room, chain.pairs, seed, seed == 0)
        seen[chain.state.seating.B[: len(boxes)].tobytes()] += 1
    seen = {
        frozenset(map(tuple, boxes[np.frombuffer(B, bool)].tolist())): n for B, n in seen.items()
    }
    assert accepted < 1.97 * steps  # the correction has work to do
    assert seen.keys() == exact.keys()
    assert sum(abs(seen[x] / steps - exact[x] / exact.total()) for x in exact) / 2 < 0.015


@pytest.mark.parametrize(("batch", "contexts"), [(1, "words"), (3, "tags")])
def test_counts_equal_a_recount_after_every_sweep(batch, contexts):
    chain, checked = chain_of(sampler=SamplerConfig(6, batch=batch), contexts=contexts), []
    spans, counts, hyper, seating = chain.state
    sizes, column = chain.features.sizes, ["words", "tags"].index(contexts)
    owners = np.repeat(np.arange(len(PAIRS)), np.diff(spans.offsets))
    strings = [
        alpha_and_beta(PAIRS[k], box, column) for k, box in zip(owners, spans.boxes, strict=True)
    ]
    pruned = [
        alpha_and_beta(PAIRS[k], box, column)
        for k in (0, 1, 3)
        for box in bispans(PAIRS[k])
        if not is_unpruned(box, chain.seeds.anchors[k])
    ]
    finish = chain.finish_sweep

    def base(kind, x):
        if kind == 2:
            return math.prod(n + 1 for n in sizes[column]) ** -2
        return math.prod(n ** -len(side) / 4 for n, side in zip(sizes[kind], x, strict=True))

    def recount(*arguments):
        finish(*arguments)
        total = gamma.logpdf([*hyper.theta, *hyper.tau.flat], 10, scale=10).sum()
        total -= sum(log_middle(chain, x) for x in dict(pruned).keys() - dict(strings))
        for b, fixed in enumerate([pruned, []]):
            own = np.flatnonzero(b == seating.B)
            drawn = [strings[s] for s in own] + fixed
            alphas, betas = (Counter(x[k] for x in drawn) for k in (0, 1))
            first = {x: seating.first_slot[spans.alpha[s]] for s, (x, _) in enumerate(strings)}
            tables = Counter((strings[s][0], seating.table[s]) for s in own)
            tables.update((x, first.get(x)) for x, _ in fixed)
            served = Counter(x for x, _ in tables)
            bounds = [Counter(boundary(x, k) for x, _ in tables) for k in (0, 1)]
            for s, (alpha, beta) in enumerate(strings):
                number = spans.alpha[s]
                assert counts.customers[number, b] == alphas[alpha]
                assert counts.tables[number, b] == served[alpha]
                assert counts.contexts[spans.beta[s], b] == betas[beta]
                assert counts.word_bounds[spans.Rwb[number], b] == bounds[0][boundary(alpha, 0)]
                assert counts.pos_bounds[spans.Rpb[number], b] == bounds[1][boundary(alpha, 1)]
                assert seating.sizes[seating.table[s], b] == tables[alpha, seating.table[s]]
            assert counts.totals[:, b].tolist() == [len(tables)] * 2 + [len(drawn)] * 2
            listed = [(x, n) for (x, _), n in tables.items()]
            total += log_probability(chain, listed, list(betas.elements()), b, base)
        assert chain.history[-1]["log_joint"] == pytest.approx(total)
        for k, tree in enumerate(trees_of(spans, seating.B)):
            nodes = 2 * len(tree.leaves()) - 1 if tree else 0
            assert seating.B[owners == k].sum() == nodes
        checked.append(seating.B.tobytes())

    chain.finish_sweep = recount
    run_chain(chain, Hardware("cpu"))
    assert len(checked) == 6 and len(set(checked)) > 1


def test_large_counts_of_pruned_spans_are_kept(monkeypatch):
    chain = chain_of([("a|N " * 70, "x|N " * 70)], [[(k, k) for k in range(70)]])
    assert chain.state.counts.totals[2:].sum(1).tolist() == [(71 * 72 // 2) ** 2] * 2
    assert chain.state.counts.totals[:2, 0].tolist() == [71**2 - 1] * 2  # the root is a node
    monkeypatch.setattr(restaurants, "_MOST", 10)
    with pytest.raises(InputError, match="the limit is 10"):
        chain_of()


def test_the_chart_is_bispan_trees_over_the_spans_that_violate_no_anchor():
    chain, draws = chain_of(), 4000
    spans = chain.state.spans
    log_phi = np.random.default_rng(0).normal(0, 2, len(spans.boxes))
    shares = tally_trees(chain.room, spans, log_phi, draws) / draws
    for k in chain.pairs:
        boxes, anchors = boxes_of(chain, k), chain.seeds.anchors[k]
        unpruned = [x for x in bispans(PAIRS[k]) if is_unpruned(x, anchors)]
        assert sorted(map(tuple, boxes.tolist())) == unpruned
        own, cells = slice(*spans.offsets[k : k + 2]), (0, *boxes.T.astype(int))
        dense = torch.full((1, *np.repeat(boxes[-1, 1::2] + 1, 2)), -math.inf)
        dense[cells] = torch.tensor(log_phi[own]).float()
        expected = sg.BispanTree(dense).marginals().spans[cells]
        assert shares[own] == pytest.approx(expected.numpy(), abs=0.03)


def test_a_saved_model_gives_new_text_the_counts_of_training():
    chain = chain_of()
    chain.run()
    features, bitext, state = chain.features, bitext_of(PAIRS), chain.state
    model = SCCM(features, Sample.of(state, chain.outcomes), features.sides(bitext), None, None)
    # Without anchors, the pairs have spans that were pruned in training.
    again = model._state_for(features.collect(bitext, Seeds.from_links(Links.from_lists([[]] * 4))))
    spans = [(k, tuple(x)) for k in (0, 1, 3) for x in boxes_of(chain, k).tolist()]
    nodes = {x for x, b in zip(spans, state.seating.B, strict=True) if b}
    alphas, betas = Counter(), Counter()
    for k in (0, 1, 3):
        for box in bispans(PAIRS[k]):
            alpha, beta = alpha_and_beta(PAIRS[k], box)
            alphas[alpha, (k, box) in nodes] += 1
            betas[beta, (k, box) in nodes] += 1
    for s, box in enumerate(again.spans.boxes[: again.spans.offsets[1]]):
        alpha, beta = alpha_and_beta(PAIRS[0], box)
        customers = again.counts.customers[again.spans.alpha[s]]
        assert customers.tolist() == [alphas[alpha, b] for b in (0, 1)]
        contexts = again.counts.contexts[again.spans.beta[s]]
        assert contexts.tolist() == [betas[beta, b] for b in (0, 1)]


def test_links_are_the_sure_ones_and_those_that_the_trees_bear_out():
    pair, start = ("a|N b|N c|N d|N", "w|N x|N y|N z|N v|N"), [(0, 0), (1, 1), (1, 2), (2, 2)]
    chain = chain_of([pair], [start], prune=False)
    nodes = {(1, 2, 1, 3): 0.6, (2, 3, 2, 3): 0.4, (3, 4, 3, 4): 0.95, (2, 3, 4, 5): 0.8}
    nodes |= {(0, 1, 4, 5): 0.95, (3, 4, 3, 5): 0.95, (1, 3, 1, 3): 1}
    shares = np.array([nodes.get(tuple(x), 0) for x in boxes_of(chain, 0).tolist()])
    found = links_of(chain.state.spans, shares, chain.seeds, 0.9)
    assert found.to_lists() == [[(0, 0), (1, 1), (1, 2), (3, 3)]]


def test_the_aligners_lexicon_pairs_the_rare_words_that_are_spelt_alike():
    rng = np.random.default_rng(0)
    names = ["".join(x) for x in rng.choice(list("abcdefghijklmnop"), (60, 7))]
    pairs = [
        (f"the|D {x}|N {y}|N", f"la|D {y}o|N {x}o|N")
        for x, y in zip(names[::2], names[1::2], strict=True)
    ]
    bitext, seeds = bitext_of(pairs), Seeds.from_links(Links.from_lists([[(0, 0)]] * 30))
    ratios = lexicon_of(Aligner.train(bitext, fast=True))

    def found(lexical):
        features = Features.train(bitext, ModelConfig(lexical=lexical), ratios)
        chain = Chain(bitext, seeds, features, SamplerConfig(20))
        chain.run()
        return chain.links().to_lists().count([(0, 0), (1, 2), (2, 1)])

    assert found(0) < 5 and found(4) == 30
    with pytest.raises(InputError, match="lexical must be from 0 to 10"):
        ModelConfig(lexical=math.nan)


def test_first_trees_cut_no_link_and_keep_pieces_whole():
    chain = chain_of()
    offsets, B = chain.state.spans.offsets, chain.state.seating.B
    first = [boxes_of(chain, k)[B[offsets[k] : offsets[k + 1]] > 0].tolist() for k in range(4)]
    for nodes, links in zip(first, LINKS, strict=True):
        assert all((i <= e < j) == (p <= f < q) for i, j, p, q in nodes for e, f in links)
    assert [1, 2, 1, 3] in first[1]
    assert sorted(first[3]) == sorted([[0, 4, 0, 4], *([e, e + 1, f, f + 1] for e, f in LINKS[3])])
    assert len(chain.seeds.anchors[3]) == 3
    chain.run()
    assert chain.links().to_lists()[3] == LINKS[3]


def test_a_pair_with_too_many_spans_keeps_its_links():
    chain = chain_of(max_spans=60)
    assert 0 not in chain.pairs
    chain.run()
    assert chain.links().to_lists()[0] == LINKS[0]
    with pytest.raises(InputError, match="max_spans"):
        chain_of(max_spans=1)


def test_slice_sampling_draws_from_conjugate_posteriors():
    rng, d, theta, drawn = np.random.default_rng(0), 0.5, 1.0, []
    for _ in range(3000):
        d = joint.slice_discount(lambda x: 3 * math.log(x), d, rng)  # Beta(4, 1)
        theta = joint.slice_strength(lambda x: -0.4 * x, theta, rng)  # Gamma(10, rate 0.5)
        drawn.append((d, theta))
    assert np.mean(drawn, 0) == pytest.approx([0.8, 20], rel=0.025)


@pytest.mark.parametrize("batch", [1, 3])
def test_a_resumed_chain_equals_an_unbroken_one(tmp_path, batch):
    def ran(sweeps, stages=None, seed=0, kept=0):
        chain = chain_of(sampler=SamplerConfig(sweeps, 1, batch, seed), stages=stages)
        assert len(chain.history) == kept
        run_chain(chain, Hardware("cpu"))
        return chain.history, chain.tally.tolist()

    ran(2, Stages(tmp_path))
    assert ran(4, Stages(tmp_path), kept=2) == ran(4) != ran(4, Stages(tmp_path), seed=1)


def test_the_recipes_interval_is_paired_and_has_the_normal_width():
    hits = np.random.default_rng(0).integers(0, 9, (1, 400))
    baseline = np.stack([hits, np.full_like(hits, 10)], -1)
    system = baseline + np.array([[1, 0], [0, 0]] * 200)
    assert error(system) - error(baseline) == pytest.approx(-5)
    half = 1.96 * 5 / math.sqrt(2 * 400)
    expected = -5, -5 - half, -5 + half
    assert gain([system] * 2, [baseline] * 2) == pytest.approx(expected, abs=0.05)


def test_the_exact_sampler_refuses_several_devices():
    with pytest.raises(InputError, match="approximate"):
        SamplerConfig().check(Hardware("cpu", 2))


@pytest.mark.parametrize("devices", [1, 2])
def test_train_align_and_translate(tmp_path, monkeypatch, devices):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    rows = [rng.permutation(8)[: rng.integers(2, 5)] for _ in range(80)]
    files = {
        "src": "".join(" ".join(f"{'abcdefgh'[k]}|T{k % 2}" for k in x) + "\n" for x in rows),
        "tgt": "".join(" ".join("stuvwxyz"[k] for k in x) + "\n" for x in rows),
        "config": f"fast_alignment: true\nsampler: {{sweeps: 4, batch: {devices**4}}}\n",
        "new": "a b c d e ||| s t u v w\n ||| s\nnovel ||| word\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    train = "train sccm --train src tgt --config config -o model"
    if devices == 1:
        run(train)
    else:
        done = python("-m", "tensorsg", *train.split(), "--accelerator", "cpu", "--devices", "2")
        assert "approximate" in done.stderr
    assert read_links("model/links.txt").to_lists() == [
        [(k, k) for k in range(len(x))] for x in rows
    ]
    assert len((tmp_path / "model/trees.txt").read_text().splitlines()) == len(rows)
    _, e, f = (tmp_path / "model/phrases.tsv").read_text().splitlines()[0].split("\t")
    assert e.translate(str.maketrans("abcdefgh", "stuvwxyz")) == f
    assert run("align --model model new").stdout.splitlines()[:2] == ["0-0 1-1 2-2 3-3 4-4", ""]
    if devices == 1:
        assert run("align --model model src tgt").stdout == Path("model/links.txt").read_text()
        assert run("align --model model -", input="a |||\n").stdout == "\n"
        assert SCCM.load("model")._features.config == ModelConfig()
        assert run("translate --model model -", input="a b\n").stdout == "s t\n"


def test_a_model_of_format_1_gives_the_recorded_links():
    """For a training pair, and for new ones on which the sampled trees change the sure links."""
    found = run(["align", "--model", FIXTURE, FIXTURE / "pairs.txt"]).stdout
    assert found == (FIXTURE / "links.txt").read_text()
    assert SCCM.load(FIXTURE)._features.config.lexical == 0
    assert run(["align", "--model", FIXTURE, "-"], input="cat |||\n").stdout == "\n"
    text = f"{(FIXTURE / 'pairs.txt').read_text()}{'a ' * 20_000}||| b\n"
    result = run(["align", "--model", FIXTURE, "-"], input=text)
    assert result.stdout == found + "\n" and f"line {found.count(chr(10)) + 1}:" in result.stderr


def test_arrays_that_do_not_fit_are_refused(tmp_path):
    shutil.copytree(FIXTURE / "sccm", tmp_path / "sccm")
    config, arrays = load_model(tmp_path / "sccm", "sccm", 1)
    changes = [{name: x[1:]} for name, x in arrays.items()]
    for change in [*changes, {"offsets.1": arrays["offsets.1"] * 2}, {"tau": -arrays["tau"]}]:
        save_model(tmp_path / "sccm", "sccm", 1, config, arrays | change)
        with pytest.raises(InputError, match="damaged"):
            SCCM.load(tmp_path).align_corpus(bitext_of([("the cat", "dog")]))


def test_tags_come_from_conllu_and_sure_links_from_both_directions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "1\ta\t_\tDET\t_\t_\t2\tdet\t_\t_\n2\tcat\t_\tNOUN\t_\t_\t0\troot\t_\t_\n\n"
    files = {"src.conllu": rows, "tgt": "x y z\n", "forward": "0-2 1-0\n", "reverse": "0-2 1-1\n"}
    files["config"] = "{fast_alignment: true, reverse_links: reverse, sampler: {sweeps: 4}}"
    for name, text in files.items():
        Path(name).write_text(text)
    train = "train sccm --train src.conllu tgt --config config -o model"
    assert "needs --links" in run(train, status=1).stderr
    run(f"{train} --links forward")
    assert [x.names for x in SCCM.load("model")._features.taggers] == [["DET", "NOUN"], []]
    assert "a/z" in Path("model/trees.txt").read_text()
