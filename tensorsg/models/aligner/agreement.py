"""Two HMMs, one for each direction, trained to agree (Liang, Taskar and Klein 2006).

They share one lexicon, whose counts are the products of their link posteriors. Nothing here
imports torch.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tensorsg.data.corpus import Bitext
from tensorsg.data.table import Table
from tensorsg.models.aligner import lexicon
from tensorsg.models.aligner.directional import Direction, hmm, model1
from tensorsg.models.aligner.lexicon import Cells, Chunk, Priors, Words
from tensorsg.models.aligner.words import BANDS, LINKED, NO_UNIT, VIEWS, Census, Spellings

CHUNK_CELLS = 100_000

_VIEW_SHARES = np.array([0.13, 0.08, 0.17, 0.17, 0.17, 0.2])
_NULL, _COGNATE_POWER = 0.1, 0.3
_KNOWN_SHARE, _KNOWN_LIFT = 0.3, 1000.0


def _similarity() -> np.ndarray:
    """For each likeness, the log of a first guess at how much it favours a link."""
    shared, left, right = np.indices((lexicon.SHARED, lexicon.UNSHARED, lexicon.UNSHARED))
    dice = 2 * shared / np.maximum(2 * shared + left + right, 1)
    return (2 * np.maximum(dice - 0.45, 0) * np.minimum(shared + 1, 5)).ravel()


SIMILARITY = _similarity()


class Parameters(NamedTuple):
    """What EM estimates besides the lexicon. Pairs of values are (source, target)."""

    by_likeness: np.ndarray
    by_bands: np.ndarray
    source_jumps: np.ndarray
    """`[classes, JUMPS]`, for the HMM that emits the source."""
    target_jumps: np.ndarray
    transliteration: np.ndarray
    """The letter that each target letter is compared as."""
    tokens: np.ndarray
    unlinked: np.ndarray
    """The share of tokens that have no link."""


class Evidence(NamedTuple):
    """What the HMMs make of a chunk."""

    chunk: Chunk
    cells: Cells
    forward: np.ndarray
    """For each cell, the posterior that the target word comes from the source word."""
    backward: np.ndarray
    scores: np.ndarray
    """For each pair, log p(one side | the other) / p(that side), a word; -inf if one is empty."""
    jump_counts: list[np.ndarray]

    def mean(self) -> np.ndarray:
        return (self.forward + self.backward) / 2

    def agreed(self) -> np.ndarray:
        return np.sqrt(self.forward * self.backward)


@dataclass(frozen=True, eq=False)
class Agreement:
    censuses: tuple[Census, Census]
    counts: Table
    parameters: Parameters
    known: Table | None = None
    """A dictionary: the strength, up to 1, of each pair of whole-word units."""

    def arrays(self) -> dict[str, np.ndarray]:
        keys, values = self.counts.entries()
        order = np.argsort(keys)
        arrays = {"lexicon.keys": keys[order], "lexicon.counts": values[order]}
        if self.known is not None:
            arrays["known.keys"], arrays["known.strengths"] = self.known.entries()
        groups = {"source": self.censuses[0], "target": self.censuses[1], "hmm": self.parameters}
        for prefix, group in groups.items():
            arrays |= {f"{prefix}.{name}": x for name, x in group._asdict().items()}  # type: ignore[attr-defined]
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Agreement":
        def group(kind: Any, prefix: str) -> Any:
            return kind(*(arrays[f"{prefix}.{name}"] for name in kind._fields))

        counts = Table.of(arrays["lexicon.keys"], arrays["lexicon.counts"])
        censuses = group(Census, "source"), group(Census, "target")
        known = None
        if "known.keys" in arrays:
            known = Table.of(arrays["known.keys"], arrays["known.strengths"])
        return cls(censuses, counts, group(Parameters, "hmm"), known)


def spellings_of(bitext: Bitext) -> tuple[Spellings, Spellings]:
    return Spellings.of(bitext.source.vocabulary), Spellings.of(bitext.target.vocabulary)


def margin_keys(side: int, units: np.ndarray) -> list[np.ndarray]:
    """Where the lexicon has the occurrences of these units, and where their links."""
    return [mark << 32 | units if side else units << 32 | mark for mark in (NO_UNIT, LINKED)]


class Reader:
    """A model, prepared for the two vocabularies of a bitext."""

    def __init__(self, model: Agreement, spellings: tuple[Spellings, Spellings]) -> None:
        self.model, self.spellings = model, spellings
        self.censuses = [x.select(y) for x, y in zip(model.censuses, spellings, strict=True)]
        self.words = self._words(0), self._words(1)
        cognate = np.exp(_COGNATE_POWER * SIMILARITY)
        self.priors = Priors(model.parameters.by_likeness, model.parameters.by_bands, cognate)
        self._scorer = lexicon.Scorer(self.words, model.counts, self.priors)

    def _words(self, side: int) -> Words:
        spellings, census, found = self.spellings[side], self.censuses[side], self.model.parameters
        units = spellings.units
        seen, linked = (self.model.counts.get(keys) for keys in margin_keys(side, units))
        unlinked = np.full(len(units), 0.3)
        for view in range(VIEWS):  # each view's estimate is smoothed toward the one before
            missing = np.maximum(seen[:, view] - linked[:, view], 0)
            unlinked = (missing + 3 * unlinked) / (seen[:, view] + 3)
        factors = np.empty((*units.shape, 5), np.float32)
        factors[..., lexicon.GIVEN] = _VIEW_SHARES / (linked + 1)
        factors[..., lexicon.SPENT] = _VIEW_SHARES * linked / (linked + 1)
        factors[..., lexicon.TRUST] = seen / (seen + 1)
        factors[..., lexicon.LIFT] = seen / (seen + 1) * found.tokens[side] / (seen + 0.5)
        factors[..., lexicon.NORM] = (seen + 0.5) ** -0.5
        bands = np.minimum(np.log2(census.frequencies).astype(np.int64), BANDS - 2)
        return Words(
            units=units,
            letters=found.transliteration[spellings.letters] if side else spellings.letters,
            sizes=np.count_nonzero(spellings.letters, axis=1),
            bands=np.where(spellings.is_punctuation, BANDS - 1, bands),
            classes=census.classes,
            rarity=census.frequencies**-0.5,
            unlinked=unlinked,
            factors=factors,
        )

    def _add_known(self, known: Table, chunk: Chunk, cells: Cells) -> None:
        """The dictionary is one more estimate of p(f | e) / p(f), and of its mirror image."""
        k, i, p = chunk.locate(np.arange(chunk.cells[-1]))
        e, f = chunk.source[chunk.source_offsets[k] + i], chunk.target[chunk.target_offsets[k] + p]
        strengths = known.get(self.words[0].units[e, -1] << 32 | self.words[1].units[f, -1])
        for side, (ratios, ids) in enumerate([(cells.backward, e), (cells.forward, f)]):
            tokens = max(self.model.parameters.tokens[side], 2000)
            lift = np.minimum(tokens / self.censuses[side].frequencies[ids], _KNOWN_LIFT)
            ratios += _KNOWN_SHARE * strengths * lift
        np.maximum(cells.whole, _KNOWN_SHARE * strengths, out=cells.whole)

    def read(self, bitext: Bitext, with_jumps: bool = True) -> Evidence:
        """The posteriors of the HMMs, or of Model 1."""
        chunk, found = Chunk.of(bitext), self.model.parameters
        size = chunk.cells[-1]
        cells = self._scorer.score(chunk)
        if self.model.known is not None:
            self._add_known(self.model.known, chunk, cells)
        posteriors, log_ratios = np.empty((2, size)), np.full((2, len(bitext)), -np.inf)
        jumps = found.source_jumps, found.target_jumps
        jump_counts = [np.zeros(x.shape) for x in jumps]
        for side, (text, ratios) in enumerate(
            [(bitext.source, cells.backward), (bitext.target, cells.forward)]
        ):
            words = self.words[side]
            nulls = words.unlinked[text.ids] * (_NULL / found.unlinked[side])
            classes = words.classes[text.ids]
            x = Direction(ratios, chunk.cells, text.offsets, nulls, classes, side == 1)
            if with_jumps:
                results = posteriors[side], jump_counts[side], log_ratios[side]
                hmm(x, jumps[side], *results, chunk.longest())
            else:
                model1(x, posteriors[side])
        scores = log_ratios.sum(0) / np.maximum(bitext.source.lengths + bitext.target.lengths, 1)
        return Evidence(chunk, cells, posteriors[1], posteriors[0], scores, jump_counts)


def chunks(
    bitext: Bitext, pairs: np.ndarray | None = None, most_cells: int | None = None
) -> Iterator[Bitext]:
    """All pairs or the given ones, in order, about `most_cells` or `CHUNK_CELLS` at a time."""
    pairs = np.arange(len(bitext)) if pairs is None else pairs
    cells = (bitext.source.lengths[pairs] + 1) * (bitext.target.lengths[pairs] + 1)
    ends = np.flatnonzero(np.diff(np.cumsum(cells) // (most_cells or CHUNK_CELLS))) + 1
    return map(bitext.select, np.split(pairs, ends))
