import random
from functools import cache
from itertools import product

import torch

import tensorsg as sg
from tests.cases import Case

PAD = (-1, -1)


def paths(item, node=0):
    """Each path from a node to the highest one, as edge numbers. An item is its (start, end)s."""
    if node == max((end for _, end in item if end > 0), default=0):
        return [()]
    leaving = [(e, end) for e, (start, end) in enumerate(item) if start == node]
    return [(e, *rest) for e, end in leaving for rest in paths(item, end)]


@cache
def trees(words, multiroot):
    """Every array of heads that has no cycle and no crossing arcs. The root's head is at -1."""

    def hangs(heads, word):
        for _ in range(words):
            word = heads[word] if word >= 0 else word
        return word < 0

    def projective(heads):
        arcs = [sorted(arc) for arc in enumerate(heads)]
        return not any(a < c < b < d for (a, b), (c, d) in product(arcs, arcs))

    return [
        heads
        for heads in product(range(-1, words), repeat=words)
        if (multiroot or heads.count(-1) <= 1)
        and all(hangs(heads, word) for word in range(words))
        and projective(heads)
    ]


def chain(words):
    return tuple((i, i + 1) for i in range(words))


def tangle(edges, nodes, seed, stride=4):
    """Random edges in random order, with padding among them."""
    rng = random.Random(seed)
    starts = [rng.randrange(nodes - 1) for _ in range(edges)]
    item = [(u, min(u + rng.randint(1, stride), nodes - 1)) for u in starts] + [PAD] * 2
    item += [(u, min(u + 3, nodes - 1)) for u in range(0, nodes - 1, 3)]
    return tuple(rng.sample(item, len(item)))


def strands(count, length):
    """Paths side by side, numbered in turns, with a few crossings: few edges share a path."""
    last = count * length + 1
    item = [(max(v - count, 0), v) for v in range(1, last)]
    item += [(last - k, last) for k in range(1, count + 1)]
    return (*item, *((u, u + count + 1) for u in range(1, last - count - 1, 7)))


def as_lattice(items):
    size = max(map(len, items), default=1) + 1
    rows = [[*item, *[PAD] * (size - len(item))] for item in items]
    return sg.Lattice(*torch.tensor(rows, dtype=torch.int64).view(-1, size, 2).unbind(2))


class Dependencies(Case):
    structure = sg.LatticeDependency
    small = (
        # Parallel and overlapping edges, a dead end (6), an unreachable node (3), no node 4.
        ((2, 5), (0, 2), PAD, (5, 7), (1, 2), (0, 1), (2, 6), (3, 5), (1, 7), (2, 5)),
        chain(3),
        ((1, 10**12), (0, 1), (0, 10**12)),
        ((0, 1), (2, 3)),
        (),
        chain(1),
    )
    large = (tangle(34, 19, 0), chain(17), tangle(20, 5, 1), chain(8), chain(7), strands(18, 2))

    def __init__(self, multiroot):
        self.multiroot, self.name = multiroot, "LatticeDependency" + "-multiroot" * multiroot
        self.interpreted = not multiroot

    def shapes(self, items):
        size = max(map(len, items), default=1) + 1
        return {"arcs": (size, size), "roots": (size,), "edges": (size,)}

    def keywords(self, items):
        return {"lattice": as_lattice(items), "multiroot": self.multiroot}

    def of_length(self, words):
        return (*chain(words), (0, 2))

    def padding(self, item, shapes):
        together = torch.zeros(shapes["arcs"][:2], dtype=torch.bool)
        for path in paths(item):
            edges = torch.tensor(path, dtype=torch.int64)
            together[edges[:, None], edges] = True
        unused = ~together.diagonal()
        return {"arcs": ~together.fill_diagonal_(False), "roots": unused, "edges": unused}

    def derivations(self, item):
        for path in paths(item):
            for heads in trees(len(path), self.multiroot):
                pairs = zip(heads, path, strict=True)
                arcs = [("roots", e) if h < 0 else ("arcs", (path[h], e)) for h, e in pairs]
                yield arcs + [("edges", e) for e in path]


class Labelled(Dependencies):
    small = (
        ((1, 3), (0, 1), PAD, (1, 2), (2, 3), (0, 2)),
        chain(3),
        chain(2),
        ((0, 1), (2, 3)),
        (),
        chain(1),
    )
    large = (tangle(14, 9, 0), chain(9))

    def __init__(self):
        self.multiroot, self.name = False, "LatticeDependency-labels"

    def shapes(self, items):
        shapes = super().shapes(items)
        return shapes | {"arcs": (*shapes["arcs"], 2)}

    def padding(self, item, shapes):
        ignored = super().padding(item, shapes)
        return ignored | {"arcs": ignored["arcs"][..., None].expand(shapes["arcs"])}

    def derivations(self, item):
        for parts in super().derivations(item):
            arcs = [index for field, index in parts if field == "arcs"]
            others = [part for part in parts if part[0] != "arcs"]
            for labels in product(range(2), repeat=len(arcs)):
                yield others + [("arcs", (*x, y)) for x, y in zip(arcs, labels, strict=True)]


CASES = [Dependencies(False), Dependencies(True), Labelled()]
