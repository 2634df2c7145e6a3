"""Which source sides match which spans of a sentence: the chart under both parsers and the decoder.

It is CKY with dotted rules over a trie of source sides. The rules with one left-hand side and one
source side form a group, and a match is a group over a span, with a node for each nonterminal.
"""

from typing import Any, NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.grammar.trie import ROOT, child
from tensorsg.jit import helper, kernel

ABSENT = -1
MATCH = np.dtype([(name, "i4") for name in ("head", "group", "start", "end", "first", "second")])
"""`first` and `second` are the tails in source order. Matches are sorted by `head`; heads are
numbered bottom-up from 0, and the last one is the goal."""

_ITEM = np.dtype([(name, np.int32) for name in ("prefix", "first", "second")])


class Index(NamedTuple):
    """A grammar's source sides. The path of a group is its source side, then `~(labels + lhs)`."""

    slots: Array
    group_at: Array  # [trie node]
    label_order: Array  # B comes before A if there is a rule A -> B
    can_start: Array  # [label]: the goal rewrites to it
    leads_to_start: Array  # [label]: unary rules lead from it to such a label
    start_group: Array  # [label]: the groups of the rules that the parser adds, or ABSENT
    glue_group: Array
    copy_group: Array


class Scratch(NamedTuple):
    items: Array  # dotted rules
    item_range: Array  # [start, width, 2]
    node_at: Array  # [start, width, label]
    goal_at: Array  # [end]
    matches: Array
    used: Array  # how many items and matches there are, even if they did not fit

    @classmethod
    def make(cls, words: int, width: int, labels: int, room: int) -> "Scratch":
        return cls(
            np.empty(room, _ITEM),
            np.empty((words, width + 1, 2), np.int64),
            np.full((words, width + 1, labels), ABSENT, np.int32),
            np.full(words + 1, ABSENT, np.int32),
            np.empty(room, MATCH),
            np.zeros(2, np.int64),
        )


@helper
def _advance(index: Index, chart: Scratch, item: Any, symbol: int, node: int) -> None:
    """Move an item's dot over a word, or over a nonterminal that `node` fills."""
    prefix = child(index.slots, item["prefix"], symbol)
    if prefix == ROOT:
        return
    if chart.used[0] < len(chart.items):
        new = chart.items[chart.used[0]]
        new.prefix = prefix
        if item["first"] == ABSENT:
            new.first, new.second = node, ABSENT
        else:
            new.first, new.second = item["first"], max(item["second"], node)
    chart.used[0] += 1


@helper
def _match(chart: Scratch, head: int, group: int, i: int, j: int, first: int, second: int) -> None:
    if chart.used[1] < len(chart.matches):
        new = chart.matches[chart.used[1]]
        new.head, new.group, new.first, new.second = head, group, first, second
        new.start, new.end = i, j
    chart.used[1] += 1


@helper
def _is_covered(index: Index, chart: Scratch, first_item: int) -> bool:
    """Whether a rule for this word alone can reach the goal."""
    labels = len(index.label_order)
    for item in range(first_item, min(chart.used[0], len(chart.items))):
        for label in range(labels):
            found = child(index.slots, chart.items[item].prefix, ~(labels + label))
            if found != ROOT and index.leads_to_start[label]:
                return True
    return False


@helper
def _fill_cell(index: Index, chart: Scratch, words: Array, i: int, j: int, nodes: int) -> int:
    """Find the items and the matches from `i` to `j`. Returns the new number of nodes."""
    labels, room, empty = len(index.label_order), len(chart.items), chart.items[0]
    first_item = chart.used[0]
    for k in range(i, j):
        first, last = chart.item_range[i, k - i, 0], chart.item_range[i, k - i, 1]
        for item in range(first, last):
            if k == j - 1 and words[k] >= 0:
                _advance(index, chart, chart.items[item], words[k], ABSENT)
            for label in range(labels if k > i else 0):
                if chart.node_at[k, j - k, label] != ABSENT:
                    _advance(
                        index, chart, chart.items[item], ~label, chart.node_at[k, j - k, label]
                    )
    copy = j == i + 1 and not _is_covered(index, chart, first_item)
    for label in index.label_order:
        first_match = chart.used[1]
        if copy and index.copy_group[label] != ABSENT:
            _match(chart, nodes, index.copy_group[label], i, j, ABSENT, ABSENT)
        for item in range(first_item, min(chart.used[0], room)):
            done = chart.items[item]
            found = child(index.slots, done.prefix, ~(labels + label))
            if found != ROOT:
                _match(chart, nodes, index.group_at[found], i, j, done.first, done.second)
        if chart.used[1] > first_match:
            chart.node_at[i, j - i, label] = nodes
            # This item completes the unary rules of the labels that come later.
            _advance(index, chart, empty, ~label, nodes)
            nodes += 1
    chart.item_range[i, j - i, 0] = min(first_item, room)
    chart.item_range[i, j - i, 1] = min(chart.used[0], room)
    return nodes


@helper
def _fill_goal(index: Index, chart: Scratch, j: int, nodes: int) -> int:
    first_match, widest = chart.used[1], chart.node_at.shape[1] - 1
    for k in range(max(0, j - widest), j):
        for label in range(len(index.label_order)):
            node = chart.node_at[k, j - k, label]
            if node == ABSENT or not index.can_start[label]:
                continue
            if k == 0:
                _match(chart, nodes, index.start_group[label], 0, j, node, ABSENT)
            elif chart.goal_at[k] != ABSENT and index.glue_group[label] != ABSENT:
                _match(chart, nodes, index.glue_group[label], 0, j, chart.goal_at[k], node)
    if chart.used[1] == first_match:
        return nodes
    chart.goal_at[j] = nodes
    return nodes + 1


@kernel("the source parser")
def fill_chart(index: Index, chart: Scratch, words: Array) -> None:
    empty, widest, nodes = chart.items[0], chart.node_at.shape[1] - 1, 0
    empty.prefix, empty.first, empty.second = ROOT, ABSENT, ABSENT
    chart.used[0] = 1
    for j in range(1, len(words) + 1):
        chart.item_range[j - 1, 0, 0], chart.item_range[j - 1, 0, 1] = 0, 1
        for i in range(j - 1, max(0, j - widest) - 1, -1):
            nodes = _fill_cell(index, chart, words, i, j, nodes)
        nodes = _fill_goal(index, chart, j, nodes)


def node_spans(matches: Array) -> tuple[Array, Array]:
    """Where each node of a chart starts and ends."""
    first = matches[np.flatnonzero(np.diff(matches["head"], prepend=ABSENT))]
    return first["start"], first["end"]
