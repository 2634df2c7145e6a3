"""What the grammars with a tensor of terminals share."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from tensorsg.kernels.problem import Problem
from tensorsg.ops import inference, validity
from tensorsg.ops.derivatives import dot
from tensorsg.structures.arguments import require_tensor
from tensorsg.structures.parts import Parts
from tensorsg.structures.synchronous import Synchronous, single
from tensorsg.structures.trees import Tree


def terminal_sizes(terminals: Tensor) -> tuple[int, int, int, int]:
    """(B, n, m, the number of symbols)"""
    axes = "B, n+1, m+1, La+1, Lc+1, K"
    batch, rows, columns, *rest = require_tensor("terminals", terminals, axes).shape
    if min(rows, columns, *rest) < 1:
        raise ValueError(f"terminals must have shape [{axes}], got {list(terminals.shape)}")
    return batch, rows - 1, columns - 1, rest[-1]


def terminal_leaf(index: tuple[int, ...]) -> Tree:
    i, p, a, c, symbol = index
    return Tree((i, i + a), (p, p + c), label=symbol)


class Grammar(Synchronous):
    """The base of `ITG`, `LTG` and `FSTG`: derivations of a transduction grammar.

    Counts do not say how a derivation is bracketed, so two derivations can have equal counts. For
    the brackets use `argmax_trees` and `sample_trees`.

    Examples:
        The one terminal rewrites to a phrase of two source words with one target word.

        >>> terminals = torch.full((1, 3, 2, 3, 2, 1), -torch.inf)
        >>> terminals[0, 0, 0, 2, 1] = 0
        >>> p = sg.ITG(terminals, torch.zeros(2, 1, 1, 1), torch.zeros(1))
        >>> p.to_links(p.argmax())
        [[(0, 0), (1, 0)]]
    """

    _check: ClassVar[str]

    def _live(self) -> dict[str, Tensor]:
        a, c = self.scores.terminals.shape[3:5]
        has_words = torch.arange(a * c, device=self._device).view(a, c) > 0
        return {"terminals": (self._fitting(1, 0, (a, c)) & has_words)[..., None]}

    def _is_derivation(self, counts: Parts, samples: int) -> Tensor:
        """Only a parser can say whether whole counts fit together, so one parses their parts alone.

        It may find a derivation with other counts. Scored by the difference between the two, the
        given counts beat that one, and then the best derivation must score at least as they do.
        """
        index = self._repeated_support(samples)
        valid, whole = validity.verdict(self.backend, self._check, list(counts), index)
        parsed = valid & whole
        used = [(x > 0.5) & parsed.view(-1, *[1] * (x.dim() - 1)) for x in counts]
        rounded = [torch.where(on, x.round(), 0) for on, x in zip(used, counts, strict=True)]

        def only_used(scores: list[Tensor]) -> Problem:
            kept = (torch.where(on, x, -math.inf) for on, x in zip(used, scores, strict=True))
            return Problem(self._recurrence, self._lower(self._make(*kept)), index, self._options)

        other = self._raise(inference.argmax(self.backend, only_used(rounded)), 0.0)
        difference = [x - y for x, y in zip(rounded, other, strict=True)]
        best = inference.total(self.backend, only_used(difference), best=True)
        return valid & (~whole | (best > dot(rounded, difference) - 0.5))

    def to_links(self, structure: Any) -> list[list[tuple[int, int]]]:
        """For each item, the (source, target) word pairs within a derivation's terminals.

        Args:
            structure: Parts with one derivation an item, and no axes in front of the batch axis.
        """
        used = single(self._named(structure, "structure")[0], 6) > 0.5
        return [
            sorted(
                link for index in item.nonzero().tolist() for link in terminal_leaf(index).links()
            )
            for item in used
        ]
