"""The command line. Its modules import torch, Numba and NumPy only inside their functions."""

import atexit
import gc
import importlib
import os
import sys
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from tensorsg import __version__
from tensorsg.data.text import InputError, InputWarning

_COMMANDS = (
    "align",
    "train",
    "translate",
    "score",
    "symmetrize",
    "lexicon",
    "phrases",
    "demo",
    "check",
)
_QUIET = "TENSORSG_QUIET"


@contextmanager
def _quiet() -> Iterator[None]:
    """By the environment, which the processes that training starts inherit."""
    earlier, os.environ[_QUIET] = os.environ.get(_QUIET), "all"
    try:
        yield
    finally:
        del os.environ[_QUIET]
        os.environ.update({} if earlier is None else {_QUIET: earlier})


def _with_quiet(command: click.Command) -> click.Command:
    if all(x.name != "quiet" for x in command.params):
        click.option(
            "-q",
            "--quiet",
            is_flag=True,
            expose_value=False,
            callback=lambda context, _, given: given and context.with_resource(_quiet()),
            help="Show no progress, only warnings and errors.",
        )(command)
    for child in getattr(command, "commands", {}).values():
        _with_quiet(child)
    return command


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each distinct `InputWarning` once, as one line, on the process that writes."""
    others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        from tensorsg.models.launch import is_main_process

        if not issubclass(category, InputWarning):
            others(message, category, *place, **more)
        elif is_main_process() and str(message) not in shown:
            shown.append(str(message))
            click.echo(f"Warning: {message}", err=True)

    shown: deque[str] = deque(maxlen=100)
    with warnings.catch_warnings(action="always", category=InputWarning):
        warnings.showwarning = show
        yield


def _skip_last_collection() -> None:
    """At exit Python searches the libraries' objects for garbage, which takes up to a second."""
    if "triton" not in sys.modules:  # its bindings would report each of their objects as a leak
        gc.freeze()


class _Commands(click.Group):
    """Takes `command` from the module of each name, and turns users' errors into messages."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        if name not in _COMMANDS:
            return None
        return _with_quiet(importlib.import_module(f"{__name__}.{name}").command)

    def invoke(self, context: click.Context) -> Any:
        try:
            with _plain_warnings():
                return super().invoke(context)
        except InputError as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:
            # The reader has gone, as after `| head`. Python would flush into the pipe once more.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(141)
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(f"{where}{error.strerror or error}") from None
        except MemoryError as error:
            cause = str(error).partition(" and data type ")[0]  # NumPy lists a record's fields
            raise click.ClickException(f"out of memory. {cause}".strip()) from None
        except (KeyboardInterrupt, SystemExit) as stop:
            # Lightning turns Ctrl-C into an exit.
            if not any(isinstance(x, KeyboardInterrupt) for x in (stop, stop.__context__)):
                raise
            click.echo("\nInterrupted.", err=True)
            sys.exit(130)


@click.group("tensorsg", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="tensorsg")
def main() -> None:
    """Align and translate text with synchronous grammars."""
    atexit.register(_skip_last_collection)


_with_quiet(main)
