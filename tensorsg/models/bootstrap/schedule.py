"""Schedules, which are named as in the paper's table 1, and their stages."""

import math
import re
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from tensorsg.data.corpus import Bitext
from tensorsg.data.errors import warn
from tensorsg.data.text import InputError
from tensorsg.models.bootstrap import transforms
from tensorsg.models.bootstrap.biparser import LONGEST, Backoff, Biparser, Unigrams
from tensorsg.models.bootstrap.chunking import Chunker
from tensorsg.models.bootstrap.em import EM
from tensorsg.models.bootstrap.grammar import FORMALISMS, TransductionGrammar
from tensorsg.models.bootstrap.transforms import PseudoCounts
from tensorsg.models.hardware import Hardware
from tensorsg.models.stages import Saved, Stages, digest, say
from tensorsg.models.training import make_trainer

MOST_SYMBOLS = 64
_SPLIT = re.compile(r"s([2-9]|[1-9][0-9]{1,8})")


@dataclass(frozen=True)
class Iterations:
    """How many EM iterations follow each kind of step in a schedule. Each must be positive.

    Args:
        fstg: After the step `fstg`.
        chunk: After `c`.
        split: After `s2`, `s3` and so on.
        ltg: After `ltg` and `cltg`.
        itg: After `itg`.

    Examples:
        >>> from tensorsg.models.bootstrap.schedule import InductionConfig, Iterations
        >>> InductionConfig(Iterations(fstg=1, itg=10)).iterations
        Iterations(fstg=1, chunk=5, split=10, ltg=5, itg=10)
    """

    fstg: int = 5
    chunk: int = 5
    split: int = 10
    ltg: int = 5
    itg: int = 5

    def __post_init__(self) -> None:
        if min(vars(self).values()) < 1:
            raise InputError(f"iterations must be positive, got {vars(self)}")


@dataclass(frozen=True)
class InductionConfig:
    """How each step of a schedule is taken. Sections are those of Saers, Addanki and Wu (2012).

    Args:
        iterations: Of EM, after each kind of step.
        pseudo_counts: How unevenly splitting shares a rule among the new symbols (section 4).
        alpha: The share of a promoted preterminal's mass that stays with its biterminals (section
            6).
        chunk_threshold: The least posterior at which two adjacent bitokens make a chunk (section
            3).
        min_count: Each iteration drops the biterminals with no higher an expected count.
        exact_symbols: An ITG with more symbols is pruned.
        prune_threshold: The least coarse posterior of a bispan that pruning keeps.
        max_words: Training leaves out pairs with a longer side.
        seed: For splitting.

    Examples:
        >>> from tensorsg.models.bootstrap import Config
        >>> from tensorsg.models.bootstrap.schedule import InductionConfig
        >>> config = Config(schedule="fstg_c_itg", induction=InductionConfig(max_words=20))
        >>> config.induction.max_words, config.induction.iterations.chunk
        (20, 5)
    """

    iterations: Iterations = field(default_factory=Iterations)
    pseudo_counts: PseudoCounts = field(default_factory=PseudoCounts)
    alpha: float = 0.5
    chunk_threshold: float = 0.01
    min_count: float = 1e-9
    exact_symbols: int = 2
    prune_threshold: float = 1e-3
    max_words: int = LONGEST
    seed: int = 0

    def __post_init__(self) -> None:
        if not all(0 < x <= 1 for x in (self.alpha, self.chunk_threshold, self.prune_threshold)):
            raise InputError("alpha, chunk_threshold and prune_threshold must be above 0, up to 1")
        if not 0 <= self.min_count <= 1e-4:
            raise InputError("min_count must be from 0 to 1e-4, or pairs could lose every biparse")
        if min(self.exact_symbols, self.max_words) < 1 or self.seed < 0:
            raise InputError("exact_symbols and max_words must be positive, and seed not negative")


def parse(schedule: str) -> list[str]:
    """The steps of a schedule such as `fstg_c_c_s2_itg`."""
    first, *rest = steps = schedule.split("_")

    def refuse(reason: str) -> InputError:
        return InputError(f"the schedule {schedule!r} {reason}; an example is fstg_c_c_s2_itg")

    if first not in FORMALISMS:
        raise refuse("must start with fstg, ltg or itg")
    state, nonterminals, preterminals = first, 1, int(first != "itg")
    for step in rest:
        if ways := _SPLIT.fullmatch(step):
            nonterminals, preterminals = nonterminals * int(ways[1]), preterminals * int(ways[1])
        elif step not in ("c", "ltg", "cltg", "itg"):
            raise refuse(f"has the step {step!r}, which is none of c, s2, s3 ..., ltg, cltg, itg")
        elif step not in _NEXT[state]:
            raise refuse(f"cannot take the step {step} after {state}")
        elif step != "c":
            state, preterminals = step, preterminals * (3 if step == "cltg" else 1)
        if nonterminals + preterminals > MOST_SYMBOLS:
            raise refuse(f"makes more than {MOST_SYMBOLS} symbols")
    return steps


_NEXT = {
    "fstg": ("c", "ltg", "cltg", "itg"),
    "ltg": ("c", "cltg", "itg"),
    "cltg": ("itg",),
    "itg": ("c",),
}


class Induction:
    """Trains schedules on a corpus. A stage is saved under the name of the schedule that ends in
    it, so schedules that begin alike share their first stages."""

    def __init__(
        self,
        stages: Stages,
        bitext: Bitext,
        config: InductionConfig | None = None,
        hardware: Hardware | None = None,
    ) -> None:
        self.stages, self.config, self.hardware = stages, config or InductionConfig(), hardware
        lengths, limit = (bitext.source.lengths, bitext.target.lengths), self.config.max_words
        fits = (np.minimum(*lengths) > 0) & (np.maximum(*lengths) <= limit)
        if not fits.any():
            raise InputError(f"every pair has an empty side or more than max_words = {limit} words")
        if not fits.all():
            warn(f"training leaves out {(~fits).sum():,} pair(s): empty, or over {limit} words")
        self.bitext = bitext.select(fits)

    def run(self, schedule: str) -> Biparser:
        steps, key, model = parse(schedule), digest(self.bitext), None
        for count in range(1, len(steps) + 1):
            name, step = "_".join(steps[:count]), steps[count - 1]
            key = digest(key, step, self._settings(step, model))
            saved = self.stages.run(name, key, partial(self._train, name, step, model))
            model = Biparser.from_saved(*saved)
            say(f"{name}: {model.history[-1]:.2f} bits a pair, {len(model.counts):,} biterminals")
        assert model is not None
        return model

    def _iterations(self, step: str) -> int:
        kind = "split" if _SPLIT.fullmatch(step) else {"c": "chunk", "cltg": "ltg"}.get(step, step)
        return getattr(self.config.iterations, kind)

    def _settings(self, step: str, before: Biparser | None) -> list[object]:
        """Those that a step uses: a change to any other leaves its stage valid."""
        config = self.config
        settings: list[object] = [self._iterations(step), config.min_count]
        if step == "itg" or (before is not None and before.grammar.formalism == "itg"):
            settings += [config.alpha, config.exact_symbols, config.prune_threshold]
        if _SPLIT.fullmatch(step):
            settings += [config.pseudo_counts, config.seed]
        return [*settings, config.chunk_threshold] if step == "c" else settings

    def _transform(self, name: str, step: str, grammar: TransductionGrammar) -> TransductionGrammar:
        config = self.config
        if step == "c":
            chunker = Chunker(grammar, self.bitext, config.chunk_threshold)
            make_trainer(self.hardware, 1, f"{name}: chunking").fit(chunker)
            return chunker.grammar
        if ways := _SPLIT.fullmatch(step):
            generator = np.random.default_rng([config.seed, name.count("_")])
            return transforms.split(grammar, int(ways[1]), config.pseudo_counts, generator)
        if grammar.formalism == "fstg":
            grammar = transforms.to_ltg(grammar)
        if step == "itg":
            return transforms.promote(transforms.without_empty_rules(grammar), config.alpha)
        return transforms.canonical(grammar) if step == "cltg" else grammar

    def _train(self, name: str, step: str, before: Biparser | None) -> Saved:
        config, bitext = self.config, self.bitext
        if before is None:
            grammar, backoff = transforms.initial(bitext, step), Backoff.none()
        else:
            grammar = self._transform(name, step, before.grammar)
            backoff = before.pooled() if step == "c" else before.backoff
        is_pruned = grammar.formalism == "itg" and grammar.symbols > config.exact_symbols
        threshold = config.prune_threshold if is_pruned else 0.0
        em = EM(grammar, bitext, self._iterations(step), config.min_count, threshold)
        make_trainer(self.hardware, em.iterations + 1, name).fit(em)
        if not math.isfinite(em.history[-1]):
            raise InputError(f"{name}: some pair has lost every biparse; lower min_count")
        words = Unigrams.of(bitext.source), Unigrams.of(bitext.target)
        return Biparser(em.grammar, em.counts, backoff, *words, em.history).to_saved()
