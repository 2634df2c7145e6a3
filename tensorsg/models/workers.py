"""Building forests and lattices in DataLoader workers, while the device works on earlier ones."""

import gc
import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import torch
from torch.utils.data import DataLoader

from tensorsg.data.errors import InputError

Item = TypeVar("Item")
Built = TypeVar("Built")


def _pickled(build: Callable[[Any], Any], item: Any) -> bytes:
    """Results travel as bytes: a shared tensor holds a file open, and /dev/shm may be tiny."""
    try:
        return pickle.dumps(build(item))
    except InputError as error:  # the DataLoader would bury its message in a traceback
        return pickle.dumps(error)


def _spare_inherited(_: int) -> None:
    """A forked worker that collected its parent's garbage could free CUDA objects, and abort."""
    gc.freeze()
    gc.enable()


def built_ahead(
    build: Callable[[Item], Built], items: Sequence[Item], workers: int = 0
) -> Iterator[Built]:
    """Yield `build(item)` for each item in order, made ahead of time in other processes.

    The workers see `build` as it is when the first result is asked for, and what they change in it
    is lost.

    Args:
        build: Its results must pickle. Where processes are not forked, so must it.
        items: What to build from.
        workers: How many processes, each at most two items ahead. With 0, all is built in this one.

    Examples:
        >>> from tensorsg.models.workers import built_ahead
        >>> list(built_ahead(str.split, ["the cat", "the dog"], workers=0))
        [['the', 'cat'], ['the', 'dog']]
    """
    if not workers or len(items) < 2:
        yield from map(build, items)
        return
    # With no generator of its own, a DataLoader draws from the one that dropout uses.
    options: Any = {"num_workers": min(workers, len(items)), "generator": torch.Generator()}
    options |= {"collate_fn": partial(_pickled, build), "worker_init_fn": _spare_inherited}
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        results = iter(DataLoader(cast(Any, items), None, **options))
    finally:
        if was_collecting:
            gc.enable()
    for result in map(pickle.loads, results):
        if isinstance(result, InputError):
            raise result
        yield result
