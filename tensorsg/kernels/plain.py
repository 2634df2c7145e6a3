"""The plain-torch back end: any semiring, any device, derivatives of any order.

It runs the sums that a recurrence's `fill` notes in a `Chart`. A pass holds a number for each cell,
and the terms of one sum at a time: a downward pass makes them again.

Derivatives of every order come from the same two passes, on the nested dual numbers of `duals.py`.
Only a user's own semiring goes through autograd, with a checkpoint for each sum. If a cell comes
out as NaN, one more pair of passes finds the scores that are in no derivation, such as padding, and
the work is done again without them.
"""

import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial, reduce

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from tensorsg.kernels import duals
from tensorsg.kernels.chart import FIRST_SCORE, ONE, ZERO, Chart, Sum
from tensorsg.kernels.problem import Problem, SemiringName, Solution, require_memory, value_dtype
from tensorsg.kernels.transforms import is_tracked, is_transformed, peek, uncompiled
from tensorsg.semirings import Max, Semiring


def _terms(semiring: Semiring, values: Tensor, step: Sum, factors: list[Tensor]) -> Tensor:
    """`[results, terms, ...]`"""
    products = reduce(semiring.times, torch.broadcast_tensors(*(values[x] for x in factors)))
    return products.reshape(step.cells.stop - step.cells.start, -1, *values.shape[1:])


def _total(semiring: Semiring, values: Tensor, step: Sum, used: Tensor | None = None) -> Tensor:
    """With `used`, the terms that are in no derivation become zero times one."""
    factors = step.factors()
    if used is not None:
        possible = reduce(torch.logical_and, (used[x] for x in factors))
        factors = [x.where(possible, ONE if k else ZERO) for k, x in enumerate(factors)]
    terms = _terms(semiring, values, step, factors)
    return semiring.sum(terms, 1) if terms.shape[1] > 1 else terms[:, 0]


class Passes:
    """Over the chart of one problem, whose scores it does not read."""

    def __init__(self, problem: Problem) -> None:
        self.chart, self.dtype = Chart(problem), problem.scores[0].dtype
        index = [x.to(self.chart.device) for x in problem.index]
        recurrence = importlib.import_module(f"{__package__}.{problem.recurrence}")
        self.goals: Tensor = recurrence.fill(self.chart, problem._replace(index=index))

    def flat(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([x.flatten() for x in tensors]).to(value_dtype(self.chart.device))

    def by_score(self, cells: Tensor, totals: Tensor) -> list[Tensor]:
        """`[..., cells]` in the shapes of the scores, as NaN for items whose total is."""
        return [
            cells[..., x]
            .masked_fill(totals.isnan().view(-1, *[1] * (x.dim() - 1)), math.nan)
            .to(self.dtype, memory_format=torch.contiguous_format, copy=True)
            for x in self.chart.scores
        ]

    def upward(self, semiring: Semiring, leaves: Tensor, used: Tensor | None = None) -> Tensor:
        """The value of every cell, from those of the scores."""
        like = leaves.new_zeros(self.chart.size - self.chart.first_sum + 1, *leaves.shape[1:])
        zeros = semiring.zeros(like)
        values = torch.cat([zeros[:1], semiring.ones(like[:1]), leaves, zeros[1:]])
        for step in self.chart.sums:
            total: Callable[[], Tensor] = partial(_total, semiring, values, step, used)
            if is_tracked([values]) and not is_transformed(values):  # which forbid checkpoints
                # The argument only tells whose random state to restore.
                values[step.cells] = checkpoint(
                    lambda _, total=total: total(), self.goals, use_reentrant=False
                )
            else:
                values[step.cells] = total()
        return values

    def inside(self, semiring: Semiring, problem: Problem, *directions: Sequence[Tensor]) -> Tensor:
        """`[cells, entries]` in `Dual` or `Max`. +inf becomes NaN, lest it pass for a number."""
        scores, along = self.flat(problem.scores), [self.flat(x) for x in directions]
        scores = scores.masked_fill(scores == math.inf, math.nan)
        values = self.upward(semiring, duals.element(scores, along))
        if not (values[:, 0] < math.inf).all():  # from padding perhaps, which times zero is NaN
            scores = scores.where(self.used[FIRST_SCORE : self.chart.first_sum], -math.inf)
            values = self.upward(semiring, duals.element(scores, along))
        return values

    def _downward(self, values: Tensor) -> Iterator[tuple[Sum, list[Tensor], Tensor]]:
        """Each sum, from the top, with its factors and its terms in `Dual` or `Max`."""
        for step in reversed(self.chart.sums):
            factors = step.factors()
            yield step, factors, _terms(Max(), values, step, factors)

    def counts(self, values: Tensor) -> Tensor:
        """Each cell's expected count, and its derivatives: a sum's is shared among its terms."""
        mass = torch.zeros_like(values)
        mass[self.goals, 0] = (values[self.goals, 0] > -math.inf).to(mass.dtype)
        for step, factors, terms in self._downward(values):
            own = mass[step.cells, None]
            shares = duals.multiply(own, duals.shares(terms, 1)[0])
            shares = shares.masked_fill(own[..., :1] == 0, 0).view(*step.shape, -1)
            for x in factors:
                mass.index_put_((x,), shares.sum_to_size(*x.shape, mass.shape[1]), accumulate=True)
        return mass

    def best_through(self, values: Tensor) -> Tensor:
        """For each cell, the best score of a derivation that has it."""
        best = torch.full_like(values, -math.inf)
        best[self.goals] = values[self.goals]
        for step, factors, terms in self._downward(values):
            own = best[step.cells, None]
            through = own + (terms - values[step.cells, None])
            through = through.where(own > -math.inf, -math.inf).flatten()
            for x in factors:
                best[:, 0].scatter_reduce_(0, x.expand(step.shape).flatten(), through, "amax")
        return best[:, 0]

    @cached_property
    def used(self) -> Tensor:
        """Whether each cell is in a derivation, if no score is forbidden."""
        leaves = torch.zeros(self.chart.first_sum - FIRST_SCORE, 1, device=self.chart.device)
        return self.best_through(self.upward(Max(), leaves.float())) == 0

    def walk(self, values: Tensor, seeds: Tensor, best: bool) -> Tensor:
        """`[S, cells]`: how often each of `seeds[S, B]`'s derivations has each score."""
        first_sum = self.chart.first_sum
        require_memory(16 * len(seeds) * first_sum, self.chart.device, "the result")
        counts = self.chart.table(len(seeds), first_sum)
        sample, b = (values[self.goals, 0] > -math.inf).expand(seeds.shape).nonzero().T
        visits = torch.stack([sample, self.goals[b], seeds[sample, b]])
        for step in reversed(self.chart.sums):
            here = visits[1] >= step.cells.start
            if not here.any():
                continue
            sample, cell, seed = visits[:, here]
            place = torch.unravel_index(cell - step.cells.start, step.shape[: step.kept])
            factors = [x.expand(step.shape)[place].reshape(len(cell), -1) for x in step.factors()]
            terms = reduce(torch.add, (values[x, 0] for x in factors))
            taken = (terms.argmax(1) if best else _draw(terms, _mixed(seed)))[:, None]
            children = (
                torch.stack([sample, x.gather(1, taken)[:, 0], _mixed(seed + k)])
                for k, x in enumerate(factors, 1)
            )
            visits = torch.cat([visits[:, ~here], *children], 1)
        return counts.index_put_((visits[0], visits[1]), counts.new_ones(()), accumulate=True)


def _mixed(x: Tensor) -> Tensor:
    """SplitMix64's hash. Each visit has a seed of its own, so items and samples share nothing."""
    x = x - 0x61C8864680B583EB
    for shift, factor in ((30, -0x40A7B892E31B1A47), (27, -0x6B2FB644ECCEEE15), (31, 1)):
        x = (x ^ (x >> shift & (1 << 64 - shift) - 1)) * factor
    return x


def _draw(terms: Tensor, bits: Tensor) -> Tensor:
    """A column for each row, in proportion to its weight."""
    cumulative = terms.softmax(1).cumsum(1)
    uniform = ((bits & 2**52 - 1) + 1).to(terms.dtype) / 2**52  # in (0, 1]
    return (cumulative < uniform[:, None] * cumulative[:, -1:]).sum(1)


def solve(
    problem: Problem, semiring: SemiringName, tangents: Sequence[Tensor], outside: bool
) -> Solution:
    passes, directions = Passes(problem), [tangents] if tangents else []
    values = passes.inside(Max() if semiring == "max" else duals.Dual(), problem, *directions)
    value, counts, slopes = values[passes.goals, 0], [], []
    if outside and semiring == "max":
        counts = passes.by_score(passes.best_through(values), value)
    elif outside:
        mass = passes.counts(values)
        counts = passes.by_score(mass[:, 0], value)
        slopes = passes.by_score(mass[:, 1], value) if tangents else []
    slope = values[passes.goals, -1].masked_fill(value == -math.inf, 0)
    return Solution(value, slope.masked_fill(value.isnan(), math.nan), counts, slopes)


def trace(problem: Problem, seeds: Tensor | None) -> tuple[Tensor, list[Tensor]]:
    """The total, and the counts `[S, B, ...]` of a sample for each row of seeds, or of the best."""
    passes = Passes(problem)
    values = passes.inside(Max() if seeds is None else duals.Dual(), problem)
    counts = passes.walk(values, passes.goals[None] if seeds is None else seeds, seeds is None)
    value = values[passes.goals, 0]
    return value, passes.by_score(counts.to(value.dtype), value)


def derivative(problem: Problem, *directions: Sequence[Tensor]) -> list[Tensor]:
    """That of the marginals, along each of the directions in turn."""
    passes = Passes(problem)
    values = passes.inside(duals.Dual(), problem, *directions)
    return passes.by_score(passes.counts(values)[:, -1], values[passes.goals, 0])


@uncompiled
def evaluate(problem: Problem, semiring: Semiring) -> Tensor:
    """The inside value under any semiring, whose elements are lifted from the scores' own dtype.

    Autograd differentiates it. The semiring sees no padding, and no cell that is in no derivation:
    their NaN, or that of a sum of nothing but zeros, would reach the gradient.
    """

    def prepare(*index: Tensor) -> tuple[Passes, Tensor]:
        passes = Passes(problem._replace(index=index))
        return passes, passes.used

    refusal = "lengths, masks or graphs with your own semiring"
    passes, used = peek(prepare, *problem.index, refusal=refusal)
    scores = torch.cat([x.flatten() for x in problem.scores])
    leaves = semiring.lift(scores.masked_fill(~used[FIRST_SCORE : passes.chart.first_sum], 0))
    goals = passes.goals.where(used[passes.goals], ZERO)
    return semiring.lower(passes.upward(semiring, leaves, used)[goals])
