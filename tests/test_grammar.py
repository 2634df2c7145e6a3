"""Rule extraction and grammar files."""

import math
import random
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest

from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.links import Links
from tensorsg.data.text import InputError
from tensorsg.grammar import extraction
from tensorsg.grammar.cdec import read_grammar, write_grammar
from tensorsg.grammar.extraction import ExtractionConfig, extract_grammar
from tensorsg.grammar.rules import Grammar, Nonterminal, Rule
from tests.scfg import random_rules, text

X1, X2 = Nonterminal("X", 1), Nonterminal("X", 2)


def phrases(f, e, links, config):
    """(i, j, p, q, unlinked words at the edges) of each phrase pair, from the definition."""
    for (i, j), (p, q) in product(*(combinations(range(len(x) + 1), 2) for x in (f, e))):
        inside = [(a, b) for a, b in links if i <= a < j or p <= b < q]
        if inside and all(i <= a < j and p <= b < q for a, b in inside):
            rows, columns = zip(*inside, strict=True)
            slack = j - i + q - p - np.ptp(rows) - np.ptp(columns) - 2
            if max(j - i, q - p) <= config.max_length and slack <= config.loose:
                yield i, j, p, q, slack


def rules_of(phrase, tight, links, config):
    """The two sides of each rule of a phrase pair, with positions for words."""
    i, j, p, q, _ = phrase
    inner = sorted(x for x in tight if i <= x[0] and x[1] <= j)
    for size in range(config.max_nonterminals + 1):
        for gaps in combinations(inner, size):
            if size == 2 and gaps[1][0] <= gaps[0][1]:
                continue
            source, target = list(range(i, j)), list(range(p, q))
            for symbol, (a, b, c, d, _) in zip((X1, X2), gaps, strict=False):
                source[source.index(a) : source.index(b - 1) + 1] = [symbol]
                target[target.index(c) : target.index(d - 1) + 1] = [symbol]
            if len(source) <= config.max_symbols and any(a in source for a, _ in links):
                yield source, target


def lexical_table(corpus):
    """w(e | f) and w(f | e), with None for NULL."""
    pairs = Counter()
    for f, e, links in corpus:
        pairs.update((f[a], e[b]) for a, b in links)
        pairs.update((x, None) for a, x in enumerate(f) if all(a != i for i, _ in links))
        pairs.update((None, x) for b, x in enumerate(e) if all(b != j for _, j in links))
    return [
        {x: n / sum(m for y, m in pairs.items() if y[k] == x[k]) for x, n in pairs.items()}
        for k in range(2)
    ]


def expected_features(corpus, config):
    e_given_f, f_given_e = lexical_table(corpus)
    sums = defaultdict(lambda: np.zeros(4))
    for f, e, links in corpus:
        of_e = [
            np.mean([e_given_f[f[a], x] for a, j in links if j == b] or e_given_f[None, x])
            for b, x in enumerate(e)
        ]
        of_f = [
            np.mean([f_given_e[x, e[b]] for i, b in links if i == a] or f_given_e[x, None])
            for a, x in enumerate(f)
        ]
        initial = list(phrases(f, e, links, config))
        for phrase in initial:
            found = list(rules_of(phrase, [x for x in initial if not x[4]], links, config))
            for source, target in found:
                key = tuple(
                    tuple(words[x] if isinstance(x, int) else x for x in side)
                    for side, words in [(source, f), (target, e)]
                )
                lexical = [
                    math.prod(weights[x] for x in side if isinstance(x, int))
                    for side, weights in [(target, of_e), (source, of_f)]
                ]
                sums[key] += np.array([len(found), 1, *lexical]) / len(found)

    def unlinked(side):
        return tuple(x if isinstance(x, str) else X1 for x in side)

    by_source, by_target = defaultdict(lambda: np.zeros(4)), defaultdict(lambda: np.zeros(4))
    for (source, target), x in sums.items():
        by_source[source] += x
        by_target[unlinked(target)] += x
    return {
        (source, target): {
            "EgivenF": math.log(count / by_source[source][1]),
            "FgivenE": math.log(count / by_target[unlinked(target)][1]),
            "LexEgivenF": math.log(lexical_e / count),
            "LexFgivenE": math.log(lexical_f / count),
            "RulePenalty": 1,
            "Abstraction": float(X1 in source),
            "LogCount": math.log1p(seen),
            "Singleton": float(seen == 1),
            "SourceSingleton": float(by_source[source][0] == 1),
        }
        for (source, target), (seen, count, lexical_e, lexical_f) in sums.items()
    }


@pytest.mark.parametrize(
    "limits", [(10, 5, 2, 0), (4, 3, 2, 2), (5, 5, 1, 1), (7, 7, 0, 9)], ids=str
)
def test_extraction_follows_the_definition(limits, monkeypatch):
    monkeypatch.setattr(extraction, "_PHRASES_AT_ONCE", 17)
    config, corpus = ExtractionConfig(*limits), [([], ["x"], []), (["a"], ["y"], [])]
    for _ in range(25):
        f, e = (random.choices(words, k=random.randint(1, 7)) for words in ("abc", "xyz"))
        links = {(random.randrange(len(f)), random.randrange(len(e))) for _ in f}
        corpus.append((f, e, sorted(links)))
    corpus.append((list("abcabca"), list("xyzxyzx"), [(k, k) for k in range(7)]))
    sources, targets, links = zip(*corpus, strict=True)
    bitext = Bitext(Text.from_sentences(sources), Text.from_sentences(targets))
    grammar = extract_grammar(bitext, Links.from_lists(x * 2 for x in links), config)
    expected = expected_features(corpus, config)
    assert len(grammar) == len(expected) > 50
    for rule in grammar:
        features = expected.pop((tuple(rule.source), tuple(rule.target)))
        assert rule.features == pytest.approx(features, abs=1e-5)


def test_extraction_checks_the_links():
    bitext = Bitext(text("a b"), text("x"))
    assert len(extract_grammar(bitext, Links.from_lists([[]]))) == 0
    with pytest.raises(InputError, match="line 1"):
        extract_grammar(bitext, Links.from_lists([[(1, 1)]]))
    with pytest.raises(InputError, match="links for 2 pairs"):
        extract_grammar(bitext, Links.from_lists([[], []]))


def test_a_written_grammar_reads_back_and_words_stay_words(tmp_path):
    words = ["[X]", "[X,1]", "|||", "a|||", "\\[1]", "\\", "(", "<s>", "#", "a=1", "a\u00a0b", "[]"]
    odd = Rule("X", [*words, X1], [X1, *words], {"f": 1e-30, "g": -1 / 3})
    rules = [*random_rules(random.Random(0), size=40), odd]
    write_grammar(Grammar.from_rules(rules), tmp_path / "rules.gz")
    assert list(read_grammar(tmp_path / "rules.gz")) == rules


def test_the_forms_that_cdec_reads(tmp_path):
    (tmp_path / "g").write_text(
        "# a comment\n\n"
        "[X] ||| [X,1] no [X,2] ||| [X,2] of [X,1] ||| p=-.5 ||| 1-1\n"
        "[NP] ||| [X] [NP]\t||| [2] [1] ||| 0.25 1e-3\n"
        "[X] ||| wa ||| ||| p=+2\n"
        "[X] ||| ne ||| eh\n"
    )
    np2 = Nonterminal("NP", 2)
    found = [
        (*rule[:3], {name: x for name, x in rule.features.items() if x})
        for rule in read_grammar(tmp_path / "g")
    ]
    assert found == [
        ("X", [X1, "no", X2], [X2, "of", X1], {"p": -0.5}),
        ("NP", [X1, np2], [np2, X1], {"PhraseModel_0": 0.25, "PhraseModel_1": 0.001}),
        ("X", ["wa"], [], {"p": 2}),
        ("X", ["ne"], ["eh"], {}),
    ]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("[X] ||| a", "expected"),
        ("[X] ||| a ||| x |||p=1", "needs spaces"),
        pytest.param("[X] ||| a ||| x |||" + " 1" * 1000, "at most 1000", id="sparse"),
        ("X ||| a ||| x ||| p=1", "left-hand side"),
        ("[X] ||| ||| x ||| p=1", "source side is empty"),
        ("[X] ||| a ||| x ||| p=one", "name=number"),
        ("[X] ||| a ||| x ||| p=1,5", "name=number"),
        ("[X] ||| a ||| x ||| p=nan", "finite"),
        ("[X] ||| a ||| x ||| p=1e999", "finite"),
        ("[X] ||| a [X,1] ||| x", "once on each side"),
        ("[X] ||| a [X,1] ||| [Y,1]", "same label"),
        ("[X] ||| [X,1] a [X,1] ||| [X,1] [X,1]", "once on each side"),
        ("[X] ||| a ||| [1]", "backslash"),
        ("[X] ||| a [...] ||| x [...]", "backslash"),
        ("[X] ||| a ||| x ||| p=1_0", "name=number"),
        (" [X_1] ||| a ||| x ||| p=2", "coarse-to-fine"),
        ("(S [NP] (VP a)) ||| [1] x ||| p=1", "tree-to-string"),
        ("a [X][X] [X] ||| x [X][X] [X] ||| 0.5 1 ||| 1-1", "hierarchical rule table of Moses"),
        ("a ||| x ||| 0.5 0.1 1 1 ||| 0-0", "Moses phrase table"),
        ("a ||| x ||| F1=1", "lexical"),
        ("[X] ||| [X] [X] [X] ||| [1] [2] [3]", "2 nonterminals"),
    ],
)
def test_a_malformed_rule_is_named_by_file_and_line(tmp_path, line, cause):
    (tmp_path / "rules.txt").write_text(f"[X] ||| a ||| x ||| p=1\n\n{line}\n")
    with pytest.raises(InputError, match=rf"rules\.txt, line 3: .*{cause}"):
        read_grammar(tmp_path / "rules.txt")


def test_a_rule_table_selects_rules_and_adds_features():
    rules = random_rules(random.Random(1))
    grammar = Grammar.from_rules(rules).select([5, 2]).with_features({"g": 0, "h": [1, 2]})
    assert list(grammar) == [
        rules[k]._replace(features={"f": rules[k].features["f"], "g": 0, "h": h})
        for k, h in [(5, 1), (2, 2)]
    ]
    with pytest.raises(ValueError, match="lhs has a symbol outside"):
        replace(grammar, lhs=grammar.lhs + 2)


def test_a_side_given_as_a_string_gets_a_warning():
    with pytest.warns(UserWarning, match="each character is a word"):
        grammar = Grammar.from_rules([Rule("X", ["neko"], "cat", {})])
    assert grammar[0].target == ["c", "a", "t"]
