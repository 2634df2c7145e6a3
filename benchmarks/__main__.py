"""Runs the benchmark suites. Progress goes to standard error, JSON to standard output or a file."""

import argparse
import importlib
import json
import pkgutil
import sys
from pathlib import Path

import torch

from benchmarks import suites
from benchmarks.harness import Bench
from tensorsg.checks.timing import device_name, find_device
from tensorsg.data.errors import InputError

CPU_ONLY = ("aligner", "aligner_scale", "translation", "udsgi")
"""They count CPU seconds, beside programs and searches that have no other device."""


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites",
        nargs="*",
        metavar="SUITE",
        help=f"of {names}; default: all that run on the device",
    )
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1 ...")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--data", type=Path, help="a folder with xl-wa/ and tanaka/")
    parser.add_argument("--json", "-o", type=Path, help="write the results here")
    args = parser.parse_args()
    if unknown := sorted(set(args.suites) - set(names)):
        parser.error(f"no suite {unknown}; choose from {names}")
    if args.device.partition(":")[0] not in ("cpu", "cuda"):
        parser.error("--device must be cpu or cuda")
    if not args.device.startswith("cpu"):
        if refused := [x for x in args.suites if x in CPU_ONLY]:
            parser.error(f"{', '.join(refused)}: measured in CPU seconds, on --device cpu only")
        names = [x for x in names if x not in CPU_ONLY]
    try:
        device, results = find_device(args.device), {}
    except InputError as error:
        parser.error(str(error))
    for name in args.suites or names:
        torch.manual_seed(0)
        torch.set_num_threads(args.threads)
        bench = Bench(device, args.threads, args.data)
        print(f"# {name}", file=sys.stderr)
        importlib.import_module(f"{suites.__name__}.{name}").run(bench)
        results[name] = bench.rows
    setting = {"hardware": device_name(device), "device": args.device, "threads": args.threads}
    text = json.dumps({**setting, "torch": torch.__version__, "suites": results}, indent=1)
    if args.json:
        args.json.write_text(text + "\n")
    else:
        print(text)


if __name__ == "__main__":
    main()
