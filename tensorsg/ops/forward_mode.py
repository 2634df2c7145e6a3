"""Lets forward mode differentiate a forward-mode rule, as `jacfwd(jacfwd(f))` does.

PyTorch runs a `Function`'s `jvp` with forward mode off, so an outer level would take the rule's
arithmetic for a constant. Calls of another `Function` are the one thing that it still follows.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Rule = Callable[..., Sequence[Tensor]]


def _of_reals(rule: Rule, tensors: Sequence[Tensor]) -> tuple[Rule, tuple[Tensor, ...]]:
    """The rule as a function of its floating-point arguments alone, and those."""

    def restricted(*reals: Tensor) -> tuple[Tensor, ...]:
        rest = iter(reals)
        return tuple(rule(*(next(rest) if x.is_floating_point() else x for x in tensors)))

    return restricted, tuple(x.contiguous() for x in tensors if x.is_floating_point())


class _Nestable(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(rule: Rule, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(rule(*tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.rule = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors  # under a checkpoint they can be read only once
        function, reals = _of_reals(ctx.rule, saved)
        found = iter(torch.func.vjp(function, *reals)[1](grads))
        return None, *(next(found) if x.is_floating_point() else None for x in saved)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> tuple[Tensor, ...]:
        rule, saved = ctx.rule, ctx.saved_tensors
        count = len(saved)

        def derivative(*tensors: Tensor) -> Sequence[Tensor]:
            return torch.func.jvp(*_of_reals(rule, tensors[:count]), tensors[count:])[1]

        along = (v for x, v in zip(saved, tangents, strict=True) if x.is_floating_point())
        return nestable(derivative, *saved, *along)


def nestable(rule: Rule, *tensors: Tensor) -> tuple[Tensor, ...]:
    """`rule(*tensors)`, for a `jvp` to return. The results are floating-point."""
    return _Nestable.apply(rule, *tensors)
