"""Timing on any device, for the check and for the benchmarks."""

import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from tensorsg.data.errors import InputError


def find_device(name: str) -> torch.device:
    """The device of this name, which must be on this machine."""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"{name!r} is not a device; give cpu, cuda, cuda:1 or the like") from None
    if device.type == "cpu":
        return torch.device("cpu")
    own = torch.accelerator.current_accelerator(check_available=True)
    count = torch.accelerator.device_count() if own and own.type == device.type else 0
    if (device.index or 0) >= count:
        raise InputError(
            f"there is no device {name}: PyTorch {torch.__version__} finds {count} of that kind"
        )
    if device.index is not None:
        torch.accelerator.set_device_index(device.index)  # Triton launches on the current device
    return device


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() and device.type == "cpu" else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def shortest(
    work: Callable[[], Any], device: torch.device, budget: float, warm: bool = True
) -> float:
    """The seconds of the shortest of the runs that fit in `budget`, after one to warm up."""

    def now() -> float:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    if warm:
        work()
    times: list[float] = []
    while not times or sum(times) < budget:
        start = now()
        work()
        times.append(now() - start)
    return min(times)


def with_backward(total: Callable[..., torch.Tensor], *scores: torch.Tensor) -> Callable[[], Any]:
    """Work that computes `total(*scores)` and the gradient of its sum."""
    leaves = [x.detach().requires_grad_() for x in scores]
    return lambda: torch.autograd.grad(total(*leaves).sum(), leaves)
