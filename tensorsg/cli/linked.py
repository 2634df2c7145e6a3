"""Text with its links, as the commands take them."""

import functools
from typing import TYPE_CHECKING, Any

import click

from tensorsg.cli import options

if TYPE_CHECKING:
    from tensorsg.data.corpus import Bitext
    from tensorsg.data.links import Links


def links_file(command: options.Command) -> options.Command:
    """Add --links and --one-based, which `given_links` reads."""
    links = click.option(
        "--links",
        type=options.INPUT,
        metavar="FILE",
        help="0-based i-j links for the pairs, in place of aligning them.",
    )
    one_based = click.option(
        "--one-based", is_flag=True, help="--links counts words from 1, not from 0."
    )
    return links(one_based(command))


def linked_text(command: options.Command) -> options.Command:
    """Add the text's files and the sources of links; the command gets `bitext` and `links`."""

    @click.argument("files", nargs=-1, type=options.INPUT, metavar="BITEXT | SRC TGT")
    @links_file
    @click.option("--model", metavar="DIR", help="Align the pairs with this saved aligner.")
    @options.encoding
    @functools.wraps(command)
    def with_text(
        files: tuple[str, ...],
        links: str | None,
        one_based: bool,
        model: str | None,
        encoding: str | None,
        **arguments: Any,
    ) -> Any:
        if not files:
            reason = ", since a saved aligner holds hashes in place of words" if model else ""
            raise click.UsageError(f"give the text, as BITEXT or as SRC TGT{reason}")
        if links is not None and model is not None:
            raise click.UsageError("give --links or --model, not both")
        if one_based and links is None:
            raise click.UsageError("--one-based describes the file of --links")
        return command(*_read(files, links, one_based, model, encoding), **arguments)

    return with_text


def _read(
    files: tuple[str, ...],
    links: str | None,
    one_based: bool,
    model: str | None,
    encoding: str | None,
) -> tuple["Bitext", "Links"]:
    from tensorsg.data.corpus import bitext_of
    from tensorsg.data.mistakes import Watch
    from tensorsg.data.sentences import pair_blocks, require_one_stdin, strictly
    from tensorsg.models.aligner import Aligner

    require_one_stdin([*files, links or ""])
    aligner = None if model is None else Aligner.load(model)
    swapped = "the languages seem swapped against the model's; exchange the two files or columns"
    watch = Watch(files) if aligner is None else Watch(files, aligner.knows, swapped)
    bitext = bitext_of(strictly(watch.over(pair_blocks(files, encoding))))
    if links is not None:
        return bitext, given_links(links, bitext, files[0], encoding, one_based)
    with options.naming(files):
        aligner = aligner or Aligner.train(bitext, progress=True)
        return bitext, aligner.align_corpus(bitext, progress=True)


def given_links(
    path: str, bitext: "Bitext", text: str, encoding: str | None, one_based: bool
) -> "Links":
    """The file of `--links`, checked against `bitext`, which was read from `text`."""
    from tensorsg.data.link_checks import check_given_links
    from tensorsg.data.links import looks_one_based, read_links
    from tensorsg.data.sentences import require_parallel
    from tensorsg.data.text import InputError, display_name

    links = read_links(path, encoding, one_based)
    require_parallel([text, path], [len(bitext), len(links)])
    if not one_based and looks_one_based(links):
        raise InputError(
            f"no index in {display_name(path)} is 0; --links must count from 0, or else use "
            "--one-based"
        )
    check_given_links(links, bitext, path)
    return links
