"""What every structure promises: autograd, compilation, dtypes, layouts, semirings."""

import math
import pickle

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.fx.experimental.proxy_tensor import make_fx

import tensorsg as sg
from tensorsg.ops import inference
from tests.cases import all_cases
from tests.oracle import NOTHING, close, flat, oracles

pytestmark = pytest.mark.parametrize("case", all_cases(), ids=repr)


class Worst(sg.semirings.Semiring):
    zero, one = math.inf, 0.0
    plus = staticmethod(torch.minimum)
    times = staticmethod(torch.add)

    def lift(self, scores):
        return scores.masked_fill(scores == -math.inf, math.inf)


def test_evaluate(case):
    scores = case.random(case.small)
    structure, semirings = case.build(scores, case.small), sg.semirings
    for b, oracle in enumerate(oracles(case, scores, case.small)):
        expected = [
            (semirings.Log(), oracle.log_z),
            (semirings.Sampling(), oracle.log_z),
            (semirings.Max(), oracle.best(1)[0]),
            (semirings.Real(), oracle.log_z.exp()),
            (semirings.KBest(3), oracle.best(3)),
            (semirings.Expectation(), torch.stack([oracle.log_z, oracle.p @ oracle.scores])),
        ]
        for semiring, value in expected:
            close(structure.evaluate(semiring)[b], value, 1e-6)
            semiring.__class__ = type(
                "Mine", (type(semiring),), {}
            )  # now it runs as a user's would
            close(structure.evaluate(semiring)[b], value, 1e-6)
        close(structure.evaluate(Worst)[b], oracle.scores.min() if oracle.exists else math.inf)


@pytest.mark.parametrize("mine", [False, True])
def test_the_gradient_in_the_sampling_semiring_is_a_derivation(case, mine):
    items = case.small[:1]
    scores = {field: x.requires_grad_() for field, x in case.random(items).items()}
    semiring = type("Mine", (sg.semirings.Sampling,), {}) if mine else sg.semirings.Sampling
    grads = torch.autograd.grad(case.build(scores, items).evaluate(semiring), list(scores.values()))
    assert oracles(case, scores, items)[0].matches(flat(grads)[0]).any()


@pytest.mark.parametrize(
    "method", ["log_partition", "max", "entropy", "marginals", "expectation", "cross_entropy", "kl"]
)
def test_first_and_second_derivatives(case, method):
    items = case.small[0:3:2]
    first, second = case.random(items, fill=None), case.random(items, fill=None)

    def function(*tensors):
        p, q = (dict(zip(first, tensors[k::2], strict=True)) for k in range(2))
        other = {"expectation": [q], "kl": [case.build(q, items)]}
        other["cross_entropy"] = other["kl"]
        result = getattr(case.build(p, items), method)(*other.get(method, []))
        return flat(result) if method == "marginals" else result

    inputs = [x.requires_grad_() for field in first for x in (first[field], second[field])]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("method", ["perturb", "exact"])
def test_rsample_is_a_derivation_with_a_gradient(case, method):
    items = case.small[:1]
    scores = {field: x.requires_grad_() for field, x in case.random(items).items()}
    drawn = flat(case.build(scores, items).rsample((3,), method=method), 2)[:, 0]
    oracle, direction = oracles(case, scores, items)[0], torch.randn_like(drawn[0])
    assert all(oracle.matches(row).any() for row in drawn)
    grad = flat(torch.autograd.grad(drawn[0] @ direction, list(scores.values())))[0]
    assert grad.isfinite().all() and grad.any()
    if method == "exact":
        close(grad, oracle.covariance(direction))


def test_compiles_once_for_all_lengths(case):
    def loss(scores, rest):
        structure = case.structure(**scores, **rest)
        total = structure.log_partition() + structure.entropy() + structure.max()
        return total.sum() + structure.marginals()[0].square().sum()

    torch._dynamo.reset()
    counter = CompileCounterWithBackend("inductor" if case.through_inductor else "aot_eager")
    compiled = torch.compile(loss, backend=counter, fullgraph=True, dynamic=True)
    # Sizes that happen to be equal in the first call would be taken to be always equal.
    with torch.fx.experimental._config.patch(use_duck_shape=False):
        for words in (5, 6, 8):
            items = [case.of_length(words)] * (words - 3)
            scores = {k: x.requires_grad_() for k, x in case.random(items, fill=None).items()}
            found, expected = (f(scores, case.keywords(items)) for f in (compiled, loss))
            close(found, expected)
            grads = (torch.autograd.grad(x, list(scores.values())) for x in (found, expected))
            close(*map(flat, grads))
    assert counter.frame_count == 1


def test_layouts_dtypes_and_modes_change_nothing(case):
    scores = {k: x.bfloat16().float() for k, x in case.random(case.small, torch.float32).items()}
    before = flat(scores).clone()

    def results(given):
        structure = case.build(given, case.small)
        parts = (
            structure.log_partition()[:, None],
            structure.entropy()[:, None],
            *structure.marginals(),
        )
        assert {x.dtype for x in parts} == {torch.float32}
        return flat(parts)

    expected = results(scores)
    for change in (
        lambda x: x.bfloat16(),
        lambda x: x.transpose(0, -1).contiguous().transpose(0, -1),
        lambda x: torch.stack([x, x], -1)[..., 0],
    ):
        close(results({k: change(x) for k, x in scores.items()}), expected)
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu")):
        with mode:
            close(results(scores), expected)
    assert torch.equal(flat(scores).nan_to_num(), before.nan_to_num())
    assert not any(x.requires_grad for x in scores.values())


def test_expanded_scores(case):
    items = case.small[:1] * 3
    scores = {k: x[:1].expand_as(x) for k, x in case.random(items).items()}
    close(
        case.build(scores, items).log_partition(), oracles(case, scores, items)[0].log_z.expand(3)
    )


def test_nothing_possible_gives_zero_gradients(case):
    items = case.small[:1]
    scores = {
        k: torch.full_like(x, NOTHING).requires_grad_() for k, x in case.random(items).items()
    }
    structure = case.build(scores, items)
    total = structure.entropy() + structure.kl(structure) + structure.marginals()[0].sum()
    assert total == 0
    assert not flat(torch.autograd.grad(total, list(scores.values()))).any()


def test_structures_and_results_pickle(case):
    structure = case.build(case.random(case.small), case.small)
    copy, marginals = pickle.loads(pickle.dumps((structure, structure.marginals())))
    assert type(marginals) is type(copy.marginals())
    close(flat(marginals), flat(copy.marginals()))


def test_wrong_arguments_are_named(case):
    scores = case.random(case.small)
    for field, x in scores.items():
        longest = x[..., None] if field == "arcs" and x.dim() == 3 else x  # that axis is for labels
        with pytest.raises(ValueError, match=field):
            case.build(scores | {field: longest[..., None]}, case.small)
        with pytest.raises(TypeError, match=field):
            case.build(scores | {field: x.long()}, case.small)
    with pytest.raises(ValueError, match="backend"):
        case.build(scores, case.small, backend="gpu")
    with pytest.raises(ValueError, match=f"lacks.*{field}"):
        case.build(scores, case.small).log_prob({k: x for k, x in scores.items() if k != field})
    with pytest.raises(ValueError, match="nonsense"):
        case.build(scores, case.small).expectation({"nonsense": 1.0})


def test_a_tracer_sees_the_operator_and_not_its_result(case):
    items = case.small[:1]
    first, second = case.random(items, fill=None), case.random(items, fill=None)
    structure = case.build(first, items)

    def marginals(scores):
        problem = structure._problem(structure.scores._replace(**scores))
        return inference.marginals("cpu", problem)[0]

    close(make_fx(marginals)(first)(second), oracles(case, second, items)[0].log_z[None])
