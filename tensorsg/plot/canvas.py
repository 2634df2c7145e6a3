"""What the pictures are drawn with. Lengths are in points, and y grows downward."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from numpy.typing import ArrayLike, NDArray

from tensorsg.data.text import PathLike, replacing
from tensorsg.plot.fonts import Fonts

Points = NDArray[np.float64]
"""`[k, 2]`: the corners of a shape, or the way of a line."""

INK, GREY, FAINT, PALE, ACCENT = "#1f2933", "#7b8794", "#d9dee4", "#e9f0f8", "#e8630a"
SHADES = ListedColormap(
    np.vstack([[1, 1, 1, 1], colormaps["Blues"](np.linspace(0, 0.78, 255))]), "posterior"
)
SIZE, SMALL, BOX = 10.0, 8.0, 17.0
"""Two sizes of type, and the height of a box around a label."""
_MARGIN, _WIDEST, _MOST_PIXELS = 4.0, 14_400, 25e6
_PLAIN: Any = {
    "text.usetex": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}


class Picture:
    """What each function of `tensorsg.plot` returns. pyplot does not know of its figure.

    Attributes:
        figure: The matplotlib figure.
        ax: The axes that were drawn in; the first, if there are several.

    Examples:
        >>> from pathlib import Path
        >>> sg.plot.alignment(torch.eye(2), "a car", "un coche").save("links.pdf")
        >>> Path("links.pdf").read_bytes()[:4]
        b'%PDF'
    """

    def __init__(self, ax: Axes, is_own: bool) -> None:
        self.ax, self._is_own = ax, is_own
        self.figure: Figure = ax.figure.figure  # through a subfigure, if there is one

    def __repr__(self) -> str:
        return "<Picture>"

    def save(self, path: PathLike, dpi: float = 200) -> None:
        """The suffix gives the format: `.png`, `.svg`, `.pdf` or another of matplotlib's.

        A picture that would have over 25 million pixels is saved at a lower resolution.

        Raises:
            ValueError: For any other suffix.
        """
        kind = Path(path).suffix[1:].lower()
        if kind not in self.figure.canvas.get_supported_filetypes():
            raise ValueError(f"{path} must end in .png, .svg, .pdf or another picture format")
        with replacing(Path(path)) as partial:
            self._write(partial, kind, dpi)

    def _write(self, file: Any, kind: str, dpi: float) -> None:
        dpi = min(dpi, math.sqrt(_MOST_PIXELS / self.figure.get_size_inches().prod()))
        self.figure.savefig(file, format=kind, dpi=dpi, bbox_inches="tight", pad_inches=0.03)

    def _repr_png_(self) -> bytes | None:
        """A figure of the user's is shown by whoever made it."""
        if not self._is_own:
            return None
        self._write(file := io.BytesIO(), "png", 110)
        return file.getvalue()


def check_axes(ax: Any) -> None:
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")


def rectangle(left: float, top: float, right: float, bottom: float, radius: float = 0) -> Points:
    if not radius:
        return np.array([(left, top), (right, top), (right, bottom), (left, bottom)], float)
    r = min(radius, (right - left) / 2, (bottom - top) / 2)
    centres = rectangle(left + r, top + r, right - r, bottom - r)
    angles = (np.arange(2, 6)[:, None] + np.linspace(0, 1, 7)) * np.pi / 2
    return (centres[:, None] + r * np.stack([np.cos(angles), np.sin(angles)], -1)).reshape(-1, 2)


def square(x: float, y: float, half: float, radius: float = 0) -> Points:
    return rectangle(x - half, y - half, x + half, y + half, radius)


def dot(x: float, y: float, radius: float) -> Points:
    return square(x, y, radius, radius)


def diamond(x: float, y: float, half: float) -> Points:
    return np.array([(x - half, y), (x, y - half), (x + half, y), (x, y + half)])


def bend(start: ArrayLike, end: ArrayLike, axis: int) -> Points:
    """An S-shaped line, which leaves and arrives along `axis`: 0 for x, 1 for y."""
    t = (1 - np.cos(np.linspace(0, np.pi, 25))) / 2  # closer together where it turns
    shares = np.stack([3 * t**2 - 2 * t**3] * 2, 1)
    shares[:, axis] = t
    return np.asarray(start) + shares * np.subtract(end, start)


class _Zoom(Artist):
    """Drawn first, it scales type and lines with the picture, to whatever size the axes have."""

    zorder = -1

    def __init__(self, texts: list[Text], collections: list[Collection]) -> None:
        super().__init__()
        self._texts = [(x, float(x.get_fontsize())) for x in texts]
        self._collections = [(x, np.array(x.get_linewidth())) for x in collections]

    def draw(self, renderer: Any) -> None:
        (left, _), (right, _) = self.get_transform().transform([(0, 0), (1, 0)])
        zoom = (right - left) / renderer.points_to_pixels(1)
        for text, size in self._texts:
            text.set_fontsize(max(size * zoom, 1))
        for collection, widths in self._collections:
            collection.set_linewidth(widths * zoom)


class Canvas:
    """Collects a picture, later parts over earlier ones, and text over all.

    A part's `name` becomes its artist's label, by which users can find and restyle it.
    """

    def __init__(self) -> None:
        self._fonts = Fonts()
        self._texts: list[Text] = []
        self._collections: list[Collection] = []
        self._extent = [np.zeros((1, 2))]
        self._key: list[tuple[str, Points | None, dict[str, Any]]] = []

    def width(self, text: str, size: float = SIZE) -> float:
        literal = self._fonts.literal(text)
        font = literal["fontproperties"]
        font.set_size(size)
        return text_to_path.get_text_width_height_descent(literal["text"], font, False)[0]

    def box_width(self, text: str, size: float = SIZE) -> float:
        return max(self.width(text, size) + 10, BOX)

    def text(
        self,
        x: float,
        y: float,
        text: str,
        align: str = "center",
        size: float = SIZE,
        color: str = INK,
        angle: float = 0,
    ) -> None:
        """The middle of the line of type passes through (x, y), at the end that `align` names."""
        along = np.array([math.cos(math.radians(angle)), -math.sin(math.radians(angle))])
        down = np.array([-along[1], along[0]])
        start = {"left": 0, "center": -0.5, "right": -1}[align]
        corners = rectangle(start, -0.7, start + 1, 0.7) * (self.width(text, size), size)
        self._extent.append((x, y) + corners @ np.stack([along, down]))
        x, y = (x, y) + 0.33 * size * down
        artist = Text(x, y, color=color, rotation=angle, **self._fonts.literal(text))
        artist.set(size=size, ha=align, va="baseline", rotation_mode="anchor")
        self._texts.append(artist)

    def lines(self, name: str, lines: Sequence[ArrayLike], color: Any, width: Any = 0.9) -> None:
        self._extent += [np.asarray(x) for x in lines]
        self._collections.append(
            LineCollection(lines, label=name, colors=color, linewidths=width, capstyle="round")
        )

    def shapes(
        self, name: str, shapes: Sequence[Points], values: ArrayLike | None = None, **style: Any
    ) -> None:
        """`values` from 0 to 1 shade them."""
        self._extent += shapes
        style = {"facecolor": "none", "edgecolor": "none", "linewidth": 0.7, **style}
        if values is not None:
            style |= {"array": np.asarray(values), "cmap": SHADES, "clim": (0, 1)}
            del style["facecolor"]
        self._collections.append(PolyCollection(shapes, label=name, snap=False, **style))

    def boxes(
        self,
        name: str,
        centres: Sequence[tuple[float, float]],
        labels: Sequence[str],
        values: Sequence[float] | None = None,
        **style: Any,
    ) -> None:
        shapes = []
        for k, ((x, y), label) in enumerate(zip(centres, labels, strict=True)):
            half = self.box_width(label) / 2
            shapes.append(rectangle(x - half, y - BOX / 2, x + half, y + BOX / 2, 3.5))
            self.text(
                x, y, label, color="white" if values is not None and values[k] > 0.78 else INK
            )
        self.shapes(name, shapes, values, **{"facecolor": PALE} | style)

    def explain(self, meaning: str, symbol: Points | None = None, **style: Any) -> None:
        """An entry of the key: a shape around the origin, or else the scale of shades."""
        self._key.append((meaning, symbol, style))

    def _bounds(self) -> Points:
        points = np.concatenate(self._extent)
        return np.stack([points.min(0), points.max(0)])

    def _draw_key(self) -> None:
        """In centred rows under the picture."""
        (left, _), (right, y) = self._bounds()
        gap, scale = 12, 46
        rows: list[list[Any]] = [[]]
        for meaning, symbol, style in self._key:
            width = self.width(meaning, SMALL) + (scale + 6 if symbol is None else 15) + gap
            if sum(x[0] for x in rows[-1]) + width - gap > max(right - left, 215):
                rows.append([])
            rows[-1].append((width, meaning, symbol, style))
        for row in rows:
            x, y = (left + right + gap - sum(x[0] for x in row)) / 2, y + 15
            for width, meaning, symbol, style in row:
                if symbol is None:
                    self._draw_scale(x, y, scale)
                else:
                    self.shapes("key", [np.add(symbol, (x + 5.5, y))], **style)
                self.text(x + width - gap, y, meaning, "right", SMALL)
                x += width

    def _draw_scale(self, x: float, y: float, width: float) -> None:
        start, end = x + 7, x + width - 7
        steps = [rectangle(at, y - 4, end, y + 4) for at in np.linspace(start, end, 16, False)]
        self.shapes("key", steps, np.linspace(0, 1, len(steps)))
        self.shapes("key", steps[:1], edgecolor=FAINT)
        self.text(x, y, "0", "left", SMALL, GREY)
        self.text(x + width, y, "1", "right", SMALL, GREY)

    def finish(self, ax: Axes | None) -> Picture:
        """Put the picture in `ax`, or at its natural size in a new figure."""
        check_axes(ax)
        self._draw_key()
        (left, top), (right, bottom) = self._bounds() + np.array([[-_MARGIN], [_MARGIN]])
        inches = (right - left) / 72, (bottom - top) / 72
        if max(inches) > _WIDEST / 72:
            raise ValueError(
                f"the picture would be {max(inches):.0f} inches long, and the most is "
                f"{_WIDEST // 72}; draw fewer or shorter labels"
            )
        is_own = ax is None
        if ax is None:
            with rc_context(_PLAIN):
                ax = Figure(inches, facecolor="white").add_axes((0, 0, 1, 1))
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xticks=[], yticks=[])
        ax.set_facecolor("white")
        ax.spines[:].set_visible(False)
        for collection in self._collections:
            ax.add_collection(collection, autolim=False).set(zorder=1, in_layout=False)
        for artist in [_Zoom(self._texts, self._collections), *self._texts]:
            ax.add_artist(artist).set(in_layout=False, clip_on=False)
        self._fonts.warn(stacklevel=3)
        return Picture(ax, is_own)
