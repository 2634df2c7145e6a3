"""The operators through which every recurrence's kernels are called.

Their first five arguments are a back end and the fields of a `Problem`. No chart leaves an
operator: when a gradient is needed the forward call runs the outside pass too, while the chart is
still in the cache, and the backward call only scales the counts. `derivatives.py` has those rules.
"""

from typing import Any

from torch import Tensor

from tensorsg.kernels import plain
from tensorsg.kernels.problem import Problem, value_dtype
from tensorsg.ops import backends, forest
from tensorsg.ops.definition import operator
from tensorsg.ops.masks import softly


def _driver(backend: str, problem: Problem) -> Any:
    return plain if backend == "torch" else backends.load(backend, problem.scores[0].device)


def _trace(backend: str, problem: Problem, seeds: Tensor | None) -> list[Tensor]:
    driver = forest if forest.must_repeat(problem) else _driver(backend, problem)
    value, counts = driver.trace(problem, seeds)
    return [value, *(counts if seeds is not None else (x[0] for x in counts))]


def _value(scores: list[Tensor], *front: int) -> Tensor:
    return scores[0].new_empty(*front, scores[0].shape[0], dtype=value_dtype(scores[0].device))


def _counts(scores: list[Tensor], *front: int) -> list[Tensor]:
    return [x.new_empty(*front, *x.shape) for x in scores]


@operator("inside", lambda backend, name, scores, *rest: [_value(scores)])
def inside(
    backend: str,
    name: str,
    scores: list[Tensor],
    index: list[Tensor],
    options: list[int],
    best: bool,
) -> list[Tensor]:
    """Log Z, or the best score."""
    problem = Problem(name, scores, index, options)
    return [_driver(backend, problem).solve(problem, "max" if best else "log", [], False).value]


@operator("inside_outside", lambda backend, name, scores, *rest: [_value(scores), *_counts(scores)])
def inside_outside(
    backend: str,
    name: str,
    scores: list[Tensor],
    index: list[Tensor],
    options: list[int],
    best: bool,
) -> list[Tensor]:
    """The result of `inside`, then its gradient: the marginals, or the best derivation."""

    def run(problem: Problem) -> list[Tensor]:
        if best:
            return _trace(backend, problem, None)
        solution = _driver(backend, problem).solve(problem, "log", [], True)
        return [solution.value, *solution.counts]

    return softly(backend, Problem(name, scores, index, options), run, restore=True)


def _fake_expectation(backend: str, name: str, scores: list[Tensor], *rest: Any) -> list[Tensor]:
    return [_value(scores), _value(scores), *_counts(scores + scores if rest[-1] else [])]


@operator("expectation", _fake_expectation)
def expectation(
    backend: str,
    name: str,
    scores: list[Tensor],
    index: list[Tensor],
    options: list[int],
    tangents: list[Tensor],
    outside: bool,
) -> list[Tensor]:
    """Log Z and the expectation of the tangents; with `outside`, then the gradients of both.

    No tangents stand for the scores. Then the two totals differ by the entropy, but where
    `masks.py` scales an item's scores down, both are those of the scaled scores.
    """

    def run(problem: Problem) -> list[Tensor]:
        along = tangents or problem.scores
        solution = _driver(backend, problem).solve(problem, "expectation", along, outside)
        return [solution.value, solution.slope, *solution.counts, *solution.slopes]

    return softly(backend, Problem(name, scores, index, options), run, restore=False)


@operator("max_marginals", lambda backend, name, scores, *rest: _counts(scores))
def max_marginals(
    backend: str, name: str, scores: list[Tensor], index: list[Tensor], options: list[int]
) -> list[Tensor]:
    problem = Problem(name, scores, index, options)
    return _driver(backend, problem).solve(problem, "max", [], True).counts


@operator("sample", lambda backend, name, scores, *rest: _counts(scores, rest[-1].shape[1]), axis=1)
def sample(
    backend: str,
    name: str,
    scores: list[Tensor],
    index: list[Tensor],
    options: list[int],
    seeds: Tensor,
) -> list[Tensor]:
    """The counts `[S, B, ...]` of one exact sample for each of `seeds[B, S]`."""
    problem, by_sample = Problem(name, scores, index, options), seeds.T.contiguous()
    return softly(backend, problem, lambda x: _trace(backend, x, by_sample), restore=False)[1:]


@operator(
    "topk", lambda _, scores, *rest: [_value(scores, rest[-1]), *_counts(scores, rest[-1])], 1
)
def topk(
    name: str, scores: list[Tensor], index: list[Tensor], options: list[int], k: int
) -> list[Tensor]:
    """Scores `[k, B]`, then counts `[k, B, ...]`. The search is serial, so it runs on the CPU."""
    from tensorsg.kernels.search import charts

    device = scores[0].device
    values, counts = charts.topk(Problem(name, scores, index, options).to("cpu"), k)
    return [values.to(value_dtype(device)).to(device), *(x.to(device) for x in counts)]
