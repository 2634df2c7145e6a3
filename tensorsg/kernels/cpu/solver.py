"""The compiled loop that each thread runs: inside, then outside or a walk down from the root."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tensorsg.jit import helper, kernel
from tensorsg.kernels.cpu import parts
from tensorsg.kernels.cpu.algebras import Chart
from tensorsg.kernels.cpu.elements import get, score_of, seed_of, slope_of
from tensorsg.kernels.cpu.machine import lost_range, stopped, take_ticket, watch_range
from tensorsg.kernels.cpu.recurrence import FACTORS, ONE, ROOT, Recurrence, locate

INSIDE, OUTSIDE, TRACE = range(3)


class Memory(NamedTuple):
    """What one thread owns."""

    chart: Chart
    scratch: np.ndarray
    table: np.ndarray
    edges: np.ndarray
    stack: np.ndarray


class Job(NamedTuple):
    """What the threads share."""

    task: int
    tensors: np.ndarray
    """The rows of the table in `parts.py`, for item 0."""
    width: int
    """Bytes a score."""
    items: np.ndarray
    tickets: np.ndarray
    seeds: np.ndarray
    """`[S, B]`; empty to take the best edges."""
    walks: np.ndarray
    """`[B, length]`, or empty. If given, a trace lists its parts here in place of counting them."""
    values: np.ndarray
    """`[2, B]`: each item's value and its slope."""
    finished: np.ndarray


class Request(Job):
    """A job whose class says which tasks to compile the solver for."""

    may_count, may_trace = True, True


class Counting(Request):
    may_trace = False


class Tracing(Request):
    may_count = False


@helper
def point_at(table: np.ndarray, tensors: np.ndarray, width: int, b: int, result: int) -> None:
    """Aim the table at the scores of item `b`, and at row `result` of the outputs."""
    table[parts.POISONED], table[parts.DOUBLE] = 0, width == 8
    for k in range(len(tensors)):
        row, size = parts.HEADER + k * parts.COLUMNS, tensors[k, parts.SIZE]
        table[row + parts.SIZE] = size
        for column in range(parts.SIZE):
            item = b if column < parts.COUNTS else result
            table[row + column] = tensors[k, column] + item * size * width


@helper
def _uniform(seed: int, draw: int) -> float:
    """Output number `draw` of a SplitMix64 generator, in [0, 1)."""
    z = np.uint64(seed) + np.uint64(draw) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


def edge_valuer(recurrence: Recurrence) -> Callable[..., float]:
    worth = recurrence.worth

    @helper
    def value_of(item: Any, edges: np.ndarray, e: int) -> float:
        value = 0.0
        for f in range(FACTORS):
            if edges[e, f] != ONE and value > -math.inf:
                value += worth(item, edges[e, f])
        return value

    return value_of


def build_solver(recurrence: Recurrence, module: str, about: str) -> Callable[..., None]:
    _, open_item, inside, outside, incoming, worth, _, lean = recurrence
    value_of = edge_valuer(recurrence)

    @helper
    def choose(item: Any, node: int, edges: np.ndarray, chance: float) -> int:
        """The first best edge, or for `chance` in [0, 1) the one that far into the mass."""
        chosen, best = 0, -math.inf
        whole = worth(item, node)
        for e in range(incoming(item, node, edges)):
            value = value_of(item, edges, e)
            if chance >= 0 and value > -math.inf:
                chance -= math.exp(value - whole)
                if chance < 0:
                    return e
            if value > best:  # also where a sample ends up if rounding leaves a little chance over
                chosen, best = e, value
        return chosen

    @helper
    def walk(item: Any, memory: Memory, job: Job, b: int, sample: int) -> None:
        stack, edges = memory.stack, memory.edges
        stack[0], height, draws, length = ROOT, 1, 0, 0
        while height:
            height -= 1
            factor = stack[height]
            if factor < ONE:
                k, offset = locate(factor)
                if not len(job.walks):
                    parts.count_once(memory.chart, k, offset)
                elif length < job.walks.shape[1]:
                    job.walks[b, length] = factor
                    length += 1
            elif factor != ONE:
                draws += 1
                chance = _uniform(job.seeds[sample, b], draws) if len(job.seeds) else -1.0
                e = choose(item, factor, edges, chance)
                for f in range(FACTORS):
                    stack[height + f] = edges[e, FACTORS - 1 - f]
                height += FACTORS

    @kernel(about, uses=(module,), lean=lean, _nrt=False)
    def solve(memory: Memory, data: Any, job: Request) -> None:
        chart = memory.chart
        while True:
            ticket = take_ticket(job.tickets)
            if ticket >= len(job.items):
                return
            b = job.items[ticket]
            point_at(memory.table, job.tensors, job.width, b, b)
            watch_range(chart)
            item = open_item(chart, data, memory.scratch, b)
            shift = inside(item)
            root = get(chart, ROOT)
            value = math.nan if memory.table[parts.POISONED] else score_of(root) + shift
            job.values[0, b] = value
            job.values[1, b] = 0.0 if value == -math.inf else slope_of(root) + 0.0 * value
            if (
                job.may_count
                and job.task == OUTSIDE
                and value > -math.inf
                and not lost_range(chart)
            ):
                outside(item, seed_of(root))
            job.finished[b] = not lost_range(chart)
            if job.may_trace and job.task == TRACE and value > -math.inf and job.finished[b]:
                for sample in range(max(len(job.seeds), 1)):
                    if stopped(chart):
                        return
                    result = sample * len(job.finished) + b
                    point_at(memory.table, job.tensors, job.width, b, result)
                    walk(item, memory, job, b, sample)

    return solve
