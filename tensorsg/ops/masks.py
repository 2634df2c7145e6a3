"""Keeps inference exact when derivations must use a score such as -1e20, written as a mask.

Next to such a score float64 has no digits left for the others, and marginals come out as anything.
So an item's huge scores are scaled down together, to where they still outweigh all ordinary ones.
That leaves its distribution as it is, and only the total needs putting right.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorsg.kernels.problem import Problem, require_memory
from tensorsg.kernels.transforms import has_values, peek

_LIMITS = {"cpu": 2.0**42, "torch": 2.0**31, "triton": 2.0**31}
"""Scores are brought down to this. The CPU's numbers have an exponent of their own to hold them."""
_SLACK = 16
"""A total within this many times the limit is still exact."""
_ORDINARY = 2.0**24
"""No score is scaled to less than this."""
_ROUNDING = 2.0**-36
_COPIES = 5
"""Of the scores, that scaling them holds at once."""


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    """`[B, parts]`, so that a GPU has few kernels to launch."""
    rows = [x.flatten(1) for x in tensors if x.shape[1:].numel()] or [tensors[0].flatten(1)]
    return rows[0] if len(rows) == 1 else torch.cat(rows, 1)


def _split(joined: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    pieces = joined.split([x.shape[1:].numel() for x in like], 1)
    return [piece.reshape(x.shape) for piece, x in zip(pieces, like, strict=True)]


def _softened(scores: Tensor, limit: float, total: Tensor | None) -> Tensor:
    """The size that matters is that of the `total`, where it is known: unused scores do not."""
    size = scores.abs()
    finite = size.nan_to_num(0, 0)
    largest = (finite if size.shape[1] else pad(finite, (0, 1))).amax(1)
    if total is not None:
        harmful = (total.abs() > _SLACK * limit) & total.isfinite()
        largest = torch.where(harmful, largest.minimum(total.abs()), 0).to(size.dtype)
    bound = (size / (largest / limit).clamp(min=1)[:, None]).clamp(min=_ORDINARY)
    return scores.clamp(-bound, bound)


def _is_harmful(limit: float, total: Tensor) -> bool:
    return any(_SLACK * limit < abs(x) < math.inf for x in total.flatten().tolist())


def softly(
    backend: str, problem: Problem, run: Callable[[Problem], list[Any]], restore: bool
) -> list[Any]:
    """`run(problem)`, a list that starts with the totals `[B]`, on scores that it can handle.

    With `restore`, the totals are those of the given scores; Triton needs the counts to follow.
    """
    limit = _LIMITS[backend]
    if backend == "triton":  # it cannot wait to see whether there is any need
        size = _COPIES * sum(x.nbytes for x in problem.scores)
        if not (problem.scores[0].is_cuda and torch.cuda.is_current_stream_capturing()):
            require_memory(size, problem.scores[0].device, "working on the scores")
        scores = _joined(problem.scores)
        soft = _softened(scores, limit, None)
        total, *rest = run(problem._replace(scores=_split(soft, problem.scores)))
        if restore:
            excess = _joined(rest) * (scores - soft).nan_to_num(0)
            total = total + excess.sum(1, dtype=total.dtype)
        return [total, *rest]
    results = run(problem)
    if not _is_harmful(limit, results[0]):
        return results
    soft = _softened(_joined(problem.scores), limit, results[0])
    total, *rest = run(problem._replace(scores=_split(soft, problem.scores)))
    return [results[0] if restore else total, *rest]


def refined(
    backend: str,
    scores: Sequence[Tensor],
    total: Tensor,
    difference: Tensor,
    redo: Callable[[list[Tensor]], Tensor],
) -> Tensor:
    """A `difference` between log Z and a sum of scores, done again where the huge ones cancel.

    Whether there is any need must be read on the host, which Triton and traced code cannot do.
    """
    limit, total = _LIMITS[backend], total.detach()
    if backend == "triton" or not has_values(total):
        return difference
    if not peek(partial(_is_harmful, limit), total):
        return difference
    again = redo(_split(_softened(_joined(scores).detach(), limit, total), scores)).detach()
    cancelled = (difference.abs() < _ROUNDING * total.abs()) & (total.abs() > _SLACK * limit)
    return torch.where(cancelled, again + _only_derivative(difference), difference)


def _only_derivative(x: Tensor) -> Tensor:
    return torch.where(x.isfinite(), x - x.detach(), 0)
