"""The joint probability of a state, and slice sampling of the hyperparameters (section 5.1)."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tensorsg.arrays import Array
from tensorsg.jit import kernel
from tensorsg.models.sccm.census import Histogram
from tensorsg.models.sccm.restaurants import Hyperparameters, Pruned, State
from tensorsg.models.sccm.strings import CONSTITUENT, KINDS

SHAPE, RATE = 10.0, 0.1
"""Of the Gamma prior on theta and tau. That on d is Beta(1, 1)."""
_WIDTH = 4.0


def histograms(state: State, pruned: Pruned) -> list[list[Histogram]]:
    """All that the joint probability needs of a state: by b and kind, with the tables' sizes in
    place of the constituents' counts."""
    kinds = *state.counts[:CONSTITUENT], state.seating.sizes
    shapes = *pruned.shapes[:CONSTITUENT], np.zeros(len(state.seating.sizes), np.int8)
    non_tree, tree = ([Histogram.of(kinds[k][:, b], shapes[k]) for k in KINDS] for b in (0, 1))
    return [[non_tree[kind].plus(pruned.others[kind]) for kind in KINDS], tree]


@kernel()
def _log_rising(counts: Histogram, starts: Array, less: int) -> float:
    """The sum over the counts of log Gamma(start + count - less) / Gamma(start), by shape."""
    total = 0.0
    for k in range(len(counts.values)):
        start = starts[counts.shapes[k]]
        rising = math.lgamma(start + (counts.values[k] - less)) - math.lgamma(start)
        total += counts.times[k] * rising
    return total


def _log_normaliser(counts: Histogram, strength: float) -> float:
    return math.lgamma(strength + counts.total) - math.lgamma(strength)


def _log_pitman_yor(sizes: Histogram, d: float, theta: float) -> float:
    tables = int(sizes.times.sum())
    opening = tables * math.log(d) + math.lgamma(theta / d + tables) - math.lgamma(theta / d)
    return opening + _log_rising(sizes, np.array([1 - d]), 1) - _log_normaliser(sizes, theta)


def _log_dirichlet(counts: Histogram, base: Array, tau: float) -> float:
    return _log_rising(counts, tau * base, 0) - _log_normaliser(counts, tau)


def _log_prior(strength: float) -> float:
    scaled = RATE * strength
    return SHAPE * math.log(scaled) - scaled - math.log(strength) - math.lgamma(SHAPE)


def log_joint(state: State, counts: list[list[Histogram]]) -> float:
    """Formula 2 with the seating and the hyperparameters. Two constants are left out: the
    uniform P(B), and the middles of the constituents that only pruned spans have."""
    hyper = state.hyper
    total = state.spans.log_fixed.ravel() @ state.counts.tables.ravel()
    total += sum(map(_log_prior, [*hyper.theta, *hyper.tau.flat]))
    for b in (0, 1):
        total += _log_pitman_yor(counts[b][CONSTITUENT], hyper.d[b], hyper.theta[b])
        for kind, base in enumerate(hyper.base):
            total += _log_dirichlet(counts[b][kind], base, hyper.tau[kind, b])
    return float(total)


def _slice(log_density: Callable[[float], float], x: float, rng: np.random.Generator) -> float:
    """One step of Neal's (2003) sampler. It only shrinks its interval: from far off the mode,
    stepping out would go on until a number underflowed."""
    level = log_density(x) - rng.exponential()
    low = x - _WIDTH * rng.random()
    high = low + _WIDTH
    while log_density(y := rng.uniform(low, high)) < level:
        low, high = (y, high) if y < x else (low, y)
    return y


def slice_discount(
    likelihood: Callable[[float], float], d: float, rng: np.random.Generator
) -> float:
    return _slice(lambda x: likelihood(x) if 0 < x < 1 else -math.inf, d, rng)


def slice_strength(
    likelihood: Callable[[float], float], value: float, rng: np.random.Generator
) -> float:
    """The step is taken in log space, where the prior's density gains a factor of the value."""

    def log_density(x: float) -> float:
        return likelihood(math.exp(x)) + _log_prior(math.exp(x)) + x

    return math.exp(_slice(log_density, math.log(value), rng))


def resample_hyperparameters(
    hyper: Hyperparameters, counts: list[list[Histogram]], rng: np.random.Generator, steps: int
) -> None:
    d, theta, tau, bases = hyper
    for b in (0, 1):
        seating = partial(_log_pitman_yor, counts[b][CONSTITUENT])
        for _ in range(steps):
            d[b] = slice_discount(partial(seating, theta=theta[b]), d[b], rng)
            theta[b] = slice_strength(partial(seating, d[b]), theta[b], rng)
            for kind, base in enumerate(bases):
                draws = partial(_log_dirichlet, counts[b][kind], base)
                tau[kind, b] = slice_strength(draws, tau[kind, b], rng)
