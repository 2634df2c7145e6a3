"""Random forests and lattices, and their recurrences in plain torch."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

import tensorsg as sg
from tensorsg.checks.bispan_charts import NEVER


class Edges(NamedTuple):
    """One forest. Its nodes are numbered by level, and each edge is in some derivation."""

    heads: Tensor
    tails: Tensor
    levels: Tensor
    """Of each edge's head."""

    def graph(self) -> sg.Hypergraph:
        return sg.Hypergraph(self.heads[None], self.tails[None], self.heads.max()[None])


def parse_forest(edges: int) -> Edges:
    """All binary trees over a sentence, with the edges in the order that CKY finds them."""
    words = math.ceil((6 * edges) ** (1 / 3))
    first = torch.arange(words + 1, -1, -1).cumsum(0).roll(1) - words - 1  # of each width
    rows = [torch.tensor([[i, -1, -1, 1] for i in range(words)])]
    for width in range(2, words + 1):
        i, left = torch.cartesian_prod(torch.arange(words - width + 1), torch.arange(1, width)).T
        nodes = first[width] + i, first[left] + i, first[width - left] + i + left
        rows.append(torch.stack([*nodes, torch.full_like(i, width)], 1))
    table = torch.cat(rows)
    return Edges(table[:, 0], table[:, 1:3], table[:, 3])


def dense_lattice(edges: int, nodes: int) -> sg.Lattice:
    """A chain with short detours, in random order: nearly every two edges can share a path."""
    extra = edges - (nodes - 1)
    starts = torch.cat([torch.arange(nodes - 1), torch.randint(nodes - 1, (extra,))])
    steps = torch.cat([torch.ones(nodes - 1, dtype=torch.int64), torch.randint(1, 5, (extra,))])
    order = torch.randperm(edges)
    return sg.Lattice(starts[None, order], (starts + steps).clamp(max=nodes - 1)[None, order])


class ByLevel:
    """The inside pass with `scatter_reduce`, a level at a time."""

    def __init__(self, edges: Edges, device: torch.device) -> None:
        order = edges.heads.argsort(stable=True)
        sizes = edges.levels[order].unique_consecutive(return_counts=True)[1].tolist()
        self.nodes, self.sizes, self.order = int(edges.heads.max()) + 1, sizes, order.to(device)
        tails = edges.tails[order].remainder(self.nodes + 1).T.contiguous().to(device)
        self.levels: list[tuple[Any, ...]] = [
            (slice(int(heads[0]), int(heads[-1]) + 1), (heads - heads[0]).to(device), *pair)
            for heads, pair in zip(edges.heads[order].split(sizes), tails.split(sizes, 1))  # noqa: B905
        ]

    def log_partition(self, scores: Tensor) -> Tensor:
        """For scores `[..., E]`. The last value is for an absent tail."""
        values = scores.new_zeros(*scores.shape[:-1], self.nodes + 1)
        pieces = scores.index_select(-1, self.order).split(self.sizes, -1)
        for (nodes, heads, firsts, seconds), own in zip(self.levels, pieces, strict=True):
            terms = own + values.index_select(-1, firsts) + values.index_select(-1, seconds)
            top = terms.new_full(values[..., nodes].shape, -math.inf)
            top.scatter_reduce_(-1, heads.expand_as(terms), terms.detach(), "amax")
            scaled = (terms - top.index_select(-1, heads)).exp()
            sums = torch.zeros_like(top).scatter_add(-1, heads.expand_as(terms), scaled)
            values[..., nodes] = top + sums.log()
        return values[..., -2]


def plain_dependency(
    starts: Tensor, ends: Tensor, arcs: Tensor, roots: Tensor, edges: Tensor
) -> Tensor:
    """Eisner's algorithm over one lattice, for a batch of scores.

    `right[b, h, w]` is edge h's descendants over the w nodes after it, and `left` those before it.
    `between[b, h, c]` joins h's right half with the left half of a later edge c.
    """
    last, every = int(ends.max()), torch.arange(len(starts), device=starts.device)
    right, left = (roots.new_full((*roots.shape, last + 1), NEVER) for _ in range(2))
    right[..., 0] = left[..., 0] = 0
    between, attached = torch.full_like(arcs, NEVER), arcs + edges[:, None]

    def extended(half: Tensor, joined: Tensor, rest: Tensor) -> Tensor:
        """By a farthest child, whose own half covers the `rest[h, c]` of the width."""
        terms = joined + attached + half[:, every, rest.clamp(0, last)]
        return terms.masked_fill(rest < 0, NEVER).logsumexp(2)

    for w in range(last):
        h, c = (starts - ends[:, None] == w).nonzero().T
        between[:, h, c] = (right[:, h, : w + 1] + left[:, c, : w + 1].flip(2)).logsumexp(2)
        right[..., w + 1] = extended(right, between, w + 1 - (ends - ends[:, None]))
        left[..., w + 1] = extended(left, between.mT, w + 1 - (starts[:, None] - starts))
    return (roots + edges + left[:, every, starts] + right[:, every, last - ends]).logsumexp(1)
