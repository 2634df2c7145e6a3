"""Coarse-to-fine decoding: algorithm 1, with exact lattice parsing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from tensorsg.arrays import Array
from tensorsg.data.conllu import heads_of
from tensorsg.data.corpus import Text
from tensorsg.data.text import InputError
from tensorsg.decoding.candidates import Candidates
from tensorsg.decoding.phrase_decoder import PhraseDecoder
from tensorsg.decoding.phrase_lattice import PhraseLattice, as_candidates
from tensorsg.grammar.parser import weight_vector
from tensorsg.grammar.trie import Strings
from tensorsg.models.dmv.model import DMV
from tensorsg.models.qpdg.dependencies import Dependencies
from tensorsg.models.qpdg.features import GROUPS, NAMES, ArcFeatures
from tensorsg.models.qpdg.kbest import distinct_derivations
from tensorsg.structures.lattice_dependency import LatticeDependency

_MOST_EDGES = 5000


@dataclass(frozen=True)
class FineConfig:
    """The model that parses lattices, and its search.

    Args:
        features: Which of the groups TT, S2T and T2T it has.
        edges: Each lattice is pruned to this many.
        rank_parents: Search only the best arcs, as the paper does. It is not exact.
        alpha: With `rank_parents`, the fewest parents that an edge keeps.
        mu: The mean number.
        beta: The most.
    """

    features: tuple[str, ...] = ("TT", "S2T", "T2T")
    edges: int = 1000
    rank_parents: bool = False
    alpha: int = 100
    mu: int = 300
    beta: int = 400

    def __post_init__(self) -> None:
        if not set(self.features) <= set(GROUPS):
            raise InputError(f"features must be among {', '.join(GROUPS)}, got {self.features}")
        if not 1 <= self.edges <= _MOST_EDGES:
            raise InputError(f"edges must be from 1 to {_MOST_EDGES}, got {self.edges}")
        if not 0 <= self.alpha <= self.mu <= self.beta:
            raise InputError("parent ranking needs 0 <= alpha <= mu <= beta")


def ranked_parents(lattice: PhraseLattice, arcs: Array, config: FineConfig) -> Array:
    """Pass 2: which `arcs[head, child]` join edges that share a path, and rank high enough."""
    reaches = lattice.graph.all_pairs(torch.zeros(1, len(lattice)))[0].isfinite().numpy()
    precedes = reaches[lattice.ends][:, lattice.starts]
    possible = precedes | precedes.T
    order = np.argsort(np.where(possible, -arcs, np.inf), 0, kind="stable")
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, np.arange(len(arcs))[:, None], 0)
    kept = possible & (ranks < config.alpha)
    others = np.flatnonzero(possible & ~kept & (ranks < config.beta))
    room = config.mu * len(arcs) - np.count_nonzero(kept)
    kept.flat[others[np.argsort(-arcs.flat[others], kind="stable")[:room]]] = True
    return kept


class Derivations(NamedTuple):
    """Paths, best first. `heads` has the head of each of their edges, as an edge; -1 for a root."""

    paths: Strings
    heads: Array
    features: Array  # [path, the lattice's features and then all 23]


def parse_lattice(
    lattice: PhraseLattice, features: ArcFeatures, weights: Array, config: FineConfig, k: int = 1
) -> Derivations:
    """Passes 2 and 3: the `k` best translations, each with its best path and tree."""
    edges = lattice.features @ weights[: -len(NAMES)]
    arcs, roots = features.scores(weights[-len(NAMES) :])

    def parse(allowed: Array) -> tuple[Strings, Array]:
        scores = [torch.from_numpy(x)[None] for x in (allowed, roots, edges)]
        joint = LatticeDependency(lattice.graph, scores[0], scores[1], scores[2])
        return distinct_derivations(joint, lattice, k)

    if config.rank_parents:
        paths, heads = parse(np.where(ranked_parents(lattice, arcs, config), arcs, -math.inf))
    if not config.rank_parents or not len(paths):  # ranking may leave no tree
        paths, heads = parse(arcs)
    by_edge = np.hstack([lattice.features[paths.symbols], features.values(heads, paths.symbols)])
    return Derivations(paths, heads, paths.reduce(np.add, by_edge))


@dataclass(frozen=True, eq=False)
class Decoder:
    """`coarse` decodes and prunes under its own weights, whatever the fine model's are."""

    coarse: PhraseDecoder
    coarse_weights: Mapping[str, float]
    dependencies: Dependencies
    config: FineConfig
    source_parser: DMV | None = None

    @property
    def feature_names(self) -> tuple[str, ...]:
        own = (name for group in GROUPS if group in self.config.features for name in GROUPS[group])
        return *self.coarse.feature_names, *own

    def prepare(self, text: Text) -> "Lattices":
        """Pass 1."""
        options = self.coarse.prepare(text)
        weights = weight_vector(self.coarse_weights, self.coarse.feature_names)
        found = [x.prune(weights, self.config.edges) for x in options.lattices(self.coarse_weights)]
        return Lattices(self, text, found)

    def decode(self, text: Text, weights: Mapping[str, float], k: int = 1) -> Candidates:
        return self.prepare(text).decode(weights, k)


class Lattices:
    """The pruned lattices of a text, to parse under any weights."""

    def __init__(self, decoder: Decoder, text: Text, lattices: list[PhraseLattice]) -> None:
        self.decoder, self.lattices = decoder, lattices
        self.names = (*decoder.coarse.feature_names, *NAMES)
        parser = decoder.source_parser
        heads = heads_of(parser.parse(text) if parser else text)
        self.trees = None if heads is None else Strings(heads, text.offsets)

    def derivations(self, sentence: int, weights: Mapping[str, float], k: int = 1) -> Derivations:
        lattice = self.lattices[sentence]
        if not len(lattice):
            empty = Strings.from_lists([[]])
            return Derivations(empty, empty.symbols, np.zeros((1, len(self.names))))
        tree = None if self.trees is None else self.trees[sentence]
        features = ArcFeatures.of(lattice, self.decoder.dependencies, tree)
        vector = weight_vector(weights, self.names)
        return parse_lattice(lattice, features, vector, self.decoder.config, k)

    def decode(self, weights: Mapping[str, float], k: int = 1) -> Candidates:
        names = self.decoder.feature_names
        vector, columns = weight_vector(weights, names), [self.names.index(x) for x in names]
        found, vocabulary = [], self.decoder.coarse.table.target_words
        for sentence, lattice in enumerate(self.lattices):
            paths, _, features = self.derivations(sentence, weights, k)
            found.append((lattice.spell(paths), features[:, columns]))
            vocabulary = lattice.target.vocabulary
        return as_candidates(found, vocabulary, names, vector)
