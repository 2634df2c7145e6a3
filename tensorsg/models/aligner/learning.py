"""Training the ITG as a CRF on labelled pairs, under Lightning."""

from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from tensorsg.data.corpus import Bitext
from tensorsg.data.links import Gold
from tensorsg.models import training
from tensorsg.models.aligner import itg
from tensorsg.models.aligner.agreement import Agreement, Reader, spellings_of
from tensorsg.models.aligner.features import Features, Weights
from tensorsg.models.aligner.itg import Batch
from tensorsg.models.hardware import Hardware
from tensorsg.ops.backends import Backend

CRF_EPOCHS = 10
_CRF_BATCH, _LEARNING_RATE = 24, 0.08
_STIFFNESS = Weights(cells=2.0, words=2.0, nodes=2.0, source_roles=1.0, target_roles=1.0)
"""The precision of the CRF's Gaussian prior, which is centred on the weights that EM left."""


def gold_gains(features: Features, gold: Gold) -> np.ndarray:
    """The worth of a link in each cell: 1 if sure, next to nothing if possible, else -1."""
    chunk, gains = features.chunk, np.full(len(features.cells), -1, np.float32)
    for links, gain in ((gold.possible, 0.01), (gold.sure, 1.0)):
        width = np.diff(chunk.target_offsets)[links.owners]
        gains[chunk.cells[links.owners] + links.pairs[:, 0] * width + links.pairs[:, 1]] = gain
    return gains


def crf_loss(weights: Weights, batch: Batch, gains: Tensor, backend: Backend = "auto") -> Tensor:
    """-log p of the alignment nearest to the gold links, which an ITG often cannot produce."""
    nearest = itg.by_gains(gains, batch, len(weights.nodes) > 0, backend).argmax()
    return -itg.distribution(weights, batch, backend).log_prob(nearest).sum()


class SupervisedTraining(LightningModule):
    """A conditional random field over the same alignments, with every weight free."""

    def __init__(
        self, start: Weights, features: Features, gold: Gold, backend: Backend = "auto"
    ) -> None:
        super().__init__()
        self.features, self.gains, self.backend = features, gold_gains(features, gold), backend
        self.start = nn.ParameterList(nn.Parameter(torch.tensor(x), False) for x in start)
        self.changes = nn.ParameterList(torch.zeros(x.shape) for x in start)
        self.batches = itg.batches(features.pieces, _CRF_BATCH)

    def weights(self) -> Weights:
        return Weights(*(x + y for x, y in zip(self.changes, self.start, strict=True)))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.changes, _LEARNING_RATE, (0.8, 0.99), eps=0.1)
        decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, CRF_EPOCHS * len(self.batches))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def train_dataloader(self) -> Any:
        return training.batch_loader(self.batches, self._collate, seed=0)

    def _collate(self, which: np.ndarray) -> tuple[Batch, Tensor]:
        batch = Batch.of(self.features, which)
        return batch, torch.from_numpy(self.gains)[batch.places]

    def training_step(self, labelled: tuple[Batch, Tensor]) -> Tensor:
        batch, gains = labelled
        terms = zip(_STIFFNESS, self.changes, strict=True)
        prior = torch.stack([stiffness * x.square().sum() for stiffness, x in terms]).sum() / 2
        loss = prior / len(self.batches)
        if len(gains):  # DDP averages the processes' gradients, and their pieces must add up
            loss = loss + self.trainer.world_size * crf_loss(
                self.weights(), batch, gains, self.backend
            )
        return loss


def supervise(
    agreement: Agreement,
    start: Weights,
    labelled: tuple[Bitext, Gold],
    hardware: Hardware,
    progress: bool,
    backend: Backend = "auto",
) -> Weights:
    bitext, gold = labelled
    reader = Reader(agreement, spellings_of(bitext))
    module = SupervisedTraining(start, Features.of(reader, reader.read(bitext)), gold, backend)
    training.make_trainer(hardware, CRF_EPOCHS, "CRF", progress).fit(module)
    return Weights(*(x.detach().cpu().numpy() for x in module.weights()))
