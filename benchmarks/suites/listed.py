"""Listed bispans: a long pair with only the bispans near its diagonal."""

from collections.abc import Callable
from typing import Any

import torch

import tensorsg as sg
from benchmarks.harness import Bench

WORDS, BAND = 100, 2


def near_the_diagonal(device: torch.device, words: int) -> torch.Tensor:
    """`[1, S, 4]`: the bispans that start and end within `BAND` words of it."""
    fences = torch.cartesian_prod(*[torch.arange(words + 1, device=device)] * 2)
    fences = fences[(fences[:, 0] - fences[:, 1]).abs() <= BAND]
    first, last = (fences[:, None] <= fences).all(2).fill_diagonal_(False).nonzero().T
    return torch.stack([fences[first], fences[last]], 2).flatten(1)[None]


def tree(device: torch.device, words: int = WORDS) -> Callable[[], Any]:
    """The work, from the rows on: it includes making the `Bispans`."""
    if words == WORDS:
        tree(device, 5)()
    cells = near_the_diagonal(device, words)
    scores, lengths = torch.randn(cells.shape[:2], device=device), torch.tensor([words])

    def work() -> Any:
        bispans = sg.Bispans(cells, src_lengths=lengths, tgt_lengths=lengths)
        return sg.BispanTree.from_list(bispans, scores).log_partition_and_marginals()

    return work


def run(bench: Bench) -> None:
    count = near_the_diagonal(bench.device, WORDS).shape[1]
    name = f"BispanTree {WORDS} x {WORDS}, {count:,} listed bispans, log Z and marginals"
    bench.report(f"{name}: time", bench.seconds(tree(bench.device)), "s", at_most=2)
    bench.report(f"{name}: memory", bench.peak_bytes(tree) / 1e6, "MB", at_most=1000)
