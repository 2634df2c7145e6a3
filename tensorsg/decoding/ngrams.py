"""Compiled queries of a back-off language model, with minimal states (Heafield et al. 2011).

A fragment of a sentence is scored without its context. Its state is two nodes of the n-gram trie:
`right`, the last words that can affect what follows, and `left`, the first words that what precedes
can affect. It is `whole` while `left` holds all its words.
"""

from typing import NamedTuple

import numpy as np

from tensorsg.arrays import Array, widen
from tensorsg.grammar.trie import ROOT, child
from tensorsg.jit import inline, kernel

NGRAM = np.dtype(
    [
        ("log_prob", np.float32),
        ("backoff", np.float32),
        ("alone", np.float64),  # the log probability of all its words, with no context
        ("shorter", np.int32),  # without its first word
        ("state", np.int32),  # its longest suffix that can affect a later word
        ("length", np.int32),
        ("extends_left", np.bool_),
    ],
    align=True,
)


class Table(NamedTuple):
    slots: Array
    ngrams: Array  # [trie node]
    words: Array  # [trie node, order - 1]
    begin: int  # the state after <s>
    end: int  # the word </s>


class Fragment(NamedTuple):
    log_prob: float
    left: int
    right: int
    whole: bool


@inline
def empty_fragment() -> Fragment:
    return Fragment(0.0, ROOT, ROOT, True)


@inline
def sentence_start(table: Table) -> Fragment:
    return Fragment(0.0, ROOT, table.begin, False)


@inline
def append_word(table: Table, fragment: Fragment, word: int) -> Fragment:
    log_prob, left, context, whole = fragment
    node = child(table.slots, context, word)
    while node == ROOT:  # every word has a unigram, so this ends
        log_prob += table.ngrams[context].backoff
        context = table.ngrams[context].shorter
        node = child(table.slots, context, word)
    ngram = table.ngrams[node]
    whole = whole and context == left and ngram.extends_left
    left = widen(node) if whole else left
    return Fragment(log_prob + ngram.log_prob, left, widen(ngram.state), whole)


@inline
def append_fragment(
    table: Table, fragment: Fragment, left: int, right: int, whole: bool
) -> Fragment:
    """Join a scored fragment on, and add the change in the probability of its first words."""
    if fragment.whole and fragment.left == ROOT:
        return Fragment(fragment.log_prob, widen(left), widen(right), whole)
    length = table.ngrams[left].length
    for k in range(length):
        fragment = append_word(table, fragment, table.words[left, k])
    log_prob = fragment.log_prob - table.ngrams[left].alone
    if whole:
        return Fragment(log_prob, fragment.left, fragment.right, fragment.whole)
    # The next word backs off from every context that reaches out of its own fragment.
    context = fragment.right
    while table.ngrams[context].length > length:
        log_prob += table.ngrams[context].backoff
        context = table.ngrams[context].shorter
    return Fragment(log_prob, fragment.left, widen(right), False)


@kernel()
def score_words(table: Table, words: Array, offsets: Array, sentences: bool, out: Array) -> None:
    """Each word's log probability. A negative symbol is a gap, which no context crosses."""
    for k in range(len(offsets) - 1):
        context = table.begin if sentences else ROOT
        for at in range(offsets[k], offsets[k + 1]):
            if words[at] < 0:
                out[at], context = 0.0, ROOT
            else:
                scored = append_word(table, Fragment(0.0, ROOT, context, False), words[at])
                out[at], context = scored.log_prob, scored.right
