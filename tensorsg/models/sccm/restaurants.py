"""The priors of section 3 with every G integrated out. `b` is 1 for tree spans and 0 for others."""

import math
from typing import NamedTuple

import numpy as np

from tensorsg.data.corpus import offsets_of
from tensorsg.data.text import InputError
from tensorsg.jit import inline
from tensorsg.models.sccm.census import Census, Histogram
from tensorsg.models.sccm.spans import Collection, Spans
from tensorsg.models.sccm.strings import (
    CONSTITUENT,
    CONTEXT,
    KINDS,
    POS_BOUND,
    WORD_BOUND,
    Array,
    shape_of,
)

_MOST = 2**31 - 1  # of a count


class Hyperparameters(NamedTuple):
    d: Array  # [b]: the Pitman-Yor discount
    theta: Array  # [b]: its strength
    tau: Array  # [Dirichlet, b]: the sum of its parameters over all outcomes
    base: Array  # [Dirichlet, shape]: an outcome's share of that sum

    @classmethod
    def initial(cls, base: Array) -> "Hyperparameters":
        """The means of their priors."""
        return cls(np.full(2, 0.5), np.full(2, 100.0), np.full((3, 2), 100.0), base)


class Counts(NamedTuple):
    """Each is `[outcome, b]`. A boundary is counted once for each table that serves it."""

    word_bounds: Array
    pos_bounds: Array
    contexts: Array
    customers: Array
    tables: Array
    totals: Array  # [kind, b]; either kind of boundary's total is the number of tables


class Seating(NamedTuple):
    B: Array  # [span]
    table: Array  # [span]: a slot among those of its constituent
    first_slot: Array  # [alpha]: from here it has a slot for each table that it could have
    sizes: Array  # [slot, b]: 0 if the slot has no table


class State(NamedTuple):
    spans: Spans
    counts: Counts
    hyper: Hyperparameters
    seating: Seating


class Pruned(NamedTuple):
    """The bispans that are in no tree. They are non-tree spans that never move, and those with
    the same constituent share a table. The fields are by kind."""

    counts: list[Array]
    """What they add to the outcomes that unpruned spans have."""
    shapes: list[Array]
    """Of those outcomes."""
    others: list[Histogram]
    """The counts of all other outcomes."""

    @classmethod
    def of(cls, collection: Collection) -> "Pruned":
        """All bispans, less the unpruned ones."""
        spans, census = collection.spans, Census(*collection.strings)
        found = [census.count(kind, collection.outcomes[kind], complete=True) for kind in KINDS]
        counts = [x for x, _ in found]
        if (most := max(x.max() for x in counts)) > _MOST:
            raise InputError(
                f"one context or constituent occurs {most:,} times, and the limit is {_MOST:,}; "
                "use fewer pairs, more tags, or 'model: {contexts: words}'"
            )
        counts[CONSTITUENT] -= np.bincount(spans.alpha)
        counts[CONTEXT] -= np.bincount(spans.beta)
        never_pruned = counts[CONSTITUENT] == 0
        for kind, bounds in (WORD_BOUND, spans.Rwb), (POS_BOUND, spans.Rpb):
            counts[kind] -= np.bincount(bounds[never_pruned], minlength=len(counts[kind]))
        return cls(counts, [shape_of(x) for x in collection.outcomes], [x for _, x in found])


def state_of(
    spans: Spans, pruned: Pruned, hyper: Hyperparameters, B: Array, table: Array | None = None
) -> State:
    """With the counts that follow from each span's type and table (by default, its first)."""

    def count(ids: Array, b: Array, fixed: Array) -> Array:
        both = np.bincount(2 * ids + b, minlength=2 * len(fixed)).reshape(-1, 2)
        both[:, 0] += fixed
        return both.astype(np.int32)

    has_table = pruned.counts[CONSTITUENT] > 0
    first_slot = offsets_of(np.bincount(spans.alpha) + has_table).astype(np.int32)
    table = first_slot[spans.alpha] if table is None else table
    fixed_sizes = np.zeros(first_slot[-1], np.int32)
    fixed_sizes[first_slot[:-1]] = pruned.counts[CONSTITUENT]
    sizes = count(table, B, fixed_sizes)
    is_open = sizes > 0
    is_open[fixed_sizes > 0, 0] = False  # `pruned` has counted these tables
    slots, b = np.nonzero(is_open)
    served = np.searchsorted(first_slot, slots, "right") - 1
    draws = (spans.Rwb[served], b), (spans.Rpb[served], b), (spans.beta, B), (spans.alpha, B)
    kinds = [count(x[0], x[1], fixed) for x, fixed in zip(draws, pruned.counts, strict=True)]
    totals = np.stack([x.sum(0, dtype=np.int64) for x in kinds])
    totals[:, 0] += [x.total for x in pruned.others]
    counts = Counts._make([*kinds, count(served, b, has_table), totals])
    return State(spans, counts, hyper, Seating(B, table, first_slot, sizes))


@inline
def _dirichlet(state: State, kind: int, count: int, b: int, alpha: int) -> float:
    tau, base = state.hyper.tau[kind, b], state.hyper.base[kind, state.spans.shape[alpha]]
    return (count + tau * base) / (state.counts.totals[kind, b] + tau)


@inline
def _new_table(state: State, alpha: int, b: int, closed: int) -> float:
    """(theta + d * tables) * P_word-pos(alpha | b), but for `log_fixed`."""
    spans, counts, hyper = state.spans, state.counts, state.hyper
    P_word = _dirichlet(
        state, WORD_BOUND, counts.word_bounds[spans.Rwb[alpha], b] - closed, b, alpha
    )
    P_pos = _dirichlet(state, POS_BOUND, counts.pos_bounds[spans.Rpb[alpha], b] - closed, b, alpha)
    return (hyper.theta[b] + hyper.d[b] * counts.totals[WORD_BOUND, b]) * P_word * P_pos


@inline
def log_predictive(state: State, s: int, b: int, own: int) -> float:
    """log P(alpha | B = b) P(beta | B = b), exact for a span that is not counted (`own` 0).

    For one that is (`own` 1), it is taken from the counts of its outcomes but not from the totals.
    """
    alpha, counts, hyper = state.spans.alpha[s], state.counts, state.hyper
    customers = counts.customers[alpha, b] - own
    tables = min(counts.tables[alpha, b], customers)
    P_beta = _dirichlet(state, CONTEXT, counts.contexts[state.spans.beta[s], b] - own, b, alpha)
    share = P_beta / (counts.totals[CONSTITUENT, b] + hyper.theta[b])
    new = _new_table(state, alpha, b, counts.tables[alpha, b] - tables)
    log_fixed = state.spans.log_fixed[alpha, b]
    if customers == 0:  # a long middle's probability would underflow
        return math.log(new * share) + log_fixed
    return math.log((customers - hyper.d[b] * tables + new * _exp(log_fixed)) * share)


@inline
def _exp(x: float) -> float:
    return math.exp(x) if x else 1.0


@inline
def count_span(state: State, s: int, b: int, step: int, with_table: bool) -> None:
    spans, counts, alpha = state.spans, state.counts, state.spans.alpha[s]
    counts.customers[alpha, b] += step
    counts.contexts[spans.beta[s], b] += step
    counts.totals[CONSTITUENT, b] += step
    counts.totals[CONTEXT, b] += step
    if with_table:
        counts.tables[alpha, b] += step
        counts.word_bounds[spans.Rwb[alpha], b] += step
        counts.pos_bounds[spans.Rpb[alpha], b] += step
        counts.totals[WORD_BOUND, b] += step
        counts.totals[POS_BOUND, b] += step


@inline
def sit(state: State, s: int) -> None:
    """Count a span at the table that the seating gives it."""
    b, table = state.seating.B[s], state.seating.table[s]
    count_span(state, s, b, 1, state.seating.sizes[table, b] == 0)
    state.seating.sizes[table, b] += 1


@inline
def leave(state: State, s: int) -> None:
    """The reverse of `sit`."""
    b, table = state.seating.B[s], state.seating.table[s]
    state.seating.sizes[table, b] -= 1
    count_span(state, s, b, -1, state.seating.sizes[table, b] == 0)


@inline
def choose_table(state: State, s: int) -> None:
    """Draw a table for a span that is not counted."""
    alpha, b, sizes = state.spans.alpha[s], state.seating.B[s], state.seating.sizes
    slot, tables = state.seating.first_slot[alpha], state.counts.tables[alpha, b]
    if tables:
        old = state.counts.customers[alpha, b] - state.hyper.d[b] * tables
        new = _new_table(state, alpha, b, 0) * _exp(state.spans.log_fixed[alpha, b])
        left = np.random.random() * (old + new)
        if left < old:
            while True:
                if sizes[slot, b]:
                    left -= sizes[slot, b] - state.hyper.d[b]
                    tables -= 1
                    if left < 0 or tables == 0:
                        break
                slot += 1
        else:
            while sizes[slot, b]:
                slot += 1
    state.seating.table[s] = slot
