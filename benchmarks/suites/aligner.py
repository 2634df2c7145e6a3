"""`tensorsg align` beside eflomal: whole processes, with warm caches, on real corpora."""

import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import Bench, Cost, cost_of
from tensorsg import Aligner
from tensorsg.data.links import read_gold, read_links
from tensorsg.data.metrics import aer
from tensorsg.data.symmetrization import symmetrize
from tensorsg.models.hardware import Hardware


def align(bitext: Path, *flags: str | Path) -> Cost:
    arguments = [bitext, "-o", bitext.with_suffix(".links"), "--accelerator", "cpu", *flags]
    return cost_of(sys.executable, "-m", "tensorsg", "align", *arguments)


def eflomal(program: str, bitext: Path) -> Cost:
    """Its default settings, in both directions. Symmetrisation is not counted."""
    forward, reverse = bitext.with_suffix(".forward"), bitext.with_suffix(".reverse")
    return cost_of(program, "-i", bitext, "-f", forward, "-r", reverse)


def write(path: Path, pairs: list[tuple[str, ...]]) -> Path:
    path.write_text("".join(" ||| ".join(pair) + "\n" for pair in pairs), encoding="utf-8")
    return path


def lines(path: Path) -> list[str]:
    return path.read_text(encoding="utf-8").lower().splitlines()


def one_by_one(aligner: Aligner, pairs: list) -> None:
    for pair in pairs:
        aligner.align([pair])


def spanish(bench: Bench, data: Path, folder: Path, peer: str) -> None:
    splits = [data / "xl-wa" / "es" / f"{split}.tsv" for split in ("test", "dev", "train")]
    pairs = [tuple(line.split("\t")[:2]) for split in splits for line in lines(split)]
    bitext, gold = write(folder / "es.txt", pairs), read_gold(splits[0])
    test = slice(len(gold.sure))
    theirs = eflomal(peer, bitext)
    forward, reverse = (read_links(bitext.with_suffix(x)) for x in (".forward", ".reverse"))
    their_aer = (
        100 * aer(symmetrize(forward, reverse, "grow-diag-final-and").select(test), gold).aer
    )
    bench.report("XL-WA es: eflomal", theirs.seconds, "CPU s")
    bench.report("XL-WA es: eflomal, grow-diag-final-and", their_aer, "AER")
    for name, flags in {"--fast": ["--fast"], "default": ["--save", f"{folder}/model"]}.items():
        ours = align(bitext, *flags)
        our_aer = 100 * aer(read_links(bitext.with_suffix(".links")).select(test), gold).aer
        bench.report(f"XL-WA es: {name}", ours.seconds, "CPU s")
        bench.report(f"XL-WA es: {name} / eflomal", ours.seconds / theirs.seconds, "x", at_most=3)
        bench.report(f"XL-WA es: {name}", our_aer, "AER", at_most=round(their_aer, 1))
    for name, fast in {"--fast": True, "default": False}.items():
        aligner = Aligner.load(folder / "model", fast=fast, hardware=Hardware("cpu"))
        seconds = bench.seconds(partial(one_by_one, aligner, pairs[:50]))
        bench.report(f"XL-WA es: one pair from Python, {name}", 1000 * seconds / 50, "ms")


def tanaka_pairs(data: Path) -> list[tuple[str, ...]]:
    return list(zip(*(lines(data / "tanaka" / f"train.{x}") for x in ("ja", "en")), strict=True))


def tanaka(bench: Bench, data: Path, folder: Path, peer: str) -> None:
    bitext = write(folder / "tanaka.txt", tanaka_pairs(data))
    theirs = eflomal(peer, bitext)
    bench.report("Tanaka 50k: eflomal", theirs.seconds, "CPU s")
    for name, flags, limit in (("--fast", ["--fast"], 0.4), ("default", [], 1.5)):
        ours = align(bitext, *flags)
        ratio = ours.seconds / theirs.seconds
        bench.report(f"Tanaka 50k: {name}", ours.seconds, "CPU s")
        bench.report(f"Tanaka 50k: {name} / eflomal", ratio, "x", at_most=limit)


def warm_up(folder: Path) -> None:
    align(write(folder / "warm.txt", [("a b", "b a")] * 3))


def run(bench: Bench) -> None:
    peer = shutil.which("eflomal-align", path=Path(sys.executable).parent)
    if bench.data is None or peer is None:
        print("skipped: it needs --data, and eflomal from the `peers` extra", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up(folder)
        spanish(bench, bench.data, folder, peer)
        tanaka(bench, bench.data, folder, peer)
