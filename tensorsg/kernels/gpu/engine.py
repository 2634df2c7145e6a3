# mypy: allow-untyped-defs, allow-untyped-calls
"""The two kernels that are launched: one runs a recurrence's stages, one walks down its chart.

A recurrence has five stages, each a device function of (item, level, K):

    prepare | inside, level by level | root | outside, level by level, downward | finish, twice

One level of a stage is a *step*. Its tasks read only what earlier steps wrote, and each writes only
its own cells, so there are no atomics. A launch is either one step, spread over many programs an
item, or all of them in one program an item, with a barrier after each.
"""

import triton
import triton.language as tl

from tensorsg.kernels.gpu.chart import Item, report
from tensorsg.kernels.gpu.launches import constant, helper
from tensorsg.kernels.gpu.semirings import NOTHING, SCALED

ROOT, NO_NODE = constant(0), constant(-1)
_VARYING = """scores tangents counts slopes sizes index extra index_row extra_row parts N M
start1 start2 start3 start4 start5 region0 region1 region2 region3 region4 region5
first last stride depth seeds samples""".split()


@helper
def _open(
    scores, tangents, counts, slopes, chart, duals, totals, flags, sizes, index, extra,
    index_row, extra_row, parts, cells, N, M, starts, regions, stride, K: tl.constexpr,
):  # fmt: skip
    b = tl.program_id(0).to(tl.int64)
    n, m = tl.load(sizes + 2 * b), tl.load(sizes + 2 * b + 1)
    fits = (n >= 0) & (n <= N) & (m >= 0) & (m <= M)
    offset: tl.constexpr = tl.int64 if K.wide else tl.int32
    row = b * parts
    item = Item(
        scores + row, tangents + row, counts + row, slopes + row,
        chart + b * cells, duals + b * cells, index + b * index_row, extra + b * extra_row,
        totals + 2 * b, flags + 2 * b + (0 if K.mode == SCALED else 1),
        n.to(offset), m.to(offset), N.to(offset), M.to(offset), starts, regions,
        tl.program_id(1).to(offset), stride.to(offset),
    )  # fmt: skip
    report(item, ~fits)
    return item, fits


@triton.jit(do_not_specialize=_VARYING)
def sweep(
    scores, tangents, counts, slopes, chart, duals, totals, flags, sizes, index, extra,
    index_row, extra_row, parts, cells, N, M, start1, start2, start3, start4, start5,
    region0, region1, region2, region3, region4, region5, stride, first, last,
    PREPARE: tl.constexpr, INSIDE: tl.constexpr, TOP: tl.constexpr, OUTSIDE: tl.constexpr,
    FINISH: tl.constexpr, AGAIN: tl.constexpr, K: tl.constexpr, maxnreg: tl.constexpr,
):  # fmt: skip
    """The stages that are given, on the levels from `first` to before `last`. With `AGAIN`, only
    for items whose first try was in doubt."""
    item, wanted = _open(
        scores, tangents, counts, slopes, chart, duals, totals, flags, sizes, index, extra,
        index_row, extra_row, parts, cells, N, M, (0, start1, start2, start3, start4, start5),
        (region0, region1, region2, region3, region4, region5), stride, K,
    )  # fmt: skip
    if AGAIN:
        wanted &= tl.load(item.flag - 1) != 0
    if K.wide:
        first, last = first.to(tl.int64), last.to(tl.int64)
    if wanted:
        if PREPARE is not None:
            PREPARE(item, 0, K)
            tl.debug_barrier()
        if INSIDE is not None:
            for level in range(first, last):
                INSIDE(item, level, K)
                tl.debug_barrier()
        if TOP is not None:
            TOP(item, 0, K)
            tl.debug_barrier()
        if OUTSIDE is not None:
            for level in range(first, last):
                OUTSIDE(item, first + last - 1 - level, K)
                tl.debug_barrier()
        if FINISH is not None:
            for level in range(first, last if INSIDE is None else 2):
                FINISH(item, level, K)
                tl.debug_barrier()


@helper
def node(kind, x, y):
    """A node of a walk, as one number. Kind 0 is the root's; x and y are under 2^24."""
    return (tl.cast(kind, tl.int64) << 48) + (tl.cast(x, tl.int64) << 24) + y


@helper
def fields(code):
    return (
        (code >> 48).to(tl.int32),
        (code >> 24 & 0xFFFFFF).to(tl.int32),
        (code & 0xFFFFFF).to(tl.int32),
    )


@helper
def _choose(item, code, busy, seed, draws, EDGE: tl.constexpr, K: tl.constexpr):
    """For each walk, the first best edge into its node, or one drawn by the Gumbel-max trick."""
    best, chosen = tl.full(code.shape, NOTHING, tl.float64), tl.full(code.shape, 0, tl.int32)
    start, degree = tl.full((), 0, tl.int32), tl.full((), 1, tl.int32)
    while start < degree:
        e = start + tl.arange(0, 64)[None, :] + tl.full(code.shape, 0, tl.int32)
        edges, key, _part, _other, _first, _second = EDGE(item, code, e, K)
        if seed is not None:
            chance = tl.rand(seed + draws + e * 0, e).to(tl.float64) + 2.0**-33
            key -= tl.log(-tl.log(chance))
        key = tl.where(e < edges, key, NOTHING)
        top = tl.max(key, 1, keep_dims=True)
        winner = tl.min(tl.where(key == top, e, 2**31 - 1), 1, keep_dims=True)
        chosen, best = tl.where(top > best, winner, chosen), tl.maximum(top, best)
        start, degree = start + 64, tl.max(tl.where(busy, edges, 0)).to(tl.int32)
    return chosen


@helper
def _use(counts, part, busy):
    used = busy & (part >= 0)
    seen = tl.load(counts + part, used, 0.0)
    tl.debug_barrier()
    tl.store(counts + part, seen + 1, used)


@helper
def _push(stack, height, child, busy):
    pushed = busy & (child != NO_NODE)
    tl.store(stack + height, child, pushed)
    return height + pushed.to(tl.int32)


@triton.jit(do_not_specialize=_VARYING)
def walk(
    scores, tangents, counts, slopes, chart, duals, totals, flags, sizes, index, extra,
    index_row, extra_row, parts, cells, N, M, start1, start2, start3, start4, start5,
    region0, region1, region2, region3, region4, region5, stride, stacks, depth, seeds, samples,
    EDGE: tl.constexpr, WALKS: tl.constexpr, K: tl.constexpr, maxnreg: tl.constexpr,
):  # fmt: skip
    """Add the parts of one derivation to `counts[sample, item]`, for `WALKS` samples at a time.

    `EDGE(item, node, e, K)` gives the node's number of edges, and for edge e its log weight, two
    parts and two children, each -1 if absent. Without seeds the derivation is the best one.
    """
    item, wanted = _open(
        scores, tangents, counts, slopes, chart, duals, totals, flags, sizes, index, extra,
        index_row, extra_row, parts, cells, N, M, (0, start1, start2, start3, start4, start5),
        (region0, region1, region2, region3, region4, region5), stride, K,
    )  # fmt: skip
    if wanted & (tl.load(item.totals) > NOTHING):
        for group in range(item.task * WALKS, samples, item.stride * WALKS):
            sample = group + tl.arange(0, WALKS)[:, None]
            busy, before = sample < samples, sample.to(tl.int64) * tl.num_programs(0)
            row = before + tl.program_id(0)
            seed = None if seeds is None else tl.load(seeds + row, busy, 0)
            stack, found = stacks + row * depth, item.counts + before * parts
            code, height = tl.full(row.shape, ROOT, tl.int64), tl.full(row.shape, 0, tl.int32)
            draws = tl.full((), 0, tl.int64)
            while tl.max(busy.to(tl.int32)) > 0:
                e = _choose(item, code, busy, seed, draws, EDGE, K)
                _edges, _worth, part, other, first, second = EDGE(item, code, e, K)
                _use(found, part, busy)
                _use(found, other, busy)
                height = _push(stack, _push(stack, height, second, busy), first, busy)
                tl.debug_barrier()
                busy, height = height > 0, tl.maximum(height - 1, 0)
                code, draws = tl.load(stack + height, busy, ROOT), draws + 1
