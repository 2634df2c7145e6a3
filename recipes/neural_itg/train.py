"""A neural word aligner, trained as a conditional random field over ITG alignments.

python train.py fit --config config.yaml
"""

import os
import sys
import zlib
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn
from torch.utils.data import DataLoader

import tensorsg as sg
from tensorsg.data.batching import Indices, length_batches
from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.links import Gold, Links, read_labelled
from tensorsg.data.text import InputError
from tensorsg.models.clusters import cluster_options
from tensorsg.models.training import Hardware, Progress, batch_loader, sum_over_ranks
from tensorsg.ops.backends import Backend

PREFIXES = (2, 4, None)
"""A word is embedded by the hashes of its first letters and of all of it, so none is unknown."""

SURE_BONUS = 1000.0
"""More than any difference between two alignments' own scores."""


class Batch(NamedTuple):
    source: Tensor  # [B, n, len(PREFIXES)]
    target: Tensor  # [B, m, len(PREFIXES)]
    src_lengths: Tensor  # [B]
    tgt_lengths: Tensor  # [B]
    sure: Tensor  # [B, n, m]
    possible: Tensor  # [B, n, m], with the sure links


class Encoder(nn.Module):
    """A vector for each word of one side, and one for each span."""

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.dropout = nn.Dropout(dropout)
        self.context = nn.Linear(3 * width, width)
        self.null = nn.Linear(width, 1)
        self.span_start = nn.Linear(2 * width, 8)
        self.span_end = nn.Linear(2 * width, 8)

    def forward(self, embedded: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        live = torch.arange(embedded.shape[1], device=lengths.device) < lengths[:, None]
        x = nn.functional.pad(self.dropout(embedded) * live[..., None], (0, 0, 1, 1))
        window = torch.cat([x[:, :-2], x[:, 1:-1], x[:, 2:]], -1)
        words = x[:, 1:-1] + self.context(window).relu()
        gaps = torch.cat([x[:, :-1], x[:, 1:]], -1)
        spans = (self.span_start(gaps)[:, :, None] + self.span_end(gaps)[:, None]).tanh()
        return words, self.null(words)[..., 0], spans


class NeuralITG(LightningModule):
    """Scores links, unaligned words, bispans and orientations.

    Args:
        width: The size of a word's vector.
        buckets: The number of embeddings, which both languages share.
        dropout: On the embeddings.
        learning_rate: For Adam.
        compile: A `torch.compile` backend for the loss, chart included.
        backend: Which kernels fill the chart. By default Triton's on a GPU.
    """

    def __init__(
        self,
        width: int = 64,
        buckets: int = 16384,
        dropout: float = 0.1,
        learning_rate: float = 0.005,
        compile: str | None = None,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["compile", "backend"])
        self.backend = backend
        self.embedding = nn.Embedding(buckets, width)
        nn.init.normal_(self.embedding.weight, std=0.3)
        self.source, self.target = Encoder(width, dropout), Encoder(width, dropout)
        self.orientation = nn.Parameter(torch.zeros(1, 2))
        self.distortion = nn.Parameter(torch.tensor(4.0))
        self.loss = self.negative_log_likelihood
        if compile:
            self.loss = torch.compile(self.loss, backend=compile, fullgraph=True, dynamic=True)

    def scores(self, batch: Batch) -> dict[str, Tensor]:
        def embed(hashes: Tensor) -> Tensor:
            return self.embedding(hashes % self.embedding.num_embeddings).sum(2)

        src_words, src_null, src_spans = self.source(embed(batch.source), batch.src_lengths)
        tgt_words, tgt_null, tgt_spans = self.target(embed(batch.target), batch.tgt_lengths)
        similarity = src_words @ tgt_words.mT * self.embedding.embedding_dim**-0.5
        rows, columns = places(src_words, batch.src_lengths), places(tgt_words, batch.tgt_lengths)
        scores = {
            "links": similarity - self.distortion * (rows[:, :, None] - columns[:, None]).abs(),
            "src_null": src_null,
            "tgt_null": tgt_null,
            "spans": torch.einsum("bijd,bpqd->bijpq", src_spans, tgt_spans) / 8,
            "orientation": self.orientation,
        }
        # Mixed precision is for the encoder: bfloat16 could not hold SURE_BONUS plus a score.
        return {name: x.to(self.orientation.dtype) for name, x in scores.items()}

    def forward(self, batch: Batch) -> sg.ITGAlignment:
        return alignments(self.scores(batch), batch, self.backend)

    def negative_log_likelihood(self, batch: Batch) -> Tensor:
        """Of the nearest alignment that an ITG can produce, which the gold links may not be.

        That is the best-scoring one of those with the most sure links and no wrong link.
        """
        scores = self.scores(batch)
        guided = {name: x.detach() for name, x in scores.items()}
        links = guided["links"] + SURE_BONUS * batch.sure
        guided["links"] = links.masked_fill(~batch.possible, -torch.inf)
        nearest = alignments(guided, batch, self.backend).argmax()
        model = alignments(scores, batch, self.backend)
        # This is -log_prob(nearest), without its check that `nearest` is an alignment.
        score = sum((used * x).sum() for used, x in zip(nearest, model.scores, strict=True))
        return model.log_partition().sum() - score

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.loss(batch)
        total, words = sum_over_ranks(torch.stack([loss.detach(), batch.src_lengths.sum()]))
        words = words.clamp(min=1)
        # On the progress bar, the loss would make every step wait for the device.
        self.log("train_loss", total / words)
        # DDP averages over ranks; this makes it the mean over words, however unequal the shards.
        return loss * self.trainer.world_size / words

    def on_validation_epoch_start(self) -> None:
        self.totals = torch.zeros(4, device=self.device)

    def validation_step(self, batch: Batch) -> None:
        found = self(batch).argmax().links > 0.5
        matches = (found & batch.sure).sum() + (found & batch.possible).sum()
        loss, words = self.negative_log_likelihood(batch), batch.src_lengths.sum()
        self.totals += torch.stack([loss, words, matches, found.sum() + batch.sure.sum()])

    def on_validation_epoch_end(self) -> None:
        loss, words, matches, links = sum_over_ranks(self.totals)
        metrics = {"val_loss": loss / words, "val_aer": 100 * (1 - matches / links)}
        self.log_dict(metrics, prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.hparams["learning_rate"])


def places(words: Tensor, lengths: Tensor) -> Tensor:
    """How far through its sentence each word stands, from 0 to 1."""
    return (torch.arange(words.shape[1], device=words.device) + 0.5) / lengths[:, None].clamp(min=1)


def alignments(scores: dict[str, Any], batch: Batch, backend: Backend = "auto") -> sg.ITGAlignment:
    lengths = {"src_lengths": batch.src_lengths, "tgt_lengths": batch.tgt_lengths}
    return sg.ITGAlignment(**scores, **lengths, backend=backend)


class Collate:
    """Pads the pairs at some indices into a `Batch`."""

    def __init__(self, bitext: Bitext, gold: Gold) -> None:
        self.sides, self.gold = (bitext.source, bitext.target), gold
        self.hashes = [
            torch.tensor([[zlib.crc32(word.lower()[:k].encode()) for k in PREFIXES] for word in x])
            for x in (bitext.source.vocabulary.words, bitext.target.vocabulary.words)
        ]

    def __call__(self, indices: Indices) -> Batch:
        size = max(len(indices), 1)  # a rank with no pair steps on an empty one, whose loss is 0
        lengths = torch.zeros(2, size, dtype=torch.long)
        words = []
        for side, text in enumerate(self.sides):
            lengths[side, : len(indices)] = torch.from_numpy(text.lengths[indices])
            live = torch.arange(max(int(lengths[side].max()), 1)) < lengths[side, :, None]
            words.append(torch.zeros(*live.shape, len(PREFIXES), dtype=torch.long))
            words[side][live] = self.hashes[side][text.select(indices).ids]
        grids = torch.zeros(2, size, words[0].shape[1], words[1].shape[1], dtype=torch.bool)
        for grid, links in zip(grids, self.gold, strict=True):
            chosen = links.select(indices)
            grid.numpy()[chosen.owners, *chosen.pairs.T] = True
        return Batch(*words, *lengths, *grids)


def generate(pairs: int, seed: int) -> tuple[Bitext, Gold]:
    """A synthetic language pair: word-for-word translation, with phrases inverted at random and
    some words added. One pair in ten is shuffled instead, which an ITG often cannot follow."""
    random = np.random.default_rng(seed)

    def reordered(span: list[int]) -> list[int]:
        if len(span) == 1:
            return span
        cut = random.integers(1, len(span))
        left, right = reordered(span[:cut]), reordered(span[cut:])
        return right + left if random.random() < 0.3 else left + right

    sources, targets, links = [], [], []
    for _ in range(pairs):
        words = random.integers(200, size=random.integers(3, 11))
        places = list(range(len(words)))
        order = random.permutation(places).tolist() if random.random() < 0.1 else reordered(places)
        for _ in range(random.integers(3)):
            order.insert(random.integers(len(order) + 1), -1)
        sources.append([f"s{word}" for word in words])
        targets.append([f"t{words[i] * 7 % 200}" if i >= 0 else "the" for i in order])
        links.append([(i, j) for j, i in enumerate(order) if i >= 0])
    gold = Links.from_lists(links)
    return Bitext(Text.from_sentences(sources), Text.from_sentences(targets)), Gold(gold, gold)


class AlignedPairs(LightningDataModule):
    """Sentence pairs with gold links, in batches of like length.

    Args:
        train: A file of source TAB target TAB links. Without one, pairs are generated.
        val: Another such file. Without one, every tenth training pair is held out.
        budget: Bispan cells in one step, over all devices.
        max_length: Pairs with a longer side are left out, since time grows as length^6.
        generated: How many pairs to generate.
        encoding: The files' encoding, if it is not Unicode.
        one_based: Whether the files' links count words from 1.
    """

    def __init__(
        self,
        train: str | None = None,
        val: str | None = None,
        budget: int = 500_000,
        max_length: int = 64,
        generated: int = 2000,
        encoding: str | None = None,
        one_based: bool = False,
    ) -> None:
        super().__init__()
        self.budget, self.max_length = budget, max_length
        data = read_labelled(train, encoding, one_based) if train else generate(generated, seed=0)
        every = np.arange(len(data[0]))
        if val:
            held_out = read_labelled(val, encoding, one_based)
            self.train = self._batched(*data, every, "training")
            self.val = self._batched(*held_out, np.arange(len(held_out[0])), "validation")
        else:
            self.train = self._batched(*data, every[every % 10 > 0], "training")
            self.val = self._batched(*data, every[::10], "validation")

    def _batched(
        self, bitext: Bitext, gold: Gold, pairs: Indices, name: str
    ) -> tuple[list[Indices], Collate]:
        n, m = bitext.source.lengths, bitext.target.lengths
        kept = pairs[np.maximum(n, m)[pairs] <= self.max_length]
        if not len(kept):
            raise InputError(f"there is no {name} pair of at most {self.max_length} words")
        if len(kept) < len(pairs):
            rank_zero_warn(f"left out {len(pairs) - len(kept)} {name} pairs over data.max_length")
        batches = length_batches(n[kept], m[kept], self.budget)
        return [kept[batch] for batch in batches], Collate(bitext, gold)

    def train_dataloader(self) -> DataLoader:
        return batch_loader(*self.train, seed=0, pin_memory=torch.cuda.is_available())

    def val_dataloader(self) -> DataLoader:
        return batch_loader(*self.val)


class CLI(LightningCLI):
    def __init__(self, args: list[str] | None = None) -> None:
        # `batch_loader` has sharded the batches already.
        defaults = {"use_distributed_sampler": False}
        super().__init__(NeuralITG, AlignedPairs, trainer_defaults=defaults, args=args)

    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_argument("--accelerator", dest="trainer.accelerator", default="auto")
        parser.add_argument(
            "--devices", dest="trainer.devices", type=int | str | list[int], default=1
        )
        parser.add_argument("--num-nodes", dest="trainer.num_nodes", type=int, default=1)

    def instantiate_trainer(self, **changes: Any) -> Trainer:
        """With tensorsg's handling of clusters, Macs and log files."""
        options = dict(vars(self.config_init[self.subcommand].trainer)) | changes
        hardware = Hardware(options["accelerator"], options["devices"], options["num_nodes"])
        options["accelerator"] = hardware.claim().kind()
        if options["enable_progress_bar"] is None:
            given = options["callbacks"] or []
            given = given if isinstance(given, list) else [given]
            if not any(isinstance(x, ProgressBar) for x in given):
                options |= {
                    "callbacks": [*given, Progress("training")],
                    "enable_progress_bar": False,
                }
        if job := os.environ.get("SLURM_JOB_ID"):
            # A requeued job resumes from whichever checkpoint lies in this directory.
            task = os.environ.get("SLURM_PROCID", "0") if hardware.processes == 1 else "0"
            root = options["default_root_dir"] or "."
            options["default_root_dir"] = os.path.join(root, f"job_{job}_{task}")
        return super().instantiate_trainer(**cluster_options(hardware, options))


if __name__ == "__main__":
    try:
        CLI()
    except InputError as error:
        sys.exit(f"Error: {error}")
