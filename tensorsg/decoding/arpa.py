"""Language models in ARPA text, whose logarithms have base 10."""

import math
import re
from array import array

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import Vocabulary
from tensorsg.data.fields import real, relative
from tensorsg.data.text import PathLike, excerpt, line_error, open_output, read_lines, tokens, warn
from tensorsg.decoding.language_model import BEGIN, END, MARKERS, UNKNOWN, LanguageModel, Ngrams

_LN_10 = math.log(10)
_NEVER = -100.0  # KenLM's log10 probability for a missing <unk>; it also stands for -inf
_COUNT = re.compile(r"ngram ([0-9]{1,9}) ?= ?([0-9]{1,18})")
_HIGHEST_ORDER = 32
"""The work of indexing a model grows with the square of its order, even if it lists nothing."""
_HEADING = re.compile(r"\\([0-9]{1,9})-grams:?")
_ROUNDING = 1e-4
"""A log probability no higher than this is 0, and deserves no warning."""
_UPPER_UNKNOWN = "<UNK>"
_COMPILE = "convert it with IRSTLM's `compile-lm --text=yes`"
_BINARIES = {
    b"mmap lm http://kheafield.com/code": (
        "a KenLM binary model, not ARPA text; give the ARPA file that it was built from"
    ),
    b"SRILM_BINARY_NGRAM": "an SRILM binary model; convert it with `ngram -write-lm`",
    b"blmt": f"an IRSTLM binary model; {_COMPILE}",
    b"Qblmt": "a quantised IRSTLM binary model; give the ARPA file that it was built from",
    b"Trie Language Model": "a CMU Sphinx binary model; convert it with `sphinx_lm_convert`",
}
_RELATIVES = {
    "iARPA": f"IRSTLM's iARPA, whose numbers are not those of ARPA; {_COMPILE}",
    "qARPA": "IRSTLM's quantised qARPA; give the ARPA file that it was built from",
    "(?i:LM(?:INTERPOLATION|MACRO|CLASS)) [0-9]": (
        "IRSTLM's description of an interpolated, macro or class model; give one ARPA file"
    ),
    "nGrAm|NgRaM": "IRSTLM's table of n-gram counts; estimate a model from it with `tlm`",
}


class _Reader:
    """Takes a file's lines one at a time, and raises ValueError at the first that is wrong.

    What KenLM or SRILM would let pass with a complaint is noted in `doubts`, once for each kind.
    """

    def __init__(self) -> None:
        self.numbers = {word: k for k, word in enumerate(MARKERS)}
        self.spellings: list[str] = []
        self.orders: list[Ngrams] = []
        self.started = self.finished = False
        self.doubts: dict[str, tuple[int, str]] = {}
        self._sizes: list[int] = []
        self._order = 0
        self._words, self._values, self._lines = array("i"), array("d"), array("q")
        self.line = 0

    def take(self, fields: list[str]) -> None:
        if not self.started:  # anything may come before \data\, and after \end\
            if what := relative(" ".join(fields), _RELATIVES):
                raise ValueError(what)
            self.started = fields == ["\\data\\"]
        elif self.finished or fields[0].startswith("##"):
            return
        elif fields[0].startswith("\\"):
            self._section(" ".join(fields))
        elif self._order:
            self._ngram(fields)
        elif (size := _COUNT.fullmatch(" ".join(fields))) and int(size[1]) == len(self._sizes) + 1:
            if len(self._sizes) == _HIGHEST_ORDER:
                raise ValueError(f"a language model's order may be at most {_HIGHEST_ORDER}")
            self._sizes.append(int(size[2]))
        else:
            expected = f"ngram {len(self._sizes) + 1}=COUNT"
            raise ValueError(f"expected '{expected}', got {excerpt(' '.join(fields))}")

    def _ngram(self, fields: list[str]) -> None:
        n = self._order
        if not n + 1 <= len(fields) <= n + 2:
            raise ValueError(
                f"expected a log probability, {n} word(s) and perhaps a back-off weight; "
                f"got {excerpt(' '.join(fields))}"
            )
        self._values.extend((_number(fields[0]), _number(fields[-1]) if len(fields) > n + 1 else 0))
        if n == 1:
            self.numbers.setdefault(fields[1], len(self.numbers))
        try:
            self._words.extend([self.numbers[word] for word in fields[1 : n + 1]])
        except KeyError as error:
            raise ValueError(f"the word {excerpt(error.args[0])} has no unigram") from None
        self._lines.append(self.line)

    def _section(self, heading: str) -> None:
        """The section of an order that has no n-grams may be left out."""
        n, top = self._order, len(self._sizes)
        if not top:
            raise ValueError("expected 'ngram 1=COUNT'")
        found = _HEADING.fullmatch(heading)
        self.finished = heading == "\\end\\"
        following = int(found[1]) if found else 0
        if self.finished and n:
            following = top + 1
        if not n < following <= top + self.finished or any(self._sizes[n : following - 1]):
            expected = "\\end\\" if n == top else f"\\{n + 1}-grams:"
            raise ValueError(f"expected {expected}, got {excerpt(heading)}")
        for order in range(max(n, 1), following):
            self._close(order)
        self._order = following

    def _close(self, n: int) -> None:
        words, size = np.array(self._words, np.int32).reshape(-1, n), self._sizes[n - 1]
        values, lines = np.array(self._values).reshape(-1, 2), np.array(self._lines)
        self._words, self._values, self._lines = array("i"), array("d"), array("q")
        if len(words) != size:
            fault = f"the header promises {size} {n}-grams, but {len(words)} end here"
            self.doubts.setdefault("count", (self.line, f"{fault}; was the file edited?"))
        if len(positive := lines[values[:, 0] > _ROUNDING]):
            if n == 1 and 2 * len(positive) > len(lines):
                self.line = positive[0]
                raise ValueError("most unigrams are above 0, so these are not log probabilities")
            fault = "log probabilities above 0, as here, are read as 0; estimate the model again"
            self.doubts.setdefault("positive", (positive[0], fault))
        values[:, 0] = np.minimum(values[:, 0], 0)
        order = np.lexsort(words.T)
        is_repeated = (np.diff(words[order], axis=0) == 0).all(1)
        if is_repeated.any():
            fault = f"this {n}-gram is listed twice, and its last line counts; remove the other"
            self.doubts.setdefault("repeat", (lines[order[1:][is_repeated].min()], fault))
            words, values = (np.delete(x, order[:-1][is_repeated], 0) for x in (words, values))
        if n == 1:
            words, values = self._with_markers(words, values)
        log_probs, backoffs = (values.T * _LN_10).astype(np.float32, order="C")
        self.orders.append(Ngrams(words, log_probs, backoffs))

    def _with_markers(self, words: Array, values: Array) -> tuple[Array, Array]:
        """<UNK> is <unk>, unless both have a unigram."""
        if not len(words):
            raise ValueError("the model has no unigrams")
        if UNKNOWN not in words and _UPPER_UNKNOWN in self.numbers:
            upper = self.numbers.pop(_UPPER_UNKNOWN)
            words = np.where(words == upper, UNKNOWN, words - (words > upper))
        self.spellings = list(self.numbers)
        self.numbers = {_UPPER_UNKNOWN: UNKNOWN} | {x: k for k, x in enumerate(self.spellings)}
        for marker in (UNKNOWN, BEGIN, END):
            if marker not in words:
                log_prob = values[words[:, 0] == UNKNOWN][0, 0] if marker == END else _NEVER
                words, values = (
                    np.insert(words, 0, marker, 0),
                    np.insert(values, 0, [log_prob, 0], 0),
                )
                if marker != UNKNOWN:
                    fault = f"the unigrams that end here lack {MARKERS[marker]}, so the edges of "
                    fault += "a sentence are scored badly; estimate the model with <s> and </s>"
                    self.doubts.setdefault("marker", (self.line, fault))
        return words, values


def _number(text: str) -> float:
    if not (value := real(text)) < -_NEVER:
        raise ValueError(f"{excerpt(text)} is not a logarithm")
    return value if value > -1e30 else _NEVER


def read_arpa(path: PathLike, encoding: str | None = None) -> LanguageModel:
    r"""Read a language model in ARPA text, as KenLM, SRILM or IRSTLM writes it.

    The file's logarithms have base 10, and the model's are natural. A wrong count in the header, a
    repeated n-gram, a log probability above 0 and a missing `<s>` or `</s>` each get an
    `InputWarning`. The arguments are those of `read_text`.

    Raises:
        InputError: The file is a binary model, is cut short, or has a line that is not ARPA.

    Examples:
        >>> from tensorsg.decoding.arpa import read_arpa
        >>> with open("model.arpa", "w") as file:
        ...     print("\\data\\", "ngram 1=3", "\\1-grams:", sep="\n", file=file)
        ...     print("-99 <s>", "-1 </s>", "-1 cat", "\\end\\", sep="\n", file=file)
        >>> round(read_arpa("model.arpa").perplexity("cat cat"), 2)
        10.0
    """
    reader = _Reader()
    for reader.line, line in enumerate(read_lines(path, encoding, _BINARIES), 1):
        if fields := tokens(line):
            try:
                reader.take(fields)
            except ValueError as error:
                raise line_error(path, reader.line, str(error)) from None
    if not reader.finished:
        fault = (
            "ends before \\end\\" if reader.started else "has no \\data\\, so it is not ARPA text"
        )
        raise line_error(path, max(reader.line, 1), f"the file {fault}")
    for doubt in reader.doubts.values():
        warn(str(line_error(path, *doubt)))
    return LanguageModel(Vocabulary(reader.spellings), reader.orders)


def write_arpa(model: LanguageModel, path: PathLike | None) -> None:
    """Write a language model as ARPA text, whose logarithms have base 10.

    A text's own words `<s>`, `</s>` and `<unk>` are written after a backslash.

    Args:
        model: The model.
        path: The file, which is compressed if its name ends in .gz, .bz2 or .xz. None is standard
            output.

    Examples:
        >>> from tensorsg.decoding.arpa import read_arpa, write_arpa
        >>> from tensorsg.decoding.language_model import kneser_ney
        >>> write_arpa(kneser_ney("the cat", order=2), "model.arpa.gz")
        >>> read_arpa("model.arpa.gz").vocabulary.words
        ['<unk>', '<s>', '</s>', 'the', 'cat']
    """
    spellings = np.array(model.vocabulary.words, object)
    with open_output(path) as file:
        file.write("\\data\\\n")
        file.writelines(f"ngram {n}={len(x.words)}\n" for n, x in enumerate(model.orders, 1))
        for n, order in enumerate(model.orders, 1):
            file.write(f"\n\\{n}-grams:\n")
            values = np.stack([order.log_probs, order.backoffs], 1).astype(np.float64) / _LN_10
            for words, (log_prob, backoff) in zip(spellings[order.words], values, strict=True):
                last = f"\t{backoff:.9g}" if n < model.order else ""
                file.write(f"{log_prob:.9g}\t{' '.join(words)}{last}\n")
        file.write("\n\\end\\\n")
