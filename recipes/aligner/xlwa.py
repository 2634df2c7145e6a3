"""XL-WA (Martelli et al. 2023), as the scripts in this folder read it."""

from pathlib import Path
from typing import NamedTuple

from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.links import Gold, read_labelled
from tensorsg.data.text import read_lines, tokens
from tensorsg.models.aligner.agreement import Agreement
from tensorsg.models.aligner.features import Weights
from tensorsg.models.aligner.self_training import self_train
from tensorsg.models.hardware import Hardware

LANGUAGES = ("es", "it", "nl", "hu", "ru")


class Language(NamedTuple):
    text: Bitext
    """The lower-cased sentences of test, dev and train. The links of train are never read."""
    dev: tuple[Bitext, Gold]
    test: tuple[Bitext, Gold]
    agreement: Agreement
    weights: Weights
    """What training on `text` without labels gave."""


def read_text(folder: Path) -> Bitext:
    files = (folder / f"{split}.tsv" for split in ("test", "dev", "train"))
    rows = [line.lower().split("\t") for file in files for line in read_lines(file)]
    return Bitext(*(Text.from_sentences(tokens(row[side]) for row in rows) for side in (0, 1)))


def load(folder: Path) -> Language:
    text = read_text(folder)
    dev, test = (read_labelled(folder / f"{split}.tsv") for split in ("dev", "test"))
    return Language(text, dev, test, *self_train(text, Hardware("cpu"), progress=False))
