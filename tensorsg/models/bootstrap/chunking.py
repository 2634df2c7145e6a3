"""Section 3: bitokens that are seen next to each other combine into larger ones."""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from tensorsg.arrays import Array
from tensorsg.data.batching import Indices
from tensorsg.data.corpus import Bitext
from tensorsg.models.bootstrap.biterminals import Biterminals, Occurrences, tally
from tensorsg.models.bootstrap.em import Biparsing
from tensorsg.models.bootstrap.grammar import TransductionGrammar, terminal_scores
from tensorsg.models.training import gather_from_ranks, sum_over_ranks

LONGEST = 8
"""The most words on a side of a chunk."""


def adjacent(posteriors: Tensor) -> Tensor:
    """How often each bispan is two terminals in straight order, under the first one's symbol.

    `posteriors` and the result are laid out as `terminals`. The second terminal is taken to depend
    on the first only through the corner where they meet, which is exact for a bracketing FSTG.
    """
    size, rows, columns, heights, widths, symbols = posteriors.shape
    sizes = list(product(range(min(heights, rows)), range(min(widths, columns))))[1:]
    either = posteriors.sum(5)
    arriving = either.new_zeros(size, rows, columns)
    for a, c in sizes:
        arriving[:, a:, c:] += either[:, : rows - a, : columns - c, a, c]
    through = torch.maximum(arriving, either.sum((3, 4))).clamp(min=torch.finfo(either.dtype).tiny)
    following = (either / through[..., None, None])[..., None]
    joined = either.new_zeros(size, rows, columns, 2 * heights - 1, 2 * widths - 1, symbols)
    for a, c in sizes:
        first = posteriors[:, : rows - a, : columns - c, a, c, None, None]
        both = joined[:, : rows - a, : columns - c, a : a + heights, c : c + widths]
        both.addcmul_(first, following[:, a:, c:])
    return joined


class Chunker(Biparsing):
    """One epoch adds the chunks to `grammar`: every biterminal, old or new, gets a share of its
    symbol's mass by its expected count. An occurrence counts if its posterior reaches `threshold`.
    """

    def __init__(self, grammar: TransductionGrammar, bitext: Bitext, threshold: float) -> None:
        super().__init__(grammar, bitext, grammar.batches(bitext))
        self.threshold = threshold
        self._found: list[tuple[Array, Array]] = []
        self._counts = np.zeros_like(grammar.lexicon)

    def visit(self, pairs: Indices, found: Occurrences) -> None:
        terminals = terminal_scores(found, self.log_lexicon)
        posteriors = self.grammar.structure(terminals, found).marginals().terminals
        np.add.at(self._counts, found.rows, posteriors.flatten(0, -2)[found.cells].cpu().numpy())
        joined = adjacent(posteriors)[:, :, :, : LONGEST + 1, : LONGEST + 1]
        likely = joined.sum(5) >= self.threshold
        places = likely.nonzero().cpu().numpy()
        places[:, 0] = pairs[places[:, 0]]
        self._found.append((places, joined[likely].cpu().double().numpy()))

    def on_train_epoch_end(self) -> None:
        parts = [part for parts in gather_from_ranks(self._found) for part in parts]
        places, counts = (np.concatenate(x) for x in zip(*parts, strict=True))
        order = np.argsort(places[:, 0], kind="stable")  # the same for any number of processes
        old = self.grammar.table, sum_over_ranks(self._counts)
        table, counts = tally([old, (Biterminals.at(self.bitext, places[order]), counts[order])])
        self.grammar = replace(self.grammar, table=table, lexicon=counts).normalised()
