"""The deduction rules, one hyperedge at a time.

A GRAMMAR's products P_t are nodes too. They are numbered from the end of the chart on, since it
does not keep them.
"""

from tensorsg.arrays import Array
from tensorsg.jit import helper, inline
from tensorsg.kernels.bispan import ROOTS, RULES, SPANS, TERMINALS, TREE
from tensorsg.kernels.cpu.elements import get, score_of, zero
from tensorsg.kernels.cpu.listed.layout import (
    Item,
    children,
    fits_leaf,
    has_root,
    inner,
    list_splits,
    origin,
    terminal,
)
from tensorsg.kernels.cpu.parts import score
from tensorsg.kernels.cpu.recurrence import ONE, ROOT, locate, part, push


@inline
def _product(item: Item, node: int) -> tuple[int, int, int, int]:
    """(its first split, the one after its last, B, C)"""
    rest, c = divmod(node - item.at.end, item.shape.symbols)
    rest, b = divmod(rest, item.shape.symbols)
    s, inverted = divmod(rest, 2)
    bounds = list_splits(item, s)
    return bounds[inverted], bounds[inverted + 1], b, c


@inline
def _push_splits(item: Item, splits: tuple[int, int, int, int], own: int, edges: Array) -> int:
    low, high, b, c = splits
    for k in range(low, high):
        first, second = children(item, k)
        push(edges, k - low, own, inner(item, first) + b, inner(item, second) + c)
    return high - low


@helper
def incoming(item: Item, node: int, edges: Array) -> int:
    symbols, is_tree, count = item.shape.symbols, item.shape.flavour == TREE, 0
    if node == ROOT:
        for a in range(symbols if has_root(item) else 0):
            start = ONE if is_tree else part(ROOTS, a)
            count = push(edges, count, start, inner(item, item.count - 1) + a, ONE)
        return count
    if node >= item.at.end:
        return _push_splits(item, _product(item, node), ONE, edges)
    s, a = divmod(node - item.at.spans, item.at.width)
    own = part(SPANS, origin(item, s)) if item.shape.has_spans else ONE
    if fits_leaf(item, s):
        count = push(edges, 0, own, ONE if is_tree else part(TERMINALS, terminal(item, s) + a), ONE)
    bounds, square = list_splits(item, s), symbols * symbols
    if is_tree:
        return count if count else _push_splits(item, (0, bounds[2], 0, 0), own, edges)
    for o in range(2):
        for t in range(square if bounds[o] < bounds[o + 1] else 0):
            rule = part(RULES, (o * symbols + a) * square + t)
            count = push(edges, count, own, rule, item.at.end + (2 * s + o) * square + t)
    return count


@helper
def worth(item: Item, factor: int) -> float:
    """A TREE's leaf has no other edge to be weighed against, so its score needs no gauge here."""
    chart, shape = item.chart, item.shape
    if factor >= item.at.end:
        (low, high, b, c), sums = _product(item, factor), zero(chart)
        for k in range(low, high):
            first, second = children(item, k)
            sums += get(chart, inner(item, first) + b) * get(chart, inner(item, second) + c)
        return score_of(sums)
    if factor >= 0:
        return score_of(get(chart, factor))
    k, offset = locate(factor)
    rest, c = divmod(offset // shape.symbols, shape.tgt_phrase + 1)
    words = rest % (shape.src_phrase + 1) + c if k == TERMINALS else 0
    return score(chart, k, offset) + item.gauge[0] * words
