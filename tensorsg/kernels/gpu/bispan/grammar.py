# mypy: allow-untyped-defs, allow-untyped-calls
"""GRAMMAR: the blocks are over symbols, and a level is the cells with so many words in all.

A cell's sum over splits, P[B, C] = sum of M_B(first) M_C(second), is a product whose inner axis is
the splits. The rules are a second product, of `K.lanes` cells' P with the matrix [A, (B, C)]. Going
outside is the same, with (A, C) or (A, B) for the pair. So no P is kept, and the rules' counts
compute it again. The outside value that a cell keeps is that of its sum, so it includes W.

A block is `K.tile` symbols of one cell, or a cube of rules. Its exponent is its own, so there is no
gauge.
"""

import triton.language as tl

from tensorsg.kernels.gpu import blocks, chart
from tensorsg.kernels.gpu.bispan import layout
from tensorsg.kernels.gpu.bispan.layout import (
    FIRST,
    NODES,
    PARENT,
    PARTIALS,
    ROOTS,
    RULES,
    SECOND,
    SPANS,
    triangle,
)
from tensorsg.kernels.gpu.blocks import EMPTY
from tensorsg.kernels.gpu.chart import SEED, divided, read, score
from tensorsg.kernels.gpu.launches import constant, helper
from tensorsg.kernels.gpu.semirings import (
    SCALED,
    Value,
    exists,
    plus,
    settled,
    times,
    total,
    zero,
)

_LANES = constant(256)


@helper
def _rule_slot(inverted, a, b, c, K: tl.constexpr):
    """A cube takes the room of tile^2 blocks. The arguments count tiles."""
    return (1 + ((inverted * K.tiles + a) * K.tiles + b) * K.tiles + c) * (K.tile * K.tile)


@helper
def _slot(item, OUTSIDE: tl.constexpr, i, j, p, q, tile, K: tl.constexpr):
    number = triangle(i, j) * triangle(0, item.M + 1) + triangle(p, q)
    return _rule_slot(2, 0, 0, 0, K) + (number * K.tiles + tile) * 2 + OUTSIDE


@helper
def symbol(item, OUTSIDE: tl.constexpr, i, j, p, q, which, live, K: tl.constexpr):
    """Single entries of the chart."""
    live &= (which < K.symbols) & (j - i + q - p > 0)
    slot = tl.where(live, _slot(item, OUTSIDE, i, j, p, q, which // K.tile, K), 0)
    return blocks.entries(item, slot, slot * K.tile + which % K.tile, K)


@helper
def _cube(item, number, K: tl.constexpr):
    """Cube `number` as `[A, (B, C)]`: each rule's offset, and whether it exists."""
    k, T = tl.arange(0, K.tile * K.tile)[None, :], K.tile
    a = number // (K.tiles * K.tiles) % K.tiles * T + tl.arange(0, K.tile)[:, None]
    b, c = number // K.tiles % K.tiles * T + k // K.tile, number % K.tiles * T + k % K.tile
    inverted = number // (K.tiles * K.tiles * K.tiles)
    at = ((inverted * K.symbols + a) * K.symbols + b) * K.symbols + c
    return at, (a < K.symbols) & (b < K.symbols) & (c < K.symbols)


@helper
def prepare(item, K: tl.constexpr):
    SQUARE: tl.constexpr = K.tile * K.tile
    for number in range(item.task, 2 * K.tiles * K.tiles * K.tiles, item.stride):
        at, live = _cube(item, number, K)
        rules = settled(score(item, item.starts[RULES] + at, live & (item.n + item.m > 1), K), K)
        slot = (1 + number) * SQUARE
        offsets = tl.arange(0, K.tile)[:, None] * SQUARE + tl.arange(0, SQUARE)[None, :]
        blocks.store(item, slot, slot * K.tile + offsets, rules, blocks.most(rules.e), EMPTY, K)


@helper
def _cells(item, a, c, first, K: tl.constexpr):
    """Cells of a words by c, from number `first` on: `[lanes, 1]` each of i, j, p, q, and whether
    it is one. Lanes past the last cell repeat it."""
    r, count = first + tl.arange(0, K.lanes)[:, None], (item.n + 1 - a) * (item.m + 1 - c)
    i, p = divided(tl.minimum(r, count - 1), item.m + 1 - c)
    return i, i + a, p, p + c, r < count


@helper
def _pairs(item, cells, wanted, ROLE: tl.constexpr, inverted, rows, columns, K: tl.constexpr):
    """`[lanes, tile^2]`: the sum over the splits in which each cell has this role, for two tiles of
    symbols. A split is a third position x in the source and a third, y, in the target."""
    i, j, p, q = (
        cells[0][:, :, None],
        cells[1][:, :, None],
        cells[2][:, :, None],
        cells[3][:, :, None],
    )
    on_left = inverted != (1 if ROLE == FIRST else 0)
    if ROLE == PARENT:
        low, sources, first, targets = i, j - i + 1, p, q - p + 1
    else:
        low, sources = (j, item.n - j + 1) if ROLE == FIRST else (0, i + 1)
        first, targets = tl.where(on_left, q, 0), tl.where(on_left, item.m - q, p) + 1
    degree, row = (
        tl.where(wanted[:, :, None], sources * targets, 0),
        tl.arange(0, K.tile)[None, :, None],
    )
    sums = blocks.no_sum(
        (tl.constexpr(K.lanes), tl.constexpr(K.tile), tl.constexpr(K.tile)),
        (tl.constexpr(K.lanes), 1, 1),
        K,
    )
    for done in range(0, tl.max(degree), K.splits):
        e = done + tl.arange(0, K.splits)[None, None, :]
        x, y = divided(e, targets)
        x, y, live = x + low, y + first, e < degree
        if ROLE == PARENT:
            early = (i, x, tl.where(inverted == 1, y, p), tl.where(inverted == 1, q, y))
            other = (x, j, tl.where(inverted == 1, p, y), tl.where(inverted == 1, y, q))
            live &= early[1] - early[0] + early[3] - early[2] > 0
            own = _slot(item, 0, *early, rows, K)
        else:
            own = _slot(
                item,
                1,
                tl.minimum(i, x),
                tl.maximum(j, x),
                tl.minimum(p, y),
                tl.maximum(q, y),
                rows,
                K,
            )
            source = (j, x) if ROLE == FIRST else (x, i)
            other = (source[0], source[1], tl.where(on_left, q, y), tl.where(on_left, y, p))
        live &= other[1] - other[0] + other[3] - other[2] > 0
        own, beside = tl.where(live, own, 0), tl.where(live, _slot(item, 0, *other, columns, K), 0)
        size = blocks.exponent(item, own) + blocks.exponent(item, beside)
        left = blocks.load(item, own * K.tile + row, size, K)
        right = blocks.load(item, beside * K.tile + row, size, K)
        sums = blocks.add_products(sums, left, right, size, tl.max(size, 2, keep_dims=True), K)
    sums = blocks.narrowed(sums, K)
    flat: tl.constexpr = (K.lanes, K.tile * K.tile)
    e = tl.reshape(sums.e, (K.lanes, 1) if K.mode == SCALED else flat)
    return Value(tl.reshape(sums.x, flat), e, tl.reshape(sums.d, flat))


@helper
def _by_rules(item, sums, cells, wanted, tile, ROLE: tl.constexpr, K: tl.constexpr):
    """Add what a tile of the cells' symbols gets from the rules in which it has this role."""
    T: tl.constexpr = K.tile
    own, k = tl.arange(0, T)[:, None], tl.arange(0, T * T)[None, :]
    for choice in range(2 * K.tiles * K.tiles):
        inverted, x, y = (
            choice // (K.tiles * K.tiles),
            choice // K.tiles % K.tiles,
            choice % K.tiles,
        )
        if ROLE == PARENT:
            slot, at = _rule_slot(inverted, tile, x, y, K), own * (T * T) + k
        elif ROLE == FIRST:
            slot, at = _rule_slot(inverted, x, tile, y, K), k // T * (T * T) + own * T + k % T
        else:
            slot, at = _rule_slot(inverted, x, y, tile, K), k * T + own
        size = blocks.exponent(item, slot)
        if size > EMPTY / 2:
            pairs = _pairs(item, cells, wanted, ROLE, inverted, x, y, K)
            rules, e = blocks.load(item, slot * T + at, size, K), pairs.e + size
            sums = blocks.add_products(sums, pairs, rules, e, e, K)
    return sums


@helper
def _weighed(item, values, i, j, p, q, live, K: tl.constexpr):
    """Settled values times W. Those of a cell that is not live are zero already."""
    if K.has_spans:
        values = settled(times(values, layout.weight(item, i, j, p, q, live, K), K), K)
    return values


@helper
def _fill(item, a, c, first, tile, OUTSIDE: tl.constexpr, K: tl.constexpr):
    cells = _cells(item, a, c, first, K)
    i, j, p, q, _ = cells
    offset, live = tl.arange(0, K.tile)[None, :], layout.allowed(item, i, j, p, q, K)
    which = tile * K.tile + offset
    at = layout.terminal(item, i, p, a, c, K) + which
    fits = live & (which < K.symbols) & (a <= K.src_phrase) & (c <= K.tgt_phrase)
    leaf = score(item, at, fits, K)
    sums = blocks.no_sum(
        (tl.constexpr(K.lanes), tl.constexpr(K.tile)), (tl.constexpr(K.lanes), 1), K
    )
    slot = _slot(item, OUTSIDE, i, j, p, q, tile, K)
    if OUTSIDE:
        if a + c == item.n + item.m:
            rooted = score(item, item.starts[ROOTS] + which, live & (which < K.symbols), K)
            values = settled(times(rooted, read(item, SEED, K), K), K)
        else:
            for ROLE in tl.static_range(FIRST, SECOND + 1):
                sums = _by_rules(item, sums, cells, live, tile, ROLE, K)
            values = settled(sums, K)
        inner = blocks.entries(item, slot - 1, (slot - 1) * K.tile + offset, K)
        if K.has_spans:
            share = item.regions[NODES] + layout.span(item, i, j, p, q) * K.tiles + tile
            chart.write(item, share, total(times(inner, values, K), 1, K), live, K)
        outer, values = values, _weighed(item, values, i, j, p, q, live, K)
        blocks.audit(item, slot - 1, inner, outer, sums.e, values, K)
        chart.count(item, at, times(leaf, values, K), fits, K)
    else:
        if a + c > 1:
            sums = _by_rules(item, sums, cells, live, tile, PARENT, K)
        values = settled(plus(leaf, settled(sums, K), K), K)
        values = _weighed(item, values, i, j, p, q, live, K)
    top = tl.max(values.e, 1, keep_dims=True)
    blocks.store(item, slot, slot * K.tile + offset, values, top, sums.e, K)


@helper
def level(item, level, OUTSIDE: tl.constexpr, K: tl.constexpr):
    words, task = level + 1, item.task
    for a in range(tl.maximum(words - item.m, 0), tl.minimum(words, item.n) + 1):
        tasks = tl.cdiv((item.n + 1 - a) * (item.m + 1 - words + a), K.lanes) * K.tiles
        while task < tasks:
            _fill(item, a, words - a, task // K.tiles * K.lanes, task % K.tiles, OUTSIDE, K)
            task += item.stride
        task -= tasks


@helper
def from_root(item, which, K: tl.constexpr):
    inner = symbol(item, 0, 0, item.n, 0, item.m, which, which >= 0, K)
    live = (which < K.symbols) & (item.n + item.m > 0)
    return times(score(item, item.starts[ROOTS] + which, live, K), inner, K)


@helper
def top(item, K: tl.constexpr):
    sums = zero((_LANES,), K)
    for start in range(0, K.symbols, _LANES):
        sums = plus(sums, from_root(item, start + tl.arange(0, _LANES), K), K)
    chart.conclude(item, total(sums, 0, K), 0.0, K)


@helper
def _count_cube(item, a, number, K: tl.constexpr):
    """A cube's counts in the cells that are a source words wide: a product over the cells."""
    T: tl.constexpr = K.tile
    inverted, tile = (
        number // (K.tiles * K.tiles * K.tiles),
        number // (K.tiles * K.tiles) % K.tiles,
    )
    sums = blocks.no_sum((T, T * T), (), K)
    for c in range(tl.maximum(2 - a, 0), item.m + 1):
        for first in range(0, (item.n + 1 - a) * (item.m + 1 - c), K.lanes):
            cells = _cells(item, a, c, first, K)
            i, j, p, q, live = cells
            live &= layout.allowed(item, i, j, p, q, K)
            pairs = _pairs(
                item,
                cells,
                live,
                PARENT,
                inverted,
                number // K.tiles % K.tiles,
                number % K.tiles,
                K,
            )
            slot = _slot(item, 1, i, j, p, q, tile, K)
            outer = blocks.load(item, slot * T + tl.arange(0, T)[None, :], EMPTY, K)
            e = tl.trans(blocks.exponent(item, slot) + pairs.e) if K.mode == SCALED else pairs.e
            outer, pairs = blocks.transposed(outer, K), blocks.transposed(pairs, K)
            sums = blocks.add_products(sums, outer, pairs, e, tl.max(e), K)
    at, live = _cube(item, number, K)
    rules = score(item, item.starts[RULES] + at, live & (item.n + item.m > 1), K)
    if K.mode == SCALED:
        chart.report(item, blocks.is_doubtful(sums.e, rules) & exists(sums, K))
    at += item.regions[PARTIALS] + a * (2 * K.symbols * K.symbols * K.symbols)
    chart.write(item, at, times(sums, rules, K), live, K)


@helper
def _count_spans(item, K: tl.constexpr):
    rows, columns = item.N + 1, item.M + 1
    size = rows * rows * columns * columns
    for start in range(item.task * _LANES, size, item.stride * _LANES):
        at, sums = start + tl.arange(0, _LANES), zero((_LANES,), K)
        source, target = at // (columns * columns), at % (columns * columns)
        i, j = source // rows, source % rows
        p, q = target // columns, target % columns
        live = (i <= j) & (j <= item.n)
        live &= layout.allowed(item, tl.minimum(i, item.n), j, p, q, K)
        for tile in range(K.tiles):
            share = item.regions[NODES] + at * K.tiles + tile
            sums = plus(sums, chart.read_if(item, share, live, K), K)
        chart.count(item, item.starts[SPANS] + at, sums, live, K)


@helper
def finish(item, level, K: tl.constexpr):
    CUBES: tl.constexpr = 2 * K.tiles * K.tiles * K.tiles
    COUNT: tl.constexpr = 2 * K.symbols * K.symbols * K.symbols
    if level == 0:
        for task in range(item.task, (item.n + 1) * CUBES, item.stride):
            _count_cube(item, task // CUBES, task % CUBES, K)
    else:
        for start in range(item.task * _LANES, COUNT, item.stride * _LANES):
            at, sums = start + tl.arange(0, _LANES), zero((_LANES,), K)
            for a in range(item.n + 1):
                partial = item.regions[PARTIALS] + a * COUNT + at
                sums = plus(sums, chart.read_if(item, partial, at < COUNT, K), K)
            chart.count(item, item.starts[RULES] + at, sums, at < COUNT, K)
            both = times(from_root(item, at, K), read(item, SEED, K), K)
            chart.count(item, item.starts[ROOTS] + at, both, at < K.symbols, K)
        if K.has_spans:
            _count_spans(item, K)
