"""A stochastic transduction grammar in any of the three formalisms."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorsg.arrays import Array
from tensorsg.data.batching import Indices, bispan_cells, length_batches
from tensorsg.data.corpus import Bitext
from tensorsg.models.bootstrap.biterminals import Biterminals, Occurrences
from tensorsg.structures.bispans import Bispans
from tensorsg.structures.fstg import FSTG
from tensorsg.structures.grammar import Grammar
from tensorsg.structures.itg import ITG
from tensorsg.structures.ltg import LTG

FORMALISMS = ("fstg", "ltg", "itg")
WEIGHTS = ("lexicon", "rules", "stop", "root")
"""The fields of a grammar that EM estimates."""
_ENTRIES_A_BATCH = 2**20


@dataclass(frozen=True, eq=False)
class TransductionGrammar:
    """Probabilities, not logs.

    Args:
        formalism: One of `FORMALISMS`.
        table: The biterminals, each once.
        lexicon: `[row, symbol]`: each column is a distribution over the table. The symbols are the
            preterminals, or all of an ITG's.
        rules: `[k, A, left, right]`, as `LTG` and `ITG` take them; an FSTG has one `k`.
        stop: The probability of `A -> ε/ε`, or in an ITG that `A` rewrites to some biterminal.
        root: The probability of starting with each symbol.
        promoted: How many of an ITG's symbols, the last ones, were preterminals.
    """

    formalism: str
    table: Biterminals
    lexicon: Array
    rules: Array
    stop: Array
    root: Array
    promoted: int = 0

    @property
    def symbols(self) -> int:
        """How many symbols rewrite to biterminals."""
        return self.lexicon.shape[1]

    def normalised(self) -> "TransductionGrammar":
        """The proper grammar with these weights or counts: the M step.

        A symbol that has none gets those of all symbols together.
        """
        lexicon, rules, stop = self.lexicon.copy(), self.rules.copy(), self.stop.copy()
        lexicon[:, lexicon.sum(0) == 0] = lexicon.sum(1, keepdims=True)
        unused = rules.sum((0, 2, 3)) + stop == 0
        rules[:, unused], stop[unused] = rules.sum(1, keepdims=True), stop.sum()
        totals = rules.sum((0, 2, 3)) + stop
        return replace(
            self,
            lexicon=lexicon / lexicon.sum(0),
            rules=rules / totals[:, None, None],
            stop=stop / totals,
            root=self.root / self.root.sum(),
        )

    def batches(self, bitext: Bitext, pruned: bool = False) -> list[Indices]:
        """Pairs of like length, few enough for their dense scores to stay in the processor's cache.
        Pruning also needs a score for every bispan, but only once."""
        sizes = math.prod(x + 1 for x in self.table.longest)

        def entries(n: int, m: int) -> float:
            scores = (n + 1) * (m + 1) * sizes * self.symbols + self.rules.size
            return scores + pruned * bispan_cells(n, m) / 4

        lengths = bitext.source.lengths, bitext.target.lengths
        return length_batches(*lengths, _ENTRIES_A_BATCH, entries)

    def structure(
        self, terminals: Tensor, found: Occurrences, bispans: Bispans | None = None
    ) -> Grammar:
        """The distribution over a batch's derivations. `terminals` holds logs of `lexicon`. An ITG
        may be kept to some `bispans`."""
        rules, stop, root = (
            torch.from_numpy(x).to(terminals).log() for x in (self.rules, self.stop, self.root)
        )
        if bispans is not None:
            return ITG.from_list(bispans, terminals + stop, rules, root)
        lengths: dict[str, Any] = {
            "src_lengths": torch.from_numpy(found.lengths[0]).to(terminals.device),
            "tgt_lengths": torch.from_numpy(found.lengths[1]).to(terminals.device),
        }
        if self.formalism == "fstg":
            return FSTG(terminals, rules[0], stop, root, **lengths)
        if self.formalism == "ltg":
            return LTG(terminals, rules, stop, root, **lengths)
        return ITG(terminals + stop, rules, root, **lengths)


def terminal_scores(found: Occurrences, log_lexicon: Tensor) -> Tensor:
    """The dense `terminals` of a batch: -inf wherever the table has no row."""
    cells, rows = (torch.from_numpy(x).to(log_lexicon.device) for x in (found.cells, found.rows))
    symbols = log_lexicon.shape[1]
    dense = log_lexicon.new_full((math.prod(found.shape), symbols), -np.inf)
    return dense.index_copy_(0, cells, log_lexicon.index_select(0, rows)).view(
        *found.shape, symbols
    )
