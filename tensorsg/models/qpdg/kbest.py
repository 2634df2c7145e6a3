"""The best derivations of a `LatticeDependency` that have distinct words.

The next best derivations are mostly other trees over the same words, which are no use in tuning.
"""

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import offsets_of
from tensorsg.decoding.phrase_lattice import PhraseLattice
from tensorsg.grammar.trie import Strings
from tensorsg.kernels.dependency import ARCS, EDGES
from tensorsg.kernels.search.charts import best_parts
from tensorsg.structures.lattice_dependency import LatticeDependency

_ROOM = 8_000_000
"""The most candidates that a search may hold, which is 0.7 GB."""


def distinct_derivations(
    joint: LatticeDependency, lattice: PhraseLattice, k: int
) -> tuple[Strings, Array]:
    """The paths of the best `k`, best first, and the head of each of their edges; -1 for a root.

    There are fewer if the lattice has no more, or if the search runs out of room.
    """
    _, (found,) = best_parts(joint._problem(), k, lattice.key(EDGES), _ROOM)
    ranks = np.repeat(np.arange(len(found.scores)), np.diff(found.offsets))
    heads, children = np.divmod(found.entries, len(lattice))
    heads[found.tensors != ARCS] = -1
    links = np.flatnonzero(found.tensors != EDGES)  # an arc or a root for each edge of a path
    links = links[np.lexsort((lattice.starts[children[links]], ranks[links]))]
    paths = Strings(children[links].astype(np.int32), offsets_of(np.bincount(ranks[links])))
    return paths, heads[links].astype(np.int32)
