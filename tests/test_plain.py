"""What is particular to the plain-torch back end: its memory, and what a user's semiring sees."""

import math

import pytest
import torch
from torch.autograd import grad

import tensorsg as sg
from tensorsg.kernels.plain import Passes
from tensorsg.semirings import Log, Semiring
from tests.every_structure import each_structure, ignored, unflat
from tests.oracle import close, flat, oracles


class Tempered(Semiring):
    """As people write it: `logsumexp` of nothing but -inf has a NaN gradient."""

    zero, one = -math.inf, 0.0
    times = staticmethod(torch.add)

    def __init__(self, temperature=1.0):
        self.temperature = temperature

    def sum(self, x, dim):
        return self.temperature * (x / self.temperature).logsumexp(dim)


@each_structure
def test_a_naive_semiring_has_the_marginals_as_its_gradient(case):
    scores = {field: x.requires_grad_() for field, x in case.random(case.small).items()}
    log_z = case.build(scores, case.small).evaluate(Tempered)
    marginals = flat(grad(log_z, list(scores.values()), torch.ones_like(log_z)))
    for b, oracle in enumerate(oracles(case, scores, case.small)):
        close(log_z[b], oracle.log_z)
        close(marginals[b], oracle.marginals)


def test_a_users_semiring_has_higher_derivatives_in_either_mode():
    x, v = torch.randn(2, 1, 3, 3, dtype=torch.float64)

    def log_z(x):
        return sg.ITGAlignment(x).evaluate(Tempered).sum()

    def slope(x):
        return sg.ITGAlignment(x, backend="torch").marginals().links

    expected = (slope(x + 1e-6 * v) - slope(x - 1e-6 * v)) / 2e-6
    close(torch.autograd.functional.hvp(log_z, x, v)[1], expected)
    close(torch.func.jvp(torch.func.grad(log_z), (x,), (v,))[1], expected)
    close(torch.func.vmap(torch.func.grad(log_z))(torch.stack([x, v]))[1], slope(v))


@each_structure
@pytest.mark.parametrize("padding", [math.inf, torch.finfo(torch.float64).max])
def test_huge_padding_changes_nothing(case, padding):
    like = case.random(case.small)
    scores = unflat(flat(like).masked_fill(ignored(case, case.small), padding), like)
    p = case.build(scores, case.small, backend="torch")
    results = flat(p.marginals()), flat(p.argmax())
    for oracle, marginals, best in zip(oracles(case, like, case.small), *results, strict=True):
        close(marginals, oracle.marginals)
        close(best, oracle.counts[oracle.scores.argmax()] if oracle.exists else 0 * best)


@pytest.mark.parametrize(
    "build",
    [
        lambda: sg.BispanTree(torch.randn(1, 13, 13, 13, 13, requires_grad=True)),
        lambda: sg.LatticeDependency.from_sentences(torch.randn(1, 100, 100, requires_grad=True)),
    ],
)
def test_neither_the_chart_nor_autograd_keeps_the_splits(build):
    structure, saved = build(), []
    chart = Passes(structure._problem()).chart
    terms = sum(step.shape.numel() for step in chart.sums)
    kept = (x.untyped_storage() for step in chart.sums for x in step.aligned if not callable(x))
    assert sum({x.data_ptr(): x.nbytes() // 8 for x in kept}.values()) < terms / 4
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()), lambda x: x):
        structure.evaluate(type("Own", (Log,), {}))
    assert 0 < sum(saved) < terms / 4


def test_a_sample_depends_on_its_own_seed_alone():
    def draw(x):
        return sg.ITGAlignment(x, backend="torch").sample((8,)).links

    first, second = torch.func.vmap(draw, randomness="same")(torch.zeros(2, 1, 3, 3))
    assert torch.equal(first, second) and len(first.unique(dim=0)) > 1


def test_it_compiles_whole():
    def entropy(x):
        return sg.ITGAlignment(x, backend="torch").entropy()

    x = torch.zeros(1, 3, 3)
    close(torch.compile(entropy, backend="aot_eager", fullgraph=True)(x), [math.log(34)], 1e-6)
