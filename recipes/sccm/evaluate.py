"""The SCCM on XL-WA (Martelli et al. 2023). Run `table` again to resume it."""

import resource
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from recipes.aligner.xlwa import LANGUAGES, read_text
from tensorsg.data.corpus import Bitext
from tensorsg.data.links import Links, read_gold, read_links
from tensorsg.data.metrics import aer
from tensorsg.models.aligner import Aligner
from tensorsg.models.sccm.chain import Chain, SamplerConfig
from tensorsg.models.sccm.model import Features, ModelConfig
from tensorsg.models.sccm.readout import leaves_of
from tensorsg.models.sccm.recipe import run_chain
from tensorsg.models.sccm.seeds import Seeds
from tensorsg.models.stages import Stages

FOLDER = click.Path(path_type=Path, file_okay=False)


def aligner_seeds(text: Bitext, work: Path) -> Seeds:
    if not (work / "aligner").is_dir():
        Aligner.train(text).save(work / "aligner")
    return Seeds.from_aligner(Aligner.load(work / "aligner"), text, ModelConfig.confidence)


def eflomal_seeds(text: Bitext, work: Path) -> Seeds:
    paths = work / "eflomal.forward", work / "eflomal.reverse"
    if not all(x.exists() and x.stat().st_size for x in paths):
        import eflomal  # type: ignore[import-untyped]

        sides = [
            [" ".join(x.sentence(k)) for k in range(len(x))] for x in (text.source, text.target)
        ]
        eflomal.Aligner().align(
            *sides, links_filename_fwd=str(paths[0]), links_filename_rev=str(paths[1])
        )
    return Seeds.from_directions(*map(read_links, paths))


def scores(links: Links, folder: Path) -> list[float]:
    """Dev, then test."""
    test, dev = (read_gold(folder / f"{split}.tsv") for split in ("test", "dev"))
    middle, end = len(test.sure), len(test.sure) + len(dev.sure)
    parts = (slice(middle, end), dev), (slice(middle), test)
    return [100 * aer(links.select(rows), gold).aer for rows, gold in parts]


STARTS = {"aligner": aligner_seeds, "eflomal": eflomal_seeds}


def load(xlwa: Path, work: Path, language: str, start: str) -> tuple[Bitext, Seeds]:
    (work / language).mkdir(parents=True, exist_ok=True)
    text = read_text(xlwa / language)
    return text, STARTS[start](text, work / language)


def seconds_a_sweep(chain: Chain) -> float:
    to_do, began = chain.config.sweeps - len(chain.history), time.process_time()
    run_chain(chain)
    return (time.process_time() - began) / to_do if to_do else float("nan")


main = click.Group(help=__doc__)


def command(function: Callable[..., Any]) -> click.Command:
    for parameter in (
        click.option("--start", type=click.Choice(list(STARTS)), default="aligner"),
        click.argument("work", type=FOLDER),
        click.argument("xlwa", type=FOLDER),
    ):
        function = parameter(function)
    return main.command()(function)


@command
@click.option("--sweeps", default=SamplerConfig.sweeps)
def table(xlwa: Path, work: Path, start: str, sweeps: int) -> None:
    """AER before and after sampling, with the time of a sweep and the peak memory so far."""
    rows: dict[str, list[list[float]]] = {}
    for language in LANGUAGES:
        text, seeds = load(xlwa, work, language, start)
        features, stages = Features.train(text, ModelConfig()), Stages(work / language / start)
        chain = Chain(text, seeds, features, SamplerConfig(sweeps), stages)
        seconds = seconds_a_sweep(chain)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        size = f"{len(chain.pairs)} of {len(text)} pairs, {len(chain.tally):,} bispans"
        rate = chain.history[-1]["acceptance"]
        print(f"{language}: {size}, {rate:.1%} accepted, {seconds:.2f} CPU s, {peak:.2f} GB")
        for name, links in {
            "starting links": seeds.links,
            "sure links": seeds.sure,
            "SCCM": chain.links(),
            "leaves of most trees": leaves_of(chain.state.spans, chain.shares > 0.5),
        }.items():
            rows.setdefault(name, []).append(scores(links, xlwa / language))
    print("| links |", " | ".join(LANGUAGES), "| mean | dev mean |")
    for name, row in rows.items():
        dev, test = np.transpose(row)
        print(f"| {name} |", *(f"{x:.1f} |" for x in (*test, test.mean(), dev.mean())))


@command
@click.option("--language", type=click.Choice(LANGUAGES), default="es")
def curve(xlwa: Path, work: Path, start: str, language: str) -> None:
    """The log joint and dev AER against sweeps."""
    text, seeds = load(xlwa, work, language, start)
    chain = Chain(text, seeds, Features.train(text, ModelConfig()), SamplerConfig())
    print(f"starting links: dev AER {scores(seeds.links, xlwa / language)[0]:.1f}")
    for sweeps in (5, 10, 20, 50, 100, 200, 400):
        chain.config = replace(chain.config, sweeps=sweeps)
        run_chain(chain)
        gain = chain.history[-1]["log_joint"] - chain.history[0]["log_joint"]
        dev = scores(chain.links(), xlwa / language)[0]
        print(f"{sweeps} sweeps: log joint {gain:+,.0f} since the first, dev AER {dev:.2f}")


@command
@click.option("--longest", default=15, help="Words on a side.")
def charts(xlwa: Path, work: Path, start: str, longest: int) -> None:
    """A sweep over the short Spanish pairs: pruned and unpruned, exact and batched."""
    text, seeds = load(xlwa, work, "es", start)
    short = np.maximum(text.source.lengths, text.target.lengths) <= longest
    text, seeds = text.select(short), Seeds._make(x.select(short) for x in seeds)
    for prune, batch in (True, 1), (False, 1), (True, 64), (False, 64):
        features = Features.train(text, ModelConfig(prune=prune, max_spans=10_000_000))
        chain = Chain(text, seeds, features, SamplerConfig(1, burn_in=0, batch=batch))
        run_chain(chain)  # compiles
        chain.config = replace(chain.config, sweeps=3)
        size = f"{len(text)} pairs, {len(chain.tally):,} bispans"
        print(f"prune {prune}, batch {batch}: {size}, {seconds_a_sweep(chain):.2f} CPU s")


if __name__ == "__main__":
    main()
