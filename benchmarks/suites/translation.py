"""Hiero on Tanaka Japanese-English, as whole commands with default settings; then EM's iterations.

Times are CPU seconds with warm caches. It takes about a quarter of an hour.
"""

import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import Bench, Cost, cost_of
from tensorsg.data.corpus import read_bitext
from tensorsg.data.metrics import bleu
from tensorsg.data.text import read_lines
from tensorsg.decoding.translator import Translator
from tensorsg.models.em_scfg import ForestCache, RuleEM
from tensorsg.models.training import Hardware, make_trainer

CDEC_BLEU = {10_000: 19.2, 50_000: 31.2}
CDEC_SECONDS = 84


def tensorsg(*arguments: str | Path) -> Cost:
    return cost_of(sys.executable, "-m", "tensorsg", *arguments)


def train(data: Path, model: Path, pairs: int, warm_up: bool = False) -> Cost:
    files = [model.with_suffix(suffix) for suffix in (".ja", ".en")]
    for file in files:
        lines = list(read_lines(data / f"train{file.suffix}"))[:pairs]
        file.write_text("\n".join(lines) + "\n", encoding="utf-8")
    dev = files if warm_up else [data / "dev.ja", data / "dev.en"]
    return tensorsg(
        "train", "hiero", "--train", *files, "--dev", *dev, "--accelerator=cpu", "-o", model
    )


def hiero(bench: Bench, data: Path, model: Path, pairs: int) -> None:
    name, output = f"Hiero, {pairs:,} pairs", model.with_suffix(".out")
    cost = train(data, model, pairs)
    bench.report(f"{name}: train", cost.seconds, "CPU s", at_most=600 if pairs == 10_000 else None)
    bench.report(f"{name}: train, memory", cost.gigabytes, "GB", at_most=4)
    cost = tensorsg("translate", "--model", model, data / "test.ja", "-o", output)
    bench.report(f"{name}: translate the test set", cost.seconds, "CPU s", at_most=CDEC_SECONDS / 2)
    bench.report(f"{name}: translate, memory", cost.gigabytes, "GB")
    score = bleu(list(read_lines(output)), [list(read_lines(data / "test.en"))]).score
    bench.report(f"{name}: test BLEU", score, "BLEU", at_least=CDEC_BLEU[pairs])


def em(bench: Bench, model: Path) -> None:
    bitext = read_bitext([model.with_suffix(suffix) for suffix in (".ja", ".en")])
    module = RuleEM(ForestCache(Translator.load(model).decoder.parser, bitext, model / "forests"))
    name = f"EM, {len(bitext):,} pairs"
    for what, target in [("first iteration, with biparsing", None), ("later iteration", 30)]:
        start = time.process_time()
        make_trainer(Hardware("cpu"), progress=False).fit(module)
        bench.report(f"{name}: {what}", time.process_time() - start, "CPU s", at_most=target)
    bench.report(f"{name}: unreachable", 100 - 100 * module.history[0].reachable / len(bitext), "%")


def run(bench: Bench) -> None:
    if bench.data is None:
        print("skipped: it needs --data", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as folder:
        train(bench.data / "tanaka", Path(folder, "warm"), 50, warm_up=True)
        for pairs in CDEC_BLEU:
            hiero(bench, bench.data / "tanaka", Path(folder, str(pairs)), pairs)
        em(bench, Path(folder, str(max(CDEC_BLEU))))
