"""What every structure inherits."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, ClassVar

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import Distribution, register_kl

from tensorsg import semirings
from tensorsg.kernels import plain
from tensorsg.kernels.problem import Problem, value_dtype
from tensorsg.ops import backends, inference
from tensorsg.structures.arguments import Parts, as_scores, as_shape, check_k, send


class Structure(Distribution):
    """A log-linear distribution over derivations.

    A derivation uses *parts*, the entries of the score tensors, and its score is their sum. It is
    written as how often it uses each part: a named tuple shaped like `self.scores`.

    An item with no derivation has log Z = -inf, and zeros for its marginals, entropy, `argmax` and
    samples. An item with NaN or +inf in a live score has NaN for every result.

    A subclass names its recurrence and passes its tensors to `__init__`. If the recurrence wants
    them in another arrangement, it overrides `_lower` and `_raise`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True
    _recurrence: ClassVar[str]
    _parts_types: ClassVar[dict[tuple[str, ...], type]]

    def __init__(
        self,
        scores: Mapping[str, Tensor | None],
        index: Sequence[Tensor],
        options: Sequence[int],
        backend: str,
    ) -> None:
        given = {name: x for name, x in scores.items() if x is not None}
        self._make = self._parts_types[tuple(given)]
        self.scores: Parts = self._make(*as_scores(given))
        self._index, self._options = list(index), list(options)
        self.backend = backends.choose(backend, self.scores[0].device)
        super().__init__(self.scores[0].shape[:1], validate_args=False)

    def _lower(self, parts: Parts) -> list[Tensor]:
        """Rearrange scores, or values shaped like them, for the recurrence. It copies no entry."""
        return list(parts)

    def _raise(self, counts: list[Tensor], unused: float) -> Parts:
        """The inverse of `_lower`, under any leading axes. Entries that it drops get `unused`."""
        return self._make(*counts)

    def _problem(self, parts: Parts | None = None) -> Problem:
        scores = self._lower(self.scores if parts is None else parts)
        return Problem(self._recurrence, scores, self._index, self._options)

    def _total(self, parts: Parts | None = None, best: bool = False) -> Tensor:
        return inference.total(self.backend, self._problem(parts), best)

    def _expect(self, values: Parts) -> tuple[Tensor, Tensor]:
        return inference.expectation(self.backend, self._problem(), self._lower(values))

    def _cast(self, x: Tensor) -> Tensor:
        return x.to(self.scores[0].dtype)

    def __repr__(self) -> str:
        shapes = (f"{name}={list(x.shape)}" for name, x in self.scores._asdict().items())
        return f"{type(self).__name__}({', '.join(shapes)}, backend={self.backend!r})"

    def log_partition(self) -> Float[Tensor, " B"]:
        """log Z: the log of the sum of exp(score) over all derivations."""
        return self._cast(self._total())

    def max(self) -> Float[Tensor, " B"]:
        """The best score. Its gradient is `argmax()`."""
        return self._cast(self._total(best=True))

    def log_count(self) -> Float[Tensor, " B"]:
        """The log of the number of derivations that use no forbidden part."""
        flat = [x.detach().masked_fill(x.isfinite(), 0) for x in self.scores]
        return self._cast(self._total(self._make(*flat)))

    def marginals(self) -> Parts:
        """The expected count of each part."""
        return self._raise(inference.marginals(self.backend, self._problem())[1], 0.0)

    def log_partition_and_marginals(self) -> tuple[Float[Tensor, " B"], Parts]:
        """Both for the price of `marginals()`: the E step of EM."""
        value, counts = inference.marginals(self.backend, self._problem())
        return self._cast(value), self._raise(counts, 0.0)

    def max_marginals(self) -> Parts:
        """The best score of a derivation that uses each part; -inf if none does. No gradient."""
        return self._raise(inference.max_marginals(self.backend, self._problem()), -math.inf)

    def argmax(self) -> Parts:
        """One best derivation."""
        return self._raise(inference.argmax(self.backend, self._problem()), 0.0)

    @property
    def mean(self) -> Parts:
        return self.marginals()

    @property
    def mode(self) -> Parts:
        return self.argmax()

    def _seeds(self, count: int, generator: torch.Generator | None) -> Tensor:
        device, size = self.scores[0].device, (count, self.scores[0].shape[0])
        if generator is None:
            return torch.randint(2**62, size, device=device)
        seeds = torch.randint(2**62, size, generator=generator, device=generator.device)
        return send(seeds, device)

    def sample(self, shape: Sequence[int] = (), generator: torch.Generator | None = None) -> Parts:
        """Exact samples, with `shape` in front of the batch axis."""
        shape = as_shape(shape)
        counts = inference.sample(
            self.backend, self._problem(), self._seeds(math.prod(shape), generator)
        )
        return self._raise([x.reshape(*shape, *x.shape[1:]) for x in counts], 0.0)

    def rsample(
        self,
        shape: Sequence[int] = (),
        generator: torch.Generator | None = None,
        *,
        temperature: float = 1.0,
        method: str = "perturb",
    ) -> Parts:
        """Derivations with a straight-through gradient: that of marginals at `temperature`.

        With "perturb" each is the best one after Gumbel noise is added to every score, and the
        marginals see the same noise (perturb-and-MAP, which is close to a sample but not exact).
        With "exact" it is an exact sample, and there is no noise.
        """
        if method not in ("perturb", "exact"):
            raise ValueError(f"method must be 'perturb' or 'exact', got {method!r}")
        if not temperature > 0:
            raise ValueError(f"temperature must be positive, got {temperature}")
        shape = as_shape(shape)

        def relaxed(parts: Parts) -> Parts:
            problem = self._problem(self._make(*(x / temperature for x in parts)))
            return self._raise(inference.marginals(self.backend, problem)[1], 0.0)

        if method == "exact" or math.prod(shape) == 0:
            return self._make(
                *map(straight_through, self.sample(shape, generator), relaxed(self.scores))
            )
        draws = []
        for _ in range(math.prod(shape)):
            noisy = self._make(*(x + _gumbel(x, generator) for x in self.scores))
            hard = self._raise(inference.argmax(self.backend, self._problem(noisy)), 0.0)
            draws.append(list(map(straight_through, hard, relaxed(noisy))))
        stacked = (torch.stack(field) for field in zip(*draws, strict=True))
        return self._make(*(x.reshape(*shape, *x.shape[1:]) for x in stacked))

    def topk(self, k: int) -> tuple[Float[Tensor, "k B"], Parts]:
        """The `k` best derivations, best first. Past the last one, scores are -inf and counts 0."""
        check_k(k)
        values, counts = inference.topk(self._problem(), k)
        parts = self._raise(counts, 0.0)
        if torch.is_grad_enabled() and any(x.requires_grad for x in self.scores):
            values = straight_through(values, self._score(parts))
        return self._cast(values), parts

    def _named(self, given: Any, what: str, whole: bool = False) -> list[Tensor]:
        """One tensor a field, from a tuple, a mapping or the first field alone; 0 where missing."""
        fields = self.scores._fields
        if isinstance(given, Tensor):
            given = {fields[0]: given}
        elif hasattr(given, "_fields"):
            given = given._asdict()
        elif not isinstance(given, Mapping):
            if len(given) != len(fields):
                raise ValueError(f"{what} must have the fields {fields}, got {len(given)} entries")
            given = dict(zip(fields, given, strict=True))
        if unknown := [name for name in given if name not in fields]:
            raise ValueError(f"{what} has {unknown}, but this structure's fields are {fields}")
        if whole and (missing := [name for name in fields if given.get(name) is None]):
            raise ValueError(f"{what} lacks {missing}; give all of {fields}, as `argmax()` does")
        return [
            x.new_zeros(()).expand_as(x)
            if given.get(name) is None
            else send(torch.as_tensor(given[name]).to(x.dtype), x.device)
            for name, x in zip(fields, self.scores, strict=True)
        ]

    def _score(self, structure: Any) -> Tensor:
        total = self.scores[0].new_zeros((), dtype=value_dtype(self.scores[0].device))
        named = zip(
            self.scores._fields, self.scores, self._named(structure, "structure"), strict=True
        )
        for name, x, counts in named:
            if counts.shape[-x.dim() :] != x.shape:
                wanted, got = list(x.shape), list(counts.shape)
                raise ValueError(f"structure.{name} must end in the shape {wanted}, got {got}")
            # An unused score may be -inf or padding. A finite one stays, for `rsample`'s gradient.
            used = torch.where((counts != 0) | x.isfinite(), x, 0).to(total.dtype)
            total = total + (counts * used).flatten(1 - x.dim()).sum(-1)
        return total

    def log_prob(self, structure: Any) -> Float[Tensor, "*samples B"]:
        """The score of a derivation, as `sample` or `argmax` returns it, less log Z."""
        value, counts = self._total(), self._named(structure, "structure", whole=True)
        result = self._score(counts) - value
        used = (
            (x != 0).flatten(1 - y.dim()).any(-1) for x, y in zip(counts, self.scores, strict=True)
        )
        possible = reduce(torch.logical_or, used, self._is_empty()) & (value != -math.inf)
        return self._cast(result.masked_fill(~possible, -math.inf))

    def _is_empty(self) -> Tensor:
        """`[B]`: the items whose derivation uses no part."""
        return self.scores[0].new_zeros(self.scores[0].shape[0], dtype=torch.bool)

    def expectation(self, values: Any) -> Float[Tensor, " B"]:
        """The expected sum of `values` over a derivation's parts.

        `values` is a tuple like `self.scores`, a mapping with some of its fields, or a tensor for
        the first field. Each broadcasts to its field's shape.
        """
        expanded = []
        named = zip(self.scores._fields, self.scores, self._named(values, "values"), strict=True)
        for name, x, value in named:
            sizes = zip(value.shape[::-1], x.shape[::-1], strict=False)
            if value.dim() > x.dim() or any(a != b and a != 1 for a, b in sizes):
                raise ValueError(
                    f"values.{name} must broadcast to {list(x.shape)}, got {list(value.shape)}"
                )
            expanded.append(value.expand_as(x))
        return self._cast(self._expect(self._make(*expanded))[1])

    def entropy(self) -> Float[Tensor, " B"]:
        value, score = self._expect(self.scores)
        return self._cast(torch.where(value == -math.inf, 0, value - score))

    def _compare(self, other: "Structure", relative: bool) -> Tensor:
        """E[-log q] under self = p, or with `relative` E[log p - log q]."""
        if type(other) is not type(self):
            raise TypeError(f"cannot compare {type(self).__name__} with {type(other).__name__}")
        if [x.shape for x in self.scores] != [x.shape for x in other.scores] or (
            self.scores._fields != other.scores._fields
        ):
            raise ValueError(f"cannot compare {self} with {other}: their scores differ in shape")
        differs = self._differs(other)
        pairs = [(p, q.to(p.dtype)) for p, q in zip(self.scores, other.scores, strict=True)]
        finite = [q.masked_fill(q == -math.inf, 0) for _, q in pairs]
        value, expected = self._expect(self._make(*finite))
        result = other._total() - expected
        if relative:  # a pass of its own: p - q would be rounded in the scores' dtype
            result = result - value + self._expect(self.scores)[1]
        # It is infinite if any derivation of p, however unlikely, has a part that q forbids.
        marks = [
            torch.where(p.isfinite(), (q == -math.inf).to(p.dtype), p.detach()) for p, q in pairs
        ]
        escapes = self._total(self._make(*marks), best=True) > 0
        result = torch.where(escapes & ~result.isnan(), math.inf, result)
        result = torch.where(value == -math.inf, 0, result)
        return self._cast(result.masked_fill(differs, math.nan))

    def _support(self) -> list[Tensor]:
        """The tensors that say which derivations there are."""
        return self._index

    def _differs(self, other: "Structure") -> Tensor:
        """`[B]`: the items with other derivations. It raises instead if that needs no wait."""
        device, traced = self.scores[0].device, torch.compiler.is_compiling()
        differs = torch.zeros(self.batch_shape, dtype=torch.bool, device=device)
        for a, b in zip(self._support(), other._support(), strict=True):
            if a is b or (traced and a.shape != b.shape):  # traced schedules have more padding
                continue
            if a.shape == b.shape and (traced or self.backend == "triton"):
                differs = differs | (send(a, device) != send(b, device))[..., None].flatten(1).any(
                    1
                )
            elif not torch.equal(a, b.to(a.device)):
                raise ValueError("both distributions must have the same lengths, mask and graph")
        return differs

    def cross_entropy(self, other: "Structure") -> Float[Tensor, " B"]:
        """E[-log other(x)] for x from this distribution. Their lengths and masks must match."""
        return self._compare(other, relative=False)

    def kl(self, other: "Structure") -> Float[Tensor, " B"]:
        """KL(self || other)."""
        return self._compare(other, relative=True)

    def evaluate(self, semiring: Any) -> Tensor:
        """The inside value under a semiring: the batch axis, then the axes of its elements.

        The built-in semirings run on the kernels, and any other on the plain-torch back end.
        """
        semiring = semirings.resolve(semiring)
        kind = type(semiring)
        if kind is semirings.Log:
            return self.log_partition()
        if kind is semirings.Max:
            return self.max()
        if kind is semirings.Real:
            return self._cast(self._total().exp())
        if kind is semirings.Expectation:
            return self._cast(torch.stack(self._expect(self.scores), -1))
        if kind is semirings.KBest:
            return self.topk(semiring.k)[0].T
        if kind is semirings.Sampling:
            value = self._total(self._make(*(x.detach() for x in self.scores)))
            return self._cast(
                straight_through(value, self._score(self.sample((), semiring.generator)))
            )
        return plain.evaluate(self._problem(), semiring)


register_kl(Structure, Structure)(Structure.kl)


def straight_through(value: Tensor, differentiable: Tensor) -> Tensor:
    return value + (differentiable - differentiable.detach())


def _gumbel(like: Tensor, generator: torch.Generator | None) -> Tensor:
    noise = torch.empty_like(like, device=like.device if generator is None else generator.device)
    noise = noise.exponential_() if generator is None else noise.exponential_(generator=generator)
    return send(-noise.clamp(min=torch.finfo(like.dtype).tiny).log(), like.device)
