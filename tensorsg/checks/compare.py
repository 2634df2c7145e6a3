"""A structure on a device, against its plain chart on the CPU in float64.

All that is expected comes from that chart's log Z. Marginals are its gradient, the best score is
its limit as the temperature falls, and a derivation is what it finds when nothing else is allowed.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorsg.checks.cases import Case, Item, Product, padded
from tensorsg.checks.timing import shortest, with_backward
from tensorsg.semirings import Log

SCALES = (1, 1000)
"""The scores' deviations. The second is beyond the range of the kernels' first try."""
TOLERANCES = {"log Z": 1e-4, "marginals": 2e-3, "entropy": 2e-3, "best": 1e-4, "graph": 2e-3}
"""Of the difference from an expected x, divided by 1 + |x|."""
TIMED_ITEMS = 8

_CPU = torch.device("cpu")
_COLD = 1e7
_SAMPLES, _PARSED = 64, 2


class Expected(NamedTuple):
    log_z: Tensor
    marginals: list[Tensor]
    entropy: Tensor
    best: Tensor


class _PlainLog(Log):
    """To `evaluate` this is a user's semiring, so it meets no kernel and no operator."""


def _score(counts: Sequence[Tensor], scores: Sequence[Tensor]) -> Tensor:
    return torch.stack(
        [(c * x).flatten(1).sum(1) for c, x in zip(counts, scores, strict=True)]
    ).sum(0)


def _error(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """Infinite for NaN, or for another shape."""
    errors = [
        ((x.detach().cpu() - y).abs() / (1 + y.abs())).max().item()
        if x.shape == y.shape
        else math.inf
        for x, y in zip(found, expected, strict=True)
    ]
    return math.inf if any(map(math.isnan, errors)) else max(errors)


class Trial:
    """One ragged batch with NaN in its padding, and what is expected of it at each scale."""

    def __init__(self, case: Case, device: torch.device, backend: str, tiny: bool) -> None:
        self.case, self.device, self.backend, self.tiny = case, device, backend, tiny
        self.items = [case.item(*size) for size in (case.tiny if tiny else case.sizes)]
        self.build = self._builder(self.items, backend)
        self.scores, self.expected = {}, {}
        for scale in SCALES:
            own = [[scale * torch.randn(shape) for shape in x.shapes] for x in self.items]
            self.scores[scale] = [padded(x, math.nan) for x in zip(*own, strict=True)]
            log_z, marginals, entropy, best = zip(*map(self._expect, self.items, own), strict=True)
            self.expected[scale] = Expected(
                torch.stack(log_z),
                [padded(x, 0) for x in zip(*marginals, strict=True)],
                torch.stack(entropy),
                torch.stack(best),
            )

    def _builder(self, items: list[Item], backend: str) -> Callable[..., Any]:
        return partial(self.case.batch([x.index for x in items], self.device), backend=backend)

    def _plain(self, item: Item, scores: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        """Log Z and its gradient, for a batch of one item's scores."""
        leaves = [x.detach().requires_grad_() for x in scores]
        build = self.case.batch([item.index] * len(leaves[0]), _CPU)
        log_z = build(*leaves, backend="torch").evaluate(_PlainLog)
        return log_z.detach(), torch.autograd.grad(log_z.sum(), leaves, materialize_grads=True)

    def _expect(self, item: Item, scores: list[Tensor]) -> Expected:
        both = [torch.stack([x.double(), _COLD * x.double()]) for x in scores]
        log_z, counts = self._plain(item, both)
        entropy = log_z[0] - _score(counts, both)[0]
        return Expected(log_z[0], [x[0] for x in counts], entropy, log_z[1] / _COLD)

    def _leaves(self, scale: int) -> list[Tensor]:
        return [x.to(self.device, copy=True).requires_grad_() for x in self.scores[scale]]

    def _step(self, leaves: list[Tensor]) -> list[Tensor]:
        log_z = self.build(*leaves).log_partition()
        return [log_z.detach(), *torch.autograd.grad(log_z.sum(), leaves)]

    def errors(self, scale: int) -> dict[str, float | bool]:
        """The largest error of each result, and whether the samples are right."""
        expected, (log_z, *gradients) = self.expected[scale], self._step(self._leaves(scale))
        structure = self.build(*(x.to(self.device) for x in self.scores[scale]))
        errors = {
            "log Z": _error([log_z], [expected.log_z]),
            "marginals": _error(gradients, expected.marginals),
            "best": _error([structure.max()], [expected.best]),
        }
        if isinstance(structure, Product):
            return errors
        count, fields = _PARSED if self.tiny else _SAMPLES, len(gradients)
        draws = zip(structure.argmax()[:fields], structure.sample((count,))[:fields], strict=True)
        found = [torch.cat([best[None], more]).cpu().double() for best, more in draws]
        totals = sum(
            (c * x.nan_to_num(0)).flatten(2).sum(2)
            for c, x in zip(found, self.scores[scale], strict=True)
        )
        assert isinstance(totals, Tensor)
        surprise = expected.log_z - totals[1:]
        # Six standard errors, and room for a rare outcome that none of the samples has.
        allowed = 6 * surprise.std(0) / math.sqrt(count) + 0.5
        is_typical = self.tiny or ((surprise.mean(0) - expected.entropy).abs() < allowed).all()
        return errors | {
            "entropy": _error([structure.entropy()], [expected.entropy]),
            "best": max(errors["best"], _error([totals[0]], [expected.best])),
            "samples": bool(is_typical)
            and self._are_derivations([x[: 1 + _PARSED] for x in found]),
        }

    def _are_derivations(self, draws: list[Tensor]) -> bool:
        """A derivation's parts must make up one, with none left over, in the padding either."""
        for b, item in enumerate(self.items):
            inner: list[Any] = [(slice(None), b, *map(slice, shape)) for shape in item.shapes]
            own = [x[index] for x, index in zip(draws, inner, strict=True)]
            only = [torch.zeros_like(x).masked_fill(x == 0, -math.inf) for x in own]
            log_z, counts = self._plain(item, only)
            used = [x[:, b].abs().flatten(1).sum(1) for x in draws]
            if log_z.min() < -1 or _error(used, [x.flatten(1).sum(1) for x in counts]) > 1e-6:
                return False
        return True

    def replayed(self) -> dict[int, float]:
        """The errors of a training step captured as a CUDA graph, replayed on other scores."""
        leaves = [(x.detach() / 2).requires_grad_() for x in self._leaves(SCALES[0])]
        stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            self._step(leaves)
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph):
            found = self._step(leaves)
        errors = {}
        for scale, expected in self.expected.items():
            for leaf, x in zip(leaves, self.scores[scale], strict=True):
                leaf.detach().copy_(x)
            graph.replay()
            errors[scale] = _error(found, [expected.log_z, *expected.marginals])
        return errors

    def seconds(self, budget: float = 0.2) -> tuple[float, float]:
        """Of log Z and its gradient for a batch like the first item: ours, and on "torch"."""
        item = self.items[0]
        scores = [torch.randn(TIMED_ITEMS, *shape).to(self.device) for shape in item.shapes]

        def on(backend: str) -> float:
            build = self._builder([item] * TIMED_ITEMS, backend)
            work = with_backward(lambda *x: build(*x).log_partition(), *scores)
            return shortest(work, self.device, budget)

        return on(self.backend), on("torch")
