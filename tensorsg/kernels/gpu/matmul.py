# mypy: allow-untyped-defs, allow-untyped-calls
"""Matrix products in the log and max semirings, on `a[B, n, k]` and `b[B, k, m]`.

A program owns a tile of the result and sweeps k with `blocks.dot`. Both operands are laid out with
k first, so that their loads coalesce. For float32 the first try is in SCALED mode, on exponentials
scaled by the largest of each row and column. If that may have lost an entry of the tile, and always
for float64, the program sums in LOG mode.
"""

import dataclasses
import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from tensorsg.kernels.gpu import blocks, launches
from tensorsg.kernels.gpu.launches import constant, helper
from tensorsg.kernels.gpu.semirings import LOG, NOTHING, SCALED, Arithmetic, Value, power, zero

_BEST, _LOG, _SHARES = map(constant, range(3))
_RANGE = constant(25.0)
"""A scaled sum under exp(-_RANGE) is not trusted to float32."""
_SIDE, _EXACT_DEPTH = constant(32), constant(2)


@helper
def _best(left, right, inner):
    """Each side is (scores, weights, stride, live), with a row for each row or column."""
    where = tl.full((_SIDE, _SIDE), 0, tl.int32)
    best = tl.full((_SIDE, _SIDE), NOTHING, left[0].dtype.element_ty)
    for k in range(inner):
        row = tl.load(left[0] + k * left[2], left[3], 0.0)
        term = row + tl.trans(tl.load(right[0] + k * right[2], right[3], 0.0))
        wins = (term > best) | (term != term)
        best, where = tl.where(wins, term, best), tl.where(wins, k, where)
    return where.to(tl.float64)


@helper
def _operand(side, start, inner, DEPTH: tl.constexpr, TASK: tl.constexpr):
    """Scores and weights, for `DEPTH` values of k from `start` on."""
    scores, weights, stride, live = side
    k = start + tl.arange(0, DEPTH)[None, :]
    live &= k < inner
    weight = tl.load(weights + k * stride, live, 0.0) if TASK == _SHARES else 1.0
    return tl.load(scores + k * stride, live, NOTHING), weight


@helper
def _in_logs(side, start, inner, TASK: tl.constexpr, K: tl.constexpr):
    e, weight = _operand(side, start, inner, _EXACT_DEPTH, TASK)
    x = (tl.full(e.shape, 1.0, K.weight) * weight).to(K.weight)
    return Value(x, tl.where(e == NOTHING, K.none, e.to(tl.float64)), x)


@helper
def _exact(left, right, shift, inner, TASK: tl.constexpr, K: tl.constexpr):
    sums = zero((_SIDE, _SIDE), K)
    for k in range(0, inner, _EXACT_DEPTH):
        a, b = _in_logs(left, k, inner, TASK, K), _in_logs(right, k, inner, TASK, K)
        sums = blocks.dot(sums, a, b, K)
    e = tl.where(sums.e < K.none / 2, NOTHING, sums.e)
    return e + tl.log(sums.x) if TASK == _LOG else (sums.x * power(e + shift, K)).to(tl.float64)


@helper
def _largest(side, inner):
    top = tl.full((_SIDE, _SIDE), NOTHING, side[0].dtype.element_ty)
    for k in range(0, inner, _SIDE):
        top = tl.maximum(top, _operand(side, k, inner, _SIDE, _LOG)[0])
    return tl.max(top, 1, keep_dims=True)


@helper
def _scaled(side, top, start, inner, TASK: tl.constexpr):
    e, weight = _operand(side, start, inner, _SIDE, TASK)
    x = tl.exp((e - tl.where(top > NOTHING, top, 0.0)).to(tl.float32)) * weight
    return Value(x, top, x)


@helper
def _first_try(left, right, shift, inner, TASK: tl.constexpr, K: tl.constexpr):
    """The result, and which of its entries cannot be trusted."""
    rows, columns = _largest(left, inner), _largest(right, inner)
    sums = blocks.no_sum((_SIDE, _SIDE), (), K)
    for k in range(0, inner, _SIDE):
        a, b = _scaled(left, rows, k, inner, TASK), _scaled(right, columns, k, inner, TASK)
        sums = blocks.dot(sums, a, b, K)
    scale = rows.to(tl.float64) + tl.trans(columns).to(tl.float64) + shift
    if TASK == _LOG:
        result = tl.log(sums.x).to(tl.float64)
        lost = (result < -_RANGE) & (scale > NOTHING)
        result += scale
    else:
        result, lost = (sums.x * tl.exp(scale.to(tl.float32))).to(tl.float64), scale > _RANGE
    return result, lost


@triton.jit(do_not_specialize=("n", "m", "inner"))
def product(
    x, y, z, u, v, out, n, m, inner, TASK: tl.constexpr, FAST: tl.constexpr, K: tl.constexpr,
    maxnreg: tl.constexpr,
):  # fmt: skip
    """Over k: the argmax or logsumexp of x[k,i] + y[k,j], or the sum of u v exp(x + y + z[i,j])."""
    program, lane = tl.program_id(0).to(tl.int64), tl.arange(0, _SIDE)
    down, across = tl.cdiv(n, _SIDE), tl.cdiv(m, _SIDE)
    item = program // across // down
    i, j = program // across % down * _SIDE + lane[:, None], program % across * _SIDE + lane
    n, m = n.to(tl.int64), m.to(tl.int64)
    rows, columns = item * inner * n + i, item * inner * m + j[:, None]
    left, right = (x + rows, u + rows, n, i < n), (y + columns, v + columns, m, j[:, None] < m)
    entry, live = (item * n + i) * m + j[None, :], (i < n) & (j[None, :] < m)

    shift = tl.load(z + entry, live, 0.0).to(tl.float64) if TASK == _SHARES else 0.0
    if TASK == _BEST:
        result = _best(left, right, inner)
    elif K.double:
        result = _exact(left, right, shift, inner, TASK, K)
    else:
        result, lost = _first_try(left, right, shift, inner, TASK, FAST)
        if tl.max((lost & live).to(tl.int32)) > 0:
            result = _exact(left, right, shift, inner, TASK, K)
    tl.store(out + entry, result, live)


def _launch(task: int, like: Tensor, x: Tensor, y: Tensor, *zuv: Tensor) -> Tensor:
    (batch, inner, n), m = x.shape, y.shape[2]
    out = launches.fresh((batch, n, m), torch.float64, x.device)
    tensors = [t.contiguous() for t in (x, y, *zuv)]
    tensors += [out] * (5 - len(tensors))
    grid = (batch * triton.cdiv(n, int(_SIDE)) * triton.cdiv(m, int(_SIDE)),)
    exact = Arithmetic(mode=int(LOG), double=like.dtype == torch.float64)
    fast = dataclasses.replace(exact, mode=int(SCALED), precision=launches.precision(x.device))
    with launches.on(x.device):
        launches.launch(
            product,
            grid,
            *tensors,
            out,
            n,
            m,
            inner,
            TASK=int(task),
            FAST=fast,
            K=exact,
            num_warps=8,
        )
    return out


def log_product(a: Tensor, b: Tensor) -> Tensor:
    """`logsumexp` over k of `a[i, k] + b[k, j]`, in float64."""
    return _launch(_LOG, a, a.mT, b)


def best_terms(a: Tensor, b: Tensor) -> Tensor:
    """The first k that maximises `a[i, k] + b[k, j]`, or one that makes it NaN."""
    return _launch(_BEST, a, a.mT, b).long()


def shares(
    scores: Sequence[Tensor], weights: Sequence[Tensor | None], wanted: Sequence[bool]
) -> list[Tensor]:
    """See `tensorsg.ops.products.shares`. Each result gathers along the axis that it lacks."""
    a, b, c = scores
    c = torch.where(c == -math.inf, c, -c)
    u, v, g = (
        a.new_ones(x.shape) if w is None else w for x, w in zip(scores, weights, strict=True)
    )
    roles = [(c.mT, b.mT, a, g.mT, v.mT), (a, c, b, u, g), (a.mT, b, c, u.mT, v)]
    return [
        _launch(_SHARES, a, *role).to(a.dtype) if want else a.new_empty(0)
        for role, want in zip(roles, wanted, strict=True)
    ]
