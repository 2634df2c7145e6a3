"""The bispan recurrences in plain torch. They share no code with the kernels.

Each takes a batch of pairs of one size, and returns log Z. A chart is `[B, a, c, i, p, ...]`: the
`a` source words from `i` with the `c` target words from `p`.
"""

from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

NEVER = -1e30
"""The plain charts' zero: `logsumexp` of nothing but -inf has a NaN gradient."""


def _children(first: Tensor, second: Tensor, a: int, c: int, inverted: bool) -> list[Tensor]:
    """`[B, split, i, p, ...]` from two charts, for every split of the bispans of a by c words."""
    rows, columns = first.shape[3:5]
    sizes = a + 1, c + 1, rows - a, columns - c
    x, y, i, p = torch.meshgrid(
        *(torch.arange(k, device=first.device) for k in sizes), indexing="ij"
    )
    left, right = (p + c - y, p) if inverted else (p, p + y)
    return [
        z.flatten(1, 2) for z in (first[:, x, y, i, left], second[:, a - x, c - y, i + x, right])
    ]


def _joined(first: Tensor, second: Tensor, a: int, c: int, inverted: bool) -> Tensor:
    left, right = _children(first, second, a, c, inverted)
    return (left + right).logsumexp(1)


def _of_width(spans: Tensor, a: int, c: int) -> Tensor:
    return spans.diagonal(a, 1, 2).diagonal(c, 1, 2)


def plain_tree(spans: Tensor) -> Tensor:
    batch, rows, _, columns, _ = spans.shape
    chart = spans.new_full((batch, rows, columns, rows, columns), NEVER)
    for a, c in list(product(range(rows), range(columns)))[1:]:
        value = _of_width(spans, a, c)
        if max(a, c) > 1:
            value = value + torch.logaddexp(
                *(_joined(chart, chart, a, c, k) for k in (False, True))
            )
        chart[:, a, c, : rows - a, : columns - c] = value
    return chart[:, -1, -1, 0, 0]


def plain_itg(terminals: Tensor, rules: Tensor, root: Tensor) -> Tensor:
    batch, rows, columns, heights, widths, symbols = terminals.shape
    chart = terminals.new_full((batch, rows, columns, rows, columns, symbols), NEVER)
    for a, c in list(product(range(rows), range(columns)))[1:]:
        terms = (
            [terminals[:, : rows - a, : columns - c, a, c]] if a < heights and c < widths else []
        )
        for inverted in (False, True):
            left, right = _children(chart, chart, a, c, inverted)
            pairs = (left[..., None] + right[..., None, :]).logsumexp(1)[:, :, :, None]
            terms.append((pairs + rules[:, None, None, int(inverted)]).logsumexp((-2, -1)))
        chart[:, a, c, : rows - a, : columns - c] = torch.stack(terms).logsumexp(0)
    return (chart[:, -1, -1, 0, 0] + root).logsumexp(1)


def _runs(null: Tensor) -> list[Tensor]:
    """`[k][B, i]`: the score of leaving the `k` words from `i` unaligned."""
    runs = [torch.zeros_like(pad(null, (0, 1)))]
    for k in range(null.shape[1]):
        runs.append(runs[-1][:, :-1] + null[:, k:])
    return runs


def plain_alignment(
    links: Tensor,
    src_null: Tensor,
    tgt_null: Tensor,
    blocks: Tensor,
    spans: Tensor,
    orientation: Tensor,
    mask: Tensor,
) -> Tensor:
    """A leaf is a block and the unaligned words after it. A run of one orientation branches left,
    so a node's second child never has the node's orientation."""
    batch, n, m, heights, widths = blocks.shape
    src, tgt, spans = _runs(src_null), _runs(tgt_null), spans.masked_fill(~mask, NEVER)
    every, *unlike = (links.new_full((batch, n + 1, m + 1, n + 1, m + 1), NEVER) for _ in range(3))
    totals = [(src[n] + tgt[m])[:, 0]]
    for a, c in product(range(1, n + 1), range(1, m + 1)):
        rows, columns = n + 1 - a, m + 1 - c
        leaves = [
            (links if x == y == 1 else blocks[..., x - 1, y - 1])[:, :rows, :columns]
            + (src[a - x][:, x:, None] + tgt[c - y][:, None, y:])
            for x, y in product(range(1, min(a, heights) + 1), range(1, min(c, widths) + 1))
        ]
        leaf, own = torch.stack(leaves).logsumexp(0), _of_width(spans, a, c)
        straight, inverted = (
            _joined(every, unlike[k], a, c, bool(k)) + orientation[:, k, None, None] for k in (0, 1)
        )
        unlike[0][:, a, c, :rows, :columns] = own + leaf.logaddexp(inverted)
        unlike[1][:, a, c, :rows, :columns] = own + leaf.logaddexp(straight)
        value = own + leaf.logaddexp(straight).logaddexp(inverted)
        every[:, a, c, :rows, :columns] = value
        totals.append(src[n - a][:, 0] + tgt[m - c][:, 0] + value[:, -1, -1])
    return torch.stack(totals).logsumexp(0)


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
