"""The manual's shell and YAML snippets work, on generated files with the names that it uses."""

import importlib
import importlib.util
import re
import shlex
from pathlib import Path

import pytest

from tensorsg.cli import main
from tensorsg.cli.train import RECIPES
from tensorsg.models import hiero
from tensorsg.models.aligner.synthetic import generate
from tensorsg.models.recipes import read_config
from tests.commands import ROOT, run
from tests.test_docs import PAGES, name


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


def commands(page):
    """Each command as a list of words, with no loop round it."""
    text = "".join(blocks(page, "sh")).replace("\\\n", " ")
    if loop := re.search(r"for (\w+) in (.*); do\n(.*)\ndone", text):
        turns = [loop[3].replace(f"${loop[1]}", value) for value in loop[2].split()]
        text = text.replace(loop[0], "\n".join(turns))
    return [words for line in text.splitlines() if (words := shlex.split(line, comments=True))]


def write_inputs():
    for stems, size in [(["train", "corpus"], 12), (["dev"], 2), (["test", "new"], 2)]:
        examples = sorted(generate(10 * size, seed=len(stems)), key=lambda x: len(x[0]))[:size]
        source, target = ([" ".join(x[side]) for x in examples] for side in (0, 1))
        links = [" ".join(f"{i}-{p}" for i, p in x[2]) for x in examples]
        pairs = list(map(" ||| ".join, zip(source, target, strict=True)))
        sides = {"en": source, "ja": target, "es": target, "tr": target, "txt": pairs}
        files = {f"{stem}.{suffix}": x for suffix, x in sides.items() for stem in stems}
        files |= dict.fromkeys(["forward.links", "reverse.links"], links)
        files["gold.tsv"] = map("\t".join, zip(source, target, links, strict=True))
        for file, lines in files.items():
            Path(file).write_text("\n".join(lines) + "\n", encoding="utf-8")


def check_program(words, page):
    """One that needs a corpus, a GPU or minutes must exist and know the flags that it is given."""
    if words[0] == "make":
        assert re.search(rf"^{words[1]}:", (ROOT / "Makefile").read_text(), re.M)
    elif words[0] == "torchrun":
        command, *arguments = words[words.index("tensorsg") + 1 :]
        main.get_command(None, command).make_context(command, arguments)
    elif words[0] in ("python", "bash"):
        if words[1] == "-m":
            script = Path(importlib.util.find_spec(words[2]).origin)
            script = script.with_name("__main__.py") if script.stem == "__init__" else script
        else:
            script = ROOT / words[1]
        source = script.read_text("utf-8")
        assert [x for x in re.findall(r"--[a-z-]+", " ".join(words)) if x not in source] == []
    else:
        assert words[0] in ("cd", "pip", "python")


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=name)
def test_shell_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs()
    for words in commands(page):
        if words[0] != "tensorsg":
            check_program(words, page)
        elif {"--devices", "--encoder"} & set(words):  # others test these, and download nothing
            main.get_command(None, words[1]).make_context(words[1], words[2:])
        else:
            run(words[1:])


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")], ids=name)
def test_console_snippets_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks(page, "console"):
        for line, output in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block, re.M):
            program, *words = shlex.split(line)
            if program == "printf":
                Path(words[-1]).write_text(words[0].replace("\\n", "\n"))
            else:
                assert run(words).stdout == output


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml")], ids=name)
def test_yaml_snippets_are_settings(page, tmp_path):
    for block in blocks(page, "yaml"):
        (tmp_path / "config.yaml").write_text(block)
        assert read_config(hiero.Config, tmp_path / "config.yaml") != hiero.Config()


@pytest.mark.parametrize("recipe", RECIPES)
def test_each_recipes_config_holds_its_defaults(recipe):
    kind = importlib.import_module(RECIPES[recipe][0]).Config
    assert read_config(kind, ROOT / "recipes" / recipe.replace("-", "_") / "config.yaml") == kind()
