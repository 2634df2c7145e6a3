"""`tensorsg align` on ten copies of Tanaka, each with a vocabulary of its own. It takes minutes."""

import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Bench
from benchmarks.suites.aligner import align, tanaka_pairs, warm_up, write

COPIES = 10


def copies(pairs: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    return [
        tuple(" ".join(f"{copy}{word}" for word in side.split()) for side in pair)
        for copy in range(COPIES)
        for pair in pairs
    ]


def run(bench: Bench) -> None:
    if bench.data is None:
        print("skipped: it needs --data", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as folder:
        warm_up(Path(folder))
        bitext = write(Path(folder) / "large.txt", copies(tanaka_pairs(bench.data)))
        for name, flags in (("--fast", ["--fast"]), ("default", [])):
            cost = align(bitext, *flags)
            bench.report(f"500k pairs: {name}", cost.seconds, "CPU s")
            bench.report(f"500k pairs: {name}, peak memory", cost.gigabytes, "GB", at_most=2)
