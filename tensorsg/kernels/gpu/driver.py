"""Runs a recurrence on Triton: owns the memory, and launches the first try and the second.

Nothing here reads a tensor on the host. Every size comes from a shape.

The second try is launched on every call, and the programs of items that do not need it return at
once. An item needs it if it has a score over 4,096, NaN or +inf, if |log Z| is over about 22,000,
if an expectation's values are over 128 or their total is over 1,024, or if it fails the audit of
`blocks.py`. Inputs of over 1,000 words skip the first try.
"""

import dataclasses
import importlib
import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorsg.kernels.gpu import engine, launches
from tensorsg.kernels.gpu.launches import Choice, probe
from tensorsg.kernels.gpu.semirings import LOG, MAX, SCALED, Arithmetic
from tensorsg.kernels.problem import Problem, SemiringName, Solution, require_memory

__all__ = ["Program", "probe", "second_tries", "solve", "trace"]

STAGES = ("PREPARE", "INSIDE", "TOP", "OUTSIDE", "FINISH")
_FEW_STEPS = 50
"""A second try with fewer steps is one launch: on most calls it has nothing to do."""
_LONGEST_SCALED = 1000
"""In longer inputs, exponents could add up to more than float32 holds exactly."""
_NARROW_OFFSETS = 2**30
"""An item with fewer cells, scores and entries in its table is addressed with 32 bits."""
_TUNED_LEVELS = 8
"""A smaller chart would not show which configuration is fastest."""
_chosen: dict[Any, Choice] = {}


class Program(NamedTuple):
    """What `program(problem, arithmetic)` of a recurrence's module returns."""

    stages: tuple[Any, Any, Any, Any, Any]
    edge: Any
    """For `engine.walk`."""
    choices: list[Choice]
    """The first is the default."""
    sizes: Tensor
    """`[B, 2]`: each item's n and m."""
    bounds: tuple[int, int]
    tables: Sequence[int]
    """Cells: those before the first region, then each region's."""
    levels: int
    tasks: Callable[[str, int], int] | None
    """How many programs an item can use at a stage and level. None keeps it in one program."""
    depth: int
    """The most nodes that wait during a walk."""
    index: Tensor | None = None  # type: ignore[assignment]
    extra: Tensor | None = None
    words: float = math.inf
    """The most in a derivation. Left out, there is no first try."""
    audited: bool = False
    """Whether only the outside pass can tell that the first try is right."""


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    """`[B, parts]`"""
    given = [x.flatten(1) for x in tensors if x.numel()] or [tensors[0].flatten(1)]
    return given[0].contiguous() if len(given) == 1 else torch.cat(given, 1)


def _rows(x: Tensor) -> tuple[Tensor, int]:
    """A table and its stride. A row that the batch shares is not written out."""
    x = (x[:1] if x.stride(0) == 0 else x).contiguous()
    return x, x[0].numel() if len(x) > 1 else 0


class _Run:
    """The buffers of one call."""

    def __init__(
        self, problem: Problem, mode: Any, tangents: Sequence[Tensor], results: tuple[int, ...]
    ) -> None:
        """`results` is the shape in front of the batch axis of the counts."""
        self.problem, like = problem, problem.scores[0]
        self.device, batch = like.device, problem.batch
        self.exact = Arithmetic(
            mode=int(mode), dual=bool(tangents), double=like.dtype == torch.float64
        )
        module = importlib.import_module(f"{__package__}.{problem.recurrence}")
        self.build = module.programs(problem)
        program = self.build(self.exact)
        self.starts = list(accumulate((x.shape[1:].numel() for x in problem.scores), initial=0))
        *regions, cells = accumulate(-(-size // 16) * 16 for size in program.tables)
        parts, planes = self.starts[-1], 1 + bool(tangents)
        scores = (1 + 2 * math.prod(results)) * parts * like.element_size()
        self.require(batch * planes * (8 * cells + scores), "the chart")
        table = 0 if program.index is None else program.index.shape[1:].numel()
        if max(cells, parts, table) >= _NARROW_OFFSETS:
            self.exact = dataclasses.replace(self.exact, wide=True)

        self.counts = like.new_full((planes, *results, batch, parts), 0.0)
        self.totals = launches.fresh((batch, 2), torch.float64, self.device)
        self.flags = like.new_zeros(batch, 2, dtype=torch.int32)
        chart = launches.fresh((planes, batch, cells), torch.float64, self.device)
        given = _joined(problem.scores)
        index, extra = (
            (self.flags, 0) if x is None or not x.numel() else _rows(x)
            for x in (program.index, program.extra)
        )
        self.arguments = (
            *(given, _joined(tangents) if tangents else given, self.counts[0], self.counts[-1]),
            *(chart[0], chart[-1], self.totals, self.flags, program.sizes.long().contiguous()),
            *(index[0], extra[0], index[1], extra[1], parts, cells, *program.bounds),
            *(self.starts + [parts] * 5)[1:6],
            *(regions + [cells] * 6)[:6],
        )

    def require(self, size: int, what: str) -> None:
        if not launches.is_capturing(self.device):
            require_memory(size, self.device, what)

    def _steps(self, program: Program, stages: Sequence[str]) -> list[tuple[str, int]]:
        upward = range(program.levels)
        levels = dict(zip(STAGES, ([0], upward, [0], upward[::-1], [0, 1]), strict=True))
        given = dict(zip(STAGES, program.stages, strict=True))
        return [(name, level) for name in stages if given[name] for level in levels[name]]

    def _launch(
        self, program: Program, stages: Sequence[str], level: int | None, again: bool
    ) -> tuple[Any, ...]:
        """The grid, arguments and constants of one step, or without a level of all of them."""
        programs, levels = 1, (0, program.levels)
        if level is not None and program.tasks:
            programs = min(max(program.tasks(stages[0], level), 1), launches.LONGEST_AXIS)
            levels = (level, level + 1)
        named = zip(STAGES, program.stages, strict=True)
        constants = {name: stage if name in stages else None for name, stage in named}
        arguments = (*self.arguments, programs, *levels)
        return (self.problem.batch, programs), arguments, constants | {"AGAIN": again}

    def sweep(self, program: Program, stages: Sequence[str], again: bool = False) -> None:
        steps = self._steps(program, stages)
        if program.tasks is None or (again and len(steps) < _FEW_STEPS):
            plan = [self._launch(program, stages, None, again)]
        else:
            plan = [self._launch(program, [name], level, again) for name, level in steps]

        default = program.choices[0]

        def run(choice: Choice) -> None:
            for grid, arguments, constants in plan:
                # The few steps that are not levels are compiled only once.
                k, warps = choice if constants["INSIDE"] or constants["OUTSIDE"] else default
                options = {"K": k, "num_warps": warps}
                launches.launch(engine.sweep, grid, *arguments, **constants, **options)

        key = (self.device, default, tuple(stages), len(plan) == 1)
        with launches.on(self.device):
            if torch.are_deterministic_algorithms_enabled():  # timings differ between processes
                return run(default)
            worthwhile = len(program.choices) > 1 and program.levels >= _TUNED_LEVELS and not again
            if worthwhile and key not in _chosen and launches.may_tune(self.device):
                # A step can be repeated once its chart is full. Time the middle level.
                run(default)
                levels = [step for step in plan if step[2]["INSIDE"]] or plan
                grid, arguments, constants = levels[len(levels) // 2]
                _chosen[key] = launches.fastest(
                    engine.sweep, program.choices, grid, *arguments, **constants
                )
            run(_chosen.get(key, default))

    def scaled(self) -> Program | None:
        """The first try, for the inputs that have one."""
        if self.exact.mode != LOG or self.exact.double:
            return None
        precision = launches.precision(self.device)
        fast = dataclasses.replace(self.exact, mode=int(SCALED), precision=precision)
        program = self.build(fast)
        return program if program.words <= _LONGEST_SCALED else None

    def results(self, x: Tensor) -> list[Tensor]:
        """A tensor for each score tensor, from `[..., B, parts]`."""
        pieces = x.tensor_split(self.starts[1:-1], -1)
        return [
            self.sound(piece).view(*x.shape[:-1], *like.shape[1:])
            for piece, like in zip(pieces, self.problem.scores, strict=True)
        ]

    def sound(self, x: Tensor) -> Tensor:
        """A copy of `[..., B, k]`, with NaN for each item that had a bad score or length."""
        return x.masked_fill(self.flags[:, 1:] != 0, math.nan).contiguous()

    def total(self, k: int) -> Tensor:
        return self.sound(self.totals[:, k : k + 1])[:, 0].contiguous()


def solve(
    problem: Problem, semiring: SemiringName, tangents: Sequence[Tensor], outside: bool
) -> Solution:
    run = _Run(problem, MAX if semiring == "max" else LOG, tangents, ())
    if semiring == "max":
        run.counts.fill_(-math.inf)
    if problem.batch:
        stages = STAGES if outside else STAGES[:3]
        if first := run.scaled():
            run.sweep(first, STAGES[:4] if first.audited and not outside else stages)
        run.sweep(run.build(run.exact), stages, again=first is not None)
    counts = run.results(run.counts[0]) if outside else []
    slopes = run.results(run.counts[1]) if outside and tangents else []
    return Solution(run.total(0), run.total(1), counts, slopes)


def second_tries(problem: Problem) -> Tensor:
    """`[B]`: the items whose marginals the first try leaves to the second."""
    run = _Run(problem, LOG, [], ())
    if first := run.scaled():
        run.sweep(first, STAGES)
    return (run.flags[:, 0] != 0) | (first is None)


def trace(problem: Problem, seeds: Tensor | None) -> tuple[Tensor, list[Tensor]]:
    """As the CPU driver's. All of an item's samples walk one chart, which is in exact logs."""
    samples = 1 if seeds is None else len(seeds)
    run = _Run(problem, MAX if seeds is None else LOG, [], (samples,))
    program = run.build(run.exact)
    if problem.batch:
        run.sweep(program, STAGES[:3])
    if problem.batch and samples:
        shape = (samples, problem.batch, program.depth)
        run.require(8 * math.prod(shape), "the walk")
        walks = launches.stretched(1, samples)
        programs = min(-(-samples // walks), launches.LONGEST_AXIS)
        with launches.on(run.device):
            launches.launch(
                engine.walk,
                (problem.batch, programs),
                *(*run.arguments, programs, launches.fresh(shape, torch.int64, run.device)),
                *(program.depth, None if seeds is None else seeds.contiguous(), samples),
                EDGE=program.edge,
                WALKS=walks,
                K=program.choices[0].constants,
                num_warps=1,
            )
    return run.total(0), run.results(run.counts[0])
