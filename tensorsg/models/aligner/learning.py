"""Training through the ITG, under Lightning: EM on plain text, and a CRF on labelled pairs."""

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
from tensorsg.models.aligner.estimation import Counts, sample, train_agreement
from tensorsg.models.aligner.features import HOST, Features, Weights
from tensorsg.models.aligner.itg import Batch, Engine
from tensorsg.models.aligner.words import RARE
from tensorsg.models.hardware import Hardware
from tensorsg.ops.backends import Backend

EM_EPOCHS, CRF_EPOCHS = 2, 10
EM_CELLS = 1_000_000
"""The ITG trains on a sample of this size. If that is all the text, it trains the lexicon too."""
_ROLE_POWER, _ROLE_SMOOTHING = 0.3, 10.0
_CRF_BATCH, _LEARNING_RATE = 24, 0.08
_STIFFNESS = Weights(cells=2.0, words=2.0, nodes=2.0, source_roles=1.0, target_roles=1.0)
"""The precision of the CRF's Gaussian prior, which is centred on the weights that EM left."""


class SelfTraining(LightningModule):
    """EM. The ITG's marginals give the lexicon its counts, and each common word its roles."""

    def __init__(
        self, bitext: Bitext, progress: bool, start: Weights, backend: Backend = "auto"
    ) -> None:
        super().__init__()
        self.automatic_optimization, self.backend = False, backend
        self.bitext, self.progress, self.weights = bitext, progress, start
        self.sample = bitext.select(sample(bitext, EM_CELLS))
        self.is_whole = len(self.sample) == len(sample(bitext, np.inf))

    def setup(self, stage: str) -> None:
        self.engine = Engine(self.trainer.strategy.root_device, self.backend)
        self.agreement = train_agreement(self.bitext, self.progress, shared=True)
        source, target = (np.zeros((x.class_count, 4), np.float32) for x in self.agreement.censuses)
        self.weights = self.weights._replace(source_roles=source, target_roles=target)
        if self.trainer.max_epochs:
            self.spellings = spellings_of(self.bitext)
            self._read()

    def _read(self) -> None:
        self.reader = Reader(self.agreement, self.spellings)
        self.evidence = self.reader.read(self.sample)
        self.features = Features.of(self.reader, self.evidence)

    def configure_optimizers(self) -> None:
        """EM has none."""

    def train_dataloader(self) -> Any:
        # With no epochs only `setup` runs, but Lightning warns of a loader that is empty.
        batches = [np.arange(0)]
        if self.trainer.max_epochs:  # all processes must make the same batches
            budget = min(training.gather_from_ranks(self.engine.budget()))
            batches = self.engine.batches(self.features.pieces, budget)
        return training.batch_loader(batches, lambda which: Batch.of(self.features, which))

    def on_train_epoch_start(self) -> None:
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(shape, dtype=torch.float64, device=self.device)

        self.tensors = Weights(*map(self.engine.put, self.weights))
        self.posteriors = zeros(len(self.features.cells) + 1)
        self.role_counts = [zeros(*x.shape) for x in self.weights[-2:]]

    def training_step(self, batch: Batch) -> None:
        if not len(batch.places):
            return
        roles = [x.requires_grad_() for x in self.tensors[-2:]]
        alignments = itg.distribution(self.tensors, batch, self.backend)
        with torch.no_grad():
            marginals = alignments.marginals()
        batch.scatter(alignments.link_matrix(marginals), self.posteriors)
        # The chain rule shares each block's expected count among the roles of its words.
        parts = alignments.scores.links, alignments.scores.blocks
        counts = torch.autograd.grad(parts, roles, (marginals.links, marginals.blocks))
        for total, found in zip(self.role_counts, counts, strict=True):
            total += found

    def on_train_epoch_end(self) -> None:
        source, target = (
            _role_scores(training.sum_over_ranks(counts).cpu().numpy(), classes)
            for counts, classes in zip(self.role_counts, self.features.classes, strict=True)
        )
        self.weights = self.weights._replace(source_roles=source, target_roles=target)
        if self.is_whole:
            counts = Counts(self.agreement.parameters)
            posteriors = training.sum_over_ranks(self.posteriors)[:-1].cpu().numpy()
            # Squared, like the product of two HMMs' posteriors: doubtful links count for little.
            counts.add(self.reader, self.evidence, posteriors**2)
            self.agreement, pieces = counts.estimate(self.agreement), self.features.pieces
            self._read()
            self.features = self.features._replace(pieces=pieces)


def _role_scores(counts: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """For each class, the damped log odds of each role against no link, relative to all words."""
    unlinked = np.bincount(classes, minlength=len(counts)) - counts[:, :HOST].sum(1)
    outcomes = np.column_stack([counts[:, :HOST], np.maximum(unlinked, 0)])
    overall = outcomes.sum(0) + 1
    lift = np.log(outcomes * overall.sum() / overall + _ROLE_SMOOTHING)
    scores = np.zeros(counts.shape, np.float32)
    scores[RARE + 1 :, :HOST] = _ROLE_POWER * (lift[:, :-1] - lift[:, -1:])[RARE + 1 :]
    return scores


def gold_gains(features: Features, gold: Gold) -> np.ndarray:
    """The worth of a link in each cell: 1 if sure, next to nothing if possible, else -1."""
    chunk, gains = features.chunk, np.full(len(features.cells), -1, np.float32)
    for links, gain in ((gold.possible, 0.01), (gold.sure, 1.0)):
        width = np.diff(chunk.target_offsets)[links.owners]
        gains[chunk.cells[links.owners] + links.pairs[:, 0] * width + links.pairs[:, 1]] = gain
    return gains


def crf_loss(weights: Weights, batch: Batch, gains: Tensor, backend: Backend = "auto") -> Tensor:
    """-log p of the alignment nearest to the gold links, which an ITG often cannot produce."""
    nearest = itg.by_gains(gains, batch, with_nodes=True, backend=backend).argmax()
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


def self_train(
    bitext: Bitext,
    hardware: Hardware,
    progress: bool,
    epochs: int = EM_EPOCHS,
    start: Weights | None = None,
    backend: Backend = "auto",
) -> tuple[Agreement, Weights]:
    module = SelfTraining(bitext, progress, start or Weights.default(), backend)
    training.make_trainer(hardware, epochs, "ITG", progress).fit(module)
    return module.agreement, module.weights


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
