"""Pictures over the grid of word pairs: alignments and bispan charts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from tensorsg.data.links import Gold
from tensorsg.plot.canvas import (
    ACCENT,
    FAINT,
    GREY,
    INK,
    SHADES,
    Canvas,
    Picture,
    diamond,
    dot,
    rectangle,
    square,
)
from tensorsg.plot.inputs import Words, as_array, as_links, as_sentences, limit, probabilities

CELL = 18.0
_MOST_CHART_WORDS, _MOST_BISPANS = 60, 2000

_SURE: dict[str, Any] = {"edgecolor": INK, "linewidth": 1.2}
_POSSIBLE: dict[str, Any] = {"edgecolor": INK, "linewidth": 0.9, "linestyle": (0, (1.5, 1.5))}
_PREDICTED: dict[str, Any] = {"facecolor": ACCENT, "edgecolor": "white"}


def _grid(canvas: Canvas, source: list[str], target: list[str]) -> None:
    """Source words down the side, and target words along the top."""
    if not (source and target):
        raise ValueError("source and target must each have a word")
    height, width = len(source) * CELL, len(target) * CELL
    across = [[(0, i * CELL), (width, i * CELL)] for i in range(1, len(source))]
    down = [[(p * CELL, 0), (p * CELL, height)] for p in range(1, len(target))]
    canvas.lines("grid", across + down, FAINT, 0.5)
    canvas.shapes("frame", [rectangle(0, 0, width, height)], edgecolor=GREY)
    for i, word in enumerate(source):
        canvas.text(-5, (i + 0.5) * CELL, word, "right")
    for p, word in enumerate(target):
        canvas.text((p + 0.4) * CELL, -6, word, "left", angle=50)


def _centre(i: int, p: int) -> tuple[float, float]:
    return (p + 0.5) * CELL, (i + 0.5) * CELL


def alignment(
    posteriors: Any,
    source: Words,
    target: Words,
    *,
    links: Any = None,
    gold: Any = None,
    possible: Any = None,
    item: int = 0,
    ax: Axes | None = None,
) -> Picture:
    """A matrix with a row for each source word and a column for each target word.

    Args:
        posteriors: `[n, m]` probabilities, an `ITGAlignment`'s marginals, or None. With blocks,
            pass the structure's `link_matrix` of them.
        source: The words. Rows past them are padding.
        target: Likewise for the columns.
        links: Predicted links, drawn as dots: (source, target) pairs, a floating or Boolean matrix,
            or an `ITGAlignment`'s derivation.
        gold: Sure links, drawn as squares; or a `Gold`, which has the possible ones too.
        possible: Possible links, drawn as dotted squares unless they are sure.

    Raises:
        ValueError: For over 150 words a side, a link outside the sentences, or values that are no
            probabilities.

    Examples:
        >>> picture = sg.plot.alignment(torch.eye(2), "a car", "un coche", links=[(0, 0), (1, 1)])
        >>> [text.get_text() for text in picture.ax.texts][:4]
        ['a', 'car', 'un', 'coche']
    """
    source, target = as_sentences(source, target, item)
    n, m, canvas = len(source), len(target), Canvas()
    if posteriors is not None:
        values = as_array("posteriors", posteriors, (n, m), item, "links")
        values = probabilities("posteriors", values)
        shaded = values >= 1 / SHADES.N  # the others are white
        cells = [square(*_centre(i, p), CELL / 2) for i, p in np.argwhere(shaded)]
        canvas.shapes("posteriors", cells, values[shaded])
        canvas.explain("posterior")
    _grid(canvas, source, target)
    if isinstance(gold, Gold):
        gold, possible = gold.sure, gold.possible if possible is None else possible
    found, sure, unsure = (
        set() if x is None else as_links(name, x, n, m, item)
        for name, x in (("links", links), ("gold", gold), ("possible", possible))
    )
    point, cell, small = dot(0, 0, 3.4), square(0, 0, CELL / 2), square(0, 0, 4.5)
    for name, pairs, mark, symbol, style in [
        ("predicted", found, point, point, _PREDICTED),
        ("sure" if unsure - sure else "gold", sure, cell, small, _SURE),
        ("possible", unsure - sure, cell, small, _POSSIBLE),
    ]:
        if pairs:
            canvas.shapes(name, [mark + _centre(i, p) for i, p in sorted(pairs)], **style)
            canvas.explain(name, symbol, **style)
    return canvas.finish(ax)


def chart(
    spans: Any,
    source: Words,
    target: Words,
    *,
    threshold: float = 0.05,
    item: int = 0,
    ax: Axes | None = None,
) -> Picture:
    """Each likely bispan as a frame around its word pairs, beside a CKY chart for each sentence.

    A cell of a CKY chart has the shade of the likeliest bispan with that span. A bispan that is
    empty on one side is a sliver between two rows or columns.

    Args:
        spans: `[n+1, n+1, m+1, m+1]` probabilities, or marginals or a derivation with that field.
        threshold: The least probability of a bispan that gets a frame.

    Raises:
        ValueError: For over 60 words a side or 2,000 frames, or values that are no probabilities.

    Examples:
        >>> spans = torch.zeros(3, 3, 3, 3)
        >>> spans[0, 2, 0, 2], spans[0, 1, 1, 2], spans[0, 1, 0, 1] = 1, 0.9, 0.1
        >>> picture = sg.plot.chart(spans, "red car", "coche rojo", threshold=0.5)
        >>> [len(x.get_paths()) for x in picture.ax.collections if x.get_label() == "bispans"]
        [2]
    """
    source, target = as_sentences(source, target, item)
    n, m, canvas = len(source), len(target), Canvas()
    limit(max(n, m), _MOST_CHART_WORDS, "words")
    if not 0 < threshold <= 1:
        raise ValueError(f"threshold must be above 0, up to 1; got {threshold}")
    given = as_array("spans", spans, (n + 1, n + 1, m + 1, m + 1), item, "spans")
    i, j, p, q = np.ogrid[: n + 1, : n + 1, : m + 1, : m + 1]
    is_bispan = (i <= j) & (p <= q) & ((i < j) | (p < q))
    values = probabilities("spans", np.where(is_bispan, given, 0))
    likely = np.argwhere(values >= threshold)
    limit(len(likely), _MOST_BISPANS, "bispans", ", so raise threshold")

    _grid(canvas, source, target)
    likely = likely[values[*likely.T].argsort(kind="stable")]
    shades = values[*likely.T]
    frames = [_frame(i, j, p, q, n + m) for i, j, p, q in likely.tolist()]
    canvas.shapes("bispans", frames, edgecolor=SHADES(0.25 + 0.75 * shades), linewidth=0.5 + shades)
    cells, best = _triangle(values.max((2, 3)), m * CELL)
    canvas.shapes("source spans", [x[:, ::-1] for x in cells], best, edgecolor=FAINT)
    canvas.shapes("target spans", *_triangle(values.max((0, 1)), n * CELL), edgecolor=FAINT)
    canvas.explain("posterior")
    return canvas.finish(ax)


def _frame(i: int, j: int, p: int, q: int, words: int) -> NDArray[np.float64]:
    """Smaller bispans lie further inside their cells, so that nested frames stay apart."""
    inset = 0.33 * CELL * (1 - np.log(j - i + q - p) / np.log(words))
    x, y = (inset if p < q else -1), (inset if i < j else -1)
    return rectangle(p * CELL + x, i * CELL + y, q * CELL - x, j * CELL - y, 2.5)


def _triangle(values: NDArray[Any], top: float) -> tuple[list[NDArray[Any]], NDArray[Any]]:
    """A diamond for each span of a word or more, hanging from the line y = `top`."""
    starts, ends = np.triu_indices(len(values), 1)
    half = CELL / 2
    cells = [
        diamond((i + j) * half, top + 3 + (j - i) * half, half)
        for i, j in zip(starts, ends, strict=True)
    ]
    return cells, values[starts, ends]
