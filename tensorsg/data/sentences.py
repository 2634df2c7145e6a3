"""The one reader of sentences and of pairs, in every layout that the commands take.

It gives blocks: lists of all that has arrived, with an `InputError` in the place of each item that
cannot be read. A caller that is `serving` answers each block before it asks for the next.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, count
from typing import Any, TypeVar

from tensorsg.data import columns, conllu_rows
from tensorsg.data.conllu_rows import Sentence
from tensorsg.data.text import (
    UNREADABLE,
    InputError,
    PathLike,
    display_name,
    is_live,
    line_error,
    read_blocks,
    tokens,
    warn,
)

T = TypeVar("T")
Entry = str | Sentence
"""A line of text, or a sentence of CoNLL-U."""
Blocks = Iterator[list[T | InputError]]
_Parser = Callable[[Iterable[list[Any]], list[str], PathLike, int], Iterator[list[Any]]]
"""From blocks of lines, a sample of them, their file and the first one's number."""

_CONLLU_COMMENT = re.compile(r"# *(newdoc|newpar|[\w.]+ *=)|\s*$")
_MARKUP = re.compile(r"\s*<(s(?= snum=)|seg(?=[ >]))[^<>]*>(.*)</\1>\s*")
_STRAY_BYTES = (
    "a NUL, or bytes that are not valid in the file's encoding; name the encoding with --encoding "
    "(such as cp1252, cp1251 or shift_jis)"
)


class _Numbered(str):
    """A line without the number that it had."""

    number: str | None


def words_of(entry: Entry) -> list[str]:
    return tokens(entry) if isinstance(entry, str) else entry


def strictly(blocks: Iterable[list[T | InputError]]) -> Iterator[T]:
    """The items one by one. The first fault is raised."""
    for item in chain.from_iterable(blocks):
        if isinstance(item, InputError):
            raise item
        yield item


def read_sentence_lines(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """Each sentence as a string, which keeps any tabs and `|||` that its line had."""
    entries: Iterator[Entry] = strictly(sentence_blocks(path, encoding))
    return (str(x) if isinstance(x, str) else " ".join(x) for x in entries)


def sentence_blocks(
    path: PathLike, encoding: str | None = None, serving: bool = False
) -> Blocks[Entry]:
    """CoNLL-U, or a sentence a line, perhaps after its number and a tab."""
    return _parsed(path, encoding, serving, _sentences, str.strip)


def pair_blocks(
    paths: Sequence[PathLike], encoding: str | None = None, serving: bool = False
) -> Blocks[tuple[Entry, Entry]]:
    """One file of `source ||| target` or tab-separated lines, or a file for each side."""
    if len(paths) == 1:
        return _parsed(paths[0], encoding, serving, _pairs, lambda x: "|||" in x or "\t" in x)
    if len(paths) != 2:
        raise InputError(f"a bitext is one file, or a source and a target file; got {len(paths)}")
    require_one_stdin(paths)
    return _side_by_side([sentence_blocks(path, encoding, serving) for path in paths], paths)


def _parsed(
    path: PathLike,
    encoding: str | None,
    serving: bool,
    parse: _Parser,
    shows_layout: Callable[[str], object],
) -> Iterator[list[Any]]:
    """The first lines decide the layout. For a pipe that is served, they are those at hand."""
    blocks = read_blocks(path, encoding, lenient=serving)
    yield next(blocks)
    held: list[str] = []
    number, hurried = 1, serving and is_live(path)

    def parsed(rest: Iterable[list[str]]) -> Iterator[list[Any]]:
        lines: Iterable[list[Any]] = chain([held], rest)
        lines = _marked(lines, path, number) if serving else lines
        return parse(lines, columns.look_ahead(iter(held)), path, number)

    for block in blocks:
        held += block
        if hurried and not any(map(shows_layout, held)) and not _may_open_conllu(held):
            yield from parsed([])
            held, number = [], number + len(held)
        elif not _may_open_conllu(held) if hurried else _is_sample(held):
            break
    yield from parsed(blocks)


def _may_open_conllu(lines: list[str]) -> bool:
    return any(map(str.strip, lines)) and all(map(_CONLLU_COMMENT.match, lines))


def _is_sample(lines: list[str]) -> bool:
    return len(lines) >= columns.SAMPLE and any(map(str.strip, lines))


def _marked(blocks: Iterable[list[str]], path: PathLike, first: int) -> Blocks[str]:
    for block in blocks:
        lines = enumerate(block, first)
        yield [line_error(path, k, _STRAY_BYTES) if UNREADABLE in x else x for k, x in lines]
        first += len(block)


def _sentences(
    blocks: Iterable[list[Any]], sample: list[str], path: PathLike, first: int
) -> Iterator[list[Any]]:
    if columns.is_conllu(sample):
        return conllu_rows.parse_blocks(blocks, path, first)
    read: Callable[[str], str]
    if columns.most(sample, _MARKUP.fullmatch):
        read = _unwrapped
    elif columns.are_numbered(sample):
        read = _numbered
    else:
        return iter(blocks)
    return ([read(x) if isinstance(x, str) else x for x in block] for block in blocks)


def _unwrapped(line: str) -> str:
    return found[2] if (found := _MARKUP.fullmatch(line)) else line


def _numbered(line: str) -> str:
    number, rest = columns.split_number(line)
    text = _Numbered(rest)
    text.number = number
    return text


def _pairs(
    blocks: Iterable[list[Any]], sample: list[str], path: PathLike, first: int
) -> Iterator[list[Any]]:
    read = columns.row_reader(sample, path)
    for block in blocks:
        rows = (read(x, k) if isinstance(x, str) else x for x, k in zip(block, count(first)))
        yield [row[:2] if isinstance(row, tuple) else row for row in rows]
        first += len(block)


def _side_by_side(
    sides: list[Blocks[Entry]], paths: Sequence[PathLike]
) -> Blocks[tuple[Entry, Entry]]:
    # Both are opened before either is read, since the writer of two pipes may open both first.
    held, done, warned = [next(side) for side in sides], 0, False
    while (block := next(sides[behind := int(len(held[1]) < len(held[0]))], None)) is not None:
        held[behind] += block
        size = min(map(len, held))
        pairs: list[Any] = list(zip(*held, strict=False))
        warned = warned or _warn_of_numbers(pairs, paths, done)
        yield [
            e if isinstance(e, InputError) else f if isinstance(f, InputError) else (e, f)
            for e, f in pairs
        ]
        held, done = [x[size:] for x in held], done + size
    rests = [len(x) + sum(map(len, side)) for x, side in zip(held, sides, strict=True)]
    require_parallel(paths, [done + rest for rest in rests])


def _warn_of_numbers(pairs: list[Any], paths: Sequence[PathLike], done: int) -> bool:
    """Two files may count from different starts, or have unrelated identifiers."""
    if not pairs or not all(isinstance(x, _Numbered) for x in pairs[0]):
        return False
    known = [
        (line, int(e.number[-18:]), int(f.number[-18:]))
        for line, (e, f) in enumerate(pairs, done + 1)
        if getattr(e, "number", None) and getattr(f, "number", None)
    ]
    odd = [(line, e, f) for line, e, f in known if e - f != known[0][1] - known[0][2]]
    if not odd or 2 * len({x[1] for x in known} & {x[2] for x in known}) <= len(known):
        return False
    line, e, f = odd[0]
    warn(
        f"line {line} has the number {e} in {display_name(paths[0])} but {f} in "
        f"{display_name(paths[1])}; lines are paired in order, so sort or join the files first"
    )
    return True


def require_one_stdin(paths: Iterable[PathLike]) -> None:
    if sum(os.fspath(path) == "-" for path in paths) > 1:
        raise InputError("only one of the files can be standard input ('-')")


def require_parallel(paths: Sequence[PathLike], lines: Sequence[int], advice: str = "") -> None:
    """Raise unless the files, which have `lines` lines, are equally long."""
    least, most = min(lines), max(lines)
    if least < most:
        short, long = paths[lines.index(least)], paths[lines.index(most)]
        raise line_error(
            long,
            least + 1,
            f"nothing matches it in {display_name(short)}, which has {least} lines against {most}; "
            + (
                advice
                or "the files must correspond line by line; empty lines count, at the end too"
            ),
        )
