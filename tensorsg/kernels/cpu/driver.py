"""Runs a recurrence over a batch: picks the algebra, owns the memory and the threads."""

import importlib
import math
import threading
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from tensorsg.arrays import Array
from tensorsg.kernels import bispan
from tensorsg.kernels.cpu import algebras, parts, solver
from tensorsg.kernels.cpu.machine import RANGE_FLAGS
from tensorsg.kernels.cpu.recurrence import FACTORS, ONE, Plan, Recurrence, locate_all
from tensorsg.kernels.cpu.solver import INSIDE, OUTSIDE, TRACE, Job, Memory, build_solver
from tensorsg.kernels.cpu.threads import NO_TICKETS, in_threads
from tensorsg.kernels.problem import (
    Problem,
    SemiringName,
    Solution,
    free_memory,
    require_memory,
)

_CPU = torch.device("cpu")
_ALGEBRAS: dict[str, tuple[algebras.Algebra, ...]] = {
    "log": (algebras.REAL, algebras.WIDE),
    "expectation": (algebras.DUAL_REAL, algebras.DUAL_WIDE),
    "max": (algebras.MAX,),
}
_KEPT_BYTES = 2**26
"""A thread keeps this much memory between calls: new pages cost more than a small item."""
_EDGES_A_THREAD = 50_000
"""Less work than this is done before another thread wakes."""
_LONG_EDGES = 20_000_000
"""More work than this may last long enough for someone to press Ctrl-C."""
_NONE = np.zeros((0, 0), np.int64)
_kept = threading.local()
_loaded: set[object] = set()


@cache
def recurrence(name: str) -> Recurrence:
    return importlib.import_module(f"{__package__}.{name}").RECURRENCE


@cache
def _solver(name: str, algebra: algebras.Algebra) -> Callable[..., None]:
    about = f"the {name} kernels ({algebra.name} arithmetic, under a minute)"
    return build_solver(recurrence(name), f"{__package__}.{name}", about)


def _buffer(size: int) -> np.ndarray:
    """At least `size` bytes of garbage, which this thread's next call overwrites."""
    kept = getattr(_kept, "buffer", None)
    if kept is None or len(kept) < size:
        kept = np.empty(size, np.uint8)
        if size <= _KEPT_BYTES:
            _kept.buffer = kept
    return kept


def _chart_bytes(plan: Plan, algebra: algebras.Algebra) -> int:
    return 8 * len(algebra.zero) * _round_up(plan.cells)


def _round_up(count: int) -> int:
    return -(-count // 64) * 64


def allocate(plan: Plan, algebra: algebras.Algebra, tensors: int) -> Memory:
    """One thread's memory, valid until the thread's next call."""
    size = _chart_bytes(plan, algebra)
    buffer = _buffer(size + plan.scratch + 64)
    start = -buffer.ctypes.data % 64
    table = np.zeros(parts.HEADER + parts.COLUMNS * tensors, np.int64)
    chart = algebras.CHARTS[algebra](
        buffer.ctypes.data + start, _round_up(plan.cells), table.ctypes.data
    )
    edges = np.empty((plan.degree, FACTORS), np.int64)
    stack = np.empty(FACTORS * (plan.depth + 1), np.int64)
    return Memory(chart, buffer[start + size : start + size + plan.scratch], table, edges, stack)


def filled(like: Sequence[Tensor], fill: float, front: tuple[int, ...] = ()) -> list[Tensor]:
    """Results shaped like the scores. NumPy's zeros come on huge pages, which fault far less."""
    require_memory(math.prod(front) * sum(x.nbytes for x in like), _CPU, "the result")
    dtype = np.float64 if like[0].dtype == torch.float64 else np.float32
    results = [
        torch.from_numpy(np.zeros(shape, dtype)) if all(shape) else like[0].new_empty(shape)
        for shape in [(*front, *x.shape) for x in like]
    ]
    return [x.fill_(fill) for x in results] if fill else results


def _planned(problem: Problem) -> tuple[str, Plan]:
    """The recurrence whose kernels are to run, and its plan.

    The bispan kernels are the faster at splits, of which a bispan has (n + 3) (m + 3) / 9 on
    average, and the listed ones at a grammar's N^3 rules.
    """
    name, scores, _, options = problem
    if name == "bispan" and options[0] == bispan.GRAMMAR:
        (n, m), symbols = options[1:], scores[bispan.TERMINALS].shape[-1]
        if symbols**3 >= 2 * (n + 3) * (m + 3):
            listed = importlib.import_module(f"{__package__}.listed.layout")
            return "listed", listed.dense_plan(problem)
    return name, recurrence(name).plan(problem)


class Batch:
    """A problem with its plan and results, ready for the solver."""

    def __init__(self, problem: Problem, semiring: SemiringName) -> None:
        (self.name, self.plan), self.algebras = _planned(problem), _ALGEBRAS[semiring]
        if not (recurrence(self.name).bounded and RANGE_FLAGS):
            self.algebras = self.algebras[-1:]
        self.scores = self.dense(problem.scores, _chart_bytes(self.plan, self.algebras[0]))
        self.values = np.zeros((2, problem.batch))

    @staticmethod
    def dense(tensors: Sequence[Tensor], reserve: int = 0) -> list[Tensor]:
        copied = [x.nbytes for x in tensors if not x.is_contiguous()]
        require_memory(reserve + sum(copied), _CPU)
        return [x.contiguous() for x in tensors] if copied else list(tensors)

    def job(
        self, task: int, *columns: Sequence[Tensor], seeds: Array = _NONE, walks: Array = _NONE
    ) -> Job:
        """`columns` are the tangents, counts and slopes, each possibly empty."""
        unused = [0] * len(self.scores)
        table = [[x.data_ptr() for x in group] or unused for group in (self.scores, *columns)]
        table += [unused] * (parts.SIZE - len(table))
        table.append([math.prod(x.shape[1:]) for x in self.scores])
        return Job(
            task=task,
            tensors=np.array(list(zip(*table, strict=True)), np.int64),
            width=self.scores[0].element_size(),
            items=(-self.plan.cost).argsort(kind="stable"),
            tickets=np.zeros(1, np.int64),
            seeds=seeds,
            walks=walks,
            values=self.values,
            finished=np.zeros(len(self.plan.cost), np.bool_),
        )

    def solve_on(self, memory: Memory, algebra: algebras.Algebra, job: Job) -> None:
        kind = solver.Counting if algebra.dual else solver.Request
        if algebra is algebras.MAX:  # few programs need max-marginals
            kind = solver.Counting if job.task == OUTSIDE else solver.Tracing
        _solver(self.name, algebra)(memory, self.plan.data, kind(*job))

    def run(self, job: Job) -> None:
        """Solve each item in the fastest algebra that keeps it exact."""
        for algebra in self.algebras:
            if len(job.items):
                self._run_in(algebra, job)
            if all(job.finished.tolist()):
                return
            left = job.items[~job.finished[job.items]]
            job = job._replace(items=left, tickets=np.zeros(1, np.int64))

    def _cost(self, job: Job) -> float:
        return sum(self.plan.cost[job.items].tolist())

    def _run_in(self, algebra: algebras.Algebra, job: Job) -> None:
        size = _chart_bytes(self.plan, algebra)
        require_memory(size, _CPU)
        threads = min(torch.get_num_threads(), len(job.items))
        if threads > 1:
            threads = max(1, min(threads, int(self._cost(job) // _EDGES_A_THREAD)))
        if threads > 1 and size > _KEPT_BYTES:
            threads = max(1, min(threads, free_memory(_CPU) // (2 * size)))
        self.share(job, algebra, lambda: allocate(self.plan, algebra, len(self.scores)), threads)

    def share(
        self, job: Job, algebra: algebras.Algebra, provide: Callable[[], Memory], threads: int = 1
    ) -> None:
        """`solve_on` from several threads, each with the memory that it gets from `provide`."""
        tables: list[np.ndarray] = []

        def work() -> None:
            memory = provide()
            tables.append(memory.table)
            self.solve_on(memory, algebra, job)

        def stop() -> None:
            job.tickets[0] = NO_TICKETS
            for table in tables:
                table[parts.STOPPED] = 1

        walks = job.seeds.size * self.plan.depth * self.plan.degree
        long = self._cost(job) + walks > _LONG_EDGES
        kind = long and (self.name, algebra, job.task, *map(type, self.plan.data))
        if long and kind not in _loaded:  # here, where Ctrl-C stops the compiler
            self.solve_on(provide(), algebra, job._replace(tickets=np.full(1, NO_TICKETS)))
            _loaded.add(kind)
        in_threads(work, threads, stop, long)

    def poison(self, results: Sequence[Tensor], axis: int) -> None:
        """Fill the results of each item that has a NaN or +inf score with NaN."""
        if bad := [b for b, value in enumerate(self.values[0].tolist()) if math.isnan(value)]:
            for x in results:
                x.index_fill_(axis, torch.tensor(bad, device=_CPU), math.nan)


def solve(
    problem: Problem, semiring: SemiringName, tangents: Sequence[Tensor], outside: bool
) -> Solution:
    batch = Batch(problem, semiring)
    tangents = tangents and batch.dense(tangents)
    counts = filled(batch.scores, -math.inf if semiring == "max" else 0.0) if outside else []
    slopes = filled(batch.scores, 0.0) if outside and tangents else []
    batch.run(batch.job(OUTSIDE if outside else INSIDE, tangents, counts, slopes))
    batch.poison(counts + slopes, 0)
    value, slope = (torch.from_numpy(batch.values[k].copy()) for k in range(2))
    return Solution(value, slope, counts, slopes)


def _tracing(problem: Problem, seeds: Tensor | None) -> tuple[Batch, dict[str, np.ndarray]]:
    if seeds is None:
        return Batch(problem, "max"), {}
    return Batch(problem, "log"), {"seeds": seeds.contiguous().numpy()}


def trace(problem: Problem, seeds: Tensor | None) -> tuple[Tensor, list[Tensor]]:
    """Pick a derivation for each of `seeds[S, B]`, or the best one (S = 1) without seeds.

    Returns the inside value `[B]` and counts `[S, B, ...]`.
    """
    batch, fields = _tracing(problem, seeds)
    counts = filled(batch.scores, 0.0, (1 if seeds is None else len(seeds),))
    batch.run(batch.job(INSIDE if len(counts[0]) == 0 else TRACE, [], counts, **fields))
    batch.poison(counts, 1)
    return torch.tensor(batch.values[0], device=_CPU), counts


def walks(
    problem: Problem, seeds: Tensor | None, longest: int
) -> tuple[Tensor, list[list[tuple[int, int]]]]:
    """As `trace` with S = 1, but lists each derivation's (score tensor, offset) in pre-order."""
    batch, fields = _tracing(problem, seeds)
    found = np.full((problem.batch, longest), ONE)
    batch.run(batch.job(TRACE, walks=found, **fields))
    steps = [list(zip(*locate_all(row[row < ONE]), strict=True)) for row in found]
    return torch.tensor(batch.values[0], device=_CPU), steps
