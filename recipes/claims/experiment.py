"""Building, tuning and testing the translation systems of one corpus."""

import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from recipes.claims.plan import Comparison, Corpus, baseline_of
from tensorsg.arrays import Array
from tensorsg.data.conllu import read_annotated
from tensorsg.data.corpus import Bitext, Text, read_text
from tensorsg.data.links import Links, check_links, read_links
from tensorsg.data.locks import locked
from tensorsg.data.symmetrization import symmetrize
from tensorsg.data.text import InputError
from tensorsg.decoding.pool import bleu_of, bleu_statistics
from tensorsg.decoding.translator import Translator
from tensorsg.decoding.tuning import TuningConfig
from tensorsg.models import em_scfg, hiero, phrase, pipeline, qpdg, sccm, udsgi
from tensorsg.models.em_scfg.recipe import Iterations, training_forests
from tensorsg.models.hardware import Hardware
from tensorsg.models.qpdg.recipe import assemble, dependencies_stage
from tensorsg.models.recipes import Development, TrainingData
from tensorsg.models.stages import Saved, Stages, digest, say
from tensorsg.models.udsgi.recipe import induction_stage, translation_stages

RESAMPLES = 1000
CPU = Hardware("cpu")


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
        if not self.corpus.links:
            return replace(data, links=pipeline.links_stage(self.stages, data, CPU))
        given = [self.links(name, bitext) for name in self.corpus.links]
        return replace(data, links=given[0] if len(given) == 1 else symmetrize(*given))

    def links(self, name: str, bitext: Bitext) -> Links:
        links = read_links(path := self.file(name)).select(self.corpus.train)
        check_links(links, bitext, path)
        return links

    def sccm_links(self, config: sccm.Config) -> Links:
        """From the corpus's two directions, or else from the aligner that the recipe trains."""
        data = TrainingData(self.data.bitext)
        folder = self.stages.directory.parent / f"sccm-{digest(self.data, config)[:16]}"
        if self.corpus.links:
            forward, reverse = self.corpus.links
            data = replace(data, links=self.links(forward, data.bitext))
            config = replace(config, reverse_links=str(self.file(reverse)))
        sccm.train(data, config, folder, CPU)
        return read_links(folder / "links.txt")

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
        if isinstance(config, sccm.Config):
            data = replace(data, links=self.sccm_links(config))
            config = baseline_of(config, phrase.Config)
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
        """The scores. The choice is made before any test sentence is translated."""
        names, seeds = (*comparison.candidates, *comparison.others), range(self.corpus.seeds)
        trials = {name: self.dev(name, 0) for name in names}
        chosen = max(comparison.candidates, key=lambda name: trials[name]["bleu"])
        result: dict[str, Any] = {"tried": {k: round(x["bleu"], 2) for k, x in trials.items()}}
        seconds, counts = sum(x["seconds"] for name, x in trials.items() if name != chosen), []
        for role, name in {"system": chosen, "baseline": comparison.baseline}.items():
            if name is not None:
                dev = [self.dev(name, seed) for seed in seeds]
                costs, arrays = zip(*(self.statistics(name, seed) for seed in seeds), strict=True)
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
