"""The aligner as its users meet it, on synthetic text."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from lightning.pytorch import LightningModule

from tensorsg import Aligner
from tensorsg.cli import main
from tensorsg.data.links import Links
from tensorsg.data.metrics import aer
from tensorsg.data.saved import load_model, save_model
from tensorsg.data.text import InputError
from tensorsg.models.aligner import estimation, itg, learning, self_training
from tensorsg.models.aligner.pairs import as_bitext
from tensorsg.models.aligner.synthetic import generate
from tensorsg.models.hardware import Hardware
from tensorsg.models.training import batch_loader, make_trainer
from tensorsg.structures.itg_alignment import ITGAlignment
from tests.commands import python

FIXTURE = Path(__file__).parent / "fixtures" / "aligner-v1"
"""What `Aligner.train` saved for `generate(60)` in format version 1. It must load for ever."""
CPU = Hardware("cpu")
TRAINING, UNSEEN = generate(150), generate(40, seed=1)


def text(examples):
    return [example[:2] for example in examples]


def error(aligner, examples):
    return aer(aligner.align_corpus(text(examples)), Links.from_lists(x[2] for x in examples)).aer


def written(path, examples):
    rows = ([*map(" ".join, x[:2]), " ".join(f"{i}-{p}" for i, p in x[2])] for x in examples)
    path.write_text("".join("\t".join(row) + "\n" for row in rows), encoding="utf-8")
    return path


def run(*arguments, stdin=None):
    return CliRunner().invoke(main, list(map(str, arguments)), stdin, catch_exceptions=False)


@pytest.fixture(scope="module")
def aligner():
    return Aligner.train(text(TRAINING), hardware=CPU)


def test_it_finds_known_links_and_the_itg_helps(aligner):
    fast = Aligner.train(text(TRAINING), fast=True)
    assert error(aligner, TRAINING) < error(fast, TRAINING) < 0.1
    assert error(aligner, UNSEEN) < 0.05


def test_a_corpus_larger_than_its_samples(monkeypatch):
    monkeypatch.setattr(estimation, "SAMPLE_CELLS", 5000)
    monkeypatch.setattr(self_training, "EM_CELLS", 2000)
    assert error(Aligner.train(text(TRAINING), hardware=CPU), TRAINING) < 0.05


def test_labels_teach_a_convention(aligner):
    def without_articles(examples):
        return [
            (e, f, [x for x in links if e[x[0]] not in ("a", "the")]) for e, f, links in examples
        ]

    labelled = without_articles(generate(30, seed=2))
    taught = Aligner.train(text(TRAINING), labelled=labelled, hardware=CPU)
    assert error(taught, without_articles(UNSEEN)) < 0.05 < error(aligner, without_articles(UNSEEN))


def test_a_pair_is_aligned_alike_alone_in_company_and_in_capitals(aligner):
    shouted = [[" ".join(side).upper() for side in pair] for pair in text(UNSEEN)]
    assert aligner.align(text(UNSEEN)) == [aligner.align([pair])[0] for pair in shouted]
    assert aligner.align([]) == [] and aligner.align([("", "")]) == [[]]


def test_posteriors_trees_and_scores(aligner):
    found = list(aligner.analyse(text(UNSEEN), trees=True))
    for (source, target, _), (links, posteriors, _, tree) in zip(UNSEEN, found, strict=True):
        assert (tree.src, tree.tgt) == ((0, len(source)), (0, len(target)))
        assert links == list(zip(*np.nonzero(posteriors > 0.35), strict=True))
    in_trees = Links.from_lists(x.tree.links() for x in found)
    assert aer(in_trees, Links.from_lists(x.links for x in found)).aer < 0.02
    mismatched = [(a[0], b[1]) for a, b in zip(UNSEEN, UNSEEN[::-1], strict=True)]
    wrong = np.array([x.score for x in aligner.analyse(mismatched)])
    assert np.mean(np.array([x.score for x in found])[:, None] > wrong) > 0.95


def test_long_pairs_are_aligned_and_longer_ones_refused(aligner):
    source, target, links = [], [], []
    for e, f, own in TRAINING:
        if len(source) + len(e) <= 1000:
            links += [(i + len(source), p + len(target)) for i, p in own]
            source, target = source + e, target + f
    assert len(source) > 990 and error(aligner, [(source, target, links)]) < 0.2
    lopsided = next(aligner.analyse([(source, target[:1])], trees=True))
    assert lopsided.tree.src == (0, len(source)) and np.isfinite(lopsided.posteriors).all()
    with pytest.raises(InputError, match="line 2 has a sentence of 1,001 words"):
        aligner.align([("a", "b"), ("a " * 1001, "b")])


def test_the_saved_fixture_still_aligns():
    aligner = Aligner.load(FIXTURE)
    assert error(aligner, generate(60)) < 0.1
    source, target, links = generate(1)[0]
    (found,) = aligner.align([(["Zanzibar", *source], ["Sansibar", *target])])
    assert found == [(0, 0)] + [(i + 1, p + 1) for i, p in links]


@pytest.mark.parametrize("flags", [[], ["--fast"]])
def test_the_command_keeps_lines_and_its_saved_model_repeats_them(tmp_path, flags):
    odd = [([], [], []), (["a"], [], []), (["(", "$x$", "a\u2028b"], ["<s>", "NULL", "[X]"], [])]
    long = (["cat"] * 120, ["dog"] * 5, [])
    path = written(tmp_path / "text", [*odd, long, *TRAINING[:30]])
    trained = run("align", path, "--save", tmp_path / "model", "--accelerator=cpu", *flags)
    lines = trained.stdout.splitlines()
    assert len(lines) == 34 and lines[:2] == ["", ""] and all(lines[4:])
    assert "Warning: 1 pair(s) have over 100 words" in trained.stderr
    assert run("align", path, "--model", tmp_path / "model").stdout == trained.stdout
    detailed = run("align", path, "--model", tmp_path / "model", "--format=json").stdout
    records = [json.loads(line) for line in detailed.splitlines()]
    assert [" ".join(f"{i}-{p}" for i, p in x["links"]) for x in records] == lines
    assert records[1] == {"links": [], "posteriors": [], "score": None, "tree": "a/ε"}
    assert "$x$" in records[2]["tree"] and "\\<s\\>" in records[2]["tree"]


@pytest.mark.parametrize(
    ("lines", "expected"), [("", ""), (" ||| \na ||| \n", "\n\n"), ("7 ||| 7", "0-0\n")]
)
def test_tiny_corpora(lines, expected):
    assert run("align", "-", "--accelerator=cpu", stdin=lines).stdout == expected


def test_mistakes_get_messages(tmp_path):
    good, bad = written(tmp_path / "good", TRAINING[:3]), tmp_path / "bad"
    bad.write_text("a ||| b\nc ||| d\nno separator\n")
    save_model(tmp_path / "other", "other", 1, {}, {})
    save_model(tmp_path / "newer", "aligner", 3, {}, {})
    for arguments, message in [
        ([bad], "line 3"),
        ([good, "--model", tmp_path / "other"], "does not align"),
        ([good, "--model", tmp_path / "newer"], "upgrade"),
        ([good, "--model", FIXTURE, "--save", tmp_path], "trains nothing"),
        ([good, "--fast", "--supervised", good], "leaves out"),
        ([good, "--save", good], "not a directory"),
    ]:
        result = run("align", *arguments)
        assert result.exit_code and message in result.stderr and not result.stdout
    with pytest.raises(InputError, match="list of"):
        Aligner.load(FIXTURE).align(("a b", "c d"))
    with pytest.raises(InputError, match="outside a pair"):
        Aligner.train([("a", "b")], labelled=[("a", "b", [(0, 3)])])


def test_dicts_are_pairs_and_other_things_are_refused(aligner):
    pairs = text(UNSEEN[:4])
    for row in (
        lambda k, e, f: dict([("en", e), ("xx", f)][:: -1 if k else 1]),
        lambda k, e, f: {"id": k, "translation": {"en": " ".join(e), "xx": " ".join(f)}},
        lambda k, e, f: {"target": f, "id": k, "source": e},
    ):
        assert aligner.align(row(k, *x) for k, x in enumerate(pairs)) == aligner.align(pairs)
    for wrong, message in [
        ("a b ||| c d", "not one str"),
        ({"en": ["a"], "xx": ["b"]}, "not one dict"),
        ([{"en": "a", "xx": "b", "yy": "c"}], "two keys"),
        ([{"en": "a", "xx": "b"}, {"en": "a", "yy": "b"}], "every dict needs"),
        ([{"a", "b"}], "list of"),
        ([("a", None)], "not None"),
        ([(b"a", "b")], "not b'a'"),
        ([([1, 2], [3])], "the token 1"),
    ]:
        with pytest.raises(InputError, match=message):
            aligner.align(wrong)
    with pytest.raises(InputError, match="labelled pairs are"):
        Aligner.train([("a", "b")], labelled=[("a", "b", "0-0")])


def test_the_large_batches_of_a_device_give_the_same_links(aligner, monkeypatch):
    expected = list(aligner.analyse(text(UNSEEN), trees=True))
    monkeypatch.setattr(itg.Engine, "is_wide", True)
    monkeypatch.setattr(itg, "free_memory", lambda _: 10**9)
    wide = Aligner.train(text(TRAINING), hardware=CPU)
    for one, other in zip(expected, wide.analyse(text(UNSEEN), trees=True), strict=True):
        np.testing.assert_allclose(other.posteriors, one.posteriors, atol=1e-4)
        assert other.tree == one.tree


def test_the_device_and_the_back_end_reach_every_chart(monkeypatch):
    seen = []

    def noted(links, backend, **scores):
        seen.append(backend)
        return ITGAlignment(links, backend=backend, **scores)

    monkeypatch.setattr(itg, "ITGAlignment", noted)
    examples = [("a b", "x y", [(0, 0), (1, 1)])]
    trained = Aligner.train(text(examples), labelled=examples, hardware=CPU, backend="cpu")
    for aligner in (trained, Aligner.load(FIXTURE, hardware=CPU, backend="cpu")):
        list(aligner.analyse(text(examples), trees=True))
    assert seen == ["cpu"] * (self_training.EM_EPOCHS + 2 * learning.CRF_EPOCHS + 4)
    if not torch.cuda.is_available():
        result = run("align", "-", "--model", FIXTURE, "--accelerator=cuda", stdin="a ||| b")
        assert result.exit_code == 1 and "finds 0 such device" in result.stderr


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_texts_and_links_are_lightning_batches(precision):
    bitext, seen = as_bitext(text(UNSEEN)), []
    links = Links.from_lists(x[2] for x in UNSEEN)

    class Reader(LightningModule):
        def configure_optimizers(self):
            return None

        def train_dataloader(self):
            return batch_loader([np.array([3, 1])], lambda k: (bitext.select(k), links.select(k)))

        def training_step(self, batch):
            pairs, gold = batch
            seen.append((pairs.source.sentence(0), pairs.target.sentence(0), gold.to_lists()[0]))

    make_trainer(CPU, progress=False, precision=precision).fit(Reader())
    assert seen == [tuple(UNSEEN[3])]


@pytest.mark.parametrize(("flag", "library"), [("--fast", "torch"), ("-q", "lightning")])
def test_one_process_imports_no_more_than_it_needs(tmp_path, flag, library):
    script = "import sys; from tensorsg.cli import main; main(standalone_mode=False); "
    script += f"sys.exit('{library}' in sys.modules)"
    command = [sys.executable, "-c", script, "align", written(tmp_path / "text", UNSEEN), flag]
    result = subprocess.run(command, capture_output=True, text=True, cwd=FIXTURE.parents[2])
    assert (result.returncode, result.stdout.count("\n")) == (0, len(UNSEEN)), result.stderr


def test_two_processes_match_one(tmp_path):
    """In the HMMs' EM, the ITG's EM and the CRF, with unequal shards and a batch of one piece."""
    labelled = written(tmp_path / "gold", [x for x in TRAINING if len(x[0]) < 11][:25])
    flags = [
        written(tmp_path / "text", TRAINING[:41]),
        "--supervised",
        labelled,
        "--accelerator=cpu",
    ]
    alone = run("align", *flags, "--save", tmp_path / "one")
    both = python("-m", "tensorsg", "align", *flags, "--devices=2", "--save=two", cwd=tmp_path)
    assert both.stdout == alone.stdout
    one, two = (load_model(tmp_path / name, "aligner", 1)[1] for name in ("one", "two"))
    for name in one:
        np.testing.assert_allclose(two[name], one[name], rtol=1e-3, atol=1e-4, err_msg=name)


def test_demo(tmp_path):
    result = run("demo", "-o", tmp_path / "new")
    assert "synthetic" in result.stdout and float(result.stdout.split("AER ")[1].split("%")[0]) < 5
    assert (tmp_path / "new" / "alignments.png").read_bytes().startswith(b"\x89PNG")
