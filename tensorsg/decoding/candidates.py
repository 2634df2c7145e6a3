"""What decoders give and tuners take."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorsg.data.corpus import Text
from tensorsg.grammar.trie import Strings


class Translation(NamedTuple):
    words: list[str]
    score: float
    features: dict[str, float]


@dataclass(eq=False)
class Candidates:
    """Sentence `k`'s translations are the rows from `offsets[k]` to `offsets[k + 1]`, best first.

    `rules` has each row's derivation, from the top down and in target order.
    """

    offsets: NDArray[np.int64]
    text: Text
    scores: NDArray[np.float64]
    feature_names: tuple[str, ...]
    features: NDArray[np.float64]
    rules: Strings | None = None

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, k: int) -> list[Translation]:
        k = range(len(self))[k]
        return [
            Translation(
                self.text.sentence(row),
                float(self.scores[row]),
                dict(zip(self.feature_names, self.features[row].tolist(), strict=True)),
            )
            for row in range(self.offsets[k], self.offsets[k + 1])
        ]

    def __iter__(self) -> Iterator[list[Translation]]:
        return map(self.__getitem__, range(len(self)))

    def best(self) -> list[str]:
        """Each sentence's best translation as a line; an empty one if it has none."""
        rows = zip(self.offsets[:-1].tolist(), self.offsets[1:].tolist(), strict=True)
        return [" ".join(self.text.sentence(row)) if row < end else "" for row, end in rows]
