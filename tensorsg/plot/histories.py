"""Learning curves."""

import csv
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tensorsg.data.text import read_lines
from tensorsg.plot.canvas import ACCENT, FAINT, SIZE, Picture, check_axes
from tensorsg.plot.fonts import Fonts
from tensorsg.plot.inputs import limit

_COLORS = ["#1764ab", ACCENT, "#2a9d6f", "#8e5bb5", "#52606d", "#c2a000"]
_DASHES = ["-", "--", ":", "-."]
_MOST_PANELS, _MOST_LINES, _MOST_STEPS, _PANELS_A_ROW = 12, 12, 1_000_000, 3
_CLOCKS = ("step", "epoch")
"""The columns of Lightning's logs that say when a row was written."""
Lines = dict[str, list[tuple[float, float]]]


def curves(history: Any, metric: str | None = None, *, ax: Axes | None = None) -> Picture:
    """A panel for each metric, with a line for each run.

    Args:
        history: One run, or a mapping from names to runs. A run is a list with a number or a
            dictionary for each iteration, as in a model's `history`, or the path of the
            `metrics.csv` that Lightning's `CSVLogger` writes.
        metric: The one to draw, or the name of bare numbers. With `ax`, only one can be drawn.

    Raises:
        ValueError: For over 12 metrics, 12 lines in one or a million steps, or no values.

    Examples:
        >>> picture = sg.plot.curves({"slow": [3, 2.5, 2], "fast": [3, 1, 0.5]}, "loss")
        >>> picture.ax.get_ylabel(), len(picture.ax.lines)
        ('loss', 2)
    """
    check_axes(ax)
    panels, clock = _panels(history, metric)
    is_own, fonts = ax is None, Fonts()
    if ax is not None and len(panels) > 1:
        raise ValueError(f"ax holds one metric, so name one of {', '.join(panels)}")
    order = list(dict.fromkeys(name for lines in panels.values() for name in lines if name))
    with rc_context({"text.usetex": False, "text.parse_math": True}):
        every = _new_axes(len(panels)) if ax is None else [ax]
        for axes, (name, lines) in zip(every, panels.items(), strict=True):
            _draw(axes, lines, order, fonts)
            axes.set_xlabel(clock, size=SIZE, usetex=False)
            axes.yaxis.label.set(**fonts.literal(name))
            axes.yaxis.label.set_fontsize(SIZE)
    fonts.warn(stacklevel=2)
    return Picture(every[0], is_own)


def _new_axes(count: int) -> list[Axes]:
    rows, columns = -(-count // _PANELS_A_ROW), min(count, _PANELS_A_ROW)
    size = 0.8 + 2.8 * columns, 2.4 * rows
    figure = Figure(size, layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _draw(ax: Axes, lines: Lines, order: list[str], fonts: Fonts) -> None:
    """A line's place in `order` gives it one look in all panels."""
    handles = []
    for name, points in lines.items():
        k = order.index(name) if name else 0
        handles += ax.plot(
            *zip(*points, strict=True),
            color=_COLORS[k % len(_COLORS)],
            linestyle=_DASHES[k % len(_DASHES)],
            linewidth=1.4,
            marker="o" if len(points) <= 30 else "",
            markersize=3,
        )
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color=FAINT, linewidth=0.5)
    ax.tick_params(labelsize=SIZE - 1)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    if any(lines):
        # Names go in afterwards: a legend drops those that start with an underscore.
        legend = ax.legend(handles, ["line"] * len(handles), frameon=False, fontsize=SIZE - 1)
        for text, name in zip(legend.get_texts(), lines, strict=True):
            text.set(**fonts.literal(name))
            text.set_fontsize(SIZE - 1)


def _panels(history: Any, metric: str | None) -> tuple[dict[str, Lines], str]:
    """Each metric's lines, and what the x axis counts."""
    panels: dict[str, Lines] = defaultdict(lambda: defaultdict(list))
    clock = "iteration"
    for run_name, run in history.items() if isinstance(history, Mapping) else [("", history)]:
        for number, row in enumerate(_rows(run)):
            row = row._asdict() if hasattr(row, "_asdict") else row
            row = row if isinstance(row, Mapping) else {metric or "value": row}
            if own := next((name for name in _CLOCKS if name in row), None):
                clock = own
            when = _number(own, row[own]) if own else number
            for name in (name for name in row if name not in _CLOCKS):
                lines = panels[str(name)]
                if metric in (None, name):
                    for part, value in _parts(row[name]):
                        line = " ".join(filter(None, [str(run_name), part]))
                        lines[line].append((when, _number(name, value)))
    if metric is not None and panels and metric not in panels:
        raise ValueError(f"history has no metric {metric!r}, only {', '.join(panels)}")
    found = {name: lines for name, lines in panels.items() if lines}
    if not found:
        raise ValueError("history has no values to draw")
    limit(len(found), _MOST_PANELS, "metrics", ", so name one")
    limit(max(map(len, found.values())), _MOST_LINES, "lines")
    return found, clock


def _rows(run: Any) -> Sequence[Any]:
    if isinstance(run, str | os.PathLike):
        table = csv.DictReader(read_lines(run))
        run = [{name: x for name, x in row.items() if x} for row in table]
    if not hasattr(run, "__len__") or isinstance(run, Mapping):
        raise TypeError(f"a run must be a list or the path of a CSV log, got {type(run).__name__}")
    limit(len(run), _MOST_STEPS, "steps")
    return run.tolist() if hasattr(run, "tolist") else run


def _parts(value: Any) -> Iterator[tuple[str, Any]]:
    """A metric may have several values, such as one for each direction; or none in some rows."""
    if isinstance(value, Mapping):
        yield from ((str(name), x) for name, x in value.items())
    elif isinstance(value, list | tuple):
        yield from ((str(k), x) for k, x in enumerate(value))
    elif value is not None:
        yield "", value


def _number(name: str, value: Any) -> float:
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be one number at each step, got {value!r:.40}") from None
