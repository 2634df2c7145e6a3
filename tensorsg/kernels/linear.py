"""The linear recurrence: what its back ends agree on.

A cell is a source span (i, j) with a target span (p, q). Each *move* k takes a terminal of `a`
source and `c` target words off one corner of it, and leaves a smaller cell, the child:

    M_A = stop_A                                                           if the cell is empty
    M_A = sum over k, Q, B, a, c of rule(k, A, Q, B) terminal_Q(corner k, a, c) M_B(child)

| k | rule         | source end | target end |
| 0 | `A -> [Q B]` | left       | left       |
| 1 | `A -> [B Q]` | right      | right      |
| 2 | `A -> <Q B>` | left       | right      |
| 3 | `A -> <B Q>` | right      | left       |

An LTG has all four moves, so a derivation may stop at any (i, i, p, p). An FSTG has move 0 alone:
its cells all have j = n and q = m, and it stops there.
"""

from typing import NamedTuple

from tensorsg.kernels.problem import Problem, check_lengths

FINITE, LINEAR = 1, 4
"""The number of moves. `options` is (moves, n, m), and `index` is (src_lengths, tgt_lengths)."""
TERMINALS, RULES, STOPS, ROOTS = range(4)
"""`scores`."""


class Shape(NamedTuple):
    """The padded sizes of a batch."""

    moves: int
    n: int
    m: int
    symbols: int
    """N"""
    preterminals: int
    """P"""
    src_phrase: int
    """La: the most source words in a terminal."""
    tgt_phrase: int


def shape_of(problem: Problem, check: bool = True) -> Shape:
    """With `check` it reads the lengths, to refuse bad ones."""
    moves, n, m = problem.options
    if check:
        check_lengths("src_lengths", problem.index[0], n)
        check_lengths("tgt_lengths", problem.index[1], m)
    sources, targets, preterminals = problem.scores[TERMINALS].shape[3:]
    symbols = problem.scores[ROOTS].shape[1]
    return Shape(moves, n, m, symbols, preterminals, sources - 1, targets - 1)
