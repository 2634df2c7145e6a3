# mypy: allow-untyped-defs, allow-untyped-calls
"""TREE and ALIGNMENT: CKY over the source, whose cells are triangular matrices over the target.

A straight split is `M[i,u] @ M[u,j]`, and an inverted one `M[u,j] @ M[i,u]`. A task is one block of
one matrix, and its level is the source width plus the block's distance from the diagonal.

TREE's channels are M and G, the outside value of the sum of splits. ALIGNMENT's are its three
symbols, then G for straight and for inverted splits.

TREE's children with no source words make each block a triangular system, which `_solve` settles in
the registers. Products of empty blocks are skipped, and so are blocks that a mask forbids.
"""

import triton.language as tl

from tensorsg.kernels.gpu import blocks, chart
from tensorsg.kernels.gpu.bispan import layout, leaves
from tensorsg.kernels.gpu.bispan.layout import (
    ALIGNMENT,
    FIRST,
    PARENT,
    SECOND,
    SIDE,
    SPANS,
    Block,
    ends,
    slot,
    within,
)
from tensorsg.kernels.gpu.blocks import EMPTY, most
from tensorsg.kernels.gpu.launches import constant, helper
from tensorsg.kernels.gpu.semirings import (
    SCALED,
    choose,
    plus,
    settled,
    shifted,
    times,
)

AREA = constant(SIDE * SIDE)


@helper
def _no_sum(K: tl.constexpr):
    if K.lanes == 1:
        sums = blocks.no_sum((SIDE, SIDE), (), K)
    else:
        sums = blocks.no_sum((tl.constexpr(K.lanes), SIDE, SIDE), (tl.constexpr(K.lanes), 1, 1), K)
    return sums


@helper
def _operand(item, which, column, TRANSPOSED: tl.constexpr, K: tl.constexpr):
    """The blocks in these slots, side by side."""
    row = tl.arange(0, SIDE)[None, :]
    at = which * AREA + (column * SIDE + row if TRANSPOSED else row * SIDE + column)
    if K.direct and K.lanes == 1:
        at = tl.max_contiguous(at, (1, 1))
    return blocks.transposed(blocks.load(item, at, EMPTY, K), K)


@helper
def _splits(item, sums, b, ROLE: tl.constexpr, INVERTED: tl.constexpr, K: tl.constexpr):
    """Add the products of one orientation in which block b has this role. With x the third source
    position and V the third block of target positions, `K.splits` values of x make one product.
    Those in which b is itself a factor are left to `_solve`."""
    ALIGNING: tl.constexpr = K.flavour == ALIGNMENT
    LATER: tl.constexpr = (1 + INVERTED) * ALIGNING
    ABOVE: tl.constexpr = 3 + INVERTED if ALIGNING else 1
    ON_LEFT: tl.constexpr = (ROLE == FIRST) != (INVERTED == 1)
    i, j, P, Q = b
    if ROLE == PARENT:
        low, high, first, last = i + ALIGNING, j - ALIGNING, P, Q
    else:
        low, high = (j + ALIGNING, item.n) if ROLE == FIRST else (0, i - ALIGNING)
        first, last = (Q, item.m // SIDE) if ON_LEFT else (0, P)
    k = tl.arange(0, SIDE * K.splits)[:, None]
    split, column = (k % K.splits, k // K.splits) if K.direct else (k // SIDE, k % SIDE)
    for V in range(first, last + 1):
        start, stop = low, high
        if not ALIGNING:
            if ROLE == PARENT:
                start, stop = (
                    low + ((Q if INVERTED else P) == V),
                    high - ((P if INVERTED else Q) == V),
                )
            elif ROLE == FIRST:
                start = low + ((Q if ON_LEFT else P) == V)
            else:
                stop = high - ((Q if ON_LEFT else P) == V)
        count = stop - start + 1
        for done in range(0, count if K.lanes == 1 else tl.max(count), K.splits):
            x = start + done if K.splits * K.lanes == 1 else start + done + split
            live, x = x <= stop, tl.minimum(x, stop)
            if ROLE == PARENT:
                early, late = (0, i, x), (LATER, x, j)
                left = slot(item, *(late if INVERTED else early), P, V, K)
                right = slot(item, *(early if INVERTED else late), V, Q, K)
            else:
                parent = (ABOVE, i, x) if ROLE == FIRST else (ABOVE, x, j)
                sibling = (LATER, j, x) if ROLE == FIRST else (0, x, i)
                left = slot(item, *parent, P, V, K) if ON_LEFT else slot(item, *sibling, V, P, K)
                right = slot(item, *sibling, Q, V, K) if ON_LEFT else slot(item, *parent, V, Q, K)
            # Past the last split one factor is zero, and the other repeats.
            left = tl.where(live, left, 0)
            if K.lanes > 1:
                right = tl.where(count > 0, right, 0)
            e = blocks.exponent(item, left) + blocks.exponent(item, right)
            top = e
            if K.splits * K.lanes > 1:
                top, e = blocks.highest(e), tl.trans(e)
            if (top if K.lanes == 1 else tl.max(top)) > blocks.FAINT:
                rows = _operand(item, left, column, ROLE != PARENT and not ON_LEFT, K)
                columns = _operand(item, right, column, ROLE == PARENT or not ON_LEFT, K)
                sums = blocks.add_products(sums, rows, columns, e, top, K)
    return sums


@helper
def _stored(item, channel, b, K: tl.constexpr):
    which = slot(item, channel, b.i, b.j, b.P, b.Q, K)
    return blocks.entries(item, which, which * AREA + within(), K)


@helper
def _store(item, channel, b, v, origin, K: tl.constexpr):
    which, v = slot(item, channel, b.i, b.j, b.P, b.Q, K), settled(v, K)
    blocks.store(item, which, which * AREA + within(), v, most(v.e), origin, K)


@helper
def _empty_sides(item, b, V, size, TRANSPOSED: tl.constexpr, K: tl.constexpr):
    """Block (V, V) of F = M[i,i] + M[j,j], with the exponent `size`."""
    row, column = ends(0, 0)
    at = column * SIDE + row if TRANSPOSED else row * SIDE + column
    early, late = slot(item, 0, b.i, b.i, V, V, K), slot(item, 0, b.j, b.j, V, V, K)
    first = blocks.load(item, early * AREA + at, blocks.exponent(item, early), K)
    second = blocks.load(item, late * AREA + at, blocks.exponent(item, late), K)
    return blocks.added(first, second, size, K)


@helper
def _largest(item, b, V, K: tl.constexpr):
    early, late = slot(item, 0, b.i, b.i, V, V, K), slot(item, 0, b.j, b.j, V, V, K)
    return tl.maximum(blocks.exponent(item, early), blocks.exponent(item, late))


@helper
def _solve(
    item, b, splits, w, fixed, given, OUTSIDE: tl.constexpr, BARE: tl.constexpr, K: tl.constexpr
):
    """TREE's children with no source words: the S for which S = splits + F X + X F, where X is
    w S, or `given` where it is `fixed`. Going outside, F is transposed. F is strictly triangular,
    so each round settles one more diagonal. `BARE` is the inside of a block of F itself."""
    if not BARE:
        size = 1 + tl.maximum(_largest(item, b, b.P, K), _largest(item, b, b.Q, K))
        left = _empty_sides(item, b, b.P, size, OUTSIDE, K)
        right = _empty_sides(item, b, b.Q, size, not OUTSIDE, K)
    sums = splits
    for _ in range(tl.minimum(item.m - b.Q * SIDE, SIDE - 1) + (SIDE - 1) * (b.P < b.Q)):
        x = choose(fixed, given, settled(times(sums, w, K), K), K)
        if K.mode == SCALED:
            own = blocks.exponent_for(blocks.highest(x.e), K)
            other = own if BARE else size
            sums = blocks.aligned(splits, own + other, K)
            x = blocks.rescaled(x, own if BARE else tl.maximum(sums.e - other, own), K)
        else:
            sums = splits
            if K.dual and not BARE:  # held across rounds, F would not fit in the registers
                tl.debug_barrier()
                left = _empty_sides(item, b, b.P, size, OUTSIDE, K)
                right = _empty_sides(item, b, b.Q, size, not OUTSIDE, K)
        flipped = blocks.transposed(x, K)
        sums = blocks.dot(sums, x if BARE else left, flipped, K)
        sums = blocks.dot(sums, x, flipped if BARE else right, K)
    return sums


@helper
def _is_wanted(live, K: tl.constexpr):
    """Whether the mask leaves anything of a block."""
    return tl.max(live.to(tl.int32)) > 0 if K.has_mask else True


@helper
def _tree_inside(item, b, K: tl.constexpr):
    p, q = ends(b.P, b.Q)
    live = layout.allowed(item, b.i, b.j, p, q, K)
    w, leaf = layout.weight(item, b.i, b.j, p, q, live, K), (b.j - b.i <= 1) & (q - p <= 1)
    given, sums = settled(shifted(w, layout.shift(item, p, q, K), K), K), _no_sum(K)
    if _is_wanted(live, K):
        sums = _splits(item, _splits(item, sums, b, PARENT, 0, K), b, PARENT, 1, K)
        bare = (b.i == b.j) & (b.P == b.Q)
        if bare if K.lanes == 1 else tl.max(bare.to(tl.int32)):
            sums = _solve(item, b, sums, w, leaf, given, False, True, K)
        else:
            sums = _solve(item, b, sums, w, leaf, given, False, False, K)
    _store(item, 0, b, choose(leaf, given, settled(times(sums, w, K), K), K), sums.e, K)


@helper
def _tree_outside(item, b, K: tl.constexpr):
    p, q = ends(b.P, b.Q)
    live = layout.allowed(item, b.i, b.j, p, q, K)
    splitting = live & ((b.j - b.i > 1) | (q - p > 1))
    w, seed = layout.weight(item, b.i, b.j, p, q, splitting, K), chart.read(item, chart.SEED, K)
    root, sums = (b.j - b.i == item.n) & (q - p == item.m), _no_sum(K)
    if _is_wanted(live, K):
        for ROLE in tl.static_range(FIRST, SECOND + 1):
            sums = _splits(item, _splits(item, sums, b, ROLE, 0, K), b, ROLE, 1, K)
        sums = _solve(item, b, sums, w, root, settled(times(seed, w, K), K), True, False, K)
    outer, inner = choose(root, seed, settled(sums, K), K), _stored(item, 0, b, K)
    by_sum = times(outer, w, K)
    _store(item, 1, b, by_sum, EMPTY, K)
    blocks.audit(item, slot(item, 0, b.i, b.j, b.P, b.Q, K), inner, outer, sums.e, by_sum, K)
    at = item.starts[SPANS] + layout.span(item, b.i, b.j, p, q)
    chart.count(item, at, times(inner, outer, K), live, K)


@helper
def _alignment_inside(item, b, K: tl.constexpr):
    p, q = ends(b.P, b.Q)
    live = layout.allowed(item, b.i, b.j, p, q, K)
    w, leaf = layout.weight(item, b.i, b.j, p, q, live, K), leaves.inside(item, b, K)
    straight, inverted = _no_sum(K), _no_sum(K)
    if _is_wanted(live, K):
        straight = _splits(item, straight, b, PARENT, 0, K)
        inverted = _splits(item, inverted, b, PARENT, 1, K)
    straight = times(straight, layout.orientation(item, 0, K), K)
    inverted = times(inverted, layout.orientation(item, 1, K), K)
    origin = tl.maximum(straight.e, inverted.e)
    straight = settled(straight, K)
    unstraight = plus(leaf, settled(inverted, K), K)
    _store(item, 0, b, times(w, plus(unstraight, straight, K), K), origin, K)
    _store(item, 1, b, times(w, unstraight, K), EMPTY, K)
    _store(item, 2, b, times(w, plus(leaf, straight, K), K), EMPTY, K)


@helper
def _alignment_outside(item, b, K: tl.constexpr):
    p, q = ends(b.P, b.Q)
    live = layout.allowed(item, b.i, b.j, p, q, K)
    first, straight, inverted = _no_sum(K), _no_sum(K), _no_sum(K)
    if _is_wanted(live, K):
        first = _splits(item, _splits(item, first, b, FIRST, 0, K), b, FIRST, 1, K)
        straight = _splits(item, straight, b, SECOND, 0, K)
        inverted = _splits(item, inverted, b, SECOND, 1, K)
    origin = tl.maximum(first.e, tl.maximum(straight.e, inverted.e))
    # Only the root ends at (n, m) and is no second child.
    rooted = times(leaves.head(item, b.i, p, K), chart.read(item, chart.SEED, K), K)
    first = choose((b.j == item.n) & (q == item.m), settled(rooted, K), settled(first, K), K)
    straight, inverted = settled(straight, K), settled(inverted, K)

    w = layout.weight(item, b.i, b.j, p, q, live, K)
    outer = plus(first, straight, K)
    _store(item, 4, b, times(times(outer, w, K), layout.orientation(item, 1, K), K), EMPTY, K)
    by_straight = times(plus(first, inverted, K), w, K)
    _store(item, 3, b, times(by_straight, layout.orientation(item, 0, K), K), EMPTY, K)
    outer, inner = plus(outer, inverted, K), _stored(item, 0, b, K)
    by_leaf = times(outer, w, K)
    blocks.audit(item, slot(item, 0, b.i, b.j, b.P, b.Q, K), inner, outer, origin, by_leaf, K)
    leaves.outside(item, b, by_leaf, K)
    if K.has_rules or K.has_spans:
        straight = times(straight, _stored(item, 1, b, K), K)
        inverted = times(inverted, _stored(item, 2, b, K), K)
    if K.has_rules:  # each node has one second child
        leaves.set_aside(item, b, 0, straight, K)
        leaves.set_aside(item, b, 1, inverted, K)
    if K.has_spans:
        both = plus(times(first, inner, K), plus(straight, inverted, K), K)
        chart.count(item, item.starts[SPANS] + layout.span(item, b.i, b.j, p, q), both, live, K)


@helper
def level(item, level, OUTSIDE: tl.constexpr, K: tl.constexpr):
    """Lanes past the last span repeat it."""
    ALIGNING: tl.constexpr = K.flavour == ALIGNMENT
    last, task = item.m // SIDE, item.task
    for distance in range(tl.maximum(level + ALIGNING - item.n, 0), tl.minimum(level, last) + 1):
        width, rows = level - distance + ALIGNING, last + 1 - distance
        tasks = ((item.n - width) // K.lanes + 1) * rows
        while task < tasks:
            i, P = task // rows, task % rows
            if K.lanes > 1:
                i = tl.minimum(i * K.lanes + tl.arange(0, K.lanes)[:, None, None], item.n - width)
            b = Block(i, i + width, P, P + distance)
            if ALIGNING:
                (_alignment_outside if OUTSIDE else _alignment_inside)(item, b, K)
            else:
                (_tree_outside if OUTSIDE else _tree_inside)(item, b, K)
            task += item.stride
        task -= tasks


@helper
def top(item, K: tl.constexpr):
    if K.flavour == ALIGNMENT:
        z = leaves.rooted(item, -1, -1, K)
    else:
        z = layout.cell(item, 0, 0, item.n, 0, item.m, True, K)
    chart.conclude(item, z, layout.shift(item, item.m, 0, K), K)
