"""A lattice, with a dependency tree over one of its paths."""

from collections.abc import Sequence
from itertools import count, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tensorsg.plot.canvas import (
    ACCENT,
    BOX,
    GREY,
    INK,
    SMALL,
    Canvas,
    Picture,
    Points,
    bend,
    dot,
    rectangle,
)
from tensorsg.plot.inputs import MOST_EDGES, Words, as_array, as_words, limit, pick, probabilities
from tensorsg.structures.lattice import Lattice

_ROOT, _UNUSED = -1, -2
_LEVEL = 12.0
"""How much higher an arc is than those under it."""
Edges = dict[int, tuple[int, int]]


def lattice(
    lattice: Lattice | Sequence[tuple[int, int]],
    labels: Words,
    *,
    heads: Any = None,
    posteriors: Any = None,
    notes: Words | None = None,
    item: int = 0,
    ax: Axes | None = None,
) -> Picture:
    """A box for each edge. The path that `heads` uses is the top row, with its arcs above it.

    Args:
        lattice: A `Lattice`, or one item's (start, end) pairs.
        labels: Each edge's word or phrase.
        heads: `[E]`: each edge's head as `to_heads` gives it, -1 for a root and -2 off the path.
        posteriors: `[E]` probabilities, or marginals or a derivation with the field `edges`.
        notes: Small text to put under each edge, such as the source phrase that it translates.

    Raises:
        ValueError: For over 300 edges or none, or heads that do not lie along one path.

    Examples:
        >>> edges, words = [(0, 1), (1, 2), (0, 2)], ["New", "York", "NYC"]
        >>> picture = sg.plot.lattice(edges, words, heads=[1, -1, -2])
        >>> [text.get_text() for text in picture.ax.texts]
        ['New', 'York', 'NYC', 'root']
    """
    edges = _edges(lattice, item)
    size, canvas = max(edges) + 1, Canvas()
    labels = _per_edge("labels", labels, size, item)
    under = [""] * size if notes is None else _per_edge("notes", notes, size, item)
    head = {} if heads is None else _heads(as_array("heads", heads, [size], item), edges)
    values = None
    if posteriors is not None:
        given = as_array("posteriors", posteriors, [size], item, "edges")
        values = probabilities("posteriors", given[list(edges)]).tolist()
        canvas.explain("posterior")

    lanes = _lanes(edges, first=list(head))
    ys = {e: lane * (BOX + (8 if notes is None else 24)) for e, lane in lanes.items()}
    lead = 20.0 if any(lanes.values()) else 7.0
    widths = {e: max(canvas.box_width(labels[e]), canvas.width(under[e], SMALL)) for e in edges}
    xs = _columns(edges, {e: width + 2 * lead for e, width in widths.items()})
    nodes = {v: (x, min(ys[e] for e in edges if v in edges[e])) for v, x in xs.items()}
    centres = {e: ((xs[u] + xs[v]) / 2, ys[e]) for e, (u, v) in edges.items()}
    ways = {
        e: np.vstack(
            [bend(nodes[u], (xs[u] + lead, ys[e]), 0), bend((xs[v] - lead, ys[e]), nodes[v], 0)]
        )
        for e, (u, v) in edges.items()
    }
    canvas.lines("other edges", [ways[e] for e in edges if e not in head], GREY, 0.8)
    canvas.lines("path", [ways[e] for e in head], INK, 1.2)
    canvas.shapes("nodes", [dot(x, y, 2.2) for x, y in nodes.values()], facecolor=INK)
    outlines = [INK if e in head else GREY for e in edges]
    canvas.boxes(
        "edges", list(centres.values()), [labels[e] for e in edges], values, edgecolor=outlines
    )
    for e, (x, y) in centres.items():
        if under[e]:
            canvas.text(x, y + BOX / 2 + 8, under[e], size=SMALL, color="#52606d")
    _draw_arcs(canvas, head, {e: centres[e][0] for e in head})
    return canvas.finish(ax)


def _edges(lattice: Any, item: int) -> Edges:
    """By number, without padding."""
    if isinstance(lattice, list | tuple):
        limit(len(lattice), MOST_EDGES, "edges")
        lattice, item = Lattice.from_edges([lattice]), 0
    if not isinstance(lattice, Lattice):
        raise TypeError(
            f"lattice must be a Lattice or (start, end) pairs, got {type(lattice).__name__}"
        )
    starts, ends = pick("lattice", lattice.starts, item), lattice.ends[item]
    live = (starts >= 0).nonzero()[:, 0]
    limit(len(live), MOST_EDGES, "edges", ", so prune the lattice")
    if not len(live):
        raise ValueError("the lattice has no edge to draw")
    return {e: (int(starts[e]), int(ends[e])) for e in live.tolist()}


def _per_edge(name: str, labels: Words, size: int, item: int) -> list[str]:
    found = as_words(name, labels, item)
    if len(found) < size:
        raise ValueError(f"{name} must have a string for each of {size} edges, got {len(found)}")
    return found


def _heads(heads: Any, edges: Edges) -> dict[int, int]:
    """Of the edges on the path, in its order."""
    if heads.dtype.kind != "i":
        raise TypeError(f"heads must hold integers, got {heads.dtype}")
    path = sorted((e for e in edges if heads[e] != _UNUSED), key=edges.__getitem__)
    for before, after in pairwise(path):
        if edges[before][1] != edges[after][0]:
            raise ValueError(
                f"edges {before} and {after} have heads but do not follow each other on a path; "
                f"an edge off the path has {_UNUSED}"
            )
    for e in path:
        if heads[e] == e or heads[e] not in (_ROOT, *path):
            raise ValueError(f"the head of edge {e} is {heads[e]}, not -1 or another on the path")
    return {e: int(heads[e]) for e in path}


def _lanes(edges: Edges, first: list[int]) -> dict[int, int]:
    """Each edge takes the highest row that is free over its span; short edges choose early."""
    lanes = dict.fromkeys(first, 0)
    for e in sorted(edges.keys() - lanes, key=lambda e: (edges[e][1] - edges[e][0], e)):
        start, end = edges[e]
        taken = {lane for x, lane in lanes.items() if edges[x][0] < end and start < edges[x][1]}
        lanes[e] = next(lane for lane in count(bool(first)) if lane not in taken)
    return lanes


def _columns(edges: Edges, lengths: dict[int, float]) -> dict[int, float]:
    """Nodes from left to right, each midway between the first and last places that leave room."""

    def packed(spans: Edges) -> dict[int, float]:
        xs: dict[int, float] = {}
        x = 0.0
        for node in sorted({node for span in spans.values() for node in span}):
            x = xs[node] = max(
                [x + 12, *(xs[u] + lengths[e] for e, (u, v) in spans.items() if v == node)]
            )
        return xs

    early, late = packed(edges), packed({e: (-v, -u) for e, (u, v) in edges.items()})
    return {node: (x - late[-node]) / 2 for node, x in early.items()}


def _draw_arcs(canvas: Canvas, head: dict[int, int], xs: dict[int, float]) -> None:
    """Each arc stands above those within it. Outer arcs leave a head nearer to its middle."""
    spans = {e: sorted((xs[e], xs[h])) for e, h in head.items() if h != _ROOT}
    levels: dict[int, int] = {}
    for e in sorted(spans, key=lambda e: spans[e][1] - spans[e][0]):
        left, right = spans[e]
        inside = (k for x, k in levels.items() if spans[x][0] < right and left < spans[x][1])
        levels[e] = 1 + max(inside, default=0)
    base, arcs = -BOX / 2, []
    for e, h in head.items():
        if h == _ROOT:
            top = base - 4 - _LEVEL * (1 + max(levels.values(), default=0))
            arcs.append(np.array([(xs[e], top), (xs[e], base - 2)]))
            canvas.text(xs[e], top - 6, "root", size=SMALL, color=ACCENT)
            continue
        way = np.sign(xs[e] - xs[h])
        sisters = [x for x in spans if head[x] == h and np.sign(xs[x] - xs[h]) == way]
        inner = sum(levels[x] > levels[e] for x in sisters)
        start = xs[h] + way * (4 + inner * min(3, 5 / len(sisters)))
        arcs.append(_arch(start, xs[e], base, base - 4 - _LEVEL * levels[e]))
    canvas.lines("arcs", arcs, ACCENT, 1.0)
    tip = np.array([(0, 0), (-2.6, -6), (2.6, -6)])
    canvas.shapes("arrows", [np.add(tip, (xs[e], base)) for e in head], facecolor=ACCENT)


def _arch(start: float, end: float, base: float, top: float) -> Points:
    left, right = sorted((start, end))
    outline = rectangle(left, top, right, 2 * base - top, 8)
    corners = outline[: len(outline) // 2]
    return np.vstack([(start, base), corners if start < end else corners[::-1], (end, base - 2)])
