import os
import random

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
os.environ["TENSORSG_QUIET"] = "1"
torch.set_num_threads(1)


SHARED_KERNELS = {
    "bispan": {"bispan"},
    "listed": {"listed"},
    "linear": {"linear"},
    "dependency": {"dependency", "lattice"},
    "hypergraph": {"forest"},
    "translation": set(
        "grammar parsers language_model decoder tuning em_scfg fuzz fuzz_models".split()
    ),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that need the same CPU kernels go to one worker, so that only it compiles them."""
    for item in items:
        stem = item.path.stem.removeprefix("test_")
        group = next((name for name, stems in SHARED_KERNELS.items() if stem in stems), stem)
        if case := getattr(getattr(item, "callspec", None), "params", {}).get("case"):
            group = case.structure._recurrence if hasattr(case, "structure") else group
        if "triton" not in item.name and stem != "gpu_targets":
            item.add_marker(pytest.mark.xdist_group(group))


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
