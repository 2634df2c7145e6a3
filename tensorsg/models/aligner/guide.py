"""An encoder and its link network, which give the ITG features and guide its pruning.

1. **Similarities.** Each sentence is encoded by itself, and each dimension is standardised within
   it, which puts different encoders on one scale. A word pair gets cosines and softmaxes, of its
   words and of their pieces.
2. **A network** of 15,000 weights reads these and the corpus's features. It looks at each word
   pair's neighbours, row and column, and treats both sides alike. Its link probabilities guide the
   pruning, and its scores of links and blocks are the ITG's features. EM through that ITG then lets
   the encoder teach the lexicon.
3. **A posterior** is the mean of the ITG's and the network's own. The latter allows many-to-many
   links, gaps and any order.
4. **The threshold** of a pair is half of its expected F-measure, which is the cut that maximises
   that measure, and at least 0.25. A hard pair thus keeps less certain links than an easy one.
5. **Fine-tuning** trains the network, the words' roles and rank-8 adapters on the encoder's top
   four layers. Without labels it takes one epoch on the aligner's own confident links, for a sample
   of 150,000 word pairs. A saved model holds the network and what was tuned.

Vectors are held for 20,000 words at a time, and similarities for the million word pairs that EM
sees, so memory does not grow with the corpus.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from tensorsg.data.batching import length_batches
from tensorsg.data.corpus import Bitext
from tensorsg.data.saved import unpacking
from tensorsg.data.text import PathLike
from tensorsg.models.aligner import itg
from tensorsg.models.aligner.agreement import chunks
from tensorsg.models.aligner.encoder import Encoder, Identity, located
from tensorsg.models.aligner.features import ALONE, Features, Weights
from tensorsg.models.aligner.network import LinkNetwork
from tensorsg.models.aligner.pieces import Pieces, cut
from tensorsg.models.aligner.similarity import SIMILARITIES, compare
from tensorsg.models.hardware import counting

BUILT_IN = Path(__file__).with_name("network.safetensors")
"""Fitted once, on XL-WA's development sets, by `recipes/aligner/fit_network.py`."""
_ENCODED_WORDS = 20_000
"""Whose vectors are held at once."""
_BATCH_CELLS = {"cpu": 8000, "cuda": 500_000}

_Pair = tuple[tuple[str, ...], tuple[str, ...]]


class Guide(nn.Module):
    """Frozen, except while it is fine-tuned."""

    def __init__(self, encoder: Encoder, network: LinkNetwork) -> None:
        super().__init__()
        self.encoder, self.network = encoder, network.requires_grad_(False)
        self.remembered: dict[_Pair, Tensor] = {}

    @classmethod
    def pretrained(cls, name: PathLike, layer: int | None = None) -> "Guide":
        network = LinkNetwork()
        network.load_state_dict(safetensors.torch.load_file(BUILT_IN))
        return cls(Encoder(Identity(located(name), layer)), network)

    @classmethod
    def saved(
        cls,
        directory: PathLike,
        config: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        moved: PathLike | None,
    ) -> "Guide":
        with unpacking(directory):
            identity = Identity(**config)
        if moved is not None and located(moved) != identity.name:
            identity = identity._replace(name=located(moved), revision=None)
        guide = cls(Encoder(identity), LinkNetwork())
        if "adapters.0" in arrays:
            guide.encoder.adapt()
        with unpacking(directory):
            for name, x in guide.requires_grad_(False).learned().items():
                if arrays[name].shape != x.shape or not np.isfinite(arrays[name]).all():
                    raise ValueError(f"{name} has the wrong shape or values")
                x.copy_(torch.tensor(arrays[name]))
        return guide

    def forward(self, bitext: Bitext, features: Features, weights: Weights) -> Features:
        return extended(self.network, features, self.similarities(bitext), weights)

    @torch.no_grad()
    def link_posteriors(
        self, bitext: Bitext, features: Features, weights: Weights, engine: itg.Engine
    ) -> tuple[Features, np.ndarray]:
        """The mean of the ITG's posteriors and the network's own. The latter allow what no ITG
        does: many words with many, links with gaps, and any order."""
        features = self.to(engine.device)(bitext, features, weights)
        alone = features.cells[:, ALONE].sigmoid().cpu().numpy()
        return features, (itg.link_posteriors(weights, features, engine) + alone) / 2

    def similarities(self, bitext: Bitext) -> Tensor:
        """`[cells, 2, SIMILARITIES]`"""
        pairs = _pairs_of(bitext)
        found = self._compared([x for x in pairs if x not in self.remembered])
        none = self.network.last.weight.new_zeros(0, 2, SIMILARITIES)
        parts = (found[x] if x in found else self.remembered[x].to(none.device) for x in pairs)
        return torch.cat([none, *parts])

    @torch.no_grad()
    def remember(self, bitext: Bitext, progress: bool = False) -> None:
        """Keep a sample's similarities, which each epoch needs, and then the aligning."""
        with counting("encoding", len(bitext), progress) as advance:
            for part in chunks(bitext):
                found = self._compared([x for x in _pairs_of(part) if x not in self.remembered])
                self.remembered |= {pair: x.cpu() for pair, x in found.items()}
                advance(len(part))

    def _compared(self, pairs: list[_Pair]) -> dict[_Pair, Tensor]:
        groups: dict[int, list[_Pair]] = {}
        words, found = 0, {}
        for source, target in dict.fromkeys(pairs):
            groups.setdefault(words // _ENCODED_WORDS, []).append((source, target))
            words += len(source) + len(target)
        for group in groups.values():
            sentences = list(dict.fromkeys(x for pair in group for x in pair))
            states = dict(zip(sentences, self.encoder(sentences), strict=True))
            for e, f in group:
                found[e, f] = compare(states[e], states[f], len(e), len(f)).flatten(0, 1)
        return found

    def learned(self) -> dict[str, nn.Parameter]:
        """All but the pretrained weights."""
        parts = {"network": self.network, "adapters": self.encoder.adapters}
        return {name: x for key, part in parts.items() for name, x in part.named_parameters(key)}

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: x.detach().cpu().numpy() for name, x in self.learned().items()}


def extended(
    network: LinkNetwork, features: Features, similarities: Tensor, weights: Weights
) -> Features:
    """The features with the network's added, and with pieces that are cut by its links."""
    chunk, engine = features.chunk, itg.Engine(similarities.device)
    n, m = np.diff(chunk.source_offsets), np.diff(chunk.target_offsets)
    sides = zip(features.words, weights[-2:], features.classes, features.rarity, strict=True)
    whole = features._replace(
        pieces=Pieces(np.arange(len(n)), 0 * n, n, 0 * m, m),
        words=[
            np.hstack([words, roles[classes], rarity[:, None]], dtype=np.float32)
            for words, roles, classes, rarity in sides
        ],
    )
    added, pairs = similarities.new_zeros(len(similarities) + 1, 4), np.flatnonzero(n * m)
    budget = _BATCH_CELLS[engine.device.type]
    for which in length_batches(n[pairs], m[pairs], budget, cost=lambda a, b: a * b):
        batch = itg.Batch.of(whole, pairs[which], engine)
        batch.scatter(network(batch, similarities[batch.places]), added)
    cells = torch.cat([engine.put(features.cells), added[:-1]], 1)
    posteriors = cells[:, ALONE].detach().sigmoid().cpu().double().numpy()
    return features._replace(cells=cells, pieces=cut(chunk, posteriors))


def _pairs_of(bitext: Bitext) -> list[_Pair]:
    """Those that have cells."""
    source, target = bitext.source, bitext.target
    pairs = np.flatnonzero(source.lengths * target.lengths).tolist()
    return [(tuple(source.sentence(k)), tuple(target.sentence(k))) for k in pairs]
