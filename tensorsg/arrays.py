"""What compiled code calls a NumPy array and an integer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

widen: Any = np.int64
"""Gives compiled code one integer type, where `int` would keep an int32."""
