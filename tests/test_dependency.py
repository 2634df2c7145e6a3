"""What is particular to dependency trees: closed forms, torch-struct, long inputs, conversions."""

import math

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

import tensorsg as sg
from tensorsg.kernels.cpu import algebras, driver, machine
from tests.cases.dependency import CASES, as_lattice, chain, paths, tangle, trees
from tests.oracle import NOTHING, close, flat

sentences = sg.LatticeDependency.from_sentences
either_root = pytest.mark.parametrize("multiroot", [False, True])


def tree_count(n, multiroot):
    """1, 2, 7, 30, 143 with one root, and 1, 3, 12, 55, 273 with any number."""
    if multiroot or n == 0:
        return math.comb(3 * n, n) // (2 * n + 1)
    return math.comb(3 * n - 2, n - 1) // n


@either_root
def test_trees_are_counted_in_closed_form(multiroot):
    lengths = [*range(20), 31, 32, 33, 64, 65, 128, 129, 420]  # the last count overflows a float64
    arcs = torch.zeros((), dtype=torch.float64).expand(len(lengths), 420, 420)
    found = sentences(arcs, lengths=lengths, multiroot=multiroot).log_partition()
    close(found, [math.log(tree_count(n, multiroot)) for n in lengths])


@either_root
def test_trees_over_segmentations_are_counted_in_closed_form(multiroot):
    n = 18
    lattice = sg.Lattice.from_edges([[(u, v) for v in range(n + 1) for u in range(v)]])
    arcs = torch.zeros(1, *lattice.starts.shape[1:] * 2, dtype=torch.float64)
    count = sum(math.comb(n - 1, k - 1) * tree_count(k, multiroot) for k in range(1, n + 1))
    close(sg.LatticeDependency(lattice, arcs, multiroot=multiroot).entropy(), [math.log(count)])


@either_root
@pytest.mark.filterwarnings("ignore:.*arg_constraints")
def test_sentences_agree_with_torch_struct(multiroot):
    torch_struct = pytest.importorskip("torch_struct")
    lengths = torch.tensor([19, 1, 2, 8, 13])
    scores = torch.randn(5, 19, 19, dtype=torch.float64, requires_grad=True)
    ours = sentences(scores, scores.diagonal(0, 1, 2), lengths=lengths, multiroot=multiroot)
    theirs = torch_struct.DependencyCRF(scores, lengths, multiroot=multiroot)
    close(ours.log_partition(), theirs.partition, 1e-4)  # its chart is float32
    close(ours.max(), theirs.max, 1e-4)
    close(ours.entropy(), theirs.entropy, 1e-4)
    for found, expected in [(ours.marginals(), theirs.marginals), (ours.argmax(), theirs.argmax)]:
        close(found.arcs + found.roots.diag_embed(), expected, 1e-4)


@either_root
def test_a_lattice_is_the_sum_of_its_paths_as_sentences(multiroot):
    item = tangle(16, 12, 3)
    scores = CASES[multiroot].random([item])
    totals = [
        sentences(
            scores["arcs"][:, path][:, :, path], scores["roots"][:, path], multiroot=multiroot
        ).log_partition()
        + scores["edges"][:, path].sum()
        for path in map(list, paths(item))
    ]
    assert len(totals) > 10
    close(CASES[multiroot].build(scores, [item]).log_partition(), torch.stack(totals).logsumexp(0))


@pytest.mark.parametrize("scale", [1, 1000])
def test_marginals_of_a_large_lattice_are_a_flow_with_one_head_an_edge(scale):
    item = (*tangle(200, 100, 4), *chain(99))
    scores = {k: scale * x for k, x in CASES[0].random([item], fill=None).items()}
    structure = CASES[0].build(scores, [item])
    arcs, roots, edges = (x[0] for x in structure.marginals())
    close(arcs.sum(0) + roots, edges)
    close(roots.sum(), 1)
    starts, ends = (x[0].clamp(min=0) for x in (structure.lattice.starts, structure.lattice.ends))
    close(ends.bincount(edges, 100) - starts.bincount(edges, 100), [-1, *[0] * 98, 1])
    close(flat(structure.argmax())[0] @ flat(scores)[0], structure.max()[0])


@pytest.mark.parametrize("scale", [1, 1000])
def test_edges_and_arcs_on_no_path_change_nothing(scale):
    live = [(2 * u, 2 * v) for u, v in (*chain(6), (0, 2), (0, 2), (3, 6))]
    dead = [(0, 1), (1, 3), (5, 8), (7, 9), (9, 12), (4, 11)]
    scores = {k: scale * x for k, x in CASES[0].random([live + dead]).items()}
    kept = {
        "arcs": scores["arcs"][:, :10, :10],
        **{k: scores[k][:, :10] for k in ("roots", "edges")},
    }
    whole, trimmed = CASES[0].build(scores, [live + dead]), CASES[0].build(kept, [live])
    close(whole.log_partition(), trimmed.log_partition())
    close(whole.marginals().arcs[:, :10, :10], trimmed.marginals().arcs)
    assert not whole.marginals().edges[:, len(live) :].any()
    assert (whole.max_marginals().edges[:, len(live) :] == NOTHING).all()


@pytest.mark.parametrize("case", CASES[:2], ids=repr)
def test_samples_convert_to_heads_and_paths(case):
    structure = case.build(case.random(case.small), case.small)
    drawn = structure.sample((25,))
    heads = structure.to_heads(drawn)
    close(flat(structure.from_heads(heads), 2), flat(drawn, 2))
    for rows, found in zip(heads.tolist(), structure.to_paths(drawn), strict=True):
        for item, row, path in zip(case.small, rows, found, strict=True):
            assert tuple(path) in (paths(item) or [()])
            assert {e for e, head in enumerate(row) if head != -2} == set(path)
            tree = tuple(-1 if row[e] == -1 else path.index(row[e]) for e in path)
            assert tree in trees(len(path), case.multiroot)


@either_root
def test_many_labels_are_a_sum_within_each_arc(multiroot, backend):
    """More labels than a vector or a tile holds, in float32."""
    arcs, roots = torch.randn(2, 4, 4, 11), torch.randn(2, 4)
    arcs[0, 1, 2], arcs[1, :, :, 3] = NOTHING, NOTHING
    given = {"lengths": [4, 3], "multiroot": multiroot}
    on_device = (x.to(backend["device"]) for x in (arcs, roots))
    labelled = sentences(*on_device, **given, backend=backend["backend"])
    log_z, marginals = labelled.log_partition_and_marginals()
    plain = sentences(arcs.logsumexp(3), roots, **given)
    close(log_z, plain.log_partition(), 1e-5)
    close(marginals.arcs, plain.marginals().arcs[..., None] * arcs.softmax(3).nan_to_num(), 1e-5)


def test_labelled_trees_convert_to_heads_and_labels():
    parser = sentences(torch.zeros(2, 4, 4, 5), lengths=[4, 2])
    heads, labels = [[1, -1, 3, 1], [-1, 0, -100, -100]], [[4, 9, 0, 2], [-100, 3, 7, 7]]
    tree = parser.from_heads(heads, labels)
    assert tree.arcs.nonzero().tolist() == [[0, 1, 0, 4], [0, 1, 3, 2], [0, 3, 2, 0], [1, 0, 1, 3]]
    close(parser.log_prob(tree), [-math.log(30 * 5**3), -math.log(2 * 5)], 1e-5)
    assert parser.to_labels(tree).tolist() == [[4, -1, 0, 2], [-1, 3, -2, -2]]
    drawn = parser.sample((9,))
    again = parser.from_heads(parser.to_heads(drawn), parser.to_labels(drawn))
    close(flat(again, 2), flat(drawn, 2))
    twice = tree._replace(arcs=tree.arcs + tree.arcs.roll(1, 3))
    assert (parser.log_prob(twice) == NOTHING).all()


def test_sentences_padded_to_no_words_have_the_empty_tree():
    log_z, marginals = sentences(torch.zeros(2, 0, 0)).log_partition_and_marginals()
    assert log_z.tolist() == [0, 0] and marginals.arcs.shape == (2, 0, 0)


def test_a_known_tree_is_found_and_scored():
    gold = torch.tensor([[1, -1, 3, 1], [-1, 0, -100, -100]])
    flat_scores = sentences(torch.zeros(2, 4, 4), lengths=[4, 2])
    tree = flat_scores.from_heads(gold)
    close(flat_scores.log_prob(tree), [-math.log(30), -math.log(2)], 1e-6)
    parser = sentences(tree.arcs, tree.roots, lengths=[4, 2])
    assert parser.to_heads(parser.argmax()).tolist() == [[1, -1, 3, 1], [-1, 0, -2, -2]]


def test_a_parser_of_sentences_compiles_once():
    def loss(scores, lengths, heads):
        parser = sentences(scores, scores.diagonal(0, 1, 2), lengths=lengths)
        return -parser.log_prob(parser.from_heads(heads)).sum(), parser.to_heads(parser.argmax())

    torch._dynamo.reset()
    counter = CompileCounterWithBackend("aot_eager")
    compiled = torch.compile(loss, backend=counter, fullgraph=True, dynamic=True)
    for batch, words in [(2, 5), (3, 9), (4, 4)]:
        scores = torch.randn(batch, words, words, dtype=torch.float64, requires_grad=True)
        given = (
            scores,
            torch.randint(1, words + 1, (batch,)),
            torch.arange(words).repeat(batch, 1) - 1,
        )
        (found, heads), (expected, same) = compiled(*given), loss(*given)
        close(found, expected)
        close(*(torch.autograd.grad(x, scores)[0] for x in (found, expected)))
        assert torch.equal(heads, same)
    assert counter.frame_count == 1


def test_a_chart_too_large_for_memory_is_refused(backend):
    arcs = torch.zeros((), device=backend["device"]).expand(1, 400_000, 400_000)
    with pytest.raises(MemoryError, match=r"needs [\d,.]+ GB"):
        sentences(arcs, backend=backend["backend"]).log_partition()


def test_wrong_arguments_are_named():
    lattice, arcs = as_lattice([chain(2)]), torch.zeros(1, 3, 3)
    parser, changed = sentences(arcs), as_lattice([chain(2)])
    changed.ends[0, 1] = 0
    labelled, heads = sentences(torch.zeros(1, 3, 3, 2)), [[1, -1, 1]]
    for error, words, call in [
        (TypeError, "lattice must be a Lattice", lambda: sg.LatticeDependency(arcs, arcs)),
        (ValueError, "arcs must have shape", lambda: sg.LatticeDependency(lattice, arcs[:, 1:])),
        (ValueError, r"arcs must have shape \[B, n, n\]", lambda: sentences(arcs[:, 1:])),
        (ValueError, "lengths must lie in 0..3", lambda: sentences(arcs, lengths=[4])),
        (ValueError, "heads must lie in -2..2", lambda: parser.from_heads([[3, -1, 1]])),
        (ValueError, "heads must end in the shape", lambda: parser.from_heads([[1, -1]])),
        (TypeError, "heads must hold integers", lambda: parser.from_heads([[0.5, -1, 1]])),
        (ValueError, "at least one label", lambda: sentences(torch.zeros(1, 3, 3, 0))),
        (ValueError, r"\[B, n, n, L\]", lambda: sentences(torch.zeros(1, 3, 2, 2))),
        (ValueError, "give labels", lambda: labelled.from_heads(heads)),
        (ValueError, "give labels", lambda: parser.from_heads(heads, [[0, 0, 0]])),
        (ValueError, "labels must lie in 0..1", lambda: labelled.from_heads(heads, [[0, 0, 2]])),
        (ValueError, "have no labels", lambda: parser.to_labels(parser.argmax())),
        (ValueError, "multiroot", lambda: parser.kl(sentences(arcs, multiroot=True))),
        (ValueError, "same lengths", lambda: parser.kl(sentences(arcs, lengths=[2]))),
        (ValueError, r"ends\[0, 1\] is 0", lambda: sg.LatticeDependency(changed, arcs).max()),
    ]:
        with pytest.raises(error, match=words):
            call()


@either_root
@pytest.mark.parametrize("words", [128, 300])
def test_a_long_sentence_of_ordinary_scores_needs_no_wide_arithmetic(words, multiroot, monkeypatch):
    if not machine.RANGE_FLAGS:
        pytest.skip("this processor always uses wide arithmetic")
    parser = sentences(*(5 * torch.randn(1, *[words] * k) for k in (2, 1)), multiroot=multiroot)
    results = []
    for only in (algebras.REAL, algebras.WIDE):
        monkeypatch.setitem(driver._ALGEBRAS, "log", (only,))
        log_z, marginals = parser.log_partition_and_marginals()
        results.append(flat([log_z[:, None], *marginals]))
    close(*results, 1e-5)
