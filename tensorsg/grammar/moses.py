"""Moses's phrase tables and reordering tables: `source ||| target ||| probabilities`."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from glob import escape as literal
from glob import glob
from typing import NamedTuple

import numpy as np

from tensorsg.data.fields import real, relative
from tensorsg.data.text import (
    InputError,
    PathLike,
    composed,
    display_name,
    excerpt,
    line_error,
    open_output,
    read_lines,
    tokens,
    warn,
)
from tensorsg.grammar.entities import escape, unescape
from tensorsg.grammar.phrase_table import REORDERING, SCORES
from tensorsg.grammar.rules import Grammar, GrammarBuilder, Rule

_FLOOR = -100.0  # Moses's log of 0
_SPARSE = "Sparse_"
_MOST_SPARSE = 100
"""Each sparse feature becomes a whole column."""
_BRACKETED = re.compile(r"\[.+\]")
_FACTORED = re.compile(r"[^|]++(?:\|[^|]++)++")
_RELATIVES = {
    r"\[[^\]]++\] \|\|\|[^|]*+\|\|\|[^|]*+(?:\|\|\||$)": (
        "a grammar of cdec, Joshua or Hiero; give it to `tensorsg train hiero` as grammar"
    ),
    r"\[(?:feature|weight|input-factors)\]|#+$": "a moses.ini; give the table that it names",
    r"[^|]++\|\|\|[^|]++\|\|\| \(": "a table of early Moses, with links before its scores",
    r"[^|]++\|\|\|[^|]++\|\|\| [0-9]++-[0-9]": "Moses's list of extracted pairs, with no scores",
}
_PACKED = {
    "a compact Moses table": (".minphr", ".minlexr"),
    "a binarised Moses table": (".binphr.", ".binlexr."),
    "an on-disk Moses table": ("/Source.dat",),
    "a probing Moses table": ("/probing_hash.dat",),
}
_OTHER_REORDERING = {
    2: "a monotonicity table of one direction",
    3: "an msd table of one direction",
    4: "a phrase table, or a monotonicity-bidirectional or mslr table",
    5: "a phrase table",
    8: "an mslr-bidirectional table",
}

_Sides = tuple[str, ...]


class _Entry(NamedTuple):
    line: int
    sides: _Sides
    log_scores: list[float]
    sparse: dict[str, float]


def _refuse_packed(path: PathLike) -> None:
    """Moses names such a table with or without its suffix."""
    name = os.fspath(path)
    for what, suffixes in _PACKED.items():
        is_stem = not os.path.isfile(name) and any(glob(f"{literal(name)}{x}*") for x in suffixes)
        if is_stem or any(x in f"/{os.path.basename(name)}" for x in suffixes):
            raise InputError(f"{name} is {what}; give the text table that it was made from")


def _refuse_by_words(sides: list[list[str]], is_first: bool) -> None:
    """A first entry tells what the table is. Later, only a nonterminal such as [X][X] does."""
    if all(side and _BRACKETED.fullmatch(side[-1]) for side in sides) and (
        any("][" in word for word in sides[0])
        or (is_first and any(x[-1][1].isupper() for x in sides))
    ):
        raise ValueError(
            f"both sides end in a label, {excerpt(sides[0][-1])}, as in a hierarchical rule "
            "table, which is not read; in a word, write [ as &#91;"
        )
    if is_first and any(side and all(map(_FACTORED.fullmatch, side)) for side in sides):
        raise ValueError(
            "the words have factors, as in a factored table, which is not read; keep one factor, "
            "and in a word write | as &#124;"
        )


def _log_scores(words: list[str]) -> list[float]:
    scores = [real(x) for x in words]
    if not all(0 <= x < math.inf for x in scores):
        kind = "numbers such as 0.5" if any(map(math.isnan, scores)) else "probabilities, not logs"
        raise ValueError(f"scores must be {kind}; got {excerpt(' '.join(words))}")
    return [max(math.log(x), _FLOOR) if x else _FLOOR for x in scores]


def _sparse_scores(words: Sequence[str] = ()) -> dict[str, float]:
    if not words or words[0].startswith("{{"):  # properties
        return {}
    values = [real(x) for x in words[1::2]]
    if len(words) % 2 or not all(map(math.isfinite, values)):
        fault = "the sixth field must hold sparse features as 'name value'"
        raise ValueError(f"{fault}; got {excerpt(' '.join(words))}")
    return dict(zip(words[::2], values, strict=True))


def _entries(path: PathLike, encoding: str | None, is_reordering: bool) -> Iterator[_Entry]:
    """A reordering table may have the source side alone."""
    _refuse_packed(path)
    size, sourceless = 0, []
    for number, line in enumerate(read_lines(path, encoding), 1):
        fields = [tokens(x) for x in line.split("|||")]
        if fields == [[]]:
            continue
        is_first = not size
        size = size or (1 if is_reordering and len(fields) == 2 else 2)
        try:
            if len(fields) <= size or not fields[size]:
                raise ValueError(f"expected 'source ||| target ||| scores', got {excerpt(line)}")
            scores, sparse = _log_scores(fields[size]), _sparse_scores(*fields[5:6])
            _refuse_by_words(fields[:size], is_first)
        except ValueError as error:
            raise line_error(path, number, relative(line, _RELATIVES) or str(error)) from None
        if fields[0]:
            yield _Entry(
                number, tuple(unescape(" ".join(x)) for x in fields[:size]), scores, sparse
            )
        else:
            sourceless.append(number)
    if sourceless:
        fault = f"{len(sourceless)} pair(s) have no source words, and are left out as in Moses"
        warn(str(line_error(path, sourceless[0], fault)))


def _orientations(path: PathLike, encoding: str | None) -> dict[_Sides, list[float]]:
    found = {}
    for number, sides, scores, _ in _entries(path, encoding, True):
        if len(scores) != len(REORDERING):
            fault = f"an msd-bidirectional table has 6 scores, not {len(scores)}"
            if other := _OTHER_REORDERING.get(len(scores)):
                fault += f"; this looks like {other}"
            raise line_error(path, number, fault)
        found[tuple(map(composed, sides))] = scores
    return found


def read_phrase_table(
    path: PathLike, reordering: PathLike | None = None, encoding: str | None = None
) -> Grammar:
    r"""Read a phrase table in Moses's text format, `source ||| target ||| probabilities`.

    Args:
        path: The table, which is opened as in `read_text`.
        reordering: An msd-bidirectional table, -fe or -f. A pair that it lacks has 0 for its
            features.
        encoding: As in `read_text`.

    Returns:
        A grammar with no nonterminals, whose features are the natural logs of the scores, and at
            least -100. They are named as in `extract_phrase_table`, and any past the fourth are
            Score4 and so on. A sparse feature keeps its value, and its name after `Sparse_`.

    Raises:
        InputError: The table is binarised, factored or hierarchical; a score is negative; lines
            differ in their numbers of scores; or the two tables share no pair.

    Examples:
        >>> from pathlib import Path
        >>> from tensorsg.grammar.moses import read_phrase_table
        >>> _ = Path("table.txt").write_text("neko ||| a cat ||| 1 1 0.5 1\n")
        >>> (rule,) = read_phrase_table("table.txt")
        >>> rule.target, round(rule.features["EgivenF"], 3)  # log 0.5
        (['a', 'cat'], -0.693)
    """
    orientations = _orientations(reordering, encoding) if reordering else {}
    builder, names, is_matched = GrammarBuilder(), None, not reordering
    sparse_names: set[str] = set()
    for number, sides, scores, sparse in _entries(path, encoding, False):
        names = names or [*SCORES, *(f"Score{k}" for k in range(4, len(scores)))][: len(scores)]
        if len(scores) != len(names):
            raise line_error(path, number, f"{len(scores)} scores, after lines with {len(names)}")
        features = dict(zip(names, scores, strict=True))
        key = tuple(map(composed, sides))
        if turns := orientations.get(key) or orientations.get(key[:1]):
            features.update(zip(REORDERING, turns, strict=True))
            is_matched = True
        if len(sparse_names) <= _MOST_SPARSE:
            sparse = {_SPARSE + name: value for name, value in sparse.items()}
            sparse_names |= sparse.keys()
            features |= sparse if len(sparse_names) <= _MOST_SPARSE else {}
        try:
            builder.add(Rule("X", tokens(key[0]), tokens(sides[1]), features))
        except ValueError as error:
            raise line_error(path, number, str(error)) from None
    if reordering and not is_matched:
        raise InputError(f"{display_name(reordering)} has no pair of {display_name(path)}")
    if len(sparse_names) > _MOST_SPARSE:
        builder.drop(sparse_names)
        warn(
            f"{display_name(path)} has over {_MOST_SPARSE} sparse features, so all are left out; "
            "keep only those that matter"
        )
    table = builder.finish()
    if len(names or ()) == len(REORDERING) and _are_orientations(table):
        raise InputError(
            f"{display_name(path)} is a reordering table, with two sets of three probabilities; "
            "give it as reordering_table, beside its phrase table"
        )
    return table


def _are_orientations(table: Grammar) -> bool:
    triples = np.exp(table.features[:, : len(REORDERING)]).reshape(-1, 3)
    return bool(len(triples) and np.allclose(triples.sum(1), 1, atol=2e-3))


def weighed_features(table: Grammar) -> list[str]:
    """All but the constant 2.718 of older tables, which the decoder's PhrasePenalty replaces."""
    names = table.feature_names
    return [x for x in names if x != "Score4" or not np.allclose(table.feature(x), 1, atol=1e-3)]


def _sparse_field(table: Grammar, names: Sequence[str], rule: int) -> str:
    values = ((name.removeprefix(_SPARSE), table.feature(name)[rule]) for name in names)
    text = " ".join(f"{name} {value:.7g}" for name, value in values if value)
    return text and f" ||| ||| ||| {text}"


def _write(
    table: Grammar, names: Sequence[str], path: PathLike, sparse: Sequence[str] = ()
) -> None:
    scores = np.exp(np.column_stack([table.feature(x) for x in names]).astype(np.float64))
    source = [escape(x) for x in table.source_words.words]
    target = [escape(x) for x in table.target_words.words]
    lines = [
        f"{' '.join(source[x] for x in table.source[k].tolist())} ||| "
        f"{' '.join(target[x] for x in table.target[k].tolist())} ||| "
        f"{' '.join(f'{x:.7g}' for x in scores[k].tolist())}{_sparse_field(table, sparse, k)}\n"
        for k in range(len(table))
    ]
    with open_output(path) as stream:
        stream.writelines(sorted(lines))


def write_phrase_table(table: Grammar, path: PathLike, reordering: PathLike | None = None) -> None:
    """Write a phrase table in Moses's text format, sorted as its binarisers need it.

    Args:
        table: Phrase pairs whose features are natural logs, which are written as probabilities.
        path: The file, which is compressed if its name ends in .gz, .bz2 or .xz. "-" is standard
            output.
        reordering: A file for the six reordering features, which the first file never holds.

    Raises:
        InputError: A rule has a nonterminal, or there are no reordering features for `reordering`.

    Examples:
        >>> import math
        >>> from tensorsg.grammar.moses import write_phrase_table
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> rule = Rule("X", ["neko"], ["a", "cat"], {"FgivenE": math.log(0.5)})
        >>> write_phrase_table(Grammar.from_rules([rule]), "-")
        neko ||| a cat ||| 0.5
    """
    if table.arity.any():
        raise InputError("a phrase table can have no nonterminal")
    if reordering is not None and not set(REORDERING) <= set(table.feature_names):
        raise InputError("the phrase table has no reordering features to write")
    sparse = [x for x in table.feature_names if x.startswith(_SPARSE)]
    others = [x for x in table.feature_names if x not in (*SCORES, *REORDERING, *sparse)]
    _write(table, [x for x in SCORES if x in table.feature_names] + others, path, sparse)
    if reordering is not None:
        _write(table, REORDERING, reordering)
