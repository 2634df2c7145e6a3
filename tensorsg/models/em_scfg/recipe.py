"""`tensorsg train em-scfg`: Hiero, then EM, then the iteration that tunes best."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from tensorsg.data.corpus import Bitext
from tensorsg.data.errors import warn
from tensorsg.data.text import InputError, PathLike
from tensorsg.decoding.translator import Translator
from tensorsg.grammar.parser import Parser
from tensorsg.grammar.rules import Grammar
from tensorsg.models import hiero, pipeline
from tensorsg.models.em_scfg.cache import ForestCache
from tensorsg.models.em_scfg.module import DIRECTIONS, EMConfig, RuleEM, reestimated
from tensorsg.models.hardware import Hardware, is_main_process
from tensorsg.models.recipes import TrainingData
from tensorsg.models.stages import Saved, Stages, digest, recipe, say
from tensorsg.models.training import make_trainer


@dataclass(frozen=True)
class Config(hiero.Config):
    """The settings of `tensorsg train em-scfg`.

    Args:
        retuning_rounds: Tuning rounds after each iteration, from the baseline's tuned weights.
    """

    em: EMConfig = field(default_factory=EMConfig)
    retuning_rounds: int = 3

    def __post_init__(self) -> None:
        if self.retuning_rounds < 0:
            raise InputError("retuning_rounds must not be negative")


def training_forests(
    stages: Stages, system: Translator, bitext: Bitext, config: EMConfig
) -> ForestCache:
    """Of the pairs within `max_words`."""
    fits = np.maximum(bitext.source.lengths, bitext.target.lengths) <= config.max_words
    if not fits.any():
        raise InputError(f"every pair has more than max_words = {config.max_words} words")
    if not fits.all():
        warn(f"EM leaves out {(~fits).sum():,} pair(s) of more than {config.max_words} words")
    alone = replace(system.parsing, glue=False, pass_through=False, max_span=None)
    parser = system.decoder.parser if config.glue else Parser(system.grammar, alone)
    return ForestCache(parser, bitext.select(fits), stages.directory / "forests", config.memory_mb)


def _iteration(module: RuleEM, name: str, hardware: Hardware) -> Saved:
    make_trainer(hardware, 1, "EM").fit(module)
    (totals, reachable), pairs = module.history[-1], len(module.forests.bitext)
    if not reachable:
        raise InputError("the grammar reaches none of the training pairs, so EM has no data")
    means = {x: total / reachable for x, total in zip(DIRECTIONS, totals, strict=True)}
    say(
        f"{name}: log likelihood per pair before the update "
        + ", ".join(f"{direction} {x:.3f}" for direction, x in means.items())
        + f"; {pairs - reachable:,} of {pairs:,} pairs unreachable"
    )
    report = {"log_likelihood": means, "reachable": reachable, "unreachable": pairs - reachable}
    return report, {"log_probs": module.log_probs.cpu().numpy()}


class Iterations:
    """EM or variational Bayes, with each iteration as a stage."""

    def __init__(self, stages: Stages, forests: ForestCache, config: EMConfig) -> None:
        self._stages, self._forests, self._config = stages, forests, config
        self._name, self._grammar = "vb" if config.prior else "em", forests.parser.grammar
        start = self._grammar.feature_names, self._grammar.features
        self._key = digest(forests.key, start, config.rules, config.prior)
        self._earlier_key = digest(forests.first_release_key, start, config.rules, config.prior)

    def _from_first_release(self, iteration: int) -> Saved | None:
        return self._stages.load(f"{self._name}-{iteration}", digest(self._earlier_key, iteration))

    def run(self, hardware: Hardware) -> None:
        module = RuleEM(self._forests, self._config, hardware.worker_count())
        for iteration in range(1, self._config.iterations + 1):
            name = f"{self._name}-{iteration}"
            make = partial(_iteration, module, name, hardware)
            saved = self._from_first_release(iteration) or self._stages.run(name, self._key, make)
            module.log_probs.copy_(torch.from_numpy(saved[1]["log_probs"]))

    def result(self, iteration: int) -> tuple[Grammar, dict[str, Any]]:
        """The grammar after an iteration, and the report of the E-step that led to it."""
        saved = self._stages.load(f"{self._name}-{iteration}", digest(self._key))
        if (saved := saved or self._from_first_release(iteration)) is None:
            raise InputError(f"{self._stages.directory} changed during training; run it again")
        return reestimated(self._grammar, saved[1]["log_probs"], self._config.floor), saved[0]


@recipe
def train(
    data: TrainingData, config: Config, directory: PathLike, hardware: Hardware | None = None
) -> None:
    """Leave a `Translator` in `directory`: the one with the best dev BLEU, where iteration 0 is the
    baseline; or without a development set, the last."""
    stages, hardware = Stages(directory), hardware or Hardware()
    baseline = hiero.untuned(stages, data, config, hardware)
    forests = training_forests(stages, baseline, data.bitext, config.em)
    iterations = Iterations(stages, forests, config.em)
    iterations.run(hardware)
    if not is_main_process():
        return
    baseline = best = pipeline.tuned(stages, baseline, data.dev, config.tuning)
    history = [{"dev_bleu": baseline.notes.get("dev_bleu")}]
    chosen, retuning = 0, replace(config.tuning, rounds=config.retuning_rounds)
    for number in range(1, config.em.iterations + 1):
        grammar, report = iterations.result(number)
        system = replace(baseline, grammar=grammar)
        if data.dev is not None:
            system = pipeline.tuning_stage(stages, f"tuning-{number}", system, data.dev, retuning)
        history.append(report | {"dev_bleu": system.notes.get("dev_bleu")})
        if data.dev is None or system.notes["dev_bleu"] > best.notes["dev_bleu"]:
            best, chosen = system, number
    if data.dev is not None:
        say("dev BLEU by iteration, from 0: " + " ".join(f"{x['dev_bleu']:.2f}" for x in history))
    say(f"saving iteration {chosen}" + ("" if chosen else ", the baseline, which EM did not beat"))
    replace(best, notes={**best.notes, "iteration": chosen, "history": history}).save(directory)
