"""The plain-torch back end: any semiring, any device, derivatives of any order.

It runs a recurrence's deduction rules as an explicit hypergraph, a level at a time, so its memory
grows with the number of hyperedges and not with the chart.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tensorsg.kernels.problem import Problem, value_dtype
from tensorsg.kernels.transforms import peek, uncompiled
from tensorsg.semirings import Expectation, Log, Max, Semiring


class _Group(NamedTuple):
    """Nodes of one level, whose in-degrees are within a factor of two."""

    slots: Tensor
    factors: Tensor
    """`[nodes, width, 3]`; a padding edge has the semiring's zero."""


class Graph:
    """A problem's hypergraph. Values live in one vector of slots: one, scores, nodes, zero."""

    def __init__(self, problem: Problem) -> None:
        from tensorsg.kernels.cpu.unfold import unfold

        factors, degrees, levels, roots = peek(
            lambda *index: unfold(problem._replace(index=index)),
            *problem.index,
            refusal="lengths, masks or graphs with backend='torch' or your own semiring",
        )
        self.problem, self.device = problem, problem.scores[0].device
        self.first_node, self.nodes = 1 + sum(x.numel() for x in problem.scores), len(degrees)
        self.roots = torch.from_numpy(roots + self.first_node).to(self.device)
        padding = len(factors)
        factors = np.concatenate([factors, [[self.first_node + self.nodes, 0, 0]]])
        starts = degrees.cumsum() - degrees
        keys = levels * 64 + np.ceil(np.log2(np.maximum(degrees, 1))).astype(np.int64)
        order = np.argsort(keys, kind="stable")
        self.groups = []
        for nodes in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            position = np.arange(degrees[nodes].max(initial=1))
            edges = np.where(
                position < degrees[nodes, None], starts[nodes, None] + position, padding
            )
            arrays = (nodes + self.first_node, factors[edges])
            self.groups.append(_Group(*(torch.from_numpy(x).to(self.device) for x in arrays)))

    def flat(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([x.flatten() for x in tensors]).to(value_dtype(self.device))

    def potentials(self) -> Tensor:
        """The scores, with +inf as NaN so that it cannot pass for a number."""
        scores = self.flat(self.problem.scores)
        return scores.masked_fill(scores == math.inf, math.nan)

    def inside(self, semiring: Semiring, leaves: Tensor) -> Tensor:
        """The value of every slot."""
        like = leaves.new_zeros(self.nodes + 1, *leaves.shape[1:])
        values = torch.cat([semiring.ones(like[:1]), leaves, semiring.zeros(like)])
        for slots, factors in self.groups:
            first, second, third = values[factors].unbind(2)
            values[slots] = semiring.sum(semiring.times(semiring.times(first, second), third), 1)
        return values

    def downward(self, values: Tensor) -> Iterator[tuple[_Group, Tensor]]:
        """Each group, from the top, with its edges' values less their heads'."""
        for group in reversed(self.groups):
            head = values[group.slots, None]
            edges = values[group.factors].sum(2)
            possible = edges > -math.inf
            yield group, (edges - torch.where(possible, head, 0)).masked_fill(~possible, -math.inf)

    def unflatten(self, slots: Tensor, value: Tensor) -> list[Tensor]:
        """The scores' entries of `[..., slots]`, as NaN for items whose value is."""
        scores = self.problem.scores
        pieces = slots[..., 1 : self.first_node].split([x.numel() for x in scores], -1)
        return [
            piece.reshape(*slots.shape[:-1], *x.shape)
            .masked_fill(value.isnan().view(-1, *[1] * (x.dim() - 1)), math.nan)
            .to(x.dtype)
            for piece, x in zip(pieces, scores, strict=True)
        ]


@uncompiled
def evaluate(problem: Problem, semiring: Semiring) -> Tensor:
    """The inside value under any semiring, whose elements are lifted from the scores' own dtype."""
    graph = Graph(problem)
    scores = torch.cat([x.flatten() for x in problem.scores])
    read = torch.zeros(graph.first_node + graph.nodes + 1, dtype=torch.bool, device=graph.device)
    for group in graph.groups:
        read[group.factors] = True
    # A user's `lift` never sees padding, whose NaN would reach the gradient through it.
    leaves = semiring.lift(scores.masked_fill(~read[1 : graph.first_node], 0))
    return semiring.lower(graph.inside(semiring, leaves)[graph.roots])


@uncompiled
def total(problem: Problem, semiring: Semiring) -> Tensor:
    """Log Z or the best score, in `value_dtype`."""
    graph = Graph(problem)
    return graph.inside(semiring, graph.potentials())[graph.roots]


@uncompiled
def expectation(problem: Problem, tangents: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    graph = Graph(problem)
    leaves = Expectation.pair(graph.potentials(), graph.flat(tangents))
    value, slope = graph.inside(Expectation(), leaves)[graph.roots].unbind(1)
    return value, slope


@uncompiled
def marginals(problem: Problem) -> tuple[Tensor, list[Tensor]]:
    graph = Graph(problem)
    values = graph.inside(Log(), graph.potentials())
    value = values[graph.roots]
    mass = torch.zeros_like(values).index_put((graph.roots,), (value > -math.inf).to(value.dtype))
    for (slots, factors), regrets in graph.downward(values):
        shares = (mass[slots, None] * regrets.exp())[..., None].expand(factors.shape)
        mass = mass.index_add(0, factors.flatten(), shares.flatten())
    return value, graph.unflatten(mass, value)


@uncompiled
def max_marginals(problem: Problem) -> list[Tensor]:
    graph = Graph(problem)
    values = graph.inside(Max(), graph.potentials().detach())
    value = values[graph.roots]
    best = torch.full_like(values, -math.inf).index_put((graph.roots,), value)
    for (slots, factors), regrets in graph.downward(values):
        through = (best[slots, None] + regrets)[..., None].expand(factors.shape)
        best.scatter_reduce_(0, factors.flatten(), through.flatten(), "amax")
    return graph.unflatten(best, value)


@uncompiled
def trace(problem: Problem, seeds: Tensor | None) -> tuple[Tensor, list[Tensor]]:
    """The total, and the counts `[S, B, ...]` of a sample for each row of seeds, or of the best."""
    graph = Graph(problem)
    values = graph.inside(Max() if seeds is None else Log(), graph.potentials().detach())
    value = values[graph.roots]
    given, refusal = graph.roots[:0] if seeds is None else seeds, "derivations on backend='torch'"
    generator = torch.Generator(graph.device)
    generator.manual_seed(peek(lambda x, _: int(x.sum()), given, value, refusal=refusal))
    visits = graph.roots.new_zeros(1 if seeds is None else len(seeds), len(values))
    visits[:, graph.roots] = (value > -math.inf).long()
    for (slots, factors), regrets in graph.downward(values):
        sample, node = visits[:, slots].nonzero(as_tuple=True)
        times = visits[sample, slots[node]]
        if seeds is None:
            keys = regrets[node]
        else:  # a node that a derivation uses twice is expanded twice, independently
            sample, node = sample.repeat_interleave(times), node.repeat_interleave(times)
            keys, times = regrets[node], torch.ones_like(node)
            keys = keys.exp() / torch.empty_like(keys).exponential_(generator=generator)
        taken = factors[node, keys.argmax(1)]
        visits.index_put_((sample[:, None], taken), times[:, None], accumulate=True)
    return value, graph.unflatten(visits.to(value.dtype), value)
