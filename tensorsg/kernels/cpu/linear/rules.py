"""The deduction rules of the linear recurrence, one hyperedge at a time."""

import math

import numpy as np

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.elements import get, score_of
from tensorsg.kernels.cpu.linear.layout import (
    Item,
    Span,
    cell,
    child_of,
    corner,
    rule_offset,
    terminal_offset,
)
from tensorsg.kernels.cpu.parts import score
from tensorsg.kernels.cpu.recurrence import ONE, ROOT, locate, part, push
from tensorsg.kernels.linear import FINITE, ROOTS, RULES, STOPS, TERMINALS


@inline
def _untriangle(number: int) -> tuple[int, int]:
    """(start, end) such that number = end (end + 1) / 2 + start."""
    end = int(math.sqrt(8 * number + 1) - 1) >> 1
    return number - (end * (end + 1) >> 1), end


@inline
def _decode(item: Item, node: int) -> tuple[int, Span]:
    """A cell's symbol and span."""
    block, place = divmod(node - item.at.inside, item.at.symbol)
    source, symbol = divmod(block, item.shape.symbols)
    if item.shape.moves == FINITE:
        return symbol, (source, item.n, place, item.m)
    i, j = _untriangle(source)
    words, p = 0, node - symbol * item.at.symbol - cell(item, (i, j, 0, 0))
    while p < 0:  # it lies in an earlier row
        words += 1
        p = node - symbol * item.at.symbol - cell(item, (i, j, 0, words))
    return symbol, (i, j, p, p + words)


@helper
def incoming(item: Item, node: int, edges: np.ndarray) -> int:
    shape, step, count = item.shape, item.at.symbol, 0
    if node == ROOT:
        whole = cell(item, (0, item.n, 0, item.m))
        for symbol in range(shape.symbols):
            count = push(edges, count, part(ROOTS, symbol), whole + symbol * step, ONE)
        return count
    parent, span = _decode(item, node)
    i, j, p, q = span
    if i == j and p == q:
        return push(edges, count, part(STOPS, parent), ONE, ONE)
    for k in range(shape.moves):
        src_left, tgt_left = corner(k)
        for a in range(min(shape.src_phrase, j - i) + 1):
            for c in range(a == 0, min(shape.tgt_phrase, q - p) + 1):
                first = terminal_offset(
                    shape, i if src_left else j - a, p if tgt_left else q - c, a, c
                )
                rest = cell(item, child_of(span, k, a, c))
                for child in range(shape.symbols):
                    for preterminal in range(shape.preterminals):
                        rule = part(RULES, rule_offset(shape, k, parent, preterminal, child))
                        terminal = part(TERMINALS, first + preterminal)
                        count = push(edges, count, rule, terminal, rest + child * step)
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
