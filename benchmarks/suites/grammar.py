"""`ITG` with many nonterminals, against plain torch and against the machine's GEMM rate."""

import math
from itertools import product

import torch

import tensorsg as sg
from benchmarks.harness import with_backward

BATCH, WORDS, SYMBOLS = 4, 10, 32


def einsum_itg(terminals, rules, root):
    """CKY by widths in float64 probability space, with no empty sides. It skips the widths that no
    terminals add up to."""
    n, m, chart, rules = terminals.shape[1] - 1, terminals.shape[2] - 1, {}, rules.double().exp()
    for a, c in product(range(1, n + 1), range(1, m + 1)):
        rows, columns = n + 1 - a, m + 1 - c
        fits = a < terminals.shape[3] and c < terminals.shape[4]
        terms = [terminals[:, :rows, :columns, a, c].double().exp()] if fits else []
        splits = [(x, y) for x, y in chart if (a - x, c - y) in chart]
        for o in range(2 if splits else 0):
            first = [chart[x, y][:, :rows, o * (c - y) :][:, :, :columns] for x, y in splits]
            second = [chart[a - x, c - y][:, x:, (1 - o) * y :] for x, y in splits]
            second = [z[:, :rows, :columns] for z in second]
            pairs = torch.einsum(
                "bipsB,bipsC->bipBC", torch.stack(first, 3), torch.stack(second, 3)
            )
            terms.append(torch.einsum("bipBC,ABC->bipA", pairs, rules[o]))
        if terms:
            chart[a, c] = sum(terms)
    return (chart[n, m][:, 0, 0] @ root.double().exp()).log()


def random_scores(device, words, symbols, phrase=1, batch=BATCH):
    terminals = torch.randn(batch, words + 1, words + 1, phrase + 1, phrase + 1, symbols)
    rules = torch.randn(2, symbols, symbols**2).log_softmax(2)
    return [x.to(device) for x in (terminals, rules.view(2, *[symbols] * 3), torch.randn(symbols))]


def total(*scores):
    return sg.ITG(*scores).log_partition()


def run(bench):
    name = f"ITG {WORDS} x {WORDS}, N = {SYMBOLS}"
    for phrase, about in ((1, "word pairs"), (WORDS, "phrases of any length")):
        scores = random_scores(bench.device, WORDS, SYMBOLS, phrase)
        scores[0][:, :, :, 0] = scores[0][:, :, :, :, 0] = -math.inf
        torch.testing.assert_close(einsum_itg(*scores).float(), total(*scores))
        ours = bench.seconds(with_backward(total, *scores))
        bench.report(f"{name}, {about}, no empty sides", 1e3 * ours / BATCH, "ms a pair")
        peer = bench.seconds(with_backward(einsum_itg, *scores))
        bench.report("  speed against an einsum chart", peer / ours, "x", at_least=3)

    scores = random_scores(bench.device, WORDS, SYMBOLS)
    ours = bench.seconds(with_backward(total, *scores)) / BATCH
    bench.report(f"{name}, with empty sides", 1e3 * ours, "ms a pair")
    terms = math.comb(WORDS + 3, 3) ** 2 * SYMBOLS**2 + math.comb(WORDS + 2, 2) ** 2 * SYMBOLS**3
    share = 6 * terms / ours / (1024**3 / bench.gemm_seconds)
    bench.report("  share of the GEMM rate", 100 * share, "%", at_least=30)

    for symbols in (1, 4, 8, 16):
        seconds = bench.seconds(
            with_backward(total, *random_scores(bench.device, 12, symbols)), 0.5
        )
        bench.report(f"ITG 12 x 12, N = {symbols}", 1e3 * seconds / BATCH, "ms a pair")
