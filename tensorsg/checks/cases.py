"""What is checked: for each structure, random items and how to batch them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import tensorsg as sg
from tensorsg.checks.graphs import dense_lattice, parse_forest

Size = tuple[int, ...]


class Item(NamedTuple):
    shapes: Sequence[Size]
    """Of its scores, with no batch axis and no padding."""
    index: Any = None
    """Its lengths, mask or graph."""


class Case(NamedTuple):
    name: str
    item: Callable[..., Item]
    batch: Callable[[list[Any], torch.device], Callable[..., Any]]
    """From the items' indices, a function of the padded scores and of `backend`."""
    sizes: Sequence[Size]
    """Of a ragged batch, largest first. They cross the edges of the kernels' tiles."""
    tiny: Sequence[Size]
    """For Triton's interpreter."""


def padded(items: Sequence[Tensor], value: float) -> Tensor:
    shape = map(max, zip(*(x.shape for x in items), strict=True))
    batch = items[0].new_full((len(items), *shape), value)
    for row, x in zip(batch, items, strict=True):
        row[tuple(map(slice, x.shape))] = x
    return batch


def _pairs(structure: Callable[..., Any], indices: list[Any], device: torch.device) -> Any:
    n, m = torch.tensor([x[:2] for x in indices], device=device).T.contiguous()
    return partial(structure, src_lengths=n, tgt_lengths=m)


def _tree(n: int, m: int) -> Item:
    return Item([(n + 1, n + 1, m + 1, m + 1)], (n, m))


def _alignment(n: int, m: int) -> Item:
    mask = torch.rand(n + 1, n + 1, m + 1, m + 1) < 0.9
    shapes = (n, m), (n,), (m,), (n, m, 2, 2), mask.shape, (2,)
    return Item(shapes, (n, m, mask))


def _alignments(indices: list[Any], device: torch.device) -> Any:
    mask = padded([x[2] for x in indices], True).to(device)

    def build(*scores: Tensor, **options: Any) -> sg.ITGAlignment:
        links, src_null, tgt_null, blocks, spans, orientation = scores
        options |= {"blocks": blocks, "spans": spans, "orientation": orientation, "mask": mask}
        return sg.ITGAlignment(links, src_null, tgt_null, **options)

    return _pairs(build, indices, device)


def _itg(n: int, m: int) -> Item:
    return Item([(n + 1, m + 1, 3, 2, 2), (2, 2, 2, 2), (2,)], (n, m))


def _bispans(n: int, m: int) -> sg.Bispans:
    """About half of them. The leaves and the prefixes are among them, so a derivation exists."""
    i, j, p, q = torch.meshgrid(*map(torch.arange, (n + 1, n + 1, m + 1, m + 1)), indexing="ij")
    needed = (torch.maximum(j - i, q - p) == 1) | (i + p == 0)
    return sg.Bispans.from_mask((needed | (torch.rand(i.shape) < 0.5))[None])


def _listed_tree(n: int, m: int) -> Item:
    bispans = _bispans(n, m)
    return Item([bispans.cells.shape[1:2]], bispans)


def _listed_itg(n: int, m: int) -> Item:
    spans, bispans = _listed_tree(n, m)
    return Item([*_itg(n, m).shapes, *spans], bispans)


def _lists(structure: Any, lists: list[sg.Bispans], device: torch.device) -> Any:
    return partial(structure.from_list, sg.Bispans.batch(lists).to(device))


def _linear(rules: Size, n: int, m: int) -> Item:
    return Item([(n + 1, m + 1, 2, 2, 2), rules, (2,), (2,)], (n, m))


def _forest(size: int) -> Item:
    edges = parse_forest(size)
    return Item([edges.heads.shape], edges.graph())


def _forests(graphs: list[sg.Hypergraph], device: torch.device) -> Any:
    return partial(sg.Forest, sg.Hypergraph.batch(graphs).to(device))


def _paths(size: int, nodes: int) -> Item:
    lattice = dense_lattice(size, nodes)
    return Item([(size,)], (lattice.starts[0], lattice.ends[0]))


def _lattices(indices: list[Any], device: torch.device) -> sg.Lattice:
    return sg.Lattice(*(padded(x, -1) for x in zip(*indices, strict=True))).to(device)


def _parse(size: int, nodes: int) -> Item:
    return Item([(size, size), (size,), (size,)], _paths(size, nodes).index)


def _sentence(n: int) -> Item:
    return Item([(n, n), (n,)], n)


def _sentences(lengths: list[int], device: torch.device) -> Any:
    return partial(sg.LatticeDependency.from_sentences, lengths=torch.tensor(lengths).to(device))


class Product:
    """`matmul` in a structure's terms, with a total for each entry of the result."""

    def __init__(self, a: Tensor, b: Tensor, backend: Any) -> None:
        self.evaluate = self.log_partition = partial(sg.ops.matmul, a, b, backend=backend)
        self.max = partial(self.evaluate, sg.semirings.Max)


def _matmul(n: int, k: int, m: int) -> Item:
    return Item([(n, k), (k, m)])


_PAIRS, _TINY_PAIRS = [(13, 17), (9, 5), (1, 2)], [(2, 2), (1, 1)]
_LISTED_PAIRS = [(8, 11), (9, 5), (1, 2)]
_TINY_LATTICES = [(5, 4), (3, 3)]

CASES = [
    Case("BispanTree", _tree, partial(_pairs, sg.BispanTree), _PAIRS, _TINY_PAIRS),
    Case("ITGAlignment", _alignment, _alignments, _PAIRS, _TINY_PAIRS),
    Case("ITG", _itg, partial(_pairs, sg.ITG), [(6, 17), (9, 5), (1, 2)], _TINY_PAIRS),
    Case("listed tree", _listed_tree, partial(_lists, sg.BispanTree), _LISTED_PAIRS, _TINY_PAIRS),
    Case("listed ITG", _listed_itg, partial(_lists, sg.ITG), _LISTED_PAIRS, _TINY_PAIRS),
    Case("LTG", partial(_linear, (4, 2, 2, 2)), partial(_pairs, sg.LTG), _PAIRS, _TINY_PAIRS),
    Case(
        "FSTG",
        partial(_linear, (2, 2, 2)),
        partial(_pairs, sg.FSTG),
        [(35, 40), (9, 5), (1, 2)],
        _TINY_PAIRS,
    ),
    Case("Forest", _forest, _forests, [(10_000,), (300,), (1,)], [(10,), (1,)]),
    Case(
        "Lattice.paths",
        _paths,
        lambda *x: _lattices(*x).paths,
        [(300, 60), (40, 9), (1, 2)],
        _TINY_LATTICES,
    ),
    Case("dependency, sentences", _sentence, _sentences, [(40,), (17,), (1,)], [(4,), (2,)]),
    Case(
        "dependency, lattices",
        _parse,
        lambda *x: partial(sg.LatticeDependency, _lattices(*x)),
        [(70, 25), (20, 9), (1, 2)],
        _TINY_LATTICES,
    ),
    Case("ops.matmul", _matmul, lambda *_: Product, [(70, 130, 90)] * 2, [(3, 5, 4)] * 2),
]
