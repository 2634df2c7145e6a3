"""Fit the link network on XL-WA's development sets, and write its built-in weights.

    python -m recipes.aligner.fit_network XL_WA

The five languages are close to English, and each has a corpus. So that the network serves others,
it also sees each pair with less of a corpus, with a weaker encoder, and as a distant language.
"""

import random
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from recipes.aligner.xlwa import CPU, ENCODER, LANGUAGES, Language, load
from tensorsg.data.corpus import Bitext
from tensorsg.data.links import Gold, Links
from tensorsg.models.aligner import itg
from tensorsg.models.aligner.agreement import Agreement, Reader, spellings_of
from tensorsg.models.aligner.encoder import Encoder, Identity, States
from tensorsg.models.aligner.estimation import train_agreement
from tensorsg.models.aligner.features import Features, Weights
from tensorsg.models.aligner.guide import BUILT_IN, Guide, extended
from tensorsg.models.aligner.learning import gold_gains
from tensorsg.models.aligner.network import LinkNetwork
from tensorsg.models.aligner.pairs import as_bitext
from tensorsg.models.aligner.self_training import self_train
from tensorsg.models.aligner.similarity import compare
from tensorsg.models.aligner.tuning import alone_loss, itg_loss

EPOCHS, ITG_EPOCHS, PAIRS = 32, 10, 6
"""The last few epochs add the ITG's loss, which takes most of the time. A step has `PAIRS`."""
LAYER, WEAK_LAYER = 8, 4
DROPPED, SPLIT = 0.1, 0.6
SHARES = {  # (corpus, layer, whether the pair is made `distant`)
    ("whole", LAYER, False): 4,
    ("whole", WEAK_LAYER, False): 1,
    ("dev", LAYER, False): 1,
    ("dev", LAYER, True): 1,
    ("dev", WEAK_LAYER, True): 1,
    ("none", LAYER, False): 2,
    ("none", LAYER, True): 1,
}


class Step(NamedTuple):
    features: Features
    similarities: Tensor
    weights: Weights
    gains: Tensor


def reordering(links: np.ndarray, m: int, shuffler: random.Random) -> list[int]:
    """Random inversions of all but the last word. Neighbours that share a link stay together."""
    partners = [set(links[links[:, 1] == p, 0]) for p in range(m)]

    def order(p: int, q: int) -> list[int]:
        cuts = [v for v in range(p + 1, q) if not partners[v - 1] & partners[v]]
        if not cuts:
            return list(range(p, q))
        v = shuffler.choice(cuts)
        left, right = order(p, v), order(v, q)
        return right + left if shuffler.random() < 0.5 else left + right

    return [*order(0, m - 1), m - 1]


def respoken(
    words: list[str], states: States, order: list[int], split: float, shuffler: random.Random
) -> tuple[tuple[str, ...], States, list[int]]:
    """The words at `order`, with a share of the longer ones split in two, and where each was."""
    text, places, owners, pieces = [], [], [-1], [0]
    for p in order:
        own = torch.nonzero(states.words == p)[:, 0].tolist()
        half = (len(words[p]) + 1) // 2
        parts = [(words[p], own)]
        if len(own) > 1 and shuffler.random() < split:
            middle = (len(own) + 1) // 2
            parts = [(words[p][:half], own[:middle]), (words[p][half:], own[middle:])]
        for word, part in parts:
            owners, pieces = owners + [len(text)] * len(part), pieces + part
            text, places = [*text, word], [*places, p]
    return tuple(text), States(states.vectors[[*pieces, -1]], torch.tensor([*owners, -1])), places


def distant(dev: Bitext, gold: Gold, guide: Guide) -> tuple[Bitext, Gold]:
    """As a distant language might be: in another order, cut finer, and with more words that have no
    counterpart. The encoder reads the true sentences, and `guide` remembers the result."""
    shuffler, pairs, links = random.Random(0), [], []
    sides = [[text.sentence(k) for k in range(len(text))] for text in (dev.source, dev.target)]
    for own, e, f, *states in zip(gold.sure, *sides, *map(guide.encoder, sides), strict=True):
        orders = list(range(len(e))), reordering(own, len(f), shuffler)
        kept = [[p for p in x[:-1] if shuffler.random() > DROPPED] + x[-1:] for x in orders]
        e, source, rows = respoken(e, states[0], kept[0], 0.0, shuffler)
        f, target, columns = respoken(f, states[1], kept[1], SPLIT, shuffler)
        guide.remembered[e, f] = compare(source, target, len(e), len(f)).flatten(0, 1)
        linked = set(map(tuple, own.tolist()))
        pairs.append((e, f))
        links.append(
            [(i, p) for i, a in enumerate(rows) for p, b in enumerate(columns) if (a, b) in linked]
        )
    return as_bitext(pairs), Gold(*[Links.from_lists(links)] * 2)


def steps_of(
    language: Language, guides: dict[int, Guide], pairs: np.ndarray | None = None
) -> list[list[Step]]:
    """For each batch of the dev set or of its given `pairs`, a step in each of `SHARES`."""
    dev, texts = language.dev[0], {False: language.dev}
    for guide in guides.values():
        guide.remember(dev)
        texts[True] = distant(*language.dev, guide)
    none = train_agreement(as_bitext([]))
    models: dict[tuple[str, bool], tuple[Agreement, Weights]] = {
        ("whole", False): (language.agreement, language.weights)
    }
    for is_distant, (text, _) in texts.items():
        models["dev", is_distant] = self_train(text, CPU, progress=False)
        models["none", is_distant] = none, Weights.default().with_classes(none)
    pairs = np.arange(len(dev)) if pairs is None else pairs
    pairs = pairs[np.argsort((dev.source.lengths + dev.target.lengths)[pairs], kind="stable")]
    columns = []
    for corpus, layer, is_distant in SHARES:
        (agreement, weights), (text, gold) = models[corpus, is_distant], texts[is_distant]
        reader, column = Reader(agreement, spellings_of(text)), []
        for which in np.array_split(pairs, len(pairs) // PAIRS):
            part = text.select(which)
            found = Features.of(reader, reader.read(part))
            gains = torch.from_numpy(gold_gains(found, Gold(*(x.select(which) for x in gold))))
            column.append(Step(found, guides[layer].similarities(part), weights.guided(), gains))
        columns.append(column)
    return [list(x) for x in zip(*columns, strict=True)]


def fit(batches: list[list[Step]]) -> LinkNetwork:
    torch.manual_seed(0)
    shuffler, network = random.Random(0), LinkNetwork()
    torch.nn.init.constant_(network.last.bias, -3.0)
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 0.01, EPOCHS * len(batches), pct_start=0.1
    )
    for epoch in range(EPOCHS):
        for choices in shuffler.sample(batches, len(batches)):
            (step,) = shuffler.choices(choices, list(SHARES.values()))
            features = extended(network, step.features, step.similarities, step.weights)
            loss = alone_loss(features.cells, step.gains)
            if epoch >= EPOCHS - ITG_EPOCHS:
                weights = Weights(*map(torch.from_numpy, step.weights))
                loss = loss + itg_loss(weights, features, step.gains, itg.CPU)
            optimizer.zero_grad()
            (loss / 100).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimizer.step()
            schedule.step()
    return network.requires_grad_(False)


def load_guides() -> dict[int, Guide]:
    return {x: Guide(Encoder(Identity(ENCODER, x)), LinkNetwork()) for x in (LAYER, WEAK_LAYER)}


@click.command(help=__doc__)
@click.argument("xl_wa", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(xl_wa: Path) -> None:
    guides = load_guides()
    network = fit([x for name in LANGUAGES for x in steps_of(load(xl_wa / name), guides)])
    safetensors.torch.save_file(network.state_dict(), BUILT_IN)


if __name__ == "__main__":
    main()
