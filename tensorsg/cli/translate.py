"""`tensorsg translate`."""

import importlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import click

from tensorsg.cli import options
from tensorsg.data.text import InputError, display_name, warn

TRANSLATORS = {
    "scfg": "tensorsg.decoding.translator",
    "phrase": "tensorsg.models.phrase",
    "udsgi": "tensorsg.models.udsgi.translation",
    "qpdg": "tensorsg.models.qpdg",
}
"""For each kind of saved model that `tensorsg translate` runs: the module of its `Translator`.

The module also has `LONGEST`, the most words that it translates in one piece.
"""


@click.command("translate")
@click.argument("file", type=options.INPUT, default="-")
@click.option("--model", required=True, metavar="DIR", help="What `tensorsg train` saved.")
@click.option(
    "--k-best",
    type=click.IntRange(min=1),
    metavar="K",
    help="Write up to K distinct translations as 'line ||| words ||| features ||| score'.",
)
@click.option(
    "--pop-limit",
    type=click.IntRange(min=1),
    metavar="N",
    help="Search this widely, not as the model was tuned: lower is faster.",
)
@click.option(
    "--accelerator",
    default="cpu",
    show_default=True,
    type=click.Choice(["cpu", "cuda"]),
    help="Where a qpdg model parses its lattices.",
)
@options.output
@options.encoding
def command(
    file: str,
    model: str,
    k_best: int | None,
    pop_limit: int | None,
    accelerator: str,
    output: str | None,
    encoding: str | None,
) -> None:
    """Translate tokenised text from FILE or standard input, each line as it comes."""
    from tensorsg.cli.serving import Server
    from tensorsg.data.mistakes import Watch, known_to
    from tensorsg.data.saved import model_kind
    from tensorsg.data.sentences import sentence_blocks, words_of
    from tensorsg.grammar.cdec import escape
    from tensorsg.models.hardware import Hardware, is_main_process

    Hardware().claim()
    if not is_main_process():
        return
    if (kind := model_kind(model)) not in TRANSLATORS:
        raise InputError(f"{model} holds a model of kind {kind!r}, which cannot translate")
    module = importlib.import_module(TRANSLATORS[kind])
    system, longest = module.Translator.load(model), module.LONGEST
    if accelerator != "cpu":
        if not hasattr(system, "hardware"):
            raise InputError(f"a model of kind {kind!r} translates on the CPU; omit --accelerator")
        system = replace(system, hardware=Hardware(accelerator))
        system.hardware.device()  # or it would be missed only once a line has come
    if pop_limit:
        system = replace(system, search=replace(system.search, pop_limit=pop_limit))
    server = Server([file], "" if k_best else "\n")

    def answer(entries: list[Any], numbers: list[int]) -> Iterator[str]:
        results = system.translate(map(words_of, entries), k_best or 1)
        for number, source, found in zip(numbers, map(words_of, entries), results, strict=True):
            if not found:
                server.report(number, "no derivation", "left out" if k_best else "copied")
            elif len(source) > longest:
                fate = f"translated in pieces of {longest} words"
                server.report(number, f"{len(source):,} words", fate)
            if not k_best:
                yield " ".join(found[0].words if found else source) + "\n"
                continue
            rows = []
            for words, score, features in found:
                values = " ".join(f"{name}={value:.7g}" for name, value in features.items())
                text = " ".join(map(escape, words))
                rows.append(f"{number - 1} ||| {text} ||| {values} ||| {score:.7g}\n")
            yield "".join(rows)

    watch = Watch(
        [file],
        known_to(system.grammar.source_words, system.grammar.target_words),
        f"the languages seem swapped: {display_name(file)} is in the one that the model translates "
        "into; give it the other language, or train a model in this direction",
    )
    server.run(watch.over(_sources(sentence_blocks(file, encoding, True), file)), answer, output)


def _sources(blocks: Iterable[list[Any]], file: str) -> Iterator[list[Any]]:
    """Without the references that a test set may have beside them. The first lines decide."""
    from tensorsg.data.columns import SAMPLE, first_column

    cut, decided = None, False
    for block in blocks:
        if not decided and (lines := [x for x in block if isinstance(x, str) and x.strip()]):
            decided = True
            if cut := first_column(lines[:SAMPLE]):
                warn(
                    f"{display_name(file)} has columns, as in 'source ||| reference'; only the "
                    "first is translated, so give that alone"
                )
        yield [cut(x) if isinstance(x, str) else x for x in block] if cut else block
