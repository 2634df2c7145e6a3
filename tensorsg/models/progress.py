"""Progress on the main process's standard error: bars on a terminal, a few plain lines in a log."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from tensorsg.models.launch import is_main_process

if TYPE_CHECKING:
    _Bar = tqdm[Any]
else:
    _Bar = tqdm


def say(message: str) -> None:
    """Tell the user of progress, once however many processes there are.

    Programs read these messages, so only TENSORSG_QUIET=all hides them.
    """
    if os.environ.get("TENSORSG_QUIET") != "all" and is_main_process():
        print(message, file=sys.stderr, flush=True)


class _Lines(_Bar):
    """A line at the end, and before it at most one for each tenth of the work.

    If the total is unknown, there is one for each doubling of the count.
    """

    _reported = 0

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        mark = int(10 * self.n / self.total) if self.total else int(self.n).bit_length()
        if msg is None and mark > self._reported and self.n != self.total:
            self._reported = mark
            say(str(self))

    def close(self) -> None:
        if not self.disable:
            say(str(self))
        super().close()


def progress_bar(description: str, total: float | None, unit: str = "batch") -> "tqdm[Any]":
    """A bar, unless TENSORSG_QUIET or TQDM_DISABLE is set."""
    options: dict[str, Any] = {"desc": description, "total": total, "unit": unit}
    if os.environ.get("TENSORSG_QUIET") or not is_main_process():
        options["disable"] = True
    if sys.stderr.isatty():
        return tqdm(file=sys.stderr, **options)
    done = "{percentage:.0f}% ({n_fmt}/{total_fmt})" if total else "{n_fmt}"
    line = "{desc}: " + done + " in {elapsed}, {rate_fmt}{postfix}"
    return _Lines(bar_format=line, leave=False, mininterval=30, miniters=1, **options)


@contextmanager
def counting(description: str, pairs: int | None, shown: bool) -> Iterator[Callable[[int], Any]]:
    """A function to call with each number of finished pairs, which draws a bar if `shown`."""
    if shown:
        with progress_bar(description, pairs, "pair") as bar:
            yield bar.update
    else:
        yield lambda _: None
