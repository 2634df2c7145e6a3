"""What a GPU does and Triton's interpreter does not, added to the interpreter."""

import numpy as np
import pytest
import torch

import tensorsg as sg

pytest.importorskip("triton")
from triton.runtime import interpreter

from tensorsg.kernels.gpu import driver, launches


def test_triton_tf32_products_are_not_biased(triton_device, monkeypatch):
    """The matrix units drop the last 13 bits of each factor, which makes every weight smaller."""
    dot = interpreter.interpreter_builder.create_dot

    def truncating(a, b, *rest):
        cut = ((x.data.view(np.int32) & -(2**13)).view(np.float32) for x in (a, b))
        return dot(*(interpreter.TensorHandle(x, a.dtype) for x in cut), *rest)

    monkeypatch.setattr(interpreter.interpreter_builder, "create_dot", truncating)
    monkeypatch.setattr(launches, "precision", lambda device: "tf32")
    a, b = torch.randn(2, 32, 32, device=triton_device)
    expected = (a[:, :, None] + b).logsumexp(1)
    assert (sg.ops.matmul(a, b, backend="triton") - expected).mean().abs() < 1e-4
    a[0, 0] = torch.tensor(2**31 - 1, dtype=torch.int32).view(torch.float32)  # NVIDIA's NaN
    assert sg.ops.matmul(a, b, backend="triton")[0].isnan().all()


def test_triton_times_nothing_in_deterministic_mode(triton_device, monkeypatch):
    """Another process could time another configuration fastest, and round differently."""
    used = []
    monkeypatch.setattr(launches, "launch", lambda *_, **named: used.append(named["num_warps"]))
    monkeypatch.setattr(launches, "fastest", lambda kernel, choices, *_, **named: choices[-1])
    monkeypatch.setattr(launches, "may_tune", lambda device: True)
    monkeypatch.setattr(driver, "_chosen", {})
    arcs = torch.zeros(1, 9, 9, device=triton_device)

    def warps(deterministic):
        used.clear()
        monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: deterministic)
        sg.LatticeDependency.from_sentences(arcs, backend="triton").marginals()
        return set(used)

    assert [warps(x) for x in (True, False, True)] == [{1}, {1, 4}, {1}]
