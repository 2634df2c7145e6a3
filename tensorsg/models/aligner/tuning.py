"""Fine-tuning through the ITG: the encoder's adapters, the link network and the words' roles.

The loss has three terms. `itg_loss` is `ITGAlignment`'s negative log probability of the gold links,
or of the nearest alignment if no ITG can produce them. `alone_loss` is the cross-entropy of the
links that the network decides one by one. `encoder_loss` asks the pieces of linked words to choose
each other, and goes straight to the encoder. Possible links count neither for nor against.
"""

import warnings
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from tensorsg.data.batching import length_batches
from tensorsg.data.corpus import Bitext
from tensorsg.data.links import Gold
from tensorsg.models import training
from tensorsg.models.aligner import itg
from tensorsg.models.aligner.agreement import Agreement, Reader, spellings_of
from tensorsg.models.aligner.features import ALONE, Features, Weights
from tensorsg.models.aligner.guide import Guide, extended
from tensorsg.models.aligner.learning import crf_loss, gold_gains
from tensorsg.models.aligner.similarity import CHOSEN
from tensorsg.models.hardware import Hardware
from tensorsg.ops.backends import Backend

EPOCHS = 4
_STEP_WORDS = 160
_RATES = 0.003, 0.001, 0.03
"""Of the adapters, the network and the roles."""
_ENCODER_SHARE = 0.5


def alone_loss(cells: Tensor, gains: Tensor) -> Tensor:
    """Of the links that are decided one by one. Possible links count neither for nor against."""
    is_sure, counts = (gains > 0.5).float(), (gains.abs() > 0.5).float()
    return binary_cross_entropy_with_logits(cells[:, ALONE], is_sure, counts, reduction="sum")


def itg_loss(weights: Weights, features: Features, gains: Tensor, engine: itg.Engine) -> Tensor:
    batches = (itg.Batch.of(features, x, engine) for x in engine.batches(features.pieces))
    losses = (crf_loss(weights, x, gains[x.places], engine.backend) for x in batches)
    return sum(losses, gains.new_zeros(()))


def encoder_loss(similarities: Tensor, gains: Tensor) -> Tensor:
    """Linked words should choose each other, whatever the network makes of that."""
    return -((similarities[..., CHOSEN] + 1e-4).log().mean(1) * (gains > 0.5)).sum()


class FineTuning(LightningModule):
    """A conditional random field over the ITG's alignments, whose scores the encoder gives."""

    def __init__(
        self,
        guide: Guide,
        agreement: Agreement,
        start: Weights,
        labelled: tuple[Bitext, Gold],
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.guide, self.start, self.backend = guide, start, backend
        self.bitext, self.gold = labelled
        self.reader = Reader(agreement, spellings_of(self.bitext))
        self.roles = nn.ParameterList(torch.tensor(x) for x in start[-2:])
        guide.remembered.clear()
        guide.encoder.adapt()
        for x in guide.learned().values():
            x.requires_grad_()
        n, m = self.bitext.source.lengths, self.bitext.target.lengths
        pairs = np.flatnonzero(n * m)
        batches = length_batches(n[pairs], m[pairs], _STEP_WORDS, cost=lambda a, b: a + b)
        self.batches = [pairs[x] for x in batches]

    def configure_optimizers(self) -> Any:
        parts = self.guide.encoder.adapters, self.guide.network, self.roles
        groups = [{"params": x.parameters(), "lr": y} for x, y in zip(parts, _RATES, strict=True)]
        optimizer = torch.optim.Adam(groups)
        steps = (self.trainer.max_epochs or 1) * len(self.batches)
        decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def train_dataloader(self) -> Any:
        return training.batch_loader(self.batches, seed=0)

    def training_step(self, which: np.ndarray) -> Tensor:
        # Each process needs a gradient for every parameter, even if its part has no pair.
        loss = 0 * torch.stack([x.sum() for x in self.parameters() if x.requires_grad]).sum()
        if not len(which):
            return loss
        pairs, engine = self.bitext.select(which), itg.Engine(self.device, self.backend)
        features = Features.of(self.reader, self.reader.read(pairs))
        gains = engine.put(gold_gains(features, Gold(*(x.select(which) for x in self.gold))))
        similarities = self.guide.similarities(pairs)
        features = extended(self.guide.network, features, similarities, self.weights())
        weights = Weights(*map(engine.put, self.start[:-2]), *self.roles)
        loss = loss + itg_loss(weights, features, gains, engine) + alone_loss(features.cells, gains)
        loss = loss + _ENCODER_SHARE * encoder_loss(similarities, gains)
        # DDP averages the processes' gradients, and their pairs must add up.
        return loss * self.trainer.world_size / _STEP_WORDS

    def weights(self) -> Weights:
        return Weights(*self.start[:-2], *(x.detach().cpu().numpy() for x in self.roles))


def fine_tune(
    guide: Guide,
    agreement: Agreement,
    start: Weights,
    labelled: tuple[Bitext, Gold],
    hardware: Hardware,
    progress: bool,
    backend: Backend = "auto",
    epochs: int = EPOCHS,
) -> Weights:
    """Changes `guide`, and returns the ITG's new weights."""
    module = FineTuning(guide, agreement, start, labelled, backend)
    trainer = training.make_trainer(hardware, epochs, "fine-tuning", progress, gradient_clip_val=1)
    with warnings.catch_warnings():  # with no dropout, results repeat on any number of devices
        warnings.filterwarnings("ignore", r".*module\(s\) in eval mode")
        trainer.fit(module)
    guide.requires_grad_(False)
    return module.weights()
