# mypy: allow-untyped-defs, allow-untyped-calls
"""Where the bispan recurrence keeps things on Triton, and how it reads its scores."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import triton.language as tl

from tensorsg.kernels import bispan
from tensorsg.kernels.gpu import blocks
from tensorsg.kernels.gpu.chart import floats, mask, score
from tensorsg.kernels.gpu.launches import constant, helper
from tensorsg.kernels.gpu.semirings import SCALED, Arithmetic, kept, one

TREE, GRAMMAR, ALIGNMENT = map(constant, (bispan.TREE, bispan.GRAMMAR, bispan.ALIGNMENT))
RULES, ROOTS, SPANS, SRC_NULL, TGT_NULL = map(
    constant, (bispan.RULES, bispan.ROOTS, bispan.SPANS, bispan.SRC_NULL, bispan.TGT_NULL)
)
GAUGE, PARTIALS, LEAVES, RUNS = map(constant, range(1, 5))
"""The regions after `blocks.SLOTS`. Only ALIGNMENT has the last two."""
NODES = constant(3)
"""GRAMMAR's region in their place: each span score's count, in one part for each tile."""
SIDE = constant(16)
"""Of a block of target positions."""
PARENT, FIRST, SECOND = map(constant, range(3))
"""The role of the cell that a sum is for: inside the parent's, and outside a child's."""


@dataclass(frozen=True, kw_only=True)
class Constants(Arithmetic):
    flavour: int
    symbols: int
    src_phrase: int
    tgt_phrase: int
    has_rules: bool
    has_spans: bool
    has_mask: bool
    lanes: int
    """How many blocks a program fills at once."""
    splits: int
    """How many splits go into one product."""
    direct: bool
    """Whether each lane loads the entries that AMD's matrix unit wants from it. Otherwise loads
    are wide, and pass through shared memory."""
    tile: int
    """GRAMMAR: the symbols in a block."""
    listed: bool = False
    """Whether the cells are those of `lists.py`."""

    @property
    def tiles(self) -> int:
        return -(-self.symbols // self.tile)

    @property
    def channels(self) -> int:
        return 5 if self.flavour == bispan.ALIGNMENT else 2


class Cells(NamedTuple):
    """A cell in each lane. Lanes past the last cell repeat it, and are not `counted`."""

    i: Any
    j: Any
    p: Any
    q: Any
    number: Any
    span: Any
    """The offset in the span scores."""
    counted: Any


class Block(NamedTuple):
    """The cells of source span (i, j) whose p is in the Pth 16 positions, and q in the Qth."""

    i: Any
    j: Any
    P: Any
    Q: Any


@helper
def triangle(low, high):
    return (high * (high + 1) >> 1) + low


@helper
def block_number(item, i, j, P, Q):
    return triangle(i, j) * triangle(0, item.M // SIDE + 1) + triangle(P, Q)


@helper
def slot(item, channel, i, j, P, Q, K: tl.constexpr):
    return 1 + block_number(item, i, j, P, Q) * K.channels + channel


@helper
def within():
    """Each entry's offset in its block."""
    return tl.arange(0, SIDE)[:, None] * SIDE + tl.arange(0, SIDE)[None, :]


@helper
def ends(P, Q):
    return P * SIDE + tl.arange(0, SIDE)[:, None], Q * SIDE + tl.arange(0, SIDE)[None, :]


@helper
def cell(item, channel, i, j, p, q, live, K: tl.constexpr):
    """Single entries of the chart of TREE or ALIGNMENT."""
    which = tl.where(live, slot(item, channel, i, j, p // SIDE, q // SIDE, K), 0)
    return blocks.entries(item, which, which * (SIDE * SIDE) + (p & 15) * SIDE + (q & 15), K)


@helper
def span(item, i, j, p, q):
    """The offset in the span scores and in the mask."""
    return ((i * (item.N + 1) + j) * (item.M + 1) + p) * (item.M + 1) + q


@helper
def allowed(item, i, j, p, q, K: tl.constexpr):
    """Whether a cell of a source span of the item may be a node."""
    if K.flavour == ALIGNMENT:
        wide = (p < q) & (i < j)
    else:
        wide = (p <= q) & ((i < j) | (p < q) | (item.n + item.m + K.flavour == TREE))
    live = mask(wide & (q <= item.m))
    return (
        live & (tl.load(item.extra + span(item, i, j, p, q), live, 0) != 0) if K.has_mask else live
    )


@helper
def weight(item, i, j, p, q, live, K: tl.constexpr):
    """W, which is zero where the cell is not live."""
    if K.has_spans:
        w = score(item, item.starts[SPANS] + span(item, i, j, p, q), live, K)
    else:
        w = kept(live, one((), K), K)
    return w


@helper
def orientation(item, which, K: tl.constexpr):
    at = item.starts[RULES] + which
    return score(item, at, at >= 0, K) if K.has_rules else one((), K)


@helper
def terminal(item, i, p, a, c, K: tl.constexpr):
    """The offset of a terminal; for GRAMMAR, that of symbol 0."""
    if K.flavour == ALIGNMENT:
        at = ((i * item.M + p) * K.src_phrase + a - 1) * K.tgt_phrase + c - 1
    else:
        at = ((i * (item.M + 1) + p) * (K.src_phrase + 1) + a) * (K.tgt_phrase + 1) + c
        at *= K.symbols
    return at


@helper
def shift(item, p, q, K: tl.constexpr):
    """The bits that the gauge adds to a leaf for covering the target words from p to q."""
    if K.mode == SCALED:
        sums = floats(item.chart + item.regions[GAUGE])
        bits = tl.load(sums + tl.minimum(p, item.m)) - tl.load(sums + tl.minimum(q, item.m))
    else:
        bits = tl.full((), 0.0, tl.float32)
    return bits
