"""Derivations in any acyclic hypergraph: parse forests, translation forests, word lattices."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorsg.kernels.problem import value_dtype
from tensorsg.kernels.transforms import peek
from tensorsg.ops import backends, forest, inference, validity
from tensorsg.ops.backends import Backend
from tensorsg.structures.arguments import LISTS, check_k, repeated, send, shaped
from tensorsg.structures.base import Structure
from tensorsg.structures.hypergraph import Hypergraph
from tensorsg.structures.parts import FOREST, Parts


class Forest(Structure):
    """Derivations of a `Hypergraph`'s root, scored by the sum of their edges' scores.

    A derivation picks an edge into the root, and a derivation of each of its tails. A node may
    occur in it more than once; each occurrence is derived independently, and counts can then exceed
    1. Work and memory are linear in the number of heads and tails. `argmax` and samples are
    computed on the CPU if some derivation has more nodes than its forest, and more than 4,096.

    It has the keywords and methods of [`Structure`][tensorsg.structures.base.Structure].

    Args:
        graph: The hypergraph, on any device. One with a single item serves a batch of any size.
        scores: A score for each edge.

    Examples:
        >>> graph = sg.Hypergraph.batch([([0, 0, 1, 2], [[], [], [], [0, 1]], 2)])
        >>> forest = sg.Forest(graph, torch.tensor([[1.0, 3, 1, 1]]).log())
        >>> forest.marginals().scores
        tensor([[0.2500, 0.7500, 1.0000, 1.0000]])
        >>> forest.to_edges(forest.argmax())
        [[3, 1, 2]]
        >>> forest.to_brackets(forest.argmax(), [["a", "the", "dog", "NP"]])
        ['(NP the dog)']
    """

    _recurrence = "hypergraph"
    _parts_types = FOREST

    def __init__(
        self,
        graph: Hypergraph,
        scores: Float[Tensor, "B E"],
        *,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(graph, Hypergraph):
            raise TypeError(f"graph must be a Hypergraph, got {type(graph).__name__}")
        batch = graph._batch_for(scores, 2)
        scores = shaped("scores", scores, "B, E", (batch, graph.heads.shape[1]))
        chosen = backends.choose(backend, scores.device)
        super().__init__(
            {"scores": scores}, graph._index(chosen, scores), [], chosen, validate_args
        )
        self.graph = graph._widened(batch)

    @property
    def _schedule(self) -> Tensor:
        return self._index[0]

    def _support(self) -> list[Tensor]:
        return self._index[:1]

    def _live(self) -> dict[str, Tensor]:
        return {"scores": send(self.graph.heads, self._device) >= 0}

    def _is_derivation(self, counts: Parts, samples: int) -> Tensor:
        index = [repeated(x, samples, self._device) for x in self.graph._tensors()[:3]]
        return validity.verdict(self.backend, "forest", list(counts), index)[0]

    def topk_edges(self, k: int) -> tuple[Float[Tensor, "k B"], list[list[list[int]]]]:
        """`topk` without dense counts, and without a gradient (Huang and Chiang 2005).

        It tells apart derivations that have equal counts because a node is repeated.

        Returns:
            The scores, and for each item up to `k` lists of edges in pre-order: an edge, then the
                derivations of its tails from left to right.

        Examples:
            >>> graph = sg.Hypergraph.batch([([0, 0, 1], [[], [], [0]], 1)])
            >>> scores, edges = sg.Forest(graph, torch.tensor([[1.0, 2, 0]])).topk_edges(3)
            >>> scores.tolist(), edges
            ([[2.0], [1.0], [-inf]], [[[2, 1], [2, 0]]])
        """
        check_k(k)
        values, lists = peek(
            partial(forest.topk_edges, k=k), self.scores[0], self._schedule, refusal=LISTS
        )
        return values.to(self.scores[0].dtype).to(self.scores[0].device), lists

    def to_edges(self, structure: Any) -> list[Any]:
        """A derivation's edges in pre-order, for each item; none if it has no derivation.

        `structure` is what `argmax`, `sample` or `topk` returns, and leading axes become outer
        lists. Counts do not say which occurrence of a repeated node took which edge: earlier
        occurrences get earlier edges.
        """
        from tensorsg.kernels.cpu.hypergraph import derivations

        (counts,), shape = self._named(structure, "structure"), self.scores[0].shape
        if counts.shape[-2:] != shape:
            raise ValueError(
                f"structure.scores must end in the shape {list(shape)}, got {list(counts.shape)}"
            )
        if counts.dim() > 2:
            return [self.to_edges(x) for x in counts]
        return peek(derivations.edge_lists, counts, self._schedule, refusal=LISTS)

    def to_brackets(
        self, structure: Any, labels: Sequence[Sequence[str]] | None = None
    ) -> list[Any]:
        """`to_edges` as bracketed trees: see `Hypergraph.format`. `labels` has a list an item."""
        if labels is not None and len(labels) != len(self.graph):
            raise ValueError(f"labels must have {len(self.graph)} lists, got {len(labels)}")
        (counts,) = self._named(structure, "structure")
        if counts.dim() > 2:
            return [self.to_brackets(x, labels) for x in counts]
        return [
            self.graph.format(edges, b, None if labels is None else labels[b])
            for b, edges in enumerate(self.to_edges(counts))
        ]

    def prune(
        self, *, beam: float | None = None, posterior: float | None = None
    ) -> tuple["Forest", Int[Tensor, "B K"]]:
        """Drop unlikely edges, and those that are then in no derivation. `argmax()` survives.

        Args:
            beam: Keep the edges whose max-marginal is within this of the best score.
            posterior: Keep the edges whose marginal is at least this.

        Returns:
            The smaller forest, whose scores pass gradients back to these, and for each of its
                edges the index of the old one; -1 for padding.

        Raises:
            ValueError: If neither limit is given, or one is negative.

        Examples:
            >>> graph = sg.Hypergraph.batch([([0, 0, 1], [[], [], [0]], 1)])
            >>> smaller, old = sg.Forest(graph, torch.tensor([[1.0, 5, 0]])).prune(beam=2)
            >>> smaller.scores.scores, old
            (tensor([[5., 0.]]), tensor([[1, 2]]))
        """
        if beam is None and posterior is None:
            raise ValueError("prune needs beam or posterior")
        for name, limit in (("beam", beam), ("posterior", posterior)):
            if limit is not None and not limit >= 0:
                raise ValueError(f"{name} must be at least 0, got {limit}")
        (scores,) = self.scores
        with torch.no_grad():
            drop = scores == -math.inf
            if beam is not None and scores.numel():
                exact = self._problem(self._make(self._local(scores).to(value_dtype(self._device))))
                (through,) = inference.max_marginals(self.backend, exact)
                behind = through < through.amax(1, keepdim=True) - beam
                drop |= self._home((through == -math.inf) | behind)
            if posterior is not None:
                drop |= self.marginals()[0] < posterior
            graph, old = self.graph.select(~drop | (self.argmax()[0] > 0))
        old = old.to(scores.device)
        kept = scores.gather(1, old.clamp(min=0)).masked_fill(old < 0, -math.inf)
        options: Any = {"backend": self.backend, "validate_args": self._validate_args}
        return Forest(graph, kept, **options), old
