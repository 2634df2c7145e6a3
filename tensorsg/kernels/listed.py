"""The bispan recurrence over a list of bispans: what its back ends agree on.

It has the TREE and GRAMMAR flavours of `bispan.py`, and its first four score tensors, with SPANS as
`[B, S]`. `options` is (flavour, n, m), where a TREE's n and m are only bounds. `index` is
(src_lengths, tgt_lengths, schedule).

The *schedule* `[B, S, 5]` has rows (i, j, p, q, origin), where origin is the place in the user's
list. They are sorted by words, then by i, j and p, so children come before parents. Rows of -1 pad.

A bispan is an arrow between two corners of the grid of fences: from (i, p) to (j, q) in a straight
node, and from (i, q) to (j, p) in an inverted one. A split is a path of two arrows with the ends of
one. So the splits are found among the bispans that share a corner, and none is ever stored.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorsg.kernels import bispan
from tensorsg.kernels.chart import ONE, ZERO, Chart
from tensorsg.kernels.problem import Problem, check_lengths

ORIGIN, COLUMNS = 4, 5
BEGIN, PLACE, END, OTHER, MEMBER = range(COLUMNS, COLUMNS + 20, 4)
ROWS, COUNT, STEP, LEVELS = range(4)
LONGEST = 2**15 - 1
"""The most words on a side, so that a bispan's `key` has 64 bits."""
PADDING = 2**62
"""The key of a row that pads."""


def shape_of(problem: Problem, check: bool = True) -> bispan.Shape:
    """With `check` it reads the lengths, to refuse bad ones."""
    src_lengths, tgt_lengths, schedule = problem.index[:3]
    spans = problem.scores[bispan.SPANS].shape[1]
    if schedule.shape[2] != COLUMNS or spans not in (schedule.shape[1], 0):
        raise ValueError(f"{spans} scores do not fit a list of shape {list(schedule.shape)}")
    unmasked = problem._replace(index=[src_lengths, tgt_lengths, schedule[:, :0]])
    return bispan.shape_of(unmasked, check)


def key(i: Tensor, j: Tensor, p: Tensor, q: Tensor) -> Tensor:
    """A number for each bispan, which rises along the schedule."""
    i, j, p, q = (x.long() for x in (i, j, p, q))
    return torch.where(i < 0, PADDING, (j - i + q - p) << 45 | i << 30 | j << 15 | p)


def fill(chart: Chart, problem: Problem) -> Tensor:
    """The recurrence in plain torch: each item's goal. M is `[b, row, A]`; its last row pads."""
    shape, (n, m, schedule) = shape_of(problem), problem.index[:3]
    terminals, rules, roots, spans = chart.scores[:4]
    table, header, _ = plan_of(schedule)
    levels, none = header[:, LEVELS:].long(), schedule.shape[1]
    b, M = chart.arange(len(n))[:, None], chart.table(len(n), none + 1, shape.symbols)

    def children(rows: Tensor, which: int) -> Tensor:
        return M[b[..., None, None], _splits(table, rows)[which]]

    for words in range(shape.flavour == bispan.GRAMMAR, levels.shape[1] - 1):
        begin, end = levels[:, words, None], levels[:, words + 1, None]
        rows = begin + chart.arange(max((end - begin).flatten().tolist(), default=0))
        rows = rows.where(rows < end, none)
        i, j, p, q, origin = table[b, :COLUMNS, rows].long().unbind(2)
        w = spans[b, origin] if shape.has_spans else chart.table(*rows.shape, fill=ONE)
        fits = (j - i <= shape.src_phrase) & (q - p <= shape.tgt_phrase)
        split = "b x t k B, b x t k C -> b x t B C"
        products = chart.einsum(split, partial(children, rows, 0), partial(children, rows, 1))
        if shape.flavour == bispan.TREE:
            cells = w.where(fits, chart.einsum("b x, b x t B C -> b x", w, products))[..., None]
        else:
            leaves = terminals[b, i, p, (j - i) * fits, (q - p) * fits].where(fits[..., None], ZERO)
            nodes = chart.einsum("b t A B C, b x t B C -> b x A", rules, products)
            cells = chart.einsum("b x, way b x A -> b x A", w, torch.stack([leaves, nodes]))
        M[b, rows] = cells.where(rows[..., None] < none, ZERO)
    last = header[:, COUNT, None].long() - 1
    i, j, p, q = table[b, :4, last].unbind(2)
    whole = M[b, last].where((j - i + q - p == (n + m)[:, None])[..., None], ZERO)[:, 0]
    return chart.einsum("b A, b A -> b", roots, whole) if roots.shape[1] else whole[:, 0]


def _splits(table: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The two children's rows, `[b, row, orientation, candidate]`; -1 where there is none."""
    b, kind = torch.arange(len(table)).view(-1, 1, 1, 1), torch.tensor([[0], [2]])
    b, kind, rows = b.to(rows.device), kind.to(rows.device), rows[..., None, None]
    begin, place = table[b, BEGIN + kind, rows], table[b, PLACE + kind, rows]
    entries = begin + torch.arange(max((place - begin).flatten().tolist(), default=0)).to(begin)
    first = table[b, MEMBER + kind, entries.minimum(place)].where(entries < place, -1)
    (_, j, p, q), (_, u, p1, q1) = (table[b, :4, x].unbind(-1) for x in (rows, first))
    wanted = torch.where(kind == 0, key(u, j, q1, q), key(u, j, p, p1))
    keys = key(*table[:, :4].unbind(1))
    second = torch.searchsorted(keys, wanted.flatten(1)).view_as(wanted)
    return first, second.where(keys[b, second] == wanted, -1)


def schedule_of(cells: Tensor, src_lengths: Tensor, tgt_lengths: Tensor) -> Tensor:
    """Raises `ValueError` for a bispan that is repeated, or lies outside its pair."""
    check_lengths("src_lengths", src_lengths, LONGEST)
    check_lengths("tgt_lengths", tgt_lengths, LONGEST)

    def refuse(bad: Tensor, rows: Tensor, fault: str) -> None:
        if bad.any():
            b, s = bad.nonzero()[0].tolist()
            size = f"{int(src_lengths[b])} x {int(tgt_lengths[b])} words"
            raise ValueError(f"item {b}, of {size}: bispan {tuple(rows[b, s].tolist())} {fault}")

    (i, j, p, q), n, m = cells.unbind(2), src_lengths[:, None], tgt_lengths[:, None]
    fits = (i >= 0) & (i <= j) & (j <= n) & (p >= 0) & (p <= q) & (q <= m)
    rule = "must have 0 <= i <= j <= n and 0 <= p <= q <= m, or be all -1"
    refuse(~fits & (cells != -1).any(2), cells, rule)
    keys, origins = key(i, j, p, q).sort(1)
    rows = cells.take_along_dim(origins[..., None], 1).int()
    refuse((keys[:, 1:] == keys[:, :-1]) & (keys[:, 1:] != PADDING), rows, "is listed twice")
    return torch.cat([rows, origins.masked_fill(keys == PADDING, -1).int()[..., None]], 2)


def plan_of(schedule: Tensor) -> list[Tensor]:
    """(table, header, an empty tensor whose shape has the most words and the widest level).

    Each bispan is on four lists, one for each corner: list 2 o has the arrows of orientation o that
    leave a corner, and 2 o + 1 those that enter it, in the order of their other corners. The lists
    of one kind lie end to end. `table[b, column, row]` is the schedule, then a column for each kind
    of list from each of these on:

    - BEGIN, PLACE, END: where the bispan's list begins, where it is, and where the list ends;
    - OTHER, MEMBER: by place, the other corner and the bispan.

    The header has the table's ROWS, the COUNT of those that do not pad, the first STEP of a search
    by halving, and from LEVELS on the first row with each number of words.
    """
    schedule = pad(schedule, (0, 0, 0, 1), value=-1)  # so that there is a row to read
    i, j, p, q, _ = schedule.long().unbind(2)
    sizes, (batch, rows) = key(i, j, p, q) >> 45, i.shape
    corners = torch.stack([i, j, i, j], 1) << 15 | torch.stack([p, q, LONGEST - q, LONGEST - p], 1)
    alone = 2**30 + torch.arange(rows, device=i.device)
    corners = torch.where((j - i + q - p > 0)[:, None], corners, alone)
    others = corners[:, [1, 0, 3, 2]]
    members = (corners << 31 | others).argsort(2)
    ordered = corners.gather(2, members)
    begin, end = (torch.searchsorted(ordered, corners, right=x) for x in (False, True))
    lists = [begin, members.argsort(2), end, others.gather(2, members), members]
    table = torch.cat([schedule.mT, *(x.int() for x in lists)], 1)

    words = int((j - i + q - p).max()) if batch else 0
    levels = torch.searchsorted(sizes, torch.arange(words + 2, device=i.device).repeat(batch, 1))
    step = 2 ** (end - begin).flatten(1).amax(1).log2().long()
    counts = torch.stack([torch.full_like(step, rows), levels[:, -1], step], 1)
    width = int(levels.diff().max()) if batch else 0
    # No size is 0 or 1, on which torch.compile would specialise.
    extent = schedule.new_empty(batch, 0, words + 2, width + 2)
    return [table, torch.cat([counts, levels], 1).int(), extent]
