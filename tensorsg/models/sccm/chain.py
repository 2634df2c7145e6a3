"""A Markov chain over a corpus's trees: its sweeps, its log and its checkpoints."""

from dataclasses import dataclass

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import Bitext
from tensorsg.data.links import Links
from tensorsg.data.text import InputError
from tensorsg.models.hardware import Hardware
from tensorsg.models.sccm.first_trees import random_splits
from tensorsg.models.sccm.joint import histograms, log_joint, resample_hyperparameters
from tensorsg.models.sccm.model import Features
from tensorsg.models.sccm.readout import links_of
from tensorsg.models.sccm.restaurants import Hyperparameters, Pruned, state_of
from tensorsg.models.sccm.sampler import sweep
from tensorsg.models.sccm.seeds import Seeds
from tensorsg.models.sccm.spans import room_of
from tensorsg.models.stages import Stages, digest, say

SEEDS = 2**32
_STAGE = "chain"
_FIRST_STEPS, _STEPS = 50, 2
"""Of slice sampling: before the first sweep, from the priors' means, and after each."""


@dataclass(frozen=True)
class SamplerConfig:
    """How the chain runs.

    Args:
        sweeps: Over the corpus. A finished run continues if this is raised.
        burn_in: The first sweeps, whose trees give no links.
        batch: Pairs whose trees are drawn at once. With 1 the chain is exact; with more it is
            approximate, and runs on any hardware.
        seed: Of all random choices.
    """

    sweeps: int = 50
    burn_in: int = 3
    batch: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.burn_in < self.sweeps:
            raise InputError(f"burn_in must be from 0 to below sweeps, got {self.burn_in}")
        if self.batch < 1 or self.seed < 0:
            raise InputError("batch must be at least 1, and seed at least 0")

    def check(self, hardware: Hardware) -> None:
        one_cpu = hardware.accelerator in ("auto", "cpu") and hardware.devices == 1
        if self.batch == 1 and not (one_cpu and hardware.num_nodes == 1):
            raise InputError(
                "the exact sampler runs on one CPU core; for other hardware, choose the "
                "approximate one with a setting such as 'sampler: {batch: 64}'"
            )


class Chain:
    """It starts from random splits, or from the checkpoint in `stages`."""

    def __init__(
        self,
        bitext: Bitext,
        seeds: Seeds,
        features: Features,
        config: SamplerConfig,
        stages: Stages | None = None,
    ) -> None:
        self.seeds, self.features, self.config, self.stages = seeds, features, config, stages
        collection = features.collect(bitext, seeds)
        spans, self.outcomes = collection.spans, collection.outcomes
        self.pairs = np.flatnonzero(np.diff(spans.offsets))
        if not len(self.pairs):
            raise InputError("no pair is small enough for a tree; raise max_spans, or prune")
        self.room, self.pruned = room_of(spans), Pruned.of(collection)
        self.history: list[dict[str, float]] = []
        hyper = Hyperparameters.initial(features.sizes.base(features.config.contexts))
        settings = config.burn_in, config.batch, config.seed
        # With no lexical model the columns are equal, and the first release's key had one.
        fixed = spans.log_fixed if features.config.lexical else spans.log_fixed[:, 0]
        keyed = spans._replace(log_fixed=fixed)
        self._key = digest(features.sides(bitext), seeds.links, keyed, hyper, settings)
        saved = stages.load(_STAGE, self._key) if stages else None
        if saved and len(saved[0]["history"]) <= config.sweeps:
            self.history, arrays = saved[0]["history"], saved[1]
            hyper = Hyperparameters._make(arrays[name] for name in hyper._fields)
            self.state = state_of(spans, self.pruned, hyper, arrays["B"], arrays["table"])
            self.tally = arrays["tally"]
            say(f"{_STAGE}: {len(self.history)} sweep(s) kept from an earlier run")
            return
        rng, links = np.random.default_rng(config.seed), seeds.links
        seed = int(rng.integers(SEEDS))
        B = random_splits(self.room, spans.offsets, spans.boxes, links.pairs, links.offsets, seed)
        self.state = state_of(spans, self.pruned, hyper, B)
        self.tally = np.zeros(len(B), np.int32)
        resample_hyperparameters(hyper, histograms(self.state, self.pruned), rng, _FIRST_STEPS)

    @property
    def is_first_sweep(self) -> bool:
        """It accepts every tree: one with a whole piece is outside the model, and has to go."""
        return not self.history

    def generator(self) -> np.random.Generator:
        """For the next sweep. It depends on the seed and the sweep's number alone."""
        return np.random.default_rng([self.config.seed, len(self.history) + 1])

    def run(self) -> None:
        """With the exact sampler. `batched.py` has the other."""
        while len(self.history) < self.config.sweeps:
            rng = self.generator()
            order, seed = rng.permutation(self.pairs), int(rng.integers(SEEDS))
            self.finish_sweep(sweep(self.state, self.room, order, seed, self.is_first_sweep), rng)

    def finish_sweep(self, accepted: int, rng: np.random.Generator) -> None:
        counts = histograms(self.state, self.pruned)
        resample_hyperparameters(self.state.hyper, counts, rng, _STEPS)
        rate, joint = accepted / len(self.pairs), log_joint(self.state, counts)
        self.history.append({"acceptance": rate, "log_joint": joint})
        B, table, *_ = self.state.seating
        if len(self.history) > self.config.burn_in:
            self.tally += B
        say(f"sweep {len(self.history)}: accepted {rate:.1%}, log joint {joint:,.1f}")
        if self.stages:
            arrays = {"B": B, "table": table, "tally": self.tally, **self.state.hyper._asdict()}
            self.stages.save(_STAGE, self._key, ({"history": self.history}, arrays))

    @property
    def shares(self) -> Array:
        """For each span, the share of the trees after the burn-in that have it."""
        return self.tally / (len(self.history) - self.config.burn_in)

    def links(self) -> Links:
        return links_of(self.state.spans, self.shares, self.seeds, self.features.config.threshold)
