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
    """Score one more word at the end of a fragment, inside a Numba function of your own.

    Python cannot call it directly, and it checks no bounds.

    Args:
        table: A `LanguageModel`'s `table`.
        fragment: `sentence_start(table)`, `empty_fragment()` for words whose context is still
            unknown, or an earlier result.
        word: A number from the model's `lookup`, or `table.end` to end the sentence.

    Returns:
        The longer fragment. Its `log_prob` is the natural log probability of all its words, and
            `left`, `right` and `whole` are its minimal state (Heafield et al. 2011).

    Examples:
        >>> import numba
        >>> from tensorsg.decoding.language_model import kneser_ney
        >>> from tensorsg.decoding.ngrams import append_word, sentence_start
        >>> @numba.njit
        ... def one_word_sentence(table, word):
        ...     begun = append_word(table, sentence_start(table), word)
        ...     return append_word(table, begun, table.end)
        >>> model = kneser_ney("cat", order=2)
        >>> found = one_word_sentence(model.table, model.lookup("cat")[0])
        >>> print(round(found.log_prob, 3), model.log_probs("cat").round(3))
        -0.69 [-0.69]
    """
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
    """Join a fragment that was scored alone to the end of another, inside a Numba function.

    Python cannot call it directly, and it checks no bounds.

    Args:
        table: A `LanguageModel`'s `table`.
        fragment: The first fragment, as in `append_word`.
        left: The second fragment's `left`.
        right: Its `right`.
        whole: Its `whole`.

    Returns:
        The joined fragment. Its `log_prob` is the first one's, plus the change that their new
            context makes for the second one's words. The second one's own `log_prob` is yours to
            add.

    Examples:
        >>> import numba
        >>> from tensorsg.decoding import ngrams
        >>> from tensorsg.decoding.language_model import kneser_ney
        >>> @numba.njit
        ... def two_ways(table, word):
        ...     start = ngrams.sentence_start(table)
        ...     alone = ngrams.append_word(table, ngrams.empty_fragment(), word)
        ...     joined = ngrams.append_fragment(table, start, alone.left, alone.right, alone.whole)
        ...     direct = ngrams.append_word(table, start, word)
        ...     return joined.log_prob + alone.log_prob, direct.log_prob
        >>> model = kneser_ney("cat", order=2)
        >>> [round(x, 3) for x in two_ways(model.table, model.lookup("cat")[0])]
        [-0.345, -0.345]
    """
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
