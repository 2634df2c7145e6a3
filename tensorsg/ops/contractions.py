"""Semiring `matmul`, and `einsum` on top of it."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from tensorsg.kernels.problem import require_memory
from tensorsg.kernels.transforms import is_tracked, is_transformed
from tensorsg.ops import backends, products, reductions
from tensorsg.ops.backends import Backend
from tensorsg.semirings import Log, Max, Real, Semiring, resolve

_CHUNK = 2**22
"""A semiring without a kernel multiplies about this many numbers at a time."""

_Operand = tuple[Tensor, list[str]]
"""A tensor, and a label for each of its axes but an element's own."""


def _alike(tensors: dict[str, Any], semiring: Semiring) -> list[Tensor]:
    found = [reductions.as_elements(name, x, semiring) for name, x in tensors.items()]
    dtype = found[0].dtype
    for name, x in zip(tensors, found, strict=True):
        if x.device != found[0].device:
            raise ValueError(f"{name} is on {x.device}, but the first is on {found[0].device}")
        dtype = torch.promote_types(dtype, x.dtype)
    return [x.to(dtype) for x in found]


def matmul(a: Tensor, b: Tensor, semiring: Any = Log, *, backend: Backend = "auto") -> Tensor:
    """The semiring's matrix product, with the batching, broadcasting and vectors of `torch.matmul`.

    `Log` and `Max` run on kernels that never build the n x k x m terms, and have derivatives of
    every order. `Log` is a GEMM of scaled exponentials, and entries that the scaling would lose are
    redone in log space: it is exact at any range, but slower on scores that are spread over
    hundreds. `Real` is `torch.matmul`. Any other semiring builds the terms in bounded chunks, again
    for the gradient.

    Args:
        a: Elements `[..., n, k]` or `[k]`.
        b: Elements `[..., k, m]` or `[k]`.

    Returns:
        Elements `[..., n, m]`, less the axis that a vector lacks.

    Raises:
        ValueError: If the shapes or devices do not agree.

    Examples:
        >>> a = torch.tensor([[1.0, 2], [3, 4]])
        >>> sg.ops.matmul(a.log(), a.log()).exp().round()
        tensor([[ 7., 10.], [15., 22.]])
        >>> sg.ops.matmul(a, a, sg.semirings.Max)
        tensor([[5., 6.], [7., 8.]])
    """
    semiring = resolve(semiring)
    a, b = _alike({"a": a, "b": b}, semiring)
    backend_name, own = backends.choose(backend, a.device), semiring.axes
    left, right = a.shape[: a.dim() - own], b.shape[: b.dim() - own]
    if not len(left) or not len(right) or left[-1] != right[-min(len(right), 2)]:
        raise ValueError(f"cannot multiply the shapes {list(left)} and {list(right)}")
    for x, y in zip(left[-3::-1], right[-3::-1], strict=False):
        if x != y and x != 1 and y != 1:
            raise ValueError(f"the batch axes of {list(left)} and {list(right)} do not broadcast")
    if type(semiring) is Real:
        return a @ b
    a, b = a[None] if len(left) == 1 else a, b[:, None] if len(right) == 1 else b
    if b.dim() - own == 2:  # one matrix for the whole batch is not copied
        front = tuple(a.shape[: a.dim() - own - 1])
        a, b = a.flatten(0, len(front) - 1)[None], b[None]
    else:
        batch = torch.broadcast_shapes(left[:-2], right[:-2])
        front = (*batch, a.shape[-own - 2])
        a, b = (x.expand(*batch, *x.shape[-own - 2 :]).flatten(0, len(batch) - 1) for x in (a, b))
    c = _product(a, b, semiring, backend_name)
    c = c.reshape(*front, *c.shape[2:])
    c = c.squeeze(-own - 2) if len(left) == 1 else c
    return c.squeeze(-own - 1) if len(right) == 1 else c


def _product(a: Tensor, b: Tensor, semiring: Semiring, backend: str) -> Tensor:
    """Of `[B, n, k]` and `[B, k, m]`."""
    if a.numel() == 0 or b.numel() == 0:
        return _all_at_once(a, b, semiring)
    kernels = backend != "torch" and type(semiring) in (Log, Max)
    on_kernels = (a.cpu(), b.cpu()) if kernels and backend == "cpu" else (a, b)
    if kernels and type(semiring) is Log:
        return products.log_product(backend, *on_kernels)[0].to(a.dtype).to(a.device)
    if kernels:
        best = products.best_terms(backend, *(x.detach() for x in on_kernels))[0].to(a.device)
        c = a.gather(2, best) + b.gather(1, best)
        return c.masked_fill(c == -math.inf, -math.inf)
    if torch.compiler.is_compiling() or a.numel() * b.shape[2] <= _CHUNK:
        return _all_at_once(a, b, semiring)
    require_memory(2 * a[:, :, 0].nbytes * b.shape[2], a.device, "the product")
    return _in_chunks(a, b, semiring)


def _all_at_once(a: Tensor, b: Tensor, semiring: Semiring) -> Tensor:
    terms = semiring.times(*torch.broadcast_tensors(a[:, :, :, None], b[:, None]))
    return reductions.sum(terms, 2, semiring)


def _in_chunks(a: Tensor, b: Tensor, semiring: Semiring) -> Tensor:
    """Halves the longest of B, n and m. Each sum over k stays whole, as sampling needs."""
    sizes = [len(a), a.shape[1], b.shape[2]]
    axis = sizes.index(max(sizes))
    if a.numel() * b.shape[2] <= _CHUNK or sizes[axis] == 1:
        if is_tracked([a, b]) and not (is_transformed(a) or is_transformed(b)):
            return checkpoint(_all_at_once, a, b, semiring, use_reentrant=False)
        return _all_at_once(a, b, semiring)
    lefts = (a, a) if axis == 2 else a.chunk(2, axis)
    rights = (b, b) if axis == 1 else b.chunk(2, axis)
    return torch.cat([_in_chunks(x, y, semiring) for x, y in zip(lefts, rights, strict=True)], axis)


def _labels(term: str, dots: int) -> list[str]:
    """The axes under an ellipsis are labelled by their distance from its end."""
    before, ellipsis, after = term.partition("...")
    if not all(letter.isalpha() for letter in before + after):
        raise ValueError(f"subscripts must be letters and at most one '...', got {term!r}")
    return [*before, *(f".{k}" for k in range(dots if ellipsis else 0, 0, -1)), *after]


def _parse(equation: str, ranks: list[int]) -> tuple[list[list[str]], list[str]]:
    given, arrow, result = equation.replace(" ", "").partition("->")
    terms = given.split(",")
    if len(terms) != len(ranks):
        raise ValueError(f"{equation!r} is for {len(terms)} operands, got {len(ranks)}")
    dots = [rank - len(term.replace("...", "")) for term, rank in zip(terms, ranks, strict=True)]
    inputs = [_labels(term, count) for term, count in zip(terms, dots, strict=True)]
    for term, labels, rank in zip(terms, inputs, ranks, strict=True):
        if len(labels) != rank:
            raise ValueError(f"the subscripts {term!r} do not fit an operand with {rank} axes")
    if not arrow:
        result = "..." + "".join(sorted(x for x in given if x.isalpha() and given.count(x) == 1))
    output = _labels(result, max(dots))
    if len(set(output)) < len(output) or any(x.isalpha() and x not in given for x in output):
        raise ValueError(f"the output {result!r} must name axes of the operands, each at most once")
    return inputs, output


def _diagonal(x: Tensor, labels: list[str]) -> _Operand:
    for second, label in enumerate(labels):
        if (first := labels.index(label)) < second:
            if x.shape[first] != x.shape[second]:
                raise ValueError(f"the subscript {label!r} is repeated on axes of unequal sizes")
            x = x.diagonal(0, first, second).movedim(-1, first)
            return _diagonal(x, labels[:second] + labels[second + 1 :])
    return x, labels


def _grouped(operand: _Operand, *groups: list[str]) -> Tensor:
    """An axis for each group of labels."""
    x, labels = operand
    order = [[labels.index(label) for label in group] for group in groups]
    shape = [math.prod([x.shape[axis] for axis in axes]) for axes in order]
    moved = x.permute([*(axis for axes in order for axis in axes), *range(len(labels), x.dim())])
    return moved.reshape([*shape, *x.shape[len(labels) :]])


def _sizes(operands: list[_Operand]) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for x, labels in operands:
        for label, size in zip(labels, x.shape, strict=False):
            if label not in sizes or sizes[label] == 1:
                sizes[label] = size
            elif size != sizes[label] and size != 1:
                name = label if label.isalpha() else "..."
                raise ValueError(f"the subscript {name!r} has the sizes {sizes[label]} and {size}")
    return sizes


def _lasting(operands: list[_Operand], chosen: Sequence[int], output: list[str]) -> list[str]:
    """The labels of the chosen operands that the output or another operand has too."""
    own = [x for k in chosen for x in operands[k][1]]
    rest = [x for k, (_, labels) in enumerate(operands) if k not in chosen for x in labels]
    return [x for k, x in enumerate(own) if x not in own[:k] and x in output + rest]


def _next_pair(operands: list[_Operand], output: list[str]) -> tuple[int, int]:
    """The two whose product is smallest."""
    sizes, best, least = _sizes(operands), (0, 1), None
    for pair in combinations(range(len(operands)), 2):
        size = math.prod([sizes[x] for x in _lasting(operands, pair, output)])
        if least is None or size < least:
            best, least = pair, size
    return best


def _contract(
    left: _Operand, right: _Operand, kept: list[str], semiring: Semiring, backend: Backend
) -> _Operand:
    shared, sizes = [x for x in left[1] if x in right[1]], _sizes([left, right])
    batch, inner = [x for x in shared if x in kept], [x for x in shared if x not in kept]
    rows, columns = ([x for x in labels if x not in shared] for _, labels in (left, right))
    a, b = _grouped(left, batch, rows, inner), _grouped(right, batch, inner, columns)
    c, labels = matmul(a, b, semiring, backend=backend), batch + rows + columns
    return c.reshape([*(sizes[x] for x in labels), *c.shape[3:]]), labels


def einsum(equation: str, *operands: Any, semiring: Any = Log, backend: Backend = "auto") -> Tensor:
    """`torch.einsum` in a semiring, which may also be given after the operands.

    Operands are contracted two at a time by `matmul`, the pair with the smallest result first.

    Args:
        equation: Subscripts as torch takes them. They leave out an element's own axes.
        *operands: Elements with an axis for each subscript: `[b, i, j]` for `"bij"`.

    Returns:
        Elements with the axes that the equation's output names.

    Raises:
        ValueError: If the equation does not fit the operands.

    Examples:
        A chain of three steps with five states has 125 paths.

        >>> start, step = torch.zeros(1, 5), torch.zeros(1, 5, 5)
        >>> sg.ops.einsum("bi,bij,bjk->b", start, step, step).exp().round()
        tensor([125.])
    """
    if len(operands) == equation.count(",") + 2 and not isinstance(operands[-1], Tensor):
        operands, semiring = operands[:-1], operands[-1]
    semiring = resolve(semiring)
    if not operands:
        raise ValueError("einsum needs at least one operand")
    tensors = _alike({f"operand {k}": x for k, x in enumerate(operands)}, semiring)
    inputs, output = _parse(equation, [x.dim() - semiring.axes for x in tensors])
    pending = [_diagonal(x, labels) for x, labels in zip(tensors, inputs, strict=True)]
    sizes = _sizes(pending)
    for k in range(len(pending)):
        (x, labels), kept = pending[k], _lasting(pending, [k], output)
        x = x.expand([*(sizes[label] for label in labels), *x.shape[len(labels) :]])
        alone = [axis for axis, label in enumerate(labels) if label not in kept]
        pending[k] = reductions.sum(x, alone, semiring), kept
    while len(pending) > 1:
        pair = _next_pair(pending, output)
        kept = _lasting(pending, pair, output)
        product = _contract(pending[pair[0]], pending[pair[1]], kept, semiring, backend)
        pending = [*(x for k, x in enumerate(pending) if k not in pair), product]
    return _grouped(pending[0], *([label] for label in output))
