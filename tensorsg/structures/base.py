"""What every structure inherits."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import register_kl

from tensorsg import semirings
from tensorsg.kernels import plain
from tensorsg.kernels.transforms import may_have_derivative
from tensorsg.ops import inference
from tensorsg.structures.arguments import as_shape, check_k, send
from tensorsg.structures.expanded import Expanded
from tensorsg.structures.likelihood import Likelihood
from tensorsg.structures.parts import Parts


class Structure(Likelihood):
    """A log-linear distribution over derivations.

    A derivation uses *parts*, the entries of the score tensors, and its score is their sum. It is
    written as how often it uses each part: a named tuple shaped like `self.scores`.

    An item with no derivation has log Z = -inf, and zeros for its marginals, entropy, `argmax` and
    samples. An item with NaN or +inf in a live score has NaN for every result.
    """

    has_rsample = True

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Any:
        """Independent copies, with no copy of any tensor. Only a batch of one item can grow."""
        shape, batch = as_shape(batch_shape), self.scores[0].shape[0]
        if not shape or min(shape) < 0 or batch not in (1, shape[-1]):
            raise ValueError(f"cannot expand the batch shape {[batch]} to {list(shape)}")
        wide = self._widened(shape[-1], _instance)
        return Expanded(wide, shape[:-1]) if shape[:-1] else wide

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
        return self._parts(inference.marginals(self.backend, self._problem())[1])

    def log_partition_and_marginals(self) -> tuple[Float[Tensor, " B"], Parts]:
        """Both for the price of `marginals()`: the E step of EM."""
        value, counts = inference.marginals(self.backend, self._problem())
        return self._cast(value), self._parts(counts)

    def max_marginals(self) -> Parts:
        """The best score of a derivation that uses each part; -inf if none does. No gradient."""
        return self._parts(inference.max_marginals(self.backend, self._problem()), -math.inf)

    def argmax(self) -> Parts:
        """One best derivation."""
        return self._parts(inference.argmax(self.backend, self._problem()))

    @property
    def mean(self) -> Parts:
        return self.marginals()

    @property
    def mode(self) -> Parts:
        return self.argmax()

    def sample(
        self,
        sample_shape: Sequence[int] = (),
        generator: torch.Generator | None = None,
        *,
        shape: Sequence[int] | None = None,
    ) -> Parts:
        """Exact samples, with `sample_shape`, also called `shape`, in front of the batch axis."""
        shape = as_shape(sample_shape if shape is None else shape)
        seeds = self._seeds(math.prod(shape), generator)
        counts = inference.sample(self.backend, self._problem(), seeds)
        return self._parts([x.reshape(*shape, *x.shape[1:]) for x in counts])

    def rsample(
        self,
        sample_shape: Sequence[int] = (),
        generator: torch.Generator | None = None,
        *,
        shape: Sequence[int] | None = None,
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
        shape = as_shape(sample_shape if shape is None else shape)

        def relaxed(parts: Parts) -> Parts:
            problem = self._problem(self._make(*(_cooled(x, temperature) for x in parts)))
            return self._parts(inference.marginals(self.backend, problem)[1])

        if method == "exact" or math.prod(shape) == 0:
            return self._make(
                *map(straight_through, self.sample(shape, generator), relaxed(self.scores))
            )
        draws = []
        for _ in range(math.prod(shape)):
            noisy = self._make(*(x + _gumbel(x, generator) for x in self.scores))
            hard = self._parts(inference.argmax(self.backend, self._problem(noisy)))
            draws.append(list(map(straight_through, hard, relaxed(noisy))))
        stacked = (torch.stack(field) for field in zip(*draws, strict=True))
        return self._make(*(x.reshape(*shape, *x.shape[1:]) for x in stacked))

    def topk(self, k: int) -> tuple[Float[Tensor, "k B"], Parts]:
        """The `k` best derivations, best first. Past the last one, scores are -inf and counts 0."""
        check_k(k)
        values, counts = inference.topk(self._problem(), k)
        parts = self._parts(counts)
        if may_have_derivative(self.scores):
            values = straight_through(values, self._score(parts))
        return self._cast(values), parts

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
        return self._cast(self._expect(self._make(*expanded)))

    def _entropy(self) -> Tensor:
        value, score = inference.expectation(self.backend, self._problem(), [])
        return torch.where(value == -math.inf, 0, value - score)

    def entropy(self) -> Float[Tensor, " B"]:
        return self._cast(self._entropy())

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

        def expected(scores: Parts) -> Tensor:
            finite = (q.masked_fill(q == -math.inf, 0).to(self.scores[0].dtype) for q in scores)
            return self._expect(self._make(*finite))

        result = other._gap(expected)[0]
        if relative:  # a pass of its own: p - q would be rounded in the scores' dtype
            result = result - self._entropy()
        # It is infinite if any derivation of p, however unlikely, has a part that q forbids.
        marks = [
            torch.where(p.isfinite(), (q == -math.inf).to(p.dtype), p.detach()) for p, q in pairs
        ]
        escapes = self._total(self._make(*marks), best=True)
        result = torch.where((escapes > 0) & ~result.isnan(), math.inf, result)
        result = torch.where(escapes == -math.inf, 0, result)  # p has no derivation
        return self._cast(result.masked_fill(differs, math.nan))

    def _differs(self, other: "Structure") -> Tensor:
        """`[B]`: the items with other derivations. It raises instead if that needs no wait."""
        device, traced = self._device, torch.compiler.is_compiling()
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
            return self._cast(torch.stack([self._total(), self._expect(self.scores)], -1))
        if kind is semirings.KBest:
            return self.topk(semiring.k)[0].T
        if kind is semirings.Sampling:
            value = self._total(self._make(*(x.detach() for x in self.scores)))
            return self._cast(
                straight_through(value, self._score(self.sample((), semiring.generator)))
            )
        return self._home(plain.evaluate(self._problem(), semiring))


register_kl(Structure, Structure)(Structure.kl)


def straight_through(value: Tensor, differentiable: Tensor) -> Tensor:
    return value + (differentiable - differentiable.detach())


def _cooled(scores: Tensor, temperature: float | Tensor) -> Tensor:
    """A temperature that is learnt gets no gradient from a forbidden part or from padding."""
    if not isinstance(temperature, Tensor):
        return scores / temperature
    ordinary = scores.abs() < math.sqrt(torch.finfo(scores.dtype).max)
    cooled = torch.where(ordinary, scores, 0) / temperature
    return torch.where(ordinary, cooled, scores / temperature.detach())


def _gumbel(like: Tensor, generator: torch.Generator | None) -> Tensor:
    noise = torch.empty_like(like, device=like.device if generator is None else generator.device)
    noise = noise.exponential_() if generator is None else noise.exponential_(generator=generator)
    return send(-noise.clamp(min=torch.finfo(like.dtype).tiny).log(), like.device)
