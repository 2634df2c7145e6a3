"""`log_prob` knows a derivation from anything else, and never reads padding."""

from itertools import permutations, product

import pytest
import torch

import tensorsg as sg
from tests.cases.bispan import Alignments, Trees, separable
from tests.cases.dependency import trees
from tests.every_structure import each_structure, every_case, ignored, unflat
from tests.oracle import NOTHING, Oracle, close, flat


def some(rows, count):
    return rows[torch.randint(len(rows), (count,))]


def near_misses(counts, scores, live):
    """Derivations, and whole counts that are close to being one."""
    a, b, c = (some(counts, 600) for _ in range(3))
    balanced = (a + b - c)[(a + b - c >= 0).all(1)]  # these obey every linear law
    step = torch.eye(len(live))[live]
    taken = torch.multinomial(a[:60] + 1e-9 * live, 1)
    moved = a[:60].scatter_add(1, taken, -torch.ones_like(a[:60])) + some(step, 60)
    field = torch.cat([torch.full((x[0].numel(),), k) for k, x in enumerate(scores.values())])
    mixed = a[:60].where(field == torch.randint(len(scores), (60, 1)), b[:60])
    others = 0 * a[:1], 2 * a[:5], -a[:5], a[:20] + some(step, 20)
    return torch.cat([a[:60], balanced, moved, mixed, *others]).unique(dim=0)


def are_derivations(oracle, rows):
    known = {row.numpy().tobytes() for row in oracle.counts}
    return torch.tensor([(row + 0.0).numpy().tobytes() in known for row in rows])


def check_against(case, item, rows=None):
    items = item, case.small[2]
    scores = case.random(items)
    oracle, live = Oracle(case, scores, items, 0), ~ignored(case, items)[0]
    if not (oracle.exists and live.any()):
        return
    rows = near_misses(oracle.counts, scores, live) if rows is None else rows
    expected = rows @ flat(scores)[0].nan_to_num(0) - oracle.log_z
    found = case.build(scores, items).log_prob(unflat(rows[:, None], scores))
    valid = are_derivations(oracle, rows)
    if case.structure is sg.LTG:  # its parts may make a derivation, but with other repeats of rules
        suffice = ((oracle.counts > 0) <= (rows[:, None] > 0)).all(2).any(1)
        missed = suffice & ~valid & (found[:, 0] > NOTHING)
        assert missed.sum() <= 0.1 * len(rows)
        valid |= missed
    close(found[:, 0], expected.where(valid, NOTHING))


@every_case
def test_only_derivations_have_a_probability(case):
    for item in case.small:
        check_against(case, item)


@pytest.mark.parametrize(("kind", "item"), [(Trees, (3, 2)), (Alignments, (4, 4))])
def test_a_masked_bispan_makes_no_derivation(kind, item):
    masked, unmasked = kind(True), kind(True)
    unmasked.permits = lambda span: True
    rows = unmasked.counts(item, tuple(masked.shapes([item]).items()))
    check_against(masked, item, some(rows, 200))


@every_case
def test_items_in_a_batch_are_judged_apart(case):
    scores = case.random(case.small)
    structure = case.build(scores, case.small)
    best = flat(structure.argmax())
    found = structure.log_prob(unflat(best[:, None], scores))
    for b in range(len(case.small)):
        oracle = Oracle(case, scores, case.small, b)
        own = structure.max()[b] - oracle.log_z if oracle.exists else NOTHING
        close(found[b, b], own)
        rows = best.where(~ignored(case, case.small)[b], 0)  # what is padding here does not count
        assert (found[~are_derivations(oracle, rows), b] == NOTHING).all()


@every_case
def test_marginals_and_relaxed_samples_are_accepted(case):
    scores = {k: x.requires_grad_() for k, x in case.random(case.small).items()}
    p = case.build(scores, case.small)
    exists = p.log_partition() > NOTHING
    close(p.log_prob(p.marginals())[exists], -p.entropy()[exists])
    assert p.log_prob([x.bfloat16() for x in p.marginals()])[exists].isfinite().all()
    uses_parts = flat(p.marginals()).any(1)
    assert (p.log_prob([0.7 * x for x in p.marginals()])[uses_parts] == NOTHING).all()
    relaxed = p.log_prob(p.rsample((2,)))
    assert relaxed[:, exists].isfinite().all()
    grads = flat(torch.autograd.grad(relaxed[:, exists].sum(), list(scores.values())))
    assert grads.isfinite().all() and not grads[ignored(case, case.small)].any()


@each_structure
@pytest.mark.parametrize("validate_args", [None, False])
def test_counts_past_the_end_are_ignored(case, validate_args):
    items = case.small[2], case.small[0]
    scores = {k: x.requires_grad_() for k, x in case.random(items, fill=None).items()}
    p = case.build(scores, items, validate_args=validate_args)
    best, expected = p.argmax(), p.max() - p.log_partition()
    past = (0, *[-1] * (best[0].dim() - 1))
    best[0][past] = 1
    found = p.log_prob(best)
    close(found, expected)
    assert not torch.autograd.grad(found.sum(), p.scores[0])[0][past]


def test_validate_args_false_scores_anything():
    arcs = torch.randn(1, 3, 3)
    torch.compile(torch.sin, backend="eager")  # this turns torch's own default off
    checked, free = (
        sg.LatticeDependency.from_sentences(arcs, validate_args=x) for x in (None, False)
    )
    cycle = checked.from_heads([[1, 0, -1]])
    assert checked.log_prob(cycle) == NOTHING
    close(free.log_prob(cycle), arcs[:, 1, 0] + arcs[:, 0, 1] - free.log_partition(), 1e-5)


@pytest.mark.parametrize("multiroot", [False, True])
def test_every_array_of_heads(multiroot):
    arrays = list(product(range(-2, 5), repeat=5))
    p = sg.LatticeDependency.from_sentences(torch.zeros(1, 5, 5), multiroot=multiroot)
    possible = p.log_prob(p.from_heads(torch.tensor(arrays)[:, None]))[:, 0] > NOTHING
    assert {x for x, yes in zip(arrays, possible, strict=True) if yes} == set(trees(5, multiroot))


def test_every_permutation():
    orders = list(permutations(range(6)))
    p = sg.ITGAlignment(torch.zeros(1, 6, 6), NOTHING, NOTHING)
    found = p.log_prob(torch.eye(6)[torch.tensor(orders)])
    close(found.exp(), [separable(x) / 394 for x in orders], 1e-6)


def test_a_matrix_of_links_gets_its_tree_and_must_be_0_or_1():
    case, items = Alignments(True), [(4, 4), (3, 2)]
    p = case.build(case.random(items), items)
    samples = p.sample((30,))
    matrices = p.link_matrix(samples)
    matrices[:, 1, 3] = torch.nan
    close(p.log_prob(matrices), p.log_prob(samples))
    for stray in (2, -1, torch.nan):
        matrices[:, 0, 0, 0] = stray
        assert (p.log_prob(matrices)[:, 0] == NOTHING).all()
