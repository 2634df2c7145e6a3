"""Labelled spans, carried through word links to the other side of a sentence pair."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from tensorsg.data.arguments import in_order
from tensorsg.data.links import as_gold
from tensorsg.data.text import InputError, excerpt

_UNALIGNED, _FOREIGN = 0.25, 1.0
"""What it costs to cover a word that has no link, and one whose links all leave the span."""
_TIE = 1e-9


def project_spans(spans: Iterable[Sequence[Any]], links: Any) -> list[tuple[Any, ...] | None]:
    """Carry labelled spans, such as entities or markup, from a sentence to its translation.

    A result is the run of target words with the best score. A word that is linked to the span gains
    the share of its links that come from there, a word that is linked only elsewhere costs 1, and
    an unaligned word costs 1/4. Of equal runs the longest wins, and then the first. So a result
    starts and ends at linked words, and leaves out a stray link if the words on the way to it cost
    more than it gains. A span with no links or no words gives None.

    A span inside another lies inside the other's result, or gives None if it has no link there.
    Spans that are apart stay apart: a word that both want goes to the one with more links to it,
    then to the longer, then to the earlier, and a span that is left with nothing gives None. Spans
    that partly overlap do not constrain each other.

    Args:
        spans: `(start, end, ...)` in source tokens from 0, the end excluded. The rest, such as a
            label, is copied to the result.
        links: One sentence pair's (source, target) positions, or its line of `i-j` links.

    Returns:
        For each span in order, `(start, end, ...)` in target tokens, or None.

    Raises:
        InputError: A span lacks 0 <= start <= end, or the links are those of several pairs.

    Examples:
        From "Ana likes red wine" to "Ana ama el vino tinto":

        >>> sg.project_spans([(0, 1, "PER"), (2, 4, "<b>")], [(0, 0), (1, 1), (2, 4), (3, 3)])
        [(0, 1, 'PER'), (3, 5, '<b>')]
    """
    given = [_checked(span) for span in in_order(spans, "spans")]
    found = as_gold(links, "links").possible
    if len(found) > 1:
        raise InputError(f"spans belong to one sentence pair, but there are links for {len(found)}")
    source, target = np.unique(found.pairs, axis=0).T
    everyone = np.bincount(target)
    longest_first = sorted({span[:2] for span in given}, key=lambda x: (x[0] - x[1], x))
    own = {
        (i, j): np.bincount(target[(i <= source) & (source < j)], minlength=len(everyone))
        for i, j in longest_first
    }
    costs = np.where(everyone, _FOREIGN, _UNALIGNED)
    gains = {x: np.where(own[x], own[x] / everyone.clip(1), -costs) for x in own}
    alone = {x: _best_run(gains[x]) for x in own}
    placed: dict[tuple[int, int], np.ndarray] = {}
    for span in longest_first:
        allowed = np.ones(len(everyone), bool)
        for other in longest_first:
            if other in placed and other[0] <= span[0] and span[1] <= other[1]:
                allowed &= placed[other]
            elif other[1] <= span[0] or span[1] <= other[0]:
                # One that is yet to be placed keeps the words to which it has the better claim.
                allowed &= ~placed.get(other, alone[other] & (own[other] > own[span]))
        placed[span] = _best_run(np.where(allowed, gains[span], -np.inf))
    words = (np.flatnonzero(placed[span[:2]]).tolist() for span in given)
    return [
        (x[0], x[-1] + 1, *span[2:]) if x else None for x, span in zip(words, given, strict=True)
    ]


def _checked(span: Any) -> tuple[Any, ...]:
    ends = tuple(span[:2]) if isinstance(span, Sequence | np.ndarray) else ()
    if (
        len(ends) < 2
        or not all(isinstance(x, Integral) for x in ends)
        or not 0 <= ends[0] <= ends[1]
    ):
        fault = "each span must be (start, end, ...) in tokens, with 0 <= start <= end"
        raise InputError(f"{fault}, not {excerpt(repr(span))}")
    return (*map(int, ends), *span[2:])


def _best_run(gains: np.ndarray) -> np.ndarray:
    """Marks the run with the greatest positive sum: of equals the longest, and then the first."""
    best, most, start, total = slice(0), 0.0, 0, 0.0
    for at, gain in enumerate(gains.tolist()):
        total += gain + _TIE
        if total < 0:
            start, total = at + 1, 0.0
        elif total > most + _TIE / 2:
            best, most = slice(start, at + 1), total
    marks = np.zeros(len(gains), bool)
    marks[best] = True
    return marks
