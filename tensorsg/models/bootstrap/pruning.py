"""Coarse-to-fine pruning for ITGs with many symbols.

At the start of a stage the grammar is projected onto two symbols, or onto one if its schedule began
with `itg`. One exact pass with the projection chooses the bispans for all the stage's iterations.
"""

import math
from typing import Any

import torch
from torch import Tensor

from tensorsg.models.bootstrap.biterminals import Occurrences
from tensorsg.models.bootstrap.grammar import TransductionGrammar, terminal_scores
from tensorsg.models.bootstrap.transforms import coarsened
from tensorsg.structures.bispans import Bispans
from tensorsg.structures.itg import ITG

_MOST_LOST = math.log(2)


class Pruner:
    """Keeps the bispans whose posterior under a grammar's projection reaches `threshold`.

    A pair that would lose half of its probability that way keeps every bispan that is possible.
    """

    def __init__(self, grammar: TransductionGrammar, threshold: float, like: Tensor) -> None:
        self._coarse, self._threshold = coarsened(grammar), threshold
        self._log_lexicon = torch.from_numpy(self._coarse.lexicon).log().to(like)

    def bispans(self, found: Occurrences) -> Bispans:
        whole = self._coarse.structure(terminal_scores(found, self._log_lexicon), found)
        lengths: Any = {"src_lengths": whole.src_lengths, "tgt_lengths": whole.tgt_lengths}
        size, rows, columns = found.shape[:3]
        spans = self._log_lexicon.new_zeros(size, rows, rows, columns, columns)
        log_z, counts = ITG(*whole.scores, spans=spans, **lengths).log_partition_and_marginals()
        mask = counts.spans >= self._threshold
        kept = Bispans.from_mask(mask, **lengths)
        hurt = log_z - ITG.from_list(kept, *whole.scores).log_partition() > _MOST_LOST
        if not hurt.any():
            return kept
        mask[hurt] = counts.spans[hurt] > 0
        return Bispans.from_mask(mask, **lengths)
