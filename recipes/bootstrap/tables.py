"""Print the paper's tables for another corpus, and the costs of EM and of pruning.

DATA has train, dev and test files ending in .ja and .en. WORK keeps every stage and every row, so a
run that was stopped continues. Seconds are the CPU's, user and system.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from nist import nist

from tensorsg.data.corpus import Bitext, read_bitext
from tensorsg.data.metrics import bleu
from tensorsg.decoding.decoder import SearchConfig
from tensorsg.decoding.translator import Translator
from tensorsg.decoding.tuning import TuningConfig
from tensorsg.models import pipeline
from tensorsg.models.bootstrap import transforms
from tensorsg.models.bootstrap.em import EM
from tensorsg.models.bootstrap.grammar import TransductionGrammar
from tensorsg.models.bootstrap.recipe import Config, untuned
from tensorsg.models.bootstrap.schedule import Induction
from tensorsg.models.recipes import Development, TrainingData, read_config
from tensorsg.models.stages import Stages
from tensorsg.models.training import make_trainer

PAPER = {
    "fstg": 110.2,
    "fstg_ltg": 108.9,
    "fstg_ltg_itg": 95.5,
    "fstg_itg": 93.2,
    "fstg_c": 73.0,
    "fstg_c_ltg": 72.5,
    "fstg_c_ltg_itg": 60.7,
    "fstg_c_itg": 60.7,
    "fstg_c_s2": 72.5,
    "fstg_c_s2_ltg": 70.5,
    "fstg_c_s2_itg": 60.8,
    "fstg_c_c": 45.0,
    "fstg_c_c_ltg": 44.5,
    "fstg_c_c_itg": 36.5,
    "fstg_c_c_s2": 44.5,
    "fstg_c_c_s2_ltg": 42.5,
    "fstg_c_c_s2_itg": 35.8,
    "fstg_c_c_s2_s2": 42.9,
    "fstg_c_c_s2_s2_ltg": 39.5,
    "fstg_c_c_s2_s2_itg": 33.3,
    "fstg_c_c_s2_s2_s2": 39.5,
    "fstg_c_c_s2_s2_s2_ltg": 39.5,
    "fstg_c_c_s2_s2_s2_itg": 32.8,
    "fstg_c_c_s3": 44.5,
    "fstg_c_c_s3_itg": 36.3,
    "fstg_c_c_c": 43.9,
    "fstg_c_c_c_itg": 35.9,
}
"""The cross-entropies of the paper's table 1, on IWSLT07 Chinese-English."""
TOKEN_LEVEL = ["fstg", "fstg_ltg", "fstg_ltg_itg"]
SAMPLE = 100


def show(*cells: Any) -> None:
    texts = (
        f"{x:.2f}" if isinstance(x, float) else f"{x:,}" if isinstance(x, int) else x for x in cells
    )
    print("|", " | ".join(texts), "|", flush=True)


def header(*names: str) -> None:
    print()
    show(*names)
    print("|" + "---|" * len(names))


class Tables:
    """Each public method prints a table."""

    def __init__(self, options: argparse.Namespace) -> None:
        train, self._dev, self._test = (
            read_bitext([options.data / f"{part}.ja", options.data / f"{part}.en"])
            for part in ("train", "dev", "test")
        )
        # As if the files ended there: later words must not count as known.
        self._train = _reread(train.select(slice(options.pairs)))
        self._options, self._config = options, read_config(Config, options.config)
        self._stages = Stages(options.work)
        self._induction = Induction(self._stages, self._train, self._config.induction)

    def _kept(self, name: str, make: Callable[[], list[Any]], *inputs: Any) -> list[Any]:
        inputs = self._train, self._config.induction, *inputs
        return self._stages.run(name, inputs, lambda: ({"row": make()}, {}))[0]["row"]

    def _system(self, schedule: str, narrow: bool) -> Translator:
        config, name = self._config, "screening" if narrow else "tuning"
        if narrow:
            search, tuning = SearchConfig(30, 30), TuningConfig(rounds=2, k_best=50)
            config = replace(config, search=search, tuning=tuning)
        data = TrainingData(self._train)
        language_model = pipeline.language_model_stage(self._stages, data, config.language_model)
        system = untuned(self._induction.run(schedule), language_model, config)
        dev = Development(self._dev.source, [self._dev.target])
        return pipeline.tuning_stage(self._stages, f"{name}-{schedule}", system, dev, config.tuning)

    def entropy(self) -> None:
        """The paper's table 1, in bits a pair.

        Test is never pruned, and is smoothed as `Biparser` describes, by the share `unseen`. Least
        gain is the smallest fall of train in any iteration of the last stage: if it is positive,
        the likelihood never fell. Seconds are those of the last stage.
        """

        def row(schedule: str) -> list[Any]:
            start = time.process_time()
            model = self._induction.run(schedule)
            seconds, history = round(time.process_time() - start), model.history
            least_gain = min(old - new for old, new in pairwise(history))
            held_out = model.cross_entropy(self._test)
            return [
                history[-1],
                held_out,
                model.unseen,
                f"{least_gain:.3f}",
                len(model.counts),
                seconds,
            ]

        header(
            "schedule", "paper", "train", "test", "unseen", "least gain", "biterminals", "seconds"
        )
        for name in self._options.schedules or PAPER:
            cells = self._kept(f"row-{name}", lambda name=name: row(name), self._test)
            show(f"`{name}`", str(PAPER.get(name, "")), *cells)

    def words(self) -> None:
        """The paper's table 2."""
        header("schedule", *(f"best translations of {word}" for word in self._options.words))
        for name in self._options.schedules or [*TOKEN_LEVEL, "itg"]:
            lists = map(self._induction.run(name).translations, self._options.words)
            show(f"`{name}`", *(", ".join(f"{f or 'ε'} {p:.2f}" for f, p in x) for x in lists))

    def screening(self) -> None:
        """Dev BLEU after a short tuning with a narrow search."""
        header("schedule", "dev BLEU")
        for name in self._options.schedules or PAPER:
            show(f"`{name}`", self._system(name, narrow=True).notes["dev_bleu"])

    def translation(self) -> None:
        """The paper's table 3. The translations are left in WORK."""
        header("schedule", "dev BLEU", "test BLEU", "test NIST")
        references = [self._test.target.sentence(k) for k in range(len(self._test))]
        for name in self._options.schedules or TOKEN_LEVEL:
            system = self._system(name, self._options.narrow)
            lines = system.decoder.decode(self._test.source, system.weights).best()
            Path(self._options.work, f"{name}.test.en").write_text("\n".join(lines) + "\n", "utf-8")
            score = bleu(lines, [[" ".join(x) for x in references]]).score
            words = [line.split(" ") if line else [] for line in lines]
            show(f"`{name}`", system.notes["dev_bleu"], score, nist(words, references))

    def _as_itg(self, schedule: str) -> TransductionGrammar:
        linear = transforms.to_ltg(self._induction.run(schedule).grammar)
        return transforms.promote(
            transforms.without_empty_rules(linear), self._config.induction.alpha
        )

    def pruning(self) -> None:
        """Cross-entropy without and with pruning: after a whole stage where exact EM is affordable,
        and else before its first iteration, on a sample."""
        config = self._config.induction

        def measured(schedule: str, bitext: Bitext, iterations: int, threshold: float) -> float:
            em = EM(self._as_itg(schedule), bitext, iterations, config.min_count, threshold)
            make_trainer(None, iterations + 1, schedule).fit(em)
            return em.history[-1]

        def trained(schedule: str) -> list[Any]:
            pruned = measured(schedule, self._train, config.iterations.itg, config.prune_threshold)
            return ["after training", self._induction.run(f"{schedule}_itg").history[-1], pruned]

        def sampled(schedule: str) -> list[Any]:
            sample, thresholds = self._train.select(slice(SAMPLE)), (0, config.prune_threshold)
            figures = [measured(schedule, sample, 0, x) for x in thresholds]
            return [f"before training, {len(sample)} pairs", *figures]

        header("schedule", "measured", "exact", "pruned", "loss")
        rows = {"fstg_c_c": trained, "fstg_c_s2": sampled, "fstg_c_c_s2_s2_s2": sampled}
        for name, row in rows.items():
            when, exact, pruned = self._kept(f"pruning-{name}", lambda f=row, x=name: f(x))
            show(f"`{name}_itg`", when, exact, pruned, f"{pruned - exact:.4f}")

    def speed(self) -> None:
        """One iteration, E step and M step, from the grammar with which a stage starts."""
        header("stage", "symbols", "seconds", "wall seconds")
        grammars = {x: transforms.initial(self._train, x) for x in ("fstg", "ltg", "itg")}
        for name, grammar in (grammars | {"fstg_itg": self._as_itg("fstg")}).items():
            for bitext in (self._train.select(slice(10)), self._train):  # the first loads kernels
                start = time.process_time(), time.perf_counter()
                make_trainer(progress=False).fit(EM(grammar, bitext, 1))
            seconds = time.process_time() - start[0], time.perf_counter() - start[1]
            show(f"`{name}`", grammar.symbols, *seconds)


def _reread(bitext: Bitext) -> Bitext:
    sides = bitext.source, bitext.target
    return Bitext(*(x.from_sentences(map(x.sentence, range(len(x)))) for x in sides))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("tables", nargs="+", choices=[x for x in vars(Tables) if x[0] != "_"])
    parser.add_argument("--schedules", nargs="+", help="rows, in place of a table's own")
    parser.add_argument("--words", nargs="+", default=["中", "上"], help="for the table `words`")
    parser.add_argument("--narrow", action="store_true", help="`translation` tuned as `screening`")
    parser.add_argument("--pairs", type=int, default=10_000, help="how many to train on")
    parser.add_argument("--config", help="changes to the settings, as for `tensorsg train`")
    options = parser.parse_args()
    torch.set_num_threads(1)
    tables = Tables(options)
    for name in options.tables:
        getattr(tables, name)()


if __name__ == "__main__":
    main()
