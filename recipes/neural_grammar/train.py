"""Induce an ITG with neural rule probabilities from raw pairs, and score it in bits.

A grammar with one nonterminal is trained in the same way, for comparison.

The bits are the length of a code for both sentences, their lengths included: whatever probability a
grammar gives to longer pairs, or to derivations that never end, counts against it. One nonterminal
can learn which words translate each other, but nothing of their order within a language.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import click
import numpy as np
import torch
from einops import rearrange
from lightning.pytorch import LightningModule, seed_everything
from torch import Tensor, nn
from torch.utils.data import DataLoader

import tensorsg as sg
from tensorsg.cli import options
from tensorsg.data.batching import Indices, length_batches
from tensorsg.data.corpus import Bitext, Text, Vocabulary, read_bitext
from tensorsg.data.text import InputError
from tensorsg.models.training import (
    Hardware,
    batch_loader,
    is_main_process,
    make_trainer,
    sum_over_ranks,
)

UNKNOWN = 0


class Batch(NamedTuple):
    source: Tensor  # [B, n + 1]
    target: Tensor  # [B, m + 1]
    src_lengths: Tensor  # [B]
    tgt_lengths: Tensor  # [B]


class Head(nn.Module):
    """Logits from a symbol's vector, through a residual block."""

    def __init__(self, width: int, outcomes: int) -> None:
        super().__init__()
        self.block = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))
        self.out = nn.Linear(width, outcomes)

    def forward(self, x: Tensor) -> Tensor:
        return self.out(x + self.block(x))


class NeuralGrammar(LightningModule):
    """A joint distribution over sentence pairs. The rules of each nonterminal A sum to 1:

        A -> [B C]    p(straight | A) p(B, C | straight, A)
        A -> <B C>    p(inverted | A) p(B, C | inverted, A)
        A -> f/e      p(both | A) p(f | both, A) p(e | f, A)
        A -> f/ε      p(source alone | A) p(f | source alone, A)
        A -> ε/e      p(target alone | A) p(e | target alone, A)

    Args:
        words: The sizes of the two vocabularies.
        nonterminals: How many.
        width: The size of a symbol's vector.
        learning_rate: For Adam. It falls to 0 in a line.
    """

    def __init__(
        self, words: Sequence[int], nonterminals: int, width: int = 64, learning_rate: float = 0.01
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.root = nn.Parameter(torch.zeros(nonterminals))
        self.symbols = nn.Parameter(torch.randn(nonterminals, width))
        self.kinds, self.offspring = Head(width, 5), Head(width, 2 * nonterminals**2)
        self.source, self.target = (Head(width, 2 * size) for size in words)
        self.translations = nn.Sequential(nn.Embedding(words[0], width), Head(width, words[1]))
        self.history: list[float] = []
        """Bits a development pair, after each epoch."""
        self.best: dict[str, Tensor] = {}

    def forward(self, batch: Batch) -> sg.ITG:
        f, e = batch.source, batch.target
        kinds = self.kinds(self.symbols).log_softmax(1).T
        children = rearrange(self.offspring(self.symbols), "A (o BC) -> o A BC", o=2)
        rules = kinds[:2, :, None] + children.log_softmax(2)
        rules = rearrange(rules, "o A (B C) -> o A B C", B=len(self.symbols))

        (f_linked, f_alone), (e_linked, e_alone) = (
            rearrange(head(self.symbols), "A (k word) -> k word A", k=2).log_softmax(1)
            for head in (self.source, self.target)
        )
        # p(e | f, A) is the product of a factor for f and one for A, so that its normalisers for
        # all f and A are one matrix product.
        e_given_f = self.translations(f).log_softmax(2)
        normalisers = sg.ops.matmul(e_given_f, e_linked)
        pairs = e_given_f.gather(2, e[:, None].expand(-1, f.shape[1], -1))
        both = (f_linked[f] - normalisers)[:, :, None] + e_linked[e][:, None] + pairs[..., None]

        terminals = both.new_full((*both.shape[:3], 2, 2, len(self.symbols)), -math.inf)
        terminals[..., 1, 1, :] = kinds[2] + both
        terminals[..., 1, 0, :] = kinds[3] + f_alone[f][:, :, None]
        terminals[..., 0, 1, :] = kinds[4] + e_alone[e][:, None]
        lengths = {"src_lengths": batch.src_lengths, "tgt_lengths": batch.tgt_lengths}
        return sg.ITG(terminals, rules, self.root.log_softmax(0), **lengths)

    def bits(self, batch: Batch) -> Tensor:
        """-log2 p(source, target), summed over all derivations."""
        return self(batch).log_partition() / -math.log(2)

    def training_step(self, batch: Batch) -> Tensor:
        pairs = sum_over_ranks(batch.source.new_tensor([len(batch.source)]))
        # DDP averages over ranks; this makes it the mean over pairs, however unequal the shards.
        return self.bits(batch).sum() * self.trainer.world_size / pairs[0]

    def on_validation_epoch_start(self) -> None:
        self.totals = torch.zeros(2, device=self.device)

    def validation_step(self, batch: Batch) -> None:
        self.totals += torch.stack([self.bits(batch).sum(), self.totals.new_tensor(len(batch[0]))])

    def on_validation_epoch_end(self) -> None:
        bits, pairs = sum_over_ranks(self.totals).tolist()
        self.history.append(bits / pairs)
        self.log("dev_bits", self.history[-1], prog_bar=True, sync_dist=True)
        if self.history[-1] == min(self.history):
            self.best = copy.deepcopy(self.state_dict())

    def configure_optimizers(self) -> Any:
        adam = torch.optim.Adam(self.parameters(), self.hparams["learning_rate"], (0.75, 0.999))
        steps = int(self.trainer.estimated_stepping_batches)
        falling = torch.optim.lr_scheduler.LinearLR(adam, 1.0, 0.0, steps)
        return [adam], [{"scheduler": falling, "interval": "step"}]


class Pairs:
    """A bitext as numbers, in batches of like length. Other words than `known` are `UNKNOWN`."""

    def __init__(self, bitext: Bitext, known: Sequence[Vocabulary], batch_size: int) -> None:
        self.sides = bitext.source, bitext.target
        self.numbers = [
            words.lookup(text.vocabulary.words) + 1
            for words, text in zip(known, self.sides, strict=True)
        ]
        lengths = (text.lengths for text in self.sides)
        self.batches = length_batches(*lengths, math.inf, max_size=batch_size)

    def __call__(self, indices: Indices) -> Batch:
        words, lengths = [], [text.lengths[indices] for text in self.sides]
        for text, numbers, own in zip(self.sides, self.numbers, lengths, strict=True):
            live = np.arange(own.max(initial=1) + 1) < own[:, None]
            words.append(np.full(live.shape, UNKNOWN))
            words[-1][live] = numbers[text.select(indices).ids]
        return Batch(*map(torch.as_tensor, (*words, *lengths)))


class Induction(NeuralGrammar):
    """The loaders are made in hooks, when the processes have started."""

    data: dict[str, Pairs]
    seed: int

    def train_dataloader(self) -> DataLoader:
        return batch_loader(self.data["train"].batches, self.data["train"], self.seed)

    def val_dataloader(self) -> DataLoader:
        return batch_loader(self.data["dev"].batches, self.data["dev"])


def short_pairs(paths: Sequence[str], max_length: int) -> Bitext:
    bitext = read_bitext(paths)
    lengths = np.stack([bitext.source.lengths, bitext.target.lengths])
    kept = ((lengths > 0) & (lengths <= max_length)).all(0)
    if not kept.any():
        raise InputError(f"{paths[0]} has no pair with 1 to {max_length} words on each side")
    return bitext.select(kept)


def repeated_words(text: Text) -> Vocabulary:
    """The others teach the grammar how likely an unknown word is."""
    return Vocabulary(text.vocabulary.words[k] for k in np.flatnonzero(np.bincount(text.ids) > 1))


FILES: dict[str, Any] = {"nargs": 2, "type": options.INPUT, "metavar": "SRC TGT"}
POSITIVE: dict[str, Any] = {"type": click.IntRange(min=1), "show_default": True}


@click.command(help=__doc__)
@click.option("--train", required=True, **FILES)
@click.option("--dev", required=True, help="Chooses each grammar's epoch.", **FILES)
@click.option("--test", **FILES)
@click.option("--nonterminals", default=16, **POSITIVE)
@click.option("--max-length", default=8, help="Longer pairs are left out.", **POSITIVE)
@click.option("--epochs", default=8, **POSITIVE)
@click.option("--batch-size", default=16, help="Pairs in a step, over all devices.", **POSITIVE)
@click.option("--width", default=64, **POSITIVE)
# Of 0.003, 0.01 and 0.03, this was the best on Tanaka's dev set for one nonterminal.
@click.option("--learning-rate", default=0.01, type=click.FloatRange(0, 1), show_default=True)
@click.option("--seed", default=0, type=click.IntRange(0, 2**32 - 1), show_default=True)
@options.hardware
def main(hardware: Hardware, **given: Any) -> None:
    names = [name for name in ("train", "dev", "test") if given[name]]
    texts = {name: short_pairs(given[name], given["max_length"]) for name in names}
    known = [repeated_words(text) for text in (texts["train"].source, texts["train"].target)]
    data = {name: Pairs(bitext, known, given["batch_size"]) for name, bitext in texts.items()}
    words = [len(x) + 1 for x in known]

    rows, bits = [], []
    for nonterminals in (1, given["nonterminals"]):
        seed_everything(given["seed"], verbose=False)
        model = Induction(words, nonterminals, given["width"], given["learning_rate"])
        model.data, model.seed = data, given["seed"]
        name = f"{nonterminals} nonterminal(s)"
        make_trainer(hardware, given["epochs"], name, gradient_clip_val=5.0).fit(model)
        model.load_state_dict(model.best)
        model.to(device := hardware.device())
        with torch.inference_mode():
            bits.append([held_out_bits(model, data[x], device) for x in names[1:]])
        epoch = np.argmin(model.history) + 1
        rows.append([nonterminals, epoch, *(f"{x.mean():.2f}" for x in bits[-1])])

    saved = [few - many for few, many in zip(*bits, strict=True)]
    rows.append(
        ["bits saved", "", *(f"{x.mean():.2f} ± {x.std() / len(x) ** 0.5:.2f}" for x in saved)]
    )
    header = ["nonterminals", "epoch", *(f"{x}, {len(texts[x]):,} pairs" for x in names[1:])]
    if is_main_process():
        click.echo(f"{len(texts['train']):,} training pairs; {words[0]:,} and {words[1]:,} words\n")
        for row in [header, ["---"] * len(header), *rows]:
            click.echo(f"| {' | '.join(map(str, row))} |")


def held_out_bits(model: NeuralGrammar, pairs: Pairs, device: torch.device) -> np.ndarray:
    batches = (Batch(*(x.to(device) for x in pairs(indices))) for indices in pairs.batches)
    return torch.cat([*map(model.bits, batches)]).cpu().numpy()


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        raise SystemExit(f"Error: {error}") from None
