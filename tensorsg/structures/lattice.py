"""Word and phrase lattices, and inference over their paths."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorsg.kernels import plans
from tensorsg.kernels.dependency import check_edges
from tensorsg.kernels.transforms import peek
from tensorsg.ops import backends, validity
from tensorsg.ops.backends import Backend
from tensorsg.ops.lattice import best_paths
from tensorsg.structures.arguments import as_integers, as_scores, repeated, send, shaped
from tensorsg.structures.base import Structure
from tensorsg.structures.graph import Graph
from tensorsg.structures.hypergraph import Hypergraph
from tensorsg.structures.parts import PATHS, Parts

_PADDING = -1
_MOST_PARSED = 4096
"""A lattice with more edges is planned for parsing only if it is parsed: that takes V^2 bytes."""


@dataclass(init=False, repr=False, eq=False)  # Lightning finds a batch's size in a dataclass
class Lattice(Graph):
    """A batch of acyclic graphs, each of whose paths leads from node 0 to its highest node.

    Edges come in any order. Parallel edges, dead ends, unreachable nodes and unused node numbers
    are allowed. A lattice with no edges has one path, which is empty. It is a
    [`Graph`][tensorsg.structures.graph.Graph].

    Args:
        starts: The node that each edge leaves; -1 for padding, which may be anywhere.
        ends: The node that it enters, which is higher; -1 for padding.

    Raises:
        ValueError: If an edge does not lead to a higher node.

    Examples:
        >>> lattice = sg.Lattice.from_edges([[(0, 1), (1, 2), (0, 2)], [(0, 1)]])
        >>> lattice.ends.tolist()
        [[1, 2, 2], [1, -1, -1]]
        >>> lattice.paths(torch.zeros(2, 3)).log_count().exp()
        tensor([2., 1.])
    """

    starts: Tensor
    ends: Tensor
    _paths = cast(Hypergraph | None, None)  # not a field

    def __init__(self, starts: Int[Tensor, "B E"], ends: Int[Tensor, "B E"]) -> None:
        self.starts = as_integers("starts", starts, "B, E")
        ends = as_integers("ends", ends, "B, E")
        self.ends = shaped("ends", ends, "B, E", self.starts.shape).to(self.starts.device)
        if not torch.compiler.is_compiling():  # the kernels check again
            peek(check_edges, self.starts, self.ends)

    @classmethod
    def from_edges(cls, items: Iterable[Sequence[tuple[int, int]]]) -> Self:
        """One padded batch, from a list of (start, end) for each item."""
        rows = [[tuple(edge) for edge in item] for item in items]
        if any(len(edge) != 2 for row in rows for edge in row):
            raise ValueError("each edge must be a pair (start, end)")
        size = max(map(len, rows), default=0)
        padded = [row + [(_PADDING, _PADDING)] * (size - len(row)) for row in rows]
        return cls(*torch.tensor(padded).view(len(rows), size, 2).unbind(2))

    @classmethod
    def _of(cls, *tensors: Tensor) -> Self:
        lattice = object.__new__(cls)
        lattice.starts, lattice.ends = tensors
        return lattice

    @classmethod
    def _chains(cls, lengths: Tensor, size: int) -> Self:
        """Sentences: word i is the edge from node i to node i + 1. The lengths are their plan."""
        words = torch.arange(size, device=lengths.device)
        padding = words >= lengths[:, None]
        lattice = cls._of(*(torch.where(padding, _PADDING, x) for x in (words, words + 1)))
        lattice._planned = [*lattice._layout(), lengths]
        return lattice

    def _tensors(self) -> tuple[Tensor, Tensor]:
        return self.starts, self.ends

    def _layout(self) -> list[Tensor]:
        return [self.starts, self.ends]

    @staticmethod
    def _plan(*layout: Tensor) -> list[Tensor]:
        return plans.lattice(*layout)

    def _prepare_to_move(self) -> None:
        if self.starts.shape[1] <= _MOST_PARSED:
            self._prepare()
        self._hypergraph()._prepare()

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        lattice = super()._map(change)
        lattice._paths = None if self._paths is None else self._paths._map(change)
        return lattice

    def _hypergraph(self) -> Hypergraph:
        """The hypergraph that `LatticePaths` describes. It is made once."""
        if self._paths is not None:
            return self._paths
        if torch.compiler.is_compiling():
            return self._unfold()
        with torch.inference_mode(False):
            self._paths = self._unfold()
        return self._paths

    def _unfold(self) -> Hypergraph:
        last, tails = self._last(), pad(self.starts, (0, 1))
        heads = torch.cat([self.ends, torch.where(last == 0, 0, _PADDING)[:, None]], 1)
        return Hypergraph(heads, tails.masked_fill(tails == 0, _PADDING)[..., None], last)

    def __repr__(self) -> str:
        return "Lattice(B={}, E={})".format(*self.starts.shape)

    def _for_edges(self, edges: Any) -> Tensor:
        return shaped("edges", edges, "B, E", (self._batch_for(edges, 2), self.starts.shape[1]))

    def _last(self) -> Int[Tensor, " B"]:
        return pad(self.ends, (0, 1)).amax(1)

    def _live(self, device: torch.device) -> Tensor:
        return send(self.starts, device) >= 0

    def paths(
        self,
        edges: Float[Tensor, "B E"],
        *,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> "LatticePaths":
        """The distribution over paths, each scored by the sum of its edges' scores."""
        return LatticePaths(self, edges, backend=backend, validate_args=validate_args)

    def all_pairs(
        self, edges: Float[Tensor, "B E"], *, num_nodes: int | None = None
    ) -> Float[Tensor, "B V V"]:
        """`[b, u, v]` is the best score of a path from node u to node v, in O(E V) work.

        It is 0 from a node to itself and `-inf` where there is no path. Dead ends and unreachable
        edges count here. The gradient of an entry is one best path. It is always computed on the
        CPU, and returned on the scores' device.

        Args:
            edges: A score for each edge.
            num_nodes: V, which `torch.compile` needs; by default the highest node plus one.

        Examples:
            >>> lattice = sg.Lattice.from_edges([[(0, 1), (1, 2), (0, 2)]])
            >>> lattice.all_pairs(torch.tensor([[1.0, 2, 1]])).tolist()
            [[[0.0, 1.0, 3.0], [-inf, 0.0, 2.0], [-inf, -inf, 0.0]]]
        """
        (edges,) = as_scores({"edges": self._for_edges(edges)})
        if num_nodes is None:
            num_nodes = 1 + max(peek(Tensor.tolist, self._last()), default=0)
        return best_paths(*self._index("cpu", edges), edges, num_nodes)[0]

    def _in_order(self, used: Tensor) -> list[Any]:
        """The edges that `used[..., B, E]` marks, from node 0 on. Leading axes become lists."""
        if used.shape[-2:] != self.starts.shape:
            raise ValueError(
                f"structure.edges must end in the shape {list(self.starts.shape)}, "
                f"got {list(used.shape)}"
            )
        if used.dim() > 2:
            return [self._in_order(x) for x in used]
        order = self.starts.cpu().argsort(1)
        taken = used.cpu().gather(1, order) > 0.5
        return [row[on].tolist() for row, on in zip(order, taken, strict=True)]


class LatticePaths(Structure):
    """Paths through a `Lattice`, in O(E) work: `argmax` is Viterbi, `marginals` forward-backward.

    [`Lattice.paths`][tensorsg.Lattice.paths] makes it. It has the keywords and methods of
    [`Structure`][tensorsg.structures.base.Structure].

    It runs the hypergraph recurrence. An edge builds its end from its start, or is an axiom if it
    leaves node 0. One more axiom, of score 0, is the empty path of a lattice with no edges.

    Examples:
        >>> lattice = sg.Lattice.from_edges([[(0, 1), (1, 2), (0, 2)]])
        >>> paths = lattice.paths(torch.tensor([[1.0, 2, 1]]))
        >>> paths.max(), paths.to_paths(paths.argmax())
        (tensor([3.]), [[0, 1]])
    """

    _recurrence = "hypergraph"
    _parts_types = PATHS

    def __init__(
        self,
        lattice: Lattice,
        edges: Float[Tensor, "B E"],
        *,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> None:
        edges = lattice._for_edges(edges)
        chosen = backends.choose(backend, edges.device)
        index = lattice._hypergraph()._index(chosen, edges)
        super().__init__({"edges": edges}, index, [], chosen, validate_args)
        self.lattice = lattice._widened(edges.shape[0])

    def _support(self) -> list[Tensor]:
        return self._index[:1]

    def _live(self) -> dict[str, Tensor]:
        return {"edges": self.lattice._live(self._device)}

    def _is_derivation(self, counts: Parts, samples: int) -> Tensor:
        index = [repeated(x, samples, self._device) for x in self.lattice._layout()]
        return validity.verdict(self.backend, "path", list(counts), index)[0]

    def _lower(self, parts: Parts) -> list[Tensor]:
        return [pad(parts.edges, (0, 1))]

    def _raise(self, counts: list[Tensor], unused: float) -> Parts:
        return self._make(counts[0][..., :-1])

    def to_paths(self, structure: Any) -> list[Any]:
        """Each item's edges, from node 0 on. Leading axes of `structure` become outer lists."""
        return self.lattice._in_order(self._named(structure, "structure")[0])
