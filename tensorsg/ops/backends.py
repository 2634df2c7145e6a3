"""Chooses and loads a back end. Nothing is imported or compiled before its first use."""

import importlib
import importlib.util
import sys
import warnings
from functools import cache
from typing import Any, Literal, get_args

import torch

from tensorsg.kernels.transforms import unobserved

Backend = Literal["auto", "triton", "cpu", "torch"]
_NAMES = get_args(Backend)
_HAS_TRITON = "triton" in sys.modules or importlib.util.find_spec("triton") is not None
_SERVED_BY_CPU = ("cpu", "mps")
"""MPS has no Triton and no float64, so its tensors go to the CPU kernels and back."""


@cache
def _triton_works(number: int) -> bool:
    device = torch.device("cuda", number)
    try:
        unobserved(lambda: load("triton", device).probe(device), torch.device("cpu"))
    except Exception as error:
        warnings.warn(
            f"Triton cannot run on {device} ({type(error).__name__}: {error}), so tensorsg uses "
            "its much slower torch back end. Triton needs the triton package and a C compiler; "
            "backend='torch' silences this.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def triton_works(number: int | None) -> bool:
    """Whether Triton can launch a kernel on this GPU. It is tried once."""
    return _triton_works(torch.cuda.current_device() if number is None else number)


def choose(backend: str, device: torch.device) -> str:
    """Resolve "auto", and refuse a back end that cannot serve the device."""
    if backend not in _NAMES:
        raise ValueError(f"backend must be one of {_NAMES}, got {backend!r}")
    if backend == "auto" and device.type == "cuda":
        if torch.compiler.is_dynamo_compiling():
            from tensorsg.ops import traced

            return "triton" if traced.triton_works(device.index) else "torch"
        return "triton" if triton_works(device.index) else "torch"
    if backend == "auto":
        return "cpu" if device.type in _SERVED_BY_CPU else "torch"
    if backend == "cpu" and device.type not in _SERVED_BY_CPU:
        raise ValueError(f"backend='cpu' needs CPU tensors, but the scores are on {device}")
    if backend == "triton" and not _HAS_TRITON:
        raise ImportError("backend='triton' needs the triton package, which is not installed")
    return backend


def load(backend: str, device: torch.device, module: str = "driver") -> Any:
    """A module of `kernels.cpu` or `kernels.gpu`."""
    if backend == "triton" and device.type != "cuda":
        import triton

        if not triton.knobs.runtime.interpret:
            raise RuntimeError(
                f"backend='triton' on {device.type} tensors needs Triton's interpreter: "
                "set TRITON_INTERPRET=1 before starting Python"
            )
    return _module(backend, module)


@cache
def _module(backend: str, module: str) -> Any:
    return importlib.import_module(
        f"tensorsg.kernels.{'gpu' if backend == 'triton' else 'cpu'}.{module}"
    )
