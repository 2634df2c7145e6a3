"""Random forests and lattices."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

import tensorsg as sg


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
