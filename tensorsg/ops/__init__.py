"""Semiring operations for your own models.

Operands are elements of the semiring, which its `lift` makes from log potentials. The shapes here
leave out an element's own last axes. Half types give float32, and `-inf` puts no NaN in a gradient.

The operations compile in any semiring. In `Log`, `Max` and `Real` one graph serves all sizes. In
others, `segment_sum`, and a sum made from `plus`, compile again when a size passes a power of two.
"""

from tensorsg.ops import derivatives, lattice, listed, validity  # noqa: F401  # to register them
from tensorsg.ops.contractions import einsum, matmul
from tensorsg.ops.reductions import segment_sum, sum

__all__ = ["einsum", "matmul", "segment_sum", "sum"]
