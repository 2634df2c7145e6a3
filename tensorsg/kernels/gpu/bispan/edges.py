# mypy: allow-untyped-defs, allow-untyped-calls
"""The bispan recurrence's edges, for `engine.walk`. A node's kind is its symbol plus two."""

import triton.language as tl

from tensorsg.kernels.gpu.bispan import grammar, layout, leaves
from tensorsg.kernels.gpu.bispan.layout import (
    ALIGNMENT,
    GRAMMAR,
    ROOTS,
    RULES,
    SPANS,
    SRC_NULL,
    TGT_NULL,
)
from tensorsg.kernels.gpu.chart import divided, score
from tensorsg.kernels.gpu.engine import NO_NODE, fields, node
from tensorsg.kernels.gpu.launches import constant, helper

_UNALIGNED, _SYMBOL = constant(1), constant(2)
"""A node of the first kind leaves all its words unaligned."""


@helper
def _node(item, kind, cell):
    return node(kind, cell[0] * (item.M + 1) + cell[2], cell[1] * (item.M + 1) + cell[3])


@helper
def _split(cell, e):
    """Split e of a cell: (what is left of e, the first child, the second, whether both have words).
    The lowest bit of what is left says whether it is inverted."""
    i, j, p, q = cell
    rest, v = e // (q - p + 1), p + e % (q - p + 1)
    rest, u = rest // (j - i + 1), i + rest % (j - i + 1)
    inverted = rest % 2 == 1
    first = (i, u, tl.where(inverted, v, p), tl.where(inverted, q, v))
    second = (u, j, tl.where(inverted, p, v), tl.where(inverted, v, q))
    return (
        rest,
        first,
        second,
        ((i < u) | (first[2] < first[3])) & ((u < j) | (second[2] < second[3])),
    )


@helper
def _tree(item, kind, cell, splits, e, K: tl.constexpr):
    i, j, p, q = cell
    leaf = (j - i <= 1) & (q - p <= 1)
    _rest, first, second, live = _split(cell, e)
    worth = layout.cell(item, 0, *first, live, K).e + layout.cell(item, 0, *second, live, K).e
    part = item.starts[SPANS] + layout.span(item, i, j, p, q)
    return (
        tl.where(leaf, 1, splits),
        worth,
        part,
        tl.full(part.shape, -1, tl.int32),
        tl.where(leaf, NO_NODE, _node(item, _SYMBOL, first)),
        tl.where(leaf, NO_NODE, _node(item, _SYMBOL, second)),
    )


@helper
def _grammar(item, kind, cell, splits, e, K: tl.constexpr):
    """Edge 0 is the terminal. The others are a split, an orientation and two symbols."""
    i, j, p, q = cell
    root, parent, leaf = kind == 0, kind - _SYMBOL, e == 0
    rest, first, second, live = _split(cell, tl.maximum(e - 1, 0))
    b, c = rest // 2 // K.symbols, rest // 2 % K.symbols
    live &= ~root & ~leaf & (b < K.symbols)
    rule = item.starts[RULES] + ((rest % 2 * K.symbols + parent) * K.symbols + b) * K.symbols + c
    part = tl.where(leaf, layout.terminal(item, i, p, j - i, q - p, K) + parent, rule)
    fits = ~root & leaf & (j - i <= K.src_phrase) & (q - p <= K.tgt_phrase)
    below = grammar.symbol(item, *first, b, live, K).e + grammar.symbol(item, *second, c, live, K).e
    worth = score(item, part, live | fits, K).e + tl.where(leaf, 0.0, below)
    return (
        tl.where(root, K.symbols, 1 + splits * K.symbols * K.symbols),
        tl.where(root, grammar.from_root(item, e, K).e, worth),
        tl.where(root, item.starts[ROOTS] + e, part),
        tl.where(~root & K.has_spans, item.starts[SPANS] + layout.span(item, i, j, p, q), -1),
        tl.where(
            root,
            _node(item, _SYMBOL + e, cell),
            tl.where(leaf, NO_NODE, _node(item, _SYMBOL + b, first)),
        ),
        tl.where(root | leaf, NO_NODE, _node(item, _SYMBOL + c, second)),
    )


@helper
def _alignment(item, kind, cell, splits, e, K: tl.constexpr):
    """A symbol's edges are its terminals, then its splits. The root's place the first links."""
    PHRASES: tl.constexpr = K.src_phrase * K.tgt_phrase
    i, j, p, q = cell
    root, unaligned, symbol = kind == 0, kind == _UNALIGNED, kind >= _SYMBOL
    a, c, leaf = e // K.tgt_phrase + 1, e % K.tgt_phrase + 1, e < PHRASES
    fits = symbol & leaf & (a <= j - i) & (c <= q - p)
    trail = (
        leaves.run(item, leaves.SOURCE, i + a, j, K).e
        + leaves.run(item, leaves.TARGET, p + c, q, K).e
    )
    worth = leaves.link(item, i, p, a, c, fits, K).e + trail

    rest, first, second, _live = _split(cell, tl.maximum(e - PHRASES, 0))
    inverted = rest % 2
    live = symbol & (i < first[1]) & (first[1] < j) & (kind != _SYMBOL + 1 + inverted)
    below = (
        layout.cell(item, 0, *first, live, K).e
        + layout.cell(item, 1 + inverted, *second, live, K).e
    )
    worth = tl.where(leaf, worth, below + layout.orientation(item, inverted, K).e)
    part = tl.where(
        leaf,
        layout.terminal(item, i, p, a, c, K),
        item.starts[RULES] + inverted if K.has_rules else -1,
    )
    early = tl.where(
        leaf, _node(item, _UNALIGNED, (i + a, j, p + c, q)), _node(item, _SYMBOL, first)
    )
    late = tl.where(leaf, NO_NODE, _node(item, _SYMBOL + 1 + inverted, second))

    u, v = e // (item.m + 1), e % (item.m + 1)
    linked = tl.where(u < item.n, _node(item, _SYMBOL, (u, j, v, q)), NO_NODE)
    null = tl.where(
        i < j, item.starts[SRC_NULL] + i, tl.where(p < q, item.starts[TGT_NULL] + p, -1)
    )
    shorter = _node(item, _UNALIGNED, (tl.minimum(i + 1, j), j, tl.where(i < j, p, p + 1), q))
    shorter = tl.where(j - i + q - p > 1, shorter, NO_NODE)
    return (
        tl.where(root, splits // 2, tl.where(unaligned, 1, PHRASES + splits)),
        tl.where(root, leaves.from_root(item, u, v, K).e, worth),
        tl.where(symbol, part, tl.where(root, -1, null)),
        tl.where(symbol & K.has_spans, item.starts[SPANS] + layout.span(item, i, j, p, q), -1),
        tl.where(symbol, early, tl.where(root, _node(item, _UNALIGNED, (0, u, 0, v)), shorter)),
        tl.where(symbol, late, tl.where(root, linked, NO_NODE)),
    )


@helper
def edge(item, code, e, K: tl.constexpr):
    kind, start, end = fields(code)
    i, p = divided(start, item.M + 1)
    j, q = divided(tl.where(kind == 0, item.n * (item.M + 1) + item.m, end), item.M + 1)
    cell, splits = (i, j, p, q), 2 * (j - i + 1) * (q - p + 1)
    if K.flavour == GRAMMAR:
        found = _grammar(item, kind, cell, splits, e, K)
    elif K.flavour == ALIGNMENT:
        found = _alignment(item, kind, cell, splits, e, K)
    else:
        found = _tree(item, kind, cell, splits, e, K)
    return found
