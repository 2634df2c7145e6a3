"""The notebooks run, and are committed with clean outputs."""

import base64
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

from tests import encoders

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
PRETRAINED = "google-bert/bert-base-multilingual-cased"
pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells(path, kind):
    return [x for x in nbformat.read(path, as_version=4).cells if x.cell_type == kind]


def test_runs(path, tmp_path, monkeypatch):
    """In this process, which has the kernels loaded. Each notebook asserts its own results.

    A tiny encoder stands in for the pretrained one, so that notebook's links mean nothing here.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COMPILE_BACKEND", "aot_eager")
    plt.switch_backend("agg")
    scope = {"__name__": "notebook"}
    for cell in cells(path, "code"):
        if PRETRAINED in cell.source:
            cell.source = cell.source.replace(PRETRAINED, encoders.build(Path("tiny")).name)
        exec(compile(cell.source, f"{path.name}, {cell.id}", "exec"), scope)
    plt.close("all")


def test_is_saved_with_its_pictures_and_nothing_else(path):
    nbformat.validate(nbformat.read(path, as_version=4))
    assert path.stat().st_size < 250_000
    timed = [x for x in cells(path, "code") if "skip-execution" in x.metadata.get("tags", ())]
    assert not any(x.outputs for x in timed)
    code = [x for x in cells(path, "code") if x not in timed]
    assert [x.execution_count for x in code] == list(range(1, len(code) + 1))
    total = 0
    for cell in code:
        pictures = [x.data["image/png"] for x in cell.outputs if "image/png" in x.get("data", ())]
        assert len(pictures) == bool(re.search(r"sg\.plot\.|plt\.", cell.source)), cell.id
        assert all(plt.imread(io.BytesIO(base64.b64decode(x))).std() > 0 for x in pictures)
        total += len(pictures)
        for output in cell.outputs:
            assert output.output_type != "error" and output.get("name") != "stderr", cell.id
            text = output.get("text") or output.data["text/plain"]
            assert not re.search(r"(^|\s)/\w+/|\r|Warning| at 0x", text), cell.id
    assert total or timed


def test_links_exist(path):
    prose = "\n".join(x.source for x in cells(path, "markdown"))
    assert [x for x in re.findall(r"\]\(([^)#]+)", prose) if not (path.parent / x).exists()] == []
