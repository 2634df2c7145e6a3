"""How faults and likely mistakes in users' input are reported."""

import os
import warnings

PathLike = str | os.PathLike[str]


class InputError(ValueError):
    """A fault in a file, a text or a setting. The command line prints it without a traceback.

    Examples:
        >>> from tensorsg.data.metrics import aer
        >>> from tensorsg.data.text import InputError
        >>> try:
        ...     aer(["0-0", "0-0"], ["0-0"])
        ... except InputError as error:
        ...     print(error)
        links for 2 pairs, but gold links for 1
    """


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
    r"""Input that is legal but probably not meant. The command line prints it as one line.

    Examples:
        >>> import warnings
        >>> from pathlib import Path
        >>> from tensorsg.data.links import read_links
        >>> from tensorsg.data.text import InputWarning
        >>> _ = Path("links.txt").write_text("1-1 2-0\n")  # word 2 is linked to no word
        >>> with warnings.catch_warnings(action="ignore", category=InputWarning):
        ...     read_links("links.txt", one_based=True).to_lists()
        [[(0, 0)]]
    """


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
