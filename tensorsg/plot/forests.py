"""A forest, drawn in layers from its axioms up to its root (Sugiyama, Tagawa and Toda 1981)."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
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
from tensorsg.plot.inputs import MOST_EDGES, Words, as_words, limit, pick
from tensorsg.structures.forest import Forest

_GAP, _SWEEPS, _MOST_LEVELS, _MOST_TAILS = 9.0, 8, 60, 1000
_RISE, _STEM = 40.0, 25.0
"""From a layer of nodes up to the next edges, and from those up to their heads."""


class Spot(NamedTuple):
    """Even layers hold edges, and odd ones nodes. A node also has a spot in each layer that the
    lines from it pass through, which keeps boxes out of their way."""

    layer: int
    number: int
    is_edge: bool = False


def forest(
    forest: Forest,
    labels: Words | None = None,
    *,
    nodes: Sequence[str] | Mapping[int, str] | None = None,
    item: int = 0,
    ax: Axes | None = None,
) -> Picture:
    """Each edge as a box between its tails and its head, shaded by its marginal.

    The best derivation is in colour. Edges that are in no derivation are left out.

    Args:
        labels: A name for each edge; by default its number.
        nodes: A name for each node, by its number.

    Raises:
        ValueError: For over 300 edges, 1,000 tails or 60 levels, or an item with no derivation.

    Examples:
        >>> graph = sg.Hypergraph.batch([([0, 1, 2], [[], [], [0, 1]], 2)])
        >>> picture = sg.plot.forest(sg.Forest(graph, torch.zeros(1, 3)), ["old", "men", "NP"])
        >>> [text.get_text() for text in picture.ax.texts][:3]
        ['old', 'men', 'NP']
    """
    if not isinstance(forest, Forest):
        raise TypeError(f"forest must be a Forest, got {type(forest).__name__}")
    scores = pick("forest", forest.scores[0], item).detach().cpu()
    graph = forest.graph[item].to("cpu")
    useful = graph.useful()[0].nonzero()[:, 0]
    limit(len(useful), MOST_EDGES, "edges", ", so call prune() first")
    limit(int((graph.tails[0, useful] >= 0).sum()), _MOST_TAILS, "tails", ", so call prune() first")
    one = Forest(graph, scores[None])
    total, marginals = one.log_partition_and_marginals()
    if not torch.isfinite(total):
        raise ValueError(f"item {item} has no derivation to draw: its log Z is {total.item()}")
    edges, best = useful.tolist(), one.argmax()[0][0] > 0
    heads = {e: int(graph.heads[0, e]) for e in edges}
    tails = {e: [v for v in graph.tails[0, e].tolist() if v >= 0] for e in edges}
    names, node_names = _edge_names(labels, edges, item), _node_names(nodes, set(heads.values()))

    canvas, layers = Canvas(), _layers(heads, tails)
    boxes = {e: Spot(layers[heads[e]] - 1, e, True) for e in edges}
    spots = {v: Spot(layer, v) for v, layer in layers.items()}
    widths = {boxes[e]: canvas.box_width(names[e]) for e in edges}
    widths |= {spots[v]: canvas.width(name, SMALL) + 8 for v, name in node_names.items()}
    routes = {
        e: [[*(Spot(k, v) for k in range(layers[v], boxes[e].layer)), boxes[e]] for v in tails[e]]
        for e in edges
    }
    steps = [(boxes[e], spots[heads[e]]) for e in edges]
    steps += [step for e in edges for route in routes[e] for step in pairwise(route)]
    xs = _arrange(spots[int(graph.root[0])], steps, widths)

    def place(spot: Spot) -> tuple[float, float]:
        return xs[spot], -(spot.layer // 2 * (_RISE + _STEM) + spot.layer % 2 * _STEM)

    def lines(e: int) -> list[Points]:
        """Tails enter the box from left to right in their order."""
        (x, y), count = place(boxes[e]), len(tails[e])
        ports = x + widths[boxes[e]] * ((np.arange(count) + 1) / (count + 1) - 0.5)
        ways = [[(x, y - BOX / 2), place(spots[heads[e]])]]
        for route, port in zip(routes[e], ports, strict=True):
            ways.append([*map(place, route[:-1]), (port, y + BOX / 2)])
        return [np.vstack([bend(a, b, axis=1) for a, b in pairwise(way)]) for way in ways]

    canvas.lines("others", [x for e in edges if not best[e] for x in lines(e)], GREY, 0.7)
    canvas.lines("best", [x for e in edges if best[e] for x in lines(e)], ACCENT, 1.4)
    canvas.boxes(
        "edges",
        [place(boxes[e]) for e in edges],
        [names[e] for e in edges],
        marginals[0][0, useful].clamp(0, 1).tolist(),
        edgecolor=[ACCENT if best[e] else GREY for e in edges],
    )
    canvas.shapes("nodes", [dot(*place(x), 2.4) for x in spots.values()], facecolor=INK)
    plates = []
    for v, name in node_names.items():
        (x, y), half = place(spots[v]), widths[spots[v]] / 2
        plates.append(rectangle(x - half, y - 6, x + half, y + 6, 6))
        canvas.text(x, y, name, size=SMALL)
    canvas.shapes("names", plates, facecolor="white", edgecolor=INK)
    canvas.explain("marginal")
    canvas.explain("best derivation", rectangle(-5.5, -0.7, 5.5, 0.7), facecolor=ACCENT)
    return canvas.finish(ax)


def _edge_names(labels: Words | None, edges: list[int], item: int) -> dict[int, str]:
    if labels is None:
        return {e: str(e) for e in edges}
    found = as_words("labels", labels, item)
    if len(found) <= edges[-1]:
        raise ValueError(f"labels has {len(found)} strings, and so none for edge {edges[-1]}")
    return {e: found[e] for e in edges}


def _node_names(names: Sequence[str] | Mapping[int, str] | None, nodes: set[int]) -> dict[int, str]:
    if names is None:
        return {}
    known = names if isinstance(names, Mapping) else dict(enumerate(names))
    if unnamed := nodes - known.keys():
        raise ValueError(f"nodes has no name for node {min(unnamed)}")
    return dict(zip(nodes, as_words("nodes", [known[v] for v in nodes], 0), strict=True))


def _layers(heads: dict[int, int], tails: dict[int, list[int]]) -> dict[int, int]:
    """Each node's layer, two above that of its highest tail."""
    below: dict[int, list[int]] = defaultdict(list)
    for e, head in heads.items():
        below[head] += tails[e]
    layers: dict[int, int] = {}
    for node in TopologicalSorter(below).static_order():
        layers[node] = 2 + max((layers[v] for v in below[node]), default=-1)
    limit(max(layers.values()) // 2 + 1, _MOST_LEVELS, "levels")
    return layers


def _arrange(
    root: Spot, steps: list[tuple[Spot, Spot]], widths: dict[Spot, float]
) -> dict[Spot, float]:
    """Each spot's x. The lowest layers keep the order of a walk from the root, which is that of a
    parse forest's words. Sweeps move the others to the mean of their neighbours."""
    below, above = defaultdict(list), defaultdict(list)
    for lower, upper in dict.fromkeys(steps):
        below[upper].append(lower)
        above[lower].append(upper)
    walked: dict[Spot, None] = {}
    pending = [root]
    while pending:
        if (spot := pending.pop()) not in walked:
            walked[spot] = None
            pending += reversed(below[spot])
    rows = [[x for x in walked if x.layer == layer] for layer in range(root.layer + 1)]
    for axiom in [x for x in walked if not below[x]]:  # it stays with the other edges into its head
        below[axiom] = list(
            dict.fromkeys(y for edge in below[above[axiom][0]] for y in below[edge])
        )
    xs = dict.fromkeys(walked, 0.0)
    for sweep in range(2 * _SWEEPS + 1):
        neighbours = above if sweep % 2 else below
        for row in reversed(rows) if sweep % 2 else rows:
            wishes = {x: fmean(xs[y] for y in neighbours[x] or [x]) for x in row}
            if row[0].layer > 1:
                row.sort(key=wishes.__getitem__)
            sizes = np.array([widths.get(x, 0) + _GAP for x in row])
            xs.update(zip(row, _spread([wishes[x] for x in row], sizes), strict=True))
    return xs


def _spread(wishes: list[float], widths: Points) -> Points:
    """The nearest centres at which things in this order do not overlap: isotonic regression."""
    offsets = widths.cumsum() - widths / 2
    pools: list[tuple[float, int]] = []
    for total in wishes - offsets:
        size = 1
        while pools and pools[-1][0] / pools[-1][1] > total / size:
            earlier, count = pools.pop()
            total, size = total + earlier, size + count
        pools.append((total, size))
    return offsets + [total / size for total, size in pools for _ in range(size)]
