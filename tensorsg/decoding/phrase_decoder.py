"""Phrase-based decoding with Moses's standard features."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.arguments import Sentences, as_text
from tensorsg.data.corpus import Text, Vocabulary
from tensorsg.data.text import InputError
from tensorsg.decoding.candidates import Candidates
from tensorsg.decoding.decoder import SearchConfig
from tensorsg.decoding.language_model import LanguageModel
from tensorsg.decoding.ngrams import score_words
from tensorsg.decoding.phrase_lattice import PhraseLattice, as_candidates
from tensorsg.decoding.stacks import MAX_DISTORTION, Options, Search, search_graph
from tensorsg.grammar.entities import unescape
from tensorsg.grammar.parser import renumber, weight_vector
from tensorsg.grammar.phrase_table import REORDERING, find, substrings
from tensorsg.grammar.rules import Grammar
from tensorsg.grammar.trie import Strings, Trie

_ADDED = ("PhrasePenalty", "WordPenalty", "PassThrough", "LanguageModel", "Distortion")
_MOST_POPS = 100_000


@dataclass(frozen=True)
class StackConfig(SearchConfig):
    """How widely the phrase-based decoder searches.

    Args:
        pop_limit: Extensions that are scored for each stack.
        rule_limit: Translations that are tried for each source phrase.
        beam: Hypotheses of each stack that are extended.
        distortion_limit: The longest jump in the source, up to 60 words; 0 keeps its order.

    Examples:
        >>> from tensorsg.decoding.phrase_decoder import StackConfig
        >>> from tensorsg.models import phrase
        >>> phrase.Config(search=StackConfig(distortion_limit=0)).search
        StackConfig(pop_limit=1000, rule_limit=20, beam=100, distortion_limit=0)
    """

    pop_limit: int = 1000
    rule_limit: int = 20
    beam: int = 100
    distortion_limit: int = 10

    def __post_init__(self) -> None:
        if not all(1 <= x <= _MOST_POPS for x in (self.pop_limit, self.rule_limit, self.beam)):
            raise InputError(f"pop_limit, rule_limit and beam must be from 1 to {_MOST_POPS}")
        if not 0 <= self.distortion_limit <= MAX_DISTORTION:
            raise InputError(f"distortion_limit must be from 0 to {MAX_DISTORTION}")


class PhraseDecoder:
    """Every feature of the table gets a weight. One that it lacks of `REORDERING` is 0."""

    def __init__(
        self, table: Grammar, language_model: LanguageModel, config: StackConfig | None = None
    ) -> None:
        if table.arity.any() or not table.source.lengths.all():
            raise InputError("a phrase pair needs source words, and can have no nonterminal")
        if set(_ADDED) & set(table.feature_names) or not np.isfinite(table.features).all():
            raise InputError(f"a phrase table's features must be finite, and none of {_ADDED}")
        self.table, self.language_model = table, language_model
        self.config = config or StackConfig()
        own = (name for name in table.feature_names if name not in REORDERING)
        self.feature_names = (*own, *_ADDED, *REORDERING)
        self.sources = Trie()
        self.groups = self.sources.add(table.source)
        self.longest = int(table.source.lengths.max(initial=1))

    def prepare(self, text: Sentences) -> "PhraseOptions":
        """The work that does not depend on the weights."""
        return PhraseOptions(self, as_text(text))

    def decode(self, text: Sentences, weights: Mapping[str, float], k: int = 1) -> Candidates:
        return self.prepare(text).decode(weights, k)


class PhraseOptions:
    """The phrase pairs that match a text, then a pair that copies each word which has none."""

    def __init__(self, decoder: PhraseDecoder, text: Text) -> None:
        self.decoder, self.text, table = decoder, text, decoder.table
        self.matches = self._matches()
        rules = np.flatnonzero(np.isin(decoder.groups, self.matches))
        lacking = ~np.isin(self.matches[:, 0], decoder.groups[rules])
        copied, which = np.unique(text.ids[lacking], return_inverse=True)
        self.matches[lacking, 0] = decoder.sources.size + which
        self.groups = np.append(
            decoder.groups[rules], decoder.sources.size + np.arange(len(copied))
        )

        words = [text.vocabulary.words[k] for k in copied]
        vocabulary = Vocabulary(dict.fromkeys([*table.target_words.words, *words]))
        copies = Strings(vocabulary.lookup(words), np.arange(len(words) + 1))
        target = Strings.join([table.target.select(rules), copies])
        self.target = Text(target.symbols, target.offsets, vocabulary)
        self.spelled = Strings(
            decoder.language_model.lookup(vocabulary.words)[target.symbols], target.offsets
        )
        log_probs = np.empty(len(target.symbols))
        score_words(
            decoder.language_model.table, self.spelled.symbols, target.offsets, False, log_probs
        )

        column = decoder.feature_names.index
        features = np.zeros((len(target) + 1, len(decoder.feature_names)))
        features[: len(rules), [column(x) for x in table.feature_names]] = table.features[rules]
        features[:-1, column("PhrasePenalty")] = 1
        features[:-1, column("WordPenalty")] = target.lengths
        features[len(rules) : -1, column("PassThrough")] = 1
        self.alone = np.append(target.reduce(np.add, log_probs), 0)
        self.reordering = features[:, -len(REORDERING) :].reshape(-1, 2, 3).copy()
        self.kinds = np.unique(self.reordering[:, 1], axis=0, return_inverse=True)[1].ravel()
        features[:, -len(REORDERING) :] = 0
        self.features = features

    def _matches(self) -> Array:
        """The trie node of the source phrase at each [token, length - 1]; 0 if there is none."""
        text, decoder = self.text, self.decoder
        ids = renumber(text, decoder.table.source_words)
        # Text from Moses's tokeniser has &#91; where a table that was read has [.
        plain = [unescape(text.vocabulary.words[k]) for k in text.ids[ids < 0]]
        ids[ids < 0] = decoder.table.source_words.lookup(plain)
        known = Text(ids, text.offsets, text.vocabulary)
        room = np.repeat(text.offsets[1:], text.lengths) - np.arange(len(text.ids))
        matches = np.zeros((len(room), min(decoder.longest, room.max(initial=1))), np.int64)
        starts = np.arange(len(room))
        for length in range(1, matches.shape[1] + 1):
            starts = starts[room[starts] >= length]
            nodes = find(decoder.sources, substrings(known, starts, starts + length))
            matches[starts, length - 1] = nodes
            starts = starts[nodes > 0]
        return matches

    def lattices(self, weights: Mapping[str, float]) -> Iterator[PhraseLattice]:
        """What the search under these weights visits, for each sentence."""
        names, config = self.decoder.feature_names, self.decoder.config
        vector = weight_vector(weights, names)
        fluency, distortion = (vector[names.index(x)] for x in ("LanguageModel", "Distortion"))
        scores = self.features @ vector
        estimates = scores + fluency * self.alone
        ranked = np.lexsort((-estimates[:-1], self.groups))
        first, stop = (np.searchsorted(self.groups[ranked], self.matches + x) for x in (0, 1))
        spans = np.stack([first, np.minimum(stop, first + config.rule_limit)], -1)
        words, order = self.spelled.select(ranked), np.append(ranked, len(ranked))
        reordering = self.reordering[order] * vector[-len(REORDERING) :].reshape(2, 3)
        options = Options(
            scores[order],
            estimates[order],
            reordering,
            self.kinds[order],
            words.symbols,
            words.offsets,
        )
        search = Search(config.pop_limit, config.beam, config.distortion_limit, distortion, fluency)
        for k in range(len(self.text)):
            own = spans[self.text.offsets[k] : self.text.offsets[k + 1]]
            edges = search_graph(own, options, self.decoder.language_model.table, search)
            yield self._lattice(edges, order[edges["option"]], order[edges["previous"]])

    def _lattice(self, edges: Array, options: Array, previous: Array) -> PhraseLattice:
        names, rows, turn = self.decoder.feature_names, np.arange(len(edges)), edges["orientation"]
        features = self.features[options]
        features[:, names.index("LanguageModel")] = edges["log_prob"]
        features[:, names.index("Distortion")] = -edges["jump"]
        features[rows, names.index("PreviousMonotone") + turn] = self.reordering[options, 0, turn]
        features[rows, names.index("NextMonotone") + turn] = self.reordering[previous, 1, turn]
        spans, target = np.column_stack([edges["i"], edges["j"]]), self.target.select(options)
        starts, ends = edges["start"].copy(), edges["end"].copy()
        return PhraseLattice(starts, ends, spans, target, names, features)

    def decode(self, weights: Mapping[str, float], k: int = 1) -> Candidates:
        """Up to `k` distinct translations of each sentence."""
        names, vocabulary = self.decoder.feature_names, self.target.vocabulary
        vector = weight_vector(weights, names)
        found = (x.translations(vector, k) for x in self.lattices(weights))
        return as_candidates(found, vocabulary, names, vector)
