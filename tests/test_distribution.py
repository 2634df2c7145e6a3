"""Structures as `Distribution`s, and graphs and results as pickles and batches."""

import pickle
import subprocess
import sys

import pytest
import torch
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.data import extract_batch_size
from torch.distributions import kl_divergence
from torch.utils._pytree import tree_flatten, tree_unflatten, treespec_dumps, treespec_loads

import tensorsg as sg
from tests.cases.dependency import Dependencies, as_lattice
from tests.cases.forest import MIXED, graph_of
from tests.every_structure import CASES, each_structure
from tests.oracle import close, flat, oracles


@each_structure
def test_keywords_old_and_new(case):
    p = case.build(case.random(case.small), case.small, validate_args=True)
    for draw in (p.sample, p.rsample):
        old = draw(shape=(2,), generator=torch.Generator().manual_seed(0))
        new = draw(sample_shape=torch.Size([2]), generator=torch.Generator().manual_seed(0))
        assert new[0].shape[:2] == (2, len(case.small))
        close(flat(old), flat(new))
    close(p.log_prob(value=new), p.log_prob(structure=old))


@each_structure
def test_expand(case):
    items = case.small[:1]
    scores = {k: x.requires_grad_() for k, x in case.random(items).items()}
    p, (oracle,) = case.build(scores, items), oracles(case, scores, items)
    for shape in ((4,), (2, 3), (1,)):
        wide, size = p.expand(shape), torch.Size(shape).numel()
        assert wide.batch_shape == shape and p.batch_shape == (1,)
        close(wide.entropy(), oracle.entropy().expand(shape))
        close(flat(wide.mean, len(shape)), oracle.marginals.expand(*shape, -1))
        close(wide.log_prob(p.mode), oracle.p.max().log().expand(shape))
        close(kl_divergence(wide, wide), torch.zeros(shape))
        grads = torch.autograd.grad(wide.log_partition().sum(), list(scores.values()))
        close(flat(grads)[0], size * oracle.marginals)
        samples = wide.sample((20,))
        drawn = flat(samples, 1 + len(shape)).flatten(1, -2)
        assert size == 1 or (drawn[:, 0] != drawn[:, -1]).any()
        close(wide.log_prob(samples), p.log_prob(samples))
    assert p.expand((2, 1)).expand((2, 5)).log_partition().shape == (2, 5)
    with pytest.raises(ValueError, match="cannot expand"):
        p.expand((4,)).expand((3,))


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("case", [x for x in CASES if not hasattr(x, "size")], ids=repr)
def test_one_graph_serves_a_batch(case, backend):
    items = case.small[:1] * 3
    scores = case.random(items)
    p = case.structure(**scores, **case.keywords(items[:1]), backend=backend)
    best, (values, _) = p.argmax(), p.topk(2)
    for b, oracle in enumerate(oracles(case, scores, items)):
        close(flat(p.marginals())[b], oracle.marginals)
        close(p.log_prob(best)[b], oracle.p.max().log())
        close(values[:, b], oracle.best(2))
    separate = case.build(scores, items)
    close(p.kl(separate), [0] * 3)
    lists = "to_edges" if case.structure is sg.Forest else "to_paths"
    assert getattr(p, lists)(best) == getattr(separate, lists)(best)


def test_one_graph_serves_pruning_and_all_pairs():
    scores, items = torch.randn(3, len(MIXED)), Dependencies.small[:1]
    one, three = (sg.Forest(graph_of([(MIXED, 7)] * k), scores).prune(beam=1)[1] for k in (1, 3))
    assert torch.equal(one, three)
    edges = torch.randn(3, as_lattice(items).starts.shape[1])
    close(as_lattice(items).all_pairs(edges), as_lattice(items * 3).all_pairs(edges))


def test_results_are_pytrees_and_load_in_a_new_process():
    results = [case.build(case.random(case.small), case.small).argmax() for case in CASES]
    leaves, spec = tree_flatten(results)
    again = tree_unflatten(leaves, treespec_loads(treespec_dumps(spec)))
    assert [type(x) for x in again] == [type(x) for x in results]
    reader = (  # an exported program needs the operators too
        "import pickle, sys, torch, tensorsg; torch.ops.tensorsg.inside;"
        "print([x._fields for x in pickle.load(sys.stdin.buffer)])"
    )
    command = [sys.executable, "-c", reader]
    run = subprocess.run(command, input=pickle.dumps(results), capture_output=True, check=True)
    assert run.stdout.decode().strip() == str([x._fields for x in results])


def test_graphs_and_results_are_lightning_batches():
    p = sg.ITGAlignment(torch.randn(3, 2, 2))
    graphs = graph_of([(MIXED, 7)] * 3), as_lattice(Dependencies.small[:3])
    for batch in (*graphs, p.argmax()):
        assert extract_batch_size(batch) == 3
    moved = move_data_to_device([*graphs, p.argmax(), p.argmax_trees()], torch.device("meta"))
    assert moved[0].heads.is_meta and moved[1].ends.is_meta and moved[2].links.is_meta
    assert moved[3] == p.argmax_trees()
