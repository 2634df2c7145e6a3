"""Unsupervised discriminative induction of a synchronous grammar (Xiao et al. 2012).

The paper in the code:

- equations 1 to 3: `Hypergraphs.loss`
- equations 4 and 5, and algorithm 1: `evidence`, `update` and `eta` in module.py
- equation 6: `RuleCache.neighbours` and `hypergraphs`. G' is the `RuleCache`.
- equation 7 and algorithm 2: cubes.py. Viterbi pruning is `Forest.max_marginals`, in biparser.py.
- equations 8 and 9: `multiply` and `future_cost` in points.py
- section 5: features.py
- Dense, Dense+Sparse and table 1: translation.py. Table 2: oracle.py.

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
