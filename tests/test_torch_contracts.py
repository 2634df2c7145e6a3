"""What torch's documentation allows its users to do, or to hand to a library."""

import math

import torch
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint

import tensorsg as sg
from tensorsg.kernels import plans
from tensorsg.structures.arguments import send
from tests.oracle import close


def choice(scores):
    """A forest whose derivations are its edges, so that its marginals are a softmax."""
    size = scores.shape[1]
    return sg.Forest(sg.Hypergraph.batch([([0] * size, [[]] * size, 0)]), scores)


def test_a_gradient_of_zeros_may_have_no_memory():
    """As that of `sgn` has none."""
    scores = torch.randn(1, 3, requires_grad=True)
    (gradient,) = torch.autograd.grad(choice(scores).marginals()[0].sgn().sum(), scores)
    assert not gradient.any()


def test_scores_may_be_negated_lazily():
    scores = torch.tensor([[1 + 2j]]).conj().imag
    assert scores.is_neg() and scores.is_contiguous()
    assert choice(scores).log_partition() == choice(scores).topk_edges(1)[0] == -2


def test_forward_mode_within_a_checkpoint():
    scores, direction = torch.randn(1, 3, requires_grad=True), torch.randn(1, 3)

    def slope(x):
        with forward_ad.dual_level():
            total = choice(forward_ad.make_dual(x, direction)).log_partition()
            return forward_ad.unpack_dual(total).tangent

    found, expected = checkpoint(slope, scores, use_reentrant=False), scores.softmax(1) * direction
    close(*(torch.autograd.grad(x.sum(), scores)[0] for x in (found, expected)), 1e-6)


def test_the_default_device_does_not_matter_to_tensors_that_are_given():
    links, lengths, heads = torch.randn(2, 2, 2), torch.tensor([2, 1]), torch.tensor([[-1, 0]] * 2)
    spoilt, tails = torch.full((1, 1, 1), math.nan), torch.full((2, 1), -1)

    def results():
        p = sg.ITGAlignment(links, src_lengths=lengths)
        trees = sg.LatticeDependency.from_sentences(links)
        graph = sg.Hypergraph.batch([(lengths, tails, 1)])
        found = p.log_prob(p.argmax()), trees.from_heads(heads), graph.useful()
        lists = p.argmax_trees(), sg.ITGAlignment(spoilt).argmax_trees()
        return [x.tolist() for x in tree_leaves([found, sg.ops.segment_sum(links, lengths)])], lists

    with torch.device("meta"):
        found = results()
    assert found == results()


def test_pinned_memory_is_not_read_after_the_call_returns(monkeypatch):
    """A copy from there is only queued, and its owner may write to it meanwhile."""
    lengths, queued = torch.tensor([3, 2]), []
    monkeypatch.setattr(torch.Tensor, "is_pinned", lambda x: x is lengths)
    monkeypatch.setattr(torch.Tensor, "to", lambda x, *_, **how: queued.append((x, how)))
    send(lengths, torch.device("cuda"))
    lengths -= 1
    assert [(x.tolist(), how) for x, how in queued] == [([3, 2], {"non_blocking": True})]


def test_the_plan_of_the_largest_forest_has_strides_that_fit():
    extent = plans.Extent(edges=2**27, nodes=2**27, levels=2**27, width=2**27, repeats=1)
    shapes = plans.as_shapes(extent, torch.zeros(1000, 3, dtype=torch.int32))
    assert plans.extent([None, None, *(x.clone() for x in shapes)]) == extent


def test_segments_need_nothing_that_mps_lacks():
    class Missing(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            assert operator.overloadpacket is not torch.ops.aten.frexp
            return operator(*args, **(kwargs or {}))

    x, segments = torch.randn(8), torch.tensor([0, 0, 0, 0, 0, 2, 3, 3])
    with Missing():
        found = sg.ops.segment_sum(x[:, None], segments, semiring=sg.semirings.KBest(1))
    assert found[:, 0].tolist() == [x[:5].max(), -math.inf, x[5], x[6:].max()]
