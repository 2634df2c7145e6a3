# mypy: allow-untyped-defs, allow-untyped-calls
"""The bispan recurrence on Triton. All its n^3 m^3 work is block products.

With one symbol, or ALIGNMENT's three, the blocks are over target positions (`matrices`). With a
grammar's they are over symbols (`grammar`).
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
import triton
import triton.language as tl

from tensorsg.kernels import bispan
from tensorsg.kernels.gpu import blocks, chart
from tensorsg.kernels.gpu.bispan import gauge, grammar, leaves, matrices
from tensorsg.kernels.gpu.bispan.edges import edge
from tensorsg.kernels.gpu.bispan.layout import ALIGNMENT, GRAMMAR, SIDE, Constants
from tensorsg.kernels.gpu.driver import Program
from tensorsg.kernels.gpu.launches import Choice, helper, stretched
from tensorsg.kernels.gpu.semirings import MAX, SCALED, Arithmetic
from tensorsg.kernels.problem import Problem


@helper
def prepare(item, level, K: tl.constexpr):
    if item.task == 0:
        chart.write_constants(item, K)
        blocks.store_zeros(item, K.tile if K.flavour == GRAMMAR else SIDE * SIDE, K)
        if K.mode == SCALED and K.flavour != GRAMMAR:
            gauge.choose(item, K)
        if K.flavour == ALIGNMENT:
            leaves.fill_runs(item, K)
    if K.flavour == GRAMMAR:
        grammar.prepare(item, K)


@helper
def inside(item, level, K: tl.constexpr):
    if K.flavour == GRAMMAR:
        grammar.level(item, level, False, K)
    else:
        matrices.level(item, level, False, K)


@helper
def top(item, level, K: tl.constexpr):
    if K.flavour == GRAMMAR:
        grammar.top(item, K)
    else:
        matrices.top(item, K)


@helper
def outside(item, level, K: tl.constexpr):
    if K.flavour == GRAMMAR:
        grammar.level(item, level, True, K)
    else:
        matrices.level(item, level, True, K)


@helper
def finish(item, level, K: tl.constexpr):
    if K.flavour == GRAMMAR:
        grammar.finish(item, level, K)
    else:
        leaves.finish(item, level, K)


STAGES = prepare, inside, top, outside, finish


def _triangle(size: int) -> int:
    return size * (size + 1) // 2


def tilings(shape: bispan.Shape, arithmetic: Arithmetic, tile: int) -> list[tuple[int, ...]]:
    """(lanes, splits, direct, warps) for each choice."""
    exact_warps = 4 if arithmetic.mode == MAX else 8
    if shape.flavour != bispan.GRAMMAR:
        light = [(1, 4, True, 1), (1, 2, False, 1), (1, 4, False, 2)]
        dual, exact = [(1, 1, False, 1), (1, 2, False, 2)], [(1, 1, False, exact_warps)]
        wanted, most = shape.n + 1, (32, 4)
    else:
        if tile == 16:
            light, dual = [(16, 8, False, 8), (16, 16, False, 8)], [(8, 8, False, 8)]
        else:
            light, dual = [(16, 4, False, 2), (32, 4, False, 4)], [(16, 4, False, 4)]
        exact = [(*{16: (1, 16), 8: (4, 8)}.get(tile, (16, 4)), False, exact_warps)]
        wanted, most = (shape.n + 1) * (shape.m + 1), (64, 32)
    found = exact if arithmetic.mode != SCALED else dual if arithmetic.dual else light
    return [
        (stretched(lanes, wanted, most[0]), stretched(splits, wanted, most[1]), direct, warps)
        for lanes, splits, direct, warps in found
    ]


def tile_of(problem: Problem, shape: bispan.Shape) -> int:
    """The matrix units want 16. In float64 a cube of that side does not fit in the registers."""
    if shape.symbols <= 4:
        return triton.next_power_of_2(shape.symbols)
    return 8 if problem.scores[0].dtype == torch.float64 else 16


def choices_of(
    shape: bispan.Shape, arithmetic: Arithmetic, tile: int, found: list[Any], listed: bool = False
) -> list[Choice]:
    fixed: dict[str, Any] = asdict(arithmetic) | {"tile": tile, "listed": listed}
    fixed |= {"flavour": shape.flavour, "symbols": shape.symbols}
    fixed |= {"src_phrase": shape.src_phrase, "tgt_phrase": shape.tgt_phrase}
    fixed |= {name: bool(getattr(shape, name)) for name in ("has_rules", "has_spans", "has_mask")}
    return [
        Choice(Constants(**fixed, lanes=lanes, splits=splits, direct=bool(direct)), warps)
        for lanes, splits, direct, warps in found
    ]


def programs(problem: Problem) -> Callable[[Arithmetic], Program]:
    shape = bispan.shape_of(problem, check=False)
    n, m, aligning = shape.n, shape.m, shape.flavour == bispan.ALIGNMENT
    sizes, by_symbols = torch.stack(list(problem.index[:2]), 1), shape.flavour == bispan.GRAMMAR
    tile, sides, bispans = tile_of(problem, shape), m // int(SIDE) + 1, ((n + 1) * (m + 1)) ** 2

    def tables(k: Constants) -> list[int]:
        if by_symbols:
            return grammar.tables(k, n, _triangle(n + 1) * _triangle(m + 1), bispans)
        count, area = _triangle(n + 1) * _triangle(sides), int(SIDE) ** 2
        slots = 1 + count * k.channels
        runs = [3 * count, 2 * count * area, 3 * (max(n, m) + 1) ** 2] if aligning else []
        return [int(chart.HEADER) + slots * area, slots, n + m + 1, *runs]

    def program(arithmetic: Arithmetic) -> Program:
        choices = choices_of(shape, arithmetic, tile, tilings(shape, arithmetic, tile))
        k, lanes = choices[0].constants, choices[0].constants.lanes

        def tasks(stage: str, level: int) -> int:
            if stage not in ("INSIDE", "OUTSIDE"):
                if by_symbols:
                    return grammar.tasks(stage, level, k, n, bispans)
                return [(sides + n) * sides, n + m + 2][level] if stage == "FINISH" else 1
            if by_symbols:
                widths = range(max(level + 1 - m, 0), min(level + 1, n) + 1)
                return k.tiles * sum(-(-(n + 1 - a) * (m - level + a) // lanes) for a in widths)
            distances = range(max(level + aligning - n, 0), min(level + 1, sides))
            return sum(((n - level + d - aligning) // lanes + 1) * (sides - d) for d in distances)

        return Program(
            stages=STAGES if by_symbols or aligning else (*STAGES[:4], None),
            edge=edge,
            choices=choices,
            sizes=sizes,
            bounds=(n, m),
            tables=tables(k),
            levels=n + m if by_symbols else n + sides - aligning,
            tasks=tasks,
            depth=n + m + 4,
            extra=problem.index[2].view(torch.uint8),
            words=n + m,
            audited=True,
        )

    return program
