"""EM through the ITG. Its marginals give each common word its roles, and the lexicon its counts."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from tensorsg.data.batching import shard
from tensorsg.data.corpus import Bitext
from tensorsg.data.table import Table
from tensorsg.models.aligner import itg
from tensorsg.models.aligner.agreement import Agreement, Evidence, Reader, spellings_of
from tensorsg.models.aligner.estimation import Counts, sample, train_agreement
from tensorsg.models.aligner.features import HOST, Features, Weights
from tensorsg.models.aligner.itg import Batch, Engine
from tensorsg.models.aligner.words import RARE
from tensorsg.models.hardware import Hardware, counting, rank_and_world_size
from tensorsg.models.launch import alone
from tensorsg.ops.backends import Backend

if TYPE_CHECKING:
    from tensorsg.models.aligner.guide import Guide

EM_EPOCHS = 2
EM_CELLS = 1_000_000
"""The ITG trains on a sample of this size. If that is all the text, it trains the lexicon too."""
_ROLE_POWER, _ROLE_SMOOTHING = 0.3, 10.0


def self_train(
    bitext: Bitext,
    hardware: Hardware,
    progress: bool,
    epochs: int = EM_EPOCHS,
    start: Weights | None = None,
    backend: Backend = "auto",
    known: Table | None = None,
    guide: "Guide | None" = None,
) -> tuple[Agreement, Weights]:
    """Train the HMMs, and then the ITG."""

    def train(device: torch.device) -> tuple[Agreement, Weights]:
        agreement = train_agreement(bitext, progress, shared=True, known=known)
        weights = (start or Weights.default()).with_classes(agreement)
        if not epochs:
            return agreement, weights
        return _em(bitext, agreement, weights, epochs, Engine(device, backend), progress, guide)

    # Lightning takes seconds to import. It is needed to join processes, and to requeue a job.
    if hardware.processes == 1 and "SLURM_JOB_ID" not in os.environ:
        with alone():
            return train(hardware.device())

    from tensorsg.models.aligner.ranks import on_every_rank

    return on_every_rank(hardware, train)


def _em(
    bitext: Bitext,
    agreement: Agreement,
    weights: Weights,
    epochs: int,
    engine: Engine,
    progress: bool,
    guide: "Guide | None",
) -> tuple[Agreement, Weights]:
    text, spellings = bitext.select(sample(bitext, EM_CELLS)), spellings_of(bitext)
    is_whole = len(text) == len(sample(bitext, np.inf))
    if guide is not None:
        guide.to(engine.device).remember(text, progress)

    def read() -> tuple[Reader, Evidence, Features]:
        reader = Reader(agreement, spellings)
        evidence = reader.read(text)
        features = Features.of(reader, evidence)
        return reader, evidence, features if guide is None else guide(text, features, weights)

    reader, evidence, features = read()
    pieces, budget = features.pieces, engine.budget()
    if rank_and_world_size()[1] > 1:  # all processes must make the same batches
        from tensorsg.models.training import gather_from_ranks

        budget = min(gather_from_ranks(budget))
    batches = [x for x in shard(engine.batches(pieces, budget), *rank_and_world_size()) if len(x)]
    with counting("ITG", epochs * sum(map(len, batches)), progress) as advance:
        for epoch in range(epochs):
            if epoch and is_whole:
                reader, evidence, features = read()
                features = features._replace(pieces=pieces)
            posteriors, *roles = _expect(weights, features, batches, engine, advance)
            source, target = map(_role_scores, roles, features.classes)
            weights = weights._replace(source_roles=source, target_roles=target)
            if is_whole:
                counts = Counts(agreement.parameters)
                # Squared, like the product of two HMMs' posteriors: doubtful links count little.
                counts.add(reader, evidence, posteriors[:-1] ** 2)
                agreement = counts.estimate(agreement)
    return agreement, weights


@torch.inference_mode(False)
@torch.enable_grad()
def _expect(
    weights: Weights,
    features: Features,
    batches: list[np.ndarray],
    engine: Engine,
    advance: Callable[[int], Any],
) -> list[np.ndarray]:
    """Over all processes: the cells' posteriors, then each side's counts of roles by class."""
    weights = Weights(*map(engine.put, weights))
    roles = [x.requires_grad_() for x in weights[-2:]]
    posteriors, *role_counts = totals = [
        torch.zeros(shape, dtype=torch.float64, device=engine.device)
        for shape in (len(features.cells) + 1, *(x.shape for x in roles))
    ]
    for which in batches:
        batch = Batch.of(features, which, engine)
        alignments = itg.distribution(weights, batch, engine.backend)
        with torch.no_grad():
            marginals = alignments.marginals()
        batch.scatter(alignments.link_matrix(marginals), posteriors)
        # The chain rule shares each block's expected count among the roles of its words.
        # A forbidden block gives -inf times 0.
        links, blocks = alignments.scores.links, alignments.scores.blocks
        expected = (links * marginals.links).sum() + (blocks * marginals.blocks).nansum()
        counts = torch.autograd.grad(expected, roles)
        for total, found in zip(role_counts, counts, strict=True):
            total += found
        del alignments, marginals  # or two batches would hold memory at once
        advance(len(which))
    if rank_and_world_size()[1] > 1:
        from tensorsg.models.training import sum_over_ranks

        totals = [sum_over_ranks(x) for x in totals]
    return [x.cpu().numpy() for x in totals]


def _role_scores(counts: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """For each class, the damped log odds of each role against no link, relative to all words."""
    unlinked = np.bincount(classes, minlength=len(counts)) - counts[:, :HOST].sum(1)
    outcomes = np.column_stack([counts[:, :HOST], np.maximum(unlinked, 0)])
    overall = outcomes.sum(0) + 1
    lift = np.log(outcomes * overall.sum() / overall + _ROLE_SMOOTHING)
    scores = np.zeros(counts.shape, np.float32)
    scores[RARE + 1 :, :HOST] = _ROLE_POWER * (lift[:, :-1] - lift[:, -1:])[RARE + 1 :]
    return scores
