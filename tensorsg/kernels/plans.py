"""What the Triton kernels need to know of a graph. Making it waits for the device, so it is kept.

A plan is a list of tensors with a row for each item. What the host needs in order to launch the
kernels is in their shapes, so that no call reads them, and compiled code cannot outlive them.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tensorsg.kernels.hypergraph import ARCS, HEADER, LARGEST, NODES, sections
from tensorsg.kernels.problem import Problem

ZERO, ONE, SEED, FIRST_CELL = 0, 1, 2, 16
"""The first cells of every Triton chart. `SEED` is the root's outside value."""
HIGH_DEGREE = 64
"""A cell with more terms than this has a whole tile to itself."""
_SHORT_WALK = 4096
_DAMAGED = "the hypergraph's schedule is damaged; build the Hypergraph again"


def lattice(starts: Tensor, ends: Tensor) -> list[Tensor]:
    """(sizes, table, reach), from the lattices' `Arrangement`.

    `sizes` are the last edge and the last node. `table[b, k]` has edge k's start, end and origin,
    and node k's first edge. `reach[b, u, v]` says whether a path leads from node u to node v.
    """
    from tensorsg.kernels.arrangement import arrange, find_all_reach

    found = arrange(Problem("dependency", [], [starts, ends], []))
    edges, nodes = int(found.edges.max(initial=1)), int(found.nodes.max(initial=1))
    table = np.zeros((len(starts), max(edges, nodes), 4), np.int32)
    for k, column in enumerate((found.starts, found.ends, found.origins, found.first)):
        table[:, : column.shape[1], k] = column[:, : table.shape[1]]
    reach = np.zeros((len(starts), nodes * nodes), np.uint8)
    find_all_reach(found, reach, nodes)
    sizes = np.stack([found.edges, found.nodes], 1) - 1
    arrays = sizes, table, reach.reshape(len(starts), nodes, nodes)
    return [torch.from_numpy(x).to(starts.device) for x in arrays]


class Extent(NamedTuple):
    """The most of each in any item of a batch of forests."""

    edges: int
    nodes: int
    levels: int
    width: int
    """Cells of low degree in a level, or sixteen times those of high degree."""
    repeats: int
    """1 if a derivation may be far larger than its forest, so that a walk could take ages."""


def as_shapes(extent: Extent, like: Tensor) -> list[Tensor]:
    """Two tensors with no entries. In one, a large forest's sizes would overflow the strides."""
    sizes = [size + 2 for size in extent]  # torch.compile would specialise on 0 and 1
    return [like.new_empty(len(like), 0, *part) for part in (sizes[:2], sizes[2:])]


def extent(plan: list[Tensor]) -> Extent:
    return Extent(*(size - 2 for x in plan[2:] for size in x.shape[2:]))


def must_repeat(plan: list[Tensor]) -> bool:
    return bool(extent(plan).repeats)


def _spread(counts: Tensor) -> tuple[Tensor, Tensor]:
    """For runs of these lengths end to end: each position's run, and its place in that run."""
    run = torch.repeat_interleave(counts)
    return run, torch.arange(len(run), device=run.device) - _before(counts)[run]


def _before(counts: Tensor) -> Tensor:
    return counts.cumsum(0) - counts


def _arcs(rows: Tensor) -> tuple[Tensor, ...]:
    """Each node's item, number and level; each arc's head in that list, and its three factors."""
    if rows.dim() != 2 or rows.shape[1] < HEADER or rows.dtype != torch.int32:
        raise ValueError(_DAMAGED)
    nodes, arcs = rows[:, NODES].long(), rows[:, ARCS].long()
    at_levels, *at_factors, end = sections(nodes, arcs)
    if ((nodes < 1) | (arcs < 0) | (end > rows.shape[1])).any():
        raise ValueError(_DAMAGED)
    item, node = _spread(nodes)
    start, stop = (rows[item, HEADER + node + k].long() for k in range(2))
    level = rows[item, at_levels[item] + node].long()
    if (
        (start < 0) | (start > stop) | (stop > arcs[item]) | (level < 0) | (level > node + 1)
    ).any():
        raise ValueError(_DAMAGED)
    head, place = _spread(stop - start)
    owner, arc = item[head], start[head] + place
    factors = torch.stack([rows[owner, at[owner] + arc].long() for at in at_factors], 1)
    if (factors[:, 1:] >= node[head, None]).any():
        raise ValueError(_DAMAGED)
    return item, node, level, head, factors


def _most(x: Tensor) -> int:
    return int(x.max()) if x.numel() else 0


def forest(schedule: Tensor) -> list[Tensor]:
    """(edges and nodes, table, and the `Extent` as shapes).

    The chart has the edges' scores, the nodes' inside values and their outside values. Each is a
    sum of *terms*, products of three cells. A row of the table has records of four numbers:

    - one term that is zero;
    - for each edge, the term that is its outside value;
    - for each level, inside and then outside: where its targets start, where those of high degree
      start, and where they end;
    - targets, by falling degree within those groups: (cell, first term, terms);
    - terms.
    """
    batch, nodes = len(schedule), schedule[:, NODES].long()
    item, node, level, head, factors = _arcs(schedule)
    edges, most, levels = _most(factors[:, 0] + 1), _most(nodes), _most(level + 1)
    inner, owner = FIRST_CELL + edges + node, item[head]
    bases = factors.new_tensor([0, edges, edges]) + FIRST_CELL
    cells, above = torch.where(factors < 0, ONE, factors + bases), inner[head] + most

    def outside(arc: Tensor, slot: Tensor | int) -> Tensor:
        return torch.stack([above[arc], *(cells[arc, (slot + k) % 3] for k in (1, 2))], 1)

    arc, slot = (factors[:, 1:] >= 0).nonzero(as_tuple=True)
    roots, seeds = nodes.cumsum(0) - 1, cells.new_tensor([SEED, ONE, ONE]).expand(batch, 3)
    used = torch.cat([_before(nodes)[owner[arc]] + factors[arc, slot + 1], roots])
    target = torch.cat([head, used + len(node)])
    terms = torch.cat([cells, outside(arc, slot + 1), seeds])

    degree = target.bincount(minlength=2 * len(node))
    step = torch.cat([2 * level, 2 * level + 1]) + 2 * levels * item.repeat(2)
    group = 2 * step + (degree > HIGH_DEGREE)
    order = degree.argsort(descending=True, stable=True)
    order = order[group[order].argsort(stable=True)]
    sizes = group.bincount(minlength=4 * levels * batch).view(batch, 2 * levels, 2)
    first_target = 1 + edges + 2 * levels
    ends = first_target + sizes.flatten(1).cumsum(1).view_as(sizes)

    row, place = _spread(2 * nodes)
    term_counts = torch.zeros_like(nodes).index_add(0, row, degree[order])
    first_term = first_target + 2 * nodes[row] + _before(degree[order]) - _before(term_counts)[row]
    records = first_target + _most(2 * nodes + term_counts)
    table = schedule.new_zeros(batch, records, 4)
    (scored,) = (factors[:, 0] >= 0).nonzero(as_tuple=True)
    table[owner[scored], 1 + factors[scored, 0], :3] = outside(scored, 0).int()
    table[:, 1 + edges : first_target, :3] = torch.cat([ends[..., :1] - sizes[..., :1], ends], 2)
    targets = torch.stack([torch.cat([inner, inner + most])[order], first_term, degree[order]], 1)
    table[row, first_target + place, :3] = targets.int()
    which, offset = _spread(degree[order])
    in_order = order.argsort()[target].argsort(stable=True)
    table[row[which], first_term[which] + offset, :3] = terms[in_order].int()

    width = _most(sizes[..., 0] + 16 * sizes[..., 1])
    repeats = int((schedule[:, LARGEST] > nodes.clamp(min=_SHORT_WALK)).any())
    lengths = torch.stack([torch.full_like(nodes, edges), nodes], 1)
    return [lengths, table, *as_shapes(Extent(edges, most, levels, width, repeats), schedule)]
