"""`tensorsg train`."""

import importlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from tensorsg.cli import options
from tensorsg.cli.linked import given_links, links_file

if TYPE_CHECKING:
    from tensorsg.data.corpus import Bitext
    from tensorsg.models.recipes import Development

RECIPES = {
    "hiero": ("tensorsg.models.hiero", "scfg"),
    "em-scfg": ("tensorsg.models.em_scfg", "scfg"),
    "bootstrap": ("tensorsg.models.bootstrap", "scfg"),
    "phrase": ("tensorsg.models.phrase", "phrase"),
    "udsgi": ("tensorsg.models.udsgi", "udsgi"),
    "sccm": ("tensorsg.models.sccm", "phrase"),
    "qpdg": ("tensorsg.models.qpdg", "qpdg"),
    "dmv": ("tensorsg.models.dmv", "dmv"),
}
"""For each name that `tensorsg train` takes: the recipe's module, and the kind of model it saves.

The module has a dataclass `Config`, which `--config` fills, and a function
`train(data, config, directory, hardware)`.
"""


class _OneOrTwoFiles(click.Command):
    """Click has no option with one value or two, so a second file gets its own copy of the flag."""

    def parse_args(self, context: click.Context, args: list[str]) -> list[str]:
        recipes = [k for k, x in enumerate(args) if x in RECIPES]
        repeated = list(args)
        for k in reversed(range(len(args))):
            flag, joined, _ = args[k].partition("=")
            second = k + (1 if joined else 2)
            is_file = second < len(args) and (args[second] == "-" or args[second][:1] != "-")
            if flag in ("--train", "--dev") and is_file and recipes != [second]:
                repeated.insert(second, flag)
        return super().parse_args(context, repeated)


@click.command("train", cls=_OneOrTwoFiles)
@click.argument("recipe", type=click.Choice(list(RECIPES)))
@click.option(
    "--train",
    "training",
    type=options.INPUT,
    multiple=True,
    required=True,
    metavar="BITEXT | SRC TGT",
    help="Tokenised pairs: 'source ||| target' or tab-separated lines, or a file for each side, "
    "which may be CoNLL-U.",
)
@click.option(
    "--dev",
    type=options.INPUT,
    multiple=True,
    metavar="BITEXT | SRC TGT",
    help="Held-out pairs to tune on. Without them the model keeps its starting weights.",
)
@click.option(
    "--dev-reference",
    type=options.INPUT,
    multiple=True,
    metavar="TGT",
    help="Another translation of the --dev source; may be repeated.",
)
@click.option("--config", type=options.INPUT, metavar="YAML", help="Changes to the settings.")
@links_file
@click.option("--schedule", metavar="NAME", help="The steps of bootstrap, such as fstg_c_c_s2_itg.")
@click.option("-o", "--output", required=True, metavar="DIR", help="Where to save the model.")
@click.option(
    "--workers",
    type=click.IntRange(min=0),
    metavar="N",
    help="Processes that build forests ahead for each device. Default: 0 on the CPU, and for a "
    "GPU the spare cores, up to 8.",
)
@options.encoding
@options.hardware
def command(
    recipe: str,
    training: tuple[str, ...],
    dev: tuple[str, ...],
    dev_reference: tuple[str, ...],
    config: str | None,
    links: str | None,
    one_based: bool,
    schedule: str | None,
    output: str,
    workers: int | None,
    encoding: str | None,
    hardware: Any,
) -> None:
    """Train a system, running all of a recipe's stages.

    Run the same command again to resume: a finished stage is kept if its data and its settings are
    unchanged.
    """
    from tensorsg.cli.inputs import annotated
    from tensorsg.data.mistakes import Watch
    from tensorsg.data.saved import check_model_directory
    from tensorsg.data.sentences import pair_blocks, require_one_stdin, strictly
    from tensorsg.models.recipes import TrainingData, read_config

    if dev_reference and not dev:
        raise click.UsageError("--dev-reference needs --dev")
    if one_based and links is None:
        raise click.UsageError("--one-based describes the file of --links")
    if max(len(training), len(dev)) > 2:
        raise click.UsageError("--train and --dev each take one file, or two")
    if schedule is not None and recipe != "bootstrap":
        raise click.UsageError("only bootstrap takes --schedule")
    require_one_stdin(filter(None, [*training, *dev, *dev_reference, config, links]))
    home, kind = RECIPES[recipe]
    check_model_directory(output, kind)
    said: set[str] = set()
    bitext = annotated(strictly(Watch(training, said=said).over(pair_blocks(training, encoding))))
    held_out = _development(dev, dev_reference, bitext, encoding, said) if dev else None
    given = None if links is None else given_links(links, bitext, training[0], encoding, one_based)
    data = TrainingData(bitext, held_out, given, encoding)
    module = importlib.import_module(home)
    settings = read_config(module.Config, config)
    if schedule is not None:
        settings = replace(settings, schedule=schedule)
    with options.naming(training, "sentence"):  # in CoNLL-U it is not a line
        module.train(data, settings, output, replace(hardware, workers=workers))


def _development(
    paths: tuple[str, ...],
    more: tuple[str, ...],
    training: "Bitext",
    encoding: str | None,
    said: set[str],
) -> "Development":
    from tensorsg.cli.inputs import annotated
    from tensorsg.data.corpus import Text
    from tensorsg.data.mistakes import Watch, known_to
    from tensorsg.data.sentences import (
        pair_blocks,
        require_parallel,
        sentence_blocks,
        strictly,
        words_of,
    )
    from tensorsg.models.recipes import Development

    knows = known_to(training.source.vocabulary, training.target.vocabulary)
    swapped = "the languages of --dev seem swapped against --train's; exchange its two sides"
    dev = annotated(strictly(Watch(paths, knows, swapped, said).over(pair_blocks(paths, encoding))))
    references = [dev.target]
    for path in more:
        blocks = Watch([path], said=said).over(sentence_blocks(path, encoding))
        references.append(Text.from_sentences(map(words_of, strictly(blocks))))
    require_parallel([paths[-1], *more], [len(text) for text in references])
    return Development(dev.source, references)
