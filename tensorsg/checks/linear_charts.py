"""The linear recurrences in plain torch, for single-word terminals and pairs of one size.

`rules`, `stop` and `root` may have a batch axis.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorsg.checks.bispan_charts import NEVER

SIZES = ((1, 0), (0, 1), (1, 1))


def arcs(terminals: Tensor, rules: Tensor) -> Tensor:
    """`[..., A, B]`: the rules `[A, Q, B]` with the preterminals summed out by a matrix product.

    Rules with a batch axis are summed in log space, which holds scores of any size.
    """
    if rules.dim() == 4:
        return (terminals[..., None, :, None] + rules[:, None, None]).logsumexp(-2)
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
    last = pad(_by_item(stop)[..., None].expand(-1, batch, 1), (rows - 1, 1), value=NEVER)
    before = torch.full_like(last, NEVER)
    for d in range(rows + columns - 3, -1, -1):
        low, end = max(d - columns + 1, 0), min(d, rows - 1) + 1
        children = last[..., low:end], last[..., low + 1 : end + 1], before[..., low + 1 : end + 1]
        values = (weights[d] + torch.stack(children)[..., None]).logsumexp((0, 1))
        last, before = pad(values.permute(2, 0, 1), (low, rows + 1 - end), value=NEVER), last
    return (last[:, :, 0] + _by_item(root)).logsumexp(0)


def plain_ltg(terminals: Tensor, rules: Tensor, stop: Tensor, root: Tensor) -> Tensor:
    """One `logsumexp` for each pair of widths, over all positions and the whole batch."""
    batch, rows, columns = terminals.shape[:3]
    weights = {  # [B, A, i, p, batch]
        (k, a, c): arcs(terminals[:, :, :, a, c], rule).permute(4, 3, 1, 2, 0).contiguous()
        for k, rule in enumerate(rules.unbind(-4))
        for a, c in SIZES
    }
    chart = {(0, 0): _by_item(stop)[:, None, None].expand(-1, rows, columns, batch)}
    for s, w in torch.cartesian_prod(torch.arange(rows), torch.arange(columns))[1:].tolist():
        terms, starts, positions = [], rows - s, columns - w
        for (k, a, c), weight in weights.items():
            if a <= s and c <= w:
                i, u = (0, a) if k in (0, 2) else (s - a, 0)
                p, v = (0, c) if k in (0, 3) else (w - c, 0)
                child = chart[s - a, w - c][:, None, u : u + starts, v : v + positions]
                terms.append(weight[:, :, i : i + starts, p : p + positions] + child)
        chart[s, w] = torch.cat(terms).logsumexp(0)
    return (chart[rows - 1, columns - 1][:, 0, 0] + _by_item(root)).logsumexp(0)


def _by_item(scores: Tensor) -> Tensor:
    """`[N, batch or 1]`."""
    return torch.atleast_2d(scores).T
