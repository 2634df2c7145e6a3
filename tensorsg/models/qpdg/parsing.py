"""Passes 2 and 3: which arcs a lattice keeps, and its best paths with their trees."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from tensorsg.arrays import Array
from tensorsg.data.corpus import offsets_of
from tensorsg.decoding.phrase_lattice import PhraseLattice
from tensorsg.grammar.trie import Strings
from tensorsg.kernels.dependency import ARCS, EDGES
from tensorsg.kernels.search.charts import best_parts
from tensorsg.structures.lattice import Lattice
from tensorsg.structures.lattice_dependency import LatticeDependency

_ROOM = 8_000_000
"""The most candidates that a search may hold, which is 0.7 GB."""

Trees = tuple[Strings, Array]
"""Paths, best first, and the head of each of their edges, as an edge; -1 for a root."""


class Scores(NamedTuple):
    """Those of a lattice's edges, and a list of all arcs between edges that share a path."""

    edges: Array
    roots: Array
    heads: Array
    children: Array
    arcs: Array

    def ranked(self, alpha: int, mu: int, beta: int) -> "Scores":
        """Pass 2: keep the best `mu` arcs an edge, with from `alpha` to `beta` into each one."""
        best = np.lexsort((self.children, self.heads, -self.arcs))
        by_child = np.argsort(self.children[best], kind="stable")
        ranks, children = np.empty_like(best), self.children[best[by_child]]
        ranks[by_child] = np.arange(len(best)) - np.searchsorted(children, children)
        others = best[(alpha <= ranks) & (ranks < beta)]
        room, arcs = mu * len(self.edges) - np.count_nonzero(ranks < alpha), self.arcs.copy()
        arcs[others[room:]] = arcs[best[ranks >= beta]] = -math.inf
        return self._replace(arcs=arcs)


def _joint(
    lattices: Sequence[PhraseLattice], scores: Sequence[Scores], device: torch.device
) -> LatticeDependency:
    """Only the listed arcs travel to the device: the parser reads no others."""

    def padded(arrays: list[Array], fill: int) -> torch.Tensor:
        return pad_sequence([torch.from_numpy(x) for x in arrays], True, fill)

    graph = Lattice(
        padded([x.starts for x in lattices], -1), padded([x.ends for x in lattices], -1)
    )
    roots, edges = padded([x.roots for x in scores], 0), padded([x.edges for x in scores], 0)
    batch, size = edges.shape
    arcs = edges.new_empty((batch, size, size), device=device)
    for matrix, x in zip(arcs, scores, strict=True):
        matrix.put_(
            *(torch.from_numpy(y).to(device) for y in (x.heads * size + x.children, x.arcs))
        )
    return LatticeDependency(graph, arcs, roots.to(device), edges.to(device))


def _distinct(lattice: PhraseLattice, scores: Scores, k: int) -> Trees:
    """The best `k` derivations that have distinct words.

    The next best derivations are mostly other trees over the same words, which are no use in
    tuning. There are fewer if the lattice has no more, or if the search runs out of room.
    """
    problem = _joint([lattice], [scores], torch.device("cpu"))._problem()
    _, (found,) = best_parts(problem, k, lattice.key(EDGES), _ROOM)
    ranks = np.repeat(np.arange(len(found.scores)), np.diff(found.offsets))
    heads, children = np.divmod(found.entries, len(lattice))
    heads[found.tensors != ARCS] = -1
    links = np.flatnonzero(found.tensors != EDGES)  # an arc or a root for each edge of a path
    links = links[np.lexsort((lattice.starts[children[links]], ranks[links]))]
    lengths = np.bincount(ranks[links], minlength=len(found.scores))
    return Strings(children[links].astype(np.int32), offsets_of(lengths)), heads[links]


def parse(
    lattices: Sequence[PhraseLattice], scores: Sequence[Scores], k: int, device: torch.device | None
) -> list[Trees]:
    """Pass 3: each lattice's best derivation, all at once on a device; or else its best `k`."""
    if device is None:
        return [_distinct(*pair, k) for pair in zip(lattices, scores, strict=True)]
    parser = _joint(lattices, scores, device)
    best = parser.argmax()
    found = zip(parser.to_paths(best), parser.to_heads(best).cpu().numpy(), strict=True)
    return [(Strings.from_lists([path]), heads[path]) for path, heads in found]
