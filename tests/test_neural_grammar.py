"""The neural grammar recipe: its bits are real, and nonterminals learn what one cannot."""

import re
from itertools import product

import numpy as np
import pytest
import torch
from click.testing import CliRunner

from recipes.neural_grammar.train import NeuralGrammar, Pairs, main
from tensorsg.data.corpus import Bitext, Text, Vocabulary


@pytest.mark.parametrize("nonterminals", [1, 3])
def test_the_probabilities_of_all_pairs_sum_to_one(nonterminals):
    """With binary rules this rare, under 1e-4 is left for more than three words on a side."""
    sentences = [x for n in range(4) for x in product(["known", "other"], repeat=n)]
    sides = zip(*list(product(sentences, sentences))[1:], strict=True)
    pairs = Pairs(Bitext(*map(Text.from_sentences, sides)), [Vocabulary(["known"])] * 2, 100)
    model = NeuralGrammar([2, 2], nonterminals, width=4).double()
    model.kinds.out.bias.data[:2] -= 4
    masses = 2 ** -torch.cat([model.bits(pairs(x)) for x in pairs.batches])
    assert 1 - 1e-4 < masses.sum() < 1 and masses.sort()[0][-8:].sum() < 1 - 1e-3
    model.bits(pairs(np.zeros(0, int))).sum().backward()  # a process that gets no pair
    assert not any(x.grad.any() for x in model.parameters())


def test_nonterminals_learn_an_order_that_one_cannot(tmp_path):
    """Each pair is one of 2 x 2, so no model needs under 2 bits."""
    files = [tmp_path / "f", tmp_path / "e"]
    for file, line in zip(files, ["a{0} b{1}\n", "B{1} A{0}\n"], strict=True):
        file.write_text("".join(line.format(*x) for x in product("01", "01")) * 20)
    options = "--nonterminals 4 --width 8 --epochs 3 --batch-size 4 --learning-rate 0.03"
    paths = [x for flag in ("--train", "--dev") for x in (flag, *map(str, files))]
    result = CliRunner().invoke(main, [*paths, *options.split(), "--accelerator", "cpu"])
    one, four = map(float, re.findall(r"^\| \d \| \d \| (.*) \|$", result.stdout, re.MULTILINE))
    assert 2 <= four < one - 2
