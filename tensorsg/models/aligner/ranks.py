"""Lightning's processes, for training that has its own loop."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from lightning.pytorch import LightningModule

from tensorsg.models.training import Hardware, batch_loader, make_trainer

T = TypeVar("T")


def on_every_rank(hardware: Hardware, work: Callable[[torch.device], T]) -> T:
    """Start or join the processes, and call `work` with this one's device."""
    results: list[T] = []

    class Setup(LightningModule):
        def setup(self, stage: str) -> None:
            results.append(work(self.trainer.strategy.root_device))

        def configure_optimizers(self) -> None:
            """There are no epochs, but Lightning asks for this hook and the next two."""

        def train_dataloader(self) -> Any:
            return batch_loader([np.arange(0)])

        def training_step(self, batch: Any) -> None:
            """Never called."""

    make_trainer(hardware, max_epochs=0, progress=False).fit(Setup())
    return results[0]
