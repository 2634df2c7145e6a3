"""A small model with an ITG loss, eager against `torch.compile`."""

import torch
from torch import nn

import tensorsg as sg


class Model(nn.Module):
    def __init__(self, words=1000, width=64):
        super().__init__()
        self.embed = nn.Embedding(words, width)
        self.encode = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.LayerNorm(width))

    def forward(self, source, target):
        left, right = self.encode(self.embed(source)), self.encode(self.embed(target))
        return sg.ITGAlignment((left @ right.mT / 8).log_softmax(-1)).log_partition().sum()


def run(bench):
    model = Model().to(bench.device)
    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    for k, words in enumerate((6, 10, 20)):
        pair = [torch.randint(1000, (32, words + side), device=bench.device) for side in range(2)]
        with torch.compiler.set_stance("fail_on_recompile" if k else "default"):
            first = bench.seconds(lambda pair=pair: compiled(*pair).backward(), 0, warm=False)
        if k == 0:
            bench.report("first call, with compilation", first, "s")
        for name, module in (("eager", model), ("compiled", compiled)):
            seconds = bench.seconds(lambda module=module, pair=pair: module(*pair).backward())
            bench.report(f"32 pairs of {words} x {words + 1}, {name}", 1e3 * seconds, "ms")
