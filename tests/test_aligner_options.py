"""The aligner's threshold, word pairs and dictionary."""

import json

import numpy as np
import pytest

from tensorsg import Aligner
from tensorsg.data.text import InputError
from tensorsg.models.aligner.dictionary import known_pairs, read_dictionary
from tests.test_aligner import CPU, FIXTURE, TRAINING, UNSEEN, error, run, text, written

WORDS = sorted({(e[i], f[p]) for e, f, links in TRAINING for i, p in links if len(f[p]) == 4})


@pytest.mark.parametrize("threshold", [0.02, 0.9])
def test_a_threshold_cuts_the_posteriors_in_every_format(tmp_path, threshold):
    aligner, pairs = Aligner.load(FIXTURE), text(UNSEEN)
    found = [np.argwhere(x.posteriors > threshold).tolist() for x in aligner.analyse(pairs)]
    links = [list(map(tuple, x)) for x in found]
    assert aligner.align(pairs, threshold=threshold) == links != aligner.align(pairs)
    words = [[(e[i], f[p]) for i, p in x] for (e, f), x in zip(pairs, links, strict=True)]
    assert aligner.align_words(iter(pairs), threshold=threshold) == words
    command = "align", written(tmp_path / "text", UNSEEN), "--model", FIXTURE, "--threshold"
    lines = run(*command, threshold, "--format=words").stdout.splitlines()
    assert [[tuple(x.split(" ")) for x in line.split("\t") if x] for line in lines] == words
    lines = run(*command, threshold, "--format=json").stdout.splitlines()
    assert [json.loads(line)["links"] for line in lines] == found


@pytest.mark.parametrize("threshold", [0, 1, 35, float("nan"), "high"])
def test_a_threshold_is_a_probability(threshold):
    with pytest.raises(InputError, match="between 0 and 1"):
        Aligner.load(FIXTURE).align([], threshold=threshold)
    assert run("align", "-", "--threshold", threshold, stdin="a ||| b").exit_code == 2


@pytest.mark.parametrize("fast", [False, True])
def test_a_dictionary_makes_up_for_a_small_corpus_and_is_saved(tmp_path, fast):
    small = text(TRAINING[:10])
    plain = Aligner.train(small, fast=fast, hardware=CPU)
    helped = Aligner.train(small, fast=fast, hardware=CPU, dictionary=dict(WORDS))
    assert error(helped, UNSEEN) < 0.1 < 0.25 < error(plain, UNSEEN)
    (tmp_path / "words").write_text("".join(f"{e.upper()} {f}\n" for e, f in WORDS))
    flags = "--dictionary", tmp_path / "words", "--save", tmp_path / "model", *["--fast"] * fast
    assert run("align", written(tmp_path / "text", TRAINING[:10]), *flags).exit_code == 0
    assert Aligner.load(tmp_path / "model").align(text(UNSEEN)) == helped.align(text(UNSEEN))


def test_the_forms_of_a_dictionary(tmp_path):
    path = tmp_path / "words"
    path.write_text("a b\r\n\nc\td\ne ||| f\ng\th\t7\t0.5\t0.1\ni  j 0.5\nk\tl\tnoun\n1 2\n")
    expected = ["ab", "cd", "ef", "gh", "ij", "kl", "12"], [1, 1, 1, 7, 0.5, 1, 1]
    assert read_dictionary(path) == [(*x, y) for x, y in zip(*expected, strict=True)]
    path.write_text("a b\nice cream\thelado\nice cream helado\n")
    with pytest.warns(UserWarning, match="left out 2 line"):
        assert read_dictionary(path) == [("a", "b", 1)]
    for lines, message in [("a b\nc\n", "line 2"), ("a b -3\n", "a count"), ("\n", "no line")]:
        path.write_text(lines)
        with pytest.raises(InputError, match=message):
            read_dictionary(path)
    with pytest.raises(InputError, match="a dictionary has"):
        Aligner.train([("a", "b")], dictionary=["ab"])
    with pytest.warns(UserWarning, match="swapped"):
        Aligner.train(text(TRAINING[:30]), fast=True, dictionary=[x[::-1] for x in WORDS])
    with pytest.warns(UserWarning, match="no word pair"):
        Aligner.train([("a", "b")], fast=True, dictionary={'"a"': ['"b"', "c"]})


def test_a_words_translations_share_its_strength():
    strengths = known_pairs([("a", "x", 3), ("A", "y", 1), ("b", "y", 3)]).entries()[1]
    np.testing.assert_allclose(np.sort(strengths[:, 0]), [1 / 4, 0.75**0.5, 0.75**0.5], 1e-6)
