"""Where the bispan recurrence keeps things, in its chart and in its score tensors."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from tensorsg.jit import helper, inline
from tensorsg.kernels.bispan import ALIGNMENT, GRAMMAR, TREE, Shape, shape_of
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.lanes import LANES
from tensorsg.kernels.cpu.machine import view
from tensorsg.kernels.cpu.recurrence import Plan
from tensorsg.kernels.cpu.tiles import BLOCK
from tensorsg.kernels.cpu.triangles import Space
from tensorsg.kernels.problem import Problem, require_memory

LEAF = 5
"""The channel of ALIGNMENT's L; U's is the next."""
_CACHED_BLOCKS = 1280
NO_MASK = np.zeros((1, 0), np.bool_)


class Data(NamedTuple):
    shape: Shape
    src_lengths: np.ndarray
    tgt_lengths: np.ndarray
    masks: np.ndarray
    """`[B, cells]`, or `[1, cells]` for all items."""
    products: int
    """The length of the list of products."""


class Layout(NamedTuple):
    """An item's chart: ROOT's block, a block of zeros, scalars, working matrices, the spans."""

    rules: int
    """From here to `blocks`, fields are cells. Rule weights, by `rule_slot`."""
    rule_sums: int
    """Their outside values."""
    nulls: int
    """The weights of leaving each source word unaligned, then each target word."""
    null_sums: int
    heads: int
    """H[i, p]"""
    weights: int
    """From here on, fields are blocks. W if all spans share it, and two spare matrices."""
    sums: int
    """One matrix a symbol."""
    work: int
    """One matrix a symbol."""
    operators: int
    """L and F of `triangles.System`, then the four terms that each source position adds to them."""
    spans: int
    """For each source span: M_A, then P_t, then ALIGNMENT's L and U, then W unless it is shared."""
    channels: int
    """Matrices a span."""
    blocks: int


class Item(NamedTuple):
    chart: Chart
    space: Space
    shape: Shape
    at: Layout
    n: int
    m: int
    mask: int
    """An address."""
    gauge: np.ndarray
    """`[1]`: added to every score once for each word that it covers, to keep values near one."""


@inline
def _layout(shape: Shape, n: int, size: int) -> Layout:
    symbols, words = shape.symbols, shape.n + shape.m
    rules, rule_count = 2 * BLOCK, 2 if shape.flavour == ALIGNMENT else symbols * shape.products
    vary = shape.flavour != ALIGNMENT or shape.has_spans + shape.has_mask > 0
    nulls = rules + 2 * rule_count
    heads = nulls + 2 * words
    weights = (heads + (shape.n + 1) * (shape.m + 1)) // BLOCK + 1
    sums = weights + 3 * size
    operators = sums + 2 * symbols * size
    spans = operators + (0 if shape.flavour == ALIGNMENT else (4 * n + 6) * symbols**2 * size)
    channels = 2 if shape.flavour == TREE else symbols + shape.products
    channels += 2 * (shape.flavour == ALIGNMENT) + vary
    return Layout(
        rules=rules,
        rule_sums=rules + rule_count,
        nulls=nulls,
        null_sums=nulls + words,
        heads=heads,
        weights=weights,
        sums=sums,
        work=sums + symbols * size,
        operators=operators,
        spans=spans,
        channels=channels,
        blocks=spans + (n + 1) * (n + 2) // 2 * channels * size,
    )


def flat_mask(mask: Tensor) -> np.ndarray:
    if not mask.numel():
        return NO_MASK
    shared = mask[:1] if mask.stride(0) == 0 else mask
    require_memory(0 if shared.is_contiguous() else shared.nbytes, mask.device, "the mask")
    return shared.flatten(1).contiguous().numpy()


def plan(problem: Problem) -> Plan:
    shape = shape_of(problem)
    n, m = (x.contiguous().numpy() for x in problem.index[:2])
    longest, widest = max(n.tolist(), default=0), max(m.tolist(), default=0)
    side = widest // LANES + 1
    blocks = _layout.py_func(shape, longest, side * (side + 1) // 2).blocks  # type: ignore[attr-defined]
    products, corners = 2 * (longest + 1), (n + 2.0) * (m + 2.0)
    return Plan(
        data=Data(shape, n, m, flat_mask(problem.index[2]), products),
        cost=(shape.products / 36 * corners + 8) * corners * corners,
        cells=blocks * BLOCK,
        scratch=8 + 16 * products + 2 * blocks,
        degree=2 * (longest + 1) * (widest + 1) + shape.products + shape.symbols + 1,
        depth=3 * (longest + widest) + 4,
    )


@helper
def open_item(chart: Chart, data: Data, scratch: np.ndarray, b: int) -> Item:
    n, m = data.src_lengths[b], data.tgt_lengths[b]
    side = m // LANES + 1
    size = side * (side + 1) // 2
    at = _layout(data.shape, n, size)
    gauge = view(scratch, 0, 1, np.float64)
    products = view(scratch, 8, 2 * data.products, np.int64)
    flags = view(scratch, 8 + 16 * data.products, at.blocks, np.uint16)
    mask = np.int64(data.masks.ctypes.data) + min(b, len(data.masks) - 1) * data.masks.shape[1]
    space = Space(chart, flags, products, side, size, chunk=max(80 // size & ~1, 8))
    return Item(chart, space, data.shape, at, n, m, mask, gauge)


@inline
def columns_in_cache(item: Item) -> int:
    """How many span ends to visit together. Their spans stay in the second-level cache, and share
    one reading of each other span."""
    column = (item.n + 1) * item.space.size * min(item.shape.symbols, 2)
    return max(_CACHED_BLOCKS // column, 2)


@inline
def matrix(item: Item, i: int, j: int, channel: int) -> int:
    span = (j * (j + 1) >> 1) + i
    return item.at.spans + (span * item.at.channels + channel) * item.space.size


@inline
def weights_vary(item: Item) -> bool:
    """Whether W differs from one source span to the next."""
    return item.shape.flavour != ALIGNMENT or item.at.channels > LEAF + 2


@inline
def weights_of(item: Item, i: int, j: int) -> int:
    return matrix(item, i, j, item.at.channels - 1) if weights_vary(item) else item.at.weights


@inline
def product_channel(shape: Shape, t: int) -> int:
    """TREE has no rules to tell its two products apart, so it keeps their sum."""
    return 1 if shape.flavour == TREE else shape.symbols + t


@inline
def product_of(shape: Shape, t: int) -> tuple[bool, int, int]:
    """(inverted, B, C)"""
    if shape.flavour == GRAMMAR:
        first, second = divmod(t, shape.symbols)
        return first >= shape.symbols, first % shape.symbols, second
    return t == 1, 0, 1 + t if shape.flavour == ALIGNMENT else 0


@inline
def rule_slot(shape: Shape, symbol: int, t: int) -> int:
    """The offset in RULES of the rule that builds `symbol` from product `t`; -1 if none does."""
    if shape.flavour == ALIGNMENT:
        return -1 if symbol == 1 + t else t
    inverted, children = divmod(t, shape.symbols * shape.symbols)
    return (inverted * shape.symbols + symbol) * shape.symbols * shape.symbols + children


@inline
def span_offset(shape: Shape, i: int, j: int, p: int, q: int) -> int:
    return ((i * (shape.n + 1) + j) * (shape.m + 1) + p) * (shape.m + 1) + q


@inline
def terminal_offset(shape: Shape, i: int, p: int, a: int, c: int) -> int:
    """For GRAMMAR, that of symbol 0."""
    if shape.flavour == ALIGNMENT:
        return ((i * shape.m + p) * shape.src_phrase + a - 1) * shape.tgt_phrase + c - 1
    phrase = ((i * (shape.m + 1) + p) * (shape.src_phrase + 1) + a) * (shape.tgt_phrase + 1) + c
    return phrase * shape.symbols
