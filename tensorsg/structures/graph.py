"""What hypergraphs and lattices share: they move between devices, and own their plan."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from tensorsg.kernels.transforms import peek
from tensorsg.ops import backends
from tensorsg.structures.arguments import send, widen


class Graph(ABC):
    """The base of `Bispans`, `Hypergraph` and `Lattice`: a batch of graphs, which never change.

    `len` gives the batch size. A graph with one item serves scores of any batch size, with no copy.
    It pickles, and can be a Lightning batch. It may stay on the CPU while the scores are on a GPU.

    It keeps its plan for the GPU, which it makes in `to(device)` or at its first use, so build it
    once and do not write to its tensors. One that is built in compiled code, or first used there,
    is planned in each call, which makes the host wait.

    Examples:
        >>> lattice = sg.Lattice.from_edges([[(0, 1)], [(0, 1), (1, 2)]]).to("cpu")
        >>> len(lattice), lattice.device
        (2, device(type='cpu'))
    """

    _planned: list[Tensor] | None = None
    """`_layout`, then the Triton back end's plan, on the device where they were last used."""

    @abstractmethod
    def _tensors(self) -> tuple[Tensor, ...]:
        """The arguments of `_of`."""

    @classmethod
    @abstractmethod
    def _of(cls, *tensors: Any) -> Self:
        """A graph from tensors that need no check."""

    @abstractmethod
    def _layout(self) -> list[Tensor]:
        """What every back end reads."""

    @staticmethod
    @abstractmethod
    def _plan(*layout: Tensor) -> list[Tensor]:
        """What the Triton back end reads besides. Making it waits for the graph's device."""

    @property
    def _size(self) -> int:
        """As `len`, which would fix the batch size of an exported program."""
        return self._tensors()[0].shape[0]

    def __len__(self) -> int:
        return self._size

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""
        return self._tensors()[0].device

    def _widened(self, batch: int) -> Self:
        """The graph of each item of a batch: itself, or its one item for all, with no copy."""
        return self if self._size == batch else self._map(lambda x: widen(x, batch))

    def _batch_for(self, scores: Any, axes: int) -> int:
        """The batch size that these scores must have."""
        shared = self._size == 1 and isinstance(scores, Tensor) and scores.dim() == axes
        return scores.shape[0] if shared else self._size

    def _index(self, backend: str, like: Tensor) -> list[Tensor]:
        """The index for such scores. Back ends other than Triton read it wherever it is."""
        index = self._layout()
        if backend == "triton" and torch.compiler.is_compiling():
            index = [send(x, like.device) for x in self._planned or index]
        elif backend == "triton":
            with torch.inference_mode(False):  # what is kept must serve in training too
                self._prepare()
                index = self._planned = [send(x, like.device) for x in self._planned or index]
        return index if self._size == like.shape[0] else [widen(x, like.shape[0]) for x in index]

    def _prepare(self) -> None:
        if self._planned is None:
            plan = peek(self._plan, *self._layout())
            fits = len(plan[0]) == self._size  # not under a `vmap` over graphs
            self._planned = [*self._layout(), *(plan if fits else ())]

    def _prepare_to_move(self) -> None:
        """Do all that a later call on the device would have to wait for."""
        self._prepare()

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        graph = self._of(*map(change, self._tensors()))
        if self._planned is not None:
            layout = graph._layout()
            graph._planned = [*layout, *map(change, self._planned[len(layout) :])]
        return graph

    def to(self, device: torch.device | str | int, non_blocking: bool = False) -> Self:
        """A copy on the device. On a GPU, inference on the copy never makes the host wait."""
        target = torch.device(device)
        if torch.compiler.is_compiling():
            return self._map(lambda x: x.to(target))
        with torch.inference_mode(False):
            if backends.choose("auto", target) == "triton":
                self._prepare_to_move()
            return self._map(lambda x: x.to(target, non_blocking=non_blocking))

    def pin_memory(self) -> Self:
        """A copy in pinned memory, which needs an accelerator. A DataLoader calls it.

        Examples:
            >>> lattice = sg.Lattice.from_edges([[(0, 1)]])
            >>> if torch.cuda.is_available():
            ...     assert lattice.pin_memory().starts.is_pinned()
        """
        return self._map(lambda x: x.pin_memory() if x.is_cpu else x)

    def __getstate__(self) -> dict[str, Any]:
        """Plans are left out: they follow the kernels, which may change between versions."""
        return {name: x for name, x in vars(self).items() if name not in ("_planned", "_paths")}
