"""A command that trains by EM and then by gradients, for comparing numbers of processes."""

import json

import click
import numpy as np
import torch
from lightning.pytorch import LightningModule

import tensorsg as sg
from tensorsg.cli import options
from tensorsg.data.batching import length_batches
from tensorsg.data.links import read_labelled
from tensorsg.data.text import open_output
from tensorsg.models import training


class Lexicon(LightningModule):
    """EM for a joint distribution over linked words."""

    def __init__(self, bitext, batches):
        super().__init__()
        self.automatic_optimization = False
        self.bitext, self.batches, self.seen = bitext, batches, []
        shape = len(bitext.source.vocabulary), len(bitext.target.vocabulary)
        self.table = torch.full(shape, 1 / np.prod(shape), dtype=torch.float64)

    def train_dataloader(self):
        return training.batch_loader(self.batches, seed=0)

    def configure_optimizers(self):
        return None

    def on_train_epoch_start(self):
        self.counts = np.zeros(self.table.shape)

    def training_step(self, indices):
        self.seen.append(indices.tolist())
        for k in indices:
            cells = np.ix_(self.bitext.source[k], self.bitext.target[k])
            marginals = sg.ITGAlignment(self.table[cells].log()[None], -4.0, -4.0).marginals()
            np.add.at(self.counts, cells, marginals.links[0].numpy())

    def on_train_epoch_end(self):
        counts = training.sum_over_ranks(self.counts)
        self.table = torch.from_numpy(counts / counts.sum())


class Descent(LightningModule):
    """A score for each word pair, under a loss for each word."""

    def __init__(self, bitext, links, batches):
        super().__init__()
        self.bitext, self.links, self.batches = bitext, links, batches
        shape = len(bitext.source.vocabulary), len(bitext.target.vocabulary)
        self.table = torch.nn.Parameter(torch.randn(shape, dtype=torch.float64))

    def configure_optimizers(self):
        """Adam would hide a gradient that is off by a factor."""
        return torch.optim.SGD(self.parameters(), 0.1)

    def train_dataloader(self):
        return training.batch_loader(self.batches, seed=0)

    def training_step(self, indices):
        loss = 0 * self.table.sum()
        for k in indices:
            scores = self.table[np.ix_(self.bitext.source[k], self.bitext.target[k])]
            log_partition = sg.ITGAlignment(scores[None]).log_partition()[0]
            loss = loss + log_partition - scores[tuple(self.links[k].T)].sum()
        words = torch.tensor(self.bitext.source.lengths[indices].sum())
        total, words = training.sum_over_ranks(torch.stack([loss.detach(), words]))
        self.log("train_loss", total / words)
        return loss * self.trainer.world_size / words


def train(path, hardware):
    bitext, gold = read_labelled(path)
    batches = length_batches(bitext.source.lengths, bitext.target.lengths, 1e9, max_size=3)
    lexicon = Lexicon(bitext, batches)
    training.make_trainer(hardware, max_epochs=2).fit(lexicon)
    torch.manual_seed(0)
    network = Descent(bitext, gold.sure, batches)
    trainer = training.make_trainer(hardware, max_epochs=2, precision="64-true")
    trainer.fit(network)
    weights = torch.nn.utils.parameters_to_vector(network.parameters())
    metrics = {name: float(x) for name, x in trainer.callback_metrics.items()}
    result = {"table": lexicon.table.tolist(), "weights": weights.tolist(), "seen": lexicon.seen}
    return training.gather_from_ranks(result | {"metrics": metrics})


@click.command()
@click.argument("path", type=options.INPUT)
@options.hardware
def command(path, hardware):
    results = train(path, hardware)
    if training.is_main_process():
        with open_output(None) as file:
            json.dump(results, file)


if __name__ == "__main__":
    command()
