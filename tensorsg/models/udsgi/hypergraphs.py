"""H1 and H2 of algorithm 1 for a batch: synchronous hypergraphs, and their neighbours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from tensorsg.arrays import Array
from tensorsg.data.corpus import Bitext, offsets_of, select_runs
from tensorsg.grammar.chart import ABSENT, node_spans
from tensorsg.grammar.forests import RuleForests
from tensorsg.grammar.parser import Parser, ParserConfig
from tensorsg.models.udsgi.biparser import Biparse, Biparser
from tensorsg.models.udsgi.features import Edges
from tensorsg.models.udsgi.points import LONGEST
from tensorsg.models.udsgi.rules import RuleCache, as_grammar
from tensorsg.models.udsgi.weights import SparseVector

_EXHAUSTIVE = ParserConfig(glue=False, pass_through=False, max_span=None)


class Hypergraphs(NamedTuple):
    """The "rule" of an edge of H1 or of H2 is a row of `edges`.

    So an edge of H1 has the very score of its like in H2, whatever the features are. Distinct
    derivations have distinct likes, and the loss cannot be negative.
    """

    h1: RuleForests
    h2: RuleForests
    edges: Edges
    spans: Edges
    """One edge of each run that differs only in its target side."""
    span_of: Array
    """For each edge, its run."""
    discovered: Array
    """G(H1): rows of `edges.rules`."""
    owners: Array
    """The sentence of each of those."""

    def loss(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """-log p(t | s) of each pair (equations 1 to 3), and H1's edge scores, whose gradient is
        minus their posterior."""
        synchronous, source = (x.to(scores.device).forest(scores) for x in (self.h1, self.h2))
        return source.log_partition() - synchronous.log_partition(), synchronous.scores[0]


class Step:
    """What the host builds for a batch of pairs. `graphs` are of those reached, if any was.

    Lightning and DDP would move a tuple's tensors to the GPU, but they leave a plain class alone.
    """

    def __init__(self, pairs: int, reached: Array, graphs: Hypergraphs | None) -> None:
        self.pairs, self.reached, self.graphs = pairs, reached, graphs


def build_step(
    bitext: Bitext, biparser: Biparser, weights: SparseVector, cache: RuleCache, pairs: Array
) -> Step:
    """Lines 4, 6 and 7 of algorithm 1."""
    parses = biparser.batch([(bitext.source[k], bitext.target[k]) for k in pairs], weights)
    reached = np.asarray(pairs)[[k for k, x in enumerate(parses) if len(x.edges)]]
    parses = [x for x in parses if len(x.edges)]
    graphs = _hypergraphs(bitext.select(reached), parses, cache) if parses else None
    return Step(len(pairs), reached, graphs)


def _is_first(*columns: Array) -> Array:
    """Which rows differ from the one before."""
    return np.append(True, np.any([x[1:] != x[:-1] for x in columns], 0))


def _place(group: Array, i: Array, j: Array, split: Array) -> Array:
    """One number for a source side of a sentence, over a span, with given tails."""
    return np.ravel_multi_index((group, i, j, split), (2**31, *[LONGEST + 1] * 3))


def _exhaustive_parse(bitext: Bitext, sides: Array, owners: Array) -> list[Array]:
    """Match each sentence's own source sides, given a rule for each.

    Returns rows of (head, first tail, second tail, side, i, j, split) for each sentence.
    """
    _, examples, kinds = np.unique(sides["side"], return_index=True, return_inverse=True)
    side_of = np.full((len(bitext), len(examples) + 1), ABSENT)
    side_of[owners, kinds] = np.arange(len(sides))
    parser = Parser(as_grammar(sides[examples], bitext), _EXHAUSTIVE)
    matches = []
    for sentence, chart in enumerate(parser.charts(bitext.source)):
        side = side_of[sentence, parser.groups.symbols[chart["group"]]]
        split = np.append(node_spans(chart)[1], 0)[chart["first"]]
        tails, span = (chart["first"], chart["second"]), (chart["start"], chart["end"])
        rows = np.stack([chart["head"], *tails, side, *span, split], 1)
        matches.append(rows[side != ABSENT])
    return matches


def _hypergraphs(bitext: Bitext, parses: Sequence[Biparse], cache: RuleCache) -> Hypergraphs:
    """NG holds all the rules of H1, with their links, even if the cache would not retain them."""
    sizes = [len(x.edges) for x in parses]
    edges, rules = (np.concatenate(x, dtype=x[0].dtype) for x in zip(*parses, strict=True))
    sentence = np.repeat(np.arange(len(parses)), sizes)
    order = np.lexsort((edges["variant"], rules["key"], rules["side"], sentence))
    is_own = _is_first(sentence[order], edges["variant"][order])
    own, owners = rules[order[is_own]], sentence[order[is_own]]
    own_of = np.empty(len(edges), np.int64)
    own_of[order] = np.cumsum(is_own) - 1
    opens_side = _is_first(owners, own["side"])
    starts, side_of = np.flatnonzero(opens_side), np.cumsum(opens_side) - 1
    ng, offsets = cache.neighbours(own, np.append(starts, len(own)))
    rank = np.arange(len(own)) - starts[side_of]

    found = _exhaustive_parse(bitext, own[starts], owners[starts])
    matches = np.concatenate(found)
    side, i, j, split = matches[:, 3:].T
    rule, first_edge = select_runs(offsets, side)
    match = np.repeat(np.arange(len(matches)), np.diff(first_edge))
    h2 = np.column_stack([matches[match, :3], np.arange(len(rule))])

    places = _place(side, i, j, split)
    by_place = np.argsort(places)
    wanted = _place(side_of[own_of], edges["i"], edges["j"], edges["split"])
    like = first_edge[by_place[np.searchsorted(places, wanted, sorter=by_place)]] + rank[own_of]
    h1 = np.stack([edges["head"], edges["first"], edges["second"], like], 1)

    spans = Edges(bitext.source, ng, offsets[side], owners[starts][side], i, j)
    return Hypergraphs(
        RuleForests.from_edges(np.split(h1, offsets_of(sizes)[1:-1])),
        RuleForests.from_edges(np.split(h2, first_edge[offsets_of([*map(len, found)])[1:-1]])),
        Edges(bitext.source, ng, rule, spans.sentence[match], i[match], j[match]),
        spans,
        match,
        offsets[side_of] + rank,
        owners,
    )
