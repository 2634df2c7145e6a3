"""How a function becomes one of the library's operators."""

from collections.abc import Callable
from typing import Any

import torch


def operator(name: str) -> Callable[[Callable[..., Any]], Any]:
    """A `torch.library` operator that Inductor keeps out of CUDA graphs: it may use the host."""
    return torch.library.custom_op(
        f"tensorsg::{name}", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,)
    )
