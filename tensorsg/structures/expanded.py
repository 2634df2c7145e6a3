"""A structure with more than one batch axis, as `Distribution.expand` gives it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, register_kl

from tensorsg.structures.arguments import as_shape

_SAME_FOR_EVERY_COPY = frozenset(
    "log_partition max log_count marginals log_partition_and_marginals max_marginals argmax".split()
)


class Expanded(Distribution):
    """Independent copies of `base` along new axes in front. Inference on them is done once."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    has_rsample = True

    def __init__(self, base: Any, front: Sequence[int]) -> None:
        self.base, self._front = base, tuple(front)
        super().__init__(torch.Size([*front, *base.batch_shape]), validate_args=False)

    def __repr__(self) -> str:
        return f"{self.base}.expand({list(self.batch_shape)})"

    def _copies(self, result: Any) -> Any:
        if isinstance(result, Tensor):
            return result.expand(*self._front, *result.shape)
        fields = [self._copies(x) for x in result]
        return type(result)(*fields) if hasattr(result, "_fields") else tuple(fields)

    def __getattr__(self, name: str) -> Any:
        if name not in _SAME_FOR_EVERY_COPY:
            raise AttributeError(
                f"a structure with several batch axes has no {name!r}; call it on `.base`"
            )
        return lambda: self._copies(getattr(self.base, name)())

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Distribution:
        if torch.broadcast_shapes(self.batch_shape, tuple(batch_shape)) != tuple(batch_shape):
            raise ValueError(f"cannot expand {list(self.batch_shape)} to {list(batch_shape)}")
        return self.base.expand(batch_shape)

    @property
    def mean(self) -> Any:
        return self.marginals()

    @property
    def mode(self) -> Any:
        return self.argmax()

    def entropy(self) -> Tensor:
        return self._copies(self.base.entropy())

    def sample(self, sample_shape: Sequence[int] = (), *args: Any, **options: Any) -> Any:
        return self.base.sample((*as_shape(sample_shape), *self._front), *args, **options)

    def rsample(self, sample_shape: Sequence[int] = (), *args: Any, **options: Any) -> Any:
        return self.base.rsample((*as_shape(sample_shape), *self._front), *args, **options)

    def log_prob(self, value: Any) -> Tensor:
        result = self.base.log_prob(value)
        return result.expand(torch.broadcast_shapes(result.shape, self.batch_shape))


@register_kl(Expanded, Expanded)
def _(p: Expanded, q: Expanded) -> Tensor:
    return p.base.kl(q.base).expand(torch.broadcast_shapes(p.batch_shape, q.batch_shape))
