"""The approximate sampler: a batch's trees are drawn at once by `BispanTree`, on any device.

All of a batch's proposals come from the counts before it, so detailed balance does not hold.
Each process draws its share, and every process then tests all of them, so their states stay equal.
"""

from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule

from tensorsg.arrays import Array
from tensorsg.data.errors import warn
from tensorsg.models.hardware import Hardware
from tensorsg.models.sccm.chain import SEEDS, Chain
from tensorsg.models.sccm.sampler import log_phi_of, offer
from tensorsg.models.training import batch_loader, gather_from_ranks, make_trainer
from tensorsg.structures.bispan_tree import BispanTree

_CELLS = 2**25
"""In the padded charts of a batch of several pairs."""


def chart_of_phi(
    boxes: list[Array], log_phi: list[Array], device: torch.device | str = "cpu"
) -> tuple[BispanTree, tuple[torch.Tensor, ...]]:
    """Some pairs' dense charts, and the index of their spans in them."""
    n, m = (torch.tensor([int(x[-1, end]) for x in boxes], device=device) for end in (1, 3))
    owners = np.repeat(np.arange(len(boxes)), [len(x) for x in boxes])
    cells = tuple(torch.tensor(np.vstack([owners, np.concatenate(boxes).T]), device=device))
    rows, columns = int(n.max()) + 1, int(m.max()) + 1
    scores = torch.zeros(len(boxes), rows, rows, columns, columns, device=device)
    mask = torch.zeros_like(scores, dtype=torch.bool)
    scores[cells], mask[cells] = torch.tensor(np.concatenate(log_phi)).to(scores), True
    return BispanTree(scores, src_lengths=n, tgt_lengths=m, mask=mask), cells


class _Sweeps(LightningModule):
    def __init__(self, chain: Chain) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.chain = chain

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> Any:
        spans, pairs = self.chain.state.spans, self.chain.pairs
        longest = spans.boxes[spans.offsets[pairs + 1] - 1].max(1).astype(np.int64)
        batches: list[list[int]] = [[]]
        for k in np.argsort(longest, kind="stable"):
            room = min(self.chain.config.batch, max(_CELLS // (longest[k] + 1) ** 4, 1))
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
        trees, cells = chart_of_phi(boxes, log_phi, self.device)
        drawn: Any = trees.sample(generator=torch.Generator(self.device).manual_seed(seed))
        B = (drawn.spans[cells] > 0.5).to(torch.int8).numpy(force=True)
        parts = np.split(B, np.cumsum([len(x) for x in boxes])[:-1])
        return list(zip(pairs, parts, log_phi, strict=True))

    def on_train_epoch_end(self) -> None:
        self.chain.finish_sweep(self.accepted, self.rng)


def run_batched(chain: Chain, hardware: Hardware | None) -> None:
    warn(f"sampling up to {chain.config.batch} pairs at once: the chain is approximate")
    if remaining := chain.config.sweeps - len(chain.history):
        make_trainer(hardware, remaining, progress=False).fit(_Sweeps(chain))
