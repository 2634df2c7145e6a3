"""Source forests and biparse forests, as batched hypergraphs whose edges name rules."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tensorsg.arrays import Array
from tensorsg.data.arguments import Sentences, as_text
from tensorsg.data.corpus import Bitext, Text, Vocabulary
from tensorsg.grammar.biparse import (
    FIRST,
    FULL,
    HEAD,
    RULE,
    SECOND,
    Pair,
    Targets,
    Workspace,
    biparse,
    trim,
)
from tensorsg.grammar.chart import ABSENT
from tensorsg.grammar.parser import Parser, renumber, signatures
from tensorsg.grammar.trie import Strings
from tensorsg.structures.forest import Forest
from tensorsg.structures.hypergraph import Hypergraph

_NO_EDGES = np.empty((0, 4), np.int32)


class RuleForests(NamedTuple):
    """A batch of parse forests, from `parse` or `parse_pairs`, that has yet to be scored.

    Attributes:
        graph: A hypergraph for each sentence, padded to one number of edges.
        rules: `[batch, edges]`: the parser's number for each edge's rule, or -1 for padding.

    Examples:
        >>> from tensorsg.grammar.forests import parse
        >>> from tensorsg.grammar.parser import Parser
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> parser = Parser(Grammar.from_rules([Rule("X", ["neko"], ["cat"], {})]))
        >>> scores = torch.zeros(len(parser), requires_grad=True)
        >>> parse(parser, "neko neko").to(scores.device).forest(scores).log_partition().backward()
        >>> scores.grad.round().tolist()  # the expected uses of the rule, goal, glue and copy
        [2.0, 1.0, 1.0, 0.0]
    """

    graph: Hypergraph
    rules: Tensor

    @classmethod
    def from_edges(cls, forests: Sequence[Array]) -> "RuleForests":
        """Pad arrays with a row (head, first tail, second tail, rule) an edge; roots come last."""
        padded = np.full((len(forests), max([1, *map(len, forests)]), 4), ABSENT, np.int32)
        for row, edges in zip(padded, forests, strict=True):
            row[: len(edges)] = edges
        table = torch.from_numpy(padded)
        heads = table[..., HEAD]
        graph = Hypergraph(heads, table[..., FIRST : SECOND + 1], heads.amax(1).clamp(min=0))
        return cls(graph, table[..., RULE].contiguous())

    def to(self, device: torch.device) -> "RuleForests":
        """The same forests on a device.

        Unlike `Hypergraph.to`, it leaves a GPU to plan its own work, which is mostly sorting.
        """
        if self.rules.device == device:
            return self
        return RuleForests(self.graph._map(lambda x: x.to(device)), self.rules.to(device))

    def forest(self, rule_scores: Tensor) -> Forest:
        """The distribution over derivations, given log scores of shape `[len(parser)]`."""
        rules = self.rules.to(rule_scores.device).clamp(min=0).flatten()
        # On each device, the one whose gradient is added up in a fixed order.
        scores = rule_scores.index_select(0, rules) if rules.is_cpu else rule_scores[rules]
        return Forest(self.graph, scores.view(self.rules.shape))


def _trimmed(edges: Array, root: int) -> Array:
    return edges[: trim(edges, root, np.zeros(edges[:, HEAD].max() + 1, np.int32))].copy()


def source_edges(parser: Parser, text: Text) -> Iterator[Array]:
    """The edges of all derivations of each sentence, whatever their target."""
    for chart in parser.charts(text):
        if not len(chart):
            yield _NO_EDGES
            continue
        # Until the last step, an edge stands for a whole group of rules.
        columns = [chart[name] for name in ("head", "first", "second", "group")]
        edges = _trimmed(np.stack(columns, 1), int(chart["head"][-1]))
        rules = parser.groups.select(edges[:, RULE])
        edges = np.repeat(edges, rules.lengths, axis=0)
        edges[:, RULE] = rules.symbols
        yield edges


def pair_edges(parser: Parser, bitext: Bitext) -> Iterator[Array]:
    """The edges of all derivations of each pair; none if the grammar cannot reach it."""
    known = parser.grammar.target_words.words
    words = Vocabulary(dict.fromkeys([*known, *bitext.target.vocabulary.words]))
    source, target = (
        Strings(renumber(x, words), x.offsets) for x in (bitext.source, bitext.target)
    )
    groups, sides, filters = parser.groups, parser.target, signatures(target)
    targets = Targets(
        groups.offsets,
        groups.symbols,
        parser.signatures,
        sides.offsets,
        sides.symbols,
        *parser.goal_groups,
    )
    work = Workspace.make(targets, 1024)
    for k, chart in enumerate(parser.charts(bitext.source)):
        if not len(chart):
            yield _NO_EDGES
            continue
        pair, size = Pair(chart, source[k], target[k], filters[k]), FULL
        while size == FULL:
            if len(chart) <= len(work.edges):
                node_at = np.full((len(pair.target) + 1,) * 2, ABSENT, np.int32)
                size, root = biparse(targets, pair, work, node_at)
            if size == FULL:
                work = Workspace.make(targets, 2 * len(work.edges))
        yield _NO_EDGES if root == ABSENT else _trimmed(work.edges[:size], root)


def parse(parser: Parser, text: Sentences) -> RuleForests:
    """Find all derivations of each source sentence, whatever their target, with no pruning.

    Args:
        parser: The grammar's index.
        text: A `Text`, lines, lists of tokens, or a string with a sentence on each line.

    Returns:
        A forest for each sentence. One with no derivation has a log partition of -inf.

    Raises:
        InputError: A sentence is too long for the chart, or `text` is a flat list of single words,
            which could be one sentence or several.

    Examples:
        Each word has two translations. With scores of 0, the partition function counts derivations.

            >>> from tensorsg.grammar.forests import parse
        >>> from tensorsg.grammar.parser import Parser
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> parser = Parser(Grammar.from_rules(Rule("X", ["the"], [x], {}) for x in ("el", "la")))
        >>> forest = parse(parser, ["the", "the the the"]).forest(torch.zeros(len(parser)))
        >>> forest.log_partition().exp().round().tolist()
        [2.0, 8.0]
    """
    return RuleForests.from_edges(list(source_edges(parser, as_text(text))))


def parse_pairs(parser: Parser, bitext: Bitext) -> RuleForests:
    """Find all derivations that yield both sides of each sentence pair, with no pruning.

    The log partition of such a forest, less that of `parse`, is log p(target | source).

    Returns:
        A forest for each pair. One that the grammar cannot derive has a log partition of -inf.

    Raises:
        InputError: A sentence is too long for the chart.

    Examples:
            >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.grammar.forests import parse_pairs
        >>> from tensorsg.grammar.parser import Parser
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> parser = Parser(Grammar.from_rules([Rule("X", ["the"], ["el"], {"LogP": -0.5})]))
        >>> pairs = Bitext(*map(Text.from_sentences, ([["the"], ["the"]], [["el"], ["la"]])))
        >>> scores = torch.tensor(parser.scores({"LogP": 1.0}))
        >>> parse_pairs(parser, pairs).forest(scores).log_partition().round(decimals=2).tolist()
        [-0.5, -inf]
    """
    return RuleForests.from_edges(list(pair_edges(parser, bitext)))
