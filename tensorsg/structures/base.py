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
    """A log-linear `torch.distributions.Distribution` over derivations: the base of each structure.

    A derivation uses *parts*, the entries of the score tensors, and its score is their sum. It is
    written as how often it uses each part, in [`Parts`][tensorsg.structures.parts.Parts].

    An item with no derivation has log Z = `-inf`, and zeros for its marginals, entropy, `argmax`
    and samples. An item with NaN or `+inf` in a live score has NaN for every result. A chart that
    does not fit in free memory raises `MemoryError`, with its size, before anything is allocated.

    Every structure takes these keywords:

    - `backend` is `"auto"`, `"cpu"`, `"triton"` or `"torch"`.
    - `validate_args=False` skips the checks of `log_prob`. `Distribution.set_default_validate_args`
      has no effect, because `torch.compile` turns it off for the whole process.

    Its constructor raises `ValueError` for a wrong shape, length or device, and `TypeError` for a
    wrong type or dtype.

    Attributes:
        scores (Parts): The score tensors, each with its batch axis, in float32 or float64.
        backend (str): The back end that was chosen.

    Examples:
        Two words can be matched with two in seven ways, the empty matching included.

        >>> p = sg.ITGAlignment(torch.zeros(1, 2, 2))
        >>> p.log_partition().exp()
        tensor([7.0000])
    """

    has_rsample = True

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Any:
        """Independent copies, with no copy of any tensor. Only a batch of one item can grow.

        Returns:
            For one axis, a structure of this class. For more, a distribution that samples, scores
                and gives the results that take no argument; its `.base` has the other methods.

        Raises:
            ValueError: If the batch has several items, and `batch_shape` ends in another size.

        Examples:
            >>> p = sg.ITGAlignment(torch.zeros(1, 2, 3))
            >>> p.expand([5, 4]).sample().links.shape
            torch.Size([5, 4, 2, 3])
        """
        shape, batch = as_shape(batch_shape), self.scores[0].shape[0]
        if not shape or min(shape) < 0 or batch not in (1, shape[-1]):
            raise ValueError(f"cannot expand the batch shape {[batch]} to {list(shape)}")
        wide = self._widened(shape[-1], _instance)
        return Expanded(wide, shape[:-1]) if shape[:-1] else wide

    def log_partition(self) -> Float[Tensor, " B"]:
        """log Z: the log of the sum of exp(score) over all derivations.

        Its gradient is `marginals()`.

        Examples:
            One word with one word is linked, with weight 3, or unlinked, with weight 1.

            >>> sg.ITGAlignment(torch.tensor([[[3.0]]]).log()).log_partition().exp()
            tensor([4.])
        """
        return self._cast(self._total())

    def max(self) -> Float[Tensor, " B"]:
        """The best score. Its gradient is `argmax()`.

        Examples:
            >>> sg.ITGAlignment(torch.tensor([[[2.0, -1], [-1, 1]]])).max()
            tensor([3.])
        """
        return self._cast(self._total(best=True))

    def log_count(self) -> Float[Tensor, " B"]:
        """The log of the number of derivations that use no forbidden part. It has no gradient.

        Examples:
            >>> links = torch.tensor([[[2.0, -torch.inf], [-torch.inf, 1]]])
            >>> sg.ITGAlignment(links).log_count().exp()
            tensor([4.])
        """
        flat = [x.detach().masked_fill(x.isfinite(), 0) for x in self.scores]
        return self._cast(self._total(self._make(*flat)))

    def marginals(self) -> Parts:
        """The expected count of each part. It is differentiable, and works in inference mode too.

        Examples:
            Each link is in two of the seven matchings.

            >>> 7 * sg.ITGAlignment(torch.zeros(1, 2, 2)).marginals().links
            tensor([[[2., 2.], [2., 2.]]])
        """
        return self._parts(inference.marginals(self.backend, self._problem())[1])

    def log_partition_and_marginals(self) -> tuple[Float[Tensor, " B"], Parts]:
        """Both for the price of `marginals()`: the E step of EM.

        Examples:
            >>> log_z, counts = sg.ITGAlignment(torch.zeros(1, 1, 1)).log_partition_and_marginals()
            >>> log_z.exp(), counts.links
            (tensor([2.]), tensor([[[0.5000]]]))
        """
        value, counts = inference.marginals(self.backend, self._problem())
        return self._cast(value), self._parts(counts)

    def max_marginals(self) -> Parts:
        """The best score of a derivation that uses each part; -inf if none does. No gradient.

        Examples:
            >>> sg.ITGAlignment(torch.tensor([[[2.0, -1], [-1, 1]]])).max_marginals().links
            tensor([[[ 3., -1.], [-1., 3.]]])
        """
        return self._parts(inference.max_marginals(self.backend, self._problem()), -math.inf)

    def argmax(self) -> Parts:
        """One best derivation, even where several tie. It has no gradient.

        Examples:
            >>> sg.ITGAlignment(torch.tensor([[[2.0, -1], [-1, 1]]])).argmax().links
            tensor([[[1., 0.], [0., 1.]]])
        """
        return self._parts(inference.argmax(self.backend, self._problem()))

    @property
    def mean(self) -> Parts:
        """The same as `marginals()`."""
        return self.marginals()

    @property
    def mode(self) -> Parts:
        """The same as `argmax()`."""
        return self.argmax()

    def sample(
        self,
        sample_shape: Sequence[int] = (),
        generator: torch.Generator | None = None,
        *,
        shape: Sequence[int] | None = None,
    ) -> Parts:
        """Exact samples, with no gradient.

        Args:
            sample_shape: The axes to put in front of each field's batch axis.
            generator: The source of randomness; by default torch's own.
            shape: Another name for `sample_shape`.

        Examples:
            >>> p = sg.ITGAlignment(torch.zeros(1, 2, 2))
            >>> links = p.sample((2000,)).links
            >>> links.shape
            torch.Size([2000, 1, 2, 2])
            >>> torch.allclose(links.mean(0), p.marginals().links, atol=0.05)
            True
        """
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

        The result, `sample_shape`, `generator` and `shape` are as in `sample`.

        Args:
            temperature: What the scores are divided by, for the gradient alone.
            method: With `"perturb"` each derivation is the best one after Gumbel noise is added to
                every score, and the marginals see the same noise. That is perturb-and-MAP, which is
                close to a sample but not exact. With `"exact"` it is an exact sample, and there is
                no noise.

        Raises:
            ValueError: For another method, or a temperature that is not positive.

        Examples:
            >>> links = torch.zeros(1, 1, 1, requires_grad=True)
            >>> sg.ITGAlignment(links).rsample(method="exact").links.sum().backward()
            >>> links.grad  # the slope of the sigmoid at 0
            tensor([[[0.2500]]])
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
        """The `k` best derivations, best first. The search runs on the CPU.

        Returns:
            Their scores, which are differentiable, and parts with `[k]` in front of the batch axis.
                Past the last derivation, scores are `-inf` and counts are 0.

        Raises:
            ValueError: If `k` is less than 1.

        Examples:
            >>> scores, parts = sg.ITGAlignment(torch.tensor([[[2.0]]])).topk(3)
            >>> scores.tolist(), parts.links.flatten().tolist()
            ([[2.0], [0.0], [-inf]], [1.0, 0.0, 0.0])
        """
        check_k(k)
        values, counts = inference.topk(self._problem(), k)
        parts = self._parts(counts)
        if may_have_derivative(self.scores):
            values = straight_through(values, self._score(parts))
        return self._cast(values), parts

    def expectation(self, values: Any) -> Float[Tensor, " B"]:
        """The expected sum of `values` over a derivation's parts, differentiable in both.

        Args:
            values: A tuple like `self.scores`, a mapping with some of its fields, or a tensor for
                the first field. Each broadcasts to its field's shape.

        Raises:
            ValueError: For an unknown field, or a shape that does not broadcast.

        Examples:
            The seven matchings have eight links between them.

            >>> 7 * sg.ITGAlignment(torch.zeros(1, 2, 2)).expectation({"links": 1.0})
            tensor([8.])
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
        """The entropy over derivations, in nats. It is differentiable.

        Examples:
            >>> sg.ITGAlignment(torch.zeros(1, 2, 2)).entropy().exp()
            tensor([7.0000])
        """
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
        """E[-log other(x)] for x from this distribution. `other` is as for `kl`.

        Examples:
            >>> p, uniform = sg.ITGAlignment(torch.randn(1, 2, 2)), torch.zeros(1, 2, 2)
            >>> p.cross_entropy(sg.ITGAlignment(uniform)).exp()
            tensor([7.0000])
        """
        return self._compare(other, relative=False)

    def kl(self, other: "Structure") -> Float[Tensor, " B"]:
        """KL(self || other), differentiable in both. `torch.distributions.kl_divergence` calls it.

        Args:
            other: A structure of this class with the same shapes, lengths, mask and graph. To give
                one side fewer derivations, use `-inf` scores.

        Raises:
            TypeError: If it is of another class.
            ValueError: If it differs otherwise. On the Triton back end and in compiled code, an
                item whose lengths, mask or graph differ is NaN instead.

        Examples:
            >>> unlinked = sg.ITGAlignment(torch.full((1, 2, 2), -torch.inf))
            >>> uniform = sg.ITGAlignment(torch.zeros(1, 2, 2))
            >>> unlinked.kl(uniform).exp(), uniform.kl(unlinked)
            (tensor([7.0000]), tensor([inf]))
        """
        return self._compare(other, relative=True)

    def evaluate(self, semiring: Any) -> Tensor:
        """The inside value under a semiring: `[B]`, then the axes of the semiring's elements.

        The built-in semirings run on the kernels. Any other runs on the plain-torch back end,
        outside `torch.compile`, and `vmap` cannot map over its lengths or graphs. Its backward pass
        repeats each `times` and `sum`, so as to keep only the chart; under `torch.func.grad` or
        `create_graph=True` autograd keeps every term.

        Args:
            semiring: A [`Semiring`][tensorsg.semirings.Semiring], its class, or one of
                torch-struct's.

        Examples:
            >>> p = sg.ITGAlignment(torch.tensor([[[2.0, -1], [-1, 1]]]))
            >>> p.evaluate(sg.semirings.KBest(3))
            tensor([[3., 2., 1.]])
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
