"""The protocol that tests the papers' claims, on a toy corpus."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from recipes.claims import experiment, plan, run
from tensorsg.data.corpus import Text
from tensorsg.data.metrics import bleu
from tensorsg.decoding.pool import bleu_statistics
from tensorsg.models import qpdg, sccm


def test_the_page_shows_the_recorded_results():
    page = (run.HERE / "README.md").read_text("utf-8")
    assert run.tables(run.finished(run.HERE / "results.jsonl")) in page


def test_both_systems_of_a_comparison_get_the_same_model_search_and_tuning():
    configs = plan.systems()
    assert len({x[:2] for x in plan.PLAN}) == len(plan.PLAN)
    for comparison in plan.PLAN:
        names = [*comparison.candidates, *comparison.others, *filter(None, [comparison.baseline])]
        for part in ("language_model", "parsing", "search", "tuning", "fine_tuning"):
            found = [getattr(configs[x], part) for x in names if hasattr(configs[x], part)]
            assert all(x == found[0] for x in found), (comparison, part)


def counts(*runs, reference):
    texts = [Text.from_sentences(x.split() for x in lines) for lines in (*runs, reference)]
    return np.stack([bleu_statistics(x, np.arange(len(x)), texts[-1:]) for x in texts[:-1]])


def test_the_interval_covers_sentences_and_seeds():
    """With a share q of right sentences, and the rest all wrong, BLEU is 100 q."""
    right, wrong = "a b c d e", "v w x y z"
    reference = [right] * 400
    good, poor = ([right] * n + [wrong] * (400 - n) for n in (240, 200))
    better, worse = (counts(x, x, x, reference=reference) for x in (good, poor))
    found, low, high = experiment.gain(better, worse)
    assert found == pytest.approx(bleu(good, [reference]).score - bleu(poor, [reference]).score)
    margin = 1.96 * 100 * (0.1 * 0.9 / 400) ** 0.5  # of the share of sentences that differ
    assert (low, high) == pytest.approx((10 - margin, 10 + margin), abs=0.4)
    assert experiment.gain(better, better) == (0, 0, 0)
    found, low, _ = experiment.gain(counts(good, poor, poor, reference=reference), worse)
    assert found == pytest.approx(10 / 3) and low == 0  # one lucky seed proves nothing


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """'f1 no f2 f3 .' is 'e2 of e1 e3 .', and the last pairs have a word that training lacks."""
    words = np.random.default_rng(0).integers([0, 3, 6], [3, 6, 9], (40, 3))
    words[-2:, 2] = 9
    source = [f"f{a} no f{b} f{c} ." for a, b, c in words]
    target = [f"e{b} of e{a} e{c} ." for a, b, c in words]
    trees = [
        "".join(
            f"{k + 1}\t{word}\t_\tX\t_\t_\t{head}\tdep\t_\t_\n"
            for k, (word, head) in enumerate(zip(line.split(), (0, 1, 2, 1, 1), strict=True))
        )
        for line in target
    ]
    files = {"train.f": source, "train.en": target, "dev.f": source[:5], "dev.en": target[:5]}
    files |= {"train.en.conllu": trees, "links": ["0-2 1-1 2-0 3-3 4-4"] * 40}
    files["reverse"] = files["links"][:30]
    for name, lines in files.items():
        (tmp_path / name).write_text("\n".join(lines) + "\n")
    (tmp_path / "README.md").write_text("before\n<!-- tables -->\n\n<!-- end -->\nafter\n")

    def quick(config):
        if isinstance(config, qpdg.Config):
            config = plan.changed(config, classes=3, fine={"edges": 30}, fine_tuning={"rounds": 1})
        if isinstance(config, sccm.Config):
            config = plan.changed(config, sampler={"sweeps": 4}, fast_alignment=True)
        return plan.changed(config, tuning={"rounds": 1, "k_best": 5, "method": "mert"})

    configs = {name: quick(x) for name, x in plan.systems().items()}
    comparisons = [
        plan.Comparison("toy", "EM", "Hiero", ("EM, no glue",), ("VB, glue",)),
        plan.Comparison("toy", "UDSGI", None, ("UDSGI, recounted",)),
        plan.Comparison("toy", "QPDG", "second tuning alone", ("QPDG",)),
        plan.Comparison("toy", "SCCM", "GIZA++", ("SCCM",)),
    ]
    corpus = plan.Corpus(".", "f", slice(30), slice(30, None), ("links", "reverse"), seeds=2)
    for name, x in {"PLAN": comparisons, "CORPORA": {"toy": corpus}, "ALIGNMENT_ROWS": {}}.items():
        monkeypatch.setattr(plan, name, x)
    monkeypatch.setattr(plan, "systems", lambda: configs)
    monkeypatch.setattr(run, "HERE", tmp_path)
    arguments = ["--data", str(tmp_path), "--work", str(tmp_path / "work")]
    return lambda *more: CliRunner().invoke(run.main, [*arguments, *more], catch_exceptions=False)


def test_it_runs_what_is_missing_and_shows_what_is_finished(toy, tmp_path, monkeypatch):
    results, page = tmp_path / "results.jsonl", tmp_path / "README.md"
    assert toy("--only", "EM").exit_code == 0
    first = results.read_text()
    assert "| EM | toy | EM, no glue: " in page.read_text()
    assert "Not yet run on toy: QPDG; SCCM; UDSGI.\n<!-- end -->\nafter" in page.read_text()
    assert toy().exit_code == 0 and "Not yet" not in page.read_text()
    assert results.read_text().startswith(first)
    lines = [*map(json.loads, results.read_text().splitlines())]
    assert [x["row"] for x in lines] == ["EM", "UDSGI", "QPDG", "SCCM"]
    target = (tmp_path / "train.en").read_text().splitlines()[30:]
    perfect = bleu([x.replace("e9", "f9") for x in target], [target]).score
    assert lines[0]["baseline"]["test"] == pytest.approx([perfect] * 2, abs=1e-3)

    results.unlink()
    monkeypatch.setattr(experiment.Experiment, "tuned", None)  # every run is kept
    assert toy().exit_code == 0
    assert [*map(json.loads, results.read_text().splitlines())] == lines


def test_missing_and_mismatched_files_are_named(toy, tmp_path):
    trees = tmp_path / "train.en.conllu"
    trees.write_text(trees.read_text().replace("of", "off", 1))
    assert "does not have the words of train.en" in toy("--only", "QPDG").output
    trees.unlink()
    assert "has no train.en.conllu" in toy("--only", "QPDG").output
    assert "no comparison matches" in toy("--only", "DMV").output
    assert not (tmp_path / "results.jsonl").exists()
