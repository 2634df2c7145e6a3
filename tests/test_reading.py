"""Bitexts, text and links, as people really save them."""

import bz2
import gzip
import io
import lzma
import sys
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorsg.data import text
from tensorsg.data.corpus import Bitext, Text, Vocabulary, read_bitext, read_text, respelled
from tensorsg.data.links import Links, read_gold, read_labelled, read_links, write_links
from tensorsg.data.text import InputError, InputWarning, read_lines

PAIRS = [
    ("the café", "el café"),
    ("", "nada"),
    ("", ""),
    ("( [X] | <s> NULL $x$ |", "| || año"),
    ("nothing", ""),
    ("a\u2028b c\x85d e\x0cf", "1\xa0000 \xa0 \x1c"),
    ("end", "fin"),
]
BARS = "".join(f"{source} ||| {target}\n" for source, target in PAIRS)
TABS = BARS.replace(" ||| ", "\t")
EXPECTED = [tuple(side.split(" ") if side else [] for side in pair) for pair in PAIRS]

SAVED_AS = {
    "clean": str.encode,
    "doubled spaces": lambda x: x.replace(" ", "  ").encode(),
    "trailing tabs": lambda x: x.replace("\n", "\t\t\n").encode(),
    "CRLF": lambda x: x.replace("\n", "\r\n").encode(),
    "CR": lambda x: x.replace("\n", "\r").encode(),
    "stray CR": lambda x: x.replace("NULL ", "NULL\r").encode(),
    "no final newline": lambda x: x[:-1].encode(),
    "Ctrl-Z": lambda x: (x + "\x1a").encode(),
    "BOM": lambda x: x.encode("utf-8-sig"),
    "joined with cat": lambda x: ("\ufeff" + x.replace("\nend", "\n\ufeffend")).encode(),
    "UTF-16": lambda x: x.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16-LE, no mark": lambda x: x.encode("utf-16-le"),
    "UTF-16-BE, no mark": lambda x: x.encode("utf-16-be"),
    "UTF-32": lambda x: x.encode("utf-32"),
    "gzip": lambda x: gzip.compress(x.encode()),
    "gzip of UTF-16": lambda x: gzip.compress(x.encode("utf-16")),
    "bzip2": lambda x: bz2.compress(x.encode()),
    "xz": lambda x: lzma.compress(x.encode()),
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="input.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def pairs(bitext):
    return [(bitext.source.sentence(k), bitext.target.sentence(k)) for k in range(len(bitext))]


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("chunk", [101, 1 << 20])
def test_every_form_reads_like_the_clean_file(write, monkeypatch, form, chunk):
    monkeypatch.setattr(text, "_CHUNK", chunk)
    save = SAVED_AS[form]
    for content in (BARS, TABS):
        assert pairs(read_bitext(write(save(content)))) == EXPECTED
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(save(content))))
        assert pairs(read_bitext(["-"])) == EXPECTED
    sides = [write(save("".join(pair[k] + "\n" for pair in PAIRS)), f"side{k}") for k in (0, 1)]
    assert pairs(read_bitext(sides)) == EXPECTED


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.text("aé語😀 \x85\u2028"), min_size=1),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.integers(4, 9),
)
def test_lines_survive_any_chunk_boundary(lines, ending, encoding, chunk):
    data = "".join(line + ending for line in lines).encode(encoding)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_CHUNK", chunk)
        patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        assert list(read_lines("-")) == lines


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a b|||c\n\n|||d\n", [("a b", "c"), ("", ""), ("", "d")]),
        ("a\tb\t|||\tc\n", [("a b", "c")]),
        ("a|||b ||| c\n", [("a|||b", "c")]),
        ("a ||| b ||| 0-0\n", [("a", "b")]),
        ("a\tb c\t0-0 0p1\nd\te\t\n", [("a", "b c"), ("d", "e")]),
        ("a\tb\nc ||| d\te\n", [("a", "b"), ("c ||| d", "e")]),
        ('"a "" b"\t"c , d"\n', [('a " b', "c , d")]),
        ('" a "\t" b "\n', [('" a "', '" b "')]),
        ('"a"\tb "\n', [('"a"', 'b "')]),
        ("\n" * 1500 + "a ||| b\n", [("", "")] * 1500 + [("a", "b")]),
        ("", []),
        ("17\ta b\tc\n18\t\td\n19\n", [("a b", "c"), ("", "d"), ("", "")]),
        ("     1\ta ||| b\n       \n     2\t7 ||| 8\n", [("a", "b"), ("", ""), ("7", "8")]),
        ("0 ||| a ||| b ||| 0-0\n1 ||| 5 ||| c\n", [("a", "b"), ("5", "c")]),
        ("1\tone\t0-0\n2\ttwo\n", [("1", "one"), ("2", "two")]),
        ("1 ||| one\n2\t|||\ttwo\n", [("1", "one"), ("2", "two")]),
    ],
)
def test_layouts(write, content, expected):
    assert pairs(read_bitext(write(content))) == [(a.split(), b.split()) for a, b in expected]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a ||| b\nc d\n", r"input.txt, line 2: no '\|\|\|' between"),
        ("a\tb\n\nc d\n", "line 3: no tab between"),
        ("a,b\n", "line 1: .*commas"),
        ("a ||| b\na ||| b ||| c\n", "line 2: 3 columns.*'c'"),
        ("id\tsource\ttarget\n", "line 1: 3 columns.*'target'"),
        ("1\tred\t_\tX\t_\t_\t0\troot\t_\t_\n", "is CoNLL-U.*a file for each side"),
        ("a\tb\t0-0\tnote\n", "line 1: 4 columns.*'note'"),
        ("a ||| b\na |||| b\n", "line 2: .*put spaces"),
        ("a ||| b\nc ||| d\né ||| f\n".encode("cp1252"), "line 3: byte 0xe9.*--encoding"),
        ("a b ||| c d\nef \0 g ||| h\n", "line 2: a NUL"),
        (gzip.compress(BARS.encode())[:-12], "damaged or cut short"),
        (b"PK\x03\x04", "zip archive or a spreadsheet"),
    ],
)
def test_faults_are_named(write, content, message):
    with pytest.raises(InputError, match=message):
        read_bitext(write(content))


def test_a_bad_byte_is_placed_beyond_the_first_chunk(write, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 64)
    with pytest.raises(InputError, match="line 501: "):
        read_text(write("é a\n".encode() * 500 + b"\xe9 b\n"))


def test_legacy_encodings(write):
    assert read_text(write("猫 ソ\n".encode("shift_jis")), "shift_jis").sentence(0) == ["猫", "ソ"]
    assert read_text(write("é".encode("utf-16")), "cp1252").sentence(0) == ["é"]
    for name in ("klingon", "base64"):
        with pytest.raises(InputError, match="not a known text encoding"):
            read_text(write("a"), name)


def test_files_that_do_not_make_a_bitext(write, tmp_path):
    with pytest.raises(InputError, match=r"long, line 2: .*short, which has 1 lines against 3"):
        read_bitext([write("a\n", "short"), write("a\nb\nc\n", "long")])
    with pytest.raises(InputError, match="only one of the files"):
        read_bitext(["-", "-"])
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(InputError, match="cannot read"):
            read_bitext(path)


def test_a_pipe_is_not_split_between_processes(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a\n")))
    assert read_text("-").sentence(0) == ["a"]  # variables that no launcher stands behind
    monkeypatch.setenv("MASTER_PORT", "29500")
    with pytest.raises(InputError, match="cannot all read standard input"):
        read_text("-")


def test_text_is_flat_arrays():
    found = Text.from_sentences([["b", "B", "b"], [], ["c"]])
    assert (found.ids.dtype, found.offsets.dtype) == (np.int32, np.int64)
    assert [x.tolist() for x in found] == [[0, 1, 0], [], [2]]
    assert found.vocabulary.lookup(["c", "new", "B"]).tolist() == [2, -1, 1]
    assert [x.tolist() for x in found.select([2, 1, 0])] == [[2], [], [0, 1, 0]]
    assert len(found.select([])) == 0
    with pytest.raises(TypeError, match="list of tokens"):
        Text.from_sentences(["not split"])


@pytest.mark.parametrize(
    "content",
    [
        "0-0 1p2 1?1\n\n2-1\n",
        "\ufeff 0s0\t1P2  1?1\t\r\n \r\n2-1",
        "a b\tc d e\t0-0 1p2 1?1\nf\tg\nh i j\tk l\t2-1\n",
        "a b ||| c d e ||| 0-0 1p2 1?1\n\nh i j ||| k l ||| 2-1\n",
    ],
)
def test_sure_and_possible_links(write, content):
    gold = read_gold(write(content))
    assert gold.sure.to_lists() == [[(0, 0)], [], [(2, 1)]]
    assert gold.possible.to_lists() == [[(0, 0), (1, 2), (1, 1)], [], [(2, 1)]]


@pytest.mark.parametrize("word", ["1-", "-1-2", "1-2-3", "1:2", "1-23-4", "١-٢", "1-99999999999"])
def test_a_malformed_link_is_named(write, word):
    with pytest.raises(InputError, match=f"line 2: '{word}' is not a link"):
        read_links(write(f"0-0\n0-0 {word}\n"))


def test_links_are_checked_against_their_sentences(write):
    path = write("a b\tc d\t1-1\na b\tc\t1-1 2-1\n")
    with pytest.raises(InputError, match=r"line 2: link 1-1 .*use --one-based"):
        read_labelled(path)
    assert read_labelled(path, one_based=True)[1].sure.to_lists() == [[(0, 0)], [(0, 0), (1, 0)]]
    with pytest.raises(InputError, match="line 2: an index is 0"):
        read_gold(write("1-1\n0-0\n"), one_based=True)
    with pytest.raises(InputError, match="target-source"):
        read_labelled(write("a\tb c d\t0-0 2-0\n"))
    with pytest.raises(InputError, match="no links"):
        read_labelled(write("a\tb\n"))


def test_links_round_trip_over_several_blocks(write):
    lists = [[(k % 7, k % 300)] * (k % 3) for k in range(21_000)]
    file = io.StringIO()
    write_links(Links.from_lists(lists), file)
    assert file.getvalue().startswith("\n1-1\n2-2 2-2\n\n")
    assert read_links(write(file.getvalue())).to_lists() == lists


def test_a_line_of_many_chunks_is_copied_once(write, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 64)
    path, started = write("a" * 8_000_000 + "\nb"), time.process_time()
    assert [len(line) for line in read_lines(path)] == [8_000_000, 1]
    assert time.process_time() - started < 10  # a copy for each chunk takes minutes


def test_a_late_line_feed_in_a_file_of_carriage_returns_is_refused(write, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 8)
    with pytest.raises(InputError, match="some lines with CR and others with LF"):
        read_links(write("0-0\r" * 4 + "0-0\n1-1\r"))


@pytest.mark.parametrize(
    ("encoding", "message"),
    [("utf-7", "not a known"), ("undefined", "not a known"), ("iso2022_jp", "not valid ISO2022")],
)
def test_odd_codecs_give_messages(write, encoding, message):
    with pytest.raises(InputError, match=message):
        list(read_lines(write("+2AA- \x1b$" + "(" * 9), encoding))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0\ta b\n1\t\n2\n3\t4 c\n", ["a b", "", "", "4 c"]),
        ("     1\ta\n       \n     2\tb\n", ["a", "", "b"]),
        ("<s snum=0001> a b </s>\n<s snum=0002> </s>\n", ["a b", ""]),
        ('<seg id="1" grammar="g.1">a <s></seg>\n', ["a <s>"]),
        (
            "# text = a b\n" + "".join(f"{k}\t{x}" + "\t_" * 8 + "\n" for k, x in ("1a", "2b")),
            ["a b"],
        ),
        ("<s> a </s>\n", ["<s> a </s>"]),
        ("12\t45\t7\n3\t9\n", ["12 45 7", "3 9"]),
        ("1 a\n2 b\n", ["1 a", "2 b"]),
        ("1\n2\n", ["1", "2"]),
    ],
)
def test_a_line_number_is_no_word(write, content, expected):
    path = write(content)
    assert pairs(read_bitext([path, path])) == [(x.split(), x.split()) for x in expected]


@pytest.mark.filterwarnings("error")
def test_numbers_that_show_two_files_to_be_out_of_step(write):
    def read(*sides):
        texts = ("".join(f"{k}\ta b\n" for k in side) for side in sides)
        return read_bitext([write(x, name) for x, name in zip(texts, "ef", strict=True)])

    assert len(read([0, 1, 2], [1, 2, 3])) == len(read([5, 9, 7], [40, 20, 80])) == 3
    with pytest.warns(InputWarning, match="line 2 has the number 2 in .*e but 10 in"):
        read([1, 2, 10], [1, 10, 2])


def test_words_are_found_however_their_accents_are_encoded():
    nfc, nfd = ["caf\xe9", "\ud55c", "\u304c"], ["cafe\u0301", "\u1112\u1161\u11ab", "\u304b\u3099"]
    for known, given_as in ((nfc, nfd), (nfd, nfc)):
        assert Vocabulary(known).lookup([*given_as, "cafe"]).tolist() == [0, 1, 2, -1]
        mixed = Text.from_sentences([[*given_as, known[0], "n\u0303"]])
        found = respelled(mixed, lambda words, known=known: np.isin(words, known))
        assert found.sentence(0) == [*known, known[0], "n\u0303"] and len(found.vocabulary) == 4
    assert Vocabulary(nfc + nfd).lookup(nfd + nfc).tolist() == [3, 4, 5, 0, 1, 2]


def test_what_is_no_text_is_refused():
    for sentence in ({"en": "a"}, {"a", "b"}, b"a b"):
        with pytest.raises(TypeError, match="list of tokens"):
            Text.from_sentences([sentence])
    with pytest.raises(TypeError, match="must be a Text"):
        Bitext(["a b"], ["c d"])
