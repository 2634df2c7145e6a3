"""`tensorsg train` and `tensorsg translate`, from text to translations."""

import re
from pathlib import Path

import numpy as np
import pytest

from tensorsg.data.links import write_links
from tensorsg.decoding.arpa import write_arpa
from tensorsg.decoding.translator import Translator
from tensorsg.decoding.tuning import Tuned
from tensorsg.grammar.cdec import write_grammar
from tensorsg.models import pipeline
from tensorsg.models.em_scfg import RuleEM
from tests.commands import python, run
from tests.scfg import toy_corpus

ROOT = Path(__file__).parents[1]
TRAIN = "--train train.f train.e --links links --config config.yaml -o model"
DEV = "--dev dev.f dev.e"
QUICK = "search: {pop_limit: 10}\ntuning: {rounds: 2, k_best: 10}\n"


def write_corpus(name, size, seed):
    bitext, links = toy_corpus(size, seed)
    for suffix, text in [("f", bitext.source), ("e", bitext.target)]:
        lines = [" ".join(text.sentence(k)) + "\n" for k in range(size)]
        Path(f"{name}.{suffix}").write_text("".join(lines))
    if name == "train":
        with open("links", "w") as file:
            write_links(links, file)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_corpus("train", 80, 0)
    write_corpus("dev", 12, 1)
    write_corpus("test", 20, 2)
    Path("config.yaml").write_text(QUICK)


def kept(command):
    return re.findall(r"(\S+): kept from", run(command).stderr)


def bleu_of_model():
    run("translate --model model test.f -o out")
    return float(re.search(r"[\d.]+", run("score bleu out test.e").stdout)[0])


def test_tuning_repairs_bad_weights_and_translate_keeps_every_line():
    Path("config.yaml").write_text("search: {pop_limit: 20}\nweights: {WordPenalty: 0, Glue: 9}\n")
    assert "skipped" in run(f"train hiero {TRAIN}").stderr
    before = bleu_of_model()
    run(f"train hiero {TRAIN} {DEV} --dev-reference dev.e")
    assert Translator.load("model").notes["dev_bleu"] > 90 and bleu_of_model() > before + 50

    lines = "\nCAT DOG SEES .\r\n\n||| $x$"
    assert run("translate --model model", input=lines).stdout == "\ncat sees dog .\n\n||| $x$\n"
    k_best = run("translate --model model --k-best 3 --pop-limit 50", input=lines).stdout
    rows = [line.split(" ||| ") for line in k_best.splitlines()]
    assert [row[0] for row in rows] == list("011123") and rows[1][1] == "cat sees dog ."
    weights = Translator.load("model").weights
    for _, _, features, score in rows:
        total = sum(weights[k] * float(x) for k, x in (x.split("=") for x in features.split()))
        assert total == pytest.approx(float(score), abs=1e-4)


def test_a_killed_run_resumes_and_changes_redo_what_they_touch(monkeypatch):
    def kill(*_):
        raise KeyboardInterrupt

    command = f"train hiero {TRAIN} {DEV}"
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "tune", kill)
        run(command, 130)
    assert kept(command) == ["language-model", "grammar"]
    assert kept(command) == ["language-model", "grammar", "tuning"]
    next(Path("model/stages/grammar").glob("*.safetensors")).write_bytes(b"cut short")
    assert kept(command) == ["language-model", "tuning"]
    for name, old, new, unchanged in [
        ("config.yaml", "pop_limit: 10", "pop_limit: 11", ["language-model", "grammar"]),
        ("config.yaml", "rounds: 2", "rounds: 1", ["language-model", "grammar"]),
        ("config.yaml", "search", "language_model: {order: 2}\nsearch", ["grammar"]),
        ("config.yaml", "search", "extraction: {max_symbols: 3}\nsearch", ["language-model"]),
        ("dev.e", "cat", "owl", ["language-model", "grammar"]),
        ("links", "0-0 ", "", ["language-model"]),
        ("train.f", "CAT", "CATS", ["language-model"]),
        ("train.e", "cat", "dog", []),
    ]:
        Path(name).write_text(Path(name).read_text().replace(old, new, 1))
        assert kept(command) == unchanged, new


def test_a_grammar_and_a_language_model_from_files():
    run(f"train hiero {TRAIN}")
    system, expected = Translator.load("model"), run("translate --model model test.f").stdout
    write_grammar(system.grammar, "rules.gz")
    write_arpa(system.language_model, "lm")
    Path("config.yaml").write_text(QUICK + "grammar: rules.gz\nlanguage_model: {arpa: lm}\n")
    command = "train hiero --train dev.f dev.e --config config.yaml -o other"
    run(command)
    assert run("translate --model other test.f").stdout == expected
    Path("rules.gz").write_text("[X] ||| a ||| é\n", "cp1252")
    run(command + " --encoding cp1252")
    assert run("translate --model other", input="a\n").stdout == "é\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("config.yaml", "tuning: {round: 1}", "config.yaml: .*round"),
        ("config.yaml", "search: {pop_limit: 0}", "config.yaml: .*must be positive"),
        ("config.yaml", "search: {pop_limit: many}", "config.yaml: .*pop_limit"),
        ("config.yaml", "a: 1\n  b: 2", "config.yaml, line 2: not YAML"),
        ("config.yaml", "weights: {Gleu: 1}", "no feature 'Gleu'"),
        ("config.yaml", "grammar: train.f", "train.f, line 1: expected"),
        ("config.yaml", "language_model: {arpa: nothing}", "cannot read nothing"),
        ("dev.e", "one line\n", "dev.f, line 2"),
        ("links", "0-0\n", "train.f, line 2"),
        ("links", "0-99\n" * 80, "links, line 1"),
        ("links", "1-1\n" * 80, "must count from 0"),
        ("links", "\n" * 80, "no rules"),
    ],
    ids=lambda x: x[:12],
)
def test_bad_input_is_named_and_leaves_no_model(name, content, message):
    Path(name).write_text(content)
    assert re.search(message, run(f"train hiero {TRAIN} {DEV}", 1).stderr, re.DOTALL)
    assert "Error" in run("translate --model model test.f", 1).stderr


def test_em_resumes_after_a_kill_and_saves_the_best_iteration_on_dev(monkeypatch):
    scores, maximise = iter([10.0, 12.0, 14.0, 11.0, 9.0]), RuleEM.maximise
    monkeypatch.setattr(pipeline, "tune", lambda _, __, weights, *___: Tuned(weights, next(scores)))

    def killed_in_the_second(module, counts):
        if len(module.history) == 2:
            raise MemoryError
        maximise(module, counts)

    Path("config.yaml").write_text("em: {iterations: 3}")
    command = f"train em-scfg {TRAIN} {DEV}"
    with monkeypatch.context() as patch:
        patch.setattr(RuleEM, "maximise", killed_in_the_second)
        assert "0 of 80 pairs unreachable" in run(command, 1).stderr
    assert kept(command) == ["language-model", "grammar", "em-1"]
    chosen = Translator.load("model")
    assert (chosen.notes["iteration"], chosen.notes["dev_bleu"]) == (2, 14)

    Path("config.yaml").write_text("em: {iterations: 2}")
    run(f"train em-scfg {TRAIN} -o two")
    assert np.array_equal(chosen.grammar.features, Translator.load("two").grammar.features)

    Path("config.yaml").write_text("em: {iterations: 1, prior: 1}")
    assert kept(command) == ["language-model", "grammar", "tuning"]
    baseline = Translator.load("model")
    assert baseline.notes["iteration"] == 0
    changed = (chosen.grammar.features != baseline.grammar.features).any(1)
    assert changed.any() and chosen.grammar.arity[changed].all()


def test_em_in_two_processes_matches_one():
    # Empty lines stretch the pairs over three blocks, so one process idles in the last step.
    for file in map(Path, ["train.f", "train.e", "links"]):
        file.write_text(file.read_text().replace("\n", "\n" * 30))
    settings = "em: {iterations: 2, memory_mb: 0, floor: 1e-9}\n"
    Path("config.yaml").write_text(settings)
    command = f"train em-scfg --accelerator cpu {TRAIN}"
    run(command)
    result = python("-m", "tensorsg", *f"{command}-two --devices 2".split())
    assert result.stderr.count("2,320 of 2,400 pairs unreachable") == 2
    one, two = Translator.load("model"), Translator.load("model-two")
    np.testing.assert_allclose(two.grammar.features, one.grammar.features, atol=1e-5)
    assert one.notes["iteration"] == two.notes["iteration"] == 2


def test_without_links_the_text_is_aligned_once():
    Path("config.yaml").write_text("fast_alignment: true")
    command = f"train hiero {TRAIN.replace('--links links', '')}"
    run(command)
    assert bleu_of_model() > 60
    assert kept(command) == ["language-model", "links", "grammar"]


def test_no_command_destroys_a_model_of_another_kind():
    Path("config.yaml").write_text("search:\ntuning:\n")  # empty sections keep their defaults
    run(f"train hiero {TRAIN}")
    before = run("translate --model model test.f").stdout
    assert "would destroy" in run("align train.f train.e --fast --save model", 1).stderr
    assert "saved model" in run("translate --model model test.f -o model/tensorsg.json", 1).stderr
    assert run("translate --model model test.f").stdout == before
    run("align train.f train.e --fast --save aligner")
    refusal = run(f"train hiero {TRAIN.replace('-o model', '-o aligner')}", 1).stderr
    assert "would destroy" in refusal and not Path("aligner/stages").exists()


def test_a_grammar_of_costs_prefers_the_cheaper_rule():
    rules = [f"[X] ||| w ||| {e} ||| EgivenF={x} FgivenE={x}\n" for e, x in (("no", 1), ("ok", 0))]
    Path("rules").write_text("".join(rules))
    Path("config.yaml").write_text("grammar: rules\n")
    run(f"train hiero {TRAIN}")
    assert run("translate --model model", input="w\n").stdout == "ok\n"
    assert "above 0" in run(f"train em-scfg {TRAIN}", 1).stderr
