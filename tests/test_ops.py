"""`sg.ops` against the same sums written out in float64."""

import math

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.autograd import grad, gradcheck, gradgradcheck

import tensorsg as sg
from tensorsg.ops import contractions, products
from tensorsg.semirings import Expectation, KBest, Log, Max, Real, Sampling
from tests.oracle import NOTHING, close
from tests.test_interface import Worst


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def terms(a, b):
    return a.double()[..., None] + b.double()[..., None, :, :]


def product(a, b, semiring, device="cpu", **options):
    return sg.ops.matmul(a.to(device), b.to(device), semiring, **options).cpu()


def hard_pairs(n, k, m, dtype):
    """One item for each kind of hard score."""
    changes = [
        lambda x: x,
        lambda x: x * 30,
        lambda x: x * 3000,
        lambda x: x + 1e6,
        lambda x: x * 0,
        lambda x: x.masked_fill(torch.rand(x.shape) < 0.7, NOTHING),
        lambda x: x.index_fill(0, torch.tensor(0), NOTHING),
        lambda x: x + NOTHING,
    ]
    a, b = (torch.stack([change(randn(*x)) for change in changes]) for x in ((n, k), (k, m)))
    # A row's largest meets a column's smallest, so that scaling by either loses the sum.
    a[0, 0, 0], a[0, 0, 1:], b[0, 0, 0], b[0, 1:, 0] = 800, 0, -800, 0
    return a.to(dtype).requires_grad_(), b.to(dtype).requires_grad_()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_log_matmul_and_its_gradient_are_exact_at_any_range(backend, dtype):
    if backend["backend"] == "torch" and dtype == torch.float32:
        pytest.skip("plain torch rounds each sum of two scores to float32")
    (a, b), weights = hard_pairs(5, 7, 3, dtype), randn(8, 5, 3).to(dtype)
    c, every = product(a, b, Log, **backend), terms(a, b).detach()
    shares = every.softmax(2).nan_to_num() * weights[:, :, None]
    tolerance = 1e-8 if dtype == torch.float64 else 1e-5
    torch.testing.assert_close(c, every.logsumexp(2).to(dtype))
    for found, axis in zip(grad(c, (a, b), weights), (3, 1), strict=True):
        close(found, shares.sum(axis), tolerance)


@pytest.mark.parametrize("scale", [1, 20, 500])
def test_large_log_matmul_on_threads(scale, two_threads):
    a, b = ((scale * torch.randn(3, *x)).requires_grad_() for x in ((130, 301), (301, 67)))
    found, expected = sg.ops.matmul(a, b), terms(a, b).logsumexp(2)
    torch.testing.assert_close(found, expected.float())
    for ours, theirs in zip(grad(found.sum(), (a, b)), grad(expected.sum(), (a, b)), strict=True):
        torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-5)
    assert torch.equal(sg.ops.matmul(a, b, Max), terms(a, b).amax(2).float())


def test_triton_across_tiles(triton_device):
    a, b = torch.randn(1, 33, 35), torch.randn(1, 35, 34)
    a[0, 32, 34], b[0, 34, 33] = 500, -500
    leaves = a.requires_grad_(), b.requires_grad_()
    for semiring, reduce in ((Log, torch.logsumexp), (Max, torch.amax)):
        found = product(a, b, semiring, triton_device, backend="triton")
        expected = reduce(terms(a, b), 2).float()
        torch.testing.assert_close(
            *([x, *grad(x.sum(), leaves)] for x in (found, expected)), atol=1e-5, rtol=1e-5
        )


def test_max_matmul_marks_one_best_term(backend):
    a, b = hard_pairs(1, 7, 1, torch.float64)
    c, every = product(a, b, Max, **backend), terms(a, b).flatten(1)
    left, right = (x.flatten(1) for x in grad(c, (a, b), torch.ones_like(c)))
    possible = c.flatten() > NOTHING
    close(c.flatten(), every.amax(1))
    assert torch.equal(left, right) and torch.equal(left.sum(1), possible.double())
    close(every[left == 1], c.flatten()[possible])


@pytest.mark.parametrize("semiring", [Log, Max])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_score_spoils_its_own_item_alone(backend, semiring, bad):
    a, b = torch.randn(2, 2, 3, 3)
    expected = sg.ops.matmul(a, b, semiring)
    a[0, 1, 1], a[0, 2] = bad, a[0, 2] * 1000
    c = product(a.requires_grad_(), b, semiring, **backend)
    assert not c[0, 1].isfinite().any() and not (c[0, 1] == NOTHING).any()
    close(c[1], expected[1], 1e-5)
    assert grad(c.sum(), a)[0][1].isfinite().all()


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((3,), (3,)),
        ((3,), (2, 3, 4)),
        ((2, 4, 3), (3,)),
        ((2, 5, 4, 3), (3, 2)),
        ((4, 3), (2, 3, 2)),
        ((2, 1, 4, 3), (5, 3, 1)),
        ((0, 4, 3), (1, 3, 2)),
        ((2, 0, 3), (3, 2)),
        ((2, 4, 0), (2, 0, 3)),
    ],
)
def test_matmul_broadcasts_as_torch_does(left, right):
    a, b = randn(*left), randn(*right)
    expected = a.exp() @ b.exp()
    close(sg.ops.matmul(a, b).exp(), expected)
    close(sg.ops.matmul(a.exp(), b.exp(), Real), expected)
    pairs = sg.ops.matmul(Expectation().lift(a), Expectation().lift(b), Expectation)
    close(pairs[..., 0].exp(), expected)
    close(pairs[..., 1] * expected, (a * a.exp()) @ b.exp() + a.exp() @ (b * b.exp()))
    close(sg.ops.matmul(a, b, Worst), -sg.ops.matmul(-a, -b, Max))


def test_matmul_in_any_layout_dtype_and_mode():
    a, b = torch.randn(2, 3, 4, 4).bfloat16().float()
    expected = terms(a, b).logsumexp(2).float()
    for change in (torch.Tensor.bfloat16, lambda x: x.mT.contiguous().mT):
        torch.testing.assert_close(sg.ops.matmul(change(a), change(b)), expected)
    for mode in (torch.inference_mode(), torch.autocast("cpu")):
        with mode:
            torch.testing.assert_close(sg.ops.matmul(a, b), expected)
    assert sg.ops.matmul(a, b.double()).dtype == torch.float64


def test_semirings_without_a_kernel_work_in_chunks(monkeypatch):
    monkeypatch.setattr(contractions, "_CHUNK", 40)
    a, b, best = randn(3, 5, 4).requires_grad_(), randn(3, 4, 6), KBest(2)
    found = sg.ops.matmul(best.lift(a), best.lift(b), best)
    expected = terms(a, b).mT.topk(2).values
    close(found, expected)
    close(grad(found.sum(), a)[0], grad(expected.sum(), a)[0])


def test_sampling_matmul_draws_terms_by_weight(monkeypatch):
    monkeypatch.setattr(contractions, "_CHUNK", 4000)
    a, b = randn(1, 4).expand(4000, 4).clone().requires_grad_(), randn(4, 1)
    c = sg.ops.matmul(a, b, Sampling(torch.Generator().manual_seed(0)))
    (drawn,) = grad(c.sum(), a)
    close(c, terms(a, b).logsumexp(1))
    assert (drawn.sum(1) == 1).all() and (drawn.amax(1) == 1).all()
    close(drawn.mean(0), (a[0] + b[:, 0]).softmax(0), 0.03)


SEGMENTS = torch.tensor([2, 0, -1, 2, 2, 4])
OPERATIONS = {
    "matmul": lambda a, b, semiring: sg.ops.matmul(a, b.mT, semiring),
    "sum": lambda a, b, semiring: sg.ops.sum(a * b, (0, 2), semiring),
    "segment_sum": lambda a, b, semiring: sg.ops.segment_sum(a * b, SEGMENTS, 5, semiring, dim=2)[
        ..., ::2
    ],
    "einsum": lambda a, b, semiring: sg.ops.einsum("bij,bkj,ckl->ic", a, b, a, semiring),
}


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("semiring", [Log, Max, Real, Worst])
def test_first_and_second_derivatives(name, semiring):
    inputs = [randn(2, 3, 6).requires_grad_() for _ in range(2)]
    for check in (gradcheck, gradgradcheck):
        assert check(lambda a, b: OPERATIONS[name](a, b, semiring), inputs, fast_mode=True)


def test_higher_derivatives_of_entries_that_scaling_loses(backend):
    a, b = randn(1, 2, 3), randn(1, 3, 2)
    a[0, 0, 0], b[0, 0] = 900, b[0, 0] - 900
    leaves, found = (a.requires_grad_(), b.requires_grad_()), []
    for total in (product(a, b, Log, **backend), terms(a, b).logsumexp(2)):
        total = total.sin().sum()
        for _ in range(3):
            grads = grad(total, leaves, create_graph=True)
            total = sum(x.sin().sum() for x in grads)
        found.append(grads)
    torch.testing.assert_close(*found)


def test_operators_pass_opcheck():
    a, b = (torch.randn(2, *x, requires_grad=True) for x in ((3, 4), (4, 5)))
    c, g = terms(a, b).logsumexp(2).detach(), torch.randn(2, 3, 5, requires_grad=True)
    for operator, args in [
        (products.log_product, ("cpu", a, b)),
        (products.best_terms, ("cpu", a.detach(), b.detach())),
        (products.shares, ("cpu", a, b, c, None, None, g, [True, True, False])),
    ]:
        assert set(torch.library.opcheck(operator.op, args).values()) == {"SUCCESS"}


@pytest.mark.parametrize("semiring", [Log, Max, Worst])
def test_compiles_once_for_all_sizes(semiring):
    def loss(a, b, segments):
        c = sg.ops.einsum("bij,bkj->bik", sg.ops.matmul(a, b, semiring), b, semiring=semiring)
        return sg.ops.sum(sg.ops.segment_sum(c, segments, 3, semiring, dim=1), 2, semiring).sum()

    torch._dynamo.reset()
    counter = CompileCounterWithBackend("aot_eager")
    compiled = torch.compile(loss, backend=counter, fullgraph=True, dynamic=True)
    for n in (5, 6) if semiring is Worst else (5, 6, 19):
        leaves = randn(2, n, n + 1).requires_grad_(), randn(2, n + 1, n + 2).requires_grad_()
        totals = (f(*leaves, torch.arange(n) % 4 - 1) for f in (compiled, loss))
        torch.testing.assert_close(*([x, *grad(x, leaves)] for x in totals))
    assert counter.frame_count == 1


def test_sum():
    x = randn(2, 3, 4)
    x[0, 0] = NOTHING
    for dim in (0, -1, (0, 2), (2, 1)):
        close(sg.ops.sum(x, dim, keepdim=True), x.logsumexp(dim, keepdim=True))
        close(sg.ops.sum(x, dim, Max), x.amax(dim))
        close(sg.ops.sum(x, dim, Worst), x.amin(dim))
    close(sg.ops.sum(KBest(3).lift(x), None, KBest(3)), x.flatten().topk(3).values)
    close(sg.ops.sum(x[:, :0], 1), torch.full((2, 4), NOTHING))
    (shares,) = grad(sg.ops.sum(x.requires_grad_(), 2).sum(), x)
    close(shares, x.softmax(2).nan_to_num())


@pytest.mark.parametrize("semiring", [Log(), Max(), Real(), Expectation(), KBest(2), Worst()])
def test_segment_sum_with_uneven_and_empty_segments(semiring):
    segments = torch.tensor([0] * 40 + [2, 2, 2, 3, 5, 5, -1, -1])[torch.randperm(48)]
    scores = 100 * randn(2, 48)
    scores[:, segments == 5], scores[:, segments == -1] = NOTHING, math.nan
    x = semiring.lift(scores).requires_grad_()
    found = sg.ops.segment_sum(x, segments, 7, semiring, dim=1)
    expected = torch.stack([sg.ops.sum(x[:, segments == s], 1, semiring) for s in range(7)], 1)
    close(found, expected)
    live = (segments >= 0) & (segments != 5)
    ours, theirs = (grad(y, x, torch.ones_like(y))[0] for y in (found, expected))
    close(ours[:, live], theirs[:, live])
    assert ours.isfinite().all() and not ours[:, segments == -1].any()
    assert sg.ops.segment_sum(x, segments, semiring=semiring, dim=1).shape[1] == 6
    close(sg.ops.segment_sum(x[:, :0], [], 2, semiring, dim=1), semiring.zeros(x[:, :2]))


@pytest.mark.parametrize(
    ("equation", "shapes"),
    [
        ("ij,jk", [(2, 3), (3, 4)]),
        ("ii", [(3, 3)]),
        ("iji->ji", [(3, 2, 3)]),
        ("i,j->ji", [(2,), (3,)]),
        (",i->", [(), (3,)]),
        ("...ij, ...jk -> k...i", [(5, 1, 2, 3), (4, 3, 2)]),
        ("...i,i->i", [(2, 3, 4), (1,)]),
        ("ab,bc,cd,da,b->b", [(2, 3), (3, 4), (4, 5), (5, 2), (3,)]),
        ("bi,Aij,bj->bA", [(2, 3), (4, 3, 5), (2, 5)]),
        ("ij,jk->ik", [(2, 0), (0, 3)]),
    ],
)
def test_einsum_agrees_with_torch(equation, shapes):
    operands = [randn(*shape) for shape in shapes]
    expected = torch.einsum(equation, *(x.exp() for x in operands))
    close(sg.ops.einsum(equation, *operands).exp(), expected)
    pairs = sg.ops.einsum(equation, *map(Expectation().lift, operands), Expectation)
    close(pairs[..., 0].exp(), expected)
    coldest = sg.ops.einsum(equation, *(1e8 * x for x in operands)) / 1e8
    close(sg.ops.einsum(equation, *operands, semiring=Max), coldest)


X = torch.zeros(2, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: sg.ops.matmul(X, X), ValueError, r"\[2, 3\] and \[2, 3\]"),
        (lambda: sg.ops.matmul(X[:, None], X.expand(3, 2, 3).mT), ValueError, "broadcast"),
        (lambda: sg.ops.matmul(X.long(), X.T), TypeError, "a must be a floating"),
        (lambda: sg.ops.matmul(X, X.T, "log"), TypeError, "Semiring"),
        (lambda: sg.ops.matmul(X, X.T, backend="gpu"), ValueError, "backend"),
        (
            lambda: sg.ops.matmul(X[:1, :1].expand(10**6, 1), X[:1, :1].expand(1, 10**6)),
            MemoryError,
            "GB",
        ),
        (lambda: sg.ops.sum(X, 0, Expectation), ValueError, "lift"),
        (lambda: sg.ops.sum(X, 0, KBest(2)), ValueError, "lift"),
        (lambda: sg.ops.sum(X, 2), IndexError, "dim 2"),
        (lambda: sg.ops.sum(X, (0, -2)), ValueError, "twice"),
        (lambda: sg.ops.segment_sum(X, [0, 2], 2), ValueError, "has 2"),
        (lambda: sg.ops.segment_sum(X, [0]), ValueError, "shape"),
        (lambda: sg.ops.segment_sum(X, [0.0, 1.0]), TypeError, "integers"),
        (lambda: sg.ops.einsum("ij,jk", X, X), ValueError, "'j'"),
        (lambda: sg.ops.einsum("ijk", X), ValueError, "2 axes"),
        (lambda: sg.ops.einsum("ij->k", X), ValueError, "output"),
    ],
)
def test_wrong_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
