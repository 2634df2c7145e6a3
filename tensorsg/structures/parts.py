"""The named tuples in which structures give their results, with a field for each score argument.

All are made here and at once: traced code cannot make one, and a pickle or an exported program may
need one before any structure has been imported.
"""

from collections import namedtuple
from itertools import combinations
from typing import Any

import torch
from torch.utils._pytree import _register_namedtuple

Parts = Any
"""A named tuple with a tensor for each score argument that a structure was given.

Each field has its argument's name and shape, always with the batch axis, and after any axes of
samples. It holds how often a derivation uses each entry, or in marginals how often it is expected
to. Parts are registered pytrees, and pickle.

| structure | fields | and, if given |
|---|---|---|
| `ITGAlignment` | `links`, `src_null`, `tgt_null` | `blocks`, `spans`, `orientation` |
| `BispanTree` | `spans` | |
| `ITG` | `terminals`, `rules`, `root` | `spans` |
| `LTG`, `FSTG` | `terminals`, `rules`, `stop`, `root` | |
| `Forest` | `scores` | |
| `LatticePaths` | `edges` | |
| `LatticeDependency` | `arcs`, `roots`, `edges` | |

Examples:
    >>> best = sg.ITGAlignment(torch.tensor([[[1.0, -1]]])).argmax()
    >>> best._asdict()
    {'links': tensor([[[1., 0.]]]), 'src_null': tensor([[0.]]), 'tgt_null': tensor([[0., 1.]])}
"""

TYPES: dict[str, type] = {}
"""By their names, which files hold."""


def _types(name: str, fields: str, optional: str = "") -> dict[tuple[str, ...], type]:
    """A named tuple for each choice of optional fields."""
    found: dict[tuple[str, ...], type] = {}
    for count in range(len(optional.split()) + 1):
        for chosen in combinations(optional.split(), count):
            full_name = name + "".join(field.title() for field in chosen) + "Parts"
            every = (*fields.split(), *chosen)
            kind = namedtuple(full_name, every, module="tensorsg.structures.arguments")  # type: ignore[misc]
            _register_namedtuple(kind, serialized_type_name=f"tensorsg.{full_name}")
            torch.serialization.add_safe_globals([kind])
            found[every] = TYPES[full_name] = kind
    return found


ALIGNMENT = _types("ITGAlignment", "links src_null tgt_null", "blocks spans orientation")
BISPAN_TREE = _types("BispanTree", "spans")
ITG_GRAMMAR = _types("ITG", "terminals rules root", "spans")
LINEAR_GRAMMAR = _types("LTG", "terminals rules stop root")
FINITE_GRAMMAR = _types("FSTG", "terminals rules stop root")
FOREST = _types("Forest", "scores")
PATHS = _types("LatticePaths", "edges")
DEPENDENCIES = _types("LatticeDependency", "arcs roots edges")
