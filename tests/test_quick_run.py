"""What keeps `make test` quick and whole."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests import slow
from tests.commands import ROOT


def test_each_line_of_the_slow_list_matches_a_test(pytestconfig):
    """Or else a slow test was renamed, and is now in the quick run."""
    if [Path(x).name for x in pytestconfig.args] != ["tests"]:
        pytest.skip("only some files were collected")
    assert pytestconfig.stash[slow.UNUSED] == []


@pytest.mark.slow
def test_a_run_that_leaves_things_out_fails_and_names_them():
    chosen = [
        "tests/test_structures.py::test_ordinary_scores[torch-BispanTree-listed]",
        "tests/test_cli.py::test_an_output_never_replaces_an_input",  # symmetrize, which fails
        "tests/test_dmv.py",
    ]
    command = [sys.executable, "-m", "pytest", "--reach", "-p", "no:cacheprovider", *chosen]
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == 1 and "no test reached" in result.stdout, result.stdout
    missing = set(result.stdout.split("no test reached ")[1].splitlines()[0].split(", "))
    assert {"BispanTree on torch", "listed BispanTree on cpu", "symmetrize", "score aer"} < missing
    assert "train hiero" in missing and not {"listed BispanTree on torch", "train dmv"} & missing
