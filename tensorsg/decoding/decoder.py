"""Translation with a synchronous grammar and a language model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tensorsg.arrays import Array
from tensorsg.data.arguments import Sentences, as_text
from tensorsg.data.corpus import Text, Vocabulary, offsets_of
from tensorsg.data.text import InputError
from tensorsg.decoding import cube
from tensorsg.decoding.candidates import Candidates
from tensorsg.decoding.derivations import TRANSLATION, Forest, Translations, best_translations
from tensorsg.decoding.language_model import END, LanguageModel
from tensorsg.decoding.ngrams import score_words
from tensorsg.grammar.chart import MATCH
from tensorsg.grammar.parser import COPY, Parser, renumber, weight_vector
from tensorsg.grammar.trie import Strings

_MAX_EDGES = 2**25


@dataclass(frozen=True)
class SearchConfig:
    """How much the decoder prunes.

    Args:
        pop_limit: Candidates that cube pruning takes for each span and label.
        rule_limit: Rules tried for each source side: the best by their features and by the
            language model's score for their own words.

    Examples:
        >>> from tensorsg.decoding.decoder import SearchConfig
        >>> from tensorsg.models import hiero
        >>> hiero.Config(search=SearchConfig(pop_limit=50)).search
        SearchConfig(pop_limit=50, rule_limit=100)
    """

    pop_limit: int = 200
    rule_limit: int = 100

    def __post_init__(self) -> None:
        if min(self.pop_limit, self.rule_limit) < 1:
            raise InputError("pop_limit and rule_limit must be positive")


class SpanFeature(NamedTuple):
    """A feature that scores each use of a rule by the source span that it covers.

    The parser's goal and glue rules get none of it.

    Attributes:
        name: One of the parser's features, to which the values are added.
        values: Takes a sentence `[words]` in the grammar's word numbers, with -1 for an unknown
            word, and the starts `[spans]` and ends `[spans]` of spans, the ends excluded. Returns
            `[spans]`.

    Examples:
        >>> from tensorsg.decoding.decoder import Decoder, SpanFeature
        >>> from tensorsg.decoding.language_model import kneser_ney
        >>> from tensorsg.grammar.parser import Parser
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> grammar = Grammar.from_rules([Rule("X", ["ice", "cream"], ["glace"], {"Width": 0})])
        >>> width = SpanFeature("Width", lambda words, starts, ends: ends - starts)
        >>> decoder = Decoder(Parser(grammar), kneser_ney("glace"), span_feature=width)
        >>> decoder.decode("ice cream", {"PassThrough": -1})[0][0].features["Width"]
        2.0
    """

    name: str
    values: Callable[[Array, Array, Array], Array]


class Decoder:
    """Translates with a synchronous grammar and a language model, by CKY with cube pruning.

    The search is that of Chiang (2007). A derivation's score is the weighted sum of its features.

    Args:
        parser: The grammar's index.
        language_model: A model of the target language.
        config: How much to prune.
        span_feature: A score for rules by the spans that they cover.

    Attributes:
        feature_names: The parser's, then WordPenalty (the number of target words) and LanguageModel
            (their natural log probability).

    Raises:
        InputError: The grammar has a feature named WordPenalty or LanguageModel.

    Examples:
        The language model prefers "la casa", and the unknown word is copied.

        >>> from tensorsg.decoding.decoder import Decoder
        >>> from tensorsg.decoding.language_model import kneser_ney
        >>> from tensorsg.grammar.parser import Parser
        >>> from tensorsg.grammar.rules import Grammar, Rule
        >>> parser = Parser(Grammar.from_rules(Rule("X", ["the"], [x], {}) for x in ("el", "la")))
        >>> decoder = Decoder(parser, kneser_ney(["la casa", "el perro"], order=2))
        >>> [x.words for x in decoder.decode("the casa", {"LanguageModel": 1.0}, k=5)[0]]
        [['la', 'casa'], ['el', 'casa']]
        >>> decoder.prepare("the perro").decode({"LanguageModel": 1.0}).best()
        ['el perro']
    """

    def __init__(
        self,
        parser: Parser,
        language_model: LanguageModel,
        config: SearchConfig | None = None,
        span_feature: SpanFeature | None = None,
    ) -> None:
        own = ("WordPenalty", "LanguageModel")
        if clash := set(own) & set(parser.feature_names):
            raise InputError(f"the decoder computes {min(clash)}; rename the grammar's feature")
        self.parser, self.language_model = parser, language_model
        self.config, self.span_feature = config or SearchConfig(), span_feature
        self.feature_names = (*parser.feature_names, *own)

    def decode(self, source: Sentences, weights: Mapping[str, float], k: int = 1) -> Candidates:
        """Find up to `k` distinct translations of each sentence; none if it has no derivation.

        Args:
            source: A `Text`, lines, lists of tokens, or a string with a sentence on each line.
            weights: By feature name. A missing weight is 0.
            k: The most translations of a sentence.

        Raises:
            InputError: A weight is not finite or names no feature, `k` is not positive, a sentence
                is too long for the pop limit, or `source` is a flat list of single words.
        """
        return self.prepare(source).decode(weights, k)

    def prepare(self, source: Sentences) -> "Prepared":
        """Do the work that does not depend on the weights, to decode the same text many times.

        The result has a method `decode(weights, k)`, which is what `tune` takes.
        """
        return Prepared(self, as_text(source))


class Prepared:
    """A text's charts, and the rules that they use."""

    def __init__(self, decoder: Decoder, source: Text) -> None:
        parser, lm = decoder.parser, decoder.language_model
        self._decoder = decoder
        known = parser.grammar.target_words.words
        copied = [source.vocabulary.words[k] for k in np.unique(source.ids)]
        self._vocabulary = Vocabulary(dict.fromkeys([*known, *copied]))
        lm_ids = lm.lookup(self._vocabulary.words)
        words = Strings(renumber(source, self._vocabulary), source.offsets)

        charts = list(parser.charts(source))
        groups = np.unique(np.concatenate([np.empty(0, MATCH), *charts])["group"])
        known_words = Strings(renumber(source, parser.grammar.source_words), source.offsets)
        self._sentences, feature = [], decoder.span_feature
        self._span_column = decoder.feature_names.index(feature.name) if feature else 0
        for k, chart in enumerate(charts):
            values = np.zeros(len(chart))
            if feature:
                values[:] = feature.values(known_words[k], chart["start"], chart["end"])
                values[np.isin(chart["group"], range(*parser.goal_groups))] = 0
            chart["group"] = np.searchsorted(groups, chart["group"])
            self._sentences.append(cube.Sentence(chart, words[k], lm_ids[words[k]], values))
        self._goal_groups = tuple(np.searchsorted(groups, parser.goal_groups).tolist())
        self._groups = parser.groups.select(groups)
        self._target = target = parser.target.select(self._groups.symbols)
        lengths = target.count((target.symbols >= 0) | (target.symbols == COPY))
        self._features = np.column_stack([parser.features(self._groups.symbols), lengths])
        self._lm_symbols = np.append(lm_ids, np.arange(COPY, 0, dtype=np.int32))
        log_probs = np.empty(len(target.symbols))
        score_words(lm.table, self._lm_symbols[target.symbols], target.offsets, False, log_probs)
        self._lm_estimates = target.reduce(np.add, log_probs)

    def decode(self, weights: Mapping[str, float], k: int = 1) -> Candidates:
        """As `Decoder.decode`, for this text."""
        if k < 1:
            raise InputError(f"k must be positive, got {k}")
        names, table = self._decoder.feature_names, self._decoder.language_model.table
        vector = weight_vector(weights, names)
        kept, rules = self._ranked_rules(vector)
        own_weights = vector[-1], vector[self._span_column]
        pop_limit = self._decoder.config.pop_limit
        search = _room_for(self._sentences, pop_limit)
        longest = int(self._target.lengths.max(initial=0))
        nothing = Translations(np.zeros(0, TRANSLATION), *np.zeros((2, 0), np.int32))
        found = []
        for sentence in self._sentences:
            if len(sentence.matches):
                problem = cube.Problem(rules, sentence, table, *own_weights, *self._goal_groups)
                size = cube.cube_prune(problem, search)
                forest = Forest(rules, sentence, search.edges, search.hypotheses[:size])
                found.append(best_translations(forest, pop_limit, longest, k))
            else:
                found.append(nothing if len(sentence.words) else self._silence(vector[-1]))
        derivations, words, used = (np.concatenate(x) for x in zip(nothing, *found, strict=True))
        applied = Strings(kept[used], offsets_of(derivations["rules"]))
        features = applied.reduce(np.add, self._features[applied.symbols])
        features[:, self._span_column] += derivations["spans"]
        return Candidates(
            offsets_of([len(x.totals) for x in found]),
            Text(words, offsets_of(derivations["words"]), self._vocabulary),
            derivations["score"].copy(),
            names,
            np.column_stack([features, derivations["log_prob"]]),
            Strings(self._groups.symbols[applied.symbols], applied.offsets),
        )

    def _silence(self, lm_weight: float) -> Translations:
        """The translation of an empty sentence."""
        log_prob, table = np.empty(1), self._decoder.language_model.table
        score_words(table, np.array([END], np.int32), np.arange(2), True, log_prob)
        derivation = np.zeros(1, TRANSLATION)
        derivation["log_prob"], derivation["score"] = log_prob, lm_weight * log_prob
        return Translations(derivation, *np.zeros((2, 0), np.int32))

    def _ranked_rules(self, weights: Array) -> tuple[Array, cube.Rules]:
        scores = self._features @ weights[:-1]
        sizes, limit = self._groups.lengths, self._decoder.config.rule_limit
        owners = np.repeat(np.arange(len(sizes)), sizes)
        order = np.lexsort((-scores - weights[-1] * self._lm_estimates, owners))
        kept = order[np.arange(len(order)) - self._groups.offsets[owners] < limit]
        target = self._target.select(kept)
        return kept, cube.Rules(
            offsets_of(np.minimum(sizes, limit)),
            scores[kept],
            target.offsets,
            target.symbols,
            self._lm_symbols[target.symbols],
        )


def _room_for(sentences: list[cube.Sentence], pop_limit: int) -> cube.Search:
    """Working memory that serves each sentence in turn."""
    sizes = [np.bincount(x.matches["head"], minlength=1) for x in sentences]
    nodes = max(map(len, sizes), default=1)
    if nodes * pop_limit > _MAX_EDGES:
        raise InputError(
            f"a sentence has {nodes} chart nodes, too many for a pop limit of {pop_limit}; "
            f"lower it to {_MAX_EDGES // nodes} or split the sentence"
        )
    return cube.Search.make(nodes, max((int(x.max()) for x in sizes), default=1), pop_limit)
