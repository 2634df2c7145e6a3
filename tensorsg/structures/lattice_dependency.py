"""Projective dependency trees over the paths of a lattice, or over plain sentences."""

import math
from typing import Any, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorsg.kernels.transforms import has_values, peek
from tensorsg.ops import backends, validity
from tensorsg.ops.backends import Backend
from tensorsg.structures.arguments import (
    as_lengths,
    or_constant,
    require_tensor,
    send,
    shaped,
)
from tensorsg.structures.base import Structure
from tensorsg.structures.lattice import Lattice
from tensorsg.structures.parts import DEPENDENCIES, Parts

_ROOT, _UNUSED = -1, -2


def _any(x: Tensor) -> bool:
    return bool(x.any())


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
    _parts_types = DEPENDENCIES

    def __init__(
        self,
        lattice: Lattice,
        arcs: Float[Tensor, "B E E"],
        roots: Float[Tensor, "B E"] | float = 0.0,
        edges: Float[Tensor, "B E"] | float = 0.0,
        multiroot: bool = False,
        *,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(lattice, Lattice):
            raise TypeError(f"lattice must be a Lattice, got {type(lattice).__name__}")
        batch, size = lattice._batch_for(arcs, 3), lattice.starts.shape[1]
        arcs = shaped("arcs", arcs, "B, E, E", (batch, size, size))
        scores = {
            "arcs": arcs,
            "roots": or_constant("roots", roots, "B, E", (batch, size), arcs),
            "edges": or_constant("edges", edges, "B, E", (batch, size), arcs),
        }
        chosen = backends.choose(backend, arcs.device)
        index = lattice._index(chosen, arcs)
        super().__init__(scores, index, [int(bool(multiroot))], chosen, validate_args)
        self.lattice, self.multiroot = lattice._widened(batch), bool(multiroot)

    @classmethod
    def from_sentences(
        cls,
        arcs: Float[Tensor, "B n n"],
        roots: Float[Tensor, "B n"] | float = 0.0,
        *,
        lengths: Int[Tensor, " B"] | None = None,
        multiroot: bool = False,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> Self:
        """Trees over plain sentences: word i is the edge from node i to node i + 1."""
        batch, size, _ = require_tensor("arcs", arcs, "B, n, n").shape
        arcs = shaped("arcs", arcs, "B, n, n", (batch, size, size))
        lengths = as_lengths("lengths", lengths, size, arcs, backends.choose(backend, arcs.device))
        lattice = Lattice._chains(lengths, size)
        return cls(
            lattice, arcs, roots, multiroot=multiroot, backend=backend, validate_args=validate_args
        )

    def _support(self) -> list[Tensor]:
        return self._index[:2]

    def _live(self) -> dict[str, Tensor]:
        live = self.lattice._live(self._device)
        numbers = torch.arange(live.shape[1], device=self._device)
        arcs = live[:, :, None] & live[:, None] & (numbers[:, None] != numbers)
        return {"arcs": arcs, "roots": live, "edges": live}

    def _is_derivation(self, counts: Parts, samples: int) -> Tensor:
        check = "dependencies" if self.multiroot else "one root"
        return validity.verdict(self.backend, check, list(counts), self._repeated_support(samples))[
            0
        ]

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

        Heads that form no projective tree over a path get a `log_prob` of -inf.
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
        if self.backend != "triton" and has_values(stray) and peek(_any, stray):
            raise ValueError(f"heads must lie in {_UNUSED}..{size - 1}")
        numbers = torch.arange(size, device=arcs.device)
        used = heads[..., None, :] == numbers[:, None], heads == _ROOT, heads != _UNUSED
        arcs, roots, edges = (x.to(arcs.dtype) for x in used)
        return self._make(arcs, roots, edges.masked_fill(stray, math.nan))

    def to_paths(self, structure: Any) -> list[Any]:
        """Each item's edges, from node 0 on. Leading axes of `structure` become outer lists."""
        return self.lattice._in_order(self._named(structure, "structure")[2])
