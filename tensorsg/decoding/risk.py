"""Minimum risk with annealing (Smith and Eisner 2006a), by autograd.

The risk is minus the log BLEU of the expected statistics. A step costs one product with the feature
matrix however many features there are, where MERT searches along each.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from tensorsg.arrays import Array
from tensorsg.decoding.pool import MATCHED, REFERENCE_LENGTH, TOTAL, Pool

_TEMPERATURES = (0.03, 0.01, 0.003)
_BREVITY_SHARPNESS = 200.0


def expected_risk(pool: Pool, scores: Tensor, temperature: float = 0.0) -> Tensor:
    """A differentiable loss for raising BLEU, for any model that scores candidate translations.

    Each sentence draws one of its rows by the softmax of `scores`. The risk is minus the log BLEU,
    from 0 to 1, of the expected n-gram statistics (Smith and Eisner 2006a). Each count of n-grams
    is smoothed by 0.1, and the brevity penalty by a softplus.

    Args:
        pool: From `Pool.from_candidates`.
        scores: `[rows]`: a finite score for each row of the pool, on any device.
        temperature: The weight of the draws' mean entropy, which is taken off the risk.

    Returns:
        A scalar. Without a temperature, it is near 0 if each draw is surely a reference.

    Examples:
        >>> import numpy as np
            >>> from tensorsg.data.corpus import Text
        >>> from tensorsg.decoding.candidates import Candidates
        >>> from tensorsg.decoding.pool import Pool
        >>> from tensorsg.decoding.risk import expected_risk
        >>> text = Text.from_sentences([["a", "cat"], ["a", "dog"]])
        >>> found = Candidates(np.array([0, 2]), text, np.zeros(2), (), np.zeros((2, 0)))
        >>> scores = torch.zeros(2, requires_grad=True)
        >>> expected_risk(Pool.from_candidates(found, [text.select([0])]), scores).backward()
        >>> scores.grad.sign().tolist()  # descent raises the score of the reference, "a cat"
        [-1.0, 1.0]
    """
    owners = torch.as_tensor(pool.sentences, device=scores.device)
    zeros = scores.new_zeros(len(pool.offsets) - 1)
    tops = zeros.scatter_reduce(0, owners, scores.detach(), "amax", include_self=False)
    shifted = scores - tops.index_select(0, owners)
    log_probs = shifted - zeros.index_add(0, owners, shifted.exp()).log().index_select(0, owners)
    probs = log_probs.exp()
    expected = probs @ torch.as_tensor(pool.statistics).to(scores)
    matched, total = expected[MATCHED] + 0.1, expected[TOTAL] + 0.1
    shortfall = expected[REFERENCE_LENGTH] / total[0] - 1
    brevity = torch.nn.functional.softplus(shortfall, beta=_BREVITY_SHARPNESS)
    return brevity - (matched / total).log().mean() + temperature * (probs @ log_probs) / len(zeros)


def minimum_risk(pool: Pool, weights: Array, l2: float = 1e-5) -> Array:
    """Minimise the risk by L-BFGS at falling temperatures, starting from `weights`.

    `l2` penalises the squared weights of the features, each scaled to unit spread. Returns weights
    whose absolute values sum to 1.
    """
    varied = pool.spread > 0
    if not varied.any():
        return weights
    features = torch.from_numpy(pool.features[:, varied] / pool.spread[varied])
    start = (weights * pool.spread)[varied]
    size = np.linalg.norm(start) or 1.0
    point = torch.tensor(start / size, requires_grad=True)

    def loss(temperature: float) -> Tensor:
        point.grad = None
        value = expected_risk(pool, features @ point, temperature) + l2 * point.square().sum()
        value.backward()
        return value

    for temperature in _TEMPERATURES:
        optimizer = torch.optim.LBFGS(
            [point], max_iter=30, tolerance_change=1e-6, line_search_fn="strong_wolfe"
        )
        optimizer.step(partial(loss, temperature))
    # A feature that ranks nothing here keeps its weight relative to the others.
    result = weights * float(point.detach().norm()) / size
    result[varied] = point.detach().numpy() / pool.spread[varied]
    return result / (abs(result).sum() or 1)
