"""The deduction rules of the bispan recurrence, one hyperedge at a time."""

import numpy as np

from tensorsg.jit import helper, inline
from tensorsg.kernels.bispan import (
    ALIGNMENT,
    GRAMMAR,
    ROOTS,
    RULES,
    SPANS,
    SRC_NULL,
    TERMINALS,
    TGT_NULL,
    TREE,
)
from tensorsg.kernels.cpu.bispan.layout import (
    LEAF,
    Item,
    matrix,
    product_of,
    rule_slot,
    span_offset,
    terminal_offset,
)
from tensorsg.kernels.cpu.elements import score_of
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.parts import score, true_bits
from tensorsg.kernels.cpu.recurrence import ONE, ROOT, locate, part, push
from tensorsg.kernels.cpu.tiles import BLOCK
from tensorsg.kernels.cpu.triangles import cell, read


@inline
def _untriangle(index: int) -> tuple[int, int]:
    """(low, high) such that index = high (high + 1) / 2 + low."""
    high = int((np.sqrt(8.0 * index + 1) - 1) / 2)
    return index - high * (high + 1) // 2, high


@inline
def _decode(item: Item, node: int) -> tuple[int, int, int, int, int]:
    """(channel, i, j, p, q)"""
    whole, where = divmod(node // BLOCK - item.at.spans, item.space.size)
    span, channel = divmod(whole, item.at.channels)
    i, j = _untriangle(span)
    low, high = _untriangle(where)
    return channel, i, j, low * LANES + node // LANES % LANES, high * LANES + node % LANES


@inline
def _node(item: Item, channel: int, i: int, j: int, p: int, q: int) -> int:
    return cell(matrix(item, i, j, channel), p, q)


@inline
def _allowed(item: Item, i: int, j: int, p: int, q: int) -> bool:
    offset = span_offset(item.shape, i, j, p, q)
    return not item.shape.has_mask or true_bits(item.chart, item.mask, offset, 1) != 0


@inline
def _exists(item: Item, i: int, j: int, p: int, q: int) -> bool:
    wide = i < j and p < q if item.shape.flavour == ALIGNMENT else i < j or p < q
    return wide and _allowed(item, i, j, p, q)


@helper
def _splits(
    item: Item, t: int, span: tuple[int, int, int, int], own: int, edges: np.ndarray, count: int
) -> int:
    i, j, p, q = span
    inverted, b, c = product_of(item.shape, t)
    for u in range(i, j + 1):
        for v in range(p, q + 1):
            p1, q1, p2, q2 = (v, q, p, v) if inverted else (p, v, v, q)
            if _exists(item, i, u, p1, q1) and _exists(item, u, j, p2, q2):
                first, second = _node(item, b, i, u, p1, q1), _node(item, c, u, j, p2, q2)
                count = push(edges, count, own, first, second)
    return count


@inline
def _into_root(item: Item, edges: np.ndarray) -> int:
    n, m, count = item.n, item.m, 0
    if item.shape.flavour == ALIGNMENT:
        count = push(edges, count, item.at.heads + n * (m + 1) + m, ONE, ONE)
        for i in range(n):
            for p in range(m):
                if _allowed(item, i, n, p, m):
                    head = item.at.heads + i * (m + 1) + p
                    count = push(edges, count, head, _node(item, 0, i, n, p, m), ONE)
    elif item.shape.flavour == GRAMMAR:
        for a in range(item.shape.symbols if _exists(item, 0, n, 0, m) else 0):
            count = push(edges, count, part(ROOTS, a), _node(item, a, 0, n, 0, m), ONE)
    elif _allowed(item, 0, n, 0, m):
        count = push(
            edges, count, _node(item, 0, 0, n, 0, m) if n + m else part(SPANS, 0), ONE, ONE
        )
    return count


@helper
def incoming(item: Item, node: int, edges: np.ndarray) -> int:
    shape, count = item.shape, 0
    if node == ROOT:
        return _into_root(item, edges)
    if node < item.at.spans * BLOCK:  # H
        i, p = divmod(node - item.at.heads, item.m + 1)
        if i:
            return push(edges, count, node - (item.m + 1), part(SRC_NULL, i - 1), ONE)
        return push(edges, count, node - 1 if p else ONE, part(TGT_NULL, p - 1) if p else ONE, ONE)
    channel, i, j, p, q = _decode(item, node)
    a, c = j - i, q - p
    fits = a <= shape.src_phrase and c <= shape.tgt_phrase
    own = part(SPANS, span_offset(shape, i, j, p, q)) if shape.has_spans else ONE
    if shape.flavour == TREE:
        if fits:
            return push(edges, count, own, ONE, ONE)
        for t in range(2):
            count = _splits(item, t, (i, j, p, q), own, edges, count)
    elif channel < shape.symbols:
        if shape.flavour == ALIGNMENT:
            count = push(edges, count, own, _node(item, LEAF, i, j, p, q), ONE)
        elif fits:
            terminal = part(TERMINALS, terminal_offset(shape, i, p, a, c) + channel)
            count = push(edges, count, own, terminal, ONE)
        for t in range(shape.products):
            where = rule_slot(shape, channel, t)
            if where >= 0:
                rule = part(RULES, where) if shape.has_rules else ONE
                count = push(edges, count, own, rule, _node(item, shape.symbols + t, i, j, p, q))
    elif channel < shape.symbols + shape.products:
        count = _splits(item, channel - shape.symbols, (i, j, p, q), ONE, edges, count)
    elif channel == LEAF:
        if a <= shape.src_phrase:
            count = push(edges, count, _node(item, channel + 1, i, j, p, q), ONE, ONE)
        if a > 1:
            shorter = _node(item, channel, i, j - 1, p, q)
            count = push(edges, count, shorter, part(SRC_NULL, j - 1), ONE)
    else:  # U
        if fits:
            count = push(
                edges, count, part(TERMINALS, terminal_offset(shape, i, p, a, c)), ONE, ONE
            )
        if c > 1:
            shorter = _node(item, channel, i, j, p, q - 1)
            count = push(edges, count, shorter, part(TGT_NULL, q - 1), ONE)
    return count


@helper
def worth(item: Item, factor: int) -> float:
    shape = item.shape
    if factor >= 0:
        return score_of(read(item.space, factor))
    k, offset = locate(factor)
    words = 1 if k >= SRC_NULL else 0
    if k == TERMINALS and shape.flavour == ALIGNMENT:
        words = offset // shape.tgt_phrase % shape.src_phrase + offset % shape.tgt_phrase + 2
    elif k == TERMINALS:
        rest, c = divmod(offset // shape.symbols, shape.tgt_phrase + 1)
        words = rest % (shape.src_phrase + 1) + c
    return score(item.chart, k, offset) + item.gauge[0] * words
