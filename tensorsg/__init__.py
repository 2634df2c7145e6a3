"""Exact inference for synchronous grammars, as batched PyTorch operations.

Examples assume `import torch` and `import tensorsg as sg`, and import whatever else they need.
Names load on first use, so that the command line starts without importing torch.

`Float[B, n, m]` is a floating-point tensor of that shape, and `Int` and `Bool` are read alike. An
axis with a star may be left out.

| axis | counts |
|---|---|
| `B` | the items of a batch |
| `n`, `m` | the words of the source and of the target, padding included |
| `La`, `Lc` | the words of the longest source phrase and target phrase |
| `N`, `P` | nonterminals and preterminals |
| `S` | listed bispans |
| `E`, `V`, `L` | edges, nodes and arc labels |
| `*samples` | any number of leading axes, such as those of `sample` and `topk` |

`Structure`, `Synchronous`, `Graph` and the structures' `Grammar` are base classes. They are listed
for the methods that they pass on, and are not meant to be imported.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tensorsg import ops, plot, semirings
    from tensorsg.data.projection import project_spans
    from tensorsg.models.aligner import Aligner
    from tensorsg.structures.bispan_tree import BispanTree
    from tensorsg.structures.bispans import Bispans
    from tensorsg.structures.forest import Forest
    from tensorsg.structures.fstg import FSTG
    from tensorsg.structures.hypergraph import Hypergraph
    from tensorsg.structures.itg import ITG
    from tensorsg.structures.itg_alignment import ITGAlignment
    from tensorsg.structures.lattice import Lattice
    from tensorsg.structures.lattice_dependency import LatticeDependency
    from tensorsg.structures.ltg import LTG
    from tensorsg.structures.trees import Tree

__version__ = "0.1.0"
__all__ = [
    "FSTG",
    "ITG",
    "LTG",
    "Aligner",
    "BispanTree",
    "Bispans",
    "Forest",
    "Hypergraph",
    "ITGAlignment",
    "Lattice",
    "LatticeDependency",
    "Tree",
    "ops",
    "plot",
    "project_spans",
    "semirings",
]

_HOMES = {
    "Aligner": "models.aligner",
    "BispanTree": "structures.bispan_tree",
    "Bispans": "structures.bispans",
    "FSTG": "structures.fstg",
    "Forest": "structures.forest",
    "Hypergraph": "structures.hypergraph",
    "ITG": "structures.itg",
    "ITGAlignment": "structures.itg_alignment",
    "LTG": "structures.ltg",
    "Lattice": "structures.lattice",
    "LatticeDependency": "structures.lattice_dependency",
    "Tree": "structures.trees",
    "project_spans": "data.projection",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'tensorsg' has no attribute {name!r}")
    module = importlib.import_module(f"tensorsg.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__


if "torch" in sys.modules:  # `torch.load` and `torch.export.load` need the library's names
    importlib.import_module("tensorsg.structures")
