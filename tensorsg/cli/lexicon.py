"""`tensorsg lexicon`."""

from typing import TYPE_CHECKING

import click

from tensorsg.cli import options
from tensorsg.cli.linked import linked_text
from tensorsg.data.text import open_output

if TYPE_CHECKING:
    from tensorsg.data.corpus import Bitext
    from tensorsg.data.links import Links


@click.command("lexicon")
@linked_text
@click.option(
    "--min-count",
    default=1,
    type=click.IntRange(min=1),
    metavar="N",
    help="Leave out pairs with fewer links. The others' probabilities stay.",
)
@options.output
def command(bitext: "Bitext", links: "Links", min_count: int, output: str | None) -> None:
    """Write a bilingual dictionary from the links of tokenised sentence pairs.

    Its tab-separated columns are source, target, links between the two, p(target | source) and
    p(source | target). With neither --links nor --model, an aligner is trained on the text.
    """
    import numpy as np

    from tensorsg.grammar.phrases import linked_words

    source, target, counts = linked_words(bitext, links)
    columns = (
        np.array(bitext.source.vocabulary.words, object)[source],
        np.array(bitext.target.vocabulary.words, object)[target],
        counts,
        *(counts / np.bincount(words, counts)[words] for words in (source, target)),
    )
    rows = zip(*(x[counts >= min_count].tolist() for x in columns), strict=True)
    with open_output(output) as file:
        for row in sorted(rows, key=lambda row: (row[0], -row[2], row[1])):
            file.write("{}\t{}\t{}\t{:.6g}\t{:.6g}\n".format(*row))
