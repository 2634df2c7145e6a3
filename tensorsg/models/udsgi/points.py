"""Items of the biparser's charts, points of its cubes, and their scores (sections 4.1 and 4.3).

Sets of target positions are bit masks. An item is an alignment of a source word, or a node. A point
of a span cube names an item for each symbol of its source parse, gamma.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from tensorsg.arrays import Array
from tensorsg.data.table import Table, slot_of
from tensorsg.hashing import mixed
from tensorsg.jit import helper, inline
from tensorsg.kernels.search.heap import NONE
from tensorsg.models.udsgi.rules import MAX_SOURCE, MAX_TARGET
from tensorsg.models.udsgi.weights import IDENTITY, RULE, TEMPLATE_SHIFT

LONGEST = 62
VALID = MAX_SOURCE
"""In place of the axis at which a point conflicts."""

ITEM = np.dtype(
    [
        ("score", "f8"),  # a node's Viterbi inside score; a word's pair features
        ("merit", "f8"),  # with the future cost, less the future cost of the whole pair
        ("lex_f_given_e", "f8"),
        ("covers", "i8"),
        *[(name, "i4") for name in ("i", "j")],
        ("is_node", "?"),
        ("is_last", "?"),
    ],
    align=True,
)
POINT = np.dtype(
    [
        ("score", "f8"),  # S(e) of equation 8, with the tails' inside scores
        ("inside", "f8"),
        ("covers", "i8"),
        ("items", "i4", MAX_SOURCE),
        *[(name, "i4") for name in ("size", "axis", "conflict", "cube", "head", "first", "second")],
        *[(name, "i4") for name in ("sibling", "lower", "upper")],
    ],
    align=True,
)


class Pair(NamedTuple):
    """Matrices are `[n + 1, m + 1]`, with NULL last."""

    s: Array
    t: Array
    e_given_f: Array
    log_e_given_f: Array
    f_given_e: Array
    word_pairs: Array
    gains: Array  # how much better source word g explains target word h than any other does
    best_for_source: Array  # [g]: its term in the future cost of the whole pair
    source_future: Array  # [k, l, g]: the first sum of equation 9, over the words before g
    target_future: Array  # [i, j, h]: its second sum, likewise
    boundary: Array  # [i, j]
    lambda_e_given_f: float
    lambda_f_given_e: float
    lambda_length: float
    lambda_extra: float
    rule_weights: Table
    rule_scale: float


@inline
def span_of(covers: int) -> tuple[int, int]:
    return trailing_zeros(covers), 64 - leading_zeros(covers)


@inline
def _between(start: int, end: int) -> int:
    return (1 << end) - (1 << start)


@inline
def hashed(state: int, symbol: int) -> int:
    state = mixed(state, symbol + 3)
    return state ^ ((state >> 31) & 0x1FFFFFFFF)


@inline
def future_cost(pair: Pair, i: int, j: int, start: int, end: int) -> float:
    """F(i, j, k, l) of equation 9."""
    source, target, n, m = pair.source_future, pair.target_future, len(pair.s), len(pair.t)
    before = source[start, end, i] + target[i, j, start]
    after = source[start, end, n] - source[start, end, j] + target[i, j, m] - target[i, j, end]
    return before + after


@helper
def align(pair: Pair, item: Any, i: int, covers: int) -> None:
    """Make `item` the alignment of word `i` to a set of target words."""
    total, links, score, gain, rest = 0.0, 0, 0.0, 0.0, covers
    while rest:
        h, rest = trailing_zeros(rest), rest & (rest - 1)
        total, links = total + pair.f_given_e[i, h], links + 1
        score, gain = score + pair.word_pairs[i, h], gain + pair.gains[i, h]
    item.lex_f_given_e = math.log(total / links if links else pair.f_given_e[i, len(pair.t)])
    item.merit = pair.lambda_f_given_e * item.lex_f_given_e + gain - pair.best_for_source[i]
    item.score, item.covers, item.i, item.j = score, covers, i, i + 1
    item.is_node, item.is_last = False, False


@inline
def spell(pair: Pair, items: Array, point: Any, rule: Any) -> int:
    """Write the rule of a point. Returns its number of target words, or NONE if it is too long."""
    state, rule.lex_f_given_e, rule.lex_e_given_f, rule.arity = 0, 0.0, 0.0, 0
    for d in range(point.size):
        item = items[point.items[d]]
        rule.source[d] = ~0 if item.is_node else pair.s[item.i]
        rule.arity += item.is_node
        rule.lex_f_given_e += item.lex_f_given_e
        state = hashed(state, rule.source[d])
    rule.side, state = (state & IDENTITY) + 1, hashed(state, -3)
    size, rest = 0, point.covers
    while rest:
        if size == MAX_TARGET:
            return NONE
        h, links, linked, total, g = trailing_zeros(rest), 0, 0, 0.0, len(pair.s)
        if point.first != NONE and items[point.first].covers >> h & 1:
            symbol, rest = ~0, rest & ~items[point.first].covers
        elif point.second != NONE and items[point.second].covers >> h & 1:
            symbol, rest = ~1, rest & ~items[point.second].covers
        else:
            symbol, rest = pair.t[h], rest & (rest - 1)
            for d in range(point.size):
                item = items[point.items[d]]
                if item.covers >> h & 1:
                    g, links, linked = item.i, links | 1 << d, linked + 1
                    total += pair.e_given_f[g, h]
            mean = math.log(total / linked) if linked > 1 else pair.log_e_given_f[g, h]
            rule.lex_e_given_f += mean
        rule.target[size], rule.links[size] = symbol, links
        size, state = size + 1, hashed(state, symbol)
    rule.source_size, rule.target_size = point.size, size
    rule.key = RULE << TEMPLATE_SHIFT | (state & IDENTITY)
    return size - rule.arity


@inline
def multiply(pair: Pair, items: Array, point: Any, rule: Any) -> None:
    """The operator of section 4.1: find a point's head, tails and score, or its conflict.

    A point that conflicts is ranked by its items' merits, as its neighbours may not conflict.
    """
    last = point.size - 1
    i, j = items[point.items[0]].i, items[point.items[last]].j
    linked, covered, inside, merit = 0, 0, pair.boundary[i, j], pair.boundary[i, j]
    point.first, point.second, point.conflict = NONE, NONE, VALID
    for d in range(point.size):
        item = items[point.items[d]]
        if item.covers & ((covered | linked) if item.is_node else covered):
            point.conflict = min(point.conflict, d)
        inside, merit = inside + item.score, merit + item.merit
        if not item.is_node:
            linked |= item.covers
        elif covered:
            point.second, covered = point.items[d], covered | item.covers
        else:
            point.first, covered = point.items[d], item.covers
    point.score = merit
    if point.conflict != VALID:
        return
    point.conflict = last
    if linked | covered == 0:
        return
    start, end = (0, len(pair.t)) if j - i == len(pair.s) else span_of(linked | covered)
    point.covers = _between(start, end)
    words = spell(pair, items, point, rule)
    if words == NONE:
        return
    inside += pair.lambda_e_given_f * rule.lex_e_given_f + pair.lambda_length * words
    inside += pair.lambda_f_given_e * rule.lex_f_given_e
    inside += 0.0 if linked else pair.lambda_extra
    weights = pair.rule_weights
    inside += pair.rule_scale * weights.values[slot_of(weights.keys, rule.key), 0]
    point.inside, point.conflict = inside, VALID
    point.score = inside + future_cost(pair, i, j, start, end) - future_cost(pair, 0, 0, 0, 0)
