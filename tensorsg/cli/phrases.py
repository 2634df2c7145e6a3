"""`tensorsg phrases`."""

from typing import TYPE_CHECKING

import click

from tensorsg.cli import options
from tensorsg.cli.linked import linked_text

if TYPE_CHECKING:
    from tensorsg.data.corpus import Bitext
    from tensorsg.data.links import Links


@click.command("phrases")
@linked_text
@click.option(
    "--max-length",
    default=7,
    show_default=True,
    type=click.IntRange(1, 100),
    metavar="N",
    help="Words on each side of a phrase pair.",
)
@options.output
@click.option(
    "--reordering", type=options.OUTPUT, help="Also write an msd-bidirectional-fe table, here."
)
def command(
    bitext: "Bitext", links: "Links", max_length: int, output: str | None, reordering: str | None
) -> None:
    """Write a Moses phrase table from the links of tokenised sentence pairs.

    Its lines are 'source ||| target ||| p(s|t) lex(s|t) p(t|s) lex(t|s)'. With neither --links nor
    --model, an aligner is trained on the text.
    """
    from tensorsg.grammar.moses import write_phrase_table
    from tensorsg.grammar.phrase_table import PhraseConfig, extract_phrase_table

    # As in Moses, only the length limits the unlinked words at a pair's edges.
    config = PhraseConfig(max_length, loose=2 * (max_length - 1))
    write_phrase_table(extract_phrase_table(bitext, links, config), output or "-", reordering)
