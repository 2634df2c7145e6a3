"""Inference on a `Problem`, by whichever back end. Totals come back in `value_dtype`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tensorsg.kernels.problem import Problem
from tensorsg.kernels.transforms import is_tracked, is_transformed
from tensorsg.ops import operators


def _arguments(problem: Problem, detach: bool = False) -> tuple[Any, ...]:
    scores = [x.detach() if detach else x for x in problem.scores]
    return problem.recurrence, scores, list(problem.index), list(problem.options)


def total(backend: str, problem: Problem, best: bool) -> Tensor:
    """Log Z, or the best score."""
    operator = operators.inside_outside if is_tracked(problem.scores) else operators.inside
    return operator(backend, *_arguments(problem), best)[0]


def marginals(backend: str, problem: Problem) -> tuple[Tensor, list[Tensor]]:
    """Log Z and its gradient."""
    results = operators.inside_outside(backend, *_arguments(problem), False)
    return results[0], results[1:]


def expectation(backend: str, problem: Problem, tangents: Sequence[Tensor]) -> list[Tensor]:
    """The two totals of `operators.expectation`."""
    # Forward mode would differentiate the outside pass too, and that takes the plain back end.
    tensors = [*problem.scores, *tangents]
    dual = not torch.compiler.is_dynamo_compiling() and any(map(is_transformed, tensors))
    outside = is_tracked(tensors) and not dual
    return operators.expectation(backend, *_arguments(problem), list(tangents), outside)[:2]


def max_marginals(backend: str, problem: Problem) -> list[Tensor]:
    return operators.max_marginals(backend, *_arguments(problem, detach=True))


def argmax(backend: str, problem: Problem) -> list[Tensor]:
    return operators.inside_outside(backend, *_arguments(problem, detach=True), True)[1:]


def sample(backend: str, problem: Problem, seeds: Tensor) -> list[Tensor]:
    """The counts `[S, B, ...]` of one exact sample for each of `seeds[S, B]`."""
    return operators.sample(backend, *_arguments(problem, detach=True), seeds.T)


def topk(problem: Problem, k: int) -> tuple[Tensor, list[Tensor]]:
    results = operators.topk(*_arguments(problem, detach=True), k)
    return results[0], results[1:]
