"""The `torch.library` operators through which every recurrence's kernels are called.

Their first five arguments are a back end and the fields of a `Problem`. No chart leaves an
operator: when a gradient is needed the forward call runs the outside pass too, while the chart is
still in the cache, and the backward call only scales the counts.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tensorsg.kernels import plain
from tensorsg.kernels.problem import Problem, value_dtype
from tensorsg.ops import backends, forest
from tensorsg.ops.definition import operator

Grads = Sequence[Tensor | None]


def _driver(backend: str, scores: list[Tensor]) -> Any:
    return backends.load(backend, scores[0].device)


def _trace(backend: str, problem: Problem, seeds: Tensor | None) -> tuple[Tensor, list[Tensor]]:
    driver = forest if forest.must_repeat(problem) else _driver(backend, list(problem.scores))
    return driver.trace(problem, seeds)


@operator("inside")
def inside(
    backend: str,
    name: str,
    scores: list[Tensor],
    index: list[Tensor],
    options: list[int],
    best: bool,
) -> Tensor:
    """Log Z, or the best score."""
    problem = Problem(name, scores, index, options)
    return _driver(backend, scores).solve(problem, "max" if best else "log", [], False).value


def _inside_outside(
    backend: str,
    name: str,
    scores: list[Tensor],
    index: list[Tensor],
    options: list[int],
    best: bool,
) -> list[Tensor]:
    """The result of `inside`, then its gradient: the marginals, or the best derivation."""
    problem = Problem(name, scores, index, options)
    if best:
        value, counts = _trace(backend, problem, None)
        return [value, *(x[0] for x in counts)]
    solution = _driver(backend, scores).solve(problem, "log", [], True)
    return [solution.value, *solution.counts]


inside_outside = operator("inside_outside")(_inside_outside)


@operator("expectation")
def expectation(
    backend: str,
    name: str,
    scores: list[Tensor],
    index: list[Tensor],
    options: list[int],
    tangents: list[Tensor],
    outside: bool,
) -> list[Tensor]:
    """Log Z and the expectation of the tangents; with `outside`, then the gradients of both."""
    problem = Problem(name, scores, index, options)
    solution = _driver(backend, scores).solve(problem, "expectation", tangents, outside)
    return [solution.value, solution.slope, *solution.counts, *solution.slopes]


@operator("max_marginals")
def max_marginals(
    backend: str, name: str, scores: list[Tensor], index: list[Tensor], options: list[int]
) -> list[Tensor]:
    problem = Problem(name, scores, index, options)
    return _driver(backend, scores).solve(problem, "max", [], True).counts


@operator("sample")
def sample(
    backend: str,
    name: str,
    scores: list[Tensor],
    index: list[Tensor],
    options: list[int],
    seeds: Tensor,
) -> list[Tensor]:
    """The counts `[S, B, ...]` of one exact sample for each of `seeds[S, B]`."""
    return _trace(backend, Problem(name, scores, index, options), seeds)[1]


@operator("topk")
def topk(
    name: str, scores: list[Tensor], index: list[Tensor], options: list[int], k: int
) -> list[Tensor]:
    """Scores `[k, B]`, then counts `[k, B, ...]`. The search is serial, so it runs on the CPU."""
    from tensorsg.kernels.cpu import kbest
    from tensorsg.kernels.cpu.hypergraph import kbest as forest_kbest

    device = scores[0].device
    if name == "hypergraph":  # a derivation can be exponentially larger than its forest
        values, *counts = forest_kbest.topk(scores[0].cpu(), index[0], k)
    else:
        values, counts = kbest.topk(Problem(name, scores, index, options).to("cpu"), k)
    return [values.to(device, value_dtype(device)), *(x.to(device) for x in counts)]


def _value(scores: list[Tensor], *front: int) -> Tensor:
    return scores[0].new_empty(*front, scores[0].shape[0], dtype=value_dtype(scores[0].device))


def _counts(scores: list[Tensor], *front: int) -> list[Tensor]:
    return [x.new_empty(*front, *x.shape) for x in scores]


inside.register_fake(lambda backend, name, scores, *rest: _value(scores))
inside_outside.register_fake(
    lambda backend, name, scores, *rest: [_value(scores), *_counts(scores)]
)
expectation.register_fake(
    lambda backend, name, scores, index, options, tangents, outside: [
        _value(scores),
        _value(scores),
        *_counts(scores + scores if outside else []),
    ]
)
max_marginals.register_fake(lambda backend, name, scores, *rest: _counts(scores))
sample.register_fake(
    lambda backend, name, scores, index, options, seeds: _counts(scores, seeds.shape[0])
)
topk.register_fake(lambda name, scores, index, options, k: [_value(scores, k), *_counts(scores, k)])


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor | list[Tensor]) -> None:
    ctx.backend, ctx.name, scores, index, ctx.options, *rest = inputs
    tangents, ctx.flag = rest if len(rest) == 2 else ([], rest[0])
    groups = (scores, index, tangents, output if isinstance(output, list) else [])
    ctx.sizes = [len(group) for group in groups]
    ctx.save_for_backward(*(x for group in groups for x in group))
    ctx.set_materialize_grads(False)  # so that unused outputs cost nothing


def _recall(ctx: Any) -> tuple[tuple[Any, ...], list[Tensor], list[Tensor]]:
    """The first five arguments, the tangents and the outputs."""
    saved = iter(ctx.saved_tensors)
    scores, index, tangents, outputs = ([next(saved) for _ in range(size)] for size in ctx.sizes)
    return (ctx.backend, ctx.name, scores, index, ctx.options), tangents, outputs


def _scaled(grad: Tensor | None, counts: Sequence[Tensor]) -> Grads:
    if grad is None:
        return [None] * len(counts)
    grad = grad.to(counts[0].dtype)
    return [_times(grad.view(-1, *[1] * (x.dim() - 1)), x) for x in counts]


def _times(factor: Tensor, x: Tensor) -> Tensor:
    """For a large result, page faults cost more than the product; `filled` has fewer."""
    if not (torch.is_grad_enabled() or _is_watched([factor, x])) and x.is_cpu and x.nbytes >= 2**25:
        return torch.mul(factor, x, out=_driver("cpu", [x]).filled([x], 0.0)[0])
    return factor * x


def _summed(*terms: Grads) -> list[Tensor | None]:
    present = ([x for x in column if x is not None] for column in zip(*terms, strict=True))
    return [sum(column[1:], column[0]) if column else None for column in present]


def _dense(grads: Grads, like: Sequence[Tensor]) -> list[Tensor]:
    return [torch.zeros_like(x) if g is None else g for g, x in zip(grads, like, strict=True)]


def _hessian_times(head: tuple[Any, ...], grads: Grads) -> Grads:
    if all(g is None for g in grads):
        return [None] * len(head[2])
    return expectation(*head, _dense(grads, head[2]), True)[-len(grads) :]


def _third_order(head: tuple[Any, ...], tangents: list[Tensor], grads: Grads) -> Grads:
    """The third derivative of log Z along `tangents` and `grads`, by the plain back end."""
    if all(g is None for g in grads):
        return [None] * len(tangents)
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        # A view of its own, because the tangents may be the scores themselves, as for entropy.
        scores = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in head[2]]
        slope = plain.expectation(Problem(head[1], scores, *head[3:]), tangents)[1]
        slopes = torch.autograd.grad(slope.sum(), scores, create_graph=True)
        along = [(x * g).sum() for x, g in zip(slopes, grads, strict=True) if g is not None]
        return torch.autograd.grad(torch.stack(along).sum(), scores, create_graph=differentiable)


def _only_scores(head: tuple[Any, ...], grads: Grads) -> tuple[Any, ...]:
    return None, None, list(grads), [None] * len(head[3]), None if head[4] else []


def _inside_backward(ctx: Any, grad: Tensor | None) -> tuple[Any, ...]:
    head = _recall(ctx)[0]
    return *_only_scores(head, _scaled(grad, inside_outside(*head, ctx.flag)[1:])), None


def _inside_outside_backward(ctx: Any, grads: Grads) -> tuple[Any, ...]:
    head, _, outputs = _recall(ctx)
    result = _scaled(grads[0], outputs[1:])
    if not ctx.flag:
        result = _summed(result, _hessian_times(head, grads[1:]))
    return *_only_scores(head, result), None


def _expectation_backward(ctx: Any, grads: Grads) -> tuple[Any, ...]:
    head, tangents, outputs = _recall(ctx)
    k = len(tangents)
    if not ctx.flag:
        outputs, grads = expectation(*head, tangents, True), [*grads, *[None] * (2 * k)]
    counts, slopes = outputs[2 : 2 + k], outputs[2 + k :]
    by_counts, by_slopes = grads[2 : 2 + k], grads[2 + k :]
    to_scores = _summed(
        _scaled(grads[0], counts),
        _scaled(grads[1], slopes),
        _hessian_times(head, by_counts),
        _third_order(head, tangents, by_slopes),
    )
    to_tangents = _summed(_scaled(grads[1], counts), _hessian_times(head, by_slopes))
    return *_only_scores(head, to_scores), to_tangents, None


inside.register_autograd(_inside_backward, setup_context=_remember)
inside_outside.register_autograd(_inside_outside_backward, setup_context=_remember)
expectation.register_autograd(_expectation_backward, setup_context=_remember)


class _Direct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rest: tuple[Any, ...], *scores: Tensor) -> tuple[Tensor, ...]:
        inputs: Any = (*rest[:2], list(scores), *rest[2:])
        outputs = _inside_outside(*inputs)
        _remember(ctx, inputs, outputs)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Any, ...]:
        return None, *_inside_outside_backward(ctx, grads)[2]


def _is_watched(tensors: Sequence[Tensor]) -> bool:
    """Whether a tracer, a transform or a tensor subclass needs to see the operator."""
    return (
        torch.compiler.is_compiling()
        or any(type(x) not in (Tensor, torch.nn.Parameter) or x.is_meta for x in tensors)
        or torch.overrides.has_torch_function(tensors)
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._are_functorch_transforms_active()
        or torch.jit.is_tracing()
    )


def quick_inside_outside(backend: str, name: str, scores: list[Tensor], *rest: Any) -> list[Tensor]:
    """`inside_outside`, around the dispatcher if it can: that costs more than a small batch."""
    if _is_watched(scores):
        return inside_outside(backend, name, scores, *rest)
    return list(_Direct.apply((backend, name, *rest), *scores))
