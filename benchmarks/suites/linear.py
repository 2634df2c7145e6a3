"""LTG and FSTG against vectorised charts in plain torch, and their growth with length."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

import tensorsg as sg
from benchmarks.baselines import plain_fstg, plain_ltg
from benchmarks.harness import Bench, with_backward


def ours(name: str, *scores: Tensor) -> Tensor:
    return getattr(sg, name)(*scores).log_partition()


def inputs(device: torch.device, name: str, batch: int, words: int, k: int = 1) -> list[Tensor]:
    """Single-word terminals, with `k` nonterminals and `k` preterminals."""
    rules = (4, k, k, k) if name == "LTG" else (k, k, k)
    shapes = (batch, words + 1, words + 1, 2, 2, k), rules, (k,), (k,)
    return [torch.randn(shape, device=device) for shape in shapes]


def one_pair(device: torch.device, name: str, words: int) -> Callable[[], Any]:
    for scale in (1, 1000):  # the second loads the kernel for wide ranges
        with_backward(partial(ours, name), *(scale * x for x in inputs(device, name, 1, 2)))()
    return with_backward(partial(ours, name), *inputs(device, name, 1, words))


def against_plain_torch(bench: Bench) -> None:
    for name, plain, batch, k in (
        ("LTG", plain_ltg, 32, 1),
        ("LTG", plain_ltg, 4, 4),
        ("FSTG", plain_fstg, 32, 1),
        ("FSTG", plain_fstg, 32, 4),
    ):
        scores = inputs(bench.device, name, batch, 20, k)
        fast, slow = (with_backward(f, *scores) for f in (partial(ours, name), plain))
        torch.testing.assert_close(fast(), slow(), atol=1e-3, rtol=1e-3)
        seconds, reference = bench.seconds(fast, 0.7), bench.seconds(slow, warm=False)
        label = f"{name}, N = P = {k}, {batch} pairs of 20 x 20, log Z with backward"
        bench.report(label, 1e3 * seconds, "ms")
        bench.report(f"{label}: speed-up", reference / seconds, "x plain torch", at_least=20)


def phrasal_inputs(device: torch.device, name: str, batch: int, k: int, words: int) -> list[Tensor]:
    """Pairs of 11 x 8 words, scored like a probabilistic grammar's.

    All single-word terminals are allowed, and one in fifty of the others with up to `words` words.
    """
    side = 2 if words == 2 else words + 1
    a, c = torch.meshgrid(*[torch.arange(side, device=device)] * 2, indexing="ij")
    known = torch.rand(batch, 12, 9, side, side, device=device) < 0.02
    known = (known & (a + c <= words)) | (torch.maximum(a, c) == 1)
    terminals = 2 * torch.randn(*known.shape, k, device=device) - 5.0 * (a + c)[..., None]
    return [terminals.masked_fill(~known[..., None], -math.inf), *inputs(device, name, 1, 1, k)[1:]]


def e_step(name: str, *scores: Tensor) -> Any:
    return getattr(sg, name)(*scores).log_partition_and_marginals()


def expected_counts(bench: Bench) -> None:
    for name, words, k in product(("FSTG", "LTG"), (2, 8), (1, 4, 8)):
        batch = 256 // k
        work = partial(e_step, name, *phrasal_inputs(bench.device, name, batch, k, words))
        label = f"{name}, N = P = {k}, terminals of up to {words} words, E step at 11 x 8"
        target = {"FSTG": 0.2, "LTG": 1.0}[name] if k == 1 else None
        bench.report(label, 1e3 * bench.seconds(work, 0.3) / batch, "ms a pair", at_most=target)


def growth(bench: Bench) -> None:
    for name, lengths in (("LTG", (20, 40, 80)), ("FSTG", (250, 500, 1000))):
        for words in lengths:
            label = f"{name}, one pair of {words} x {words}, log Z with backward"
            seconds = bench.seconds(one_pair(bench.device, name, words), 0.3)
            bench.report(label, 1e3 * seconds, "ms")
            bench.report(f"{label}: memory", bench.peak_bytes(one_pair, name, words) / 1e6, "MB")


def run(bench: Bench) -> None:
    against_plain_torch(bench)
    expected_counts(bench)
    growth(bench)
