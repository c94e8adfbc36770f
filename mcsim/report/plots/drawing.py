"""What all of mcsim's plots share: their style, the fitting of text, and saving to a file.

Lengths are in inches, and font sizes in points.
"""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

MAX_PANELS = 36  # in one plot
MAX_LINES = 20  # the most series (lines or sets of points, each in one colour) in one panel
TICK_POINTS = 8  # the font size of tick labels
TEXT_POINTS = 9  # the font size of other text
LINE_INCHES = 0.16  # the height of a line of text

# matplotlib's keyword arguments for the dashed line that marks an ideal or a true value.
TARGET_LINE: dict[str, Any] = {
    "color": "#555555",
    "linestyle": (0, (4, 2)),
    "linewidth": 0.9,
    "zorder": 1.8,  # above the grid, but below the lines of data
}

# The settings of matplotlib (its rcParams) that `plot_style` applies.
_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a name does not start a formula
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
    """A matplotlib figure that a notebook shows even if pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        save(self, image, "png", dpi=110)
        return image.getvalue()


@contextmanager
def plot_style() -> Iterator[None]:
    """Apply mcsim's style within the block, and silence warnings of glyphs that the font lacks."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def save(figure: Figure, target: str | IO[bytes], form: str, dpi: int = 200) -> None:
    """Write a figure as "png" or "pdf". No date is included, so equal figures give equal files."""
    # The font type 42 is TrueType. Journals refuse matplotlib's default, Type 3.
    with plot_style(), matplotlib.rc_context({"pdf.fonttype": 42}):
        metadata = {"CreationDate": None} if form == "pdf" else {}
        figure.savefig(target, format=form, dpi=dpi, metadata=metadata)


def as_data_url(plot: Plot) -> str:
    """Return a plot as a PNG in a URL, which can be the `src` of an HTML image."""
    return f"data:image/png;base64,{base64.b64encode(plot._repr_png_()).decode()}"


def panel_grid(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` empty panels. `size` is a panel's width and height."""
    width, height = size
    rows = math.ceil(count / columns)
    figure = Figure((max(width * columns, 5.5), height * rows + 0.7))
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def round_ticks(width: float, integers_only: bool = False) -> MaxNLocator:
    """Return round ticks for an x axis of `width` inches, spaced to leave room for long numbers."""
    return MaxNLocator(max(int(width / 0.55), 3), steps=[1, 2, 5, 10], integer=integers_only)


def label_periods(ax: Axes, periods: list[str]) -> None:
    """Label a few ticks of an x axis whose coordinates are indices into `periods`."""
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    ax.xaxis.set_major_formatter(lambda x, _: periods[int(x)] if 0 <= x < len(periods) else "")


def text_width(text: str, points: float = TEXT_POINTS) -> float:
    """Return the width in inches of a text's longest line."""
    font = FontProperties(size=points)
    measure = text_to_path.get_text_width_height_descent
    # The measure is in points, of which an inch has 72.
    return max(measure(line, font, ismath=False)[0] for line in text.split("\n")) / 72


def text_height(texts: list[str]) -> float:
    """Return the height in inches of the text with the most lines, or 0 if all are empty."""
    return LINE_INCHES * max((text.count("\n") + 1 for text in texts if text), default=0)


def fit_text(text: str, width: float, points: float = TEXT_POINTS, lines: int = 3) -> str:
    """Wrap a text to `width` inches, and shorten it to about `lines` lines.

    A text that is too long is cut in the middle, since its ends are more informative.
    """
    text = " ".join(text.split())
    line_length = len(text)  # in characters
    # Characters differ in width, so shorten the lines until the measured text fits.
    while True:
        room = line_length * lines
        shortened = text if len(text) <= room else f"{text[: room // 2]}…{text[-(room // 3) :]}"
        wrapped = textwrap.fill(shortened, max(line_length, 1))
        if line_length <= 3:
            return wrapped
        wrapped_width = text_width(wrapped, points)
        if wrapped_width <= width:
            return wrapped
        line_length = max(min(line_length - 1, int(line_length * width / wrapped_width)), 3)
