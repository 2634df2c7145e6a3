"""Whether counts are those of a derivation, in plain torch that need not wait for a device.

All counts must obey the linear laws that every derivation obeys, and so their averages: each word
is covered once, each node is built as often as it is used. Whole counts must also form a tree.

A check takes a `Verdict`, counts with zeros for their padding, and the tensors that index them.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorsg.kernels import matchings

_WHOLE = 1e-5
"""Straight-through samples are this close to integers."""
_LOOSE, _LOOSE_SHARE, _WHOLE_SHARE = 0.02, 0.01, 1e-6
"""Marginals may have been through bfloat16, and large whole counts through float32."""


def _rows(x: Tensor) -> Tensor:
    return x[..., None].flatten(1)


class Verdict:
    """For each item: whether its counts are whole numbers, and whether they have passed so far."""

    def __init__(self, counts: Sequence[Tensor], on_host: bool) -> None:
        self.on_host = on_host
        self.valid = self.whole = counts[0].new_ones(len(counts[0]), dtype=torch.bool)
        for x in map(_rows, counts):
            if x.shape[1]:
                gap = x.round().sub_(x).abs_().amax(1)
                self.whole = self.whole & (gap <= _WHOLE)
                self.valid = self.valid & (gap <= 1) & (x.amin(1) >= -_WHOLE)  # not NaN or inf

    def require(self, holds: Tensor) -> None:
        self.valid = self.valid & _rows(holds).all(1)

    def if_whole(self, holds: Tensor) -> None:
        self.valid = self.valid & (_rows(holds).all(1) | ~self.whole)

    def equal(self, a: Tensor, b: Tensor) -> None:
        a, b = _rows(a), _rows(b).to(a.dtype)
        share = torch.where(self.whole, _WHOLE_SHARE, _LOOSE_SHARE)[:, None]
        self.require((a - b).abs() <= _LOOSE + share * b)

    def cover(self, starts: Tensor, lengths: Tensor) -> None:
        """`starts[B, i, a]` counts the pieces that have the `a + 1` words from word `i` on."""
        size, covered = starts.shape[1], starts.sum(2)
        for a in range(1, starts.shape[2]):
            covered = covered + pad(starts[..., a:].sum(2), (a, 0))[:, :size]
        self.equal(covered, torch.arange(size, device=starts.device) < lengths[:, None])


def _forest(verdict: Verdict, counts: Sequence[Tensor], index: Sequence[Tensor]) -> None:
    """In an acyclic graph, balanced counts are always a derivation or an average of some."""
    (edges,), (heads, tails, root) = counts, index
    nodes = torch.cat([heads, tails.flatten(1), root[:, None]], 1).long()
    highest = nodes.shape[1]
    if verdict.on_host and len(nodes) and (top := int(nodes.max())) < highest:
        highest, slots = top + 1, nodes + 1
    else:
        slots = torch.where(nodes < 0, 0, torch.searchsorted(nodes.sort(1).values, nodes) + 1)
    edges, size = edges.double(), edges.shape[1]
    built = edges.new_zeros(len(edges), highest + 1).scatter_add_(1, slots[:, :size], edges)
    uses = pad(edges[..., None].expand(tails.shape).flatten(1), (0, 1), value=1.0)
    used = torch.zeros_like(built).scatter_add_(1, slots[:, size:], uses)
    verdict.equal(built[:, 1:], used[:, 1:])


def _path(verdict: Verdict, counts: Sequence[Tensor], index: Sequence[Tensor]) -> None:
    starts, ends = index
    last = pad(ends, (0, 1)).amax(1)
    tails, root = (x.masked_fill(x == 0, -1) for x in (starts, last))
    _forest(verdict, counts, (ends, tails[..., None], root))


def _dependencies(verdict: Verdict, counts: Sequence[Tensor], index: Sequence[Tensor]) -> None:
    (arcs, roots, edges), starts = counts, index[0]
    arcs = arcs.sum(3) if arcs.dim() == 4 else arcs  # over the labels
    _path(verdict, [edges], index)
    verdict.equal(arcs.sum(1) + roots, edges)
    verdict.require(arcs <= edges[..., None] + _LOOSE)
    verdict.require(roots.sum(1) >= (starts >= 0).any(1) * (1 - _LOOSE))
    # Words are placed by their starts, and the head of a root lies before them all.
    numbers = torch.arange(1, edges.shape[1] + 1, device=edges.device)
    head = ((arcs > 0.5) * numbers[:, None]).sum(1).clamp(max=len(numbers))
    above = pad(starts, (1, 0), value=-1).gather(1, head)
    low, high, on = above.minimum(starts), above.maximum(starts), edges > 0.5
    inside = (low[:, :, None] < low[:, None]) & (low[:, None] < high[:, :, None])
    crossing = inside & (high[:, :, None] < high[:, None]) & on[:, :, None] & on[:, None]
    verdict.if_whole(~crossing)
    # If no arcs cross, the widest arc of a cycle has its head's head beneath it.
    higher = pad(above, (1, 0), value=-2).gather(1, head)
    verdict.if_whole(~(on & (low <= higher) & (higher <= high)))


def _one_root(verdict: Verdict, counts: Sequence[Tensor], index: Sequence[Tensor]) -> None:
    _dependencies(verdict, counts, index)
    verdict.equal(counts[1].sum(1), (index[0] >= 0).any(1))


def _alignment(verdict: Verdict, counts: Sequence[Tensor], index: Sequence[Tensor]) -> None:
    terminals, orientation, _, spans, src_null, tgt_null = counts
    src_lengths, tgt_lengths, mask = index
    for null, lengths, others in ((src_null, src_lengths, (2, 4)), (tgt_null, tgt_lengths, (1, 3))):
        starts = terminals.sum(others)
        verdict.cover(starts + pad(null[..., None], (0, starts.shape[2] - 1)), lengths)
    found = matchings.nodes(terminals, src_lengths, tgt_lengths)
    present, bispan = found.present.flatten(1), found.bispan.flatten(1)
    verdict.if_whole(found.complete)
    if mask.shape[1]:
        verdict.if_whole(mask.flatten(1).gather(1, bispan) | ~present)
    if orientation.shape[1]:
        verdict.if_whole((orientation - found.orientation).abs() < 0.5)
    if spans.shape[1]:
        spans = spans.flatten(1)
        verdict.if_whole((spans.gather(1, bispan) > 0.5) | ~present)
        verdict.if_whole((spans.sum(1) - present.sum(1)).abs() < 0.5)


def _bispan_tree(verdict: Verdict, counts: Sequence[Tensor], index: Sequence[Tensor]) -> None:
    (spans,), (src_lengths, tgt_lengths, mask) = counts, index
    n, m, flat = spans.shape[1] - 1, spans.shape[3] - 1, spans.flatten(1)
    empty, source, target, pairs = (
        spans.diagonal(a, 1, 2).diagonal(c, 1, 2) for a, c in ((0, 0), (1, 0), (0, 1), (1, 1))
    )
    verdict.cover((source.sum(2) + pairs.sum(2))[..., None], src_lengths)
    verdict.cover((target.sum(1) + pairs.sum(1))[..., None], tgt_lengths)
    verdict.equal(empty.sum((1, 2)), src_lengths + tgt_lengths == 0)
    leaves = torch.stack([x.sum((1, 2)) for x in (empty, source, target, pairs)]).sum(0)
    verdict.equal(flat.sum(1) + 1, 2 * leaves)
    root = (src_lengths.clamp(0, n) * (m + 1) ** 2 + tgt_lengths.clamp(0, m))[:, None]
    verdict.equal(flat.gather(1, root), torch.ones_like(root))
    if mask.shape[1]:
        verdict.require(torch.where(mask, 0, spans).flatten(1).sum(1) <= _LOOSE)
    seen = (flat > 0.5).cumsum(1, dtype=torch.int32)
    turns = torch.arange(1, 2 * (n + m) + 2, dtype=torch.int32, device=flat.device)
    places = torch.searchsorted(seen, turns.repeat(len(flat), 1))
    verdict.if_whole((seen[:, -1] - flat.sum(1)).abs() < 0.5)
    verdict.if_whole(_splits_well(places, places < flat.shape[1], n, m))


def _listed_tree(verdict: Verdict, counts: Sequence[Tensor], index: Sequence[Tensor]) -> None:
    """The linear laws alone. No side with a tree has more words than there are bispans."""
    (spans,), (n, m, schedule) = counts, index
    i, j, p, q, origin = schedule.long().unbind(2)
    spans, size = pad(spans, (1, 0)).gather(1, origin + 1), spans.shape[1]
    leaves, words = spans * ((j - i <= 1) & (q - p <= 1)), j - i + q - p
    for low, high, lengths in ((i, j, n), (p, q, m)):
        starts = spans.new_zeros(len(spans), size + 1)
        starts.scatter_add_(1, low.clamp(0, size), leaves * (high - low))
        verdict.cover(starts[..., None], lengths)
    verdict.equal((spans * (words == 0)).sum(1), n + m == 0)
    verdict.equal((spans * (words == (n + m)[:, None])).sum(1), torch.ones_like(n))
    verdict.equal(spans.sum(1) + 1, 2 * leaves.sum(1))


def _splits_well(places: Tensor, on: Tensor, n: int, m: int) -> Tensor:
    """For each listed bispan: whether it is a leaf and contains none, or is split by its children.

    A bispan's parent is the smallest that contains it.
    """
    source, target = places // (m + 1) ** 2, places % (m + 1) ** 2
    i, j, p, q = fences = source // (n + 1), source % (n + 1), target // (m + 1), target % (m + 1)
    size = j - i + q - p
    own, other = ([x[:, :, None] for x in fences], [x[:, None] for x in fences])
    within = (
        (other[0] <= own[0]) & (own[1] <= other[1]) & (other[2] <= own[2]) & (own[3] <= other[3])
    )
    within &= on[:, :, None] & on[:, None] & (size[:, :, None] < size[:, None])
    parent = torch.where(within, size[:, None], n + m + 1).argmin(2)
    child = within.any(2)
    children = torch.zeros_like(parent).scatter_add_(1, parent, child.long())
    # Two children fill their parent if they touch at a corner and their sizes add up to its size.
    siblings = (parent[:, :, None] == parent[:, None]) & child[:, :, None] & child[:, None]
    siblings &= size[:, :, None] + size[:, None] == size.gather(1, parent)[..., None]
    siblings &= ~torch.eye(places.shape[1], dtype=torch.bool, device=places.device)
    touching = (own[1] == other[0]) & ((own[3] == other[2]) | (own[2] == other[3]))
    filled = torch.zeros_like(parent).scatter_add_(1, parent, (siblings & touching).any(2).long())
    is_leaf = (j - i <= 1) & (q - p <= 1)
    return ~on | torch.where(is_leaf, children == 0, (children == 2) & (filled > 0))


def _terminals(
    verdict: Verdict, terminals: Tensor, root: Tensor, index: Sequence[Tensor]
) -> Tensor:
    """What all grammars require. Returns how often each symbol is rewritten to words."""
    phrases = terminals.sum(5)
    verdict.cover(phrases.sum((2, 4))[..., 1:], index[0])
    verdict.cover(phrases.sum((1, 3))[..., 1:], index[1])
    verdict.equal(root.sum(1), torch.ones_like(index[0]))
    return terminals.sum((1, 2, 3, 4))


def _itg(verdict: Verdict, counts: Sequence[Tensor], index: Sequence[Tensor]) -> None:
    terminals, rules, root, *spans = counts
    leaves, rules = _terminals(verdict, terminals, root, index), rules.sum(1)
    verdict.equal(root + rules.sum((1, 3)) + rules.sum((1, 2)), leaves + rules.sum((2, 3)))
    for nodes in spans:
        verdict.equal(nodes.flatten(1).sum(1), leaves.sum(1) + rules.sum((1, 2, 3)))


def _linear(verdict: Verdict, counts: Sequence[Tensor], index: Sequence[Tensor]) -> None:
    terminals, rules, stop, root = counts
    rules = rules.sum(1) if rules.dim() == 5 else rules
    verdict.equal(rules.sum((1, 3)), _terminals(verdict, terminals, root, index))
    verdict.equal(root + rules.sum((1, 2)), stop + rules.sum((2, 3)))


CHECKS: dict[str, Callable[[Verdict, Sequence[Tensor], Sequence[Tensor]], None]] = {
    "forest": _forest,
    "path": _path,
    "dependencies": _dependencies,
    "one root": _one_root,
    "alignment": _alignment,
    "bispan tree": _bispan_tree,
    "listed tree": _listed_tree,
    "itg": _itg,
    "linear": _linear,
}
