# mypy: allow-untyped-defs, allow-untyped-calls
"""GRAMMAR: the blocks are over symbols, and a level is the cells with so many words in all.

A cell's sum over splits, P[B, C] = sum of M_B(first) M_C(second), is a product whose inner axis is
the splits. The rules are a second product, of `K.lanes` cells' P with the matrix [A, (B, C)]. Going
outside is the same, with (A, C) or (A, B) for the pair. So no P is kept, and the rules' counts
compute it again. The outside value that a cell keeps is that of its sum, so it includes W.

A block is `K.tile` symbols of one cell, or a cube of rules. Its exponent is its own, so there is no
gauge. The cells are all those of the pair, or with `K.listed` those of `lists.py`.

A grammar with up to four symbols has tiles of that size, and uses no matrix instructions.
"""

import triton.language as tl

from tensorsg.kernels.gpu import blocks, chart
from tensorsg.kernels.gpu.bispan import layout, lists
from tensorsg.kernels.gpu.bispan.layout import (
    FIRST,
    NODES,
    PARENT,
    PARTIALS,
    ROOTS,
    RULES,
    SECOND,
    SPANS,
    Cells,
    Constants,
    triangle,
)
from tensorsg.kernels.gpu.blocks import EMPTY
from tensorsg.kernels.gpu.chart import SEED, divided, mask, read, score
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
def _number(item, i, j, p, q):
    return triangle(i, j) * triangle(0, item.M + 1) + triangle(p, q)


@helper
def _slot(OUTSIDE: tl.constexpr, number, tile, K: tl.constexpr):
    return _rule_slot(2, 0, 0, 0, K) + (number * K.tiles + tile) * 2 + OUTSIDE


@helper
def entry(item, number, which, live, K: tl.constexpr):
    """Single inside values."""
    slot = tl.where(live & (which < K.symbols), _slot(0, number, which // K.tile, K), 0)
    return blocks.entries(item, slot, slot * K.tile + which % K.tile, K)


@helper
def symbol(item, i, j, p, q, which, live, K: tl.constexpr):
    return entry(item, _number(item, i, j, p, q), which, live & (j - i + q - p > 0), K)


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
    """`[lanes, 1]` of the cells of a words by c, from the `first` on."""
    r, count = first + tl.arange(0, K.lanes)[:, None], (item.n + 1 - a) * (item.m + 1 - c)
    i, p = divided(tl.minimum(r, count - 1), item.m + 1 - c)
    j, q = i + a, p + c
    return Cells(i, j, p, q, _number(item, i, j, p, q), layout.span(item, i, j, p, q), r < count)


@helper
def _thirds(item, i, j, p, q, ROLE: tl.constexpr, inverted):
    """A split is a third position in the source and a third in the target: the first of each, how
    many there are of each, and whether a child is on the left in the target."""
    on_left = inverted != (1 if ROLE == FIRST else 0)
    if ROLE == PARENT:
        low, sources, first, targets = i, j - i + 1, p, q - p + 1
    else:
        low, sources = (j, item.n - j + 1) if ROLE == FIRST else (0, i + 1)
        first, targets = tl.where(on_left, q, 0), tl.where(on_left, item.m - q, p) + 1
    return low, first, sources, targets, on_left


@helper
def _relatives(item, i, j, p, q, ROLE: tl.constexpr, inverted, e, live):
    """As `lists.relatives`, where every cell is there."""
    low, first, _sources, targets, on_left = _thirds(item, i, j, p, q, ROLE, inverted)
    x, y = divided(e, targets)
    x, y = x + low, y + first
    if ROLE == PARENT:
        own = (i, x, tl.where(inverted == 1, y, p), tl.where(inverted == 1, q, y))
        other = (x, j, tl.where(inverted == 1, p, y), tl.where(inverted == 1, y, q))
        live &= own[1] - own[0] + own[3] - own[2] > 0
    else:
        own = (tl.minimum(i, x), tl.maximum(j, x), tl.minimum(p, y), tl.maximum(q, y))
        source = (j, x) if ROLE == FIRST else (x, i)
        other = (source[0], source[1], tl.where(on_left, q, y), tl.where(on_left, y, p))
    live &= other[1] - other[0] + other[3] - other[2] > 0
    return _number(item, *own), _number(item, *other), live


@helper
def _pairs(item, cells, wanted, ROLE: tl.constexpr, inverted, rows, columns, K: tl.constexpr):
    """`[lanes, tile^2]`: the sum over the splits in which each cell has this role, for two tiles of
    symbols."""
    i, j = cells.i[:, :, None], cells.j[:, :, None]
    p, q, s = cells.p[:, :, None], cells.q[:, :, None], cells.number[:, :, None]
    if K.listed:
        degree = lists.degree(item, s, ROLE, inverted)
    else:
        thirds = _thirds(item, i, j, p, q, ROLE, inverted)
        degree = thirds[2] * thirds[3]
    degree, row = tl.where(wanted[:, :, None], degree, 0), tl.arange(0, K.tile)[None, :, None]
    sums = blocks.no_sum(
        (tl.constexpr(K.lanes), tl.constexpr(K.tile), tl.constexpr(K.tile)),
        (tl.constexpr(K.lanes), 1, 1),
        K,
    )
    for done in range(0, tl.max(degree), K.splits):
        e = done + tl.arange(0, K.splits)[None, None, :]
        if K.listed:
            own, beside, live = lists.relatives(item, s, ROLE, inverted, e, e < degree)
        else:
            own, beside, live = _relatives(item, i, j, p, q, ROLE, inverted, e, e < degree)
        own = tl.where(live, _slot(0 if ROLE == PARENT else 1, own, rows, K), 0)
        beside = tl.where(live, _slot(0, beside, columns, K), 0)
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
def _weighed(item, values, cells, live, K: tl.constexpr):
    """Settled values times W. Those of a cell that is not live are zero already."""
    if K.has_spans:
        values = settled(times(values, score(item, item.starts[SPANS] + cells.span, live, K), K), K)
    return values


@helper
def _fill(item, cells, a, c, words, tile, OUTSIDE: tl.constexpr, K: tl.constexpr):
    i, j, p, q, number, span, _counted = cells
    offset, live = tl.arange(0, K.tile)[None, :], layout.allowed(item, i, j, p, q, K)
    which = tile * K.tile + offset
    at = layout.terminal(item, i, p, a, c, K) + which
    fits = live & (which < K.symbols) & (a <= K.src_phrase) & (c <= K.tgt_phrase)
    leaf = score(item, at, fits, K)
    sums = blocks.no_sum(
        (tl.constexpr(K.lanes), tl.constexpr(K.tile)), (tl.constexpr(K.lanes), 1), K
    )
    slot = _slot(OUTSIDE, number, tile, K)
    if OUTSIDE:
        if words == item.n + item.m:
            rooted = score(item, item.starts[ROOTS] + which, live & (which < K.symbols), K)
            values = settled(times(rooted, read(item, SEED, K), K), K)
        else:
            for ROLE in tl.static_range(FIRST, SECOND + 1):
                sums = _by_rules(item, sums, cells, live, tile, ROLE, K)
            values = settled(sums, K)
        inner = blocks.entries(item, slot - 1, (slot - 1) * K.tile + offset, K)
        if K.has_spans:
            share = item.regions[NODES] + span * K.tiles + tile
            chart.write(item, share, total(times(inner, values, K), 1, K), live, K)
        outer, values = values, _weighed(item, values, cells, live, K)
        blocks.audit(item, slot - 1, inner, outer, sums.e, values, K)
        chart.count(item, at, times(leaf, values, K), fits, K)
    else:
        if words > 1:
            sums = _by_rules(item, sums, cells, live, tile, PARENT, K)
        values = settled(plus(leaf, settled(sums, K), K), K)
        values = _weighed(item, values, cells, live, K)
    top = tl.max(values.e, 1, keep_dims=True)
    blocks.store(item, slot, slot * K.tile + offset, values, top, sums.e, K)


@helper
def level(item, level, OUTSIDE: tl.constexpr, K: tl.constexpr):
    words, task = level + 1, item.task
    if K.listed:
        begin, end = lists.start(item, words), lists.start(item, words + 1)
        for k in range(task, tl.cdiv(end - begin, K.lanes) * K.tiles, item.stride):
            cells = lists.cells(item, begin + k // K.tiles * K.lanes, end, K)
            _fill(item, cells, cells.j - cells.i, cells.q - cells.p, words, k % K.tiles, OUTSIDE, K)
    else:
        for a in range(tl.maximum(words - item.m, 0), tl.minimum(words, item.n) + 1):
            tasks = tl.cdiv((item.n + 1 - a) * (item.m + 1 - words + a), K.lanes) * K.tiles
            while task < tasks:
                cells = _cells(item, a, words - a, task // K.tiles * K.lanes, K)
                _fill(item, cells, a, words - a, words, task % K.tiles, OUTSIDE, K)
                task += item.stride
            task -= tasks


@helper
def from_root(item, which, K: tl.constexpr):
    if K.listed:
        number, found = lists.root(item)
        inner = entry(item, number, which, (which >= 0) & mask(found & (item.n + item.m > 0)), K)
    else:
        inner = symbol(item, 0, item.n, 0, item.m, which, which >= 0, K)
    live = (which < K.symbols) & (item.n + item.m > 0)
    return times(score(item, item.starts[ROOTS] + which, live, K), inner, K)


@helper
def top(item, K: tl.constexpr):
    sums = zero((_LANES,), K)
    for start in range(0, K.symbols, _LANES):
        sums = plus(sums, from_root(item, start + tl.arange(0, _LANES), K), K)
    chart.conclude(item, total(sums, 0, K), 0.0, K)


@helper
def _add_uses(item, sums, cells, number, K: tl.constexpr):
    """Add a cube's outside values in these cells: a product over the cells."""
    rest, b, c = number // (K.tiles * K.tiles), number // K.tiles % K.tiles, number % K.tiles
    live = cells.counted & layout.allowed(item, cells.i, cells.j, cells.p, cells.q, K)
    pairs = _pairs(item, cells, live, PARENT, rest // K.tiles, b, c, K)
    slot = _slot(1, cells.number, rest % K.tiles, K)
    outer = blocks.load(item, slot * K.tile + tl.arange(0, K.tile)[None, :], EMPTY, K)
    e = tl.trans(blocks.exponent(item, slot) + pairs.e) if K.mode == SCALED else pairs.e
    outer, pairs = blocks.transposed(outer, K), blocks.transposed(pairs, K)
    return blocks.add_products(sums, outer, pairs, e, tl.max(e), K)


@helper
def _count_cube(item, a, number, K: tl.constexpr):
    """Share a of n + 1 of a cube's counts. In a dense chart it is the cells a source words wide."""
    T: tl.constexpr = K.tile
    sums = blocks.no_sum((T, T * T), (), K)
    if K.listed:
        begin, end = lists.start(item, 1) + a * K.lanes, lists.count(item)
        for first in range(begin, end, (item.n + 1) * K.lanes):
            sums = _add_uses(item, sums, lists.cells(item, first, end, K), number, K)
    else:
        for c in range(tl.maximum(2 - a, 0), item.m + 1):
            for first in range(0, (item.n + 1 - a) * (item.m + 1 - c), K.lanes):
                sums = _add_uses(item, sums, _cells(item, a, c, first, K), number, K)
    at, live = _cube(item, number, K)
    rules = score(item, item.starts[RULES] + at, live & (item.n + item.m > 1), K)
    if K.mode == SCALED:
        chart.report(item, blocks.is_doubtful(sums.e, rules) & exists(sums, K))
    at += item.regions[PARTIALS] + a * (2 * K.symbols * K.symbols * K.symbols)
    chart.write(item, at, times(sums, rules, K), live, K)


@helper
def _count_spans(item, K: tl.constexpr):
    rows, columns = item.N + 1, item.M + 1
    size = lists.count(item) if K.listed else rows * rows * columns * columns
    for start in range(item.task * _LANES, size, item.stride * _LANES):
        at, sums = start + tl.arange(0, _LANES), zero((_LANES,), K)
        if K.listed:
            i, j, p, q, _s, at, _counted = lists.cell(item, tl.minimum(at, size - 1), 0)
        else:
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


def tables(k: Constants, n: int, cells: int, spans: int) -> list[int]:
    """`Program.tables`, for so many cells and so many span scores."""
    slots = (1 + 2 * k.tiles**3) * k.tile**2 + 2 * k.tiles * cells
    partials, nodes = (n + 1) * 2 * k.symbols**3, k.tiles * spans * k.has_spans
    return [int(chart.HEADER) + slots * k.tile, slots, 0, partials, nodes]


def tasks(stage: str, level: int, k: Constants, n: int, spans: int) -> int:
    """`Program.tasks`, for the stages that are not levels of the chart."""
    if stage != "FINISH":
        return 2 * k.tiles**3 if stage == "PREPARE" else 1
    counts = max(2 * k.symbols**3, spans * k.has_spans)
    return -(-counts // int(_LANES)) if level else (n + 1) * 2 * k.tiles**3
