"""Forests against a level-by-level pass in plain torch, and their growth with the edges."""

import ctypes
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import tensorsg as sg
from benchmarks.baselines import ByLevel
from benchmarks.harness import Bench
from tensorsg.checks.graphs import Edges, parse_forest


def random_forest(edges: int, levels: int = 100, degree: int = 10) -> Edges:
    """Heads have `degree` edges on average, from anywhere below; the edges are in random order."""
    width = edges // (levels * degree)
    nodes = width * levels
    heads = torch.cat([torch.arange(nodes + width), torch.randint(nodes, (edges - nodes - width,))])
    below = heads // width * width
    tails = (torch.rand(edges, 2, dtype=torch.float64) * below[:, None]).long()
    tails[: nodes + width, 0] = heads[: nodes + width] - width  # so that the root reaches all
    tails[below == 0] = -1
    order = torch.randperm(edges)
    return Edges(heads.clamp(max=nodes)[order], tails[order], (heads // width)[order])


class Peer(ByLevel):
    """Sorting is done once, and is not timed."""

    def __init__(self, edges: Edges, device: torch.device) -> None:
        super().__init__(edges, device)
        self.inverse = self.order.argsort()

    def by_autograd(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        scores = scores.detach().requires_grad_()
        log_z = self.log_partition(scores)
        return log_z.detach(), torch.autograd.grad(log_z, scores)[0]

    def by_hand(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """With an outside pass of its own, in place."""
        values, masses = scores.new_zeros(2, self.nodes + 1)  # the last is for an absent tail
        shares = scores.index_select(0, self.order)
        steps = list(zip(self.levels, shares.split(self.sizes), strict=True))
        totals = torch.zeros_like(values)
        for (nodes, heads, firsts, seconds), terms in steps:
            terms.add_(values.index_select(0, firsts)).add_(values.index_select(0, seconds))
            top = values[nodes].fill_(-math.inf).scatter_reduce_(0, heads, terms, "amax")
            terms.sub_(top.index_select(0, heads)).exp_()
            top.add_(totals[nodes].scatter_add_(0, heads, terms).log())
        masses[-2] = 1
        for (nodes, heads, firsts, seconds), terms in reversed(steps):
            terms.mul_((masses[nodes] / totals[nodes]).index_select(0, heads))
            masses.scatter_add_(0, firsts, terms).scatter_add_(0, seconds, terms)
        return values[-2], shares.index_select(0, self.inverse)


def inside_outside(graph: sg.Hypergraph, scores: Tensor) -> tuple[Tensor, Tensor]:
    log_z, marginals = sg.Forest(graph, scores[None]).log_partition_and_marginals()
    return log_z[0], marginals.scores[0]


def one_forest(device: torch.device, size: int) -> Callable[[], Any]:
    def work(size: int) -> Callable[[], Any]:
        graph = parse_forest(size).graph().to(device)
        return partial(inside_outside, graph, torch.randn(graph.heads.shape[1], device=device))

    work(10)()
    ready = work(size)
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)  # or the work would hide in the pages that scheduling has freed
    return ready


def against_plain_torch(bench: Bench) -> None:
    for name, make, scale in (
        ("parse forest", parse_forest, 1),
        ("parse forest, scores of deviation 10", parse_forest, 10),
        ("random forest", random_forest, 1),
    ):
        edges = make(10**6)
        graph, peer = edges.graph().to(bench.device), Peer(edges, bench.device)
        scores = scale * torch.randn(len(edges.heads), device=bench.device)
        assert graph.useful().all()
        label, fast = f"{name}, 1M edges, inside-outside", partial(inside_outside, graph, scores)
        seconds = bench.seconds(fast, 0.7)
        bench.report(label, 1e3 * seconds, "ms")
        for how, slow in (("autograd", peer.by_autograd), ("its own outside", peer.by_hand)):
            expected = slow(scores.double())
            torch.testing.assert_close(fast(), expected, atol=1e-4, rtol=1e-3, check_dtype=False)
            ratio = bench.seconds(partial(slow, scores), 0.7) / seconds
            bench.report(f"{label}: speed-up", ratio, f"x scatter_reduce with {how}", at_least=5)


def other_tasks(bench: Bench) -> None:
    edges = parse_forest(10**6)
    scores = torch.randn(1, len(edges.heads), device=bench.device)
    forest = sg.Forest(edges.graph().to(bench.device), scores)
    tasks = {"argmax": forest.argmax, "entropy": forest.entropy}
    if bench.device.type == "cpu":  # these run there whatever the device
        tasks["scheduling"] = edges.graph
        tasks["1,000 best as edge lists"] = partial(forest.topk_edges, 1000)
    for task, work in tasks.items():
        bench.report(f"parse forest, 1M edges, {task}", 1e3 * bench.seconds(work, 0.3), "ms")


def growth(bench: Bench) -> None:
    for size in (10**5, 10**6, 10**7):
        label = f"parse forest, {size:,} edges, inside-outside"
        bench.report(label, 1e3 * bench.seconds(one_forest(bench.device, size), 0.3), "ms")
        bench.report(f"{label}: memory", bench.peak_bytes(one_forest, size) / 1e6, "MB")


def run(bench: Bench) -> None:
    against_plain_torch(bench)
    other_tasks(bench)
    growth(bench)
