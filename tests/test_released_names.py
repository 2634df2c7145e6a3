"""A program that was written against a release can still make each of its calls and commands."""

import inspect
import re

import pytest
import torch

import tensorsg as sg
from tests.release import FIXTURES, names

RENAMED = {"shape": "sample_shape", "structure": "value"}
"""Parameters whose position has torch's name now. The earlier name must remain a keyword."""
USAGE = re.compile(r"(?:takes (\d+) to (\w+))?(; required)?(; repeats)?(?:(?:; )?one of (.*))?")


def call_faults(then, now):
    old, new = (inspect.signature(eval(f"lambda {x[1:-1]}: 0")).parameters for x in (then, now))
    kinds, places = {x.kind for x in new.values()}, list(new)
    for place, (name, x) in enumerate(old.items()):
        if x.kind in (x.VAR_POSITIONAL, x.VAR_KEYWORD):
            if x.kind not in kinds:
                yield f"{x} is gone"
            continue
        if x.kind != x.POSITIONAL_ONLY and (name not in new or new[name].kind == x.POSITIONAL_ONLY):
            yield f"{name} is no keyword"
        elif x.default is ... and name in new and new[name].default is not ...:
            yield f"{name} has no default"
        heir = new[places[place]] if place < len(new) else None
        is_there = heir and heir.name in (name, RENAMED.get(name)) and heir.kind < x.VAR_POSITIONAL
        if x.kind != x.KEYWORD_ONLY and not is_there:
            yield f"{name} has left its position"
    for name, x in new.items():
        if name not in old and x.default is x.empty and str(x)[0] != "*":
            yield f"{name} is new and has no default"


def usage_faults(then, now):
    (least, most, required, repeats, choices), new = (
        USAGE.fullmatch(x).groups("") for x in (then, now)
    )
    if least and not float(new[0]) <= float(least) <= float(most) <= float(new[1]):
        yield "it takes another number of values"
    if (new[2] and not required) or (repeats and not new[3]):
        yield "it must be given, or may not be repeated"
    if new[4] and not (choices and {*choices.split()} <= {*new[4].split()}):
        yield "it has lost a choice"


def faults(released, present):
    for name, then in released.items():
        now = present.get(name)
        if now is None:
            yield f"{name} is gone"
        elif then != now:
            if then.startswith("(") and now.startswith("("):
                found = call_faults(then, now)
            elif then.startswith(("takes", "one of")):
                found = usage_faults(then, now)
            else:  # a tuple's fields, which programs unpack, or an attribute
                found = ["it has changed"]
            yield from (f"{name}: {x}: {then} is now {now}" for x in found)
    for name in present.keys() - released.keys():
        if "; required" in present[name] and name.rpartition(" ")[0] in released:
            yield f"{name} is new and must be given"


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/names.txt")), ids=lambda x: x.parent.name)
def test_released_names_and_flags_remain(path):
    released = dict(line.partition(": ")[::2] for line in path.read_text().splitlines())
    assert not (found := list(faults(released, names()))), "\n".join(found)


@pytest.mark.parametrize(
    ("then", "addition", "breaks"),
    [
        ("(a, b=...)", "(a, b=..., c=...)", ["(a)", "(b, a=...)", "(a, b)", "(a, *, b=...)", ""]),
        ("(a)", "(a=..., **more)", ["(b)", "(a, /)", "(a, b)", "(*args, **kwargs)"]),
        ("(shape=...)", "(sample_shape=..., *, shape=...)", ["(sample_shape=...)"]),
        ("takes 2 to 2", "takes 1 to inf", ["takes 1 to 1", "takes 2 to 2; required"]),
        ("takes 1 to 1; repeats", "takes 0 to 1; repeats", ["takes 1 to 1"]),
        ("one of a b", "one of a b c", ["one of a c"]),
        ("links score", "links score", ["links score tree"]),
    ],
)
def test_the_comparison_tells_additions_from_breaks(then, addition, breaks):
    assert not list(faults({"x": then}, {"x": addition, "y": ""}))
    assert list(faults({"x": then}, {"x": then, "x --new": "takes 1 to 1; required"}))
    for present in [{}, *({"x": now} for now in breaks)]:
        assert list(faults({"x": then}, present)), present


def test_renamed_parameters_mean_what_they_did():
    graph = sg.Hypergraph.batch([([0, 0], [[], []], 0)])
    for p in (sg.ITGAlignment(torch.randn(1, 2, 2)), sg.Forest(graph, torch.randn(1, 2))):
        for method in (p.sample, p.rsample):
            drawn = method(shape=(3,), generator=torch.Generator().manual_seed(0))
            torch.testing.assert_close(drawn, method((3,), torch.Generator().manual_seed(0)))
        torch.testing.assert_close(p.log_prob(structure=drawn), p.log_prob(drawn))
