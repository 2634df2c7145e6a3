"""Imports point downward."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "tensorsg"
LAYERS = """
arrays compiler jit hashing semirings kernels ops structures data checks plot grammar decoding
models cli __main__
""".split()


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path}: the compile cache follows absolute imports only"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_module_imports_from_a_layer_above_its_own():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for module in imported(path):
            package, layer, *_ = [*module.split("."), ""]
            if package == "tensorsg" and layer in LAYERS[own + 1 :]:
                upward.append((str(path), module))
    assert upward == []


def test_neither_fast_back_end_imports_the_other():
    for own, other in (("gpu", "cpu"), ("cpu", "gpu")):
        modules = [x for path in (PACKAGE / "kernels" / own).rglob("*.py") for x in imported(path)]
        assert modules and not [x for x in modules if x.startswith(f"tensorsg.kernels.{other}")]
