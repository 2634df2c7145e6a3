"""`Aligner`: training, saving and aligning. torch and Lightning load only when they are needed."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensorsg.data.corpus import Bitext, Vocabulary, offsets_of
from tensorsg.data.links import Gold, Links
from tensorsg.data.mistakes import warn_if_swapped
from tensorsg.data.saved import load_model, save_model, unpacking
from tensorsg.data.text import InputError, PathLike
from tensorsg.models.aligner.agreement import Agreement, Evidence, Reader, chunks, spellings_of
from tensorsg.models.aligner.checks import check_arrays
from tensorsg.models.aligner.estimation import train_agreement
from tensorsg.models.aligner.features import Features, Weights
from tensorsg.models.aligner.lexicon import Chunk
from tensorsg.models.aligner.pairs import Pairs, Sentence, as_bitext, as_labelled, including
from tensorsg.models.aligner.words import Spellings
from tensorsg.models.hardware import Hardware, counting
from tensorsg.structures.trees import Tree

if TYPE_CHECKING:
    from tensorsg.models.aligner.itg import Engine
    from tensorsg.ops.backends import Backend

KIND, VERSION = "aligner", 1
HMM_THRESHOLD, ITG_THRESHOLD = 0.45, 0.35
"""A link is kept if its posterior is higher."""


class Analysis(NamedTuple):
    """All that the aligner knows about a sentence pair."""

    links: list[tuple[int, int]]
    posteriors: np.ndarray
    """`[n, m]`: the probability of each link."""
    score: float
    """The log of how much likelier the sentences are as translations than apart, for each word.
    It is -inf if a side is empty."""
    tree: Tree | None
    """The ITG tree that agrees best with the posteriors, if it was asked for."""


@dataclass(frozen=True, eq=False, repr=False)
class Aligner:
    """A word aligner, from `Aligner.train` or `Aligner.load`.

    Pairs are (source, target), each a list of tokens or a string with spaces between its tokens.
    A dict with two keys is a pair too: the first pair's first key names the source.
    """

    _agreement: Agreement
    _weights: Weights | None
    _hardware: Hardware | None = None
    _backend: "Backend" = "auto"

    @classmethod
    def train(
        cls,
        pairs: Pairs,
        *,
        labelled: tuple[Bitext, Gold] | Iterable[tuple[Sentence, Sentence, Iterable]] | None = None,
        fast: bool = False,
        hardware: Hardware | None = None,
        progress: bool = False,
        backend: "Backend" = "auto",
    ) -> "Aligner":
        """Learn from a bitext.

        Args:
            pairs: The text.
            labelled: (source, target, links) triples whose conventions to learn. Those that
                `pairs` lacks are added to it.
            fast: Stop after the HMMs.
            hardware: Where the ITG trains, and later aligns. With several processes, each must
                make this call.
            progress: Whether to show progress on standard error.
            backend: The ITG's, as `ITGAlignment` takes it.
        """
        if fast and labelled is not None:
            raise InputError("labelled pairs train the ITG, which the fast setting leaves out")
        bitext, hardware = as_bitext(pairs), (hardware or Hardware()).claim().with_float64()
        examples = None if labelled is None else as_labelled(labelled)
        if examples is not None:
            bitext = including(bitext, examples[0])
        is_empty = not (bitext.source.lengths * bitext.target.lengths).any()
        if is_empty or (fast and hardware.devices == hardware.num_nodes == 1):
            return cls(train_agreement(bitext, progress), None, hardware, backend)

        from tensorsg.models.aligner.self_training import EM_EPOCHS, self_train

        epochs = 0 if fast else EM_EPOCHS
        agreement, weights = self_train(bitext, hardware, progress, epochs, None, backend)
        if examples is not None:
            from tensorsg.models.aligner import learning

            weights = learning.supervise(agreement, weights, examples, hardware, progress, backend)
        return cls(agreement, None if fast else weights, hardware, backend)

    def save(self, directory: PathLike) -> None:
        arrays = self._agreement.arrays()
        if self._weights is not None:
            arrays |= {f"itg.{name}": x for name, x in self._weights._asdict().items()}
        save_model(directory, KIND, VERSION, {"itg": self._weights is not None}, arrays)

    @classmethod
    def load(
        cls,
        directory: PathLike,
        *,
        fast: bool = False,
        hardware: Hardware | None = None,
        backend: "Backend" = "auto",
    ) -> "Aligner":
        """With `fast`, only the model's HMMs are used. The rest is as in `train`."""
        config, arrays = load_model(directory, KIND, VERSION)
        has_itg = not fast and bool(config.get("itg"))
        with unpacking(directory):
            check_arrays(arrays, has_itg)
        weights = Weights(*(arrays[f"itg.{x}"] for x in Weights._fields)) if has_itg else None
        return cls(
            Agreement.from_arrays(arrays), weights, hardware and hardware.with_float64(), backend
        )

    def knows(self, side: int, words: Sequence[str]) -> NDArray[np.bool_]:
        """Which words the training text had more than once: in its source (0) or target (1)."""
        spellings = Spellings.of(Vocabulary(words))
        return self._agreement.censuses[side].select(spellings).frequencies > 1

    def align(self, pairs: Pairs) -> list[list[tuple[int, int]]]:
        """For each pair, its 0-based (source, target) links in rising order."""
        return self.align_corpus(pairs).to_lists()

    def align_corpus(self, pairs: Pairs, *, progress: bool = False) -> Links:
        """The same links in flat arrays."""
        parts = [
            links_above(self._threshold, evidence.chunk, posteriors)
            for _, evidence, posteriors in self._posteriors(pairs, progress)
        ]
        return Links(
            np.concatenate([x.pairs for x in parts]),
            offsets_of(np.concatenate([np.diff(x.offsets) for x in parts])),
        )

    def analyse(
        self, pairs: Pairs, *, trees: bool = False, progress: bool = False
    ) -> Iterator[Analysis]:
        """For each pair in turn: links, posteriors, a score, and with `trees` its ITG tree."""
        for reader, evidence, posteriors in self._posteriors(pairs, progress):
            best = None
            if trees:
                from tensorsg.models.aligner.itg import best_trees

                gains = posteriors - self._threshold
                best = best_trees(Features.of(reader, evidence), gains, self._engine)
            found = links_above(self._threshold, evidence.chunk, posteriors)
            for k, links in enumerate(found.to_lists()):
                matrix = evidence.chunk.matrix(posteriors, k).clip(0, 1)
                yield Analysis(links, matrix, float(evidence.scores[k]), best[k] if best else None)

    @property
    def _threshold(self) -> float:
        return HMM_THRESHOLD if self._weights is None else ITG_THRESHOLD

    @property
    def _engine(self) -> "Engine":
        from tensorsg.models.aligner.itg import Engine

        return Engine((self._hardware or Hardware()).device(), self._backend)

    def _posteriors(
        self, pairs: Pairs, progress: bool
    ) -> Iterator[tuple[Reader, Evidence, np.ndarray]]:
        bitext = as_bitext(pairs)
        if bitext is not pairs:  # a Bitext may be one line of a stream, which is watched as a whole
            swapped = "the languages seem swapped against the model's; exchange the two sides"
            warn_if_swapped(bitext, self.knows, swapped)
        reader = Reader(self._agreement, spellings_of(bitext))
        cells = None if self._weights is None else self._engine.chunk_cells
        with counting("aligning", len(bitext), progress) as advance:
            for part in chunks(bitext, most_cells=cells):
                evidence = reader.read(part)
                if self._weights is None:
                    posteriors = evidence.mean()
                else:
                    from tensorsg.models.aligner.itg import link_posteriors

                    features = Features.of(reader, evidence)
                    posteriors = link_posteriors(self._weights, features, self._engine)
                yield reader, evidence, posteriors
                advance(len(part))


def links_above(threshold: float, chunk: Chunk, posteriors: np.ndarray) -> Links:
    cells = np.flatnonzero(posteriors > threshold)
    pairs = np.stack(chunk.locate(cells)[1:], 1).astype(np.int32)
    return Links(pairs, np.searchsorted(cells, chunk.cells))
