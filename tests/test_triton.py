"""What is particular to the Triton back end: its two tries, its launches, its lengths."""

import dataclasses
import math

import pytest
import torch

import tensorsg as sg
from tests.cases import all_cases
from tests.cases.bispan import Grammars
from tests.oracle import NOTHING, close, flat

pytest.importorskip("triton")
from tensorsg.kernels.gpu import dependency, driver, hypergraph, launches, linear

CASES = {case.name: case for case in all_cases()}


@pytest.fixture
def runs(monkeypatch):
    """Each call's buffers. `flags[:, 0]` says which items took the second try."""
    found, build = [], driver._Run.__init__

    def spy(self, *args):
        build(self, *args)
        found.append(self)

    monkeypatch.setattr(driver._Run, "__init__", spy)
    return found


def compare(case, scores, items, device, tolerance=2e-5):
    """Log Z and the marginals, against the CPU's kernels in float64."""
    ours = case.build(scores, items, backend="triton", device=device).log_partition_and_marginals()
    doubles = {field: x.double() for field, x in scores.items()}
    value, marginals = case.build(doubles, items).log_partition_and_marginals()
    torch.testing.assert_close(ours[0].cpu(), value.to(ours[0].dtype), rtol=1e-6, atol=tolerance)
    close(flat(ours[1]), flat(marginals), tolerance)


@pytest.mark.parametrize("name", ["BispanTree-masked", "ITGAlignment-everything"])
def test_triton_first_try_crosses_blocks_on_ragged_pairs(name, triton_device, runs):
    case, items = CASES[name], ((2, 17), (1, 16), (3, 4))
    scores = {k: 3 * x - 5 for k, x in case.random(items, torch.float32).items()}
    compare(case, scores, items, triton_device)
    assert not runs[0].flags.any()


@pytest.mark.parametrize("symbols", [3, 17])
def test_triton_grammars_cross_tiles_of_symbols(symbols, triton_device, runs):
    case, items = Grammars(symbols, spans=symbols > 3), ((1, 1),)
    compare(case, case.random(items, torch.float32), items, triton_device)
    assert not runs[0].flags.any()


@pytest.mark.parametrize("name", ["BispanTree", "ITGAlignment", "ITG-2"])
def test_triton_audit_catches_what_underflows(name, triton_device, runs):
    """These scores are all small enough for the first try to take them."""
    case, items = CASES[name], ((2, 3), (2, 3))
    scores = case.random(items, torch.float32)
    for x in scores.values():
        x[1] *= 200
    compare(case, scores, items, triton_device)
    assert runs[0].flags.tolist() == [[0, 0], [1, 0]]
    with torch.no_grad():  # log Z alone is audited too
        value = case.build(scores, items, backend="triton", device=triton_device).log_partition()
    torch.testing.assert_close(value.cpu(), case.build(scores, items).log_partition())


def test_triton_finds_the_one_derivation_that_lies_under_every_floor(triton_device):
    """Both halves of the only tree are tiny beside cells of their blocks that fit in no tree."""
    spans = torch.full((1, 3, 3, 3, 3), NOTHING)
    spans[0, 0, 2, 0, 2], spans[0, 0, 1, 0, 1], spans[0, 1, 2, 1, 2] = 0, -300, -300
    spans[0, 0, 1, 1, 1] = spans[0, 1, 2, 0, 0] = 0
    tree = sg.BispanTree(spans.to(triton_device), backend="triton")
    value, marginals = tree.log_partition_and_marginals()
    close(value, [-600], 1e-5)
    close(
        marginals.spans, spans.isfinite() & (spans < 0) | (torch.arange(81) == 20).view(3, 3, 3, 3)
    )


@pytest.mark.parametrize("low", [-80.0, -1000.0])
def test_triton_keeps_a_symbol_that_is_tiny_beside_an_unused_one(low, triton_device):
    terminals, rules = torch.full((1, 2, 2, 2, 2, 2), NOTHING), torch.full((2, 2, 2, 2), NOTHING)
    terminals[..., 0, 1, :] = terminals[..., 1, 0, :] = torch.tensor([0, low])
    rules[:, 0, 0, 0], rules[:, 1, 1, 1] = 0, low
    scores = (x.to(triton_device) for x in (terminals, rules, torch.tensor([NOTHING, 0])))
    # Either word comes first, in either orientation.
    close(sg.ITG(*scores, backend="triton").log_partition(), [3 * low + math.log(4)], 1e-3)


@pytest.mark.parametrize("name", ["BispanTree", "ITGAlignment", "ITG-2", "FSTG"])
@pytest.mark.parametrize("offset", [0, -400])
def test_triton_entropy_in_float32(name, offset, triton_device, runs):
    case, items = CASES[name], ((2, 2),)
    scores = {
        k: (x + offset).requires_grad_() for k, x in case.random(items, torch.float32).items()
    }
    found = case.build(scores, items, backend="triton", device=triton_device).entropy()
    expected = case.build({k: x.double() for k, x in scores.items()}, items).entropy()
    close(found, expected, 1e-4)
    close(*(flat(torch.autograd.grad(x, list(scores.values()))) for x in (found, expected)), 1e-4)
    assert bool(runs[0].flags[0, 0]) == (offset != 0)


@pytest.mark.parametrize("name", ["ITGAlignment", "ITG-2", "LTG-phrases", "sentences"])
def test_triton_gives_nan_for_a_bad_length_alone(name, triton_device):
    lengths = torch.tensor([-1, 1, 3, 2**32 + 1], device=triton_device)
    if name == "sentences":
        arcs = torch.zeros(4, 2, 2, device=triton_device)
        found = sg.LatticeDependency.from_sentences(arcs, lengths=lengths, backend="triton")
        expected = 0.0
    else:
        case, items = CASES[name], ((1, 1),) * 4
        scores = case.random(items, torch.float32)
        expected = case.build(scores, items).log_partition()[1]
        scores = {field: x.to(triton_device) for field, x in scores.items()}
        found = case.structure(**scores, src_lengths=lengths, backend="triton")
    value, marginals = found.log_partition_and_marginals()
    close(value[1], expected, 1e-5)
    for result in (value, marginals[0].flatten(1).sum(1), found.argmax()[0].flatten(1).sum(1)):
        assert result.isnan().tolist() == [True, False, True, True]


@pytest.mark.real_tiles
@pytest.mark.parametrize("name", ["LTG-phrases", "FSTG", "LatticeDependency", "Forest"])
def test_triton_spread_over_programs_with_wide_offsets(name, triton_device, monkeypatch):
    """What only huge inputs get: a launch for each step, in both tries, and 64-bit offsets."""
    for module, limit in (
        (linear, "_FEW_TERMS"),
        (dependency, "_FEW_EDGES"),
        (hypergraph, "_NARROW"),
    ):
        monkeypatch.setattr(module, limit, 0)
    monkeypatch.setattr(driver, "_FEW_STEPS", 0)
    monkeypatch.setattr(driver, "_NARROW_OFFSETS", 0)
    case = CASES[name]
    items = case.small[:1] * 2
    scores = case.random(items, torch.float32)
    for x in scores.values():
        x[1] += 5000
    compare(case, scores, items, triton_device)


def test_triton_sentences_need_no_plan(triton_device):
    arcs, roots, lengths = 3 * torch.randn(3, 6, 6), torch.randn(3, 6), torch.tensor([6, 0, 4])
    for multiroot in (False, True):
        ours, theirs = (
            sg.LatticeDependency.from_sentences(
                arcs.to(at), roots.to(at), lengths=lengths.to(at), multiroot=multiroot, backend=name
            )
            for name, at in (("triton", triton_device), ("cpu", "cpu"))
        )
        close(ours.log_partition(), theirs.log_partition(), 1e-5)
        close(flat(ours.marginals()), flat(theirs.marginals()), 1e-5)
    close(flat(ours.argmax()), flat(theirs.argmax()))


@pytest.fixture
def launched(monkeypatch, triton_device):
    """Launches are listed and not made, with the tiles of a GPU."""
    found = []
    monkeypatch.setattr(
        launches, "launch", lambda kernel, grid, *args, **named: found.append(named)
    )
    monkeypatch.setattr(launches, "INTERPRETED", False)
    return found


def test_triton_launches_are_few(launched, triton_device):
    def r(*shape):
        return torch.randn(2, *shape, device=triton_device)

    for most, build in [
        (50, lambda **k: sg.BispanTree(r(21, 21, 21, 21), **k)),
        (50, lambda **k: sg.ITGAlignment(r(20, 20), **k)),
        (50, lambda **k: sg.ITG(r(7, 7, 2, 2, 16), r(2, 16, 16, 16), r(16), **k)),
        (2, lambda **k: sg.LTG(r(21, 21, 2, 2, 1), r(4, 1, 1, 1), r(1), r(1), **k)),
        (2, lambda **k: sg.FSTG(r(21, 21, 2, 2, 1), r(1, 1, 1), r(1), r(1), **k)),
        (2, lambda **k: sg.LatticeDependency.from_sentences(r(40, 40), **k)),
    ]:
        launched.clear()
        build(backend="triton").marginals()
        assert 0 < len(launched) <= most


def test_triton_follows_torchs_float32_precision(launched, triton_device):
    links = torch.zeros(1, 2, 2, device=triton_device)
    sg.ITGAlignment(links, backend="triton").marginals()
    assert launched[0]["K"].precision in ("ieee", "tf32x3")
    torch.set_float32_matmul_precision("high")
    try:
        launched.clear()
        sg.ITGAlignment(links, backend="triton").marginals()
        assert launched[0]["K"].precision == launches.precision(triton_device)
        assert launches.precision(torch.device("cpu")) == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_triton_tunes_once_for_all_lengths_and_stays_right(triton_device, monkeypatch):
    from triton.runtime.autotuner import Autotuner

    timed = []

    def later_is_faster(call, quantiles):
        call()
        timed.append(call)
        return [1 / len(timed)] * 3

    monkeypatch.undo()  # the autotuner launches by itself, so nothing shuffles its programs
    monkeypatch.setattr(Autotuner, "do_bench", staticmethod(later_is_faster))
    monkeypatch.setattr(launches, "may_tune", lambda device: True)
    monkeypatch.setattr(launches, "INTERPRETED", False)
    monkeypatch.setattr(driver, "_chosen", {})
    monkeypatch.setattr(driver, "_TUNED_LEVELS", 0)
    for size in (1, 2):
        links = torch.zeros(1, size, 2, device=triton_device)
        value, found = sg.ITGAlignment(links, backend="triton").log_partition_and_marginals()
        matchings = 1 + 2 * size + size * (size - 1)
        close(value, [math.log(matchings)], 1e-5)
        close(found.links, torch.full_like(links, size / matchings), 1e-5)
        assert len(timed) == 3
    (chosen,) = driver._chosen.values()
    assert (dataclasses.asdict(chosen.constants)["direct"], chosen.warps) == (False, 2)
