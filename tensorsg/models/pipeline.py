"""The stages that translation recipes share: links, a language model, weights and tuning."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from tensorsg.data.corpus import Vocabulary
from tensorsg.data.links import Links
from tensorsg.data.mistakes import known_to, warn_if_swapped
from tensorsg.data.text import InputError
from tensorsg.decoding.arpa import read_arpa
from tensorsg.decoding.decoder import SearchConfig
from tensorsg.decoding.language_model import LanguageModel, kneser_ney
from tensorsg.decoding.translator import Translator
from tensorsg.decoding.tuning import Tuned, TuningConfig, tune
from tensorsg.decoding.weights import EXTRACTOR_WEIGHTS
from tensorsg.grammar.parser import ParserConfig, weight_vector
from tensorsg.grammar.rules import Grammar
from tensorsg.models.aligner import Aligner
from tensorsg.models.hardware import Hardware
from tensorsg.models.recipes import Development, TrainingData
from tensorsg.models.stages import Saved, Stages, say

System = TypeVar("System", bound=Translator)

DEFAULT_WEIGHTS = {
    "EgivenF": 0.4,
    "FgivenE": 0.45,
    "LexEgivenF": 0.2,
    "LexFgivenE": 0.3,
    "Singleton": -0.5,
    "Glue": -1.0,
    "PassThrough": -3.0,
    "WordPenalty": 1.5,
    "LanguageModel": 1.0,
    **dict.fromkeys(["RulePenalty", "Abstraction", "LogCount", "SourceSingleton"], 0.0),
    **EXTRACTOR_WEIGHTS,
}
_LOG_PROBABILITIES = ("EgivenF", "FgivenE", "LexEgivenF", "LexFgivenE")


@dataclass(frozen=True)
class LanguageModelConfig:
    """Where a recipe's language model comes from.

    Args:
        order: From 1 to 10, of the Kneser-Ney model that is estimated on the training targets.
        arpa: A file to use in its place.

    Examples:
        >>> from tensorsg.models.pipeline import LanguageModelConfig, SystemConfig
        >>> SystemConfig(LanguageModelConfig(order=5)).language_model
        LanguageModelConfig(order=5, arpa=None)
    """

    order: int = 4
    arpa: str | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.order <= 10:
            raise InputError(f"order must be from 1 to 10, got {self.order}")


@dataclass(frozen=True)
class SystemConfig:
    """The settings of any recipe that ends in a `Translator`. A recipe's `Config` extends it.

    Args:
        language_model: Its order, or an ARPA file.
        parsing: What a derivation may be.
        search: How much the decoder prunes.
        tuning: How the weights are tuned.
        weights: Changes to the weights that tuning starts from.

    Examples:
        >>> from dataclasses import dataclass
        >>> from tensorsg.models.pipeline import SystemConfig
        >>> @dataclass(frozen=True)
        ... class Config(SystemConfig):
        ...     max_arity: int = 1
        >>> Config().max_arity, Config().search.pop_limit
        (1, 200)
    """

    language_model: LanguageModelConfig = field(default_factory=LanguageModelConfig)
    parsing: ParserConfig = field(default_factory=ParserConfig)
    search: SearchConfig = field(default_factory=SearchConfig)
    tuning: TuningConfig = field(default_factory=TuningConfig)
    weights: dict[str, float] = field(default_factory=dict)


def links_stage(
    stages: Stages, data: TrainingData, hardware: Hardware | None = None, fast: bool = False
) -> Links:
    """The training pairs' word links: `data.links`, or else an aligner's, saved as a stage.

    `hardware` and `fast` go to `Aligner.train`. With several processes, each must make this call.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.models.pipeline import links_stage
        >>> from tensorsg.models.recipes import TrainingData
        >>> from tensorsg.models.stages import Stages
        >>> pairs = Bitext(*(Text.from_sentences([x.split()] * 5) for x in ("the cat", "el gato")))
        >>> links_stage(Stages("model"), TrainingData(pairs), fast=True)[0].tolist()
        [[0, 0], [1, 1]]
    """
    if data.links is not None:
        return data.links

    def make() -> Saved:
        aligner = Aligner.train(data.bitext, fast=fast, hardware=hardware, progress=True)
        links = aligner.align_corpus(data.bitext, progress=True)
        return {}, {"pairs": links.pairs, "offsets": links.offsets}

    return Links(**stages.run("links", (data.bitext, fast), make)[1])


def language_model_stage(
    stages: Stages, data: TrainingData, config: LanguageModelConfig
) -> LanguageModel:
    """The model in `config.arpa`, or else a Kneser-Ney model of the targets, saved as a stage.

    Empty sentences are left out. A file that seems to model the source gets an `InputWarning`.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.models.pipeline import LanguageModelConfig, language_model_stage
        >>> from tensorsg.models.recipes import TrainingData
        >>> from tensorsg.models.stages import Stages
        >>> data = TrainingData(Bitext(*map(Text.from_sentences, ([["neko"]], [["cat"]]))))
        >>> language_model_stage(Stages("model"), data, LanguageModelConfig()).vocabulary.words
        ['<unk>', '<s>', '</s>', 'cat']
    """
    if config.arpa is not None:
        model = read_arpa(config.arpa, data.encoding)
        warn_if_swapped(
            data.bitext,
            known_to(Vocabulary(), model.vocabulary),
            f"{config.arpa} seems to model the source language; give a model of the target",
        )
        return model
    text = data.bitext.target.select(data.bitext.target.lengths > 0)
    saved = stages.run(
        "language-model", (text, config), lambda: kneser_ney(text, config.order).to_saved()
    )
    return LanguageModel.from_saved(*saved)


def checked_direction(rules: Grammar, path: str, data: TrainingData) -> Grammar:
    """The rules of a file, with a warning if they translate from the target language."""
    swapped = f"the languages seem swapped against {path}; exchange the two sides of --train"
    warn_if_swapped(data.bitext, known_to(rules.source_words, rules.target_words), swapped)
    return rules


def tuning_stage(
    stages: Stages, name: str, system: System, dev: Development, config: TuningConfig
) -> System:
    """The system with weights tuned from its own, and with "dev_bleu" in its notes."""

    def make() -> Saved:
        decode = system.decoder.prepare(dev.source).decode
        return tune(decode, dev.references, system.weights, config, say)._asdict(), {}

    best = Tuned(**stages.run(name, (replace(system, notes={}), dev, config), make)[0])
    return replace(system, weights=best.weights, notes={**system.notes, "dev_bleu": best.bleu})


def tuned(stages: Stages, system: System, dev: Development | None, config: TuningConfig) -> System:
    """The system with its weights tuned on `dev`, saved as a stage; as it was if `dev` is None.

    A tuned system has its BLEU, from 0 to 100, in `notes["dev_bleu"]`.

    Examples:
        >>> from tensorsg.data.corpus import Text
        >>> from tensorsg.decoding.language_model import kneser_ney
        >>> from tensorsg.decoding.translator import Translator
        >>> from tensorsg.decoding.tuning import TuningConfig
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> from tensorsg.models.pipeline import tuned
        >>> from tensorsg.models.recipes import Development
        >>> from tensorsg.models.stages import Stages
        >>> grammar = Grammar.from_rules(Rule("X", ["neko"], [x], {x: 1}) for x in ("cat", "cow"))
        >>> system = Translator(grammar, kneser_ney("cat cow"), {"cow": 1.0})
        >>> sides = "my neko is here", "my cat is here"
        >>> dev = Development(*(Text.from_sentences([x.split()]) for x in sides))
        >>> round(tuned(Stages("model"), system, dev, TuningConfig("mert")).notes["dev_bleu"])
        100
    """
    if dev is None:
        say("tuning: skipped, as there is no --dev; the model has the starting weights")
        return system
    system = tuning_stage(stages, "tuning", system, dev, config)
    say(f"dev BLEU {system.notes['dev_bleu']:.2f}")
    return system


def is_cost(values: np.ndarray) -> bool:
    """Whether a feature is minus a log probability."""
    return bool(len(values) and values.min() >= 0 and values.max() > 1e-4)


def starting(
    system: System, defaults: Mapping[str, float], changes: Mapping[str, float], config: Any
) -> System:
    """The system with a weight for each of its features, and with the settings in its notes."""
    names = system.decoder.feature_names  # which also refuses a grammar that cannot be parsed
    weights = {name: defaults.get(name, 0.0) for name in names} | dict(changes)
    weight_vector(weights, names)
    return replace(system, weights=weights, notes={"config": asdict(config)})


def assemble(grammar: Grammar, language_model: LanguageModel, config: SystemConfig) -> Translator:
    """Put a grammar and a language model together, with the weights that tuning starts from.

    The features of `extract_grammar`, of cdec's extractor and of the decoder have default weights,
    and any other starts at 0. If one of the four log probabilities is given as a cost, as in cdec's
    grammars, its weight starts negative. `config.weights` overrides all of these.

    Raises:
        InputError: The grammar is empty or `Parser` refuses it, or `config.weights` names no
            feature.

    Examples:
        >>> from tensorsg.decoding.language_model import kneser_ney
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> from tensorsg.models.pipeline import SystemConfig, assemble
        >>> grammar = Grammar.from_rules([Rule("X", ["neko"], ["cat"], {"Mine": 1})])
        >>> assemble(grammar, kneser_ney("cat"), SystemConfig(weights={"Glue": -2.0})).weights
        {'Mine': 0.0, 'Glue': -2.0, 'PassThrough': -3.0, 'WordPenalty': 1.5, 'LanguageModel': 1.0}
    """
    if not len(grammar):
        raise InputError("the grammar has no rules; are there any word links?")
    say(f"grammar: {len(grammar):,} rules")
    defaults = dict(DEFAULT_WEIGHTS)
    for name in _LOG_PROBABILITIES:
        if name in grammar.feature_names and is_cost(grammar.feature(name)):
            say(f"{name} is a cost, as in cdec's grammars, so its weight starts negative")
            defaults[name] *= -1
    system = Translator(grammar, language_model, {}, config.parsing, config.search)
    return starting(system, defaults, config.weights, config)
