"""The manual's snippets and examples run, the reference is whole, and a bad link fails the site."""

import ast
import doctest
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import griffe
import numpy as np
import pytest
import torch

import tensorsg as sg
from docs.site.reference import Reference, example, methods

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


@pytest.fixture(scope="module")
def find():
    """From a dotted path to what the site's builder reads there."""
    package = griffe.load(
        "tensorsg", search_paths=[ROOT], extensions=griffe.Extensions(Reference())
    )

    def find(path):
        found = package.modules_collection[path]
        return found.final_target if found.is_alias else found

    return find


@pytest.fixture(scope="module")
def reference(find):
    """Everything but modules and methods that the reference's pages show."""
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    shown = []
    for path, options in re.findall(r"::: (\S+)\n( +options.*)?", text):
        if not find(path).is_module:
            shown.append(find(path))
        elif "members: false" not in options:
            shown += [find(f"{path}.{name}") for name in find(path).exports]
    return shown


def documented(reference):
    return [*reference, *(x for shown in reference for x in methods(shown) if x.docstring)]


def test_reference_has_every_public_name(find, reference):
    public = [f"{x.__name__}.{y}" for x in (sg, sg.ops, sg.plot, sg.semirings) for y in x.__all__]
    released = (ROOT / "tests/fixtures/0.1.0/names.txt").read_text("utf-8")
    members = re.findall(r"^(tensorsg[\w.]*)\.(\w+)", released, re.MULTILINE)
    public += [f"{owner}.{x}" for owner, x in members if find(owner).is_module]
    texts = [x for page in PAGES for x in snippets(page)]
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        cells = json.loads(notebook.read_text("utf-8"))["cells"]
        texts += ["".join(cell["source"]) for cell in cells]
    for module, names in re.findall(r"from (tensorsg\S*) import (\([^)]*|.*)", "\n".join(texts)):
        public += [f"{module}.{x}" for x in re.findall(r"(\w+)(?: as \w+|  #.*)?", names)]
    paths = {x.path for x in reference}
    assert not {x for x in public if not find(x).is_module and find(x).path not in paths}


def test_reference_has_every_method_of_the_core(find, reference):
    """The reference shows a method only if it has a docstring and an example."""
    packages = ("tensorsg.structures.", "tensorsg.semirings.", "tensorsg.plot.")
    core = [x for x in reference if x.is_class and x.path.startswith(packages)]
    inherited = find("tensorsg.structures.base.Structure").all_members["log_prob"].final_target
    shown = {x.path for x in documented([*reference, inherited.parent])}
    missing = set()
    for cls in [*core, find("tensorsg.Aligner")]:
        family = [cls, *cls.mro()]
        for method in (x.name for base in family for x in methods(base)):
            if not any(f"{base.path}.{method}" in shown for base in family):
                missing.add(f"{cls.name}.{method}")
    assert not missing


def test_reference_has_a_docstring_and_an_example_for_each_name(reference):
    """A type of result may share the example of a function that returns it."""
    assert not [x.path for x in reference if not x.docstring]
    returned = " ".join(str(x.returns) for x in documented(reference) if x.is_function)
    bare = [x for x in reference if not (x.is_attribute or example(x))]
    assert not [x.path for x in bare if not (x.is_class and x.name in re.findall(r"\w+", returned))]


def test_reference_gives_shapes(reference):
    """A tensor or array without axes in its annotation needs a shape in the docstring."""
    missing = []
    for shown in documented(reference):
        types = [x.annotation for x in getattr(shown, "parameters", [])]
        types.append(getattr(shown, "returns", None))
        is_bare = re.search(r"\b(Tensor|NDArray|ndarray)\b", " ".join(map(str, types)))
        if is_bare and not (
            shown.docstring and re.search(r"`[\w.]*\[.*\]`", shown.docstring.value)
        ):
            missing.append(shown.path)
    assert not missing


def test_the_site_refuses_what_leads_nowhere(tmp_path):
    """The project's settings and hooks, on a tiny manual with one fault of each kind."""
    shutil.copytree(ROOT / "docs/site", tmp_path / "docs/site")
    settings = (ROOT / "mkdocs.yml").read_text("utf-8").partition("\nnav:")[0]
    settings = re.sub(r"\nwatch:.*", "", settings)
    (tmp_path / "mkdocs.yml").write_text(f"{settings}\nnav: [README.md, docs/a.md]\n", "utf-8")
    (tmp_path / "run.yaml").write_text("steps: 3\n")
    (tmp_path / "docs/a.md").write_text("# It's `here`\n\n[up](../README.md) [run](../run.yaml)\n")
    (tmp_path / "docs/stray.md").write_text("# Stray\n")
    faults = {
        "gone.md": "[a](gone.md)",
        "gone.py": "[a](gone.py)",
        "#nowhere": "[a](docs/a.md#nowhere)",
        "gone.png": '<img src="gone.png">',
        "tensorsg.Gone": "[a][tensorsg.Gone]",
        "far.png": "![a](https://example.org/far.png)",
        "stray.md": "[good](docs/a.md#its-here)",
    }
    (tmp_path / "README.md").write_text("\n\n".join(faults.values()))
    command = [sys.executable, "-m", "mkdocs", "build"]
    built = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert built.returncode != 0 and "in strict mode" in built.stdout + built.stderr
    assert not [x for x in faults if x not in built.stderr]
    assert "its-here" not in built.stderr and "run.yaml" not in built.stderr
    assert "steps" in (tmp_path / "build/site/run.yaml.html").read_text("utf-8")
