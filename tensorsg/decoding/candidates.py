"""What decoders give and tuners take."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorsg.data.corpus import Text
from tensorsg.grammar.trie import Strings


class Translation(NamedTuple):
    """One translation of a sentence.

    Attributes:
        words: Its tokens.
        score: The weighted sum of its features; higher is better.
        features: Each feature's total over its derivation.
    """

    words: list[str]
    score: float
    features: dict[str, float]


@dataclass(eq=False)
class Candidates:
    """The k-best translations of several sentences, as decoders give them and `tune` takes them.

    Each translation is a row. `len(candidates)` counts the sentences, `candidates[k]` is a list of
    sentence `k`'s `Translation`s, best first, and iteration gives each such list in turn.

    Attributes:
        offsets: `[sentences + 1]`: sentence `k` has the rows from `offsets[k]` to `offsets[k + 1]`.
        text: The words of each row.
        scores: `[rows]`.
        feature_names: The name of each column of `features`.
        features: `[rows, features]`.
        rules: From `Decoder`, `rules[row]` is the parser's numbers for the rules of that
            derivation, from the top down and in target order. Other decoders leave it None.

    Examples:
        >>> import numpy as np
        >>> from tensorsg.data.corpus import Text
        >>> from tensorsg.decoding.candidates import Candidates
        >>> text = Text.from_sentences([["cat"], ["puss"], ["dog"]])
        >>> scores = np.array([-1.0, -2.0, -1.0])
        >>> found = Candidates(np.array([0, 2, 3]), text, scores, ("LogP",), scores[:, None])
        >>> found.best(), found[0][1]
        (['cat', 'dog'], Translation(words=['puss'], score=-2.0, features={'LogP': -2.0}))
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
