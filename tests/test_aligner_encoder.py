"""The aligner with a pretrained encoder, which is a tiny one that the tests build."""

import json
import shutil
import sys

import numpy as np
import pytest
import torch
from click.testing import CliRunner

from recipes.neural_itg import train as recipe
from tensorsg import Aligner
from tensorsg.data.saved import load_model, save_model
from tensorsg.data.text import InputError
from tensorsg.models.aligner.encoder import Encoder, Identity
from tensorsg.models.aligner.lexicon import Chunk
from tensorsg.models.aligner.model import LOWEST_THRESHOLD, own_thresholds
from tensorsg.models.aligner.pairs import as_bitext
from tensorsg.models.aligner.similarity import compare
from tensorsg.models.aligner.synthetic import generate
from tests import encoders
from tests.commands import python
from tests.test_aligner import CPU, FIXTURE, TRAINING, UNSEEN, error, run, text, written


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return encoders.build(tmp_path_factory.mktemp("encoder"))


@pytest.fixture(scope="module")
def alone(tiny):
    return Aligner.train([], encoder=tiny, hardware=CPU)


def posteriors(aligner, examples):
    return np.concatenate([x.posteriors.ravel() for x in aligner.analyse(text(examples))])


def test_it_needs_no_corpus_and_beats_a_small_one(alone, tiny):
    small = text(TRAINING[:20])
    assert error(alone, UNSEEN) < 0.1 < error(Aligner.train(small, hardware=CPU), UNSEEN)
    assert error(Aligner.train(small, encoder=tiny, hardware=CPU), UNSEEN) < 0.1
    one = Aligner.train(text(UNSEEN[:1]), encoder=tiny, hardware=CPU)
    np.testing.assert_array_equal(posteriors(one, UNSEEN[:1]), posteriors(alone, UNSEEN[:1]))


def test_neither_company_nor_the_order_of_the_sides_matters(alone):
    pairs = [*text(UNSEEN[:8]), ([], ["a"]), (["cat"], ["cat"])]
    for (e, f), found in zip(pairs, alone.analyse(pairs, trees=True), strict=True):
        np.testing.assert_allclose(next(alone.analyse([(e, f)])).posteriors, found[1], atol=1e-4)
        assert (found.tree.src, found.tree.tgt) == ((0, len(e)), (0, len(f)))
    # Longer pairs are pruned, and ties between cuts fall differently.
    for e, f in (x for x in pairs if max(map(len, x)) <= 11):
        straight, turned = alone.analyse([(e, f), (f, e)])
        np.testing.assert_allclose(turned.posteriors.T, straight.posteriors, atol=1e-4)
    assert found.links == [(0, 0)] and alone.align([]) == []


def test_words_that_are_dropped_shattered_or_special_keep_their_places(alone, tiny):
    odd = ["\u200b", "qx" * 40, "[SEP]", "\ud800"]
    (states,) = Encoder(Identity(str(tiny)))([odd])
    assert torch.bincount(states.words + 1).tolist() == [2, 1, 24, 5, 1]
    e, f, links = generate(1)[0]
    (found,) = alone.align([([*e[:2], *odd, *e[2:]], f)])
    assert {(i + 4 * (i >= 2), p) for i, p in links} <= set(found)


def test_a_sentence_past_the_positions_is_read_in_windows(alone, tiny):
    encoder = Encoder(Identity(str(tiny), 1))
    words = {e[i]: f[p] for e, f, links in TRAINING for i, p in links if len(f[p]) == 4}
    source, size = list(words), encoder.window
    assert len(source) > 2 * encoders.POSITIONS - 10
    whole, first, last = encoder([source, source[:size], source[-size:]])
    assert whole.words.tolist() == [-1, *range(len(source)), -1]
    torch.testing.assert_close(whole.vectors[:10], first.vectors[:10])
    torch.testing.assert_close(whole.vectors[-10:], last.vectors[-10:])
    target = [words[x] for x in source[40:] + source[:40]]
    expected = [(i, (i - 40) % len(source)) for i in range(len(source))]
    assert error(alone, [(source, target, expected)]) < 0.03


def test_similarities_ignore_an_encoders_scale_and_offset(tiny):
    e, f, _ = UNSEEN[0]
    states, offset = Encoder(Identity(str(tiny)))([e, f]), 30 * torch.randn(64)
    moved = [x._replace(vectors=7 * x.vectors + offset) for x in states]
    expected = compare(*states, len(e), len(f))
    torch.testing.assert_close(compare(*moved, len(e), len(f)), expected, atol=1e-3, rtol=0)


def test_each_pair_keeps_the_links_with_the_best_expected_f_measure():
    chunk = Chunk.of(as_bitext([("a b c", "x y z"), ("", "x"), ("a b", "x y z w v")] * 20))
    values = np.random.default_rng(0).random(chunk.cells[-1]) ** 3
    kept = values > own_thresholds(chunk, values)
    for k in np.flatnonzero(np.diff(chunk.cells)):
        ranked = np.sort(chunk.matrix(values, k).ravel())[::-1]
        measures = ranked.cumsum() / (np.arange(len(ranked)) + 1 + ranked.sum())
        best = min(measures.argmax() + 1, (ranked > LOWEST_THRESHOLD).sum())
        assert chunk.matrix(kept, k).sum() == best


def test_labels_tune_the_encoder_and_a_saved_model_holds_it(alone, tiny, tmp_path):
    def without_articles(examples):
        return [(e, f, [x for x in y if e[x[0]] not in ("a", "the")]) for e, f, y in examples]

    taught = Aligner.train([], labelled=without_articles(TRAINING[:90]), encoder=tiny, hardware=CPU)
    assert error(taught, without_articles(UNSEEN)) < 0.05 < error(alone, without_articles(UNSEEN))
    taught.save(tmp_path)
    config, arrays = load_model(tmp_path, "aligner", 2)
    assert (config["encoder"]["name"], config["encoder"]["layer"]) == (str(tiny), 2)
    assert arrays["adapters.1"].any()
    expected = posteriors(taught, UNSEEN)
    np.testing.assert_allclose(posteriors(Aligner.load(tmp_path), UNSEEN), expected, atol=1e-6)
    save_model(tmp_path, "aligner", 2, config, arrays | {"adapters.1": arrays["adapters.1"][1:]})
    with pytest.raises(InputError, match="damaged"):
        Aligner.load(tmp_path)


def test_the_command_saves_a_model_that_follows_its_own_encoder_alone(tiny, tmp_path):
    path, model = written(tmp_path / "text", TRAINING[:25]), tmp_path / "model"
    first = shutil.copytree(tiny, tmp_path / "first")
    trained = run("align", path, "--encoder", first, "--layer=1", "--fine-tune", "--save", model)
    assert all(trained.stdout.splitlines()) and "Warning" not in trained.stderr
    assert load_model(model, "aligner", 2)[1]["adapters.1"].any()
    assert run("align", path, "--model", model).stdout == trained.stdout
    moved = first.rename(tmp_path / "moved")
    assert "cannot load the encoder" in run("align", path, "--model", model).stderr
    assert run("align", path, "--model", model, "--encoder", moved).stdout == trained.stdout
    other = encoders.build(tmp_path / "other", seed=1)
    assert "not the one" in run("align", path, "--model", model, "--encoder", other).stderr
    assert run("align", path, "--model", model, "--fast").stdout.count("\n") == 25


def test_a_model_from_the_hubs_cache_keeps_to_its_revision(tiny, tmp_path, monkeypatch):
    def publish(source, commit):
        shutil.copytree(source, tmp_path / "models--made--tiny" / "snapshots" / commit)
        (tmp_path / "models--made--tiny" / "refs").mkdir(exist_ok=True)
        (tmp_path / "models--made--tiny" / "refs" / "main").write_text(commit)

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    publish(tiny, "a" * 40)
    aligner = Aligner.train([], encoder="made/tiny", hardware=CPU)
    aligner.save(tmp_path / "model")
    assert load_model(tmp_path / "model", "aligner", 2)[0]["encoder"]["revision"] == "a" * 40
    publish(encoders.build(tmp_path / "other", seed=1), "b" * 40)
    assert Aligner.load(tmp_path / "model").align(text(UNSEEN)) == aligner.align(text(UNSEEN))


def test_mistakes_get_messages_and_no_code_is_run(tiny, tmp_path, monkeypatch):
    def changed(name, **config):
        directory = shutil.copytree(tiny, tmp_path / name)
        config = json.loads((tiny / "config.json").read_text()) | config
        (directory / "config.json").write_text(json.dumps(config))
        return directory

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    path = written(tmp_path / "text", TRAINING[:2])
    remote = changed("remote", model_type="own", auto_map={"AutoConfig": "own.Config"})
    (remote / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    (changed("mute") / "vocab.txt").unlink()
    for arguments, message in [
        (["--encoder", "no/such-model"], "needs a network"),
        (["--encoder", tmp_path], "cannot load the encoder"),
        (["--encoder", remote], "never runs"),
        (["--encoder", tmp_path / "mute"], "cannot load the encoder"),
        (["--encoder", changed("deeper", num_hidden_layers=9)], "lacks weights"),
        (["--encoder", tiny, "--layer=4"], "layers 1 to 3"),
        (["--encoder", tiny, "--fast"], "leaves out"),
        (["--encoder", tiny, "--model", FIXTURE], "has no encoder"),
        (["--fine-tune"], "need --encoder"),
    ]:
        result = run("align", path, *arguments)
        assert result.exit_code and message in result.stderr and not result.stdout, arguments
    assert not (tmp_path / "ran").exists()
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert "tensorsg[encoders]" in run("align", path, "--encoder", tiny).stderr
    assert run("align", path).exit_code == 0


def test_the_recipe_improves_and_two_processes_match_one(tiny, tmp_path):
    """One step has a single pair, so one process has none."""
    long = [x * 6 for x in TRAINING[0][:2]]
    gold = [(e, f, links[1:]) for e, f, links in [*TRAINING[:20], (*long, TRAINING[0][2])]]
    test = written(tmp_path / "test", [(e, f, links[1:]) for e, f, links in UNSEEN[:10]])
    flags = [test, "--labelled", written(tmp_path / "gold", gold), "--encoder", tiny]
    flags = [*map(str, flags), "--accelerator=cpu", "--save"]
    one = CliRunner().invoke(recipe.main, [*flags, f"{tmp_path}/one"], catch_exceptions=False)
    before, after = (float(line.split()[-1]) for line in one.stdout.splitlines())
    assert after < before
    python("-m", recipe.__name__, *flags, tmp_path / "two", "--devices=2")
    found = [posteriors(Aligner.load(tmp_path / name), UNSEEN) for name in ("one", "two")]
    np.testing.assert_allclose(*found, atol=0.01)
