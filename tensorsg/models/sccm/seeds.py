"""The word links that the sampler starts from and is pruned by (section 5.1)."""

from typing import NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import Bitext
from tensorsg.data.links import Links
from tensorsg.data.symmetrization import symmetrize
from tensorsg.jit import helper, kernel
from tensorsg.models.aligner import Aligner
from tensorsg.models.sccm.spans import LONGEST


class Seeds(NamedTuple):
    links: Links
    """Symmetrised. The first trees cut none of them."""
    sure: Links
    """Those of `links` that stand for the intersection. They are always in the output."""
    anchors: Links
    """As many of `sure` as one tree can have. They prune."""

    @classmethod
    def from_directions(cls, forward: Links, reverse: Links) -> "Seeds":
        sure = symmetrize(forward, reverse, "intersect")
        return cls(symmetrize(forward, reverse), sure, _anchors(sure))

    @classmethod
    def from_links(cls, links: Links) -> "Seeds":
        links = symmetrize(links, links, "union")  # sorted, with no repeats
        sure = links.keep(_is_one_to_one(links))
        return cls(links, sure, _anchors(sure))

    @classmethod
    def from_aligner(
        cls, aligner: Aligner, bitext: Bitext, confidence: float, progress: bool = False
    ) -> "Seeds":
        """A link is sure if it is likely enough. An anchor is also the likeliest of both words."""
        links, is_sure, is_best = [], [np.zeros(0, bool)], [np.zeros(0, bool)]
        for found in aligner.analyse(bitext, progress=progress):
            links.append(found.links)
            if found.links:
                table, (i, p) = found.posteriors, np.transpose(found.links)
                is_sure.append(table[i, p] >= confidence)
                is_best.append((table.argmax(1)[i] == p) & (table.argmax(0)[p] == i))
        every, sure = Links.from_lists(links), np.concatenate(is_sure)
        return cls(every, every.keep(sure), _anchors(every.keep(sure & np.concatenate(is_best))))


def word_keys(links: Links, side: int) -> Array:
    """A number for each link's word on one side, unique in the corpus."""
    return links.owners.astype(np.int64) << 32 | links.pairs[:, side]


def _is_one_to_one(links: Links) -> Array:
    alone = np.ones(len(links.pairs), bool)
    for side in (0, 1):
        _, word, uses = np.unique(word_keys(links, side), return_inverse=True, return_counts=True)
        alone &= uses[word] == 1
    return alone


def _anchors(links: Links) -> Links:
    """The one-to-one links, less the few that keep them from having a tree."""
    links = links.keep(_is_one_to_one(links) & (links.pairs < LONGEST).all(1))
    return links.keep(_orderable(links))


@helper
def _has_tree(links: Array, kept: Array, stack: Array) -> bool:
    """Shift and reduce the ranks of the kept links' targets. The links are in source order."""
    depth = 0
    for k in range(len(links)):
        if kept[k]:
            low = 0
            for other in range(len(links)):
                low += kept[other] and links[other, 1] < links[k, 1]
            high = low + 1
            while depth and (stack[depth - 1, 1] == low or stack[depth - 1, 0] == high):
                depth -= 1
                low, high = min(low, stack[depth, 0]), max(high, stack[depth, 1])
            stack[depth, 0], stack[depth, 1] = low, high
            depth += 1
    return depth <= 1


def _orderable(links: Links) -> Array:
    """Keeps links greedily, first those that continue their neighbours in the target."""
    steps = np.abs(np.diff(links.pairs[:, 1], prepend=0, append=0))
    steps[links.offsets] = LONGEST  # no link has a neighbour in another pair
    order = np.lexsort((np.minimum(steps[:-1], steps[1:]), links.owners))
    return _keep_in_order(links.pairs, links.offsets, order)


@kernel()
def _keep_in_order(links: Array, offsets: Array, order: Array) -> Array:
    kept, stack = np.ones(len(links), np.bool_), np.empty((LONGEST, 2), np.int64)
    for pair in range(len(offsets) - 1):
        start, end = offsets[pair], offsets[pair + 1]
        if not _has_tree(links[start:end], kept[start:end], stack):
            for k in range(start, end):
                kept[k] = False
            for k in order[start:end]:
                kept[k] = True
                kept[k] = _has_tree(links[start:end], kept[start:end], stack)
    return kept
