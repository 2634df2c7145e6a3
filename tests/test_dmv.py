"""The dependency model with valence."""

import random
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest
import torch

from recipes.dmv.evaluate import with_function_heads
from tensorsg.data.conllu import Sentence, collect, read_annotated, write_conllu
from tensorsg.data.corpus import Text, Vocabulary
from tensorsg.data.text import InputError
from tensorsg.models.dmv import DMV, model
from tensorsg.models.dmv.chart import Parameters, best_heads, forest
from tensorsg.models.dmv.em import ValenceEM, concave_start
from tensorsg.models.dmv.recipe import attachment_accuracy, next_word_heads
from tensorsg.models.training import make_trainer
from tests.commands import ROOT
from tests.test_translation import files, run  # noqa: F401


def projective_trees(n):
    def ancestors(heads, word):
        found = [word]
        while found[-1] >= 0 and len(found) <= n:
            found.append(heads[found[-1]])
        return found

    for heads in product(range(-1, n), repeat=n):
        above = [ancestors(heads, word) for word in range(n)]
        if heads.count(-1) == 1 and all(x[-1] == -1 for x in above):
            between = ((h, k) for c, h in enumerate(heads) for k in range(min(h, c) + 1, max(h, c)))
            if all(h in above[k] for h, k in between):
                yield heads


def random_parameters():
    shapes = [(3,), (3, 2, 3), (3, 2, 2, 2)]
    return Parameters(*(torch.randn(x, dtype=torch.float64).log_softmax(-1) for x in shapes))


def log_prob(parameters, tags, heads):
    total = parameters.root[tags[heads.index(-1)]]
    for (h, tag), side in product(enumerate(tags), range(2)):
        children = [c for c, head in enumerate(heads) if head == h and (c > h) == side]
        for k, c in enumerate(children):
            total = total + parameters.decision[tag, side, min(k, 1), 1]
            total = total + parameters.child[tag, side, tags[c]]
        total = total + parameters.decision[tag, side, min(len(children), 1), 0]
    return total


@pytest.mark.parametrize("n", [1, 2, 5])
def test_likelihood_and_best_tree_match_enumeration(n):
    parameters, tags, trees = random_parameters(), torch.randint(3, (2, n)), [*projective_trees(n)]
    scores = torch.tensor([[log_prob(parameters, x, t) for t in trees] for x in tags.tolist()])
    torch.testing.assert_close(forest(parameters, tags).log_partition(), scores.logsumexp(1))
    found = [trees.index(tuple(x)) for x in best_heads(parameters, tags).tolist()]
    torch.testing.assert_close(scores[[0, 1], found], scores.amax(1))


def test_the_concave_start_finds_what_always_goes_together():
    tags = Text.from_sentences([["noun"], ["the", "noun"]] * 50)
    start = concave_start(tags)
    assert start.root[0].exp() > 0.9 and start.child[0, 0, 1].exp() > 0.99


def test_em_raises_the_likelihood():
    tags = Text.from_sentences(random.choices("abc", k=random.randint(1, 5)) for _ in range(40))
    module = ValenceEM(tags, concave_start(tags))
    make_trainer(max_epochs=4, progress=False).fit(module)
    assert len(module.history) == 4 and all(a < b < 0 for a, b in pairwise(module.history))


def test_leaves_take_no_dependents_and_the_start_roots_verbs():
    tags = Text.from_sentences([["V", "ADP", "N"]] * 20)
    start, free = concave_start(tags, ["ADP"], ["V"]), concave_start(tags, roots=["absent"])
    assert torch.equal(free.root, concave_start(tags).root)
    assert free.root[0].exp() < 0.4 < 0.9 < start.root[0].exp()
    tags = Text.from_sentences([["V", "ADP", "N"], ["ADP", "ADP"]] * 20)
    module = ValenceEM(tags, start, ["ADP"])
    make_trainer(max_epochs=2, progress=False).fit(module)
    assert -np.inf < module.history[0] < module.history[1]
    assert 1 not in best_heads(module.tables(), torch.tensor([[0, 1, 2], [2, 1, 0]]))


def test_punctuation_and_later_pieces_hang_from_the_root(monkeypatch):
    parameters = random_parameters()
    parser = DMV(Vocabulary("ab"), tuple(x.numpy() for x in parameters))
    lines = ["« a , b z a .", "", "! ?", "a b z a b"]
    monkeypatch.setattr(model, "LONGEST", 4)
    heads = parser.parse(collect(Sentence(x.split(), x.split()) for x in lines)).heads.tolist()
    words = best_heads(parameters, torch.tensor([[0, 1, 2, 0]]))[0].tolist()
    root, moved = words.index(-1), [1, 3, 4, 5, -1]
    assert [heads[k] for k in moved[:-1]] == [moved[h] for h in words]
    assert [heads[k] for k in (0, 2, 6)] == [moved[root]] * 3
    assert heads[7:] == [-1, 0, *words, root]
    with pytest.raises(InputError, match="trained on tags"):
        parser.parse(Text.from_sentences([["a"]]))


def test_accuracy_leaves_out_punctuation():
    gold = collect([Sentence("ab.", None, [1, -1, 1]), Sentence("ab", None, [1, -1])])
    assert attachment_accuracy(next_word_heads(gold), gold) == 75


def test_function_words_become_heads():
    words = "she has been flying only from here".split()
    heads, labels = [4, 4, 4, 0, 7, 7, 4], "nsubj aux aux:pass root advmod case obl".split()
    rows = zip(range(1, 8), words, heads, labels, strict=True)
    sentence = "".join(f"{k}\t{x}\t_\tX\t_\t_\t{h}\t{y}\t_\t_\n" for k, x, h, y in rows)
    Path("gold.conllu").write_text(f"# a comment\n{sentence}\n" * 2)
    found = with_function_heads(read_annotated("gold.conllu"), "gold.conllu")
    assert found.heads.tolist() == [1, -1, 1, 2, 5, 3, 5] * 2


def test_train_over_tags_and_over_induced_classes():
    tagged = [Sentence(["the", "cat"], ["D", "N"], [1, -1]), Sentence(["cats"], ["N"], [-1])]
    write_conllu(collect(tagged * 40), "tagged")
    Path("config.yaml").write_text("iterations: 2\nclasses: 4\n")
    run("train dmv --train train.f tagged --dev train.f tagged --config config.yaml -o model")
    assert read_annotated("model/target.conllu").heads.tolist() == [1, -1, -1] * 40
    again = DMV.load("model/source").parse(read_annotated("train.f"))
    assert np.array_equal(again.heads, read_annotated("model/source.conllu").heads)


@pytest.mark.parametrize(
    ("side", "line", "heads"),
    [
        ("source", "OLD CAT EMU FEEDS .", [1, -1, 3, 1, 1]),  # by its own word classes
        ("target", "ADJ NOUN VERB ADP NOUN PUNCT", [1, 2, -1, 4, 2, 2]),  # by given tags
    ],
)
def test_the_saved_fixture_still_parses(side, line, heads):
    """It was saved in format version 1, which must load for ever."""
    parser = DMV.load(ROOT / "tests/fixtures/dmv-v1" / side)
    assert parser.parse(collect([Sentence(line.split(), line.split())])).heads.tolist() == heads
