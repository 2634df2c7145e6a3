"""Print a table of likelihood and BLEU by iteration, for EM and variational Bayes.

Each BLEU is the mean over several tuning runs. A run tunes the baseline from its own random start;
every row, the baseline's too, is then retuned from those weights. The forests are parsed once, and
running the command again resumes it.
"""

from dataclasses import replace

import click
import numpy as np

from tensorsg.data.corpus import Bitext, read_bitext
from tensorsg.data.links import read_links
from tensorsg.data.metrics import bleu
from tensorsg.decoding.translator import Translator
from tensorsg.models import hiero, pipeline
from tensorsg.models.em_scfg import Config
from tensorsg.models.em_scfg.recipe import Iterations, training_forests
from tensorsg.models.hardware import Hardware
from tensorsg.models.recipes import Development, TrainingData, read_config
from tensorsg.models.stages import Stages

PAIR = {"nargs": 2, "required": True, "metavar": "SRC TGT"}


def perturbed(system: Translator, seed: int) -> Translator:
    normal = np.random.default_rng(seed).normal
    return replace(system, weights={k: x + normal(0, 0.1) for k, x in system.weights.items()})


def held_out_bleu(stages: Stages, name: str, system: Translator, test: Bitext) -> float:
    def make() -> tuple[dict, dict]:
        references = [" ".join(test.target.sentence(k)) for k in range(len(test))]
        found = system.decoder.decode(test.source, system.weights)
        return {"bleu": bleu(found.best(), [references]).score}, {}

    return stages.run(name, (system, test), make)[0]["bleu"]


@click.command(help=__doc__)
@click.option("--train", **PAIR)
@click.option("--dev", **PAIR)
@click.option("--test", **PAIR)
@click.option("--links", metavar="FILE")
@click.option("--config", "settings", metavar="YAML", help="em.prior serves the VB rows.")
@click.option("--show", "shown", type=int, multiple=True, default=(1, 3, 10), show_default=True)
@click.option("--runs", default=3, show_default=True)
@click.option("-o", "--output", required=True, metavar="DIR", help="Where to keep the stages.")
def main(
    train: tuple[str, str],
    dev: tuple[str, str],
    test: tuple[str, str],
    links: str | None,
    settings: str | None,
    shown: tuple[int, ...],
    runs: int,
    output: str,
) -> None:
    config, stages = read_config(Config, settings), Stages(output)
    bitext, dev_pairs, test_pairs = map(read_bitext, (train, dev, test))
    held_out = Development(dev_pairs.source, [dev_pairs.target])
    data = TrainingData(bitext, held_out, read_links(links) if links else None)
    baseline = hiero.untuned(stages, data, config)
    starts = []
    for seed in range(runs):
        system, tuning = perturbed(baseline, seed), replace(config.tuning, seed=seed)
        starts.append(
            pipeline.tuning_stage(stages, f"run-{seed}", system, held_out, tuning).weights
        )

    forests = training_forests(stages, baseline, bitext, config.em)
    click.echo(
        "| system | iteration | log P(f given e) | log P(e given f) | dev BLEU | test BLEU |"
    )
    click.echo("|---" * 6 + "|")
    for method, prior in [("EM", 0.0), ("VB", config.em.prior or 1.0)]:
        # An iteration's likelihood comes from the E-step of the next.
        em = replace(config.em, prior=prior, iterations=max(shown) + 1)
        iterations = Iterations(stages, forests, em)
        iterations.run(Hardware())
        for number in shown if prior else (0, *shown):
            grammar = iterations.result(number)[0] if number else baseline.grammar
            scores = []
            for seed, weights in enumerate(starts):
                name = f"{method}-{number}-run-{seed}"
                system = replace(baseline, grammar=grammar, weights=weights)
                tuning = replace(config.tuning, rounds=config.retuning_rounds, seed=seed)
                system = pipeline.tuning_stage(stages, name, system, held_out, tuning)
                on_test = held_out_bleu(stages, f"{name}-test", system, test_pairs)
                scores.append([system.notes["dev_bleu"], on_test])
            cells = [
                f"{x:.2f}" for x in iterations.result(number + 1)[1]["log_likelihood"].values()
            ]
            cells += [f"{x.mean():.2f} ± {x.std():.2f}" for x in np.array(scores).T]
            click.echo(f"| {method if number else 'baseline'} | {number} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
