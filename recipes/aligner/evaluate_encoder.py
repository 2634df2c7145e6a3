"""Print the AER on XL-WA of the aligner with a pretrained encoder, as a Markdown table.

    python -m recipes.aligner.evaluate_encoder XL_WA [--split test] [--encoder NAME] [--unseen]

The built-in weights were fitted on dev, so only --unseen is a fair score there.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from recipes.aligner import fit_network
from recipes.aligner.xlwa import CPU, ENCODER, LANGUAGES, Language, load
from tensorsg import Aligner
from tensorsg.data.corpus import Bitext
from tensorsg.data.links import Links
from tensorsg.data.metrics import aer
from tensorsg.models.aligner import itg
from tensorsg.models.aligner.agreement import Reader, spellings_of
from tensorsg.models.aligner.features import ALONE, Features, Weights
from tensorsg.models.aligner.guide import Guide
from tensorsg.models.aligner.model import links_above, own_thresholds
from tensorsg.models.aligner.pairs import as_bitext
from tensorsg.models.aligner.self_training import self_train


def systems(guide: Guide, language: Language, pairs: Bitext) -> Iterator[tuple[str, Links]]:
    """One guide serves all, so that the encoder reads each sentence once."""
    start = Weights.default().guided()
    models = {
        "with the corpus": self_train(language.text, CPU, False, start=start, guide=guide),
        "each pair by itself": self_train(as_bitext([]), CPU, False, 0, start),
    }
    for name, (agreement, weights) in models.items():
        yield name, Aligner(agreement, weights, CPU, "auto", guide).align_corpus(pairs)
        reader = Reader(agreement, spellings_of(pairs))
        found = guide(pairs, Features.of(reader, reader.read(pairs)), weights)
        for part, x in {
            "no ITG": found.cells[:, ALONE].sigmoid().numpy(),
            "the ITG alone": itg.link_posteriors(weights, found),
        }.items():
            yield f"{name}: {part}", links_above(0, found.chunk, x - own_thresholds(found.chunk, x))


def table(languages: list[Language], guides: list[Guide], split: str) -> None:
    rows = defaultdict(list)
    for language, guide in zip(languages, guides, strict=True):
        pairs, gold = getattr(language, split)
        for name, links in systems(guide, language, pairs):
            rows[name].append(100 * aer(links, gold).aer)
    print("| system |", " | ".join(LANGUAGES), "| mean |\n" + "|---" * (len(LANGUAGES) + 2) + "|")
    for name, scores in rows.items():
        print("|", name, *(f"| {x:.1f}" for x in [*scores, np.mean(scores)]), "|", flush=True)


@click.command(help=__doc__)
@click.argument("xl_wa", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--split", type=click.Choice(["dev", "test"]), default="dev", show_default=True)
@click.option("--encoder", default=ENCODER, show_default=True)
@click.option("--unseen", is_flag=True, help="Fit the network without the language that is scored.")
def main(xl_wa: Path, split: str, encoder: str, unseen: bool) -> None:
    languages, guide = [load(xl_wa / name) for name in LANGUAGES], Guide.pretrained(encoder)
    guides = [guide] * len(languages)
    if unseen:
        teachers = fit_network.load_guides()
        steps = [fit_network.steps_of(x, teachers) for x in languages]
        others = ([y for x in steps if x is not own for y in x] for own in steps)
        guides = [Guide(guide.encoder, fit_network.fit(x)) for x in others]
    table(languages, guides, split)


if __name__ == "__main__":
    main()
