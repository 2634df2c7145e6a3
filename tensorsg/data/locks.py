"""One writer at a time in a directory. The system frees the lock of a process that is killed."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tensorsg.data.text import PathLike

LOCK = ".tensorsg.lock"
_held: set[tuple[int, int, Path]] = set()


@contextmanager
def locked(directory: PathLike, notice: str | None = None, make: bool = False) -> Iterator[bool]:
    """Hold a directory's lock, which the same thread may take again. It leaves no file behind.

    It yields False, and excludes nobody, where the directory is missing or read-only or its file
    system has no locks. A `notice` is printed if there is a wait. With `make`, a missing directory
    is made.
    """
    path = Path(os.path.realpath(directory), LOCK)
    key = os.getpid(), threading.get_ident(), path
    if key in _held:
        yield True
    elif (descriptor := _acquire(path, notice, make)) is None:
        yield False
    else:
        _held.add(key)
        try:
            yield True
        finally:
            _held.discard(key)
            _release(path, descriptor)


if sys.platform == "win32":

    def _acquire(path: Path, notice: str | None, make: bool) -> int | None:
        return None

    def _release(path: Path, descriptor: int) -> None:
        os.close(descriptor)

else:
    import fcntl

    def _acquire(path: Path, notice: str | None, make: bool) -> int | None:
        """A holder removes the file, so a lock counts only if its file still has that name."""
        while True:
            try:
                if make:
                    path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("ab") as file:  # NFS locks only files that are open for writing
                    try:
                        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    except BlockingIOError:
                        if notice:
                            print(notice, file=sys.stderr, flush=True)
                        notice = None
                        fcntl.flock(file, fcntl.LOCK_EX)
                    with suppress(FileNotFoundError):
                        if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                            return os.dup(file.fileno())
            except OSError:
                return None

    def _release(path: Path, descriptor: int) -> None:
        with suppress(OSError):
            path.unlink()
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # a forked worker may have a copy of it
        os.close(descriptor)
