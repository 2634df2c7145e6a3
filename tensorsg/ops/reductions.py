"""Semiring sums along axes and over segments."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tensorsg.kernels.transforms import is_transformed, peek
from tensorsg.semirings import Log, Max, Real, Semiring, resolve


def as_tensor(x: Any, device: torch.device | None = None) -> Tensor:
    """A tensor stays where it is. `torch.as_tensor` would move it to the default device."""
    return x if isinstance(x, Tensor) else torch.as_tensor(x, device=device)


def as_elements(name: str, x: Any, semiring: Semiring) -> Tensor:
    """`x`, checked; half types become float32."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(x).__name__}")
    if x.dim() < semiring.axes or (semiring._width is not None and x.shape[-1] != semiring._width):
        raise ValueError(
            f"{name} has shape {list(x.shape)}, which does not end in the axes of an element of "
            f"{type(semiring).__name__}; make elements with the semiring's `lift`"
        )
    if isinstance(semiring, Log) and not x.is_floating_point():
        raise TypeError(f"{name} must be a floating-point tensor, got {x.dtype}")
    return x.float() if x.is_floating_point() and x.element_size() < 4 else x


def _axis(dim: int, rank: int) -> int:
    if not -rank <= dim < rank:
        raise IndexError(f"dim {dim} is out of range for {rank} axes, besides an element's own")
    return dim + rank if dim < 0 else dim


def _with_zero(x: Tensor, dim: int, semiring: Semiring) -> Tensor:
    """`x` with one more entry along `dim`, which is zero."""
    return torch.cat([x, semiring.zeros(x.new_zeros(*x.shape[:dim], 1, *x.shape[dim + 1 :]))], dim)


def sum(
    x: Tensor, dim: int | Sequence[int] | None = None, semiring: Any = Log, *, keepdim: bool = False
) -> Tensor:
    """The semiring's sum along one axis, several, or all. An empty sum is the semiring's zero.

    Args:
        x: Elements `[...]`.
        dim: The axes to sum; by default all. It does not count an element's own axes.
        keepdim: Whether the summed axes stay, with size 1.

    Raises:
        IndexError: If an axis is out of range.
        ValueError: If one is named twice, or `x` does not end in an element's axes.

    Examples:
        >>> two = sg.semirings.KBest(2)
        >>> sg.ops.sum(two.lift(torch.tensor([[1.0, 5, 3]])), 1, two)
        tensor([[5., 3.]])
    """
    semiring = resolve(semiring)
    x = as_elements("x", x, semiring)
    rank = x.dim() - semiring.axes
    given = range(rank) if dim is None else dim if isinstance(dim, Sequence) else [dim]
    dims = sorted(_axis(d, rank) for d in given)
    if len(set(dims)) < len(dims):
        raise ValueError(f"dim names an axis twice: {dim}")
    if not dims:
        return x
    first, last = dims[0], dims[0] + len(dims) - 1
    x = x.movedim(dims, list(range(first, last + 1))).flatten(first, last)
    x = semiring.sum(x if x.shape[first] else _with_zero(x, first, semiring), first)
    for d in dims if keepdim else ():
        x = x.unsqueeze(d)
    return x


def segment_sum(
    x: Tensor,
    segments: Tensor,
    num_segments: int | None = None,
    semiring: Any = Log,
    *,
    dim: int = 0,
) -> Tensor:
    """Along `dim`, entry s of the result is the semiring's sum of the entries whose segment is s.

    Outside compiled code it reads `segments` on the host, so on a GPU it waits.

    Args:
        x: Elements `[..., k, ...]`, with `k` entries along `dim`.
        segments: `[k]`: an integer for each entry, in any order; -1 leaves the entry out.
        num_segments: By default one more than the highest. `torch.compile` needs it.

    Returns:
        Elements `[..., num_segments, ...]`. An empty segment has the semiring's zero.

    Raises:
        ValueError: If `segments` has the wrong shape, or a number out of range.

    Examples:
        >>> x, segments = torch.tensor([1.0, 5, 3, 9]), torch.tensor([0, 2, 0, -1])
        >>> sg.ops.segment_sum(x, segments, semiring=sg.semirings.Max)
        tensor([3., -inf, 5.])
    """
    semiring = resolve(semiring)
    x, segments = as_elements("x", x, semiring), as_tensor(segments)
    dim = _axis(dim, x.dim() - semiring.axes)
    if segments.numel() and (segments.is_floating_point() or segments.dtype == torch.bool):
        raise TypeError(f"segments must hold integers, got {segments.dtype}")
    if segments.shape != (x.shape[dim],):
        raise ValueError(f"segments must have shape {[x.shape[dim]]}, got {list(segments.shape)}")
    segments = segments.to(x.device, torch.int64)
    if num_segments is None or not torch.compiler.is_compiling():
        low, high = peek(_range, segments)
        num_segments = high + 1 if num_segments is None else num_segments
        if low < -1 or high >= num_segments or num_segments < 0:
            raise ValueError(
                f"segments must lie in -1..{num_segments - 1}, but has {low if low < -1 else high}"
            )
    general = _scanned if torch.compiler.is_compiling() or is_transformed(segments) else _grouped
    method = _scattered if type(semiring) in (Log, Max, Real) else general
    return method(x.movedim(dim, 0), segments, num_segments, semiring).movedim(0, dim)


def _range(segments: Tensor) -> tuple[int, int]:
    return (int(segments.min()), int(segments.max())) if len(segments) else (-1, -1)


def _by_entry(vector: Tensor, x: Tensor) -> Tensor:
    """Shaped to broadcast along the first axis of `x`."""
    return vector.view(-1, *[1] * (x.dim() - 1))


def _scattered(x: Tensor, segments: Tensor, count: int, semiring: Semiring) -> Tensor:
    """Row 0 of the sums takes the entries that are left out."""
    rows, shape = segments + 1, (count + 1, *x.shape[1:])
    spread = _by_entry(rows, x).expand_as(x)
    if type(semiring) is Real:
        return x.new_zeros(shape).index_add(0, rows, x)[1:]
    x = x.masked_fill(spread == 0, -math.inf)
    top = x.new_full(shape, -math.inf).scatter_reduce(0, spread, x.detach(), "amax")
    empty = top == -math.inf
    if type(semiring) is Max:
        entry = _by_entry(torch.arange(x.shape[0], device=x.device), x)
        best = torch.where((x == top[rows]) | x.isnan(), entry, x.shape[0])
        first = rows.new_full(shape, x.shape[0]).scatter_reduce(0, spread, best, "amin")
        return _with_zero(x, 0, semiring).gather(0, first).masked_fill(empty, -math.inf)[1:]
    total = x.new_zeros(shape).index_add(0, rows, (x - top.masked_fill(empty, 0)[rows]).exp())
    return (total.masked_fill(empty, 1).log() + top)[1:]


def _scanned(x: Tensor, segments: Tensor, count: int, semiring: Semiring) -> Tensor:
    """Running sums within each segment, by doubling: no shape depends on the segments."""
    segments, order = segments.sort(stable=True)
    x, place, step = x[order], torch.arange(x.shape[0], device=x.device), 1
    x = torch.where(_by_entry(segments >= 0, x), x, semiring.zeros(x))
    while step < x.shape[0]:
        before = (place - step).clamp(min=0)
        together = (place >= step) & (segments[before] == segments)
        x, step = torch.where(_by_entry(together, x), semiring.plus(x[before], x), x), 2 * step
    last = place.new_full((count + 1,), -1).scatter_reduce(0, segments + 1, place, "amax")
    return _with_zero(x, 0, semiring)[last[1:]]


def _grouped(x: Tensor, segments: Tensor, count: int, semiring: Semiring) -> Tensor:
    """Segments whose sizes are within a factor of two are padded alike and summed together."""
    sizes = (segments + 1).bincount(minlength=count + 1)
    starts, sizes, order = sizes.cumsum(0)[:-1], sizes[1:], segments.argsort(stable=True)
    order = torch.nn.functional.pad(order, (0, 1), value=len(x))
    x = _with_zero(x, 0, semiring)
    classes = sizes.clamp(min=1).float().log2().ceil()  # MPS has no `frexp`
    sums = [x[:0]]
    for kind in classes.unique():
        chosen = (classes == kind).nonzero()
        place = torch.arange(max(int(sizes[chosen].max()), 1), device=x.device)
        entries = order[torch.where(place < sizes[chosen], starts[chosen] + place, -1)]
        sums.append(semiring.sum(x[entries], 1))
    return torch.cat(sums)[classes.argsort(stable=True).argsort()]
