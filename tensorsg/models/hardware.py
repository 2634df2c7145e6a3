"""Where a run takes place. Kept apart from `training`, since Lightning takes seconds to import."""

import os
import sys
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from tensorsg.data.text import InputError
from tensorsg.models.launch import find_launch, is_main_process, rank_and_world_size, take_part
from tensorsg.models.progress import counting, progress_bar

if TYPE_CHECKING:
    import torch

__all__ = ["Hardware", "counting", "is_main_process", "progress_bar", "rank_and_world_size"]


@dataclass(frozen=True)
class Hardware:
    """Where to train, in the terms of Lightning's `Trainer`.

    Args:
        accelerator: "cpu", "cuda", "mps", "gpu" (either of those two) or "auto". Unlike
            Lightning's, "auto" is never Apple's MPS, which has no float64 and no kernels of ours.
        devices: The GPUs or CPU processes on each machine: a count, "auto", or GPU numbers as a
            list or as a string such as "0,2".
        num_nodes: Machines, each started by torchrun or SLURM.
        workers: The DataLoader workers that build forests ahead for each device. By default the CPU
            has none, and a GPU has its share of the cores less one, up to 8.

    Examples:
        >>> from tensorsg.models.training import Hardware
        >>> Hardware("cpu").claim().device()
        device(type='cpu')
        >>> Hardware("cuda", devices=[0, 2], num_nodes=3).processes
        6
    """

    accelerator: str = "auto"
    devices: int | str | list[int] = 1
    num_nodes: int = 1
    workers: int | None = None

    def claim(self) -> Self:
        """Declare that this process runs here, which settles `is_main_process()`.

        Raises:
            InputError: A launcher started other processes than this asks for.
        """
        take_part(len(self._indices()), self.num_nodes)
        return self

    @property
    def processes(self) -> int:
        """How many processes the run has, on all machines together."""
        return len(self._indices()) * self.num_nodes

    def worker_count(self) -> int:
        """By default none on the CPU, and for a GPU its share of the cores less one, up to 8."""
        if self.workers is not None or self.kind() != "cuda":
            return self.workers or 0
        usable = os.sched_getaffinity(0) if sys.platform == "linux" else range(os.cpu_count() or 1)
        return min(max(len(usable) // len(self._indices()) - 1, 0), 8)

    def device(self) -> "torch.device":
        """The device of this process.

        Raises:
            InputError: The machine has no such device.
        """
        import torch

        kind = self.kind()
        if kind == "cpu" or (kind == "mps" and torch.backends.mps.is_available()):
            return torch.device(kind)
        count = torch.cuda.device_count() if kind == "cuda" else 0
        indices, launch = self._indices(), find_launch()
        if not indices or max(indices) >= count:
            raise InputError(
                f"cannot use --accelerator {self.accelerator} --devices {self.devices}: "
                f"PyTorch finds {count} such device(s) on this machine"
            )
        return torch.device(kind, indices[launch.local_rank % len(indices) if launch else 0])

    def with_float64(self) -> Self:
        """For a model that counts in float64: the CPU in place of MPS, with a warning."""
        if self.accelerator not in ("mps", "gpu") or self.kind() != "mps":
            return self
        self.device()
        if is_main_process():
            message = "this model counts in float64, which MPS lacks, so it trains on the CPU"
            print(f"Warning: {message}", file=sys.stderr)
        return replace(self, accelerator="cpu", devices=1)

    def kind(self) -> str:
        """The accelerator, with "auto" and "gpu" resolved."""
        if self.accelerator not in ("auto", "gpu"):
            return self.accelerator
        import torch

        if torch.cuda.is_available():
            return "cuda"
        if self.accelerator == "auto":
            return "cpu"
        return "mps" if torch.backends.mps.is_available() else "cuda"

    def _indices(self) -> list[int]:
        """The numbers of the devices on each machine."""
        devices = self.devices
        if not isinstance(devices, int | str):
            return list(devices)
        if devices in ("auto", -1, "-1"):
            import torch

            return list(range(max(torch.cuda.device_count(), 1) if self.kind() == "cuda" else 1))
        try:
            if isinstance(devices, str) and "," in devices:
                return [int(x) for x in devices.split(",") if x.strip()]
            return list(range(int(devices)))
        except ValueError:
            raise InputError(
                f"devices must be a count, 'auto' or GPU numbers such as 0,2, got {devices!r}"
            ) from None
