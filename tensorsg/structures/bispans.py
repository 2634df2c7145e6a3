"""A batch of lists of bispans, and what the structures over them share."""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Self

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorsg.kernels import bispan, listed
from tensorsg.ops import backends
from tensorsg.ops.listed import schedule
from tensorsg.structures.arguments import (
    as_integers,
    as_lengths,
    padded,
    require_tensor,
    send,
    shaped,
)
from tensorsg.structures.graph import Graph
from tensorsg.structures.synchronous import Step, Synchronous, Walk


@dataclass(init=False, repr=False, eq=False)  # Lightning finds a batch's size in a dataclass
class Bispans(Graph):
    """The bispans that may be nodes, checked and scheduled once for any number of structures.

    `BispanTree.from_list` and `ITG.from_list` take it. It is a
    [`Graph`][tensorsg.structures.graph.Graph], and can be built in a DataLoader worker or under
    `torch.compile`. `bispans[items]` takes some items, by a number, a slice, a list or a mask.

    Args:
        cells: Rows `(i, j, p, q)`, for source words `i..j-1` with target words `p..q-1`, each once
            and in any order. A row of -1 pads. A derivation needs its leaves and the whole pair.
        src_lengths: The words of each source, at most 32,767.
        tgt_lengths: Likewise for each target.

    Raises:
        ValueError: If a bispan is repeated, or lies outside its pair.

    Examples:
        >>> one = sg.Bispans(torch.tensor([[[0, 1, 0, 1]]]), src_lengths=[1], tgt_lengths=[1])
        >>> cells = torch.tensor([[[0, 2, 0, 2], [0, 1, 1, 2], [1, 2, 0, 1]]])
        >>> two = sg.Bispans(cells, src_lengths=[2], tgt_lengths=[2])
        >>> sg.Bispans.batch([one, two])[0].cells.tolist()
        [[[0, 1, 0, 1], [-1, -1, -1, -1], [-1, -1, -1, -1]]]
    """

    cells: Tensor
    src_lengths: Tensor
    tgt_lengths: Tensor

    def __init__(
        self,
        cells: Int[Tensor, "B S 4"],
        *,
        src_lengths: Int[Tensor, " B"],
        tgt_lengths: Int[Tensor, " B"],
    ) -> None:
        cells = as_integers("cells", cells, "B, S, 4")
        cells = shaped("cells", cells, "B, S, 4", (*cells.shape[:2], 4))
        traced = torch.compiler.is_compiling()
        with nullcontext() if traced else torch.inference_mode(False):  # it may serve in training
            self.src_lengths, self.tgt_lengths = (
                shaped(name, as_integers(name, x, "B"), "B", cells.shape[:1]).to(
                    cells.device, copy=True
                )
                for name, x in (("src_lengths", src_lengths), ("tgt_lengths", tgt_lengths))
            )
            (self._schedule,) = schedule(cells, self.src_lengths, self.tgt_lengths)
            self.cells = cells.clone()

    @classmethod
    def from_mask(
        cls,
        mask: Bool[Tensor, "B n+1 n+1 m+1 m+1"],
        *,
        src_lengths: Int[Tensor, " B"] | None = None,
        tgt_lengths: Int[Tensor, " B"] | None = None,
    ) -> Self:
        """The bispans that a dense structure's `mask` allows within each pair, in its order.

        Examples:
            >>> mask = torch.zeros(1, 3, 3, 3, 3, dtype=torch.bool)
            >>> mask[0, 0, 2, 0, 2] = mask[0, 0, 1, 1, 2] = mask[0, 1, 2, 0, 1] = True
            >>> sg.Bispans.from_mask(mask).cells.tolist()
            [[[0, 1, 1, 2], [0, 2, 0, 2], [1, 2, 0, 1]]]
        """
        batch, rows, _, columns, _ = require_tensor("mask", mask, "B, n+1, n+1, m+1, m+1").shape
        if mask.dtype != torch.bool:
            raise TypeError(f"mask must be a Boolean tensor, got {mask.dtype}")
        n = as_lengths("src_lengths", src_lengths, rows - 1, mask, "cpu")
        m = as_lengths("tgt_lengths", tgt_lengths, columns - 1, mask, "cpu")
        b, i, j, p, q = (found := mask.nonzero()).T
        found = found[(i <= j) & (j <= n[b]) & (p <= q) & (q <= m[b])]
        counts = found[:, 0].bincount(minlength=batch)
        used = torch.arange(max(counts.tolist(), default=0), device=mask.device) < counts[:, None]
        cells = found.new_full((*used.shape, 4), -1)
        cells[used] = found[:, 1:]
        return cls(cells, src_lengths=n, tgt_lengths=m)

    @classmethod
    def batch(cls, items: Iterable["Bispans"]) -> "Bispans":
        """One padded batch, which reuses the schedules. It serves as a `collate_fn`."""
        if fields := list(zip(*(item._tensors() for item in items), strict=True)):
            return cls._of(*(padded(field, -1) for field in fields))
        return cls.from_mask(torch.zeros(0, 1, 1, 1, 1, dtype=torch.bool))

    def __getitem__(self, items: Any) -> "Bispans":
        """Some items, by a number, a slice, a list or a mask. The batch axis and S remain."""
        chosen = torch.arange(len(self), device=self.device)[items].reshape(-1)
        return self._of(*(x[chosen] for x in self._tensors()))

    def __repr__(self) -> str:
        return "Bispans(B={}, S={})".format(*self.cells.shape)

    @classmethod
    def _of(cls, *tensors: Tensor) -> Self:
        bispans = object.__new__(cls)
        bispans.cells, bispans.src_lengths, bispans.tgt_lengths, bispans._schedule = tensors
        return bispans

    def _tensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.cells, self.src_lengths, self.tgt_lengths, self._schedule

    def _layout(self) -> list[Tensor]:
        return [self._schedule]

    @staticmethod
    def _plan(*layout: Tensor) -> list[Tensor]:
        return listed.plan_of(*layout)


class Listed(Synchronous):
    """What a structure does differently when its bispans are listed."""

    _recurrence = "listed"

    def _open(
        self,
        bispans: Bispans,
        scores: Mapping[str, Tensor | None],
        flavour: int,
        size: tuple[int, int],
        backend: str,
        validate_args: bool | None,
    ) -> None:
        if not isinstance(bispans, Bispans):
            raise TypeError(f"bispans must be a Bispans, got {type(bispans).__name__}")
        like = next(x for x in scores.values() if x is not None)
        batch, chosen = bispans._batch_for(like, like.dim()), backends.choose(backend, like.device)
        if like.shape[0] != batch:
            raise ValueError(f"there are {batch} lists of bispans, but {like.shape[0]} of scores")
        if (spans := scores["spans"]) is not None:
            shaped("the bispans' scores", spans, "B, S", (batch, bispans.cells.shape[1]))
        self.bispans = bispans._widened(batch)
        index = [send(x, like.device) for x in bispans._index(chosen, like)]
        lengths = self.bispans.src_lengths, self.bispans.tgt_lengths
        Synchronous.__init__(self, scores, size, lengths, chosen, validate_args, index, [flavour])

    def _support(self) -> list[Tensor]:
        return self._index[:3]

    def _live_spans(self) -> Tensor:
        return send(self.bispans.cells[..., 0], self._device) >= 0

    def _steps(self, walks: list[Walk], shapes: list[torch.Size]) -> list[list[Step]]:
        """A span score's index is its bispan, as in a dense structure."""
        cells = self.bispans.cells.numpy(force=True)
        return [
            [(k, tuple(cells[b, at[0]].tolist()) if k == bispan.SPANS else at) for k, at in steps]
            for b, steps in enumerate(super()._steps(walks, shapes))
        ]
