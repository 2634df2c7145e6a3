"""The cases, with a lattice's paths too, for tests of what lies above the kernels."""

import pytest
import torch

from tensorsg.structures.lattice import LatticePaths
from tests.cases import all_cases
from tests.cases.dependency import Dependencies, as_lattice, paths


class Paths(Dependencies):
    structure = LatticePaths

    def __init__(self):
        self.name = "LatticePaths"

    def shapes(self, items):
        return {"edges": super().shapes(items)["edges"]}

    def keywords(self, items):
        return {"lattice": as_lattice(items)}

    def padding(self, item, shapes):
        return {"edges": super().padding(item, {"arcs": shapes["edges"] * 2})["edges"]}

    def derivations(self, item):
        return [[("edges", e) for e in path] for path in paths(item)]


CASES = [*all_cases(), Paths()]
_RICHEST = (
    "BispanTree-masked BispanTree-listed ITGAlignment-everything ITG-2 LatticeDependency "
    "Forest-repeats LTG-phrases FSTG LatticePaths"
)
every_case = pytest.mark.parametrize("case", CASES, ids=repr)
each_structure = pytest.mark.parametrize(
    "case", [case for case in CASES if case.name in _RICHEST.split()], ids=repr
)


def unflat(rows, scores):
    """The inverse of `oracle.flat`, under any leading axes."""
    pieces = rows.split([x.shape[1:].numel() for x in scores.values()], -1)
    return {
        k: y.unflatten(-1, x.shape[1:]) for (k, x), y in zip(scores.items(), pieces, strict=True)
    }


def ignored(case, items):
    """`[B, parts]`: the scores that no result may depend on."""
    return torch.cat([x.isnan().flatten(1) for x in case.random(items).values()], 1)
