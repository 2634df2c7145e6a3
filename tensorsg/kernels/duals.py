"""The log semiring with its derivatives along k directions, as dual numbers of dual numbers.

An element has 2^k entries along a last axis. Its first half is an element for the first k - 1
directions, and its second half is the derivative of that along the last one. With no direction this
is `Log`, and with one it is `Expectation`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tensorsg.semirings import Semiring, softmax


def element(scores: Tensor, directions: Sequence[Tensor]) -> Tensor:
    x = scores.new_zeros(*scores.shape, 2 ** len(directions))
    x[..., 0] = scores
    for k, direction in enumerate(directions):
        x[..., 2**k] = direction
    return x


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """The ordinary product, by Leibniz's rule."""
    if a.shape[-1] == 1:
        return a * b
    (a, da), (b, db) = a.chunk(2, -1), b.chunk(2, -1)
    return torch.cat([multiply(a, b), multiply(a, db) + multiply(da, b)], -1)


def shares(x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """(softmax, logsumexp). A term of -inf has no share, whatever its derivatives are."""
    if x.shape[-1] == 1:
        return softmax(x, dim)
    x, dx = x.chunk(2, -1)
    dx = dx.masked_fill(x[..., :1] == -math.inf, 0)
    p, total = shares(x, dim)
    mean = multiply(p, dx).sum(dim)
    return torch.cat([p, multiply(p, dx - mean.unsqueeze(dim))], -1), torch.cat([total, mean], -1)


class Dual(Semiring):
    axes = 1

    def zeros(self, like: Tensor) -> Tensor:
        x = torch.zeros_like(like)
        x[..., 0] = -math.inf
        return x

    def ones(self, like: Tensor) -> Tensor:
        return torch.zeros_like(like)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def sum(self, x: Tensor, dim: int) -> Tensor:
        return shares(x, dim)[1]
