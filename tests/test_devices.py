"""What the host does for other devices, none of which is needed here; and Ctrl-C."""

import os
import pickle
import signal
import threading
import time
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tensorsg as sg
from tensorsg.kernels import plans
from tensorsg.kernels.cpu import driver
from tensorsg.ops import backends
from tests.cases.dependency import Dependencies, as_lattice
from tests.cases.forest import DIAMOND, chart, graph_of
from tests.every_structure import each_structure
from tests.oracle import close


def every_method(p, q):
    drawn = p.sample((2,))
    results = p.log_partition(), p.max(), p.entropy(), p.log_count(), p.kl(q), p.log_prob(drawn)
    return tree_leaves([results, drawn, p.marginals(), p.max_marginals(), p.rsample(), p.topk(2)])


class NoDoubles(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        made = [x for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
        assert not any(x.dtype == torch.float64 and x.device.type == "meta" for x in made), operator
        if operator.namespace == "tensorsg":
            assert all(x.device.type == "cpu" for x in made)
        return result


@each_structure
def test_mps_scores_go_to_the_cpu_kernels_and_come_back(case, monkeypatch):
    """Fake tensors on "meta" stand for them."""
    assert backends.choose("auto", torch.device("mps")) == "cpu"
    monkeypatch.setattr(backends, "_SERVED_BY_CPU", ("cpu", "meta"))
    items = case.small[:2]
    like, keywords = case.random(items), case.keywords(items)
    keywords = {k: x for k, x in keywords.items() if not k.endswith("lengths")}
    if "lattice" in keywords:
        keywords["lattice"]._hypergraph()
    if "bispans" in keywords:  # its lengths cannot be left out, and fake ones cannot be read
        monkeypatch.setattr("tensorsg.structures.arguments.check_lengths", lambda *_: None)
    with FakeTensorMode(allow_non_fake_inputs=True), NoDoubles():
        scores = {k: torch.empty(x.shape, device="meta") for k, x in like.items()}
        p = case.structure(**scores, **keywords)
        results = [*every_method(p, p), sg.ops.matmul(*[torch.empty(2, 2, device="meta")] * 2)]
    assert p.backend == "cpu"
    assert {(x.device.type, x.dtype) for x in results} == {("meta", torch.float32)}


@each_structure
def test_the_structures_read_no_tensor_for_the_gpu_back_end(case, monkeypatch):
    """Tensors on "meta" hold nothing to read. The operators' own work is not run for them."""
    monkeypatch.setattr(backends, "_HAS_TRITON", True)
    items = case.small[:2]

    def build():
        scores, keywords = case.random(items), case.keywords(items)
        for graph in (x for x in keywords.values() if hasattr(x, "_prepare_to_move")):
            graph._prepare_to_move()
        moved = {k: x.to("meta") if hasattr(x, "to") else x for k, x in (scores | keywords).items()}
        return case.structure(**moved, backend="triton")

    assert all(x.is_meta for x in every_method(build(), build()))


def test_a_graph_plans_once_and_moves_but_does_not_pickle_its_plan(monkeypatch):
    made, plan = [], plans.forest
    monkeypatch.setattr(plans, "forest", lambda rows: made.append(rows) or plan(rows))
    monkeypatch.setattr(backends, "_HAS_TRITON", True)
    graph, lattice = graph_of([(DIAMOND, 3)]), as_lattice(Dependencies.small[:1])
    before = pickle.dumps([graph, lattice])

    def indices(graph, lattice):
        paths = lattice.paths(torch.zeros(2, lattice.starts.shape[1]), backend="triton")
        return [*paths._index, *sg.Forest(graph, torch.zeros(1, 6), backend="triton")._index]

    with torch.inference_mode():
        indices(graph, lattice)
    assert not any(x.is_inference() for x in indices(graph.to("cpu"), lattice.to("cpu")))
    assert len(made) == 2 and len(pickle.dumps([graph, lattice])) == len(before)
    indices(*pickle.loads(before))
    assert len(made) == 4


def test_a_schedule_that_is_written_over_is_read_again():
    from tensorsg.kernels.cpu.hypergraph.rows import check

    graph = graph_of([chart(2), chart(5)])
    rows, scores = graph._schedule[:1].clone(), torch.zeros(1, graph.heads.shape[1])
    assert check(rows, scores).degree == 1
    rows.numpy()[:] = graph._schedule[1:]
    assert check(rows, scores).degree == 4


@pytest.mark.parametrize("works", [True, False])
def test_a_gpu_without_a_working_compiler_gets_the_torch_back_end(monkeypatch, recwarn, works):
    def probe(device):
        if not works:
            raise RuntimeError("Failed to find C compiler")

    def chosen(x):
        return x + (backends.choose("auto", torch.device("cuda", 7)) == "triton")

    monkeypatch.setattr(backends, "load", lambda *_: SimpleNamespace(probe=probe))
    backends._triton_works.cache_clear()
    torch._dynamo.reset()
    for function in (torch.compile(chosen, backend="eager", fullgraph=True), chosen):
        assert function(torch.zeros(())) == works
    assert sum("C compiler" in str(x.message) for x in recwarn) == (not works)
    backends._triton_works.cache_clear()


@pytest.mark.parametrize("shape", [(1, 90, 90), (400, 30, 30)])
def test_ctrl_c_stops_an_item_midway_and_leaves_the_kernels_sound(shape, monkeypatch):
    small = sg.ITGAlignment(torch.randn(2, 25, 25))
    before, jobs, share = small.log_partition(), [], driver.Batch.share

    def interrupted(batch, job, *args):
        jobs.append(job)
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        share(batch, job, *args)
        time.sleep(60)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver.Batch, "share", interrupted)
        sg.ITGAlignment(torch.zeros(shape)).marginals()
    signal.signal(signal.SIGINT, handler)
    assert jobs[0].finished.mean() < 0.5
    close(small.log_partition(), before)
