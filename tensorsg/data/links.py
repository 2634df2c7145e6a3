"""Word alignments as flat arrays, and their `i-j` text form."""

from array import array
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Any, NamedTuple, TextIO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tensorsg.data.arguments import in_order
from tensorsg.data.columns import Row, are_links, split_rows
from tensorsg.data.corpus import Bitext, TextBuilder, offsets_of, select_runs
from tensorsg.data.link_forms import link_lines, not_links
from tensorsg.data.text import (
    InputError,
    PathLike,
    display_name,
    excerpt,
    line_error,
    read_lines,
    tokens,
    warn,
)

_BLOCK = 10_000
"""Lines that are parsed or formatted at once."""


@dataclass(eq=False)
class Links:
    """The word links of many sentence pairs, held in one flat array.

    `len(links)` counts the sentence pairs. `links[k]` is pair `k`'s links, of shape `[links, 2]`,
    and iteration gives those of each pair in turn.

    Attributes:
        pairs: `[links, 2]`: a source position and a target position, from 0 within the sentence.
        offsets: `[sentence pairs + 1]`: pair `k` has `pairs[offsets[k]:offsets[k + 1]]`.

    Examples:
        >>> from tensorsg.data.links import Links
        >>> links = Links.from_lists([[(0, 1), (2, 0)], [], [(0, 0)]])
        >>> links.offsets.tolist(), links[0].tolist()
        ([0, 2, 2, 3], [[0, 1], [2, 0]])
        >>> links.select([0, 2]).swapped().to_lists()
        [[(1, 0), (0, 2)], [(0, 0)]]
    """

    pairs: NDArray[np.int32]
    offsets: NDArray[np.int64]

    @classmethod
    def from_lists(cls, lists: Iterable[Iterable[tuple[int, int]]]) -> "Links":
        """Make links from a list of (source, target) positions for each sentence pair.

        Raises:
            InputError: A link is not two integers.
        """
        flat, offsets = array("i"), [0]
        for links in lists:
            try:
                for i, j in links:
                    flat.extend((i, j))
            except (TypeError, ValueError, OverflowError):
                fault = "each sentence pair needs a list of (source, target) indices"
                raise InputError(f"{fault}, not {excerpt(repr(links))}") from None
            offsets.append(len(flat) // 2)
        return cls(np.array(flat, np.int32).reshape(-1, 2), np.array(offsets, np.int64))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, k: int) -> NDArray[np.int32]:
        """Pair `k`'s links, of shape `[links, 2]`."""
        k = range(len(self))[k]
        return self.pairs[self.offsets[k] : self.offsets[k + 1]]

    def __iter__(self) -> Iterator[NDArray[np.int32]]:
        return map(self.__getitem__, range(len(self)))

    def to_lists(self) -> list[list[tuple[int, int]]]:
        """A list of (source, target) positions for each sentence pair."""
        return [[(i, j) for i, j in links.tolist()] for links in self]

    @cached_property
    def owners(self) -> NDArray[np.int32]:
        """`[links]`: the sentence pair that each link belongs to."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.offsets))

    def select(self, which: ArrayLike | slice) -> "Links":
        """The links of the sentence pairs at some indices, a mask or a slice."""
        positions, offsets = select_runs(self.offsets, which)
        return Links(self.pairs[positions], offsets)

    def keep(self, wanted: NDArray[np.bool_]) -> "Links":
        """Only the links that a Boolean mask of shape `[links]` marks."""
        return Links(self.pairs[wanted], offsets_of(wanted)[self.offsets])

    def swapped(self) -> "Links":
        """With source and target exchanged."""
        return Links(np.ascontiguousarray(self.pairs[:, ::-1]), self.offsets)

    def shifted(self, step: int) -> "Links":
        """With `step` added to each index, and without the links that it takes below 0."""
        return Links(self.pairs + step, self.offsets).keep(self.pairs.min(1) >= -step)


class Gold(NamedTuple):
    """Reference links for a corpus, in the two grades of Och and Ney (2003).

    Attributes:
        sure: The links that an aligner should find.
        possible: Those that it may find, the sure ones included.

    Examples:
        >>> from tensorsg.data.links import Gold, Links
        >>> Gold(Links.from_lists([[(0, 0)]]), Links.from_lists([[(0, 0), (1, 1)]])).has_possible
        True
    """

    sure: Links
    possible: Links

    @property
    def has_possible(self) -> bool:
        """Whether some link is possible but not sure."""
        return len(self.possible.pairs) > len(self.sure.pairs)


def as_gold(given: Any, name: str) -> Gold:
    """From `Links`, `Gold`, lines of `i-j` links, or (source, target) indices: a list of them for
    each sentence pair, or those of one pair. `name` is for messages."""
    if isinstance(given, Links):
        gold = Gold(given, given)
    elif isinstance(given, tuple) and [type(x) for x in given] == [Links, Links]:
        gold = Gold(*given)
    elif isinstance(given, Mapping | bytes) or not isinstance(given, Iterable):
        raise InputError(f"{name} must be Links, or a list of links, not {type(given).__name__}")
    else:
        rows: list[Any] = list(in_order(given, name) if isinstance(given, str) else given)
        if all(isinstance(x, str) for x in rows):
            return _parsed((x.rstrip("\n") for x in rows), name, False)
        first = rows[0]
        is_link = isinstance(first, tuple | list | np.ndarray) and len(first) == 2
        links = Links.from_lists([rows] if is_link and isinstance(first[0], Integral) else rows)
        gold = Gold(links, links)
    if len(gold.sure) != len(gold.possible) or min(x.pairs.min(initial=0) for x in gold) < 0:
        raise InputError(f"{name} needs indices from 0, and possible links for each sure pair")
    return gold


def link_keys(*alignments: Links) -> tuple[list[NDArray[np.intp]], tuple[int, int, int]]:
    """Each alignment as a sorted set of flat indices into one [pair, source, target] grid, and
    that grid's shape."""
    n, m = (max(int(x.pairs[:, side].max(initial=0)) for x in alignments) for side in (0, 1))
    shape = (len(alignments[0]) + 1, n + 1, m + 1)
    if shape[0] * shape[1] * shape[2] >= 2**63:
        raise InputError(f"word indices as high as {n} and {m} cannot be positions in a sentence")
    keys = (np.ravel_multi_index((x.owners, *x.pairs.T), shape) for x in alignments)
    return [sorted_set(x) for x in keys], shape


def sorted_set(keys: NDArray[np.intp]) -> NDArray[np.intp]:
    """`np.unique` for keys from 0, which is many times slower since it hashes them first."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def is_member(keys: NDArray[np.intp], members: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Which `keys` are in the sorted set `members`."""
    return np.append(members, -1)[np.searchsorted(members, keys)] == keys


def read_links(path: PathLike, encoding: str | None = None, one_based: bool = False) -> Links:
    r"""Read an aligner's links. Possible links count as links.

    Args:
        path: A line of `i-j` links for each sentence pair, alone or after a source and a target
            column; or GIZA++'s or NAACL's form. It is opened as in `read_text`.
        encoding: As in `read_text`.
        one_based: Whether `i` and `j` count from 1. A link to word 0, which is no word, is then
            left out with a warning. GIZA++'s and NAACL's forms need no such flag.

    Returns:
        Links that count from 0.

    Raises:
        InputError: A line is in none of these forms, or a link lies outside the sentences beside
            it.

    Examples:
        >>> from pathlib import Path
        >>> from tensorsg.data.links import read_links
        >>> _ = Path("links.txt").write_text("0-1 1-0\n\n0-0\n")
        >>> read_links("links.txt").to_lists()
        [[(0, 1), (1, 0)], [], [(0, 0)]]
    """
    return read_gold(path, encoding, one_based).possible


def read_gold(path: PathLike, encoding: str | None = None, one_based: bool = False) -> Gold:
    r"""Read reference links, where `i-j` is sure and `ipj` or `i?j` is possible.

    The arguments and the errors are those of `read_links`.

    Examples:
        >>> from pathlib import Path
        >>> from tensorsg.data.links import read_gold
        >>> _ = Path("gold.txt").write_text("0-0 1p1\n")
        >>> gold = read_gold("gold.txt")
        >>> gold.sure.to_lists(), gold.possible.to_lists()
        ([[(0, 0)]], [[(0, 0), (1, 1)]])
    """
    return read_gold_and_text(path, encoding, one_based)[1]


def read_gold_and_text(
    path: PathLike, encoding: str | None = None, one_based: bool = False
) -> tuple[Bitext | None, Gold]:
    """Also gives the sentences, if the file has them."""
    lines, has_text, is_from_zero = link_lines(read_lines(path, encoding), path)
    if has_text:
        return _labelled(split_rows(lines, path), path, one_based)
    return None, _parsed(lines, path, one_based and not is_from_zero)


def read_labelled(
    path: PathLike, encoding: str | None = None, one_based: bool = False
) -> tuple[Bitext, Gold]:
    r"""Read sentence pairs with their reference links, as `Aligner.train` takes them in `labelled`.

    A line has a source, a target and links, with tabs or `|||` between them. The arguments are
    those of `read_links`.

    Raises:
        InputError: The file has no sentences or no links, or a link lies outside its pair.

    Examples:
        >>> from pathlib import Path
        >>> from tensorsg.data.links import read_labelled
        >>> _ = Path("gold.txt").write_text("red house ||| casa roja ||| 0-1 1-0\n")
        >>> bitext, gold = read_labelled("gold.txt")
        >>> bitext.target.sentence(0), gold.sure.to_lists()
        (['casa', 'roja'], [[(0, 1), (1, 0)]])
    """
    bitext, gold = read_gold_and_text(path, encoding, one_based)
    if bitext is None:
        raise line_error(path, 1, "no sentences here; expected source TAB target TAB links")
    return bitext, gold


def _labelled(rows: Iterable[Row], path: PathLike, one_based: bool) -> tuple[Bitext, Gold]:
    source, target = TextBuilder(), TextBuilder()

    def third_column() -> Iterator[str]:
        for source_line, target_line, links in rows:
            source.add(tokens(source_line))
            target.add(tokens(target_line))
            yield links or ""  # editors trim the last tab of a pair that has no links

    gold = _parsed(third_column(), path, one_based)
    if not len(gold.possible.pairs):
        raise line_error(path, 1, "no links here or later; expected source TAB target TAB links")
    bitext = Bitext(source.finish(), target.finish())
    check_links(gold.possible, bitext, path, one_based)
    return bitext, gold


def _parsed(lines: Iterable[str], path: PathLike, one_based: bool) -> Gold:
    numbers, possible, lengths = array("i"), bytearray(), array("q")
    block: list[str] = []

    def flush() -> None:
        text = " ".join(block).encode("ascii")
        possible.extend(text.translate(_IS_POSSIBLE, b"0123456789 \t\r"))
        if digits := text.translate(_SPACED).strip():
            numbers.frombytes(np.fromstring(digits, np.int32, sep=" ").tobytes())
        block.clear()

    for number, line in enumerate(lines, 1):
        if not are_links(line):
            raise not_links(line, number, path)
        block.append(line)
        lengths.append(len(line.split()))
        if len(block) == _BLOCK:
            flush()
    flush()
    links = Links(np.frombuffer(numbers, np.int32).reshape(-1, 2), offsets_of(lengths))
    marks = np.frombuffer(possible, np.bool_)
    gold = Gold(links.keep(~marks) if marks.any() else links, links)
    if not one_based:
        return gold
    if len(zeros := np.flatnonzero(~links.pairs.any(1))):
        fault = "an index is 0 on both sides of a link, so --one-based does not fit this file"
        raise line_error(path, int(links.owners[zeros[0]]) + 1, fault)
    if nulls := int((links.pairs == 0).sum()):
        warn(
            f"{nulls} link(s) in {display_name(path)} have the index 0, which was read as no word, "
            "and are left out; if the file counts from 0, drop --one-based"
        )
    return Gold(*(x.shifted(-1) for x in gold))


_IS_POSSIBLE = bytes.maketrans(b"-sSpP?", bytes([0, 0, 0, 1, 1, 1]))
_SPACED = bytes.maketrans(b"-sSpP?", b" " * 6)


def check_links(links: Links, bitext: Bitext, path: PathLike, one_based: bool = False) -> None:
    """Raise if a link, read from `path`, points past its sentence."""
    lengths = np.stack([bitext.source.lengths, bitext.target.lengths], 1)[links.owners]
    outside = np.flatnonzero(((links.pairs >= lengths) | (links.pairs < 0)).any(1))
    if not len(outside):
        return
    advice = "links count the tokens between spaces"
    fits_from_one = not one_based and links.pairs.any(1).all() and (links.pairs <= lengths).all()
    fits_swapped = (links.pairs[:, ::-1] < lengths).all()
    if links.pairs.min() < 0:
        advice = "leave out the links of words that have none"
    elif fits_from_one and not (fits_swapped and links.pairs.min() == 0):
        advice = "the indices seem to start at 1: use --one-based"
    elif fits_swapped:
        advice = "the links seem to be target-source: exchange the two sides"
    (i, j), (n, m) = links.pairs[outside[0]] + one_based, lengths[outside[0]]
    raise line_error(
        path,
        int(links.owners[outside[0]]) + 1,
        f"link {i}-{j} lies outside a pair of {n} and {m} words; {advice}",
    )


def looks_one_based(links: Links) -> bool:
    """Whether no index is 0 although several lines link the words at 1."""
    return bool((links.pairs == 1).sum() >= 4 and links.pairs.min() == 1)


def write_links(links: Links, file: TextIO) -> None:
    """Write a line of `i-j` links, counted from 0, for each sentence pair to an open text file.

    Examples:
        >>> import sys
        >>> from tensorsg.data.links import Links, write_links
        >>> write_links(Links.from_lists([[(0, 1), (1, 0)], [(0, 0)]]), sys.stdout)
        0-1 1-0
        0-0
    """
    for first in range(0, len(links), _BLOCK):
        offsets = links.offsets[first : first + _BLOCK + 1]
        pairs = np.ascontiguousarray(links.pairs[offsets[0] : offsets[-1]], np.int32)
        # Few links are distinct, so each is formatted once.
        distinct, which = np.unique(pairs.view(np.int64).ravel(), return_inverse=True)
        names = [f"{i}-{j}" for i, j in distinct.view(np.int32).reshape(-1, 2).tolist()]
        words = np.array(names, object)[which].tolist()
        bounds = pairwise((offsets - offsets[0]).tolist())
        file.write("".join([" ".join(words[start:end]) + "\n" for start, end in bounds]))
