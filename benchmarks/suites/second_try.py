"""How many items the Triton kernels do twice. It needs a GPU, or TRITON_INTERPRET=1 and patience.

With `--data` it also aligns 50 pairs of XL-WA on Triton, trains on the shortest ten, and compares
the links with the CPU's.
"""

import os
import sys
import tempfile
from collections.abc import Callable
from unittest import mock

import torch

import tensorsg as sg
from benchmarks.harness import Bench
from tensorsg.models.hardware import Hardware

PAIRS, TRAINED = 50, 10


def gaussian(bench: Bench, deviation: float, items: int) -> None:
    from tensorsg.kernels.gpu import driver

    def r(*shape: int) -> torch.Tensor:
        return deviation * torch.randn(items, *shape).to(bench.device)

    on = {"backend": "triton"}
    for name, structure in {
        "BispanTree, 20 x 20": sg.BispanTree(r(21, 21, 21, 21), **on),
        "ITGAlignment, 20 x 20": sg.ITGAlignment(r(20, 20), **on),
        "ITG, 6 x 6, 16 symbols": sg.ITG(r(7, 7, 2, 2, 16), r(2, 16, 16, 16), r(16), **on),
    }.items():
        again = int(driver.second_tries(structure._problem()).sum())
        bench.report(f"{name}, deviation {deviation}", again, f"of {items} items")


def aligner(bench: Bench) -> None:
    from tensorsg.kernels.gpu import driver

    files = (bench.data / "xl-wa" / "es" / f"{name}.tsv" for name in ("test", "dev", "train"))
    rows = [x.lower().split("\t") for path in files for x in path.read_text("utf-8").splitlines()]
    pairs, flags, results = [(x[0].split(), x[1].split()) for x in rows], [], driver._Run.total

    def note(run: driver._Run, k: int) -> torch.Tensor:
        flags.extend(run.flags[:, 0].tolist() if k == 0 else [])
        return results(run, k)

    def compare(name: str, few: list, on_cpu: sg.Aligner, on_triton: Callable) -> None:
        flags.clear()
        with mock.patch.object(driver._Run, "total", note):
            found = on_triton().align(few)
        bench.report(f"the aligner, {name}", sum(flags), f"of {len(flags)} pieces")
        same = sum(x == y for x, y in zip(found, on_cpu.align(few), strict=True))
        bench.report("pairs with the CPU's links", same, f"of {len(few)}")

    on = {"hardware": Hardware(bench.device.type), "backend": "triton"}
    few = pairs[:PAIRS]
    short = sorted(few, key=lambda pair: len(pair[0]) * len(pair[1]))[:TRAINED]
    whole, small = (sg.Aligner.train(x, hardware=Hardware("cpu")) for x in (pairs, short))
    with tempfile.TemporaryDirectory() as folder:
        whole.save(folder)
        compare("with a model of the corpus", few, whole, lambda: sg.Aligner.load(folder, **on))
    compare("in training too", short, small, lambda: sg.Aligner.train(short, **on))


def run(bench: Bench) -> None:
    if bench.device.type != "cuda" and not os.environ.get("TRITON_INTERPRET"):
        print("left out: it needs --device cuda or TRITON_INTERPRET=1", file=sys.stderr)
        return
    if bench.data:
        aligner(bench)
    for deviation in (1, 5, 20):
        gaussian(bench, deviation, 64 if bench.device.type == "cuda" else 4)
