"""Reads and checks the rows of a schedule, which `kernels/hypergraph.py` describes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from tensorsg.jit import inline, kernel
from tensorsg.kernels.cpu.machine import view
from tensorsg.kernels.hypergraph import ABSENT, ARCS, HEADER, NODES, sections

int64: Any = np.int64
"""Widens a schedule's int32 in compiled code, where the result is an ordinary `int`."""
_sections = inline(sections)
_surveys = WeakIdKeyDictionary()
"""The schedules that never change, each with its `Survey` once it has one."""


class Row(NamedTuple):
    nodes: int
    arcs: int
    starts: np.ndarray
    levels: np.ndarray
    edges: np.ndarray
    firsts: np.ndarray
    seconds: np.ndarray


class Survey(NamedTuple):
    degree: int
    """The most arcs into a node."""
    edges: int
    """How many scores an item needs."""


def as_bytes(schedule: Tensor) -> np.ndarray:
    """`[B, bytes]`, whose rows `open_row` takes."""
    return schedule.cpu().contiguous().numpy().view(np.uint8)


def distinct(schedule: Tensor) -> Tensor:
    """One row, if it is expanded to serve the whole batch."""
    return schedule[:1] if schedule.stride(0) == 0 else schedule


@inline
def open_row(row: np.ndarray) -> Row:
    header = view(row, 0, HEADER, np.int32)
    nodes, arcs = int64(header[NODES]), int64(header[ARCS])
    levels, edges, firsts, seconds, _ = _sections(nodes, arcs)
    return Row(
        nodes,
        arcs,
        view(row, 4 * HEADER, nodes + 1, np.int32),
        view(row, 4 * levels, nodes, np.int32),
        view(row, 4 * edges, firsts - edges, np.int32),
        view(row, 4 * firsts, arcs, np.int32),
        view(row, 4 * seconds, arcs, np.int32),
    )


@kernel()
def _survey(rows: np.ndarray) -> tuple[int, int]:
    """A `Survey`, with degree -1 if a row would lead a kernel astray."""
    degree, last_edge = 0, -1
    for b in range(len(rows)):
        header = view(rows[b], 0, HEADER, np.int32)
        nodes, arcs = int64(header[NODES]), int64(header[ARCS])
        _, edges, firsts, _, end = _sections(nodes, arcs)
        if nodes < 1 or arcs < 0 or 4 * end > rows.shape[1]:
            return -1, 0
        row = open_row(rows[b])
        sound = row.starts[0] == 0 and row.starts[nodes] == arcs
        for v in range(nodes):
            start, stop = row.starts[v], row.starts[v + 1]
            if not (sound and start <= stop <= arcs):
                return -1, 0
            degree = max(degree, stop - start)
            for a in range(start, stop):
                sound &= min(row.firsts[a], row.seconds[a]) >= -ABSENT
                sound &= max(row.firsts[a], row.seconds[a]) < v
        if not sound:
            return -1, 0
        for a in range(firsts - edges):
            last_edge = max(last_edge, row.edges[a])
        last_edge = max(last_edge, min(arcs, 1) - 1)
    return degree, last_edge + 1


def mark_constant(schedule: Tensor) -> None:
    """Promise that nothing will write to this tensor, so that `check` reads it through once."""
    _surveys.setdefault(schedule, None)


def check(schedule: Tensor, scores: Tensor) -> Survey:
    """Refuse a schedule that does not fit the scores."""
    if (survey := _surveys.get(schedule)) is None:
        shaped = schedule.dim() == 2 and schedule.shape[1] >= HEADER
        sound = shaped and schedule.dtype == torch.int32
        if not sound or (survey := Survey(*_survey(as_bytes(distinct(schedule))))).degree < 0:
            raise ValueError("the hypergraph's schedule is damaged; build the Hypergraph again")
        if schedule in _surveys:
            _surveys[schedule] = survey
    if scores.dim() != 2 or len(scores) != len(schedule) or scores.shape[1] < survey.edges:
        raise ValueError(
            f"scores has shape {list(scores.shape)}, but the hypergraph has {len(schedule)} items "
            f"and at least {survey.edges} edges"
        )
    return survey
