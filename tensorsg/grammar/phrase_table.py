"""Phrase tables: `Grammar`s with no nonterminals, and perhaps the features of `REORDERING`."""

from dataclasses import dataclass, replace

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.corpus import Bitext, Text, offsets_of
from tensorsg.data.links import Links
from tensorsg.data.text import InputError
from tensorsg.grammar.extraction import ExtractionConfig, extract_grammar
from tensorsg.grammar.phrases import phrase_pairs
from tensorsg.grammar.rules import Grammar
from tensorsg.grammar.trie import ROOT, Strings, Trie, child
from tensorsg.jit import kernel

SCORES = ("FgivenE", "LexFgivenE", "EgivenF", "LexEgivenF")
"""In the order of a Moses phrase table."""
MONOTONE, SWAP, DISCONTINUOUS = range(3)
REORDERING = tuple(
    side + orientation
    for side in ("Previous", "Next")
    for orientation in ("Monotone", "Swap", "Discontinuous")
)
"""Log probabilities of a pair's orientation to its neighbours in the target (Koehn et al. 2005)."""

_SMOOTHING = 0.5


@dataclass(frozen=True)
class PhraseConfig:
    """Limits on the pairs of `extract_phrase_table`.

    Args:
        max_length: Words on each side.
        loose: Unlinked words at a pair's four edges together.

    Examples:
        >>> from tensorsg.grammar.phrase_table import PhraseConfig
        >>> from tensorsg.models import phrase
        >>> phrase.Config(extraction=PhraseConfig(max_length=3)).extraction
        PhraseConfig(max_length=3, loose=4)
    """

    max_length: int = 7
    loose: int = 4

    def __post_init__(self) -> None:
        if self.max_length < 1 or self.loose < 0:
            raise InputError("max_length must be positive, and loose not negative")


def substrings(text: Text, starts: Array, ends: Array) -> Strings:
    """The tokens from each start to its end, counted through the whole text."""
    offsets = offsets_of(ends - starts)
    positions = np.repeat(starts - offsets[:-1], ends - starts) + np.arange(offsets[-1])
    return Strings(text.ids[positions], offsets)


@kernel()
def _find(slots: Array, symbols: Array, offsets: Array, nodes: Array) -> None:
    for k in range(len(nodes)):
        for at in range(offsets[k], offsets[k + 1]):
            nodes[k] = child(slots, nodes[k], symbols[at])
            if nodes[k] == ROOT:
                break


def find(trie: Trie, strings: Strings) -> Array:
    """The node of each string, or ROOT if the trie lacks it."""
    nodes = np.full(len(strings), ROOT, np.int32)
    _find(trie.slots, np.array(strings.symbols, np.int32), np.array(strings.offsets), nodes)
    return nodes


def _orientations(bitext: Bitext, links: Links, pairs: Array) -> tuple[Array, Array]:
    """By the links at each pair's corners. The two starts are linked, and so are the two ends."""
    source, target = bitext.source.offsets, bitext.target.offsets
    # Positions in a corpus that has a token before and after every sentence.
    shifts = 2 * np.arange(len(bitext)) + 1
    f, e = source[:-1] + shifts, target[:-1] + shifts
    width = target[-1] + 2 * len(bitext)
    linked = np.concatenate(
        [
            (f[links.owners] + links.pairs[:, 0]) * width + e[links.owners] + links.pairs[:, 1],
            (f - 1) * width + e - 1,
            (f + bitext.source.lengths) * width + e + bitext.target.lengths,
        ]
    )
    shift = shifts[np.searchsorted(source, pairs["i"], "right") - 1]

    def orientation(row: Array, straight: Array, crossed: Array) -> Array:
        corners = (np.stack([straight, crossed]) + shift) * width + row + shift
        monotone, swap = np.isin(corners, linked, kind="sort")
        return np.where(monotone == swap, DISCONTINUOUS, np.where(monotone, MONOTONE, SWAP))

    before, after = pairs["i"] - 1, pairs["j"]
    return orientation(pairs["p"] - 1, before, after), orientation(pairs["q"], after, before)


def extract_phrase_table(
    bitext: Bitext, links: Links, config: PhraseConfig | None = None
) -> Grammar:
    """Extract and score the phrase pairs that agree with word links (Koehn, Och and Marcu 2003).

    Returns:
        A grammar with no nonterminals, whose features are natural logs. The first four are
            `FgivenE`, `LexFgivenE`, `EgivenF` and `LexEgivenF`, as in `extract_grammar`. Then come
            the probabilities of a pair's orientation to its neighbours in the target (Koehn et al.
            2005): `PreviousMonotone`, `PreviousSwap`, `PreviousDiscontinuous`, and the same for
            `Next`. Each orientation's count is smoothed by 0.5.

    Raises:
        InputError: The links do not fit the bitext.

    Examples:
        >>> from tensorsg.data.corpus import Bitext, Text
        >>> from tensorsg.data.links import Links
        >>> from tensorsg.grammar.phrase_table import extract_phrase_table
        >>> bitext = Bitext(*(Text.from_sentences([x.split()]) for x in ("red wine", "vino tinto")))
        >>> table = extract_phrase_table(bitext, Links.from_lists([[(0, 1), (1, 0)]]))
        >>> sorted((rule.source, rule.target) for rule in table)
        [(['red'], ['tinto']), (['red', 'wine'], ['vino', 'tinto']), (['wine'], ['vino'])]
    """
    config = config or PhraseConfig()
    length = config.max_length
    table = extract_grammar(bitext, links, ExtractionConfig(length, length, 0, config.loose, False))
    pairs, trie = phrase_pairs(bitext, links, length, config.loose), Trie()

    def numbered(source: Strings, target: Strings) -> Array:
        return trie.add(target, trie.step(trie.add(source), np.full(len(source), -1)))

    rules = numbered(table.source, table.target)
    seen = numbered(
        substrings(bitext.source, pairs["i"], pairs["j"]),
        substrings(bitext.target, pairs["p"], pairs["q"]),
    )
    columns = [table.feature(name) for name in SCORES]
    for found in _orientations(bitext, links, pairs):
        counts = [np.bincount(seen[found == k], None, trie.size)[rules] for k in range(3)]
        smoothed = np.array(counts) + _SMOOTHING
        columns += list(np.log(smoothed / smoothed.sum(0)))
    features = np.column_stack(columns).astype(np.float32)
    return replace(table, feature_names=SCORES + REORDERING, features=features)
