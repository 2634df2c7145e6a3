"""What is compared: the systems, the corpora, and the list of comparisons."""

from dataclasses import is_dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tensorsg.decoding.tuning import TuningConfig
from tensorsg.models import em_scfg, hiero, phrase, qpdg, sccm, udsgi
from tensorsg.models.recipes import read_config


def changed(config: Any, **changes: Any) -> Any:
    """`replace`, where a dict changes some fields of a section."""
    sections = {k: x for k, x in changes.items() if is_dataclass(getattr(config, k))}
    sections = {k: changed(getattr(config, k), **x) for k, x in sections.items() if type(x) is dict}
    return replace(config, **changes | sections)


def papers(kind: type, recipe: str) -> Any:
    return read_config(kind, Path(__file__).parents[1] / recipe / "as_in_the_paper.yaml")


def baseline_of(config: Any, kind: type) -> Any:
    """The part of a recipe's settings that its baseline has."""
    return kind(**{name: getattr(config, name) for name in vars(kind()).keys() & vars(config)})


def systems() -> dict[str, Any]:
    """Each system's settings. Their class says which recipe builds it."""
    em_paper, udsgi_paper = papers(em_scfg.Config, "em_scfg"), papers(udsgi.Config, "udsgi")
    qpdg_paper = papers(qpdg.Config, "qpdg")
    tight = changed(em_paper, extraction={"loose": 0})
    em = changed(em_scfg.Config(), em={"iterations": 3})
    induced = udsgi.Config()
    risk = {"method": "risk", "k_best": 100}
    fine = {"features": ("TT", "S2T"), "edges": 300}
    trees = changed(qpdg.Config(), fine=fine, tuning=risk, fine_tuning=risk)
    learning = {"length_rate": 1.0, "dense_rate": 1.0, "max_gradient": np.inf, "extra_weight": 0.0}
    learning |= {"batch_size": 1, "lookahead": 1}
    hierarchical = {
        "Hiero": hiero.Config(),
        "Chiang's Hiero": baseline_of(tight, hiero.Config),
        "paper's Hiero": baseline_of(em_paper, hiero.Config),
        "paper's EM, 3 iterations": changed(em_paper, em={"iterations": 3}),
        "paper's EM, 10 iterations": em_paper,
        "tight EM, 3 iterations": changed(tight, em={"iterations": 3}),
        "tight EM, 10 iterations": tight,
        "EM, glue": changed(em, em={"glue": True}),
        "EM, no glue": changed(em, em={"glue": False}),
        "VB, glue": changed(em, em={"glue": True, "prior": 3.0}),
        "VB, no glue": changed(em, em={"glue": False, "prior": 3.0}),
        "paper's UDSGI": udsgi_paper,
        "paper's UDSGI and learning": changed(udsgi_paper, training=learning),
        "UDSGI, HMM lexicon": changed(induced, fast_alignment=True, recount=False),
        "UDSGI": changed(induced, recount=False),
        "UDSGI, recounted": changed(induced, recount=True),
        "UDSGI, recounted, p = 1": changed(induced, recount=True, biparsing={"p": 1.0}),
    }
    sccm_paper = papers(sccm.Config, "sccm")
    phrasal = {
        "phrase-based": phrase.Config(tuning=TuningConfig(**risk)),
        "SCCM": sccm.Config(tuning=TuningConfig(**risk)),
        "GIZA++": baseline_of(sccm_paper, phrase.Config),
        "paper's SCCM": sccm_paper,
    }

    def cheaper(configs: dict[str, Any], **search: int) -> dict[str, Any]:
        return {k: changed(x, search=search, tuning={"rounds": 6}) for k, x in configs.items()}

    chiang, counted = hierarchical["Chiang's Hiero"], {"count_features": True}
    return {
        **cheaper(hierarchical, pop_limit=100),
        **cheaper(phrasal, pop_limit=200, beam=30),
        "Hiero, full search": hierarchical["Hiero"],
        "Chiang's Hiero, full search": chiang,
        "Chiang's Hiero and counts, full search": changed(chiang, extraction=counted),
        "Moses's settings": baseline_of(qpdg_paper, phrase.Config),
        "paper's QPDG": qpdg_paper,
        "paper's second tuning alone": changed(qpdg_paper, fine={"features": ()}),
        "QPDG": trees,
        "second tuning alone": changed(trees, fine={"features": ()}),
    }


class Comparison(NamedTuple):
    """Of `candidates`, the one with the best dev BLEU at the first seed meets the baseline.

    `others` get that one tuning too, but cannot be chosen. With no baseline, a system is scored.
    """

    corpus: str
    row: str
    baseline: str | None
    candidates: tuple[str, ...]
    others: tuple[str, ...] = ()


ROWS: dict[str, tuple[Any, ...]] = {
    "Hiero, as cdec": (None, ("Chiang's Hiero, full search",)),
    "Hiero, as cdec, with counts": (None, ("Chiang's Hiero and counts, full search",)),
    "Hiero, defaults": (None, ("Hiero, full search",)),
    "EM, paper": ("paper's Hiero", ("paper's EM, 3 iterations", "paper's EM, 10 iterations")),
    "EM, tight": ("Chiang's Hiero", ("tight EM, 3 iterations", "tight EM, 10 iterations")),
    "EM, best": ("Hiero", ("EM, glue", "EM, no glue", "VB, glue", "VB, no glue")),
    "UDSGI, paper": ("Chiang's Hiero", ("paper's UDSGI",)),
    "UDSGI, paper's learning": ("Chiang's Hiero", ("paper's UDSGI and learning",)),
    "UDSGI, best": (
        "Hiero",
        ("UDSGI", "UDSGI, recounted", "UDSGI, recounted, p = 1"),
        ("UDSGI, HMM lexicon",),
    ),
    "QPDG, paper": ("Moses's settings", ("paper's QPDG",)),
    "QPDG, paper, equal tuning": ("paper's second tuning alone", ("paper's QPDG",)),
    "QPDG, best": ("second tuning alone", ("QPDG",)),
    "SCCM, paper": ("GIZA++", ("paper's SCCM",)),
    "SCCM, best": ("phrase-based", ("SCCM",)),
}
_ON_BOTH_CORPORA = (
    "EM, paper",
    "EM, best",
    "UDSGI, paper",
    "UDSGI, best",
    "QPDG, paper",
    "QPDG, paper, equal tuning",
    "QPDG, best",
)
PLAN = tuple(
    Comparison(corpus, row, *ROWS[row])
    for corpus, *rows in [
        ("Tanaka 10k", *_ON_BOTH_CORPORA, "EM, tight", "UDSGI, paper's learning", "SCCM, best"),
        ("Tanaka 10k, GIZA++", "SCCM, paper"),
        ("Multi30k", *_ON_BOTH_CORPORA),
        ("Tanaka 50k", "Hiero, defaults"),
        ("Tanaka 50k, fast_align", "Hiero, as cdec", "Hiero, as cdec, with counts"),
    ]
    for row in rows
)

XL_WA = "XL-WA (AER)"
ALIGNMENT_ROWS = {
    "SCCM, paper": ("paper", "paper's SCCM, from GIZA++", "starting links"),
    "SCCM, lexical": ("defaults", "SCCM, from GIZA++", "starting links"),
    "SCCM, its counts": ("defaults", "SCCM, from GIZA++", "lexicon alone"),
    "SCCM, best": ("best", "SCCM, from our aligner", "starting links"),
}
"""A row of `recipes.sccm.evaluate`, what it is called here, and the links that it meets."""


class Corpus(NamedTuple):
    """`test` is a part of the training file, or None for the test file.

    `links` names one file, or the two directions. With none, our aligner makes them.
    """

    folder: str
    source: str
    train: slice = slice(None)
    test: slice | None = None
    links: tuple[str, ...] = ()
    seeds: int = 3


_TANAKA = Corpus("tanaka", "ja", slice(10_000), slice(-5000, None))
CORPORA = {
    "Tanaka 10k": _TANAKA,
    "Tanaka 10k, GIZA++": _TANAKA._replace(links=("10k.giza.forward", "10k.giza.reverse")),
    "Multi30k": Corpus("multi30k", "de", slice(10_000), seeds=1),
    "Tanaka 50k": Corpus("tanaka", "ja"),
    "Tanaka 50k, fast_align": Corpus("tanaka", "ja", links=("train.ja-en.fast_align",)),
}
