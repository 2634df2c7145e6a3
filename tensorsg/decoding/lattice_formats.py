"""Lattices from other decoders: Moses's search graphs, and the Python lattice format (PLF)."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from tensorsg.data.corpus import Text
from tensorsg.data.fields import real, relative
from tensorsg.data.text import PathLike, excerpt, line_error, read_lines, tokens
from tensorsg.decoding.phrase_lattice import PhraseLattice
from tensorsg.grammar.entities import unescape

_STRING = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_PLF_TOKEN = re.compile(rf"""{_STRING}|[^\s(),{{}}'"]+|\S""")
_NAMED_SCORE = re.compile(rf"({_STRING}) : ?([^ ]++) ?")
_SEGMENT = re.compile(r"\s*+<seg\b[^>]*+>(.*)</seg>\s*+")
_CDEC_SCORE = re.compile(r"^LatticeCost_(?=[0-9]++$)")  # cdec's name for a score with none
_MOST_NAMES = 1000
_PLF_DEPTH = 3  # a lattice, its nodes, their edges
_EPSILON = "*EPS*"
_NO_SPAN = (-1, -1)
_DISTANCE = re.compile(r"([0-9]{1,9})(?:\.0*)?")
_LARGEST_SCORE = 1e100  # so that no path's sum overflows
_OLD_COSTS = re.compile(r" ?, pC=\S+, c=\S+$")  # early releases of Moses write these after `out`
_RELATIVES = {
    r"VERSION=|UTTERANCE=|N=[0-9]+\s+L=": "HTK's standard lattice format (SLF), which is not read",
    r'\{\s*"(?:rules|edges)"': "cdec's JSON hypergraph, which is not read",
    r"# target \|\|\|": "Moses's hypergraph, which is not read",
    r"[0-9]+ [0-9]+(?:->[0-9]+)? .*\[total=": "a graph of Moses's chart decoder, which is not read",
    r"[0-9]+ (?:hyp=0 stack=0)": "Moses's search graph; read it with read_search_graphs",
    r"[0-9]+\s+[0-9]+\s+[^\s=]+(?:\s|$)": "OpenFst's or Kaldi's text, which is not read",
}


class _Edge(NamedTuple):
    start: int
    end: int
    span: tuple[int, int]
    words: Sequence[str]
    scores: Mapping[str, float]


def _lattice(edges: Sequence[_Edge]) -> PhraseLattice:
    starts, ends, spans, words, scores = zip(*edges, strict=True) if edges else [()] * 5
    names = tuple(dict.fromkeys(name for own in scores for name in own)) or ("Score0",)
    if len(names) > _MOST_NAMES:
        raise ValueError(f"a lattice may have at most {_MOST_NAMES} feature names")
    features = [[own.get(name, 0.0) for name in names] for own in scores]
    return PhraseLattice(
        np.array(starts, np.int64),
        np.array(ends, np.int64),
        np.array(spans, np.int64).reshape(-1, 2),
        Text.from_sentences(words),
        names,
        np.array(features, np.float64).reshape(-1, len(names)),
    )


def _number(text: str) -> float:
    if not abs(value := real(text)) < _LARGEST_SCORE:
        raise ValueError(f"a score must be a finite number, not {excerpt(text)}")
    return value


def _nested(line: str) -> list[Any]:
    """The tuples of a line as lists, whose leaves are its tokens."""
    stack: list[list[Any]] = [[]]
    for token in map(re.Match.group, _PLF_TOKEN.finditer(line)):
        if token == "|||" and len(stack) == 1 and stack[0]:  # cdec's references follow
            break
        if token == "(" and len(stack) <= _PLF_DEPTH:
            stack[-1].append([])
            stack.append(stack[-1][-1])
        elif token == ")" and len(stack) > 1:
            stack.pop()
        elif token != ",":
            if len(stack) <= _PLF_DEPTH or token in ("(", "'", '"'):
                raise ValueError(f"unexpected {excerpt(token)}")
            stack[-1].append(token)
    if len(stack) > 1 or len(stack[0]) > 1:
        raise ValueError("a line must hold one whole lattice")
    return stack[0][0] if stack[0] else []


def _string(token: str) -> str:
    if token[0] not in "'\"":
        raise ValueError(f"{excerpt(token)} needs quotation marks")
    return re.sub(r"\\(.)", r"\1", token[1:-1])


def _plf_scores(fields: list[str]) -> dict[str, float]:
    """Numbers and then Moses's name=value, or else cdec's {'name': value}."""
    if fields[:1] == ["{"]:
        rest = " ".join(fields[1:-1])
        named = [*_NAMED_SCORE.finditer(rest)]
        if fields[-1] != "}" or sum(len(x[0]) for x in named) != len(rest):
            raise ValueError(f"expected {{'name': value}}, got {excerpt(' '.join(fields))}")
        return {_CDEC_SCORE.sub("Score", _string(x[1])): _number(x[2]) for x in named}
    pairs = (x.rpartition("=") for x in fields)
    return {name or f"Score{k}": _number(value) for k, (name, _, value) in enumerate(pairs)}


def _plf_edges(line: str) -> list[_Edge]:
    segment = _SEGMENT.fullmatch(line)
    nodes, edges = _nested(segment[1] if segment else line), list[_Edge]()
    for start, node in enumerate(nodes):
        for edge in node:
            if len(edge) < 2:
                raise ValueError(f"an edge of node {start} is {excerpt(', '.join(edge))}")
            word, found = _string(edge[0]), _DISTANCE.fullmatch(edge[-1])
            if not found or not 0 < int(found[1]) <= len(nodes) - start:
                raise ValueError(
                    f"the distance {excerpt(edge[-1])} from node {start} leads to no later node"
                    + ("" if found else " (a confusion network needs a distance of 1 on each edge)")
                )
            words = [] if word == _EPSILON else tokens(word)
            scores = _plf_scores(edge[1:-1])
            edges.append(_Edge(start, start + int(found[1]), _NO_SPAN, words, scores))
    reached = {0}
    for start, end, *_ in edges:
        if start in reached:
            reached.add(end)
    if len(nodes) not in reached:
        raise ValueError("no path leads to the last node")
    return edges


def read_plf(path: PathLike, encoding: str | None = None) -> Iterator[PhraseLattice]:
    r"""Read a lattice from each line of a file in the Python lattice format of Moses and cdec.

    The arguments are those of `read_text`.

    Yields:
        Lattices whose scores are as they were written, and whose spans are all (-1, -1). A score
            with no name is Score0, Score1 and so on, and one that an edge lacks is 0. `*EPS*` is no
            word.

    Raises:
        InputError: A line is not one whole lattice, or no path leads to its last node.

    Examples:
        >>> from pathlib import Path
        >>> from tensorsg.decoding.lattice_formats import read_plf
        >>> _ = Path("in.plf").write_text("((('a', -1, 1), ('the', -2, 1)), (('cat', 0, 1),))\n")
        >>> (lattice,) = read_plf("in.plf")
        >>> lattice.starts.tolist(), lattice.ends.tolist(), lattice.features.tolist()
        ([0, 0, 1], [1, 1, 2], [[-1.0], [-2.0], [0.0]])
    """
    for number, line in enumerate(read_lines(path, encoding), 1):
        try:
            yield _lattice(_plf_edges(line))
        except ValueError as error:
            fault = f"{error}; PLF is like ((('word', 0.5, 1),),)"
            raise line_error(path, number, relative(line, _RELATIVES) or fault) from None


class _Hypothesis(NamedTuple):
    line: int
    sentence: int
    stack: int
    edge: _Edge | None  # the first hypothesis has none
    is_continued: bool


def _phrase(out: str, is_extended: bool) -> list[str]:
    if is_extended and out.startswith('"'):
        _, out = out[1:].removesuffix('"').split("|")  # after the source words
    return tokens(unescape(_OLD_COSTS.sub("", out)))


def _hypotheses(path: PathLike, encoding: str | None) -> Iterator[_Hypothesis]:
    for number, line in enumerate(read_lines(path, encoding), 1):
        if not (parts := tokens(line)):
            continue
        cut = next((k for k, x in enumerate(parts) if x.startswith("out=")), len(parts))
        # The first of a name counts: the extended form goes on to list the user's features.
        fields = dict(x.partition("=")[::2] for x in reversed(parts[1 : cut + 1]))
        try:
            node, stack, edge = (
                int(fields.get("recombined", fields["hyp"])),
                int(fields["stack"]),
                None,
            )
            if stack:
                first, last = map(int, fields["covered"].split("-"))
                if "out" not in fields or not 0 <= first <= last < 2**31 or node < 0:
                    raise ValueError
                words = _phrase(" ".join(parts[cut:]).removeprefix("out="), "scores" in fields)
                score = _number(fields["transition"])
                edge = _Edge(int(fields["back"]), node, (first, last + 1), words, {"Score0": score})
            is_continued = fields.get("forward", "-1") != "-1"
            yield _Hypothesis(number, int(parts[0]), stack, edge, is_continued)
        except (KeyError, ValueError):
            fault = "expected 'N hyp= stack= back= transition= covered=i-j out=', as -osg writes"
            fault = relative(line, _RELATIVES) or f"{fault}; got {excerpt(line)}"
            raise line_error(path, number, fault) from None


def _graph(path: PathLike, rows: list[_Hypothesis]) -> PhraseLattice:
    """Hypotheses of the last stack become one node, and nodes are numbered by their stacks."""
    stacks = {0: 0} | {x.edge.end: x.stack for x in rows if x.edge}
    last = max(stacks.values())
    inner = sorted((node for node in stacks if stacks[node] < last), key=stacks.__getitem__)
    numbers = dict.fromkeys(stacks, len(inner)) | {node: k for k, node in enumerate(inner)}
    edges = []
    for line, _, stack, edge, is_continued in rows:
        if edge:
            if is_continued and stack == last:
                raise line_error(path, line, "no later stack follows; is the file cut short?")
            if stacks.get(edge.start, stack) >= stack or stacks[edge.end] != stack or not edge.end:
                raise line_error(path, line, f"back={edge.start} is not in an earlier stack")
            edges.append(edge._replace(start=numbers[edge.start], end=numbers[edge.end]))
    return _lattice(edges)


def read_search_graphs(
    path: PathLike, encoding: str | None = None
) -> Iterator[tuple[int, PhraseLattice]]:
    """Read the lattices that Moses writes with `-output-search-graph`, extended or not.

    The arguments are those of `read_text`.

    Yields:
        Each sentence's number and its lattice. The one feature, Score0, is the weighted score that
            Moses calls `transition`.

    Raises:
        InputError: A line is not a hypothesis of the phrase-based decoder, or a graph is cut short.

    Examples:
        >>> from tensorsg.decoding.lattice_formats import read_search_graphs
        >>> with open("graph.txt", "w") as file:
        ...     print("7 hyp=0 stack=0", file=file)
        ...     print("7 hyp=1 stack=1 back=0 transition=-2 covered=0-0 out=a cat", file=file)
        >>> for number, lattice in read_search_graphs("graph.txt"):
        ...     print(number, lattice.target.sentence(0), lattice.spans, lattice.features)
        7 ['a', 'cat'] [[0 1]] [[-2.]]
    """
    for sentence, rows in groupby(_hypotheses(path, encoding), lambda x: x.sentence):
        yield sentence, _graph(path, list(rows))
