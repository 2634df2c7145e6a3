"""Minimum error rate training (Och 2003): exact line searches for BLEU, from several starts."""

import numpy as np

from tensorsg.arrays import Array
from tensorsg.decoding.pool import Pool, bleu_of
from tensorsg.jit import helper, kernel

_MIN_GAIN = 0.01  # in BLEU, over a round of directions
_PARALLEL = 1e-10  # slopes that differ by less than this differ by rounding


@helper
def _contenders(heights: Array, slopes: Array, first: int, last: int, rows: Array) -> int:
    """List the lines that may be on top somewhere, the one that is on top at the far left first.

    The others lie under the highest line at 0 or under the flattest or steepest line, everywhere.
    """
    flat = steep = high = first
    for row in range(first, last):
        if slopes[row] < slopes[flat]:
            flat = row
        if slopes[row] > slopes[steep]:
            steep = row
        if heights[row] > heights[high]:
            high = row
    leftmost, size = flat, 1
    for row in range(first, last):
        outer = flat if slopes[row] < slopes[high] else steep
        above = (heights[row] - heights[high]) * abs(slopes[outer] - slopes[high])
        if above >= (heights[outer] - heights[high]) * abs(slopes[row] - slopes[high]):
            rows[size] = row
            size += 1
        if slopes[row] <= slopes[flat] + _PARALLEL and heights[row] > heights[leftmost]:
            leftmost = row
    rows[0] = leftmost
    return size


@kernel()
def _envelopes(
    offsets: Array, heights: Array, slopes: Array, rows: Array, steps: Array, tops: Array
) -> int:
    """Each sentence's lines on top from left to right, and the step where each takes over."""
    found = 0
    for sentence in range(len(offsets) - 1):
        size = _contenders(heights, slopes, offsets[sentence], offsets[sentence + 1], rows)
        top, step = rows[0], -np.inf
        while step < np.inf:
            tops[found], steps[found] = top, step
            found += 1
            current, step, steeper = top, np.inf, 0
            for row in rows[:size]:
                if slopes[row] > slopes[current] + _PARALLEL:
                    rows[steeper] = row
                    steeper += 1
                    crossing = (heights[current] - heights[row]) / (slopes[row] - slopes[current])
                    if crossing < step:
                        top, step = row, crossing
            size = steeper
    return found


def line_search(pool: Pool, heights: Array, slopes: Array) -> tuple[float, float]:
    """The step at which ranking by `heights + step * slopes` gives the most BLEU, and that BLEU."""
    steps, tops = np.empty(len(pool)), np.empty(len(pool), np.int64)
    found = _envelopes(
        pool.offsets, heights, slopes, np.empty(len(pool) + 1, np.int64), steps, tops
    )
    steps, statistics = steps[:found], pool.statistics[tops[:found]]
    turns = np.flatnonzero(steps > -np.inf)
    turns = turns[np.argsort(steps[turns])]
    changes = [statistics[steps == -np.inf].sum(0), statistics[turns] - statistics[turns - 1]]
    scores = bleu_of(np.vstack(changes).cumsum(0))
    if not len(turns):
        return 0.0, float(scores[0])
    edges = np.concatenate([steps[turns[:1]] - 1, steps[turns], steps[turns[-1:]] + 1])
    middles = (edges[:-1] + edges[1:]) / 2
    scores[np.diff(edges) <= 1e-9 * (1 + abs(middles))] = -1  # too narrow to land in
    best = np.flatnonzero(scores == scores.max())
    chosen = best[abs(middles[best]).argmin()]
    return float(middles[chosen]), float(scores[chosen])


def mert(pool: Pool, weights: Array, generator: np.random.Generator, restarts: int = 4) -> Array:
    """Climb from `weights` and from `restarts` random points round them, along each feature's axis
    and as many random directions. Returns the best point, with absolute values that sum to 1."""
    varied = pool.spread > 0
    unit = np.divide(1, pool.spread, out=np.zeros(len(weights)), where=varied)
    random = generator.normal(size=(varied.sum(), len(weights))) / np.sqrt(max(varied.sum(), 1))
    directions = np.vstack([np.eye(len(weights))[varied], random]) * unit
    all_slopes = directions @ pool.features.T
    size = np.linalg.norm(weights * pool.spread) or 1.0
    best, best_score = weights, pool.bleu(weights)
    for restart in range(restarts + 1):
        noise = generator.uniform(-0.5, 0.5, len(weights)) * unit
        point = weights / size + (noise if restart else 0)
        heights, score, before = pool.features @ point, pool.bleu(point), -np.inf
        while score > before + _MIN_GAIN:
            before = score
            for k in generator.permutation(len(directions)):
                step, reached = line_search(pool, heights, all_slopes[k])
                if reached > score + 1e-9:
                    point, score = point + step * directions[k], reached
                    heights += step * all_slopes[k]
        if score > best_score:
            best, best_score = point, score
    return best / (abs(best).sum() or 1)
