"""A saved model as a filter: each line gets its answer once it has arrived, in bounded memory."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from tensorsg.data.output import is_stream, open_output
from tensorsg.data.sentences import require_parallel, sentence_blocks
from tensorsg.data.text import InputError, display_name, is_live, warn
from tensorsg.models.progress import counting

Answer = Callable[[list[Any], list[int]], Iterable[str]]
"""From sentences or pairs, and their numbers from 1, the output for each."""

_FIRST_BATCH, _LARGEST_BATCH, _MOST_BLOCKS = 500, 32_000, 8
_NAMED = 5


class Server:
    """Runs a model over one file, or over the two of a bitext.

    Args:
        nothing: The output for a line that cannot be answered.
    """

    def __init__(self, paths: Sequence[str], nothing: str = "\n") -> None:
        self._paths, self.nothing = paths, nothing
        self._live = any(map(is_live, paths))
        self._fates: Counter[str] = Counter()

    def report(self, number: int, fault: str, fate: str = "skipped", side: int = 0) -> None:
        """Warn of a line. After the first few with one fate, they are only counted."""
        name = display_name(self._paths[side % len(self._paths)])
        self._report(f"{name}, line {number}: {fault}", fate)

    def _report(self, fault: str, fate: str) -> None:
        self._fates[fate] += 1
        if self._fates[fate] <= _NAMED:
            warn(f"{fault}; it was {fate}")

    def size(self, encoding: str | None) -> int | None:
        """How many lines files have, which must be the same. None for a pipe."""
        if any(map(is_stream, self._paths)):
            return None
        sizes = [sum(map(len, sentence_blocks(x, encoding, True))) for x in self._paths]
        require_parallel(self._paths, sizes)
        return sizes[0]

    def run(
        self,
        blocks: Iterable[list[Any]],
        answer: Answer,
        output: str | None,
        progress: str = "",
        size: int | None = None,
    ) -> None:
        """An unreadable line is skipped. Input that is unreadable as a whole is an error."""
        done, answered, first_fault = 0, 0, None
        with open_output(output) as file, counting(progress, size, bool(progress)) as advance:
            for batch in self._batches(blocks):
                faults = [x for x in batch if isinstance(x, InputError)]
                if not done and not self._live and 2 * len(faults) > len(batch):
                    raise faults[0]
                good = {
                    k: x for k, x in enumerate(batch, done + 1) if not isinstance(x, InputError)
                }
                answers = self._answers(answer, list(good.values()), list(good))
                for item in batch:
                    if isinstance(item, InputError):
                        self._report(str(item), "skipped")
                        first_fault = first_fault or item
                    file.write(self.nothing if isinstance(item, InputError) else next(answers))
                    if self._live:
                        file.flush()
                file.flush()
                next(answers, None)  # a model may warn after its last answer
                advance(len(batch))
                done, answered = done + len(batch), answered + len(good)
            if first_fault and not answered:
                raise InputError(f"no line could be read: {first_fault}")
        for fate, lines in self._fates.items():
            if lines > _NAMED:
                warn(f"{lines:,} of {done:,} lines were {fate}")

    def _batches(self, blocks: Iterable[list[Any]]) -> Iterator[list[Any]]:
        """All that a pipe has given. A file's grow: the first answers come soon, and the work that
        is done once a batch counts for little."""
        held: list[Any] = []
        size, waiting = _FIRST_BATCH, 0
        for block in blocks:
            held, waiting = held + block, waiting + 1
            while held and (self._live or len(held) >= size or waiting >= _MOST_BLOCKS):
                yield held[:size]
                held, size, waiting = held[size:], min(2 * size, _LARGEST_BATCH), 0
        if held:
            yield held

    def _answers(self, answer: Answer, items: list[Any], numbers: list[int]) -> Iterator[str]:
        """What does not fit in memory is halved, until the line that is to blame stands alone."""
        given = 0
        try:
            for found in answer(items, numbers) if items else ():
                given += 1
                yield found
            return
        except MemoryError as error:
            cause = str(error).partition(" and data type ")[0]
        if len(items) == 1:
            self.report(numbers[0], f"out of memory. {cause}".strip(" ."))
            yield self.nothing
            return
        middle = (given + len(items)) // 2
        for part in (slice(given, middle), slice(middle, None)):
            yield from self._answers(answer, items[part], numbers[part])
