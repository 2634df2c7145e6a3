"""The 23 features of an arc between two lattice edges (section 4).

Four depend on the edges' target phrases and the rest on their source spans. A lattice has far
fewer of either than it has edges, or pairs of edges that share a path, so the features are held in
one table for each.
"""

from dataclasses import dataclass

import numpy as np

from tensorsg.arrays import Array
from tensorsg.decoding.phrase_lattice import PhraseLattice
from tensorsg.grammar.trie import Strings, Trie
from tensorsg.jit import helper, kernel
from tensorsg.models.qpdg.dependencies import LEFT, RIGHT, Dependencies
from tensorsg.models.qpdg.parsing import Scores

_ORDERS = ("Same", "Swap")
_RELATIONS = ("ParentChild", "ChildParent", "Grandparent", "Sibling", "CCommand", "Other")
_PARENT_CHILD, _CHILD_PARENT, _GRANDPARENT, _SIBLING, _C_COMMAND, _OTHER = range(6)

GROUPS = {
    "TT": ("PhraseArc", "LexicalArc", "ClassPhraseArc", "ClassLexicalArc"),
    "S2T": tuple(side + order for side in ("Left", "Right") for order in _ORDERS),
    "T2T": (
        *(relation + order for relation in _RELATIONS for order in _ORDERS),
        "RootRoot",
        "UndirectedPath",
        "DirectedPath",
    ),
}
NAMES = (*GROUPS["TT"], *GROUPS["S2T"], *GROUPS["T2T"])
_BY_SPANS = NAMES[len(GROUPS["TT"]) :]
_Scored = tuple[Array, Array]
"""A table of scores, and each edge's place in it."""


@helper
def _meet(heads: Array, j: int, k: int) -> tuple[int, int, int]:
    """The lowest common ancestor of two words, and how far each is below it; -1 if none."""
    above_j, up_j = j, 0
    while above_j >= 0:
        above_k, up_k = k, 0
        while above_k >= 0:
            if above_j == above_k:
                return above_j, up_j, up_k
            above_k, up_k = heads[above_k], up_k + 1
        above_j, up_j = heads[above_j], up_j + 1
    return -1, 0, 0


@helper
def _relation(up_j: int, up_k: int) -> int:
    """Of the head's word j to the child's word k (Smith and Eisner 2006b)."""
    if up_j + up_k == 1:
        return _PARENT_CHILD if up_k else _CHILD_PARENT
    if up_j == 0 and up_k == 2:
        return _GRANDPARENT
    if min(up_j, up_k) == 1:
        return _SIBLING if up_j == up_k else _C_COMMAND
    return _OTHER


@kernel()
def _tree_to_tree(heads: Array, spans: Array, relations: Array, closeness: Array) -> None:
    """For each pair of disjoint spans, the relation of its farthest related words, and the inverse
    of its shortest undirected and directed path."""
    meetings = np.empty((len(heads), len(heads), 3), np.int64)
    for j in range(len(heads)):
        for k in range(len(heads)):
            meetings[j, k, 0], meetings[j, k, 1], meetings[j, k, 2] = _meet(heads, j, k)
    for h in range(len(spans)):
        for c in range(len(spans)):
            a, b, p, q, widest = spans[h, 0], spans[h, 1], spans[c, 0], spans[c, 1], 0
            if a < q and p < b:
                continue
            for j in range(a, b):
                for k in range(p, q):
                    top, up_j, up_k = meetings[j, k, 0], meetings[j, k, 1], meetings[j, k, 2]
                    if top < 0:
                        continue
                    closeness[h, c, 0] = max(closeness[h, c, 0], 1 / (up_j + up_k))
                    if up_j == 0:
                        closeness[h, c, 1] = max(closeness[h, c, 1], 1 / up_k)
                    relation = _relation(up_j, up_k)
                    between = heads[k] if relation == _GRANDPARENT else top
                    is_inside = a <= between < b or p <= between < q
                    if relation == _OTHER or (relation > _CHILD_PARENT and is_inside):
                        continue
                    if abs(j - k) > widest or (abs(j - k) == widest and relation < relations[h, c]):
                        widest, relations[h, c] = abs(j - k), relation


def configurations(spans: Array, heads: Array | None) -> Array:
    """`[head, side, child, 19]` for source spans, with the wall as one more head after them."""
    size, column = len(spans), _BY_SPANS.index
    table = np.zeros((size + 1, 2, size, len(_BY_SPANS)), np.float32)
    h, side, c = np.indices((size, 2, size), sparse=True)
    swapped = (spans[c, 0] > spans[h, 0]) != (side == RIGHT)
    table[h, side, c, column("LeftSame") + 2 * side + swapped] = 1
    if heads is not None:
        relations, closeness = np.full((size, size), _OTHER), np.zeros((size, size, 2))
        _tree_to_tree(heads.astype(np.int64), np.ascontiguousarray(spans), relations, closeness)
        table[h, side, c, column("ParentChildSame") + 2 * relations[h, c] + swapped] = 1
        table[:-1, :, :, column("UndirectedPath") :] = closeness[:, None]
        roots_before = np.append(0, np.cumsum(heads < 0))[spans]
        table[-1, RIGHT, :, column("RootRoot")] = roots_before[:, 1] > roots_before[:, 0]
    return table


@kernel()
def _list_arcs(
    starts: Array, ends: Array, phrases: _Scored, spans: _Scored
) -> tuple[Array, Array, Array]:
    """The head, child and score of each arc between edges that share a path."""
    (by_phrase, phrase_of), (by_span, span_of) = phrases, spans
    order, reaches = np.argsort(starts), np.eye(1 + np.append(ends, 0).max(), dtype=np.uint8)
    for e in order[::-1]:
        reaches[starts[e]] |= reaches[ends[e]]
    first = np.searchsorted(starts[order], np.arange(len(reaches) + 1))
    count = 2 * (reaches * np.diff(first)).sum(1)[ends].sum()
    heads, children, scores = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    for a, end in enumerate(ends):
        for node in np.flatnonzero(reaches[end]):
            for at in range(first[node], first[node + 1]):
                for h, side, c in ((a, RIGHT, order[at]), (order[at], LEFT, a)):
                    count -= 1
                    heads[count], children[count] = h, c
                    scores[count] = by_phrase[phrase_of[h], side, phrase_of[c]]
                    scores[count] += by_span[span_of[h], side, span_of[c]]
    return heads, children, scores


@dataclass(frozen=True, eq=False)
class ArcFeatures:
    """For phrases and for spans: a table, and each edge's place in it, with the wall's last."""

    starts: Array
    tables: list[tuple[Array, Array]]

    @classmethod
    def of(
        cls, lattice: PhraseLattice, dependencies: Dependencies, heads: Array | None
    ) -> "ArcFeatures":
        """Without the source's `heads`, the tree-to-tree features are 0."""
        nodes = Trie().add(Strings(lattice.target.ids, lattice.target.offsets))
        _, first, phrases = np.unique(nodes, return_index=True, return_inverse=True)
        keys = lattice.spans @ [2**32, 1]
        _, distinct, which = np.unique(keys, return_index=True, return_inverse=True)
        spans = lattice.spans[distinct]
        tables = [
            (dependencies.features(lattice.target.select(first)), np.append(phrases, len(first))),
            (configurations(spans, heads), np.append(which, len(spans))),
        ]
        return cls(np.append(lattice.starts, -1), tables)

    def values(self, head: Array, child: Array) -> Array:
        """`[..., 23]` for arcs between edges that share a path. The head -1 is the wall."""
        side = np.where(self.starts[child] > self.starts[head], RIGHT, LEFT)
        parts = [table[places[head], side, places[child]] for table, places in self.tables]
        return np.concatenate(parts, -1, dtype=np.float64)

    def scores(self, lattice: PhraseLattice, weights: Array) -> Scores:
        """`weights` are those of the lattice's own features, and then of all 23."""
        coarse, *parts = np.split(weights, [-len(NAMES), -len(_BY_SPANS)])
        phrases, spans = (
            ((table.reshape(-1, len(own)) @ own).reshape(table.shape[:3]), places)
            for (table, places), own in zip(self.tables, parts, strict=True)
        )
        roots = np.add(*(table[-1, RIGHT, places[:-1]] for table, places in (phrases, spans)))
        arcs = _list_arcs(lattice.starts, lattice.ends, phrases, spans)
        return Scores(lattice.features @ coarse, roots, *arcs)
