"""Links as other aligners write them, and links that were meant to be read in another way."""

import bz2
import lzma
import random
from pathlib import Path

import numpy as np
import pytest

from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.link_checks import check_given_links
from tensorsg.data.links import Links, read_gold, read_labelled, read_links
from tensorsg.data.metrics import aer
from tensorsg.data.symmetrization import symmetrize
from tensorsg.data.text import InputError, InputWarning
from tests.commands import run

LISTS = [[(0, 0), (1, 2)], [], [(1, 0)]]
GIZA = """\
# Sentence pair (1) source length 2 target length 3 alignment score : 1.5e-05
x y z
NULL ({ 2 }) a ({ 1 }) ({ ({ 3 })
# Sentence pair (2) source length 1 target length 1 alignment score : 0.1
x
NULL ({ 1 }) NULL ({ })
# Sentence pair (3) source length 2 target length 1 alignment score : 0.2
x
NULL ({ }) a ({ }) b ({ 1 })
"""
NAACL = "0003 2 1\n0001 1 1 S\n0001 0 2 S\n0001 2 3 P 0.8\n"

pytestmark = pytest.mark.filterwarnings("error::tensorsg.data.text.InputWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, content):
    lines = (" ".join(f"{i}-{j}" for i, j in links) + "\n" for links in content)
    Path(name).write_text(content if isinstance(content, str) else "".join(lines))
    return name


def permutations(pairs, size=6):
    return [list(enumerate(random.sample(range(size), size))) for _ in range(pairs)]


def changed(lists, swap=False, shift=0):
    return [[(x[swap] + shift, x[not swap] + shift) for x in links] for links in lists]


@pytest.mark.parametrize(
    "content",
    [
        "0-0 1-2 ||| -7.25\n ||| -inf\n1-0 ||| -1e+01\n",
        "a b ||| x y z ||| 0-0 1-2 ||| -7\na ||| 12 ||| ||| -2\na b ||| x ||| 1-0 ||| -nan\n",
        "x y z ||| 0-0 1-2\nx ||| \n1-0 y ||| 1-0\n",
        "a b {##} x y z {##} 0-0 1-2\na {##} x {##} \na b {##} x {##} 1-0\n",
        "0\t0-0 1-2\n1\n2\t1-0\n",
        "     1\t0-0 1-2\n     2\t\n     3\t1-0\n",
        "1 0-0 1-2\n2\n3 1-0\n",
        "1\t0-0 1-2 ||| -3\n2\t ||| -3\n3\t1-0 ||| -3\n",
        "s1\t0-0 1-2\ns2\t\ns3\t1-0\n",
        "1\ta b\tx y z\t0-0 1-2\n2\ta\tx\t\n3\ta b\tx\t1-0\n",
        "0-0\t1-2\n\n1-0\n",
        GIZA,
        NAACL,
    ],
)
def test_every_form_gives_the_same_links(content):
    assert read_links(write("links", content)).to_lists() == LISTS


def test_a_form_that_counts_from_1_is_not_shifted_twice():
    gold = read_gold(write("gold", NAACL), one_based=True)
    assert gold.possible.to_lists() == LISTS and gold.sure.to_lists() == [[(0, 0)], [], [(1, 0)]]
    assert read_links(write("giza", GIZA), one_based=True).to_lists() == LISTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GIZA.replace("(2)", "(5)"), "line 4: .*MGIZA"),
        (GIZA.replace("{ 3 }", "{ 4 }"), "line 3: .*from 1 to 3"),
        (GIZA[: GIZA.rindex("NULL")], "line 9"),
        (NAACL + "4 1\n", "line 5: expected NAACL"),
        (NAACL + "4 0 0\n", "line 5: .*count from 1"),
        (NAACL + "999999999 1 1\n", "line 5: pair 999999999"),
        ("0 0 1 1 2 2\n", "line 1: .*compact"),
        ('{"links": [[0, 0]]}\n', "line 1: .*JSON"),
    ],
)
def test_damage_and_other_forms_are_named(content, message):
    with pytest.raises(InputError, match=message):
        read_links(write("links", content))


def test_links_to_no_word_are_left_out():
    write("hyp", "0-0 1-1 2-2\n0-0 1-2 2-1\n" * 5)
    write("gold", "1-1 2-2 3-3 4-0\n1-1 2-3 3-2 0-4\n" * 5)
    result = run("score aer hyp gold --one-based")
    assert result.stdout.startswith("AER 0.00") and "10 link(s)" in result.stderr
    assert "use --one-based" in run("score aer hyp gold").stderr
    write("labelled", "a b\tx\t2-1 1-0\n")
    with pytest.raises(InputError, match="use --one-based"):
        read_labelled("labelled")
    with pytest.warns(InputWarning, match="no word"):
        assert read_labelled("labelled", one_based=True)[1].sure.to_lists() == [[(1, 0)]]


@pytest.mark.parametrize(
    ("swap", "shift", "flags"),
    [
        (False, 0, ""),
        (True, 0, "--swap"),
        (False, 1, "--one-based"),
        (True, 1, "--swap --one-based"),
    ],
)
def test_score_names_the_flags_that_make_two_files_agree(swap, shift, flags):
    lists = permutations(10)
    write("hyp", lists), write("gold", changed(lists, swap, shift))
    said = run("score aer hyp gold").stderr
    assert said.count("Warning") == bool(flags)
    assert [x for x in ("--swap", "--one-based") if x in said] == flags.split()
    assert run(f"score aer hyp gold {flags}").output.startswith("AER 0.00")


def test_score_warns_if_the_gold_seems_to_come_first():
    write("gold", "0-0 1p1\n"), write("hyp", "0-0\n")
    assert "name it last" in run("score aer gold hyp").stderr
    assert run("score aer hyp gold").stderr == run("score aer gold gold").stderr == ""


def test_symmetrize_warns_of_a_reverse_file_that_is_read_wrongly():
    lists = permutations(10)
    write("forward", lists), write("swapped", changed(lists, swap=True))
    assert "add --swap-reverse" in run("symmetrize forward swapped").stderr
    assert "drop --swap-reverse" in run("symmetrize forward forward --swap-reverse").stderr
    assert "from 1" in run(["symmetrize", "forward", write("one", changed(lists, shift=1))]).stderr
    assert run("symmetrize forward swapped --swap-reverse").output == Path("forward").read_text()


def test_links_that_merely_disagree_get_no_warning():
    for pairs in (1, 2, 3, 5, 10, 100):
        write("a", permutations(pairs)), write("b", permutations(pairs))
        assert run("symmetrize a b").stderr == run("score aer a b").stderr == ""


def test_swapped_links_that_fit_their_sentences_are_told_by_the_words():
    lists, sources = permutations(40), [random.sample("abcdefghijkl", 6) for _ in range(40)]
    targets = [
        [words[i].upper() for i, _ in sorted(links, key=lambda x: x[1])]
        for words, links in zip(sources, lists, strict=True)
    ]
    bitext = Bitext(Text.from_sentences(sources), Text.from_sentences(targets))
    check_given_links(Links.from_lists(lists), bitext, "links")
    with pytest.warns(InputWarning, match="target-source"):
        check_given_links(Links.from_lists(lists).swapped(), bitext, "links")


def test_symmetrize_reads_and_writes_compressed_files():
    Path("a.bz2").write_bytes(bz2.compress(b"1\t0-0 1-2\n2\t1-0\n"))
    run(["symmetrize", "a.bz2", write("b", "0-0\n1-0\n"), "-o", "out.xz"])
    assert lzma.decompress(Path("out.xz").read_bytes()) == b"0-0 1-2\n1-0\n"


@pytest.mark.parametrize(
    "given",
    [
        LISTS,
        [set(x) for x in LISTS],
        [np.array(x) for x in LISTS],
        "0-0 1-2\n\n1-0\n",
        ["0-0 1-2\n", "\n", "1-0"],
    ],
)
def test_functions_take_links_as_people_hold_them(given):
    gold = Links.from_lists([[(0, 0)], [], [(1, 0)]])
    assert aer(given, gold) == pytest.approx((0.2, 2 / 3, 1))
    assert aer(gold, given) == pytest.approx((0.2, 1, 2 / 3))
    assert symmetrize(given, gold, "union").to_lists() == LISTS


def test_the_links_of_one_pair_need_no_outer_list():
    assert aer({(0, 0), (1, 1)}, "0-0 1p1 2-2") == pytest.approx((0.25, 1, 0.5))


@pytest.mark.parametrize(
    "given", [{0: 0}, [[(0, 0, 1), (1, 1, 1)]], [[(0, -1)]], [[(0, None)]], [[0, 1, 2]], "a.txt", 3]
)
def test_what_is_not_links_is_refused(given):
    with pytest.raises(InputError):
        aer(given, "0-0")
