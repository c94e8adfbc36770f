"""A plot's panels: rows and columns of factors, with their headings, shared axes and legend."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import pandas as pd

from mcsim.report.grouping import Labels, groups, nested, short_caption
from mcsim.report.plots.drawing import MAX_LINES, MAX_PANELS, Plot, fit_text, height, inches
from mcsim.report.spec import FigureLayout

MAX_COLUMNS, MAX_COLOURS = 6, 6  # unless the spec says, or they are the methods
LEAST_WIDTH = 5.8  # inches

Sharing = Literal["all", "row", "col", "none"]


class Panel(NamedTuple):
    row: int
    column: int
    title: str
    frame: pd.DataFrame


def varying(frame: pd.DataFrame, keys: list[str]) -> list[str]:
    return [key for key in dict.fromkeys(keys) if frame[key].nunique(dropna=False) > 1]


class Facets:
    """Gives each of the `keys` a place: as the colour, or along the rows or columns of panels.

    `methods` are all that there are, so that each has the same colour in every plot.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        keys: list[str],
        layout: FigureLayout,
        methods: list[str],
        may_colour: bool = True,
    ) -> None:
        self._layout, keys = layout, varying(frame, keys)
        rows, columns = (
            [k for k in each or () if k in keys] for each in (layout.rows, layout.columns)
        )
        free = [key for key in keys if key not in rows + columns]
        may_colour &= len(methods) == 1 or "method" in rows + columns  # or colours mean methods
        few = [key for key in free if may_colour and frame[key].nunique() <= MAX_COLOURS]
        self.colour = ["method"] if "method" in free else few[-1:]
        names = [short_caption(labels) for labels, _ in groups(frame, self.colour)]
        if self.colour == ["method"] and len(methods) <= MAX_LINES:
            names = methods
        self.places = {name: place for place, name in enumerate(names[:MAX_LINES])}
        self._method_places = {name: place for place, name in enumerate(methods)}
        free = [key for key in free if key not in self.colour]
        if rows or not columns:
            columns = columns or (free if rows else _best_for_columns(frame, free))
        rows += [key for key in free if key not in columns]
        self.panels, self.row_titles = _grid(frame, rows, columns) or _wrapped(
            frame, rows + columns
        )
        self.is_cut = len(names) > MAX_LINES or sum(len(p.frame) for p in self.panels) < len(frame)
        self.shape = 1 + max(p.row for p in self.panels), 1 + max(p.column for p in self.panels)

    def series(self, panel: Panel) -> Iterator[tuple[str, int, pd.DataFrame]]:
        """Each with its name, and its place among the colours."""
        for labels, part in groups(panel.frame, self.colour):
            if not self.colour and part["method"].nunique() == 1:
                yield "", self._method_places[part["method"].iloc[0]], part
            elif short_caption(labels) in self.places:
                yield short_caption(labels), self.places[short_caption(labels)], part

    def sharing(self, are_alike: Callable[[list[Panel]], bool]) -> Sharing:
        """The widest sharing of an axis that flattens no panel."""
        if self._layout.share is not None:
            return "all" if self._layout.share else "none"
        ways: list[Sharing] = ["all", "row", "col"] if self.row_titles else ["all"]
        fitting = (way for way in ways if all(map(are_alike, self.sharers(way))))
        return next(fitting, "none")

    def sharers(self, way: Sharing) -> list[list[Panel]]:
        by_key: dict[Any, list[Panel]] = {}
        for panel in self.panels:
            keys = {"all": 0, "row": panel.row, "col": panel.column, "none": panel[:2]}
            by_key.setdefault(keys[way], []).append(panel)
        return list(by_key.values())

    @property
    def panel_width(self) -> float:
        """In inches, without its tick labels."""
        return {1: 5.0, 2: 3.0, 3: 2.6}.get(self.shape[1], 2.1)

    @property
    def panel_height(self) -> float:
        return {1: 2.7, 2: 2.1}.get(self.shape[0], 1.7)

    def figure(self, size: tuple[float, float], margin: float, **sharing: Sharing) -> "Sheet":
        """For panels of `size`, and `margin` more in width for all their tick labels."""
        titles = [fit_text(panel.title, size[0]) for panel in self.panels]
        sides = [fit_text(title, size[1] - 0.1) for title in self.row_titles]
        rows, columns = self.shape
        titled = len({panel.row for panel in self.panels if panel.title})
        width = max(columns * (size[0] + 0.15) + margin + height(sides) + 0.1, LEAST_WIDTH)
        plot = Plot((width, rows * (size[1] + 0.15) + titled * height(titles) + 0.4))
        grid = plot.subplots(rows, columns, squeeze=False, **sharing)  # type: ignore[call-overload]
        axes = [grid[panel.row, panel.column] for panel in self.panels]
        for ax, title in zip(axes, titles, strict=True):
            ax.set_title(title)
        for ax in (each for each in grid.flat if each not in axes):
            ax.remove()
        for row, side in enumerate(sides):
            last = [ax for ax in grid[row] if ax in axes][-1]
            at = {"xy": (1, 0.5), "xycoords": "axes fraction", "xytext": (6, 0)}
            last.annotate(side, **at, textcoords="offset points", rotation=-90, va="center")
        lowest = {panel.column: ax for panel, ax in zip(self.panels, axes, strict=True)}
        return Sheet(plot, axes, list(lowest.values()))


class Sheet(NamedTuple):
    plot: Plot
    axes: list[Any]  # by panel
    lowest: list[Any]  # of each column

    def finish(self, title: str, remarks: list[str], legend: dict[str, Any]) -> Plot:
        """The page grows by what these take."""
        width, tall = self.plot.get_size_inches()
        remark = "; ".join(filter(None, remarks))
        heading = "\n".join(fit_text(text, width - 0.3, 10) for text in (title, remark) if text)
        self.plot.suptitle(heading, fontsize=10)
        tall += 1.1 * height([heading])
        if legend:
            names = [fit_text(name, width - 1, lines=1) for name in legend]
            across = max(int((width - 0.2) / (max(map(inches, names)) + 0.65)), 1)
            lines = math.ceil(len(names) / across)
            across = math.ceil(len(names) / lines)
            self.plot.legend(legend.values(), names, loc="outside lower center", ncols=across)
            tall += 0.1 + 0.2 * lines
        self.plot.set_size_inches(width, tall)
        return self.plot


def _best_for_columns(frame: pd.DataFrame, keys: list[str]) -> list[str]:
    """Pages are wider than a plot of few rows is tall, so the key with the most levels that fit."""
    counts = {key: frame[key].nunique(dropna=False) for key in keys}
    fitting = [key for key in keys if counts[key] <= MAX_COLUMNS]
    return [max(fitting, key=counts.__getitem__)] if fitting else []


def _levels(frame: pd.DataFrame, keys: list[str]) -> list[tuple[Labels, pd.DataFrame]]:
    return list(nested(frame, [[key] for key in keys]))


def _grid(
    frame: pd.DataFrame, rows: list[str], columns: list[str]
) -> tuple[list[Panel], list[str]] | None:
    """None if half of it would be empty, or it would be one long line."""
    across, down = _levels(frame, columns), _levels(frame, rows)
    if 2 * len(_levels(frame, rows + columns)) <= len(across) * len(down):
        return None
    if (not rows and len(across) > 4) or (not columns and len(down) > 4):
        return None
    across = across[: 2 * MAX_COLUMNS]
    down, panels, titled = down[: MAX_PANELS // len(across)], [], set()
    for row, (_, in_row) in enumerate(down):
        for column, (labels, in_column) in enumerate(across):
            if len(part := in_row[in_row.index.isin(in_column.index)]):
                panels.append(
                    Panel(row, column, "" if column in titled else short_caption(labels), part)
                )
                titled.add(column)
    return panels, [short_caption(labels) for labels, _ in down] if rows else []


def _wrapped(frame: pd.DataFrame, keys: list[str]) -> tuple[list[Panel], list[str]]:
    parts = _levels(frame, keys)[:MAX_PANELS]
    across = 2 if len(parts) == 4 else 3 if len(parts) <= 9 else 4
    return [
        Panel(*divmod(i, across), short_caption(k), part) for i, (k, part) in enumerate(parts)
    ], []
