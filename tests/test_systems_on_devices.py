"""EM and UDSGI score their forests on the module's device, with that device's kernels."""

import pickle

import numpy as np
import pytest
import torch

from tensorsg.grammar.extraction import extract_grammar
from tensorsg.grammar.parser import Parser
from tensorsg.models.em_scfg import ForestCache, RuleEM
from tensorsg.models.hardware import Hardware
from tensorsg.ops import backends
from tests.scfg import toy_corpus
from tests.udsgi import trained


@pytest.fixture
def em(tmp_path):
    bitext, links = toy_corpus(2)
    return RuleEM(ForestCache(Parser(extract_grammar(bitext, links)), bitext, tmp_path))


def use_triton(monkeypatch):
    """Returns a list that gets each device that a back end is chosen for."""
    devices = []
    monkeypatch.setattr(backends, "choose", lambda _, device: devices.append(device) or "triton")
    return devices


def test_nothing_that_is_scored_stays_on_the_host(em, monkeypatch):
    """Tensors on "meta" mix with no others and cannot be read, so the host makes the plans."""
    module = trained([(2, 2), (3, 2)])
    graphs = module.hypergraphs(np.arange(2))[1]
    for forests in (*em.forests[0], graphs.h1, graphs.h2):
        forests.graph._prepare_to_move()
    devices = use_triton(monkeypatch)
    (batch,) = next(em.to("meta").train_dataloader().steps())
    em.expect(batch)
    scores, _, lambdas = module.to("meta").scores(graphs)
    (gradient,) = torch.autograd.grad(graphs.loss(scores)[0].sum(), lambdas)
    assert batch.rules.is_meta and batch.graph.heads.is_meta and gradient.is_meta
    assert set(devices) == {torch.device("meta")}


def test_triton_gives_the_cpus_counts_and_gradient(em, triton_device, monkeypatch):
    module = trained([(2, 2), (3, 2)])
    step = module._builder()(np.arange(2))

    def results(device):
        em.to(device).counts.zero_()
        em.training_step(em.forests[0])
        found = module.to(device).evidence(step)[0]
        gradient = np.zeros(len(keys := module.scores(step.graphs)[1]))
        gradient[np.searchsorted(np.sort(keys), found.keys)] = found.gradient
        return np.concatenate([em.counts.cpu().flatten(), found.losses, gradient])

    expected, devices = results("cpu"), use_triton(monkeypatch)
    np.testing.assert_allclose(results(triton_device), expected, atol=1e-7)
    assert set(devices) == {em.device}


def test_only_a_gpu_gets_workers_unasked(monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(12), raising=False)
    given = [("cpu",), ("cpu", 1, 1, 3), ("cuda",), ("cuda", 4), ("cuda", 16), ("cuda", 1, 1, 0)]
    assert [Hardware(*x).worker_count() for x in given] == [0, 3, 8, 2, 0, 0]


def test_what_workers_need_pickles_where_they_are_not_forked(em):
    module, (batch,) = trained([(2, 2), (3, 2)]), em.forests[0]
    fetch, build = pickle.loads(pickle.dumps([em.forests._fetch, module._builder()]))
    assert not fetch.__self__._kept and fetch(0)[0][0].rules.equal(batch.rules)
    pairs = np.arange(2)
    assert build(pairs).graphs.h2.rules.equal(module.hypergraphs(pairs)[1].h2.rules)
