"""Tells what PyTorch is doing to a tensor, and reads tensors under `torch.func`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

T = TypeVar("T")
_PLAIN = (Tensor, torch.nn.Parameter)


def is_transformed(x: Tensor) -> bool:
    """Whether `torch.func` or forward mode follows `x`. Code that Dynamo traces cannot ask."""
    wrapped = torch.func.debug_unwrap(x, recurse=False) is not x
    return wrapped or unpack_dual(x).tangent is not None


def is_tracked(tensors: Sequence[Tensor]) -> bool:
    """Whether a backward pass is sure to be possible."""
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)


def may_have_derivative(tensors: Sequence[Tensor]) -> bool:
    """Under a transform, `requires_grad` does not tell."""
    return is_tracked(tensors) or torch.compiler.is_compiling() or any(map(is_transformed, tensors))


def is_watched(tensors: Sequence[Tensor]) -> bool:
    """Whether a tracer or a tensor subclass needs to see each operator."""
    return (
        is_in_torch_dispatch_mode()
        or any(type(x) not in _PLAIN or x.is_meta for x in tensors)
        or torch.overrides.has_torch_function(tensors)
    )


def has_values(x: Tensor) -> bool:
    """Whether `peek` can read it."""
    return not torch.compiler.is_compiling() and type(x) in _PLAIN and not x.is_meta


def fold(tensors: Sequence[Tensor], dims: Sequence[int | None], size: int) -> list[Tensor]:
    """For `vmap`: `[size, B, ...]`, from a new axis at each of `dims`, or None, of `[B, ...]`."""
    pairs = zip(tensors, dims, strict=True)
    return [x.expand(size, *x.shape) if dim is None else x.movedim(dim, 0) for x, dim in pairs]


class _Peek(torch.autograd.Function):
    @staticmethod
    def forward(read: Callable[..., None], *tensors: Tensor) -> tuple[()]:
        read(*tensors)
        return ()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is no output to differentiate."""

    @staticmethod
    def vmap(info: Any, dims: Any, read: Callable[..., None], *tensors: Tensor) -> tuple[Any, Any]:
        folded = fold(tensors, dims[1:], info.batch_size)
        return _Peek.apply(read, *(x.flatten(0, 1) for x in folded)), ()


def peek(read: Callable[..., T], *tensors: Tensor) -> T:
    """`read(*tensors)` outside every transform, where it may use NumPy or branch on values.

    The tensors have no derivative. Under `vmap`, they come as the batches of all calls end to end.
    """
    found = []
    _Peek.apply(lambda *plain: found.append(read(*plain)), *tensors)
    return found[0]
