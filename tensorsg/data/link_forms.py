"""The forms in which aligners write links, each turned into a line for each sentence pair."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, zip_longest
from typing import NamedTuple

from tensorsg.data.columns import LINK, are_links, look_ahead, most
from tensorsg.data.fields import real, relative
from tensorsg.data.text import PathLike, excerpt, line_error, tokens

_SYMAL = "{##}"
_SEPARATOR = re.compile(r"\|\|\||\t")
_NUMBERED = re.compile(r" *+[0-9]++(?: *+(?:\|\|\||\t|$)| )")
_GIZA_HEADER = re.compile(
    r"# Sentence pair \(([0-9]{1,9})\) source length ([0-9]{1,9}) target length ([0-9]{1,9}) "
)
_GIZA_WORD = re.compile(r"[^ ]++ \(\{((?: [0-9]{1,9})*+) \}\) ")
_NAACL = re.compile(
    r"([0-9]{1,9}) ([0-9]{1,9}) ([0-9]{1,9})(?: ([SPsp])(?: [0-9.e-]++)?| [01]?\.[0-9]++)?"
)
_MOST_UNLINKED = 100_000
"""Pairs with no link that NAACL's form may skip, so that one wrong number cannot fill memory."""
_RELATIVES = {
    r"\{": "JSON; write the links as i-j, as `tensorsg align` does without --format",
    r"[0-9]++[ \t]++[0-9]++(?:[ \t]|$)": (
        "a list of numbers, as in GIZA++'s compact form; write the links as i-j"
    ),
    r"SENT:|<(?:\?xml|sentence|alignment)": "not a line for each pair; write the links as i-j",
}


class LinkLines(NamedTuple):
    lines: Iterator[str]
    has_text: bool = False
    """Whether a source and a target column come before the links."""
    is_from_zero: bool = False
    """Whether the form itself says where its indices start, and they now start at 0."""


def link_lines(lines: Iterator[str], path: PathLike) -> LinkLines:
    """The first lines decide the form of the whole file."""
    start = look_ahead(lines)
    sample, lines = [x for x in start if x.strip()], chain(start, lines)

    if sample and sample[0].startswith("# Sentence pair"):
        return LinkLines(_giza(lines, path), is_from_zero=True)
    if most(sample, lambda x: _NAACL.fullmatch(" ".join(tokens(x)))):
        return LinkLines(_naacl(lines, path), is_from_zero=True)
    for strip in (_without_symal_text, _without_score, _without_number, _without_translation):
        stripped = list(map(strip, sample))
        if 2 * sum(map(str.__ne__, sample, stripped)) > len(sample):
            sample, lines = stripped, map(strip, lines)
    has_text = most(sample, lambda x: _SEPARATOR.search(x.strip()) and not are_links(x))
    return LinkLines(lines, has_text)


def _without_symal_text(line: str) -> str:
    return line.rpartition(_SYMAL)[2]


def _without_score(line: str) -> str:
    """fast_align ends a line with its log probability, under -s and under -f."""
    rest, bars, score = line.rpartition("|||")
    is_score = not math.isnan(real(score)) or score.strip() in ("nan", "-nan")
    return rest if bars and is_score and are_links(_SEPARATOR.split(rest)[-1]) else line


def _without_number(line: str) -> str:
    found = _NUMBERED.match(line)
    return line[found.end() :] if found and are_links(line[found.end() :]) else line


def _without_translation(line: str) -> str:
    """Moses writes `translation ||| links`, and other tools a name before the links."""
    fields = _SEPARATOR.split(line)
    is_pair = len(fields) == 2 and are_links(fields[1]) and not are_links(line)
    return fields[1] if is_pair and not (fields[0].strip() and are_links(fields[0])) else line


def not_links(line: str, number: int, path: PathLike) -> Exception:
    """The error for a line that should hold only links."""
    found = next(word for word in tokens(line) if not LINK.fullmatch(word))
    fault = f"{excerpt(found)} is not a link such as 3-4, or 3p4 if possible"
    return line_error(path, number, relative(line, _RELATIVES) or fault)


def _giza(lines: Iterator[str], path: PathLike) -> Iterator[str]:
    """A pair is a header, the target, and each source word with its target positions from 1."""
    for pair, (header, _, source) in enumerate(zip_longest(lines, lines, lines, fillvalue="")):
        if not header.strip() and not source.strip():
            continue
        number, found = 3 * pair + 1, _GIZA_HEADER.match(header)
        if not found or int(found[1]) != pair + 1:
            fault = f"expected GIZA++'s '# Sentence pair ({pair + 1})', got {excerpt(header)}"
            raise line_error(path, number, f"{fault}; merge MGIZA's parts first")
        text, at, words = " ".join(tokens(source)) + " ", 0, []
        while word := _GIZA_WORD.match(text, at):
            words.append([int(x) for x in word[1].split()])
            at = word.end()
        n, m = int(found[2]), int(found[3])
        if at < len(text) or len(words) != n + 1 or not all(0 < j <= m for j in chain(*words)):
            fault = f"expected NULL and {n} words, each like 'word ({{ 1 2 }})' with positions "
            raise line_error(path, number + 2, f"{fault}from 1 to {m}; got {excerpt(source)}")
        yield " ".join(f"{i}-{j - 1}" for i, targets in enumerate(words[1:]) for j in targets)


def _naacl(lines: Iterator[str], path: PathLike) -> Iterator[str]:
    """A line is one link. Pairs and words count from 1, and word 0 is no word."""
    pairs: dict[int, list[str]] = defaultdict(list)
    last = last_line = 0
    for number, line in enumerate(lines, 1):
        if not (fields := tokens(line)):
            continue
        if not (found := _NAACL.fullmatch(" ".join(fields))):
            fault = "expected NAACL's 'pair source target [S|P] [confidence]'"
            raise line_error(path, number, f"{fault}, got {excerpt(line)}")
        pair, i, j = map(int, found.groups()[:3])
        if not pair or not i + j:
            raise line_error(path, number, "in NAACL's form, pairs and words must count from 1")
        pairs[pair] += [f"{i - 1}{found[4] or '-'}{j - 1}"] if i and j else []
        last, last_line = max((last, last_line), (pair, number))
    if last - len(pairs) > _MOST_UNLINKED:
        raise line_error(path, last_line, f"pair {last}, in a file of {len(pairs)} pairs")
    return (" ".join(pairs.get(pair, ())) for pair in range(1, last + 1))
