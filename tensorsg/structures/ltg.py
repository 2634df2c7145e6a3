"""Linear inversion transduction grammars with preterminals and phrasal terminals."""

from jaxtyping import Float, Int
from torch import Tensor

from tensorsg.kernels.linear import LINEAR
from tensorsg.ops.backends import Backend
from tensorsg.structures.linear import LinearGrammar
from tensorsg.structures.parts import LINEAR_GRAMMAR


class LTG(LinearGrammar):
    """Derivations of `A -> [Q B]`, `[B Q]`, `<Q B>`, `<B Q>`, `A -> ε/ε` and `Q -> e/f`.

    This is the PLITG of Saers, Addanki and Wu (2012). Each rule takes one terminal off a corner of
    what remains of the sentence pair, so time and memory are O(n² m²). Rules that give the same
    links, such as all four for the last terminal, still make different derivations.

    It has the keywords and methods of [`Synchronous`][tensorsg.structures.synchronous.Synchronous],
    and [`to_links`][tensorsg.structures.grammar.Grammar.to_links].

    Args:
        terminals: `terminals[b, i, p, a, c, Q]` scores `Q` rewriting to the `a` source words from
            `i` and the `c` target words from `p`. Entries with `a == c == 0`, or that run past the
            sentence, are ignored. An empty side lies at the end from which its rule takes.
        rules: `rules[k, A, Q, B]` scores the `k`th of the four rules above, whose first symbol is
            first in the source. The batch axis is optional, here and below.
        stop: The score of `A -> ε/ε`.
        root: The score of each start symbol.

    Examples:
        Each of two terminals is taken off one of four corners.

        >>> terminals = torch.full((1, 3, 3, 2, 2, 1), -torch.inf)
        >>> terminals[:, :, :, 1, 1] = 0  # any word with any word
        >>> p = sg.LTG(terminals, torch.zeros(4, 1, 1, 1), torch.zeros(1), torch.zeros(1))
        >>> p.log_count().exp().round()
        tensor([16.])
    """

    _moves = LINEAR
    _parts_types = LINEAR_GRAMMAR

    def __init__(
        self,
        terminals: Float[Tensor, "B n+1 m+1 La+1 Lc+1 P"],
        rules: Float[Tensor, "*B 4 N P N"],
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
