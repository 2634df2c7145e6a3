"""The features of the log-linear ITG, and their weights before it has seen a corpus."""

from typing import Any, NamedTuple

import numpy as np

from tensorsg.models.aligner.agreement import SIMILARITY, Agreement, Evidence, Reader
from tensorsg.models.aligner.lexicon import Chunk
from tensorsg.models.aligner.pieces import Pieces, cut

# A block links one *host* word with a run of words on the other side. One word of the run is its
# head, and has the score of a link. The others *lean* on the next word or on the previous one.
LINK, NEXT, PREVIOUS, HOST = range(4)

# The weights were fitted once, on XL-WA's development sets, by `recipes/aligner/fit_defaults.py`.
CELL_FEATURES = {  # in a link; where the target word leans (mirrored where the source word does)
    "log forward": (0.2, -0.3),
    "log backward": (0.2, 0.4),
    "forward": (0.2, 0.9),
    "backward": (0.2, 0.6),
    "agreed": (-0.1, 0.5),
    "lexicon": (1.0, 0.9),
    "whole word": (1.0, -0.4),
    "affixes": (0.6, 0.0),
    "spelling": (0.2, -0.5),
    "off diagonal": (-0.3, 0.0),
    "straight neighbours": (0.6, 0.5),
    "inverted neighbours": (1.0, 1.2),
    "frequency gap": (-0.2, -0.3),
    "length gap": (-0.4, 0.4),
    "one is punctuation": (-0.6, -0.7),
}
WORD_FEATURES = {  # by role
    "bias": (0.3, -0.2, 0.1, -0.2),
    "unlinked": (0.1, -0.1, 0.6, -0.2),
    "frequency": (-0.2, 0.4, -0.6, -1.3),
    "punctuation": (-0.5, -1.9, 0.3, -0.4),
    "opens": (0.3, 0.4, -0.8, -0.3),
    "closes": (-0.2, -1.0, 1.3, -0.1),
    "length": (-0.1, -0.5, -1.5, 0.6),
    "linked here": (0.0, -0.7, -1.1, -0.5),
}
NODE_FEATURES = {"inverted": 0.0, "crossing links": -0.2, "unmatched punctuation": -0.1}

MIRRORED = [1, 0, 3, 2, *range(4, len(CELL_FEATURES))]
"""The cell features with the two sides exchanged."""
ALONE = len(CELL_FEATURES)
"""With an encoder, a network adds four cell features from here on: the log odds of a link that is
decided by itself, and then the three scores of `Weights.cells`."""
AGREED, PUNCTUATION = list(CELL_FEATURES).index("agreed"), list(WORD_FEATURES).index("punctuation")


class Weights(NamedTuple):
    """Arrays or tensors."""

    cells: Any
    """`[cell features, 3]`: in a link, where the target word leans, where the source word does."""
    words: Any
    """`[2 sides, word features, 4 roles]`"""
    nodes: Any
    """`[node features]`, or empty if nodes have no scores."""
    source_roles: Any
    """`[classes, 4 roles]`: what each common word adds to its features' scores."""
    target_roles: Any

    @classmethod
    def default(cls) -> "Weights":
        """With no classes yet."""
        link, lean = np.array(list(CELL_FEATURES.values())).T
        groups = (
            np.stack([link, lean, lean[MIRRORED]], 1),
            [list(WORD_FEATURES.values())] * 2,
            list(NODE_FEATURES.values()),
            np.zeros((0, 4)),
            np.zeros((0, 4)),
        )
        return cls(*(np.array(x, np.float32) for x in groups))

    def with_classes(self, agreement: Agreement) -> "Weights":
        """With roles of 0."""
        source, target = (np.zeros((x.class_count, 4), np.float32) for x in agreement.censuses)
        return self._replace(source_roles=source, target_roles=target)

    def guided(self) -> "Weights":
        """For use with an encoder. Its network has weighed the features, so only the roles stay."""
        cells = np.eye(ALONE + 4, 3, -ALONE - 1, dtype=np.float32)
        return self._replace(cells=cells, words=np.zeros_like(self.words), nodes=self.nodes[:0])


class Features(NamedTuple):
    """Of a chunk. Pairs of values are (source, target)."""

    chunk: Chunk
    pieces: Pieces
    cells: Any
    """`[cells, cell features]`: an array, or with an encoder a tensor."""
    words: list[np.ndarray]
    """`[tokens, word features]`"""
    classes: list[np.ndarray]
    rarity: list[np.ndarray]
    """`[tokens]`: 1 / sqrt(frequency), which tells a network how far to trust the lexicon."""

    @classmethod
    def of(cls, reader: Reader, evidence: Evidence) -> "Features":
        chunk, cells, agreed = evidence.chunk, evidence.cells, evidence.agreed()
        every = np.arange(len(agreed))
        k, i, p = chunk.locate(every)
        n, m = np.diff(chunk.source_offsets)[k], np.diff(chunk.target_offsets)[k]
        tokens = chunk.source_offsets[k] + i, chunk.target_offsets[k] + p
        ids = chunk.source, chunk.target
        words = [
            _word_features(reader, side, x, np.bincount(tokens[side], agreed, len(x)))
            for side, x in enumerate(ids)
        ]

        def neighbour(down: int, right: int) -> np.ndarray:
            inside = (i + down >= 0) & (i + down < n) & (p + right >= 0) & (p + right < m)
            return agreed.take(every + down * m + right, mode="clip") * inside

        def gap(name: str) -> np.ndarray:
            return abs(words[0][name][tokens[0]] - words[1][name][tokens[1]])

        corners = 1.0 * (i + p == 0) + (i + p == n + m - 2)
        columns = {
            "log forward": np.log(evidence.forward + 1e-3) / 4 + 1,
            "log backward": np.log(evidence.backward + 1e-3) / 4 + 1,
            "forward": evidence.forward,
            "backward": evidence.backward,
            "agreed": agreed,
            "lexicon": np.log(cells.forward * cells.backward) / 8,
            "whole word": np.sqrt(cells.whole),
            "affixes": np.sqrt(cells.partial),
            "spelling": SIMILARITY[cells.likeness] / 4,
            "off diagonal": abs((i + 0.5) / n - (p + 0.5) / m),
            "straight neighbours": neighbour(-1, -1) + neighbour(1, 1) + corners,
            "inverted neighbours": neighbour(-1, 1) + neighbour(1, -1),
            "frequency gap": gap("frequency"),
            "length gap": gap("length"),
            "one is punctuation": gap("punctuation"),
        }
        return cls(
            chunk,
            cut(chunk, evidence.mean()),
            np.stack([columns[name] for name in CELL_FEATURES], 1, dtype=np.float32),
            [np.stack([x[name] for name in WORD_FEATURES], 1, dtype=np.float32) for x in words],
            [reader.words[side].classes[x] for side, x in enumerate(ids)],
            [reader.words[side].rarity[x] for side, x in enumerate(ids)],
        )


def _word_features(
    reader: Reader, side: int, ids: np.ndarray, linked: np.ndarray
) -> dict[str, np.ndarray]:
    words, census = reader.words[side], reader.censuses[side]
    tokens = max(reader.model.parameters.tokens[side], 2000)
    return {
        "bias": np.ones(len(ids)),
        "unlinked": words.unlinked[ids],
        "frequency": np.log1p(2000 * census.frequencies[ids] / tokens) / 4,
        "punctuation": 1.0 * reader.spellings[side].is_punctuation[ids],
        "opens": census.opens[ids].clip(-3, 3) / 3,
        "closes": census.closes[ids].clip(-3, 3) / 3,
        "length": np.log(np.maximum(words.sizes[ids], 1)) / 2,
        "linked here": np.minimum(linked, 1),
    }
