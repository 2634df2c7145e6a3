"""`tensorsg symmetrize`."""

import click

from tensorsg.cli import options

METHODS = ("intersect", "union", "grow-diag", "grow-diag-final", "grow-diag-final-and")


@click.command("symmetrize")
@click.argument("forward", type=options.INPUT)
@click.argument("reverse", type=options.INPUT)
@click.option(
    "--method",
    type=click.Choice(METHODS),
    default=METHODS[-1],
    show_default=True,
    help="The heuristic, as in fast_align's atools.",
)
@click.option("--swap-reverse", is_flag=True, help="REVERSE gives the target index first.")
@options.output
@options.encoding
def command(
    forward: str,
    reverse: str,
    method: str,
    swap_reverse: bool,
    output: str | None,
    encoding: str | None,
) -> None:
    """Combine the links of two alignment directions.

    FORWARD and REVERSE have a line of source-target links for each sentence pair, as fast_align
    writes them without and with -r.

    intersect keeps the links of both files, and union those of either. grow-diag starts from the
    intersection, and repeatedly adds each link of the union that touches a kept one, diagonally
    too, and has an unaligned word. grow-diag-final then adds each remaining link with an unaligned
    word, and grow-diag-final-and each with two. Links are tried in the order of atools.
    """
    from tensorsg.data.corpus import require_one_stdin, require_parallel
    from tensorsg.data.link_checks import likely_reading
    from tensorsg.data.links import read_links, write_links
    from tensorsg.data.symmetrization import symmetrize
    from tensorsg.data.text import display_name, open_output, warn

    require_one_stdin([forward, reverse])
    first, second = read_links(forward, encoding), read_links(reverse, encoding)
    require_parallel([forward, reverse], [len(first), len(second)])
    second = second.swapped() if swap_reverse else second
    is_swapped, shift = likely_reading(first, second)
    doubts = []
    if is_swapped:
        doubts.append(
            f"{display_name(reverse)} agrees far better with {display_name(forward)} the other "
            f"way round; {'drop' if swap_reverse else 'add'} --swap-reverse"
        )
    if shift:
        name = display_name(reverse if shift > 0 else forward)
        doubts.append(f"{name} seems to count words from 1; subtract 1 from its indices")
    if doubts:
        warn(". Also, ".join(doubts))
    links = symmetrize(first, second, method)
    with open_output(output) as file:
        write_links(links, file)
