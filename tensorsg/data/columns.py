"""What a line holds besides one sentence: its number, the other side of its pair, its links."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, count, islice

from tensorsg.data.text import InputError, PathLike, display_name, excerpt, line_error, read_lines

LINK = re.compile(r"([0-9]{1,9})([-p?sPS])([0-9]{1,9})")
_LINKS = re.compile(rf"(?:[ \t\r]*+{LINK.pattern}(?![^ \t\r]))*+[ \t\r]*")
_SPACED_BARS = re.compile(r"(?<![^ \t])\|\|\|(?![^ \t])")
_QUOTED = re.compile(r'"(?! [^"]*"$)((?:[^"]|"")*+)"')  # not the tokens of " a quotation "
_NUMBER = re.compile(r" *([0-9]+)(?: *\t|\s*$)")
_NUMBER_COLUMN = re.compile(r" *([0-9]+)(?: *\t| *\|\|\|(?!\|)|\s*$)")
_CONLLU_ROW = re.compile(r"[0-9]+([-.][0-9]+)?(\t[^\t]*){5}\t([0-9]+|_)\t")
CONLLU_COLUMNS = 10
SAMPLE = 1000
"""The lines that decide a file's layout."""
_BLANK = " \t\r"

Row = tuple[str, str, str | None]
"""Source, target, and the links if the line has a third column."""


def are_links(text: str) -> bool:
    return _LINKS.fullmatch(text) is not None


def read_rows(path: PathLike, encoding: str | None = None) -> Iterator[Row]:
    return split_rows(read_lines(path, encoding), path)


def split_rows(lines: Iterator[str], path: PathLike) -> Iterator[Row]:
    """One row a line. The first lines decide the layout for the whole file."""
    sample = look_ahead(lines)
    for row in map(row_reader(sample, path), chain(sample, lines), count(1)):
        if isinstance(row, InputError):
            raise row
        yield row


def row_reader(sample: list[str], path: PathLike) -> Callable[[str, int], Row | InputError]:
    """A function of a line and its number, for a file that begins with `sample`."""
    if is_conllu(sample):
        raise InputError(
            f"{display_name(path)} is CoNLL-U, which holds one language; give a file for each side"
        )
    numbered = _are_numbered_pairs(sample)
    if numbered:
        sample = [_after(_NUMBER_COLUMN, line) for line in sample]
    bars = sum("|||" in line for line in sample)
    tabs = sum("\t" in line.strip(_BLANK) for line in sample)
    by_bars = bars > 0 and bars >= tabs
    quoted = not by_bars and is_from_spreadsheet(sample)

    def read(line: str, number: int) -> Row | InputError:
        if numbered:
            line = _after(_NUMBER_COLUMN, line)
        fields = _split_bars(line) if by_bars else line.split("\t")
        if quoted:
            fields = [unquoted(field) for field in fields]
        if len(fields) == 2:
            return fields[0], fields[1], None
        if len(fields) > 2 and _only_links_follow(fields):
            return fields[0], fields[1], fields[2]
        if not line.strip(_BLANK):
            return "", "", None
        separator = "'|||'" if by_bars else "tab" if tabs else "'|||' or tab"
        return line_error(path, number, _fault(line, fields, separator))

    return read


def is_conllu(sample: list[str]) -> bool:
    first = next((x for x in sample if x.strip() and not x.startswith("#")), "")
    # A fault in the first row must not turn the whole file into text.
    return bool(_CONLLU_ROW.match(first)) or any(
        x.count("\t") == CONLLU_COLUMNS - 1 and _CONLLU_ROW.match(x) for x in sample
    )


def most(lines: Sequence[str], test: Callable[[str], object]) -> bool:
    """Whether over half of the lines that are not blank pass."""
    results = [bool(test(line)) for line in lines if line.strip()]
    return 2 * sum(results) > len(results)


def are_numbered(sample: list[str]) -> bool:
    """Whether lines are `number TAB text`, and not tokens with tabs between them all."""
    rests = [_after(_NUMBER, line).strip(_BLANK) for line in sample if _NUMBER.match(line)]
    has_spaces = any(" " in x for x in rests) or not any("\t" in x for x in rests)
    return any(rests) and has_spaces and most(sample, _NUMBER.match)


def split_number(line: str) -> tuple[str | None, str]:
    """A line of a numbered file as its number, if it has one, and the rest."""
    found = _NUMBER.match(line)
    return (found[1], line[found.end() :]) if found else (None, line)


def without_numbers(lines: Iterator[str]) -> Iterator[str]:
    """The lines, less their numbers if they are `number TAB text`."""
    sample = look_ahead(lines)
    lines = chain(sample, lines)
    return (_after(_NUMBER, line) for line in lines) if are_numbered(sample) else lines


def _after(prefix: re.Pattern[str], line: str) -> str:
    return line[found.end() :] if (found := prefix.match(line)) else line


def _are_numbered_pairs(sample: list[str]) -> bool:
    """A number is no source sentence if two more columns of text follow it."""

    def has_two_sides(line: str) -> bool:
        rest = _after(_NUMBER_COLUMN, line)
        first, second, *_ = *(_split_bars(rest) if "|||" in rest else rest.split("\t")), ""
        return rest != line and bool(first.strip(_BLANK)) and not are_links(second)

    return most(sample, _NUMBER_COLUMN.match) and any(map(has_two_sides, sample))


def first_column(sample: list[str]) -> Callable[[str], str] | None:
    """What leaves a line's source, if the sample is `source ||| reference` or has a tab there."""

    def by_bars(line: str) -> str:
        return _split_bars(line)[0]

    def by_tab(line: str) -> str:
        return line.partition("\t")[0]

    def has_two_sentences(line: str) -> bool:
        cells = line.split("\t")
        return len(cells) > 1 and all(" " in cell.strip() for cell in cells[:2])

    if most(sample, lambda line: by_bars(line).strip() not in ("", line.strip())):
        return by_bars
    if most(sample, lambda line: "\t" in line.strip()) and any(map(has_two_sentences, sample)):
        return by_tab
    return None


def look_ahead(lines: Iterator[str]) -> list[str]:
    """Take enough lines from `lines` to tell the file's layout."""
    sample = list(islice(lines, SAMPLE))
    while not any(map(str.strip, sample[-SAMPLE:])) and (more := list(islice(lines, SAMPLE))):
        sample += more
    return sample


def _split_bars(line: str) -> list[str]:
    fields = line.split("|||")
    if len(fields) == 2 and not fields[1].startswith("|"):
        return fields
    spaced = _SPACED_BARS.split(line)
    return spaced if len(spaced) > 1 or "||||" in line else fields


def _only_links_follow(fields: list[str]) -> bool:
    return are_links(fields[2]) and not any(field.strip(_BLANK) for field in fields[3:])


def is_from_spreadsheet(sample: list[str]) -> bool:
    """Spreadsheets wrap every cell that has a quotation mark in two more, and double it."""
    cells = [cell for line in sample if '"' in line for cell in line.split("\t") if '"' in cell]
    return bool(cells) and all(map(_QUOTED.fullmatch, cells))


def unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if _QUOTED.fullmatch(cell) else cell


def _fault(line: str, fields: list[str], separator: str) -> str:
    if len(fields) > 2:
        extra = next(x for x in fields[2 + are_links(fields[2]) :] if x.strip(_BLANK))
        return (
            f"{len(fields)} columns, where only links such as 0-1 may follow the source and the "
            f"target, but found {excerpt(extra.strip())}; remove the other columns, or give the "
            "two sides as two files"
        )
    if "||||" in line:
        return "cannot tell the separator from the bars beside it; put spaces around '|||'"
    return (
        f"no {separator} between source and target in {excerpt(line)}; every line needs one "
        "(commas and semicolons do not separate), unless the two sides are given as two files"
    )
