# mypy: allow-untyped-defs, allow-untyped-calls
"""Listed cells and their splits, from `kernels.listed.plan_of`. A cell's number is its row there.

`item.index` is the plan's table and `item.extra` its header.
"""

import triton.language as tl

from tensorsg.kernels import listed
from tensorsg.kernels.gpu.bispan.layout import FIRST, PARENT, SECOND, Cells
from tensorsg.kernels.gpu.chart import mask, offset
from tensorsg.kernels.gpu.launches import constant, helper

_ORIGIN, _BEGIN, _PLACE, _END, _OTHER, _MEMBER = map(
    constant, (listed.ORIGIN, listed.BEGIN, listed.PLACE, listed.END, listed.OTHER, listed.MEMBER)
)
_ROWS, _COUNT, _STEP, _LEVELS = map(
    constant, (listed.ROWS, listed.COUNT, listed.STEP, listed.LEVELS)
)


@helper
def _look(item, column, row):
    return offset(item, item.index + tl.load(item.extra + _ROWS).to(tl.int64) * column + row)


@helper
def count(item):
    return tl.load(item.extra + _COUNT)


@helper
def start(item, words):
    """The first cell that has at least so many."""
    return tl.load(item.extra + _LEVELS + words)


@helper
def cell(item, s, counted):
    i, j, p, q = _look(item, 0, s), _look(item, 1, s), _look(item, 2, s), _look(item, 3, s)
    return Cells(i, j, p, q, s, _look(item, _ORIGIN, s), counted)


@helper
def cells(item, first, end, K: tl.constexpr):
    s = first + tl.arange(0, K.lanes)[:, None]
    return cell(item, tl.minimum(s, end - 1), s < end)


@helper
def root(item):
    """The last cell, and whether it is the whole pair."""
    last = cell(item, tl.maximum(count(item) - 1, 0), 0)
    return last.number, (last.i >= 0) & (last.j - last.i + last.q - last.p == item.n + item.m)


@helper
def _candidates(item, s, ROLE: tl.constexpr, inverted):
    """Which of a cell's lists has them, the cell's place in it, and where they begin and end."""
    which = 2 * inverted + (1 if ROLE == SECOND else 0)
    place = _look(item, _PLACE + which, s)
    if ROLE == FIRST:
        low, high = place + 1, _look(item, _END + which, s)
    else:
        low, high = _look(item, _BEGIN + which, s), place
    return which, place, low, high


@helper
def degree(item, s, ROLE: tl.constexpr, inverted):
    """How many cells could be a parent's first child, or a child's parent."""
    _which, _place, low, high = _candidates(item, s, ROLE, inverted)
    return high - low


@helper
def relatives(item, s, ROLE: tl.constexpr, inverted, e, live):
    """Candidate e, the third cell of its split, and whether that is listed.

    The third cell shares the parent's other corner. It is found there by halving.
    """
    which, place, low, _high = _candidates(item, s, ROLE, inverted)
    entry = tl.where(live, low + e, place)
    candidate = _look(item, _MEMBER + which, entry)
    parent = s + 0 * entry if ROLE == PARENT else candidate
    middle = _look(item, _OTHER + which, entry if ROLE == PARENT else place)
    which ^= 1
    at, last = _look(item, _BEGIN + which, parent), _look(item, _END + which, parent) - 1
    step = tl.load(item.extra + _STEP)
    while step > 0:
        further = tl.minimum(at + step, last)
        at, step = tl.where(_look(item, _OTHER + which, further) <= middle, further, at), step >> 1
    found = mask(live) & (_look(item, _OTHER + which, at) == middle)
    return candidate, _look(item, _MEMBER + which, at), found
