"""What a user waits for besides the arithmetic: a tiny call, and the first one."""

import os
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch

import tensorsg as sg
from benchmarks.harness import cost_of, with_backward


def run(bench):
    links = torch.randn(1, 2, 2, device=bench.device)
    ours = bench.seconds(with_backward(lambda x: sg.ITGAlignment(x).log_partition(), links))
    peer = bench.seconds(with_backward(lambda x: x.logsumexp((1, 2)), links))
    bench.report("ITGAlignment 2 x 2, log Z and backward", 1e6 * ours, "us")
    bench.report("  time against logsumexp and backward", ours / peer, "x", at_most=3)
    if bench.device.type == "cpu":
        readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
        example = re.findall(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)[0]
        with (
            tempfile.TemporaryDirectory() as empty,
            mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty),
        ):
            seconds = cost_of(sys.executable, "-c", example).seconds
        bench.report("the README's example with an empty compile cache", seconds, "s", at_most=20)
