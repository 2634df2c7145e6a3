"""What `torch.compile` must not look into. Only traced code imports this, which takes seconds."""

import torch

from tensorsg.ops import backends


@torch.compiler.assume_constant_result
def triton_works(number: int | None) -> bool:
    return backends.triton_works(number)
