"""The log-linear ITG: scores from features, and inference on batches of pieces."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorsg.data.batching import length_batches
from tensorsg.kernels.problem import free_memory
from tensorsg.models.aligner.features import (
    AGREED,
    HOST,
    LINK,
    NEXT,
    PREVIOUS,
    PUNCTUATION,
    Features,
    Weights,
)
from tensorsg.models.aligner.pieces import Pieces
from tensorsg.models.aligner.spans import fill_span_scores
from tensorsg.ops.backends import Backend
from tensorsg.structures.itg_alignment import ITGAlignment, alignment_tree
from tensorsg.structures.trees import Tree

LONGEST_RUN = 3
"""The most words that a block links with one word."""
_BATCH_BISPANS, _CPU_BISPANS = 1_000_000, 4_000_000
"""In a step of gradient descent, and in any other batch on the CPU."""
_BYTES_A_BISPAN = 200
"""On a device, for each entry of `[B, n+1, n+1, m+1, m+1]`: its scores, charts and marginals."""
_WIDTHS = (7, 11, 15)
"""A device's batch could hold all pieces, so they are kept apart here, to limit the padding."""
_CPU_CELLS, _DEVICE_CELLS = 300_000, 1_000_000


class Engine(NamedTuple):
    """Where the ITG runs, and so how much it takes at once."""

    device: torch.device = torch.device("cpu")
    backend: Backend = "auto"

    @property
    def is_wide(self) -> bool:
        """Whether it needs large batches. The CPU's kernels are fastest within their caches."""
        return self.device.type != "cpu" or self.backend == "triton"

    @property
    def chunk_cells(self) -> int:
        return _DEVICE_CELLS if self.is_wide else _CPU_CELLS

    def budget(self) -> int:
        """The bispans of a batch: on a device, what fits in half of its free memory."""
        if not self.is_wide:
            return _CPU_BISPANS
        return max(free_memory(self.device) // (2 * _BYTES_A_BISPAN), 1)

    def batches(self, pieces: Pieces, budget: int | None = None) -> list[np.ndarray]:
        n, m, budget = pieces.j - pieces.i, pieces.q - pieces.p, budget or self.budget()
        kinds = np.searchsorted(_WIDTHS if self.is_wide else (), np.maximum(n, m))
        groups = (np.flatnonzero(kinds == kind) for kind in np.unique(kinds))
        return [x[which] for x in groups for which in length_batches(n[x], m[x], budget)]

    def put(self, values: np.ndarray | Tensor) -> Tensor:
        """A copy to the device, for which the host does not wait."""
        return torch.as_tensor(values).to(self.device, non_blocking=True)


CPU = Engine()


class Batch(NamedTuple):
    """Pieces, padded by repeating their last words. Pairs of values are (source, target)."""

    places: Tensor
    """`[B, n, m]`: the cell of the chunk."""
    cells: Tensor
    words: list[Tensor]
    classes: list[Tensor]
    lengths: list[Tensor]

    @classmethod
    def of(cls, features: Features, which: np.ndarray, engine: Engine = CPU) -> "Batch":
        chunk, (k, i, j, p, q) = features.chunk, (x[which, None] for x in features.pieces)
        rows = np.minimum(i + np.arange((j - i).max(initial=1)), j - 1)
        columns = np.minimum(p + np.arange((q - p).max(initial=1)), q - 1)
        width = chunk.target_offsets[k + 1] - chunk.target_offsets[k]
        places = (chunk.cells[k] + rows * width)[:, :, None] + columns[:, None]
        tokens = chunk.source_offsets[k] + rows, chunk.target_offsets[k] + columns
        return cls(
            engine.put(places),
            engine.put(features.cells[places]),
            [engine.put(x[at]) for x, at in zip(features.words, tokens, strict=True)],
            [engine.put(x[at]) for x, at in zip(features.classes, tokens, strict=True)],
            [engine.put(x[:, 0]) for x in (j - i, q - p)],
        )

    def live(self, side: int) -> Tensor:
        """`[B, n]` or `[B, m]`: which words are not padding."""
        lengths = self.lengths[side]
        return torch.arange(self.places.shape[1 + side], device=lengths.device) < lengths[:, None]

    def scatter(self, matrices: Tensor, out: Tensor) -> None:
        """Copy `[B, n, m]` to the cells of the chunk. Padding goes to one more, at the end, since
        the host would have to wait to select the rest."""
        live = self.live(0)[:, :, None] & self.live(1)[:, None]
        out[torch.where(live, self.places, len(out) - 1)] = matrices.to(out.dtype)


def batches(pieces: Pieces, max_size: int | None = None) -> list[np.ndarray]:
    """The steps of gradient descent, which are the same on every device."""
    lengths = pieces.j - pieces.i, pieces.q - pieces.p
    return length_batches(*lengths, _BATCH_BISPANS, max_size=max_size)


def _runs(head: Tensor, before: Tensor, after: Tensor) -> list[Tensor]:
    """For each length from 2, `[heads, B, n, m]`: the run that starts in each column."""

    def shifted(x: Tensor) -> list[Tensor]:
        return [pad(x, (0, s))[..., s:] for s in range(LONGEST_RUN)]

    heads, befores, afters = shifted(head), shifted(before), shifted(after)
    return [
        torch.stack([sum(befores[:h] + afters[h + 1 : size], heads[h]) for h in range(size)])
        for size in range(2, LONGEST_RUN + 1)
    ]


def _blocks(target_runs: list[Tensor], source_runs: list[Tensor]) -> Tensor:
    """One-to-many blocks in the layout of `ITGAlignment`. Many-to-many blocks are forbidden."""
    blocks = target_runs[0].new_full((*target_runs[0].shape, LONGEST_RUN, LONGEST_RUN), -math.inf)
    blocks[..., 0, 1:] = torch.stack(target_runs, -1)
    blocks[..., 1:, 0] = torch.stack(source_runs, -1)
    return blocks


def _over_spans(x: Tensor) -> Tensor:
    """`[B, n, ...]` to `[B, i, j, ...]`: the sum from i to j."""
    sums = torch.cat([torch.zeros_like(x[:, :1]), x.cumsum(1)], 1)
    return sums[:, None] - sums[:, :, None]


def _compiled_span_scores(batch: Batch, *weights: float) -> Tensor:
    size, n, m = batch.places.shape
    agreed = batch.cells[..., AGREED].contiguous().numpy()
    marks = tuple(pad(x[..., PUNCTUATION].cumsum(1), (1, 0)).numpy() for x in batch.words)
    scores = np.zeros((size, n + 1, n + 1, m + 1, m + 1), agreed.dtype)
    fill_span_scores(agreed, marks, tuple(x.numpy() for x in batch.lengths), weights, scores)
    return torch.from_numpy(scores)


def _span_scores(batch: Batch, crossing: Tensor, unmatched: Tensor) -> Tensor:
    """By the HMMs' links that leave a bispan, and by punctuation on only one of its sides."""
    is_learning = crossing.requires_grad or batch.cells.requires_grad
    if batch.cells.device.type == "cpu" and not is_learning:
        return _compiled_span_scores(batch, float(crossing), float(unmatched))
    live = batch.live(0)[:, :, None] & batch.live(1)[:, None]
    agreed = batch.cells[..., AGREED] * live
    rows = pad(_over_spans(agreed).cumsum(-1), (1, 0))
    # Links in the span's rows, and in its columns, less twice those in both.
    leaving = rows[:, :1, -1:] - 2 * rows
    leaving = (leaving + rows[..., -1:])[..., None, :] - leaving[..., None]
    source, target = (_over_spans(x[..., PUNCTUATION]) for x in batch.words)
    marks = (source[..., None, None] - target[:, None, None]).abs_().clamp_(max=1)
    return torch.addcmul(crossing * leaving.clamp_(0, 2), unmatched, marks)


def distribution(weights: Weights, batch: Batch, backend: Backend = "auto") -> ITGAlignment:
    """A block sums over the choices of its head. An unaligned word scores 0."""
    source = batch.words[0] @ weights.words[0] + weights.source_roles[batch.classes[0]]
    target = batch.words[1] @ weights.words[1] + weights.target_roles[batch.classes[1]]
    source, target = source[:, :, None], target[:, None]
    link, target_leans, source_leans = (batch.cells @ weights.cells).unbind(-1)
    link = link + source[..., LINK] + target[..., LINK]
    target_leans, source_leans = target_leans + source[..., HOST], source_leans + target[..., HOST]
    across = _runs(link, *(target_leans + target[..., role] for role in (NEXT, PREVIOUS)))
    down = _runs(link.mT, *((source_leans + source[..., role]).mT for role in (NEXT, PREVIOUS)))
    has_nodes = len(weights.nodes) > 0
    return ITGAlignment(
        link,
        blocks=_blocks([x.logsumexp(0) for x in across], [x.logsumexp(0).mT for x in down]),
        spans=_span_scores(batch, *weights.nodes[1:]) if has_nodes else None,
        orientation=pad(weights.nodes[None, :1], (1, 0)) if has_nodes else None,
        src_lengths=batch.lengths[0],
        tgt_lengths=batch.lengths[1],
        backend=backend,
    )


def by_gains(
    gains: Tensor, batch: Batch, with_nodes: bool = False, backend: Backend = "auto"
) -> ITGAlignment:
    """Over the same alignments, each scored by the sum of `gains[B, n, m]` over its links.

    `with_nodes` adds zero scores for spans and orientations, so that derivations list them.
    """
    across, down = _runs(gains, gains, gains), _runs(gains.mT, gains.mT, gains.mT)
    size, n, m = gains.shape
    return ITGAlignment(
        gains,
        blocks=_blocks([x[0] for x in across], [x[0].mT for x in down]),
        spans=gains.new_zeros(size, n + 1, n + 1, m + 1, m + 1) if with_nodes else None,
        orientation=gains.new_zeros(1, 2) if with_nodes else None,
        src_lengths=batch.lengths[0],
        tgt_lengths=batch.lengths[1],
        backend=backend,
    )


def link_posteriors(weights: Weights, features: Features, engine: Engine = CPU) -> np.ndarray:
    """For each cell, the probability that a link or a block covers it; 0 outside the pieces."""
    weights = Weights(*map(engine.put, weights))
    posteriors = torch.zeros(len(features.cells) + 1, dtype=torch.float64, device=engine.device)
    for which in engine.batches(features.pieces):
        batch = Batch.of(features, which, engine)
        alignments = distribution(weights, batch, engine.backend)
        batch.scatter(alignments.link_matrix(alignments.marginals()), posteriors)
        del alignments  # or two batches would hold memory at once
    return posteriors[:-1].cpu().numpy()


def best_trees(features: Features, gains: np.ndarray, engine: Engine = CPU) -> list[Tree]:
    """For each pair, the tree whose links have the greatest sum of `gains`, one a cell."""
    chunk = features.chunk
    sizes = np.diff([chunk.source_offsets, chunk.target_offsets]).T.tolist()
    leaves: list[list[Tree]] = [[] for _ in chunk.cells[1:]]
    on_device, chosen = engine.put(gains), []
    for which in engine.batches(features.pieces):
        batch = Batch.of(features, which, engine)
        best = by_gains(on_device[batch.places], batch, backend=engine.backend).argmax()
        best.blocks[..., 0, 0] = best.links
        chosen.append((which, best.blocks > 0))
    for which, blocks in chosen:  # the host waits only when all is queued
        item, i, p, a, c = blocks.cpu().numpy().nonzero()
        pair, top, _, left, _ = (x[which[item]] for x in features.pieces)
        spans = np.stack([pair, top + i, top + i + a + 1, left + p, left + p + c + 1], 1)
        for k, *ends in spans.tolist():
            leaves[k].append(Tree((ends[0], ends[1]), (ends[2], ends[3])))
    return [alignment_tree(x, n, m) for x, (n, m) in zip(leaves, sizes, strict=True)]
