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
    """The risk when each sentence draws a row by the softmax of `scores`, less `temperature` times
    the mean entropy of those draws. `scores` may come from any differentiable model."""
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
