"""Hierarchical phrase-based translation (Chiang 2007), from sentence pairs to a tuned system."""

from dataclasses import dataclass, field, replace

from tensorsg.data.text import PathLike
from tensorsg.decoding.translator import Translator
from tensorsg.decoding.weights import cdec_weights, warn_of_unweighted
from tensorsg.grammar.cdec import read_grammar
from tensorsg.grammar.extraction import ExtractionConfig, extract_grammar
from tensorsg.grammar.rules import Grammar
from tensorsg.models.hardware import Hardware, is_main_process
from tensorsg.models.pipeline import (
    DEFAULT_WEIGHTS,
    SystemConfig,
    assemble,
    checked_direction,
    language_model_stage,
    links_stage,
    tuned,
)
from tensorsg.models.pipeline import LanguageModelConfig as LanguageModelConfig
from tensorsg.models.pipeline import tuning_stage as tuning_stage
from tensorsg.models.recipes import TrainingData
from tensorsg.models.stages import Stages, recipe


@dataclass(frozen=True)
class Config(SystemConfig):
    """The settings of `tensorsg train hiero`, with those of `pipeline.SystemConfig`.

    Args:
        extraction: Limits on the extracted rules.
        fast_alignment: Without a links file, align by the HMMs alone, as `align --fast` does.
        grammar: A file in cdec's format, to use in place of extracted rules.
        weights_file: cdec's weights, in its units, to start from in place of the defaults.

    Examples:
        >>> from tensorsg.models import hiero
        >>> config = hiero.Config(fast_alignment=True, weights={"Glue": -2.0})
        >>> config.language_model.order, config.tuning.method
        (4, 'risk')
    """

    extraction: ExtractionConfig = field(default_factory=ExtractionConfig)
    fast_alignment: bool = False
    grammar: str | None = None
    weights_file: str | None = None


def grammar_stage(
    stages: Stages, data: TrainingData, config: Config, hardware: Hardware | None = None
) -> Grammar:
    if config.grammar is not None:
        return checked_direction(read_grammar(config.grammar, data.encoding), config.grammar, data)
    links = links_stage(stages, data, hardware, config.fast_alignment)
    inputs = data.bitext, links, config.extraction
    saved = stages.run("grammar", inputs, lambda: extract_grammar(*inputs).to_saved())
    return Grammar.from_saved(*saved)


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
    """Train a hierarchical phrase-based system (Chiang 2007), and save it as a `Translator`.

    The stages are the language model, the links, the grammar and, with `data.dev`, tuning. A second
    run into `directory` keeps each stage whose inputs are unchanged. The aligner runs on
    `hardware`.

    Raises:
        InputError: No rule can be extracted, or `directory` cannot take this kind of model.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.data.links import Links
        >>> from tensorsg.decoding.translator import Translator
        >>> from tensorsg.models import hiero
        >>> from tensorsg.models.recipes import TrainingData
        >>> pair = Bitext(*(Text.from_sentences([x.split()]) for x in ("neko no me", "eye of cat")))
        >>> data = TrainingData(pair, links=Links.from_lists([[(0, 2), (1, 1), (2, 0)]]))
        >>> hiero.train(data, hiero.Config(), "model")
        >>> next(Translator.load("model").translate("Tama no me"))[0].words
        ['eye', 'of', 'Tama']
    """
    stages = Stages(directory)
    system = untuned(stages, data, config, hardware)
    if is_main_process():
        tuned(stages, system, data.dev, config.tuning).save(directory)
