"""Dependency parsing: `lattice.py` for any lattice, and `sentence.py` for a short single path.

A sentence goes to `sentence.py` if it has up to 128 words and its arcs have no labels.
"""

from tensorsg.jit import helper
from tensorsg.kernels.cpu.dependency import lattice, sentence
from tensorsg.kernels.cpu.dependency.layout import Item, cell, open_item, plan
from tensorsg.kernels.cpu.dependency.rules import incoming, worth
from tensorsg.kernels.cpu.elements import Element, get, put
from tensorsg.kernels.cpu.recurrence import ROOT, Recurrence
from tensorsg.kernels.dependency import WALL


@helper
def inside(item: Item) -> float:
    taken = sentence.inside(item) if item.is_sentence else lattice.inside(item)
    put(item.chart, ROOT, get(item.chart, cell(item.inner.right, WALL, item.nodes - 1)))
    return taken


@helper
def outside(item: Item, seed: Element) -> None:
    if item.is_sentence:
        sentence.outside(item, seed)
    else:
        lattice.outside(item, seed)


RECURRENCE = Recurrence(plan, open_item, inside, outside, incoming, worth, bounded=True)
