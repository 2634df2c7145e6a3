"""Kneser-Ney estimation, ARPA files and queries."""

import gzip
import math
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from tensorsg.data.corpus import Text
from tensorsg.data.text import InputError, InputWarning
from tensorsg.decoding.arpa import read_arpa, write_arpa
from tensorsg.decoding.language_model import Ngrams, kneser_ney
from tests.scfg import text

ARPA = """\\data\\
ngram 1=4
ngram 2=2

\\1-grams:
-99\t<s>\t-0.5
-0.7\t</s>
-0.4\ta\t-0.25
-0.9\tb

\\2-grams:
-0.1\t<s> a
-0.2\ta b

\\end\\
"""


def zipf_sentences(count, words=300):
    names, weights = [f"w{k}" for k in range(words)], [(k + 1) ** -1.3 for k in range(words)]
    return [random.choices(names, weights, k=random.randint(0, 9)) for _ in range(count)]


def chen_and_goodman(sentences, order):
    """P(word | context), straight from the formulas."""
    padded = [("<s>", *x, "</s>") for x in sentences]
    raw = Counter(
        x[k : k + n] for x in padded for n in range(1, order + 1) for k in range(len(x) - n + 1)
    )
    preceded = Counter(x[1:] for x in raw)
    counts = {x: n if len(x) == order or x[0] == "<s>" else preceded[x] for x, n in raw.items()}
    del counts["<s>",]
    n = Counter((len(x), count) for x, count in counts.items())
    totals, spare, kept = Counter(), Counter(), {}
    for x, count in counts.items():
        size, k = len(x), min(count, 3)
        y = n[size, 1] / (n[size, 1] + 2 * n[size, 2])
        discount = k - (k + 1) * y * n[size, k + 1] / n[size, k]
        kept[x] = count - discount
        totals[x[:-1]] += count
        spare[x[:-1]] += discount
    uniform = 1 / (1 + sum(len(x) == 1 for x in counts))

    def probability(word, context):
        lower = probability(word, context[1:]) if context else uniform
        if not totals[context]:
            return lower
        return (kept.get((*context, word), 0) + spare[context] * lower) / totals[context]

    return probability


@pytest.mark.parametrize("order", [1, 2, 4])
def test_estimates_follow_chen_and_goodman(order):
    training, held_out = zipf_sentences(600), zipf_sentences(40, words=400)
    probability, expected = chen_and_goodman(training, order), []
    for x in (("<s>", *words, "</s>") for words in held_out):
        steps = [probability(x[k], x[max(0, k - order + 1) : k]) for k in range(1, len(x))]
        expected.append(np.log(steps).sum())
    model, held_out = (
        kneser_ney(Text.from_sentences(training), order),
        Text.from_sentences(held_out),
    )
    assert model.log_probs(held_out) == pytest.approx(expected, abs=1e-4)
    events = len(held_out.ids) + len(held_out)
    assert model.perplexity(held_out) == pytest.approx(math.exp(-sum(expected) / events))


def test_a_tiny_text_gives_a_distribution_and_markers_stay_words(tmp_path):
    model = kneser_ney(text("<s> a </s>", "<unk> \\<s>"), 1)
    assert len(set(model.lookup(["<s>", "</s>", "<unk>", "\\<s>", "a", "new"]))) == 6
    assert np.exp(np.delete(model.orders[0].log_probs, 1)).sum() == pytest.approx(1)
    write_arpa(model, tmp_path / "lm")
    assert read_arpa(tmp_path / "lm").vocabulary.words == model.vocabulary.words


@pytest.mark.parametrize("pruned", [False, True])
def test_scores_agree_with_kenlm(tmp_path, pruned):
    kenlm = pytest.importorskip("kenlm")
    model = kneser_ney(Text.from_sentences(zipf_sentences(300)), 4)
    if pruned:
        *lower, top = model.orders
        model = replace(model, orders=[*lower, Ngrams(*(x[::3] for x in top))])
    write_arpa(model, tmp_path / "lm.arpa")
    peer, sentences = kenlm.Model(str(tmp_path / "lm.arpa")), zipf_sentences(100, words=400)
    expected = [peer.score(" ".join(words)) * math.log(10) for words in sentences]
    for ours in model, read_arpa(tmp_path / "lm.arpa"):
        assert ours.log_probs(Text.from_sentences(sentences)) == pytest.approx(expected, abs=1e-4)


def log10s(tmp_path, arpa, *sentences):
    (tmp_path / "lm").write_text(arpa, encoding="utf-8")
    return read_arpa(tmp_path / "lm").log_probs([x.split() for x in sentences]) / math.log(10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("ngram 1=4", "ngram  1=         4"),
        ("ngram 2=2", "ngram 2=2\nngram 3=0"),
        ("\\2-grams:", "## a comment\n\\2-grams"),
        ("\\end\\\n", "\\end\\\nmade on Monday\n"),
        ("-99\t", "-inf\t"),
        ("-99\t", "-1.#INF\t"),
        ("-99\t", "1.2e-07\t"),
        ("\ta b", "\ta b\t-3"),
    ],
)
def test_what_srilm_and_irstlm_write_or_read_means_the_same(tmp_path, old, new):
    assert old in ARPA
    assert log10s(tmp_path, ARPA.replace(old, new), "a b", "b") == pytest.approx([-1, -2.1])


@pytest.mark.parametrize(
    ("unigrams", "in_bigram", "expected"),
    [
        ("-2\t<UNK>", "<UNK>", [-3.2, -3.8, -3.2]),
        ("-2\t<UNK>", "<unk>", [-3.2, -3.8, -3.2]),
        ("-2\t<unk>", "<UNK>", [-3.2, -3.8, -3.2]),
        ("-5\t<UNK>\n-2\t<unk>", "<unk>", [-3.2, -3.8, -6.2]),
    ],
)
def test_upper_case_unk_is_unk_unless_both_are_listed(tmp_path, unigrams, in_bigram, expected):
    arpa = ARPA.replace("-0.4\ta", f"{unigrams}\n-0.4\ta").replace(
        "-0.2\ta b", f"-3\ta {in_bigram}"
    )
    arpa = arpa.replace("1=4", f"1={4 + unigrams.count('<')}")
    assert log10s(tmp_path, arpa, "new", "a new", "<UNK>", "b") == pytest.approx([*expected, -2.1])


@pytest.mark.parametrize(
    ("old", "new", "message", "expected"),
    [
        ("ngram 1=4", "ngram 1=5", "line 11: the header promises 5", -1),
        ("-0.2\ta b", "0.4\ta b", "line 13: .* above 0", -0.8),
        ("-0.2\ta b", "-0.3\t<s> a", "line 13: .* twice", -0.3 - 0.25 - 0.9 - 0.7),
        ("-0.7\t</s>", "-2\t<unk>", "line 11: .* lack </s>", -2.3),
    ],
)
def test_what_other_readers_let_pass_gets_one_warning(tmp_path, old, new, message, expected):
    with pytest.warns(InputWarning, match=message) as caught:
        assert log10s(tmp_path, ARPA.replace(old, new), "a b") == pytest.approx([expected])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"mmap lm http://kheafield.com/code format version 5\n\0", "KenLM binary"),
        (b"SRILM_BINARY_NGRAM_002\n\xff", "SRILM binary"),
        (b"blmtI 3 4 2\n\0", "IRSTLM binary"),
        (b"Qblmt 3 4 2\n\0", "quantised IRSTLM binary"),
        (b"iARPA\n\n", "iARPA"),
        (b"qARPA 2 256 256\n\n", "qARPA"),
        (b"LMINTERPOLATION 2\n", "interpolated"),
    ],
)
def test_a_relative_of_arpa_is_refused_by_name(tmp_path, start, name):
    for pack in (bytes, gzip.compress):
        (tmp_path / "lm").write_bytes(pack(start + ARPA.encode()))
        with pytest.raises(InputError, match=name):
            read_arpa(tmp_path / "lm")


@pytest.mark.parametrize(
    ("listed", "asked"), [("\xe9", "e\u0301"), ("e\u0301", "\xe9"), ("&#91;", "[")]
)
def test_a_word_is_found_in_its_other_spelling(tmp_path, listed, asked):
    arpa = ARPA.replace("\tb\n", f"\t{listed}\n").replace("a b", f"a {listed}")
    assert log10s(tmp_path, arpa, f"a {asked}") == pytest.approx([-1])


def test_backing_off_in_a_worked_example(tmp_path):
    (tmp_path / "lm").write_text("made by hand\n" + ARPA.replace("\t", " "))
    log_probs = read_arpa(tmp_path / "lm").log_probs(text("a b", "b a", "", "new"))
    expected = [-0.1 - 0.2 - 0.7, -0.5 - 0.9 - 0.4 - 0.25 - 0.7, -0.5 - 0.7, -0.5 - 100 - 0.7]
    assert log_probs / math.log(10) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ngram 2=2", "ngram 3=2", "line 3: expected 'ngram 2=COUNT'"),
        ("-0.4\ta", "-0,4\ta", "line 8: '-0,4' is not a logarithm"),
        ("-0.4\ta", "nan\ta", "line 8: 'nan' is not a logarithm"),
        ("-0.4\ta", "-0_4\ta", "line 8: '-0_4' is not a logarithm"),
        ("\n-0.", "\n0.", "line 7: .* not log probabilities"),
        ("\ta b", "\ta", "line 13: expected a log probability, 2 word"),
        ("\ta b", "\ta c", "line 13: the word 'c' has no unigram"),
        ("\\2-grams:\n-0.1\t<s> a\n-0.2\ta b\n", "", r"line 12: expected \\2-grams:"),
        ("\\2-grams:", "\\3-grams:", "line 11: expected"),
        ("\\end\\\n", "", "line 14: the file ends before"),
        ("\\data\\", "data", "line 15: .* not ARPA"),
    ],
)
def test_a_malformed_line_is_named_by_file_and_line(tmp_path, old, new, message):
    (tmp_path / "lm.arpa").write_text(ARPA.replace(old, new))
    with pytest.raises(InputError, match=rf"lm\.arpa, {message}"):
        read_arpa(tmp_path / "lm.arpa")
