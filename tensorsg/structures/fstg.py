"""Finite-state transduction grammars with preterminals and phrasal terminals."""

from jaxtyping import Float, Int
from torch import Tensor

from tensorsg.kernels.linear import FINITE
from tensorsg.ops.backends import Backend
from tensorsg.structures.linear import LinearGrammar
from tensorsg.structures.parts import FINITE_GRAMMAR


class FSTG(LinearGrammar):
    """Derivations of `A -> Q B`, `A -> ε/ε` and `Q -> e/f`: monotone alignments with states.

    This is the PFSTG of Saers, Addanki and Wu (2012), and an `LTG` that has only `A -> [Q B]`.
    Time and memory are O(n m).

    It has the keywords and methods of [`Synchronous`][tensorsg.structures.synchronous.Synchronous],
    and [`to_links`][tensorsg.structures.grammar.Grammar.to_links].

    Args:
        terminals: `terminals[b, i, p, a, c, Q]` scores `Q` rewriting to the `a` source words from
            `i` and the `c` target words from `p`. Entries with `a == c == 0`, or that run past the
            sentence, are ignored.
        rules: `rules[A, Q, B]` scores `A -> Q B`. The batch axis is optional, here and below.
        stop: The score of `A -> ε/ε`.
        root: The score of each start symbol.

    Examples:
        Substitutions, insertions and deletions over three words a side give a Delannoy number.

        >>> terminals = torch.zeros(1, 4, 4, 2, 2, 1)
        >>> p = sg.FSTG(terminals, torch.zeros(1, 1, 1), torch.zeros(1), torch.zeros(1))
        >>> p.log_count().exp().round()
        tensor([63.])
    """

    _moves = FINITE
    _parts_types = FINITE_GRAMMAR

    def __init__(
        self,
        terminals: Float[Tensor, "B n+1 m+1 La+1 Lc+1 P"],
        rules: Float[Tensor, "*B N P N"],
        stop: Float[Tensor, "*B N"],
        root: Float[Tensor, "*B N"],
        *,
        src_lengths: Int[Tensor, " B"] | None = None,
        tgt_lengths: Int[Tensor, " B"] | None = None,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(
            terminals, rules, stop, root, (src_lengths, tgt_lengths), backend, validate_args
        )
