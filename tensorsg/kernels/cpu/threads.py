"""Runs compiled loops on threads, in a way that Ctrl-C can stop.

The pool is Python's, and the kernels release the GIL. Numba's own pools are not all safe after a
fork, which is how DataLoader workers start. Threads draw items, longest first, from an atomic
counter.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache

NO_TICKETS = 2**62
"""A ticket counter that is set to this hands out no more work."""
_POLL_SECONDS = 0.05


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits a pool whose threads are gone."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="tensorsg")


def in_threads(
    work: Callable[[], None], threads: int, stop: Callable[[], None], long: bool
) -> None:
    """Run `work` on each of `threads` threads. After an error or a signal, `stop` makes it return.

    Python handles no signal while its thread is in compiled code. So that thread takes a share of
    short work, and only watches `long` work.
    """
    if threads == 1 and not long:
        return work()
    others = []
    try:
        for _ in range(threads - (not long)):
            others.append(_pool(os.getpid()).submit(work))
        if not long:
            work()
        while wait(others, _POLL_SECONDS).not_done:
            pass
    except BaseException:
        while not all(other.done() for other in others):  # they hold the caller's raw addresses
            with suppress(KeyboardInterrupt):
                stop()
                wait(others)
        raise
    for other in others:
        other.result()
