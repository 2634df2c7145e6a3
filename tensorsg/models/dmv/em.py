"""EM for the DMV, from the optimum of a concave model.

It runs on `Forest`, over Eisner's split-head deductions with the decisions to stop added.
"""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from tensorsg.data.corpus import Text
from tensorsg.models.dmv.chart import GO, STOP, Parameters, forest
from tensorsg.models.dmv.model import batches
from tensorsg.models.training import batch_loader, sum_over_ranks

_SMOOTHING = 0.01
_CONCAVE_ITERATIONS = 20
_BARRED = -20.0
"""The log weight of what a constraint rules out. It is finite, so every sentence keeps a tree."""


def _normalised(counts: Tensor) -> Tensor:
    return (counts + _SMOOTHING).log().log_softmax(-1)


def _rows(tags: Text, batch: Any) -> Tensor:
    return torch.from_numpy(tags.select(batch).ids).long().view(len(batch), -1)


def _among(tags: Text, names: Collection[str]) -> Tensor:
    return torch.tensor([*(x in names for x in tags.vocabulary.words), False])


def concave_start(
    tags: Text, leaves: Collection[str] = (), roots: Collection[str] = ()
) -> Parameters:
    """Attachments from a model with no tree constraint, and even odds of stopping.

    Each word picks as its parent the wall or any other word, and is drawn given that parent's tag
    and its side. This is IBM Model 1 within a sentence, so its likelihood is concave. It stays
    so when no word may pick one of the `leaves`, and only the `roots`, if any occur, the wall.
    """
    size, is_root = len(tags.vocabulary) + 1, _among(tags, roots)
    table = torch.zeros(2 * size + 1, size, dtype=torch.float64)
    barred = torch.zeros_like(table)
    barred[:-1].view(size, -1)[_among(tags, leaves)] = _BARRED
    barred[-1, ~is_root & is_root.any()] = _BARRED
    places = []  # of each [sentence, parent, child] in a table whose last row is the wall's
    for batch in batches(tags.lengths):
        rows = _rows(tags, batch)
        words = torch.arange(rows.shape[1])
        contexts = 2 * rows[:, :, None] + (words > words[:, None])
        contexts[:, words, words] = 2 * size
        places.append(contexts * size + rows[:, None])
    for _ in range(_CONCAVE_ITERATIONS):
        probs, counts = (table + barred).exp(), torch.zeros_like(table)
        for place in places:
            weights = probs.take(place)
            counts.put_(place, weights / weights.sum(1, keepdim=True), accumulate=True)
        table = _normalised(counts)
    decision = table.new_full((size, 2, 2, 2), math.log(0.5))
    return Parameters(table[-1].clone(), table[:-1].view(size, 2, size).clone(), decision)


class ValenceEM(LightningModule):
    """An epoch is one iteration. `history` has the log likelihood that each one started from.

    Words whose tags are among the `leaves` take no dependents.
    """

    def __init__(self, tags: Text, start: Parameters, leaves: Collection[str] = ()) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.tags = tags
        self.history: list[float] = []
        for name, values in start._asdict().items():
            self.register_buffer(name, values.clone())
            self.register_buffer(f"{name}_counts", torch.zeros_like(values), persistent=False)
        self._log_likelihood = np.zeros(1)
        self._leaves = _among(tags, leaves)
        self._stop_at_leaves()

    def _stop_at_leaves(self) -> None:
        decision = self.tables().decision
        decision[self._leaves, ..., STOP], decision[self._leaves, ..., GO] = 0, _BARRED

    def tables(self, suffix: str = "") -> Parameters:
        return Parameters(*(self.get_buffer(name + suffix) for name in Parameters._fields))

    def configure_optimizers(self) -> None:
        """The M-step has a closed form."""

    def train_dataloader(self) -> DataLoader[Any]:
        return batch_loader(batches(self.tags.lengths))

    def training_step(self, batch: Any) -> None:
        if len(batch):
            tables = Parameters(*(x.detach().requires_grad_() for x in self.tables()))
            log_z = forest(tables, _rows(self.tags, batch).to(self.device)).log_partition().sum()
            expected = torch.autograd.grad(log_z, tables)
            for counts, more in zip(self.tables("_counts"), expected, strict=True):
                counts += more
            self._log_likelihood += log_z.item()

    def on_train_epoch_end(self) -> None:
        self.history.append(sum_over_ranks(self._log_likelihood).item())
        self._log_likelihood.fill(0)
        for table, counts in zip(self.tables(), self.tables("_counts"), strict=True):
            table.copy_(_normalised(sum_over_ranks(counts)))
            counts.zero_()
        self._stop_at_leaves()
