"""The inside pass of the bispan recurrence."""

import math

from tensorsg.jit import helper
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
from tensorsg.kernels.cpu.bispan import cells
from tensorsg.kernels.cpu.bispan.layout import (
    LEAF,
    Item,
    columns_in_cache,
    matrix,
    product_channel,
    product_of,
    span_offset,
    terminal_offset,
    weights_of,
    weights_vary,
)
from tensorsg.kernels.cpu.elements import (
    bounded,
    from_score,
    get,
    load,
    one,
    put,
    settled,
    support,
    zero,
)
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.machine import lost_range
from tensorsg.kernels.cpu.parts import score, true_bits, weight
from tensorsg.kernels.cpu.recurrence import ROOT
from tensorsg.kernels.cpu.tiles import BLOCK, put_tile, zero_tile
from tensorsg.kernels.cpu.triangles import (
    UPPER_UPPER,
    System,
    add_scaled,
    alive,
    cell,
    clear,
    hadamard,
    list_product,
    multiply,
    read,
    solve,
    write,
)


@helper
def _choose_gauge(item: Item) -> float:
    """A shift for each word that brings a derivation of typical word pairs near weight one.

    Every derivation covers each word once, so any shift is exact; a good one only keeps more items
    within the range of plain probability space.
    """
    chart, shape, pairs, scores = item.chart, item.shape, 0, 0.0
    for i in range(item.n if min(shape.src_phrase, shape.tgt_phrase) else 0):
        for p in range(item.m):
            value, offset = 0.0, span_offset(shape, i, i + 1, p, p + 1)
            if shape.flavour != TREE:
                value, first = -math.inf, terminal_offset(shape, i, p, 1, 1)
                for k in range(shape.symbols if shape.flavour == GRAMMAR else 1):
                    value = max(value, score(chart, TERMINALS, first + k))
            if shape.has_mask and not true_bits(chart, item.mask, offset, 1):
                continue
            if shape.has_spans:  # a leaf comes with one inner node; TREE has more leaves than pairs
                value += (3 if shape.flavour == TREE else 2) * score(chart, SPANS, offset)
            if abs(value) < 1e4:
                pairs, scores = pairs + 1, scores + value
    return -0.5 * scores / max(pairs, 1)


@helper
def _prepare(item: Item) -> None:
    chart, shape, at = item.chart, item.shape, item.at
    item.gauge[0] = gauge = _choose_gauge(item) if bounded(chart) else 0.0
    put_tile(chart, BLOCK, LANES, zero_tile(chart))
    for block in range(at.blocks):
        item.space.flags[block] = block < at.weights
    for r in range(at.rule_sums - at.rules):
        put(chart, at.rules + r, weight(chart, RULES, r, 0.0) if shape.has_rules else one(chart))
    if not weights_vary(item):
        cells.weigh(item, 0, 1)
    if shape.flavour == ALIGNMENT:
        for w in range(item.n + item.m):
            k, offset = (SRC_NULL, w) if w < item.n else (TGT_NULL, w - item.n)
            put(chart, at.nulls + w, weight(chart, k, offset, gauge))


@helper
def _add_terminals(item: Item, i: int, j: int) -> None:
    """Put the leaves of TREE or GRAMMAR into the sums."""
    chart, shape, a = item.chart, item.shape, j - i
    for c in range(a == 0, shape.tgt_phrase + 1):
        shift = item.gauge[0] * (a + c)
        for p in range(item.m + 1 - c):
            for symbol in range(shape.symbols):
                if shape.flavour == TREE:
                    leaf = from_score(chart, shift)
                else:
                    offset = terminal_offset(shape, i, p, a, c) + symbol
                    leaf = weight(chart, TERMINALS, offset, shift)
                write(item.space, cell(item.at.sums + symbol * item.space.size, p, p + c), leaf)


@helper
def _absorb_nulls(item: Item, i: int, j: int) -> None:
    """U[p, q] = terminal + U[p, q-1] null(q-1), and L[i, j] = U + L[i, j-1] null(j-1)."""
    chart, shape, space, a = item.chart, item.shape, item.space, j - i
    leaves, trailed = matrix(item, i, j, LEAF), matrix(item, i, j, LEAF + 1)
    for p in range(item.m if a <= shape.src_phrase else 0):
        running = zero(chart)
        for q in range(p + 1, item.m + 1):
            running *= get(chart, item.at.nulls + item.n + q - 1)
            if q - p <= shape.tgt_phrase:
                offset = terminal_offset(shape, i, p, a, q - p)
                running += weight(chart, TERMINALS, offset, item.gauge[0] * (a + q - p))
            elif not support(running):
                break
            write(space, cell(trailed, p, q), running)
            running = settled(running)
    add_scaled(space, leaves, trailed, one(chart))
    shorter = matrix(item, i, j - 1, LEAF)
    add_scaled(space, leaves, shorter, get(chart, item.at.nulls + j - 1))


@helper
def _add_splits(item: Item, i: int, j: int, ends: bool) -> None:
    """Add to each P_t its splits with i < u < j, or with `ends` those with u = i or u = j."""
    shape, space, count = item.shape, item.space, 0
    tree = shape.flavour == TREE
    for t in range(1 if tree else shape.products):
        if not cells.is_used(item, t):
            continue
        inverted, b, c = product_of(shape, t)
        for u in range(i if ends else i + 1, j + 1 if ends else j, j - i if ends else 1):
            first, second = matrix(item, i, u, b), matrix(item, u, j, c)
            if not shape.has_mask or (alive(space, first) and alive(space, second)):
                if tree or not inverted:
                    count = list_product(space, count, first, second)
                if tree or inverted:
                    count = list_product(space, count, second, first)
        out = item.at.sums if tree else matrix(item, i, j, product_channel(shape, t))
        multiply(space, out, count, UPPER_UPPER, weights_of(item, i, j))
        count = 0


@helper
def _empty_source(item: Item, i: int) -> None:
    """Fill the span (i, i), whose equation is quadratic, entry by entry; then its operators."""
    chart, shape, space, size = item.chart, item.shape, item.space, item.space.size
    symbols, products = matrix(item, i, i, 0), matrix(item, i, i, shape.symbols)
    weights = weights_of(item, i, i)
    for block in range(symbols, weights):
        put_tile(chart, block * BLOCK, LANES, zero_tile(chart))
        space.flags[block] = 0xFFFF if block >= products else 0
    for p in range(item.m - 1, -1, -1):
        for v in range(p + 1, item.m + 1):
            where = cell(0, p, v)
            scale = read(space, weights * BLOCK + where)
            if not support(scale):
                continue
            for a in range(shape.symbols):
                value = read(space, (item.at.sums + a * size) * BLOCK + where)
                for t in range(1 if shape.flavour == TREE else shape.products):
                    value += cells.rule(item, a, t) * get(
                        chart, (products + t * size) * BLOCK + where
                    )
                write(space, (symbols + a * size) * BLOCK + where, value * scale)
            for t in range(shape.products):
                inverted, b, c = product_of(shape, t)
                first, second = (c, b) if inverted else (b, c)
                left = get(chart, (symbols + first * size) * BLOCK + where)
                out = matrix(item, i, i, product_channel(shape, t))
                for q in range(v & -LANES, item.m + 1 if support(left) else 0, LANES):
                    right = load(chart, cell(symbols + second * size, v, q))
                    put(chart, cell(out, p, q), load(chart, cell(out, p, q)) + left * right)
    for t in range(shape.products):
        inverted, b, c = product_of(shape, t)
        as_first = cells.operator(item, i, False, cells.BEFORE if inverted else cells.BELOW)
        as_second = cells.operator(item, i, True, cells.BELOW if inverted else cells.BEFORE)
        for a in range(shape.symbols):
            row, factor = a * shape.symbols, cells.rule(item, a, t)
            add_scaled(space, as_first + (row + c) * size, symbols + b * size, factor)
            add_scaled(space, as_second + (row + b) * size, symbols + c * size, factor)


@helper
def _close(item: Item, i: int, j: int) -> None:
    """From the sums so far to M, adding the splits that have a child with no source words."""
    space, at, out = item.space, item.at, matrix(item, i, j, 0)
    below, before = cells.combine_operators(item, i, j, False)
    pairs, weights = at.weights + space.size, weights_of(item, i, j)
    clear(space, pairs, 1)
    if item.shape.flavour == TREE and j == i + 1:
        for p in range(item.m):  # word pairs feed the other cells, and with W at zero do not split
            value = read(space, cell(at.sums, p, p + 1)) * read(space, cell(weights, p, p + 1))
            write(space, cell(pairs, p, p + 1), value)
            write(space, cell(weights, p, p + 1), zero(item.chart))
        count = list_product(space, 0, below, pairs)
        multiply(space, at.sums, list_product(space, count, pairs, before), UPPER_UPPER, weights)
    solve(space, System(item.shape.symbols, out, at.sums, weights, below, before, False))
    add_scaled(space, out, pairs, one(item.chart))


@helper
def _fill(item: Item, i: int, j: int) -> None:
    shape, space, at = item.shape, item.space, item.at
    aligning = shape.flavour == ALIGNMENT
    if weights_vary(item):
        cells.weigh(item, i, j)
    clear(space, at.sums, shape.symbols)
    if aligning:
        _absorb_nulls(item, i, j)
    elif j - i <= shape.src_phrase:
        _add_terminals(item, i, j)
    if not alive(space, weights_of(item, i, j)):
        return
    if not aligning and i == j:
        _empty_source(item, i)
        return
    _add_splits(item, i, j, False)
    for a in range(0 if shape.flavour == TREE else shape.symbols):
        sums = at.sums + a * space.size
        for t in range(shape.products):
            add_scaled(space, sums, matrix(item, i, j, shape.symbols + t), cells.rule(item, a, t))
        if aligning:
            add_scaled(space, sums, matrix(item, i, j, LEAF), one(item.chart))
            hadamard(space, matrix(item, i, j, a), sums, weights_of(item, i, j))
    if not aligning:
        _close(item, i, j)
    if shape.flavour == GRAMMAR:  # the rules' counts need each P_t whole
        _add_splits(item, i, j, True)


@helper
def _finish(item: Item) -> None:
    chart, shape, space, at, n, m = item.chart, item.shape, item.space, item.at, item.n, item.m
    value = zero(chart)
    if shape.flavour == ALIGNMENT:
        for i in range(n + 1):
            for p in range(m + 1):
                head, here = one(chart), at.heads + i * (m + 1) + p
                if i:
                    head = get(chart, here - (m + 1)) * get(chart, at.nulls + i - 1)
                elif p:
                    head = get(chart, here - 1) * get(chart, at.nulls + n + p - 1)
                put(chart, here, head)
                value += head * read(space, cell(matrix(item, i, n, 0), p, m))
        value += get(chart, at.heads + n * (m + 1) + m)
    elif shape.flavour == GRAMMAR:
        for a in range(shape.symbols):
            value += weight(chart, ROOTS, a, 0.0) * read(space, cell(matrix(item, 0, n, a), 0, m))
    elif n + m:
        value = read(space, cell(matrix(item, 0, n, 0), 0, m))
    elif not shape.has_mask or true_bits(chart, item.mask, 0, 1):
        value = weight(chart, SPANS, 0, 0.0)
    put(chart, ROOT, value)


@helper
def inside(item: Item) -> float:
    _prepare(item)
    narrowest, step = int(item.shape.flavour == ALIGNMENT), columns_in_cache(item)
    for first in range(0, item.n + 1, step):
        last = min(first + step - 1, item.n)
        for i in range(last, -1, -1):
            for j in range(max(first, i + narrowest), last + 1):
                _fill(item, i, j)
            if lost_range(item.chart):
                return 0.0
    _finish(item)
    return -item.gauge[0] * (item.n + item.m)
