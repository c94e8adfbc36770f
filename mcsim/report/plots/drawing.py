"""What all plots share: their style, text that fits, and saving them."""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

MAX_PANELS = 36
MAX_LINES = 20
TICK_POINTS, TEXT_POINTS = 8, 9
LINE_INCHES = 0.16  # the height of a line of text

# Okabe and Ito's colours, which the colour-blind can tell apart. Markers do that in print.
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333"
_MARKERS = "osD^vP"
TARGET_LINE: Any = {"color": "#555555", "linestyle": (0, (4, 2)), "linewidth": 0.9, "zorder": 1.8}

_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a name is text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.25,
    "font.size": TEXT_POINTS,
    "axes.titlesize": TEXT_POINTS,
    "xtick.labelsize": TICK_POINTS,
    "ytick.labelsize": TICK_POINTS,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}


class Plot(Figure):
    """A notebook shows it even if pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        save(self, image, "png", dpi=110)
        return image.getvalue()


@contextmanager
def plot_style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def save(figure: Figure, target: str | IO[bytes], form: str, dpi: int = 200) -> None:
    """Without a date, so that the same figure gives the same file."""
    with plot_style(), matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
        metadata = {"CreationDate": None} if form == "pdf" else {}
        figure.savefig(target, format=form, dpi=dpi, metadata=metadata)


def embedded(plot: Plot) -> str:
    """As the source of an HTML image."""
    return f"data:image/png;base64,{base64.b64encode(plot._repr_png_()).decode()}"


def panel_grid(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    rows = math.ceil(count / columns)
    figure = Figure((max(size[0] * columns, 5.5), size[1] * rows + 0.7))
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def look(place: int) -> dict[str, Any]:
    """Of the series at this place in the legend."""
    return {"color": _COLOURS[place % len(_COLOURS)], "marker": _MARKERS[place % len(_MARKERS)]}


def round_ticks(width: float, are_whole: bool = False) -> MaxNLocator:
    """For an x axis of so many inches, with room for long numbers."""
    return MaxNLocator(max(int(width / 0.55), 3), steps=[1, 2, 5, 10], integer=are_whole)


def label_periods(ax: Any, periods: list[str]) -> None:
    """For an x axis that counts them from 0."""
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    ax.xaxis.set_major_formatter(lambda at, _: periods[int(at)] if 0 <= at < len(periods) else "")


def inches(text: str, points: float = TEXT_POINTS) -> float:
    """The width of its longest line."""
    font = FontProperties(size=points)
    lines = (text_to_path.get_text_width_height_descent(x, font, False) for x in text.split("\n"))
    return max(width for width, _, _ in lines) / 72


def fit_text(text: str, width: float, points: float = TEXT_POINTS, lines: int = 3) -> str:
    """Wrapped to a width in inches. What is too long loses its middle, since ends tell more."""
    text = " ".join(text.split())
    letters = len(text)
    while True:
        room = letters * lines
        short = text if len(text) <= room else f"{text[: room // 2]}…{text[-(room // 3) :]}"
        wrapped = textwrap.fill(short, max(letters, 1))
        if letters <= 3 or (found := inches(wrapped, points)) <= width:
            return wrapped
        letters = max(min(letters - 1, int(letters * width / found)), 3)


def height(texts: list[str]) -> float:
    """In inches, of the tallest."""
    return LINE_INCHES * max((text.count("\n") + 1 for text in texts if text), default=0)
