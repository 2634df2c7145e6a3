"""The k-best search against enumeration. `test_structures.py` runs it on every recurrence."""

import math
import random
from itertools import product

import numpy as np
import pytest
import torch

import tensorsg as sg
from tensorsg.data.corpus import Text
from tensorsg.decoding.phrase_lattice import PhraseLattice
from tensorsg.jit import helper
from tensorsg.kernels.cpu.recurrence import ONE
from tensorsg.kernels.search import charts, kbest


def lattice_of(edges):
    """From (start, end, words, score)."""
    starts, ends, words, scores = zip(*edges, strict=True)
    spans, features = np.zeros((len(edges), 2), np.int64), np.array(scores, float)[:, None]
    text = Text.from_sentences(map(list, words))
    return PhraseLattice(np.array(starts), np.array(ends), spans, text, ("F",), features)


def every_path(edges, node, goal):
    if node == goal:
        yield ()
    for e, (start, end, _, score) in enumerate(edges):
        if start == node and score > -math.inf:
            yield from ((e, *rest) for rest in every_path(edges, end, goal))


@pytest.mark.parametrize("distinct", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_paths_with_ties_masks_and_silent_edges(seed, distinct, monkeypatch):
    monkeypatch.setattr(kbest, "_FIRST_ROOM", 8)  # so that the pool grows in mid-search
    rng, words, scores = random.Random(seed), ["", "a", "b", "ab", "ba"], [0, -1, -2, -math.inf]
    spans = [(v, min(v + step, 6)) for v in range(6) for step in (1, 1, 1, 2)]
    edges = [(*span, rng.choice(words), rng.choice(scores)) for span in rng.sample(spans, 24)]

    def name(path):
        return "".join(edges[e][2] for e in path) if distinct else tuple(path)

    def total(path):
        return sum(edges[e][3] for e in path)

    every = sorted(every_path(edges, 0, 6), key=total)
    best = {name(path): total(path) for path in every}
    lattice = lattice_of(edges)
    for k in (1, 2, 7, 10**12):
        found = lattice.best_paths(lattice.features[:, 0], k, distinct)
        paths = [tuple(found[r].tolist()) for r in range(len(found))]
        assert set(paths) <= set(every) and len(set(map(name, paths))) == len(paths)
        assert [total(x) for x in paths] == [best[name(x)] for x in paths]
        assert [total(x) for x in paths] == sorted(best.values(), reverse=True)[:k]


@helper
def expand(graph, node, edges, values):
    """Node 0 has the words a, b and a. Node 1 has two edges, each with three of node 0."""
    for e in range(3 - node):
        edges[e, 0] = edges[e, 1] = edges[e, 2] = 0 if node else ONE
        edges[e, 0] = 0 if node else -2 - e
        values[e] = 3 * graph[0] - e if node else graph[e]
    return 3 - node


@helper
def rescore(graph, pool, old, new):
    score = old.score
    for f in range(3):
        score += pool[new.tails[f]].score - pool[old.tails[f]].score
    return score


@helper
def key(graph, pool, new):
    whole = kbest.word(new.factors[0] == -3) if new.factors[0] < ONE else kbest.silence()
    for tail in new.tails:
        whole = kbest.join(whole, kbest.yield_of(pool[tail]))
    return whole


def test_all_three_factors_of_an_edge_may_be_nodes():
    search = kbest.Search(helper(lambda x: x), expand, rescore, key, "", ("tests.test_kbest",))
    leaves = 0.0, -2.0, -0.25
    every = [sum(x) - e for x in product(leaves, repeat=3) for e in range(2)]
    distinct = [sum(x) for x in product(leaves[:2], repeat=3)]
    for has_key, expected in ((False, every), (True, distinct)):
        assert search(leaves, 1, 3, 99, has_key).scores.tolist() == sorted(expected, reverse=True)


def test_the_second_translation_is_found_behind_a_trillion_paths():
    edges = [(v, v + 1, "a", score) for v in range(40) for score in (0, -0.01)]
    lattice = lattice_of([*edges, (0, 40, "b", -9)])
    paths = lattice.best_paths(lattice.features[:, 0], 3)
    assert [paths[r].tolist() for r in range(len(paths))] == [list(range(0, 80, 2)), [80]]


def test_a_lattice_with_no_possible_path_has_no_best_one():
    lattice = lattice_of([(0, 1, "a", 0), (1, 2, "b", -math.inf)])
    assert len(lattice.best_paths(lattice.features[:, 0], 3)) == 0


def test_a_huge_score_does_not_blur_the_derivations_that_lack_it():
    graph = sg.Hypergraph.batch([([0, 0, 0, 1, 1], [[], [], [], [0], [0]], 1)])
    scores = torch.tensor([[1e30, 3, 1, 0.5, 0]], dtype=torch.float64)
    assert sg.Forest(graph, scores).topk(7)[0][2:, 0].tolist() == [3.5, 3, 1.5, 1, -math.inf]


def test_dense_nodes_are_expanded_only_where_the_best_derivations_lead(monkeypatch):
    """The chart has a million edges."""
    sizes, count = [], charts._count
    monkeypatch.setattr(charts, "_count", lambda *x: sizes.append(len(x[0].pool)) or count(*x))
    values = sg.BispanTree(torch.randn(1, 17, 17, 17, 17)).topk(10)[0]
    assert values.isfinite().all() and max(sizes) < 20_000
