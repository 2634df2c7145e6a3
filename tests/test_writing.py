"""Output files and saved models: whole or absent, whatever happens while they are written."""

import bz2
import errno
import gzip
import json
import lzma
import os
import subprocess
import sys

import numpy as np
import pytest

from tensorsg.data.saved import MANIFEST, check_model_directory, load_model, model_kind, save_model
from tensorsg.data.text import InputError, check_output, open_output
from tests.commands import run


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "out"
    path.write_text("earlier")
    with pytest.raises(KeyboardInterrupt), open_output(path) as file:
        file.write("half")
        file.flush()
        raise KeyboardInterrupt
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_output_keeps_links_and_permissions(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    with open_output(link) as file:
        file.write("猫\n")
    assert link.is_symlink() and real.read_bytes() == "猫\n".encode()
    assert real.stat().st_mode & 0o777 == 0o600


def test_compressed_output_and_output_to_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    packers = {"out.gz": gzip, "out.bz2": bz2, "OUT.XZ": lzma}
    for name in (*packers, "pipe"):
        with open_output(tmp_path / name) as file:
            file.write("é\n")
    for name, packer in packers.items():
        assert packer.decompress((tmp_path / name).read_bytes()) == b"\xc3\xa9\n"
    assert os.read(reader, 9) == b"\xc3\xa9\n"
    os.close(reader)


def test_standard_output_is_utf8_and_is_appended_to(tmp_path):
    script = (
        "from tensorsg.data.text import open_output\n"
        "for path in (None, '/dev/stdout'):\n"
        "    with open_output(path) as file: file.write('\\xe9\\n')"
    )
    log, env = tmp_path / "log", os.environ | {"PYTHONIOENCODING": "ascii"}
    log.write_text("earlier\n")
    with log.open("a") as file:
        subprocess.run([sys.executable, "-c", script], stdout=file, env=env, check=True)
    assert log.read_bytes() == "earlier\né\né\n".encode()


def test_unwritable_places_are_found_beforehand(tmp_path):
    (tmp_path / "file").touch()
    for path, cause in [(tmp_path, "names a directory"), (tmp_path / "a/b", "no directory")]:
        with pytest.raises(InputError, match=cause):
            check_output(path)
    with pytest.raises(InputError, match="file is not a directory"):
        check_model_directory(tmp_path / "file/model")
    check_output(tmp_path / "new")
    check_model_directory(tmp_path / "new/model")
    assert os.listdir(tmp_path) == ["file"]


def save(directory, value):
    save_model(directory, "toy", 2, {"value": value}, {"x": np.full(1000, value)})


def loaded(directory):
    config, arrays = load_model(directory, "toy", 2)
    assert (arrays["x"] == config["value"]).all()
    return config["value"]


def test_a_model_round_trips(tmp_path):
    config = {"words": ["(", "[X]", "|", "<s>", "NULL", "$x$", "a\u2028b", "猫"]}
    grid = np.arange(12, dtype=np.float32).reshape(3, 4)
    arrays = {"transposed": grid.T, "empty": np.zeros((0, 2), np.int32), "scalar": np.array(True)}
    save_model(tmp_path / "a/b", "toy", 1, config, arrays)
    found_config, found = load_model(tmp_path / "a/b", "toy", 1)
    assert found_config == config and model_kind(tmp_path / "a/b") == "toy"
    for name, x in arrays.items():
        np.testing.assert_array_equal(found[name], x, strict=True)
        assert found[name].flags.writeable


def test_saving_again_removes_only_the_earlier_model(tmp_path):
    others = {"notes.txt", "model.json", "model.safetensors"}
    for name in others:
        (tmp_path / name).write_text("mine")
    for value in (1, 2, 2):
        save(tmp_path, value)
    assert loaded(tmp_path) == 2 and len(os.listdir(tmp_path)) == len(others) + 2
    assert all((tmp_path / name).read_text() == "mine" for name in others)


@pytest.mark.parametrize("step", [0, 1])
def test_a_full_disk_leaves_the_earlier_model(tmp_path, monkeypatch, step):
    save(tmp_path, 1)
    before, calls = set(os.listdir(tmp_path)), iter(range(2))

    def fsync(descriptor):
        if next(calls) == step:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match=r"No space.*tensorsg"):
        save(tmp_path, 2)
    assert loaded(tmp_path) == 1 and set(os.listdir(tmp_path)) == before


@pytest.mark.parametrize("step", [0, 1])
def test_a_kill_leaves_the_earlier_model(tmp_path, step):
    save(tmp_path, 1)
    script = (
        "import os, sys, numpy; from tensorsg.data.saved import save_model\n"
        f"calls = iter(range(2)); os.fsync = lambda _: next(calls) == {step} and os._exit(9)\n"
        "save_model(sys.argv[1], 'toy', 2, {'value': 2}, {'x': numpy.full(3, 2)})"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == 9
    assert loaded(tmp_path) == 1
    save(tmp_path, 3)
    assert loaded(tmp_path) == 3 and len(list(tmp_path.glob("*.safetensors"))) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "format version 3.*upgrade"),
        ({"version": 3, "arrays": ["a later layout"]}, "format version 3.*upgrade"),
        ({"version": 1}, "damaged.*version 1 is unknown"),
        ({"config": {"value": 2}}, "damaged.*tensorsg.json was changed"),
        ({"kind": "other"}, "kind 'other'"),
        ({"config": None}, "damaged.*'config'"),
        ({"arrays": "../elsewhere"}, "damaged.*'arrays'"),
        ({"arrays": "tensorsg-00000000.safetensors"}, "damaged.*missing"),
    ],
)
def test_a_manifest_that_does_not_fit(tmp_path, change, message):
    save(tmp_path, 1)
    manifest = tmp_path / MANIFEST
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    with pytest.raises(InputError, match=message):
        loaded(tmp_path)


def test_a_manifest_may_be_formatted_anew(tmp_path):
    save(tmp_path, 1)
    manifest = json.loads((tmp_path / MANIFEST).read_text())
    (tmp_path / MANIFEST).write_text(json.dumps(manifest, indent=2, sort_keys=True), "utf-16")
    assert loaded(tmp_path) == 1


def test_an_earlier_version_is_upgraded_step_by_step(tmp_path):
    save(tmp_path, 1)
    upgrades = {
        1: lambda config, arrays: pytest.fail("the model is already past this version"),
        2: lambda config, arrays: ({"value": config["value"] + 1}, arrays),
        3: lambda config, arrays: ({"value": config["value"] * 10}, {"y": arrays["x"]}),
    }
    config, arrays = load_model(tmp_path, "toy", 4, upgrades)
    assert config == {"value": 20} and list(arrays) == ["y"]


def test_links_may_go_into_the_directory_that_save_makes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for output in ("z", "z/model", f"z/model/{MANIFEST}"):
        assert "saved model" in run(f"align - -o {output} --save z/model", 1).stderr
    assert "no directory" in run("align - --save z -o z/deeper/links", 1).stderr
    assert os.listdir() == []
    run("align - --fast -o z/links --save z", input="7 ||| 7")
    assert (tmp_path / "z/links").read_text() == "0-0\n" and model_kind("z") == "aligner"


def test_damaged_and_absent_models(tmp_path):
    for path, message in [(tmp_path, "holds no saved model"), (tmp_path / "x", "no such")]:
        with pytest.raises(InputError, match=message):
            loaded(path)
    save(tmp_path, 1)
    (arrays,) = tmp_path.glob("*.safetensors")
    arrays.write_bytes(arrays.read_bytes()[:-1] + b"\x01")
    with pytest.raises(InputError, match="cut short or changed"):
        loaded(tmp_path)
    (tmp_path / MANIFEST).write_text('{"kind": "t')
    with pytest.raises(InputError, match="not JSON"):
        loaded(tmp_path)
