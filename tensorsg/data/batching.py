"""Batches of pairs of like length, and each process's share of them."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

Indices = NDArray[np.int64]


def bispan_cells(n: int, m: int) -> int:
    """The size of a bispan chart."""
    return (n + 1) ** 2 * (m + 1) ** 2


def length_batches(
    src_lengths: ArrayLike,
    tgt_lengths: ArrayLike,
    budget: float,
    cost: Callable[[int, int], float] = bispan_cells,
    max_size: int | None = None,
) -> list[Indices]:
    """Group sentence pairs of like length into batches that fit a memory budget.

    Args:
        src_lengths: `[pairs]`: the words of each source sentence.
        tgt_lengths: `[pairs]`: those of each target sentence.
        budget: The limit on a batch's size times the `cost` of its padded lengths. A pair that is
            over the budget by itself is a batch by itself.
        cost: From a source length n and a target length m. By default it is the cells of a bispan
            chart, (n + 1)² (m + 1)².
        max_size: The most pairs in a batch.

    Returns:
        An array of indices for each batch, short sources first. Each pair is in exactly one.

    Raises:
        ValueError: `budget` or `max_size` is not positive.

    Examples:
        >>> from tensorsg.data.batching import length_batches
        >>> batches = length_batches([9, 2, 3], [9, 2, 3], budget=20, cost=lambda n, m: n * m)
        >>> [batch.tolist() for batch in batches]
        [[1, 2], [0]]
    """
    if not budget > 0 or (max_size is not None and max_size < 1):
        raise ValueError(f"budget and max_size must be positive, got {budget} and {max_size}")
    n, m = np.asarray(src_lengths, np.int64), np.asarray(tgt_lengths, np.int64)
    # Target lengths run up and down in turn, so that neighbours are alike where n changes too.
    order = np.lexsort((np.where(n % 2, -m, m), n))
    n, m = n[order], m[order]
    changes = np.flatnonzero(np.diff(n, append=-1) | np.diff(m, append=-1)) + 1

    def capacity(rows: int, columns: int) -> int:
        fitting = budget / max(cost(rows, columns), 1e-9)
        return max(1, int(min(fitting, max_size or len(order))))

    batches, start, taken, widest = [], 0, 0, 0
    for end in changes.tolist():  # the pairs from `taken` to `end` have the same lengths
        rows, columns = int(n[taken]), int(m[taken])
        while taken < end:
            room = start + capacity(rows, max(widest, columns)) - taken
            if room > 0:
                taken, widest = min(end, taken + room), max(widest, columns)
            else:
                batches.append(order[start:taken])
                start, widest = taken, 0
    return [*batches, order[start:]] if len(order) else []


def shard(batches: Sequence[Indices], rank: int, world_size: int) -> list[Indices]:
    """One rank's part of every batch. Pairs are dealt in turn, so each goes to exactly one rank.

    All ranks get equally many parts, of which some may be empty, so they stay in step; and a step
    covers the same pairs whatever the number of ranks.
    """
    if not 0 <= rank < world_size:
        raise ValueError(f"rank must be from 0 to {world_size - 1}, got {rank}")
    parts, dealt = [], 0
    for batch in batches:
        parts.append(batch[(rank - dealt) % world_size :: world_size])
        dealt += len(batch)
    return parts


class ShardedBatches:
    """A sampler of one rank's `shard`. With a `seed`, each epoch has its own order of batches."""

    def __init__(
        self,
        batches: Sequence[Indices],
        rank: int = 0,
        world_size: int = 1,
        seed: int | None = None,
    ) -> None:
        self._parts, self._seed, self._epoch = shard(batches, rank, world_size), seed, 0

    def set_epoch(self, epoch: int) -> None:
        """Lightning calls this."""
        self._epoch = epoch

    def __len__(self) -> int:
        return len(self._parts)

    def __iter__(self) -> Iterator[Indices]:
        # A generator, because on resuming Lightning makes the iterator before it sets the epoch.
        order = np.arange(len(self))
        if self._seed is not None:
            np.random.default_rng([self._seed, self._epoch]).shuffle(order)
        for k in order:
            yield self._parts[k]
