"""Every structure on every back end, against enumeration."""

import math

import pytest
import torch
from scipy.stats import chisquare

from tests.cases import all_cases
from tests.oracle import NOTHING, close, flat, hard_batch, oracles
from tests.reach import note_structure

pytestmark = pytest.mark.parametrize("case", all_cases(), ids=repr)


@pytest.fixture
def chosen(case, backend):
    if backend == {"backend": "triton", "device": torch.device("cpu")} and not case.interpreted:
        pytest.skip("another case interprets these rules in this semiring")
    return backend


def tracked(scores):
    return {field: x.clone().requires_grad_() for field, x in scores.items()}


def gradient(total, scores):
    grads = torch.autograd.grad(total, list(scores.values()), torch.ones_like(total))
    return flat(grads)


def sound(case, scores, items, *results):
    """Each item without NaN or +inf: its oracle and results. The others must be NaN."""
    expected = oracles(case, scores, items)
    assert sum(oracle.poisoned for oracle in expected) == 2
    for oracle, *found in zip(expected, *results, strict=True):
        if oracle.poisoned:
            assert found[0].isnan().all()
        else:
            yield oracle, *found


def test_ordinary_scores(case, backend):
    """These need one CPU kernel, where hard scores need two, so every quick run has them all."""
    scores = tracked(case.random(case.small))
    structure = case.build(scores, case.small, **backend)
    log_z = structure.log_partition()
    expected = oracles(case, scores, case.small)
    for oracle, value, grad in zip(expected, log_z, gradient(log_z, scores), strict=True):
        close(value, oracle.log_z)
        close(grad, oracle.marginals)
    note_structure(structure)


def test_log_partition_and_its_gradient(case, backend):
    scores, items = hard_batch(case)
    scores = tracked(scores)
    log_z = case.build(scores, items, **backend).log_partition()
    for oracle, value, grad in sound(case, scores, items, log_z, gradient(log_z, scores)):
        close(value, oracle.log_z)
        close(grad, oracle.marginals)


def test_expectation_and_its_gradients(case, chosen):
    scores, items = hard_batch(case)
    scores, values = tracked(scores), tracked(case.random(items))
    result = case.build(scores, items, **chosen).expectation(values)
    grads = gradient(result, {**scores, **{f"{k}'": x for k, x in values.items()}}).chunk(2, 1)
    for oracle, value, by_scores, by_values, given in sound(
        case, scores, items, result, *grads, flat(values).detach()
    ):
        close(value, oracle.p @ oracle.total(given))
        close(by_scores, oracle.covariance(given))
        close(by_values, oracle.marginals)


def test_max_and_its_gradient_is_one_best_derivation(case, chosen):
    scores, items = hard_batch(case)
    scores = tracked(scores)
    best = case.build(scores, items, **chosen).max()
    for oracle, value, grad in sound(case, scores, items, best, gradient(best, scores)):
        close(value, oracle.best(1)[0])
        if oracle.exists:
            close(oracle.scores[oracle.matches(grad)][0], value)
        else:
            assert not grad.any()


def test_max_marginals(case, chosen):
    scores, items = hard_batch(case)
    found = flat(case.build(scores, items, **chosen).max_marginals())
    for oracle, result in zip(oracles(case, scores, items), found, strict=True):
        if oracle.poisoned:
            assert result.isnan().any()
        else:
            close(result, oracle.max_marginals())


def test_samples_pass_chi_square(case, chosen):
    items, draws = (case.small[0], case.small[-1]), 5000
    if chosen == {"backend": "triton", "device": torch.device("cpu")}:
        items, draws = items[:1], 1000  # as many as the interpreter walks at once
    scores = {field: 0.7 * x for field, x in case.random(items).items()}
    samples = flat(case.build(scores, items, **chosen).sample((draws,)), 2)
    for b, oracle in enumerate(oracles(case, scores, items)):
        if not oracle.exists:
            assert not samples[:, b].any()
            continue
        kinds, which = torch.cat([oracle.counts, samples[:, b]]).unique(dim=0, return_inverse=True)
        expected = which[:-draws].bincount(oracle.p * draws, len(kinds))
        observed = which[-draws:].bincount(minlength=len(kinds)).double()
        assert (expected > 0).all(), "a sample is not a derivation"
        order = expected.argsort()  # pool the rare kinds, into bins of at least ten draws
        bins = (expected[order].cumsum(0) / 10).long().unique(return_inverse=True)[1]
        pooled = [bins.bincount(x[order]) for x in (observed, expected)]
        assert len(pooled[0]) == 1 or chisquare(*pooled).pvalue > 1e-3


def test_float32_marginals_are_exact_at_any_magnitude(case, chosen):
    scores, items = hard_batch(case, torch.float32)
    with torch.inference_mode():
        log_z, marginals = case.build(scores, items, **chosen).log_partition_and_marginals()
    assert marginals._fields == tuple(scores)
    assert all(x.shape == y.shape for x, y in zip(marginals, scores.values(), strict=True))
    assert {x.dtype for x in (log_z, *marginals)} == {torch.float32}
    for oracle, value, counts in sound(case, scores, items, log_z, flat(marginals)):
        close(value, oracle.log_z, 2e-4)
        close(counts, oracle.marginals, 2e-6)


def test_empty_batch(case, backend):
    structure = case.build(case.random(()), (), **backend)
    assert structure.log_partition().shape == structure.entropy().shape == (0,)
    assert len(structure.marginals()[0]) == len(structure.argmax()[0]) == 0
    assert structure.sample((2,))[0].shape[:2] == structure.topk(2)[0].shape == (2, 0)


@pytest.mark.real_tiles
def test_triton_at_real_tile_sizes(case, triton_device):
    items = case.small[2:3]
    scores = case.random(items)
    found = case.build(scores, items, backend="triton", device=triton_device).marginals()
    close(flat(found)[0], oracles(case, scores, items)[0].marginals)


@pytest.mark.parametrize("scale", [1, 300])
def test_kernels_agree_with_the_deduction_rules_on_large_items(case, scale, two_threads):
    scores = tracked({field: scale * x for field, x in case.random(case.large).items()})

    def results(p):
        totals = p.log_partition(), p.entropy()
        return [flat(p.max_marginals()), *totals, *(gradient(x, scores) for x in totals)]

    kernels, rules = (case.build(scores, case.large, backend=name) for name in ("cpu", "torch"))
    found = [*results(kernels), kernels.log_prob(kernels.argmax())]
    torch.set_num_threads(1)  # on a busy machine, torch's threads spin at each small operation
    expected = [*results(rules), rules.max() - rules.log_partition()]
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs)


@pytest.fixture(params=["cpu", "torch"])
def host(request):
    """The methods below are made of the passes above, so the slow interpreter can sit them out."""
    return {"backend": request.param}


def test_derived_values(case, host):
    scores, items = hard_batch(case)
    structure = case.build(scores, items, **host)
    best = structure.argmax()
    results = structure.entropy(), structure.log_count(), structure.log_prob(best), flat(best)
    for oracle, entropy, log_count, log_prob, counts in sound(case, scores, items, *results):
        close(entropy, oracle.entropy())
        close(log_count, math.log(len(oracle.counts)) if oracle.exists else NOTHING)
        close(log_prob, oracle.p.max().log() if oracle.exists else NOTHING)
        assert oracle.matches(counts).any() if oracle.exists else not counts.any()


def test_samples_of_hard_items_are_derivations(case, host):
    scores, items = hard_batch(case)
    structure = case.build(scores, items, **host)
    samples = structure.sample((2, 3), torch.Generator().manual_seed(1))
    again = structure.sample((2, 3), torch.Generator().manual_seed(1))
    assert torch.equal(flat(samples).nan_to_num(), flat(again).nan_to_num())
    log_probs, counts = structure.log_prob(samples).flatten(0, 1), flat(samples, 3).flatten(0, 1)
    for oracle, log_prob, drawn in sound(case, scores, items, log_probs.T, counts.transpose(0, 1)):
        for value, row in zip(log_prob, drawn, strict=True):
            if oracle.exists:
                close(value, oracle.scores[oracle.matches(row)][0] - oracle.log_z)
            else:
                assert not row.any()


def test_cross_entropy_and_kl(case, host):
    items = (*case.small, case.small[0])
    first, second = case.random(items), case.random(items)
    next(iter(second.values()))[-1] = NOTHING
    p, q = case.build(first, items, **host), case.build(second, items, **host)
    cross, kl = p.cross_entropy(q), torch.distributions.kl_divergence(p, q)
    assert cross[-1] == kl[-1] == math.inf
    pairs = zip(oracles(case, first, items), oracles(case, second, items), strict=True)
    for b, (ours, theirs) in enumerate(list(pairs)[:-1]):
        expected = -(ours.p * theirs.p.log()).sum()
        close(cross[b], expected)
        close(kl[b], expected - ours.entropy())
    close(q.kl(q), torch.zeros(len(items)))


def test_topk_lists_each_derivation_once(case):
    scores, items = hard_batch(case)
    structure = case.build(scores, items)
    values, parts = structure.topk(40)
    padding = (values == NOTHING) & flat(parts, 2)[0].any(1)
    assert (structure.log_prob(parts)[padding] == NOTHING).all()
    for oracle, best, counts in sound(
        case, scores, items, values.T, flat(parts, 2).transpose(0, 1)
    ):
        close(best, oracle.best(40))
        assert not counts[best == NOTHING].any()
        for value, row in zip(best[best > NOTHING], counts, strict=False):
            close(oracle.scores[oracle.matches(row)][0], value)
            assert (counts == row).all(1)[best > NOTHING].sum() <= oracle.matches(row).sum()
