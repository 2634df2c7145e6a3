"""Tune and score the baseline and each set of features. Run it again to resume."""

import argparse
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from tensorsg.data.conllu import heads_of, read_annotated
from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.metrics import bleu, paired_bootstrap
from tensorsg.decoding.phrase_lattice import PhraseLattice
from tensorsg.decoding.tuning import tune
from tensorsg.models import phrase, pipeline, qpdg
from tensorsg.models.dmv.recipe import parser_stage
from tensorsg.models.qpdg.decoder import Lattices
from tensorsg.models.qpdg.features import GROUPS
from tensorsg.models.qpdg.recipe import assemble, dependencies_stage
from tensorsg.models.recipes import Development, TrainingData, read_config
from tensorsg.models.stages import Saved, Stages, say


class System(NamedTuple):
    """On an `induced` side, a DMV over word classes replaces the given trees and tags."""

    features: tuple[str, ...] = ("TT", "S2T", "T2T")
    induced: tuple[str, ...] = ()


SYSTEMS = {
    "retuned": System(()),
    "TT": System(("TT",)),
    "TT+S2T": System(("TT", "S2T")),
    "TT+S2T+T2T": System(),
    "DMV-target": System(induced=("target",)),  # with T2T if the source has trees
    "DMV-source": System(induced=("source",)),
    "DMV-both": System(induced=("source", "target")),
}
NEED_SOURCE_TREES = ("TT+S2T+T2T", "DMV-source", "DMV-both")


def plain(bitext: Bitext) -> Bitext:
    return Bitext(*(Text(x.ids, x.offsets, x.vocabulary) for x in (bitext.source, bitext.target)))


@dataclass
class Experiment:
    """Every system has the baseline as its first pass, so they share their lattices."""

    stages: Stages
    data: TrainingData
    config: qpdg.Config
    baseline: phrase.Translator
    test: Text
    lattices: dict[str, list[PhraseLattice]] = field(default_factory=dict)

    def build(self, system: System) -> qpdg.Translator:
        data, features, parser = self.data, system.features, None
        words = plain(data.bitext)
        if "target" in system.induced:
            data = replace(data, bitext=words)
        if "source" in system.induced:
            parser = parser_stage(self.stages, "source", words.source, self.config.parser)
        elif heads_of(data.dev.source) is None:
            features = tuple(x for x in features if x != "T2T")
        absent = {name for group in GROUPS.keys() - features for name in GROUPS[group]}
        weights = {name: x for name, x in self.config.fine_weights.items() if name not in absent}
        fine = replace(self.config.fine, features=features)
        config = replace(self.config, fine=fine, fine_weights=weights)
        dependencies = dependencies_stage(self.stages, data, config)
        return assemble(self.baseline, dependencies, config, parser)

    def prepare(self, system: qpdg.Translator, part: str, text: Text) -> Lattices:
        if part not in self.lattices:
            self.lattices[part] = system.decoder.prepare(text).lattices
        return Lattices(system.decoder, text, self.lattices[part])

    def measure(self, name: str) -> Saved:
        system, dev = self.build(SYSTEMS[name]), self.data.dev
        decode = self.prepare(system, "dev", dev.source).decode
        tuned = tune(decode, dev.references, system.weights, self.config.fine_tuning, say)
        replace(system, weights=tuned.weights).save(self.stages.directory.with_name(name))
        lines = self.prepare(system, "test", self.test).decode(tuned.weights).best()
        return {"dev": tuned.bleu, "lines": lines}, {}


def report(name: str, *figures: float) -> None:
    print(f"| {name} | {' | '.join(f'{x:.2f}' for x in figures)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag in ("--train", "--dev", "--test"):
        parser.add_argument(flag, nargs=2, required=True, metavar=("SRC", "TGT"))
    parser.add_argument("--config")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("-o", "--output", required=True, help="Gets a model for each system.")
    args = parser.parse_args()
    config, stages = read_config(qpdg.Config, args.config), Stages(args.output)
    bitext = Bitext(*map(read_annotated, args.train))
    source, reference = map(read_annotated, args.dev)
    test, wanted = map(read_annotated, args.test)
    references = [[" ".join(wanted.sentence(k)) for k in range(len(wanted))]]

    data = TrainingData(plain(bitext), Development(source, [reference]))
    data = replace(data, links=pipeline.links_stage(stages, data, fast=config.fast_alignment))
    baseline = phrase.system_stages(stages, data, phrase.table_stage(stages, data, config), config)
    first = baseline.decoder.decode(test, baseline.weights).best()
    print("| system | dev | test | p |")
    report("baseline", baseline.notes["dev_bleu"], bleu(first, references).score)
    experiment = Experiment(stages, replace(data, bitext=bitext), config, baseline, test)
    for name in args.systems:
        if name in NEED_SOURCE_TREES and heads_of(source) is None:
            continue
        inputs = experiment.data, config, test
        row = stages.run(f"result-{name}", inputs, partial(experiment.measure, name))[0]
        found = paired_bootstrap(row["lines"], first, references)
        report(name, row["dev"], found.score, found.p_value)


if __name__ == "__main__":
    main()
