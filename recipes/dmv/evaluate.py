"""Attachment accuracy of the DMV on a UD treebank, under two conventions for heads."""

import argparse
from dataclasses import replace
from itertools import pairwise

import numpy as np

from tensorsg.data.conllu import Treebank, read_annotated
from tensorsg.data.corpus import Text
from tensorsg.data.text import read_lines
from tensorsg.models.dmv.chart import GO, STOP
from tensorsg.models.dmv.model import DMV, is_punctuation
from tensorsg.models.dmv.recipe import Config, attachment_accuracy, induce, next_word_heads
from tensorsg.models.recipes import read_config


def parents(text: Text, heads: np.ndarray) -> np.ndarray:
    """Heads, counted through the whole text."""
    return np.where(heads < 0, -1, heads + np.repeat(text.offsets[:-1], text.lengths))


def supervised(gold: Treebank) -> DMV:
    """The same model, counted from the gold trees."""
    tags, above, size = gold.tags.ids, parents(gold, gold.heads), len(gold.tags.vocabulary) + 1
    root, child, decision = (np.full((size, *x), 0.01) for x in [(), (2, size), (2, 2, 2)])
    np.add.at(root, tags[above < 0], 1)
    children = np.zeros((len(tags), 2), int)
    for word in np.flatnonzero((above >= 0) & ~is_punctuation(gold)):
        head, side = above[word], int(word > above[word])
        child[tags[head], side, tags[word]] += 1
        decision[tags[head], side, min(children[head, side], 1), GO] += 1
        children[head, side] += 1
    np.add.at(decision, (tags[:, None], np.arange(2), children.clip(max=1), STOP), 1)
    tables = (np.log(x / x.sum(-1, keepdims=True)) for x in (root, child, decision))
    return DMV(gold.tags.vocabulary, tuple(tables))


def with_function_heads(gold: Treebank, path: str) -> Treebank:
    """Adpositions, subordinators, auxiliaries and copulas go above their heads, the nearest first.

    Each takes over the dependents that lie beyond it, and a verb takes the subject too.
    """
    rows = (line.split("\t") for line in read_lines(path))
    labels = np.array([row[7].partition(":")[0] for row in rows if row[0].isdigit()])
    every = gold.heads.copy()
    for start, end in pairwise(gold.offsets):
        heads, relations, places = every[start:end], labels[start:end], np.arange(end - start)
        raised = np.flatnonzero(np.isin(relations, ["case", "mark", "aux", "cop"]) & (heads >= 0))
        for word in sorted(raised, key=lambda x: abs(x - heads[x])):
            head = heads[word]
            moves = (places - word) * (word - head) > 0
            if relations[word] in ("aux", "cop"):
                moves |= np.isin(relations, ["nsubj", "expl"])
            heads[moves & (heads == head)] = word
            heads[word], heads[head] = heads[head], word
    return replace(gold, heads=every)


def previous_word_heads(text: Text) -> np.ndarray:
    return np.arange(len(text.ids)) - np.repeat(text.offsets[:-1], text.lengths) - 1


def lead(heads: np.ndarray, baseline: np.ndarray, gold: Treebank) -> str:
    """In accuracy, with a paired bootstrap's 95% interval."""
    is_word, owners = ~is_punctuation(gold), np.repeat(np.arange(len(gold)), gold.lengths)
    ahead = is_word * ((heads == gold.heads).astype(int) - (baseline == gold.heads))
    gains, words = np.bincount(owners, ahead), np.bincount(owners, is_word)
    draws = np.random.default_rng(0).integers(len(words), size=(1000, len(words)))
    low, high = np.percentile(100 * gains[draws].sum(1) / words[draws].sum(1), [2.5, 97.5])
    return f"{100 * gains.sum() / words.sum():+.1f} [{low:+.1f}, {high:+.1f}]"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", metavar="TRAIN.conllu")
    parser.add_argument(
        "scored",
        nargs="+",
        metavar="TEST.conllu",
        help="such as dev and test: the first chooses the baseline, and the last gets an interval",
    )
    parser.add_argument("--config")
    args = parser.parse_args()
    paths = [args.train, *args.scored]
    config, ud = read_config(Config, args.config), [read_annotated(x) for x in paths]
    train, plain = ud[0], replace(config, leaf_tags=(), root_tags=())
    models = {
        "no rule": induce(train, plain),
        "verb root": induce(train, replace(plain, root_tags=("VERB",))),
        "verb or auxiliary root": induce(train, replace(plain, root_tags=("VERB", "AUX"))),
        "leaf_tags alone": induce(train, replace(config, root_tags=())),
        "default": induce(train, config),
        "induced classes": induce(Text(train.ids, train.offsets, train.vocabulary), config),
    }
    trivial = {"next word": next_word_heads, "previous word": previous_word_heads}
    found = {name: [rule(x) for x in ud[1:]] for name, rule in trivial.items()}
    found |= {name: [model.parse(x).heads for x in ud[1:]] for name, model in models.items()}
    conventions = {"UD": ud, "function heads": list(map(with_function_heads, ud, paths))}
    for convention, (train, *scored) in conventions.items():
        found["supervised"] = [supervised(train).parse(x).heads for x in scored]
        best = max(trivial, key=lambda x: attachment_accuracy(found[x][0], scored[0]))
        print("|", " | ".join([convention, *args.scored, f"the last, less the {best}"]), "|")
        for name, heads in found.items():
            cells = (f"{x:.1f}" for x in map(attachment_accuracy, heads, scored))
            ahead = lead(heads[-1], found[best][-1], scored[-1])
            print("|", " | ".join([name, *cells, ahead]), "|")


if __name__ == "__main__":
    main()
