"""`tensorsg train sccm`: starting links, the chain, its outputs, and a phrase-based system."""

from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from tensorsg.data.corpus import Bitext, require_parallel
from tensorsg.data.links import Links, check_links, read_links, write_links
from tensorsg.data.text import InputError, PathLike, open_output
from tensorsg.models import phrase
from tensorsg.models.aligner import Aligner
from tensorsg.models.hardware import Hardware, is_main_process
from tensorsg.models.recipes import Development, TrainingData
from tensorsg.models.sccm.chain import Chain, SamplerConfig
from tensorsg.models.sccm.lexical import lexicon_of
from tensorsg.models.sccm.model import SCCM, Features, ModelConfig, Sample
from tensorsg.models.sccm.readout import trees_of
from tensorsg.models.sccm.seeds import Seeds
from tensorsg.models.sccm.tags import split_tags
from tensorsg.models.stages import Saved, Stages, recipe

_PHRASE_WORDS = 5


@dataclass(frozen=True)
class Config(phrase.SystemConfig):
    """The settings of `tensorsg train sccm`.

    Args:
        reverse_links: A file with the other direction of `--links`, source index first.
        fast_alignment: Train the aligner's HMMs alone, as `align --fast` does.
    """

    model: ModelConfig = field(default_factory=ModelConfig)
    sampler: SamplerConfig = field(default_factory=SamplerConfig)
    reverse_links: str | None = None
    fast_alignment: bool = False


def _given_seeds(data: TrainingData, reverse_path: str | None) -> Seeds | None:
    if reverse_path is None:
        return None if data.links is None else Seeds.from_links(data.links)
    if data.links is None:
        raise InputError("reverse_links needs --links, with the forward direction")
    reverse = read_links(reverse_path, data.encoding)
    require_parallel(["--links", reverse_path], [len(data.links), len(reverse)])
    check_links(reverse, data.bitext, reverse_path)
    return Seeds.from_directions(data.links, reverse)


def _aligner_stage(stages: Stages, bitext: Bitext, fast: bool, hardware: Hardware) -> Aligner:
    """Even with given links there must be an aligner, to prune new text."""
    folder, trained = stages.directory / "aligner-model", []

    def make() -> Saved:
        trained.append(Aligner.train(bitext, fast=fast, hardware=hardware, progress=True))
        if is_main_process():
            trained[0].save(folder)
        return {}, {}

    stages.run("aligner", (bitext, fast), make)
    return trained[0] if trained else Aligner.load(folder, hardware=hardware)


def _seeds_stage(stages: Stages, aligner: Aligner, bitext: Bitext, config: Config) -> Seeds:
    def make() -> Saved:
        seeds = Seeds.from_aligner(aligner, bitext, config.model.confidence, progress=True)
        return {}, {f"{k}.{n}": x for k, y in seeds._asdict().items() for n, x in asdict(y).items()}

    inputs = bitext, config.fast_alignment, config.model.confidence
    arrays = stages.run("starting-links", inputs, make)[1]
    return Seeds._make(Links(arrays[f"{k}.pairs"], arrays[f"{k}.offsets"]) for k in Seeds._fields)


def run_chain(chain: Chain, hardware: Hardware | None = None) -> None:
    if chain.config.batch == 1:
        return chain.run()
    from tensorsg.models.sccm.batched import run_batched  # Lightning is slow to import

    run_batched(chain, hardware)


def _write_outputs(chain: Chain, bitext: Bitext, links: Links, directory: PathLike) -> None:
    with open_output(Path(directory, "links.txt")) as file:
        write_links(links, file)
    phrases: Counter[tuple[str, str]] = Counter()
    with open_output(Path(directory, "trees.txt")) as file:
        for k, tree in enumerate(trees_of(chain.state.spans, chain.state.seating.B)):
            source, target = bitext.source.sentence(k), bitext.target.sentence(k)
            print(tree.format(source, target) if tree else "", file=file)
            pending = [tree] if tree else []
            while pending:
                node = pending.pop()
                pending += node.children
                e, f = source[slice(*node.src)], target[slice(*node.tgt)]
                if node.children and e and f and max(len(e), len(f)) <= _PHRASE_WORDS:
                    phrases[" ".join(e), " ".join(f)] += 1
    with open_output(Path(directory, "phrases.tsv")) as file:
        file.writelines(f"{n}\t{e}\t{f}\n" for (e, f), n in phrases.most_common() if n > 1)
    with open_output(Path(directory, "sweeps.tsv")) as file:
        print("sweep\tacceptance\tlog_joint", file=file)
        for number, row in enumerate(chain.history, 1):
            print(f"{number}\t{row['acceptance']:.4f}\t{row['log_joint']:.1f}", file=file)


@recipe
def train(
    data: TrainingData, config: Config, directory: PathLike, hardware: Hardware | None = None
) -> None:
    """Leave a `Translator`, an `SCCM` and the training text's trees and links in `directory`."""
    hardware, stages = hardware or Hardware(), Stages(directory)
    config.sampler.check(hardware)
    bitext = Bitext(split_tags(data.bitext.source), split_tags(data.bitext.target))
    dev = data.dev and Development(
        split_tags(data.dev.source), [split_tags(x) for x in data.dev.references]
    )
    seeds = _given_seeds(data, config.reverse_links)
    aligner = _aligner_stage(stages, bitext, config.fast_alignment, hardware)
    features = Features.train(bitext, config.model, lexicon_of(aligner))
    seeds = seeds or _seeds_stage(stages, aligner, bitext, config)
    chain = Chain(bitext, seeds, features, config.sampler, stages)
    run_chain(chain, hardware)
    if is_main_process():
        last = Sample.of(chain.state, chain.outcomes)
        model = SCCM(features, last, features.sides(bitext), chain.links(), aligner)
        model.save(directory)
        links = model.align_corpus(bitext)  # a repeated pair gets the links of its first copy
        _write_outputs(chain, bitext, links, directory)
        del chain
        data = replace(data, bitext=bitext, dev=dev, links=links)
        table = phrase.table_stage(stages, data, phrase.Config(extraction=config.extraction))
        phrase.system_stages(stages, data, table, config).save(directory)
