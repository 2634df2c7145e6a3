"""Word alignments that an inversion transduction grammar can order."""

import math
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from tensorsg.kernels import bispan
from tensorsg.ops import validity
from tensorsg.ops.backends import Backend
from tensorsg.structures.arguments import (
    absent,
    or_constant,
    repeated,
    require_tensor,
    shaped,
)
from tensorsg.structures.parts import ALIGNMENT, Parts
from tensorsg.structures.synchronous import Step, Synchronous, as_mask, single
from tensorsg.structures.trees import Tree


class ITGAlignment(Synchronous):
    """Partial matchings that an ITG can order (Wu 1997), the empty one included, each counted once.

    Each matching has one tree, which `spans`, `orientation` and `mask` refer to. Its leaves are the
    links and blocks. A node also covers the unaligned words that follow it, on both sides, so it
    starts at linked words and ends at the next linked words or at the end of the sentence. A run of
    nodes with one orientation branches to the left.

    It has the keywords and methods of [`Synchronous`][tensorsg.structures.synchronous.Synchronous].

    Args:
        links: The score of linking source word `i` with target word `p`, and with no other.
        src_null: The score of leaving each source word unaligned, or one number for all.
        tgt_null: Likewise for the target.
        blocks: `blocks[b, i, p, a - 1, c - 1]` scores linking each of the `a` source words from `i`
            with each of the `c` target words from `p`. Entries for one word with one word, which
            are `links`, and entries that run past the sentence are ignored.
        spans: The score of each node, leaves too, by its bispan `[i, j, p, q]`.
        orientation: The score of each straight node, and of each inverted one.
        mask: The bispans that may be nodes. The others cost almost no work.

    Examples:
        An ITG can order 22 of the 24 permutations of four words.

        >>> p = sg.ITGAlignment(torch.zeros(1, 4, 4), -torch.inf, -torch.inf)
        >>> p.log_count().exp().round()
        tensor([22.])

        A block links two source words with one target word.

        >>> blocks = torch.ones(1, 2, 1, 2, 1)
        >>> p = sg.ITGAlignment(torch.zeros(1, 2, 1), blocks=blocks)
        >>> p.to_links(p.argmax())
        [[(0, 0), (1, 0)]]
        >>> p.link_matrix(p.argmax())
        tensor([[[1.], [1.]]])
    """

    _recurrence = "bispan"
    _parts_types = ALIGNMENT

    def __init__(
        self,
        links: Float[Tensor, "B n m"],
        src_null: Float[Tensor, "B n"] | float | None = 0.0,
        tgt_null: Float[Tensor, "B m"] | float | None = 0.0,
        *,
        blocks: Float[Tensor, "B n m La Lc"] | None = None,
        spans: Float[Tensor, "B n+1 n+1 m+1 m+1"] | None = None,
        orientation: Float[Tensor, "#B 2"] | None = None,
        src_lengths: Int[Tensor, " B"] | None = None,
        tgt_lengths: Int[Tensor, " B"] | None = None,
        mask: Bool[Tensor, "#B n+1 n+1 m+1 m+1"] | None = None,
        backend: Backend = "auto",
        validate_args: bool | None = None,
    ) -> None:
        batch, n, m = require_tensor("links", links, "B, n, m").shape
        if blocks is not None:
            a, c = require_tensor("blocks", blocks, "B, n, m, La, Lc").shape[3:]
            shaped("blocks", blocks, "B, n, m, La, Lc", (batch, n, m, max(a, 1), max(c, 1)))
        if spans is not None:
            shaped("spans", spans, "B, n+1, n+1, m+1, m+1", (batch, n + 1, n + 1, m + 1, m + 1))
        if orientation is not None:
            orientation = shaped("orientation", orientation, "B, 2", (batch, 2), shared=True)
        scores = {
            "links": links,
            "src_null": or_constant("src_null", src_null, "B, n", (batch, n), links),
            "tgt_null": or_constant("tgt_null", tgt_null, "B, m", (batch, m), links),
            "blocks": blocks,
            "spans": spans,
            "orientation": orientation,
        }
        index, lengths = [as_mask(mask, n, m, links)], (src_lengths, tgt_lengths)
        super().__init__(scores, (n, m), lengths, backend, validate_args, index, [bispan.ALIGNMENT])

    def _is_link(self, device: torch.device) -> Tensor:
        """`[La, Lc]`: the one entry of a position's blocks that `links` fills."""
        a, c = self.scores.blocks.shape[3:]
        return torch.arange(a * c, device=device).view(a, c) == 0

    def _live(self) -> dict[str, Tensor]:
        source, target = (x > 0 for x in self._words_left(0))
        live = {
            "links": source[..., None] & target[:, None],
            "src_null": source,
            "tgt_null": target,
        }
        if "blocks" in self.scores._fields:
            fitting = self._fitting(0, 1, self.scores.blocks.shape[3:])
            live["blocks"] = fitting & ~self._is_link(self._device)
        if "spans" in self.scores._fields:
            live["spans"] = self._live_spans()
        return live

    def _is_derivation(self, counts: Parts, samples: int) -> Tensor:
        index = self._repeated_support(samples)
        return validity.verdict(self.backend, "alignment", self._lower(counts), index)[0]

    def _lower(self, parts: Parts) -> list[Tensor]:
        terminals, nothing = parts.links.view(*parts.links.shape, 1, 1), absent(parts.links)
        if "blocks" in parts._fields:
            terminals = torch.where(self._is_link(terminals.device), terminals, parts.blocks)
        rules = parts.orientation if "orientation" in parts._fields else nothing
        spans = parts.spans if "spans" in parts._fields else nothing
        return [terminals, rules, nothing, spans, parts.src_null, parts.tgt_null]

    def _raise(self, counts: list[Tensor], unused: float) -> Parts:
        terminals, orientation, _, spans, src_null, tgt_null = counts
        found = {"links": terminals[..., 0, 0], "src_null": src_null, "tgt_null": tgt_null}
        found |= {"spans": spans, "orientation": orientation}
        if "blocks" in self.scores._fields:
            found["blocks"] = terminals.masked_fill(self._is_link(terminals.device), unused)
        return self._make(*(found[name] for name in self.scores._fields))

    def log_prob(self, value: Any = None, *, structure: Any = None) -> Float[Tensor, "*samples B"]:
        """As [every structure's][tensorsg.structures.base.Structure.log_prob], or of links alone.

        Args:
            value: Parts, or a matrix `[*samples, B, n, m]` of 0 and 1. It gets `-inf` if no
                matching has exactly those links.

        Examples:
            >>> p = sg.ITGAlignment(torch.zeros(1, 4, 4))
            >>> p.log_prob(torch.eye(4)[None]) + p.log_partition()
            tensor([0.])
            >>> p.log_prob(torch.eye(4)[None, [1, 3, 0, 2]])
            tensor([-inf])
        """
        given = self._one_of(value, structure)
        if not isinstance(given, Tensor):
            return super().log_prob(given)
        (matrices,), shape = self._as_samples(self._named(given, "structure")[:1])
        matrices = torch.where(self._live()["links"], matrices.detach(), 0)
        result = self._log_prob(self._from_links(matrices > 0.5), validate=True)
        stray = ~((matrices - 0.5).abs() < 0.52).flatten(2).all(2)
        return result.masked_fill(self._home(stray) & ~result.isnan(), -math.inf).reshape(shape)

    def _from_links(self, linked: Tensor) -> Parts:
        """The counts of the matchings `linked[S, B, n, m]`. Links in no block are left out."""
        front, fields, dtype = linked.shape[:2], self.scores._fields, self.scores.links.dtype
        linked = linked.flatten(0, 1)
        src, tgt = linked.sum(2), linked.sum(1)

        def block(a: int, c: int) -> Tensor:
            inner = linked & (src == c)[:, :, None] & (tgt == a)[:, None, :]
            if a == c == 1:
                return inner
            return pad(inner, (0, c, 0, a)).unfold(1, a, 1).unfold(2, c, 1)[:, :-1, :-1].all((3, 4))

        a, c = self.scores.blocks.shape[3:] if "blocks" in fields else (1, 1)
        every = [block(x + 1, y + 1) for x in range(a) for y in range(c)]
        terminals = torch.stack(every, -1).unflatten(-1, (a, c)).to(dtype)
        spans = orientation = absent(terminals)
        if "spans" in fields or "orientation" in fields:
            lengths = (repeated(x, front[0], self._device) for x in self._index[:2])
            spans, orientation = validity.matching_nodes(terminals, *lengths, "spans" in fields)
        nulls = (src == 0).to(dtype), (tgt == 0).to(dtype)
        counts = self._raise([terminals, orientation, absent(terminals), spans, *nulls], 0.0)
        return self._make(*(x.unflatten(0, front) for x in counts))

    def link_matrix(self, structure: Any) -> Float[Tensor, "*samples B n m"]:
        """Parts' links and blocks as one matrix: from marginals, each word pair's posterior."""
        fields = dict(zip(self.scores._fields, self._named(structure, "structure"), strict=True))
        result = fields["links"]
        if "blocks" in fields:
            (n, m, a, c), blocks = fields["blocks"].shape[-4:], fields["blocks"]
            # reach[..., x, y]: the blocks that extend at least x and y words past their start
            reach = blocks.flip(-2, -1).cumsum(-1).cumsum(-2).flip(-2, -1)
            for x in range(a):
                for y in range(c):
                    result = result + pad(reach[..., x, y], (y, 0, x, 0))[..., :n, :m]
        return result

    def to_links(self, structure: Any) -> list[list[tuple[int, int]]]:
        """The (source, target) pairs of a derivation of each item.

        Args:
            structure: Parts with one derivation an item, and no axes in front of the batch axis.
        """
        linked = single(self.link_matrix(structure), 3) > 0.5
        return [[(i, p) for i, p in item.nonzero().tolist()] for item in linked]

    def _tree(self, steps: list[Step], n: int, m: int) -> Tree:
        blocks = [index for k, index in steps if k == bispan.TERMINALS]
        return alignment_tree([Tree((i, i + a + 1), (p, p + c + 1)) for i, p, a, c in blocks], n, m)

    def to_trees(self, structure: Any) -> list[Tree]:
        """A derivation of each item as a tree, with a leaf for each unaligned word.

        Args:
            structure: As for `to_links`.

        Raises:
            ValueError: If no ITG can order the links.

        Examples:
            >>> p = sg.ITGAlignment(torch.tensor([[[-1.0], [1]]]))
            >>> p.to_trees(p.argmax())[0].format(["to", "go"], ["ir"])
            '[ to/ε go/ir ]'
        """
        terminals = single(self._lower(self._make(*self._named(structure, "structure")))[0], 5)
        items = zip(
            terminals > 0.5, self.src_lengths.tolist(), self.tgt_lengths.tolist(), strict=True
        )
        return [
            self._tree([(bispan.TERMINALS, tuple(x)) for x in item.nonzero().tolist()], n, m)
            for item, n, m in items
        ]


def alignment_tree(blocks: list[Tree], n: int, m: int) -> Tree:
    """The tree over leaves that an ITG can order, by shift-reduce parsing."""

    def padded(middle: list[Tree], i: int, j: int, p: int, q: int) -> Tree:
        """`middle`, then leaves for the unaligned words i..j-1 and p..q-1."""
        nodes = middle + [Tree((w, w + 1), (p, p)) for w in range(i, j)]
        nodes += [Tree((j, j), (w, w + 1)) for w in range(p, q)]
        return nodes[0] if len(nodes) == 1 else Tree.join(nodes or [Tree((0, 0), (0, 0))], False)

    if not blocks:
        return padded([], 0, n, 0, m) if n + m else Tree((0, 0), (0, 0))
    sources, targets = (sorted(x.src[0] for x in blocks), sorted(x.tgt[0] for x in blocks))
    next_source = dict(zip(sources, [*sources[1:], n], strict=True))
    next_target = dict(zip(targets, [*targets[1:], m], strict=True))
    stack: list[Tree] = []
    for x in sorted(blocks, key=lambda x: x.src):
        node = padded([x], x.src[1], next_source[x.src[0]], x.tgt[1], next_target[x.tgt[0]])
        while stack and (stack[-1].tgt[1] == node.tgt[0] or stack[-1].tgt[0] == node.tgt[1]):
            left = stack.pop()
            node = Tree.join([left, node], inverted=left.tgt[0] == node.tgt[1])
        stack.append(node)
    if len(stack) > 1:
        raise ValueError("no ITG can order these links")
    if sources[0] + targets[0] == 0:
        return stack[0]
    return Tree.join([padded([], 0, sources[0], 0, targets[0]), stack[0]], False)
