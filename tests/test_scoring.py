"""AER, BLEU and symmetrisation, from Python and from the command line."""

import itertools
import math
import random
import unicodedata

import numpy as np
import pytest
from click.testing import CliRunner

from tensorsg.cli import main
from tensorsg.cli.symmetrize import METHODS
from tensorsg.data import symmetrization
from tensorsg.data.corpus import Text
from tensorsg.data.links import Gold, Links
from tensorsg.data.metrics import aer, bleu, paired_bootstrap
from tensorsg.data.symmetrization import symmetrize
from tensorsg.data.text import InputError, InputWarning
from tensorsg.decoding.pool import bleu_of, bleu_statistics

OURS = ["we went home early that day .", "she bought a new book ."]
OTHER = ["that day we went home .", "she got herself a new book ."]
SOURCE = ["volvimos pronto a casa", "compró un libro nuevo"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command among files with the given names and contents."""
    monkeypatch.chdir(tmp_path)

    def run(command, **files):
        for name, content in files.items():
            (tmp_path / name).write_text(content, encoding="utf-8")
        return CliRunner().invoke(main, command, catch_exceptions=False)

    return run


def random_links(pairs):
    return [
        [(random.randrange(6), random.randrange(5)) for _ in range(random.randrange(12))]
        for _ in range(pairs)
    ]


def test_aer_matches_the_definition_on_sets():
    found, sure, extra = (random_links(40) for _ in range(3))
    possible = [x + y for x, y in zip(sure, extra, strict=True)]
    a, s, p = ({(k, x) for k, xs in enumerate(ls) for x in xs} for ls in (found, sure, possible))
    score = aer(Links.from_lists(found), Gold(Links.from_lists(sure), Links.from_lists(possible)))
    error = 1 - (len(a & s) + len(a & p)) / (len(a) + len(s))
    assert score == pytest.approx((error, len(a & p) / len(a), len(a & s) / len(s)))


def test_score_aer(run):
    expected = "AER 40.00  precision 66.67  recall 50.00\n"
    result = run("score aer hyp gold", hyp="0-0 1-1\n0-1\n", gold="0-0 1p1\n0-0\n")
    assert (result.stdout, result.stderr) == (expected, "")
    assert run("score aer hyp tsv", tsv="a b\tc d\t0-0 1?1\na\tb c\t0-0\n").output == expected
    assert run("score aer hyp one --one-based", one="1-1 2p2\n1-1\n").output == expected
    result = run("score aer long gold", long="0-0 1-1\n0-1\n5-5\n")
    assert result.exit_code == 1 and "line 3" in result.stderr and "--first-lines" in result.stderr
    assert run("score aer long gold --first-lines").output == expected
    assert run("score aer gold long --first-lines").exit_code == 1
    assert "no links" in run("score aer hyp empty", empty="\n\n").stderr
    assert run("score aer empty gold").output.startswith("AER 100.00")


def test_score_aer_warns_of_indices_that_do_not_fit(run):
    result = run("score aer hyp gold", hyp="0-0\n0-3\n", gold="1-1\n1-1 2-2\n")
    assert result.exit_code == 0 and "--one-based" in result.stderr
    result = run("score aer hyp tsv", tsv="a\tb\t0-0\na\tb\t0-0\n")
    assert result.exit_code == 0 and "hyp, line 2: link 0-3 lies outside" in result.stderr


def test_score_bleu(run):
    # One word of five is wrong, the last; the reference is six words long.
    expected = 100 * math.exp(1 - 6 / 5) * (4 / 5 * 3 / 4 * 2 / 3 * 1 / 2) ** 0.25
    result = run("score bleu hyp ref", hyp="a b c d e.\n", ref="a b c d e .\n")
    assert result.stdout.startswith(f"BLEU = {expected:.2f} ")
    assert run("score bleu hyp ref --tokenize 13a").output.startswith("BLEU = 100.00")
    both = run("score bleu hyp ref upper --lowercase", upper="A B C D E.\n")
    assert both.output.startswith("BLEU = 100.00")
    assert "two, line 2" in run("score bleu hyp two", two="a\nb\n").stderr
    assert "is empty" in run("score bleu empty empty", empty="").stderr
    assert run("score bleu hyp ref --against hyp").stdout.endswith("p = 1.000\n")


def lines(*columns, between="\t"):
    return "".join(between.join(row) + "\n" for row in zip(*columns, strict=True))


def test_an_empty_reference_does_not_lift_the_brevity_penalty():
    short, full = "we went home early", "we went home early on that cold and rainy day"
    expected = 100 * math.exp(1 - 10 / 4)
    assert bleu([short], [[full], [" "]]).score == pytest.approx(expected)
    assert bleu([short], [[None], [full]]).score == pytest.approx(expected)
    ours, *references = (Text.from_sentences([x.split()]) for x in (short, "", full))
    assert bleu_of(bleu_statistics(ours, np.arange(1), references)) == pytest.approx([expected])
    assert bleu([full, ""], [[full, ""]]).score == pytest.approx(100)


@pytest.mark.parametrize("between", ["\t", " ||| "])
def test_references_in_columns(run, between):
    hyp = lines(["we went home early .", "she got a new book ."])
    both = run("score bleu hyp a b", hyp=hyp, a=lines(OURS), b=lines(OTHER))
    one = run("score bleu hyp a")
    assert both.stdout != one.stdout and both.stderr == one.stderr == ""
    for columns, expected in [
        ((OURS, OTHER), both),
        ((["1", "2"], SOURCE, OURS, OTHER), both),
        ((SOURCE, OURS, ["0-0", "1-1"]), one),
    ]:
        result = run("score bleu hyp ref", ref=lines(*columns, between=between))
        assert result.stdout == expected.stdout and result.stderr.count("Warning") == 1
    result = run("score bleu pairs a", pairs=lines(SOURCE, OURS, between=between))
    assert result.stdout.startswith("BLEU = 100") and "second is scored" in result.stderr
    assert "k-best" in run("score bleu k a", k="0 ||| a b ||| F=1 ||| -2\n" * 2).stderr


def test_references_from_a_spreadsheet_lose_its_quotation_marks(run):
    result = run(
        "score bleu a b", a='he said " no " to us\n', b='"he said "" no "" to us"\the said no\n'
    )
    assert result.stdout.startswith("BLEU = 100")


def test_bleu_reads_every_form_of_text(run):
    words = "un caf\xe9 tr\xe8s chaud ici".split()
    rows = (f"{k}\t{word}" + "\t_" * 8 + "\n" for k, word in enumerate(words, 1))
    plain = " ".join(words)
    forms = ["".join(rows), "7\t" + plain, "\t".join(words), unicodedata.normalize("NFD", plain)]
    for form, order in itertools.product(forms, ["a b", "b a"]):
        result = run(f"score bleu {order}", a=plain, b=form)
        assert result.stdout.startswith("BLEU = 100") and not result.stderr


@pytest.mark.parametrize(
    ("hyp", "ref", "cause", "cure"),
    [
        ("yes , we went home .", "yes, we went home.", "references is not tokenised", "13a"),
        ("yes, we went home.", "yes , we went home .", "hyp is not tokenised", "13a"),
        ("yes, we went home.", "yes, we went home.", "text is not tokenised", "none"),
        ("私 は 駅 まで 歩く 。", "私は駅まで歩く。", "not segmented", "char"),
        ("we went ho@@ me .", "we went home .", "subword", None),
        ("we &apos;re home .", "we 're home .", "&apos;", None),
        ("we went home .", "We went home .", "--lowercase", None),
    ],
)
def test_text_that_was_prepared_unlike_gets_one_warning(run, hyp, ref, cause, cure):
    said = run("score bleu hyp ref", hyp=f"{hyp}\n" * 5, ref=f"{ref}\n" * 5).stderr
    assert said.count("Warning") == 1 and cause in said
    if cure:
        assert f"--tokenize {cure}" in said
        assert not run(f"score bleu hyp ref --tokenize {cure}").stderr


def test_bleu_takes_what_people_pass():
    one, other = OURS[0], OTHER[0]
    for ours, references in [
        (one, one),
        (one, [other, one]),
        ([one], [[one]]),
        (OURS, OURS),
        (iter(OURS), lines(OURS)),
        (np.array(OURS), Text.from_sentences(x.split() for x in OURS)),
    ]:
        assert bleu(ours, references).score == pytest.approx(100)
    assert paired_bootstrap(one, other, one).score == pytest.approx(100)
    for ours, references in [
        ([one.split()], [[one]]),
        ({"en": one}, [[one]]),
        ([one], {"en": [one]}),
        ([one], [[math.nan]]),
        (OURS * 2, [[x] for x in OURS * 2]),
    ]:
        with pytest.raises(InputError, match=r"string|list"):
            bleu(ours, references)
    with pytest.warns(InputWarning, match="a list for each translation"):
        bleu(OURS, list(zip(OTHER, OURS, strict=True)))


def test_the_bootstrap_tells_a_real_difference_from_chance():
    references = [" ".join(random.choices("abcdefgh", k=10)) for _ in range(60)]

    def system(errors):
        return ["".join("x" if random.random() < errors else c for c in x) for x in references]

    good, alike, bad = system(0.05), system(0.05), system(0.2)
    clear = paired_bootstrap(good, bad, [references])
    assert clear.score - clear.margin > clear.baseline and clear.p_value < 0.01
    assert paired_bootstrap(good, alike, [references]).p_value > 0.05


def symmetrize_on_sets(forward, reverse, method):
    chosen = forward | reverse if method == "union" else forward & reverse

    def free(link):
        return sum(all(link[side] != x[side] for x in chosen) for side in (0, 1))

    size = None
    while "grow" in method and size != len(chosen):
        size = len(chosen)
        for i, j in sorted(forward | reverse):
            if free((i, j)) and chosen & {*itertools.product((i - 1, i, i + 1), (j - 1, j, j + 1))}:
                chosen.add((i, j))
    for link in sorted(forward) + sorted(reverse) if "final" in method else []:
        if free(link) > method.endswith("and"):
            chosen.add(link)
    return sorted(chosen)


@pytest.mark.parametrize("method", METHODS)
def test_symmetrize_matches_the_heuristics_on_sets(method, monkeypatch):
    monkeypatch.setattr(symmetrization, "_BLOCK", 128)
    forward, reverse = random_links(300), random_links(300)
    found = symmetrize(Links.from_lists(forward), Links.from_lists(reverse), method)
    pairs = zip(forward, reverse, strict=True)
    assert found.to_lists() == [symmetrize_on_sets({*a}, {*b}, method) for a, b in pairs]
    assert len(symmetrize(Links.from_lists([]), Links.from_lists([]), method)) == 0


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("intersect", "0-0"),
        ("grow-diag", "0-0 1-1"),
        ("grow-diag-final-and", "0-0 1-1 5-6"),
        ("grow-diag-final", "0-0 1-1 3-0 5-6"),
        ("union", "0-0 1-1 3-0 5-0 5-6"),
    ],
)
def test_symmetrize_command(run, tmp_path, method, expected):
    files = {"a": "\n5-6 0-0 1-1\n", "b": "\n0-0 3-0 5-0\n", "swapped": "\n0-0 0-3 0-5\n"}
    assert run(f"symmetrize a b --method {method}", **files).output == f"\n{expected}\n"
    assert run(f"symmetrize a swapped --swap-reverse --method {method} -o out").output == ""
    assert (tmp_path / "out").read_text() == f"\n{expected}\n"
    assert "a, line 2" in run("symmetrize a short", short="\n").stderr
