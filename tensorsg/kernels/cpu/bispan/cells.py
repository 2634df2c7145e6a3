"""What the inside and the outside pass both do in a source span."""

from tensorsg.jit import helper, inline
from tensorsg.kernels.bispan import ALIGNMENT, SPANS
from tensorsg.kernels.cpu.bispan.layout import Item, rule_slot, span_offset, weights_of
from tensorsg.kernels.cpu.elements import Element, get, keep, one, put, spread, support, zero, zeros
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.parts import true_bits, weights
from tensorsg.kernels.cpu.tiles import BLOCK
from tensorsg.kernels.cpu.triangles import add_scaled, clear, row_flags, slot

BELOW, BEFORE = range(2)
"""An empty-source child that follows its sibling in the target adds to F, else to L."""


@inline
def rule(item: Item, symbol: int, t: int) -> Element:
    where = rule_slot(item.shape, symbol, t)
    return zero(item.chart) if where < 0 else get(item.chart, item.at.rules + where)


@helper
def is_used(item: Item, t: int) -> bool:
    """Whether any rule builds on product `t`."""
    found = 0
    for symbol in range(item.shape.symbols):
        found |= support(rule(item, symbol, t))
    return found != 0


@inline
def lanes_between(low: int, high: int) -> int:
    """A bit for each lane from `low` to `high`, both included; either may lie outside a row."""
    return (1 << min(max(high + 1, 0), LANES)) - 1 & -1 << min(max(low, 0), LANES)


@helper
def weigh(item: Item, i: int, j: int) -> None:
    """Set W: the span scores, and zero for cells that do not exist or are masked."""
    chart, shape, side = item.chart, item.shape, item.space.side
    narrowest = 1 if i == j or shape.flavour == ALIGNMENT else 0
    for high in range(side):
        for low in range(high + 1):
            block, found, first = weights_of(item, i, j) + slot(low, high), 0, high * LANES
            for r in range(LANES):
                p = low * LANES + r
                offset = span_offset(shape, i, j, p, first)
                bits = lanes_between(p + narrowest - first, item.m - first)
                if shape.has_mask and bits:
                    bits = true_bits(chart, item.mask, offset, bits)
                if not bits:
                    row = zeros(chart)
                elif shape.has_spans:
                    row = weights(chart, SPANS, offset, bits, 0.0)
                else:
                    row = keep(spread(one(chart)), bits)
                put(chart, block * BLOCK + r * LANES, row)
                found |= row_flags(row, r)
            item.space.flags[block] = found


@inline
def operator(item: Item, position: int, second: bool, side: int) -> int:
    """What the empty-source cells at `position` add to L or F as a first or second child."""
    which = 2 + 4 * position + 2 * second + side
    return item.at.operators + which * item.shape.symbols**2 * item.space.size


@helper
def combine_operators(item: Item, i: int, j: int, swap: bool) -> tuple[int, int]:
    """Set L and F for the span (i, j) and return them; with `swap`, L_ba and F_ba."""
    space, symbols = item.space, item.shape.symbols
    clear(space, item.at.operators, 2 * symbols**2)
    for side in range(2):
        first, second = operator(item, i, False, side), operator(item, j, True, side)
        for a in range(symbols):
            for b in range(symbols):
                out = item.at.operators + ((side * symbols + a) * symbols + b) * space.size
                term = (b * symbols + a if swap else a * symbols + b) * space.size
                add_scaled(space, out, first + term, one(item.chart))
                add_scaled(space, out, second + term, one(item.chart))
    return item.at.operators, item.at.operators + symbols**2 * space.size
