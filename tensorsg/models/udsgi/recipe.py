"""`tensorsg train udsgi`: lexical tables, grammar induction, then Dense and Dense+Sparse."""

from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tensorsg.data.errors import warn
from tensorsg.data.text import InputError, PathLike
from tensorsg.models import pipeline
from tensorsg.models.aligner import Aligner
from tensorsg.models.hardware import Hardware, is_main_process
from tensorsg.models.recipes import TrainingData
from tensorsg.models.stages import Saved, Stages, digest, recipe, say
from tensorsg.models.training import make_trainer
from tensorsg.models.udsgi.biparser import BiparserConfig
from tensorsg.models.udsgi.lexicon import Lexicon
from tensorsg.models.udsgi.module import UDSGI, TrainingConfig
from tensorsg.models.udsgi.rules import RULE_RECORD, RuleCache
from tensorsg.models.udsgi.translation import (
    SUMMARIES,
    dense_grammar,
    statistics,
    usable,
    with_summaries,
)


@dataclass(frozen=True)
class Config(pipeline.SystemConfig):
    """The settings of `tensorsg train udsgi`.

    Args:
        fast_alignment: Count the lexical tables from the posteriors of the aligner's HMMs, which
            is quicker than from the whole aligner's links.
        recount: Take the rules and their expected counts from one more pass, with the trained
            weights, in place of those that were gathered during training.
        singletons: Translate with rules that have nonterminals and come from one pair only.
        count_features: Add LogCount, Singleton and SourceSingleton, as Hiero does.
        sparse: Dense+Sparse; otherwise Dense.
        retuning_rounds: Tuning rounds for Dense+Sparse, from the tuned weights of Dense.
    """

    training: TrainingConfig = field(default_factory=TrainingConfig)
    biparsing: BiparserConfig = field(default_factory=BiparserConfig)
    fast_alignment: bool = False
    singletons: bool = True
    count_features: bool = True
    sparse: bool = True
    retuning_rounds: int = 4
    recount: bool = False

    def __post_init__(self) -> None:
        if self.retuning_rounds < 0:
            raise InputError("retuning_rounds must not be negative")


def lexicon_stage(stages: Stages, data: TrainingData, fast: bool, hardware: Hardware) -> Lexicon:
    """From the links that Hiero would get; or if `fast` and none are given, from the HMMs."""

    def make() -> Saved:
        if fast and data.links is None:
            aligner = Aligner.train(data.bitext, fast=True, hardware=hardware, progress=True)
            lexicon = Lexicon.from_aligner(data.bitext, aligner)
        else:
            lexicon = Lexicon.from_links(data.bitext, pipeline.links_stage(stages, data, hardware))
        return {}, {"keys": lexicon.keys, "counts": lexicon.counts}

    return Lexicon(**stages.run("lexicon", (data.bitext, data.links, fast), make)[1])


def induction_stage(
    stages: Stages, data: TrainingData, config: Config, hardware: Hardware
) -> UDSGI:
    """Saved after each epoch. A run with more epochs goes on from an earlier one."""
    lexicon, own = lexicon_stage(stages, data, config.fast_alignment, hardware), config.training
    settings = replace(own, epochs=1), config.biparsing
    key = digest(data.bitext, lexicon.keys, lexicon.counts, settings)

    def save(module: UDSGI) -> None:
        last = module.history[-1]
        say(
            f"epoch {len(module.history)}: loss {last['loss']:.3f} a pair; {last['unreachable']:,} "
            f"of {len(module.pairs):,} pairs unreachable; {last['rules']:,} rules, "
            f"{last['weights']:,} weights"
        )
        stages.save("induction", key, module.to_saved())

    workers = hardware.worker_count()
    module = UDSGI(data.bitext, lexicon, own, config.biparsing, after_epoch=save, workers=workers)
    if left_out := len(data.bitext) - len(module.pairs):
        warn(f"induction leaves out {left_out:,} pair(s): a side is empty or over max_words")
    earlier = {name: x for name, x in asdict(settings[0]).items() if name != "lookahead"}
    first_release = digest(data.bitext, lexicon.keys, lexicon.counts, (earlier, config.biparsing))
    saved = stages.load("induction", key) or stages.load("induction", first_release)
    if saved and len(saved[0]["history"]) <= own.epochs:
        module.restore(*saved)
        say(f"induction: {len(module.history)} epoch(s) kept from an earlier run")
    del saved
    if remaining := own.epochs - len(module.history):
        make_trainer(hardware, remaining, "UDSGI").fit(module)
    if config.recount:
        inputs, count = (key, len(module.history)), partial(_count, module, config, hardware)
        rules = stages.run("counts", inputs, count)[1]["rules"].view(RULE_RECORD)
        module.cache = RuleCache(module.cache.limit, module.cache.targets, rules)
    return module


def _count(trained: UDSGI, config: Config, hardware: Hardware) -> Saved:
    """What an epoch that learns nothing discovers. The size of its batches changes no count."""
    fixed = replace(config.training, learning_rate=0.0, batch_size=16, lookahead=16)
    lexicon = trained.biparser.lexicon
    module = UDSGI(trained.bitext, lexicon, fixed, config.biparsing, workers=trained.workers)
    module.weights = deepcopy(trained.weights)  # a full cache drops its rules' weights
    make_trainer(hardware, 1, "counting").fit(module)
    return {}, {"rules": module.cache.rules.view(np.uint8)}


def translation_stages(stages: Stages, data: TrainingData, config: Config, module: UDSGI) -> Any:
    """The tuned `Translator` of a trained module."""
    rules = usable(module.cache.rules, config.training.targets, config.singletons)
    rules["expected"] /= 1 if config.recount else len(module.history)
    grammar = dense_grammar(rules, data.bitext, config.count_features)
    language_model = pipeline.language_model_stage(stages, data, config.language_model)
    later = {name: x for name, x in config.weights.items() if config.sparse and name in SUMMARIES}
    first = {name: x for name, x in config.weights.items() if name not in later}
    system = pipeline.assemble(grammar, language_model, replace(config, weights=first))
    system = pipeline.tuned(stages, system, data.dev, config.tuning)
    notes = {"history": module.history, "statistics": statistics(grammar)}
    if config.sparse:
        notes |= {"dense": {"weights": system.weights, "dev_bleu": system.notes.get("dev_bleu")}}
        system = with_summaries(system, rules, module.weights)
        system = replace(system, weights={**system.weights, **later})
        if data.dev is not None:
            retuning = replace(config.tuning, rounds=config.retuning_rounds)
            system = pipeline.tuning_stage(stages, "tuning-sparse", system, data.dev, retuning)
            say(f"dev BLEU with the summary features {system.notes['dev_bleu']:.2f}")
    return replace(system, notes={**system.notes, **notes})


@recipe
def train(
    data: TrainingData, config: Config, directory: PathLike, hardware: Hardware | None = None
) -> None:
    """Leave a `Translator` in `directory`."""
    stages = Stages(directory)
    pipeline.language_model_stage(stages, data, config.language_model)  # a bad file fails early
    module = induction_stage(stages, data, config, hardware or Hardware())
    if is_main_process():
        translation_stages(stages, data, config, module).save(directory)
