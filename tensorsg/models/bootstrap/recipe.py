"""`tensorsg train bootstrap`: a schedule's stages, a language model, and tuning."""

from dataclasses import dataclass, field, replace

from tensorsg.data.text import InputError, PathLike
from tensorsg.decoding.language_model import LanguageModel
from tensorsg.decoding.translator import Translator
from tensorsg.models import pipeline
from tensorsg.models.bootstrap.biparser import Biparser
from tensorsg.models.bootstrap.schedule import Induction, InductionConfig, parse
from tensorsg.models.bootstrap.translation import START, WEIGHTS, RulesConfig, decoder_rules
from tensorsg.models.hardware import Hardware, is_main_process
from tensorsg.models.recipes import TrainingData
from tensorsg.models.stages import Stages, recipe


@dataclass(frozen=True)
class Config(pipeline.SystemConfig):
    """The settings of `tensorsg train bootstrap`, with those of `pipeline.SystemConfig`.

    Args:
        schedule: Steps joined by `_`, as in table 1 of Saers, Addanki and Wu (2012). The first is
            `fstg`, `ltg` or `itg`. Then `c` chunks, `s2`, `s3` and so on split each symbol, and
            `ltg`, `cltg` and `itg` move to a richer formalism.
        induction: How each step is taken.
        rules: Which of the grammar the decoder gets.

    Raises:
        InputError: A step is unknown or out of order, or the splits make over 64 symbols.

    Examples:
        >>> from tensorsg.models.bootstrap import Config
        >>> Config(schedule="itg_ltg")
        Traceback (most recent call last):
        tensorsg.data.errors.InputError: the schedule 'itg_ltg' cannot take the step ltg after itg;
        ...
    """

    schedule: str = "fstg_ltg_itg"
    induction: InductionConfig = field(default_factory=InductionConfig)
    rules: RulesConfig = field(default_factory=RulesConfig)

    def __post_init__(self) -> None:
        parse(self.schedule)


def untuned(model: Biparser, language_model: LanguageModel, config: Config) -> Translator:
    """A grammar's translation system, with the weights that tuning starts from."""
    parsing = replace(config.parsing, start=config.parsing.start or [START])
    config = replace(config, parsing=parsing, weights=WEIGHTS | config.weights)
    return pipeline.assemble(decoder_rules(model, config.rules), language_model, config)


@recipe
def train(
    data: TrainingData, config: Config, directory: PathLike, hardware: Hardware | None = None
) -> None:
    """Induce a transduction grammar from sentence pairs alone (Saers, Addanki and Wu 2012).

    It leaves a `Translator` and a `Biparser` in `directory`. Each step of the schedule is saved as
    a stage, so schedules that begin alike share their first steps. EM runs on `hardware`.

    Raises:
        InputError: `data` has links, which this recipe cannot use, or no pair within `max_words`.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.decoding.translator import Translator
        >>> from tensorsg.models.bootstrap import Config, train
        >>> from tensorsg.models.recipes import TrainingData
        >>> sides = ["gato", "perro", "el gato", "el perro"], ["cat", "dog", "the cat", "the dog"]
        >>> pairs = Bitext(*(Text.from_sentences(map(str.split, side)) for side in sides))
        >>> train(TrainingData(pairs), Config(schedule="fstg"), "model")
        >>> next(Translator.load("model").translate("el gato"))[0].words
        ['the', 'cat']
    """
    if data.links is not None:
        raise InputError("bootstrap learns from the text alone, so it takes no --links")
    stages = Stages(directory)
    language_model = pipeline.language_model_stage(stages, data, config.language_model)
    model = Induction(stages, data.bitext, config.induction, hardware).run(config.schedule)
    if is_main_process():
        system = untuned(model, language_model, config)
        system = pipeline.tuned(stages, system, data.dev, config.tuning)
        model.save(directory)
        system.save(directory)
