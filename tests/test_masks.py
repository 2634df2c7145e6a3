"""Masks as people write them, and gradients at forbidden parts and padding."""

import pytest
import torch

import tensorsg as sg
from tests.cases.dependency import Dependencies, chain
from tests.every_structure import each_structure, ignored, unflat
from tests.oracle import NOTHING, close, flat, oracles

MASKS = (-1e9, -1e12, -1e16, -1e20, torch.finfo(torch.float32).min)


def forced(case):
    """Items that each mask parts which no derivation can avoid; their scores, and the limit."""
    items = case.small[:1] * len(MASKS)
    like = case.random(items, torch.float32)
    (oracle,), masked = oracles(case, like, items[:1]), flat(like)[0] > torch.inf
    while (free := oracle.counts[oracle.counts @ masked.double() == 0]).numel():
        masked[torch.multinomial(free[0], 1)] = True
    ordinary = flat(like)[:1].float()
    scores = unflat(torch.where(masked, torch.tensor(MASKS)[:, None], ordinary), like)
    (limit,) = oracles(case, unflat(ordinary.masked_fill(masked, -1e4), like), items[:1])
    return items, scores, limit, (oracle.counts @ masked.double()).min()


def check_forced(case, **backend):
    items, scores, limit, times = forced(case)
    p = case.build({k: x.double() for k, x in scores.items()}, items, **backend)
    log_z, marginals = p.log_partition_and_marginals()
    close(flat(marginals), limit.marginals.expand(len(MASKS), -1), 1e-3)
    close(log_z.cpu() / torch.tensor(MASKS), times.expand(len(MASKS)), 1e-5)
    return p, limit


@each_structure
@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_masks_that_must_be_used_leave_the_distribution_alone(case, backend):
    p, limit = check_forced(case, backend=backend)
    close(p.log_partition() / p.max(), [1] * len(MASKS), 1e-6)
    close(p.entropy(), limit.entropy().expand(len(MASKS)), 0.02)
    close(p.kl(p), [0] * len(MASKS), 0.02)
    best = p.argmax()
    close(p.log_prob(best), limit.p.max().log().expand(len(MASKS)), 0.02)
    for row in flat(best):
        close(limit.scores[limit.matches(row)].max(), limit.scores.max(), 0.02)
    assert all(limit.p[limit.matches(x)].sum() > 0 for x in flat(p.sample((3,)), 2).flatten(0, 1))


def test_triton_with_masks_that_must_be_used(triton_device):
    case = Dependencies(False)
    case.small = (chain(3),)
    check_forced(case, backend="triton", device=triton_device)


def test_the_smaller_of_two_masks_wins_and_unused_ones_are_no_harm():
    lattice = sg.Lattice.from_edges([[(0, 1), (0, 1), (1, 2), (1, 2), (1, 2)]])
    edges = torch.tensor([[-1e20, torch.finfo().min, 0, 1, -1e9], [0, -1e20, -1e9, -2e9, -1e30]])
    expected = [[1, 0, *torch.tensor([0.0, 1.0]).softmax(0), 0], [1, 0, 1, 0, 0]]
    for backend in ("cpu", "torch"):
        close(lattice.paths(edges, backend=backend).marginals().edges, expected, 1e-5)


@each_structure
@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_no_argument_gets_nan_from_a_forbidden_part_or_from_padding(case, backend):
    items = case.small[0], case.small[2], case.small[0]
    like = case.random(items)
    best = flat(case.build(like, items).argmax()) > 0
    forbidden = (torch.rand(best.shape) < 0.3) & ~best
    forbidden[2] = True
    x, y, values = (flat(case.random(items)).masked_fill(forbidden, NOTHING) for _ in range(3))
    y[1] = y[1].nan_to_num(0, neginf=0)
    leaves = [t.requires_grad_() for t in (x, y, values, torch.tensor(0.7))]
    p, q = (case.build(unflat(t, like), items, backend=backend) for t in (x, y))
    results = p.log_partition(), p.max(), p.entropy(), p.kl(q), q.kl(p), p.cross_entropy(q)
    results += p.expectation(unflat(values, like)), p.topk(3)[0], p.log_prob(q.marginals())
    results += p.evaluate(sg.semirings.Real), p.evaluate(sg.semirings.Expectation)
    results += (p.log_prob(q.rsample(temperature=leaves[3])),)
    for result in results:
        grads = torch.autograd.grad(result.sum(), leaves, materialize_grads=True)
        assert all(grad.isfinite().all() for grad in grads)
        assert not grads[0][ignored(case, items)].any()
