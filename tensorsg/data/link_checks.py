"""Links that are legal, but were almost surely meant to be read in another way."""

import math
from typing import NamedTuple

import numpy as np

from tensorsg.data.corpus import Bitext
from tensorsg.data.links import Links, check_links, is_member, link_keys, looks_one_based
from tensorsg.data.text import PathLike, display_name, warn

_SAMPLE = slice(2000)
"""The sentence pairs that are looked at."""


class Reading(NamedTuple):
    """How a second alignment of the same text differs in form from the first."""

    is_swapped: bool = False
    shift: int = 0
    """1 if only the second counts from 1, and -1 if only the first does."""


def likely_reading(first: Links, second: Links) -> Reading:
    """The one under which the two agree best, if that is far better than as they stand."""
    shift = looks_one_based(second) - looks_one_based(first)
    # Links from 1 may use 0 for "no word", but never on both sides.
    shifts = [0, *(k for k, x in [(1, second), (-1, first)] if x.pairs.any(1).all())]
    first, second = first.select(_SAMPLE), second.select(_SAMPLE)

    def confirmed(reading: Reading) -> np.ndarray:
        other = second.swapped() if reading.is_swapped else second
        (ours, theirs), _ = link_keys(first, other.shifted(-reading.shift))
        return is_member(ours, theirs)

    usual = Reading(False, shift)
    readings = [Reading(x, k) for x in (False, True) for k in ([shift] if shift else shifts)]
    best = max(readings, key=lambda x: confirmed(x).sum())
    before, after = confirmed(usual), confirmed(best)
    gained, lost = int((after & ~before).sum()), int((before & ~after).sum())
    is_clear = gained > 2 * lost and gained - lost > 2 * math.sqrt(gained + lost)
    return best if is_clear and 4 * after.sum() >= len(after) else usual


def check_given_links(links: Links, bitext: Bitext, path: PathLike) -> None:
    """`check_links`, and a warning if they seem to be target-source although they all fit.

    The right way round, the same two words are linked again and again.
    """
    check_links(links, bitext, path)
    links, bitext = links.select(_SAMPLE), bitext.select(_SAMPLE)
    shorter = np.minimum(bitext.source.lengths, bitext.target.lengths)[links.owners]
    if (links.pairs >= shorter[:, None]).any():
        return
    links = links.keep(links.pairs[:, 0] != links.pairs[:, 1])

    def repeats(pairs: np.ndarray) -> int:
        sides = zip((bitext.source, bitext.target), pairs.T, strict=True)
        words = np.stack([x.ids[x.offsets[links.owners] + at] for x, at in sides], 1)
        counts = np.unique(words, axis=0, return_counts=True)[1]
        return int((counts * (counts - 1)).sum()) // 2

    if repeats(links.pairs[:, ::-1]) > 2 * repeats(links.pairs) + 20:
        warn(
            f"the links in {display_name(path)} seem to be target-source, since the other way "
            "round they join the same words far more often; exchange the two indices of each link"
        )
