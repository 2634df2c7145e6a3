"""How a kernel is launched: what the device offers, and the choice among configurations."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

INTERPRETED = triton.knobs.runtime.interpret
OPTIONS = {"num_stages": 1, "enable_fp_fusion": True, "maxnreg": 255}
"""Loops are short, so staging their loads ahead would only cost registers. Without `maxnreg`,
NVIDIA's assembler spills to fit more warps. AMD's refuses it, unless the kernel has such an
argument, so every kernel has."""
LONGEST_AXIS = 65_535
"""Of a grid's second axis."""


def helper(function: Any) -> Any:
    """A device function. The interpreter gets plain Python: its own wrapper takes a millisecond."""
    jitted = triton.jit(function)
    return jitted.rewrite() if hasattr(jitted, "rewrite") else jitted


def constant(value: Any) -> Any:
    """A global that kernels read. The interpreter cannot add a tensor to a `constexpr`."""
    return value if triton.knobs.runtime.interpret else tl.constexpr(value)


class Choice(NamedTuple):
    """One way to compile a recurrence. None may spill registers."""

    constants: Any
    warps: int


def stretched(lanes: int, wanted: int, most: int = 1024) -> int:
    """A tile's size. The interpreter takes as long for any tile, so it gets one that covers all."""
    return max(lanes, min(triton.next_power_of_2(wanted), most)) if INTERPRETED else lanes


def precision(device: torch.device) -> str:
    """The `tl.dot` that torch's float32 setting asks for. Three TF32 products keep 21 bits."""
    lenient = torch.backends.cuda.matmul.fp32_precision == "tf32"
    if device.type != "cuda":
        return "tf32" if lenient else "ieee"
    if torch.version.hip:
        has_tf32 = torch.cuda.get_device_properties(device).gcnArchName.startswith("gfx942")
        return "tf32" if lenient and has_tf32 else "ieee"
    if torch.cuda.get_device_capability(device) < (8, 0):
        return "ieee"
    return "tf32" if lenient else "tf32x3"


def fresh(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Uninitialised memory."""
    return torch.empty(*shape, dtype=dtype, device=device)


def on(device: torch.device) -> Any:
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **constants: Any) -> None:
    kernel[grid](*args, **OPTIONS, **constants)


def is_capturing(device: torch.device) -> bool:
    """Whether launches are going into a CUDA graph."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def may_tune(device: torch.device) -> bool:
    """Timing waits for the device, which a stream that is being captured cannot do."""
    return device.type == "cuda" and not (INTERPRETED or is_capturing(device))


def fastest(kernel: Any, choices: Sequence[Choice], grid: Any, *args: Any, **named: Any) -> Choice:
    """By Triton's autotuner, which repeats this launch with each choice."""
    configs = [triton.Config({"K": k}, num_warps=warps, num_stages=None) for k, warps in choices]
    tuner = triton.autotune(configs, key=[])(kernel)
    tuner[grid](*args, **OPTIONS, **named)
    return choices[configs.index(tuner.best_config)]


@triton.jit
def _mark(x, maxnreg: tl.constexpr):  # type: ignore[no-untyped-def]
    tl.store(x, 1)


def probe(device: torch.device) -> None:
    """Raise unless Triton can compile and launch a kernel here."""
    with on(device):
        launch(_mark, (1,), fresh((1,), torch.int32, device))
