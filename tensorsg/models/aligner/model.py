"""`Aligner`: training, saving and aligning. torch and Lightning load only when they are needed."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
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
from tensorsg.models.aligner.dictionary import Dictionary, as_entries, known_pairs, warn_if_unfit
from tensorsg.models.aligner.estimation import sample, train_agreement
from tensorsg.models.aligner.features import Features, Weights
from tensorsg.models.aligner.lexicon import Chunk
from tensorsg.models.aligner.pairs import Pairs, Sentence, as_bitext, as_labelled, including
from tensorsg.models.aligner.words import Spellings
from tensorsg.models.hardware import Hardware, counting
from tensorsg.structures.trees import Tree

if TYPE_CHECKING:
    from tensorsg.models.aligner.guide import Guide
    from tensorsg.models.aligner.itg import Engine
    from tensorsg.ops.backends import Backend

KIND, VERSION = "aligner", 2
"""Version 2 adds an encoder and a dictionary. A model with neither is still saved as version 1."""
HMM_THRESHOLD, ITG_THRESHOLD = 0.45, 0.35
"""A link is kept if its posterior is higher."""
LOWEST_THRESHOLD = 0.25
"""With an encoder, each pair has its own threshold, from this to 0.5."""
LEAST_PAIRS = 20
"""With an encoder, a smaller text is not trained on."""
_SELF_TUNING_CELLS = 150_000
_SURE_POSSIBLE = 0.6, 0.25
"""In tuning without labels, a link between these posteriors counts neither for nor against."""


class Analysis(NamedTuple):
    """What `Aligner.analyse` finds for a pair of n source words and m target words.

    Attributes:
        links: The (source, target) positions that `align` gives.
        posteriors: `[n, m]`: the probability of each link.
        score: The natural log of how much likelier the sentences are as translations than apart,
            for each word. To filter a corpus, drop the lowest. It is -inf if a side is empty.
        tree: The ITG tree that agrees best with the posteriors, if it was asked for. Links are
            chosen one by one, so a few may differ from the tree's.
    """

    links: list[tuple[int, int]]
    posteriors: np.ndarray
    score: float
    tree: Tree | None


@dataclass(frozen=True, eq=False, repr=False)
class Aligner:
    """Finds which words of a sentence and its translation correspond, with no need of labels.

    Get one from `Aligner.train` or `Aligner.load`. Its methods take `pairs` as a `Bitext`, or as
    any iterable of (source, target), each a list of tokens or a string with spaces between its
    tokens.

    A pair may also be a dict with the keys "source" and "target", or "src" and "tgt". Any other two
    keys will do, such as `{"en": ..., "de": ...}`, perhaps under "translation"; then the first
    pair's first key names the source.

    A sentence of over 1,000 words is refused with an `InputError`. Lists and dicts whose languages
    seem swapped against the model's get an `InputWarning`.

    Examples:
        >>> nouns = {"house": "casa", "table": "mesa", "cow": "vaca", "apple": "manzana"}
        >>> colours = {"red": "roja", "white": "blanca", "black": "negra", "yellow": "amarilla"}
        >>> pairs = [(f"{c} {n}", f"{nouns[n]} {colours[c]}") for n in nouns for c in colours]
        >>> sg.Aligner.train(pairs + list(nouns.items())).save("model")
        >>> aligner = sg.Aligner.load("model")
        >>> aligner.align([("red house", "casa roja")])
        [[(0, 1), (1, 0)]]
        >>> aligner.align_words([{"en": "white cow", "es": "vaca blanca"}])
        [[('white', 'blanca'), ('cow', 'vaca')]]
    """

    _agreement: Agreement
    _weights: Weights | None
    _hardware: Hardware | None = None
    _backend: "Backend" = "auto"
    _guide: "Guide | None" = None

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
        dictionary: Dictionary | None = None,
        encoder: PathLike | None = None,
        layer: int | None = None,
        fine_tune: bool = False,
    ) -> "Aligner":
        """Learn to align from sentence pairs.

        Args:
            pairs: The text.
            labelled: (source, target, links) triples whose conventions to learn, or what
                `read_labelled` returns. Those that `pairs` lacks are added to it.
            fast: Stop after the HMMs, which is quicker and less accurate.
            hardware: Where the ITG trains, and later aligns; by default a CUDA GPU if there is one.
                With several processes, each must make this call.
            progress: Whether to show progress on standard error.
            backend: The ITG's, as `ITGAlignment` takes it.
            dictionary: Known (source, target) words, a dict of them, or a file of them.
            encoder: A pretrained multilingual encoder's directory, or its name on the Hugging Face
                hub. With one, `pairs` may be empty, and `labelled` fine-tunes it.
            layer: The encoder's layer to use, from 1. By default, two thirds of the way up.
            fine_tune: Without labels, fine-tune the encoder on the aligner's own links.

        Raises:
            InputError: `fast` comes with `labelled` or `encoder`; `layer` or `fine_tune` comes with
                no encoder; or `labelled` has no sure link, or a link outside its pair.
        """
        if fast and labelled is not None:
            raise InputError("labelled pairs train the ITG, which the fast setting leaves out")
        if fast and encoder is not None:
            raise InputError("an encoder feeds the ITG, which the fast setting leaves out")
        if encoder is None and (layer is not None or fine_tune):
            raise InputError("a layer and fine-tuning need an encoder")
        bitext, hardware = as_bitext(pairs), (hardware or Hardware()).claim().with_float64()
        examples = None if labelled is None else as_labelled(labelled)
        if examples is not None:
            bitext = including(bitext, examples[0])
        known = None
        if dictionary is not None:
            entries = as_entries(dictionary)
            warn_if_unfit(entries, bitext)
            known = known_pairs(entries)
        size = np.count_nonzero(bitext.source.lengths * bitext.target.lengths)
        is_single = hardware.devices == hardware.num_nodes == 1
        if encoder is None and (not size or (fast and is_single)):
            return cls(train_agreement(bitext, progress, known=known), None, hardware, backend)

        from tensorsg.models.aligner.self_training import EM_EPOCHS, self_train

        guide, start, text, epochs = None, Weights.default(), bitext, 0 if fast else EM_EPOCHS
        if encoder is not None:
            from tensorsg.models.aligner.guide import Guide

            guide, start = Guide.pretrained(encoder, layer), start.guided()
            if size < LEAST_PAIRS:
                text, epochs = as_bitext([]), 0
        agreement, weights = self_train(
            text, hardware, progress, epochs, start, backend, known, guide
        )
        aligner = cls(agreement, None if fast else weights, hardware, backend, guide)
        if examples is not None or (fine_tune and size):
            return tuned(aligner, bitext, examples, progress)
        return aligner

    def save(self, directory: PathLike) -> None:
        """Write the model as safetensors and JSON, in place of any earlier aligner.

        The format's version is 1, or 2 with an encoder or a dictionary. An encoder's pretrained
        weights are named, and not copied.

        Raises:
            InputError: The directory holds a model of another kind, or cannot be written.
        """
        arrays = self._agreement.arrays()
        config: dict[str, object] = {"itg": self._weights is not None}
        if self._weights is not None:
            arrays |= {f"itg.{name}": x for name, x in self._weights._asdict().items()}
        if self._guide is not None:
            arrays |= self._guide.arrays()
            config["encoder"] = self._guide.encoder.identity._asdict()
        is_plain = self._guide is None and self._agreement.known is None
        save_model(directory, KIND, 1 if is_plain else VERSION, config, arrays)

    @classmethod
    def load(
        cls,
        directory: PathLike,
        *,
        fast: bool = False,
        hardware: Hardware | None = None,
        backend: "Backend" = "auto",
        encoder: PathLike | None = None,
    ) -> "Aligner":
        """Open a model from `save` or `tensorsg align --save`. Nothing is unpickled.

        Args:
            directory: Where it was saved.
            fast: Use only the model's HMMs.
            hardware: Where the ITG aligns.
            backend: As in `train`.
            encoder: Where the model's own encoder is now, if it has moved.

        Raises:
            InputError: The model is missing, damaged, of another kind or of a later format; or the
                encoder is not the one that it was trained with.
        """
        config, arrays = load_model(directory, KIND, VERSION, {1: lambda *saved: saved})
        if encoder is not None and "encoder" not in config:
            raise InputError(f"the model in {directory} has no encoder; train one that has")
        shapes, weights, guide = None, None, None
        if not fast and config.get("itg"):
            shapes = Weights.default().guided() if "encoder" in config else Weights.default()
        with unpacking(directory):
            check_arrays(arrays, shapes)
        if shapes is not None:
            weights = Weights(*(arrays[f"itg.{x}"] for x in Weights._fields))
        if shapes is not None and "encoder" in config:
            from tensorsg.models.aligner.guide import Guide

            guide = Guide.saved(directory, config["encoder"], arrays, encoder)
        hardware = hardware and hardware.with_float64()
        return cls(Agreement.from_arrays(arrays), weights, hardware, backend, guide)

    @property
    def encoder(self) -> str | None:
        """The name or directory of its pretrained encoder, if it has one."""
        return None if self._guide is None else self._guide.encoder.identity.name

    def knows(self, side: int, words: Sequence[str]) -> NDArray[np.bool_]:
        """`[words]`: which words the training source (side 0) or target (1) had more than once.

        Examples:
            >>> pairs = [("the cat", "el gato"), ("the dog", "el perro")]
            >>> sg.Aligner.train(pairs, fast=True).knows(0, ["the", "cat", "el"]).tolist()
            [True, False, False]
        """
        spellings = Spellings.of(Vocabulary(words))
        return self._agreement.censuses[side].select(spellings).frequencies > 1

    def align(self, pairs: Pairs, *, threshold: float | None = None) -> list[list[tuple[int, int]]]:
        """For each pair, its (source, target) links, counted from 0 and in rising order.

        Args:
            pairs: The sentence pairs. One with an empty side gets no links.
            threshold: A link needs a posterior over this: raise it for precision, or lower it for
                recall. The default is 0.35, or 0.45 with `fast`. With an encoder, each pair has its
                own, from 0.25 to 0.5.

        Raises:
            InputError: The threshold is not strictly between 0 and 1.
        """
        return self.align_corpus(pairs, threshold=threshold).to_lists()

    def align_words(
        self, pairs: Pairs, *, threshold: float | None = None
    ) -> list[list[tuple[str, str]]]:
        """The links of `align` as (source word, target word)."""
        bitext = self._bitext(pairs)
        return list(linked_words(bitext, self.align_corpus(bitext, threshold=threshold)))

    def align_corpus(
        self, pairs: Pairs, *, progress: bool = False, threshold: float | None = None
    ) -> Links:
        """The links of `align` in flat arrays, which suit a large corpus and rule extraction.

        Examples:
            >>> pairs = [("the cat", "el gato"), ("the dog", "el perro")] * 5
            >>> links = sg.Aligner.train(pairs, fast=True).align_corpus(pairs)
            >>> len(links), links[0].tolist()
            (10, [[0, 0], [1, 1]])
        """
        threshold = self._threshold(threshold)
        parts = [
            links_above(0.0, evidence.chunk, _gains(threshold, evidence.chunk, posteriors))
            for evidence, _, posteriors in self._posteriors(pairs, progress)
        ]
        return Links(
            np.concatenate([x.pairs for x in parts]),
            offsets_of(np.concatenate([np.diff(x.offsets) for x in parts])),
        )

    def analyse(
        self,
        pairs: Pairs,
        *,
        trees: bool = False,
        progress: bool = False,
        threshold: float | None = None,
    ) -> Iterator[Analysis]:
        """Yield each pair's links, `[n, m]` posteriors and score, and with `trees` its ITG tree.

        Examples:
            >>> pairs = [("the cat", "el gato"), ("the dog", "el perro")] * 5
            >>> (found,) = sg.Aligner.train(pairs, fast=True).analyse(pairs[:1], trees=True)
            >>> found.posteriors.round().tolist()
            [[1.0, 0.0], [0.0, 1.0]]
            >>> found.tree.format(["the", "cat"], ["el", "gato"])
            '[ the/el cat/gato ]'
        """
        threshold = self._threshold(threshold)
        for evidence, features, posteriors in self._posteriors(pairs, progress, trees):
            gains, best = _gains(threshold, evidence.chunk, posteriors), None
            if trees and features is not None:
                from tensorsg.models.aligner.itg import best_trees

                best = best_trees(features, gains, self._engine)
            found = links_above(0.0, evidence.chunk, gains)
            for k, links in enumerate(found.to_lists()):
                matrix = evidence.chunk.matrix(posteriors, k).clip(0, 1)
                yield Analysis(links, matrix, float(evidence.scores[k]), best[k] if best else None)

    def _threshold(self, given: float | None) -> float | None:
        if given is None:
            fixed = HMM_THRESHOLD if self._weights is None else ITG_THRESHOLD
            return fixed if self._guide is None else None
        if not isinstance(given, Real) or not 0 < given < 1:
            raise InputError(f"the threshold must be a probability between 0 and 1, not {given!r}")
        return float(given)

    @property
    def _engine(self) -> "Engine":
        from tensorsg.models.aligner.itg import Engine

        return Engine((self._hardware or Hardware()).device(), self._backend)

    def _bitext(self, pairs: Pairs) -> Bitext:
        bitext = as_bitext(pairs)
        if bitext is not pairs:  # a Bitext may be one line of a stream, which is watched as a whole
            swapped = "the languages seem swapped against the model's; exchange the two sides"
            warn_if_swapped(bitext, self.knows, swapped)
        return bitext

    def _posteriors(
        self, pairs: Pairs, progress: bool, with_features: bool = False
    ) -> Iterator[tuple[Evidence, Features | None, np.ndarray]]:
        bitext = self._bitext(pairs)
        reader = Reader(self._agreement, spellings_of(bitext))
        cells = None if self._weights is None else self._engine.chunk_cells
        with counting("aligning", len(bitext), progress) as advance:
            for part in chunks(bitext, most_cells=cells):
                evidence = reader.read(part)
                if self._weights is None:
                    features = Features.of(reader, evidence) if with_features else None
                    yield evidence, features, evidence.mean()
                else:
                    yield (
                        evidence,
                        *self._parsed(self._weights, part, Features.of(reader, evidence)),
                    )
                advance(len(part))

    def _parsed(
        self, weights: Weights, pairs: Bitext, features: Features
    ) -> tuple[Features, np.ndarray]:
        from tensorsg.models.aligner.itg import link_posteriors

        if self._guide is None:
            return features, link_posteriors(weights, features, self._engine)
        return self._guide.link_posteriors(pairs, features, weights, self._engine)


def tuned(
    aligner: Aligner,
    bitext: Bitext,
    labelled: tuple[Bitext, Gold] | None,
    progress: bool = False,
    epochs: int | None = None,
) -> Aligner:
    """Trained on the labels, or else on its own links for a sample of `bitext`. An encoder is
    changed in place, so `aligner` is of no further use."""
    from tensorsg.models.aligner import learning, tuning

    if labelled is None:
        text, epochs = bitext.select(sample(bitext, _SELF_TUNING_CELLS)), epochs or 1
        labelled = text, Gold(*(aligner.align_corpus(text, threshold=x) for x in _SURE_POSSIBLE))
    assert aligner._weights is not None
    hardware, guide = aligner._hardware or Hardware(), aligner._guide
    task = aligner._agreement, aligner._weights, labelled, hardware, progress, aligner._backend
    if guide is None:
        return replace(aligner, _weights=learning.supervise(*task))
    return replace(aligner, _weights=tuning.fine_tune(guide, *task, epochs or tuning.EPOCHS))


def linked_words(bitext: Bitext, links: Links) -> Iterator[list[tuple[str, str]]]:
    for k, own in enumerate(links):
        source, target = bitext.source.sentence(k), bitext.target.sentence(k)
        yield [(source[i], target[p]) for i, p in own.tolist()]


def _gains(threshold: float | None, chunk: Chunk, posteriors: np.ndarray) -> np.ndarray:
    return posteriors - (own_thresholds(chunk, posteriors) if threshold is None else threshold)


def own_thresholds(chunk: Chunk, posteriors: np.ndarray) -> np.ndarray:
    """For each cell, half of its pair's expected F-measure.

    A link raises that measure just if its posterior is higher, so a hard pair keeps less certain
    links than an easy one. The iteration rises to the best measure in a few steps.
    """
    pair = np.repeat(np.arange(len(chunk.cells) - 1), np.diff(chunk.cells))
    expected, thresholds = np.bincount(pair, posteriors), np.full(len(pair), LOWEST_THRESHOLD)
    for _ in range(4):
        kept = posteriors > thresholds
        right, links = np.bincount(pair, posteriors * kept), np.bincount(pair, kept)
        thresholds = np.maximum(right / np.maximum(links + expected, 1), LOWEST_THRESHOLD)[pair]
    return thresholds


def links_above(threshold: float, chunk: Chunk, posteriors: np.ndarray) -> Links:
    cells = np.flatnonzero(posteriors > threshold)
    pairs = np.stack(chunk.locate(cells)[1:], 1).astype(np.int32)
    return Links(pairs, np.searchsorted(cells, chunk.cells))
