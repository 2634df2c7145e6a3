"""What the compiled loops trust about a saved model's arrays."""

from collections.abc import Mapping

import numpy as np

from tensorsg.arrays import Array
from tensorsg.models.sccm.restaurants import Counts
from tensorsg.models.sccm.strings import CONSTITUENT, KINDS, WIDTHS


def check_arrays(arrays: Mapping[str, Array], vocabularies: list[int]) -> None:
    """Raise `KeyError` for an array that is missing, and `ValueError` for one that does not fit."""
    pairs, links = arrays["has_tree"].size, arrays["pairs"].size // 2
    layout: dict[str, tuple[type, tuple[int, ...]]] = {
        "has_tree": (np.bool_, (pairs,)),
        "pairs": (np.int32, (links, 2)),
        "totals": (np.int64, (len(KINDS), 2)),
        "d": (np.float64, (2,)),
        "theta": (np.float64, (2,)),
        "tau": (np.float64, (3, 2)),
        "base": (np.float64, (3, WIDTHS**2)),
    }
    for kind, name in [*zip(KINDS, Counts._fields, strict=False), (CONSTITUENT, "tables")]:
        outcomes = arrays[f"keys.{kind}"].size
        layout |= {f"keys.{kind}": (np.int64, (outcomes,)), name: (np.int32, (outcomes, 2))}
    ends = {"offsets": links}
    for side, words in enumerate(vocabularies):
        tokens = ends[f"offsets.{side}"] = arrays[f"words.{side}"].size
        layout |= dict.fromkeys([f"words.{side}", f"tags.{side}"], (np.int64, (tokens,)))
        layout[f"classes.{side}"] = np.int32, (words,)
    layout |= dict.fromkeys(ends, (np.int64, (pairs + 1,)))
    for name, expected in layout.items():
        if (arrays[name].dtype, arrays[name].shape) != expected:
            raise ValueError(f"{name} has the wrong type or shape")
    for name, end in ends.items():
        offsets = arrays[name]
        if (offsets[0], offsets[-1]) != (0, end) or (offsets[1:] < offsets[:-1]).any():
            raise ValueError(f"{name} must rise from 0 to {end}")
