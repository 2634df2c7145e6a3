"""Unsupervised discriminative induction of a synchronous grammar (Xiao et al. 2012).

The names load on first use, so that translating does not import torch and Lightning.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tensorsg.models.udsgi.features import Edges, Features  # noqa: F401
    from tensorsg.models.udsgi.lexicon import Lexicon  # noqa: F401
    from tensorsg.models.udsgi.module import UDSGI  # noqa: F401

_HOMES = {
    "BiparserConfig": "biparser",
    "Config": "recipe",
    "Edges": "features",
    "Features": "features",
    "Lexicon": "lexicon",
    "TrainingConfig": "module",
    "Translator": "translation",
    "UDSGI": "module",
    "oracle_translations": "oracle",
    "statistics": "translation",
    "train": "recipe",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
