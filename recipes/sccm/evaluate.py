"""The SCCM on XL-WA (Martelli et al. 2023). WORK keeps each finished chain's scores."""

import resource
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np

from recipes.aligner.xlwa import LANGUAGES, read_text
from tensorsg.data.links import Links, read_gold, read_links
from tensorsg.models.aligner import Aligner
from tensorsg.models.recipes import read_config
from tensorsg.models.sccm.chain import Chain, SamplerConfig
from tensorsg.models.sccm.lexical import lexicon_of
from tensorsg.models.sccm.model import Features, ModelConfig
from tensorsg.models.sccm.readout import leaves_of, links_of
from tensorsg.models.sccm.recipe import Config, run_chain
from tensorsg.models.sccm.sampler import tally_trees
from tensorsg.models.sccm.seeds import Seeds
from tensorsg.models.stages import Saved, Stages

FOLDER = click.Path(path_type=Path, file_okay=False)
STARTS = {"giza": "GIZA++", "aligner": "our aligner", "eflomal": "eflomal"}
"""By flag, the names under which tables and WORK know the starting links."""
THRESHOLDS = (0.3, 0.5, 0.7, 0.9)
PAPER = read_config(Config, Path(__file__).with_name("as_in_the_paper.yaml"))
ROWS = {
    "paper": ("GIZA++", PAPER),
    "defaults": ("GIZA++", Config()),
    "best": ("our aligner", Config()),
}


@dataclass
class Language:
    """Its text is test, dev and train, in that order."""

    folder: Path
    work: Path

    def __post_init__(self) -> None:
        self.text = read_text(self.folder)
        self.gold = [read_gold(self.folder / f"{split}.tsv") for split in ("test", "dev")]
        self.seeds = cache(self._seeds)

    @cached_property
    def aligner(self) -> Aligner:
        if not (self.work / "aligner").is_dir():
            Aligner.train(self.text).save(self.work / "aligner")
        return Aligner.load(self.work / "aligner")

    def _seeds(self, start: str) -> Seeds:
        if start == "our aligner":
            return Seeds.from_aligner(self.aligner, self.text, ModelConfig.confidence)
        form = self.folder / "giza.gz" if start == "GIZA++" else self.work / "eflomal"
        paths = [form.with_stem(f"{form.stem}.{x}") for x in ("forward", "reverse")]
        if start == "eflomal" and not all(x.exists() and x.stat().st_size for x in paths):
            import eflomal  # type: ignore[import-untyped]

            sides = self.text.source, self.text.target
            lines = ([" ".join(x.sentence(k)) for k in range(len(x))] for x in sides)
            self.work.mkdir(parents=True, exist_ok=True)
            eflomal.Aligner().align(
                *lines, links_filename_fwd=str(paths[0]), links_filename_rev=str(paths[1])
            )
        return Seeds.from_directions(*map(read_links, paths))

    def chain(self, start: str, model: ModelConfig, sampler: SamplerConfig) -> Chain:
        features = Features.train(self.text, model, lexicon_of(self.aligner))
        return Chain(self.text, self.seeds(start), features, sampler)

    def fractions(self, links: Links) -> np.ndarray:
        """For each pair of test and dev, the numerator and the denominator of 1 - AER."""
        gold = [x for y in self.gold for x in zip(*map(Links.to_lists, y), strict=True)]
        found = map(set, links.select(slice(len(gold))).to_lists())
        return np.array(
            [
                (len(a & set(s)) + len(a & set(p)), len(a) + len(set(s)))
                for a, (s, p) in zip(found, gold, strict=True)
            ]
        )

    def scores(self, split: str, *run: Any) -> dict[str, np.ndarray]:
        """The split's `fractions` for each way to read links from a `chain`."""

        def make() -> Saved:
            chain = self.chain(*run)
            chain.run()
            return {}, {name: self.fractions(x) for name, x in readings(chain).items()}

        start, model, sampler = run
        name = f"{start}-{model.contexts}-{model.lexical}-{sampler.sweeps}-{sampler.seed}"
        found, middle = Stages(self.work).run(name, run, make)[1], len(self.gold[0].sure)
        return {k: x[:middle] if split == "test" else x[middle:] for k, x in found.items()}


def readings(chain: Chain) -> dict[str, Links]:
    spans, seeds = chain.state.spans, chain.seeds
    found = {str(x): links_of(spans, chain.shares, seeds, x) for x in THRESHOLDS}
    found |= {"starting links": seeds.links, "sure links": seeds.sure, "SCCM": chain.links()}
    found["leaves of the last tree"] = leaves_of(spans, chain.state.seating.B > 0)
    if chain.features.config.lexical:
        log_phi = (spans.log_fixed[:, 1] - spans.log_fixed[:, 0])[spans.alpha]
        shares = tally_trees(chain.room, spans, log_phi, 50) / 50
        found["lexicon alone"] = links_of(spans, shares, seeds, chain.features.config.threshold)
    return found


def error(fractions: np.ndarray) -> np.ndarray:
    """AER in percent, from `[..., pair, 2]`."""
    return 100 - 100 * fractions[..., 0].sum(-1) / fractions[..., 1].sum(-1)


def gain(system: list[np.ndarray], baseline: list[np.ndarray]) -> tuple[float, float, float]:
    """The difference in mean AER, and a paired bootstrap's 95% interval over pairs and seeds.

    Each language has `[seed, pair, 2]`, and is resampled on its own.
    """
    rng, differences = np.random.default_rng(0), []
    for ours, theirs in zip(system, baseline, strict=True):
        seeds, pairs = (rng.integers(n, size=(1000, n)) for n in ours.shape[:2])
        drawn = seeds[:, :, None], pairs[:, None]
        differences.append((error(ours[drawn]) - error(theirs[drawn])).mean(1))
    found = np.mean([error(x) - error(y) for x, y in zip(system, baseline, strict=True)])
    return found, *np.percentile(np.mean(differences, 0), [2.5, 97.5])


def row_scores(
    languages: list[Language], row: str, split: str, seeds: int, sweeps: int | None = None
) -> dict[str, list[np.ndarray]]:
    """For each way to read links, each language's `fractions` as `[seed, pair, 2]`."""
    start, config = ROWS[row] if row in ROWS else (STARTS[row], Config())
    sweeps = sweeps or config.sampler.sweeps
    samplers = [replace(config.sampler, sweeps=sweeps, seed=x) for x in range(seeds)]
    runs = [[x.scores(split, start, config.model, y) for y in samplers] for x in languages]
    names = "starting links", "sure links", "lexicon alone", "leaves of the last tree", "SCCM"
    return {k: [np.stack([y[k] for y in x]) for x in runs] for k in names if k in runs[0][0]}


def show(*cells: object) -> None:
    print(
        "|",
        " | ".join(f"{x:.1f}" if isinstance(x, float) else str(x) for x in cells),
        "|",
        flush=True,
    )


main = click.Group(help=__doc__)


def command(function: Callable[..., None]) -> click.Command:
    def run(xlwa: Path, work: Path, **options: Any) -> None:
        function([Language(xlwa / x, work / x) for x in LANGUAGES], **options)

    folders = [click.Argument([name], type=FOLDER) for name in ("xlwa", "work")]
    return main.command(function.__name__, help=function.__doc__, params=folders)(run)


@command
def choose(languages: list[Language]) -> None:
    """Mean dev AER of short chains, by contexts, lexical power and threshold."""
    starts = "GIZA++", "our aligner"
    show("from", "contexts", "lexical", "starting links", *THRESHOLDS)
    for start, lexical, contexts in product(starts, (0.0, 4.0, 8.0), ("words", "tags")):
        model = ModelConfig(contexts=contexts, lexical=lexical)
        found = [x.scores("dev", start, model, SamplerConfig(10)) for x in languages]
        names = "starting links", *map(str, THRESHOLDS)
        show(start, contexts, int(lexical), *(np.mean([error(x[k]) for x in found]) for k in names))


@click.option("--row", "rows", type=click.Choice(list(ROWS)), multiple=True)
@click.option("--start", type=click.Choice(list(STARTS)), help="A row of defaults from this start.")
@click.option("--sweeps", type=click.IntRange(1))
@click.option("--seeds", type=click.IntRange(1), default=3)
@command
def table(
    languages: list[Language], rows: list[str], start: str | None, sweeps: int | None, seeds: int
) -> None:
    """Test AER, and its difference from that of the starting links.

    The default is every row, or only `best` if XLWA has no links from GIZA++.
    """
    if not rows and not start:
        rows = list(ROWS) if (languages[0].folder / "giza.forward.gz").exists() else ["best"]
    show("row", "links", *LANGUAGES, "mean", "less the starting links")
    for row in [*rows, *([start] if start else [])]:
        found = row_scores(languages, row, "test", seeds, sweeps)
        for name, fractions in found.items():
            errors = np.array([error(x) for x in fractions])  # [language, seed]
            difference = gain(fractions, found["starting links"])
            interval = "{:+.2f} [{:+.2f}, {:+.2f}]".format(*difference)
            show(row, name, *errors.mean(1), f"{errors.mean():.2f}", interval)


start_option = click.option("--start", type=click.Choice(list(STARTS)), default="aligner")


@start_option
@click.option("--language", type=click.Choice(LANGUAGES), default="es")
@command
def curve(languages: list[Language], start: str, language: str) -> None:
    """The log joint and dev AER against sweeps."""
    chosen = languages[LANGUAGES.index(language)]
    chain = chosen.chain(STARTS[start], ModelConfig(), SamplerConfig())
    dev = slice(len(chosen.gold[0].sure), None)
    show("sweeps", "log joint, less the first", "dev AER")
    show(0, "", error(chosen.fractions(chain.seeds.links)[dev]))
    for sweeps in (5, 10, 20, 50, 100, 200, 400):
        chain.config = replace(chain.config, sweeps=sweeps)
        chain.run()
        gain = chain.history[-1]["log_joint"] - chain.history[0]["log_joint"]
        show(sweeps, gain, error(chosen.fractions(chain.links())[dev]))


def time_sweeps(name: str, chain: Chain) -> None:
    run_chain(chain)  # compiles
    chain.config, began = replace(chain.config, sweeps=4), time.process_time()
    run_chain(chain)
    seconds = (time.process_time() - began) / 3
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    size = f"{len(chain.pairs)} pairs, {len(chain.tally):,} bispans"
    show(name, size, f"{seconds:.3f} CPU s", f"{peak:.2f} GB so far")


@start_option
@click.option("--longest", default=15, help="Words on a side.")
@command
def charts(languages: list[Language], start: str, longest: int) -> None:
    """A sweep over the short Spanish pairs: pruned and not, exact and batched."""
    spanish = languages[0]
    short = np.maximum(spanish.text.source.lengths, spanish.text.target.lengths) <= longest
    text = spanish.text.select(short)
    seeds = Seeds._make(x.select(short) for x in spanish.seeds(STARTS[start]))
    for batch, prune in product((1, 64), (True, False)):
        model = ModelConfig(prune=prune, max_spans=10_000_000)
        features = Features.train(text, model, lexicon_of(spanish.aligner))
        chain = Chain(text, seeds, features, SamplerConfig(1, burn_in=0, batch=batch))
        time_sweeps(f"prune {prune}, batch {batch}", chain)


@command
def cost(languages: list[Language]) -> None:
    """A sweep over the Spanish pairs, and then what `charts` gives."""
    for start in ("our aligner", "GIZA++"):
        time_sweeps(start, languages[0].chain(start, ModelConfig(), SamplerConfig(1, burn_in=0)))
    click.get_current_context().forward(charts)


if __name__ == "__main__":
    main()
