"""The operators that look at given derivations. As operators, they cost the compiler nothing."""

import torch
from torch import Tensor

from tensorsg.kernels import matchings
from tensorsg.kernels.validity import CHECKS, Verdict
from tensorsg.ops.definition import operator


def _fake_verdict(
    backend: str, check: str, counts: list[Tensor], index: list[Tensor]
) -> list[Tensor]:
    return [counts[0].new_empty(counts[0].shape[0], dtype=torch.bool) for _ in range(2)]


@operator("verdict", _fake_verdict)
def verdict(backend: str, check: str, counts: list[Tensor], index: list[Tensor]) -> list[Tensor]:
    """For each item, whether its counts pass one of `CHECKS`, and whether they are whole."""
    found = Verdict(counts, on_host=backend == "cpu")
    CHECKS[check](found, counts, index)
    return [found.valid, found.whole]


def _spans_shape(terminals: Tensor, wanted: bool) -> tuple[int, ...]:
    batch, n, m = terminals.shape[:3]
    return (batch, n + 1, n + 1, m + 1, m + 1) if wanted else (batch, 0)


def _fake_nodes(terminals: Tensor, src: Tensor, tgt: Tensor, spans: bool) -> list[Tensor]:
    shapes = _spans_shape(terminals, spans), (terminals.shape[0], 2)
    return [terminals.new_empty(shape) for shape in shapes]


@operator("matching_nodes", _fake_nodes)
def matching_nodes(
    terminals: Tensor, src_lengths: Tensor, tgt_lengths: Tensor, spans: bool
) -> list[Tensor]:
    """The counts of the bispans, if `spans`, and of the orientations in each matching's tree."""
    found = matchings.nodes(terminals, src_lengths, tgt_lengths)
    counts = terminals.new_zeros(_spans_shape(terminals, spans))
    if spans:
        present = found.present.flatten(1).to(counts.dtype)
        counts.flatten(1).scatter_add_(1, found.bispan.flatten(1), present)
    return [counts, found.orientation.to(counts.dtype)]
