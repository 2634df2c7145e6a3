"""Compiles the Triton kernels for real GPUs, from the arguments of real launches.

Run it without TRITON_INTERPRET: `python -m tests.gpu_targets [--all] [WORK...]`. It prints a row
for each kernel, with its registers, the bytes that it spills and its matrix instructions, and exits
1 if any spills. The kernels of float32 marginals and the walk are each compiled for one target in
turn, and the block products for all. `--all` crosses every kernel of every semiring, dtype and
configuration with every target.
"""

import dataclasses
import json
import re
import subprocess
import sys
import tempfile
from itertools import cycle
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import tensorsg as sg
from tensorsg.kernels.gpu import driver, launches, matmul
from tests.cases.dependency import as_lattice, tangle

TARGETS = [GPUTarget("cuda", arch, 32) for arch in (75, 80, 90)] + [GPUTarget("hip", "gfx942", 64)]
SHARED_MEMORY = 64 * 1024
"""What every target can give a program."""


def structures(z, n=20):
    """By name: a function that builds it, over n words, from zeros `z(*shape)`."""
    spans, mask = z(*[n + 1] * 4), z(*[n + 1] * 4) == 0
    graph = sg.Hypergraph.batch([([0, 1], [[], [0]], 1)])
    lattice = as_lattice([tangle(20, 9, 0)])
    edges = lattice.starts.shape[1]
    bispans = sg.Bispans.from_mask(torch.ones(1, n // 2, n // 2, 3, 3, dtype=torch.bool))
    size = bispans.cells.shape[1]
    keywords = {"blocks": z(n, n, 3, 3), "spans": spans, "orientation": z(2), "mask": mask}

    def grammar(kind, k, *rules, **more):
        size = n // 2 if kind is sg.ITG else n
        return lambda **o: kind(
            z(size, size, 2, 2, k), z(*rules), *[z(k)] * (1 + (kind != sg.ITG)), **more, **o
        )

    return {
        "tree": lambda **o: sg.BispanTree(spans, **o),
        "alignment": lambda **o: sg.ITGAlignment(z(n, n), **keywords, **o),
        "itg": grammar(sg.ITG, 16, 2, 16, 16, 16),
        "itg-spans": grammar(sg.ITG, 16, 2, 16, 16, 16, spans=z(*[n // 2] * 4)),
        "listed-tree": lambda **o: sg.BispanTree.from_list(bispans, z(size), **o),
        "listed-itg": lambda **o: sg.ITG.from_list(
            bispans, z(n + 1, n + 1, 2, 2, 16), z(2, 16, 16, 16), z(16), z(size), **o
        ),
        "itg-1": grammar(sg.ITG, 1, 2, 1, 1, 1),
        "itg-4": grammar(sg.ITG, 4, 2, 4, 4, 4),
        "ltg": grammar(sg.LTG, 1, 4, 1, 1, 1),
        "ltg-4": grammar(sg.LTG, 4, 4, 4, 4, 4),
        "fstg": grammar(sg.FSTG, 2, 2, 2, 2),
        "sentences": lambda **o: sg.LatticeDependency.from_sentences(z(n, n), **o),
        "lattice": lambda **o: sg.LatticeDependency(lattice, z(edges, edges), **o),
        "labels": lambda **o: sg.LatticeDependency(lattice, z(edges, edges, 9), **o),
        "forest": lambda **o: sg.Forest(graph, z(2), **o),
    }


def run(work, dtype, everything, n):
    def z(*shape):
        return torch.zeros((), dtype=dtype).expand(1, *shape)

    if work == "matmul":
        a = z(n, n)
        matmul.shares((a, a, matmul.log_product(a, a)), (None, None, a), (True, True, False))
        return matmul.best_terms(a, a)
    problem = structures(z, n)[work](backend="triton")._problem()
    driver.solve(problem, "log", [], True)
    if everything:
        driver.solve(problem, "expectation", problem.scores, True)
        driver.solve(problem, "max", [], True)
        driver.trace(problem, None)
    driver.trace(problem, torch.zeros(1, 1, dtype=torch.int64))


def record(work, everything, n=20):
    """The distinct launches, with every choice that the autotuner would try if `everything`."""
    found = {}

    def note(kernel, grid, *args, **constants):
        is_try = "AGAIN" in constants and (constants["AGAIN"] or constants["K"].mode == 0)
        if everything or is_try or "AGAIN" not in constants or constants["FINISH"]:
            found.setdefault((kernel, *constants.items()), args)

    def choose(kernel, choices, *args, **named):
        return choices[min(turn, len(choices) - 1)]

    with (
        mock.patch.multiple(launches, launch=note, fastest=choose, may_tune=lambda _: True),
        mock.patch.object(driver, "_TUNED_LEVELS", 0),
    ):
        for dtype in (torch.float32, torch.float64)[: 1 + everything]:
            for turn in range(3 if everything else 1):  # noqa: B007
                with mock.patch.dict(driver._chosen, clear=True):
                    run(work, dtype, everything, n)
    return [(kernel, args, dict(constants)) for (kernel, *constants), args in found.items()]


def specialise(kernel, args, constants, target):
    """As Triton's own launcher would, with the precision that `launches` gives that GPU."""
    with (
        mock.patch("torch.version.hip", target.backend == "hip"),
        mock.patch("torch.cuda.get_device_capability", lambda _: divmod(target.arch, 10)),
        mock.patch("torch.cuda.get_device_properties", lambda _: mock.Mock(gcnArchName="gfx942")),
    ):
        precision = launches.precision(torch.device("cuda"))
    constants = launches.OPTIONS | {
        name: dataclasses.replace(x, precision=precision) if hasattr(x, "precision") else x
        for name, x in constants.items()
    }
    backend = make_backend(target)
    binder = create_function_from_signature(kernel.signature, kernel.params, backend)
    options, *source = kernel._pack_args(backend, constants, *binder(*args, **constants))
    return ASTSource(kernel, *source), options.__dict__


def build(kernel, args, constants, target):
    source, options = specialise(kernel, args, constants, target)
    return triton.compile(source, target=target, options=options)


def compilations(work, n):
    """What an input of n words would compile."""
    return {specialise(*launch, TARGETS[1])[0].hash() for launch in record(work, False, n)}


def resources(binary, target):
    if target.backend == "hip":
        code = binary.asm["amdgcn"]
        registers, spilled = (
            int(re.search(rf"\.{name}:\s+(\d+)", code)[1])
            for name in ("vgpr_count", "private_segment_fixed_size")
        )
        return {"registers": registers, "spilled": spilled, "matrix": code.count("v_mfma")}
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary.kernel)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    registers, spilled = map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())
    return {"registers": registers, "spilled": spilled, "matrix": binary.asm["ptx"].count("mma.")}


def rows(works, everything):
    turns = cycle(TARGETS)
    for work in works:
        for (kernel, args, constants), turn in zip(record(work, everything), turns, strict=False):
            names = [name for name in (*driver.STAGES, "EDGE") if constants.get(name)]
            K, stages = constants.get("FAST", constants["K"]), "+".join(names) or constants["TASK"]
            products = (work, stages) in (("tree", "INSIDE"), ("itg", "INSIDE"), ("matmul", 1))
            for target in TARGETS if everything or products else [turn]:
                binary = build(kernel, args, constants, target)
                row = {"work": work, "stages": stages, "mode": K.mode, "dual": K.dual}
                row |= {"double": K.double, "arch": target.arch, "warps": binary.metadata.num_warps}
                yield row | {"shared": binary.metadata.shared} | resources(binary, target)


WORKS = [*structures(lambda *shape: torch.zeros(1, *shape)), "matmul"]

if __name__ == "__main__":
    failed = False
    for row in rows([work for work in WORKS if work in sys.argv] or WORKS, "--all" in sys.argv):
        print(json.dumps(row), flush=True)
        failed |= row["spilled"] > 0 or row["shared"] > SHARED_MEMORY
    sys.exit(failed)
