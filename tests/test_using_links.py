"""`tensorsg lexicon`, `tensorsg phrases` and `project_spans`."""

import gzip
import itertools
import random
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from tensorsg import project_spans
from tensorsg.data.text import InputError
from tensorsg.grammar.moses import read_phrase_table
from tensorsg.models.aligner.synthetic import generate
from tests.commands import run


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(**files):
    for name, lines in files.items():
        Path(name).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def write_examples(examples):
    write(
        text=[f"{' '.join(e)} ||| {' '.join(f)}" for e, f, _ in examples],
        links=[" ".join(f"{i}-{j}" for i, j in links) for *_, links in examples],
    )


def test_lexicon_counts_each_link_once():
    write(e=["b a a", "", "a ü"], f=["x y", "z", "y x"], links=["1-1 2-1 0-0 0-0", "", "0-1 1-0"])
    lines = ["a\ty\t2\t0.666667\t0.666667", "a\tx\t1\t0.333333\t0.5", "b\tx\t1\t1\t0.5"]
    assert run("lexicon e f --links links").stdout.splitlines() == [*lines, "ü\ty\t1\t1\t0.333333"]
    run("lexicon e f --links - --one-based --min-count 2 -o out.gz", input="2-2 3-2\n\n1-2 2-1\n")
    assert gzip.decompress(Path("out.gz").read_bytes()).decode() == lines[0] + "\n"


def test_phrases_match_nltk():
    extract = pytest.importorskip("nltk.translate.phrase_based").phrase_extraction
    rng, examples, counts = random.Random(0), [], Counter()
    for _ in range(40):
        e, f = rng.choices("abc", k=rng.randint(1, 9)), rng.choices("xyz", k=rng.randint(1, 9))
        links = {(rng.randrange(len(e)), rng.randrange(len(f))) for _ in range(rng.randint(0, 5))}
        examples.append((e, f, links))
        # nltk's own limit on the length cuts target phrases short, so it is applied here.
        found = extract(" ".join(e), " ".join(f), list(links))
        counts.update(x[2:] for x in found if max(len(side.split()) for side in x[2:]) <= 5)
    write_examples(examples)
    lines = run("phrases text --links links --max-length 5").stdout.splitlines()
    rows = [line.split(" ||| ") for line in lines]
    assert lines == sorted(lines) and sorted((e, f) for e, f, _ in rows) == sorted(counts)
    for *pair, scores in rows:
        totals = [sum(n for x, n in counts.items() if x[side] == pair[side]) for side in (1, 0)]
        expected = counts[tuple(pair)] / np.array(totals)
        np.testing.assert_allclose(np.array(scores.split()[::2], float), expected, rtol=1e-5)


def test_phrases_have_lexical_weights_and_can_be_read_back():
    write(text=["a | ||| x", "a ||| y", "| ||| y"], links=["0-0", "0-0", "0-0"])
    run("phrases text --links links -o table --reordering turns.gz")
    # w(a | x) = w(| | NULL) = 1 and w(x | a) = 1/2
    assert "a &#124; ||| x ||| 0.5 1 1 0.5\n" in Path("table").read_text()
    assert read_phrase_table("table", "turns.gz").features.shape == (4, 10)


@pytest.mark.parametrize("command", ["lexicon", "phrases"])
def test_links_may_come_from_an_aligner(command):
    write_examples(generate(12))
    run("align text -o links --save model")
    expected = run(f"{command} text --links links").stdout
    assert expected
    assert run(f"{command} text --model model").stdout == run(f"{command} text").stdout == expected


@pytest.mark.parametrize("command", ["lexicon", "phrases"])
def test_bad_input_is_named_and_nothing_is_lost(command):
    write(text=["a b ||| x"], far=["0-3"], long=["0-0", "0-0"], none=[""], empty=[], out=["kept"])
    for arguments, status, message in [
        ("text --links far", 1, "far, line 1: link 0-3 lies outside"),
        ("text --links long", 1, "long, line 2"),
        ("text --links out", 1, "also an input"),
        ("text --model nowhere", 1, "no such directory"),
        ("- --links -", 1, "standard input"),
        ("text --links none --model m", 2, "not both"),
        ("--model m", 2, "give the text"),
    ]:
        assert message in run(f"{command} {arguments} -o out", status).stderr
    assert Path("out").read_text() == "kept\n"
    assert run(f"{command} text --links none").stdout == ""
    assert run(f"{command} empty --links empty").stdout == ""


@pytest.mark.parametrize(
    ("spans", "links", "expected"),
    [
        ([(0, 2, "A", 7)], "0-1 1-4", [(1, 5, "A", 7)]),  # unaligned words inside
        ([(0, 2)], "0-0 1-1 1-9", [(0, 2)]),  # a stray link, past unaligned words
        ([(0, 2)], "0-0 1-1 2-2 3-3 1-4", [(0, 2)]),  # and past other words' links
        ([(0, 2)], "0-0 2-1 1-2", [(0, 3)]),
        ([(0, 2), (2, 3)], "0-0 2-1 1-2", [(0, 1), (1, 2)]),  # a span is not swallowed
        ([(0, 4), (4, 6)], "0-0 1-1 2-3 3-4 4-7 5-8 5-2", [(0, 5), (7, 9)]),  # nor cut by a stray
        ([(0, 1), (1, 2), (0, 2)], "0-0 1-0", [(0, 1), None, (0, 1)]),  # a compound
        ([(0, 2), (1, 3)], "0-2 1-1 2-0", [(1, 3), (0, 2)]),
        ([(0, 1, "b"), (0, 1, "i")], np.array([[0, 3]]), [(3, 4, "b"), (3, 4, "i")]),
        ([(1, 2), (0, 0)], [(0, 0)], [None, None]),
        ([(0, 1)], [], [None]),
        ([], "0-0", []),
    ],
)
def test_projection(spans, links, expected):
    assert project_spans(spans, links) == expected


def test_projection_keeps_spans_nested_or_apart():
    rng, seen = random.Random(0), Counter()
    for _ in range(300):
        links = [(rng.randrange(8), rng.randrange(8)) for _ in range(rng.randrange(12))]
        spans = [sorted(rng.sample(range(9), 2)) for _ in range(4)]
        found = [(x, y) for x, y in zip(spans, project_spans(spans, links), strict=True) if y]
        for (i, j), (p, q) in found:
            assert {p, q - 1} <= {b for a, b in links if i <= a < j}
        for (a, x), (b, y) in itertools.permutations(found, 2):
            if a[0] <= b[0] and b[1] <= a[1]:
                assert x[0] <= y[0] and y[1] <= x[1]
                seen["nested"] += 1
            elif a[1] <= b[0]:
                assert x[1] <= y[0] or y[1] <= x[0]
                seen["apart"] += 1
    assert min(seen["nested"], seen["apart"]) > 100


@pytest.mark.parametrize(
    ("spans", "links"),
    [
        ((0, 1, "A"), "0-0"),
        ([("A", 0, 1)], "0-0"),
        ([(2, 1)], "0-0"),
        ([(-1, 1)], "0-0"),
        ([(0, 1)], [(0, -1)]),
        ([(0, 1)], [[(0, 0)], [(0, 0)]]),
    ],
)
def test_projection_refuses_what_it_would_misread(spans, links):
    with pytest.raises(InputError):
        project_spans(spans, links)
