"""The shape of a batch of forests, and the schedule that inference follows on it."""

import re
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Self

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorsg.kernels import plans
from tensorsg.kernels.hypergraph import ARCS, HEADER, NODES, sections
from tensorsg.ops import forest
from tensorsg.ops.reductions import as_tensor
from tensorsg.structures.arguments import as_integers, padded, require_tensor, shaped
from tensorsg.structures.graph import Graph

_CLOSE = -1
"""Stands for a closing bracket among the nodes that wait to be written."""


def _indices(name: str, x: Any, axes: str) -> Tensor:
    """int32 stays as it is, which halves the memory of a cache of forests."""
    if isinstance(x, Tensor) and x.dtype == torch.int32:
        return require_tensor(name, x, axes)
    return as_integers(name, x, axes)


@dataclass(init=False, repr=False, eq=False)  # Lightning finds a batch's size in a dataclass
class Hypergraph(Graph):
    """A batch of acyclic hypergraphs, checked and scheduled once for any number of `Forest`s.

    It is a [`Graph`][tensorsg.structures.graph.Graph], and can be built in a DataLoader worker or
    under `torch.compile`. `graph[items]` takes some items, by a number, a slice, a list or a mask,
    without scheduling again. Edges that are in no derivation of the root are treated as padding. An
    item has fewer than 2²⁸ heads and tails.

    Args:
        heads: The node that each edge builds; -1 for a padding edge. Nodes are any non-negative
            integers, in any order. A node that is the head of no edge has no derivation.
        tails: The nodes that each edge builds on; -1 for none, in any position. An edge with no
            tails is an axiom.
        root: The node whose derivations count.
        num_nodes: If given, a node numbered this or higher is refused.

    Raises:
        ValueError: For a cycle, with a list of its nodes.

    Examples:
        Node 2 is built from nodes 0 and 1, or from node 3, which no edge builds.

        >>> heads = torch.tensor([[0, 1, 2, 2]])
        >>> tails = torch.tensor([[[-1, -1], [-1, -1], [0, 1], [3, -1]]])
        >>> graph = sg.Hypergraph(heads, tails, root=torch.tensor([2]))
        >>> graph.useful().tolist()
        [[True, True, True, False]]
        >>> graph.format([2, 0, 1], labels=["old", "men", "NP", "X"])
        '(NP old men)'
    """

    heads: Tensor
    tails: Tensor
    root: Tensor

    def __init__(
        self,
        heads: Int[Tensor, "B E"],
        tails: Int[Tensor, "B E arity"],
        root: Int[Tensor, " B"],
        *,
        num_nodes: int | None = None,
    ) -> None:
        self.heads, tails = (
            _indices("heads", heads, "B, E"),
            _indices("tails", tails, "B, E, arity"),
        )
        shape, device = self.heads.shape, self.heads.device
        self.tails = shaped("tails", tails, "B, E, arity", (*shape, tails.shape[2])).to(device)
        self.root = shaped("root", _indices("root", root, "B"), "B", shape[:1]).to(device)
        traced = torch.compiler.is_compiling()
        with nullcontext() if traced else torch.inference_mode(False):  # it may serve in training
            (self._schedule,) = forest.schedule(
                self.heads, self.tails, self.root, num_nodes, traced
            )
        self._own_schedule()

    @classmethod
    def _of(cls, *tensors: Tensor) -> Self:
        graph = object.__new__(cls)
        graph.heads, graph.tails, graph.root, graph._schedule = tensors
        graph._own_schedule()
        return graph

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._own_schedule()

    def _own_schedule(self) -> None:
        if not torch.compiler.is_compiling():  # compiled code writes its tensors over again
            from tensorsg.kernels.cpu.hypergraph import rows

            rows.mark_constant(self._schedule)

    def _tensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.heads, self.tails, self.root, self._schedule

    def _layout(self) -> list[Tensor]:
        return [self._schedule]

    @staticmethod
    def _plan(*layout: Tensor) -> list[Tensor]:
        return plans.forest(*layout)

    @classmethod
    def batch(cls, items: Iterable["Hypergraph | tuple[Any, Any, int]"]) -> "Hypergraph":
        """One padded batch; it serves as a DataLoader's `collate_fn`.

        An item is a `Hypergraph`, whose schedule is reused, or one forest's (heads, tails, root)
        without a batch axis, where the tails may be lists of any lengths.

        Examples:
            >>> sg.Hypergraph.batch([([0], [[]], 0), ([0, 1], [[], [0, 0]], 1)]).heads.tolist()
            [[0, -1], [0, 1]]
        """
        graphs = []
        for b, item in enumerate(items):
            try:
                graphs.append(item if isinstance(item, Hypergraph) else cls._single(*item))
            except ValueError as error:
                raise ValueError(f"item {b} of the batch: {error}") from None
        if not graphs:
            return cls(*(torch.zeros([0] * axes, dtype=torch.int64) for axes in (2, 3, 1)))
        fields = zip(*(graph._tensors() for graph in graphs), strict=True)
        return cls._of(*map(padded, fields, (-1, -1, -1, 0)))

    @classmethod
    def _single(cls, heads: Any, tails: Any, root: Any) -> "Hypergraph":
        heads = as_tensor(heads)
        if isinstance(tails, Sequence):
            columns = list(zip_longest(*tails, fillvalue=-1))
            tails = as_tensor(columns, heads.device).view(len(columns), len(tails)).T
        return cls(*(as_tensor(x, heads.device)[None] for x in (heads, tails, root)))

    def __getitem__(self, items: Any) -> "Hypergraph":
        """Some items, by a number, a slice, a list or a mask. The batch axis and E remain."""
        chosen = torch.arange(len(self), device=self.device)[items].reshape(-1)
        heads, tails, root, rows = (x[chosen] for x in self._tensors())
        width = max([HEADER, *sections(rows[:, NODES], rows[:, ARCS])[-1].tolist()])
        return self._of(heads, tails, root, rows[:, :width].contiguous())

    def __repr__(self) -> str:
        return "Hypergraph(B={}, E={}, arity={})".format(*self.tails.shape)

    def useful(self) -> Bool[Tensor, "B E"]:
        """Which edges are in some derivation of the root."""
        rows = self._schedule
        _, start, stop, _, _ = sections(rows[:, NODES, None], rows[:, ARCS, None])
        column = torch.arange(rows.shape[1], device=self.device)
        edges = rows.masked_fill((column < start) | (column >= stop), -1).long()
        found = rows.new_zeros(len(self), self.heads.shape[1] + 1, dtype=torch.bool)
        return found.scatter_(1, edges + 1, True)[:, 1:]

    def select(self, keep: Bool[Tensor, "B E"]) -> tuple["Hypergraph", Int[Tensor, "B K"]]:
        """The edges marked in `keep`, less those that are then in no derivation.

        Returns:
            A smaller hypergraph with the same node numbers, and for each of its edges the index of
                the old one, in rising order; -1 for padding.

        Examples:
            >>> graph = sg.Hypergraph.batch([([0, 1, 1], [[], [0], []], 1)])
            >>> graph.select(torch.tensor([[False, True, True]]))
            (Hypergraph(B=1, E=1, arity=1), tensor([[2]]))
        """
        keep = shaped("keep", keep, "B, E", self.heads.shape).to(self.device)
        if keep.dtype != torch.bool:
            raise TypeError(f"keep must be a Boolean tensor, got {keep.dtype}")
        keep = Hypergraph(self.heads.masked_fill(~keep, -1), self.tails, self.root).useful()
        item, edge = keep.nonzero(as_tuple=True)
        old = edge.new_full((len(self), max(keep.sum(1).tolist(), default=0)), -1)
        old[item, keep.cumsum(1)[item, edge] - 1] = edge
        items = torch.arange(len(self), device=self.device)[:, None]
        heads = self.heads[items, old].masked_fill(old < 0, -1)
        tails = self.tails[items, old].masked_fill(old[..., None] < 0, -1)
        return Hypergraph(heads, tails, self.root), old

    def format(
        self, edges: Sequence[int], item: int = 0, labels: Sequence[str] | None = None
    ) -> str:
        """One item's derivation, given as edges in pre-order, like `(S (NP the dog) barks)`.

        `labels` names each edge; by default its number does. A backslash goes before a label's own
        brackets, spaces and backslashes.

        Raises:
            ValueError: If the edges are not a whole derivation of that item.
        """
        if len(edges) and not 0 <= min(edges) <= max(edges) < self.heads.shape[1]:
            raise ValueError(f"edges must lie in 0..{self.heads.shape[1] - 1}")
        chosen = torch.as_tensor(edges, dtype=torch.int64, device=self.device)
        heads, tails = self.heads[item, chosen].tolist(), self.tails[item, chosen].tolist()
        pieces, pending = [], [int(self.root[item])] if len(edges) else []
        for edge, head, below in zip(chosen.tolist(), heads, tails, strict=True):
            if not pending or pending.pop() != head:
                raise ValueError(f"edge {edge} is out of place in a derivation of item {item}")
            label = str(edge) if labels is None else re.sub(r"[()\s\\]", r"\\\g<0>", labels[edge])
            if children := [node for node in reversed(below) if node >= 0]:
                label = "(" + label
                pending += [_CLOSE, *children]
            pieces += [" ", label]
            while pending and pending[-1] == _CLOSE:
                pieces.append(")")
                pending.pop()
        if pending:
            raise ValueError(f"the edges leave node {pending[-1]} of item {item} underived")
        return "".join(pieces[1:])
