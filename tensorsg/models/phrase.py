"""Phrase-based translation (Koehn et al. 2003), from sentence pairs to a tuned system."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from tensorsg.data.text import InputError, PathLike
from tensorsg.decoding import translator
from tensorsg.decoding.phrase_decoder import PhraseDecoder, StackConfig
from tensorsg.decoding.tuning import TuningConfig
from tensorsg.decoding.weights import warn_of_unweighted
from tensorsg.grammar.moses import read_phrase_table, weighed_features
from tensorsg.grammar.phrase_table import REORDERING, SCORES, PhraseConfig, extract_phrase_table
from tensorsg.grammar.rules import Grammar
from tensorsg.models import pipeline
from tensorsg.models.hardware import Hardware, is_main_process
from tensorsg.models.recipes import TrainingData
from tensorsg.models.stages import Stages, recipe, say

LONGEST = translator.LONGEST

DEFAULT_WEIGHTS = {
    **dict.fromkeys(SCORES, 0.2),
    **dict.fromkeys(REORDERING, 0.3),
    "PhrasePenalty": 0.2,
    "WordPenalty": 1.0,
    "PassThrough": -10.0,
    "LanguageModel": 0.5,
    "Distortion": 0.3,
}
"""Moses's, except that a copied word costs less."""


@dataclass(frozen=True, eq=False)
class Translator(translator.Translator):
    """A phrase-based system, as the recipes phrase and sccm save it.

    It has the methods of [`Translator`][tensorsg.decoding.translator.Translator]. Its `grammar` is
    its phrase table, and `parsing` is not used. Beside the table's features it has PhrasePenalty,
    WordPenalty, PassThrough, LanguageModel, Distortion (minus the sum of the jumps), and the six of
    reordering. `decoder.prepare(text).lattices(weights)` yields a `PhraseLattice` for each
    sentence.

    Examples:
        >>> from tensorsg.decoding.language_model import kneser_ney
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> from tensorsg.models import phrase
        >>> table = Grammar.from_rules([Rule("X", ["red"], ["tinto"], {})])
        >>> system = phrase.Translator(table, kneser_ney("vino tinto"), {"LanguageModel": 1.0})
        >>> next(system.translate("red vino"))[0].words
        ['vino', 'tinto']
        >>> (lattice,) = system.decoder.prepare("red").lattices(system.weights)
        >>> lattice.target.sentence(0), lattice.spans[0].tolist()
        (['tinto'], [0, 1])
    """

    search: StackConfig = field(default_factory=StackConfig)

    KIND: ClassVar[str] = "phrase"
    SETTINGS: ClassVar[dict[str, Callable[..., Any]]] = {
        "weights": dict,
        "search": StackConfig,
        "notes": dict,
    }

    @cached_property
    def decoder(self) -> Any:
        return PhraseDecoder(self.grammar, self.language_model, self.search)


@dataclass(frozen=True)
class SystemConfig:
    """The settings of any recipe that ends in a phrase-based system.

    Args:
        language_model: Its order, or an ARPA file.
        extraction: Limits on phrase pairs.
        search: How widely the decoder searches.
        tuning: How the weights are tuned; by default with MERT.
        weights: Changes to the weights that tuning starts from.

    Examples:
        >>> from tensorsg.models import phrase
        >>> config = phrase.SystemConfig(weights={"Distortion": 0.6})
        >>> config.search.beam, config.tuning.method
        (100, 'mert')
    """

    language_model: pipeline.LanguageModelConfig = field(
        default_factory=pipeline.LanguageModelConfig
    )
    extraction: PhraseConfig = field(default_factory=PhraseConfig)
    search: StackConfig = field(default_factory=StackConfig)
    tuning: TuningConfig = field(default_factory=lambda: TuningConfig("mert"))
    weights: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Config(SystemConfig):
    """The settings of `tensorsg train phrase`, with those of `phrase.SystemConfig`.

    Args:
        fast_alignment: Without a links file, align by the HMMs alone, as `align --fast` does.
        phrase_table: A file in Moses's format, to use in place of extracted pairs.
        reordering_table: The msd-bidirectional-fe table that goes with it.

    Examples:
        >>> from tensorsg.models import phrase
        >>> phrase.Config(reordering_table="reordering.gz")
        Traceback (most recent call last):
        tensorsg.data.errors.InputError: reordering_table needs phrase_table
    """

    fast_alignment: bool = False
    phrase_table: str | None = None
    reordering_table: str | None = None

    def __post_init__(self) -> None:
        if self.reordering_table is not None and self.phrase_table is None:
            raise InputError("reordering_table needs phrase_table")


def table_stage(
    stages: Stages, data: TrainingData, config: Config, hardware: Hardware | None = None
) -> Grammar:
    if config.phrase_table is not None:
        table = read_phrase_table(config.phrase_table, config.reordering_table, data.encoding)
        if data.dev is None:
            chosen = DEFAULT_WEIGHTS | config.weights
            warn_of_unweighted(weighed_features(table), chosen, config.phrase_table)
        return pipeline.checked_direction(table, config.phrase_table, data)
    links = pipeline.links_stage(stages, data, hardware, config.fast_alignment)
    inputs = data.bitext, links, config.extraction
    saved = stages.run("phrase-table", inputs, lambda: extract_phrase_table(*inputs).to_saved())
    return Grammar.from_saved(*saved)


def system_stages(
    stages: Stages, data: TrainingData, table: Grammar, config: SystemConfig
) -> Translator:
    """Build a phrase-based system round any phrase table, such as one that your own model made.

    It adds the language model and the starting weights, and tunes them if `data` has a development
    set. The system is returned, and not saved.

    Raises:
        InputError: The table is empty or has a nonterminal, or `config.weights` names no feature.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> from tensorsg.models import phrase
        >>> from tensorsg.models.recipes import TrainingData
        >>> from tensorsg.models.stages import Stages
        >>> data = TrainingData(Bitext(*map(Text.from_sentences, ([["neko"]], [["cat"]]))))
        >>> table = Grammar.from_rules([Rule("X", ["neko"], ["cat"], {"EgivenF": -0.1})])
        >>> system = phrase.system_stages(Stages("model"), data, table, phrase.SystemConfig())
        >>> next(system.translate("neko"))[0].words
        ['cat']
    """
    if not len(table):
        raise InputError("the phrase table is empty; are there any word links?")
    say(f"phrase table: {len(table):,} pairs")
    language_model = pipeline.language_model_stage(stages, data, config.language_model)
    system = Translator(table, language_model, {}, search=config.search)
    system = pipeline.starting(system, DEFAULT_WEIGHTS, config.weights, config)
    return pipeline.tuned(stages, system, data.dev, config.tuning)


@recipe
def train(
    data: TrainingData, config: Config, directory: PathLike, hardware: Hardware | None = None
) -> None:
    """Train a phrase-based system (Koehn, Och and Marcu 2003), saved as a `phrase.Translator`.

    The stages are the links, the phrase table, the language model and, with `data.dev`, tuning.
    They resume as in `hiero.train`. The aligner runs on `hardware`.

    Raises:
        InputError: No pair can be extracted, or `directory` cannot take this kind of model.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.data.links import Links
        >>> from tensorsg.models import phrase
        >>> from tensorsg.models.recipes import TrainingData
        >>> pair = Bitext(*(Text.from_sentences([x.split()]) for x in ("red wine", "vino tinto")))
        >>> data = TrainingData(pair, links=Links.from_lists([[(0, 1), (1, 0)]]))
        >>> phrase.train(data, phrase.Config(), "model")
        >>> next(phrase.Translator.load("model").translate("wine"))[0].words
        ['vino']
    """
    stages = Stages(directory)
    table = table_stage(stages, data, config, hardware)
    if is_main_process():
        system_stages(stages, data, table, config).save(directory)
