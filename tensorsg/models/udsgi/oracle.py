"""The translations nearest to the references that a grammar can give (section 6.2).

BLEU does not add up over rules, but matched n-grams less a cost for each word do (Tromble et al.
2008). So the decoder proposes translations under that score, and sentence BLEU chooses among them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tensorsg.data.corpus import Text
from tensorsg.data.text import InputError
from tensorsg.decoding.candidates import Candidates
from tensorsg.decoding.decoder import Decoder, SearchConfig
from tensorsg.decoding.language_model import UNKNOWN, LanguageModel, Ngrams, kneser_ney
from tensorsg.decoding.pool import MATCHED, ORDER, REFERENCE_LENGTH, TOTAL, bleu_statistics
from tensorsg.grammar.parser import Parser

_SMOOTHING = 0.1
_WORD_COSTS = (1.0, 2.0, 3.0)
"""A word matches up to four n-grams. Which cost gives the right length varies by sentence."""


def _match_counter(references: list[Text]) -> LanguageModel:
    """Its "log probability" of a word is how many of the references' n-grams end there."""
    model = kneser_ney([x.sentence(0) for x in references], ORDER)
    orders = [
        Ngrams(words, np.float32(n) * (words[:, -1] != UNKNOWN), np.zeros_like(backoffs))
        for n, (words, _, backoffs) in enumerate(model.orders, 1)
    ]
    return replace(model, orders=orders)


def _best(found: Candidates, references: list[Text]) -> tuple[float, str]:
    """The highest log BLEU, with the smoothing of the paper's footnote 4, and its translation."""
    if not len(found.text):
        return -np.inf, ""
    counts = bleu_statistics(found.text, np.zeros(len(found.text), np.int64), references)
    precisions = (counts[:, MATCHED] + _SMOOTHING) / (counts[:, TOTAL] + _SMOOTHING)
    brevity = 1 - counts[:, REFERENCE_LENGTH] / np.maximum(found.text.lengths, 0.5)
    scores = np.log(precisions).mean(1) + np.minimum(brevity, 0)
    return scores.max(), " ".join(found.text.sentence(scores.argmax()))


def oracle_translations(
    parser: Parser, source: Text, references: Sequence[Text], pop_limit: int = 200
) -> list[str]:
    """A line for each sentence; an empty one if it has no derivation.

    The search is approximate, so BLEU is a lower bound.
    """
    if not references or any(len(x) != len(source) for x in references) or pop_limit < 1:
        raise InputError("each sentence needs a reference, and pop_limit must be positive")
    lines, every_rule = [], SearchConfig(pop_limit, rule_limit=len(parser))
    for k in range(len(source)):
        own = [x.select([k]) for x in references]
        chart = Decoder(parser, _match_counter(own), every_rule).prepare(source.select([k]))
        weights = ({"LanguageModel": 1.0, "WordPenalty": -cost} for cost in _WORD_COSTS)
        lines.append(max(_best(chart.decode(x, pop_limit), own) for x in weights)[1])
    return lines
