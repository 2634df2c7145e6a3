"""The bispan structures beyond the shared suites: closed forms, limits, trees, machines."""

import math
import multiprocessing
import subprocess
import sys
from itertools import permutations

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import tensorsg as sg
from tensorsg.kernels.cpu import algebras, driver
from tests.cases.bispan import Alignments, Grammars, Trees, separable, splits
from tests.oracle import close, flat, oracles

SCHROEDER = [1, 1, 2, 6, 22, 90, 394, 1806, 8558, 41586, 206098]


def matching_count(n, m):
    return sum(math.comb(n, k) * math.comb(m, k) * SCHROEDER[k] for k in range(min(n, m) + 1))


def test_zero_scores_count_each_matching_once():
    sizes = torch.cartesian_prod(torch.arange(11), torch.arange(20))
    links = torch.zeros(len(sizes), 10, 19, dtype=torch.float64)
    found = sg.ITGAlignment(links, src_lengths=sizes[:, 0], tgt_lengths=sizes[:, 1]).log_partition()
    close(found, [math.log(matching_count(n, m)) for n, m in sizes.tolist()], 1e-12)


def test_triton_counts_with_several_sweeps_a_node(triton_device):
    links = torch.zeros(1, 6, 6, device=triton_device)
    close(
        sg.ITGAlignment(links, backend="triton").log_partition(),
        [math.log(matching_count(6, 6))],
        1e-5,
    )


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(0, 18), st.sampled_from([0.1, 5, 2000]), st.floats(0, 0.3))
def test_tree_chart_against_the_textbook_recursion(n, m, scale, pruned):
    torch.manual_seed(n + m)
    spans = scale * torch.randn(n + 1, n + 1, m + 1, m + 1, dtype=torch.float64)
    mask = torch.rand(spans.shape) >= pruned
    table, chart = spans.masked_fill(~mask, -math.inf).numpy(), {}
    cells = [x for x in np.ndindex(table.shape) if x[0] <= x[1] and x[2] <= x[3]]
    for i, j, p, q in sorted(cells, key=lambda x: x[1] - x[0] + x[3] - x[2]):
        below = [chart[a] + chart[b] for _, a, b in splits(i, j, p, q)]
        leaf = j - i <= 1 and q - p <= 1
        chart[i, j, p, q] = table[i, j, p, q] + (0 if leaf else np.logaddexp.reduce(below))
    close(sg.BispanTree(spans[None], mask=mask).log_partition()[0], chart[0, n, 0, m])


@pytest.mark.parametrize("scale", [1, 30, 1e4])
def test_every_word_of_a_long_pair_is_accounted_for(scale):
    links = scale * torch.randn(2, 33, 41, dtype=torch.float64)
    found = sg.ITGAlignment(links, -scale, -scale).marginals()
    close(found.links.sum(2) + found.src_null, torch.ones(2, 33))
    close(found.links.sum(1) + found.tgt_null, torch.ones(2, 41))


def test_only_items_that_lose_range_leave_plain_probability_space(monkeypatch):
    seen, run = {}, driver.Batch._run_in

    def spy(self, algebra, job):
        seen[algebra] = sorted(job.items)
        run(self, algebra, job)

    monkeypatch.setattr(driver.Batch, "_run_in", spy)
    links = torch.randn(3, 20, 20).masked_fill(torch.rand(3, 20, 20) < 0.3, -math.inf)
    links[0] -= 30
    links[1] *= 1000
    sg.ITGAlignment(links, -5.0, -5.0).marginals()
    assert seen == {algebras.REAL: [0, 1, 2], algebras.WIDE: [1]}


@pytest.mark.parametrize(
    ("scale", "offset", "spans"), [(1, 0, False), (1000, 0, True), (1, 1e6, True)]
)
def test_many_symbols_against_the_plain_chart(scale, offset, spans):
    """Nine symbols cross a tile, and the first pair has more splits and bispans than a group."""
    case, items = Grammars(9, spans), ((6, 5), (2, 3), (0, 2), (0, 0))
    scores = {k: scale * x + offset for k, x in case.random(items).items()}
    scores["terminals"][1, :, :, :, 0] = -math.inf  # so that some bispans have no derivation
    scores["rules"][:, :, 3] = -math.inf
    ours, plain = (case.build(scores, items, backend=name) for name in ("cpu", "torch"))
    assert driver.Batch(ours._problem(), "log").name == "listed"
    found, expected = (x.log_partition_and_marginals() for x in (ours, plain))
    assert expected[0][:3].isfinite().all()
    close(found[0], expected[0])
    close(flat(found[1]), flat(expected[1]), 1e-6)
    if not offset:
        close(ours.entropy(), plain.entropy(), 1e-6)
        close(flat(ours.max_marginals()), flat(plain.max_marginals()))
        close(flat(ours.argmax()).sum(1), flat(plain.argmax()).sum(1))
        close(ours.log_prob(ours.argmax())[:3], (plain.max() - expected[0])[:3], 1e-6)
        assert ours.log_prob(ours.sample((2,)))[:, :3].isfinite().all()


def test_too_large_a_chart_is_refused(backend):
    spans = torch.zeros((), device=backend["device"]).expand(1, *[1001] * 4)
    for structure in (
        sg.ITGAlignment(spans[:, 0, 0], backend=backend["backend"]),
        sg.BispanTree(spans, backend=backend["backend"]),
    ):
        with pytest.raises(MemoryError, match=r"needs [\d,.]+ GB.*smaller batch"):
            structure.marginals()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"src_lengths": torch.tensor([4, 1])}, ValueError, r"src_lengths must lie in 0\.\.3"),
        ({"tgt_lengths": torch.tensor([-1, 1])}, ValueError, "tgt_lengths"),
        ({"tgt_lengths": torch.tensor([1])}, ValueError, "tgt_lengths"),
        ({"src_lengths": torch.tensor([1.0, 1.0])}, TypeError, "src_lengths"),
        ({"mask": torch.ones(2, 4, 4, 5, 5)}, TypeError, "mask"),
        ({"mask": torch.ones(2, 4, 4, 4, 4).bool()}, ValueError, "mask"),
        ({"src_null": torch.ones(2, 4)}, ValueError, "src_null"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        sg.ITGAlignment(torch.zeros(2, 3, 4), **options)


def test_log_prob_of_a_matrix_of_links():
    structure = sg.ITGAlignment(torch.randn(1, 4, 4, dtype=torch.float64))
    orders = list(permutations(range(4)))
    matrices = torch.eye(4)[torch.tensor(orders)][:, None]
    scores = (matrices * structure.scores.links).sum((2, 3)) - structure.log_partition()
    impossible = torch.tensor([not separable(order) for order in orders])[:, None]
    close(structure.log_prob(matrices), scores.masked_fill(impossible, -math.inf))
    assert structure.log_prob(torch.ones(1, 4, 4)) == -math.inf


def test_link_matrix_and_log_prob_with_blocks():
    case = Alignments(full=True)
    scores = case.random(case.small)
    structure = case.build(scores, case.small)
    samples = structure.sample((20,))
    close(structure.log_prob(structure.link_matrix(samples)), structure.log_prob(samples))
    oracle, expected = oracles(case, scores, case.small)[0], torch.zeros(4, 3, dtype=torch.float64)
    for p, derivation in zip(oracle.p, case.derivations(case.small[0]), strict=True):
        for field, index in derivation:
            if field in ("links", "blocks"):
                i, j, a, c = (*index, 0, 0)[:4]
                expected[i : i + a + 1, j : j + c + 1] += p
    close(structure.link_matrix(structure.marginals())[0], expected)


def check_tiling(tree):
    if tree.children:
        sources = [child.src for child in tree.children]
        targets = [child.tgt for child in tree.children][:: -1 if tree.inverted else 1]
        for whole, pieces in ((tree.src, sources), (tree.tgt, targets)):
            assert [w for piece in pieces for w in range(*piece)] == list(range(*whole))
        for child in tree.children:
            check_tiling(child)


@pytest.mark.parametrize("case", [Trees(False), Alignments(True), Grammars(2, True)], ids=repr)
def test_trees_tile_the_pair_and_show_the_sampled_links(case):
    items = (*case.large, *case.small)
    structure = case.build(case.random(items), items)
    sample = structure.sample((), torch.Generator().manual_seed(3))
    drawn = structure.sample_trees(torch.Generator().manual_seed(3))
    results = [(sample, drawn), (structure.argmax(), structure.argmax_trees())]
    if hasattr(structure, "to_trees"):
        results.append((sample, structure.to_trees(sample)))
    for parts, trees in results:
        rows = zip(items, trees, structure.to_links(parts), structure.max(), strict=True)
        for (n, m), tree, links, best in rows:
            assert (tree is None) == (best == -math.inf)
            if tree is not None:
                assert (tree.src, tree.tgt, sorted(tree.links())) == ((0, n), (0, m), links)
                check_tiling(tree)


def test_a_tree_reads_in_wus_notation_and_words_stay_words():
    links = torch.full((1, 3, 3), -9.0)
    links[0, 0, 1] = links[0, 1, 0] = 9
    tree = sg.ITGAlignment(links).argmax_trees()[0]
    text = tree.format(["a/b", "[X]", "ε"], ["<s>", "x_y", "z"])
    assert text == r"< [ a\/b/x\_y ε/z ] [ \[X\]/\<s\> \ε/ε ] >"


def child_marginals(links):
    torch.set_num_threads(2)
    return flat(sg.ITGAlignment(links).marginals()).numpy()


def test_threads_repeat_exactly_and_survive_a_fork(two_threads):
    links = torch.randn(6, 12, 12)
    expected = child_marginals(links)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert (pool.apply_async(child_marginals, (links,)).get(60) == expected).all()
    torch.set_num_threads(1)
    assert (flat(sg.ITGAlignment(links).marginals()).numpy() == expected).all()


def test_importing_loads_little_and_a_second_process_finds_the_cache(monkeypatch):
    sg.ITGAlignment(torch.zeros(1, 2, 2)).log_partition()
    monkeypatch.delenv("TENSORSG_QUIET")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    script = """
import sys, torch, tensorsg as sg
links = torch.zeros(1, 2, 2)
structure = sg.ITGAlignment(links)
assert not {"lightning", "matplotlib", "numba"} & set(sys.modules)
print(structure.log_partition().exp().round().item())
try:
    sg.ITGAlignment(links, backend="triton").log_partition()
except (RuntimeError, ImportError) as error:
    print(error)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.startswith("7.0\nbackend='triton'"), result.stderr
    assert "compiling" not in result.stderr
