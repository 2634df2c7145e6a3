"""The lattice of a sentence's translations: pruning it, and listing its best paths."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from tensorsg.arrays import Array
from tensorsg.data.corpus import Text, Vocabulary, offsets_of
from tensorsg.decoding.candidates import Candidates
from tensorsg.grammar.trie import Strings
from tensorsg.kernels.cpu.hypergraph.scheduler import schedule
from tensorsg.kernels.problem import Problem
from tensorsg.kernels.search.charts import Key, best_parts
from tensorsg.structures.arguments import check_k
from tensorsg.structures.lattice import Lattice


@dataclass(eq=False)
class PhraseLattice:
    r"""Many translations of one sentence, as the paths of a graph whose edges are phrases.

    Paths lead from node 0 to the highest node. `len(lattice)` counts the edges.

    Attributes:
        starts: `[edges]`: the node that each edge leaves.
        ends: `[edges]`: the node that it enters.
        spans: `[edges, 2]`: edge `e` translates the source words `range(*spans[e])`.
        target: A text whose sentence `e` is the words of edge `e`.
        feature_names: The name of each column of `features`.
        features: `[edges, features]`.

    Examples:
        >>> from pathlib import Path
        >>> from tensorsg.decoding.lattice_formats import read_plf
        >>> _ = Path("in.plf").write_text("((('a', -2, 1), ('the', -1, 1)), (('cat', 0, 1),))\n")
        >>> (lattice,) = read_plf("in.plf")
        >>> paths = lattice.best_paths(lattice.features @ [1.0], k=2)
        >>> [[lattice.target.sentence(edge) for edge in paths[k]] for k in range(len(paths))]
        [[['the'], ['cat']], [['a'], ['cat']]]
        >>> lattice.prune([1.0], budget=2).features.tolist()
        [[-1.0], [0.0]]
    """

    starts: Array
    ends: Array
    spans: Array
    target: Text
    feature_names: tuple[str, ...]
    features: Array

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def graph(self) -> Lattice:
        """The nodes and edges as a `Lattice` with a batch of one, for inference in torch."""
        return Lattice(torch.from_numpy(self.starts)[None], torch.from_numpy(self.ends)[None])

    def select(self, edges: Array) -> "PhraseLattice":
        """Some edges, which include a whole path, with their nodes numbered afresh."""
        nodes = np.append(self.starts[edges], self.ends[edges])
        starts, ends = np.unique(nodes, return_inverse=True)[1].reshape(2, -1)
        spans, target, features = self.spans[edges], self.target.select(edges), self.features[edges]
        return replace(
            self, starts=starts, ends=ends, spans=spans, target=target, features=features
        )

    def prune(self, weights: Array, budget: int) -> "PhraseLattice":
        """Keep at most `budget` edges: those above a threshold on the best score through each.

        `weights` has the shape `[features]`. The best path stays, even if it is over the budget.
        """
        if len(self) <= budget:
            return self
        paths = self.graph.paths(torch.from_numpy(self.features @ weights)[None])
        through = paths.max_marginals().edges[0].numpy()
        # The edges of one path have one max-marginal, but for rounding, and must go together.
        threshold = np.partition(through, -budget - 1)[-budget - 1]
        kept = through > threshold + 1e-9 * abs(through.max())
        if not kept.any():
            kept = paths.argmax().edges[0].numpy() > 0
        return self.select(np.flatnonzero(kept))

    def spell(self, paths: Strings) -> Strings:
        """The words of each path of `best_paths`, as numbers in the vocabulary of `target`."""
        words = self.target.select(paths.symbols)
        return Strings(words.ids, words.offsets[paths.offsets])

    def key(self, tensor: int) -> Key:
        """For a search in which this score tensor has the edges."""
        return Key(tensor, self.target.ids, self.target.offsets)

    def translations(self, weights: Array, k: int) -> tuple[Strings, Array]:
        """The words of the `k` best distinct paths, and their features `[path, feature]`."""
        paths = self.best_paths(self.features @ weights, k)
        return self.spell(paths), paths.reduce(np.add, self.features[paths.symbols])

    def best_paths(self, scores: Array, k: int, distinct: bool = True) -> Strings:
        """Find the `k` best paths, given `scores` of shape `[edges]`.

        Item `r` of the result is the edges of the path of rank `r`, in reading order. With
        `distinct`, no two paths have the same words.
        """
        if not len(self):
            return Strings.from_lists([[]])
        check_k(k)
        if np.shape(scores) != (len(self),):
            raise ValueError(f"scores must have shape [{len(self)}], got {list(np.shape(scores))}")
        # Each node is built from the end of the lattice, so that pre-order is reading order.
        tails = np.where(self.ends == self.ends.max(), -1, self.ends)
        heads, tails = (x.astype(np.int64)[None] for x in (self.starts, tails[:, None]))
        rows = torch.from_numpy(schedule(heads, tails, np.zeros(1, np.int64), None))
        problem = Problem(
            "hypergraph", [torch.tensor(scores, dtype=torch.float64)[None]], [rows], []
        )
        _, (found,) = best_parts(problem, k, self.key(0) if distinct else None)
        return Strings(found.entries.astype(np.int32), found.offsets)


def as_candidates(
    found: Iterable[tuple[Strings, Array]],
    vocabulary: Vocabulary,
    names: tuple[str, ...],
    weights: Array,
) -> Candidates:
    """Join each sentence's translations and their features."""
    lists = list(found)
    words = Strings.join(x for x, _ in lists)
    features = np.vstack([np.zeros((0, len(names))), *(x for _, x in lists)])
    text = Text(words.symbols, words.offsets, vocabulary)
    offsets = offsets_of([len(x) for x, _ in lists])
    return Candidates(offsets, text, features @ weights, names, features)
