"""Coarse-to-fine pruning for ITGs with many symbols.

What is left of a chart is too sparse for `ITG`'s mask, which applies every rule to a whole 8 x 8
block of cells; and a `Forest` would need an edge for every rule at every cell. So the nodes here
hold a vector over the symbols, and each width of bispan is one matrix product with the rules.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tensorsg.arrays import Array
from tensorsg.data.corpus import select_runs
from tensorsg.kernels import bispan
from tensorsg.models.bootstrap.biterminals import Occurrences
from tensorsg.models.bootstrap.grammar import Counts, TransductionGrammar, terminal_scores
from tensorsg.models.bootstrap.transforms import coarsened
from tensorsg.ops import inference

_MOST_LOST = math.log(2)


class _Level(NamedTuple):
    """The nodes of one width, and their splits. `slots` is 2 (parent - start) + inverted."""

    start: int
    stop: int
    slots: Tensor
    first: Tensor
    second: Tensor


class PrunedChart:
    """The derivations of a batch that use only some bispans. It works on the CPU.

    Args:
        found: The batch.
        bispans: Rising flat indices of `[B, n+1, n+1, m+1, m+1]`.
        log_z: About each pair's log probability. Values are scaled by it to keep them in range.
    """

    def __init__(self, found: Occurrences, bispans: Array, log_z: Array) -> None:
        self._shape, self._bispans, self._log_z = chart_shape(found), bispans, log_z
        _, i, j, p, q = np.unravel_index(bispans, self._shape)
        widths = j - i + q - p
        order = np.argsort(widths, kind="stable")
        self._nodes = np.argsort(order)  # numbered by width; the number after theirs is for none
        splits = np.concatenate([self._splits(order, inverted) for inverted in (0, 1)], 1)
        splits = splits[:, np.argsort(splits[0], kind="stable")]
        bounds = np.flatnonzero(np.diff(widths[order], prepend=-1, append=-1))
        self._levels = []
        for start, stop in pairwise(bounds.tolist()):
            low, high = np.searchsorted(splits[0], [2 * start, 2 * stop])
            slots, first, second = torch.from_numpy(splits[:, low:high])
            self._levels.append(_Level(start, stop, slots - 2 * start, first, second))

    def _node(self, *place: Array | int) -> Array:
        flat = np.ravel_multi_index(place, self._shape)
        at = np.searchsorted(self._bispans, flat)
        is_kept = np.append(self._bispans, -1)[at] == flat
        return np.where(is_kept, np.append(self._nodes, 0)[at], len(self._nodes))

    def _splits(self, order: Array, inverted: int) -> Array:
        """Rows of 2 parent + inverted, first child and second child."""
        b, i, j, p, q = np.unravel_index(self._bispans[order], self._shape)
        shared, other = (q, p) if inverted else (p, q)  # the first child has one corner in common
        corners = np.ravel_multi_index((b, i, shared), self._shape[:2] + self._shape[4:])
        by_corner = np.argsort(corners, kind="stable")
        _, group, sizes = np.unique(corners, return_inverse=True, return_counts=True)
        first = by_corner[select_runs(np.append(0, np.cumsum(sizes)), group)[0]]
        parent = np.repeat(np.arange(len(b)), sizes[group])
        u, v = j[first], other[first]
        rest = (p[parent], v) if inverted else (v, q[parent])
        second = self._node(b[parent], u, j[parent], *rest)  # a span that runs backwards is no node
        return np.stack([2 * parent + inverted, first, second])[:, second < len(b)]

    def expect(
        self, grammar: TransductionGrammar, found: Occurrences, count: bool = True
    ) -> tuple[Tensor, Counts | None]:
        """Each pair's log probability, and if asked the expected counts."""
        (n, m), (b, i, p, a, c) = found.lengths, np.unravel_index(found.cells, found.shape)
        scales = np.exp(-self._log_z[b] * (a + c) / (n + m)[b])
        lexical = grammar.lexicon[found.rows] * grammar.stop * scales[:, None]
        weights = [
            torch.tensor(x, requires_grad=count) for x in (lexical, grammar.rules, grammar.root)
        ]
        with torch.set_grad_enabled(count):
            leaves = torch.from_numpy(self._node(b, i, i + a, p, p + c))
            inside = self._inside(leaves, *weights[:2])
            log_z = (inside[self._node(np.arange(len(n)), 0, n, 0, m)] @ weights[2]).log()
            total = log_z.sum()
        log_z = log_z.detach() + torch.from_numpy(self._log_z)
        if not count:
            return log_z, None
        slopes = torch.autograd.grad(total, weights)
        used, rules, root = (x.detach() * slope for x, slope in zip(weights, slopes, strict=True))
        return log_z, Counts(used, rules, used.sum(0), root)

    def _inside(self, leaves: Tensor, lexical: Tensor, rules: Tensor) -> Tensor:
        k = lexical.shape[1]
        inside = lexical.new_zeros(len(self._nodes) + 1, k).index_add(0, leaves, lexical)
        inside[-1] = 0
        by_children = rules.permute(0, 2, 3, 1).reshape(-1, k)
        for start, stop, slots, first, second in self._levels:
            pairs = (
                inside.index_select(0, first)[:, :, None] * inside.index_select(0, second)[:, None]
            )
            products = pairs.new_zeros(2 * (stop - start), k, k).index_add_(0, slots, pairs)
            inside[start:stop] += products.view(stop - start, -1) @ by_children
        return inside


class Pruner:
    """Keeps the bispans whose posterior under a grammar's projection reaches `threshold`.

    A pair that would lose half of its probability that way keeps every bispan that is possible.
    """

    def __init__(self, grammar: TransductionGrammar, threshold: float, like: Tensor) -> None:
        self._coarse, self._threshold = coarsened(grammar), threshold
        self._log_lexicon = torch.from_numpy(self._coarse.lexicon).log().to(like)

    def chart(self, found: Occurrences) -> PrunedChart:
        structure = self._coarse.structure(terminal_scores(found, self._log_lexicon), found)
        problem = structure._problem()
        scores = list(problem.scores)  # `ITG` has no span scores, but its recurrence does
        scores[bispan.SPANS] = self._log_lexicon.new_zeros(chart_shape(found))
        value, counts = inference.marginals(structure.backend, problem._replace(scores=scores))
        log_z, posteriors = value.cpu().double().numpy(), counts[bispan.SPANS].cpu().numpy()
        mask = posteriors >= self._threshold
        chart = PrunedChart(found, np.flatnonzero(mask), log_z)
        hurt = log_z - chart.expect(self._coarse, found, count=False)[0].numpy() > _MOST_LOST
        if not hurt.any():
            return chart
        mask[hurt] = posteriors[hurt] > 0
        return PrunedChart(found, np.flatnonzero(mask), log_z)


def chart_shape(found: Occurrences) -> tuple[int, ...]:
    size, rows, columns = found.shape[:3]
    return size, rows, rows, columns, columns
