"""`tensorsg score aer` and `tensorsg score bleu`."""

import click

from tensorsg.cli import options
from tensorsg.data.text import InputError, display_name, warn


@click.group("score")
def command() -> None:
    """Score alignments or translations against references."""


@command.command()
@click.argument("hyp", type=options.INPUT)
@click.argument("gold", type=options.INPUT)
@click.option(
    "--first-lines",
    is_flag=True,
    help="HYP is longer than GOLD: score only as many of its first lines as GOLD has.",
)
@click.option("--swap", is_flag=True, help="HYP gives the target index first.")
@options.one_based
@options.encoding
def aer(
    hyp: str, gold: str, first_lines: bool, swap: bool, one_based: bool, encoding: str | None
) -> None:
    """Alignment error rate, precision and recall, in percent.

    HYP has a line of 0-based i-j links for each sentence pair. So has GOLD, alone or after a source
    and a target column; there ipj or i?j is a possible link. The forms of GIZA++ and of the
    NAACL shared tasks are read too.

    For the corpus's links A, sure links S and possible links P (which include S), precision is
    |A & P| / |A|, recall is |A & S| / |S|, and AER is 1 - (|A & S| + |A & P|) / (|A| + |S|).
    """
    from tensorsg.data import metrics
    from tensorsg.data.corpus import require_one_stdin, require_parallel
    from tensorsg.data.link_checks import likely_reading
    from tensorsg.data.links import check_links, read_gold, read_gold_and_text

    require_one_stdin([hyp, gold])
    found = read_gold(hyp, encoding)
    links = found.possible.swapped() if swap else found.possible
    text, reference = read_gold_and_text(gold, encoding, one_based)
    size = len(reference.sure)
    if not len(reference.possible.pairs):
        raise InputError(f"{display_name(gold)} has no links to score against")
    if first_lines:
        links = links.select(slice(size))
    advice = "if the gold pairs come first, score just those with --first-lines"
    require_parallel([hyp, gold], [len(links), size], advice if len(links) > size else "")
    is_swapped, shift = likely_reading(links, reference.possible)
    doubts = []
    if found.has_possible and not reference.has_possible:
        doubts.append(
            f"only {display_name(hyp)} has possible links; if it is the gold, name it last"
        )
    if shift > 0 and not one_based:
        doubts.append(f"{display_name(gold)} seems to count words from 1; if so, use --one-based")
    if shift < 0:
        doubts.append(f"{display_name(hyp)} seems to count words from 1, but HYP must count from 0")
    if is_swapped:
        doubts.append(
            f"{display_name(hyp)} agrees far better with {display_name(gold)} the other way round, "
            f"with source and target exchanged; {'drop' if swap else 'add'} --swap"
        )
    if doubts:
        warn(". Also, ".join(doubts))
    elif text is not None:
        try:
            check_links(links, text, hyp)
        except InputError as error:
            warn(str(error))
    score = metrics.aer(links, reference)
    click.echo("AER {:.2f}  precision {:.2f}  recall {:.2f}".format(*(100 * x for x in score)))


@command.command()
@click.argument("hyp", type=options.INPUT)
@click.argument("refs", metavar="REF...", type=options.INPUT, nargs=-1, required=True)
@click.option(
    "--tokenize",
    type=click.Choice(["none", "13a", "intl", "char", "zh"]),
    help="sacrebleu's tokeniser, for text that is not tokenised yet.  [default: none]",
)
@click.option("--lowercase", is_flag=True, help="Ignore case.")
@click.option(
    "--against",
    type=options.INPUT,
    metavar="FILE",
    help="Another system's translations, to compare with by the paired bootstrap: 95% intervals "
    "and a p-value, from 1,000 seeded resamples.",
)
@options.encoding
def bleu(
    hyp: str,
    refs: tuple[str, ...],
    tokenize: str | None,
    lowercase: bool,
    against: str | None,
    encoding: str | None,
) -> None:
    """Corpus BLEU, as sacrebleu computes it.

    HYP has one translation a line, and each REF one reference for every line, or several between
    tabs.
    """
    from tensorsg.data import metrics
    from tensorsg.data.corpus import require_one_stdin, require_parallel
    from tensorsg.data.references import mismatch, reference_columns, translation_column
    from tensorsg.data.sentences import read_sentence_lines

    paths = [hyp, *refs, *([against] if against else [])]
    require_one_stdin(paths)
    files = [list(read_sentence_lines(path, encoding)) for path in paths]
    require_parallel(paths, [len(lines) for lines in files])
    if not files[0]:
        raise InputError(f"{display_name(hyp)} is empty")
    translations = translation_column(files[0], hyp)
    baseline = translation_column(files[-1], against) if against else None
    given = list(zip(files[1:], refs, strict=False))
    references = reference_columns(given, translations)
    settings = tokenize or "none", lowercase
    click.echo(metrics.bleu(translations, references, *settings))
    if baseline:
        test = metrics.paired_bootstrap(translations, baseline, references, *settings)
        click.echo(
            f"{test.score:.2f} +/- {test.margin:.2f} against {test.baseline:.2f} +/- "
            f"{test.baseline_margin:.2f} (95% intervals), p = {test.p_value:.3f}"
        )
    for lines, path in [(translations, hyp), (baseline, against)]:
        if lines and path and (doubt := mismatch(lines, references, path, tokenize, lowercase)):
            warn(doubt)
            break
