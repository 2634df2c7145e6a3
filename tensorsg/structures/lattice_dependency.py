"""Projective dependency trees over the paths of a lattice, or over plain sentences."""

import math
from typing import Any, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorsg.kernels.transforms import has_values, peek
from tensorsg.ops import backends, validity
from tensorsg.ops.backends import Backend
from tensorsg.ops.reductions import as_tensor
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


def _has_labels(arcs: Any) -> bool:
    return isinstance(arcs, Tensor) and arcs.dim() == 4


def _checked_arcs(arcs: Any, axes: str, batch: int, size: int) -> Tensor:
    if not _has_labels(arcs):
        return shaped("arcs", arcs, axes, (batch, size, size))
    if arcs.shape[3] == 0:
        raise ValueError(f"arcs must have at least one label, got the shape {list(arcs.shape)}")
    return shaped("arcs", arcs, f"{axes}, L", (batch, size, size, arcs.shape[3]))


def _places(used: Tensor, roots: Tensor) -> Tensor:
    """For each edge, the one place on the last axis that is used, or else why there is none."""
    places = (used * torch.arange(used.shape[-1], device=used.device)).sum(-1)
    return torch.where(used.any(-1), places, torch.where(roots > 0.5, _ROOT, _UNUSED))


class LatticeDependency(Structure):
    """A path through a lattice with a projective tree over its edges (Gimpel and Smith 2011).

    This is Eisner's algorithm, in at most O(E² V) work and O(E²) memory. Labels add O(E² L) work
    and nothing to the chart. Edges that are on no path, and arcs between edges that share none, are
    ignored and may hold NaN. The empty path has one tree, of score 0.

    The CPU back end works only on edges and nodes that share a path, which in a decoder's lattice
    are a few percent of all pairs. It sums in rescaled probability space, and repeats an item in
    slower, wide-exponent arithmetic if its scores are spread too far for that; both are exact.

    It has the keywords and methods of [`Structure`][tensorsg.structures.base.Structure].

    Args:
        lattice: The paths.
        arcs: `arcs[b, head, child]`, by edge number, or `arcs[b, head, child, label]` for trees
            with a label on each arc. The diagonal is ignored.
        roots: The score of an edge being a root of the tree. A root has no label.
        edges: The score of an edge being on the path.
        multiroot: Whether there may be several roots. No arc passes over a root.

    Examples:
        >>> lattice = sg.Lattice.from_edges([[(0, 1), (1, 2), (0, 2)]])
        >>> arcs = torch.zeros(1, 3, 3)
        >>> arcs[0, 1, 0] = 1
        >>> p = sg.LatticeDependency(lattice, arcs)
        >>> p.to_paths(p.argmax()), p.to_heads(p.argmax())
        ([[0, 1]], tensor([[ 1, -1, -2]]))
    """

    _recurrence = "dependency"
    _parts_types = DEPENDENCIES

    def __init__(
        self,
        lattice: Lattice,
        arcs: Float[Tensor, "B E E"] | Float[Tensor, "B E E L"],
        roots: Float[Tensor, "B E"] | float = 0.0,
        edges: Float[Tensor, "B E"] | float = 0.0,
        multiroot: bool = False,
        *,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(lattice, Lattice):
            raise TypeError(f"lattice must be a Lattice, got {type(lattice).__name__}")
        batch, size = lattice._batch_for(arcs, 3 + _has_labels(arcs)), lattice.starts.shape[1]
        arcs = _checked_arcs(arcs, "B, E, E", batch, size)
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
        arcs: Float[Tensor, "B n n"] | Float[Tensor, "B n n L"],
        roots: Float[Tensor, "B n"] | float = 0.0,
        *,
        lengths: Int[Tensor, " B"] | None = None,
        multiroot: bool = False,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> Self:
        """Trees over plain sentences, in O(n³) work: word i is the edge from node i to node i + 1.

        Examples:
            Three words have seven projective trees with one root, and two words have two.

            >>> arcs, lengths = torch.zeros(2, 3, 3), torch.tensor([3, 2])
            >>> sg.LatticeDependency.from_sentences(arcs, lengths=lengths).log_count().exp().round()
            tensor([7., 2.])
        """
        batch, size = require_tensor("arcs", arcs, "B, n, n" + ", L" * _has_labels(arcs)).shape[:2]
        arcs = _checked_arcs(arcs, "B, n, n", batch, size)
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
        arcs = arcs[..., None] if _has_labels(self.scores.arcs) else arcs
        return {"arcs": arcs, "roots": live, "edges": live}

    def _is_derivation(self, counts: Parts, samples: int) -> Tensor:
        check = "dependencies" if self.multiroot else "one root"
        index = self._repeated_support(samples)
        return validity.verdict(self.backend, check, list(counts), index)[0]

    def _compare(self, other: Structure, relative: bool) -> Tensor:
        if isinstance(other, LatticeDependency) and other.multiroot != self.multiroot:
            raise ValueError("both distributions must have the same value of multiroot")
        return super()._compare(other, relative)

    def to_heads(self, structure: Any) -> Int[Tensor, "*samples B E"]:
        """Each edge's head in a derivation: -1 for a root, and -2 for an edge off the path."""
        arcs, roots, _ = self._named(structure, "structure")
        used = arcs > 0.5
        return _places(used.any(-1).mT if _has_labels(self.scores.arcs) else used.mT, roots)

    def to_labels(self, structure: Any) -> Int[Tensor, "*samples B E"]:
        """The label of the arc into each edge: -1 for a root, and -2 for an edge off the path.

        Raises:
            ValueError: If the arcs have no labels.

        Examples:
            >>> arcs = torch.zeros(1, 2, 2, 5)
            >>> arcs[0, 1, 0, 4] = 1
            >>> p = sg.LatticeDependency.from_sentences(arcs)
            >>> p.to_labels(p.argmax())
            tensor([[ 4, -1]])
        """
        if not _has_labels(self.scores.arcs):
            raise ValueError("these arcs have no labels; give arcs of shape [B, E, E, L]")
        arcs, roots, _ = self._named(structure, "structure")
        return _places((arcs > 0.5).any(-3), roots)

    def _by_edge(self, name: str, given: Any) -> Tensor:
        arcs = self.scores.arcs
        given = send(as_tensor(given), arcs.device)
        if given.numel() and given.is_floating_point():
            raise TypeError(f"{name} must hold integers, got {given.dtype}")
        if given.shape[-2:] != arcs.shape[:2]:
            raise ValueError(
                f"{name} must end in the shape {list(arcs.shape[:2])}, got {list(given.shape)}"
            )
        return given.long()

    def _outside(self, name: str, given: Tensor, low: int, high: int) -> Tensor:
        """Where the numbers are not in `low:high`. It raises instead if that needs no wait."""
        stray = (given < low) | (given >= high)
        if self.backend != "triton" and has_values(stray) and peek(_any, stray):
            raise ValueError(f"{name} must lie in {low}..{high - 1}")
        return stray

    def from_heads(
        self,
        heads: Int[Tensor, "*samples B E"],
        labels: Int[Tensor, "*samples B E"] | None = None,
    ) -> Any:
        """The inverse of `to_heads` and `to_labels`: parts for `log_prob`.

        Padding may hold anything, and so may the label of an edge without a head. Heads that form
        no projective tree over a path get a `log_prob` of `-inf`.

        Raises:
            ValueError: For a head or label out of range, or labels that only one side has.

        Examples:
            >>> p = sg.LatticeDependency.from_sentences(torch.zeros(1, 2, 2))
            >>> p.log_prob(p.from_heads(torch.tensor([[[1, -1]], [[1, 0]]]))).exp()  # then a cycle
            tensor([[0.5000], [0.0000]])
        """
        arcs = self.scores.arcs
        if _has_labels(arcs) != (labels is not None):
            raise ValueError("give labels if the arcs have the shape [B, E, E, L], and only then")
        padding = send(self._index[0], arcs.device) < 0
        heads = self._by_edge("heads", heads).masked_fill(padding, _UNUSED)
        stray = self._outside("heads", heads, _UNUSED, arcs.shape[1])
        used = heads[..., None, :] == torch.arange(arcs.shape[1], device=arcs.device)[:, None]
        if labels is not None:
            labels = self._by_edge("labels", labels)
            if labels.shape != heads.shape:
                raise ValueError(f"labels must be shaped like heads, got {list(labels.shape)}")
            labels = labels.masked_fill(heads < 0, 0)
            stray = stray | self._outside("labels", labels, 0, arcs.shape[3])
            kinds = torch.arange(arcs.shape[3], device=arcs.device)
            used = used[..., None] & (labels[..., None, :, None] == kinds)
        arcs, roots, edges = (x.to(arcs.dtype) for x in (used, heads == _ROOT, heads != _UNUSED))
        return self._make(arcs, roots, edges.masked_fill(stray, math.nan))

    def to_paths(self, structure: Any) -> list[Any]:
        """Each item's edges, from node 0 on. Leading axes of `structure` become outer lists."""
        return self.lattice._in_order(self._named(structure, "structure")[2])
