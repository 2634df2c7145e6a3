"""Matrix products in the log and max semirings, on `a[B, n, k]` and `b[B, k, m]`.

The log product is a GEMM of exponentials, with each row of `a` and column of `b` scaled by its
largest. An entry whose sum is too small to trust is *lost*, and a compiled loop redoes it in log
space. If float32 loses many, the GEMM is first tried again in float64.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorsg.jit import inline, kernel
from tensorsg.kernels.cpu.machine import take_ticket
from tensorsg.kernels.cpu.threads import NO_TICKETS, in_threads

_CACHED = 2**18
"""Items are taken together up to this many numbers, whose temporaries stay in the cache."""
_MANY_LOST = 0.05
_NEGLIGIBLE = 45.0
"""A term this far below its sum is under float64's precision."""
_TERMS_A_THREAD = 2**21
_LONG_TERMS = 2**28
_NO_NAN = {"nnan", "nsz"}
"""Lets maxima vectorise. An entry with a NaN or +inf term is NaN, so it is never lost."""


def _smallest(dtype: torch.dtype) -> float:
    """Smaller factors become zero, so that no product is a slow subnormal number."""
    return 2 * math.sqrt(torch.finfo(dtype).tiny)


def _trusted(dtype: torch.dtype, terms: int) -> float:
    """The least sum that the factors which became zero cannot have changed."""
    return 4 * terms * _smallest(dtype) / torch.finfo(dtype).eps


def _dtypes(a: Tensor) -> tuple[torch.dtype, ...]:
    rounds = torch.backends.mkldnn.matmul.fp32_precision not in ("none", "ieee")  # type: ignore[attr-defined]
    return (torch.float64,) if a.dtype == torch.float64 or rounds else (a.dtype, torch.float64)


def _pieces(a: Tensor, b: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Some items at a time, with the largest of each row of `a` and of each column of `b`."""
    (batch, n, k), m = a.shape, b.shape[2]
    step = max(1, _CACHED // (n * k + k * m + n * m))
    for start in range(0, batch, step):
        items = slice(start, start + step)
        yield items, a[items].amax(2, keepdim=True), b[items].amax(1, keepdim=True)


def _scaled(x: Tensor, top: Tensor, dtype: torch.dtype) -> Tensor:
    gap = x - top.to(dtype).masked_fill(top == -math.inf, 0)
    gap.clamp_(min=math.log(_smallest(dtype)) - 1)
    return torch.threshold_(gap.exp_(), _smallest(dtype), 0)


def _run(work: Callable[..., None], tickets: int, terms: int, *args: Any) -> None:
    counter = np.zeros(1, np.int64)
    threads = max(1, min(torch.get_num_threads(), tickets, terms // _TERMS_A_THREAD))
    long = terms > _LONG_TERMS
    in_threads(lambda: work(counter, *args), threads, lambda: counter.fill(NO_TICKETS), long)


def _array(x: Tensor, dtype: torch.dtype = torch.float64) -> np.ndarray:
    return x.detach().to(dtype, memory_format=torch.contiguous_format).contiguous().numpy()


@inline
def _window(row: np.ndarray, column: np.ndarray, floor: float) -> tuple[int, int]:
    """The range of the terms above `floor`. In an entry that was lost they are mostly few."""
    first, last = len(row), -1
    for k in range(len(row)):
        above = row[k] + column[k] > floor
        first, last = min(first, k if above else len(row)), max(last, k if above else -1)
    return first, last + 1


@kernel("the log matrix product", fastmath=_NO_NAN)
def _redo_sums(
    tickets: np.ndarray, a: np.ndarray, columns: np.ndarray, lost: np.ndarray, c: np.ndarray
) -> None:
    while True:
        item, i = divmod(take_ticket(tickets), a.shape[1])
        if item >= len(a):
            return
        row = a[item, i]
        for j in range(lost.shape[2]):
            if lost[item, i, j]:
                column, top, total = columns[item, j], -math.inf, 0.0
                for k in range(len(row)):
                    term = row[k] + column[k]
                    top = term if term > top else top
                if top > -math.inf:
                    start, stop = _window(row, column, top - _NEGLIGIBLE)
                    for k in range(start, stop if stop - start > 1 else start):
                        if row[k] + column[k] > top - _NEGLIGIBLE:
                            total += math.exp(row[k] + column[k] - top)
                c[item, i, j] = top + math.log(total) if total else top


@kernel(fastmath=_NO_NAN)
def _redo_shares(
    tickets: np.ndarray,
    scores: tuple[np.ndarray, ...],
    weights: tuple[np.ndarray, ...],
    lost: np.ndarray,
    results: tuple[np.ndarray, ...],
) -> None:
    """Add the lost entries' terms. The second of each triple is transposed."""
    (a, columns, c), (u, v, g), (to_a, to_columns, to_c) = scores, weights, results
    while True:
        item = take_ticket(tickets)
        if item >= len(a):
            return
        for i in range(lost.shape[1]):
            for j in range(lost.shape[2]):
                if lost[item, i, j]:
                    row, column, total = a[item, i], columns[item, j], c[item, i, j]
                    start, stop = _window(row, column, np.nextafter(total - _NEGLIGIBLE, -math.inf))
                    for k in range(start, stop):
                        if row[k] + column[k] >= total - _NEGLIGIBLE:
                            share = math.exp(row[k] + column[k] - total)
                            to_a[item, i, k] += share * v[item, j, k] * g[item, i, j]
                            to_columns[item, j, k] += share * u[item, i, k] * g[item, i, j]
                            to_c[item, i, j] += share * u[item, i, k] * v[item, j, k]


def log_product(a: Tensor, b: Tensor) -> Tensor:
    """`logsumexp` over k of `a[i, k] + b[k, j]`, in float64."""
    c = a.new_empty(*a.shape[:2], b.shape[2], dtype=torch.float64)
    lost = torch.from_numpy(np.zeros(c.shape, np.bool_))
    for items, rows, columns in _pieces(a, b):
        for dtype in _dtypes(a):
            sums = _scaled(a[items], rows, dtype) @ _scaled(b[items], columns, dtype)
            trusted = _trusted(dtype, a.shape[2])
            if sums.amin() >= trusted:
                lost[items] = False
                break
            lost[items] = (sums < trusted) & (rows > -math.inf) & (columns > -math.inf)
            if lost[items].count_nonzero() <= _MANY_LOST * sums.numel():
                break
        c[items].copy_(sums.log_()).add_(rows).add_(columns)
    if count := np.count_nonzero(lost.numpy()):
        arrays = _array(a), _array(b.mT), lost.numpy(), c.numpy()
        _run(_redo_sums, len(a) * a.shape[1], int(count) * a.shape[2], *arrays)
    return c


def shares(
    scores: Sequence[Tensor], weights: Sequence[Tensor | None], wanted: Sequence[bool]
) -> list[Tensor]:
    """See `tensorsg.ops.products.shares`."""
    a, b, c = scores
    results = [a.new_empty(x.shape if want else 0) for x, want in zip(scores, wanted, strict=True)]
    lost = torch.from_numpy(np.zeros(c.shape, np.bool_))
    for items, rows, columns in _pieces(a, b):
        gap = (rows - c[items]).add_(columns)
        for dtype in _dtypes(a):
            limit = -math.log(_trusted(dtype, a.shape[2]))
            if sound := bool(gap.amax() <= limit):
                lost[items] = False
                break
            lost[items] = (gap > limit) & (c[items] > -math.inf)
            if lost[items].count_nonzero() <= _MANY_LOST * gap.numel():
                break
        if not sound:
            gap.masked_fill_(lost[items] | (c[items] == -math.inf), -math.inf)
        bare = (
            _scaled(a[items], rows, dtype),
            _scaled(b[items], columns, dtype),
            gap.to(dtype).exp_(),
        )
        x, y, z = (e if w is None else e * w[items] for e, w in zip(bare, weights, strict=True))
        for k, (left, right) in enumerate([(z, y.mT), (x.mT, z), (x, y)]):
            if wanted[k]:
                torch.mul(left @ right, bare[k], out=results[k][items])
    if count := np.count_nonzero(lost.numpy()):
        _add_lost_shares(scores, weights, results, lost, int(count))
    return results


def _add_lost_shares(
    scores: Sequence[Tensor],
    weights: Sequence[Tensor | None],
    results: Sequence[Tensor],
    lost: Tensor,
    count: int,
) -> None:
    def arrays(a: Tensor, b: Tensor, c: Tensor) -> tuple[np.ndarray, ...]:
        return _array(a), _array(b.mT), _array(c)

    given = arrays(*scores)
    factors = (torch.ones_like(x) if w is None else w for x, w in zip(scores, weights, strict=True))
    extra = tuple(np.zeros(x.shape) for x in given)
    terms = count * scores[0].shape[2]
    _run(_redo_shares, len(lost), terms, given, arrays(*factors), lost.numpy(), extra)
    for result, more in zip(results, (extra[0], extra[1].swapaxes(1, 2), extra[2]), strict=True):
        if result.numel():
            result.add_(torch.from_numpy(more))


@inline
def _better(term: float, k: int, best: float, where: Any) -> tuple[float, Any]:
    """NaN beats everything."""
    wins = (term > best) | (term != term)
    return (term if wins else best), (np.int32(k) if wins else where)


@kernel("the max matrix product")
def _best_terms(tickets: np.ndarray, a: np.ndarray, b: np.ndarray, found: np.ndarray) -> None:
    best, where = np.empty(b.shape[2], a.dtype), np.empty(b.shape[2], np.int32)
    last = a.shape[2] - 1
    while True:
        item, i = divmod(take_ticket(tickets), a.shape[1])
        if item >= len(a):
            return
        best[:], where[:] = -math.inf, 0
        for k0 in range(0, last + 1, 4):  # four rows of b for each load and store of `best`
            k1, k2, k3 = min(k0 + 1, last), min(k0 + 2, last), min(k0 + 3, last)
            a0, a1, a2, a3 = a[item, i, k0], a[item, i, k1], a[item, i, k2], a[item, i, k3]
            b0, b1, b2, b3 = b[item, k0], b[item, k1], b[item, k2], b[item, k3]
            for j in range(len(best)):
                top, k = _better(a0 + b0[j], k0, best[j], where[j])
                top, k = _better(a1 + b1[j], k1, top, k)
                top, k = _better(a2 + b2[j], k2, top, k)
                best[j], where[j] = _better(a3 + b3[j], k3, top, k)
        for j in range(len(best)):
            found[item, i, j] = where[j]


def best_terms(a: Tensor, b: Tensor) -> Tensor:
    """The first k that maximises `a[i, k] + b[k, j]`, or one that makes it NaN."""
    found = a.new_empty(*a.shape[:2], b.shape[2], dtype=torch.int64)
    arrays = _array(a, a.dtype), _array(b, a.dtype), found.numpy()
    _run(_best_terms, len(a) * a.shape[1], found.numel() * a.shape[2], *arrays)
    return found
