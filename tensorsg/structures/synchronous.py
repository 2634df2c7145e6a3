"""What the structures over a sentence pair share."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorsg.kernels.transforms import peek
from tensorsg.ops import backends
from tensorsg.ops.masks import softly
from tensorsg.structures.arguments import LISTS, as_lengths, send, shaped, words_left
from tensorsg.structures.base import Structure
from tensorsg.structures.trees import Tree

Step = tuple[int, tuple[int, ...]]
"""A part that a derivation uses: which of the recurrence's score tensors, and the index in it."""
Walk = list[tuple[int, int]]
"""A derivation's steps, with flat offsets for indices."""


class Synchronous(Structure):
    """The base of the structures over a batch of sentence pairs.

    Each takes the keywords `src_lengths` and `tgt_lengths`, integer tensors `[B]`, besides those of
    every [`Structure`][tensorsg.structures.base.Structure]. By default no pair has padding. Padding
    may hold anything, NaN included: it changes no result and gets zero gradient.

    Examples:
        >>> links = torch.zeros(2, 2, 2)
        >>> p = sg.ITGAlignment(links, src_lengths=torch.tensor([2, 1]))
        >>> p.log_count().exp().round()
        tensor([7., 3.])
    """

    def __init__(
        self,
        scores: Mapping[str, Tensor | None],
        size: tuple[int, int],
        lengths: tuple[Any, Any],
        backend: str,
        validate_args: bool | None,
        index: Sequence[Tensor] = (),
        options: Sequence[int] = (),
    ) -> None:
        if torch.jit.is_tracing():  # it would take the sizes below for tensors
            raise NotImplementedError("torch.jit.trace cannot record this; use torch.export")
        like = next(x for x in scores.values() if x is not None)
        backend = backends.choose(backend, like.device)
        self.src_lengths = as_lengths("src_lengths", lengths[0], size[0], like, backend)
        self.tgt_lengths = as_lengths("tgt_lengths", lengths[1], size[1], like, backend)
        index = [self.src_lengths, self.tgt_lengths, *index]
        super().__init__(scores, index, [*options, *size], backend, validate_args)

    def _words_left(self, extra: int) -> tuple[Tensor, Tensor]:
        """`words_left` of the source and of the target, for `extra` positions more than words."""
        n, m = self._options[-2:]
        return words_left(n + extra, self._index[0]), words_left(m + extra, self._index[1])

    def _live_spans(self) -> Tensor:
        """`[B, n+1, n+1, m+1, m+1]`: the bispans that lie within each pair."""
        source, target = (
            (x[:, :, None] >= x[:, None]) & (x[:, None] >= 0) for x in self._words_left(1)
        )
        return source[..., None, None] & target[:, None, None]

    def _fitting(self, extra: int, shortest: int, sizes: Sequence[int]) -> Tensor:
        """`[B, i, p, a, c]`: the phrase pairs that end within each pair."""
        source, target = (
            x[..., None] >= torch.arange(shortest, shortest + size, device=x.device)
            for x, size in zip(self._words_left(extra), sizes, strict=True)
        )
        return source[:, :, None, :, None] & target[:, None, :, None]

    @abstractmethod
    def _tree(self, steps: list[Step], n: int, m: int) -> Tree:
        """The tree whose parts, in pre-order, are `steps`."""

    def _trees(self, seeds: Tensor | None) -> list[Tree | None]:
        from tensorsg.kernels.cpu import driver

        problem = self._problem()
        count = len(problem.scores)

        def walk(*tensors: Tensor) -> list[Any]:
            *rest, drawn = (x.cpu() for x in tensors)
            given = problem._replace(scores=rest[:count], index=rest[count:])
            chosen = None if seeds is None else drawn
            words = max((given.index[0] + given.index[1]).tolist(), default=0)
            longest = 6 * min(max(words, 0), sum(self._options[-2:])) + 4
            return softly("cpu", given, lambda x: [*driver.walks(x, chosen, longest)], False)

        last = self.src_lengths if seeds is None else seeds
        value, walks = peek(walk, *problem.scores, *problem.index, last, refusal=LISTS)
        steps = self._steps(walks, [x.shape[1:] for x in problem.scores])
        items = zip(
            value.tolist(), steps, self.src_lengths.tolist(), self.tgt_lengths.tolist(), strict=True
        )
        return [
            self._tree(walk, n, m) if total > -math.inf else None for total, walk, n, m in items
        ]

    def _steps(self, walks: list[Walk], shapes: list[torch.Size]) -> list[list[Step]]:
        return [
            [(k, tuple(map(int, np.unravel_index(at, shapes[k])))) for k, at in walk]
            for walk in walks
        ]

    def argmax_trees(self) -> list[Tree | None]:
        """Each item's best derivation as a tree; None if it has none. It runs on the CPU.

        Examples:
            >>> (tree,) = sg.ITGAlignment(torch.tensor([[[-1.0, 1], [1, -1]]])).argmax_trees()
            >>> tree.format(["red", "car"], ["coche", "rojo"])
            '< red/rojo car/coche >'
        """
        return self._trees(None)

    def sample_trees(self, generator: torch.Generator | None = None) -> list[Tree | None]:
        """One sample of each item as a tree. On the CPU back end it is the one `sample` draws.

        Examples:
            >>> p = sg.ITGAlignment(torch.randn(1, 4, 4))
            >>> (tree,) = p.sample_trees(torch.Generator().manual_seed(1))
            >>> [tree.links()] == p.to_links(p.sample((), torch.Generator().manual_seed(1)))
            True
        """
        return self._trees(self._seeds(1, generator))


def as_mask(mask: Any, n: int, m: int, like: Tensor) -> Tensor:
    """The allowed bispans as the bispan recurrence takes them."""
    if mask is None:
        return torch.zeros(like.shape[0], 0, dtype=torch.bool, device=like.device)
    if isinstance(mask, Tensor) and mask.dtype != torch.bool:
        raise TypeError(f"mask must be a Boolean tensor, got {mask.dtype}")
    shape = (like.shape[0], n + 1, n + 1, m + 1, m + 1)
    mask = send(mask, like.device) if isinstance(mask, Tensor) else mask
    return shaped("mask", mask, "B, n+1, n+1, m+1, m+1", shape, shared=True)


def single(x: Tensor, axes: int) -> Tensor:
    """A field of one derivation an item, on the CPU."""
    if x.dim() != axes:
        raise ValueError(
            f"expected one derivation an item ({axes} axes), got shape {list(x.shape)}; "
            "index the leading sample axes of each field first"
        )
    return x.detach().cpu()
