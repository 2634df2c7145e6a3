"""The biparse forests of a corpus, each built and scheduled once."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tensorsg.data.batching import length_batches
from tensorsg.data.corpus import Bitext
from tensorsg.data.saved import load_model, save_model
from tensorsg.data.text import InputError, PathLike
from tensorsg.grammar.forests import RuleForests, pair_edges
from tensorsg.grammar.parser import Parser
from tensorsg.models.stages import digest
from tensorsg.models.workers import built_ahead
from tensorsg.structures.hypergraph import Hypergraph

_KIND, _VERSION = "forests", 1
_CELLS_IN_A_BLOCK = 400_000
"""Pairs of a source and a target word. It bounds the memory of a block of long sentences."""
_PARTS = ("heads", "tails", "root", "schedule", "rules")


class ForestCache:
    """Blocks of pairs, each parsed when it is first asked for. Unreachable pairs are left out.

    Blocks stay on the device until they fill `memory_mb`. Further ones go to `directory`, where a
    later run with the same rules and text finds them. By default a large corpus has 16 blocks or
    more, for processes to share.
    """

    def __init__(
        self,
        parser: Parser,
        bitext: Bitext,
        directory: PathLike,
        memory_mb: float = 1000,
        block_size: int | None = None,
    ) -> None:
        if block_size is None:
            cells = (bitext.source.lengths * bitext.target.lengths).sum() / max(len(bitext), 1)
            block_size = min(max(len(bitext) // 16, 1000), int(_CELLS_IN_A_BLOCK / (cells + 1)) + 1)
        self.parser, self.bitext, self._directory = parser, bitext, Path(directory)
        self._room, self._block_size = memory_mb * 2**20, block_size
        self._kept: dict[int, list[RuleForests]] = {}
        grammar = parser.grammar
        rules = grammar.labels, grammar.lhs, grammar.source, grammar.target
        words = grammar.source_words, grammar.target_words
        self.key = digest(rules, words, parser.config, bitext, block_size)
        self.first_release_key = digest(rules, words, parser.config, bitext, 1000)

    def __len__(self) -> int:
        return -(-len(self.bitext) // self._block_size)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}  # a worker that is not forked needs none of them

    def __getitem__(self, block: int) -> list[RuleForests]:
        return next(self.blocks([range(len(self))[block]], torch.device("cpu")))

    def blocks(
        self, blocks: Sequence[int], device: torch.device, workers: int = 0
    ) -> Iterator[list[RuleForests]]:
        """Each as batches of forests of like size. Workers read or build those not yet kept."""
        fetched = built_ahead(self._fetch, [k for k in blocks if k not in self._kept], workers)
        for block in blocks:
            if (batches := self._kept.get(block)) is None:
                batches, is_saved = next(fetched)
                size = sum(x.nbytes for batch in batches for x in _tensors(batch))
                if size <= self._room:
                    batches = self._kept[block] = [x.to(device) for x in batches]
                    self._room -= size
                elif not is_saved:
                    self._save(block, batches)
            yield [x.to(device) for x in batches]

    def _fetch(self, block: int) -> tuple[list[RuleForests], bool]:
        """The batches, and whether they were on the disk."""
        with suppress(InputError):
            config, arrays = load_model(self._directory / str(block), _KIND, _VERSION)
            if config.get("key") == self.key:
                batches = range(len(arrays) // len(_PARTS))
                rows = ([torch.from_numpy(arrays[f"{k}.{x}"]) for x in _PARTS] for k in batches)
                return [RuleForests(Hypergraph._of(*graph), rules) for *graph, rules in rows], True
        pairs = self.bitext.select(slice(block * self._block_size, (block + 1) * self._block_size))
        forests = [edges for edges in pair_edges(self.parser, pairs) if len(edges)]
        sizes = np.array([len(edges) for edges in forests])
        # Sizes vary widely, so batches that hold more than this share are mostly padding.
        groups = length_batches(sizes, sizes, max(sizes.sum() / 8, 2**16), cost=max)
        return [RuleForests.from_edges([forests[k] for k in group]) for group in groups], False

    def _save(self, block: int, batches: list[RuleForests]) -> None:
        arrays = {
            f"{k}.{name}": x.contiguous().numpy()
            for k, batch in enumerate(batches)
            for name, x in zip(_PARTS, _tensors(batch), strict=True)
        }
        save_model(self._directory / str(block), _KIND, _VERSION, {"key": self.key}, arrays)


def _tensors(batch: RuleForests) -> tuple[torch.Tensor, ...]:
    return *batch.graph._tensors(), batch.rules
