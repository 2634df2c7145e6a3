"""Synchronous binary trees with a score for every node."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorsg.kernels import bispan, listed
from tensorsg.kernels.problem import Problem
from tensorsg.ops import inference, validity
from tensorsg.ops.backends import Backend
from tensorsg.structures.arguments import absent, require_tensor, shaped
from tensorsg.structures.bispans import Bispans, Listed
from tensorsg.structures.parts import BISPAN_TREE, Parts
from tensorsg.structures.synchronous import Step, Synchronous, as_mask, single
from tensorsg.structures.trees import Tree

_AXES = "B, n+1, n+1, m+1, m+1"


class BispanTree(Synchronous):
    """The chart of the synchronous constituent context model (Duan, Zhang and Zhu 2014).

    A bispan at most one word wide on both sides is a leaf. Any other splits, straight or inverted,
    at `i <= u <= j` and `p <= v <= q` into two children, neither empty on both sides. Where a
    bispan is empty on one side, both orientations give the same children and are two trees.

    It has the keywords and methods of [`Synchronous`][tensorsg.structures.synchronous.Synchronous].

    Args:
        spans: `spans[b, i, j, p, q]` scores the node over source words `i..j-1` and target words
            `p..q-1`, leaves and root too.
        mask: The bispans that may be nodes. The others cost almost no work.

    Examples:
        >>> spans = torch.zeros(1, 3, 3, 3, 3)
        >>> spans[0, 0, 1, 1, 2] = spans[0, 1, 2, 0, 1] = 1
        >>> p = sg.BispanTree(spans)
        >>> p.to_links(p.argmax())
        [[(0, 1), (1, 0)]]
        >>> p.to_trees(p.argmax())[0].format(["red", "car"], ["coche", "rojo"])
        '< red/rojo car/coche >'
    """

    _recurrence = "bispan"
    _parts_types = BISPAN_TREE

    def __init__(
        self,
        spans: Float[Tensor, "B n+1 n+1 m+1 m+1"],
        *,
        src_lengths: Int[Tensor, " B"] | None = None,
        tgt_lengths: Int[Tensor, " B"] | None = None,
        mask: Bool[Tensor, "#B n+1 n+1 m+1 m+1"] | None = None,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> None:
        batch, rows, _, columns, _ = require_tensor("spans", spans, _AXES).shape
        n, m = max(rows, 1) - 1, max(columns, 1) - 1
        shaped("spans", spans, _AXES, (batch, n + 1, n + 1, m + 1, m + 1))
        super().__init__(
            {"spans": spans},
            (n, m),
            (src_lengths, tgt_lengths),
            backend,
            validate_args,
            [as_mask(mask, n, m, spans)],
            [bispan.TREE],
        )

    @staticmethod
    def from_list(
        bispans: Bispans,
        scores: Float[Tensor, "B S"],
        *,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> "BispanTree":
        """The trees whose nodes are all listed. Time and memory follow the list.

        `scores`, and the field `spans` of every result, have an entry for each row of the list.
        One list serves a batch of any size.

        Examples:
            >>> cells = torch.tensor([[[0, 2, 0, 2], [0, 1, 1, 2], [1, 2, 0, 1], [0, 1, 0, 1]]])
            >>> bispans = sg.Bispans(cells, src_lengths=[2], tgt_lengths=[2])
            >>> sg.BispanTree.from_list(bispans, torch.zeros(1, 4)).marginals().spans
            tensor([[1., 1., 1., 0.]])
        """
        return ListedBispanTree(bispans, scores, backend, validate_args)

    def _lower(self, parts: Parts) -> list[Tensor]:
        return [parts.spans if k == bispan.SPANS else absent(parts.spans) for k in range(6)]

    def _raise(self, counts: list[Tensor], unused: float) -> Parts:
        return self._make(counts[bispan.SPANS])

    def _live(self) -> dict[str, Tensor]:
        return {"spans": self._live_spans()}

    def _is_derivation(self, counts: Parts, samples: int) -> Tensor:
        return validity.verdict(
            self.backend, "bispan tree", list(counts), self._repeated_support(samples)
        )[0]

    def _tree(self, steps: list[Step], n: int, m: int) -> Tree:
        def build(spans: Iterator[tuple[int, ...]]) -> Tree:
            i, j, p, q = next(spans)
            if j - i <= 1 and q - p <= 1:
                return Tree((i, j), (p, q))
            first, second = build(spans), build(spans)
            return Tree((i, j), (p, q), (first, second), first.tgt[1] != second.tgt[0])

        return build(span for _, span in steps)

    def to_trees(self, structure: Any) -> list[Tree | None]:
        """A derivation of each item as a tree; None where the counts hold none.

        Args:
            structure: Parts with one derivation an item, and no axes in front of the batch axis.
        """
        used = single(self._named(structure, "structure")[0], 5) > 0.5
        n, m = self.src_lengths.cpu(), self.tgt_lengths.cpu()
        # The best tree of these bispans, at one point each, is one that uses them all.
        return BispanTree(used.float(), mask=used, src_lengths=n, tgt_lengths=m).argmax_trees()

    def to_links(self, structure: Any) -> list[list[tuple[int, int]]]:
        """For each item, the (source, target) pairs of the leaves that pair a word with a word.

        Args:
            structure: As for `to_trees`.
        """
        spans = single(self._named(structure, "structure")[0], 5)
        pairs = spans.diagonal(1, 1, 2).diagonal(1, 1, 2) > 0.5
        return [[(i, p) for i, p in item.nonzero().tolist()] for item in pairs]


class ListedBispanTree(Listed, BispanTree):
    """What `BispanTree.from_list` gives."""

    def __init__(
        self, bispans: Bispans, scores: Tensor, backend: str, validate_args: bool | None
    ) -> None:
        given = {"spans": require_tensor("the bispans' scores", scores, "B, S")}
        self._open(bispans, given, bispan.TREE, (listed.LONGEST,) * 2, backend, validate_args)

    def _is_derivation(self, counts: Parts, samples: int) -> Tensor:
        """Whole counts are a tree if the best tree of their bispans, at a point each, has all."""
        index, used = self._repeated_support(samples), counts.spans > 0.5
        valid, whole = validity.verdict(self.backend, "listed tree", list(counts), index)
        points = self._lower(self._make(_points(used & (valid & whole)[:, None])))
        best = inference.total(self.backend, Problem("listed", points, index, self._options), True)
        return valid & (~whole | (best > counts.spans.sum(1) - 0.5))

    def to_trees(self, structure: Any) -> list[Tree | None]:
        used = single(self._named(structure, "structure")[0], 2) > 0.5
        return BispanTree.from_list(self.bispans, _points(used)).argmax_trees()

    def to_links(self, structure: Any) -> list[list[tuple[int, int]]]:
        used, cells = single(self._named(structure, "structure")[0], 2), self.bispans.cells.cpu()
        pairs = (used > 0.5) & (cells[..., 1::2] - cells[..., ::2] == 1).all(2)
        found = (x[on, ::2].tolist() for x, on in zip(cells, pairs, strict=True))
        return [sorted((i, p) for i, p in links) for links in found]


def _points(used: Tensor) -> Tensor:
    return torch.where(used, 1.0, -math.inf)
