"""Charts to time the kernels against: as fast as plain torch allows, each for one special case.

They return log Z for a batch of items of one size. The linear ones have single-word terminals, and
their `rules`, `stop` and `root` are shared by the batch.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorsg.checks.graphs import Edges

NEVER = -1e30
"""Their zero: `logsumexp` of nothing but -inf has a NaN gradient."""
SIZES = ((1, 0), (0, 1), (1, 1))


def einsum_chart(spans: Tensor) -> Tensor:
    """A fast chart to time `BispanTree` against, in float64 probability space: two products for
    each source width. It leaves out the bispans that are empty on one side."""
    n, m = spans.shape[1] - 1, spans.shape[3] - 1

    def weights(a: int) -> Tensor:
        return spans.diagonal(a, 1, 2).movedim(-1, 1).double().exp()

    chart = {1: weights(1) * torch.ones(m, device=spans.device).diag(1)}
    for a in range(2, n + 1):
        first = torch.stack([chart[x][:, : n + 1 - a] for x in range(1, a)])
        second = torch.stack([chart[a - x][:, x : x + n + 1 - a] for x in range(1, a)])
        joined = "xbipv,xbivq->bipq"
        both = torch.einsum(joined, first, second) + torch.einsum(joined, second, first)
        chart[a] = both * weights(a)
    return chart[n][:, 0, 0, m].log()


def arcs(terminals: Tensor, rules: Tensor) -> Tensor:
    """`[..., A, B]`: the rules `[A, Q, B]` with the preterminals summed out by a matrix product."""
    if terminals.shape[-1] == 1:
        return terminals[..., None] + rules[:, 0]
    top = terminals.detach().amax(-1, keepdim=True)
    summed = torch.einsum("...q,aqb->...ab", (terminals - top).exp(), rules.exp())
    return summed.log() + top[..., None]


def plain_fstg(terminals: Tensor, rules: Tensor, stop: Tensor, root: Tensor) -> Tensor:
    """One `logsumexp` an anti-diagonal, over the whole batch."""
    batch, rows, columns = terminals.shape[:3]
    i, p = torch.meshgrid(torch.arange(rows), torch.arange(columns), indexing="ij")
    diagonal = (i + p).flatten().to(terminals.device)
    sizes = terminals.flatten(3, 4)[:, :, :, 1:].flatten(1, 2)  # (0, 1), (1, 0), (1, 1)
    weights = arcs(sizes[:, diagonal.argsort(stable=True)], rules)
    weights = weights.permute(2, 4, 0, 1, 3).split(diagonal.bincount().tolist(), 3)
    # A diagonal is [B', batch, i], with NEVER outside the sentence pair.
    last = pad(stop[:, None, None].expand(-1, batch, 1), (rows - 1, 1), value=NEVER)
    before = torch.full_like(last, NEVER)
    for d in range(rows + columns - 3, -1, -1):
        low, end = max(d - columns + 1, 0), min(d, rows - 1) + 1
        children = last[..., low:end], last[..., low + 1 : end + 1], before[..., low + 1 : end + 1]
        values = (weights[d] + torch.stack(children)[..., None]).logsumexp((0, 1))
        last, before = pad(values.permute(2, 0, 1), (low, rows + 1 - end), value=NEVER), last
    return (last[:, :, 0] + root[:, None]).logsumexp(0)


def plain_ltg(terminals: Tensor, rules: Tensor, stop: Tensor, root: Tensor) -> Tensor:
    """One `logsumexp` for each pair of widths, over all positions and the whole batch."""
    batch, rows, columns = terminals.shape[:3]
    weights = {  # [B, A, i, p, batch]
        (k, a, c): arcs(terminals[:, :, :, a, c], rule).permute(4, 3, 1, 2, 0).contiguous()
        for k, rule in enumerate(rules.unbind(-4))
        for a, c in SIZES
    }
    chart = {(0, 0): stop[:, None, None, None].expand(-1, rows, columns, batch)}
    for s, w in torch.cartesian_prod(torch.arange(rows), torch.arange(columns))[1:].tolist():
        terms, starts, positions = [], rows - s, columns - w
        for (k, a, c), weight in weights.items():
            if a <= s and c <= w:
                i, u = (0, a) if k in (0, 2) else (s - a, 0)
                p, v = (0, c) if k in (0, 3) else (w - c, 0)
                child = chart[s - a, w - c][:, None, u : u + starts, v : v + positions]
                terms.append(weight[:, :, i : i + starts, p : p + positions] + child)
        chart[s, w] = torch.cat(terms).logsumexp(0)
    return (chart[rows - 1, columns - 1][:, 0, 0] + root[:, None]).logsumexp(0)


class ByLevel:
    """The inside pass with `scatter_reduce`, a level at a time."""

    def __init__(self, edges: Edges, device: torch.device) -> None:
        order = edges.heads.argsort(stable=True)
        sizes = edges.levels[order].unique_consecutive(return_counts=True)[1].tolist()
        self.nodes, self.sizes, self.order = int(edges.heads.max()) + 1, sizes, order.to(device)
        tails = edges.tails[order].remainder(self.nodes + 1).T.contiguous().to(device)
        self.levels: list[tuple[Any, ...]] = [
            (slice(int(heads[0]), int(heads[-1]) + 1), (heads - heads[0]).to(device), *pair)
            for heads, pair in zip(edges.heads[order].split(sizes), tails.split(sizes, 1))  # noqa: B905
        ]

    def log_partition(self, scores: Tensor) -> Tensor:
        """For scores `[..., E]`. The last value is for an absent tail."""
        values = scores.new_zeros(*scores.shape[:-1], self.nodes + 1)
        pieces = scores.index_select(-1, self.order).split(self.sizes, -1)
        for (nodes, heads, firsts, seconds), own in zip(self.levels, pieces, strict=True):
            terms = own + values.index_select(-1, firsts) + values.index_select(-1, seconds)
            top = terms.new_full(values[..., nodes].shape, -math.inf)
            top.scatter_reduce_(-1, heads.expand_as(terms), terms.detach(), "amax")
            scaled = (terms - top.index_select(-1, heads)).exp()
            sums = torch.zeros_like(top).scatter_add(-1, heads.expand_as(terms), scaled)
            values[..., nodes] = top + sums.log()
        return values[..., -2]
