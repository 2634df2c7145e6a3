"""The number systems in which the CPU computes the log, max and expectation semirings.

None has an `exp` in its sum. `REAL` is plain probability space: one multiply-add a term, exact
while nothing underflows or overflows. `WIDE` gives each number an exponent of its own, so it is
exact at any magnitude. Their `DUAL` forms carry a derivative, and are the expectation semiring.

An element is a tuple of `Lanes`, its *planes*. These methods run when a kernel is compiled.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from tensorsg.kernels.cpu.lanes import Lanes

Planes = tuple[Lanes, ...]


class Algebra(ABC):
    """A semiring whose elements stand for log potentials."""

    name: str
    zero: tuple[float, ...]
    one: tuple[float, ...]
    dual = False
    bounded = False
    """Whether it can lose range, so that scores should be shifted to keep values near one."""

    @abstractmethod
    def plus(self, a: Planes, b: Planes) -> Planes: ...

    @abstractmethod
    def times(self, a: Planes, b: Planes) -> Planes: ...

    @abstractmethod
    def lift(self, score: Lanes, tangent: Lanes) -> Planes: ...

    @abstractmethod
    def score(self, a: Planes) -> Lanes:
        """The inverse of `lift`."""

    @abstractmethod
    def seed(self, total: Planes) -> Planes:
        """The root's outside value, such that inside times outside is a part's `counts`."""

    def counts(self, a: Planes) -> Planes:
        """What to report for a part: its count, and in a dual algebra that count's derivative."""
        return a

    def settle(self, a: Planes) -> Planes:
        """The form in which to store an element."""
        return a


class Max(Algebra):
    name, zero, one = "max", (-math.inf,), (0.0,)

    def plus(self, a: Planes, b: Planes) -> Planes:
        return (a[0].at_least(b[0]),)

    def times(self, a: Planes, b: Planes) -> Planes:
        return (a[0] + b[0],)

    def lift(self, score: Lanes, tangent: Lanes) -> Planes:
        return (score,)

    def score(self, a: Planes) -> Lanes:
        return a[0]

    def seed(self, total: Planes) -> Planes:
        return (total[0].like(0.0),)


class Real(Algebra):
    """(p) or, if dual, (p, dp)."""

    bounded = True

    def __init__(self, dual: bool) -> None:
        self.dual, self.name = dual, "dual real" if dual else "real"
        self.zero, self.one = (0.0, 0.0)[: 1 + dual], (1.0, 0.0)[: 1 + dual]

    def plus(self, a: Planes, b: Planes) -> Planes:
        return tuple(x + y for x, y in zip(a, b, strict=True))

    def times(self, a: Planes, b: Planes) -> Planes:
        return (a[0] * b[0], a[0] * b[1] + a[1] * b[0]) if self.dual else (a[0] * b[0],)

    def lift(self, score: Lanes, tangent: Lanes) -> Planes:
        mantissa, k = score.split_exp()
        # Two true multiplications, so that the processor reports a result that is out of range.
        k = k.at_least(-2000.0).at_most(2000.0)
        half = (k * 0.5).function("rint")
        return self.along(mantissa * half.power_of_two() * (k - half).power_of_two(), tangent)

    def along(self, p: Lanes, tangent: Lanes) -> Planes:
        return (p, p * tangent.where(p.compare(">", 0.0), 0.0)) if self.dual else (p,)

    def score(self, a: Planes) -> Lanes:
        return a[0].function("log")

    def seed(self, total: Planes) -> Planes:
        inverse = total[0].like(1.0) / total[0]
        return (inverse, total[1] * inverse * inverse * -1.0) if self.dual else (inverse,)


class Wide(Algebra):
    """(*x, k): the element x of a `Real` algebra times 2^k."""

    def __init__(self, base: Real) -> None:
        self.base, self.dual, self.name = base, base.dual, base.name.replace("real", "wide")
        self.zero, self.one = (*base.zero, -math.inf), (*base.one, 0.0)

    @staticmethod
    def _scaled(a: Planes, k: Lanes) -> Planes:
        factor = k.power_of_two()
        return tuple(x * factor for x in a[:-1])

    def plus(self, a: Planes, b: Planes) -> Planes:
        k = a[-1].at_least(b[-1])
        return (*self.base.plus(self._scaled(a, a[-1] - k), self._scaled(b, b[-1] - k)), k)

    def times(self, a: Planes, b: Planes) -> Planes:
        return (*self.base.times(a[:-1], b[:-1]), a[-1] + b[-1])

    def lift(self, score: Lanes, tangent: Lanes) -> Planes:
        mantissa, k = score.split_exp()
        return (*self.base.along(mantissa, tangent), k)

    def score(self, a: Planes) -> Lanes:
        return a[0].function("log") + a[-1] * math.log(2)

    def seed(self, total: Planes) -> Planes:
        return (*self.base.seed(total[:-1]), total[-1] * -1.0)

    def counts(self, a: Planes) -> Planes:
        return self._scaled(a, a[-1].at_most(1000.0))

    def settle(self, a: Planes) -> Planes:
        shift = a[0].binary_exponent()
        return (*self._scaled(a, shift * -1.0), a[-1] + shift)


MAX, REAL, DUAL_REAL = Max(), Real(dual=False), Real(dual=True)
WIDE, DUAL_WIDE = Wide(REAL), Wide(DUAL_REAL)


class Chart(NamedTuple):
    """One thread's memory. Its subclass tells the compiler which algebra the cells are in."""

    address: int
    size: int
    """The number of cells, and the distance between planes."""
    parts: int
    """The address of the table that locates the current item's scores; see `parts.py`."""


ALGEBRAS: dict[type[Chart], Algebra] = {}
CHARTS: dict[Algebra, type[Chart]] = {}
for _algebra in (MAX, REAL, DUAL_REAL, WIDE, DUAL_WIDE):
    _name = _algebra.name.title().replace(" ", "") + "Chart"
    # Numba's cache pickles these classes by name.
    _constants = {"__module__": __name__, "planes": len(_algebra.zero)}
    globals()[_name] = CHARTS[_algebra] = type(_name, (Chart,), _constants)
    ALGEBRAS[CHARTS[_algebra]] = _algebra
