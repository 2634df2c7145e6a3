"""What `tensorsg train` gives a recipe.

A recipe is a module with a dataclass `Config` and `train(data, config, directory, hardware)`,
listed in `tensorsg.cli.train.RECIPES`.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import jsonargparse
import numpy as np
import yaml

from tensorsg.data.corpus import Bitext, Text, respelled
from tensorsg.data.links import Links
from tensorsg.data.text import InputError, PathLike, composed, display_name, line_error, read_lines

C = TypeVar("C")
_FAULTS = (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError)
"""What PyYAML and jsonargparse let through for odd values, such as the date 2020-13-01."""


@dataclass(frozen=True, eq=False)
class Development:
    """Held-out sentences to tune on, with one or more translations of each.

    Attributes:
        source: The sentences.
        references: A text for each set of translations. A single `Text` is taken as one set.

    Raises:
        InputError: A set has another number of sentences than `source`, or a text has no words.

    Examples:
        >>> from tensorsg.data.corpus import Text
        >>> from tensorsg.models.recipes import Development
        >>> source, *references = (Text.from_sentences([[x]]) for x in ("neko", "cat", "puss"))
        >>> [text.sentence(0) for text in Development(source, references).references]
        [['cat'], ['puss']]
    """

    source: Text
    references: Sequence[Text]

    def __post_init__(self) -> None:
        if isinstance(self.references, Text):
            object.__setattr__(self, "references", [self.references])
        if not self.references or any(len(x) != len(self.source) for x in self.references):
            raise InputError("each reference must have as many sentences as the development source")
        if not len(self.source.ids) or not all(len(x.ids) for x in self.references):
            raise InputError("the development set has no words on one side")


@dataclass(frozen=True, eq=False)
class TrainingData:
    r"""All the text that a recipe's `train` is given.

    A word whose accents are encoded in two ways takes the spelling that it first has in `bitext`.

    Attributes:
        bitext: The training pairs.
        dev: Sentences to tune on. Without them, a system keeps its starting weights.
        links: The word links of `bitext`. Without them, a recipe that needs them aligns the text.
        encoding: That of any files which the recipe's settings name.

    Raises:
        InputError: No pair has words on both sides.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.models.recipes import TrainingData
        >>> target = Text.from_sentences([["caf\u00e9", "cafe\u0301"]])  # two encodings of one word
        >>> data = TrainingData(Bitext(Text.from_sentences([["coffee"]]), target))
        >>> data.bitext.target.ids.tolist()
        [0, 0]
    """

    bitext: Bitext
    dev: Development | None = None
    links: Links | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if not (self.bitext.source.lengths * self.bitext.target.lengths).any():
            raise InputError("no training pair has words on both sides")
        source, target = _speller(self.bitext.source), _speller(self.bitext.target)
        sides = source(self.bitext.source), target(self.bitext.target)
        object.__setattr__(self, "bitext", Bitext(*sides))
        if self.dev is not None:
            dev = Development(source(self.dev.source), [*map(target, self.dev.references)])
            object.__setattr__(self, "dev", dev)


def _speller(training: Text) -> Callable[[Text], Text]:
    first = set({composed(x): x for x in reversed(training.vocabulary.words)}.values())
    return lambda text: respelled(text, lambda words: np.array([x in first for x in words]))


def read_config(kind: type[C], path: PathLike | None) -> C:
    """A dataclass with the settings that a YAML file gives, and its defaults for the rest."""
    if path is None:
        return kind()
    settings = _read_yaml(path)
    if not isinstance(settings, dict | None):
        raise InputError(f"{display_name(path)} must hold settings as 'name: value' lines")
    if settings and isinstance(settings.get("weights"), str):
        raise InputError(
            f"{display_name(path)}: weights takes 'name: value' pairs; name a file of cdec's "
            "weights with weights_file"
        )
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--config", type=kind, default=kind())
    try:
        given = _without_blanks(settings or {}, kind)
        return parser.instantiate(parser.parse_object({"config": given})).config
    except (jsonargparse.ArgumentError, *_FAULTS) as error:
        raise InputError(f"{display_name(path)}: {error}") from None


def _read_yaml(path: PathLike) -> Any:
    try:
        text = "\n".join(read_lines(path))
    except InputError as error:  # --encoding describes the corpus, not this file
        message = re.sub("; name .* --encoding .*", "; save it as UTF-8", str(error))
        raise InputError(message) from None
    try:
        return yaml.safe_load(text)
    except (yaml.YAMLError, *_FAULTS) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        raise line_error(path, mark.line + 1 if mark else 1, f"not YAML: {problem}") from None


def _without_blanks(settings: dict[Any, Any], kind: Any) -> dict[Any, Any]:
    """A section with nothing under it keeps its defaults. jsonargparse would take None for any
    setting, so it is refused here wherever it has no meaning."""
    hints, kept = get_type_hints(kind), {}
    for name, value in settings.items():
        hint = hints.get(name, object | None)  # jsonargparse reports an unknown name
        if value is None and (is_dataclass(hint) or get_origin(hint) is dict):
            continue
        if value is None and type(None) not in get_args(hint):
            raise ValueError(f"{name} has no value; give it one, or remove it to keep its default")
        is_section = is_dataclass(hint) and isinstance(value, dict)
        kept[name] = _without_blanks(value, hint) if is_section else value
    return kept
