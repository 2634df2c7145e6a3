"""Draw the best derivation of a sentence: its phrases, their tree, and what each translates."""

import argparse

import numpy as np

from tensorsg import plot
from tensorsg.data.corpus import Text
from tensorsg.data.text import tokens
from tensorsg.models.qpdg import Translator


def draw(system: Translator, words: list[str]) -> plot.Picture:
    lattices = system.decoder.prepare(Text.from_sentences([words]))
    lattice, found = lattices.lattices[0], next(lattices.derivations(system.weights))
    path = found.paths[0].tolist()
    return plot.lattice(
        [(k, k + 1) for k in range(len(path))],
        [" ".join(lattice.target.sentence(edge)) for edge in path],
        heads=np.array([-1 if head < 0 else path.index(head) for head in found.heads]),
        notes=[" ".join(words[slice(*lattice.spans[edge])]) for edge in path],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("sentence", help="Tokenised.")
    parser.add_argument("-o", "--output", required=True, help="An SVG, PNG or PDF file.")
    args = parser.parse_args()
    draw(Translator.load(args.model), tokens(args.sentence)).save(args.output)


if __name__ == "__main__":
    main()
