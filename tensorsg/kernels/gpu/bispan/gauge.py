# mypy: allow-untyped-defs, allow-untyped-calls
"""A power of two for each target word, which keeps a block's likely entries near its largest.

Every derivation covers each word once, so any shifts are exact: poor ones only send an item to the
second try. The best shift is what the word adds to log Z. That is estimated from a bag of leaves,
in which each word is either alone or paired with one other: Sinkhorn's iteration, cooled to
temperature 1, gives every word of both sides its worth.
"""

import triton.language as tl

from tensorsg.kernels.gpu.bispan.layout import (
    ALIGNMENT,
    GAUGE,
    SPANS,
    SRC_NULL,
    TGT_NULL,
    span,
    terminal,
)
from tensorsg.kernels.gpu.chart import floats
from tensorsg.kernels.gpu.launches import constant, helper
from tensorsg.kernels.gpu.semirings import LN2

_TILE, _ROUNDS, _COOLING = constant(16), constant(8), constant(0.7)
_FORBIDDEN, _WIDEST = constant(-4096.0), constant(40.0)
_SHORTEST = constant(4)
"""Fewer target words need no shifts."""


@helper
def _given(item, at, live):
    """Scores, where masks and bad numbers are all `_FORBIDDEN`."""
    x = tl.load(item.scores + at, live, _FORBIDDEN)
    return tl.where(tl.abs(x) < -_FORBIDDEN, x, _FORBIDDEN)


@helper
def _node_worth(item, a, c):
    """What a node of a words by c adds to log Z. Derivations choose among many, so it is the best
    of a few scores: their mean, and more by their spread."""
    count = tl.full((_TILE, _TILE), 0.0, tl.float32)
    first, second = count, count
    for top in range(0, item.n + 1 - a, _TILE):
        for left in range(0, item.m + 1 - c, _TILE):
            i, p = top + tl.arange(0, _TILE)[:, None], left + tl.arange(0, _TILE)[None, :]
            live = (i + a <= item.n) & (p + c <= item.m)
            x = _given(item, item.starts[SPANS] + span(item, i, i + a, p, p + c), live)
            x, count = tl.where(x > _FORBIDDEN, x, 0.0), count + (x > _FORBIDDEN)
            first, second = first + x, second + x * x
    size = tl.maximum(tl.sum(count), 1.0)
    mean = tl.sum(first) / size
    variance = tl.maximum(tl.sum(second) / size - mean * mean, 0.0)
    return mean + 1.5 * (tl.sqrt(1.0 + variance) - 1.0)


@helper
def _paired(item, i, p, worths, K: tl.constexpr):
    live = (i < item.n) & (p < item.m)
    if K.flavour == ALIGNMENT:
        x = _given(item, terminal(item, i, p, 1, 1, K), live)
    else:
        x = _given(item, item.starts[SPANS] + span(item, i, i + 1, p, p + 1), live)
    return x + worths[2]


@helper
def _alone(item, word, worths, TARGET: tl.constexpr, K: tl.constexpr):
    if K.flavour == ALIGNMENT:
        length = item.m if TARGET else item.n
        x = _given(item, item.starts[TGT_NULL if TARGET else SRC_NULL] + word, word < length)
    else:
        x = tl.full(word.shape, 0.0, tl.float32) + worths[1 if TARGET else 0]
    return x


@helper
def _balance(item, worths, heat, damping, TARGET: tl.constexpr, K: tl.constexpr):
    """Give each word of one side the soft maximum of what it can gain. Returns the most that
    any gains by pairing."""
    length, others = (item.m, item.n) if TARGET else (item.n, item.m)
    targets = floats(item.chart + item.regions[GAUGE]) + item.M + 1
    own, other = (targets, targets + item.M) if TARGET else (targets + item.M, targets)
    widest = tl.full((_TILE,), 1.0, tl.float32)
    for start in range(0, length, _TILE):
        word = start + tl.arange(0, _TILE)
        alone = _alone(item, word, worths, TARGET, K)
        top, mass = alone, tl.full((_TILE,), 1.0, tl.float32)
        for first in range(0, others, _TILE):
            partner = first + tl.arange(0, _TILE)[None, :]
            i, p = (partner, word[:, None]) if TARGET else (word[:, None], partner)
            x = _paired(item, i, p, worths, K)
            if damping == 1.0:
                x -= tl.load(other + partner, partner < others, 0.0)
            else:
                x -= tl.maximum(_alone(item, partner, worths, not TARGET, K), x - _WIDEST)
            best = tl.maximum(top, tl.max(x, 1))
            mass = mass * tl.exp((top - best) / heat) + tl.sum(
                tl.exp((x - best[:, None]) / heat), 1
            )
            top = best
        gain = tl.minimum(top - alone, _WIDEST)
        widest = tl.maximum(widest, gain)
        value = top + heat * tl.log(mass) - (1.0 - damping) * gain
        tl.store(own + word, tl.where(top > _FORBIDDEN / 2, value, 0.0), word < length)
    tl.debug_barrier()
    return tl.max(widest)


@helper
def choose(item, K: tl.constexpr):
    """Store the sum of the shifts before each target position, in bits."""
    sums = floats(item.chart + item.regions[GAUGE])
    if item.m >= _SHORTEST:
        nothing = tl.full((), 0.0, tl.float32)
        worths = (nothing, nothing, nothing)
        if K.has_spans:
            # Each leaf comes with one inner node, and with a choice of where to attach it.
            inner = _node_worth(item, tl.minimum(item.n, 2), 2)
            if K.flavour == ALIGNMENT:
                worths = (nothing, nothing, inner + _node_worth(item, 1, 1))
            else:
                inner += 2.0
                source, target = _node_worth(item, 1, 0), _node_worth(item, 0, 1)
                worths = (inner + source + 0.7, inner + target + 0.7, inner - 1.0)
        heat = _balance(item, worths, nothing + 1.0, nothing + 0.5, True, K) / 2
        for _ in range(_ROUNDS):
            _balance(item, worths, tl.maximum(heat, 1.0), nothing + 1.0, False, K)
            _balance(item, worths, tl.maximum(heat, 1.0), nothing + 1.0, True, K)
            heat *= _COOLING
    before, weighed = tl.full((), 0.0, tl.float32), tl.where(item.m >= _SHORTEST, item.m, 0)
    for start in range(0, item.m + 1, _TILE):
        p = start + tl.arange(0, _TILE)
        worth = tl.load(sums + item.M + p, (p > 0) & (p <= weighed), 0.0)
        tl.store(sums + p, tl.floor((before + tl.cumsum(worth, 0)) / LN2), p <= item.m)
        before += tl.sum(worth)
    tl.debug_barrier()
