"""Every command takes every form of input, and saved models serve a pipe."""

import gzip
import io
import json
import os
import queue
import sys
import threading
import unicodedata
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import pytest

from tensorsg import Aligner
from tensorsg.cli import main, serving
from tensorsg.data import text
from tensorsg.data.links import read_links
from tensorsg.data.mistakes import Watch
from tensorsg.data.sentences import pair_blocks
from tensorsg.data.text import InputError
from tensorsg.decoding.translator import Translator
from tensorsg.models.aligner.synthetic import generate
from tests.commands import ROOT, run
from tests.mutations import damaged

ALIGN = ["align", "--fast", "--model", str(ROOT / "tests/fixtures/aligner-v1")]
TRANSLATE = ["translate", "--model", str(ROOT / "tests/fixtures/hiero-v1")]
SOURCE, TARGET = (" ".join(side) for side in generate(1)[0][:2])
PAIR = f"{SOURCE} ||| {TARGET}\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def links():
    found = run([*ALIGN, "-"], input=PAIR).stdout
    assert set(found.split()) & {f"{i}-{p}" for i, p in generate(1)[0][2]}
    return found


def conllu(line):
    rows = (f"{k}\t{word}" + "\t_" * 8 + "\n" for k, word in enumerate(line.split(), 1))
    return f"# text = {line}\n{''.join(rows)}\n"


def write(name, content):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


FORMS = {
    "bars": lambda pairs: [write("b", "".join(f"{e} ||| {f}\n" for e, f in pairs))],
    "numbered tabs": lambda pairs: [
        write("b", "".join(f"{k}\t{e}\t{f}\n" for k, (e, f) in enumerate(pairs)))
    ],
    "numbered sides": lambda pairs: [
        write(name, "".join(f"{k:6}\t{x}\n" for k, x in enumerate(side, 1)))
        for name, side in zip("ef", zip(*pairs, strict=True), strict=True)
    ],
    "CoNLL-U": lambda pairs: [
        write(name, gzip.compress("".join(map(conllu, side)).encode()))
        for name, side in zip("ef", zip(*pairs, strict=True), strict=True)
    ],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_command_takes_every_form(form, links):
    files = FORMS[form]([(SOURCE, TARGET)] * 2)
    assert run([*ALIGN, *files]).stdout == links * 2
    pairs = [("uno dos", "two one"), ("uno", "one"), ("dos", "two")] * 5
    files = FORMS[form](pairs)
    run(["align", "--fast", *files, "-o", "found.xz"])
    assert read_links("found.xz").to_lists() == Aligner.train(pairs, fast=True).align(pairs)
    write("links", "0-1 1-0\n0-0\n0-0\n" * 5)
    run(["train", "--train", *files, "hiero", "--links", "links", "-o", "m"])
    assert run(["translate", "--model", "m", files[0]]).stdout == "two one\none\ntwo\n" * 5


@pytest.mark.parametrize("recipe", ["hiero", "phrase"])
@pytest.mark.parametrize(("trained", "given"), [("NFC", "NFD"), ("NFD", "NFC")])
def test_accents_match_either_way_and_are_written_as_they_came(recipe, trained, given):
    spelled = unicodedata.normalize
    write("b", spelled(trained, "été ||| léto\n") + spelled(given, "été ||| léto\n"))
    write("links", "0-0\n0-0\n")
    run(f"train {recipe} --train b --links links -o m")
    found = run("translate --model m", input=spelled(given, "été\nñu\n")).stdout
    assert found == spelled(trained, "léto\n") + spelled(given, "ñu\n")


@contextmanager
def conversation(monkeypatch, arguments):
    """Runs a command on two pipes, and gives a function from its input to its next line."""
    (given, sent), (received, written) = os.pipe(), os.pipe()
    lines = queue.Queue()
    with open(given) as stdin, open(written, "w") as stdout, open(received) as replies:
        monkeypatch.setattr(sys, "stdin", stdin)
        monkeypatch.setattr(sys, "stdout", stdout)
        options = {"standalone_mode": False}
        command = threading.Thread(target=main, args=[arguments], kwargs=options, daemon=True)
        reader = threading.Thread(target=lambda: list(map(lines.put, replies)), daemon=True)
        command.start()
        reader.start()

        def ask(data):
            os.write(sent, data if isinstance(data, bytes) else data.encode())
            return lines.get(timeout=300)

        try:
            yield ask
        finally:
            os.close(sent)
            command.join()
            stdout.close()
            reader.join()
    assert lines.empty()


def test_align_answers_each_line_before_it_reads_the_next(capsys, monkeypatch, links):
    with conversation(monkeypatch, [*ALIGN, "-"]) as ask:
        assert [ask("\n"), ask("no separator\n"), ask(PAIR)] == ["\n", "\n", links]
        assert [ask(b"\xe9 ||| a\n"), ask("a " * 1001 + "||| b\n")] == ["\n", "\n"]
        assert [ask(PAIR + PAIR[:5]), ask(PAIR[5:])] == [links, links]
    found = [x.split(":")[1] for x in capsys.readouterr().err.splitlines()]
    assert found == [f" standard input, line {k}" for k in (2, 4, 5)]


@pytest.mark.parametrize("form", [lambda x: f"{x}\n", lambda x: f"7\t{x}\r\n", conllu])
def test_translate_answers_each_sentence_before_it_reads_the_next(monkeypatch, form):
    with conversation(monkeypatch, TRANSLATE) as ask:
        assert [ask(form("inu no me")), ask(form("#neko"))] == ["eye of dog\n", "#neko\n"]


def test_a_file_is_not_held_whole(monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 256)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(source := io.BytesIO(b"a\n" * 100_000)))
    monkeypatch.setattr(serving, "_LARGEST_BATCH", 1000)
    monkeypatch.setattr(serving, "is_live", lambda _: False)
    ahead = []

    def answer(lines, numbers):
        ahead.append(source.tell() // 2 - numbers[0])
        return (f"{k}\n" for k in numbers)

    serving.Server(["-"]).run(text.read_blocks("-"), answer, "out")
    assert Path("out").read_text().split() == [str(k + 1) for k in range(100_000)]
    assert max(ahead) < 1200


def test_impossible_lines_of_a_file_cost_themselves_alone(links):
    lines = [PAIR, "none\n", PAIR, "a ||| " + "b " * 1001 + "\n", PAIR, "a \0 ||| b\n"] * 3
    result = run([*ALIGN, write("b", "".join(lines).replace("\0", "", 2))])
    assert result.stdout.splitlines()[::2] == [links.strip()] * 9
    assert "b, line 4: 1,001 words" in result.stderr and "7 of 18 lines" in result.stderr
    records = map(json.loads, run([*ALIGN, "b", "--format=json"]).stdout.splitlines()[:4])
    assert [x["tree"] is None for x in records] == [False, True, False, True]
    broken = conllu("inu") + conllu("inu no").replace("2\t", "3\t") + conllu("neko")
    result = run([*TRANSLATE, write("c", broken)])
    assert result.stdout == "dog\n\ncat\n" and "c, line 6: expected word 2" in result.stderr


def test_a_line_that_exhausts_the_memory_is_found(monkeypatch):
    translate = Translator._translate

    def fragile(self, batch, k):
        if ["huge"] in batch:
            raise MemoryError("the chart needs 90 GB")
        return translate(self, batch, k)

    monkeypatch.setattr(Translator, "_translate", fragile)
    result = run(TRANSLATE, input="inu\nneko\nme\nhuge\ninu\n")
    assert result.stdout == "dog\ncat\neye\n\ndog\n" and "line 4: out of memory" in result.stderr


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (["a,b\nc,d\n\n"], "line 1: no '|||' or tab"),
        (["é ||| a\nb ||| c\nñ ||| d\n".encode("cp1252")], "line 1: byte 0xe9"),
        (["a\nb\n", "a\n"], "line 2: nothing matches"),
    ],
)
def test_input_that_is_wrong_as_a_whole_is_an_error(contents, message):
    result = run([*ALIGN, *map(write, "ef", contents)], 1)
    assert message in result.stderr and not result.stdout
    if len(contents) == 1:
        assert message in run([*ALIGN, "-"], 1, input=contents[0].rstrip()).stderr


@pytest.mark.parametrize("command", ["align --fast - -q", "--quiet align --fast -"])
def test_quiet_keeps_warnings_and_ends_with_its_command(monkeypatch, command):
    monkeypatch.delenv("TENSORSG_QUIET")
    lines = "Yes, sir. ||| Ja, Herr.\n"
    quiet, loud = (run(x, input=lines).stderr for x in (command, "align --fast -"))
    assert quiet.startswith("Warning") and quiet.count("\n") == 1
    assert loud.startswith(quiet) and "aligning: 100%" in loud and "\r" not in loud


def test_every_command_has_quiet():
    for name in [*main.list_commands(None), "score aer", "score bleu"]:
        assert "--quiet" in run(f"{name} --help").stdout


@pytest.mark.filterwarnings("ignore::tensorsg.data.text.InputWarning")
@pytest.mark.parametrize("paths", [["b"], ["b", "b"]])
def test_damaged_input_is_served_as_it_is_read_or_else_named(paths):
    def read(serving):
        try:
            return list(chain(*Watch(paths).over(pair_blocks(paths, serving=serving))))
        except InputError as error:
            return [error]

    samples = [
        "1\ta, b\té\n2\tc\t猫\n",
        "1 ||| a ||| b\n",
        "<s snum=1> a </s>\n",
        conllu("a b") * 2,
    ]
    for data in damaged(samples, 300):
        write("b", data)
        strict, served = read(False), read(True)
        faults = [str(x) for x in strict + served if isinstance(x, InputError)]
        assert all(x.startswith("b") for x in faults) and (faults or served == strict)
