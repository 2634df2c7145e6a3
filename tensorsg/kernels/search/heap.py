"""A skew heap, best first, threaded through records that have `score`, `lower` and `upper`."""

from tensorsg.arrays import Array
from tensorsg.jit import inline

NONE = -1


@inline
def _merge(pool: Array, a: int, b: int) -> int:
    if a == NONE or b == NONE:
        return max(a, b)
    if pool[b].score > pool[a].score:
        a, b = b, a
    top = a
    while True:
        rest = pool[a].upper
        pool[a].upper = pool[a].lower
        if rest == NONE:
            pool[a].lower = b
            return top
        if pool[b].score > pool[rest].score:
            rest, b = b, rest
        pool[a].lower = rest
        a = rest


@inline
def push(pool: Array, top: int, new: int) -> int:
    """Returns the new top."""
    pool[new].lower, pool[new].upper = NONE, NONE
    return _merge(pool, top, new)


@inline
def pop(pool: Array, top: int) -> int:
    """Remove the top, and return the new one."""
    return _merge(pool, pool[top].lower, pool[top].upper)
