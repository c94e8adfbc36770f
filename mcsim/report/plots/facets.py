"""Dividing a plot into panels and colours.

`Facets` decides which keys become the colours, and which the rows and the columns of panels. It
then makes a `PlotCanvas`: an empty figure with a heading on each panel, which the modules
`intervals` and `distributions` draw on. All lengths are in inches.

A *key* is a column of the frame that identifies an estimate, such as "n" or "method". Its values
are its *levels* or *labels*.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container

from mcsim.report.grouping import RowGroup, groups, nested_groups, short_caption
from mcsim.report.labels import DisplayNames
from mcsim.report.plots.drawing import (
    MAX_LINES,
    MAX_PANELS,
    TEXT_POINTS,
    Plot,
    fit_text,
    text_height,
    text_width,
)
from mcsim.report.plots.styles import FEW_SERIES, SeriesStyle
from mcsim.report.spec import FigureLayout

# A key with more levels than this is not chosen as the columns. If `[figure]` leads to more
# columns anyway, the grid is cut off at twice this number.
MAX_COLUMNS = 6
# A key with more levels than this does not become the colours, unless it is "method".
MAX_COLOURS = 6
MIN_PLOT_WIDTH = 5.8

# Which panels share the scale of an axis. These are the values of matplotlib's `sharex`.
AxisSharing = Literal["all", "row", "col", "none"]

# Something that has been drawn, and that a legend can show.
LegendHandle = Artist | Container
# A legend is a list of these. It is no dict, since a method may be called "truth" or "target".
LegendEntry = tuple[str, LegendHandle]


class Panel(NamedTuple):
    """One panel of a plot: its place in the grid, its heading and its part of the frame."""

    row: int
    column: int
    title: str
    frame: pd.DataFrame


class PanelSeries(NamedTuple):
    """What is drawn in one colour in one panel."""

    name: str  # in the legend
    style: SeriesStyle
    frame: pd.DataFrame


class _PanelGrid(NamedTuple):
    """A plot's panels, and the heading at the right of each row ([] if rows have no keys)."""

    panels: list[Panel]
    row_titles: list[str]


def varying_keys(frame: pd.DataFrame, keys: list[str]) -> list[str]:
    """Return the keys that have more than one label in the frame. None counts as a label."""
    return [key for key in dict.fromkeys(keys) if frame[key].nunique(dropna=False) > 1]


class Facets:
    """The division of a frame into panels, and of each panel into coloured series.

    Each of the `keys` that varies becomes the colour, the rows or the columns.
    `methods` lists all methods of the study, so that each has the same colour in every plot. Unless
    `may_colour_other_keys`, only the method can become the colour.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        keys: list[str],
        layout: FigureLayout,
        methods: list[str],
        names: DisplayNames,
        may_colour_other_keys: bool = True,
    ) -> None:
        self._layout = layout
        self._names = names
        keys = varying_keys(frame, keys)
        rows = [key for key in layout.rows or () if key in keys]
        columns = [key for key in layout.columns or () if key in keys]
        unplaced = [key for key in keys if key not in rows + columns]

        # With several methods, a colour means a method, unless the layout puts them in panels.
        colours_are_free = len(methods) == 1 or "method" in rows + columns
        self.colour_keys: list[str] = []  # one key, or none
        if "method" in unplaced:
            self.colour_keys = ["method"]
        elif may_colour_other_keys and colours_are_free:
            # Take the last key that has few enough levels, if there is one.
            self.colour_keys = [key for key in unplaced if frame[key].nunique() <= MAX_COLOURS][-1:]
        in_legend = [short_caption(labels, names) for labels, _ in groups(frame, self.colour_keys)]
        if self.colour_keys == ["method"] and len(methods) <= MAX_LINES:
            in_legend = list(map(names.of_name, methods))
        self.has_many_series = len(in_legend) > FEW_SERIES
        self._style_numbers = {name: number for number, name in enumerate(in_legend[:MAX_LINES])}
        self._methods = methods

        unplaced = [key for key in unplaced if key not in self.colour_keys]
        # If the layout names only rows, all remaining keys become the columns. If it names neither
        # rows nor columns, at most one key becomes the columns. Any other keys join the rows.
        if not columns:
            columns = unplaced if rows else _best_key_for_columns(frame, unplaced)
        rows += [key for key in unplaced if key not in columns]
        grid = _crossed_grid(frame, rows, columns, names) or _wrapped_grid(
            frame, rows + columns, names
        )
        self.panels = grid.panels
        self.row_titles = grid.row_titles
        self.row_count = 1 + max(panel.row for panel in self.panels)
        self.column_count = 1 + max(panel.column for panel in self.panels)
        estimates_in_panels = sum(len(panel.frame) for panel in self.panels)
        self.is_truncated = len(in_legend) > MAX_LINES or estimates_in_panels < len(frame)

    def series(self, panel: Panel) -> Iterator[PanelSeries]:
        """Yield the series of a panel, except for any beyond the first `MAX_LINES` of the plot."""
        for labels, frame in groups(panel.frame, self.colour_keys):
            name = short_caption(labels, self._names)
            if not self.colour_keys and frame["method"].nunique() == 1:
                # No key is the colour, but a panel of one method still has that method's colour.
                number = self._methods.index(frame["method"].iloc[0])
                yield PanelSeries("", SeriesStyle(number, is_among_many=False), frame)
            elif name in self._style_numbers:
                style = SeriesStyle(self._style_numbers[name], self.has_many_series)
                yield PanelSeries(name, style, frame)

    def choose_sharing(self, can_share: Callable[[list[Panel]], bool]) -> AxisSharing:
        """Return which panels share a scale: as many as can, unless `figure.share` decides.

        `can_share` says whether some panels can all be drawn on one scale without flattening any.
        """
        if self._layout.share is not None:
            return "all" if self._layout.share else "none"
        candidates: list[AxisSharing] = ["all", "row", "col"] if self.row_titles else ["all"]
        for sharing in candidates:
            if all(map(can_share, self.panels_by_scale(sharing))):
                return sharing
        return "none"

    def panels_by_scale(self, sharing: AxisSharing) -> list[list[Panel]]:
        """Return the panels in groups, each of which shares one scale."""
        by_scale: dict[tuple[int, int], list[Panel]] = {}
        for panel in self.panels:
            row = panel.row if sharing in ("row", "none") else 0
            column = panel.column if sharing in ("col", "none") else 0
            by_scale.setdefault((row, column), []).append(panel)
        return list(by_scale.values())

    @property
    def panel_width(self) -> float:
        """The usual width of a panel, without its tick labels. More columns make it narrower."""
        return {1: 5.0, 2: 3.0, 3: 2.6}.get(self.column_count, 2.1)

    @property
    def panel_height(self) -> float:
        """The usual height of a panel. More rows make it shorter, and many series taller."""
        height = {1: 2.7, 2: 2.1}.get(self.row_count, 1.7)
        return 1.3 * height if self.has_many_series else height

    def make_canvas(
        self,
        panel_width: float,
        panel_height: float,
        margin: float,
        sharex: AxisSharing,
        sharey: AxisSharing,
    ) -> "PlotCanvas":
        """Return an empty figure with these panels. `margin` is the width of all tick labels."""
        titles = [fit_text(panel.title, panel_width) for panel in self.panels]
        row_titles = [fit_text(title, panel_height - 0.1) for title in self.row_titles]
        titled_rows = len({panel.row for panel in self.panels if panel.title})
        # The small constants are padding. A row's title is rotated, so its height counts as width.
        width = self.column_count * (panel_width + 0.15) + margin + text_height(row_titles) + 0.1
        height = self.row_count * (panel_height + 0.15) + titled_rows * text_height(titles) + 0.4
        plot = Plot((max(width, MIN_PLOT_WIDTH), height))
        grid = plot.subplots(
            self.row_count, self.column_count, squeeze=False, sharex=sharex, sharey=sharey
        )
        axes = [grid[panel.row, panel.column] for panel in self.panels]
        for ax, title in zip(axes, titles, strict=True):
            ax.set_title(title)
        for ax in grid.flat:
            if ax not in axes:
                ax.remove()
        for row, title in enumerate(row_titles):
            rightmost = [ax for ax in grid[row] if ax in axes][-1]
            rightmost.annotate(
                title,
                xy=(1, 0.5),
                xycoords="axes fraction",
                xytext=(6, 0),
                textcoords="offset points",
                rotation=-90,
                va="center",
            )
        # The panels are listed row by row, so the last one of each column is its lowest.
        lowest_by_column = {panel.column: ax for panel, ax in zip(self.panels, axes, strict=True)}
        return PlotCanvas(plot, axes, list(lowest_by_column.values()))


class PlotCanvas(NamedTuple):
    """A plot that is being drawn."""

    plot: Plot
    axes: list[Axes]  # in the order of `Facets.panels`
    bottom_axes: list[Axes]  # the lowest panel of each column

    def finish(
        self, title: str, remarks: list[str], legend: list[LegendEntry], has_dashes: bool
    ) -> Plot:
        """Add the title, a line of remarks and the legend, and make the plot taller to fit them.

        If the series differ by their dashes, the legend's lines are long enough to show those.
        """
        width, height = self.plot.get_size_inches()
        subtitle = "; ".join(filter(None, remarks))
        heading = "\n".join(fit_text(text, width - 0.3, 10) for text in (title, subtitle) if text)
        self.plot.suptitle(heading, fontsize=10)
        height += 1.1 * text_height([heading])
        if legend:
            handle_length = 5 if has_dashes else 2  # in font sizes
            handle_width = handle_length * TEXT_POINTS / 72
            names = [fit_text(name, width - handle_width - 0.75, lines=1) for name, _ in legend]
            entry_width = max(map(text_width, names)) + handle_width + 0.4
            most_columns = max(int((width - 0.2) / entry_width), 1)
            lines = math.ceil(len(names) / most_columns)
            columns = math.ceil(len(names) / lines)  # fills those lines evenly
            handles: list[Any] = [handle for _, handle in legend]  # its types omit containers
            self.plot.legend(
                handles,
                names,
                loc="outside lower center",
                ncols=columns,
                handlelength=handle_length,
            )
            height += 0.1 + 0.2 * lines
        self.plot.set_size_inches(width, height)
        return self.plot


def _best_key_for_columns(frame: pd.DataFrame, keys: list[str]) -> list[str]:
    """Of the keys whose levels fit side by side, return the one with the most, or [] if none fits.

    That choice uses the width of the page, and keeps the rows few.
    """
    counts = {key: frame[key].nunique(dropna=False) for key in keys}
    fitting = [key for key in keys if counts[key] <= MAX_COLUMNS]
    return [max(fitting, key=lambda key: counts[key])] if fitting else []


def _combinations(frame: pd.DataFrame, keys: list[str]) -> list[RowGroup]:
    """Return each combination of the keys' labels with its rows. The first key changes slowest."""
    return list(nested_groups(frame, [[key] for key in keys]))


def _crossed_grid(
    frame: pd.DataFrame, row_keys: list[str], column_keys: list[str], names: DisplayNames
) -> _PanelGrid | None:
    """Return a grid with a row for each label of `row_keys`, and likewise for the columns.

    Return None if the grid would be at least half empty, or one long row or column.
    """
    rows = _combinations(frame, row_keys)
    columns = _combinations(frame, column_keys)
    if 2 * len(_combinations(frame, row_keys + column_keys)) <= len(columns) * len(rows):
        return None
    if (not row_keys and len(columns) > 4) or (not column_keys and len(rows) > 4):
        return None
    columns = columns[: 2 * MAX_COLUMNS]
    rows = rows[: MAX_PANELS // len(columns)]
    panels = []
    titled_columns = set()  # only the top panel of a column has a title
    for row, (_, in_row) in enumerate(rows):
        for column, (labels, in_column) in enumerate(columns):
            in_panel = in_row[in_row.index.isin(in_column.index)]
            if len(in_panel):
                title = "" if column in titled_columns else short_caption(labels, names)
                panels.append(Panel(row, column, title, in_panel))
                titled_columns.add(column)
    row_titles = [short_caption(labels, names) for labels, _ in rows] if row_keys else []
    return _PanelGrid(panels, row_titles)


def _wrapped_grid(frame: pd.DataFrame, keys: list[str], names: DisplayNames) -> _PanelGrid:
    """Return a panel with its own title for each combination of the keys, filling row after row."""
    combinations = _combinations(frame, keys)[:MAX_PANELS]
    if len(combinations) == 4:
        column_count = 2
    elif len(combinations) <= 9:
        column_count = 3
    else:
        column_count = 4
    panels = []
    for number, (labels, in_panel) in enumerate(combinations):
        row, column = divmod(number, column_count)
        panels.append(Panel(row, column, short_caption(labels, names), in_panel))
    return _PanelGrid(panels, row_titles=[])
