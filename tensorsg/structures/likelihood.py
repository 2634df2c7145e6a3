"""The probability of derivations that the user gives."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from tensorsg.ops.derivatives import dot
from tensorsg.structures.arguments import repeated
from tensorsg.structures.core import Core
from tensorsg.structures.parts import Parts


class Likelihood(Core):
    """The part of `Structure` that is `log_prob`."""

    @abstractmethod
    def _live(self) -> dict[str, Tensor]:
        """For each field that has padding, the other entries, as Booleans that broadcast to it."""

    @abstractmethod
    def _is_derivation(self, counts: Parts, samples: int) -> Tensor:
        """For counts `[samples * B, ...]` with zeros for padding: see `kernels.validity`."""

    def _repeated_support(self, samples: int) -> list[Tensor]:
        return [repeated(x, samples, self._device) for x in self._support()]

    def _as_samples(
        self, given: Sequence[Tensor], what: str = "structure"
    ) -> tuple[list[Tensor], tuple[int, ...]]:
        """The first fields as `[samples, B, ...]`, and the shape that they broadcast to."""
        batch, fronts = self.scores[0].shape[0], []
        for name, x, y in zip(self.scores._fields, self.scores, given, strict=False):
            front, own = y.shape[: 1 - x.dim()], y.shape[1 - x.dim() :]
            if own != x.shape[1:] or (front and batch != 1 and front[-1] not in (1, batch)):
                raise ValueError(
                    f"{what}.{name} must end in the shape {list(x.shape)}, got {list(y.shape)}"
                )
            fronts.append(front)
        shape = tuple(torch.broadcast_shapes((batch,), *fronts))
        samples = math.prod(shape if batch == 1 else shape[:-1])
        pairs = zip(self.scores, given, strict=False)
        full = [y.expand(*shape, *x.shape[1:]).reshape(samples, *x.shape) for x, y in pairs]
        return [self._local(x) for x in full], shape

    def _log_prob(self, counts: Sequence[Tensor], validate: bool) -> Tensor:
        """`[samples, B]`, for counts as `_as_samples` gives them."""
        live = self._live()
        named = zip(self.scores._fields, counts, strict=True)
        counts = [torch.where(live[name], x, 0) if name in live else x for name, x in named]
        valid = torch.ones((), dtype=torch.bool, device=self._device)
        if validate:
            flat = self._make(*(x.detach().flatten(0, 1) for x in counts))
            valid = self._is_derivation(flat, counts[0].shape[0]).view(counts[0].shape[:2])
            # What is no derivation may hold NaN, which a zero gradient would not remove.
            counts = [x.nan_to_num(0, 0, 0) for x in counts]
        gap, total = self._gap(lambda scores: dot(counts, scores))
        possible = (valid | total.isnan()) & (total != -math.inf)
        return self._cast(torch.where(possible, 0 - gap, -math.inf))

    def log_prob(self, value: Any = None, *, structure: Any = None) -> Float[Tensor, "*samples B"]:
        """The score of a derivation, less log Z. It is differentiable.

        Counts that are no derivation of the item get `-inf` and no gradient: a cycle, crossing
        arcs, a word covered twice, a masked bispan, the zeros with which `topk` pads. Fractional
        counts, such as marginals, must cover each word once and build each node or symbol as often
        as they use it, within 2 to 3%. Whole counts must also form a tree of this structure.

        For `ITG`, `LTG` and `FSTG` that last check is two Viterbi passes for each derivation given.
        It is not exact about repeats: counts can pass if they balance and their parts make some
        derivation, though with the rules used other numbers of times. The other structures' checks
        are exact for whole counts. The structure's `validate_args=False` skips all checks.

        Args:
            value: Parts with every field, as `sample` or `argmax` gives them, or a mapping of them.
                They broadcast over the batch axis, and counts in the padding are ignored. An
                average of derivations gives the average of their results.
            structure: Another name for `value`.

        Raises:
            ValueError: If a field is missing or has the wrong shape.

        Examples:
            >>> p = sg.ITGAlignment(torch.zeros(1, 2, 2))
            >>> (-p.log_prob(p.sample((2,)))).exp()
            tensor([[7.0000], [7.0000]])
        """
        given = self._named(self._one_of(value, structure), "structure", whole=True)
        counts, shape = self._as_samples(given)
        return self._log_prob(counts, self._validate_args).reshape(shape)

    @staticmethod
    def _one_of(value: Any, structure: Any) -> Any:
        if (value is None) == (structure is None):
            raise TypeError("log_prob takes one derivation, as `value` or as `structure`")
        return structure if value is None else value
