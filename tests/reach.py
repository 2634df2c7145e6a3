"""`pytest --reach` fails unless every structure, back end, command and recipe had a passing test.

What must be reached is read from the package, so a new one needs a quick test before `make test`
passes again.
"""

import importlib.util
from typing import get_args
from unittest.mock import patch

import click
import pytest

import tensorsg as sg
from tensorsg.cli import main
from tensorsg.cli.train import RECIPES
from tensorsg.ops.backends import Backend
from tensorsg.structures.base import Structure

_noted = set()


def note_structure(structure):
    """Say that this test compares the structure with an enumeration."""
    listed = "listed " * (structure._recurrence == "listed")
    (kind,) = (x for x in _structures() if isinstance(structure, x))
    _noted.add(f"{listed}{kind.__name__} on {structure.backend}")


def _noting(command, context, invoke=click.Command.invoke):
    result = invoke(command, context)
    words = [*context.command_path.split()[1:], context.params.get("recipe", "")]
    _noted.add(" ".join(words).strip())
    return result


def _structures():
    public = (getattr(sg, name) for name in sg.__all__)
    return [x for x in public if isinstance(x, type) and issubclass(x, Structure)]


def _commands():
    for name in main.list_commands(None):
        command = main.get_command(None, name)
        choices = command.commands if isinstance(command, click.Group) else ()
        yield from [f"{name} {x}" for x in (RECIPES if name == "train" else choices)] or [name]


def wanted():
    backends = set(get_args(Backend)) - {"auto"}
    if not importlib.util.find_spec("triton"):
        backends.remove("triton")
    names = [x.__name__ for x in _structures()]
    names += [f"listed {x.__name__}" for x in _structures() if hasattr(x, "from_list")]
    return {f"{name} on {backend}" for name in names for backend in backends} | set(_commands())


class Reach:
    """A plug-in. The notes travel from the workers in the tests' reports."""

    def __init__(self):
        self.reached, self.missing = set(), []

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        _noted.clear()
        with patch.object(click.Command, "invoke", _noting):
            result = yield
        item.user_properties += [("reached", x) for x in sorted(_noted)]
        return result

    def pytest_runtest_logreport(self, report):
        self.reached.update(x for name, x in report.user_properties if name == "reached")

    def pytest_sessionfinish(self, session):
        if session.exitstatus == pytest.ExitCode.OK and not hasattr(session.config, "workerinput"):
            self.missing = sorted(wanted() - self.reached)
            if self.missing:
                session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        if self.missing:
            terminalreporter.line(f"FAILED: no test reached {', '.join(self.missing)}", red=True)
