"""Expectation maximisation. An epoch is an iteration."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch.utils.data import DataLoader

from tensorsg.arrays import Array
from tensorsg.data.batching import Indices
from tensorsg.data.corpus import Bitext
from tensorsg.kernels.problem import value_dtype
from tensorsg.models.bootstrap.biterminals import Batch, Occurrences
from tensorsg.models.bootstrap.grammar import WEIGHTS, TransductionGrammar, terminal_scores
from tensorsg.models.bootstrap.pruning import Pruner
from tensorsg.models.training import batch_loader, sum_over_ranks
from tensorsg.structures.bispans import Bispans


class Biparsing(LightningModule, ABC):
    """Passes over a corpus with a grammar. A process gets the same batches in every epoch."""

    def __init__(
        self, grammar: TransductionGrammar, bitext: Bitext, batches: list[Indices]
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.grammar, self.bitext, self._batches = grammar, bitext, batches

    def configure_optimizers(self) -> None:
        """There are only counts to add up."""

    def train_dataloader(self) -> DataLoader[Any]:
        return batch_loader(self._batches)

    def on_train_epoch_start(self) -> None:
        lexicon = torch.from_numpy(self.grammar.lexicon)
        self.log_lexicon = lexicon.log().to(self.device, value_dtype(self.device))

    def training_step(self, pairs: Indices) -> None:
        if len(pairs):
            self.visit(pairs, self.grammar.table.find(Batch.of(self.bitext.select(pairs))))

    @abstractmethod
    def visit(self, pairs: Indices, found: Occurrences) -> None:
        """Take in one batch, given where the grammar's biterminals occur in it."""


class EM(Biparsing):
    """Run it for `iterations + 1` epochs: the last only measures the final grammar.

    Args:
        min_count: Each M step drops the biterminals whose expected count is no more than this.
        threshold: Above 0, an ITG uses only the bispans that `Pruner` keeps in the first epoch.

    Attributes:
        history: The cross-entropy in each epoch, in bits a pair.
        counts: Each biterminal's expected count in the last E step.
    """

    counts: Array

    def __init__(
        self,
        grammar: TransductionGrammar,
        bitext: Bitext,
        iterations: int,
        min_count: float = 0.0,
        threshold: float = 0.0,
    ) -> None:
        super().__init__(grammar, bitext, grammar.batches(bitext, pruned=threshold > 0))
        self.iterations, self.min_count, self.threshold = iterations, min_count, threshold
        self.history: list[float] = []
        self._kept: dict[int, Bispans] = {}

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        like, grammar = self.log_lexicon, self.grammar
        self._log_likelihood = like.new_zeros(1)
        self._sums = {name: like.new_zeros(getattr(grammar, name).shape) for name in WEIGHTS}
        if self.threshold and not self.history:
            self._pruner = Pruner(grammar, self.threshold, like)

    def visit(self, pairs: Indices, found: Occurrences) -> None:
        """The E step."""
        if self.threshold and not self.history:
            self._kept[pairs[0]] = self._pruner.bispans(found)
        terminals = terminal_scores(found, self.log_lexicon)
        structure = self.grammar.structure(terminals, found, self._kept.get(pairs[0]))
        if len(self.history) >= self.iterations:
            self._log_likelihood += structure.log_partition().sum()
            return
        log_z, counts = structure.log_partition_and_marginals()
        self._log_likelihood += log_z.sum()
        cells, rows = (torch.from_numpy(x).to(self.device) for x in (found.cells, found.rows))
        used = counts.terminals.flatten(0, -2).index_select(0, cells)
        stop = used if self.grammar.formalism == "itg" else counts.stop
        self._sums["lexicon"].index_put_((rows,), used, accumulate=True)  # in a fixed order
        for name, x in (("rules", counts.rules), ("stop", stop), ("root", counts.root)):
            self._sums[name] += x.sum(0)

    def on_train_epoch_end(self) -> None:
        """The M step."""
        total = sum_over_ranks(self._log_likelihood).item()
        self.history.append(-total / math.log(2) / len(self.bitext))
        if len(self.history) > self.iterations:
            return
        sums: dict[str, Any] = {
            name: sum_over_ranks(x).cpu().double().numpy() for name, x in self._sums.items()
        }
        counts = sums["lexicon"].sum(1)
        kept = np.flatnonzero(counts > self.min_count)
        self.counts, sums["lexicon"] = counts[kept], sums["lexicon"][kept]
        table = self.grammar.table if len(kept) == len(counts) else self.grammar.table.select(kept)
        self.grammar = replace(self.grammar, table=table, **sums).normalised()
