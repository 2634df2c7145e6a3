"""`tensorsg train dmv`: a parser for each side of a bitext."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.classes import induce_classes
from tensorsg.data.conllu import ROOT, heads_of, tags_of, write_conllu
from tensorsg.data.corpus import Text, offsets_of
from tensorsg.data.text import InputError, PathLike
from tensorsg.models.dmv.model import DMV, LONGEST, is_punctuation
from tensorsg.models.hardware import Hardware, is_main_process
from tensorsg.models.recipes import TrainingData
from tensorsg.models.stages import Saved, Stages, recipe, say


@dataclass(frozen=True)
class Config:
    """The settings of `tensorsg train dmv`.

    Args:
        iterations: Of EM.
        max_words: Longer sentences, not counting punctuation, are parsed but not trained on.
        classes: How many word classes to induce for text that has no tags.
        leaf_tags: Tags that take no dependents; by default Universal Dependencies' function words.
        root_tags: The only tags that the concave start allows at the root, if any of them occurs.
    """

    iterations: int = 20
    max_words: int = 15
    classes: int = 30
    leaf_tags: tuple[str, ...] = ("ADP", "AUX", "CCONJ", "DET", "PART", "SCONJ")
    root_tags: tuple[str, ...] = ("VERB",)

    def __post_init__(self) -> None:
        if min(self.iterations, self.classes) < 1 or not 1 <= self.max_words <= LONGEST:
            raise InputError(
                f"iterations and classes must be positive, and max_words 1 to {LONGEST}"
            )


def induce(text: Text, config: Config, hardware: Hardware | None = None) -> DMV:
    """Train over the text's tags, or else over induced classes. Its trees are not read."""
    from tensorsg.models.dmv.em import ValenceEM, concave_start  # Lightning is slow to import
    from tensorsg.models.training import make_trainer

    tags, classes = tags_of(text), None
    if tags is None:
        classes = induce_classes(text, config.classes)
        tags = classes.tag(text)
    is_word = ~is_punctuation(text)
    tags = Text(tags.ids[is_word], offsets_of(is_word)[tags.offsets], tags.vocabulary)
    tags = tags.select(tags.lengths <= config.max_words)
    if not len(tags.ids):
        raise InputError(
            f"no sentence has 1 to {config.max_words} words; raise the DMV's max_words"
        )
    start = concave_start(tags, config.leaf_tags, config.root_tags)
    module = ValenceEM(tags, start, config.leaf_tags)
    make_trainer(hardware, config.iterations, "DMV").fit(module)
    return DMV(tags.vocabulary, tuple(x.numpy(force=True) for x in module.tables()), classes)


def parser_stage(
    stages: Stages, name: str, text: Text, config: Config, hardware: Hardware | None = None
) -> DMV:
    def make() -> Saved:
        return induce(text, config, hardware).to_saved()

    return DMV.from_saved(*stages.run(f"{name}-dmv", (text, config), make))


def attachment_accuracy(heads: Array | None, gold: Text) -> float:
    """The percentage of tokens, punctuation aside, that have their gold head."""
    return 100 * float(np.mean(heads == heads_of(gold), where=~is_punctuation(gold)))


def next_word_heads(text: Text) -> Array:
    """The baseline in which each token depends on the next, and the last is the root."""
    following = np.arange(len(text.ids)) - np.repeat(text.offsets[:-1], text.lengths) + 1
    return np.where(following == np.repeat(text.lengths, text.lengths), ROOT, following)


@recipe
def train(
    data: TrainingData, config: Config, directory: PathLike, hardware: Hardware | None = None
) -> None:
    """Leave a `DMV` in `directory`/source and /target, and the training text as they parse it."""
    stages = Stages(directory)
    held_out = (data.dev.source, data.dev.references[0]) if data.dev else (None, None)
    texts = {"source": data.bitext.source, "target": data.bitext.target}
    # All training comes first, since other processes wait for this one for only half an hour.
    parsers = [parser_stage(stages, name, text, config, hardware) for name, text in texts.items()]
    if not is_main_process():
        return
    for (name, text), parser, dev in zip(texts.items(), parsers, held_out, strict=True):
        parser.save(Path(directory, name))
        write_conllu(parser.parse(text), Path(directory, f"{name}.conllu"))
        if dev is not None and heads_of(dev) is not None:
            found = attachment_accuracy(parser.parse(dev).heads, dev)
            baseline = attachment_accuracy(next_word_heads(dev), dev)
            say(f"{name}: dev attachment accuracy {found:.1f} (next word: {baseline:.1f})")
