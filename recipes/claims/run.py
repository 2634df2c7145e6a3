"""Test the translation papers' claims under one protocol. README.md describes it.

It runs the comparisons that results.jsonl lacks, in order, and rewrites the tables in README.md.
Run it again to resume. Several runs may share WORK if each has its own --only.
"""

import json
import re
import time
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.conllu import read_annotated
from tensorsg.data.corpus import Bitext, Text, read_text
from tensorsg.data.links import check_links, read_links
from tensorsg.data.locks import locked
from tensorsg.data.text import InputError
from tensorsg.decoding.pool import bleu_of, bleu_statistics
from tensorsg.decoding.translator import Translator
from tensorsg.decoding.tuning import TuningConfig
from tensorsg.models import em_scfg, hiero, phrase, pipeline, qpdg, udsgi
from tensorsg.models.em_scfg.recipe import Iterations, training_forests
from tensorsg.models.hardware import Hardware
from tensorsg.models.qpdg.recipe import assemble, dependencies_stage
from tensorsg.models.recipes import Development, TrainingData, read_config
from tensorsg.models.stages import Saved, Stages, digest, say
from tensorsg.models.udsgi.recipe import induction_stage, translation_stages

HERE = Path(__file__).parent
SEEDS, RESAMPLES = (0, 1, 2), 1000
CPU = Hardware("cpu")


def changed(config: Any, **changes: Any) -> Any:
    """`replace`, where a dict changes some fields of a section."""
    sections = {k: x for k, x in changes.items() if is_dataclass(getattr(config, k))}
    sections = {k: changed(getattr(config, k), **x) for k, x in sections.items() if type(x) is dict}
    return replace(config, **changes | sections)


def papers(kind: type, recipe: str) -> Any:
    return read_config(kind, HERE.parent / recipe / "as_in_the_paper.yaml")


def baseline_of(config: Any, kind: type) -> Any:
    """The part of a recipe's settings that its baseline has."""
    return kind(**{name: getattr(config, name) for name in vars(kind())})


def systems() -> dict[str, Any]:
    """Each system's settings. Their class says which recipe builds it."""
    em_paper, udsgi_paper = papers(em_scfg.Config, "em_scfg"), papers(udsgi.Config, "udsgi")
    qpdg_paper = papers(qpdg.Config, "qpdg")
    tight = changed(em_paper, extraction={"loose": 0})
    em = changed(em_scfg.Config(), em={"iterations": 3})
    induced = udsgi.Config(fast_alignment=False)
    risk = {"method": "risk", "k_best": 100}
    fine = {"features": ("TT", "S2T"), "edges": 300}
    trees = changed(qpdg.Config(), fine=fine, tuning=risk, fine_tuning=risk)
    learning = {"length_rate": 1.0, "dense_rate": 1.0, "max_gradient": np.inf, "extra_weight": 0.0}
    learning |= {"batch_size": 1, "lookahead": 1}
    hierarchical = {
        "Hiero": hiero.Config(),
        "Chiang's Hiero": baseline_of(tight, hiero.Config),
        "paper's Hiero": baseline_of(em_paper, hiero.Config),
        "paper's EM, 3 iterations": changed(em_paper, em={"iterations": 3}),
        "paper's EM, 10 iterations": em_paper,
        "tight EM, 3 iterations": changed(tight, em={"iterations": 3}),
        "tight EM, 10 iterations": tight,
        "EM, glue": changed(em, em={"glue": True}),
        "EM, no glue": changed(em, em={"glue": False}),
        "VB, glue": changed(em, em={"glue": True, "prior": 3.0}),
        "VB, no glue": changed(em, em={"glue": False, "prior": 3.0}),
        "paper's UDSGI": udsgi_paper,
        "paper's UDSGI and learning": changed(udsgi_paper, training=learning),
        "UDSGI, HMM lexicon": changed(induced, fast_alignment=True, recount=False),
        "UDSGI": changed(induced, recount=False),
        "UDSGI, recounted": changed(induced, recount=True),
        "UDSGI, recounted, p = 1": changed(induced, recount=True, biparsing={"p": 1.0}),
    }
    cheaper = {"search": {"pop_limit": 100}, "tuning": {"rounds": 6}}
    return {name: changed(x, **cheaper) for name, x in hierarchical.items()} | {
        "Hiero, full search": hierarchical["Hiero"],
        "Chiang's Hiero, full search": hierarchical["Chiang's Hiero"],
        "Moses's settings": baseline_of(qpdg_paper, phrase.Config),
        "paper's QPDG": qpdg_paper,
        "paper's second tuning alone": changed(qpdg_paper, fine={"features": ()}),
        "QPDG": trees,
        "second tuning alone": changed(trees, fine={"features": ()}),
    }


class Comparison(NamedTuple):
    """Of `candidates`, the one with the best dev BLEU at the first seed meets the baseline.

    `others` get that one tuning too, but cannot be chosen. With no baseline, a system is scored.
    """

    corpus: str
    row: str
    baseline: str | None
    candidates: tuple[str, ...]
    others: tuple[str, ...] = ()


ROWS: dict[str, tuple[Any, ...]] = {
    "Hiero, as cdec": (None, ("Chiang's Hiero, full search",)),
    "Hiero, defaults": (None, ("Hiero, full search",)),
    "EM, paper": ("paper's Hiero", ("paper's EM, 3 iterations", "paper's EM, 10 iterations")),
    "EM, tight": ("Chiang's Hiero", ("tight EM, 3 iterations", "tight EM, 10 iterations")),
    "EM, best": ("Hiero", ("EM, glue", "EM, no glue", "VB, glue", "VB, no glue")),
    "UDSGI, paper": ("Chiang's Hiero", ("paper's UDSGI",)),
    "UDSGI, paper's learning": ("Chiang's Hiero", ("paper's UDSGI and learning",)),
    "UDSGI, best": (
        "Hiero",
        ("UDSGI", "UDSGI, recounted", "UDSGI, recounted, p = 1"),
        ("UDSGI, HMM lexicon",),
    ),
    "QPDG, paper": ("Moses's settings", ("paper's QPDG",)),
    "QPDG, paper, equal tuning": ("paper's second tuning alone", ("paper's QPDG",)),
    "QPDG, best": ("second tuning alone", ("QPDG",)),
}
PLAN = tuple(
    Comparison(corpus, row, *ROWS[row])
    for corpus, *rows in [
        ("Tanaka 50k, fast_align", "Hiero, as cdec"),
        ("Tanaka 10k", "EM, paper", "UDSGI, paper", "EM, best", "UDSGI, best", "QPDG, best"),
        ("Multi30k", "QPDG, best"),
        ("Tanaka 10k", "QPDG, paper", "EM, tight"),
        ("Tanaka 50k", "Hiero, defaults"),
        ("Multi30k", "EM, paper", "UDSGI, paper", "EM, best", "UDSGI, best", "QPDG, paper"),
        ("Tanaka 10k", "QPDG, paper, equal tuning", "UDSGI, paper's learning"),
        ("Multi30k", "QPDG, paper, equal tuning", "EM, tight", "UDSGI, paper's learning"),
    ]
    for row in rows
)
"""In order of priority."""


class Corpus(NamedTuple):
    """`test` is a part of the training file, or None for the test file."""

    folder: str
    source: str
    train: slice = slice(None)
    test: slice | None = None
    links: str | None = None


CORPORA = {
    "Tanaka 10k": Corpus("tanaka", "ja", slice(10_000), slice(-5000, None)),
    "Tanaka 50k": Corpus("tanaka", "ja"),
    "Tanaka 50k, fast_align": Corpus("tanaka", "ja", links="train.ja-en.fast_align"),
    "Multi30k": Corpus("multi30k", "de"),
}


class SharedStages(Stages):
    """Stages that are named after their inputs too, so that all systems share one folder."""

    def run(self, name: str, inputs: Any, make: Callable[[], Saved]) -> Saved:
        with locked(self.directory / f"{name}-{digest(inputs)[:16]}", make=True):
            return super().run(name, inputs, make)

    def load(self, name: str, key: str) -> Saved | None:
        return super().load(f"{name}-{key[:16]}", key)

    def save(self, name: str, key: str, result: Saved) -> None:
        super().save(f"{name}-{key[:16]}", key, result)


def perturbed(system: Translator, seed: int) -> Translator:
    """Minimum risk draws nothing at random, so a seed also scales each starting weight. A feature
    gets the same factor in every system."""

    def factor(name: str) -> float:
        return np.random.default_rng([seed, zlib.crc32(name.encode())]).lognormal(0, 0.3)

    return replace(system, weights={k: x * factor(k) for k, x in system.weights.items()})


@dataclass
class Experiment:
    """The systems of one corpus."""

    corpus: Corpus
    folder: Path
    stages: Stages
    configs: dict[str, Any]
    _latest: tuple[str, Translator] | None = None

    def file(self, name: str) -> Path:
        for path in (self.folder / name, self.folder / f"{name}.gz"):
            if path.exists():
                return path
        raise InputError(f"{self.folder} has no {name}, nor {name}.gz")

    def pairs(self, part: str, which: slice = slice(None)) -> Bitext:
        """With vocabularies of their own, which tell nothing of the rest of the file."""
        sides = (read_text(self.file(f"{part}.{x}")) for x in (self.corpus.source, "en"))
        bitext = Bitext(*sides).select(which)
        sides = bitext.source, bitext.target
        return Bitext(*(Text.from_sentences(map(x.sentence, range(len(x)))) for x in sides))

    @cached_property
    def data(self) -> TrainingData:
        dev, bitext = self.pairs("dev"), self.pairs("train", self.corpus.train)
        data = TrainingData(bitext, Development(dev.source, [dev.target]))
        if self.corpus.links is None:
            return replace(data, links=pipeline.links_stage(self.stages, data, CPU))
        links = read_links(path := self.file(self.corpus.links)).select(self.corpus.train)
        check_links(links, bitext, path)
        return replace(data, links=links)

    @cached_property
    def parsed(self) -> TrainingData:
        """`data`, with trees on the training target."""
        trees = read_annotated(path := self.file("train.en.conllu")).select(self.corpus.train)
        plain = self.data.bitext.target
        if digest(trees.ids, trees.offsets) != digest(plain.ids, plain.offsets):
            raise InputError(f"{path} does not have the words of train.en")
        target = replace(trees, vocabulary=plain.vocabulary)
        return replace(self.data, bitext=replace(self.data.bitext, target=target))

    @cached_property
    def test(self) -> Bitext:
        return self.pairs("train", self.corpus.test) if self.corpus.test else self.pairs("test")

    def untuned(self, config: Any) -> Translator:
        """For QPDG, its first pass."""
        stages, data = self.stages, replace(self.data, dev=None)
        if isinstance(config, phrase.Config):
            table = phrase.table_stage(stages, data, config)
            return phrase.system_stages(stages, data, table, config)
        if isinstance(config, udsgi.Config):
            data = replace(data, links=None) if config.fast_alignment else data
            module = induction_stage(stages, data, config, CPU)
            return translation_stages(stages, data, config, module)
        system = hiero.untuned(stages, data, config)
        if isinstance(config, em_scfg.Config):
            forests = training_forests(stages, system, data.bitext, config.em)
            iterations = Iterations(stages, forests, config.em)
            iterations.run(CPU)
            system = replace(system, grammar=iterations.result(config.em.iterations)[0])
        return system

    def tuned(self, name: str, seed: int) -> Translator:
        """From the starting weights, whatever the recipe's own `train` would begin with."""
        config = self.configs[name]

        def tune(system: Translator, tuning: TuningConfig) -> Translator:
            tuning = replace(tuning, seed=seed)
            return pipeline.tuning_stage(self.stages, "tuning", system, self.data.dev, tuning)

        if self._latest is None or self._latest[0] != name:
            self._latest = None  # there is memory for one
            self._latest = name, self.untuned(config)
        system = tune(perturbed(self._latest[1], seed), config.tuning)
        if isinstance(config, qpdg.Config):
            dependencies = dependencies_stage(self.stages, self.parsed, config)
            system = tune(assemble(system, dependencies, config), config.fine_tuning)
        return system

    def measured(self, part: str, name: str, seed: int, measure: Callable[..., Saved]) -> Saved:
        """A stage of one run, with the CPU seconds that it and any new stages before it took."""

        def make() -> Saved:
            start = time.process_time()
            figures, arrays = measure(self.tuned(name, seed))
            return figures | {"seconds": time.process_time() - start}, arrays

        config = self.configs[name]
        trees = self.parsed if isinstance(config, qpdg.Config) else None
        return self.stages.run(part, (self.data, trees, self.test, config, seed), make)

    def dev(self, name: str, seed: int) -> dict[str, float]:
        figures = self.measured("dev", name, seed, lambda x: ({"bleu": x.notes["dev_bleu"]}, {}))[0]
        say(f"{name}, seed {seed}: dev BLEU {figures['bleu']:.2f}, {figures['seconds']:.0f} CPU s")
        return figures

    def statistics(self, name: str, seed: int) -> Saved:
        """BLEU's counts for each test sentence."""

        def measure(system: Translator) -> Saved:
            found = system.translate(self.test.source)
            text = Text.from_sentences(x[0].words if x else [] for x in found)
            return {}, {"counts": bleu_statistics(text, np.arange(len(text)), [self.test.target])}

        return self.measured("test", name, seed, measure)

    def compare(self, comparison: Comparison) -> dict[str, Any]:
        """A line of results.jsonl. The choice is made before any test sentence is translated."""
        names = *comparison.candidates, *comparison.others
        trials = {name: self.dev(name, SEEDS[0]) for name in names}
        chosen = max(comparison.candidates, key=lambda name: trials[name]["bleu"])
        result: dict[str, Any] = {"corpus": comparison.corpus, "row": comparison.row}
        result["tried"] = {name: round(x["bleu"], 2) for name, x in trials.items()}
        seconds, counts = sum(x["seconds"] for name, x in trials.items() if name != chosen), []
        for role, name in {"system": chosen, "baseline": comparison.baseline}.items():
            if name is not None:
                dev = [self.dev(name, seed) for seed in SEEDS]
                costs, arrays = zip(*(self.statistics(name, seed) for seed in SEEDS), strict=True)
                counts.append(np.stack([x["counts"] for x in arrays]))
                seconds += sum(x["seconds"] for x in (*dev, *costs))
                scores = {"dev": [x["bleu"] for x in dev], "test": bleu_of(counts[-1].sum(1))}
                result[role] = {"name": name} | {k: rounded(x) for k, x in scores.items()}
        if comparison.baseline is not None:
            result["gain"] = rounded(gain(*counts))
        return result | {"seconds": round(seconds)}


def rounded(values: Any) -> list[float]:
    return np.round(values, 3).tolist()


def gain(system: Array, baseline: Array) -> tuple[float, float, float]:
    """The difference in mean BLEU, and its 95% interval, from counts `[seed, sentence, count]`.

    A resample draws sentences and seeds with replacement, the same ones for both systems.
    """
    generator, (seeds, sentences, _) = np.random.default_rng(0), system.shape
    times = generator.multinomial(sentences, np.full(sentences, 1 / sentences), RESAMPLES)
    gains = bleu_of(times @ system) - bleu_of(times @ baseline)  # [seed, resample]
    drawn = np.take_along_axis(gains, generator.integers(seeds, size=gains.shape), 0)
    found = bleu_of(system.sum(1)) - bleu_of(baseline.sum(1))
    return found.mean(), *np.percentile(drawn.mean(0), [2.5, 97.5])


def finished(path: Path) -> dict[tuple[str, str], dict[str, Any]]:
    lines = path.read_text("utf-8").splitlines() if path.exists() else []
    return {(x["corpus"], x["row"]): x for x in map(json.loads, lines)}


def tables(results: dict[tuple[str, str], dict[str, Any]]) -> str:
    """The finished comparisons, the choices behind them, and what is left."""

    def table(header: str, rows: Sequence[Sequence[str]]) -> str:
        lines = [f"| {header} |", "|---" * (header.count("|") + 1) + "|"]
        return "\n".join([*lines, *(f"| {' | '.join(row)} |" for row in rows)])

    def cells(side: dict[str, Any] | None) -> list[str]:
        if side is None:
            return ["", "", ""]
        spreads = (
            f"{np.mean(side[x]):.2f} ± {np.std(side[x], ddof=1):.2f}" for x in ("dev", "test")
        )
        return [side["name"], *spreads]

    scores, choices, left = [], [], {}
    for key in sorted((x[:2] for x in PLAN), key=lambda x: ([*CORPORA].index(x[0]), x[1])):
        if (found := results.get(key)) is None:
            left.setdefault(key[0], []).append(key[1])
            continue
        interval = "{:+.2f} [{:+.2f}, {:+.2f}]".format(*found["gain"]) if "gain" in found else ""
        scores.append([*key, *cells(found["system"]), *cells(found.get("baseline")), interval])
        if len(found["tried"]) > 1:
            tried = "; ".join(f"{name}: {x:.2f}" for name, x in found["tried"].items())
            choices.append([*key, tried])
    parts = [
        table("corpus | row | system | dev | test | baseline | dev | test | gain on test", scores),
        table("corpus | row | dev BLEU of each system tried, at the first seed", choices),
        *(f"Not yet run on {corpus}: {'; '.join(rows)}." for corpus, rows in left.items()),
    ]
    return "\n\n".join(parts)


def with_tables(page: str, results: Path) -> str:
    """README.md's text, with what stands between its two markers made anew."""
    between = r"(?s)(?<=<!-- tables -->\n).*(?=\n<!-- end -->)"
    return re.sub(between, lambda _: tables(finished(results)), page)


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--work", type=click.Path(file_okay=False, path_type=Path), help="Keeps the stages.")
@click.option("--only", default="", metavar="REGEX", help="Matched against 'CORPUS: ROW'.")
def main(data: Path | None, work: Path | None, only: str) -> None:
    if (data is None) != (work is None):
        raise click.UsageError("give both --data and --work, or neither to rewrite the tables")
    results, page, configs = HERE / "results.jsonl", HERE / "README.md", systems()
    wanted = [x for x in PLAN if re.search(only, f"{x.corpus}: {x.row}")]
    if not wanted:
        raise click.UsageError(f"no comparison matches {only!r}")
    for comparison in wanted if data else ():
        if comparison[:2] not in finished(results):
            corpus = CORPORA[comparison.corpus]
            experiment = Experiment(corpus, data / corpus.folder, SharedStages(work), configs)
            try:
                line = json.dumps(experiment.compare(comparison))
            except InputError as error:
                raise click.ClickException(str(error)) from None
            with results.open("a", encoding="utf-8") as file:
                file.write(line + "\n")
    page.write_text(with_tables(page.read_text("utf-8"), results), "utf-8")


if __name__ == "__main__":
    main()
