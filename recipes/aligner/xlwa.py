"""XL-WA (Martelli et al. 2023), as the scripts in this folder read it."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from tensorsg.data.corpus import Bitext, bitext_of
from tensorsg.data.links import Gold, read_labelled
from tensorsg.data.sentences import pair_blocks, strictly
from tensorsg.data.text import PathLike
from tensorsg.models.aligner.agreement import Agreement
from tensorsg.models.aligner.features import Weights
from tensorsg.models.aligner.self_training import self_train
from tensorsg.models.hardware import Hardware

LANGUAGES = ("es", "it", "nl", "hu", "ru")
ENCODER = "google-bert/bert-base-multilingual-cased"
CPU = Hardware("cpu")


class Language(NamedTuple):
    text: Bitext
    """The sentences of test, dev and train. The links of train are never read."""
    dev: tuple[Bitext, Gold]
    test: tuple[Bitext, Gold]
    agreement: Agreement
    weights: Weights
    """What training on `text` without labels gave."""


def read_pairs(files: Iterable[PathLike]) -> Bitext:
    return bitext_of(pair for x in files for pair in strictly(pair_blocks([x], None)))


def read_text(folder: Path) -> Bitext:
    return read_pairs(folder / f"{split}.tsv" for split in ("test", "dev", "train"))


def load(folder: Path) -> Language:
    text = read_text(folder)
    dev, test = (read_labelled(folder / f"{split}.tsv") for split in ("dev", "test"))
    return Language(text, dev, test, *self_train(text, CPU, progress=False))
