"""The bispan kernels against plain torch and against the machine's GEMM rate."""

import math

import torch

import tensorsg as sg
from benchmarks.baselines import einsum_chart
from benchmarks.harness import with_backward

BATCH = 8


def logsumexp_chart(spans):
    """CKY by widths, over the batch and all start positions at once. It leaves out the bispans that
    are empty on one side, so it does less work than `BispanTree`."""
    n, m, chart = spans.shape[1] - 1, spans.shape[3] - 1, {}
    for a in range(1, n + 1):
        by_source = spans.diagonal(a, 1, 2)
        for c in range(1, m + 1):
            rows, columns, terms = n + 1 - a, m + 1 - c, []
            for x in range(1, a):
                for y in range(1, c):
                    first, second = chart[x, y][:, :rows], chart[a - x, c - y][:, x : x + rows]
                    terms.append(first[..., :columns] + second[..., y : y + columns])
                    terms.append(first[..., c - y : c - y + columns] + second[..., :columns])
            chart[a, c] = by_source.diagonal(c, 1, 2)
            if terms:
                chart[a, c] = chart[a, c] + torch.stack(terms).logsumexp(0)
            elif a + c > 2:
                chart[a, c] = torch.full_like(chart[a, c], -1e9)
    return chart[n, m][:, 0, 0]


def random_spans(device, batch, words):
    return torch.randn(batch, *[words + 1] * 4, device=device)


def tree(spans, **options):
    return sg.BispanTree(spans, **options).log_partition()


def check_peers(device):
    spans = random_spans(device, 2, 6)
    wide = torch.ones(7, 7, dtype=torch.bool, device=device).triu(1)
    expected = tree(spans, mask=wide[:, :, None, None] & wide)
    for peer in (logsumexp_chart, einsum_chart):
        torch.testing.assert_close(peer(spans).float(), expected)


def one_pair(device, words):
    with_backward(tree, random_spans(device, 1, 2))()
    return with_backward(tree, random_spans(device, 1, words))


def near_diagonal(device, words, band):
    near = (torch.arange(words + 1)[:, None] - torch.arange(words + 1)).abs().to(device) <= band
    return near[:, None, :, None] & near[None, :, None, :]


def run(bench):
    check_peers(bench.device)
    spans = random_spans(bench.device, BATCH, 20)
    ours = bench.seconds(with_backward(tree, spans))
    bench.report("BispanTree 20 x 20, log Z and backward", 1e3 * ours / BATCH, "ms a pair")
    peer = bench.seconds(with_backward(logsumexp_chart, spans), warm=False)
    bench.report("  speed against a logsumexp chart", peer / ours, "x", at_least=100)
    peer = bench.seconds(with_backward(einsum_chart, spans))
    bench.report("  speed against an einsum chart", peer / ours, "x", at_least=5)

    spans = random_spans(bench.device, BATCH, 30)
    ours = bench.seconds(with_backward(tree, spans), 3)
    gemm = 2 * 1024**3 / bench.gemm_seconds
    bench.report("float64 GEMM", gemm / 1e9, "GFLOP/s")
    bench.report("BispanTree 30 x 30, log Z and backward", 1e3 * ours / BATCH, "ms a pair")
    rate = 12 * math.comb(33, 3) ** 2 * BATCH / ours
    bench.report("  share of the GEMM rate", 100 * rate / gemm, "%", at_least=45)

    def relative(name, work, **target):
        bench.report(f"  time of {name}", bench.seconds(work, 3) / ours, "x", **target)

    relative("Viterbi", sg.BispanTree(spans).argmax, at_most=1)
    links = torch.randn(BATCH, 30, 30, device=bench.device)
    align = with_backward(lambda x: sg.ITGAlignment(x).log_partition(), links)
    relative("ITGAlignment", align, at_most=1)
    relative("one sample", sg.BispanTree(spans).sample)
    relative("entropy and backward", with_backward(lambda x: sg.BispanTree(x).entropy(), spans))
    relative("scores times 1000", with_backward(tree, 1000 * spans))
    mask = near_diagonal(bench.device, 30, 3)
    relative(
        "a mask, 3 words around the diagonal", with_backward(lambda x: tree(x, mask=mask), spans)
    )
    if bench.device.type == "cpu":
        times = []
        for threads in (1, 2):
            torch.set_num_threads(threads)
            times.append(bench.seconds(with_backward(tree, spans), 3))
        torch.set_num_threads(bench.threads)
        bench.report("  speed of two threads against one", times[0] / times[1], "x", at_least=1.7)

    for words in (10, 20, 40, 60):
        seconds = bench.seconds(one_pair(bench.device, words))
        bench.report(f"BispanTree, one pair of {words} x {words}", 1e3 * seconds, "ms")
        size = bench.peak_bytes(one_pair, words) / 1e6
        bench.report("  peak memory", size, "MB", at_most=1000 if words == 60 else None)
