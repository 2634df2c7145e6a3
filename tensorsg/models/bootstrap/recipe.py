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
    """The settings of `tensorsg train bootstrap`.

    Args:
        schedule: The steps, named as in the paper.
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
    """Leave a `Translator` and a `Biparser` in `directory`."""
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
