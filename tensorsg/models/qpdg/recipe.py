"""`tensorsg train qpdg`: algorithm 2, and the system that it leaves."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any, ClassVar

from tensorsg.data.classes import induce_classes
from tensorsg.data.conllu import collect, heads_of
from tensorsg.data.corpus import Text
from tensorsg.data.errors import warn
from tensorsg.data.text import InputError, PathLike
from tensorsg.decoding.candidates import Translation
from tensorsg.decoding.phrase_decoder import PhraseDecoder
from tensorsg.decoding.tuning import TuningConfig
from tensorsg.models import dmv, phrase, pipeline
from tensorsg.models.dmv.recipe import parser_stage
from tensorsg.models.hardware import Hardware, is_main_process
from tensorsg.models.qpdg.decoder import ON_CPU, Decoder, FineConfig
from tensorsg.models.qpdg.dependencies import Dependencies, extract_dependencies
from tensorsg.models.qpdg.features import GROUPS
from tensorsg.models.recipes import TrainingData
from tensorsg.models.stages import Saved, Stages, recipe, say

_STARTING_WEIGHTS = dict(zip(GROUPS["TT"], (0.004, 0.001, 0.004, 0.001), strict=True))
"""Section 6's, for coarse weights whose absolute values sum to 1."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Translator(phrase.Translator):
    """`weights` are the fine model's. Source trees come from `source_parser` if there is one, and
    else from the `heads` of the sentences. `hardware`, where it parses, is not saved."""

    coarse_weights: Mapping[str, float]
    dependencies: Dependencies
    fine: FineConfig
    source_parser: dmv.DMV | None = None
    hardware: Hardware = field(default=ON_CPU, compare=False)

    KIND: ClassVar[str] = "qpdg"
    PARTS: ClassVar[dict[str, Any]] = phrase.Translator.PARTS | {
        "dependencies": Dependencies,
        "source_parser": dmv.DMV,
    }
    SETTINGS: ClassVar[dict[str, Callable[..., Any]]] = phrase.Translator.SETTINGS | {
        "coarse_weights": dict,
        "fine": FineConfig,
    }

    @cached_property
    def decoder(self) -> Any:
        coarse = PhraseDecoder(self.grammar, self.language_model, self.search)
        fine = self.dependencies, self.fine, self.source_parser
        return Decoder(coarse, self.coarse_weights, *fine, self.hardware)

    def _translate(self, batch: list[Sequence[str]], k: int) -> Iterator[list[Translation]]:
        """A sentence that is cut in pieces loses its tree."""
        unparsed = 0
        runs = groupby(
            batch, lambda x: len(x) <= phrase.LONGEST and bool(getattr(x, "heads", None))
        )
        for has_trees, run in runs:
            sentences = list(run)
            if has_trees:
                yield from self.decoder.decode(collect(sentences), self.weights, k)
            else:
                unparsed += sum(map(bool, sentences))
                yield from super()._translate(sentences, k)
        needs_trees = "T2T" in self.fine.features and self.source_parser is None
        if unparsed and needs_trees and not self._warned:  # a stream comes in many batches
            self._warned.add("trees")
            warn(
                f"{unparsed} line(s) have no source tree, so the tree-to-tree features that the "
                "model was tuned with are off for all such lines; give CoNLL-U"
            )

    @cached_property
    def _warned(self) -> set[str]:
        return set()


@dataclass(frozen=True)
class Config(phrase.Config):
    """The settings of `tensorsg train qpdg`, beside those of the phrase-based system.

    Args:
        fine_weights: Changes to the weights that the second tuning starts from.
        classes: How many word classes to induce for the target tree features.
        parse_source: Parse the source with a DMV over induced classes, in place of given trees.
        parse_target: Parse the target with a DMV even if it has trees.
    """

    fine: FineConfig = field(default_factory=FineConfig)
    fine_tuning: TuningConfig = field(default_factory=lambda: TuningConfig("mert", k_best=200))
    fine_weights: dict[str, float] = field(default_factory=dict)
    classes: int = 100
    parser: dmv.Config = field(default_factory=dmv.Config)
    parse_source: bool = False
    parse_target: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.classes < 1:
            raise InputError(f"classes must be positive, got {self.classes}")


def dependencies_stage(
    stages: Stages, data: TrainingData, config: Config, hardware: Hardware | None = None
) -> Dependencies:
    links = pipeline.links_stage(stages, data, hardware, config.fast_alignment)
    target, parser = data.bitext.target, None
    if config.parse_target or heads_of(target) is None:
        parser = parser_stage(stages, "target", target, config.parser, hardware)

    def make() -> Saved:
        heads = heads_of(parser.parse(target) if parser else target)
        assert heads is not None
        classes = induce_classes(target, config.classes)
        return extract_dependencies(
            data.bitext, links, heads, classes, config.extraction
        ).to_saved()

    inputs = data.bitext, links, parser, config.classes, config.extraction
    return Dependencies.from_saved(*stages.run("dependencies", inputs, make))


def assemble(
    baseline: phrase.Translator,
    dependencies: Dependencies,
    config: Config,
    source_parser: dmv.DMV | None = None,
) -> Translator:
    """A system with the weights that the second tuning starts from."""
    system = Translator(
        baseline.grammar,
        baseline.language_model,
        {},
        search=baseline.search,
        coarse_weights=baseline.weights,
        dependencies=dependencies,
        fine=config.fine,
        source_parser=source_parser,
    )
    scale = sum(map(abs, baseline.weights.values()))
    defaults = {name: scale * x for name, x in _STARTING_WEIGHTS.items()} | dict(baseline.weights)
    return pipeline.starting(system, defaults, config.fine_weights, config)


@recipe
def train(
    data: TrainingData, config: Config, directory: PathLike, hardware: Hardware | None = None
) -> None:
    """Leave a `Translator` in `directory`."""
    stages, source, parser = Stages(directory), data.bitext.source, None
    data = replace(data, links=pipeline.links_stage(stages, data, hardware, config.fast_alignment))
    if "T2T" in config.fine.features and config.parse_source:
        plain = Text(source.ids, source.offsets, source.vocabulary)
        parser = parser_stage(stages, "source", plain, config.parser, hardware)
    elif (
        "T2T" in config.fine.features and heads_of(data.dev.source if data.dev else source) is None
    ):
        say("tree-to-tree features: off, as the source has no trees")
        kept = tuple(group for group in config.fine.features if group != "T2T")
        config = replace(config, fine=replace(config.fine, features=kept))
    dependencies = dependencies_stage(stages, data, config, hardware)
    table = phrase.table_stage(stages, data, config, hardware)
    if is_main_process():
        baseline = phrase.system_stages(stages, data, table, config)
        system = assemble(baseline, dependencies, config, parser)
        system = replace(system, hardware=hardware or Hardware())
        if data.dev is not None:
            tuned = pipeline.tuning_stage(
                stages, "fine-tuning", system, data.dev, config.fine_tuning
            )
            weights, score = tuned.weights, tuned.notes["dev_bleu"]
            if score < baseline.notes["dev_bleu"]:  # the second tuning starts below the baseline
                say("the tree features did not help on the development set, so their weights are 0")
                weights = dict.fromkeys(weights, 0.0) | dict(baseline.weights)
                score = baseline.notes["dev_bleu"]
            say(f"dev BLEU {score:.2f}")
            system = replace(system, weights=weights, notes={**tuned.notes, "dev_bleu": score})
        system.save(directory)
