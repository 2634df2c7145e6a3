import dataclasses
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

    fresh, launch = launches.fresh, launches.launch

    def spoilt(*args):
        x = fresh(*args)
        x.view(torch.uint8).fill_(255)  # NaN as any float
        return x

    monkeypatch.setattr(launches, "fresh", spoilt)
    if torch.cuda.is_available():
        return torch.device("cuda")

    from triton.runtime import interpreter

    builder, patch_language = interpreter.interpreter_builder, interpreter._patch_lang
    order, set_program, patched = [], builder.set_grid_idx, set()

    def patch_once_a_launch(function):
        """The interpreter patches the language anew at every call of a library function."""
        if function.__module__ not in patched:
            patched.add(function.__module__)
            return patch_language(function)

    def shuffled(kernel, grid, *args, **constants):
        order[:] = [random.sample(range(size), size) for size in (*grid, 1)[:2]]
        patched.clear()
        launch(kernel, grid, *args, **constants)

    monkeypatch.setattr(interpreter, "_patch_lang", patch_once_a_launch)
    monkeypatch.setattr(launches, "launch", shuffled)
    monkeypatch.setattr(launches, "INTERPRETED", not request.node.get_closest_marker("real_tiles"))
    monkeypatch.setattr(
        builder, "set_grid_idx", lambda x, y, z: set_program(order[0][x], order[1][y], z)
    )
    # Without Triton's debug mode these checks report nothing, and they triple the run time.
    options = dataclasses.replace(builder.options, sanitize_overflow=False)
    monkeypatch.setattr(builder, "options", options)
    return torch.device("cpu")


@pytest.fixture(params=["cpu", "torch", "triton"])
def backend(request):
    """Keywords for `Case.build`."""
    device = request.getfixturevalue("triton_device") if request.param == "triton" else "cpu"
    return {"backend": request.param, "device": device}
