"""Size-adjusted power, the one kind of summary that reads two cells.

A test's critical value is taken from the same method's results in the *null cell*, where the null
hypothesis holds. The summary's key `null` identifies that cell, as in {beta = 0}. This module finds
and reads the null cell, and `statistics.size_adjusted_power` does the arithmetic.
docs/glossary.md defines cell, factor, level and method.
"""

import numpy as np

from mcsim.engine.study.grid import Grid, cell_key, cell_name, label_of
from mcsim.errors import InputError
from mcsim.report.summaries.batches import ResultSource
from mcsim.report.summaries.formula import NotApplicable
from mcsim.report.summaries.kinds import OperandValues, Terms
from mcsim.report.summaries.operands import AlignedOperands, CellContext
from mcsim.report.summaries.summariser import Estimate, Summariser
from mcsim.report.summaries.warning import warn


class PowerSummariser(Summariser):
    """Computes the size-adjusted power of one method in one cell."""

    def _prepare(self) -> None:
        super()._prepare()
        manifest = self.cell.manifest
        null_cell = CellContext(manifest, self._find_null_cell(manifest.grid))
        self._aligned_null = AlignedOperands(null_cell, self.aligned.operands)
        null_axes = self._aligned_null.axes
        if null_axes != self.axes:
            raise InputError(
                f"summaries.{self.name}.null: the statistic has the labels {self.axes!r:.100} in "
                f"one cell, and {null_axes!r:.100} in its null. Pick one entry, as in t[0]"
            )

    def _find_null_cell(self, grid: Grid) -> int:
        """Return the cell with the levels that `null` gives, and this cell's other levels.

        If the experiment lists its cells one by one, the null cell may lack some of this cell's
        other factors. Of the cells that fit, the one with the most factors is then chosen.
        """
        null = {factor: label_of(level) for factor, level in (self.summary.null or {}).items()}
        wanted = grid.cells[self.cell.number] | null
        if cell_key(wanted) in grid.numbers:
            return grid.numbers[cell_key(wanted)]
        candidates = [
            number
            for number, levels in enumerate(grid.cells)
            if null.items() <= levels.items() <= wanted.items()  # these are subset tests
        ]
        if not candidates:
            message = f"summaries.{self.name}: there is no null cell {cell_name(wanted)}"
            warn(f"{message}, so the cells that need it have no estimate")
            raise NotApplicable
        return max(candidates, key=lambda number: len(grid.cells[number]))

    def _terms(self, operands: OperandValues) -> Terms:
        """Return the test statistic, with its sign chosen so that large values reject."""
        return (-operands["of"] if self.summary.tail == "lower" else operands["of"],)

    def _estimates(self, results: ResultSource, reps: int) -> list[Estimate]:
        null_reps = self.cell.manifest.grid.reps[self._aligned_null.cell.number]
        budget_reps = max(reps, null_reps)  # so both cells are read in passes of the same entries
        in_this_cell = self._terms_by_entry(results, self.aligned, reps, budget_reps)
        in_null_cell = self._terms_by_entry(results, self._aligned_null, null_reps, budget_reps)
        estimates = []
        for here, null in zip(in_this_cell, in_null_cell, strict=True):
            # The axes are (side, this cell or the null cell, replication). The sides are the method
            # and, in a paired difference, the method that is subtracted. A replication that is
            # left out becomes NaN and keeps its position, so that the two cells stay paired.
            terms = np.full((len(self.sides), 2, max(here.shape[1], null.shape[1])), np.nan)
            for which_cell, values in enumerate((here, null)):
                is_complete = ~np.isnan(values).any(axis=0)
                terms[:, which_cell, : values.shape[1]] = np.where(is_complete, values, np.nan)
            sample, null_sample = (row[~np.isnan(row)] for row in terms[0])
            self._warn_if_unsuitable(sample, null_sample)
            all_terms = np.concatenate(terms)  # two rows for each side: this cell, then the null
            for significance in self.summary.settings:
                estimates.append(self._estimate_from_sample(all_terms, significance, len(sample)))
        return estimates

    def _warn_if_unsuitable(self, sample: np.ndarray, null: np.ndarray) -> None:
        """Warn if the null's sample is too small, or if the statistic seems to be a p-value."""
        significance = np.min(self.summary.level)
        if 0 < len(null) * significance < 1:
            problem = f"has too few replications under the null for the level {significance}"
            self._warn(f"{problem}. Add more")
        if self.summary.tail or not (len(sample) and len(null)):
            return
        # A p-value lies between 0 and 1, and is smaller where the null hypothesis is false. Half a
        # standard deviation smaller is a rule of thumb.
        if null.min() >= 0 and null.max() <= 1 and sample.mean() < null.mean() - null.std() / 2:
            self._warn('looks like a p-value, but large values reject. Set tail = "lower"')
