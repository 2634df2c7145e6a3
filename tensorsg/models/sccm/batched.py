"""The approximate sampler: a batch's trees are drawn at once by `BispanTree`, on any device.

All of a batch's proposals come from the counts before it, so detailed balance does not hold.
Each process draws its share, and every process then tests all of them, so their states stay equal.
"""

from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch.nn.utils.rnn import pad_sequence

from tensorsg.arrays import Array
from tensorsg.data.errors import warn
from tensorsg.models.hardware import Hardware
from tensorsg.models.sccm.chain import SEEDS, Chain
from tensorsg.models.sccm.sampler import log_phi_of, offer
from tensorsg.models.sccm.spans import listed
from tensorsg.models.training import batch_loader, gather_from_ranks, make_trainer
from tensorsg.structures.bispan_tree import BispanTree

_SPANS = 2**23
"""In the padded lists of a batch of several pairs."""


class _Sweeps(LightningModule):
    def __init__(self, chain: Chain) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.chain = chain

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> Any:
        pairs = self.chain.pairs
        sizes = np.diff(self.chain.state.spans.offsets)[pairs]
        batches: list[list[int]] = [[]]
        for k in np.argsort(sizes, kind="stable"):
            room = min(self.chain.config.batch, max(_SPANS // sizes[k], 1))
            if len(batches[-1]) >= room:
                batches.append([])
            batches[-1].append(pairs[k])
        return batch_loader([np.array(x) for x in batches])

    def on_train_epoch_start(self) -> None:
        self.rng, self.accepted = self.chain.generator(), 0

    def training_step(self, pairs: Array) -> None:
        seed = (int(self.rng.integers(SEEDS)) + self.global_rank) % SEEDS
        own = self._propose(pairs.tolist(), seed) if len(pairs) else []
        state, force = self.chain.state, self.chain.is_first_sweep
        for part in gather_from_ranks(own):
            for pair, B, log_phi in part:
                seed = int(self.rng.integers(SEEDS))
                self.accepted += offer(state, pair, B, log_phi, seed, force)

    def _propose(self, pairs: list[int], seed: int) -> list[tuple[int, Array, Array]]:
        spans = self.chain.state.spans
        boxes = [spans.boxes[spans.offsets[k] : spans.offsets[k + 1]] for k in pairs]
        log_phi = [log_phi_of(self.chain.state, k, seed) for k in pairs]
        scores = pad_sequence([torch.from_numpy(x).float() for x in log_phi], batch_first=True)
        trees = BispanTree.from_list(listed(boxes), scores.to(self.device))
        drawn: Any = trees.sample(generator=torch.Generator(self.device).manual_seed(seed))
        B = drawn.spans.to(torch.int8).numpy(force=True)
        return [(k, row[: len(x)], x) for k, row, x in zip(pairs, B, log_phi, strict=True)]

    def on_train_epoch_end(self) -> None:
        self.chain.finish_sweep(self.accepted, self.rng)


def run_batched(chain: Chain, hardware: Hardware | None) -> None:
    warn(f"sampling up to {chain.config.batch} pairs at once: the chain is approximate")
    if remaining := chain.config.sweeps - len(chain.history):
        make_trainer(hardware, remaining, progress=False).fit(_Sweeps(chain))
