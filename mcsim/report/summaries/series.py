"""One summary of one method in one cell: where its numbers come from, and its figures."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mcsim.common.labelled import Axes
from mcsim.engine.study.grid import Grid, cell_key, cell_name, label_of
from mcsim.engine.study.results import ResultBlock
from mcsim.errors import InputError
from mcsim.report.spec import SummarySpec
from mcsim.report.summaries.batches import Results, held
from mcsim.report.summaries.formula import Absent
from mcsim.report.summaries.kinds import KINDS, Terms
from mcsim.report.summaries.moments import Moments
from mcsim.report.summaries.operands import AlignedOperands, CellContext, Operand
from mcsim.report.summaries.statistics import Statistic

Figure = tuple[float, float, int]  # a value, its standard error, and the replications behind it
NO_FIGURE: Figure = np.nan, np.nan, 0


class LabelledEstimate(NamedTuple):
    metric: str
    method: str
    labels: dict[str, Any]
    value: float
    mcse: float
    reps: int
    target: float = np.nan


class SummarySeries:
    """Raises `Absent` where the summary does not apply.

    It has one side, or two if it is a paired difference from the method `minus`.
    """

    def __init__(
        self,
        cell: CellContext,
        name: str,
        summary: SummarySpec,
        method: int,
        minus: int | None = None,
    ) -> None:
        self.cell, self.name, self.summary, self.kind = cell, name, summary, KINDS[summary.kind]
        methods = cell.manifest.methods
        self.method, self._is_shifted = methods[method], minus is not None
        self._against = None if summary.against is None else methods.index(summary.against)
        if summary.subtracts:
            minus = self._against
        if minus == method:
            raise Absent
        self.sides = [self._side(each) for each in (method, minus) if each is not None]
        self._read(self.sides)

    def _side(self, method: int) -> dict[str, Operand]:
        side = {
            key: Operand(f"summaries.{self.name}.{key}", given, method)
            for key, given in self.summary.operands(self.name).items()
        }
        if self.kind.divides:
            other = method if self._against is None else self._against
            side["base"] = side.pop("over", side["of"])._replace(method=other)
            if "truth" in side:
                side["base_truth"] = side["truth"]._replace(method=other)
            if (side["base"].given, other) == (side["of"].given, method):
                raise Absent
        return side

    def _read(self, sides: list[dict[str, Operand]]) -> None:
        self.reading = AlignedOperands(
            self.cell, [each for side in sides for each in side.values()]
        )
        if not self.reading.size:
            raise Absent
        self._lay_out(self.reading.axes)
        is_paired_whole = len(sides) > 1 and self.kind.whole
        self.moments = []
        if self.kind.streamed and not is_paired_whole:
            self.moments = [Moments(self.reading.size) for _ in self.summary.settings]

    def _lay_out(self, axes: Axes) -> None:
        self.axes, self._targets = axes, []
        key, method = f"summaries.{self.name}.target", self.cell.manifest.methods.index(self.method)
        for setting in self.summary.settings:
            target = 0 if self._is_shifted else self.summary.target_at(setting)
            if target is None and self._is_hit_rate:
                target = "= tau"
            operand = Operand(key, np.nan if target is None else target, method)
            self._targets.append(self.cell.at_each_entry(operand, axes))

    @property
    def _is_hit_rate(self) -> bool:
        is_mean = self.summary.kind == "mean" and self.sides[0]["of"].given == "hit_rate"
        return is_mean and "tau" in self.axes

    def _operands(self, reading: AlignedOperands, block: ResultBlock) -> list[dict[str, Any]]:
        """By side."""
        arrays = iter(reading.arrays(block))
        return [{key: next(arrays) for key in side} for side in self.sides]

    def add(self, block: ResultBlock) -> None:
        """If it has `moments`."""
        sides = self._operands(self.reading, block)
        for side in sides:
            if self.summary.kind == "rejection":
                self._check_p_values(side["of"])
            if "lower" in side:
                self._check_order(side["lower"], side["upper"])
        for moments, level in zip(self.moments, self.summary.settings, strict=True):
            terms = [term for side in sides for term in self.kind.terms(side | {"level": level})]
            if len(sides) > 1 and self.kind.streamed is Moments.mean:
                terms[0] = terms[0] - terms[1]
            moments.add(*self.reading.flat(terms, block))

    def _check_p_values(self, values: np.ndarray) -> None:
        found = values[~np.isnan(values)]
        is_decision = (found == 1).any() and np.isin(found, (0, 1)).all()
        if is_decision or (np.abs(found - 0.5) > 0.5 + 1e-9).any():
            self._warn(
                "does not look like a p-value, so this is no rejection rate. For a decision "
                '(true or false), use kind = "mean"'
            )

    def _check_order(self, lower: np.ndarray, upper: np.ndarray) -> None:
        if (lower > upper).any() and not (lower <= upper).any():
            self._warn("always lies above the upper bound. Swap `lower` and `upper`")

    def _warn(self, problem: str) -> None:
        given = self.reading.operands[0].given
        warnings.warn(f"summaries.{self.name}: {given!r} {problem}", stacklevel=1)

    def entries(self, results: Results, reps: int) -> Iterator[LabelledEstimate]:
        """Once every slab has been added."""
        figures = iter(self._figures(results, reps))
        dim = self.summary.setting_dim([*self.cell.manifest.factors, *self.cell.layout.labels])
        for number, labels in enumerate(itertools.product(*self.axes.values())):
            for setting, targets in zip(self.summary.settings, self._targets, strict=True):
                named = dict(zip(self.axes, labels, strict=True)) | ({dim: setting} if dim else {})
                value, mcse, count = next(figures)
                figure = float(value), float(mcse), int(count), float(targets[number])
                yield LabelledEstimate(self.name, self.method, named, *figure)

    def _figures(self, results: Results, reps: int) -> list[Figure]:
        """By entry, and then by setting."""
        if self.moments and self.kind.streamed:
            by_setting = [zip(*self.kind.streamed(each), strict=True) for each in self.moments]
            return [figure for entry in zip(*by_setting, strict=True) for figure in entry]
        figures = []
        for terms in self._held(results, self.reading, reps):
            is_whole = ~np.isnan(terms).any(axis=0)
            terms = terms if is_whole.all() else terms[:, is_whole]
            figures += [self._figure(terms, s, terms.shape[1]) for s in self.summary.settings]
        return figures

    def _held(
        self, results: Results, reading: AlignedOperands, reps: int, most: int = 0
    ) -> Iterator[np.ndarray]:
        def terms(block: ResultBlock) -> Terms:
            sides = self._operands(reading, block)
            return tuple(term for side in sides for term in self._terms(side))

        return held(results, reading, terms, reps, most)

    def _terms(self, operands: dict[str, Any]) -> Terms:
        return self.kind.terms(operands)

    def _figure(self, terms: np.ndarray, setting: float | None, count: int) -> Figure:
        """From the terms of all sides, as (terms, replications)."""
        if not count:
            return NO_FIGURE
        settings = [] if setting is None else [setting]
        sides = [self._statistic(*side, *settings) for side in np.split(terms, len(self.sides))]
        statistic = sides[0].minus(sides[1]) if len(sides) > 1 else sides[0]
        return statistic.value, statistic.mcse, count

    @property
    def _statistic(self) -> Callable[..., Statistic]:
        assert self.kind.whole
        return self.kind.whole


class PowerSeries(SummarySeries):
    """Its critical values come from the same method's results in another cell."""

    def _read(self, sides: list[dict[str, Operand]]) -> None:
        super()._read(sides)
        null = CellContext(self.cell.manifest, self._null_cell(self.cell.manifest.grid))
        self._null = AlignedOperands(null, self.reading.operands)
        if self._null.axes != self.axes:
            raise InputError(
                f"summaries.{self.name}.null: the statistic has the labels {self.axes!r:.100} in "
                f"one cell, and {self._null.axes!r:.100} in its null. Pick one entry, as in t[0]"
            )

    def _null_cell(self, grid: Grid) -> int:
        """It has the null's levels, and this cell's for whichever other factors it has."""
        null = {name: label_of(level) for name, level in (self.summary.null or {}).items()}
        wanted = grid.cells[self.cell.number] | null
        if (key := cell_key(wanted)) in grid.numbers:
            return grid.numbers[key]
        found = [n for n, c in enumerate(grid.cells) if null.items() <= c.items() <= wanted.items()]
        if not found:
            message = f"summaries.{self.name}: there is no null cell {cell_name(wanted)}"
            warnings.warn(f"{message}, so the cells that need it have no figure", stacklevel=1)
            raise Absent
        return max(found, key=lambda number: len(grid.cells[number]))

    def _terms(self, operands: dict[str, Any]) -> Terms:
        return (-operands["of"] if self.summary.tail == "lower" else operands["of"],)

    def _figures(self, results: Results, reps: int) -> list[Figure]:
        null_reps = self.cell.manifest.grid.reps[self._null.cell.number]
        most, figures = max(reps, null_reps), []
        own = self._held(results, self.reading, reps, most)
        for here, null in zip(own, self._held(results, self._null, null_reps, most), strict=True):
            terms = np.full((len(self.sides), 2, max(here.shape[1], null.shape[1])), np.nan)
            for place, values in enumerate((here, null)):
                is_whole = ~np.isnan(values).any(axis=0)
                terms[:, place, : values.shape[1]] = np.where(is_whole, values, np.nan)
            self._check_null(*(each[~np.isnan(each)] for each in terms[0]))
            count = int((~np.isnan(terms[0, 0])).sum())
            figures += [
                self._figure(np.concatenate(terms), s, count) for s in self.summary.settings
            ]
        return figures

    def _check_null(self, here: np.ndarray, null: np.ndarray) -> None:
        if 0 < len(null) * (level := min(self.summary.settings)) < 1:
            self._warn(f"has too few replications under the null for the level {level}. Add more")
        if self.summary.tail or not (len(here) and len(null)):
            return
        if null.min() >= 0 and null.max() <= 1 and here.mean() < null.mean() - null.std() / 2:
            self._warn('looks like a p-value, but large values reject. Set tail = "lower"')
