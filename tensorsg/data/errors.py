"""How faults and likely mistakes in users' input are reported."""

import os
import warnings

PathLike = str | os.PathLike[str]


class InputError(ValueError):
    """A fault in what the user gave. The command line prints it without a traceback."""


class PairError(InputError):
    """`PairError(line, side, fault)`, from code that has a bitext but not its files' names."""

    def __str__(self) -> str:
        line, _, fault = self.args
        return f"line {line} has {fault}"


def display_name(path: PathLike) -> str:
    return "standard input" if os.fspath(path) == "-" else os.fspath(path)


def line_error(path: PathLike, line: int, message: str) -> InputError:
    """An error about a line, counted from 1."""
    return InputError(f"{display_name(path)}, line {line}: {message}")


def excerpt(text: str) -> str:
    """The start of `text`, quoted for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "...")


class InputWarning(UserWarning):
    """Input that is legal but probably not meant. The command line prints it as one line."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
