"""Projective dependency trees over the paths of a lattice, or over plain sentences."""

import math
from typing import Any, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorsg.ops import backends
from tensorsg.ops.backends import Backend
from tensorsg.structures.arguments import (
    as_lengths,
    or_constant,
    parts_types,
    require_tensor,
    send,
    shaped,
)
from tensorsg.structures.base import Structure
from tensorsg.structures.lattice import Lattice

_ROOT, _UNUSED = -1, -2


class LatticeDependency(Structure):
    """A path through a lattice with a projective tree over its edges (Gimpel and Smith 2011).

    This is Eisner's algorithm, in O(E^2 V) work and O(E^2) memory. Edges that are on no path, and
    arcs between edges that share none, are ignored. The empty path has one tree, of score 0.

    Args:
        lattice: The paths.
        arcs: `arcs[b, head, child]`, by edge number. The diagonal is ignored.
        roots: The score of an edge being a root of the tree.
        edges: The score of an edge being on the path.
        multiroot: Whether there may be several roots. No arc passes over a root.
    """

    _recurrence = "dependency"
    _parts_types = parts_types("LatticeDependency", ["arcs", "roots", "edges"])

    def __init__(
        self,
        lattice: Lattice,
        arcs: Float[Tensor, "B E E"],
        roots: Float[Tensor, "B E"] | float = 0.0,
        edges: Float[Tensor, "B E"] | float = 0.0,
        multiroot: bool = False,
        *,
        backend: Backend = "auto",
    ) -> None:
        if not isinstance(lattice, Lattice):
            raise TypeError(f"lattice must be a Lattice, got {type(lattice).__name__}")
        self.lattice, self.multiroot = lattice, bool(multiroot)
        batch, size = lattice.starts.shape
        arcs = shaped("arcs", arcs, "B, E, E", (batch, size, size))
        scores = {
            "arcs": arcs,
            "roots": or_constant("roots", roots, "B, E", (batch, size), arcs),
            "edges": or_constant("edges", edges, "B, E", (batch, size), arcs),
        }
        chosen = backends.choose(backend, arcs.device)
        super().__init__(scores, lattice._index(chosen, arcs.device), [int(self.multiroot)], chosen)

    @classmethod
    def from_sentences(
        cls,
        arcs: Float[Tensor, "B n n"],
        roots: Float[Tensor, "B n"] | float = 0.0,
        *,
        lengths: Int[Tensor, " B"] | None = None,
        multiroot: bool = False,
        backend: Backend = "auto",
    ) -> Self:
        """Trees over plain sentences: word i is the edge from node i to node i + 1."""
        batch, size, _ = require_tensor("arcs", arcs, "B, n, n").shape
        arcs = shaped("arcs", arcs, "B, n, n", (batch, size, size))
        lengths = as_lengths("lengths", lengths, size, arcs, backends.choose(backend, arcs.device))
        lattice = Lattice._chains(lengths, size)
        return cls(lattice, arcs, roots, multiroot=multiroot, backend=backend)

    def _support(self) -> list[Tensor]:
        return self._index[:2]

    def _is_empty(self) -> Tensor:
        return self.lattice._has_no_edges(self.scores.edges.device)

    def _compare(self, other: Structure, relative: bool) -> Tensor:
        if isinstance(other, LatticeDependency) and other.multiroot != self.multiroot:
            raise ValueError("both distributions must have the same value of multiroot")
        return super()._compare(other, relative)

    def to_heads(self, structure: Any) -> Int[Tensor, "*samples B E"]:
        """Each edge's head in a derivation: -1 for a root, and -2 for an edge off the path."""
        arcs, roots, _ = self._named(structure, "structure")
        numbers = torch.arange(arcs.shape[-1], device=arcs.device)
        used = arcs > 0.5
        heads = (used * numbers[:, None]).sum(-2)
        return torch.where(used.any(-2), heads, torch.where(roots > 0.5, _ROOT, _UNUSED))

    def from_heads(self, heads: Int[Tensor, "*samples B E"]) -> Any:
        """The inverse of `to_heads`, for `log_prob`. Padding may hold anything.

        It is not checked that the heads form a projective tree over a path.
        """
        arcs = self.scores.arcs
        heads, size = send(torch.as_tensor(heads), arcs.device), arcs.shape[1]
        if heads.numel() and heads.is_floating_point():
            raise TypeError(f"heads must hold integers, got {heads.dtype}")
        if heads.shape[-2:] != arcs.shape[:2]:
            raise ValueError(
                f"heads must end in the shape {list(arcs.shape[:2])}, got {list(heads.shape)}"
            )
        heads = heads.long().masked_fill(send(self._index[0], arcs.device) < 0, _UNUSED)
        stray = (heads < _UNUSED) | (heads >= size)
        if self.backend != "triton" and not torch.compiler.is_compiling() and stray.any():
            raise ValueError(f"heads must lie in {_UNUSED}..{size - 1}")
        numbers = torch.arange(size, device=arcs.device)
        used = heads[..., None, :] == numbers[:, None], heads == _ROOT, heads != _UNUSED
        arcs, roots, edges = (x.to(arcs.dtype) for x in used)
        return self._make(arcs, roots, edges.masked_fill(stray, math.nan))

    def to_paths(self, structure: Any) -> list[Any]:
        """Each item's edges, from node 0 on. Leading axes of `structure` become outer lists."""
        return self.lattice._in_order(self._named(structure, "structure")[2])
