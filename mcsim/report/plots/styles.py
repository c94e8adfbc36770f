"""The colours, markers and dashes that tell the series of a plot apart, also in greyscale.

A *series* is what one entry of the legend stands for, usually a method. The first ten series differ
in each of the three. The next ten have the same colours and markers, but their markers are hollow,
and their dashes are paired with other markers. A plot leaves out any further series.
"""

from typing import NamedTuple, TypedDict

from matplotlib.typing import LineStyleType

# Up to this many series, a plot is easy to read with solid lines and small markers.
FEW_SERIES = 6

# Colours that colour-blind readers can tell apart: Okabe and Ito's, and then three of Tol's.
_OKABE_ITO = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
_COLOURS = (*_OKABE_ITO, "#882255", "#999933", "#332288")
_MARKERS = "osD^vPX*<>"
# Among many series, the markers with thin arms are enlarged, lest an interval hide their shape.
_ENLARGEMENTS = {"P": 1.25, "X": 1.35, "*": 1.6}
# The lengths of the dashes and the gaps, in line widths. All differ from the line at a target.
_DASHES: list[LineStyleType] = [
    "-",
    (0, (7, 2)),
    (0, (1, 1.2)),
    (0, (6, 1.5, 1, 1.5)),
    (0, (2.5, 1.2)),
    (0, (5, 1.2, 1, 1.2, 1, 1.2)),
    (0, (1, 3.2)),
    (0, (13, 2)),
    (0, (3.5, 4.5)),
    (0, (1, 1.2, 1, 4)),
]


class MarkerOptions(TypedDict):
    """matplotlib's keyword arguments for the colour and the markers of a line."""

    color: str
    marker: str
    markersize: float
    markerfacecolor: str


class SeriesStyle(NamedTuple):
    """How one series is drawn."""

    number: int  # its place among the series, from 0
    is_among_many: bool  # whether there are more than `FEW_SERIES`

    @property
    def colour(self) -> str:
        """The colour of its lines and markers."""
        return _COLOURS[self.number % len(_COLOURS)]

    @property
    def dashes(self) -> LineStyleType:
        """Its line style, for plots in which solid lines would be hard to follow."""
        cycle = self.number // len(_DASHES)
        return _DASHES[(self.number + cycle) % len(_DASHES)]

    @property
    def marker_options(self) -> MarkerOptions:
        """The options that give a line this series' colour and markers."""
        cycle, place = divmod(self.number, len(_MARKERS))
        marker = _MARKERS[place]
        size = 5 * _ENLARGEMENTS.get(marker, 1) if self.is_among_many else 3.5
        return {
            "color": self.colour,
            "marker": marker,
            "markersize": size,
            "markerfacecolor": "white" if cycle % 2 else self.colour,
        }
