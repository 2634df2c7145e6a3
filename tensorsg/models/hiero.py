"""Hierarchical phrase-based translation (Chiang 2007), from sentence pairs to a tuned system."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from tensorsg.data.corpus import Vocabulary
from tensorsg.data.links import Links
from tensorsg.data.mistakes import known_to, warn_if_swapped
from tensorsg.data.text import InputError, PathLike
from tensorsg.decoding.arpa import read_arpa
from tensorsg.decoding.decoder import SearchConfig
from tensorsg.decoding.language_model import LanguageModel, kneser_ney
from tensorsg.decoding.translator import Translator
from tensorsg.decoding.tuning import Tuned, TuningConfig, tune
from tensorsg.decoding.weights import EXTRACTOR_WEIGHTS, cdec_weights, warn_of_unweighted
from tensorsg.grammar.cdec import read_grammar
from tensorsg.grammar.extraction import ExtractionConfig, extract_grammar
from tensorsg.grammar.parser import ParserConfig, weight_vector
from tensorsg.grammar.rules import Grammar
from tensorsg.models.aligner import Aligner
from tensorsg.models.hardware import Hardware, is_main_process
from tensorsg.models.recipes import Development, TrainingData
from tensorsg.models.stages import Saved, Stages, recipe, say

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
    """Where the language model comes from.

    Args:
        order: Of the Kneser-Ney model that is estimated on the training targets.
        arpa: A file to use in its place.
    """

    order: int = 4
    arpa: str | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.order <= 10:
            raise InputError(f"order must be from 1 to 10, got {self.order}")


@dataclass(frozen=True)
class SystemConfig:
    """The settings of any recipe that ends in a `Translator`.

    Args:
        weights: Changes to the weights that tuning starts from.
    """

    language_model: LanguageModelConfig = field(default_factory=LanguageModelConfig)
    parsing: ParserConfig = field(default_factory=ParserConfig)
    search: SearchConfig = field(default_factory=SearchConfig)
    tuning: TuningConfig = field(default_factory=TuningConfig)
    weights: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Config(SystemConfig):
    """The settings of `tensorsg train hiero`.

    Args:
        fast_alignment: Without a links file, align by the HMMs alone, as `align --fast` does.
        grammar: A file in cdec's format, to use in place of extracted rules.
        weights_file: cdec's weights, in its units, to start from in place of the defaults.
    """

    extraction: ExtractionConfig = field(default_factory=ExtractionConfig)
    fast_alignment: bool = False
    grammar: str | None = None
    weights_file: str | None = None


def links_stage(
    stages: Stages, data: TrainingData, hardware: Hardware | None = None, fast: bool = False
) -> Links:
    """The links that the user gave, or else the aligner's."""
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


def grammar_stage(
    stages: Stages, data: TrainingData, config: Config, hardware: Hardware | None = None
) -> Grammar:
    if config.grammar is not None:
        return checked_direction(read_grammar(config.grammar, data.encoding), config.grammar, data)
    links = links_stage(stages, data, hardware, config.fast_alignment)
    inputs = data.bitext, links, config.extraction
    saved = stages.run("grammar", inputs, lambda: extract_grammar(*inputs).to_saved())
    return Grammar.from_saved(*saved)


def tuning_stage(
    stages: Stages, name: str, system: Translator, dev: Development, config: TuningConfig
) -> Translator:
    """The system with weights tuned from its own, and with "dev_bleu" in its notes."""

    def make() -> Saved:
        decode = system.decoder.prepare(dev.source).decode
        return tune(decode, dev.references, system.weights, config, say)._asdict(), {}

    best = Tuned(**stages.run(name, (replace(system, notes={}), dev, config), make)[0])
    return replace(system, weights=best.weights, notes={**system.notes, "dev_bleu": best.bleu})


def tuned(
    stages: Stages, system: Translator, dev: Development | None, config: TuningConfig
) -> Translator:
    """`tuning_stage`, if there is a development set."""
    if dev is None:
        say("tuning: skipped, as there is no --dev; the model has the starting weights")
        return system
    system = tuning_stage(stages, "tuning", system, dev, config)
    say(f"dev BLEU {system.notes['dev_bleu']:.2f}")
    return system


def is_cost(values: np.ndarray) -> bool:
    """Whether a feature is minus a log probability."""
    return bool(len(values) and values.min() >= 0 and values.max() > 1e-4)


def assemble(grammar: Grammar, language_model: LanguageModel, config: SystemConfig) -> Translator:
    """A system with the weights that tuning starts from."""
    if not len(grammar):
        raise InputError("the grammar has no rules; are there any word links?")
    say(f"grammar: {len(grammar):,} rules")
    system = Translator(grammar, language_model, {}, config.parsing, config.search)
    names = system.decoder.feature_names  # which also refuses a grammar that cannot be parsed
    weights = {name: DEFAULT_WEIGHTS.get(name, 0.0) for name in names}
    for name in _LOG_PROBABILITIES:
        if name in grammar.feature_names and is_cost(grammar.feature(name)):
            say(f"{name} is a cost, as in cdec's grammars, so its weight starts negative")
            weights[name] *= -1
    weights |= config.weights
    weight_vector(weights, names)
    return replace(system, weights=weights, notes={"config": asdict(config)})


def untuned(
    stages: Stages, data: TrainingData, config: Config, hardware: Hardware | None = None
) -> Translator:
    """Run the stages before tuning."""
    language_model = language_model_stage(stages, data, config.language_model)
    system = assemble(grammar_stage(stages, data, config, hardware), language_model, config)
    chosen = DEFAULT_WEIGHTS | config.weights
    if config.weights_file is not None:
        chosen = cdec_weights(config.weights_file, [*system.weights], data.encoding)
        chosen |= config.weights
        system = replace(system, weights=dict.fromkeys(system.weights, 0.0) | chosen)
    if data.dev is None and (file := config.weights_file or config.grammar):
        warn_of_unweighted(system.grammar.feature_names, chosen, file)
    return system


@recipe
def train(
    data: TrainingData, config: Config, directory: PathLike, hardware: Hardware | None = None
) -> None:
    """Leave a `Translator` in `directory`."""
    stages = Stages(directory)
    system = untuned(stages, data, config, hardware)
    if is_main_process():
        tuned(stages, system, data.dev, config.tuning).save(directory)
