"""Runs the cases, and writes what a bug report needs."""

import os
import platform
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata

import torch

from tensorsg import __version__
from tensorsg.checks.cases import CASES
from tensorsg.checks.compare import SCALES, TIMED_ITEMS, TOLERANCES, Trial
from tensorsg.checks.timing import device_name
from tensorsg.ops.backends import choose

_RESULTS = ("log Z", "marginals", "entropy", "best", "samples")


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _setting(device: torch.device, backend: str, interpreted: bool) -> list[str]:
    packages = ", ".join(map(_version, ("triton", "numba", "numpy")))
    toolkits = {"CUDA": torch.version.cuda, "ROCm": torch.version.hip}
    return [
        f"tensorsg {__version__}, torch {torch.__version__}, {packages}"
        + "".join(f", {name} {x}" for name, x in toolkits.items() if x),
        f"Python {platform.python_version()} on {platform.platform()}",
        f"device {device}: {device_name(device)}; {torch.get_num_threads()} CPU thread(s)",
        f"back end {backend}{', interpreted' if interpreted else ''}; "
        f"float32 matmul precision {torch.get_float32_matmul_precision()}",
    ]


class _Table:
    """Cells that are filled in as the checks run, and what has gone wrong."""

    def __init__(self, names: Sequence[str], columns: Sequence[str]) -> None:
        self.columns = ["structure", "scores", *columns]
        self.rows = {
            (name, scale): {"structure": name, "scores": f"x{scale}"}
            for name in names
            for scale in SCALES
        }
        self.failures: list[str] = []

    def record(self, name: str, scale: int, what: str, error: float | bool) -> None:
        if isinstance(error, bool):
            is_right, cell = error, "valid" if error else "wrong"
        else:
            is_right, cell = error <= TOLERANCES[what], f"{error:.0e}"
        self.rows[name, scale][what] = cell if is_right else f"{cell} FAIL"
        if not is_right:
            self.failures.append(f"{name}, scores x{scale}: mismatch in {what}")

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """An exception is a finding too, and the other structures still run."""
        try:
            with warnings.catch_warnings():  # Triton's interpreter computes masked lanes too
                warnings.filterwarnings("ignore", category=RuntimeWarning, module="triton")
                yield
        except Exception as error:
            self.failures.append(f"{name}: {type(error).__name__}: {error}")

    def lines(self) -> list[str]:
        rows = [self.columns, *([x.get(k, "-") for k in self.columns] for x in self.rows.values())]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        return [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows]


def check(device: torch.device, started: Callable[[str], None]) -> tuple[str, bool]:
    """A report in Markdown, and whether all was right. `started` is told of each case."""
    asks_interpreter = os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on")
    backend = choose("triton" if asks_interpreter and device.type == "cpu" else "auto", device)
    interpreted = asks_interpreter and backend == "triton"
    has_graphs = backend == "triton" and not interpreted
    columns = [*_RESULTS, *["graph"] * has_graphs, *["ms", "plain ms"] * (not interpreted)]
    table, trials = _Table([x.name for x in CASES], columns), {}
    for case in CASES:
        started(case.name)
        with table.attempt(case.name):
            torch.manual_seed(0)
            trial = trials[case.name] = Trial(case, device, backend, tiny=interpreted)
            for scale in SCALES:
                for what, error in trial.errors(scale).items():
                    table.record(case.name, scale, what, error)
            if not interpreted:
                for what, seconds in zip(("ms", "plain ms"), trial.seconds(), strict=True):
                    table.rows[case.name, SCALES[0]][what] = f"{1e3 * seconds:.2f}"
    # Last, since a capture that fails can leave the device unusable.
    for name, trial in trials.items() if has_graphs else ():
        with table.attempt(f"{name}, as a CUDA graph"):
            for scale, error in trial.replayed().items():
                table.record(name, scale, "graph", error)
    key = "Errors are |found - x| / (1 + |x|), for x from a plain chart on the CPU in float64."
    if not interpreted:
        key += f"\nTimes are of log Z and its gradient for {TIMED_ITEMS} items on this device."
    verdict = [f"FAILED: {x}" for x in table.failures] or ["All results agree."]
    parts = _setting(device, backend, interpreted), table.lines(), [key], verdict
    return "\n\n".join(map("\n".join, parts)), not table.failures
