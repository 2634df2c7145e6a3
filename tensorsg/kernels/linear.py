"""The linear recurrence: what its back ends agree on.

A cell is a source span (i, j) with a target span (p, q). Each *move* k takes a terminal of `a`
source and `c` target words off one corner of it, and leaves a smaller cell, the child:

    M_A = stop_A                                                           if the cell is empty
    M_A = sum over k, Q, B, a, c of rule(k, A, Q, B) terminal_Q(corner k, a, c) M_B(child)

| k | rule         | source end | target end |
| 0 | `A -> [Q B]` | left       | left       |
| 1 | `A -> [B Q]` | right      | right      |
| 2 | `A -> <Q B>` | left       | right      |
| 3 | `A -> <B Q>` | right      | left       |

An LTG has all four moves, so a derivation may stop at any (i, i, p, p). An FSTG has move 0 alone:
its cells all have j = n and q = m, and it stops there.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tensorsg.kernels.chart import ZERO, Chart
from tensorsg.kernels.problem import Problem, check_lengths

FINITE, LINEAR = 1, 4
"""The number of moves. `options` is (moves, n, m), and `index` is (src_lengths, tgt_lengths)."""
TERMINALS, RULES, STOPS, ROOTS = range(4)
"""`scores`."""


class Shape(NamedTuple):
    """The padded sizes of a batch."""

    moves: int
    n: int
    m: int
    symbols: int
    """N"""
    preterminals: int
    """P"""
    src_phrase: int
    """La: the most source words in a terminal."""
    tgt_phrase: int


def shape_of(problem: Problem, check: bool = True) -> Shape:
    """With `check` it reads the lengths, to refuse bad ones."""
    moves, n, m = problem.options
    if check:
        check_lengths("src_lengths", problem.index[0], n)
        check_lengths("tgt_lengths", problem.index[1], m)
    sources, targets, preterminals = problem.scores[TERMINALS].shape[3:]
    symbols = problem.scores[ROOTS].shape[1]
    return Shape(moves, n, m, symbols, preterminals, sources - 1, targets - 1)


def fill(chart: Chart, problem: Problem) -> Tensor:
    """The recurrence in plain torch: each item's goal."""
    shape, (n, m) = shape_of(problem), problem.index[:2]
    terminals, rules, stops, roots = chart.scores
    terminals = terminals.clone()
    terminals[:, :, :, 0, 0] = ZERO
    rules = rules[:, None] if shape.moves == FINITE else rules
    arcs = chart.einsum("b k A Q B, b i p a c Q -> b k i p a c A B", rules, terminals)
    whole = (_finite if shape.moves == FINITE else _linear)(chart, arcs, stops, n, m)
    return chart.einsum("b A, b A -> b", roots, whole)


def _finite(chart: Chart, arcs: Tensor, stops: Tensor, n: Tensor, m: Tensor) -> Tensor:
    """M is `[b, i, p, A]`. Past an item's end it is zero, as no stop lies ahead."""
    batch, _, rows, columns, heights, widths, symbols, _ = arcs.shape
    table = chart.table(batch, rows + heights - 1, columns + widths - 1, symbols)
    children = table.unfold(1, heights, 1).unfold(2, widths, 1)
    for diagonal in reversed(range(max((n + m).tolist(), default=0) + 1)):
        i = chart.arange(max(diagonal - columns + 1, 0), min(diagonal + 1, rows))
        p = diagonal - i
        cells = chart.einsum("b x a c A B, b x B a c -> b x A", arcs[:, 0, i, p], children[:, i, p])
        is_end = (i == n[:, None]) & (p == m[:, None])
        table[:, i, p] = torch.where(is_end[..., None], stops[:, None], cells)
    return table[:, 0, 0]


def _linear(chart: Chart, arcs: Tensor, stops: Tensor, n: Tensor, m: Tensor) -> Tensor:
    """M is `[b, i, j, p, q, A]`, and is filled in order of the number of words."""
    batch, _, rows, columns, heights, widths, symbols, _ = arcs.shape
    table = chart.table(batch, rows, rows, columns, columns, symbols)
    k, a, c = torch.cartesian_prod(*map(chart.arange, (LINEAR, heights, widths))).T[..., None]
    src_left, tgt_left = (k == 0) | (k == 2), (k == 0) | (k == 3)

    def taken(i: Tensor, j: Tensor, p: Tensor, q: Tensor) -> Tensor:
        start = i.where(src_left, j - a).clamp(min=0), p.where(tgt_left, q - c).clamp(min=0)
        fits = (a <= j - i) & (c <= q - p)
        return arcs[:, k, *start, a, c].where(fits[..., None, None], ZERO)

    def left_over(i: Tensor, j: Tensor, p: Tensor, q: Tensor) -> Tensor:
        x, y = a.minimum(j - i), c.minimum(q - p)
        return table[:, i + x * src_left, j - x * ~src_left, p + y * tgt_left, q - y * ~tgt_left]

    source, target = (torch.triu_indices(x, x, device=chart.device) for x in (rows, columns))
    words = (source[1] - source[0])[:, None] + target[1] - target[0]
    for size in range(max((n + m).tolist(), default=0) + 1):
        x, y = (words == size).nonzero().T
        span = *source[:, x], *target[:, y]
        moves = partial(taken, *span), partial(left_over, *span)
        table[:, *span] = (
            chart.einsum("b move x A B, b move x B -> b x A", *moves) if size else stops[:, None]
        )
    return table[chart.arange(batch), 0, n, 0, m]
