"""Marks the tests that `slow.txt` names."""

import re
from pathlib import Path

import pytest

UNUSED = pytest.StashKey[list[str]]()


def mark(items):
    """Returns the lines that match no test."""
    lines = Path(__file__).with_suffix(".txt").read_text("utf-8").splitlines()
    patterns = {x: re.compile(x.removeprefix("!")) for x in lines if x and not x.startswith("#")}
    used = set()
    for item in items:
        matching = [line for line, pattern in patterns.items() if pattern.search(item.nodeid)]
        used.update(matching)
        if matching and not matching[-1].startswith("!"):
            item.add_marker(pytest.mark.slow)
    return [line for line in patterns if line not in used]
