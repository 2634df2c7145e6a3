"""Files that are written whole or not at all."""

import bz2
import errno
import functools
import gzip
import io
import lzma
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TextIO

from tensorsg.data.errors import InputError, PathLike

_COMPRESSORS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    ".bz2": functools.partial(bz2.BZ2File, mode="wb"),
    ".xz": functools.partial(lzma.LZMAFile, mode="wb"),
}


def is_stream(name: str) -> bool:
    """Whether `name` is a pipe, a device or an open descriptor, rather than a file's own name."""
    if name == "-":
        return True
    path = Path(name).absolute()
    for _ in range(40):  # the system's own limit on a chain of links
        if path.parent == Path("/dev/fd") or path.is_relative_to("/proc"):
            return True
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return path.exists() and not path.is_file() and not path.is_dir()


def check_output(path: PathLike | None) -> None:
    """Raise now if `open_output(path)` could not write. It changes nothing."""
    if path is None or is_stream(os.fspath(path)):
        return
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        problem = "it names a directory"
    elif not target.parent.is_dir():
        problem = f"there is no directory {target.parent}"
    elif target.exists() and not os.access(target, os.W_OK):
        problem = os.strerror(errno.EACCES)
    else:
        try:
            probe = _partial_name(target)
            probe.touch(exist_ok=False)
            return probe.unlink()
        except OSError as error:
            problem = str(error.strerror)
    raise InputError(f"cannot write {os.fspath(path)}: {problem}")


def _partial_name(target: Path) -> Path:
    return target.with_name(f".tensorsg-{secrets.token_hex(8)}.partial")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A name to write to, whose file takes the place of `path` only if the block succeeds."""
    target = Path(os.path.realpath(path))
    partial = _partial_name(target)
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def open_output(path: PathLike | None) -> Iterator[TextIO]:
    """A UTF-8 stream to `path`, or to standard output for None or "-".

    A file appears only when the block succeeds, compressed if its name ends in ".gz", ".bz2"
    or ".xz".
    """
    if path is None or os.fspath(path) == "-":
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="\n")
        yield sys.stdout
        sys.stdout.flush()
    elif is_stream(os.fspath(path)):
        # Appending, because /dev/stdout may stand for a file that the shell opened with >>.
        with open(path, "a", encoding="utf-8", newline="\n") as stream:
            yield stream
    else:
        check_output(path)
        with replacing(path) as partial, partial.open("wb") as file:
            pack = _COMPRESSORS.get(Path(path).suffix.lower())
            with io.TextIOWrapper(pack(file) if pack else file, "utf-8", newline="\n") as stream:
                yield stream
