"""BiParse(s, t): the synchronous hypergraph of a pair, and the rules that it discovers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from tensorsg.arrays import Array
from tensorsg.data.text import InputError
from tensorsg.grammar.forests import RuleForests
from tensorsg.models.udsgi.cubes import EDGE, Chart, Limits, biparse
from tensorsg.models.udsgi.features import boundary_scores
from tensorsg.models.udsgi.lexicon import Lexicon, cell_keys
from tensorsg.models.udsgi.points import LONGEST, Pair
from tensorsg.models.udsgi.rules import MAX_SOURCE, RULE_RECORD
from tensorsg.models.udsgi.weights import DENSE_KEYS, SparseVector

_MOST_ROOM = 2**22


@dataclass(frozen=True)
class BiparserConfig:
    """The beams of section 4.4.

    Args:
        edges: Edges built from each cube.
        conflicts: Conflicting points that the search of a cube may pass through, at first.
        retries: How often an unreached pair is tried again, each time with 3 times the conflicts.
        nodes: Nodes kept for each source span, and alignments for each source word.
        max_symbols: Words and nonterminals on a rule's source side.
        p: Viterbi pruning keeps the derivations within this of the best score.
        span_edges: Edges built from all the cubes of a source span, k of section 4.2.
        threshold: A span's edges are within this of its best, by S(e).
    """

    edges: int = 30
    conflicts: int = 3
    retries: int = 3
    nodes: int = 10
    max_symbols: int = 5
    p: float = 4.0
    span_edges: int = 50
    threshold: float = 6.0

    def __post_init__(self) -> None:
        for name in ("edges", "conflicts", "nodes", "span_edges"):
            if not 1 <= getattr(self, name) < 2**31:
                raise InputError(f"{name} must be from 1 to 2^31 - 1, got {getattr(self, name)}")
        if not 0 <= self.retries <= 10:
            raise InputError(f"retries must be from 0 to 10, got {self.retries}")
        if not 2 <= self.max_symbols <= MAX_SOURCE:
            raise InputError(f"max_symbols must be from 2 to {MAX_SOURCE}, got {self.max_symbols}")
        if not (self.p >= 0 and self.threshold >= 0):
            raise InputError(f"p and threshold must be at least 0, got {self.p}, {self.threshold}")


class Biparse(NamedTuple):
    """`EDGE` records bottom-up, and a `RULE_RECORD` for each; none if the pair is unreachable."""

    edges: Array
    rules: Array


def _pruned(parses: Sequence[Biparse], p: float) -> list[Biparse]:
    """Without the edges that are in no derivation within `p` of the best (Huang 2008)."""
    edges = np.concatenate([x.edges for x in parses])
    ends = np.cumsum([len(x.edges) for x in parses])
    rows = np.stack([edges["head"], edges["first"], edges["second"], np.arange(len(edges))], 1)
    scores = torch.from_numpy(np.append(edges["score"], 0.0))  # padding reads one
    through = RuleForests.from_edges(np.split(rows, ends[:-1])).forest(scores).max_marginals()[0]
    kept = (through > through.amax(1, keepdim=True) - p - 1e-9).numpy()
    return [
        Biparse(*(x[own[: len(x)]] for x in parse)) for parse, own in zip(parses, kept, strict=True)
    ]


def _best_outside(scores: Array) -> Array:
    """`[start, end, column]`: the best of the rows outside a span, and of the last row, NULL."""
    rows, null = scores[:-1], scores[-1:]
    before = np.maximum.accumulate(np.concatenate([null, rows]))
    after = np.maximum.accumulate(np.concatenate([null, rows[::-1]]))[::-1]
    return np.maximum(before[:, None], after)


def _sums_before(best: Array) -> Array:
    sums = np.zeros((*best.shape[:2], best.shape[2] + 1))
    np.cumsum(best, 2, out=sums[..., 1:])
    return sums


def scored_pair(s: Array, t: Array, lexicon: Lexicon, weights: SparseVector) -> Pair:
    """All that the search needs to know of the model."""
    keys = cell_keys(s, t)
    (e_given_f, f_given_e), word_pairs = lexicon.probabilities(keys), weights[keys]
    lambda_e, lambda_f, lambda_length, lambda_extra = weights[DENSE_KEYS].tolist()
    log_e_given_f, positions = np.log(e_given_f), np.arange(len(s) + 1)
    # S(s_g, t_h) of equation 9. Each of its sums takes one lexical weight, and half a pair's.
    for_source = _best_outside((lambda_f * np.log(f_given_e) + word_pairs / 2)[:-1].T)
    explains = (lambda_e * log_e_given_f + word_pairs / 2 + lambda_length)[:, :-1]
    for_target = _best_outside(explains)
    gains = (explains + word_pairs[:, :-1] / 2)[:-1] - for_target[positions[:-1], positions[1:]]
    return Pair(
        np.array(s, np.int64),
        np.array(t, np.int64),
        e_given_f,
        log_e_given_f,
        f_given_e,
        word_pairs,
        np.ascontiguousarray(gains),
        for_source[0, 0].copy(),
        _sums_before(for_source),
        _sums_before(for_target),
        boundary_scores(weights, s, positions[:, None], positions),
        lambda_e,
        lambda_f,
        lambda_length,
        lambda_extra,
        weights.table,
        weights.scale,
    )


class Biparser:
    """Takes word numbers, as in the bitext that the lexicon was counted on."""

    def __init__(self, lexicon: Lexicon, config: BiparserConfig | None = None) -> None:
        self.lexicon, config = lexicon, config or BiparserConfig()
        beams = config.edges, config.conflicts, config.nodes, config.max_symbols
        self._limits = Limits(*beams, float(config.p), config.span_edges, float(config.threshold))
        self._retries, self._chart = config.retries, Chart.make(1024)

    def __call__(self, s: Array, t: Array, weights: SparseVector) -> Biparse:
        return self.batch([(s, t)], weights)[0]

    def batch(self, pairs: Iterable[tuple[Array, Array]], weights: SparseVector) -> list[Biparse]:
        parses = [self._unpruned(s, t, weights) for s, t in pairs]
        return _pruned(parses, self._limits.p) if parses else []

    def _unpruned(self, s: Array, t: Array, weights: SparseVector) -> Biparse:
        if max(len(s), len(t)) > LONGEST:
            raise InputError(f"the biparser takes {LONGEST} words, not {len(s)} and {len(t)}")
        if not len(s) or not len(t):
            return Biparse(np.zeros(0, EDGE), np.zeros(0, RULE_RECORD))
        pair = scored_pair(s, t, self.lexicon, weights)
        for retry in range(self._retries + 1):
            limits = self._limits._replace(conflicts=3**retry * self._limits.conflicts)
            if len((found := self._search(pair, limits)).edges):
                break
        return found

    def _search(self, pair: Pair, limits: Limits) -> Biparse:
        while True:
            fits, edges, rules = biparse(pair, self._chart, limits)
            if fits:
                return Biparse(edges, rules)
            if (room := 4 * len(self._chart.points)) > _MOST_ROOM:
                self._chart = Chart.make(1024)
                raise InputError(
                    f"a sentence of {len(pair.s)} words needs over {_MOST_ROOM:,} edges; "
                    "lower the biparser's edges, nodes or p"
                )
            self._chart = Chart.make(room)
