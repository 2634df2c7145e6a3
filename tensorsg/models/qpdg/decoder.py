"""Coarse-to-fine decoding: algorithm 1, with exact lattice parsing."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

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
from tensorsg.models.hardware import Hardware
from tensorsg.models.qpdg.dependencies import Dependencies
from tensorsg.models.qpdg.features import GROUPS, NAMES, ArcFeatures
from tensorsg.models.qpdg.parsing import Scores, parse
from tensorsg.models.workers import built_ahead

_MOST_EDGES = 5000
_PAIRS_AT_ONCE = 2**25
"""Pairs of edges in a batch for a GPU, which takes about 100 bytes for each."""
ON_CPU = Hardware("cpu")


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


class Derivations(NamedTuple):
    """Paths, best first. `heads` has the head of each of their edges, as an edge; -1 for a root."""

    paths: Strings
    heads: Array
    features: Array  # [path, the lattice's features and then all 23]


class _Scored(NamedTuple):
    """What DataLoader workers make of a sentence's lattice."""

    sentence: int
    features: ArcFeatures
    every: Scores
    kept: Scores


@dataclass(frozen=True, eq=False)
class Decoder:
    """`coarse` decodes and prunes under its own weights, whatever the fine model's are."""

    coarse: PhraseDecoder
    coarse_weights: Mapping[str, float]
    dependencies: Dependencies
    config: FineConfig
    source_parser: DMV | None = None
    hardware: Hardware = ON_CPU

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

    def _scored(self, weights: Array, batch: Sequence[int]) -> list[_Scored]:
        config, found = self.decoder.config, []
        for sentence in batch:
            lattice = self.lattices[sentence]
            tree = None if self.trees is None else self.trees[sentence]
            features = ArcFeatures.of(lattice, self.decoder.dependencies, tree)
            every = kept = features.scores(lattice, weights)
            if config.rank_parents:
                kept = every.ranked(config.alpha, config.mu, config.beta)
            found.append(_Scored(sentence, features, every, kept))
        return found

    def derivations(self, weights: Mapping[str, float], k: int = 1) -> Iterator[Derivations]:
        """Each sentence's `k` best translations, each with its best path and tree.

        A GPU finds the best one. The search for more is sequential, and needs the chart beside it,
        so that stays on the CPU.
        """
        hardware, sentences = self.decoder.hardware, range(len(self.lattices))
        device, size = None, 1
        if k == 1 and hardware.kind() == "cuda":
            device, size = hardware.device(), _PAIRS_AT_ONCE // self.decoder.config.edges**2
        score = partial(self._scored, weight_vector(weights, self.names))
        batches = [sentences[at : at + size] for at in sentences[::size]]
        for batch in built_ahead(score, batches, hardware.worker_count()):
            lattices = [self.lattices[x.sentence] for x in batch]
            found = parse(lattices, [x.kept for x in batch], k, device)
            for lattice, scored, (paths, heads) in zip(lattices, batch, found, strict=True):
                if not len(heads):  # ranking may leave no tree
                    ((paths, heads),) = parse([lattice], [scored.every], k, None)
                by_arc = scored.features.values(heads, paths.symbols)
                by_edge = np.hstack([lattice.features[paths.symbols], by_arc])
                yield Derivations(paths, heads, paths.reduce(np.add, by_edge))

    def decode(self, weights: Mapping[str, float], k: int = 1) -> Candidates:
        names = self.decoder.feature_names
        vector, columns = weight_vector(weights, names), [self.names.index(x) for x in names]
        if self.decoder.config.features:
            both = zip(self.lattices, self.derivations(weights, k), strict=True)
            found = [(x.spell(best.paths), best.features[:, columns]) for x, best in both]
        else:  # all of a path's trees score the same
            found = [x.translations(vector, k) for x in self.lattices]
        known = self.decoder.coarse.table.target_words
        vocabulary = self.lattices[0].target.vocabulary if self.lattices else known
        return as_candidates(found, vocabulary, names, vector)
