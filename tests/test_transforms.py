"""Forward mode, `torch.func`, Inductor and `torch.export`, on every structure and on `sg.ops`."""

import io

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap

import tensorsg as sg
from tensorsg.ops import definition, operators
from tensorsg.semirings import Log, Max
from tests.cases.dependency import Dependencies, as_lattice
from tests.every_structure import CASES, each_structure, ignored, unflat
from tests.oracle import close, flat, oracles
from tests.test_interface import Worst

STEP = 1e-6
EXPORTED = ("ITGAlignment", "Forest")


def results(case, items, **options):
    """Every differentiable method, as a function of the flat scores."""
    like = case.random(items)

    def function(x):
        p, q = (case.build(unflat(y, like), items, **options) for y in (x, x / 2))
        totals = p.log_partition(), p.max(), p.entropy(), p.kl(q), p.expectation(q.scores)
        totals += p.topk(1)[0][0], p.log_prob(p.argmax())
        return torch.cat([torch.stack(totals, 1), flat(p.marginals())], 1)

    return function, flat(like)


def slope(function, x, v):
    return (function(x + STEP * v) - function(x - STEP * v)) / (2 * STEP)


@each_structure
def test_forward_mode_agrees_with_differences(case):
    items = case.small[0:3:2]
    function, x = results(case, items)
    v = torch.randn_like(x).masked_fill(ignored(case, items), torch.nan)
    expected = slope(function, x, v)
    close(jvp(function, (x,), (v,))[1], expected, 1e-6)
    with forward_ad.dual_level():
        dual = function(forward_ad.make_dual(x.requires_grad_(), v))
        close(forward_ad.unpack_dual(dual).tangent, expected, 1e-6)


@each_structure
def test_grad_and_vmap(case):
    items = case.small[0:3:2]
    function, x = results(case, items)
    xs = torch.stack([x, 0.3 * x, -x], 1).requires_grad_()
    expected = torch.stack([function(y) for y in xs.unbind(1)])
    weights = torch.randn_like(expected[0])
    (gradients,) = torch.autograd.grad((expected * weights).sum(), xs)

    def loss(y):
        return (function(y) * weights).sum()

    close(vmap(function, 1)(xs), expected)
    close(vmap(grad(loss), 1, 1)(xs), gradients)
    close(grad(lambda ys: vmap(loss, 1)(ys).sum())(xs), gradients)


@each_structure
def test_vmap_draws_samples_of_each_call(case):
    items = case.small[:1]
    like = case.random(items)
    xs = torch.stack([flat(like), -flat(like)]) * 1e4

    def draw(x):
        return flat(case.build(unflat(x, like), items).sample((3,)), 2)

    for x, drawn in zip(xs, vmap(draw, randomness="different")(xs), strict=True):
        (oracle,) = oracles(case, unflat(x, like), items)
        close(drawn[:, 0] @ x[0].nan_to_num(0), oracle.best(1).expand(3), 1e-5)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_derivatives_of_derivatives_in_every_order(backend):
    case = Dependencies(False)
    items = case.small[1:2]
    like = case.random(items, fill=None)
    (oracle,), basis = oracles(case, like, items), torch.randn(flat(like).shape[1], 2).double()

    def ours(t):
        p = case.build(unflat((basis @ t)[None], like), items, backend=backend)
        return (p.log_partition() + p.entropy() + p.max() ** 2 + p.marginals().roots[:, 0]).sum()

    def enumerated(t):
        scores = oracle.counts @ basis @ t
        p, first_is_root = scores.softmax(0), unflat(oracle.counts, like)["roots"][:, 0]
        return scores.logsumexp(0) - p @ p.log() + scores.max() ** 2 + p @ first_is_root

    t = torch.randn(2).double() / 3
    for outer in (jacfwd, jacrev):
        for inner in (jacfwd, jacrev):
            close(outer(inner(ours))(t), hessian(enumerated)(t))
    close(jacfwd(hessian(ours))(t), jacrev(hessian(enumerated))(t))


def test_vmap_over_lengths_and_graphs():
    x, lengths = torch.randn(3, 2, 4, 4), torch.tensor([[4, 1], [0, 3], [2, 2]])
    lattice = as_lattice(Dependencies.small[:3])
    edges = torch.randn(3, 1, lattice.starts.shape[1])

    def sentences(x, n, backend="auto"):
        parser = sg.LatticeDependency.from_sentences(x, lengths=n, backend=backend)
        return parser.entropy() + sg.ITGAlignment(x, src_lengths=n, backend=backend).max()

    def path(starts, ends, x):
        return sg.Lattice(starts[None], ends[None]).paths(x).log_partition()

    close(vmap(sentences)(x, lengths).flatten(), sentences(x.flatten(0, 1), lengths.flatten()))
    found = vmap(path)(lattice.starts, lattice.ends, edges)
    close(found[:, 0], lattice.paths(edges[:, 0]).log_partition())
    with pytest.raises(ValueError, match="src_lengths"):
        vmap(lambda x, n: sg.ITGAlignment(x, src_lengths=n).max())(x, lengths + 1)
    close(vmap(sentences)(x, lengths, backend="torch"), vmap(sentences)(x, lengths))


def test_what_cannot_be_mapped_says_so():
    x, lengths = torch.randn(2, 1, 3, 3), torch.tensor([[3], [2]])
    with pytest.raises(NotImplementedError, match="vmap cannot map over lengths"):
        vmap(lambda y, n: sg.ITGAlignment(y, src_lengths=n).evaluate(Worst))(x, lengths)
    with pytest.raises(NotImplementedError, match="Python lists"):
        vmap(lambda y: sg.ITGAlignment(y).argmax_trees())(x)
    with pytest.raises(NotImplementedError, match="vectorize"):
        torch.autograd.functional.hessian(
            lambda y: sg.ITGAlignment(y).log_partition(), x[0], vectorize=True
        )


@pytest.mark.parametrize("semiring", [Log, Max])
def test_ops_under_every_transform(semiring):
    add = torch.logsumexp if semiring is Log else torch.amax
    segments = torch.tensor([1, 0, 1])

    def ours(x):
        product = sg.ops.einsum("ij,kj->ik", x, x.sin(), semiring=semiring)
        return sg.ops.segment_sum(sg.ops.matmul(product, x, semiring), segments, 2, semiring)

    def plain(x):
        rows = add(add(x[:, None] + x.sin(), 2)[..., None] + x, 1)
        return torch.stack([rows[1], add(rows[0::2], 0)])

    x = torch.randn(3, 2, dtype=torch.float64)
    for outer in (jacfwd, jacrev):
        for inner in (jacfwd, jacrev):
            close(outer(inner(ours))(x), outer(inner(plain))(x))
    close(jacfwd(jacfwd(jacrev(ours)))(x), jacfwd(jacfwd(jacrev(plain)))(x))
    close(vmap(ours)(torch.stack([x, -x])), torch.stack([plain(x), plain(-x)]))


def test_all_pairs_under_every_transform():
    lattice = as_lattice(Dependencies.small[:2])
    x = torch.randn(lattice.starts.shape, dtype=torch.float64)

    def function(x):
        best = lattice.all_pairs(x)
        return best.where(best.isfinite(), 0).sin()

    v = torch.randn_like(x)
    close(jvp(function, (x,), (v,))[1], slope(function, x, v), 1e-6)
    total = grad(lambda x: function(x).sum())
    for outer in (jacfwd, jacrev):
        close((outer(total)(x) * v).sum((2, 3)), slope(total, x, v), 1e-6)


def test_transforms_within_compiled_code():
    def log_z(x):
        return sg.ITGAlignment(x).log_partition().sum()

    def transformed(x, v):
        return jvp(log_z, (x,), (v,))[1], grad(log_z)(x), vmap(log_z)(x[:, None])

    x, v = torch.randn(2, 3, 3), torch.randn(2, 3, 3)
    p = sg.ITGAlignment(x)
    found = torch.compile(transformed, backend="aot_eager", fullgraph=True)(x, v)
    expected = (p.marginals().links * v).sum(), p.marginals().links, p.log_partition()
    torch.testing.assert_close(found, expected)


class Everything(torch.nn.Module):
    def __init__(self, case, items):
        super().__init__()
        self.structure, self.keywords = case.structure, case.keywords(items)

    def forward(self, scores):
        p = self.structure(**scores, **self.keywords)
        best = p.argmax()
        return (
            p.max() - p.log_prob(best),
            p.marginals()._make(x.detach() for x in p.marginals()),
            best,
        )


def check_program(program, module, scores):
    """Its backward pass must also leave its results alone."""
    found, expected = program(scores), module(scores)
    grads = (torch.autograd.grad(x[0].mean(), list(scores.values())) for x in (found, expected))
    close(*map(flat, grads))
    torch.testing.assert_close(found, expected)
    assert type(found[1]) is type(expected[1])


def tracked(case, items):
    return {k: x.requires_grad_() for k, x in case.random(items).items()}


@each_structure
def test_inductor(case):
    items = case.small[0:3:2]
    module = Everything(case, items)
    torch._dynamo.reset()
    check_program(torch.compile(module, fullgraph=True), module, tracked(case, items))


@pytest.mark.parametrize("case", [x for x in CASES if x.name in EXPORTED], ids=repr)
def test_export_saves_and_loads(case):
    items = case.small[0:3:2]
    module, file = Everything(case, items), io.BytesIO()
    torch.export.save(torch.export.export(module, (case.random(items),)), file)
    file.seek(0)
    check_program(torch.export.load(file).module(), module, tracked(case, items))


def test_the_other_branches_of_the_operators_pass_opcheck():
    case = Dependencies(False)
    items = case.small[0:3:2]
    name, scores, index, options = case.build(case.random(items, fill=None), items)._problem()
    head = "cpu", name, [x.clone().requires_grad_() for x in scores], index, options
    for operator, *rest in [
        (operators.inside, False),
        (operators.inside_outside, True),
        (operators.expectation, [], False),
    ]:
        assert set(torch.library.opcheck(operator.op, (*head, *rest)).values()) == {"SUCCESS"}


def test_every_operator_passes_opcheck_and_stays_out_of_cuda_graphs(monkeypatch):
    calls, call = {}, definition.Operator.__call__

    def record(operator, *args):
        calls[operator.name] = args
        return call(operator, *args)

    monkeypatch.setattr(definition.Operator, "__call__", record)
    x = torch.randn(2, 3, 3, requires_grad=True)
    p = sg.ITGAlignment(x, spans=torch.randn(2, 4, 4, 4, 4))
    lattice = sg.Lattice.from_edges([[(0, 1), (1, 2), (0, 2)]] * 2)
    sg.Bispans.from_mask(torch.ones(2, 2, 2, 2, 2, dtype=torch.bool))
    p.max_marginals(), p.sample((3,)), p.topk(2), p.entropy(), p.log_count()
    p.log_prob(torch.eye(3)), lattice.paths(x[:, 0]), sg.ops.matmul(x, x, Max)
    (lattice.all_pairs(x[:, 0]).exp().sum() + sg.ops.matmul(x, x).sum()).backward()
    torch.autograd.grad(p.entropy().sum(), x, create_graph=True)[0].sum().backward()
    monkeypatch.undo()
    calls["schedule"] = (*calls["schedule"][:-1], True)
    calls["separate"] = (x.detach(),)
    assert set(calls) == {*definition.OPERATORS, "separate"}
    for name, args in calls.items():
        operator = getattr(torch.ops.tensorsg, name).default
        args = torch.utils._pytree.tree_map_only(
            torch.Tensor, lambda y: y.detach().clone().requires_grad_(y.requires_grad), args
        )
        assert torch.Tag.cudagraph_unsafe in operator.tags
        assert set(torch.library.opcheck(operator, args).values()) == {"SUCCESS"}
