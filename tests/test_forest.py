"""What only hypergraphs have: schedules, huge derivations, pruning and edge lists."""

import math
import pickle
from collections import Counter

import pytest
import torch
from scipy.stats import binom, chisquare
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils.data import DataLoader

import tensorsg as sg
from tests.cases.forest import CASES, MIXED, TWICE, chart, derivations, graph_of, tangle
from tests.oracle import NOTHING, close, flat, oracles

every_case = pytest.mark.parametrize("case", CASES, ids=repr)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def one_graph(heads, tails):
    return sg.Hypergraph(heads[None], tails[None], heads.max()[None])


def chain(links, degree):
    """Node v has `degree` edges from node v - 1."""
    heads = torch.arange(links).repeat_interleave(degree)
    return one_graph(heads, heads[:, None] - 1)


def doubling(levels):
    """A full binary tree of 2^levels leaves, each of which is edge 0 or edge 1."""
    return graph_of([([(0, ()), (0, ()), *((v + 1, (v, v)) for v in range(levels))], levels)])


def test_random_forests_against_enumeration():
    case = CASES[1]
    items = [tangle(5, arity, seed) for arity in (1, 2, 3) for seed in range(12)]
    scores = case.random(items)
    forest = case.build(scores, items)
    log_z, marginals = forest.log_partition_and_marginals()
    best, useful = forest.topk(5)[0], forest.graph.useful()
    for b, oracle in enumerate(oracles(case, scores, items)):
        close(log_z[b], oracle.log_z)
        close(marginals.scores[b], oracle.marginals)
        close(best[:, b], oracle.best(5))
        assert torch.equal(useful[b], oracle.counts.any(0))


def test_a_processor_without_range_flags_gets_the_same_results(monkeypatch):
    graph = graph_of([chart(6), (TWICE, 3)])
    forest = sg.Forest(graph, 500 * randn(*graph.heads.shape))
    expected = forest.log_partition_and_marginals()
    monkeypatch.setattr("tensorsg.kernels.cpu.driver.RANGE_FLAGS", 0)
    torch.testing.assert_close(forest.log_partition_and_marginals(), expected)


def test_a_chain_of_two_million_edges():
    scores = randn(10**6, 2)
    forest = sg.Forest(chain(10**6, 2), scores.view(1, -1))
    log_z, marginals = forest.log_partition_and_marginals()
    close(log_z[0], scores.logsumexp(1).sum())
    close(marginals.scores.view(-1, 2), scores.softmax(1))
    assert torch.equal(forest.argmax().scores.view(-1, 2).argmax(1), scores.argmax(1))
    assert (forest.sample().scores.view(-1, 2).sum(1) == 1).all()
    best = scores.amax(1).sum()
    close(forest.topk(2)[0][:, 0], [best, best - scores.diff().abs().min()])


def test_float32_rounding_does_not_build_up_along_a_chain():
    scores = torch.tensor([0.0, -0.3]).repeat(1, 10**5)
    marginals = sg.Forest(chain(10**5, 2), scores).marginals().scores.view(-1, 2)
    close(marginals, scores.view(-1, 2).softmax(1), 2e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_edges_grouped_by_head_give_what_scattered_ones_do(dtype):
    graph = graph_of([chart(20)] * 3)
    scores, order = 9 * randn(*graph.heads.shape).to(dtype), torch.randperm(graph.heads.shape[1])
    scores[0, 20::3], scores[1, -2], scores[2, -3] = NOTHING, math.inf, math.nan
    scattered = sg.Hypergraph(graph.heads[:, order], graph.tails[:, order], graph.root)
    expected = sg.Forest(graph, scores, backend="torch").marginals().scores
    assert expected[0].any() and expected[1:].isnan().all()
    for forest, where in (
        (sg.Forest(graph, scores), order),
        (sg.Forest(scattered, scores[:, order]), slice(None)),
    ):
        found = forest.marginals().scores[:, where]
        torch.testing.assert_close(found, expected[:, order], equal_nan=True)


def test_one_huge_degree_pads_no_other_node(backend):
    """Padded to the largest degree, even the interpreter's forest would have 2 million cells."""
    many = 1500 if backend["backend"] == "triton" else 200_000
    leaves = torch.arange(many)
    heads = torch.cat([leaves, torch.full((many,), many)])
    tails = torch.cat([torch.full((many,), -1), leaves])[:, None]
    scores = randn(2, many)
    given = scores.view(1, -1).to(backend["device"])
    marginals = sg.Forest(one_graph(heads, tails), given, backend=backend["backend"]).marginals()
    close(marginals.scores.view(2, -1), scores.sum(0).softmax(0).expand(2, -1))


def test_an_edge_with_thousands_of_tails():
    tails = torch.full((4001, 2000), -1)
    tails[-1] = torch.arange(2000)
    scores = 50 * randn(1, 4001)
    forest = sg.Forest(one_graph(torch.arange(4001) // 2, tails), scores)
    close(forest.log_partition()[0], scores[0, :-1].view(-1, 2).logsumexp(1).sum() + scores[0, -1])
    assert len(forest.to_edges(forest.argmax())[0]) == 2001


@pytest.mark.parametrize("levels", [3, 25])
def test_each_occurrence_of_a_node_is_sampled_on_its_own(backend, levels):
    scores = torch.zeros(1, levels + 2, dtype=torch.float64, device=backend["device"])
    scores[0, 0] = math.log(3)
    forest = sg.Forest(doubling(levels), scores, backend=backend["backend"])
    counts = forest.sample((200,)).scores[:, 0].cpu()
    assert (counts[:, :2].sum(1) == 2**levels).all() and (counts[:, -1] == 1).all()
    leaves = binom(2**levels, 0.75)
    cuts = leaves.ppf([0.2, 0.5, 0.8])
    observed = torch.bucketize(counts[:, 0].contiguous(), torch.tensor(cuts)).bincount(minlength=4)
    expected = 200 * torch.tensor([0, *leaves.cdf(cuts), 1]).diff()
    assert chisquare(observed.double(), expected).pvalue > 1e-3


def test_a_derivation_of_a_trillion_nodes_is_never_walked():
    scores = torch.zeros(1, 42, dtype=torch.float64)
    scores[0, 1] = -1
    forest = sg.Forest(doubling(40), scores.requires_grad_())
    best = [2**40, 0, *(2**k for k in range(39, -1, -1))]
    assert forest.argmax().scores[0].tolist() == best
    assert torch.autograd.grad(forest.max(), scores)[0][0].tolist() == best
    assert forest.topk(3)[0][:, 0].tolist() == [0, -1, -1]
    assert forest.rsample().scores[0, :2].sum() == 2**40
    close(forest.log_partition() / 2**40, [math.log1p(math.exp(-1))])
    with pytest.raises(MemoryError, match="edge list"):
        forest.topk_edges(1)


@every_case
def test_topk_edges_lists_each_derivation_once_even_with_ties(case):
    scores = case.random(case.small)["scores"].round()
    values, lists = case.build({"scores": scores}, case.small).topk_edges(10_000)
    for b, item in enumerate(case.small):
        assert sorted(lists[b]) == sorted(derivations(*item))
        totals = [float(scores[b, edges].sum()) for edges in lists[b]]
        assert values[: len(totals), b].tolist() == totals == sorted(totals, reverse=True)
        assert (values[len(totals) :, b] == NOTHING).all()


@every_case
def test_to_edges(case):
    forest = case.build(case.random(case.small), case.small)
    samples = forest.sample((4,))
    for counts, lists in zip(samples.scores, forest.to_edges(samples), strict=True):
        for row, edges, item in zip(counts, lists, case.small, strict=True):
            assert edges in (derivations(*item) or [[]])
            assert Counter(edges) == {e: n for e, n in enumerate(row.tolist()) if n}
    with pytest.raises(ValueError, match="not those of one derivation"):
        forest.to_edges(forest.marginals())


def test_bracketed_trees():
    edges = (0, ()), (1, ()), (2, (0, -1, 1)), (3, (2, 0)), (3, ())
    scores = torch.tensor([[0, 0, 0, 0, -1.0]] * 2)
    forest = sg.Forest(graph_of([(edges, 3), (edges, 9)]), scores)
    assert forest.to_brackets(forest.topk(2)[1]) == [["(3 (2 0 1) 0)", ""], ["4", ""]]
    labels = ["(", "a b\\", "NP", "S", "-"]
    assert forest.to_brackets(forest.argmax(), [labels] * 2)[0] == r"(S (NP \( a\ b\\) \()"
    assert chain(3000, 1).format(range(2999, -1, -1)).endswith("(1 0" + ")" * 2999)
    for wrong, message in (([3, 0], "out of place"), ([3, 2, 0, 1], "underived"), ([5], "0..4")):
        with pytest.raises(ValueError, match=message):
            forest.graph.format(wrong)


@every_case
def test_pruning(case):
    scores = case.random(case.small)
    forest = case.build({"scores": scores["scores"].requires_grad_()}, case.small)
    for limit in ({"beam": 0}, {"beam": 1.5}, {"beam": math.inf}, {"posterior": 0.2}):
        pruned, old = forest.prune(**limit)
        log_z = pruned.log_partition()
        (counts,) = torch.autograd.grad(log_z.sum(), scores["scores"])
        close(pruned.max(), forest.max())
        for b, oracle in enumerate(oracles(case, scores, case.small)):
            keep = oracle.max_marginals() >= oracle.best(1) - limit.get("beam", math.inf) - 1e-9
            keep &= oracle.marginals >= limit.get("posterior", 0)
            if oracle.exists:
                keep |= oracle.counts[oracle.scores.argmax()] > 0
            left = ~(oracle.counts[:, ~keep] > 0).any(1)
            assert (
                old[b][old[b] >= 0].tolist() == oracle.counts[left].any(0).nonzero()[:, 0].tolist()
            )
            close(log_z[b], oracle.scores[left].logsumexp(0))
            close(counts[b], oracle.scores[left].softmax(0) @ oracle.counts[left])


def test_pruning_does_not_hide_nan():
    scores = randn(2, len(TWICE))
    scores[0, 0] = math.nan
    for limit in ({"beam": 0.1}, {"posterior": 0.5}):
        pruned = sg.Forest(graph_of([(TWICE, 3)] * 2), scores).prune(**limit)[0]
        assert pruned.log_partition().isnan().tolist() == [True, False]


def test_graphs_come_from_a_worker_and_are_pickled_sliced_and_batched():
    items = [(MIXED, 7), chart(4), (TWICE, 3)]
    whole, scores = graph_of(items), randn(3, len(MIXED))
    expected = flat(sg.Forest(whole, scores).marginals())
    raw = [([head for head, _ in edges], [x for _, x in edges], root) for edges, root in items]
    (built,) = DataLoader(raw, 3, collate_fn=sg.Hypergraph.batch, num_workers=1)
    for graph in (
        built,
        pickle.loads(pickle.dumps(whole)).to("cpu"),
        sg.Hypergraph.batch([whole[0], whole[1:]]),
        sg.Hypergraph(whole.heads.int(), whole.tails.mT.contiguous().mT, whole.root.int()),
        sg.Hypergraph(*(x.where(x < 0, x * 2**50) for x in (whole.heads, whole.tails, whole.root))),
    ):
        close(flat(sg.Forest(graph, scores).marginals()), expected)
    close(flat(sg.Forest(whole[[2, 0]], scores[[2, 0]]).marginals()), expected[[2, 0]])


def test_a_graph_can_be_built_and_decoded_in_compiled_code():
    def run(heads, tails, root, scores):
        forest = sg.Forest(sg.Hypergraph(heads, tails, root), scores)
        drawn = forest.sample((2,)).scores.sum(2)  # all trees of a sentence have the same size
        return forest.log_partition(), forest.argmax().scores, forest.topk(2)[0], drawn

    torch._dynamo.reset()
    counter = CompileCounterWithBackend("aot_eager")
    compiled = torch.compile(run, backend=counter, fullgraph=True, dynamic=True)
    for words in (4, 5, 7):
        graph = graph_of([chart(words)] * (words - 1))
        args = graph.heads, graph.tails, graph.root, randn(*graph.heads.shape)
        torch.testing.assert_close(compiled(*args), run(*args))
    assert counter.frame_count == 1


def test_operators_pass_opcheck():
    from tensorsg.ops import forest

    graph = graph_of([(TWICE, 3)] * 2)
    args = graph.heads, graph.tails, graph.root, None, True
    assert set(torch.library.opcheck(forest.schedule.op, args).values()) == {"SUCCESS"}


@pytest.mark.parametrize(
    ("edges", "root", "message"),
    [
        ([(4, (4,))], 4, "item 1 has the cycle 4 <- 4$"),
        ([(0, ()), (1, (0, 0, 2)), (2, (3,)), (3, (1,))], 0, "cycle 1 <- 2 <- 3 <- 1$"),
        ([(10**12, (5,)), (5, (10**12,))], 5, f"cycle 5 <- {10**12} <- 5$"),
        ([(v, ((v + 1) % 5000,)) for v in range(5000)], 0, r"<- 7 <- \.\.\. <- 0$"),
        ([(0, (-2,))], 0, r"tails\[1, 0, 0\] is -2"),
        ([(-3, ())], 0, r"heads\[1, 0\] is -3"),
        ([(0, ())], -1, r"root\[1\] is -1"),
    ],
)
def test_bad_graphs_are_named(edges, root, message):
    heads, tails = torch.full((2, len(edges)), -1), torch.full((2, len(edges), 3), -1)
    heads[1] = torch.tensor([head for head, _ in edges])
    tails[1] = torch.tensor([(*below, -1, -1, -1)[:3] for _, below in edges])
    with pytest.raises(ValueError, match=message):
        sg.Hypergraph(heads, tails, torch.tensor([0, root]))


def test_a_bad_item_is_named_by_its_place_in_the_batch():
    with pytest.raises(ValueError, match=r"item 2\b.*4 <- 4"):
        graph_of([chart(2), chart(3), ([(4, (4,))], 4)])


def test_wrong_arguments_are_named():
    graph = graph_of([(TWICE, 3)])
    forest = sg.Forest(graph, randn(1, len(TWICE)))
    heads, tails, root = graph.heads, graph.tails, graph.root
    for call, error, message in [
        (lambda: sg.Hypergraph(heads, tails, root, num_nodes=3), ValueError, r"is 3.*0\.\.2"),
        (lambda: sg.Hypergraph(heads, tails[:, 1:], root), ValueError, "tails"),
        (lambda: sg.Hypergraph(heads.float(), tails, root), TypeError, "heads"),
        (lambda: sg.Forest(heads, randn(1, len(TWICE))), TypeError, "graph"),
        (lambda: sg.Forest(graph, randn(1, 3)), ValueError, "scores"),
        (forest.prune, ValueError, "beam or posterior"),
        (lambda: forest.prune(beam=-1), ValueError, "beam"),
        (lambda: forest.topk_edges(0), ValueError, "k must"),
        (lambda: forest.to_brackets(forest.argmax(), []), ValueError, "labels"),
    ]:
        with pytest.raises(error, match=message):
            call()
