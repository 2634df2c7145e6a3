"""Files for BLEU: their columns, and signs that two of them were not prepared alike."""

import math
import re
from collections.abc import Sequence
from itertools import zip_longest

from tensorsg.data.columns import SAMPLE, are_links, is_from_spreadsheet, most, unquoted
from tensorsg.data.fields import real
from tensorsg.data.mistakes import unsegmented, untokenised
from tensorsg.data.text import InputError, PathLike, display_name, tokens, warn

_WORD = re.compile(r"[\u0e00-\u0eff\u3040-\u9fff]|\w+")
"""In Thai, Lao, kana and Han, a character stands for a word."""
_BARS = re.compile(r"(?<![^ \t])\|\|\|(?![^ \t])|(?<=[^|\\\s])\|\|\|(?=[^|\s])")
_K_BEST = re.compile(r"[0-9]++ \|\|\| .*? \|\|\| [^ =]++=")
_LONE_MARK = re.compile(r" [,.!?](?: |$)")
_MARKUP = {
    "subword marks; join the pieces into words": re.compile(r"@@ |▁| ##\w"),
    "Moses's phrase marks; translate without -t": re.compile(r"\|[0-9]+-[0-9]+\|"),
    "escapes such as &apos;; decode them": re.compile(r"&(?:apos|quot);"),
}


def _is_not_text(cell: str) -> bool:
    """A line's number, its score or its links."""
    return are_links(cell) or not math.isnan(real(cell))


def _columns(lines: list[str], path: PathLike) -> list[list[str]]:
    """The columns that hold text, if most lines have columns; else the lines as they are."""
    sample = [x for x in lines if x.strip()][:SAMPLE]
    by_bars = most(sample, _BARS.search)
    split = _BARS.split if by_bars else re.compile("\t").split
    rows = [split(x) for x in sample]
    cells = [x.strip() for row in rows for x in row]
    are_words = not any(" " in x for x in cells) and (
        len({len(row) for row in rows}) > 1 or sum(map(len, cells)) <= 6 * len(cells)
    )
    if are_words and not by_bars:
        return [lines]
    if 2 * sum(len(row) > 1 for row in rows) <= len(rows):
        if 10 * (tabbed := sum("\t" in x.strip() for x in sample)) > len(sample) and tabbed > 1:
            warn(
                f"some lines of {display_name(path)} have a tab, which is read as a space; if it "
                "separates columns, give every line as many, or give each column as a file"
            )
        return [lines]
    columns = [list(x) for x in zip_longest(*map(split, lines), fillvalue="")]
    if not by_bars and is_from_spreadsheet(sample):
        columns = [list(map(unquoted, x)) for x in columns]
    return [x for x in columns if not all(map(_is_not_text, x))] or [lines]


def translation_column(lines: list[str], path: PathLike) -> list[str]:
    """The lines, or their second column if they are a source and its translation."""
    columns = _columns(lines, path)
    if len(columns) > 2 or most(lines[:SAMPLE], _K_BEST.match):
        raise InputError(
            f"{display_name(path)} is a k-best list, or has over two columns; "
            "give one translation a line"
        )
    if len(columns) == 2:
        warn(
            f"{display_name(path)} has two columns, and the second is scored; "
            "if that is not the translation, cut the file to the column that is"
        )
    return columns[-1]


def reference_columns(
    files: Sequence[tuple[list[str], PathLike]], translations: list[str]
) -> list[list[str]]:
    """Each column of each file is a set of references, but for a first one that is the source."""

    def shared_words(column: list[str]) -> int:
        pairs = zip(column[:SAMPLE], translations, strict=False)
        return sum(len({*_WORD.findall(x.lower())} & {*_WORD.findall(y.lower())}) for x, y in pairs)

    references, notes = [], []
    for lines, path in files:
        columns = _columns(lines, path)
        if len(columns) > 1:
            note = f"{display_name(path)} has {len(columns)} columns, each read as a reference"
            if 3 * shared_words(columns[0]) < max(map(shared_words, columns[1:])):
                note += " but the first, which seems to be the source"
                del columns[0]
            notes.append(note)
        references += columns
    if notes:
        warn(f"{'; '.join(notes)}; to choose among them, give each reference as a file")
    return references


def _count(pattern: re.Pattern[str], lines: list[str]) -> int:
    return sum(len(pattern.findall(x.rstrip())) for x in lines)


def _words(lines: list[str]) -> list[list[str]]:
    return [tokens(x) for x in lines]


def _is_tokenised(lines: list[str]) -> bool:
    return bool(_count(_LONE_MARK, lines)) and not _is_untokenised(lines)


def _is_untokenised(lines: list[str]) -> bool:
    """Each line counts twice, since beside a tokenised text one mark is evidence enough."""
    return bool(untokenised(2 * _words(lines)))


def mismatch(
    translations: list[str],
    references: list[list[str]],
    path: PathLike,
    tokenize: str | None,
    lowercase: bool,
) -> str | None:
    """The first reason why BLEU would be too low, with its cure.

    `tokenize` is None if the user chose no tokeniser, not even "none".
    """
    name, ours = display_name(path), translations[:SAMPLE]
    for theirs in (x[:SAMPLE] for x in references):
        sides = [(name, ours, "the references", theirs), ("the references", theirs, name, ours)]
        for one, lines, other, rest in sides:
            others = sum(map(len, _words(rest)))
            if tokenize not in ("char", "zh") and unsegmented(_words(lines), others):
                return (
                    f"the text of {one} is not segmented into words; segment both sides alike, "
                    "or use --tokenize char (or zh, for Chinese)"
                )
            for what, pattern in _MARKUP.items():
                if 20 * _count(pattern, lines) > max(20, len(lines)) and not _count(pattern, rest):
                    return f"the text of {one}, unlike that of {other}, has {what}"
            if tokenize in (None, "none") and _is_untokenised(lines) and _is_tokenised(rest):
                return (
                    f"the text of {one} is not tokenised, but that of {other} is; tokenise both "
                    "alike, or use --tokenize 13a"
                )
        for one, lines, other, rest in sides:
            cased = sum(x != x.lower() for x in rest)
            if not lowercase and "".join(lines).islower() and 2 * cased > max(len(rest), 4):
                return (
                    f"the text of {one} is in lower case, unlike that of {other}; use --lowercase"
                )
        if (
            tokenize is None
            and len(ours) >= 5
            and _is_untokenised(ours)
            and _is_untokenised(theirs)
        ):
            return (
                "the text is not tokenised, so punctuation counts as part of a word; use "
                "--tokenize 13a, as sacrebleu does, or --tokenize none to score it as it is"
            )
    return None
