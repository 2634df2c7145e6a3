"""The cube-pruning biparser on XL-WA English-Spanish: its speed, its growth and its failures.

Times are CPU seconds. The weights are those after training on the first pairs.
"""

import sys
import time

import numpy as np

from benchmarks.harness import Bench
from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.text import read_lines
from tensorsg.models.aligner import Aligner
from tensorsg.models.hardware import Hardware
from tensorsg.models.udsgi import UDSGI, Lexicon
from tensorsg.models.udsgi.biparser import Biparser, BiparserConfig

TRAINED, TIMED = 160, 300


def search(
    module: UDSGI, biparser: Biparser, bitext: Bitext, pairs: np.ndarray
) -> tuple[np.ndarray, int]:
    """Each pair's time, and how many were not reached."""
    seconds, unreachable = np.zeros(len(pairs)), 0
    for at, k in enumerate(pairs):
        start = time.process_time()
        parse = biparser(bitext.source[k], bitext.target[k], module.weights)
        seconds[at], unreachable = time.process_time() - start, unreachable + (not len(parse.edges))
    return seconds, unreachable


def growth(bench: Bench, name: str, n: np.ndarray, seconds: np.ndarray) -> None:
    for length in (10, 20, 30):
        near = abs(n - length) <= length // 10
        bench.report(f"{name}, about {length} words", seconds[near].mean(), "CPU s")
    exponent = np.polyfit(np.log(n[n >= 10]), np.log(seconds[n >= 10]), 1)[0]
    bench.report(f"{name}: exponent of the length", exponent, "", at_most=3)


def run(bench: Bench) -> None:
    if bench.data is None:
        print("skipped: it needs --data", file=sys.stderr)
        return
    files = [bench.data / "xl-wa" / "es" / f"{x}.tsv" for x in ("train", "dev", "test")]
    rows = [line.lower().split("\t") for file in files for line in read_lines(file)]
    bitext = Bitext(*(Text.from_sentences(row[k].split() for row in rows) for k in (0, 1)))
    module = UDSGI(
        bitext,
        Lexicon.from_aligner(bitext, Aligner.train(bitext, fast=True, hardware=Hardware("cpu"))),
    )
    for pairs in np.split(module.pairs[:TRAINED], TRAINED // module.config.batch_size):
        module.update([module.evidence(pairs)[0]])

    timed = np.random.default_rng(0).choice(module.pairs[TRAINED:], TIMED, replace=False)
    n = bitext.source.lengths[timed]
    name = f"UDSGI biparser, {n.mean():.1f} source words"
    seconds, unreachable = search(module, module.biparser, bitext, timed)
    bench.report(f"{name}: a pair", seconds.mean(), "CPU s", at_most=0.05)
    bench.report(f"{name}: unreachable", 100 * unreachable / TIMED, "%", at_most=1)
    growth(bench, "UDSGI biparser", n, seconds)

    once = Biparser(module.biparser.lexicon, BiparserConfig(retries=0))
    seconds, unreachable = search(module, once, bitext, timed)
    bench.report(f"{name}, no retries: a pair", seconds.mean(), "CPU s")
    bench.report(f"{name}, no retries: unreachable", 100 * unreachable / TIMED, "%")
    growth(bench, "UDSGI biparser, no retries", n, seconds)
