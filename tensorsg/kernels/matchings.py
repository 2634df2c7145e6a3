"""The one tree of each of a batch of matchings, as `ITGAlignment` defines it. Plain torch."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Nodes(NamedTuple):
    """Entry `[B, a, b]` is about the run from the a-th to the b-th block, in source order."""

    present: Tensor
    """Whether the run is a node."""
    bispan: Tensor
    """Its place in an item's flattened `[n+1, n+1, m+1, m+1]`."""
    orientation: Tensor
    """`[B, 2]`: how many nodes are straight, and how many inverted."""
    complete: Tensor
    """`[B]`: whether the nodes make a tree, which is whether an ITG can order the blocks."""


def _fences(marked: Tensor, lengths: Tensor) -> Tensor:
    """The marked positions in order, and then the end of the sentence."""
    places = torch.arange(marked.shape[1], device=marked.device)
    return torch.where(marked, places, lengths[:, None].clamp(0, len(places) - 1)).sort(1).values


def nodes(terminals: Tensor, src_lengths: Tensor, tgt_lengths: Tensor) -> Nodes:
    """`terminals[B, n, m, La, Lc]` marks disjoint blocks. Anything else gives nodes of no use.

    A run is a constituent if its blocks are neighbours in the target too. Chains branch to the
    left, so it is a node unless another constituent starts before it and ends within it.
    """
    corners = pad(terminals.sum((3, 4)) > 0.5, (0, 1, 0, 1))
    rows, columns = corners.any(2), corners.any(1)
    (n, m), count = terminals.shape[1:3], rows.sum(1)
    sources, targets = _fences(rows, src_lengths), _fences(columns, tgt_lengths)
    rank = (corners * (columns.cumsum(1) - 1)[:, None]).amax(2).gather(1, sources)
    last = torch.arange(n + 1, device=terminals.device)
    first = last[:, None]
    run = (first <= last) & (last < count[:, None, None])
    low = torch.where(run, rank[:, None], m).cummin(2).values
    high = torch.where(run, rank[:, None], -1).cummax(2).values
    whole = run & (high - low == last - first)
    crossed = run & (whole.cumsum(1) > whole)
    present = whole & (crossed.cumsum(2) <= crossed)
    i, j = sources[:, :, None], sources.roll(-1, 1)[:, None]
    p, q = (targets.gather(1, x.flatten(1)).view_as(x) for x in (low, high + 1))
    order = rank[:, :, None], rank[:, None]
    orientation = [(present & turn(*order)).sum((1, 2)) for turn in (torch.lt, torch.gt)]
    return Nodes(
        present,
        ((i * (n + 1) + j) * (m + 1) + p) * (m + 1) + q,
        torch.stack(orientation, 1),
        present.sum((1, 2)) == (2 * count - 1).clamp(min=0),
    )
