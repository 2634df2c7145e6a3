"""Texts with tags and dependency trees, as CoNLL-U holds them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tensorsg.data.columns import CONLLU_COLUMNS
from tensorsg.data.conllu_rows import HEAD, ROOT, UPOS, Sentence
from tensorsg.data.corpus import Text, select_runs
from tensorsg.data.sentences import sentence_blocks, strictly, words_of
from tensorsg.data.text import PathLike, open_output

__all__ = [
    "ROOT",
    "Sentence",
    "Treebank",
    "collect",
    "heads_of",
    "read_annotated",
    "read_sentences",
    "tags_of",
    "write_conllu",
]


@dataclass(eq=False)
class Treebank(Text):
    """A `Text` with part-of-speech tags, dependency trees or both.

    Trees may be non-projective, and may have several roots.

    Attributes:
        tags: A text with a tag in the place of each word, or None.
        heads: `[tokens]`: the position of each token's head, from 0 within its sentence, and -1 for
            a root; or None.

    Examples:
        >>> import numpy as np
        >>> from tensorsg.data.conllu import Treebank
        >>> from tensorsg.data.corpus import Text
        >>> text = Text.from_sentences([["go"], ["cats", "sleep"]])
        >>> heads = np.array([-1, 1, -1], np.int32)
        >>> treebank = Treebank(text.ids, text.offsets, text.vocabulary, heads=heads)
        >>> treebank.select([1]).heads.tolist()
        [1, -1]
    """

    tags: Text | None = None
    heads: NDArray[np.int32] | None = None

    def select(self, which: ArrayLike | slice) -> "Treebank":
        """The sentences at some indices, a mask or a slice, with their tags and heads."""
        positions, offsets = select_runs(self.offsets, which)
        tags = None if self.tags is None else self.tags.select(which)
        heads = None if self.heads is None else self.heads[positions]
        return Treebank(self.ids[positions], offsets, self.vocabulary, tags, heads)


def tags_of(text: Text) -> Text | None:
    return text.tags if isinstance(text, Treebank) else None


def heads_of(text: Text) -> NDArray[np.int32] | None:
    return text.heads if isinstance(text, Treebank) else None


def collect(sentences: Iterable[Sequence[str]]) -> Text:
    """A `Treebank` if every sentence has tags or every one has heads, and else a plain text."""
    tags: list[Sequence[str] | None] = []
    heads: list[Sequence[int] | None] = []

    def noted(words: Sequence[str]) -> Sequence[str]:
        tags.append(getattr(words, "tags", None) if words else ())
        heads.append(getattr(words, "heads", None) if words else ())
        return words

    text = Text.from_sentences(map(noted, sentences))
    if not len(text.ids) or (None in tags and None in heads):
        return text
    return Treebank(
        text.ids,
        text.offsets,
        text.vocabulary,
        None if None in tags else Text.from_sentences(x or () for x in tags),
        None if None in heads else np.fromiter(chain(*filter(None, heads)), np.int32),
    )


def read_sentences(path: PathLike, encoding: str | None = None) -> Iterator[list[str]]:
    """The `Sentence`s of a CoNLL-U file, or the tokens of each line of any other."""
    return map(words_of, strictly(sentence_blocks(path, encoding)))


def read_annotated(path: PathLike, encoding: str | None = None) -> Text:
    r"""Read a file as `read_text` does, and keep the tags and trees of CoNLL-U.

    The tags are UPOS, or XPOS where that is `_`.

    Returns:
        A `Treebank` if every sentence has tags or every one has heads, and else a plain `Text`.

    Raises:
        InputError: As in `read_text`. In CoNLL-U, a cycle, a HEAD out of range, a gap in the IDs
            and a row without ten columns are refused.

    Examples:
        >>> from pathlib import Path
        >>> from tensorsg.data.conllu import read_annotated
        >>> rows = "1 cats _ NOUN _ _ 2 nsubj _ _\n2 sleep _ VERB _ _ 0 root _ _\n"
        >>> _ = Path("text.conllu").write_text(rows.replace(" ", "\t"))
        >>> treebank = read_annotated("text.conllu")
        >>> treebank.tags.sentence(0), treebank.heads.tolist()
        (['NOUN', 'VERB'], [1, -1])
    """
    return collect(read_sentences(path, encoding))


def write_conllu(text: Text, path: PathLike | None) -> None:
    """Write a text as CoNLL-U, with its tags and heads if it is a `Treebank`.

    The format has no empty sentence, so those are left out; `sent_id` keeps each sentence's place,
    from 1. The only relations are `root` and `dep`.

    Args:
        text: The sentences.
        path: The file, which is compressed if its name ends in .gz, .bz2 or .xz. None is standard
            output.

    Examples:
        >>> from tensorsg.data.conllu import write_conllu
        >>> from tensorsg.data.corpus import Text, read_text
        >>> write_conllu(Text.from_sentences([["cats", "sleep"]]), "text.conllu")
        >>> read_text("text.conllu").sentence(0)
        ['cats', 'sleep']
    """
    tags, heads = tags_of(text), heads_of(text)
    with open_output(path) as stream:
        for k in np.flatnonzero(text.lengths).tolist():
            print(f"# sent_id = {k + 1}", file=stream)
            labels = tags.sentence(k) if tags else None
            for at, word in enumerate(text.sentence(k)):
                row = [str(at + 1), word, *"_" * (CONLLU_COLUMNS - 2)]
                if labels:
                    row[UPOS] = labels[at]
                if heads is not None:
                    head = heads[text.offsets[k] + at]
                    row[HEAD : HEAD + 2] = str(head + 1), "root" if head == ROOT else "dep"
                print("\t".join(row), file=stream)
            print(file=stream)
