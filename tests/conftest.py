import atexit
import gc
import os
import random

import pytest
import torch

from tests import slow

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
os.environ["TENSORSG_QUIET"] = "1"
torch.set_num_threads(1)
gc.set_threshold(100_000)  # torch and Numba keep millions of objects, which each collection visits

# Two groups of recurrences and test files, which need different CPU kernels and take about as long.
# Each goes to one worker, so that only it compiles them. The other files even out what is left.
GROUPS = {
    "charts": "bispan linear listed aligner aligner_encoder aligner_options aligner_parts "
    "bootstrap bootstrap_grammars neural_grammar ops sccm",
    "forests": "dependency hypergraph decoder dmv em_scfg forest grammar kbest language_model "
    "lattice parsers phrase qpdg translation tuning udsgi udsgi_recipe",
}


def pytest_addoption(parser):
    parser.addoption(
        "--reach", action="store_true", help="fail unless every structure and command is tested"
    )


def pytest_configure(config):
    if config.getoption("reach"):
        from tests.reach import Reach

        config.pluginmanager.register(Reach())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    config.stash[slow.UNUSED] = slow.mark(items)
    groups = {name: group for group, names in GROUPS.items() for name in names.split()}
    for item in items:
        name = item.path.stem.removeprefix("test_")
        case = getattr(getattr(item, "callspec", None), "params", {}).get("case")
        if hasattr(case, "structure"):
            name = case.structure._recurrence
        if "triton" not in item.name and name != "gpu_targets":
            item.add_marker(pytest.mark.xdist_group(groups.get(name, name)))


def pytest_sessionfinish():
    """pytest collects garbage next, and a worker that takes 5 seconds to end is interrupted."""
    gc.freeze()
    atexit.register(gc.unfreeze)  # or Triton's bindings report their objects as leaks


@pytest.fixture(autouse=True)
def seeded():
    random.seed(0)
    torch.manual_seed(0)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def triton_device(request, monkeypatch):
    """Where Triton runs, with garbage in every fresh buffer.

    In the interpreter a launch's programs run in shuffled order. Tiles are stretched there, unless
    the test is marked `real_tiles`.
    """
    pytest.importorskip("triton")
    from tensorsg.kernels.gpu import launches

    fresh = launches.fresh

    def spoilt(*args):
        x = fresh(*args)
        x.view(torch.uint8).fill_(255)  # NaN as any float
        return x

    monkeypatch.setattr(launches, "fresh", spoilt)
    if torch.cuda.is_available():
        return torch.device("cuda")

    from tests.interpreter import prepare

    prepare(monkeypatch, stretch=not request.node.get_closest_marker("real_tiles"))
    return torch.device("cpu")


@pytest.fixture(params=["cpu", "torch", "triton"])
def backend(request):
    """Keywords for `Case.build`."""
    device = request.getfixturevalue("triton_device") if request.param == "triton" else "cpu"
    return {"backend": request.param, "device": device}
