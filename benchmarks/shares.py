"""How much of each recipe's time on one CPU core is work that a GPU would take over.

That is the time in the library's inference operators, outside the callers that stay on the host.
The tensor arithmetic around the operators moves too, but is counted only in EM for Hiero rules,
where it is a large part. So the shares are lower bounds.
"""

import argparse
import importlib
import os
import pkgutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

from tensorsg.cli.train import RECIPES
from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.text import read_lines
from tensorsg.models.hardware import Hardware
from tensorsg.models.recipes import Development, TrainingData
from tensorsg.models.sccm.chain import SamplerConfig

ON_DEVICE: dict[str, Callable[..., bool]] = {
    "ops.definition:Operator.__call__": lambda self, *_: not self.name.startswith("schedule"),
    "models.em_scfg.module:RuleEM.expect": lambda *_: True,
    "models.em_scfg.module:RuleEM.maximise": lambda *_: True,
    "models.qpdg.parsing:_distinct": lambda lattice, scores, k: k == 1,
}
"""Functions, each with a test of its arguments."""
ON_HOST = (
    "decoding.phrase_lattice:PhraseLattice.prune",
    "models.bootstrap.biparser:Biparser.log_probabilities",
    "models.dmv.model:best_heads",
    "models.udsgi.biparser:_pruned",
)
RUNS = {name: (name, {}) for name in RECIPES} | {
    "sccm-batched": ("sccm", {"sampler": SamplerConfig(batch=64)})
}


class Clock:
    """CPU seconds on the device. The outermost of nested calls decides where they run."""

    def __init__(self) -> None:
        self.seconds, self._is_inside = 0.0, False

    def _timed(self, function: Callable[..., Any], on_device: Callable[..., bool]) -> Any:
        def call(*args: Any, **keywords: Any) -> Any:
            if self._is_inside:
                return function(*args, **keywords)
            start, self._is_inside = time.process_time(), True
            try:
                return function(*args, **keywords)
            finally:
                self.seconds += (time.process_time() - start) * on_device(*args)
                self._is_inside = False

        return call

    @contextmanager
    def running(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name, on_device in (ON_DEVICE | dict.fromkeys(ON_HOST, lambda *_: False)).items():
                timed = self._timed(pkgutil.resolve_name(f"tensorsg.{name}"), on_device)
                stack.enter_context(patch(f"tensorsg.{name.replace(':', '.')}", timed))
            yield


def measure(run: str, folder: Path, pairs: int) -> tuple[float, float]:
    """The seconds of all of `train` with default settings, and those on the device."""

    def sides(name: str, size: int) -> list[Text]:
        lines = (islice(read_lines(folder / f"{name}.{x}"), size) for x in ("ja", "en"))
        return [Text.from_sentences(map(str.split, x)) for x in lines]

    source, reference = sides("dev", max(pairs // 20, 2))
    data = TrainingData(Bitext(*sides("train", pairs)), Development(source, [reference]))
    clock = Clock()
    name, settings = RUNS[run]
    recipe = importlib.import_module(RECIPES[name][0])
    with tempfile.TemporaryDirectory() as directory, clock.running():
        start = time.process_time()
        recipe.train(data, recipe.Config(**settings), directory, Hardware("cpu"))
        return time.process_time() - start, clock.seconds


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.shares", description=__doc__)
    parser.add_argument("runs", nargs="*", metavar="RECIPE", help=f"of {[*RUNS]}; default: all")
    parser.add_argument("--data", type=Path, required=True, help="a folder with tanaka/")
    parser.add_argument("--pairs", type=int, default=1000, help="a twentieth as many tune")
    args = parser.parse_args()
    if unknown := sorted(set(args.runs) - set(RUNS)):
        parser.error(f"no recipe {unknown}; choose from {[*RUNS]}")
    os.environ["TENSORSG_QUIET"] = "all"
    torch.set_num_threads(1)
    print("| recipe | CPU seconds | on the device | share |\n|---|---|---|---|")
    for run in args.runs or RUNS:
        measure(run, args.data / "tanaka", 20)  # loads and compiles
        total, moved = measure(run, args.data / "tanaka", args.pairs)
        print(f"| {run} | {total:.1f} | {moved:.2f} | {moved / total:.1%} |", flush=True)


if __name__ == "__main__":
    main()
