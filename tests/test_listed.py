"""What is particular to listed bispans. The shared suites have every method against enumeration."""

import io
import math

import pytest
import torch
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.data import extract_batch_size

import tensorsg as sg
from tests.cases.listed import ListedGrammars, ListedTrees
from tests.oracle import close, flat

LENGTHS = {"src_lengths": torch.tensor([9, 5, 7]), "tgt_lengths": torch.tensor([8, 10, 0])}


def pruned():
    """A mask, its list, and the index of the list's rows in a dense tensor."""
    i, j, p, q = torch.meshgrid(*map(torch.arange, (10, 10, 11, 11)), indexing="ij")
    mask = (torch.rand(3, 10, 10, 11, 11) < 0.5) | (j - i + q - p == 1) | (i + p == 0)
    bispans = sg.Bispans.from_mask(mask, **LENGTHS)
    return mask, bispans, (torch.arange(3)[:, None], *bispans.cells.unbind(2))


@pytest.mark.parametrize("offset", [0, -60, 250])
@pytest.mark.parametrize("symbols", [0, 3, 11])
def test_a_list_is_the_dense_structure_under_its_mask(symbols, offset):
    """The offsets make the gauge start again."""
    mask, bispans, rows = pruned()
    spans = torch.randn(mask.shape, dtype=torch.float64) + offset
    if symbols:
        shapes = (3, 10, 11, 3, 2, symbols), (2, symbols, symbols, symbols), (symbols,)
        scores = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
        dense = sg.ITG(*scores, spans=spans, mask=mask, **LENGTHS)
        listed = sg.ITG.from_list(bispans, *scores, spans=spans[rows])
    else:
        dense = sg.BispanTree(spans, mask=mask, **LENGTHS)
        listed = sg.BispanTree.from_list(bispans, spans[rows])
    assert isinstance(listed, type(dense)) and dense.log_partition().isfinite().all()
    close(listed.log_partition(), dense.log_partition())
    (*found, found_spans), (*expected, expected_spans) = listed.marginals(), dense.marginals()
    close(flat([*found, found_spans]), flat([*expected, expected_spans[rows] * (rows[1] >= 0)]))
    close(listed.topk(5)[0], dense.topk(5)[0])
    close(listed.log_prob(listed.argmax()), dense.log_prob(dense.argmax()))
    assert listed.to_links(listed.argmax()) == dense.to_links(dense.argmax())
    for ours, theirs in zip(listed.argmax_trees(), dense.argmax_trees(), strict=True):
        assert {(x.src, x.tgt) for x in ours.leaves()} == {(x.src, x.tgt) for x in theirs.leaves()}


def test_a_sample_reads_as_the_tree_that_was_drawn():
    _, bispans, rows = pruned()
    p = sg.BispanTree.from_list(bispans, torch.randn(rows[1].shape))
    drawn = p.sample(generator=torch.Generator().manual_seed(0))
    for trees in p.to_trees(drawn), p.sample_trees(torch.Generator().manual_seed(0)):
        for tree, cells, used in zip(trees, bispans.cells, drawn.spans > 0, strict=True):
            nodes = [tree]
            for node in nodes:
                nodes += node.children
            assert sorted([*x.src, *x.tgt] for x in nodes) == sorted(cells[used].tolist())


def test_a_long_pair_needs_no_dense_chart():
    """Only the diagonal's bispans, which have the Catalan number of trees."""
    n, (i, j) = 300, torch.triu_indices(301, 301, 1)
    bispans = sg.Bispans(torch.stack([i, j, i, j], 1)[None], src_lengths=[n], tgt_lengths=[n])
    log_z = sg.BispanTree.from_list(bispans, torch.zeros(1, len(i)).double()).log_partition()
    close(log_z, [math.log(math.comb(2 * n - 2, n - 1) // n)])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ((0, 1, 0, 1), "item 1, of 1 x 2 words: bispan .0, 1, 0, 1. is listed twice"),
        ((0, 2, 0, 1), "must have 0 <= i <= j <= n"),
        ((0, 1, 2, 1), "must have"),
        ((0, 1, 0, 3), "must have"),
        ((-1, 1, 0, 1), "or be all -1"),
        ((0, 2**32 + 1, 0, 2), "must have"),
    ],
)
def test_a_bad_bispan_is_named(cell, message):
    cells = torch.tensor([[(0, 1, 0, 1), (-1,) * 4], [(0, 1, 0, 1), cell]])
    with pytest.raises(ValueError, match=message):
        sg.Bispans(cells, src_lengths=[2, 1], tgt_lengths=[3, 2])


def test_scores_must_fit_the_list():
    _, bispans, rows = pruned()
    size = rows[1].shape[1]
    with pytest.raises(ValueError, match=r"\[B, S\]"):
        sg.BispanTree.from_list(bispans, torch.zeros(3, size + 1))
    with pytest.raises(ValueError, match="3 lists of bispans, but 2"):
        sg.BispanTree.from_list(bispans, torch.zeros(2, size))
    with pytest.raises(TypeError, match="must be a Bispans"):
        sg.BispanTree.from_list(bispans.cells, torch.zeros(3, size))
    with pytest.raises(ValueError, match=r"src_lengths must lie in 0\.\.3"):
        sg.ITG.from_list(bispans, *map(torch.zeros, [(3, 4, 11, 2, 2, 1), (2, 1, 1, 1), (1,)]))
    with pytest.raises(ValueError, match=r"tgt_lengths must lie in 0\.\.32767"):
        sg.Bispans(bispans.cells[:1], src_lengths=[9], tgt_lengths=[40_000])


def test_lists_batch_pickle_move_and_serve_many_scores():
    mask, bispans, rows = pruned()
    scores = torch.randn(rows[1].shape)
    expected = sg.BispanTree.from_list(bispans, scores).log_partition()
    singles = [
        sg.Bispans.from_mask(mask[b, None], **{k: x[b, None] for k, x in LENGTHS.items()})
        for b in range(3)
    ]
    torch.save(sg.Bispans.batch(singles), file := io.BytesIO())
    again = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    again = move_data_to_device(again, torch.device("cpu"))
    assert extract_batch_size(again) == len(again) == 3
    close(sg.BispanTree.from_list(again, scores).log_partition(), expected)
    close(sg.BispanTree.from_list(bispans[1], scores[[1, 1]]).log_partition(), expected[[1, 1]])


def test_an_empty_list_has_no_derivation(backend):
    bispans = sg.Bispans(torch.zeros(1, 0, 4).long(), src_lengths=[1], tgt_lengths=[2])
    scores = torch.zeros(1, 0, device=backend["device"])
    p = sg.BispanTree.from_list(bispans, scores, backend=backend["backend"])
    assert p.log_partition() == -math.inf and p.marginals().spans.shape == (1, 0)


@pytest.mark.parametrize("case", [ListedTrees(), ListedGrammars(5, True)], ids=repr)
def test_triton_searches_long_lists_in_its_first_try(case, triton_device):
    items = ((3, 3), (2, 2)) if case.name.startswith("Bispan") else ((2, 2),)
    scores = case.random(items, torch.float32)
    found = case.build(scores, items, backend="triton", device=triton_device).marginals()
    close(flat(found), flat(case.build(scores, items).marginals()), 2e-5)
