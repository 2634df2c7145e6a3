"""Lightning for all training: a quiet trainer, sharded batches, and sums over processes.

With several devices Lightning starts the whole program again for each further one. Every process
then reads the input and runs the same code, and only `is_main_process()` may write results.
"""

import logging
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from lightning.fabric.strategies.launchers import subprocess_script
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from tensorsg.data.batching import Indices, ShardedBatches
from tensorsg.data.text import InputError
from tensorsg.models.clusters import cluster_options
from tensorsg.models.hardware import Hardware
from tensorsg.models.launch import alone, is_main_process, rank_and_world_size
from tensorsg.models.progress import progress_bar

__all__ = [
    "Epoch",
    "Hardware",
    "Progress",
    "batch_loader",
    "gather_from_ranks",
    "is_main_process",
    "make_trainer",
    "progress_bar",
    "rank_and_world_size",
    "sum_over_ranks",
]

T = TypeVar("T")
Counts = TypeVar("Counts", torch.Tensor, np.ndarray)

_NOISE = [
    r".*does not have many workers",
    r".*configure_optimizers` returned `None`",
    r".*`training_step` returned `None`",
    r".*GPU available but not used",
    r".*isinstance\(treespec, LeafSpec\)",
    r".*The `srun` command is available",
]


def make_trainer(
    hardware: Hardware | None = None,
    max_epochs: int = 1,
    description: str = "training",
    progress: bool = True,
    **options: Any,
) -> Trainer:
    """Make a Lightning `Trainer` that writes no file and prints only progress, to standard error.

    It leaves sharding to `batch_loader`, and runs a module with no trainable parameters, as in EM,
    on several processes too. On MPS it refuses a module that holds float64 tensors.

    Args:
        hardware: Where to train. It is claimed.
        max_epochs: Passes over the data.
        description: The label of the progress bar.
        progress: Whether to show that bar.
        **options: Go to `Trainer`, and override the defaults here.

    Raises:
        InputError: Lightning refuses the hardware or an option.

    Examples:
        >>> from lightning.pytorch import LightningModule
        >>> from tensorsg.models.training import Hardware, batch_loader, make_trainer
        >>> class Count(LightningModule):
        ...     def configure_optimizers(self): ...
        ...     def train_dataloader(self):
        ...         return batch_loader([[0, 1], [2]])
        ...     def training_step(self, pairs):
        ...         print(self.current_epoch, pairs)
        >>> make_trainer(Hardware("cpu"), max_epochs=1, progress=False).fit(Count())
        0 [0 1]
        0 [2]
    """
    hardware = (hardware or Hardware()).claim()
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    # Its one message says which process failed, just before it kills all the others.
    logging.getLogger(subprocess_script.__name__).setLevel(logging.INFO)
    for message in _NOISE:
        warnings.filterwarnings("ignore", message)
    defaults = {
        "accelerator": hardware.kind(),
        "devices": hardware.devices,
        "num_nodes": hardware.num_nodes,
        "max_epochs": max_epochs,
        "logger": False,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
    }
    options = defaults | options
    given = options.get("callbacks") or ()
    given = [given] if isinstance(given, Callback) else given
    callbacks = [_Alone(), *given, _FailOnSigterm(), _RefuseFloat64OnMPS()]
    if progress:
        callbacks.append(Progress(description))
    options = cluster_options(hardware, options | {"callbacks": callbacks})
    try:
        trainer = Trainer(**options)
        if "strategy" not in options and isinstance(trainer.strategy, DDPStrategy):
            trainer = Trainer(**options, strategy=_CountingDDP())
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(
            f"cannot train with --accelerator {hardware.accelerator} --devices {hardware.devices} "
            f"--num-nodes {hardware.num_nodes}: {error}"
        ) from None
    return trainer


class _CountingDDP(DDPStrategy):
    """torch's DDP refuses a module with no gradients to average; such a module runs unwrapped."""

    def configure_ddp(self) -> None:
        assert self.model is not None
        if any(x.requires_grad for x in self.model.parameters()):
            super().configure_ddp()


class _Alone(Callback):
    """A trainer with one process averages no gradients, so it must see every pair."""

    def __init__(self) -> None:
        self._scope = ExitStack()

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if trainer.world_size == 1:
            self._scope.enter_context(alone())

    def teardown(self, *_: Any, **__: Any) -> None:
        self._scope.close()

    on_exception = teardown


class _FailOnSigterm(Callback):
    """Lightning exits with status 0 on SIGTERM, so a script would go on without the results.

    On several processes its handler also broadcasts, and so deadlocks with one that is waiting for
    a sum. Unless there is a checkpoint to save or the caller has a handler, all stop at once.
    """

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        self._was_free = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        def stop(*_: Any) -> None:
            if trainer.strategy.launcher is not None:
                trainer.strategy.launcher.kill(signal.SIGKILL)
            raise SIGTERMException

        is_lightnings = self._was_free and callable(signal.getsignal(signal.SIGTERM))
        if is_lightnings and trainer.world_size > 1 and not trainer.checkpoint_callbacks:
            signal.signal(signal.SIGTERM, stop)  # Lightning restores the first handler at the end

    def on_exception(self, trainer: Trainer, module: LightningModule, error: BaseException) -> None:
        if isinstance(error, SIGTERMException):
            error.code = 128 + signal.SIGTERM


class _RefuseFloat64OnMPS(Callback):
    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        held = [*module.buffers(), *module.parameters()]
        if trainer.strategy.root_device.type == "mps" and torch.float64 in {x.dtype for x in held}:
            raise InputError(
                f"{type(module).__name__} holds float64 tensors, which MPS lacks; "
                "use --accelerator cpu"
            )


class Progress(Callback):
    """One bar for all epochs, or in a log a few plain lines. It replaces Lightning's bar."""

    def __init__(self, description: str) -> None:
        self._description = description
        self._bar: tqdm[Any] | None = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            epochs = (trainer.max_epochs or 0) - trainer.current_epoch
            total = trainer.num_training_batches * epochs
            self._bar = progress_bar(self._description, total if 0 < total < np.inf else None)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._bar is not None:
            self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
            self._bar.update()

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self._bar is not None:
            self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
            self._bar.close()

    def on_exception(self, trainer: Trainer, module: LightningModule, _: BaseException) -> None:
        self.on_train_end(trainer, module)


def batch_loader(
    batches: Sequence[Indices],
    collate: Callable[[Indices], Any] | None = None,
    seed: int | None = None,
    **options: Any,
) -> DataLoader[Any]:
    """Make a `DataLoader` of this process's part of each batch.

    A batch's pairs are dealt to the processes in turn, so each is seen exactly once. A part may be
    empty, and its step must still run. Call this in a `train_dataloader` hook, when the processes
    have started.

    Args:
        batches: An array of indices for each batch, as from `length_batches`.
        collate: Makes a step's input from a part's indices. By default the step gets the indices.
        seed: With one, each epoch has its own order of batches.
        **options: Go to `DataLoader`.

    Examples:
        >>> import numpy as np
        >>> from tensorsg.models.training import batch_loader
        >>> words = np.array(["cat", "dog", "cow"])
        >>> list(batch_loader([np.array([0, 2]), np.array([1])], lambda part: words[part].tolist()))
        [['cat', 'cow'], ['dog']]
    """
    sampler = ShardedBatches(batches, *rank_and_world_size(), seed)
    build: Any = collate or np.asarray
    return DataLoader(_Itself(), None, sampler=sampler, collate_fn=build, **options)


class _Itself(Dataset[Indices]):
    def __getitem__(self, indices: Indices) -> Indices:
        return indices


@dataclass(frozen=True)
class Epoch:
    """For `train_dataloader`: steps that a generator makes. As Lightning is told how many there
    are, it asks for none before the one before is done."""

    size: int
    steps: Callable[[], Iterator[Any]]

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[Any]:
        return self.steps()


def sum_over_ranks(counts: Counts) -> Counts:
    """Add up a tensor or an array over all processes, in place, and return it.

    Every process must call it, with the same shape and dtype. No gradient passes between processes.

    Examples:
        >>> from tensorsg.models.training import sum_over_ranks
        >>> sum_over_ranks(torch.tensor([1, 2]))  # [2, 4] if two processes ran this
        tensor([1, 2])
    """
    if rank_and_world_size()[1] > 1:
        tensor = torch.as_tensor(counts)
        device = "cuda" if dist.get_backend() == "nccl" else tensor.device
        total = tensor.to(device).contiguous()
        dist.all_reduce(total)
        tensor.copy_(total)
    return counts


def gather_from_ranks(result: T) -> list[T]:
    """Give each process a list of every process's `result`, in the order of their ranks.

    Every process must call it, and `result` must pickle.

    Examples:
        >>> from tensorsg.models.training import gather_from_ranks
        >>> gather_from_ranks({"pairs": 3})  # one item for each process
        [{'pairs': 3}]
    """
    results = [result] * rank_and_world_size()[1]
    if len(results) > 1:
        dist.all_gather_object(results, result)
    return results
