"""The deduction rules of the linear recurrence, one hyperedge at a time."""

import math

import numpy as np

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.elements import get, score_of
from tensorsg.kernels.cpu.linear.layout import Item, Span, cell, rule_offset, terminal_offset
from tensorsg.kernels.cpu.parts import score
from tensorsg.kernels.cpu.recurrence import ONE, ROOT, locate, part, push
from tensorsg.kernels.linear import FINITE, ROOTS, RULES, STOPS, TERMINALS


@inline
def _corner(k: int) -> tuple[bool, bool]:
    """Whether move `k` takes from the left of the source, and of the target."""
    return k % 2 == 0, (k == 0) | (k == 3)


@inline
def _child_of(span: Span, k: int, a: int, c: int) -> Span:
    """What remains when move `k` takes `a` source and `c` target words."""
    (i, j, p, q), (src_left, tgt_left) = span, _corner(k)
    i, p = i + a * src_left, p + c * tgt_left
    return i, j - a * (1 - src_left), p, q - c * (1 - tgt_left)


@inline
def _untriangle(number: int) -> tuple[int, int]:
    """(start, end) such that number = end (end + 1) / 2 + start."""
    end = int(math.sqrt(8 * number + 1) - 1) >> 1
    return number - (end * (end + 1) >> 1), end


@inline
def _decode(item: Item, node: int) -> tuple[int, Span]:
    """A cell's symbol and span."""
    source, place = divmod(node - item.at.inside, item.at.span)
    words = 0
    while place < item.rows[words]:  # it lies in an earlier row
        words += 1
    p, symbol = divmod(place - item.rows[words], item.at.width)
    if item.shape.moves == FINITE:
        return symbol, (source, item.n, p, item.m)
    length, rest = _untriangle(((item.n + 1) * (item.n + 2) >> 1) - 1 - source)
    return symbol, (item.n - rest, item.n - rest + length, p, p + words)


@helper
def incoming(item: Item, node: int, edges: np.ndarray) -> int:
    shape, count = item.shape, 0
    if node == ROOT:
        whole = cell(item, (0, item.n, 0, item.m))
        for symbol in range(shape.symbols):
            count = push(edges, count, part(ROOTS, symbol), whole + symbol, ONE)
        return count
    parent, span = _decode(item, node)
    i, j, p, q = span
    if i == j and p == q:
        return push(edges, count, part(STOPS, parent), ONE, ONE)
    for k in range(shape.moves):
        src_left, tgt_left = _corner(k)
        for a in range(min(shape.src_phrase, j - i) + 1):
            for c in range(a == 0, min(shape.tgt_phrase, q - p) + 1):
                first = terminal_offset(
                    shape, i if src_left else j - a, p if tgt_left else q - c, a, c
                )
                rest = cell(item, _child_of(span, k, a, c))
                for child in range(shape.symbols):
                    for preterminal in range(shape.preterminals):
                        rule = part(RULES, rule_offset(shape, k, parent, preterminal, child))
                        terminal = part(TERMINALS, first + preterminal)
                        count = push(edges, count, rule, terminal, rest + child)
    return count


@helper
def worth(item: Item, factor: int) -> float:
    if factor >= 0:
        return score_of(get(item.chart, factor))
    k, offset = locate(factor)
    value = score(item.chart, k, offset)
    if k == TERMINALS and item.gauge[0] and value > -math.inf:
        rest, c = divmod(offset // item.shape.preterminals, item.shape.tgt_phrase + 1)
        value += item.gauge[0] * (rest % (item.shape.src_phrase + 1) + c)
    return value
