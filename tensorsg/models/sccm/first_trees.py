"""The trees that the chain starts from (section 5.1)."""

import numpy as np

from tensorsg.arrays import Array
from tensorsg.jit import helper, kernel
from tensorsg.kernels.cpu.listed.embedded import Room, open_pair
from tensorsg.kernels.cpu.listed.layout import children, fits_leaf, list_splits
from tensorsg.models.sccm.spans import LONGEST, links_in, sum_links


@helper
def _links_held(below: Array, boxes: Array, s: int) -> int:
    """The number of links in a span, or -1 if one leaves it."""
    n, m = boxes[len(boxes) - 1, 1], boxes[len(boxes) - 1, 3]
    i, j, p, q = boxes[s, 0], boxes[s, 1], boxes[s, 2], boxes[s, 3]
    held = links_in(below, i, j, p, q)
    return held if links_in(below, i, j, 0, m) == held == links_in(below, 0, n, p, q) else -1


@helper
def _push_parts(stack: Array, boxes: Array, below: Array, piece: int, pending: int) -> int:
    """Push the largest linked spans within a piece that has no binary split."""
    start = pending
    for s in range(piece - 1, -1, -1):
        fits = _links_held(below, boxes, s) > 0
        for side in range(0, 4, 2):
            low, high = boxes[s, side], boxes[s, side + 1]
            fits = fits and boxes[piece, side] <= low and high <= boxes[piece, side + 1]
            for k in range(start, pending):
                other = stack[k]
                fits = fits and (high <= boxes[other, side] or boxes[other, side + 1] <= low)
        if fits:
            stack[pending] = s
            pending += 1
    return pending


@kernel()
def random_splits(
    room: Room, offsets: Array, all_boxes: Array, links: Array, link_offsets: Array, seed: int
) -> Array:
    """B for every span, from splits that are uniform among those which cut no link."""
    np.random.seed(seed)
    B, stack = np.zeros(len(all_boxes), np.int8), room.stack
    below = np.empty((LONGEST + 1, LONGEST + 1), np.int64)
    for pair in range(len(offsets) - 1):
        boxes = all_boxes[offsets[pair] : offsets[pair + 1]]
        if not len(boxes):
            continue
        root = len(boxes) - 1
        own = links[link_offsets[pair] : link_offsets[pair + 1]]
        sum_links(below, own, boxes[root, 1], boxes[root, 3])
        item = open_pair(room, boxes)
        stack[0], pending = root, 1
        while pending:
            pending -= 1
            s = stack[pending]
            B[offsets[pair] + s] = 1
            if fits_leaf(item, s):
                continue
            seen = 0
            for k in range(list_splits(item, s)[2]):
                first, second = children(item, k)
                if _links_held(below, boxes, first) >= 0:
                    seen += 1
                    if np.random.random() * seen < 1:
                        stack[pending], stack[pending + 1] = first, second
            pending = pending + 2 if seen else _push_parts(stack, boxes, below, s, pending)
    return B
