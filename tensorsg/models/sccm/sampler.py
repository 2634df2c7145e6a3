"""The Metropolis-Hastings sampler of section 4.1.

A step turns a pair's nodes into non-tree spans one by one, draws a tree from the chart of phi in
that bare state, and turns the new tree's spans into nodes in the opposite order. The reverse step
passes through the same bare state, and each turn draws its table from the conditional. So the
acceptance ratio is the product of the turns' predictive ratios, over the ratio of the trees' phi.
"""

import math

import numpy as np

from tensorsg.arrays import Array
from tensorsg.jit import helper, kernel
from tensorsg.kernels.cpu.listed.embedded import Room, draw, fill
from tensorsg.models.sccm.restaurants import (
    State,
    choose_table,
    count_span,
    leave,
    log_predictive,
    sit,
)
from tensorsg.models.sccm.spans import Spans


@helper
def _reseat(state: State, start: int, end: int) -> None:
    """A Gibbs step for the table of each span that has a choice."""
    for s in range(start, end):
        if state.counts.customers[state.spans.alpha[s], state.seating.B[s]] > 1:
            leave(state, s)
            choose_table(state, s)
            sit(state, s)


@helper
def _turn(state: State, s: int) -> float:
    """Give a span the other type. Returns the log of its new predictive over its old one."""
    old = state.seating.B[s]
    leave(state, s)
    log_ratio = log_predictive(state, s, 1 - old, 0) - log_predictive(state, s, old, 0)
    state.seating.B[s] = 1 - old
    choose_table(state, s)
    sit(state, s)
    return log_ratio


@helper
def _fell(state: State, start: int, end: int, before: Array) -> float:
    """Go to the bare state. `before[k]` gets the type and table that span `start + k` had."""
    log_ratio = 0.0
    for s in range(end - 1, start - 1, -1):
        before[s - start, 0], before[s - start, 1] = state.seating.B[s], state.seating.table[s]
        if state.seating.B[s]:
            log_ratio += _turn(state, s)
    return log_ratio


@helper
def _restore(state: State, start: int, end: int, before: Array) -> None:
    for s in range(start, end):
        b, table = before[s - start, 0], before[s - start, 1]
        if state.seating.B[s] != b or state.seating.table[s] != table:
            leave(state, s)
            state.seating.B[s], state.seating.table[s] = b, table
            sit(state, s)


@helper
def _log_phi(state: State, start: int, end: int, log_phi: Array) -> None:
    """phi = P(alpha | 1) P(beta | 1) / P(alpha | 0) P(beta | 0), in the bare state."""
    for s in range(start, end):
        log_phi[s - start] = log_predictive(state, s, 1, 0) - log_predictive(state, s, 0, 1)


@helper
def _plant(
    state: State, start: int, B: Array, log_phi: Array, before: Array, log_ratio: float
) -> bool:
    """From the bare state, move to the proposed `B` if the test passes, or else back."""
    for k in range(len(B)):
        if before[k, 0]:
            log_ratio += log_phi[k]
        if B[k]:
            log_ratio += _turn(state, start + k) - log_phi[k]
    if np.random.random() < math.exp(log_ratio):
        return True
    _restore(state, start, start + len(B), before)
    return False


@kernel("the SCCM's sampler")
def sweep(state: State, room: Room, pairs: Array, seed: int, force: bool) -> int:
    """Resample each pair's tables and tree in turn. Returns how many trees were accepted."""
    np.random.seed(seed)
    most = len(room.scores)
    B, before = np.empty(most, np.int8), np.empty((most, 2), np.int32)
    accepted = 0
    for pair in pairs:
        start, end = state.spans.offsets[pair], state.spans.offsets[pair + 1]
        boxes = state.spans.boxes[start:end]
        _reseat(state, start, end)
        log_ratio = _fell(state, start, end, before) + (math.inf if force else 0.0)
        _log_phi(state, start, end, room.scores)
        for k in range(end - start):
            B[k] = 0
        for k in range(draw(room, fill(room, boxes))):
            B[room.tree[k]] = 1
        accepted += _plant(state, start, B[: end - start], room.scores, before, log_ratio)
    return accepted


@kernel()
def tally_trees(room: Room, spans: Spans, log_phi: Array, times: int) -> Array:
    """How many of so many trees from its pair's chart of phi have each span. Every pair gets the
    same random numbers, so its links do not depend on the others."""
    tally = np.zeros(len(log_phi), np.int32)
    for pair in range(len(spans.offsets) - 1):
        start, end = spans.offsets[pair], spans.offsets[pair + 1]
        if start < end:
            np.random.seed(0)
            for s in range(start, end):
                room.scores[s - start] = log_phi[s]
            item = fill(room, spans.boxes[start:end])
            for _ in range(times):
                for k in range(draw(room, item)):
                    tally[start + room.tree[k]] += 1
    return tally


@kernel()
def log_phi_of(state: State, pair: int, seed: int) -> Array:
    """For each span of a training pair. The state is left as it was."""
    np.random.seed(seed)
    start, end = state.spans.offsets[pair], state.spans.offsets[pair + 1]
    log_phi, before = np.empty(end - start), np.empty((end - start, 2), np.int32)
    _fell(state, start, end, before)
    _log_phi(state, start, end, log_phi)
    _restore(state, start, end, before)
    return log_phi


@kernel()
def offer(state: State, pair: int, B: Array, log_phi: Array, seed: int, force: bool) -> bool:
    """`sweep`'s step for a tree that was drawn elsewhere, from `log_phi`."""
    np.random.seed(seed)
    start, end = state.spans.offsets[pair], state.spans.offsets[pair + 1]
    before = np.empty((end - start, 2), np.int32)
    _reseat(state, start, end)
    log_ratio = _fell(state, start, end, before) + (math.inf if force else 0.0)
    return _plant(state, start, B, log_phi, before, log_ratio)


@kernel()
def log_phi_of_new(state: State) -> Array:
    """For pairs that are not counted. Each in turn is counted as non-tree spans for a while."""
    spans, customers = state.spans, state.counts.customers
    log_phi = np.empty(len(spans.alpha))
    for pair in range(len(spans.offsets) - 1):
        start, end = spans.offsets[pair], spans.offsets[pair + 1]
        for s in range(start, end):
            count_span(state, s, 0, 1, customers[spans.alpha[s], 0] == 0)
        _log_phi(state, start, end, log_phi[start:end])
        for s in range(start, end):
            count_span(state, s, 0, -1, customers[spans.alpha[s], 0] == 1)
    return log_phi
