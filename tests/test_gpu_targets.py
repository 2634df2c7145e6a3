import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture
def python(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)

    def run(*arguments):
        command, root = [sys.executable, *arguments], Path(__file__).parents[1]
        result = subprocess.run(command, capture_output=True, text=True, cwd=root)
        assert result.returncode == 0, result.stdout + result.stderr[-4000:]
        return result.stdout

    return run


@pytest.mark.parametrize(
    "works", ["tree", "alignment", "itg", "ltg lattice forest listed-tree matmul"]
)
def test_kernels_compile_without_spills_and_use_the_matrix_units(works, python):
    rows = list(map(json.loads, python("-m", "tests.gpu_targets", *works.split()).splitlines()))
    assert {row["work"] for row in rows} == set(works.split())
    assert {row["arch"] for row in rows} == {75, 80, 90, "gfx942"}
    for row in rows:
        products = row["work"] in ("tree", "alignment", "itg", "matmul") and row["mode"] == 0
        products &= row["stages"] in ("INSIDE", "OUTSIDE", 1, 2) or (
            (row["work"], row["stages"]) == ("itg", "FINISH")
        )
        # sm_75 has no float32 matrix instruction.
        assert (row["matrix"] > 0) == (products and row["arch"] != 75), row
        assert row["spilled"] == 0, row


def test_a_new_length_compiles_nothing(python):
    script = """
from tests.gpu_targets import WORKS, compilations
for work in set(WORKS) - {"ltg-4"}:
    known = compilations(work, 19)
    assert known and all(compilations(work, n) == known for n in (15, 16, 17)), work
"""
    python("-c", script)
