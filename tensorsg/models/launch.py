"""Who started this process, and whether it is the one that writes.

torchrun's processes are always one job. srun's tasks are one job if the run asks for several
processes, and independent otherwise. Variables that no launcher stands behind count for nothing.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal

from tensorsg.data.text import InputError

_RANKS = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK")
_writes: dict[tuple[str | None, ...], bool] = {}
"""What `take_part` last decided, and under which ranks: a forked worker may be given others."""
_is_alone = ContextVar("is_alone", default=False)


@dataclass(frozen=True)
class Launch:
    """A process's place among those started with it. `size` is None if the launcher omits it."""

    launcher: Literal["torchrun", "srun", "a launcher"]
    is_first: bool
    local_rank: int
    size: int | None


def _number(name: str) -> int | None:
    value = os.environ.get(name, "").strip()
    return int(value) if value.isdecimal() else None


def _ranks() -> tuple[str | None, ...]:
    return tuple(map(os.environ.get, (*_RANKS, "SLURM_PROCID")))


def _ranks_are_zero() -> bool:
    return not any(map(_number, _RANKS))


def _srun_tasks() -> int:
    """sbatch sets SLURM_NTASKS too, but starts one process. So does an interactive shell."""
    if os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive") or _number("SLURM_PTY_PORT"):
        return 1
    in_step = "SLURM_STEP_ID" in os.environ or _number("SLURM_PROCID")
    return _number("SLURM_STEP_NUM_TASKS") or (in_step and _number("SLURM_NTASKS")) or 1


def find_launch() -> Launch | None:
    """None for a process that was started alone. torchrun comes first: srun may have started it."""
    local_rank, size = _number("LOCAL_RANK"), _number("WORLD_SIZE")
    if local_rank is not None and "TORCHELASTIC_RUN_ID" in os.environ:
        return Launch("torchrun", not _number("RANK"), local_rank, size)
    if (tasks := _srun_tasks()) > 1:
        return Launch("srun", not _number("SLURM_PROCID"), _number("SLURM_LOCALID") or 0, tasks)
    if local_rank is not None and size != 1 and "MASTER_PORT" in os.environ:
        return Launch("a launcher", _ranks_are_zero(), local_rank, size)
    return None


def take_part(devices: int, num_nodes: int) -> None:
    """Settle whether this process writes, in a run on `devices` processes of each machine."""
    launch, size, joined = find_launch(), devices * num_nodes, _group()[1]
    asked = f"--devices {devices} --num-nodes {num_nodes}"
    if joined > 1:
        if size not in (1, joined):  # Lightning would keep the group, and miscount it
            raise InputError(f"{joined} processes have already joined, which does not fit {asked}")
        return
    _drop_leftovers(launch is None and size > 1, num_nodes)
    if launch is None:
        _writes[_ranks()] = num_nodes == 1 or not (_number("NODE_RANK") or _number("GROUP_RANK"))
        return
    started = f"{launch.launcher} started {launch.size or 'several'} process(es)"
    if size > 1 and (launch.size not in (None, size) or launch.local_rank >= devices):
        raise InputError(
            f"{started}, which does not fit {asked}: start {devices} on each of {num_nodes} "
            "machine(s), or change those flags"
        )
    is_independent = size == 1 and launch.launcher == "srun"
    if size == 1 and not launch.is_first and not is_independent and _ranks() not in _writes:
        print(
            f"Warning: {started}, but the run has {asked}, so this one repeats the work of the "
            "first and writes nothing. Set those flags to share the work.",
            file=sys.stderr,
        )
    _writes[_ranks()] = launch.is_first or is_independent


def _drop_leftovers(will_spawn: bool, num_nodes: int) -> None:
    """Lightning fails on a rank that is no number, and waits for a launcher if it sees any."""
    for name in _RANKS:
        is_junk = not os.environ.get(name, "0").strip().removeprefix("-").isdecimal()
        if is_junk or (will_spawn and (name == "LOCAL_RANK" or num_nodes == 1)):
            os.environ.pop(name, None)


@contextmanager
def alone() -> Iterator[None]:
    """For a run on one process, which must not share its work with a group that is left from
    earlier training, or that belongs to the caller."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def rank_and_world_size() -> tuple[int, int]:
    """This process's number and how many there are; (0, 1) until training has started them."""
    return (0, 1) if _is_alone.get() else _group()


def _group() -> tuple[int, int]:
    dist = sys.modules.get("torch.distributed")
    if dist is not None and dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def is_main_process() -> bool:
    """Whether this is the one process of its job that writes results.

    Until a `Hardware` is claimed, as all training does, srun's tasks are taken for one job.

    Examples:
        >>> from tensorsg.models.training import is_main_process
        >>> if is_main_process():
        ...     print("once, however many processes run this")
        once, however many processes run this
    """
    rank, world_size = _group()
    if world_size > 1:
        return rank == 0
    if _ranks() in _writes:
        return _writes[_ranks()]
    if (launch := find_launch()) is not None:
        return launch.is_first
    # A cluster may set RANK for jobs that are independent; only launchers set LOCAL_RANK.
    return _number("LOCAL_RANK") is None or _ranks_are_zero()
