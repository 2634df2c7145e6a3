"""The rows of CoNLL-U, parsed into sentences.

The `conllu` library is only the tests' oracle. Its errors name no line; it takes rows with missing
columns, and heads that are out of range or cyclic, which compiled loops here would trust; and it
ends a column at two spaces, which a FORM may hold.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from tensorsg.data.columns import CONLLU_COLUMNS
from tensorsg.data.text import InputError, PathLike, excerpt, line_error, tokens

ROOT = -1
"""The head of a sentence's root."""

ID, FORM, UPOS, XPOS, HEAD = 0, 1, 3, 4, 6
_NOT_A_WORD = re.compile(r"[0-9]+[-.][0-9]+")  # a multiword token's range, or an empty node
_NUMBER = re.compile(r"[0-9]{1,9}")


class Sentence(list[str]):
    """Words, with a tag for each or None, and with a head for each or None."""

    def __init__(
        self,
        words: Iterable[str],
        tags: Sequence[str] | None = None,
        heads: Sequence[int] | None = None,
    ) -> None:
        super().__init__(words)
        self.tags, self.heads = tags, heads


def parse_blocks(
    blocks: Iterable[list[str | InputError]], path: PathLike, number: int
) -> Iterator[list[Sentence | InputError]]:
    """The sentences that end in each block of lines, of which the first has this `number`."""
    pending: list[tuple[int, str | InputError]] = []
    end: list[str | InputError] = [""]
    for block in chain(blocks, [end]):
        found: list[Sentence | InputError] = []
        for line in block:
            if isinstance(line, InputError) or (line.strip() and not line.startswith("#")):
                pending.append((number, line))
            elif pending and not line.strip():
                try:
                    found += filter(None, [_sentence(pending, path)])
                except InputError as fault:
                    found.append(fault)
                pending = []
            number += 1
        yield found


def _sentence(lines: list[tuple[int, str | InputError]], path: PathLike) -> Sentence:
    rows: list[list[str]] = []
    numbers: list[int] = []
    for number, line in lines:
        if isinstance(line, InputError):
            raise line
        row = line.rstrip(" \t").split("\t")
        if len(row) != CONLLU_COLUMNS:
            fault = f"CoNLL-U has {CONLLU_COLUMNS} columns between tabs, not {len(row)}"
            raise line_error(path, number, f"{fault}: {excerpt(line)}")
        if _NOT_A_WORD.fullmatch(row[ID]):
            continue
        if row[ID] != str(len(rows) + 1):
            fault = f"expected word {len(rows) + 1}, found {excerpt(row[ID])}"
            raise line_error(path, number, f"{fault}; an empty line must end each sentence")
        if not tokens(row[FORM]):
            raise line_error(path, number, "the word's FORM is empty")
        rows.append(row)
        numbers.append(number)
    tags = [row[XPOS if row[UPOS] == "_" else UPOS] for row in rows]
    words = ("\xa0".join(tokens(row[FORM])) for row in rows)
    return Sentence(words, tags if set(tags) != {"_"} else None, _heads(rows, numbers, path))


def _heads(rows: list[list[str]], numbers: list[int], path: PathLike) -> list[int] | None:
    if all(row[HEAD] == "_" for row in rows):
        return None
    for row, number in zip(rows, numbers, strict=True):
        if not _NUMBER.fullmatch(row[HEAD]) or int(row[HEAD]) > len(rows):
            fault = f"HEAD must be from 0 to {len(rows)}, not {excerpt(row[HEAD])}"
            raise line_error(path, number, fault)
    heads = [int(row[HEAD]) - 1 for row in rows]
    above = [*heads, ROOT]  # the root is its own head
    for _ in range(len(rows).bit_length()):
        above = [above[x] for x in above]
    if max(above) != ROOT:
        raise line_error(path, numbers[max(above)], "the word is its own ancestor, by HEAD")
    return heads
