"""The outside pass of the bispan recurrence.

Each span gathers from its parents. Outside values are kept transposed, as lower triangles, which
turns every term into a plain product: if C = A @ B, then dA' = B @ dC' and dB' = dC' @ A. The
outside value of each P_t, and of L, overwrites its inside value.
"""

from tensorsg.jit import helper, inline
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
    rule_slot,
    span_offset,
    terminal_offset,
    weights_of,
)
from tensorsg.kernels.cpu.elements import Element, get, load, one, put, settled, support, zero
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.machine import stopped
from tensorsg.kernels.cpu.parts import emit, emit_row, weight
from tensorsg.kernels.cpu.tiles import BLOCK
from tensorsg.kernels.cpu.triangles import (
    LOWER_UPPER,
    UPPER_LOWER,
    System,
    add_scaled,
    alive,
    cell,
    clear,
    dot,
    hadamard,
    list_product,
    multiply,
    read,
    slot,
    solve,
    transpose,
    write,
)


@inline
def _add(item: Item, index: int, x: Element) -> None:
    put(item.chart, index, get(item.chart, index) + x)


@helper
def _gather(item: Item, i: int, j: int, symbol: int) -> None:
    """Add to a symbol's sums what it gets from parents with more source words."""
    shape, space, tree = item.shape, item.space, item.shape.flavour == TREE
    sums, wanted = item.at.sums + symbol * space.size, matrix(item, i, j, symbol)
    for t in range(1 if tree else shape.products):
        inverted, b, c = product_of(shape, t)
        channel = product_channel(shape, t)
        for leads in (True, False):  # whether this span is the first child in the source
            if symbol != (b if leads else c) or not cells.is_used(item, t):
                continue
            count = 0
            for end in range(j + 1 if leads else 0, item.n + 1 if leads else i):
                if leads:
                    parent, sibling = matrix(item, i, end, channel), matrix(item, j, end, c)
                else:
                    parent, sibling = matrix(item, end, j, channel), matrix(item, end, i, b)
                if not shape.has_mask or (alive(space, parent) and alive(space, sibling)):
                    count = list_product(space, count, sibling, parent)
            shapes = UPPER_LOWER if leads != inverted else LOWER_UPPER
            multiply(space, sums, count, UPPER_LOWER | LOWER_UPPER if tree else shapes, wanted)


@helper
def _seed(item: Item, i: int, seed: Element) -> None:
    """Add to the sums of the span (i, n) what they get from the root."""
    chart, shape, space, m = item.chart, item.shape, item.space, item.m
    if shape.flavour == ALIGNMENT:
        for p in range(m):
            where, head = cell(item.at.sums, m, p), get(chart, item.at.heads + i * (m + 1) + p)
            write(space, where, read(space, where) + seed * head)
    elif i == 0:
        for a in range(shape.symbols):
            value = seed
            if shape.flavour == GRAMMAR:
                value *= weight(chart, ROOTS, a, 0.0)
                emit(chart, ROOTS, a, value * read(space, cell(matrix(item, 0, item.n, a), 0, m)))
            write(space, cell(item.at.sums + a * space.size, m, 0), value)


@helper
def _emit_spans(item: Item, i: int, j: int) -> None:
    """Emit outside times inside, summed over the symbols; the outside values are in `work`."""
    chart, space, size = item.chart, item.space, item.space.size
    both, counts = item.at.weights + size, item.at.weights + 2 * size
    hadamard(space, counts, item.at.work, matrix(item, i, j, 0))
    for a in range(1, item.shape.symbols):
        hadamard(space, both, item.at.work + a * size, matrix(item, i, j, a))
        add_scaled(space, counts, both, one(chart))
    for high in range(space.side):
        for low in range(high + 1):
            block = counts + slot(low, high)
            for r in range(LANES if space.flags[block] else 0):
                row = load(chart, block * BLOCK + r * LANES)
                bits = support(row)
                if bits:
                    offset = span_offset(item.shape, i, j, low * LANES + r, high * LANES)
                    emit_row(chart, SPANS, offset, bits, row)


@helper
def _emit_terminals(item: Item, i: int, j: int) -> None:
    chart, shape, a = item.chart, item.shape, j - i
    for c in range(a == 0, shape.tgt_phrase + 1):
        for p in range(item.m + 1 - c):
            for symbol in range(shape.symbols):
                offset = terminal_offset(shape, i, p, a, c) + symbol
                leaf = weight(chart, TERMINALS, offset, item.gauge[0] * (a + c))
                above = read(item.space, cell(item.at.work + symbol * item.space.size, p, p + c))
                emit(chart, TERMINALS, offset, above * leaf)


@helper
def _release_nulls(item: Item, i: int, j: int, reached: bool) -> None:
    """The reverse of the inside pass's `_absorb_nulls`."""
    chart, shape, space, at, a = item.chart, item.shape, item.space, item.at, j - i
    leaves, trailed = matrix(item, i, j, LEAF), matrix(item, i, j, LEAF + 1)
    clear(space, leaves, 1)
    for symbol in range(shape.symbols if reached else 0):
        add_scaled(space, leaves, at.work + symbol * space.size, one(chart))
    if j < item.n:
        add_scaled(space, leaves, matrix(item, i, j + 1, LEAF), get(chart, at.nulls + j))
    _add(item, at.null_sums + j - 1, dot(space, leaves, matrix(item, i, j - 1, LEAF)))
    for p in range(item.m if a <= shape.src_phrase else 0):
        running = zero(chart)
        for q in range(item.m, p, -1):
            running += read(space, cell(leaves, p, q))
            if not support(running):
                continue
            if q - p <= shape.tgt_phrase:
                offset = terminal_offset(shape, i, p, a, q - p)
                leaf = weight(chart, TERMINALS, offset, item.gauge[0] * (a + q - p))
                emit(chart, TERMINALS, offset, running * leaf)
            word = item.n + q - 1
            _add(item, at.null_sums + word, running * read(space, cell(trailed, p, q - 1)))
            running = settled(running * get(chart, at.nulls + word))


@helper
def _descend(item: Item, i: int, j: int) -> None:
    """From a span's sums to its counts and the outside values of its products."""
    shape, space, at, size = item.shape, item.space, item.at, item.space.size
    spare, weights = at.weights + size, weights_of(item, i, j)
    if shape.flavour != ALIGNMENT:
        transpose(space, spare, weights)
        below, before = cells.combine_operators(item, i, j, True)
        # TREE's one product has the outside value that the solve finds, already transposed.
        out = matrix(item, i, j, 1) if shape.flavour == TREE else at.work
        solve(space, System(shape.symbols, out, at.sums, spare, before, below, True))
    for a in range(shape.symbols):
        transpose(space, at.work + a * size, at.sums + a * size)
    if shape.has_spans:
        _emit_spans(item, i, j)
    if shape.flavour == TREE:
        return
    for a in range(shape.symbols):
        hadamard(space, at.work + a * size, at.work + a * size, weights)
    for t in range(shape.products):
        product = matrix(item, i, j, shape.symbols + t)
        clear(space, spare, 1)
        for a in range(shape.symbols):
            factor = cells.rule(item, a, t)
            add_scaled(space, spare, at.work + a * size, factor)
            if shape.has_rules and support(factor):
                share = dot(space, at.work + a * size, product)
                _add(item, at.rule_sums + rule_slot(shape, a, t), share)
        transpose(space, product, spare)
    if shape.flavour == GRAMMAR and j - i <= shape.src_phrase:
        _emit_terminals(item, i, j)


@helper
def _emit_nulls(item: Item, seed: Element) -> None:
    """Add the unaligned words that come before the first links, and emit them all."""
    chart, space, at, n, m = item.chart, item.space, item.at, item.n, item.m
    for p in range(m, -1, -1):
        for i in range(n, -1, -1):  # H's outside value overwrites it
            here = at.heads + i * (m + 1) + p
            above = (
                seed if i == n and p == m else seed * read(space, cell(matrix(item, i, n, 0), p, m))
            )
            if i < n:
                _add(item, at.null_sums + i, get(chart, here + m + 1) * get(chart, here))
                above += get(chart, here + m + 1) * get(chart, at.nulls + i)
            if i == 0 and p < m:
                _add(item, at.null_sums + n + p, get(chart, here + 1) * get(chart, here))
                above += get(chart, here + 1) * get(chart, at.nulls + n + p)
            put(chart, here, above)
    for w in range(n + m):
        k, offset = (SRC_NULL, w) if w < n else (TGT_NULL, w - n)
        emit(chart, k, offset, get(chart, at.null_sums + w) * get(chart, at.nulls + w))


@helper
def _visit(item: Item, i: int, j: int, seed: Element) -> None:
    shape, space, reached = item.shape, item.space, False
    clear(space, item.at.sums, shape.symbols)
    for a in range(shape.symbols):
        if alive(space, matrix(item, i, j, a)):
            _gather(item, i, j, a)
            reached = True
    if reached:
        if j == item.n:
            _seed(item, i, seed)
        _descend(item, i, j)
    else:
        products = product_channel(shape, shape.products - 1) + 1 - shape.symbols
        clear(space, matrix(item, i, j, shape.symbols), products)
    if shape.flavour == ALIGNMENT:
        _release_nulls(item, i, j, reached)


@helper
def outside(item: Item, seed: Element) -> None:
    chart, shape, at = item.chart, item.shape, item.at
    aligning = shape.flavour == ALIGNMENT
    for index in range(at.rule_sums, at.nulls):
        put(chart, index, zero(chart))
    for index in range(at.null_sums, at.heads):
        put(chart, index, zero(chart))
    if shape.flavour == TREE and item.n + item.m == 0:
        emit(chart, SPANS, 0, seed * weight(chart, SPANS, 0, 0.0))
    step = columns_in_cache(item)
    for last in range(item.n, -1, -step):
        for i in range(last + 1):
            if stopped(chart):
                return
            for j in range(last, max(last - step, i + aligning - 1), -1):
                _visit(item, i, j, seed)
    for r in range(at.nulls - at.rule_sums if shape.has_rules else 0):
        emit(chart, RULES, r, get(chart, at.rule_sums + r) * get(chart, at.rules + r))
    if aligning:
        _emit_nulls(item, seed)
