"""The bispan recurrence: what its back ends agree on.

A cell is a source span (i, j) with a target span (p, q). With W the cell's span score,

    M_A = W (leaf_A + sum over t of rule(A, t) P_t)
    P_t = sum over splits (u, v) of M_B(first in the source) M_C(second in the source)

where product t fixes an orientation and the children B and C. It has three flavours.

TREE has one symbol, and no scores but W. Its leaves are the cells at most one word wide on both
sides, and they do not split.

GRAMMAR has N symbols and 2 N^2 products, t = (orientation N + B) N + C. Leaves are terminals.

ALIGNMENT is the normal form that derives each matching once (Wu 1997, section 7). Symbol 0 is any
node, 1 any but a straight node, 2 any but an inverted one; product t has orientation t and children
(0, 1 + t), so chains of one orientation branch to the left. No cell has an empty side: a leaf L is
a terminal, then the unaligned target words after it (U), then the unaligned source words after it.
The unaligned words before the first links (H) belong to the root.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from tensorsg.kernels.chart import ONE, ZERO, Chart
from tensorsg.kernels.problem import Problem, check_lengths

TREE, GRAMMAR, ALIGNMENT = range(3)
"""`options` is (flavour, n, m)."""
TERMINALS, RULES, ROOTS, SPANS, SRC_NULL, TGT_NULL = range(6)
"""`scores`. ALIGNMENT's terminals are `[B, n, m, La, Lc]`, with no entries for empty sides, and its
rules are `[B, 2]`, by orientation. `index` is (src_lengths, tgt_lengths, mask)."""
Widths = Sequence[tuple[int, ...]]
"""The numbers of source and of target words in a bispan, smaller ones first."""


class Shape(NamedTuple):
    """The padded sizes of a batch."""

    flavour: int
    n: int
    m: int
    symbols: int
    products: int
    src_phrase: int
    """La: the most source words in a terminal."""
    tgt_phrase: int
    has_rules: int
    has_spans: int
    has_mask: int


class TreeShape(Shape):
    """What a class fixes is a constant to Numba, so the CPU compiles each flavour alone."""

    flavour, symbols, products, has_rules, has_spans = TREE, 1, 2, 0, 1


class GrammarShape(Shape):
    flavour = GRAMMAR


class AlignmentShape(Shape):
    flavour, symbols, products = ALIGNMENT, 3, 2


def shape_of(problem: Problem, check: bool = True) -> Shape:
    """With `check` it reads the lengths, to refuse bad ones."""
    flavour, n, m = problem.options
    src_lengths, tgt_lengths, mask = problem.index
    if check:
        check_lengths("src_lengths", src_lengths, n)
        check_lengths("tgt_lengths", tgt_lengths, m)
    terminals = problem.scores[TERMINALS].shape
    if flavour == TREE:
        sizes = (1, 2, 1, 1)
    elif flavour == GRAMMAR:
        sizes = (terminals[5], 2 * terminals[5] ** 2, terminals[3] - 1, terminals[4] - 1)
    else:
        sizes = (3, 2, terminals[3], terminals[4])
    given = (problem.scores[RULES], problem.scores[SPANS], mask)
    kind = (TreeShape, GrammarShape, AlignmentShape)[flavour]
    return kind(flavour, n, m, *sizes, *(int(x.shape[1] > 0) for x in given))


def fill(chart: Chart, problem: Problem) -> Tensor:
    """The recurrence in plain torch: each item's goal. M is `[b, i, j, p, q, A]`."""
    shape, (n, m, mask) = shape_of(problem), problem.index[:3]
    b, sizes = chart.arange(problem.batch), (shape.n + 1, shape.n + 1, shape.m + 1, shape.m + 1)
    w = chart.scores[SPANS] if shape.has_spans else chart.table(len(b), *sizes, fill=ONE)
    w = w.where(mask, ZERO) if shape.has_mask else w
    table = chart.table(len(b), *sizes, shape.symbols)
    widths = list(product(*(range(max(x.tolist(), default=0) + 1) for x in (n, m))))[1:]
    if shape.flavour == ALIGNMENT:
        return _alignment(chart, table, w, widths, n, m)
    if shape.flavour == GRAMMAR:
        _grammar(chart, table, w, widths)
        return chart.einsum("b A, b A -> b", chart.scores[ROOTS], table[b, 0, n, 0, m])
    _tree(chart, table, w, widths)
    return torch.where(n + m > 0, table[b, 0, n, 0, m, 0], w[:, 0, 0, 0, 0])


def _inside(table: Tensor, a: int, c: int) -> Tensor:
    """A view `[b, i, p, i', j', p', q', ...]` of what lies in each bispan of a by c words."""
    (batch, rows, _, columns, _, *rest), (b, i, j, p, q, *strides) = table.shape, table.stride()
    sizes = batch, rows - a, columns - c, a + 1, a + 1, c + 1, c + 1, *rest
    return table.as_strided(sizes, (b, i + j, p + q, i, j, p, q, *strides))


def _whole(table: Tensor, a: int, c: int) -> Tensor:
    """A view `[b, i, p, ...]` of the bispans of a by c words."""
    return _inside(table, a, c)[:, :, :, 0, a, 0, c]


def _products(chart: Chart, first: Tensor, seconds: Sequence[Tensor], a: int, c: int) -> Tensor:
    """P as `[orientation, b, i, p, B, C]`, with a table of second children for each orientation."""
    first, straight, inverted = (_inside(x, a, c) for x in (first, *seconds))
    split = "b i p u v B, b i p u v C -> b i p B C"
    return torch.stack(
        [
            chart.einsum(split, first[:, :, :, 0, :, 0, :], straight[:, :, :, :, a, :, c]),
            chart.einsum(split, first[:, :, :, 0, :, :, c], inverted[:, :, :, :, a, 0, :]),
        ]
    )


def _tree(chart: Chart, table: Tensor, w: Tensor, widths: Widths) -> None:
    for a, c in widths:
        cells = _whole(w, a, c)
        if max(a, c) > 1:
            products = _products(chart, table, (table, table), a, c)
            cells = chart.einsum("b i p, t b i p B C -> b i p", cells, products)
        _whole(table, a, c)[..., 0] = cells


def _grammar(chart: Chart, table: Tensor, w: Tensor, widths: Widths) -> None:
    terminals, rules = chart.scores[TERMINALS], chart.scores[RULES]
    for a, c in widths:
        products = _products(chart, table, (table, table), a, c)
        ways = [chart.einsum("b t A B C, t b i p B C -> b i p A", rules, products)]
        if a < terminals.shape[3] and c < terminals.shape[4]:
            ways.append(terminals[:, : products.shape[2], : products.shape[3], a, c])
        _whole(table, a, c)[...] = chart.einsum(
            "b i p, way b i p A -> b i p A", _whole(w, a, c), torch.stack(ways)
        )


def _runs(chart: Chart, nulls: Tensor) -> Tensor:
    """`[b, i, j]`: the words from i to j are all unaligned."""
    batch, words = nulls.shape
    runs = chart.table(batch, words + 1, words + 1)
    runs.diagonal(0, 1, 2).fill_(ONE)
    for j in range(words):
        runs[:, : j + 1, j + 1] = chart.einsum("b i, b -> b i", runs[:, : j + 1, j], nulls[:, j])
    return runs


def _alignment(
    chart: Chart, table: Tensor, w: Tensor, widths: Widths, n: Tensor, m: Tensor
) -> Tensor:
    terminals, orientations, _, _, *nulls = chart.scores
    src, tgt = (_runs(chart, x) for x in nulls)
    rules = chart.table(len(table), 3, 3, fill=ONE)  # [b, A, way]: a leaf, straight or inverted
    if orientations.shape[1]:
        rules[:, :, 1:] = orientations[:, None]
    rules[:, 1, 1] = rules[:, 2, 2] = ZERO
    for a, c in filter(all, widths):
        products = _products(chart, table[..., :1], table[..., 1:].split(1, -1), a, c)
        blocks = terminals[:, : products.shape[2], : products.shape[3], :a, :c]
        after_src, after_tgt = (
            runs.unfold(1, k + 1, 1).diagonal(k, 1, 2)[:, 1 : longest + 1]
            for runs, k, longest in ((src, a, blocks.shape[3]), (tgt, c, blocks.shape[4]))
        )
        leaves = chart.einsum("b i p x y, b x i, b y p -> b i p", blocks, after_src, after_tgt)
        ways = torch.cat([leaves[None], products[..., 0, 0]])
        _whole(table, a, c)[...] = chart.einsum(
            "b i p, b A way, way b i p -> b i p A", _whole(w, a, c), rules, ways
        )
    b = chart.arange(len(table))
    rest = table[b, :, n, :, m, 0]  # from the first links on
    rest[b, n, m] = ONE
    return chart.einsum("b i, b p, b i p -> b", src[:, 0], tgt[:, 0], rest)
