"""Tells Lightning what `launch` has found, in place of its own guess at the cluster.

Lightning takes any process with SLURM_NTASKS for one of srun's, and so fails or waits for ever in a
plain sbatch script. After a requeue it loads one checkpoint into whichever model trains next.
"""

import os
import signal
import subprocess
import threading
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    LSFEnvironment,
    MPIEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from tensorsg.data.text import InputError
from tensorsg.models.hardware import Hardware
from tensorsg.models.launch import find_launch, is_main_process


def cluster_options(hardware: Hardware, options: dict[str, Any]) -> dict[str, Any]:
    """A `Trainer`'s options, completed for this cluster. One with an environment is left alone."""
    given = options.get("plugins") or []
    plugins = list(given) if isinstance(given, list | tuple) else [given]
    own = getattr(options.get("strategy"), "cluster_environment", None)
    if own or any(isinstance(x, ClusterEnvironment) for x in plugins):
        return options
    in_slurm = "SLURM_JOB_ID" in os.environ or SLURMEnvironment.detect()
    has_files = options.get("default_root_dir") or options.get("enable_checkpointing")
    has_files = bool(has_files or options.get("logger") is True)
    if environment := _environment(hardware, requeues=in_slurm and has_files):
        options = options | {"plugins": [*plugins, environment]}
    if in_slurm and not has_files:
        # Lightning looks for a requeued job's checkpoint in this directory.
        callbacks = [*(options.get("callbacks") or ()), _Requeue()]
        options = options | {"default_root_dir": os.devnull, "callbacks": callbacks}
    return options


def _environment(hardware: Hardware, requeues: bool) -> ClusterEnvironment | None:
    launch = find_launch()
    launcher = launch and launch.launcher
    if launcher == "torchrun":
        return TorchElasticEnvironment()
    if hardware.processes == 1:
        return _Slurm(1, requeues) if requeues else LightningEnvironment()
    if launcher == "srun":
        return _Slurm(hardware.processes, requeues)
    if LSFEnvironment.detect() or MPIEnvironment.detect():
        return None
    if hardware.num_nodes > 1 and "MASTER_PORT" not in os.environ:
        raise InputError(
            f"--num-nodes {hardware.num_nodes} needs torchrun or srun to start the processes, "
            "or MASTER_ADDR, MASTER_PORT and NODE_RANK on each machine"
        )
    return LightningEnvironment()


class _Slurm(SLURMEnvironment):
    """`Hardware.claim` has checked the tasks of this step, which may be fewer than the job's."""

    def __init__(self, size: int, requeues: bool) -> None:
        self._size, self.auto_requeue, self.requeue_signal = size, requeues, signal.SIGUSR1

    @property
    def main_address(self) -> str:
        if nodes := os.environ.get("SLURM_STEP_NODELIST"):
            os.environ.setdefault("MASTER_ADDR", self.resolve_root_node_address(nodes))
        return super().main_address

    def world_size(self) -> int:
        return self._size

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """Lightning's would compare them with the whole job."""


class _Requeue(Callback):
    """SIGUSR1 requeues the job, as in Lightning, but saves nothing: a recipe has its stages."""

    _is_listening = False

    def setup(self, *_: Any, **__: Any) -> None:
        is_free = signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
        if is_free and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGUSR1, self._requeue)
            self._is_listening = True

    def teardown(self, *_: Any, **__: Any) -> None:
        if self._is_listening:
            signal.signal(signal.SIGUSR1, signal.SIG_DFL)
            self._is_listening = False

    on_exception = teardown

    @staticmethod
    def _requeue(*_: Any) -> None:
        job = os.environ.get("SLURM_JOB_ID")
        if "SLURM_ARRAY_JOB_ID" in os.environ:
            job = "{SLURM_ARRAY_JOB_ID}_{SLURM_ARRAY_TASK_ID}".format_map(os.environ)
        if job and is_main_process():
            subprocess.run(["scontrol", "requeue", job], check=False)
