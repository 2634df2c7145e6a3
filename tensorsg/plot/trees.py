"""A synchronous tree, drawn over the source and mirrored under the target."""

from collections.abc import Sequence
from dataclasses import replace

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
    bend,
    diamond,
    dot,
)
from tensorsg.plot.inputs import Words, as_sentences, as_words, pick
from tensorsg.structures.trees import Tree

_GAP, _BETWEEN = 5.0, 68.0
"""From box to box in a sentence, and from one sentence to the other."""
_MARKS = [("straight", dot(0, 0, 2.2), INK), ("inverted", diamond(0, 0, 4.2), ACCENT)]
Places = dict[int, tuple[float, float]]
"""By the `id` of a node, since two empty leaves can be equal."""


def tree(
    tree: Tree | Sequence[Tree | None] | None,
    source: Words,
    target: Words,
    *,
    labels: Sequence[str] | None = None,
    flat: bool = False,
    item: int = 0,
    ax: Axes | None = None,
) -> Picture:
    """The tree over the source, its mirror image under the target, and the leaves' links between.

    Args:
        tree: A `Tree`, or the list that `argmax_trees` gives.
        labels: A name for each of a grammar's symbols; by default its number.
        flat: Whether to merge each run of nodes with one orientation and one symbol into one node.

    Raises:
        ValueError: For over 150 words a side, None, or a tree over more words than are given.

    Examples:
        >>> tree = sg.Tree.join([sg.Tree((0, 1), (1, 2)), sg.Tree((1, 2), (0, 1))], inverted=True)
        >>> picture = sg.plot.tree(tree, "red car", "coche rojo")
        >>> [text.get_text() for text in picture.ax.texts][:4]
        ['red', 'car', 'coche', 'rojo']
    """
    sentences = as_sentences(source, target, item)
    root = _checked(pick("tree", tree, item) if isinstance(tree, list | tuple) else tree, sentences)
    canvas, root = Canvas(), _flattened(root) if flat else root
    nodes = _preorder(root, mirrored=False)
    names = _names(nodes, None if labels is None else as_words("labels", labels, 0))
    above, below = (
        _draw_side(canvas, root, side, words, names) for side, words in enumerate(sentences)
    )
    links = [
        bend(np.add(above[id(x)], (0, BOX)), np.subtract(below[id(x)], (0, BOX)), axis=1)
        for x in root.leaves()
        if x.src[0] < x.src[1] and x.tgt[0] < x.tgt[1]
    ]
    canvas.lines("links", links, "#3f83bd", 1.1)
    for kind, mark, color in _MARKS:
        canvas.explain(kind, mark, facecolor=color)
    return canvas.finish(ax)


def _checked(root: object, sentences: tuple[list[str], list[str]]) -> Tree:
    if root is None:
        raise ValueError("tree is None: the item has no derivation, or no tree was asked for")
    if not isinstance(root, Tree):
        raise TypeError(f"tree must be a Tree, as from argmax_trees(); got {type(root).__name__}")
    n, m = map(len, sentences)
    if root.src[1] > n or root.tgt[1] > m:
        raise ValueError(
            f"the tree covers {root.src[1]} source and {root.tgt[1]} target words, "
            f"but the sentences have {n} and {m}"
        )
    return root


def _preorder(root: Tree, mirrored: bool) -> list[Tree]:
    """In the source's order, or if `mirrored` the target's."""
    found, pending = [], [root]
    while pending:
        found.append(node := pending.pop())
        pending += node.children if mirrored and node.inverted else node.children[::-1]
    return found


def _flattened(root: Tree) -> Tree:
    done: dict[int, Tree] = {}
    for node in reversed(_preorder(root, mirrored=False)):
        children: list[Tree] = []
        for child in (done[id(x)] for x in node.children):
            is_run = child.children and (child.inverted, child.label) == (node.inverted, node.label)
            children += child.children if is_run else [child]
        done[id(node)] = replace(node, children=tuple(children))
    return done[id(root)]


def _names(nodes: list[Tree], labels: list[str] | None) -> dict[int, str]:
    symbols = {x.label for x in nodes if x.label is not None}
    if labels is None:
        return {k: str(k) for k in symbols}
    if max(symbols, default=-1) >= len(labels):
        raise ValueError(f"the tree has symbol {max(symbols)}, but labels has {len(labels)} names")
    return {k: labels[k] for k in symbols}


def _draw_side(
    canvas: Canvas, root: Tree, side: int, words: list[str], names: dict[int, str]
) -> Places:
    """The source (side 0) or the target with its tree. Gives where each node meets its parent."""
    nodes, outward = _preorder(root, mirrored=side == 1), 1 if side else -1
    leaves = [x for x in nodes if not x.children]
    phrases = [words[slice(*(x.tgt if side else x.src))] for x in leaves]
    texts = [" ".join(phrase) if phrase else "ε" for phrase in phrases]
    widths = np.array([canvas.box_width(x) + _GAP for x in texts])
    xs, y = widths.cumsum() - widths / 2 - widths.sum() / 2, outward * _BETWEEN / 2
    full = [k for k, phrase in enumerate(phrases) if phrase]
    name = "target" if side else "source"
    canvas.boxes(name, [(xs[k], y) for k in full], [texts[k] for k in full])
    for x, phrase in zip(xs, phrases, strict=True):
        if not phrase:
            canvas.text(x, y, "ε", color=GREY)

    places = {id(leaf): (x, y + outward * BOX / 2) for leaf, x in zip(leaves, xs, strict=True)}
    step = 17 if names else 10
    inner = [x for x in reversed(nodes) if x.children]
    branches = []
    colors: list[str] = []
    for node in inner:
        ends = [places[id(child)] for child in node.children]
        middle = (ends[0][0] + ends[-1][0]) / 2
        level = outward * (max(abs(y) for _, y in ends) + step)
        places[id(node)] = middle, level
        branches.append([ends[0], (ends[0][0], level), (ends[-1][0], level), ends[-1]])
        branches += [[end, (end[0], level)] for end in ends[1:-1]]
        colors += [ACCENT if node.inverted else INK] * (len(branches) - len(colors))
    canvas.lines(f"{name} branches", branches, colors)
    for inverted, (kind, mark, color) in enumerate(_MARKS):
        marks = [mark + places[id(x)] for x in inner if x.inverted == inverted]
        canvas.shapes(f"{name} {kind}", marks, facecolor=color)
    for node in nodes:
        if node.label is not None:
            x, y = places[id(node)]
            canvas.text(x + 3, y + outward * 7, names[node.label], "left", SMALL, GREY)
    return places
