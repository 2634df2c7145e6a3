"""The masked cases of `bispan.py`, with the mask as a shuffled list that has padding inside it."""

import random
from functools import cache
from itertools import combinations_with_replacement, product

import torch

import tensorsg as sg
from tests.cases import terminal_padding
from tests.cases.bispan import Grammars, Trees, allowed

PAD = (-1, -1, -1, -1)


@cache
def rows(item):
    sides = (combinations_with_replacement(range(words + 1), 2) for words in item)
    found = [PAD, *(x + y for x, y in product(*sides) if allowed(*x, *y))]
    random.Random(0).shuffle(found)
    return found


def listed_tree(spans, bispans, **options):
    return sg.BispanTree.from_list(bispans, spans, **options)


def listed_itg(terminals, rules, root, bispans, spans=None, **options):
    return sg.ITG.from_list(bispans, terminals, rules, root, spans=spans, **options)


listed_tree._recurrence = listed_itg._recurrence = "listed"


class Listed:
    def span_shape(self, items):
        return (max(map(len, map(rows, items)), default=2),)

    def keywords(self, items):
        cells = torch.full((len(items), *self.span_shape(items), 4), -1)
        for b, item in enumerate(items):
            cells[b, : len(rows(item))] = torch.tensor(rows(item))
        n, m = torch.tensor(items, dtype=torch.int64).view(-1, 2).T
        return {"bispans": sg.Bispans(cells, src_lengths=n, tgt_lengths=m)}

    def padding(self, item, shapes):
        found = {}
        if "terminals" in shapes:
            found["terminals"] = terminal_padding(item, shapes["terminals"])
        if "spans" in shapes:
            whole = item == (0, 0) and not found
            unused = [x == PAD or (x[0] == x[1] and x[2] == x[3] and not whole) for x in rows(item)]
            found["spans"] = torch.tensor(unused + [True] * (shapes["spans"][0] - len(unused)))
        return found

    def derivations(self, item):
        for parts in super().derivations(item):
            yield [(k, rows(item).index(at) if k == "spans" else at) for k, at in parts]


class ListedTrees(Listed, Trees):
    structure = staticmethod(listed_tree)
    large = ((5, 9), (6, 7), (2, 7))

    def __init__(self):
        super().__init__(masked=True)
        self.name = "BispanTree-listed"


class ListedGrammars(Listed, Grammars):
    structure = staticmethod(listed_itg)

    def __init__(self, symbols, spans):
        super().__init__(symbols, spans)
        self.name += "-listed"
        self.large = ((3, 7), (5, 4), (1, 7))


CASES = [ListedTrees(), ListedGrammars(1, False), ListedGrammars(2, True)]
