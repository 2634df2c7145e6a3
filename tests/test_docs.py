"""The manual's snippets and the docstrings' examples run. `make docs` checks the links."""

import ast
import doctest
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import tensorsg as sg

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("recipes/*/*.md")),
]


def name(page):
    return str(page.relative_to(ROOT))


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=name)
def test_python_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "snippet"}
    for snippet in snippets(page):
        exec(compile(snippet, name(page), "exec"), scope)


def docstrings_with_examples():
    """They are read from the source, so that collecting them imports nothing."""

    def walk(node, path, file):
        for child in node.body:
            match child:
                case ast.Expr(ast.Constant(str(text))) if ">>>" in text:  # of an attribute, too
                    parser = doctest.DocTestParser()
                    yield parser.get_doctest(text, {}, path, str(file), child.lineno - 1)
                case ast.ClassDef() | ast.FunctionDef():
                    yield from walk(child, f"{path}.{child.name}", file)

    for file in sorted(ROOT.glob("tensorsg/**/*.py")):
        if ">>>" in (source := file.read_text("utf-8")):
            module = ".".join(file.relative_to(ROOT).with_suffix("").parts)
            yield from walk(ast.parse(source), module.removesuffix(".__init__"), file)


class Checker(doctest.OutputChecker):
    """A tensor prints 7 as `7.` and 6.9999995 as `7.0000`, and the last bit varies by machine."""

    def check_output(self, want, got, optionflags):
        want, got = (re.sub(r"(?<=\d\.)0000\b", "", text) for text in (want, got))
        return super().check_output(want, got, optionflags)


@pytest.mark.parametrize("docstring", list(docstrings_with_examples()), ids=lambda x: x.name)
def test_example(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.random.seed(0)
    docstring.globs = {"__name__": "example", "sg": sg, "torch": torch}
    flags, report = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, []
    runner = doctest.DocTestRunner(Checker(), verbose=False, optionflags=flags)
    result = runner.run(docstring, out=report.append)
    assert not result.failed, "".join(report)
    assert result.attempted == len(docstring.examples)
