"""A lexical model in the base measure of tree spans, after pialign's (Neubig et al. 2011).

The paper's base gives a new word pair the same probability whatever its words, so a small corpus
cannot tell which rare words go together. Here it is multiplied by a power of the pair's lexical
ratio, and not normalised again.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import Bitext, Text
from tensorsg.models.aligner import Aligner
from tensorsg.models.aligner.agreement import Reader, chunks, spellings_of
from tensorsg.models.sccm.spans import Spans

Lexicon = Callable[[Bitext], Array]
"""For pairs of one word a side: the mean of the logs of p(f|e) / p(f) and p(e|f) / p(e)."""


def _log_ratios(aligner: Aligner, pairs: Bitext) -> Array:
    reader = Reader(aligner._agreement, spellings_of(pairs))
    parts = (reader.read(x, with_jumps=False).cells for x in chunks(pairs))
    return np.concatenate([np.log(x.forward * x.backward) / 2 for x in parts])


def lexicon_of(aligner: Aligner) -> Lexicon:
    return partial(_log_ratios, aligner)


def weigh_word_pairs(spans: Spans, bitext: Bitext, lexicon: Lexicon, power: float) -> None:
    """Add to `spans.log_fixed`."""
    i, j, p, q = spans.boxes.T
    leaves = np.flatnonzero((j - i == 1) & (q - p == 1))
    alphas, first = np.unique(spans.alpha[leaves], return_index=True)
    examples = leaves[first]
    owners, offsets = (
        np.searchsorted(spans.offsets, examples, "right") - 1,
        np.arange(len(first) + 1),
    )
    e, f = (
        Text(text.ids[text.offsets[owners] + places[examples]], offsets, text.vocabulary)
        for text, places in ((bitext.source, i), (bitext.target, p))
    )
    spans.log_fixed[alphas, 1] += power * lexicon(Bitext(e, f))
