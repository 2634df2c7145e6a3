"""What the aligner's compiled loops trust about a saved model's arrays."""

from collections.abc import Mapping

import numpy as np

from tensorsg.models.aligner.directional import JUMPS
from tensorsg.models.aligner.features import Weights
from tensorsg.models.aligner.lexicon import LIKENESSES
from tensorsg.models.aligner.words import BANDS


def check_arrays(arrays: Mapping[str, np.ndarray], shapes: Weights | None) -> None:
    """Raise `KeyError` for an array that is missing, and `ValueError` for one that does not fit.

    `shapes` has those of the ITG's weights, if there are any.
    """

    def require(name: str, dtype: type, *shape: int, least: float = -np.inf) -> np.ndarray:
        x = arrays[name]
        if (x.dtype, x.shape) != (dtype, shape) or not (np.isfinite(x) & (x >= least)).all():
            raise ValueError(f"{name} has the wrong type, shape or values")
        return x

    entries = arrays["lexicon.keys"].size
    require("lexicon.keys", np.int64, entries, least=1)
    require("lexicon.counts", np.float32, entries, 1, least=0)
    if "known.keys" in arrays:
        known = require("known.keys", np.int64, arrays["known.keys"].size, least=1)
        require("known.strengths", np.float32, len(known), 1, least=0)
    require("hmm.by_likeness", np.float64, LIKENESSES, least=0)
    require("hmm.by_bands", np.float64, BANDS**2, least=0)
    require("hmm.transliteration", np.uint8, 256)
    require("hmm.tokens", np.float64, 2, least=0)
    require("hmm.unlinked", np.float64, 2, least=0)
    for side in ("source", "target"):
        words = arrays[f"{side}.units"].size
        units = require(f"{side}.units", np.int64, words)
        if units[-1:].tolist() != [2**31] or (units[1:] <= units[:-1]).any():
            raise ValueError(f"{side}.units must rise, up to the entry for unseen words")
        require(f"{side}.frequencies", np.int64, words, least=1)
        require(f"{side}.opens", np.float32, words)
        require(f"{side}.closes", np.float32, words)
        classes = int(require(f"{side}.classes", np.int64, words, least=0).max()) + 1
        require(f"hmm.{side}_jumps", np.float64, classes, JUMPS, least=0)
        if shapes is not None:
            require(f"itg.{side}_roles", np.float32, classes, 4)
    for name in ("cells", "words", "nodes") if shapes is not None else ():
        require(f"itg.{name}", np.float32, *getattr(shapes, name).shape)
