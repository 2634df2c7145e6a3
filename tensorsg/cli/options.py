"""Options that several commands share."""

import functools
import os
import stat
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from tensorsg.data.text import STREAM_COPIES, InputError, PairError, check_output, display_name

Command = Callable[..., Any]


class _File(click.Path):
    """A file or "-". One that the command writes may not be named a second time."""

    def __init__(self, written: bool) -> None:
        super().__init__(allow_dash=True, readable=False)
        self.name, self._written = "file", written

    def convert(
        self, value: Any, option: click.Parameter | None, context: click.Context | None
    ) -> str:
        path = os.fspath(value)
        if self._written:
            _check_written(path, context.params.get("save") if context else None)
        identity = _identity(path, self._written)
        if context is None or identity is None:
            return path
        named = context.meta.setdefault(__name__, {})
        earlier, by, written = named.setdefault(identity, (path, option, self._written))
        if by is not option and (written or self._written):
            role = "another output" if written and self._written else "an input"
            target = path if self._written else earlier
            raise InputError(f"cannot write {target}: it is also {role}; choose another name")
        return path


def _check_written(path: str, save: object) -> None:
    """The directories that `save` lacks will be made before `path` is written."""
    from tensorsg.data.saved import is_model_file

    target = Path(os.path.realpath(path))
    made: list[Path] = []
    if isinstance(save, str) and path != "-":
        directory = Path(os.path.realpath(save))
        made = [x for x in (directory, *directory.parents) if not x.exists()]
    if is_model_file(target.name) or target in made:
        raise InputError(f"cannot write {path}: that name belongs to a saved model")
    if target.parent not in made or path.endswith(os.sep):
        check_output(path)


def _identity(path: str, written: bool) -> tuple[int, int] | str | None:
    """What all names of one file share; None for a pipe or a device, where nothing can be lost."""
    if path == "-" and written:
        return None
    try:
        status = os.stat(0 if path == "-" else path)
    except OSError:
        return os.path.realpath(path) if written else None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


INPUT = _File(written=False)
"""The reader reports what is wrong with it."""

OUTPUT = _File(written=True)
"""Checked before any work is done."""

encoding = click.option(
    "--encoding",
    metavar="NAME",
    help="The input's encoding, such as cp1252. UTF-8 and UTF-16 need no flag.",
)
one_based = click.option(
    "--one-based", is_flag=True, help="The gold links count words from 1, not from 0."
)
# Eager, so that -o may name a file in this directory.
save = click.option("--save", metavar="DIR", is_eager=True, help="Save the trained model here.")
output = click.option("-o", "--output", type=OUTPUT, help="Write here, not to standard output.")


@contextmanager
def naming(paths: Sequence[str], unit: str = "line") -> Iterator[None]:
    """Put the right one of a bitext's files, which are one or two, into a `PairError`'s message."""
    try:
        yield
    except PairError as error:
        number, side, fault = error.args
        name = display_name(paths[side % len(paths)])
        raise InputError(f"{name}, {unit} {number}: {fault}") from None


def _devices(context: click.Context, option: click.Parameter, value: str) -> int | str | list[int]:
    if value in ("auto", "-1"):
        return "auto"
    numbers = value.removesuffix(",").split(",")
    if not all(x.strip().isdecimal() for x in numbers) or ("," not in value and int(value) < 1):
        raise click.BadParameter("give a positive count, 'auto', or GPU numbers such as 0,2")
    return [int(x) for x in numbers] if "," in value else int(value)


def hardware(command: Command) -> Command:
    """Add --accelerator, --devices and --num-nodes; the command gets them as `hardware`."""

    @click.option(
        "--accelerator",
        default="auto",
        show_default=True,
        type=click.Choice(["auto", "cpu", "cuda", "gpu", "mps"]),
        help="Where to compute.",
    )
    @click.option(
        "--devices",
        default="1",
        show_default=True,
        metavar="N",
        callback=_devices,
        help="GPUs or CPU processes on each machine: a count, auto, or a list such as 0,2.",
    )
    @click.option(
        "--num-nodes",
        default=1,
        show_default=True,
        type=click.IntRange(min=1),
        metavar="N",
        help="Machines, each started by torchrun or SLURM.",
    )
    @functools.wraps(command)
    def with_hardware(accelerator: str, devices: Any, num_nodes: int, **arguments: Any) -> Any:
        from tensorsg.models.hardware import Hardware
        from tensorsg.models.launch import find_launch

        arguments["hardware"] = Hardware(accelerator, devices, num_nodes).claim()
        if devices == 1 or find_launch() is not None:
            return command(**arguments)
        # Lightning will run this command again, when a pipe has nothing left to read.
        with tempfile.TemporaryDirectory(prefix="tensorsg-") as copies:
            os.environ[STREAM_COPIES] = copies
            try:
                return command(**arguments)
            finally:
                del os.environ[STREAM_COPIES]

    return with_hardware
