"""What the plain torch charts are written in: sums of products, in no semiring yet.

A recurrence's `fill(chart, problem)` reads as an inside pass, but its tensors hold *cells*: numbers
that stand for the semiring's zero, its one, a score, or the result of a sum. So they may be sliced,
stacked and masked freely. The chart notes each sum, and `plain.py` runs the notes upward in any
semiring, and downward for marginals and derivations. Only the sums are stored, never their terms.

A chart need not mind padding: a score that is in no derivation may hold anything.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor

from tensorsg.kernels.problem import Problem, require_memory

ZERO, ONE, FIRST_SCORE = range(3)
"""Cells. The scores' entries come next, and then the sums in order."""
_BYTES_A_CELL, _BYTES_A_TERM = 48, 96
"""Roughly, with a value, a count and their derivatives."""

Factor = Tensor | Callable[[], Tensor]
"""Cells, which are kept. What is as large as a sum's terms must be a view, or be given as a
function that makes it again. Either then sees later writes to its table, so an entry that a sum
reads before it is written must be multiplied by a zero there."""


def _made(x: Factor) -> Tensor:
    return x() if callable(x) else x


class Sum(NamedTuple):
    cells: slice
    """Of its results."""
    shape: torch.Size
    """Of its terms: the results' axes, then those that are summed."""
    kept: int
    """The number of the results' axes."""
    aligned: list[Factor]

    def factors(self) -> list[Tensor]:
        """Cells that broadcast to `shape`."""
        return [_made(x) for x in self.aligned]


class Chart:
    def __init__(self, problem: Problem) -> None:
        self.device, self.size = problem.scores[0].device, FIRST_SCORE
        self.scores = [self._new(x.shape) for x in problem.scores]
        """The cells of each score tensor."""
        self.first_sum = self.size
        self.sums: list[Sum] = []

    def _reserve(self, size: int) -> None:
        require_memory(self.size * _BYTES_A_CELL + size, self.device)

    def _new(self, shape: Sequence[int]) -> Tensor:
        first, self.size = self.size, self.size + math.prod(shape)
        self._reserve(0)
        return self.arange(first, self.size).view(*shape)

    def arange(self, *bounds: int) -> Tensor:
        return torch.arange(*bounds, device=self.device)

    def table(self, *shape: int, fill: int = ZERO) -> Tensor:
        """A place to put cells."""
        self._reserve(8 * math.prod(shape))
        return torch.full(shape, fill, device=self.device)

    def einsum(self, pattern: str, *factors: Factor) -> Tensor:
        """New cells, by a pattern such as `"b i k, b k j -> b i j"`. Axes of size 1 broadcast."""
        given, result = pattern.split("->")
        operands, kept = [x.split() for x in given.split(",")], result.split()
        axes = list(dict.fromkeys([*kept, *given.replace(",", " ").split()]))

        def align(x: Factor, own: list[str]) -> Factor:
            if callable(x):
                return lambda: _made(align(x(), own))
            places = (name if name in own else "()" for name in axes)
            return rearrange(x, f"{' '.join(own)} -> {' '.join(places)}")

        aligned = [align(x, own) for x, own in zip(factors, operands, strict=True)]
        shape = torch.broadcast_tensors(*map(_made, aligned))[0].shape
        if not shape.numel():
            return self.table(*shape[: len(kept)])
        first, cells = self.size, self._new(shape[: len(kept)])
        self._reserve(_BYTES_A_TERM * shape.numel())
        self.sums.append(Sum(slice(first, self.size), shape, len(kept), aligned))
        return cells

    def segment_sum(self, sizes: Tensor, *factors: Tensor) -> Tensor:
        """A new cell for each run of products, where the runs have these sizes and lie end to end.

        Runs whose sizes are within a factor of two are padded to one width, and summed together.
        """
        cells, starts = self.table(len(sizes)), sizes.cumsum(0) - sizes
        classes = torch.frexp(sizes.float()).exponent
        for size_class in classes[sizes > 0].unique():
            (runs,) = (classes == size_class).nonzero().T
            place = self.arange(int(sizes[runs].max()))
            within = place < sizes[runs, None]
            terms = torch.where(within, starts[runs, None] + place, 0)
            padded = [torch.where(within, x[terms], ZERO) for x in factors]
            cells[runs] = self.einsum(", ".join(["run term"] * len(padded)) + " -> run", *padded)
        return cells


def later(table: Tensor, *index: Tensor | slice) -> Factor:
    """`table[index]`, which is gathered each time that it is needed."""
    return lambda: table[index]
