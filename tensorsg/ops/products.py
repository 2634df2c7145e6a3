"""The operators behind `matmul`, on `a[B, n, k]` and `b[B, k, m]` of one dtype."""

import math
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from tensorsg.kernels.problem import require_memory
from tensorsg.ops import backends
from tensorsg.ops.definition import Grads, operator
from tensorsg.ops.derivatives import summed

_BYTES_AN_ENTRY = 16
"""The product in float64, and its copy in the scores' dtype."""


def _kernels(backend: str, a: Tensor, b: Tensor) -> Any:
    fits = a.dim() == b.dim() == 3 and (len(a), a.shape[2]) == b.shape[:2]
    if not (fits and a.numel() and b.numel()):
        raise ValueError(
            f"expected [B, n, k] and [B, k, m], not empty; got {list(a.shape)} and {list(b.shape)}"
        )
    require_memory(_BYTES_AN_ENTRY * len(a) * a.shape[1] * b.shape[2], a.device, "the product")
    return backends.load(backend, a.device, "matmul")


def _fake(dtype: torch.dtype) -> Any:
    return lambda backend, a, b: [a.new_empty(*a.shape[:2], b.shape[2], dtype=dtype)]


@operator("log_product", _fake(torch.float64))
def log_product(backend: str, a: Tensor, b: Tensor) -> list[Tensor]:
    """c, in float64: the gradient divides by exp(c), so it must be exact for large scores too."""
    with torch.autocast("cpu", enabled=False):
        return [_kernels(backend, a, b).log_product(a, b)]


@operator("best_terms", _fake(torch.int64))
def best_terms(backend: str, a: Tensor, b: Tensor) -> list[Tensor]:
    """For each entry of the max product, the k that gives it."""
    return [_kernels(backend, a, b).best_terms(a, b)]


def _fake_shares(backend: str, *args: Any) -> list[Tensor]:
    return [args[0].new_empty(x.shape) for x, want in zip(args[:3], args[-1], strict=True) if want]


@operator("shares", _fake_shares)
def shares(
    backend: str,
    a: Tensor,
    b: Tensor,
    c: Tensor,
    u: Tensor | None,
    v: Tensor | None,
    g: Tensor | None,
    wanted: list[bool],
) -> list[Tensor]:
    """The gradients by u, v and g of `sum(u[i,k] v[k,j] g[i,j] exp(a[i,k] + b[k,j] - c[i,j]))`.

    c is the log product of a and b, and a missing weight is all ones. Results that are not wanted
    are left out. With g alone this is the gradient of c; and its own gradient is made of calls to
    itself, which gives derivatives of every order.
    """
    kernels, shape = _kernels(backend, a, b), (*a.shape[:2], b.shape[2])
    expected = zip((c, u, v, g), (shape, a.shape, b.shape, shape), strict=True)
    if any(x is not None and x.shape != size for x, size in expected):
        raise ValueError("c and the weights must be shaped like a, b and their product")
    with torch.autocast("cpu", enabled=False):
        return list(compress(kernels.shares((a, b, c), (u, v, g), wanted), wanted))


def _shares(backend: str, scores: Grads, weights: Grads, wanted: list[bool]) -> list[Any]:
    """`shares`, with None for what is not wanted."""
    found = shares(backend, *scores, *weights, wanted) if any(wanted) else []
    return _spaced(found, wanted)


def _spaced(found: Grads, wanted: list[bool]) -> list[Any]:
    rest = iter(found)
    return [next(rest) if want else None for want in wanted]


def _replaced(weights: Grads, place: int, weight: Tensor) -> list[Any]:
    return [weight if k == place else x for k, x in enumerate(weights)]


def _weighted(x: Tensor, weight: Tensor | None) -> Tensor:
    return x if weight is None else x * weight


def _product_backward(args: list[Any], outputs: Any, grads: Grads, needs: Any) -> dict[int, Any]:
    if grads[0] is None:
        return {}
    backend, a, b = args
    weights = None, None, grads[0].to(a.dtype)
    return dict(enumerate(_shares(backend, (a, b, *outputs), weights, [*needs[1:], False])[:2], 1))


def _live(score: Tensor, tangent: Tensor) -> Tensor:
    """The tangent of a forbidden entry may be anything."""
    return tangent.masked_fill(score == -math.inf, 0)


def _product_forward(args: list[Any], outputs: list[Tensor], along: list[Any]) -> list[Tensor]:
    scores = *args[1:], *outputs
    terms = (
        shares(
            args[0], *scores, *_replaced([None] * 3, k, _live(scores[k], v)), [False, False, True]
        )
        for k, v in enumerate(along[1:])
        if v is not None
    )
    return [summed(*terms)[0].double()]


def _shares_backward(args: list[Any], outputs: Any, grads: Grads, _: Any) -> dict[int, Any]:
    backend, scores, weights, wanted = args[0], args[1:4], args[4:7], args[7]
    outputs, terms = _spaced(outputs, wanted), []
    for own, grad in enumerate(_spaced(grads, wanted)):
        if grad is not None:
            # grad . output is the same sum again, with grad in the place of this output's weight.
            replaced = _replaced(weights, own, grad)
            by_weights = _shares(backend, scores, replaced, [k != own for k in range(3)])
            to_a, to_b, to_c = map(_weighted, _replaced(by_weights, own, outputs[own]), replaced)
            terms.append([to_a, to_b, -to_c.double(), *by_weights])
    return dict(enumerate(summed(*terms), 1))


def _shares_forward(args: list[Any], outputs: list[Tensor], along: list[Any]) -> list[Tensor]:
    backend, scores, weights, wanted = args[0], args[1:4], args[4:7], args[7]
    outputs, terms = _spaced(outputs, wanted), []
    for k, (score, weight) in enumerate(zip(scores, weights, strict=True)):
        # A factor exp(score) weight changes as if its weight alone did.
        by_score, by_weight = along[1 + k], along[4 + k]
        if by_score is not None:
            by_score = _live(score, -by_score if k == 2 else by_score).to(scores[0].dtype)
        (change,) = summed(
            [by_score if by_score is None else _weighted(by_score, weight)], [by_weight]
        )
        if change is not None:
            others = [want and j != k for j, want in enumerate(wanted)]
            terms.append(_shares(backend, scores, _replaced(weights, k, change), others))
            terms[-1][k] = outputs[k] * by_score if wanted[k] and by_score is not None else None
    found = zip(summed(*terms), outputs, strict=True)
    return [torch.zeros_like(y) if x is None else x for x, y in found if y is not None]


log_product.differentiate(_product_backward, _product_forward)
shares.differentiate(_shares_backward, _shares_forward)
