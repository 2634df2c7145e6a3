# mypy: allow-untyped-defs, allow-untyped-calls
"""The linear recurrence on Triton.

`prepare` sums out the preterminals: an *arc* is a move k from A to B that takes the terminal of one
size at one corner (i, p). A cell is its sizes (a, c) and its start (i, p), which in an FSTG follows
from the sizes. Level d has the cells with a + c = d. A tile has cells across, and down their
terms (the other symbol, k, the terminal's size), so that what varies down is the same for a warp.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import torch
import triton
import triton.language as tl

from tensorsg.kernels import linear
from tensorsg.kernels.gpu import chart
from tensorsg.kernels.gpu.chart import SEED, divided, read, read_if, score
from tensorsg.kernels.gpu.driver import Program
from tensorsg.kernels.gpu.engine import NO_NODE, fields, node
from tensorsg.kernels.gpu.launches import Choice, constant, helper, stretched
from tensorsg.kernels.gpu.semirings import (
    SCALED,
    Arithmetic,
    Value,
    plus,
    plus_small,
    times,
    total,
    zero,
)
from tensorsg.kernels.problem import Problem

RULES, STOPS, ROOTS, FINITE = map(
    constant, (linear.RULES, linear.STOPS, linear.ROOTS, linear.FINITE)
)
ARCS, CELLS, ARCS_OUT, CELLS_OUT = map(constant, range(4))
"""The regions."""
_FEW_TERMS = 2**15
"""An item with no more terms in an average level stays in one program."""


@dataclass(frozen=True, kw_only=True)
class Constants(Arithmetic):
    moves: int
    symbols: int
    preterminals: int
    sources: int
    """La + 1"""
    targets: int
    lanes: int
    terms: int

    @property
    def sizes(self) -> int:
        return self.sources * self.targets

    @property
    def kinds(self) -> int:
        """Of terms between two given symbols."""
        return self.moves * self.sizes


@helper
def _cell(item, REGION: tl.constexpr, a, c, i, p, symbol, K: tl.constexpr):
    if K.moves == FINITE:
        at = item.regions[REGION] + (a * (item.M + 1) + c) * K.symbols + symbol
    else:
        row, column = a * (2 * item.N + 3 - a) >> 1, c * (2 * item.M + 3 - c) >> 1
        width = (item.M + 1) * (item.M + 2) >> 1
        shared = item.regions[REGION] + (row * width + column) * K.symbols
        at = shared + (i * width + p) * K.symbols + symbol
    return at


@helper
def _arc(item, REGION: tl.constexpr, kind, parent, child, i, p, K: tl.constexpr):
    first = (
        item.regions[REGION] + (child * K.kinds + kind) * (item.N + 1) * (item.M + 1) * K.symbols
    )
    return first + (i * (item.M + 1) + p) * K.symbols + parent


@helper
def _move(kind, K: tl.constexpr):
    """(the terminal's sizes, whether it lies on the left of the source, and of the target)"""
    k = kind // K.sizes
    return kind % K.sizes // K.targets, kind % K.targets, k % 2 == 0, k % 3 == 0


@helper
def _rule(item, k, parent, tag, child, K: tl.constexpr):
    return (
        item.starts[RULES] + ((k * K.symbols + parent) * K.preterminals + tag) * K.symbols + child
    )


@helper
def _place(item, place, K: tl.constexpr):
    """Terminal number `place`, less its preterminal: (size, i, p, whether the item has room)."""
    size, corner = place % K.sizes, place // K.sizes
    i, p = corner // (item.M + 1), corner % (item.M + 1)
    return (
        size,
        i,
        p,
        (size > 0) & (i + size // K.targets <= item.n) & (p + size % K.targets <= item.m),
    )


@helper
def prepare(item, level, K: tl.constexpr):
    chart.write_constants(item, K)
    places = (item.n + 1) * (item.M + 1) * K.sizes
    for start in range(item.task * K.lanes, places * K.symbols, item.stride * K.lanes):
        r = start + tl.arange(0, K.lanes)
        place, parent = r // K.symbols, r % K.symbols
        size, i, p, fits = _place(item, place, K)
        for other in range(K.moves * K.symbols):
            k, child, sums = (
                other // K.symbols,
                other % K.symbols,
                zero((tl.constexpr(K.lanes),), K),
            )
            for tag in range(K.preterminals):
                rule = score(item, _rule(item, k, parent, tag, child, K), fits, K)
                term = times(rule, score(item, place * K.preterminals + tag, fits, K), K)
                sums = term if K.preterminals == 1 else plus(sums, term, K)
            at = _arc(item, ARCS, k * K.sizes + size, parent, child, i, p, K)
            chart.write(item, at, sums, fits, K)


@helper
def _down(item, a, c, i, p, parent, e, K: tl.constexpr):
    """Term e of a cell: its arc times its child, where the terminal lies, and the child's place."""
    child, kind = e // K.kinds, e % K.kinds
    da, dc, src_left, tgt_left = _move(kind, K)
    live = (child < K.symbols) & (da + dc > 0) & (da <= a) & (dc <= c)
    u, v = i + tl.where(src_left, 0, a - da), p + tl.where(tgt_left, 0, c - dc)
    i, p = i + tl.where(src_left, da, 0), p + tl.where(tgt_left, dc, 0)
    rest = read_if(item, _cell(item, CELLS, a - da, c - dc, i, p, child, K), live, K)
    return read_if(item, _arc(item, ARCS, kind, parent, child, u, v, K), live, K), rest, u, v, i, p


@helper
def _up(item, a, c, i, p, child, e, K: tl.constexpr):
    """Use e of a cell: the arc, and the parent's outside value."""
    parent, kind = e // K.kinds, e % K.kinds
    da, dc, src_left, tgt_left = _move(kind, K)
    live = (parent < K.symbols) & (da + dc > 0)
    live &= (da <= tl.where(src_left, i, item.n - a - i)) & (
        dc <= tl.where(tgt_left, p, item.m - c - p)
    )
    u, v = i + tl.where(src_left, -da, a), p + tl.where(tgt_left, -dc, c)
    i, p = i - tl.where(src_left, da, 0), p - tl.where(tgt_left, dc, 0)
    above = read_if(item, _cell(item, CELLS_OUT, a + da, c + dc, i, p, parent, K), live, K)
    return read_if(item, _arc(item, ARCS, kind, parent, child, u, v, K), live, K), above


@helper
def _fill(item, level, a, i, p, symbol, OUTSIDE: tl.constexpr, K: tl.constexpr):
    c = level - a
    if level == (item.n + item.m if OUTSIDE else 0):
        sums = score(item, item.starts[ROOTS if OUTSIDE else STOPS] + symbol, symbol >= 0, K)
        if OUTSIDE:
            sums = times(sums, read(item, SEED, K), K)
    else:
        sums = zero((1, tl.constexpr(K.lanes)), K)
        for done in range(0, K.symbols * K.kinds, K.terms):
            e = done + tl.arange(0, K.terms)[:, None]
            if OUTSIDE:
                arc, other = _up(item, a, c, i, p, symbol, e, K)
            else:
                arc, other, _u, _v, _i, _p = _down(item, a, c, i, p, symbol, e, K)
            terms = total(times(arc, other, K), 0, K)
            sums = terms if K.symbols * K.kinds <= K.terms else plus(sums, terms, K)
    at = _cell(item, CELLS_OUT if OUTSIDE else CELLS, a, c, i, p, symbol, K)
    chart.write(item, at, sums, None, K)


@helper
def _level(item, level, OUTSIDE: tl.constexpr, K: tl.constexpr):
    """Lanes past the last cell repeat it."""
    low, high = tl.maximum(level - item.m, 0), tl.minimum(level, item.n)
    start, step, lane = item.task * K.lanes, item.stride * K.lanes, tl.arange(0, K.lanes)[None, :]
    if K.moves == FINITE:
        count = (high - low + 1) * K.symbols
        for first in range(start, count, step):
            r = tl.minimum(first + lane, count - 1)
            a = low + r // K.symbols
            _fill(item, level, a, item.n - a, item.m - level + a, r % K.symbols, OUTSIDE, K)
    else:
        for a in range(low, high + 1):
            positions = item.m + 1 - level + a
            count = (item.n + 1 - a) * positions * K.symbols
            while start < count:
                r = tl.minimum(start + lane, count - 1)
                i, p = divided(r // K.symbols, positions)
                _fill(item, level, a, i, p, r % K.symbols, OUTSIDE, K)
                start += step
            start -= (count + K.lanes - 1) // K.lanes * K.lanes


@helper
def inside(item, level, K: tl.constexpr):
    _level(item, level, False, K)


@helper
def outside(item, level, K: tl.constexpr):
    _level(item, level, True, K)


@helper
def _whole(item, symbol, K: tl.constexpr):
    """A start symbol's score times its inside value."""
    live = symbol < K.symbols
    inner = read_if(item, _cell(item, CELLS, item.n, item.m, 0, 0, symbol, K), live, K)
    return times(score(item, item.starts[ROOTS] + symbol, live, K), inner, K)


@helper
def top(item, level, K: tl.constexpr):
    sums = zero((tl.constexpr(K.lanes),), K)
    for start in range(0, K.symbols, K.lanes):
        sums = plus(sums, _whole(item, start + tl.arange(0, K.lanes), K), K)
    chart.conclude(item, total(sums, 0, K), 0.0, K)


@helper
def _across(item, kind, a, c, x, y, parent, child, K: tl.constexpr):
    """Outside times inside around an arc, for the parent of sizes (a, c) at the arc's corner."""
    da, dc, src_left, tgt_left = _move(kind, K)
    live = (a <= x) & (c <= y)
    i, p = tl.where(src_left, item.n - x, x - a), tl.where(tgt_left, item.m - y, y - c)
    above = read_if(item, _cell(item, CELLS_OUT, a, c, i, p, parent, K), live, K)
    i, p = i + tl.where(src_left, da, 0), p + tl.where(tgt_left, dc, 0)
    live &= (da + dc > 0) & (da <= a) & (dc <= c)
    return times(
        above, read_if(item, _cell(item, CELLS, a - da, c - dc, i, p, child, K), live, K), K
    )


@helper
def _arcs_outside(item, K: tl.constexpr):
    """A lane is a corner, with x and y words on the side where the rest of its parent lies. So
    all moves have the same parents' sizes, and a patch of corners has nearly the same."""
    ROWS: tl.constexpr = K.lanes // 8
    rows, columns = item.n // ROWS + 1, item.m // 8 + 1
    lane = tl.arange(0, K.lanes)[None, :]
    for task in range(item.task, rows * columns * K.symbols * K.symbols, item.stride):
        patch, parent, child = (
            task // (K.symbols * K.symbols),
            task // K.symbols % K.symbols,
            task % K.symbols,
        )
        most_x, most_y = item.n - patch // columns * ROWS, item.m - patch % columns * 8
        x, y = tl.maximum(most_x - lane // 8, 0), tl.maximum(most_y - lane % 8, 0)
        for done in range(0, K.kinds, K.terms):
            kind = tl.minimum(done + tl.arange(0, K.terms)[:, None], K.kinds - 1)
            da, dc, src_left, tgt_left = _move(kind, K)
            u, v = tl.where(src_left, item.n - x, x - da), tl.where(tgt_left, item.m - y, y - dc)
            at = _arc(item, ARCS, kind, parent, child, u, v, K)
            fits = (da + dc > 0) & (da <= x) & (dc <= y)
            if K.moves == FINITE:
                sums = _across(item, kind, x, y, x, y, parent, child, K)
            else:
                sums = zero((tl.constexpr(K.terms), tl.constexpr(K.lanes)), K)
                if K.mode == SCALED:  # a term times its arc is a probability
                    sums = Value(sums.x, -read_if(item, at, fits, K).e, sums.d)
                for a in range(most_x + 1):
                    for c in range(most_y + 1):
                        term = _across(item, kind, a, c, x, y, parent, child, K)
                        sums = plus_small(sums, term, K)
            chart.write(item, at + item.regions[ARCS_OUT] - item.regions[ARCS], sums, fits, K)


@helper
def _count_terminals(item, K: tl.constexpr):
    places = (item.n + 1) * (item.M + 1) * K.sizes
    for start in range(item.task * K.lanes, places * K.preterminals, item.stride * K.lanes):
        at, sums = start + tl.arange(0, K.lanes), zero((tl.constexpr(K.lanes),), K)
        size, i, p, fits = _place(item, at // K.preterminals, K)
        for rule in range(K.moves * K.symbols * K.symbols):
            k, parent, child = (
                rule // (K.symbols * K.symbols),
                rule // K.symbols % K.symbols,
                rule % K.symbols,
            )
            above = read_if(
                item, _arc(item, ARCS_OUT, k * K.sizes + size, parent, child, i, p, K), fits, K
            )
            weight = score(item, _rule(item, k, parent, at % K.preterminals, child, K), fits, K)
            sums = plus(sums, times(above, weight, K), K)
        chart.count(item, at, times(sums, score(item, at, fits, K), K), fits, K)


@helper
def _count_rules(item, K: tl.constexpr):
    for rule in range(item.task, K.moves * K.symbols * K.preterminals * K.symbols, item.stride):
        child, tag = rule % K.symbols, rule // K.symbols % K.preterminals
        rest, sums = rule // (K.symbols * K.preterminals), zero((tl.constexpr(K.lanes),), K)
        for start in range(0, (item.n + 1) * (item.M + 1) * K.sizes, K.lanes):
            place = start + tl.arange(0, K.lanes)
            size, i, p, fits = _place(item, place, K)
            arc = _arc(
                item, ARCS_OUT, rest // K.symbols * K.sizes + size, rest % K.symbols, child, i, p, K
            )
            terminal = score(item, place * K.preterminals + tag, fits, K)
            sums = plus(sums, times(read_if(item, arc, fits, K), terminal, K), K)
        at = item.starts[RULES] + rule + tl.arange(0, 1)
        live = (at >= 0) & (item.n + item.m > 0)
        chart.count(item, at, times(total(sums, 0, K), score(item, at, live, K), K), live, K)


@helper
def _count_ends(item, K: tl.constexpr):
    """The stops and the start symbols."""
    empties = 1 if K.moves == FINITE else (item.n + 1) * (item.m + 1)
    for symbol in range(item.task, K.symbols, item.stride):
        sums = zero((tl.constexpr(K.lanes),), K)
        for start in range(0, empties, K.lanes):
            r = start + tl.arange(0, K.lanes)
            i, p = divided(r, item.m + 1)
            at = _cell(item, CELLS_OUT, 0, 0, i, p, symbol, K)
            sums = plus(sums, read_if(item, at, r < empties, K), K)
        which = symbol + tl.arange(0, 1)
        stop, live = item.starts[STOPS] + which, which >= 0
        chart.count(item, stop, times(total(sums, 0, K), score(item, stop, live, K), K), live, K)
        both = times(_whole(item, which, K), read(item, SEED, K), K)
        chart.count(item, item.starts[ROOTS] + which, both, live, K)


@helper
def finish(item, level, K: tl.constexpr):
    if level == 0:
        _arcs_outside(item, K)
    else:
        _count_terminals(item, K)
        _count_rules(item, K)
        _count_ends(item, K)


@helper
def edge(item, code, e, K: tl.constexpr):
    """A node's kind is its symbol plus one. Its edges are its terms, once for each preterminal."""
    kind, x, y = fields(code)
    root, symbol, tag, term = kind == 0, kind - 1, e % K.preterminals, e // K.preterminals
    if K.moves == FINITE:
        i, a, p, c = x, item.n - x, y, item.m - y
    else:
        i, p = divided(x, item.M + 1)
        a, c = divided(y, item.M + 1)
    empty = ~root & (a + c == 0)
    child, move = term // K.kinds, term % K.kinds
    da, dc, _src_left, _tgt_left = _move(move, K)
    _arc_value, rest, u, v, i, p = _down(item, a, c, i, p, tl.maximum(symbol, 0), term, K)
    live = ~root & (rest.e > K.none / 2)
    terminal = ((u * (item.M + 1) + v) * K.sizes + move % K.sizes) * K.preterminals + tag
    rule = _rule(item, move // K.sizes, symbol, tag, child, K)
    worth = rest.e + score(item, terminal, live, K).e + score(item, rule, live, K).e
    worth = tl.where(root, _whole(item, e, K).e, worth)
    if K.moves == FINITE:
        below = tl.where(root, node(1 + e, 0, 0), node(1 + child, i, p))
    else:
        below = node(1 + child, i * (item.M + 1) + p, (a - da) * (item.M + 1) + c - dc)
        below = tl.where(root, node(1 + e, 0, item.n * (item.M + 1) + item.m), below)
    part = tl.where(
        root, item.starts[ROOTS] + e, tl.where(empty, item.starts[STOPS] + symbol, rule)
    )
    degree = tl.where(root, K.symbols, tl.where(empty, 1, K.symbols * K.kinds * K.preterminals))
    nothing = tl.full(below.shape, NO_NODE, tl.int64)
    return (
        degree,
        worth,
        part,
        tl.where(root | empty, -1, terminal),
        tl.where(empty, nothing, below),
        nothing,
    )


def programs(problem: Problem) -> Callable[[Arithmetic], Program]:
    moves, n, m, symbols, preterminals, src_phrase, tgt_phrase = linear.shape_of(
        problem, check=False
    )
    sources, targets, corners = src_phrase + 1, tgt_phrase + 1, (n + 1) * (m + 1)
    finite, kinds = moves == linear.FINITE, moves * sources * targets
    cells = symbols * (corners if finite else corners * (n + 2) * (m + 2) // 4)
    arcs, sizes = kinds * symbols**2 * corners, torch.stack(list(problem.index), 1)
    spread = cells * kinds * symbols > _FEW_TERMS * (n + m + 1)

    def program(arithmetic: Arithmetic) -> Program:
        fixed: dict[str, Any] = asdict(arithmetic)
        fixed |= {"moves": moves, "symbols": symbols}
        fixed |= {"preterminals": preterminals, "sources": sources, "targets": targets}
        light = arithmetic.mode == SCALED and not arithmetic.dual
        terms = min(triton.next_power_of_2(kinds), 16 if light else 4)
        terms = stretched(terms, kinds * symbols, 64)
        shapes = ((64, 1), (128, 4), (256, 8))[: 2 if finite else 3]
        choices = [
            Choice(
                Constants(**fixed, lanes=stretched(lanes, corners * symbols), terms=terms), warps
            )
            for lanes, warps in shapes
        ]
        lanes = choices[0].constants.lanes

        def tasks(stage: str, level: int) -> int:
            if stage in ("INSIDE", "OUTSIDE"):
                widths = range(max(level - m, 0), min(level, n) + 1)
                if finite:
                    return -(-len(widths) * symbols // lanes)
                return sum(-(-(n + 1 - a) * (m + 1 - level + a) * symbols // lanes) for a in widths)
            return 1 if stage == "TOP" else min(-(-corners // lanes) * 4 * symbols**2, 1024)

        return Program(
            stages=(prepare, inside, top, outside, finish),
            edge=edge,
            choices=choices,
            sizes=sizes,
            bounds=(n, m),
            tables=[int(chart.HEADER), arcs, cells, arcs, cells],
            levels=n + m + 1,
            tasks=tasks if spread else None,
            depth=2,
            words=n + m,
        )

    return program
