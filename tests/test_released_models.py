"""What a release saved still opens, and gives what that release gave.

tests/release.py writes a release's folder. The models in the folders NAME-v1 come from before the
first release, and that release gave their outputs.
"""

import ast
import json
import pickle
import re
import shutil

import pytest
import torch
import yaml

import tensorsg as sg
from tensorsg.cli.train import RECIPES
from tests.release import FIXTURES, kind_of, outputs, train

SAVED = sorted(x.parent for x in FIXTURES.rglob("outputs.json"))
RUNS = [x for x in SAVED if (x / "stages").is_dir()]
EARLIER_DEFAULTS = {"sccm": {"model": {"lexical": 0}}, "udsgi": {"fast_alignment": True}}
"""With today's defaults they are other models, whose training must start again."""


def name(folder):
    return folder.relative_to(FIXTURES).as_posix()


def flat(tree, path=""):
    if not isinstance(tree, dict | list) or not tree:
        return {path: tree}
    branches = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {k: x for key, branch in branches for k, x in flat(branch, f"{path}/{key}").items()}


def assert_as_recorded(folder):
    recorded = json.loads((folder / "outputs.json").read_text())
    expected = {
        path: pytest.approx(x, rel=1e-5, abs=2e-5) if isinstance(x, float) else x
        for path, x in flat(recorded).items()
    }
    assert recorded and flat(outputs(folder)) == expected


@pytest.fixture
def copy(folder, tmp_path):
    for part in [folder, *folder.parent.glob("text")]:
        shutil.copytree(part, tmp_path / part.name)
    return tmp_path / folder.name


@pytest.mark.parametrize("folder", SAVED, ids=name)
def test_it_gives_what_it_gave(copy):
    assert_as_recorded(copy)


@pytest.mark.parametrize("folder", RUNS, ids=name)
def test_a_stopped_run_goes_on_from_its_stages(copy):
    for model in list(copy.rglob("tensorsg*")):
        if "stages" not in model.relative_to(copy).parts:
            model.unlink()
    settings = yaml.safe_load((copy / "config.yaml").read_text())
    for key, value in EARLIER_DEFAULTS.get(copy.name, {}).items():
        settings[key] = settings.get(key, {}) | value if isinstance(value, dict) else value
    (copy / "config.yaml").write_text(yaml.safe_dump(settings))
    stages = {x: x.read_bytes() for x in (copy / "stages").rglob("tensorsg.json")}
    train(copy)
    redone = [x.parent.name for x, content in stages.items() if x.read_bytes() != content]
    assert_as_recorded(copy)
    assert not redone


def test_every_kind_of_model_and_every_recipe_has_a_fixture():
    sources = (x.read_text("utf-8") for x in (FIXTURES.parents[1] / "tensorsg").rglob("*.py"))
    savers = [x for x in sources if re.search(r"(?<!def )save_model\(|KIND: ClassVar", x)]
    kinds = {x for source in savers for x in declared_kinds(source)}
    assert len(kinds) == len(savers), "a module that saves a model must name its own KIND"
    assert kinds == {kind_of(x.parent) for y in SAVED for x in y.rglob("tensorsg.json")}
    assert set(RECIPES) <= {x.name for x in RUNS}


def declared_kinds(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Assign | ast.AnnAssign):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            pairs = zip(*(getattr(x, "elts", [x]) for x in (target, node.value)), strict=False)
            yield from (x.value for k, x in pairs if getattr(k, "id", "") in ("KIND", "_KIND"))


def test_a_pickled_graph_gives_its_closed_form():
    """Node 0 is edge 0 or 1. The root is edge 4 over it, or edge 3 over five of it and edge 2
    twice. Edge 5 leads nowhere, and the second item has no derivation."""
    graph = pickle.loads((FIXTURES / "hypergraph-v1.pickle").read_bytes())
    scores = torch.tensor([[0, -1, 0.5, -2, 0.25, 9]] * 2, dtype=torch.float64).requires_grad_()
    own, forest = scores[0], sg.Forest(graph, scores)
    leaf = own[:2].logsumexp(0)
    log_z = torch.logaddexp(own[4] + leaf, own[3] + 2 * own[2] + 5 * leaf)
    assert forest.log_partition().tolist() == pytest.approx([log_z.item(), -torch.inf], abs=1e-9)
    expected = torch.autograd.grad(log_z, scores)[0]
    torch.testing.assert_close(forest.marginals().scores, expected, rtol=1e-9, atol=1e-9)
    assert forest.topk_edges(3)[1] == [[[4, 0], [4, 1], [3, 2, 0, 0, 0, 2, 0, 0]], []]
