"""Synchronous trees that people read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

Span = tuple[int, int]
_SPECIAL = frozenset("[]<>/\\ε")


def _words(span: Span, words: Sequence[str] | None) -> str:
    """Numbers without words. A backslash keeps a word's own characters apart from the notation."""
    tokens = (str(k) if words is None else words[k] for k in range(*span))
    escaped = ("".join(f"\\{c}" if c in _SPECIAL or c.isspace() else c for c in t) for t in tokens)
    return "_".join(token.replace("_", "\\_") for token in escaped) or "ε"


@dataclass(unsafe_hash=True)  # not frozen, since Lightning refuses that in a batch
class Tree:
    """A node over the source words `range(*src)` and the target words `range(*tgt)`.

    Examples:
        >>> tree = sg.Tree.join([sg.Tree((0, 1), (1, 2)), sg.Tree((1, 3), (0, 1))], inverted=True)
        >>> tree.src, tree.tgt, len(tree.leaves())
        ((0, 3), (0, 2), 2)
        >>> tree.links()
        [(0, 1), (1, 0), (2, 0)]
        >>> tree.format("red fire engine".split(), "camion rouge".split())
        '< red/rouge fire_engine/camion >'
    """

    src: Span
    tgt: Span
    children: tuple["Tree", ...] = ()
    """In source order; none for a leaf."""
    inverted: bool = False
    """Whether the target has the children in reverse."""
    label: int | None = None
    """The symbol, in a grammar's tree."""

    @classmethod
    def join(cls, children: Iterable["Tree"], inverted: bool, label: int | None = None) -> "Tree":
        """The node that just covers its children."""
        nodes = tuple(children)
        src = min(node.src[0] for node in nodes), max(node.src[1] for node in nodes)
        tgt = min(node.tgt[0] for node in nodes), max(node.tgt[1] for node in nodes)
        return cls(src, tgt, nodes, inverted, label)

    def leaves(self) -> list["Tree"]:
        """The nodes that have no children, in source order."""
        found, pending = [], [self]
        while pending:
            node = pending.pop()
            found += [] if node.children else [node]
            pending += reversed(node.children)
        return found

    def links(self) -> list[tuple[int, int]]:
        """Each source word of a leaf with each of its target words."""
        return [(i, p) for x in self.leaves() for i in range(*x.src) for p in range(*x.tgt)]

    def format(
        self, source: Sequence[str] | None = None, target: Sequence[str] | None = None
    ) -> str:
        """Wu's notation: `[ ]` straight, `< >` inverted, `source/target` leaves, `_` in phrases.

        An empty side is `ε`, and a grammar's symbol stands before a colon. A backslash escapes
        these characters in a word. Without words, their positions are written.
        """
        pieces: list[str] = []
        pending: list[Tree | str] = [self]
        while pending:  # no recursion: a tree may be as deep as its sentence is long
            node = pending.pop()
            if isinstance(node, str):
                pieces.append(node)
                continue
            label = "" if node.label is None else f"{node.label}:"
            if node.children:
                pieces.append(label + "[<"[node.inverted])
                pending += ["]>"[node.inverted], *reversed(node.children)]
            else:
                pieces.append(f"{label}{_words(node.src, source)}/{_words(node.tgt, target)}")
        return " ".join(pieces)

    def __str__(self) -> str:
        return self.format()
