"""`tensorsg check` passes what is right, and fails on each kind of wrong result."""

import sys
from contextlib import nullcontext
from unittest.mock import Mock

import pytest
import torch

import tensorsg as sg
from benchmarks.__main__ import main as benchmarks
from tensorsg.checks import report
from tensorsg.checks.cases import CASES
from tensorsg.checks.compare import SCALES, Trial
from tests.commands import run

CPU = torch.device("cpu")
(FOREST,) = (x._replace(sizes=[(300,), (20,)]) for x in CASES if x.name == "Forest")


@pytest.fixture
def forests_only(monkeypatch):
    monkeypatch.setattr(report, "CASES", [FOREST])
    monkeypatch.setattr(report, "choose", lambda *_: "torch")


@pytest.mark.parametrize("checked", CASES, ids=lambda x: x.name)
def test_each_plain_chart_agrees_with_its_structure(checked):
    if checked.tiny[0] == (2, 2):
        checked = checked._replace(tiny=[(3, 4), (2, 1)])  # long enough for runs and blocks
    trial = Trial(checked, CPU, "torch", tiny=True)
    for errors in map(trial.errors, SCALES):
        assert errors.pop("samples", True) and max(errors.values()) < 1e-4


def test_the_report_has_versions_errors_and_times(forests_only):
    text = run("check --device cpu").stdout
    assert torch.__version__ in text and text.endswith("All results agree.\n")
    header, _, row, _ = (x.split("|")[1:-1] for x in text.splitlines() if x.startswith("|"))
    cells = {name.strip(): cell.strip() for name, cell in zip(header, row, strict=True)}
    assert float(cells["log Z"]) < 1e-6 and min(float(cells[x]) for x in ("ms", "plain ms")) > 0


def with_an_extra_edge(draws):
    draws.scores[..., 19] = 2
    return draws


@pytest.mark.parametrize(
    ("method", "spoil", "message"),
    [
        ("log_partition", lambda _, x: x + 0.01, "x1: mismatch in log Z"),
        ("log_partition", lambda _, x: x.where(x < 1000, torch.nan), "x1000: mismatch in log Z"),
        ("log_partition", lambda _, x: 2 * x - x.detach(), "mismatch in marginals"),
        ("entropy", lambda _, x: 1.1 * x, "mismatch in entropy"),
        ("argmax", lambda p, _: type(p.scores)(p.sample((1,)).scores[0]), "mismatch in best"),
        ("sample", lambda p, x: type(x)(p.argmax().scores.expand_as(x.scores)), "in samples"),
        ("argmax", lambda _, x: with_an_extra_edge(x), "mismatch in samples"),
        ("max", lambda *_: 1 / 0, "Forest: ZeroDivisionError"),
    ],
)
def test_a_wrong_result_fails(forests_only, monkeypatch, method, spoil, message):
    right = getattr(sg.Forest, method)
    monkeypatch.setattr(sg.Forest, method, lambda p, *args: spoil(p, right(p, *args)))
    monkeypatch.setattr(Trial, "seconds", lambda _: (1, 1))
    assert message in run("check --device cpu", 1).stdout


@pytest.mark.parametrize("reads_new_scores", [True, False])
def test_a_replayed_graph_must_follow_its_inputs(monkeypatch, reads_new_scores):
    trial, calls = Trial(FOREST, CPU, "torch", tiny=True), []
    step = trial._step

    def recorded(leaves):
        calls.append((leaves, step(leaves)))
        return calls[-1][1]

    def replay():
        leaves, outputs = calls[-1]
        for output, x in zip(outputs, step(leaves) if reads_new_scores else outputs, strict=True):
            output.copy_(x)

    cuda = Mock(stream=nullcontext, graph=nullcontext, CUDAGraph=lambda: Mock(replay=replay))
    monkeypatch.setattr(trial, "_step", recorded)
    for name in ("Stream", "current_stream", "stream", "graph", "CUDAGraph"):
        monkeypatch.setattr(torch.cuda, name, getattr(cuda, name))
    assert [x < 1e-4 for x in trial.replayed().values()] == [reads_new_scores] * 2


@pytest.mark.parametrize(("device", "message"), [("cuda:99", "no device"), ("abacus", "not a dev")])
def test_an_absent_device_is_a_user_error(device, message):
    assert message in run(f"check --device {device}", 1).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("udsgi --device cuda", "cpu only"), ("ops --device cuda:99", "no device")],
)
def test_a_benchmark_refuses_a_device_that_it_would_not_use(
    monkeypatch, capsys, arguments, message
):
    monkeypatch.setattr(sys, "argv", ["benchmarks", *arguments.split()])
    with pytest.raises(SystemExit):
        benchmarks()
    assert message in capsys.readouterr().err
