"""The ITG's span scores, compiled: `itg.py` defines them, for gradients and for other devices."""

import numpy as np

from tensorsg.jit import kernel


@kernel(fastmath={"nnan", "nsz", "contract"})
def fill_span_scores(
    agreed: np.ndarray,
    marks: tuple[np.ndarray, ...],
    lengths: tuple[np.ndarray, ...],
    weights: tuple[float, ...],
    out: np.ndarray,
) -> None:
    """Sets only the entries of `out[B, i, j, p, q]` that are bispans, a quarter of them or less.

    `marks` counts the punctuation before each position.
    """
    (crossing, unmatched), (_, longest, widest) = weights, agreed.shape
    sums, leaving = np.zeros((longest + 1, widest + 1)), np.empty(widest + 1)
    for b in range(len(out)):
        n, m, source, target = lengths[0][b], lengths[1][b], marks[0][b], marks[1][b]
        for i in range(n):
            for p in range(m):
                sums[i + 1, p + 1] = agreed[b, i, p] + sums[i, p + 1] + sums[i + 1, p] - sums[i, p]
        for i in range(n):
            for j in range(i + 1, n + 1):
                for q in range(m + 1):
                    leaving[q] = sums[n, q] - 2 * (sums[j, q] - sums[i, q])
                in_rows, covered = sums[j, m] - sums[i, m], source[j] - source[i]
                for p in range(m):
                    row, base, wanted = out[b, i, j, p], in_rows - leaving[p], target[p] + covered
                    for q in range(np.uint64(p + 1), np.uint64(m + 1)):
                        links = min(max(base + leaving[q], 0.0), 2.0)
                        row[q] = crossing * links + unmatched * (target[q] != wanted)
