"""`tensorsg align`."""

import importlib
import io
import json
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from tensorsg.cli import options
from tensorsg.data.text import InputError, open_output, warn

if TYPE_CHECKING:
    from tensorsg.data.corpus import Bitext
    from tensorsg.models.hardware import Hardware

_SYSTEMS = {
    "aligner": ("tensorsg.models.aligner", "Aligner"),
    "scfg": ("tensorsg.models.bootstrap", "Biparser"),
    "phrase": ("tensorsg.models.sccm", "SCCM"),
}
"""The class for each kind of saved model. It has `load(directory)`, and what that returns has
`align_corpus(bitext, progress=...) -> Links` and `knows(side, words)`. `--fast`, `--format json`
and the hardware flags need an `Aligner`."""
_LONG = 100
_NO_RECORD = json.dumps({"links": [], "posteriors": [], "score": None, "tree": None}) + "\n"


@click.command("align")
@click.argument("files", nargs=-1, required=True, type=options.INPUT, metavar="BITEXT | SRC TGT")
@options.output
@options.save
@click.option("--model", metavar="DIR", help="Align each line as it comes, with this saved model.")
@click.option(
    "--supervised",
    type=options.INPUT,
    metavar="GOLD.tsv",
    help="Also learn from these lines of source TAB target TAB links.",
)
@click.option("--fast", is_flag=True, help="Use the HMMs alone, without the ITG.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["links", "json"]),
    default="links",
    show_default=True,
    help="json adds link posteriors, a score for corpus filtering and the ITG tree.",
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
    fast: bool,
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
    if model is not None and (save or supervised or not is_single):
        raise click.UsageError(
            "--model trains nothing, so it takes no --save or --supervised, and uses one device"
        )
    if fast and supervised:
        raise click.UsageError("--supervised trains the ITG, which --fast leaves out")
    if one_based and not supervised:
        raise click.UsageError("--one-based describes the file of --supervised")
    if model is not None:
        return _serve(_load(model, fast, form, hardware), files, form, output, encoding)

    from tensorsg.data.corpus import bitext_of, require_one_stdin
    from tensorsg.data.link_checks import check_given_links
    from tensorsg.data.links import read_labelled
    from tensorsg.data.mistakes import Watch, known_to, warn_if_swapped
    from tensorsg.data.saved import check_model_directory
    from tensorsg.data.sentences import pair_blocks, strictly
    from tensorsg.models.aligner import Aligner
    from tensorsg.models.aligner.pairs import as_bitext
    from tensorsg.models.hardware import is_main_process

    require_one_stdin([*files, supervised or ""])
    if save is not None:
        check_model_directory(save, "aligner")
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
            bitext, labelled=labelled, fast=fast, hardware=hardware, progress=True
        )
        if save is not None and is_main_process():
            system.save(save)
        _write(system, bitext, form, output)
    _warn_of_long(int((_longest(bitext) > _LONG).sum()))


def _longest(bitext: "Bitext") -> Any:
    return bitext.source.lengths.clip(min=bitext.target.lengths)


def _warn_of_long(pairs: int) -> None:
    if pairs:
        warn(f"{pairs} pair(s) have over {_LONG} words; the HMMs alone chose their overall order")


def _load(directory: str, fast: bool, form: str, hardware: "Hardware") -> Any:
    from tensorsg.data.saved import model_kind

    kind = model_kind(directory)
    if kind not in _SYSTEMS:
        raise InputError(f"{directory} holds a model of kind {kind!r}, which does not align")
    module, name = _SYSTEMS[kind]
    system = getattr(importlib.import_module(module), name)
    if kind == "aligner":
        return system.load(directory, fast=fast, hardware=hardware)
    if fast or form != "links":
        raise InputError(f"a model of kind {kind!r} takes neither --fast nor --format {form}")
    if hardware.accelerator not in ("auto", "cpu"):
        raise InputError(f"a model of kind {kind!r} aligns on the CPU; leave out --accelerator")
    return system.load(directory)


def _serve(
    system: Any, files: tuple[str, ...], form: str, output: str | None, encoding: str | None
) -> None:
    from tensorsg.cli.inputs import annotated
    from tensorsg.cli.serving import Server
    from tensorsg.data.links import write_links
    from tensorsg.data.mistakes import Watch
    from tensorsg.data.sentences import pair_blocks
    from tensorsg.models.aligner import Aligner
    from tensorsg.models.aligner.pairs import LONGEST
    from tensorsg.models.hardware import is_main_process

    server, long = Server(files, _NO_RECORD if form == "json" else "\n"), 0
    limit = math.inf if hasattr(system, "biparse") else LONGEST  # a biparser cuts long pairs up

    def link_lines(bitext: "Bitext") -> Iterator[str]:
        lines = io.StringIO()
        write_links(system.align_corpus(bitext), lines)
        return iter(lines.getvalue().splitlines(keepends=True))

    def answer(pairs: list[Any], numbers: list[int]) -> Iterator[str]:
        nonlocal long
        bitext = annotated(pairs)
        lengths = _longest(bitext)
        fits = lengths <= limit
        possible = bitext if fits.all() else bitext.select(fits)
        found = _json_lines(system, possible, False) if form == "json" else link_lines(possible)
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
    if isinstance(system, Aligner):
        _warn_of_long(long)


def _write(system: Any, bitext: "Bitext", form: str, output: str | None) -> None:
    """Each process aligns a run of lines, and the main one writes them all."""
    from tensorsg.data.links import write_links
    from tensorsg.models.hardware import is_main_process, rank_and_world_size

    rank, processes = rank_and_world_size()
    if processes > 1:
        start, end = (len(bitext) * k // processes for k in (rank, rank + 1))
        bitext = bitext.select(slice(start, end))
    is_json = form == "json"
    parts: list[Any] = [
        _json_lines(system, bitext, True) if is_json else system.align_corpus(bitext, progress=True)
    ]
    if processes > 1:
        from tensorsg.models.training import gather_from_ranks

        parts = gather_from_ranks(list(parts[0]) if is_json else parts[0])
    if is_main_process():
        with open_output(output) as file:
            for part in parts:
                if is_json:
                    file.writelines(part)
                else:
                    write_links(part, file)


def _json_lines(system: Any, bitext: "Bitext", progress: bool) -> Iterator[str]:
    for k, found in enumerate(system.analyse(bitext, trees=True, progress=progress)):
        record = {
            "links": found.links,
            "posteriors": [round(float(found.posteriors[link]), 3) for link in found.links],
            "score": round(found.score, 4) if math.isfinite(found.score) else None,
            "tree": found.tree.format(bitext.source.sentence(k), bitext.target.sentence(k)),
        }
        # Some readers end a line at these, and JSON leaves them unescaped.
        yield json.dumps(record, ensure_ascii=False).translate(_LINE_BREAKS) + "\n"


_LINE_BREAKS = {code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029)}
