"""Biparsing as a second parse: the target sentence against the source's chart (Dyer 2010).

Each node of the source chart splits into one node for each target span that it can yield.
"""

from typing import Any, NamedTuple

import numpy as np

from tensorsg.arrays import Array, widen
from tensorsg.grammar.chart import ABSENT
from tensorsg.grammar.parser import COPY
from tensorsg.jit import helper, inline, kernel

HEAD, FIRST, SECOND, RULE = range(4)
"""The columns of an edge."""
FULL = -1


class Targets(NamedTuple):
    """A parser's rules by group, and their target sides."""

    group_offsets: Array
    rules: Array
    signatures: Array
    offsets: Array
    symbols: Array
    first_goal_group: int
    first_copy_group: int


class Pair(NamedTuple):
    matches: Array
    source: Array  # in the target's numbering, for rules that copy
    target: Array
    signature: int


class Workspace(NamedTuple):
    usable: Array  # the rules whose words occur in the target, in order
    usable_range: Array  # [group, 2]
    edges: Array
    spans: Array  # [node, 2]
    nodes_before: Array  # [source node]
    used: Array  # edges and nodes

    @classmethod
    def make(cls, targets: Targets, room: int) -> "Workspace":
        return cls(
            np.empty(len(targets.rules), np.int32),
            np.empty((len(targets.group_offsets), 2), np.int64),
            np.empty((room, 4), np.int32),
            np.empty((room, 2), np.int32),
            np.empty(room + 1, np.int64),
            np.zeros(2, np.int64),
        )


@helper
def _find_usable(targets: Targets, pair: Pair, work: Workspace) -> None:
    for k in range(len(pair.matches)):
        work.usable_range[pair.matches[k].group, 0] = ABSENT
    size, words = 0, pair.target
    for k in range(len(pair.matches)):
        group = pair.matches[k].group
        if work.usable_range[group, 0] != ABSENT:
            continue
        work.usable_range[group, 0] = size
        for member in range(targets.group_offsets[group], targets.group_offsets[group + 1]):
            if targets.signatures[member] & ~pair.signature:
                continue
            rule, at = targets.rules[member], 0
            for symbol in targets.symbols[targets.offsets[rule] : targets.offsets[rule + 1]]:
                if symbol >= 0:
                    while at < len(words) and words[at] != symbol:
                        at += 1
                    at += 1
            if at <= len(words):
                work.usable[size] = rule
                size += 1
        work.usable_range[group, 1] = size


@inline
def _reads(pair: Pair, match: Any, side: Array, first: int, last: int, p: int) -> bool:
    """Whether the words `side[first:last]` stand at `p` in the target."""
    if p < 0 or p + last - first > len(pair.target):
        return False
    for k in range(first, last):
        word = pair.source[match.start] if side[k] == COPY else side[k]
        if pair.target[p + k - first] != word:
            return False
    return True


@helper
def _add_edge(
    work: Workspace, node_at: Array, head: int, span: tuple[int, int], edge: tuple[int, int, int]
) -> None:
    edges, nodes = work.used[0], work.used[1]
    work.used[0] += 1
    if edges >= len(work.edges):
        return
    if node_at[span] < work.nodes_before[head]:  # that was another source node's
        node_at[span] = nodes
        work.spans[nodes, 0], work.spans[nodes, 1] = span
        work.used[1] += 1
    work.edges[edges, HEAD] = node_at[span]
    work.edges[edges, FIRST], work.edges[edges, SECOND], work.edges[edges, RULE] = edge


@helper
def _apply(
    targets: Targets, pair: Pair, work: Workspace, node_at: Array, match: Any, rule: int
) -> None:
    """Add an edge for each way in which the rule's target side fits round its tails' spans."""
    side = targets.symbols[targets.offsets[rule] : targets.offsets[rule + 1]]
    end, head, before = len(side), match.head, work.nodes_before
    if match.first == ABSENT:
        for p in range(len(pair.target) - end + 1):
            if _reads(pair, match, side, 0, end, p):
                _add_edge(work, node_at, head, (p, p + end), (ABSENT, ABSENT, rule))
        return
    gap = other_gap = end
    for k in range(end - 1, -1, -1):
        if side[k] < 0:
            gap, other_gap = k, gap
    straight = side[gap] == ~0
    left, right = (match.first, match.second) if straight else (match.second, match.first)
    is_goal = targets.first_goal_group <= match.group < targets.first_copy_group
    for a in range(before[left], before[left + 1]):
        p, after = work.spans[a, 0] - gap, work.spans[a, 1]
        if (is_goal and p > 0) or not _reads(pair, match, side, 0, gap, p):
            continue
        if not _reads(pair, match, side, gap + 1, other_gap, after):
            continue
        q = after + other_gap - (gap + 1)
        if right == ABSENT:
            _add_edge(work, node_at, head, (p, q), (a, ABSENT, rule))
            continue
        for b in range(before[right], before[right + 1]):
            after = work.spans[b, 1]
            if work.spans[b, 0] == q and _reads(pair, match, side, other_gap + 1, end, after):
                span = p, after + end - (other_gap + 1)
                _add_edge(work, node_at, head, span, (a, b, rule) if straight else (b, a, rule))


@kernel("the biparser")
def biparse(targets: Targets, pair: Pair, work: Workspace, node_at: Array) -> tuple[int, int]:
    """Returns the number of edges, or FULL, and the root, or ABSENT. `node_at` is scratch space
    with an entry for each target span, all ABSENT."""
    _find_usable(targets, pair, work)
    work.used[0], work.used[1], head = 0, 0, ABSENT
    for k in range(len(pair.matches)):
        match = pair.matches[k]
        if match.head != head:
            head = match.head
            work.nodes_before[head] = work.used[1]
        for at in range(work.usable_range[match.group, 0], work.usable_range[match.group, 1]):
            _apply(targets, pair, work, node_at, match, widen(work.usable[at]))
        if work.used[0] > len(work.edges):
            return FULL, ABSENT
    root = node_at[0, len(pair.target)]
    return work.used[0], root if root >= work.nodes_before[head] else ABSENT


@kernel()
def trim(edges: Array, root: int, numbers: Array) -> int:
    """Move the edges that lead to `root` to the front, renumber their nodes in the same order, and
    return how many there are. Edges must come bottom-up; `numbers` is zeros, one for each node."""
    numbers[root] = 1
    for edge in range(len(edges) - 1, -1, -1):
        for column in range(FIRST, SECOND + 1):
            if numbers[edges[edge, HEAD]] and edges[edge, column] != ABSENT:
                numbers[edges[edge, column]] = 1
    nodes = size = 0
    for node in range(len(numbers)):
        numbers[node], nodes = nodes if numbers[node] else ABSENT, nodes + numbers[node]
    for edge in range(len(edges)):
        if numbers[edges[edge, HEAD]] != ABSENT:
            for column in range(RULE):
                node = edges[edge, column]
                edges[size, column] = ABSENT if node == ABSENT else numbers[node]
            edges[size, RULE] = edges[edge, RULE]
            size += 1
    return size
