"""A whole translation system, as `tensorsg train` saves it and `tensorsg translate` loads it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

from tensorsg.data.arguments import Sentences, as_sentences
from tensorsg.data.corpus import Text
from tensorsg.data.saved import load_model, save_model, unpacking
from tensorsg.data.text import PathLike
from tensorsg.decoding.candidates import Translation
from tensorsg.decoding.decoder import Decoder, SearchConfig
from tensorsg.decoding.language_model import LanguageModel
from tensorsg.grammar.parser import Parser, ParserConfig
from tensorsg.grammar.rules import Grammar

_VERSION = 1

LONGEST = 500
"""A longer sentence is translated in pieces of this many words, which bounds the memory."""
_WORDS_AT_ONCE = 10_000


@dataclass(frozen=True, eq=False)
class Translator:
    """A whole translation system, as `tensorsg train` saves it and `tensorsg translate` runs it.

    This class loads the models of the recipes hiero, em-scfg and bootstrap. It is frozen: to change
    its weights or its search, use `dataclasses.replace`.

    Attributes:
        grammar: The rules.
        language_model: A model of the target language.
        weights: For the features of `decoder`, by name. A missing weight is 0.
        parsing: What a derivation may be.
        search: How much to prune.
        notes: Anything that JSON can hold. Recipes leave their settings under "config", and the
            tuned BLEU under "dev_bleu".

    Examples:
        >>> from tensorsg.decoding.language_model import kneser_ney
        >>> from tensorsg.decoding.translator import Translator
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> grammar = Grammar.from_rules([Rule("X", ["neko"], ["a", "cat"], {})])
        >>> Translator(grammar, kneser_ney("a cat"), {"LanguageModel": 1.0}).save("model")
        >>> [best.words for (best,) in Translator.load("model").translate(["neko", "neko !"])]
        [['a', 'cat'], ['a', 'cat', '!']]
    """

    grammar: Grammar
    language_model: LanguageModel
    weights: Mapping[str, float]
    parsing: ParserConfig = field(default_factory=ParserConfig)
    search: SearchConfig = field(default_factory=SearchConfig)
    notes: Mapping[str, Any] = field(default_factory=dict)

    KIND: ClassVar[str] = "scfg"
    # How fields are saved. PARTS save themselves, and may be None; each is given with its class.
    # ARRAYS are arrays, and JSON holds SETTINGS.
    PARTS: ClassVar[dict[str, Any]] = {"grammar": Grammar, "language_model": LanguageModel}
    ARRAYS: ClassVar[tuple[str, ...]] = ()
    SETTINGS: ClassVar[dict[str, Callable[..., Any]]] = {
        "weights": lambda **weights: {name: float(x) for name, x in weights.items()},
        "parsing": ParserConfig,
        "search": SearchConfig,
        "notes": dict,
    }

    @cached_property
    def decoder(self) -> Decoder:
        """The decoder for these parts, which is built on first use."""
        return Decoder(Parser(self.grammar, self.parsing), self.language_model, self.search)

    def translate(self, sentences: Sentences, k: int = 1) -> Iterator[list[Translation]]:
        """Translate sentences, reading them in batches as the results are asked for.

        Args:
            sentences: A `Text`, lines, lists of tokens, or a string with a sentence on each line.
                One of over 500 words is translated in pieces of 500, and gets only one translation.
            k: The most translations of a sentence.

        Yields:
            Each sentence's distinct translations, best first. There are none if the grammar cannot
                derive it, which glue and pass-through rules prevent.

        Raises:
            InputError: As in `Decoder.decode`.
        """
        batch: list[Sequence[str]] = []
        size = 0
        for words in as_sentences(sentences):
            batch.append(words)
            size += len(words) + 1
            if size >= _WORDS_AT_ONCE:
                yield from self._translate(batch, k)
                batch, size = [], 0
        if batch:
            yield from self._translate(batch, k)

    def _translate(self, batch: list[Sequence[str]], k: int) -> Iterator[list[Translation]]:
        cut = [[x[at : at + LONGEST] for at in range(0, len(x) or 1, LONGEST)] for x in batch]
        text = Text.from_sentences(piece for pieces in cut for piece in pieces)
        found = iter(self.decoder.decode(text, self.weights, k))
        for pieces in cut:
            lists = [next(found) for _ in pieces]
            if len(lists) == 1:
                yield lists[0]
            else:
                yield [_joined([x[0] for x in lists])] if all(lists) else []

    def save(self, directory: PathLike) -> None:
        """Write the system as safetensors and JSON, in place of any earlier model of its kind.

        Raises:
            InputError: The directory holds a model of another kind, or cannot be written.
        """
        save_model(directory, self.KIND, _VERSION, *self.to_saved())

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A dict for JSON and a dict of arrays, as a stage of `Stages.run` returns them."""
        settings = {name: getattr(self, name) for name in self.SETTINGS}
        config = {k: dict(x) if isinstance(x, Mapping) else asdict(x) for k, x in settings.items()}
        arrays = {name: getattr(self, name) for name in self.ARRAYS}
        for name in self.PARTS:
            if (part := getattr(self, name)) is not None:
                config[name], own = part.to_saved()
                arrays |= {f"{name}.{key}": values for key, values in own.items()}
        return config, arrays

    @classmethod
    def load(cls, directory: PathLike) -> Self:
        """Open a saved system. Nothing is unpickled.

        Raises:
            InputError: The model is missing, damaged, of another kind, or of a later format.
        """
        return cls.from_saved(*load_model(directory, cls.KIND, _VERSION), directory)

    @classmethod
    def from_saved(
        cls, config: Mapping[str, Any], arrays: Mapping[str, Any], directory: PathLike
    ) -> Self:
        """The system whose `to_saved` gave these. `directory` is for messages."""
        with unpacking(directory):
            fields = {name: kind(**config[name]) for name, kind in cls.SETTINGS.items()}
            for name in cls.PARTS.keys() & config.keys():
                own = {key.removeprefix(f"{name}."): values for key, values in arrays.items()}
                fields[name] = cls.PARTS[name].from_saved(config[name], own)
            return cls(**fields, **{name: arrays[name] for name in cls.ARRAYS})


def _joined(pieces: list[Translation]) -> Translation:
    return Translation(
        [word for piece in pieces for word in piece.words],
        sum(piece.score for piece in pieces),
        {name: sum(piece.features[name] for piece in pieces) for name in pieces[0].features},
    )
