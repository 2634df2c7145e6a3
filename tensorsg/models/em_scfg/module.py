"""An epoch is an iteration of EM. The expected counts are the gradient of log Z."""

import math
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from tensorsg.data.text import InputError
from tensorsg.grammar.forests import RuleForests
from tensorsg.grammar.rules import Grammar
from tensorsg.models.em_scfg.cache import ForestCache
from tensorsg.models.hardware import rank_and_world_size
from tensorsg.models.training import Epoch, sum_over_ranks
from tensorsg.structures.forest import Forest

DIRECTIONS = ("FgivenE", "EgivenF")
"""P(gamma | alpha) of equation 13, and P(alpha | gamma) of equation 14."""


@dataclass(frozen=True)
class EMConfig:
    """How rule probabilities are re-estimated.

    Args:
        iterations: How many to run.
        rules: Those with nonterminals, as in the paper, or all.
        prior: Above 0, variational Bayes with a symmetric Dirichlet prior of this concentration.
        floor: The least probability that the decoder sees. EM itself has no floor.
        max_words: Pairs with a longer side are left out.
        memory_mb: Forests beyond this much memory, in each process, are kept on disk.
        glue: Biparse as the decoder parses, with glue and pass-through rules that cost nothing.
            Otherwise, as in the paper, the grammar's own rules must derive the whole pair.
    """

    iterations: int = 5
    rules: str = "abstract"
    prior: float = 0.0
    floor: float = 1e-5
    max_words: int = 80
    memory_mb: float = 1000.0
    glue: bool = True

    def __post_init__(self) -> None:
        if self.rules not in ("abstract", "all"):
            raise InputError(f"rules must be 'abstract' or 'all', got {self.rules!r}")
        if min(self.iterations, self.max_words) < 1 or not 0 < self.floor < 1:
            raise InputError("iterations and max_words must be positive, and floor between 0 and 1")
        if not (0 <= self.prior < math.inf and self.memory_mb >= 0):
            raise InputError("prior and memory_mb must be finite and not negative")


class Pass(NamedTuple):
    """What an E-step saw: the sum of log Z in each of `DIRECTIONS`, over the reachable pairs."""

    log_likelihoods: list[float]
    reachable: int


class RuleEM(LightningModule):
    """`log_probs[direction, rule]` starts as the grammar's features. Added rules, such as glue,
    have probability 1. `workers` build the forests, and their number changes no result."""

    log_probs: Tensor
    counts: Tensor
    totals: Tensor
    free: Tensor
    groups: Tensor

    def __init__(
        self, forests: ForestCache, config: EMConfig | None = None, workers: int = 0
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.forests, self.config, self.workers = forests, config or EMConfig(), workers
        self.history: list[Pass] = []
        grammar = forests.parser.grammar
        if not set(DIRECTIONS) <= set(grammar.feature_names):
            raise InputError(
                f"EM needs the log probabilities {' and '.join(DIRECTIONS)} as features"
            )
        if above := [name for name in DIRECTIONS if (grammar.feature(name) > 1e-4).any()]:
            raise InputError(
                f"EM needs natural log probabilities, but {above[0]} is above 0 in some rules; "
                "multiply cdec's costs, which are -log10 p, by -2.302585"
            )
        start = np.stack([forests.parser.scores({name: 1.0}) for name in DIRECTIONS])
        free = np.flatnonzero((grammar.arity > 0) | (self.config.rules == "all"))
        groups = np.stack([grammar.target_groups()[free], grammar.source_groups()[free]])
        self.register_buffer("log_probs", torch.from_numpy(start))
        for name, values in {
            "counts": np.zeros_like(start),
            "totals": np.zeros(len(DIRECTIONS) + 1),
            "free": free,
            "groups": groups.astype(np.int64),
        }.items():
            self.register_buffer(name, torch.from_numpy(values), persistent=False)

    def configure_optimizers(self) -> None:
        """The M-step has a closed form."""

    def train_dataloader(self) -> Epoch:
        """A step gives each process one block, and always the same one; or in the end none."""
        rank, processes = rank_and_world_size()
        own = range(rank, len(self.forests), processes)
        return Epoch(
            math.ceil(len(self.forests) / processes),
            lambda: chain(self.forests.blocks(own, self.device, self.workers), [[]]),
        )

    def training_step(self, batches: list[RuleForests]) -> None:
        for batch in batches:
            self.expect(batch)

    def on_train_epoch_end(self) -> None:
        *log_likelihoods, reachable = sum_over_ranks(self.totals).tolist()
        self.history.append(Pass(log_likelihoods, int(reachable)))
        self.maximise(sum_over_ranks(self.counts))
        self.counts.zero_()
        self.totals.zero_()

    def expect(self, batch: RuleForests) -> None:
        """Equations 10 to 12. The gradient stops at the edges, so unused rules cost nothing."""
        graph, rules = batch.to(self.device)
        rules = rules.clamp(min=0).long()
        for k, (log_probs, counts) in enumerate(zip(self.log_probs, self.counts, strict=True)):
            scores = log_probs.take(rules).requires_grad_()
            log_z = Forest(graph, scores).log_partition().sum()
            (expected,) = torch.autograd.grad(log_z, scores)
            counts.index_put_((rules,), expected, accumulate=True)  # in a fixed order, on a GPU too
            self.totals[k] += log_z.detach()
        self.totals[-1] += len(graph)

    def maximise(self, counts: Tensor) -> None:
        """Equations 13 and 14; or with a prior, the expected log of the Dirichlet posterior.

        A side that no derivation used keeps its probabilities.
        """
        prior = self.config.prior
        log = torch.digamma if prior else torch.log
        for log_probs, c, groups in zip(
            self.log_probs, counts[:, self.free], self.groups, strict=True
        ):
            size = torch.bincount(groups).to(c)
            total = torch.zeros_like(size).index_put_((groups,), c, accumulate=True)[groups]
            estimate = log(c + prior) - log(total + prior * size[groups])
            log_probs[self.free] = torch.where(total > 0, estimate, log_probs[self.free])


def reestimated(grammar: Grammar, log_probs: Any, floor: float) -> Grammar:
    """The grammar with `RuleEM.log_probs` as features. None falls below both `floor` and its old
    value, so a rule that EM has ruled out stays usable on new text."""
    return grammar.with_features(
        {
            name: np.maximum(
                new[: len(grammar)], np.minimum(grammar.feature(name), math.log(floor))
            )
            for name, new in zip(DIRECTIONS, np.asarray(log_probs), strict=True)
        }
    )
