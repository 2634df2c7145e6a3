"""Combine the links of two directional aligners (Koehn, Och and Marcu 2003).

The result depends on the order in which links are tried. That order is the one of fast_align's
`atools`: by source word, then by target word, and the forward links before the reverse ones.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorsg.data.corpus import offsets_of
from tensorsg.data.links import Links, as_gold, is_member, link_keys, sorted_set
from tensorsg.data.text import InputError
from tensorsg.jit import helper, kernel

_FREE_WORDS = {"grow-diag": 3, "grow-diag-final": 1, "grow-diag-final-and": 2}
"""How many of its two words must be unaligned for the last step to add a link; 3 is never."""

_BLOCK = 20_000
"""Sentence pairs that are combined at once, which bounds the temporary arrays."""


class _Union(NamedTuple):
    """The links of either direction, sorted within each sentence pair."""

    source: NDArray[np.intp]
    target: NDArray[np.intp]
    in_forward: NDArray[np.bool_]
    in_reverse: NDArray[np.bool_]
    chosen: NDArray[np.bool_]
    source_aligned: NDArray[np.bool_]
    """By word, for the sentence pair at hand."""
    target_aligned: NDArray[np.bool_]


def symmetrize(forward: Any, reverse: Any, method: str = "grow-diag-final-and") -> Links:
    """Combine two directional aligners' links into one alignment (Koehn, Och and Marcu 2003).

    Args:
        forward: `Links`, a list of (source, target) positions for each pair, or lines of `i-j`
            links.
        reverse: The other direction's links. They too give the source first, as fast_align and
            eflomal write them.
        method: "intersect" or "union"; "grow-diag", which grows the intersection by neighbouring
            links of the union that have an unaligned word; "grow-diag-final", which then adds any
            link with an unaligned word; or "grow-diag-final-and", which adds only those with two.

    Returns:
        Each pair's links, sorted by source and then by target.

    Raises:
        InputError: The method is unknown, or the two differ in their numbers of sentence pairs.

    Examples:
        >>> from tensorsg.data.symmetrization import symmetrize
        >>> forward, reverse = ["0-0 1-1 1-2"], ["0-0 1-1 4-0"]
        >>> symmetrize(forward, reverse, "intersect").to_lists()
        [[(0, 0), (1, 1)]]
        >>> symmetrize(forward, reverse).to_lists()
        [[(0, 0), (1, 1), (1, 2)]]
    """
    if method not in (methods := ["intersect", "union", *_FREE_WORDS]):
        raise InputError(f"the method must be one of {', '.join(methods)}; got {method!r}")
    forward, reverse = as_gold(forward, "forward").possible, as_gold(reverse, "reverse").possible
    if len(forward) != len(reverse):
        raise InputError(f"forward links for {len(forward)} pairs, but reverse for {len(reverse)}")
    blocks = [slice(first, first + _BLOCK) for first in range(0, len(forward) or 1, _BLOCK)]
    parts = [_combined(forward.select(block), reverse.select(block), method) for block in blocks]
    lengths = np.concatenate([np.diff(part.offsets) for part in parts])
    return Links(np.concatenate([part.pairs for part in parts]), offsets_of(lengths))


def _combined(forward: Links, reverse: Links, method: str) -> Links:
    (forward_keys, reverse_keys), shape = link_keys(forward, reverse)
    keys = sorted_set(np.concatenate([forward_keys, reverse_keys]))
    owners, source, target = np.unravel_index(keys, shape)
    offsets = offsets_of(np.bincount(owners, minlength=len(forward)))
    union = Links(np.stack([source, target], 1).astype(np.int32), offsets)
    if method == "union":
        return union
    in_forward, in_reverse = is_member(keys, forward_keys), is_member(keys, reverse_keys)
    chosen = in_forward & in_reverse
    if method != "intersect":
        aligned = np.zeros(shape[1], np.bool_), np.zeros(shape[2], np.bool_)
        links = _Union(source.copy(), target.copy(), in_forward, in_reverse, chosen, *aligned)
        _grow(links, offsets, _FREE_WORDS[method])
    return union.keep(chosen)


@kernel()
def _grow(links: _Union, offsets: NDArray[np.int64], final_free_words: int) -> None:
    """Add to `links.chosen`, which starts as the intersection."""
    for pair in range(len(offsets) - 1):
        start, end = offsets[pair], offsets[pair + 1]
        for k in range(start, end):
            if links.chosen[k]:
                _choose(links, k)
        growing = True
        while growing:
            growing = False
            for k in range(start, end):
                if _free_words(links, k) > 0 and _has_chosen_neighbour(links, k, start, end):
                    _choose(links, k)
                    growing = True
        for direction in (links.in_forward, links.in_reverse):
            for k in range(start, end):
                if direction[k] and _free_words(links, k) >= final_free_words:
                    _choose(links, k)
        for k in range(start, end):
            links.source_aligned[links.source[k]] = links.target_aligned[links.target[k]] = False


@helper
def _choose(links: _Union, k: int) -> None:
    links.chosen[k] = True
    links.source_aligned[links.source[k]] = links.target_aligned[links.target[k]] = True


@helper
def _free_words(links: _Union, k: int) -> int:
    return 2 - links.source_aligned[links.source[k]] - links.target_aligned[links.target[k]]


@helper
def _has_chosen_neighbour(links: _Union, k: int, start: int, end: int) -> bool:
    """Whether one of the eight cells round link `k` is chosen. They are near it in the list."""
    for step in (-1, 1):
        other = k + step
        while start <= other < end and abs(links.source[other] - links.source[k]) <= 1:
            if links.chosen[other] and abs(links.target[other] - links.target[k]) <= 1:
                return True
            other += step
    return False
