"""What Dynamo must not look into. Only traced code imports this, since Dynamo loads slowly."""

from typing import Any

import torch
from torch import Tensor

from tensorsg.ops import backends
from tensorsg.ops.definition import OPERATORS


@torch.compiler.assume_constant_result
def triton_works(number: int | None) -> bool:
    return backends.triton_works(number)


@torch.compiler.allow_in_graph
def call(name: str, *args: Any) -> list[Tensor]:
    """Dynamo refuses a `Function` with a `jvp`; the stage after it follows one."""
    return OPERATORS[name](*args)
