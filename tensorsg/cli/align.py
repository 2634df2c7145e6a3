"""`tensorsg align`."""

import importlib
import io
import json
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from tensorsg.cli import options
from tensorsg.data.text import InputError, open_output, warn

if TYPE_CHECKING:
    from tensorsg.data.corpus import Bitext
    from tensorsg.data.links import Links
    from tensorsg.models.hardware import Hardware

_SYSTEMS = {
    "aligner": ("tensorsg.models.aligner", "Aligner"),
    "scfg": ("tensorsg.models.bootstrap", "Biparser"),
    "phrase": ("tensorsg.models.sccm", "SCCM"),
}
"""The class for each kind of saved model. It has `load(directory)`, and what that returns has
`align_corpus(bitext, progress=...) -> Links` and `knows(side, words)`. `--fast`, `--format json`,
`--threshold`, `--encoder` and the hardware flags need an `Aligner`."""
_LONG, _BLOCK = 100, 10_000
_NO_RECORD = json.dumps({"links": [], "posteriors": [], "score": None, "tree": None}) + "\n"


class _Style(NamedTuple):
    form: str
    threshold: float | None


@click.command("align")
@click.argument("files", nargs=-1, required=True, type=options.INPUT, metavar="BITEXT | SRC TGT")
@options.output
@options.save
@click.option(
    "--model",
    metavar="DIR",
    help="Align each line as it comes, with this saved model and on one device.",
)
@click.option(
    "--supervised",
    type=options.INPUT,
    metavar="GOLD.tsv",
    help="Also learn from these lines of source TAB target TAB links.",
)
@click.option(
    "--dictionary",
    type=options.INPUT,
    metavar="FILE",
    help="Also learn from these lines of a source word and a target word.",
)
@click.option(
    "--encoder",
    metavar="NAME_OR_DIR",
    help="Add a pretrained encoder, such as google-bert/bert-base-multilingual-cased. "
    "--supervised fine-tunes it. With --model, where that model's encoder has moved.",
)
@click.option(
    "--layer",
    type=click.IntRange(1),
    metavar="N",
    help="The encoder's layer to use, from 1. By default it is two thirds of the way up: 8 of 12. "
    "Higher layers are not loaded.",
)
@click.option(
    "--fine-tune",
    is_flag=True,
    help="Fine-tune the encoder without labels, on the aligner's own confident links.",
)
@click.option(
    "--fast",
    is_flag=True,
    help="Use the HMMs alone, without the ITG or torch. With --model, skip that model's ITG.",
)
@click.option(
    "--threshold",
    type=float,
    metavar="P",
    help="Keep links with a higher posterior. Raise it for precision, or lower it for recall. "
    "The default is 0.35, or 0.45 with --fast; with an encoder, each pair has its own.",
)
@click.option(
    "--format",
    "form",
    type=click.Choice(["links", "words", "json"]),
    default="links",
    show_default=True,
    help="words gives the linked words themselves. json adds link posteriors, a score for corpus "
    "filtering and the ITG tree.",
)
@options.one_based
@options.encoding
@options.hardware
def command(
    files: tuple[str, ...],
    output: str | None,
    save: str | None,
    model: str | None,
    supervised: str | None,
    dictionary: str | None,
    encoder: str | None,
    layer: int | None,
    fine_tune: bool,
    fast: bool,
    threshold: float | None,
    form: str,
    one_based: bool,
    encoding: str | None,
    hardware: "Hardware",
) -> None:
    """Align the words of tokenised sentence pairs.

    BITEXT has 'source ||| target' or tab-separated lines; SRC and TGT may be CoNLL-U. The output
    has a line of 0-based source-target links, such as '0-0 1-2 2-1', for each pair.
    """
    devices = hardware.devices
    is_single = hardware.num_nodes == 1 == (len(devices) if isinstance(devices, list) else devices)
    if model is not None and (
        save or supervised or dictionary or layer or fine_tune or not is_single
    ):
        raise click.UsageError(
            "--model trains nothing, so it takes no --save, --supervised, --dictionary, --layer or "
            "--fine-tune, and uses one device"
        )
    if fast and (supervised or encoder is not None):
        raise click.UsageError("--supervised and --encoder need the ITG, which --fast leaves out")
    if (layer or fine_tune) and encoder is None:
        raise click.UsageError("--layer and --fine-tune need --encoder")
    if threshold is not None and not 0 < threshold < 1:
        raise click.UsageError("--threshold must be a probability between 0 and 1")
    if one_based and not supervised:
        raise click.UsageError("--one-based describes the file of --supervised")
    style = _Style(form, threshold)
    if model is not None:
        return _serve(_load(model, fast, encoder, style, hardware), files, style, output, encoding)

    from tensorsg.data.corpus import bitext_of, require_one_stdin
    from tensorsg.data.link_checks import check_given_links
    from tensorsg.data.links import read_labelled
    from tensorsg.data.mistakes import Watch, known_to, warn_if_swapped
    from tensorsg.data.saved import check_model_directory
    from tensorsg.data.sentences import pair_blocks, strictly
    from tensorsg.models.aligner import Aligner
    from tensorsg.models.aligner.dictionary import read_dictionary
    from tensorsg.models.aligner.pairs import as_bitext
    from tensorsg.models.hardware import is_main_process

    require_one_stdin([*files, supervised or "", dictionary or ""])
    if save is not None:
        check_model_directory(save, "aligner")
    entries = read_dictionary(dictionary, encoding) if dictionary else None
    bitext = bitext_of(strictly(Watch(files).over(pair_blocks(files, encoding))))
    labelled = None
    if supervised:
        text, gold = labelled = read_labelled(supervised, encoding, one_based)
        with options.naming([supervised]):
            as_bitext(text)
        check_given_links(gold.possible, text, supervised)
        knows = known_to(bitext.source.vocabulary, bitext.target.vocabulary)
        swapped = f"the languages seem swapped against {supervised}; exchange the text's two sides"
        warn_if_swapped(text, knows, swapped)
    with options.naming(files):
        system = Aligner.train(
            bitext,
            labelled=labelled,
            fast=fast,
            hardware=hardware,
            progress=True,
            dictionary=entries,
            encoder=encoder,
            layer=layer,
            fine_tune=fine_tune,
        )
        if save is not None and is_main_process():
            system.save(save)
        _write(system, bitext, style, output)
    if encoder is None:
        _warn_of_long(int((_longest(bitext) > _LONG).sum()))


def _longest(bitext: "Bitext") -> Any:
    return bitext.source.lengths.clip(min=bitext.target.lengths)


def _warn_of_long(pairs: int) -> None:
    if pairs:
        warn(f"{pairs} pair(s) have over {_LONG} words; the HMMs alone chose their overall order")


def _load(
    directory: str, fast: bool, encoder: str | None, style: _Style, hardware: "Hardware"
) -> Any:
    from tensorsg.data.saved import model_kind

    kind = model_kind(directory)
    if kind not in _SYSTEMS:
        raise InputError(f"{directory} holds a model of kind {kind!r}, which does not align")
    module, name = _SYSTEMS[kind]
    system = getattr(importlib.import_module(module), name)
    if kind == "aligner":
        return system.load(directory, fast=fast, hardware=hardware, encoder=encoder)
    if fast or style.form == "json":
        raise InputError(f"a model of kind {kind!r} takes neither --fast nor --format json")
    if encoder is not None or style.threshold is not None:
        raise InputError(f"a model of kind {kind!r} takes neither --encoder nor --threshold")
    if hardware.accelerator not in ("auto", "cpu"):
        raise InputError(f"a model of kind {kind!r} aligns on the CPU; leave out --accelerator")
    return system.load(directory)


def _serve(
    system: Any, files: tuple[str, ...], style: _Style, output: str | None, encoding: str | None
) -> None:
    from tensorsg.cli.inputs import annotated
    from tensorsg.cli.serving import Server
    from tensorsg.data.mistakes import Watch
    from tensorsg.data.sentences import pair_blocks
    from tensorsg.models.aligner import Aligner
    from tensorsg.models.aligner.pairs import LONGEST
    from tensorsg.models.hardware import is_main_process

    server, long = Server(files, _NO_RECORD if style.form == "json" else "\n"), 0
    limit = math.inf if hasattr(system, "biparse") else LONGEST  # a biparser cuts long pairs up

    def answer(pairs: list[Any], numbers: list[int]) -> Iterator[str]:
        nonlocal long
        bitext = annotated(pairs)
        lengths = _longest(bitext)
        fits = lengths <= limit
        possible = bitext if fits.all() else bitext.select(fits)
        found = _lines(system, possible, style, False)
        for k, length in enumerate(lengths.tolist()):
            if length > limit:
                fault = f"{length:,} words, where the aligner takes at most {LONGEST:,}"
                server.report(numbers[k], fault, side=int(bitext.source.lengths[k] < length))
            yield server.nothing if length > limit else next(found)
            long += _LONG < length <= limit

    if not is_main_process():
        return
    blocks = pair_blocks(files, encoding, serving=True)
    swapped = (
        "the languages seem swapped against the model's; exchange the two files or columns, or "
        "train a model in this direction"
    )
    blocks = Watch(files, system.knows, swapped).over(blocks)
    server.run(blocks, answer, output, "aligning", server.size(encoding))
    if isinstance(system, Aligner) and system.encoder is None:
        _warn_of_long(long)


def _write(system: Any, bitext: "Bitext", style: _Style, output: str | None) -> None:
    """Each process aligns a run of lines, and the main one writes them all."""
    from tensorsg.models.hardware import is_main_process, rank_and_world_size

    rank, processes = rank_and_world_size()
    if processes > 1:
        start, end = (len(bitext) * k // processes for k in (rank, rank + 1))
        bitext = bitext.select(slice(start, end))
    lines = _lines(system, bitext, style, True)
    if processes > 1:
        from tensorsg.models.training import gather_from_ranks

        lines = iter(gather_from_ranks("".join(lines)))
    if is_main_process():
        with open_output(output) as file:
            file.writelines(lines)


def _lines(system: Any, bitext: "Bitext", style: _Style, progress: bool) -> Iterator[str]:
    from tensorsg.models.aligner.model import linked_words

    given: dict[str, Any] = {"progress": progress}
    if style.threshold is not None:
        given["threshold"] = style.threshold
    if style.form == "json":
        return _json_lines(system.analyse(bitext, trees=True, **given), bitext)
    links = system.align_corpus(bitext, **given)
    if style.form == "words":
        return ("\t".join(map(" ".join, x)) + "\n" for x in linked_words(bitext, links))
    return _link_lines(links)


def _link_lines(links: "Links") -> Iterator[str]:
    from tensorsg.data.links import write_links

    for start in range(0, len(links), _BLOCK):
        lines = io.StringIO()
        write_links(links.select(slice(start, start + _BLOCK)), lines)
        yield from lines.getvalue().splitlines(keepends=True)


def _json_lines(analyses: Iterator[Any], bitext: "Bitext") -> Iterator[str]:
    for k, found in enumerate(analyses):
        record = {
            "links": found.links,
            "posteriors": [round(float(found.posteriors[link]), 3) for link in found.links],
            "score": round(found.score, 4) if math.isfinite(found.score) else None,
            "tree": found.tree.format(bitext.source.sentence(k), bitext.target.sentence(k)),
        }
        # Some readers end a line at these, and JSON leaves them unescaped.
        yield json.dumps(record, ensure_ascii=False).translate(_LINE_BREAKS) + "\n"


_LINE_BREAKS = {code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029)}
