"""Dependency parsing of sentences and of lattices, and all-pairs scores."""

import os
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import jaxtyping
import numpy as np
import torch
from torch import Tensor

import tensorsg as sg
from benchmarks.harness import Bench, with_backward
from tensorsg.checks.graphs import dense_lattice


def parser(device: torch.device, edges: int, nodes: int, scale: float = 1) -> sg.LatticeDependency:
    shapes = (1, edges, edges), (1, edges), (1, edges)
    scores = (scale * torch.randn(shape, device=device) for shape in shapes)
    return sg.LatticeDependency(dense_lattice(edges, nodes).to(device), *scores)


def sentences(scores: Tensor) -> sg.LatticeDependency:
    return sg.LatticeDependency.from_sentences(scores, scores.diagonal(0, 1, 2))


def sentence_marginals(device: torch.device, words: int) -> Callable[[], Any]:
    sentences(torch.randn(1, 5, 5, device=device)).marginals()
    return sentences(torch.randn(1, words, words, device=device)).marginals


def against_torch_struct(bench: Bench) -> None:
    from torch_struct import DependencyCRF

    scores = torch.randn(32, 40, 40, device=bench.device)

    def theirs() -> Tensor:
        with warnings.catch_warnings(action="ignore"):  # it declares no `arg_constraints`
            return DependencyCRF(scores.clone().requires_grad_(), multiroot=False).marginals

    found = sentences(scores).marginals()
    torch.testing.assert_close(found.arcs + found.roots.diag_embed(), theirs(), atol=1e-4, rtol=0)
    ours, peer = bench.seconds(lambda: sentences(scores).marginals()), bench.seconds(theirs)
    name = "marginals, 32 sentences of 40 words"
    bench.report(name, 1e3 * ours, "ms")
    bench.report(f"{name}: torch-struct", 1e3 * peer, "ms")
    bench.report(f"{name}: speed-up", peer / ours, "x", at_least=40)

    labelled = torch.randn(32, 40, 40, 40, device=bench.device)
    seconds = bench.seconds(sg.LatticeDependency.from_sentences(labelled).marginals, 0.3)
    bench.report(f"{name}, 40 labels", 1e3 * seconds, "ms")

    def total(x: Tensor) -> Tensor:
        return sentences(x).log_partition()

    compiled = torch.compile(total, fullgraph=True, dynamic=True)
    for mode, function in (("eager", total), ("compiled", compiled)):
        seconds = bench.seconds(with_backward(function, scores), 0.3)
        bench.report(f"log Z with backward, 32 sentences of 40 words, {mode}", 1e3 * seconds, "ms")


def against_synjax(bench: Bench) -> None:
    """Under `jax.jit`, on the CPU. JAX takes every core, so run this under `taskset`."""
    os.environ["JAX_PLATFORMS"] = "cpu"
    jaxtyping.config.update("jaxtyping_disable", True)  # its checks fail on SynJax's own names
    import jax
    from synjax import SpanningTreeCRF

    @jax.jit
    def theirs(x: Any) -> Any:
        return SpanningTreeCRF(x, directed=True, projective=True, single_root_edge=True).marginals()

    def ours() -> Any:
        return sg.LatticeDependency.from_sentences(scores[:, 1:, 1:], scores[:, 0, 1:]).marginals()

    scores = torch.randn(32, 41, 41)  # word 0 is the root
    same = jax.numpy.asarray(scores.numpy())
    expected = torch.tensor(np.asarray(theirs(same)))[:, 1:, 1:]
    torch.testing.assert_close(ours().arcs, expected, atol=1e-4, rtol=0)
    peer = bench.seconds(lambda: theirs(same).block_until_ready())
    name = "marginals, 32 sentences of 40 words"
    bench.report(f"{name}: SynJax", 1e3 * peer, "ms")
    bench.report(f"{name}: speed-up", peer / bench.seconds(ours), "x SynJax")


def on_lattices(bench: Bench) -> None:
    bench.report("float64 GEMM of 1024^3", 1e3 * bench.gemm_seconds, "ms")
    mild, wild = (parser(bench.device, 1000, 400, scale) for scale in (1, 1000))
    name = "1,000 edges, 400 nodes"
    shared = mild.max_marginals().arcs.isfinite().float().mean().item()
    bench.report(f"{name}: pairs of edges that share a path", 100 * shared, "%")
    for what, work in [
        ("Viterbi", mild.argmax),
        ("marginals", mild.marginals),
        ("marginals, scores of magnitude 1000", wild.marginals),
    ]:
        seconds = bench.seconds(work, 1.0)
        bench.report(f"{name}: {what}", 1e3 * seconds, "ms")
        bench.report(f"{name}: {what}, in GEMMs", seconds / bench.gemm_seconds, "x", at_most=20)
    lattice, scores = mild.lattice, mild.scores.edges
    tasks = {"max-marginals of paths": lambda: lattice.paths(scores).max_marginals()}
    if bench.device.type == "cpu":  # it has no kernel for other devices
        tasks["all-pairs best scores"] = lambda: lattice.all_pairs(scores)
    for what, work in tasks.items():
        bench.report(f"{name}: {what}", 1e3 * bench.seconds(work, 0.3), "ms")


def on_a_sparse_lattice(bench: Bench) -> None:
    """Thirty paths side by side, with three edges a step: as sparse as a decoder's lattice."""
    steps = [(max(v - 30, 0), v) for v in range(1, 301)] + [(u, 301) for u in range(271, 301)]
    lattice = sg.Lattice.from_edges([3 * steps]).to(bench.device)
    joint = sg.LatticeDependency(lattice, torch.randn(1, 990, 990, device=bench.device))
    name, shared = "990 edges, 302 nodes", joint.max_marginals().arcs.isfinite().float().mean()
    bench.report(f"{name}: pairs of edges that share a path", 100 * shared.item(), "%")
    for what, work in [("Viterbi", joint.argmax), ("marginals", joint.marginals)]:
        bench.report(f"{name}: {what}", 1e3 * bench.seconds(work, 0.3), "ms")


def growth(bench: Bench) -> None:
    for words in (50, 100, 200, 400, 800):
        seconds = bench.seconds(sentence_marginals(bench.device, words), 0.2)
        bench.report(f"marginals, one sentence of {words} words", 1e3 * seconds, "ms")
    for words in (200, 400, 800):
        size = bench.peak_bytes(sentence_marginals, words)
        bench.report(f"marginals, one sentence of {words} words: memory", size / 1e6, "MB")


def run(bench: Bench) -> None:
    against_torch_struct(bench)
    on_lattices(bench)
    on_a_sparse_lattice(bench)
    growth(bench)
    if bench.device.type == "cpu" and find_spec("synjax"):
        against_synjax(bench)
