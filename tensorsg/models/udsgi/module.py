"""Algorithm 1: online training. The loss is the difference of two log partition functions."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from tensorsg.arrays import Array
from tensorsg.data.batching import shard
from tensorsg.data.corpus import Bitext
from tensorsg.data.text import InputError
from tensorsg.models.stages import Saved
from tensorsg.models.training import Epoch, gather_from_ranks, rank_and_world_size, sum_over_ranks
from tensorsg.models.udsgi import weights as keys_of
from tensorsg.models.udsgi.biparser import Biparser, BiparserConfig
from tensorsg.models.udsgi.features import (
    Edges,
    Features,
    Template,
    boundary_features,
    rule_features,
)
from tensorsg.models.udsgi.hypergraphs import Hypergraphs, Step, build_step
from tensorsg.models.udsgi.lexicon import Lexicon
from tensorsg.models.udsgi.points import LONGEST
from tensorsg.models.udsgi.rules import RULE_RECORD, RuleCache
from tensorsg.models.udsgi.weights import DENSE_KEYS, IDENTITY, TEMPLATE_SHIFT, SparseVector
from tensorsg.models.workers import built_ahead

_VERSION = 1
_GRID = 2.0**-30
"""Terms of the gradient are rounded to this. Their sums are then exact, in any order, so the number
of processes cannot change how the biparser breaks its many ties."""


@dataclass(frozen=True)
class TrainingConfig:
    """The settings of sections 3.3 and 4.4.

    Args:
        epochs: Passes over the pairs, T.
        batch_size: Pairs in a step, over all processes. Their gradients are added.
        regularisation: 1 / sigma^2 of the Gaussian prior.
        learning_rate: eta at the start.
        decay: What eta is multiplied by in the course of an epoch.
        length_rate: The share of eta for the length feature, which is large and on every edge.
        dense_rate: That for the other dense features, whose weights also guide the search.
        max_gradient: The most that a weight moves in a step, in units of eta.
        extra_weight: The starting weight of a feature that counts the rules with no link.
        cache_size: Rules in G'.
        targets: Rules that a source side retains.
        max_words: Pairs with a longer side are left out.
        seed: For the order of the pairs.
        lookahead: The most steps whose hypergraphs are built with one state of the model. At 1,
            as in the paper, each waits for the step before, and workers have nothing to do.
    """

    epochs: int = 1
    batch_size: int = 16
    regularisation: float = 1.0
    learning_rate: float = 0.2
    decay: float = 0.9
    length_rate: float = 0.02
    dense_rate: float = 0.0
    max_gradient: float = 2.0
    extra_weight: float = -3.0
    cache_size: int = 20_000_000
    targets: int = 50
    max_words: int = 40
    seed: int = 0
    lookahead: int = 16

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size", "cache_size", "targets", "max_gradient", "lookahead"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, got {getattr(self, name)}")
        for name in ("regularisation", "learning_rate", "length_rate", "dense_rate", "seed"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} must be finite and not negative")
        if not math.isfinite(self.extra_weight):
            raise InputError(f"extra_weight must be finite, got {self.extra_weight}")
        if not 0 < self.decay <= 1 or self.learning_rate * self.regularisation >= 1:
            raise InputError("decay must be in (0, 1], and learning_rate * regularisation below 1")
        if not 1 <= self.max_words <= LONGEST:
            raise InputError(f"max_words must be from 1 to {LONGEST}, got {self.max_words}")


class Evidence(NamedTuple):
    """What some pairs contribute to a step."""

    keys: Array
    gradient: Array
    """Equation 5 without its prior, for each of `keys`."""
    rules: Array
    """G(H1) of each pair, with expected counts."""
    losses: Array
    """Of the reachable pairs."""
    pairs: int


class UDSGI(LightningModule):
    """Learns a synchronous grammar and its feature weights from sentence pairs, with no alignment.

    This is algorithm 1 of Xiao et al. (2012), as a Lightning module that brings its own batches. A
    pair's loss is the log partition of its source's derivations, less that of those which also
    yield its target.

    Args:
        bitext: The training pairs. Those with an empty side or over `config.max_words` are left
            out.
        lexicon: Counted on text with the same vocabularies.
        config: How to train. The trainer, and not `config.epochs`, sets the number of epochs here.
        biparsing: The biparser's beams.
        templates: More sparse features: functions from `Edges` to `Features`.
        scorer: A module that takes `Edges` and returns finite scores `[edges]` to add. Adam trains
            it; override `configure_optimizers` to change that.
        after_epoch: Called with this module after each epoch.
        workers: Processes that build the hypergraphs. Their number changes no result.

    Attributes:
        cache: The induced rules, the paper's G'. `len(cache)` counts them.
        weights: The sparse vector of feature weights, its lambda.
        history: For each epoch: the mean "loss" of the pairs that the biparser reached, the number
            of "unreachable" pairs, and the numbers of "rules" and "weights".

    Raises:
        InputError: Every pair is left out, or in training the biparser reaches none.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.models.training import Hardware, make_trainer
        >>> from tensorsg.models.udsgi import UDSGI, Lexicon
        >>> pairs = Bitext(*(Text.from_sentences([x.split()] * 2) for x in ("the cat", "el gato")))
        >>> module = UDSGI(pairs, Lexicon.from_posteriors(pairs, [torch.eye(2).numpy()] * 2))
        >>> make_trainer(Hardware("cpu"), max_epochs=2).fit(module)
        >>> [epoch["unreachable"] for epoch in module.history], len(module.cache) > 0
        ([0, 0], True)
    """

    def __init__(
        self,
        bitext: Bitext,
        lexicon: Lexicon,
        config: TrainingConfig | None = None,
        biparsing: BiparserConfig | None = None,
        *,
        templates: Sequence[Template] = (),
        scorer: torch.nn.Module | None = None,
        after_epoch: Callable[["UDSGI"], None] | None = None,
        workers: int = 0,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.bitext, self.config, self.workers = bitext, config or TrainingConfig(), workers
        if len(templates) > (most := keys_of.LAST_TEMPLATE - keys_of.FIRST_USER_TEMPLATE + 1):
            raise ValueError(f"there may be {most} templates, not {len(templates)}")
        self.templates, self.scorer, self._after_epoch = templates, scorer, after_epoch
        self.biparser = Biparser(lexicon, biparsing)
        self.weights = SparseVector(DENSE_KEYS, [1.0, 1.0, 0.0, self.config.extra_weight])
        self.cache = RuleCache(self.config.cache_size, self.config.targets)
        lengths = np.stack([bitext.source.lengths, bitext.target.lengths])
        self.pairs = np.flatnonzero(((lengths > 0) & (lengths <= self.config.max_words)).all(0))
        if not len(self.pairs):
            raise InputError(f"no pair has from 1 to max_words = {self.config.max_words} words")
        self.history: list[dict[str, float]] = []
        self._pairs_seen, self._reached, self._loss = 0, 0, 0.0

    @property
    def eta(self) -> float:
        """The present learning rate, which decays exponentially (Tsuruoka et al. 2009)."""
        epochs = self._pairs_seen / len(self.pairs)
        return self.config.learning_rate * self.config.decay**epochs

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self._trainable(), 1e-3) if self._trainable() else None

    def _trainable(self) -> list[Tensor]:
        return [x for x in self.parameters() if x.requires_grad]

    def train_dataloader(self) -> Epoch:
        return Epoch(math.ceil(len(self.pairs) / self.config.batch_size), self._steps)

    def _steps(self) -> Iterator[Step]:
        """An epoch, in rounds. A round's hypergraphs are built with the weights and the cache that
        it starts with. These change fastest at first, so a round is at most a sixteenth of all the
        steps before it."""
        order = np.random.default_rng([self.config.seed, len(self.history)]).permutation(self.pairs)
        size = self.config.batch_size
        batches = shard(np.split(order, range(size, len(order), size)), *rank_and_world_size())
        while batches:
            steps = min(self.config.lookahead, max(self._pairs_seen // size // 16, 1))
            built = built_ahead(self._builder(), batches[:steps], self.workers)
            # Workers have a copy of the model. Without them, all is built before it changes.
            yield from built if self.workers else list(built)
            del batches[:steps]

    def training_step(self, pairs: Step | Array) -> None:
        evidence, scorer_gradients = self.evidence(pairs)
        self.update(gather_from_ranks(evidence))
        for parameter, gradient in zip(self._trainable(), scorer_gradients, strict=True):
            parameter.grad = sum_over_ranks(gradient.to_dense().contiguous())
        # With no scorer, Lightning's stand-in must step, or ModelCheckpoint would save nothing.
        if self._trainable() or self._trainer is not None:
            optimizer: Any = self.optimizers()
            optimizer.step()

    def on_train_epoch_end(self) -> None:
        if not self._reached:
            raise InputError("the biparser reaches none of the training pairs")
        self.history.append(
            {
                "loss": self._loss / self._reached,
                "unreachable": len(self.pairs) - self._reached,
                "rules": len(self.cache),
                "weights": len(self.weights),
            }
        )
        self._reached, self._loss = 0, 0.0
        if self._after_epoch is not None:
            self._after_epoch(self)

    def _builder(self) -> Callable[[Array], Step]:
        return partial(build_step, self.bitext, self.biparser, self.weights, self.cache)

    def hypergraphs(self, pairs: Array) -> tuple[Array, Hypergraphs | None]:
        """Those of the pairs that are reachable, and their H1 and H2."""
        step = self._builder()(pairs)
        return step.reached, step.graphs

    def scores(self, graphs: Hypergraphs) -> tuple[Tensor, Array, Tensor]:
        """sum_i lambda_i h_i(r, s) of every edge; and the keys and weights that it was made from.

        Features of rules and of spans are weighed once, however many edges share them.
        """
        edges = graphs.edges
        parts: list[tuple[Features, int, Array]] = [
            (rule_features(edges.rules), len(edges.rules), edges.rule),
            (boundary_features(graphs.spans), len(graphs.spans.i), graphs.span_of),
        ]
        for number, template in enumerate(self.templates, keys_of.FIRST_USER_TEMPLATE):
            own = _checked(template, edges, number)
            parts.append((own, len(edges.rule), np.arange(len(edges.rule))))
        keys = np.concatenate([h.keys for h, _, _ in parts])
        send = partial(torch.as_tensor, device=self.device)
        lambdas = send(self.weights[keys]).requires_grad_()
        scores = lambdas.new_zeros(len(edges.rule))
        pieces = lambdas.split([len(h.keys) for h, _, _ in parts])
        for (h, size, row_of_edge), piece in zip(parts, pieces, strict=True):
            terms = piece * send(h.values)
            sums = lambdas.new_zeros(size).index_put((send(h.rows),), terms, accumulate=True)
            scores = scores + sums[send(row_of_edge)]
        if self.scorer is not None:
            extra = self.scorer(edges)
            if extra.shape != scores.shape or not extra.isfinite().all():
                raise ValueError(f"the scorer must return {len(scores)} finite scores, one an edge")
            scores = scores + extra.to(scores)
        return scores, keys, lambdas

    def evidence(self, pairs: Step | Array) -> tuple[Evidence, Sequence[Tensor]]:
        """All that an update needs from some pairs, and the gradient of the scorer's loss."""
        step = pairs if isinstance(pairs, Step) else self._builder()(pairs)
        size, reached, graphs = step.pairs, step.reached, step.graphs
        if graphs is None:
            nothing = np.zeros(0, np.int64), np.zeros(0), np.zeros(0, RULE_RECORD), np.zeros(0)
            return Evidence(*nothing, size), [*map(torch.zeros_like, self._trainable())]
        scores, keys, lambdas = self.scores(graphs)
        losses, h1_scores = graphs.loss(scores)
        of_lambdas, of_h1, *of_scorer = torch.autograd.grad(
            losses.sum(), [lambdas, h1_scores, *self._trainable()], materialize_grads=True
        )
        terms = np.rint(of_lambdas.cpu().numpy() / -_GRID) * _GRID
        gradient = SparseVector.summed(keys[terms != 0], terms[terms != 0])

        likes, edges = graphs.h1.rules.numpy(), graphs.edges
        used, posteriors = likes >= 0, -of_h1.cpu().numpy()
        expected = np.bincount(edges.rule[likes[used]], posteriors[used], len(edges.rules))
        rules = edges.rules[graphs.discovered]
        rules["expected"], rules["pair"] = expected[graphs.discovered], reached[graphs.owners]
        # A rule with two sets of links in one pair is still one discovery.
        rules["discoveries"] = (np.diff(rules["key"], prepend=0) != 0) | (
            np.diff(graphs.owners, prepend=-1) != 0
        )
        return Evidence(*gradient, rules, losses.numpy(force=True), size), of_scorer

    def update(self, parts: Sequence[Evidence]) -> None:
        """Lines 5 and 8. Each pair bears its share of the prior."""
        config, eta, pairs = self.config, self.eta, sum(x.pairs for x in parts)
        keys, gradient = SparseVector.summed(
            np.concatenate([x.keys for x in parts]), np.concatenate([x.gradient for x in parts])
        )
        rates = np.where(DENSE_KEYS == keys_of.LENGTH, config.length_rate, config.dense_rate)
        is_dense = keys >> TEMPLATE_SHIFT == keys_of.DENSE
        gradient[is_dense] *= rates[np.searchsorted(DENSE_KEYS, keys[is_dense])]
        dense = self.weights[DENSE_KEYS]
        prior = eta * config.regularisation * pairs / len(self.pairs)
        self.weights.shrink(1 - prior)
        self.weights.add(DENSE_KEYS, (1 - rates) * prior * dense)
        self.weights.add(keys, eta * gradient.clip(-config.max_gradient, config.max_gradient))

        rules = np.concatenate([x.rules for x in parts], dtype=RULE_RECORD)
        if len(evicted := self.cache.add(rules[np.argsort(rules["pair"], kind="stable")])):
            self.weights = self.weights.without(evicted)
        self._pairs_seen += pairs
        self._reached += sum(len(x.losses) for x in parts)
        self._loss += math.fsum(np.concatenate([x.losses for x in parts]))

    def to_saved(self) -> Saved:
        """The state between two epochs, but for the scorer's."""
        keys, values = self.weights.table.entries()
        state = {"version": _VERSION, "history": list(self.history), "scale": self.weights.scale}
        return state, {"keys": keys, "weights": values, "rules": self.cache.rules.view(np.uint8)}

    def restore(self, state: dict[str, Any], arrays: dict[str, Array]) -> None:
        if state.get("version") != _VERSION:
            raise InputError(
                f"the training state has format {state.get('version')}, not {_VERSION}"
            )
        self.history = list(state["history"])
        self._pairs_seen, self._reached, self._loss = len(self.history) * len(self.pairs), 0, 0.0
        self.weights = SparseVector(arrays["keys"], arrays["weights"][:, 0], state["scale"])
        rules = arrays["rules"].view(RULE_RECORD)
        self.cache = RuleCache(self.config.cache_size, self.config.targets, rules)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state, arrays = self.to_saved()
        checkpoint["udsgi"] = state, {name: torch.tensor(x) for name, x in arrays.items()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state, tensors = checkpoint["udsgi"]
        self.restore(state, {name: x.cpu().numpy() for name, x in tensors.items()})


def _checked(template: Template, edges: Edges, number: int) -> Features:
    """A user's features, with keys that no other template has."""
    rows, keys, values = template(edges)
    rows, keys, values = np.array(rows, np.int64), np.array(keys, np.int64), np.array(values, float)
    if not rows.shape == keys.shape == values.shape == (rows.size,):
        raise ValueError("a template's rows, keys and values must be vectors of one length")
    if ((rows < 0) | (rows >= len(edges.rule)) | (keys < 0) | (keys > IDENTITY)).any():
        raise ValueError("a template's rows must be edges, and its keys from 0 to 2^58 - 1")
    if not np.isfinite(values).all():
        raise ValueError("a template's values must be finite")
    return Features(rows, number << TEMPLATE_SHIFT | keys, values)
