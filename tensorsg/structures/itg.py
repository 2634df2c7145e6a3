"""Inversion transduction grammars with nonterminals and phrasal terminals."""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorsg.kernels import bispan
from tensorsg.ops.backends import Backend
from tensorsg.structures.arguments import absent, shaped
from tensorsg.structures.bispans import Bispans, Listed
from tensorsg.structures.grammar import Grammar, terminal_leaf, terminal_sizes
from tensorsg.structures.parts import ITG_GRAMMAR, Parts
from tensorsg.structures.synchronous import Step, as_mask
from tensorsg.structures.trees import Tree


def _scores(terminals: Tensor, rules: Tensor, root: Tensor, spans: Tensor | None) -> dict[str, Any]:
    batch, _, _, k = terminal_sizes(terminals)
    return {
        "terminals": terminals,
        "rules": shaped("rules", rules, "B, 2, N, N, N", (batch, 2, k, k, k), shared=True),
        "root": shaped("root", root, "B, N", (batch, k), shared=True),
        "spans": spans,
    }


class ITG(Grammar):
    """Derivations of `A -> [B C]`, `A -> <B C>` and `A -> e/f` (Wu 1997).

    The work is O(N² n³ m³ + N³ n² m²), and the memory at most O(N² n² m²). With many symbols the
    CPU does it all as matrix products, in O(N n² m² + N³) memory.

    It has the keywords and methods of [`Synchronous`][tensorsg.structures.synchronous.Synchronous],
    and [`to_links`][tensorsg.structures.grammar.Grammar.to_links].

    Args:
        terminals: `terminals[b, i, p, a, c, A]` scores `A` rewriting to the `a` source words from
            `i` and the `c` target words from `p`. Entries with `a == c == 0`, or that run past the
            sentence, are ignored.
        rules: `rules[0, A, B, C]` scores `A -> [B C]` and `rules[1, A, B, C]` scores `A -> <B C>`,
            with `B` first in the source. The batch axis is optional.
        root: The score of each start symbol. The batch axis is optional.
        spans: The score of each node whatever its symbol, leaves and root too, by its bispan
            `[i, j, p, q]`. Its marginals are the bispans' posteriors.
        mask: The bispans that may be nodes. The others cost almost no work.

    Examples:
        Over three words a side there are two bracketings, with two orientations for each bracket.

        >>> terminals = torch.full((1, 4, 4, 2, 2, 1), -torch.inf)
        >>> terminals[:, :, :, 1, 1] = 0  # any word with any word
        >>> p = sg.ITG(terminals, rules=torch.zeros(2, 1, 1, 1), root=torch.zeros(1))
        >>> p.log_count().exp().round()
        tensor([8.])
    """

    _recurrence, _check = "bispan", "itg"
    _parts_types = ITG_GRAMMAR

    def __init__(
        self,
        terminals: Float[Tensor, "B n+1 m+1 La+1 Lc+1 N"],
        rules: Float[Tensor, "*B 2 N N N"],
        root: Float[Tensor, "*B N"],
        *,
        spans: Float[Tensor, "B n+1 n+1 m+1 m+1"] | None = None,
        src_lengths: Int[Tensor, " B"] | None = None,
        tgt_lengths: Int[Tensor, " B"] | None = None,
        mask: Bool[Tensor, "#B n+1 n+1 m+1 m+1"] | None = None,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> None:
        batch, n, m, _ = terminal_sizes(terminals)
        if spans is not None:
            shaped("spans", spans, "B, n+1, n+1, m+1, m+1", (batch, n + 1, n + 1, m + 1, m + 1))
        scores = _scores(terminals, rules, root, spans)
        index, lengths = [as_mask(mask, n, m, terminals)], (src_lengths, tgt_lengths)
        super().__init__(scores, (n, m), lengths, backend, validate_args, index, [bispan.GRAMMAR])

    @staticmethod
    def from_list(
        bispans: Bispans,
        terminals: Float[Tensor, "B n+1 m+1 La+1 Lc+1 N"],
        rules: Float[Tensor, "*B 2 N N N"],
        root: Float[Tensor, "*B N"],
        spans: Float[Tensor, "B S"] | None = None,
        *,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> "ITG":
        """The derivations whose nodes are all listed. `spans` has a score for each row of the list.

        The work is O(N²) for each split and O(N³) for each bispan, which takes O(N) memory.

        Examples:
            >>> cells = torch.tensor([[[0, 2, 0, 2], [0, 1, 1, 2], [1, 2, 0, 1]]])
            >>> bispans = sg.Bispans(cells, src_lengths=[2], tgt_lengths=[2])
            >>> terminals, rules = torch.zeros(1, 3, 3, 2, 2, 1), torch.zeros(2, 1, 1, 1)
            >>> p = sg.ITG.from_list(bispans, terminals, rules, torch.zeros(1))
            >>> p.marginals().rules.flatten()  # the list allows only the inverted rule
            tensor([0., 1.])
        """
        return ListedITG(bispans, _scores(terminals, rules, root, spans), backend, validate_args)

    def _live(self) -> dict[str, Tensor]:
        spans = {"spans": self._live_spans()} if "spans" in self.scores._fields else {}
        return super()._live() | spans

    def _lower(self, parts: Parts) -> list[Tensor]:
        return [*parts, *(absent(parts.root) for _ in range(6 - len(parts)))]

    def _raise(self, counts: list[Tensor], unused: float) -> Parts:
        return self._make(*counts[: len(self.scores)])

    def _tree(self, steps: list[Step], n: int, m: int) -> Tree:
        def build(rest: Iterator[Step]) -> Tree:
            k, index = next(rest)
            if k == bispan.TERMINALS:
                return terminal_leaf(index)
            return Tree.join([build(rest), build(rest)], bool(index[0]), label=index[1])

        return build(step for step in steps[1:] if step[0] != bispan.SPANS)


class ListedITG(Listed, ITG):
    """What `ITG.from_list` gives."""

    def __init__(
        self, bispans: Bispans, scores: Mapping[str, Any], backend: str, validate_args: bool | None
    ) -> None:
        size = terminal_sizes(scores["terminals"])[1:3]
        self._open(bispans, scores, bispan.GRAMMAR, size, backend, validate_args)
