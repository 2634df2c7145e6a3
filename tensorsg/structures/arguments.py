"""Checks and normalises the arguments of the structures."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from tensorsg.kernels.problem import check_lengths
from tensorsg.kernels.transforms import has_values, is_transformed, may_have_derivative
from tensorsg.ops.reductions import as_tensor
from tensorsg.structures import parts

LISTS = "methods that return Python lists"
"""What `vmap` cannot map over."""

globals().update(parts.TYPES)  # where pickles look for them


def require_tensor(name: str, x: Any, axes: str) -> Tensor:
    """`x`, if it is a tensor with as many axes as `axes` names."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor of shape [{axes}], got {type(x).__name__}")
    if x.dim() != axes.count(",") + 1:
        raise ValueError(f"{name} must have shape [{axes}], got {list(x.shape)}")
    return x


def shaped(name: str, x: Any, axes: str, shape: Sequence[int], shared: bool = False) -> Tensor:
    """`x` with exactly this shape. If `shared`, one item may stand for the whole batch."""
    if shared and isinstance(x, Tensor) and x.dim() == len(shape) - 1:
        x = x[None]
    require_tensor(name, x, axes)
    fits = x.shape[0] == shape[0] or (shared and x.shape[0] == 1)
    if not fits or tuple(x.shape[1:]) != tuple(shape[1:]):
        raise ValueError(f"{name} must have shape [{axes}] = {list(shape)}, got {list(x.shape)}")
    return x.expand(*shape)


def or_constant(name: str, x: Any, axes: str, shape: Sequence[int], like: Tensor) -> Tensor:
    """`shaped`, but a number (0 for None) fills the shape."""
    if x is None or isinstance(x, int | float):
        return like.new_full(tuple(shape), x or 0.0)
    if isinstance(x, Tensor) and x.dim() == 0:
        return send(x, like.device).expand(*shape)
    return shaped(name, x, axes, shape)


def as_scores(given: Mapping[str, Tensor]) -> list[Tensor]:
    """The tensors in one dtype: float64 if any has it, else float32."""
    first = next(iter(given))
    for name, x in given.items():
        if not x.is_floating_point():
            raise TypeError(f"{name} must be a floating-point tensor, got {x.dtype}")
        if x.device != given[first].device:
            raise ValueError(f"{name} is on {x.device}, but {first} is on {given[first].device}")
    double = any(x.dtype == torch.float64 for x in given.values())
    return [_cast(x, torch.float64 if double else torch.float32) for x in given.values()]


def _cast(x: Tensor, dtype: torch.dtype) -> Tensor:
    """An expanded tensor stays expanded: it may be far too large to write out."""
    if x.dtype == dtype:
        return x
    if x.requires_grad or may_have_derivative([x]):
        return x.to(dtype)
    return x[tuple(slice(None if step else 1) for step in x.stride())].to(dtype).expand(x.shape)


def as_integers(name: str, x: Any, axes: str) -> Tensor:
    x = require_tensor(name, as_tensor(x), axes)
    if x.numel() and (x.is_floating_point() or x.is_complex() or x.dtype == torch.bool):
        raise TypeError(f"{name} must hold integers, got {x.dtype}")
    return x.long()


def send(x: Tensor, device: torch.device) -> Tensor:
    """`x` on the device. A copy to a GPU does not wait for the work that is queued there."""
    queued = device.type == "cuda"
    if queued and x.is_cpu and has_values(x) and not is_transformed(x) and x.is_pinned():
        x = x.clone()  # pinned memory is read only later, when its owner may have written to it
    return x.to(device, non_blocking=queued)


def widen(x: Tensor, batch: int) -> Tensor:
    """One item as a batch of so many, with no copy."""
    return x.expand(batch, *x.shape[1:])


def repeated(x: Tensor, times: int, device: torch.device) -> Tensor:
    """A batch so many times over, end to end."""
    return send(x, device).expand(times, *x.shape).flatten(0, 1)


def words_left(size: int, lengths: Tensor) -> Tensor:
    """`[B, size]`: how many words there are from each position on; negative past the end."""
    return lengths[:, None] - torch.arange(size, device=lengths.device)


def as_lengths(name: str, lengths: Any, limit: int, like: Tensor, backend: str) -> Tensor:
    """`[B]` int64 beside `like`; `limit` for every item if there are none."""
    if lengths is None:
        return torch.full((like.shape[0],), limit, dtype=torch.int64, device=like.device)
    stays = backend == "triton" and isinstance(lengths, Tensor) and lengths.device == like.device
    lengths = shaped(name, as_integers(name, lengths, "B"), "B", like.shape[:1])
    if not (stays or torch.compiler.is_compiling() or is_transformed(lengths)):  # kernels check too
        check_lengths(name, lengths, limit)
    return send(lengths, like.device)


def as_shape(shape: Sequence[int] | int) -> tuple[int, ...]:
    return (shape,) if isinstance(shape, int) else tuple(shape)


def check_k(k: int) -> None:
    if k < 1:
        raise ValueError(f"k must be at least 1, got {k}")


def absent(like: Tensor) -> Tensor:
    """What a recurrence takes for a tensor that is left out."""
    return like.new_zeros(like.shape[0], 0)


def padded(tensors: Sequence[Tensor], fill: int) -> Tensor:
    """End to end along the batch axis, and padded along the others."""
    sizes = list(zip(*(x.shape for x in tensors), strict=True))
    dtype = torch.int32 if all(x.dtype == torch.int32 for x in tensors) else torch.int64
    result = tensors[0].new_full((sum(sizes[0]), *map(max, sizes[1:])), fill, dtype=dtype)
    for piece, x in zip(result.split(sizes[0]), tensors, strict=True):
        piece[tuple(map(slice, x.shape))] = x
    return result
