"""The inside and the outside pass of a bracketing grammar. Both gather into one band at a time."""

from tensorsg.jit import helper, inline
from tensorsg.kernels.cpu.elements import Element, get, load, put, spread, total, zeros
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.linear.bands import (
    ROWS,
    accumulate,
    clear,
    dot,
    load_band,
    low_bits,
    multiply_add,
    only,
    put_band,
    repeat,
    scaled,
    under,
)
from tensorsg.kernels.cpu.linear.bracketing.layout import (
    PHRASE_COUNT,
    RULE_SUMS,
    TERMS_END,
    WEIGHTS,
    Blocks,
    block,
    cell,
    open_blocks,
    phrase_size,
    place_levels,
    plane,
    shorter_side,
)
from tensorsg.kernels.cpu.linear.bracketing.terminals import emit_terminals, read_terminals
from tensorsg.kernels.cpu.linear.item import Item, corner
from tensorsg.kernels.cpu.machine import lost_range, stopped
from tensorsg.kernels.cpu.parts import emit, weight, weights
from tensorsg.kernels.cpu.recurrence import ROOT
from tensorsg.kernels.linear import FINITE, ROOTS, RULES, STOPS

_EACH_ROW = 0x01010101
_LEVELS_A_CHECK = 8


@inline
def _lanes(blocks: Blocks, level: int, width: int) -> tuple[int, int]:
    """A block's first live lane, and its last + 1."""
    n, m = blocks.n, blocks.m
    if blocks.moves == FINITE:
        return max(level - max(n, m), 0), min(level, n, m) + 1
    return 0, m + 1 - width


@inline
def _first_band(blocks: Blocks, level: int) -> tuple[int, int]:
    """(line, lane)"""
    return 0, _lanes(blocks, level, 0)[0] & -(ROWS * LANES)


@inline
def _band(
    blocks: Blocks, level: int, width: int, start: tuple[int, int]
) -> tuple[int, int, tuple[int, int]]:
    """For the band at (line, lane): its offset, its live lanes (0 past the end), the next band."""
    (line, lane), (low, end), lanes = start, _lanes(blocks, level, width), ROWS * LANES
    if blocks.moves == FINITE:
        return lane, low_bits(end - lane, lanes) & ~low_bits(low - lane, lanes), (0, lane + lanes)
    rows = _EACH_ROW & low_bits((blocks.n + 1 - level - line) * LANES, lanes)
    following = (line, lane + LANES) if lane + LANES < end else (line + ROWS, 0)
    return line * blocks.at.stride + lane, low_bits(end - lane, LANES) * rows, following


@inline
def _distances(blocks: Blocks, k: int, a: int, c: int, level: int, width: int) -> tuple[int, int]:
    """From a cell's place in its block to that of its terminal in the plane, and to that of its
    child in the block (level, width)."""
    stride = blocks.at.stride
    if blocks.moves == FINITE:
        return (level + a + c) * stride, -shorter_side(blocks, a, c)
    src_left, tgt_left = corner(k)
    terminal = (1 - src_left) * level * stride + (1 - tgt_left) * width
    return terminal, src_left * a * stride + tgt_left * c


@inline
def _list_terms(blocks: Blocks, level: int, width: int, up: bool) -> None:
    """List the terms that join a block to its children, or with `up` to its parents.

    The term of move `k` with the `t`th phrase that fits is number `t * moves + k`.
    """
    numbers, at, end = blocks.numbers, blocks.at, blocks.at.terms
    for phrase in range(numbers[PHRASE_COUNT]):
        a, c = phrase_size(numbers, phrase)
        levels, widths = (a + c, 0) if blocks.moves == FINITE else (a, c)
        far = (level + levels, width + widths) if up else (level - levels, width - widths)
        if (far[0] >= 0) & (far[0] < at.levels) & (far[1] >= 0) & (far[1] < at.widths):
            other, lower = block(blocks, far[0], far[1], up), (level, width) if up else far
            for k in range(blocks.moves):
                terminal, child = _distances(blocks, k, a, c, lower[0], lower[1])
                numbers[end] = plane(at, phrase) + terminal - up * child
                numbers[end + 1] = other - child if up else other + child
                end += 2
    numbers[TERMS_END] = end


@inline
def _fill(blocks: Blocks, level: int, width: int, stop: Element) -> None:
    chart, numbers, step = blocks.chart, blocks.numbers, blocks.at.step
    _list_terms(blocks, level, width, False)
    here, initial = block(blocks, level, width, False), zeros(chart) if level + width else stop
    offset, live, following = _band(blocks, level, width, _first_band(blocks, level))
    while live:
        values = only(initial, live)
        for k in range(blocks.moves):
            sums, term = repeat(zeros(chart)), blocks.at.terms + 2 * k
            while term < numbers[TERMS_END]:
                terminals = load_band(chart, numbers[term] + offset, step)
                below = under(load_band(chart, numbers[term + 1] + offset, step), terminals, live)
                sums, term = multiply_add(terminals, below, sums), term + 2 * blocks.moves
            values = multiply_add(repeat(spread(get(chart, WEIGHTS + k))), sums, values)
        put_band(chart, here + offset, step, values)
        offset, live, following = _band(blocks, level, width, following)


@helper
def inside(item: Item) -> None:
    chart, blocks = item.chart, open_blocks(item)
    place_levels(blocks)
    put(chart, WEIGHTS, weights(chart, RULES, 0, low_bits(blocks.moves, LANES), 0.0))
    read_terminals(item, blocks.at)
    stop, root = spread(weight(chart, STOPS, 0, 0.0)), weight(chart, ROOTS, 0, 0.0)
    for level in range(blocks.at.levels):
        if level % _LEVELS_A_CHECK == 0 and lost_range(chart):
            return
        for width in range(blocks.at.widths):
            _fill(blocks, level, width, stop)
    put(chart, ROOT, root * get(chart, cell(blocks, (0, item.n, 0, item.m), False)))


@inline
def _gather(blocks: Blocks, level: int, width: int, initial: Element) -> Element:
    """Find a block's outside values, and add to those of the rules and terminals above it.

    Returns a row that adds up to the block's count if its cells are empty, and else to zero.
    """
    chart, numbers, step = blocks.chart, blocks.numbers, blocks.at.step
    _list_terms(blocks, level, width, True)
    inner, outer = block(blocks, level, width, False), block(blocks, level, width, True)
    offset, live, following = _band(blocks, level, width, _first_band(blocks, level))
    stops = zeros(chart)
    while live:
        values, own = only(initial, live), load_band(chart, inner + offset, step)
        for k in range(blocks.moves):
            rule, term = spread(get(chart, WEIGHTS + k)), blocks.at.terms + 2 * k
            sums, below = repeat(zeros(chart)), scaled(own, rule)
            while term < numbers[TERMS_END]:
                where = numbers[term] + offset
                terminals = load_band(chart, where, step)
                above = under(load_band(chart, numbers[term + 1] + offset, step), terminals, live)
                sums, term = multiply_add(terminals, above, sums), term + 2 * blocks.moves
                accumulate(chart, where + blocks.at.plane, step, above, below)
            where = RULE_SUMS + k * LANES
            put(chart, where, load(chart, where) + dot(sums, own))
            values = multiply_add(repeat(rule), sums, values)
        put_band(chart, outer + offset, step, values)
        if level + width == 0:
            stops += dot(values, own)
        offset, live, following = _band(blocks, level, width, following)
    return stops


@helper
def outside(item: Item, seed: Element) -> None:
    chart, blocks = item.chart, open_blocks(item)
    at, above = blocks.at, seed * weight(chart, ROOTS, 0, 0.0)
    emit(chart, ROOTS, 0, seed * get(chart, ROOT))
    clear(chart, RULE_SUMS, blocks.moves * LANES)
    for phrase in range(item.numbers[PHRASE_COUNT]):
        clear(chart, plane(at, phrase) - at.margin + at.plane, at.plane)
    initial, stops = spread(above), zeros(chart)  # the first block's one cell is the whole pair
    for level in range(at.levels - 1, -1, -1):
        if stopped(chart):
            return
        for width in range(at.widths - 1, -1, -1):
            initial, stops = zeros(chart), _gather(blocks, level, width, initial)
    emit(chart, STOPS, 0, total(stops))
    emit_terminals(item, at)
    for k in range(blocks.moves):
        emit(chart, RULES, k, total(load(chart, RULE_SUMS + k * LANES)) * get(chart, WEIGHTS + k))
