"""Weights for grammars and tables that other tools made."""

import math
from collections.abc import Iterable, Mapping, Sequence

from tensorsg.data.text import InputError, PathLike, display_name, warn
from tensorsg.grammar.cdec import read_weights

_LN_10 = math.log(10)
_CDEC_UNITS = {"LanguageModel": 1 / _LN_10, "WordPenalty": -1 / _LN_10}
"""What cdec counts where the decoders here count 1."""
_FORBIDDING = 1e9
"""Stands for an infinite weight, which times a feature of 0 would be NaN."""

EXTRACTOR_WEIGHTS = {
    "EgivenFCoherent": -0.9,
    "MaxLexEgivenF": -0.45,
    "MaxLexFgivenE": -0.7,
    "SampleCountF": 0.0,
    "CountEF": 0.0,
    "IsSingletonF": 0.0,
    "IsSingletonFE": -0.5,
}
"""Starting weights for what cdec's extractor writes. The first three are -log10 probabilities."""


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def cdec_weights(
    path: PathLike, names: Sequence[str], encoding: str | None = None
) -> dict[str, float]:
    """The weights in a cdec file for the features `names`, in the units of the decoders here."""
    given = read_weights(path, encoding)
    if not given.keys() & set(names):
        raise InputError(f"{display_name(path)} weighs none of the features {_listed(names)}")
    if unused := [name for name, weight in given.items() if weight and name not in names]:
        warn(
            f"{display_name(path)} weighs {_listed(unused)}, which neither the grammar nor the "
            "decoder has; check the names, or tune without them by --dev"
        )
    finite = {x: min(max(given[x], -_FORBIDDING), _FORBIDDING) for x in names if x in given}
    return {name: weight * _CDEC_UNITS.get(name, 1) for name, weight in finite.items()}


def warn_of_unweighted(names: Iterable[str], weights: Mapping[str, float], path: PathLike) -> None:
    """`names` are the features of the file `path`. A weight of 0 is a choice, and is let be."""
    if missing := [name for name in names if name not in weights]:
        warn(
            f"no weight for {_listed(missing)} in {display_name(path)}, so they count for nothing; "
            "give them `weights` in --config, or tune with --dev"
        )
