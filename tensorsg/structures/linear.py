"""What linear and finite-state transduction grammars share."""

from typing import Any, ClassVar

from torch import Tensor

from tensorsg.kernels import linear
from tensorsg.structures.arguments import shaped
from tensorsg.structures.grammar import Grammar, terminal_leaf, terminal_sizes
from tensorsg.structures.synchronous import Step
from tensorsg.structures.trees import Tree


class LinearGrammar(Grammar):
    """Derivations that are chains: each rule has one preterminal and one nonterminal.

    With L = (La+1)(Lc+1) sizes of terminal, summing out the preterminals costs O(n m L N² P), and
    each cell then costs O(L N²). An `LTG` keeps an N x N matrix for each terminal and kind of rule.

    On the CPU, N is rounded up to 1, 2, 4 or a multiple of 8, and a vector holds the symbols of as
    many neighbouring target positions as fit in its eight lanes. The terminals of one size at one
    source position are taken together: if all are `-inf`, they cost little more than reading them.
    With several symbols, a vector of cells also skips the moves for which it has no terminal.
    """

    _recurrence = _check = "linear"
    _moves: ClassVar[int]

    def __init__(
        self,
        terminals: Tensor,
        rules: Tensor,
        stop: Tensor,
        root: Tensor,
        lengths: tuple[Any, Any],
        backend: str,
        validate_args: bool | None,
    ) -> None:
        batch, n, m, preterminals = terminal_sizes(terminals)
        axes, front = ("B", [batch]) if self._moves == linear.FINITE else ("B, 4", [batch, 4])
        # If `rules` has the wrong axes, `shaped` says so.
        symbols = rules.shape[-1] if isinstance(rules, Tensor) and rules.dim() else 1
        if symbols < 1:
            raise ValueError(f"rules must have at least one nonterminal, got {list(rules.shape)}")
        shape = (*front, symbols, preterminals, symbols)
        scores = {
            "terminals": terminals,
            "rules": shaped("rules", rules, axes + ", N, P, N", shape, shared=True),
            "stop": shaped("stop", stop, "B, N", (batch, symbols), shared=True),
            "root": shaped("root", root, "B, N", (batch, symbols), shared=True),
        }
        super().__init__(scores, (n, m), lengths, backend, validate_args, options=[self._moves])

    def _tree(self, steps: list[Step], n: int, m: int) -> Tree:
        """The steps are the root, a rule and a terminal in turns, and the stop."""
        chain, (i, j, p, q) = [], (0, n, 0, m)
        for (_, rule), (_, terminal) in zip(steps[1:-1:2], steps[2:-1:2], strict=True):
            move = 0 if self._moves == linear.FINITE else rule[0]
            leaf, first, inverted = terminal_leaf(terminal), move in (0, 2), move >= 2
            chain.append((leaf, first, inverted, rule[-3]))
            i, j = (leaf.src[1], j) if first else (i, leaf.src[0])
            p, q = (leaf.tgt[1], q) if first != inverted else (p, leaf.tgt[0])
        tree = Tree((i, j), (p, q), label=steps[-1][1][0])
        for leaf, first, inverted, symbol in reversed(chain):
            tree = Tree.join([leaf, tree] if first else [tree, leaf], inverted, symbol)
        return tree
