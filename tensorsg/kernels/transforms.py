"""Tells what PyTorch is doing to a tensor, and reads tensors under `torch.func`."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

P = ParamSpec("P")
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
    """Whether a call needs the dispatcher: a tracer or a tensor subclass must see each operator,
    or a tensor's memory does not hold its values, as torch negates and makes zeros lazily."""
    return (
        is_in_torch_dispatch_mode()
        or any(type(x) not in _PLAIN or x.is_meta for x in tensors)
        or any(x.is_neg() or x._is_zerotensor() for x in tensors)
        or torch.overrides.has_torch_function(tensors)
    )


def has_values(x: Tensor) -> bool:
    """Whether `peek` can read it."""
    return not torch.compiler.is_compiling() and type(x) in _PLAIN and not x.is_meta


def fold(tensors: Sequence[Tensor], dims: Sequence[int | None], size: int) -> list[Tensor]:
    """For `vmap`: `[size, B, ...]`, from a new axis at each of `dims`, or None, of `[B, ...]`."""
    pairs = zip(tensors, dims, strict=True)
    return [x.expand(size, *x.shape) if dim is None else x.movedim(dim, 0) for x, dim in pairs]


def unobserved(function: Callable[[], T], device: torch.device) -> T:
    """Call it on a thread of its own, to which no mode, tracer or transform of this one applies."""
    stream = torch.cuda.current_stream(device) if device.type == "cuda" else None

    def call() -> T:
        with nullcontext() if stream is None else torch.cuda.stream(stream):
            return function()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """As `torch.compiler.disable`, which would load Dynamo at once."""

    @wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(function)(*args, **keywords)
        return function(*args, **keywords)

    return call


class _Peek(torch.autograd.Function):
    @staticmethod
    def forward(read: Callable[..., None], refusal: str, *tensors: Tensor) -> tuple[()]:
        read(*(x.resolve_neg() for x in tensors))
        return ()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is no output to differentiate."""

    @staticmethod
    def vmap(info: Any, dims: Any, read: Any, refusal: str, *tensors: Tensor) -> tuple[Any, Any]:
        if refusal:
            raise NotImplementedError(f"vmap cannot map over {refusal}; use one batch instead")
        folded = fold(tensors, dims[2:], info.batch_size)
        return _Peek.apply(read, refusal, *(x.flatten(0, 1) for x in folded)), ()


@uncompiled
def peek(read: Callable[..., T], *tensors: Tensor, refusal: str = "") -> T:
    """`read(*tensors)` outside every transform, where it may use NumPy or branch on values.

    Under `vmap` the tensors come as the batches of all calls end to end. If that will not do,
    `refusal` names what cannot be mapped over.
    """
    found = []
    _Peek.apply(lambda *plain: found.append(read(*plain)), refusal, *(x.detach() for x in tensors))
    return found[0]
