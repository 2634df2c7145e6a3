"""Print the aligner's AER on XL-WA as a Markdown table.

    python -m recipes.aligner.evaluate XL_WA [--split test] [--ablation]

On dev, the supervised row is cross-validated in three folds.
"""

from collections.abc import Callable, Iterable
from pathlib import Path

import click
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from recipes.aligner.fit_defaults import descend, features_of, fit
from recipes.aligner.xlwa import CPU, LANGUAGES, Language, load
from tensorsg import Aligner
from tensorsg.data.corpus import Bitext
from tensorsg.data.links import Gold, Links
from tensorsg.data.metrics import aer
from tensorsg.models.aligner.features import Features, Weights
from tensorsg.models.aligner.learning import gold_gains, supervise
from tensorsg.models.aligner.model import ITG_THRESHOLD, links_above
from tensorsg.models.aligner.self_training import self_train

System = Callable[[Language, Bitext], Links]


def fast(language: Language, pairs: Bitext) -> Links:
    return Aligner.train(language.text, fast=True).align_corpus(pairs)


def default(language: Language, pairs: Bitext) -> Links:
    return Aligner(language.agreement, language.weights).align_corpus(pairs)


def supervised(language: Language, pairs: Bitext) -> Links:
    def trained(labelled: tuple[Bitext, Gold]) -> Aligner:
        weights = supervise(language.agreement, language.weights, labelled, CPU, progress=False)
        return Aligner(language.agreement, weights)

    dev, gold = language.dev
    if pairs is not dev:
        return trained(language.dev).align_corpus(pairs)
    links = []
    for fold in np.array_split(np.arange(len(dev)), 3):
        rest = np.setdiff1d(np.arange(len(dev)), fold)
        aligner = trained((dev.select(rest), Gold(*(x.select(rest) for x in gold))))
        links += aligner.align(dev.select(fold))
    return Links.from_lists(links)


def unseen(languages: list[Language]) -> System:
    """The default, from weights that were fitted on the other languages alone."""

    def system(language: Language, pairs: Bitext) -> Links:
        start = fit(other for other in languages if other is not language)
        return Aligner(*self_train(language.text, CPU, False, start=start)).align_corpus(pairs)

    return system


def without_em(language: Language, pairs: Bitext) -> Links:
    return Aligner(*self_train(language.text, CPU, False, epochs=0)).align_corpus(pairs)


def reweighted(weights: Weights) -> System:
    def system(language: Language, pairs: Bitext) -> Links:
        joined = Weights(*weights[:-2], *language.weights[-2:])
        return Aligner(language.agreement, joined).align_corpus(pairs)

    return system


def classifier(languages: Iterable[Language]) -> System:
    """No ITG: logistic regression decides each link alone, from the same features and labels."""

    def inputs(language: Language, found: Features) -> Tensor:
        chunk = found.chunk
        k, i, p = chunk.locate(np.arange(len(found.cells)))
        tokens = chunk.source_offsets[k] + i, chunk.target_offsets[k] + p
        sides = zip(found.words, language.weights[-2:], found.classes, tokens, strict=True)
        words = [np.hstack([x, roles[classes]])[at] for x, roles, classes, at in sides]
        return torch.from_numpy(np.hstack([found.cells, *words]))

    batches: list[tuple[Tensor, Tensor]] = []
    for language in languages:
        found = features_of(language, language.dev[0])
        linked = torch.from_numpy(gold_gains(found, language.dev[1]) > 0).float()
        batches += zip(inputs(language, found).chunk(40), linked.chunk(40), strict=True)
    weights = torch.zeros(batches[0][0].shape[1], requires_grad=True)

    def loss(batch: tuple[Tensor, Tensor]) -> Tensor:
        return binary_cross_entropy_with_logits(batch[0] @ weights, batch[1], reduction="sum")

    descend([weights], loss, batches)

    def system(language: Language, pairs: Bitext) -> Links:
        found = features_of(language, pairs)
        posteriors = (inputs(language, found) @ weights.detach()).sigmoid().numpy()
        return links_above(ITG_THRESHOLD, found.chunk, posteriors)

    return system


def report(name: str, system: System, languages: list[Language], split: str) -> None:
    scores = []
    for language in languages:
        pairs, gold = getattr(language, split)
        scores.append(100 * aer(system(language, pairs), gold).aer)
    print("|", name, *(f"| {x:.1f}" for x in [*scores, np.mean(scores)]), "|", flush=True)


def table(languages: list[Language], split: str, ablation: bool) -> None:
    print("| system |", " | ".join(LANGUAGES), "| mean |\n" + "|---" * (len(LANGUAGES) + 2) + "|")
    systems: dict[str, System] = {
        "`--fast`": fast,
        "default": default,
        "`--supervised`": supervised,
    }
    if ablation:
        systems |= {
            "no EM through the ITG": without_em,
            "no span or orientation scores": reweighted(fit(languages, nodes=False)),
            "no one-to-many blocks": reweighted(fit(languages, blocks=False)),
            "no ITG: a classifier of links": classifier(languages),
            "default, weights from the other four languages": unseen(languages),
        }
    for name, system in systems.items():
        report(name, system, languages, split)


@click.command(help=__doc__)
@click.argument("xl_wa", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--split", type=click.Choice(["dev", "test"]), default="dev", show_default=True)
@click.option("--ablation", is_flag=True, help="Also take the model apart, which takes minutes.")
def main(xl_wa: Path, split: str, ablation: bool) -> None:
    table([load(xl_wa / name) for name in LANGUAGES], split, ablation)


if __name__ == "__main__":
    main()
