"""Timing and reporting. A suite is a module in `suites` with a function `run(bench)`."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch

from tensorsg.checks.timing import find_device, shortest, with_backward

__all__ = ["Bench", "Cost", "cost_of", "with_backward"]


@dataclass
class Bench:
    device: torch.device
    threads: int
    data: Path | None
    """The folder with the real corpora, for the suites that need them."""
    rows: list[dict[str, Any]] = field(default_factory=list)

    def seconds(self, work: Callable[[], Any], budget: float = 1.5, warm: bool = True) -> float:
        """The shortest of the runs that fit in `budget` seconds, after one to warm up."""
        return shortest(work, self.device, budget, warm)

    @cached_property
    def gemm_seconds(self) -> float:
        """One float64 matrix product of 1024^3."""
        x = torch.randn(1024, 1024, dtype=torch.float64, device=self.device)
        out = torch.empty_like(x)
        return self.seconds(lambda: torch.mm(x, x, out=out))

    def peak_bytes(self, function: Callable[..., Callable[[], Any]], *args: Any) -> int:
        """The most extra memory that `function(device, *args)()` holds, in a process of its own.

        `function` is defined at a module's top level. It makes the inputs and warms up on a small
        one, which is not counted, and returns the work.
        """
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(_peak_bytes, (function, self.device, self.threads, args))

    def report(
        self,
        name: str,
        value: float,
        unit: str,
        at_least: float | None = None,
        at_most: float | None = None,
    ) -> None:
        row: dict[str, Any] = {"name": name, "value": float(f"{value:.4g}"), "unit": unit}
        note = ""
        if at_least is not None or at_most is not None:
            row["target"] = f">= {at_least}" if at_most is None else f"<= {at_most}"
            row["met"] = bool(value >= at_least if at_most is None else value <= at_most)
            note = f"  (target {row['target']}: {'met' if row['met'] else 'MISSED'})"
        self.rows.append(row)
        print(f"{name:<72} {value:>10.4g} {unit}{note}", file=sys.stderr, flush=True)


def _status_bytes(key: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(key))


def _peak_bytes(function: Callable[..., Any], device: torch.device, threads: int, args: Any) -> int:
    torch.set_num_threads(threads)
    work = function(find_device(str(device)), *args)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return torch.cuda.max_memory_allocated(device) - before
    Path("/proc/self/clear_refs").write_text("5")  # Linux: restart the resident high-water mark
    before = _status_bytes("VmRSS")
    work()
    return _status_bytes("VmHWM") - before


class Cost(NamedTuple):
    seconds: float
    """Of CPU time, over all threads and children."""
    gigabytes: float


_MEASURE = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[2:])
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
with open(sys.argv[1], "w") as file:
    print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9, file=file)
sys.exit(status)
"""
"""A process's peak memory starts from its parent's, so a small one stands between."""


def cost_of(*command: str | Path) -> Cost:
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with tempfile.NamedTemporaryFile("w+") as found:
        measured = [sys.executable, "-S", "-c", _MEASURE, found.name, *command]
        done = subprocess.run(measured, stderr=subprocess.PIPE, env=environment, text=True)
        if done.returncode:
            raise RuntimeError(f"{command} failed:\n{done.stderr}")
        return Cost(*map(float, found.read().split()))
