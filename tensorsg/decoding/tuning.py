"""The loop that tunes any decoder's weights: decode, pool the k-best lists, optimise, repeat."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.arguments import Sentences, as_text, in_order
from tensorsg.data.corpus import Text
from tensorsg.data.metrics import bleu
from tensorsg.data.text import InputError
from tensorsg.decoding.candidates import Candidates
from tensorsg.decoding.mert import mert
from tensorsg.decoding.pool import Pool
from tensorsg.grammar.parser import weight_vector

Decode = Callable[[Mapping[str, float], int], Candidates]
"""Takes weights and k, and translates the development set."""


@dataclass(frozen=True)
class TuningConfig:
    """How weights are tuned.

    Args:
        method: MERT, or minimum risk.
        rounds: The most times that the weights are optimised.
        k_best: Translations of each sentence that a round adds to the pool.
        restarts: MERT's random starting points in each round.
        seed: For MERT's starting points and directions.

    Examples:
        >>> from tensorsg.decoding.tuning import TuningConfig
        >>> from tensorsg.models import hiero
        >>> hiero.Config(tuning=TuningConfig("mert", rounds=12)).tuning
        TuningConfig(method='mert', rounds=12, k_best=100, restarts=4, seed=0)
    """

    method: Literal["mert", "risk"] = "risk"
    rounds: int = 8
    k_best: int = 100
    restarts: int = 4
    seed: int = 0

    def __post_init__(self) -> None:
        if self.method not in ("mert", "risk"):
            raise InputError(f"method must be 'mert' or 'risk', got {self.method!r}")
        if self.k_best < 1 or min(self.rounds, self.restarts, self.seed) < 0:
            raise InputError("k_best must be positive; rounds, restarts and seed not negative")


class Tuned(NamedTuple):
    """What `tune` returns.

    Attributes:
        weights: By feature name.
        bleu: Their BLEU on the development set, from 0 to 100.
    """

    weights: dict[str, float]
    bleu: float


def tune(
    decode: Decode,
    references: Sequence[Sentences] | Text,
    weights: Mapping[str, float],
    config: TuningConfig | None = None,
    report: Callable[[str], None] | None = None,
) -> Tuned:
    """Fit any decoder's feature weights for BLEU on a development set.

    A round decodes the set, adds the k-best lists to a pool, and optimises the weights on the pool.
    A pool that is still growing misleads about weights far from those that filled it. So a round
    goes half way to the pool's optimum if all its translations were new, and all the way if none.

    Args:
        decode: Takes weights and k, and returns the set's `Candidates`, as
            `Decoder.prepare(source).decode` does.
        references: One or more sets of references, each a `Text`, lines or lists of tokens. A flat
            list of lines is one set.
        weights: Where to start, by feature name.
        config: The method and its limits.
        report: Called with a line of progress in each round.

    Returns:
        The weights that decoded with the highest BLEU in any round, the given ones included.

    Raises:
        InputError: A set of references has another number of sentences than `decode` gives.

    Examples:
        >>> from tensorsg.decoding.decoder import Decoder
        >>> from tensorsg.decoding.language_model import kneser_ney
        >>> from tensorsg.decoding.tuning import TuningConfig, tune
        >>> from tensorsg.grammar.parser import Parser
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> grammar = Grammar.from_rules(Rule("X", ["neko"], [x], {x: 1}) for x in ("cat", "cow"))
        >>> decode = Decoder(Parser(grammar), kneser_ney("cat")).prepare("my neko is here").decode
        >>> tuned = tune(decode, ["my cat is here"], {"cow": 1.0}, TuningConfig("mert"))
        >>> decode({"cow": 1.0}).best(), decode(tuned.weights).best(), round(tuned.bleu)
        (['my cow is here'], ['my cat is here'], 100)
    """
    config = config or TuningConfig()
    generator = np.random.default_rng(config.seed)
    sets: Any = (
        [references] if isinstance(references, Text) else [*in_order(references, "references")]
    )
    texts = [as_text(x) for x in ([sets] if all(isinstance(x, str) for x in sets) else sets)]
    pool, tried, settled = None, [], False
    for number in range(config.rounds + 1):
        is_last = number == config.rounds
        candidates = decode(weights, 1 if is_last else config.k_best)
        tried.append(Tuned(dict(weights), bleu(candidates.best(), texts).score))
        if report:
            empty = candidates.best().count("")
            remark = f"; {empty} sentence(s) got no words" if empty else ""
            report(f"tuning round {number}: dev BLEU {tried[-1].bleu:.2f}{remark}")
        if is_last:
            break
        found, known = Pool.from_candidates(candidates, texts), len(pool or ())
        pool = pool.merge(found) if pool else found
        novelty = max(len(pool) - known, 0) / len(found)
        if settled and not novelty:
            break
        settled = not novelty
        old = weight_vector(weights, candidates.feature_names)
        new = _optimum(pool, old, config, generator)
        old, new = (x / (np.linalg.norm(x * pool.spread) or 1) for x in (old, new))
        new += novelty / 2 * (old - new)
        new /= abs(new).sum() or 1
        weights = dict(zip(candidates.feature_names, new.tolist(), strict=True))
    return max(tried, key=lambda x: x.bleu)


def _optimum(
    pool: Pool, weights: Array, config: TuningConfig, generator: np.random.Generator
) -> Array:
    if config.method == "mert":
        return mert(pool, weights, generator, config.restarts)
    from tensorsg.decoding.risk import minimum_risk  # torch takes seconds to import

    return minimum_risk(pool, weights)
