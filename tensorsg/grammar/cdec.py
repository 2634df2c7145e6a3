"""cdec's weights, and its rules: `[X] ||| [X,1] no [X,2] ||| [X,2] of [X,1] ||| name=value ...`.

A word that looks like a nonterminal or that holds a separator is written after a backslash.
"""

import math
import re
from collections.abc import Iterable, Sequence

from tensorsg.data.fields import real, relative
from tensorsg.data.text import (
    PathLike,
    composed,
    excerpt,
    line_error,
    open_output,
    read_lines,
    tokens,
)
from tensorsg.grammar.rules import Grammar, GrammarBuilder, Nonterminal, Rule

_SEPARATOR = "|||"
_RESERVED = re.compile(r"\\*+(\[.+\]|.*\|\|\|.*)", re.DOTALL)
_LHS = re.compile(r"[ \t]*+\[([^\[\], \t\r]++)\][ \t]*+\|\|\|")
_BARS = re.compile(r"(?<![^ \t])\|\|\|(?![^ \t\r])")
_NONTERMINAL = re.compile(r"\[([^\[\],]++)(?:,([1-9][0-9]?|(?<=[A-Z],)0))?\]")
_LINK = re.compile(r"\[([1-9][0-9]?)\]")
_RELATIVES = {
    r"\([^ ()]++ [^|]*+\|\|\|": "a tree-to-string rule, which is not read",
    r"[^|]*\] \|\|\| [^|]*\] \|\|\| [0-9]": (
        "a hierarchical rule table of Moses; convert it with cdec's moses-scfg-to-cdec.pl"
    ),
    r"[^|\[]++\|\|\|[^|]*+\|\|\|(?: [0-9][0-9.e-]*+){2,}+ *+(?:\||$)": (
        "a Moses phrase table; give it to `tensorsg train phrase` as phrase_table"
    ),
    r"[^|\[]++\|\|\|[^|]*+\|\|\| [^ =|]++=": (
        "a rule of cdec's lexical models, with no left-hand side; put '[X] ||| ' before it"
    ),
}
_WEIGHT = re.compile(r"(\S+?)(?:[ \t]*+=[ \t]*+|[ \t]++)([^\s=]++)")
_WEIGHT_RELATIVES = {r"\[(?:feature|weight|input-factors)\]": "a moses.ini, not cdec's weights"}
_BINARY_WEIGHTS = {b"_PHWf": "cdec's binary weights, which hold no names; give them as text"}


def read_grammar(path: PathLike, encoding: str | None = None) -> Grammar:
    r"""Read a grammar in cdec's format, which has one rule a line.

    Blank lines, lines that start with `#`, and a rule's links and trees are skipped. Features with
    no name become PhraseModel_0, PhraseModel_1 and so on. The arguments are those of `read_text`.

    Raises:
        InputError: A line is not such a rule, or has an empty source side, over two nonterminals or
            a feature that is not finite. The message names the line.

    Examples:
        >>> from pathlib import Path
        >>> from tensorsg.grammar.cdec import read_grammar
        >>> _ = Path("rules.txt").write_text("[X] ||| ne [X,1] pas ||| not [X,1] ||| LogP=-0.5\n")
        >>> (rule,) = read_grammar("rules.txt")
        >>> rule.target, rule.features
        (['not', Nonterminal(label='X', link=1)], {'LogP': -0.5})
    """
    builder, coarse = GrammarBuilder(), None
    for number, line in enumerate(read_lines(path, encoding), 1):
        if line.strip(" \t\r")[:1] not in ("", "#"):
            try:
                rule = _parse_rule(line)
                if line[0] not in " \t":
                    coarse = rule
                elif coarse and _shape(coarse) == _shape(rule):
                    raise ValueError(
                        "an indented rule refines the one above, as in a coarse-to-fine grammar, "
                        "which is not read; keep one level, without indentation"
                    )
                builder.add(rule)
            except ValueError as error:
                raise line_error(path, number, str(error)) from None
    return builder.finish()


def _shape(rule: Rule) -> list[list[str | int]]:
    return [[x if isinstance(x, str) else x.link for x in side] for side in rule[1:3]]


def _parse_rule(line: str) -> Rule:
    lhs = _LHS.match(line)
    fields = _BARS.split(line[lhs.end() :], 2) if lhs else []
    if not lhs or len(fields) < 2:
        raise ValueError(
            relative(line, _RELATIVES)
            or "expected '[X] ||| source ||| target ||| features', with a left-hand side like [X] "
            f"and spaces round each '|||'; got {excerpt(line)}"
        )
    if len(fields) == 2:  # a word may hold bars, but here they are surely the missing separator
        for word in tokens(" ".join(fields)):
            if _SEPARATOR in word and not word.startswith("\\"):
                raise ValueError(
                    f"{excerpt(word)} needs spaces round its '|||', or a backslash if it is a word"
                )
    source = _parse_source(tokens(fields[0]))
    labels = {x.link: x.label for x in source if isinstance(x, Nonterminal)}
    target = [_target_symbol(word, labels) for word in tokens(fields[1])]
    if len(labels) > sum(isinstance(x, Nonterminal) for x in target):
        raise ValueError(
            "each nonterminal must occur once on each side, on the target side as [X,1] or [1]; "
            "put a backslash before a source word in square brackets"
        )
    features = fields[2].partition(_SEPARATOR)[0] if len(fields) > 2 else ""
    return Rule(lhs[1], source, target, _parse_features(features))


def _unescaped(word: str) -> str:
    return word[1:] if word[0] == "\\" and _RESERVED.fullmatch(word) else word


def _parse_source(words: list[str]) -> list[str | Nonterminal]:
    """A nonterminal may leave out its link, as in [X]. Words get one spelling, as they are
    only ever matched."""
    if not words:
        raise ValueError("the source side is empty, and such a rule cannot be parsed")
    side: list[str | Nonterminal] = []
    gaps = 0
    for word in words:
        found = _NONTERMINAL.fullmatch(word)
        gaps += bool(found)
        side.append(
            Nonterminal(found[1], int(found[2] or gaps)) if found else composed(_unescaped(word))
        )
    return side


def _target_symbol(word: str, labels: dict[int, str]) -> str | Nonterminal:
    """Only [X,1] and [1] are nonterminals here: [X] and [...] are words."""
    if (found := _NONTERMINAL.fullmatch(word)) and found[2]:
        label, link = found[1], int(found[2])
    elif found := _LINK.fullmatch(word):
        label, link = labels.get(int(found[1]), ""), int(found[1])
    else:
        return _unescaped(word)
    if link not in labels:
        raise ValueError(
            f"the source side has no nonterminal for {excerpt(word)}; "
            "if it is a word, put a backslash before it"
        )
    return Nonterminal(label, link)


def _parse_features(text: str) -> dict[str, float]:
    """Semicolons may separate them too. Of two with one name, the later counts."""
    words = tokens(text)
    if ";" in text:
        words = [piece for word in words for piece in _at_semicolons(word)]
    features = {}
    for k, word in enumerate(words):
        name, _, digits = word.rpartition("=")
        if not math.isfinite(value := real(digits)):
            raise ValueError(f"a feature must be name=number, and finite; got {excerpt(word)}")
        features[name or f"PhraseModel_{k}"] = value  # what cdec calls a bare number
    return features


def _at_semicolons(word: str) -> list[str]:
    """A name such as Word_&apos;s stays whole."""
    pieces = [x for x in word.split(";") if x]
    return [word] if any(math.isnan(real(x.rpartition("=")[2])) for x in pieces) else pieces


def read_weights(path: PathLike, encoding: str | None = None) -> dict[str, float]:
    r"""Read cdec's weights, from lines of `name value` or `name=value`.

    The values stay in cdec's units. Of two with one name, the later counts. The arguments are those
    of `read_text`.

    Raises:
        InputError: A line is not a name and a number, or the file is in cdec's binary form.

    Examples:
        >>> from pathlib import Path
        >>> from tensorsg.grammar.cdec import read_weights
        >>> _ = Path("weights.txt").write_text("Glue -1\nLanguageModel=0.5\n")
        >>> read_weights("weights.txt")
        {'Glue': -1.0, 'LanguageModel': 0.5}
    """
    weights = {}
    for number, line in enumerate(read_lines(path, encoding, _BINARY_WEIGHTS), 1):
        if not (line := line.strip(" \t\r")) or line.startswith("#"):
            continue
        found = _WEIGHT.fullmatch(line.partition(" #")[0].rstrip())
        if not found or math.isnan(real(found[2])):
            fault = f"expected a name and its weight, got {excerpt(line)}"
            raise line_error(path, number, relative(line, _WEIGHT_RELATIVES) or fault)
        weights[found[1]] = real(found[2])
    return weights


def write_grammar(grammar: Grammar, path: PathLike | None) -> None:
    """Write a grammar in cdec's format, with the digits that give back its features exactly.

    A feature that is 0 is left out. A word that looks like a nonterminal, or that holds `|||`, is
    written after a backslash.

    Args:
        grammar: The rules.
        path: The file, which is compressed if its name ends in .gz, .bz2 or .xz. None is standard
            output.

    Raises:
        ValueError: The format cannot hold some word, label or feature name, such as one with a
            space.

    Examples:
        >>> from tensorsg.grammar.cdec import write_grammar
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> write_grammar(Grammar.from_rules([Rule("X", ["neko"], ["cat"], {"LogP": -0.5})]), None)
        [X] ||| neko ||| cat ||| LogP=-0.5
    """
    _check_names("label", grammar.labels, r"[^\s\[\],]+")
    _check_names("feature name", grammar.feature_names, r"(?!.*\|\|\|)\S+")
    _check_names("word", grammar.source_words.words + grammar.target_words.words, r"[^ \t\r\n]+")
    with open_output(path) as file:
        for rule, values in zip(grammar, grammar.features, strict=True):
            named = zip(grammar.feature_names, values, strict=True)
            features = " ".join(f"{name}={value!s}" for name, value in named if value)
            fields = [f"[{rule.lhs}]", _spell(rule.source), _spell(rule.target), features]
            file.write(f" {_SEPARATOR} ".join(fields).rstrip(" ") + "\n")


def _check_names(kind: str, names: Iterable[str], pattern: str) -> None:
    for name in names:
        if not re.fullmatch(pattern, name):
            raise ValueError(f"the {kind} {name!r} cannot be written in a grammar file")


def escape(word: str) -> str:
    return "\\" + word if _RESERVED.fullmatch(word) else word


def _spell(side: Sequence[str | Nonterminal]) -> str:
    return " ".join(escape(x) if isinstance(x, str) else f"[{x.label},{x.link}]" for x in side)
