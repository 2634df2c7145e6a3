"""How a structure holds its scores, and hands them to a recurrence."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from tensorsg.kernels.problem import Problem
from tensorsg.ops import backends, inference, masks
from tensorsg.ops.derivatives import dot
from tensorsg.ops.reductions import as_tensor
from tensorsg.structures.arguments import as_scores, send, widen
from tensorsg.structures.graph import Graph
from tensorsg.structures.parts import Parts


class Core(Distribution):
    """The part of `Structure` that users do not call.

    A subclass names its recurrence and passes its tensors to `__init__`. If the recurrence wants
    them in another arrangement, it overrides `_lower` and `_raise`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    _recurrence: ClassVar[str]
    _parts_types: ClassVar[dict[tuple[str, ...], type]]
    _away = False
    """Whether the work is done on the CPU for scores that are elsewhere."""

    def __init__(
        self,
        scores: Mapping[str, Tensor | None],
        index: Sequence[Tensor],
        options: Sequence[int],
        backend: str,
        validate_args: bool | None,
    ) -> None:
        given = {name: x for name, x in scores.items() if x is not None}
        self._make = self._parts_types[tuple(given)]
        self.scores: Parts = self._make(*as_scores(given))
        self.backend = backends.choose(backend, self.scores[0].device)
        self._away = self.backend == "cpu" and not self.scores[0].is_cpu
        self._index, self._options = [self._local(x) for x in index], list(options)
        super().__init__(self.scores[0].shape[:1], validate_args=False)
        # Not torch's default for None: the first call of `torch.compile` turns that off for good.
        self._validate_args = validate_args is None or validate_args

    def __repr__(self) -> str:
        shapes = (f"{name}={list(x.shape)}" for name, x in self.scores._asdict().items())
        return f"{type(self).__name__}({', '.join(shapes)}, backend={self.backend!r})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_index": self._support()}

    def _widened(self, batch: int, instance: Self | None = None) -> Self:
        """The one item as a batch of so many, with no copy."""
        wide = instance or object.__new__(type(self))
        for name, x in vars(self).items():
            setattr(wide, name, x._widened(batch) if isinstance(x, Graph) else x)
            if isinstance(x, Tensor):
                setattr(wide, name, widen(x, batch))
        wide.scores = self._make(*(widen(x, batch) for x in self.scores))
        wide._index = [widen(x, batch) for x in self._index]
        wide._batch_shape = wide.scores[0].shape[:1]
        return wide

    def _support(self) -> list[Tensor]:
        """The tensors that say which derivations there are: the index, less any plan."""
        return self._index

    def _lower(self, parts: Parts) -> list[Tensor]:
        """Rearrange scores, or values shaped like them, for the recurrence. It copies no entry."""
        return list(parts)

    def _raise(self, counts: list[Tensor], unused: float) -> Parts:
        """The inverse of `_lower`, under any leading axes. Entries that it drops get `unused`."""
        return self._make(*counts)

    @property
    def _device(self) -> torch.device:
        """Where the work is done, and where totals stay until `_cast`."""
        return torch.device("cpu") if self._away else self.scores[0].device

    def _local(self, x: Tensor) -> Tensor:
        return x.cpu() if self._away else x

    def _home(self, x: Tensor) -> Tensor:
        return x.to(self.scores[0].device) if self._away else x

    def _cast(self, total: Tensor) -> Tensor:
        return self._home(total.to(self.scores[0].dtype))

    def _parts(self, counts: list[Tensor], unused: float = 0.0) -> Parts:
        """A recurrence's results as the user gets them."""
        return self._raise([self._home(x) for x in counts], unused)

    def _problem(self, parts: Parts | None = None) -> Problem:
        scores = [self._local(x) for x in self._lower(self.scores if parts is None else parts)]
        return Problem(self._recurrence, scores, self._index, self._options)

    def _total(self, parts: Parts | None = None, best: bool = False) -> Tensor:
        return inference.total(self.backend, self._problem(parts), best)

    def _expect(self, values: Parts) -> Tensor:
        return inference.expectation(self.backend, self._problem(), self._problem(values).scores)[1]

    def _score(self, counts: Sequence[Tensor]) -> Tensor:
        return dot(*([self._local(x) for x in group] for group in (counts, self.scores)))

    def _gap(self, scored: Callable[[Parts], Tensor]) -> tuple[Tensor, Tensor]:
        """Log Z less `scored(scores)`, which is linear in them; and log Z."""

        def redo(scores: list[Tensor]) -> Tensor:
            parts = self._make(*scores)
            return self._total(parts) - scored(parts)

        total, scores = self._total(), self._make(*map(self._local, self.scores))
        return masks.refined(self.backend, scores, total, total - scored(scores), redo), total

    def _seeds(self, count: int, generator: torch.Generator | None) -> Tensor:
        size = (count, self.scores[0].shape[0])
        if generator is None:
            return torch.randint(2**62, size, device=self._device)
        seeds = torch.randint(2**62, size, generator=generator, device=generator.device)
        return send(seeds, self._device)

    def _named(self, given: Any, what: str, whole: bool = False) -> list[Tensor]:
        """One tensor a field, from a tuple, a mapping or the first field alone; 0 where missing."""
        fields = self.scores._fields
        if isinstance(given, Tensor):
            given = {fields[0]: given}
        elif hasattr(given, "_fields"):
            given = given._asdict()
        elif not isinstance(given, Mapping):
            if len(given) != len(fields):
                raise ValueError(f"{what} must have the fields {fields}, got {len(given)} entries")
            given = dict(zip(fields, given, strict=True))
        if unknown := [name for name in given if name not in fields]:
            raise ValueError(f"{what} has {unknown}, but this structure's fields are {fields}")
        if whole and (missing := [name for name in fields if given.get(name) is None]):
            raise ValueError(f"{what} lacks {missing}; give all of {fields}, as `argmax()` does")
        return [
            x.new_zeros(()).expand_as(x)
            if given.get(name) is None
            else send(as_tensor(given[name]).to(x.dtype), x.device)
            for name, x in zip(fields, self.scores, strict=True)
        ]
