"""The `torch.library` operators behind `matmul`, on `a[B, n, k]` and `b[B, k, m]` of one dtype."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tensorsg.kernels.problem import require_memory
from tensorsg.ops import backends
from tensorsg.ops.definition import operator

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


@operator("log_product")
def log_product(backend: str, a: Tensor, b: Tensor) -> Tensor:
    """c, in float64: the gradient divides by exp(c), so it must be exact for large scores too."""
    with torch.autocast("cpu", enabled=False):
        return _kernels(backend, a, b).log_product(a, b)


@operator("best_terms")
def best_terms(backend: str, a: Tensor, b: Tensor) -> Tensor:
    """For each entry of the max product, the k that gives it."""
    return _kernels(backend, a, b).best_terms(a, b)


@operator("shares")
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
    are empty. With g alone this is the gradient of c; and its own gradient is made of calls to
    itself, which gives derivatives of every order.
    """
    kernels, shape = _kernels(backend, a, b), (*a.shape[:2], b.shape[2])
    expected = zip((c, u, v, g), (shape, a.shape, b.shape, shape), strict=True)
    if any(x is not None and x.shape != size for x, size in expected):
        raise ValueError("c and the weights must be shaped like a, b and their product")
    with torch.autocast("cpu", enabled=False):
        return kernels.shares((a, b, c), (u, v, g), wanted)


log_product.register_fake(
    lambda backend, a, b: a.new_empty(*a.shape[:2], b.shape[2], dtype=torch.float64)
)
best_terms.register_fake(
    lambda backend, a, b: a.new_empty(*a.shape[:2], b.shape[2], dtype=torch.int64)
)
shares.register_fake(
    lambda backend, a, b, c, u, v, g, wanted: [
        a.new_empty(x.shape if want else 0) for x, want in zip((a, b, c), wanted, strict=True)
    ]
)


def _remember_product(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.backend = inputs[0]
    ctx.save_for_backward(*inputs[1:], output)


def _product_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    (a, b, c), wanted = ctx.saved_tensors, [*ctx.needs_input_grad[1:3], False]
    found = shares(ctx.backend, a, b, c, None, None, grad.to(a.dtype), wanted)
    return None, found[0] if wanted[0] else None, found[1] if wanted[1] else None


def _remember_shares(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.backend, ctx.wanted = inputs[0], inputs[-1]
    ctx.save_for_backward(*inputs[1:-1], *output)
    ctx.set_materialize_grads(False)


def _shares_backward(ctx: Any, grads: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    scores, weights, outputs = saved[:3], saved[3:6], saved[6:]
    terms: list[list[Tensor]] = [[] for _ in range(6)]
    for own, grad in enumerate(grads):
        if grad is None or not ctx.wanted[own]:
            continue
        # grad . output is the same sum again, with grad in the place of this output's weight.
        replaced = [grad if k == own else weight for k, weight in enumerate(weights)]
        found = shares(ctx.backend, *scores, *replaced, [k != own for k in range(3)])
        for k, weight in enumerate(replaced):
            by_weight = outputs[k] if k == own else found[k]
            by_score = by_weight if weight is None else by_weight * weight
            terms[k].append(-by_score.double() if k == 2 else by_score)
            if k != own and weight is not None:
                terms[3 + k].append(by_weight)
    return None, *(sum(x[1:], x[0]) if x else None for x in terms), None


log_product.register_autograd(_product_backward, setup_context=_remember_product)
shares.register_autograd(_shares_backward, setup_context=_remember_shares)
