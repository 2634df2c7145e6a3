"""Semiring operations for your own models."""

from tensorsg.ops import derivatives, lattice, listed, validity  # noqa: F401  # to register them
from tensorsg.ops.contractions import einsum, matmul
from tensorsg.ops.reductions import segment_sum, sum

__all__ = ["einsum", "matmul", "segment_sum", "sum"]
