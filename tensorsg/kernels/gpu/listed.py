# mypy: allow-untyped-defs, allow-untyped-calls
"""The bispan recurrence over a list, on Triton. A level is the cells with so many words in all.

GRAMMAR runs on the dense chart's block products. TREE has no blocks, so it is a gather, with an
exponent for each cell: its inside value, then its outside value times W.
"""

from collections.abc import Callable

import torch
import triton.language as tl

from tensorsg.kernels import bispan, listed
from tensorsg.kernels.gpu import bispan as dense
from tensorsg.kernels.gpu import chart
from tensorsg.kernels.gpu.bispan import grammar, layout, lists
from tensorsg.kernels.gpu.bispan.layout import FIRST, PARENT, ROOTS, RULES, SECOND, SPANS, TREE
from tensorsg.kernels.gpu.chart import HEADER, SEED, mask, read_if, score
from tensorsg.kernels.gpu.driver import Program
from tensorsg.kernels.gpu.engine import NO_NODE, ROOT
from tensorsg.kernels.gpu.launches import helper, stretched
from tensorsg.kernels.gpu.semirings import (
    Arithmetic,
    choose,
    exists,
    kept,
    plus,
    settled,
    times,
    total,
    zero,
)
from tensorsg.kernels.problem import Problem


@helper
def _fits_leaf(cells, K: tl.constexpr):
    return (cells.j - cells.i <= K.src_phrase) & (cells.q - cells.p <= K.tgt_phrase)


@helper
def _add_splits(item, sums, s, wanted, ROLE: tl.constexpr, K: tl.constexpr):
    for inverted in range(2):
        degree = tl.where(wanted, lists.degree(item, s, ROLE, inverted), 0)
        for done in range(0, tl.max(degree), K.splits):
            e = done + tl.arange(0, K.splits)[None, :]
            own, beside, live = lists.relatives(item, s, ROLE, inverted, e, e < degree)
            near = read_if(item, HEADER + 2 * own + (0 if ROLE == PARENT else 1), live, K)
            sums = plus(sums, times(near, read_if(item, HEADER + 2 * beside, live, K), K), K)
    return sums


@helper
def _level(item, words, OUTSIDE: tl.constexpr, K: tl.constexpr):
    begin, end = lists.start(item, words), lists.start(item, words + 1)
    end = tl.where((words > 0) | (item.n + item.m == 0), end, begin)
    for first in range(begin + item.task * K.lanes, end, item.stride * K.lanes):
        cells = lists.cells(item, first, end, K)
        s, leaf, part = cells.number, _fits_leaf(cells, K), item.starts[SPANS] + cells.span
        w = score(item, part, s >= 0, K)
        sums = zero((tl.constexpr(K.lanes), tl.constexpr(K.splits)), K)
        if OUTSIDE:
            inner = chart.read(item, HEADER + 2 * s, K)
            for ROLE in tl.static_range(FIRST, SECOND + 1):
                sums = _add_splits(item, sums, s, exists(inner, K) & (words > 0), ROLE, K)
            seed = read_if(item, SEED + 0 * s, mask(words == item.n + item.m), K)
            outer = settled(plus(total(sums, 1, K), seed, K), K)
            chart.count(item, part, times(inner, outer, K), s >= 0, K)
            chart.write(item, HEADER + 2 * s + 1, kept(~leaf, times(outer, w, K), K), None, K)
        else:
            sums = total(_add_splits(item, sums, s, ~leaf & exists(w, K), PARENT, K), 1, K)
            chart.write(item, HEADER + 2 * s, choose(leaf, w, times(w, sums, K), K), None, K)


@helper
def prepare(item, level, K: tl.constexpr):
    chart.write_constants(item, K)


@helper
def inside(item, level, K: tl.constexpr):
    _level(item, level, False, K)


@helper
def top(item, level, K: tl.constexpr):
    s, found = lists.root(item)
    chart.conclude(item, read_if(item, HEADER + 2 * s, found, K), 0.0, K)


@helper
def outside(item, level, K: tl.constexpr):
    _level(item, level, True, K)


@helper
def _node(s, symbol, K: tl.constexpr):
    return 1 + s.to(tl.int64) * K.symbols + symbol


@helper
def edge(item, code, e, K: tl.constexpr):
    """Edge 0 is the leaf. The others are two symbols and a candidate for the first child."""
    is_root, last = code == ROOT, lists.root(item)[0]
    s = tl.where(is_root, last, (code - 1) // K.symbols).to(tl.int32)
    parent = tl.where(is_root, 0, (code - 1) % K.symbols).to(tl.int32)
    cells, leaf = lists.cell(item, s, 0), e == 0
    fits, own = _fits_leaf(cells, K), item.starts[SPANS] + cells.span + 0 * e
    straight = lists.degree(item, s, PARENT, 0)
    candidates = straight + lists.degree(item, s, PARENT, 1)
    if K.flavour == TREE:
        candidates = tl.where(fits, 0, candidates)
    pair, k = (e - 1) // tl.maximum(candidates, 1), (e - 1) % tl.maximum(candidates, 1)
    degree, inverted = 1 + candidates * K.symbols * K.symbols, (k >= straight).to(tl.int32)
    b, c, live = pair // K.symbols, pair % K.symbols, ~leaf & (e < degree)
    first, second, live = lists.relatives(item, s, PARENT, inverted, k - inverted * straight, live)
    early = tl.where(leaf, NO_NODE, _node(first, b, K))
    late = tl.where(leaf, NO_NODE, _node(second, c, K))
    if K.flavour == TREE:
        below = times(
            read_if(item, HEADER + 2 * first, live, K),
            read_if(item, HEADER + 2 * second, live, K),
            K,
        )
        worth = tl.where(leaf & fits, 0.0, below.e)
        found = degree, worth, own, tl.full(own.shape, -1, tl.int32), early, late
    else:
        rule = (
            item.starts[RULES] + ((inverted * K.symbols + parent) * K.symbols + b) * K.symbols + c
        )
        terminal = layout.terminal(item, cells.i, cells.p, cells.j - cells.i, cells.q - cells.p, K)
        part = tl.where(leaf, terminal + parent, rule)
        below = grammar.entry(item, first, b, live, K).e + grammar.entry(item, second, c, live, K).e
        worth = score(item, part, ~is_root & (live | leaf & fits), K).e + tl.where(leaf, 0.0, below)
        found = (
            tl.where(is_root, K.symbols, degree),
            tl.where(is_root, grammar.from_root(item, e, K).e, worth),
            tl.where(is_root, item.starts[ROOTS] + e, part),
            tl.where(~is_root & K.has_spans, own, -1),
            tl.where(is_root, _node(s, e, K), early),
            tl.where(is_root, NO_NODE, late),
        )
    return found


def programs(problem: Problem) -> Callable[[Arithmetic], Program]:
    shape, (schedule, *plan) = listed.shape_of(problem, check=False), problem.index[2:]
    table, header, extent = plan or listed.plan_of(schedule)
    (words, width), size = (x - 2 for x in extent.shape[2:]), schedule.shape[1]
    is_tree, tile = shape.flavour == bispan.TREE, dense.tile_of(problem, shape)

    def program(arithmetic: Arithmetic) -> Program:
        tilings = dense.tilings(shape, arithmetic, tile)
        if is_tree:
            tilings = [
                (stretched(lanes, width), stretched(splits, size, 32), False, warps)
                for lanes, splits, warps in ((4, 32, 2), (16, 8, 2), (2, 128, 4))
            ]
        choices = dense.choices_of(shape, arithmetic, tile, tilings, listed=True)
        k = choices[0].constants

        def tasks(stage: str, level: int) -> int:
            if stage in ("INSIDE", "OUTSIDE"):
                return k.tiles * -(-width // k.lanes)
            return 1 if is_tree else grammar.tasks(stage, level, k, shape.n, size)

        return Program(
            stages=(prepare, inside, top, outside, None) if is_tree else dense.STAGES,
            edge=edge,
            choices=choices,
            sizes=torch.stack(list(problem.index[:2]), 1),
            bounds=(shape.n, shape.m),
            tables=[int(HEADER) + 2 * size] if is_tree else grammar.tables(k, shape.n, size, size),
            levels=words + is_tree,
            tasks=tasks,
            depth=words + 4,
            index=table,
            extra=header,
            words=words,
            audited=not is_tree,
        )

    return program
