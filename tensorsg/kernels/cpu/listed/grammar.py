"""A GRAMMAR's passes, a level of bispans at a time, as matrix products over the symbols.

With a row of F for each split's first child, and of S for its second, a bispan's P[B, C] is F' @ S.
A group of bispans has a row of P each, and applies all the rules of an orientation as P @ R'.
Going outside, P is computed again, so the chart holds only two vectors a bispan.

The products use the register tiles of `tiles.py` and not a BLAS, so they serve every algebra.
"""

from tensorsg.arrays import widen
from tensorsg.jit import helper, inline
from tensorsg.kernels.bispan import RULES, SPANS, TERMINALS
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.elements import Element, get, load, one, put, support, total, zeros
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.listed.layout import (
    GROUP,
    Item,
    add_live_splits,
    children,
    fits_leaf,
    inner,
    origin,
    outer,
    terminal,
    words,
)
from tensorsg.kernels.cpu.machine import prefetch, stopped
from tensorsg.kernels.cpu.parts import emit, emit_row, weight, weights
from tensorsg.kernels.cpu.tiles import add_outer, load_tile, put_tile, transposed, zero_tile

Matrix = tuple[int, int]
"""Its first cell, and the distance between its rows."""
_DEPTH = 64
"""Terms of a product that are summed at a time, so that their factors stay in the cache."""


@helper
def _multiply(
    chart: Chart, out: Matrix, a: Matrix, step: int, b: Matrix, sizes: tuple[int, ...], add: bool
) -> None:
    """out = a @ b, or with `add` out += a @ b, in whole tiles. The columns of `a` are `step` apart,
    and `sizes` are its rows, its columns and those of `b`."""
    rows, depth, columns = sizes
    for first in range(0, depth, _DEPTH):
        for column in range(0, columns, LANES):
            for row in range(0, rows, LANES):
                at, left, right = out[0] + row * out[1] + column, a[0] + row * a[1], b[0] + column
                tile = load_tile(chart, at, out[1]) if add or first else zero_tile(chart)
                for k in range(first, min(first + _DEPTH, depth)):
                    tile = add_outer(chart, tile, left + k * step, a[1], right + k * b[1])
                put_tile(chart, at, out[1], tile)


@helper
def _transpose(chart: Chart, out: Matrix, a: Matrix, rows: int, columns: int) -> None:
    for row in range(0, rows, LANES):
        for column in range(0, columns, LANES):
            tile = transposed(load_tile(chart, a[0] + row * a[1] + column, a[1]))
            put_tile(chart, out[0] + column * out[1] + row, out[1], tile)


@inline
def _copy(item: Item, to: int, vector: int) -> None:
    for k in range(0, item.at.width, LANES):
        put(item.chart, to + k, load(item.chart, vector + k))


@inline
def _add(item: Item, to: int, vector: int) -> None:
    for k in range(0, item.at.width, LANES):
        put(item.chart, to + k, load(item.chart, to + k) + load(item.chart, vector + k))


@helper
def _pad(chart: Chart, a: Matrix, rows: int) -> None:
    """Zero the rest of the last tiles: what was left there could raise the range flags."""
    for k in range(rows * a[1], (rows + LANES - 1 & -LANES) * a[1], LANES):
        put(chart, a[0] + k, zeros(chart))


@inline
def _lanes(left: int) -> int:
    """A bit for each of the next symbols, of which there are `left`."""
    return (1 << min(max(left, 0), LANES)) - 1


@inline
def _leaves(item: Item, s: int, a: int) -> Element:
    """The terminals of the next symbols from `a` on."""
    lanes, shift = _lanes(item.shape.symbols - a), item.gauge[0] * words(item, s)
    return weights(item.chart, TERMINALS, terminal(item, s) + a, lanes, shift)


@inline
def _span_weight(item: Item, s: int) -> Element:
    chart = item.chart
    return weight(chart, SPANS, origin(item, s), 0.0) if item.shape.has_spans else one(chart)


@inline
def _rules(item: Item, table: int, o: int) -> Matrix:
    """One orientation of a table `[A, (B, C)]`."""
    return table + o * item.at.width * item.at.pitch, item.at.pitch


@inline
def _by_children(item: Item, o: int) -> Matrix:
    return _rules(item, item.at.by_children, o)[0], item.at.width


@helper
def visit_rules(item: Item, counting: bool) -> None:
    """Read their weights, or emit their counts."""
    chart, at, symbols = item.chart, item.at, item.shape.symbols
    for o in range(2 if item.n + item.m > 1 else 0):
        for a in range(at.width):
            for b in range(symbols):
                first = ((o * symbols + min(a, symbols - 1)) * symbols + b) * symbols
                for c in range(0, symbols, LANES):
                    lanes = _lanes(symbols - c) if a < symbols else 0
                    cell = (o * at.width + a) * at.pitch + b * at.width + c
                    if counting:
                        through = load(chart, at.rules + cell) * load(chart, at.rule_sums + cell)
                        emit_row(chart, RULES, first + c, lanes, through)
                    else:
                        put(chart, at.rules + cell, weights(chart, RULES, first + c, lanes, 0.0))
                        put(chart, at.rule_sums + cell, zeros(chart))
        if not counting:
            rules = _rules(item, at.rules, o)
            _transpose(chart, _by_children(item, o), rules, at.width, symbols * at.width)


@inline
def _fill_products(item: Item, products: int, low: int, high: int) -> None:
    """P over these splits."""
    chart, width = item.chart, item.at.width
    for b in range(0, width, LANES):
        for c in range(0, width, LANES):
            tile = zero_tile(chart)
            for k in range(low, high):
                first, second = children(item, k)
                tile = add_outer(chart, tile, inner(item, first) + b, 1, inner(item, second) + c)
            put_tile(chart, products + b * width + c, width, tile)


@helper
def _next_group(item: Item, o: int, s: int, stop: int) -> tuple[int, int]:
    """Fill P and `item.group` with the live bispans from `s` on that have splits in this
    orientation. Returns how many it took, and where to go on."""
    count = listed = 0
    while s < stop and count < GROUP and listed <= item.count:
        end = add_live_splits(item, s, o, listed) if item.live[s] else listed
        if end > listed:
            _fill_products(item, item.at.products + count * item.at.pitch, listed, end)
            item.group[2 * count], item.group[2 * count + 1] = s, end
            count, listed = count + 1, end
        s += 1
    return count, stop if stopped(item.chart) else s


@helper
def inside_level(item: Item, start: int, stop: int) -> Element:
    """Fill the bispans from `start` to `stop`, and return the sum of their values."""
    chart, at, sums = item.chart, item.at, zeros(item.chart)
    products, heads = (at.products, at.pitch), (at.heads, at.width)
    for s in range(start, stop):
        put(chart, outer(item, s), _span_weight(item, s))  # until the outside pass needs the room
        item.live[s] = support(get(chart, outer(item, s)))
        for a in range(0, at.width, LANES):
            leaves = _leaves(item, s, a) if fits_leaf(item, s) else zeros(chart)
            put(chart, inner(item, s) + a, leaves)
    for o in range(2):
        s = start
        while s < stop:
            count, s = _next_group(item, o, s, stop)
            _pad(chart, products, count)
            sizes = count, item.shape.symbols * at.width, at.width
            _multiply(chart, heads, products, 1, _by_children(item, o), sizes, False)
            for k in range(count):
                _add(item, inner(item, item.group[2 * k]), at.heads + k * at.width)
    for s in range(start, stop):
        found = 0
        for a in range(inner(item, s), inner(item, s + 1), LANES):
            put(chart, a, get(chart, outer(item, s)) * load(chart, a))
            sums, found = sums + load(chart, a), found | support(load(chart, a))
        item.live[s] = found != 0
    return total(sums)


@helper
def _pass_down(item: Item, slopes: int, low: int, high: int) -> None:
    """From G, the outside value of a bispan's P, the first children of these splits get S @ G' and
    the second children F @ G."""
    chart, at, width = item.chart, item.at, item.at.width
    siblings, heads = (at.siblings, width), (at.heads, width)
    _transpose(chart, (at.flipped, width), (slopes, width), width, width)
    for first in range(low, high, GROUP):
        count = min(high - first, GROUP)
        for side in range(2):
            for k in range(count):
                pair = children(item, first + k)
                prefetch(chart, outer(item, pair[side]))
                _copy(item, at.siblings + k * width, inner(item, pair[1 - side]))
            _pad(chart, siblings, count)
            by = slopes if side else at.flipped, width
            _multiply(chart, heads, siblings, 1, by, (count, item.shape.symbols, width), False)
            for k in range(count):
                _add(item, outer(item, children(item, first + k)[side]), at.heads + k * width)


@helper
def _count(item: Item, s: int) -> bool:
    """Emit a bispan's counts, and multiply its outside vector by W. Returns whether it has any."""
    chart, own, through = item.chart, outer(item, s), zeros(item.chart)
    for a in range(0, item.at.width, LANES):
        through += load(chart, inner(item, s) + a) * load(chart, own + a)
    if not support(through):
        return False
    if item.shape.has_spans:
        emit(chart, SPANS, origin(item, s), total(through))
    scale = _span_weight(item, s)
    for a in range(0, item.at.width, LANES):
        put(chart, own + a, scale * load(chart, own + a))
        if fits_leaf(item, s):
            lanes, leaves = _lanes(item.shape.symbols - a), _leaves(item, s, a)
            emit_row(chart, TERMINALS, terminal(item, s) + a, lanes, load(chart, own + a) * leaves)
    return True


@helper
def outside_level(item: Item, start: int, stop: int) -> None:
    chart, at, symbols = item.chart, item.at, item.shape.symbols
    products, heads, pairs = (at.products, at.pitch), (at.heads, at.width), symbols * at.width
    for s in range(start, stop):
        item.live[s] = _count(item, s)
    for o in range(2):
        rules, sums, s = _rules(item, at.rules, o), _rules(item, at.rule_sums, o), start
        while s < stop:
            count, s = _next_group(item, o, s, stop)
            for k in range(count):
                _copy(item, at.heads + k * at.width, outer(item, item.group[2 * k]))
            _pad(chart, heads, count)
            _multiply(chart, sums, (at.heads, 1), at.width, products, (symbols, count, pairs), True)
            _multiply(chart, products, heads, 1, rules, (count, symbols, pairs), False)
            for k in range(count):
                low, high = item.group[2 * k - 1] if k else 0, item.group[2 * k + 1]
                _pass_down(item, at.products + k * at.pitch, low, widen(high))
