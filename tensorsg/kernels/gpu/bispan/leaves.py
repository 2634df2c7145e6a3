# mypy: allow-untyped-defs, allow-untyped-calls
"""ALIGNMENT's unaligned words, which its leaves and its root absorb.

A *run* R[s, t] is the product of the null scores of one side's words from s to before t. Then

    L[i,j](p, q) = L[i,j-1](p, q) null(j-1) + sum over c of terminal(i, p, j-i, c) R[p+c, q]
    Z = sum over i and p of R[0, i] R[0, p] M[i,n](p, m), where M[n,n](m, m) is one

L and its outside value have a cell for each entry of each block.
"""

import triton.language as tl

from tensorsg.kernels.gpu import chart
from tensorsg.kernels.gpu.bispan import layout
from tensorsg.kernels.gpu.bispan.layout import (
    LEAVES,
    PARTIALS,
    RULES,
    RUNS,
    SIDE,
    SRC_NULL,
    TGT_NULL,
    block_number,
    ends,
    triangle,
    within,
)
from tensorsg.kernels.gpu.chart import SEED, read, read_if, score
from tensorsg.kernels.gpu.launches import constant, helper
from tensorsg.kernels.gpu.semirings import (
    choose,
    one,
    plus,
    settled,
    shifted,
    times,
    total,
    zero,
)

SOURCE, TARGET, TARGET_MASS = map(constant, range(3))
"""The tables of `RUNS`. The last has inside times outside for each target run in a leaf."""
_ENDING = constant(2)
"""The partial sums of a block are its straight nodes, its inverted nodes, and those of its leaves
that end in an unaligned source word."""
_LANES = constant(64)


@helper
def _run_cell(item, TABLE: tl.constexpr, s, t):
    side = tl.maximum(item.N, item.M) + 1
    return item.regions[RUNS] + (TABLE * side + s) * side + t


@helper
def run(item, TABLE: tl.constexpr, s, t, K: tl.constexpr):
    live = (s >= 0) & (s <= t) & (t <= (item.n if TABLE == SOURCE else item.m))
    return read_if(item, _run_cell(item, TABLE, s, t), live, K)


@helper
def _leaf_cell(item, OUTSIDE: tl.constexpr, i, j, p, q):
    first = (2 * block_number(item, i, j, p // SIDE, q // SIDE) + OUTSIDE) * (SIDE * SIDE)
    return item.regions[LEAVES] + first + (p & 15) * SIDE + (q & 15)


@helper
def _leaves(item, OUTSIDE: tl.constexpr, i, j, P, Q):
    first = (2 * block_number(item, i, j, P, Q) + OUTSIDE) * (SIDE * SIDE)
    return item.regions[LEAVES] + first + within()


@helper
def link(item, i, p, a, c, live, K: tl.constexpr):
    """A terminal's score, with the gauge's shift."""
    live &= (p >= 0) & (p + c <= item.m)
    bits = layout.shift(item, tl.maximum(p, 0), tl.maximum(p + c, 0), K)
    return shifted(score(item, layout.terminal(item, i, p, a, c, K), live, K), bits, K)


@helper
def _whole(v, K: tl.constexpr):
    return total(total(v, -1, K), -2, K)


@helper
def fill_runs(item, K: tl.constexpr):
    for TABLE in tl.static_range(2):
        length = item.n if TABLE == SOURCE else item.m
        for first in range(0, length + 1, _LANES):
            s, product = first + tl.arange(0, _LANES), one((_LANES,), K)
            for t in range(first, length + 1):
                product = choose(s == t, one((), K), product, K)
                chart.write(item, _run_cell(item, TABLE, s, t), product, s <= t, K)
                null = score(item, item.starts[SRC_NULL + TABLE] + t, t < length, K)
                if TABLE == TARGET:
                    null = shifted(null, layout.shift(item, t, t + 1, K), K)
                product = settled(times(product, null, K), K)


@helper
def head(item, i, p, K: tl.constexpr):
    """The unaligned words before (i, p)."""
    return times(run(item, SOURCE, 0, i, K), run(item, TARGET, 0, p, K), K)


@helper
def inside(item, b, K: tl.constexpr):
    i, j, P, Q = b
    p, q = ends(P, Q)
    shorter = read_if(item, _leaves(item, 0, i, j - 1, P, Q), j - 1 > i, K)
    leaf = times(shorter, run(item, SOURCE, j - 1, j, K), K)
    a = j - i if K.lanes == 1 else tl.max(j - i)
    for c in range(1, tl.where(a <= K.src_phrase, K.tgt_phrase + 1, 0)):
        trailed = times(link(item, i, p, a, c, p >= 0, K), run(item, TARGET, p + c, q, K), K)
        leaf = plus(leaf, trailed, K)
    chart.write(item, _leaves(item, 0, i, j, P, Q), leaf, None, K)
    return settled(leaf, K)


@helper
def _partial(item, which, i, j, tile):
    return item.regions[PARTIALS] + 3 * (block_number(item, i, j, 0, 0) + tile) + which


@helper
def set_aside(item, b, which, v, K: tl.constexpr):
    """Keep a block's sum for `finish`."""
    v = _whole(v, K)
    at = _partial(item, which, b.i, b.j, triangle(b.P, b.Q)) + tl.full(v.e.shape, 0, tl.int32)
    chart.write(item, at, v, None, K)


@helper
def outside(item, b, by_nodes, K: tl.constexpr):
    i, j, P, Q = b
    longer = read_if(item, _leaves(item, 1, i, j + 1, P, Q), j < item.n, K)
    outer = plus(by_nodes, times(longer, run(item, SOURCE, j, j + 1, K), K), K)
    chart.write(item, _leaves(item, 1, i, j, P, Q), outer, None, K)
    shorter = read_if(item, _leaves(item, 0, i, j - 1, P, Q), j - 1 > i, K)
    set_aside(
        item, b, _ENDING, times(outer, times(shorter, run(item, SOURCE, j - 1, j, K), K), K), K
    )


@helper
def from_root(item, i, p, K: tl.constexpr):
    """The derivations whose first links are at i and at p; at (n, m), the one that has none."""
    rest = layout.cell(item, 0, i, item.n, p, item.m, (i < item.n) & (p < item.m), K)
    return times(head(item, i, p, K), choose((i == item.n) & (p == item.m), one((), K), rest, K), K)


@helper
def rooted(item, source, target, K: tl.constexpr):
    """The sum of the derivations whose first links lie after both these words."""
    sums = zero((SIDE, SIDE), K)
    for top in range(source + 1, item.n + 1, SIDE):
        for left in range(target + 1, item.m + 1, SIDE):
            i, p = ends(0, 0)
            sums = plus(sums, from_root(item, top + i, left + p, K), K)
    return _whole(sums, K)


@helper
def _sum_of_partials(item, which, first, last, K: tl.constexpr):
    """Over the source spans that end from `first` to `last`."""
    sums, tiles = zero((SIDE, SIDE), K), triangle(0, item.m // SIDE + 1)
    for j in range(first, last + 1):
        for start in range(0, j * tiles, SIDE * SIDE):
            i, tile = chart.divided(start + within(), tiles)
            sums = plus(sums, read_if(item, _partial(item, which, i, j, tile), i < j, K), K)
    return _whole(sums, K)


@helper
def _count_terminals(item, i, P, K: tl.constexpr):
    for size in range(tl.minimum(K.src_phrase, item.n - i) * K.tgt_phrase):
        a, c, sums = size // K.tgt_phrase + 1, size % K.tgt_phrase + 1, zero((SIDE, SIDE), K)
        p = P * SIDE + tl.arange(0, SIDE)[:, None]
        for Q in range(P, item.m // SIDE + 1):
            outer, q = read(item, _leaves(item, 1, i, i + a, P, Q), K), ends(P, Q)[1]
            sums = plus(sums, times(outer, run(item, TARGET, p + c, q, K), K), K)
        both = times(total(sums, 1, K), link(item, i, p, a, c, p >= 0, K), K)
        chart.count(item, layout.terminal(item, i, p, a, c, K), both, p + c <= item.m, K)


@helper
def _weigh_runs(item, P, Q, K: tl.constexpr):
    s, q = ends(P, Q)
    sums, live = zero((SIDE, SIDE), K), (s <= q) & (q <= item.m)
    for i in range(item.n):
        for size in range(tl.minimum(K.src_phrase, item.n - i) * K.tgt_phrase):
            a, c = size // K.tgt_phrase + 1, size % K.tgt_phrase + 1
            outer = read_if(item, _leaf_cell(item, 1, i, i + a, s - c, q), live & (s >= c), K)
            sums = plus(sums, times(outer, link(item, i, s - c, a, c, s >= 0, K), K), K)
    both = times(sums, run(item, TARGET, s, q, K), K)
    chart.write(item, _run_cell(item, TARGET_MASS, s, q), both, live, K)


@helper
def _count_null(item, word, K: tl.constexpr):
    """Source words come first. A word is unaligned in a leaf, or before the first links."""
    source = word < item.n
    if source:
        sums, at = (
            _sum_of_partials(item, _ENDING, word + 1, word + 1, K),
            item.starts[SRC_NULL] + word,
        )
    else:
        masses, at = zero((SIDE, SIDE), K), item.starts[TGT_NULL] + word - item.n
        for top in range(0, word - item.n + 1, SIDE):
            for left in range(word - item.n + 1, item.m + 1, SIDE):
                s, q = ends(0, 0)
                covers = tl.where(top + s <= word - item.n, top + s, -1)
                masses = plus(masses, run(item, TARGET_MASS, covers, left + q, K), K)
        sums = _whole(masses, K)
    before = rooted(item, tl.where(source, word, -1), tl.where(source, -1, word - item.n), K)
    at += tl.full((1, 1), 0, tl.int32)
    chart.count(item, at, plus(sums, times(before, read(item, SEED, K), K), K), at >= 0, K)


@helper
def finish(item, level, K: tl.constexpr):
    sides = item.m // SIDE + 1
    if level == 0:
        for task in range(item.task, (sides + item.n) * sides, item.stride):
            row, column = task // sides, task % sides
            if row >= sides:
                _count_terminals(item, row - sides, column, K)
            elif row <= column:
                _weigh_runs(item, row, column, K)
    else:
        for task in range(item.task, item.n + item.m + 2 * K.has_rules, item.stride):
            which = task - item.n - item.m
            if which < 0:
                _count_null(item, task, K)
            else:
                at = item.starts[RULES] + which + tl.full((1, 1), 0, tl.int32)
                chart.count(item, at, _sum_of_partials(item, which, 1, item.n, K), at >= 0, K)
