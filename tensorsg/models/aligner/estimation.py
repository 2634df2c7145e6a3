"""EM for the lexicon and the two HMMs."""

from dataclasses import replace

import numpy as np

from tensorsg.data.corpus import Bitext
from tensorsg.data.table import Table
from tensorsg.models.aligner import lexicon
from tensorsg.models.aligner.agreement import (
    SIMILARITY,
    Agreement,
    Evidence,
    Parameters,
    Reader,
    chunks,
    margin_keys,
    spellings_of,
)
from tensorsg.models.aligner.directional import FAR, JUMPS, REACH
from tensorsg.models.aligner.lexicon import Chunk, Margins, PriorCounts
from tensorsg.models.aligner.tally import Tally
from tensorsg.models.aligner.words import BANDS, Census, Spellings
from tensorsg.models.hardware import counting, rank_and_world_size

MODEL1_PASSES, HMM_PASSES, FULL_PASSES = 3, 6, 3
SAMPLE_CELLS = 1_500_000
"""All but the last `FULL_PASSES` see a sample of this size."""
_JUMP_SMOOTHING = 30.0


def sample(bitext: Bitext, most_cells: float) -> np.ndarray:
    """The pairs that have words on both sides, or a repeatable sample of about `most_cells`."""
    cells = bitext.source.lengths * bitext.target.lengths
    order = np.random.default_rng(0).permutation(np.flatnonzero(cells))
    return np.sort(order[np.cumsum(cells[order]) - cells[order] < most_cells])


class Counts:
    """The expected counts of one pass, with one `Reader`."""

    def __init__(self, parameters: Parameters, expected_keys: int = 0) -> None:
        self.tally = Tally(expected_keys)
        self.margins: list[Margins] = []
        self.priors = PriorCounts(np.zeros((2, lexicon.LIKENESSES)), np.zeros((2, BANDS * BANDS)))
        self.jumps = [np.zeros(x.shape) for x in (parameters.source_jumps, parameters.target_jumps)]
        self.letters, self.tokens, self.links = np.zeros((256, 256)), np.zeros(2), np.zeros(1)

    def add(self, reader: Reader, evidence: Evidence, weights: np.ndarray) -> None:
        """Count a link of the given weight in each cell."""
        chunk, words, likeness = evidence.chunk, reader.words, evidence.cells.likeness
        source, target = self.margins = self.margins or [Margins.of(x) for x in words]
        self.tally.add(*lexicon.count_links(chunk, source, target, weights, chunk.longest()))
        lexicon.count_priors(chunk, *words, reader.priors, likeness, weights, self.priors)
        self.tokens += len(chunk.source), len(chunk.target)
        self.links += (weights * (weights > lexicon.LEAST_WEIGHT)).sum()
        for total, counts in zip(self.jumps, evidence.jump_counts, strict=True):
            total += counts
        self._add_letters(reader, chunk, np.flatnonzero(weights > 0.3))

    def _add_letters(self, reader: Reader, chunk: Chunk, links: np.ndarray) -> None:
        """Letters at the same place in linked words of like length, about once a word pair."""
        (source, target), (k, i, p) = reader.words, chunk.locate(links)
        e, f = chunk.source[chunk.source_offsets[k] + i], chunk.target[chunk.target_offsets[k] + p]
        alike = (abs(source.sizes[e] - target.sizes[f]) <= 3) & (source.sizes[e] > 3)
        e, f = e[alike], f[alike]
        a, b = reader.spellings[0].letters[e, :6], reader.spellings[1].letters[f, :6]
        weights = np.maximum(source.rarity[e], target.rarity[f])[:, None] ** 2
        np.add.at(self.letters, (a, b), weights * ((a > 0) & (b > 0)))

    def _tally_margins(self) -> None:
        for side, (units, _, sums, _) in enumerate(self.margins):
            for keys, values in zip(margin_keys(side, units), np.hsplit(sums, 2), strict=True):
                self.tally.add(keys[values[:, 0] > 0], values[values[:, 0] > 0])
        self.margins = []

    def reduce(self) -> None:
        """Add up the counts of all processes."""
        from tensorsg.models.training import gather_from_ranks, sum_over_ranks

        for counts in (*self.priors, *self.jumps, self.letters, self.tokens, self.links):
            sum_over_ranks(counts)
        self._tally_margins()
        own, self.tally = self.tally.table.entries(), Tally()
        for keys, values in gather_from_ranks(own):
            self.tally.add(keys, values)

    def estimate(
        self, old: Agreement, with_priors: bool = True, with_jumps: bool = True
    ) -> Agreement:
        new = old.parameters._replace(
            tokens=self.tokens, unlinked=np.maximum(1 - self.links / self.tokens, 0.1)
        )
        if with_priors:
            new = new._replace(
                by_likeness=_lift(self.priors.by_likeness, np.exp(SIMILARITY)),
                by_bands=_lift(self.priors.by_bands, 1.0),
            )
        if with_jumps:
            new = new._replace(
                source_jumps=_smoothed_jumps(self.jumps[0]),
                target_jumps=_smoothed_jumps(self.jumps[1]),
                transliteration=_transliteration(self.letters),
            )
        self._tally_margins()
        return replace(old, counts=self.tally.held_out(), parameters=new)


def _lift(counts: np.ndarray, guess: np.ndarray | float) -> np.ndarray:
    found, chance = counts
    return (found + 2) / (chance * found.sum() / chance.sum() + 2 / guess)


def _smoothed_jumps(counts: np.ndarray) -> np.ndarray:
    overall = counts.sum(0) + 1
    smoothed = counts + _JUMP_SMOOTHING * overall / overall.sum()
    return smoothed / smoothed.sum(1, keepdims=True)


def _transliteration(counts: np.ndarray) -> np.ndarray:
    """Map each target letter that the source hardly uses to the one that it goes with, if any."""
    chance = np.outer(counts.sum(1), counts.sum(0)) / max(counts.sum(), 1)
    surprise = (counts - chance) / np.sqrt(chance + 1)
    is_foreign = (surprise.max(0) > 3) & (counts.sum(1) < 0.2 * counts.sum(0))
    return np.where(is_foreign, surprise.argmax(0), np.arange(256)).astype(np.uint8)


def _untrained(bitext: Bitext, spellings: tuple[Spellings, Spellings]) -> Agreement:
    source, target = Census.of(bitext.source, spellings[0]), Census.of(bitext.target, spellings[1])
    jumps = np.full(JUMPS, 0.3)
    jumps[:FAR] = 0.6 ** abs(np.arange(-REACH, REACH + 1) - 1)
    parameters = Parameters(
        by_likeness=np.exp(SIMILARITY),
        by_bands=np.ones(BANDS * BANDS),
        source_jumps=np.tile(jumps / jumps.sum(), (source.class_count, 1)),
        target_jumps=np.tile(jumps / jumps.sum(), (target.class_count, 1)),
        transliteration=np.arange(256, dtype=np.uint8),
        tokens=np.ones(2),
        unlinked=np.full(2, 0.3),
    )
    return Agreement((source, target), Tally().held_out(), parameters)


def train_agreement(
    bitext: Bitext, progress: bool = False, shared: bool = False, known: Table | None = None
) -> Agreement:
    """EM. If `shared`, every process of a Lightning run calls this and counts a part."""
    rank, world_size = rank_and_world_size() if shared else (0, 1)
    spellings = spellings_of(bitext)
    model = replace(_untrained(bitext, spellings), known=known)
    passes = [sample(bitext, SAMPLE_CELLS)] * (MODEL1_PASSES + HMM_PASSES - FULL_PASSES)
    passes += [sample(bitext, np.inf)] * FULL_PASSES
    if not len(passes[0]):
        return model
    keys = int((bitext.source.lengths * bitext.target.lengths)[passes[0]].sum())  # a first guess
    with counting("lexicon and HMMs", sum(map(len, passes)) // world_size, progress) as advance:
        for number, pairs in enumerate(passes):
            reader, counts = Reader(model, spellings), Counts(model.parameters, keys)
            with_jumps = number >= MODEL1_PASSES
            for part in chunks(bitext, pairs[rank::world_size]):
                evidence = reader.read(part, with_jumps)
                product = evidence.forward * evidence.backward
                counts.add(reader, evidence, product if with_jumps else np.sqrt(product))
                advance(len(part))
            if world_size > 1:
                counts.reduce()
            model = counts.estimate(model, with_priors=number > 0, with_jumps=with_jumps)
            keys = len(counts.tally)
    return model
