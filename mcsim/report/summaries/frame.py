"""The estimates of all cells as one data frame, from which tables and plots are made.

The frame has a row for each estimate. Its *keys* are the columns that identify the estimate: the
factors, the dimensions of the results, "method", and "metric" for the name of the summary.
docs/glossary.md defines cell, factor, method, summary and estimate.

Two dimensions of quantile forecasts are treated specially: "tau" is the quantile that is forecast,
and "criterion" is the rule (such as BIC) that tunes a method's penalty.
"""

import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from mcsim.common.expressions import is_expression
from mcsim.common.labelled import Axes
from mcsim.common.types import Label
from mcsim.common.validation import InvalidKey, with_location
from mcsim.engine.store.doubts import Doubt
from mcsim.engine.study.grid import CellKey, Grid, cell_key
from mcsim.errors import InputError
from mcsim.report.display_text import join_text
from mcsim.report.labels import DisplayNames
from mcsim.report.selection import EVERYTHING, Selection
from mcsim.report.spec import OPERAND_KEYS, ReportSpec, SummarySpec
from mcsim.report.summaries.batches import ResultSource
from mcsim.report.summaries.cell import summarise_cell
from mcsim.report.summaries.formula import parse_formula
from mcsim.report.summaries.summariser import LabelledEstimate

# The columns that follow the keys, with their types. "mcse" is the Monte Carlo standard error.
VALUE_COLUMNS = {"value": float, "mcse": float, "reps": int}
# The column of targets (ideal values) in `EstimateFrame.for_display`. No factor can have this name.
TARGET = "__target"


@dataclass(frozen=True)
class EstimateFrame:
    """A data frame of estimates, with what tables and plots need in order to lay them out."""

    frame: pd.DataFrame  # as `mcsim tables --format csv` prints it. A key that a row lacks is None
    targets: pd.Series  # the target of each row of the frame, or NaN
    spec: ReportSpec  # the summaries in the frame, and how to show them
    factors: list[str]
    dims: list[str]  # the keys that are dimensions of results, or that a summary adds
    planned_reps: dict[CellKey, int]  # how many replications the experiment asks for in each cell
    unit: str = "replications"  # what the column "reps" counts
    selection: Selection = EVERYTHING  # the selection that has been applied to the frame
    whole_dims: Axes | None = None  # the labels that each of `dims` had before that selection
    doubts: Sequence[Doubt] = ()  # the reasons not to trust some of the results
    name: str = ""  # of the experiment. Unlike its title, this identifies its tables in LaTeX
    minus: str | None = None  # the method that was subtracted, if all are paired differences

    @classmethod
    def of(
        cls,
        grid: Grid,
        estimates_by_cell: Iterable[Iterable[LabelledEstimate]],
        spec: ReportSpec,
        dims: list[str],
        unit: str = "replications",
    ) -> "EstimateFrame":
        """Build the frame from the estimates of each of the grid's cells."""
        factors = list(grid.factors)
        if "tau" in dims and "criterion" not in dims + factors:
            # Quantile forecasts have the same columns whether or not a criterion tunes any method.
            dims = ["criterion", *dims]
        # This is the order of the CSV output. `key_columns` needs the value columns to come last.
        columns = [*factors, *dims[:-1], "method", *dims[-1:], "metric", *VALUE_COLUMNS]
        no_labels = dict.fromkeys(factors + dims)
        rows = []
        targets = []
        for levels, estimates in zip(grid.cells, estimates_by_cell, strict=True):
            for estimate in estimates:
                row = estimate._asdict() | no_labels | levels | estimate.labels
                rows.append([row[column] for column in columns])
                targets.append(estimate.target)
        # `object` keeps each label's Python type, and keeps None from becoming NaN.
        frame = pd.DataFrame(rows, columns=columns, dtype=object).astype(VALUE_COLUMNS)
        planned_reps = dict(zip(grid.numbers, grid.reps, strict=True))
        return cls(frame, pd.Series(targets, dtype=float), spec, factors, dims, planned_reps, unit)

    @property
    def key_columns(self) -> list[str]:
        """The names of the keys, in the order of the frame."""
        return list(self.frame.columns[: -len(VALUE_COLUMNS)])

    def narrowed(self, selection: Selection) -> "EstimateFrame":
        """Return the estimates that a selection shows, in its order."""
        if not selection:
            return self
        keys = [*self.factors, "metric", "method", *self.dims]
        picked = selection.pick(self.frame[keys].to_dict("records"), keys)
        frame = self.frame.iloc[picked].reset_index(drop=True)
        cells = Selection(selection.factors)
        return replace(
            self,
            frame=frame,
            targets=self.targets.iloc[picked].reset_index(drop=True),
            dims=[dim for dim in self.dims if frame[dim].notna().any()],
            planned_reps={
                key: reps for key, reps in self.planned_reps.items() if cells.includes(dict(key))
            },
            selection=selection,
            whole_dims={dim: self.all_labels(dim) for dim in self.dims},
        )

    def all_labels(self, dim: str) -> list[Label]:
        """Return a dimension's labels in their own order, with those that are not selected."""
        if self.whole_dims is not None:
            return self.whole_dims[dim]
        return [label for label in dict.fromkeys(self.frame[dim]) if label is not None]

    def default_horizontal_key(self, taken: Collection[str] = ()) -> str:
        """Choose the key for a table's columns or a plot's x axis, where the spec names none.

        The first choice is "tau". Next comes the last key that varies and would leave few empty
        fields in the table, and then "method". Keys in `taken` are placed elsewhere.
        """
        taken = [*taken, *self.spec.table.split, "criterion"]
        if "tau" in self.dims and "tau" not in taken:
            return "tau"
        shared_dims = [dim for dim in self.dims if self.frame[dim].notna().all()]
        for key in reversed(self.factors + shared_dims):
            is_available = key not in taken and self.frame[key].nunique() > 1
            if is_available and (key in shared_dims or self.is_crossed(key)):
                return key
        return "method"

    def is_crossed(self, factor: str) -> bool:
        """Return whether the cells fill over half of a table that has this factor as columns."""
        cells = [dict(key) for key in self.planned_reps]
        columns = {cell.get(factor) for cell in cells}
        rows = {
            cell_key({name: label for name, label in cell.items() if name != factor})
            for cell in cells
        }
        return 2 * len(cells) > len(rows) * len(columns)

    def planned_reps_of(self, rows: pd.DataFrame) -> set[int]:
        """Return the numbers of replications that are planned for the cells of some rows."""
        counts = set()
        for labels in set(map(tuple, rows[self.factors].to_numpy(object).tolist())):
            levels = zip(self.factors, labels, strict=True)
            cell = {factor: label for factor, label in levels if label is not None}
            counts.add(self.planned_reps[cell_key(cell)])
        return counts

    def for_display(self) -> pd.DataFrame:
        """Return the frame with a column `TARGET`, and with a criterion in every row.

        Each criterion has its own panel, so the rows of a method that no criterion tunes are
        repeated under every criterion.
        """
        frame = self.frame.assign(**{TARGET: self.targets})
        criteria = frame["criterion"].dropna().unique().tolist() if "criterion" in self.dims else []
        if not criteria:
            return frame
        by_row = [criteria if label is None else [label] for label in frame["criterion"]]
        return frame.assign(criterion=by_row).explode("criterion", ignore_index=True)

    def cautions(self, rows: pd.DataFrame) -> list[str]:
        """Return a sentence for each doubt that concerns some of these rows."""
        summaries = {metric: self.spec.summaries[metric] for metric in rows["metric"].unique()}
        methods = {
            *rows["method"],
            self.minus,
            *(summary.against for summary in summaries.values()),
        }
        return [
            f"Caution: {doubt['text']}"
            for doubt in self.doubts
            if not methods.isdisjoint(doubt["methods"])
            and any(_may_read(*named, doubt["results"]) for named in summaries.items())
        ]

    def warn_of_doubts(self) -> None:
        """Raise the cautions as warnings, for output that has no place for a note."""
        for caution in self.cautions(self.frame):
            warnings.warn(caution.removeprefix("Caution: "), stacklevel=3)

    @cached_property
    def display_names(self) -> DisplayNames:
        """The spec's display names. Raises `InputError` if two labels would look the same."""
        names = DisplayNames(self.spec.labels)
        try:
            keys = ["method", *self.factors, *self.dims]
            names.check_distinct({key: self.frame[key] for key in keys})
        except InvalidKey as problem:
            raise with_location(problem, {}, "") from None
        return names

    def title_of(self, metric: str) -> str:
        """Return a summary's heading: its display name, or else its title, or else its name."""
        title = self.display_names.of_name(metric, self.spec.summaries[metric].title)
        if self.minus is None:
            return title
        return join_text([title, ", minus ", self.display_names.of_name(self.minus), "'s"])


def _may_read(name: str, summary: SummarySpec, results: list[str]) -> bool:
    """Return whether a summary may read any of the results. An empty list stands for all."""
    if not results or summary.function:
        return True
    read = set() if summary.of or summary.lower else {name}
    for operand in (getattr(summary, key) for key in OPERAND_KEYS):
        if is_expression(operand):
            read.update(parse_formula(operand).names)
        elif isinstance(operand, str):
            read.add(operand)
    return not read.isdisjoint(results)


def summarise_results(
    results: ResultSource,
    spec: ReportSpec,
    minus: str | None = None,
    selection: Selection = EVERYTHING,
) -> EstimateFrame:
    """Compute the spec's summaries in the cells of a selection, by default in every cell.

    With `minus`, the estimates are paired differences from the estimates of that method. They cover
    all methods and entries, and `EstimateFrame.narrowed` applies the rest of the selection.
    """
    manifest = results.manifest
    if minus is not None:
        differences = {name: _as_difference(summary) for name, summary in spec.summaries.items()}
        spec = spec.model_copy(update={"summaries": differences})
    by_cell: list[list[LabelledEstimate]] = [[] for _ in manifest.cells]
    for cell in selection.cells(manifest.grid):
        by_cell[cell] = _cell_estimates(results, cell, spec.summaries, minus)
    used_dims = dict.fromkeys(
        dim for estimates in by_cell for estimate in estimates for dim in estimate.labels
    )
    stored_dims = [dim for dim in manifest.layout.labels if dim in used_dims]
    # A summary can add a dimension, as `q = [0.1, 0.9]` does.
    added_dims = [dim for dim in used_dims if dim not in stored_dims]
    estimates = EstimateFrame.of(manifest.grid, by_cell, spec, stored_dims + added_dims)
    return replace(estimates, name=manifest.name, minus=minus)


def _cell_estimates(
    results: ResultSource, cell: int, summaries: dict[str, SummarySpec], minus: str | None
) -> list[LabelledEstimate]:
    """Return a cell's estimates.

    An estimate without replications is kept, as NaN, only if the last run asked for its method.
    """
    was_asked_for = dict(zip(results.manifest.methods, results.runs(cell), strict=True))
    estimates = summarise_cell(results, cell, summaries, results.manifest.reps, minus)
    return [estimate for estimate in estimates if estimate.reps or was_asked_for[estimate.method]]


def _as_difference(summary: SummarySpec) -> SummarySpec:
    """Return the summary with the formatting that suits a paired difference."""
    return summary.model_copy(update={"digits": None, "best": None})


def keep_comparable_summaries(spec: ReportSpec, against: str, methods: list[str]) -> ReportSpec:
    """Return the spec with only the summaries that `--against` shows as paired differences."""
    if against not in methods or len(methods) < 2:
        raise InputError(f"against {against}: name one of two or more methods. There are {methods}")
    comparable = {}
    for name, summary in spec.summaries.items():
        kind = summary.definition
        if not (summary.against or kind.divides or kind.describes_distribution):
            comparable[name] = summary
    if not comparable:
        raise InputError(
            f"against {against}: ratios, quantiles and standard deviations are compared through "
            "their own key `against`. Set that, or add a summary of another kind"
        )
    return spec.model_copy(update={"summaries": comparable})
