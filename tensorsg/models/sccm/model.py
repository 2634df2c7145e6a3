"""The model's settings, and a trained model that aligns new text."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.classes import WordClasses
from tensorsg.data.corpus import Bitext, offsets_of, respelled
from tensorsg.data.errors import warn
from tensorsg.data.links import Links
from tensorsg.data.locks import locked
from tensorsg.data.saved import (
    check_model_directory,
    load_model,
    load_nested,
    model_kind,
    save_model,
    unpacking,
)
from tensorsg.data.text import InputError, PathLike
from tensorsg.models.aligner import Aligner
from tensorsg.models.aligner.model import as_bitext
from tensorsg.models.hardware import Hardware
from tensorsg.models.progress import counting
from tensorsg.models.sccm.census import Census
from tensorsg.models.sccm.checks import check_arrays
from tensorsg.models.sccm.lexical import Lexicon, lexicon_of, weigh_word_pairs
from tensorsg.models.sccm.readout import links_of
from tensorsg.models.sccm.restaurants import Counts, Hyperparameters, Seating, State
from tensorsg.models.sccm.sampler import log_phi_of_new, tally_trees
from tensorsg.models.sccm.seeds import Seeds
from tensorsg.models.sccm.spans import LONGEST, Collection, Sizes, collect, room_of
from tensorsg.models.sccm.strings import CONSTITUENT, KINDS, Side, Strings, find, joined
from tensorsg.models.sccm.tags import Tagger, digests, split_tags
from tensorsg.models.stages import Saved

_FOLDER, _KIND, _VERSION = "sccm", "sccm", 2
_SAMPLES = 50
"""Trees drawn for a new pair."""
_CHUNK = 4000
"""New pairs whose spans are held at once."""


@dataclass(frozen=True)
class ModelConfig:
    """The model, its pruning, and how links are read from its trees.

    Args:
        classes: How many to induce for a language that has no tags.
        contexts: What a context is made of.
        prune: Whether to leave out the bispans that violate a sure link.
        confidence: The least posterior of a sure link, when the aligner gives the links.
        max_spans: A pair with more bispans gets no tree, and keeps its starting links.
        threshold: The share of the sampled trees that a new link must exceed.
        lexical: The power of the aligner's lexical ratio in a word pair's base; the paper has 0.
    """

    classes: int = 20
    contexts: Literal["words", "tags"] = "tags"
    prune: bool = True
    confidence: float = 0.5
    max_spans: int = 30_000
    threshold: float = 0.9
    lexical: float = 8.0

    def __post_init__(self) -> None:
        if not (0 <= self.confidence <= 1 and 0 <= self.threshold < 1):
            raise InputError("confidence must be from 0 to 1, and threshold from 0 to below 1")
        if not 1 <= self.max_spans <= 10_000_000:
            raise InputError(f"max_spans must be from 1 to 10,000,000, got {self.max_spans}")
        if not 0 <= self.lexical <= 10:
            raise InputError(f"lexical must be from 0 to 10, got {self.lexical}")


@dataclass(frozen=True, eq=False)
class Features:
    """What turns a text into spans."""

    config: ModelConfig
    taggers: tuple[Tagger, Tagger]
    words: tuple[int, int]
    lexicon: Lexicon

    @classmethod
    def train(cls, bitext: Bitext, config: ModelConfig, lexicon: Lexicon) -> "Features":
        e, f = bitext.source, bitext.target
        taggers = Tagger.train(e, config.classes), Tagger.train(f, config.classes)
        return cls(config, taggers, (len(e.vocabulary), len(f.vocabulary)), lexicon)

    @property
    def sizes(self) -> Sizes:
        tags = self.taggers[0].classes.size + 1, self.taggers[1].classes.size + 1
        return Sizes(self.words, tags)

    def sides(self, bitext: Bitext) -> tuple[Side, Side]:
        return self.taggers[0].side(bitext.source), self.taggers[1].side(bitext.target)

    def collect(self, bitext: Bitext, seeds: Seeds) -> Collection:
        config = self.config
        anchors = seeds.anchors if config.prune else Links.from_lists([[]] * len(bitext))
        found = collect(self.sides(bitext), self.sizes, config.contexts, anchors, config.max_spans)
        if config.lexical:
            weigh_word_pairs(found.spans, bitext, self.lexicon, config.lexical)
        has_words = (bitext.source.lengths > 0) & (bitext.target.lengths > 0)
        if skipped := np.count_nonzero(has_words & (np.diff(found.spans.offsets) == 0)):
            warn(
                f"{skipped} pair(s) have over {LONGEST} words or "
                f"{config.max_spans:,} bispans; they keep their starting links"
            )
        return found


class Sample(NamedTuple):
    """What is kept of a chain's last state: the counts of the outcomes that its trees have."""

    keys: list[Array]
    """The hashes of those outcomes, by kind."""
    counts: Counts
    hyper: Hyperparameters
    has_tree: Array  # [pair]

    @classmethod
    def of(cls, state: State, outcomes: list[Array]) -> "Sample":
        counts, in_tree = state.counts, [state.counts[kind][:, 1] > 0 for kind in KINDS]
        kinds = [counts[kind][in_tree[kind]] for kind in KINDS]
        return cls(
            [joined(outcomes[kind][:, in_tree[kind]]) for kind in KINDS],
            Counts._make([*kinds, counts.tables[in_tree[CONSTITUENT]], counts.totals]),
            state.hyper,
            np.diff(state.spans.offsets) > 0,
        )


def _fingerprints(sides: tuple[Side, Side]) -> list[tuple[bytes, bytes]]:
    e, f = ([x.words[i:j].tobytes() for i, j in pairwise(x.offsets.tolist())] for x in sides)
    return list(zip(e, f, strict=True))


def _one_after_another(parts: list[Links]) -> Links:
    lengths = np.concatenate([np.diff(x.offsets) for x in parts])
    return Links(np.concatenate([x.pairs for x in parts]), offsets_of(lengths))


@dataclass(frozen=True, eq=False)
class SCCM:
    """A trained model, from `SCCM.load`."""

    _features: Features
    _sample: Sample
    _text: tuple[Side, Side]
    """The training text, whose bispans are the non-tree counts of all that the sample lacks."""
    _links: Links
    _aligner: Aligner
    """It prunes new text, and has the lexicon."""

    def align_corpus(self, bitext: Bitext, progress: bool = False) -> Links:
        """A training pair gets the chain's links. For any other pair, on its own, trees are drawn
        from the chart of phi."""
        sides = enumerate(map(split_tags, (bitext.source, bitext.target)))
        bitext = as_bitext(Bitext(*(respelled(x, partial(self.knows, k)) for k, x in sides)))
        pairs = _fingerprints(self._features.sides(bitext))
        rows = np.array([self._rows.get(x, -1) for x in pairs], int)
        new, parts = np.flatnonzero(rows < 0), [self._links]
        rows[new] = len(self._links) + np.arange(len(new))
        with counting("aligning", len(new), progress) as advance:
            for first in range(0, len(new), _CHUNK):
                parts.append(self._align(bitext.select(new[first : first + _CHUNK])))
                advance(len(parts[-1]))
        return _one_after_another(parts).select(rows)

    def knows(self, side: int, words: Sequence[str]) -> Array:
        """Which words the training text had: in its source (0) or target (1)."""
        return np.array([x in self._words[side] for x in digests(words).tolist()], bool)

    @cached_property
    def _words(self) -> list[set[int]]:
        return [set(np.unique(x.words).tolist()) for x in self._text]

    @cached_property
    def _rows(self) -> dict[tuple[bytes, bytes], int]:
        """Of each training pair's first copy."""
        return {x: k for k, x in reversed(list(enumerate(_fingerprints(self._text))))}

    @cached_property
    def _census(self) -> Census:
        contexts = self._features.config.contexts
        return Census(*(Strings.of(x, self._sample.has_tree, contexts) for x in self._text))

    def _state_for(self, collection: Collection) -> State:
        """New text's spans with the training counts, in which they have no seats."""
        saved, kinds = self._sample.counts, []
        for kind, halves in enumerate(collection.outcomes):
            counts = np.zeros((halves.shape[1], 2), np.int32)
            counts[:, 0] = self._census.count(kind, halves, complete=False)[0]
            places = find(joined(halves), self._sample.keys[kind])
            counts[places >= 0] = saved[kind][places[places >= 0]]
            kinds.append(counts)
        tables = np.minimum(kinds[CONSTITUENT], 1)
        tables[places >= 0] = saved.tables[places[places >= 0]]  # constituents are the last kind
        none = np.zeros(0, np.int32)
        nobody = Seating(none.astype(np.int8), none, none, none.reshape(0, 2))
        every = Counts._make([*kinds, tables, saved.totals.copy()])
        return State(collection.spans, every, self._sample.hyper, nobody)

    def _align(self, bitext: Bitext) -> Links:
        config = self._features.config
        seeds = Seeds.from_aligner(self._aligner, bitext, config.confidence)
        state = self._state_for(self._features.collect(bitext, seeds))
        spans, log_phi = state.spans, log_phi_of_new(state)
        if not np.isfinite(log_phi).all():
            raise InputError("the model is damaged: its counts give no probabilities")
        tally = tally_trees(room_of(spans), spans, log_phi, _SAMPLES)
        return links_of(spans, tally / _SAMPLES, seeds, config.threshold)

    def save(self, directory: PathLike) -> None:
        """Into a folder of a model's directory, which itself holds the `Translator`."""
        keys, counts, hyper, has_tree = self._sample
        arrays = counts._asdict() | hyper._asdict() | {f"keys.{k}": keys[k] for k in KINDS}
        arrays |= {"has_tree": has_tree, "pairs": self._links.pairs, "offsets": self._links.offsets}
        taggers = []
        for side, tagger in enumerate(self._features.taggers):
            settings, own = tagger.classes.to_saved()
            taggers.append(settings | {"names": tagger.names})
            arrays |= {f"{k}.{side}": x for k, x in (own | self._text[side]._asdict()).items()}
        model, words = asdict(self._features.config), self._features.words
        config = {"model": model, "taggers": taggers, "words": words}
        folder = Path(directory, _FOLDER)
        check_model_directory(folder, _KIND)
        with locked(folder, make=True):
            self._aligner.save(folder / "aligner")
            save_model(folder, _KIND, _VERSION, config, arrays)

    @classmethod
    def load(cls, directory: PathLike) -> "SCCM":
        """From the directory that `tensorsg train sccm` wrote."""
        folder = Path(directory, _FOLDER)
        if not folder.is_dir():
            kind = model_kind(directory)
            raise InputError(f"{directory} holds a model of kind {kind!r}, which does not align")

        def both() -> tuple[Saved, Aligner]:
            own = load_model(folder, _KIND, _VERSION, {1: lambda *saved: saved})
            return own, Aligner.load(folder / "aligner", hardware=Hardware("cpu"))

        (config, arrays), aligner = load_nested(folder, both)
        with unpacking(directory):
            check_arrays(arrays, [len(x["words"]) for x in config["taggers"]])
            source, target = (
                Tagger(WordClasses.from_saved(x, {"classes": arrays[f"classes.{k}"]}), x["names"])
                for k, x in enumerate(config["taggers"])
            )
            e, f = (Side._make(arrays[f"{name}.{k}"] for name in Side._fields) for k in (0, 1))
            last = Sample(
                [arrays[f"keys.{kind}"] for kind in KINDS],
                Counts._make(arrays[name] for name in Counts._fields),
                Hyperparameters._make(arrays[name] for name in Hyperparameters._fields),
                arrays["has_tree"],
            )
            model = ModelConfig(**{"lexical": 0.0} | config["model"])  # format 1 has no lexicon
            links = Links(arrays["pairs"], arrays["offsets"])
            features = Features(
                model, (source, target), tuple(config["words"]), lexicon_of(aligner)
            )
            return cls(features, last, (e, f), links, aligner)
