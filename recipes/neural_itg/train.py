"""Fine-tune a pretrained encoder through the ITG, and print the AER on TEST before and after.

    python -m recipes.neural_itg.train TEST.tsv [TEXT ...] [--labelled GOLD.tsv]

TEST and GOLD have lines of source TAB target TAB links. The corpus is the text of TEST, GOLD and
each TEXT. Without GOLD, the encoder learns from the aligner's own links.
"""

import click

from recipes.aligner.xlwa import ENCODER, read_pairs
from tensorsg import Aligner
from tensorsg.cli import options
from tensorsg.data.links import read_labelled
from tensorsg.data.metrics import aer
from tensorsg.data.text import InputError
from tensorsg.models.aligner.model import tuned
from tensorsg.models.hardware import Hardware, is_main_process


@click.command(help=__doc__)
@click.argument("test", type=options.INPUT)
@click.argument("text", nargs=-1, type=options.INPUT)
@click.option("--labelled", type=options.INPUT, metavar="GOLD.tsv")
@click.option("--encoder", default=ENCODER, show_default=True, metavar="NAME_OR_DIR")
@click.option("--layer", type=click.IntRange(1), help="By default two thirds of the way up.")
@click.option("--epochs", type=click.IntRange(1), help="By default 4 with labels, and 1 without.")
@options.save
@options.hardware
def main(
    test: str,
    text: tuple[str, ...],
    labelled: str | None,
    encoder: str,
    layer: int | None,
    epochs: int | None,
    save: str | None,
    hardware: Hardware,
) -> None:
    def report(name: str, aligner: Aligner) -> None:
        if is_main_process():
            print(f"{name}: AER {100 * aer(aligner.align_corpus(pairs), gold).aer:.1f}", flush=True)

    try:
        pairs, gold = read_labelled(test)
        examples = read_labelled(labelled) if labelled else None
        corpus = read_pairs([test, *([labelled] if labelled else []), *text])
        aligner = Aligner.train(
            corpus, encoder=encoder, layer=layer, hardware=hardware, progress=True
        )
        report("pretrained", aligner)
        aligner = tuned(aligner, corpus, examples, progress=True, epochs=epochs)
        report("fine-tuned", aligner)
        if save and is_main_process():
            aligner.save(save)
    except InputError as error:
        raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
