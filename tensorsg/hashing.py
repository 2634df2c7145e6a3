"""A multiplicative hash for compiled code. Saved models hold its values."""

import numpy as np

from tensorsg.arrays import widen
from tensorsg.jit import inline

ODD = 0x5851F42D4C957F2D


@inline
def mixed(state: int, symbol: int | np.uint64) -> int:
    """(state + symbol) ODD, modulo 2^64, whose high bits depend on all of both.

    It is unsigned, because the compiler assumes that signed numbers never overflow.
    """
    return widen((np.uint64(state) + np.uint64(symbol)) * np.uint64(ODD))
