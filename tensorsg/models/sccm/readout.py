"""Links and trees, from the spans that were sampled."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch

from tensorsg.arrays import Array
from tensorsg.data.corpus import offsets_of
from tensorsg.data.links import Links
from tensorsg.data.symmetrization import symmetrize
from tensorsg.models.sccm.seeds import Seeds, word_keys
from tensorsg.models.sccm.spans import Spans, listed
from tensorsg.structures.bispan_tree import BispanTree
from tensorsg.structures.trees import Tree

_CHUNK = 1024


def _covered(spans: Spans, chosen: Array) -> Links:
    """Every source word with every target word, in each chosen span."""
    numbers = np.flatnonzero(chosen)
    i, j, p, q = spans.boxes[numbers].T.astype(np.int32)
    offsets = offsets_of(areas := (j - i) * (q - p))
    box = np.repeat(np.arange(len(numbers)), areas)
    row, column = np.divmod(np.arange(offsets[-1]) - offsets[box], (q - p)[box])
    pairs = np.stack([i[box] + row, p[box] + column], 1).astype(np.int32)
    return Links(pairs, offsets[np.searchsorted(numbers, spans.offsets)])


def _widths(spans: Spans) -> tuple[Array, Array]:
    i, j, p, q = spans.boxes.T
    return j - i, q - p


def leaves_of(spans: Spans, chosen: Array) -> Links:
    """The chosen spans that pair a word with a word."""
    n, m = _widths(spans)
    return _covered(spans, chosen & (n == 1) & (m == 1))


def links_of(spans: Spans, shares: Array, seeds: Seeds, threshold: float) -> Links:
    """From the share of the sampled trees that have each span.

    Sure links stay, as do all starting links of a pair that has no tree. Another starting link
    stays if it lies in a node of most trees that is one word wide on a side. A new link must be a
    leaf in over `threshold` of the trees, between words that have no sure link.
    """
    blocks = _covered(spans, (shares > 0.5) & (np.minimum(*_widths(spans)) == 1))
    new = leaves_of(spans, shares > threshold)
    taken = [np.isin(word_keys(new, side), word_keys(seeds.sure, side)) for side in (0, 1)]
    has_no_tree = np.diff(spans.offsets) == 0
    links = seeds.sure
    for more in (
        seeds.links.keep(has_no_tree[seeds.links.owners]),
        symmetrize(seeds.links, blocks, "intersect"),
        new.keep(~(taken[0] | taken[1])),
    ):
        links = symmetrize(links, more, "union")
    return links


def trees_of(spans: Spans, B: Array) -> Iterator[Tree | None]:
    """Each pair's binary tree; None if it has no spans."""
    for first in range(0, len(spans.offsets) - 1, _CHUNK):
        ends = pairwise(spans.offsets[first : first + _CHUNK + 1])
        nodes = [spans.boxes[start:end][B[start:end] > 0] for start, end in ends]
        trees: Iterator[Tree | None] = iter(())
        if given := [x for x in nodes if len(x)]:
            bispans = listed(given)
            every = torch.ones(bispans.cells.shape[:2])
            trees = iter(BispanTree.from_list(bispans, every).to_trees(every))
        yield from (next(trees) if len(x) else None for x in nodes)
