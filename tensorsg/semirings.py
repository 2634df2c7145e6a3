"""Semirings on tensors: for `Structure.evaluate` and for `tensorsg.ops`."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

__all__ = ["Expectation", "KBest", "Log", "Max", "Real", "Sampling", "Semiring", "TorchStruct"]


class Semiring:
    """A commutative semiring whose elements are tensor entries.

    A subclass sets `zero` and `one`, and defines `times` and at least one of `plus` and `sum`.
    Elements may be floating-point, integer or Boolean. One that is several numbers lies along
    `axes` last axes, which the shapes below leave out; override `zeros` and `ones` for it. Wherever
    a semiring is asked for, a class that takes no arguments may stand for an instance.

    Attributes:
        zero: The identity of `plus`.
        one: The identity of `times`.
        axes: How many last axes an element takes.

    Examples:
        >>> class Worst(sg.semirings.Semiring):
        ...     zero, one = torch.inf, 0.0
        ...     plus = staticmethod(torch.minimum)
        ...     times = staticmethod(torch.add)
        ...
        ...     def lift(self, scores):
        ...         return scores.masked_fill(scores == -torch.inf, torch.inf)
        >>> worst = Worst()
        >>> x = worst.lift(torch.tensor([2.0, -torch.inf, 1]))
        >>> worst.lower(worst.sum(x, 0))
        tensor(1.)
        >>> worst.plus(x, worst.zeros(x)).equal(x), worst.times(x, worst.ones(x)).equal(x)
        (True, True)
    """

    zero: ClassVar[float]
    one: ClassVar[float]
    axes: ClassVar[int] = 0
    _width: int | None = None
    """The size of an element's last axis, where it is known."""

    def lift(self, scores: Tensor) -> Tensor:
        """Elements `[...]` for log potentials `[...]`. It should take `-inf` to zero."""
        return scores

    def lower(self, x: Tensor) -> Tensor:
        """What `evaluate` returns for the elements `x`, of shape `[B]`; by default `x` itself."""
        return x

    def zeros(self, like: Tensor) -> Tensor:
        """The zero for each of the elements `like`, in their shape `[...]`."""
        return torch.full_like(like, self.zero)

    def ones(self, like: Tensor) -> Tensor:
        """The one for each of the elements `like`, in their shape `[...]`."""
        return torch.full_like(like, self.one)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        """The products `[...]` of elements `a` and `b`, which broadcast."""
        raise TypeError(f"{type(self).__name__} must define times(a, b)")

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        """The sums `[...]` of elements `a` and `b`, which broadcast. By default it uses `sum`."""
        if type(self).sum is Semiring.sum:
            raise TypeError(f"{type(self).__name__} must define plus(a, b) or sum(x, dim)")
        return self.sum(torch.stack(torch.broadcast_tensors(a, b)), 0)

    def sum(self, x: Tensor, dim: int) -> Tensor:
        """Reduce the axis `dim` of elements `[..., k, ...]`. By default it uses `plus`.

        The axis is not empty, and `dim` counts from the front.
        """
        if torch.compiler.is_compiling():
            x = self._to_power_of_two(x, dim)
        while (size := x.shape[dim]) > 1:
            left, right, odd = x.split([size // 2, size // 2, size % 2], dim)
            x = torch.cat([self.plus(left, right), odd], dim)
        return x.squeeze(dim)

    def _to_power_of_two(self, x: Tensor, dim: int) -> Tensor:
        """Pad with zeros, so that one compiled graph serves all sizes up to the next doubling."""
        size = 1
        while size < x.shape[dim]:
            size *= 2
        place = torch.arange(size, device=x.device)
        given = (place < x.shape[dim]).view(-1, *[1] * (x.dim() - dim - 1))
        x = x.index_select(dim, place % x.shape[dim])
        return torch.where(given, x, self.zeros(x))


def softmax(x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """(softmax, logsumexp). An axis of `-inf` gives zeros, `-inf`, and no NaN in any gradient."""
    top = x.detach().amax(dim, keepdim=True)
    empty = top == -math.inf
    weights = (x - top.masked_fill(empty, 0)).exp()
    total = weights.sum(dim, keepdim=True).masked_fill(empty, 1)
    return weights / total, (total.log() + top).squeeze(dim)


class Log(Semiring):
    """(logsumexp, +): the log partition function. Its gradient is the marginals.

    Examples:
        >>> sg.ops.sum(torch.tensor([1.0, 3]).log(), 0, sg.semirings.Log).exp()
        tensor(4.)
    """

    zero, one = -math.inf, 0.0

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def sum(self, x: Tensor, dim: int) -> Tensor:
        return softmax(x, dim)[1]


class Max(Log):
    """(max, +): the best score. Its gradient marks one best derivation, ties or not.

    Examples:
        >>> x = torch.tensor([1.0, 3, 3], requires_grad=True)
        >>> sg.ops.sum(x, 0, sg.semirings.Max).backward()
        >>> x.grad
        tensor([0., 1., 0.])
    """

    def sum(self, x: Tensor, dim: int) -> Tensor:
        best = x.max(dim).values
        return best.masked_fill(best == -math.inf, -math.inf)


class Sampling(Log):
    """The values of `Log`, with a gradient that marks one exact sample.

    Args:
        generator: The source of randomness; by default torch's own.

    Examples:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> sg.ops.sum(x, 0, sg.semirings.Sampling).backward()
        >>> sorted(x.grad.tolist())
        [0.0, 0.0, 1.0]
    """

    def __init__(self, generator: torch.Generator | None = None) -> None:
        self.generator = generator

    def sum(self, x: Tensor, dim: int) -> Tensor:
        weights, total = softmax(x.detach(), dim)
        race = weights / torch.empty_like(weights).exponential_(generator=self.generator)
        chosen = x.gather(dim, race.argmax(dim, keepdim=True)).squeeze(dim)
        chosen = chosen.masked_fill(total == -math.inf, 0)
        return total + (chosen - chosen.detach())


class Real(Semiring):
    """(+, *): ordinary arithmetic. Scores are lifted by `exp`, so `evaluate` gives Z.

    Examples:
        >>> sg.ITGAlignment(torch.zeros(1, 2, 2)).evaluate(sg.semirings.Real)
        tensor([7.])
    """

    zero, one = 0.0, 1.0

    def lift(self, scores: Tensor) -> Tensor:
        return scores.exp()

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a * b

    def sum(self, x: Tensor, dim: int) -> Tensor:
        return x.sum(dim)


class Expectation(Semiring):
    """Pairs (log weight, expected value) along a last axis of 2 (Eisner 2002; Li and Eisner 2009).

    Holding the expectation itself, and not its product with the weight, keeps both in range.
    `evaluate` gives log Z and the expected score; `Structure.expectation` takes any other values.

    Examples:
        The values 0 and 8, with weights 1 and 3, have the mean 6.

        >>> x = sg.semirings.Expectation.pair(torch.tensor([1.0, 3]).log(), torch.tensor([0.0, 8]))
        >>> sg.ops.sum(x, 0, sg.semirings.Expectation)
        tensor([1.3863, 6.0000])
    """

    axes, _width = 1, 2

    @staticmethod
    def pair(scores: Tensor, values: Tensor) -> Tensor:
        """Elements `[..., 2]` for parts with log potentials and additive values, each `[...]`."""
        return torch.stack([scores, torch.where(scores == -math.inf, 0, values)], -1)

    def lift(self, scores: Tensor) -> Tensor:
        return self.pair(scores, scores)

    def zeros(self, like: Tensor) -> Tensor:
        return self.lift(torch.full_like(like[..., 0], -math.inf))

    def ones(self, like: Tensor) -> Tensor:
        return torch.zeros_like(like)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def sum(self, x: Tensor, dim: int) -> Tensor:
        weights, total = softmax(x[..., 0], dim)
        return torch.stack([total, (weights * x[..., 1]).sum(dim)], -1)


class KBest(Semiring):
    """The `k` best scores, best first, as elements `[..., k]`; `-inf` where there are fewer.

    Raises:
        ValueError: If `k` is less than 1.

    Examples:
        >>> three = sg.semirings.KBest(3)
        >>> sg.ops.sum(three.lift(torch.tensor([1.0, 4])), 0, three)
        tensor([4., 1., -inf])
    """

    axes = 1

    def __init__(self, k: int) -> None:
        if k < 1:
            raise ValueError(f"k must be at least 1, got {k}")
        self.k = self._width = k

    def lift(self, scores: Tensor) -> Tensor:
        return torch.nn.functional.pad(scores[..., None], (0, self.k - 1), value=-math.inf)

    def zeros(self, like: Tensor) -> Tensor:
        return torch.full_like(like, -math.inf)

    def ones(self, like: Tensor) -> Tensor:
        return self.lift(torch.zeros_like(like[..., 0]))

    def _best(self, candidates: Tensor) -> Tensor:
        best = candidates.flatten(-2).topk(self.k).values
        return best.masked_fill(best == -math.inf, -math.inf)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return self._best(a[..., :, None] + b[..., None, :])

    def sum(self, x: Tensor, dim: int) -> Tensor:
        return self._best(x.movedim(dim, -2))


class TorchStruct(Semiring):
    """One of torch-struct's semiring classes. Passing the class itself wraps it in this.

    Its elements lie along a last axis, not a first, and have none if their size is 1. Its -1e5 for
    zero becomes a true `-inf`.

    - `StdSemiring` takes scores as weights, as it does in torch-struct.
    - `KLDivergenceSemiring` and `CrossEntropySemiring` need two sets of scores, so they run in
      `sg.ops` only; structures have `kl` and `cross_entropy`.
    - `SparseMaxSemiring` is not distributive, so its value depends on how a recurrence groups its
      sums.
    - A sample taken as a gradient through a semiring's own `sum` makes one choice for all the
      occurrences of a node that a `Forest` repeats.

    Args:
        semiring: The class.
        raw: Whether `evaluate` returns whole elements, such as the `[B, k]` of `KMaxSemiring(k)`.

    Examples:
        >>> from torch_struct import KMaxSemiring
        >>> p = sg.ITGAlignment(torch.tensor([[[2.0, -1], [-1, 1]]]))
        >>> p.evaluate(sg.semirings.TorchStruct(KMaxSemiring(2), raw=True))
        tensor([[3., 2.]])
    """

    def __init__(self, semiring: Any, raw: bool = False) -> None:
        self.wrapped, self.raw = semiring, raw
        self.axes = int(semiring.size() > 1)  # type: ignore[misc]
        self._width = semiring.size() if self.axes else None
        self._zero, self._one = torch.zeros(2, semiring.size(), 1, device="cpu")
        for fill, element in ((semiring.zero_, self._zero), (semiring.one_, self._one)):
            fill(element)
            element.masked_fill_(element <= -1e5, -math.inf)

    def _theirs(self, x: Tensor) -> Tensor:
        return (x.movedim(-1, 0) if self.axes else x[None]).contiguous()

    def _ours(self, x: Tensor) -> Tensor:
        return x.movedim(0, -1) if self.axes else x[0]

    def zeros(self, like: Tensor) -> Tensor:
        return self._zero.squeeze().to(like).expand_as(like).clone()

    def ones(self, like: Tensor) -> Tensor:
        return self._one.squeeze().to(like).expand_as(like).clone()

    def lift(self, scores: Tensor) -> Tensor:
        x = self._ours(self.wrapped.convert(scores))
        if x.shape[: x.dim() - self.axes] != scores.shape:
            raise TypeError(
                f"{self.wrapped.__name__} does not lift one tensor of scores; for two "
                "distributions use `kl` or `cross_entropy`"
            )
        x = x.masked_fill(self.ones(x) == -math.inf, -math.inf)
        forbidden = scores[..., None] if self.axes else scores
        return torch.where(forbidden == -math.inf, self.zeros(x), x)

    def lower(self, x: Tensor) -> Tensor:
        return x if self.raw else self.wrapped.unconvert(self._theirs(x))

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return self._ours(self.wrapped.times(*map(self._theirs, torch.broadcast_tensors(a, b))))

    def sum(self, x: Tensor, dim: int) -> Tensor:
        terms = self._theirs(x).movedim(dim + 1, -1)
        if self._zero[0] > -math.inf:
            return self._ours(self.wrapped.sum(terms, dim=-1))
        # Their sums give NaN for -inf, so it passes through them as a huge finite number.
        floor = -math.sqrt(torch.finfo(x.dtype).max)
        empty = (terms[:1] == -math.inf).all(-1, keepdim=True)
        terms = terms.masked_fill(terms == -math.inf, floor).masked_fill(empty, 0)
        total = self._ours(self.wrapped.sum(terms, dim=-1))
        total = total.masked_fill(total < floor / 2, -math.inf)
        return torch.where(self._ours(empty[..., 0]), self.zeros(total), total)


_TORCH_STRUCT_KERNELS = {"LogSemiring": Log, "MaxSemiring": Max}


def resolve(semiring: Any) -> Semiring:
    """An instance, from an instance, a class, or a semiring of torch-struct's."""
    if isinstance(semiring, Semiring):
        return semiring
    if isinstance(semiring, type) and issubclass(semiring, Semiring):
        return semiring()
    if not all(hasattr(semiring, name) for name in ("convert", "unconvert", "zero_", "one_")):
        raise TypeError(f"expected a tensorsg.semirings.Semiring, got {semiring!r}")
    theirs = semiring if isinstance(semiring, type) else type(semiring)
    if theirs.__module__.startswith("torch_struct.") and theirs.__name__ in _TORCH_STRUCT_KERNELS:
        return _TORCH_STRUCT_KERNELS[theirs.__name__]()
    return TorchStruct(theirs)
