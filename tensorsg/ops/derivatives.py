"""The derivatives of `operators.py`, in both modes. Each is again made of operators.

With m the marginals and H their Jacobian, the expectation semiring along t gives m . t and H t. So
the kernels serve up to the second derivative of log Z, and the plain back end from the third on.
A `head` is an operator's first five arguments.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tensorsg.kernels import plain
from tensorsg.kernels.problem import Problem, value_dtype
from tensorsg.kernels.transforms import is_transformed, is_watched, may_have_derivative
from tensorsg.ops import backends
from tensorsg.ops.definition import Grads, operator
from tensorsg.ops.operators import expectation, inside, inside_outside

_SCORES, _TANGENTS = 2, 5
"""Positions among the arguments."""


def dot(counts: Sequence[Tensor], values: Grads) -> Tensor:
    """`[..., B]`: the sum of counts `[..., B, ...]` times values `[B, ...]`, in `value_dtype`.

    An unused value may be -inf or padding. It reaches neither the sum nor a derivative.
    """
    total = counts[0].new_zeros((), dtype=value_dtype(counts[0].device))
    for x, y in zip(counts, values, strict=True):
        if y is not None:
            finite = y.abs() < math.inf
            weights = torch.where(finite, x, x.detach()) if may_have_derivative([x]) else x
            used = torch.where((x != 0) | finite, y, 0).to(total.dtype)
            total = total + (weights.to(total.dtype) * used).flatten(1 - y.dim()).sum(-1)
    return total


def _scaled(grad: Tensor | None, counts: Grads) -> Grads:
    if grad is None:
        return [None] * len(counts)
    return [None if x is None else _times(grad, x) for x in counts]


def _times(grad: Tensor, x: Tensor) -> Tensor:
    """For a large result, page faults cost more than the product; `filled` has fewer."""
    factor = grad.to(x.dtype).view(-1, *[1] * (x.dim() - 1))
    free = not (torch.is_grad_enabled() or is_watched([factor, x]))
    if not (free and x.is_cpu and x.nbytes >= 2**22) or any(map(is_transformed, (factor, x))):
        return factor * x
    return torch.mul(factor, x, out=backends.load("cpu", x.device).filled([x], 0.0)[0])


def summed(*terms: Grads) -> list[Any]:
    """Entry by entry, where None is zero."""
    present = ([x for x in column if x is not None] for column in zip(*terms, strict=True))
    return [sum(column[1:], column[0]) if column else None for column in present]


def _dense(grads: Grads, like: Sequence[Tensor]) -> list[Tensor]:
    return [torch.zeros_like(x) if g is None else g for g, x in zip(grads, like, strict=True)]


def _hessian_times(head: list[Any], grads: Grads) -> list[Any]:
    if all(g is None for g in grads):
        return [None] * len(head[_SCORES])
    return expectation(*head, _dense(grads, head[_SCORES]), True)[-len(grads) :]


@operator("higher_order", lambda _, name, scores, *rest: [x.new_empty(x.shape) for x in scores])
def _higher_order(
    backend: str,
    name: str,
    scores: list[Tensor],
    index: list[Tensor],
    options: list[int],
    directions: list[Tensor],
) -> list[Tensor]:
    """The derivative of the marginals along each of several directions, which lie end to end."""
    k = len(scores)
    along = (directions[start : start + k] for start in range(0, len(directions), k))
    return plain.derivative(Problem(name, scores, index, options), *along)


def _also_along(head: list[Any], directions: list[Tensor], grads: Grads) -> Grads:
    if all(g is None for g in grads):
        return [None] * len(head[_SCORES])
    return _higher_order(*head, directions + _dense(grads, head[_SCORES]))


def _without(directions: list[Tensor], start: int, k: int) -> list[Tensor]:
    return directions[:start] + directions[start + k :]


def _higher_backward(args: list[Any], _: Any, grads: Grads, needs: list[Any]) -> dict[int, Any]:
    head, directions, k = args[:5], args[_TANGENTS], len(grads)
    found: list[Tensor | None] = []
    for start in range(0, len(directions), k):
        wanted = grads if any(needs[_TANGENTS][start : start + k]) else [None] * k
        found += _also_along(head, _without(directions, start, k), wanted)
    return {_SCORES: _also_along(head, directions, grads), _TANGENTS: found}


def _higher_forward(args: list[Any], outputs: list[Tensor], along: list[Any]) -> list[Tensor]:
    head, directions, k = args[:5], args[_TANGENTS], len(outputs)
    terms = (
        _also_along(head, _without(directions, start, k), along[_TANGENTS][start : start + k])
        for start in range(0, len(directions), k)
    )
    return summed(_also_along(head, directions, along[_SCORES]), *terms)


def _inside_backward(args: list[Any], _: Any, grads: Grads, needs: Any) -> dict[int, Any]:
    return {_SCORES: _scaled(grads[0], inside_outside(*args)[1:])}


def _inside_forward(args: list[Any], _: Any, along: list[Any]) -> list[Tensor]:
    *head, best = args
    if best:
        return [dot(inside_outside(*args)[1:], along[_SCORES])]
    return expectation(*head, _dense(along[_SCORES], head[_SCORES]), False)[1:]


def _counts_backward(args: list[Any], outputs: Any, grads: Grads, needs: Any) -> dict[int, Any]:
    *head, best = args
    wanted = [x if need else None for x, need in zip(outputs[1:], needs[_SCORES], strict=True)]
    result = _scaled(grads[0], wanted)
    if best or all(g is None for g in grads[1:]):
        return {_SCORES: result}
    return {_SCORES: summed(result, _hessian_times(head, grads[1:]))}


def _counts_forward(args: list[Any], outputs: list[Tensor], along: list[Any]) -> list[Tensor]:
    (*head, best), counts = args, outputs[1:]
    if best:
        return [dot(counts, along[_SCORES]), *map(torch.zeros_like, counts)]
    found = expectation(*head, _dense(along[_SCORES], counts), True)
    return [found[1], *found[-len(counts) :]]


def _gradients(args: list[Any], outputs: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """The counts and their slopes, for a call of `expectation`."""
    both = (outputs if args[-1] else expectation(*args[:-1], True))[2:]
    return both[: len(both) // 2], both[len(both) // 2 :]


def _expectation_backward(args: list[Any], outputs: Any, grads: Grads, _: Any) -> dict[int, Any]:
    (*head, tangents, outside), (counts, slopes) = args, _gradients(args, outputs)
    k = len(counts)
    rest = grads[2:] if outside else [None] * (2 * k)
    to_scores = summed(
        _scaled(grads[1], slopes),
        _hessian_times(head, rest[:k]),
        _also_along(head, tangents or head[_SCORES], rest[k:]),
    )
    if not tangents:  # for the entropy, these two factors cancel exactly
        (both,) = summed(grads[:1], grads[1:2])
        return {_SCORES: summed(to_scores, _scaled(both, counts), _hessian_times(head, rest[k:]))}
    return {
        _SCORES: summed(to_scores, _scaled(grads[0], counts)),
        _TANGENTS: summed(_scaled(grads[1], counts), _hessian_times(head, rest[k:])),
    }


def _expectation_forward(args: list[Any], outputs: list[Tensor], along: list[Any]) -> list[Tensor]:
    (*head, tangents, outside), (counts, slopes) = args, _gradients(args, outputs)
    v = _dense(along[_SCORES], counts)
    w = along[_TANGENTS] if tangents else v
    totals = [dot(counts, v), dot(slopes, v) + dot(counts, w)]
    if not outside:
        return totals
    third = _also_along(head, tangents or head[_SCORES], along[_SCORES])
    return [*totals, *_hessian_times(head, v), *summed(third, _hessian_times(head, w))]


inside.differentiate(_inside_backward, _inside_forward)
inside_outside.differentiate(_counts_backward, _counts_forward)
expectation.differentiate(_expectation_backward, _expectation_forward)
_higher_order.differentiate(_higher_backward, _higher_forward)
