"""The bispan recurrence: what its back ends agree on.

A cell is a source span (i, j) with a target span (p, q). With W the cell's span score,

    M_A = W (leaf_A + sum over t of rule(A, t) P_t)
    P_t = sum over splits (u, v) of M_B(first in the source) M_C(second in the source)

where product t fixes an orientation and the children B and C. It has three flavours.

TREE has one symbol, and no scores but W. Its leaves are the cells at most one word wide on both
sides, and they do not split.

GRAMMAR has N symbols and 2 N^2 products, t = (orientation N + B) N + C. Leaves are terminals.

ALIGNMENT is the normal form that derives each matching once (Wu 1997, section 7). Symbol 0 is any
node, 1 any but a straight node, 2 any but an inverted one; product t has orientation t and children
(0, 1 + t), so chains of one orientation branch to the left. No cell has an empty side: a leaf L is
a terminal, then the unaligned target words after it (U), then the unaligned source words after it.
The unaligned words before the first links (H) belong to the root.
"""

from typing import NamedTuple

from tensorsg.kernels.problem import Problem, check_lengths

TREE, GRAMMAR, ALIGNMENT = range(3)
"""`options` is (flavour, n, m)."""
TERMINALS, RULES, ROOTS, SPANS, SRC_NULL, TGT_NULL = range(6)
"""`scores`. ALIGNMENT's terminals are `[B, n, m, La, Lc]`, with no entries for empty sides, and its
rules are `[B, 2]`, by orientation. `index` is (src_lengths, tgt_lengths, mask)."""


class Shape(NamedTuple):
    """The padded sizes of a batch."""

    flavour: int
    n: int
    m: int
    symbols: int
    products: int
    src_phrase: int
    """La: the most source words in a terminal."""
    tgt_phrase: int
    has_rules: int
    has_spans: int
    has_mask: int


def shape_of(problem: Problem, check: bool = True) -> Shape:
    """With `check` it reads the lengths, to refuse bad ones."""
    flavour, n, m = problem.options
    src_lengths, tgt_lengths, mask = problem.index
    if check:
        check_lengths("src_lengths", src_lengths, n)
        check_lengths("tgt_lengths", tgt_lengths, m)
    terminals = problem.scores[TERMINALS].shape
    if flavour == TREE:
        sizes = (1, 2, 1, 1)
    elif flavour == GRAMMAR:
        sizes = (terminals[5], 2 * terminals[5] ** 2, terminals[3] - 1, terminals[4] - 1)
    else:
        sizes = (3, 2, terminals[3], terminals[4])
    given = (problem.scores[RULES], problem.scores[SPANS], mask)
    return Shape(flavour, n, m, *sizes, *(int(x.shape[1] > 0) for x in given))
