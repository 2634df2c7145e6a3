"""What only lists of bispans need."""

import torch
from torch import Tensor

from tensorsg.kernels import listed
from tensorsg.ops.definition import operator


def _fake_schedule(cells: Tensor, *lengths: Tensor) -> list[Tensor]:
    return [cells.new_empty(*cells.shape[:2], listed.COLUMNS, dtype=torch.int32)]


@operator("schedule_bispans", _fake_schedule)
def schedule(cells: Tensor, src_lengths: Tensor, tgt_lengths: Tensor) -> list[Tensor]:
    """As an operator it can refuse a bad list in compiled code too."""
    return [listed.schedule_of(cells, src_lengths, tgt_lengths)]
