"""All the figures of a store as one tidy frame, with what is needed to lay them out."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mcsim.engine.study.grid import CellKey, Grid, cell_key
from mcsim.errors import InputError
from mcsim.report.spec import ReportSpec, SummarySpec
from mcsim.report.summaries.batches import Results
from mcsim.report.summaries.cell import summarise_cell
from mcsim.report.summaries.kinds import KINDS
from mcsim.report.summaries.series import LabelledEstimate

TARGET = "__target"  # a column whose name no factor can have


@dataclass(frozen=True)
class EstimateFrame:
    """The frame has the columns of `mcsim tables --format csv`, and `targets` has its index."""

    frame: pd.DataFrame
    targets: pd.Series
    shown: ReportSpec
    factors: list[str]
    dims: list[str]
    planned: dict[CellKey, int]
    unit: str = "replications"

    @classmethod
    def of(
        cls,
        grid: Grid,
        entries: Iterable[Iterable[LabelledEstimate]],  # by cell
        shown: ReportSpec,
        dims: list[str],
        unit: str = "replications",
    ) -> "EstimateFrame":
        factors, planned = list(grid.factors), dict(zip(grid.numbers, grid.reps, strict=True))
        placed = [(cell, e) for cell, own in zip(grid.cells, entries, strict=True) for e in own]
        if "tau" in dims and "criterion" not in dims + factors:  # the same columns, tuned or not
            dims = ["criterion", *dims]
        keys = [*factors, *dims[:-1], "method", *dims[-1:], "metric"]
        columns = [*keys, "value", "mcse", "reps"]
        absent = dict.fromkeys(factors + dims)
        rows = (entry._asdict() | absent | cell | entry.labels for cell, entry in placed)
        frame = pd.DataFrame([[row[key] for key in columns] for row in rows], None, columns, object)
        frame = frame.astype({"value": float, "mcse": float, "reps": int})
        targets = pd.Series([entry.target for _, entry in placed], dtype=float)
        return cls(frame, targets, shown, factors, dims, planned, unit)

    def across(self, taken: Collection[str] = ()) -> str:
        """What runs along a table's columns and a plot's x axis, unless the spec says."""
        shared = [dim for dim in self.dims if self.frame[dim].notna().all()]
        varying = [key for key in self.factors + shared if self.frame[key].nunique() > 1]
        taken = [*taken, *self.shown.table.split, "criterion"]
        candidates = [key for key in varying if key not in taken]
        candidates = [key for key in candidates if key in shared or self.is_crossed(key)]
        if "tau" in self.dims and "tau" not in taken:
            return "tau"
        return candidates[-1] if candidates else "method"

    def is_crossed(self, factor: str) -> bool:
        """Whether the cells would fill more than half of a table with its levels as columns."""
        cells = [dict(key) for key in self.planned]
        rows = {cell_key({k: v for k, v in cell.items() if k != factor}) for cell in cells}
        return 2 * len(cells) > len(rows) * len({cell.get(factor) for cell in cells})

    def planned_in(self, part: pd.DataFrame) -> set[int]:
        """The replications that are asked for in the cells of these rows."""
        rows = {tuple(row) for row in part[self.factors].to_numpy(object).tolist()}
        named = (zip(self.factors, row, strict=True) for row in rows)
        return {self.planned[cell_key({k: v for k, v in n if v is not None})] for n in named}

    def in_panels(self) -> pd.DataFrame:
        """The frame with its targets, and each untuned method repeated under every criterion."""
        frame = self.frame.assign(**{TARGET: self.targets})
        criteria = frame["criterion"].dropna().unique().tolist() if "criterion" in self.dims else []
        if not criteria:
            return frame
        spread = [criteria if each is None else [each] for each in frame["criterion"]]
        return frame.assign(criterion=spread).explode("criterion", ignore_index=True)

    def title_of(self, metric: str) -> str:
        return self.shown.summaries[metric].title or metric


def summarise_results(
    results: Results, shown: ReportSpec, minus: str | None = None
) -> EstimateFrame:
    """With `minus`, the figures are paired differences from that method's."""
    manifest = results.manifest
    if minus is not None:
        differences = {k: _as_difference(k, each, minus) for k, each in shown.summaries.items()}
        shown = shown.model_copy(update={"summaries": differences})
    cells = [_entries(results, cell, shown.summaries, minus) for cell in range(len(manifest.cells))]
    used = dict.fromkeys(dim for entries in cells for entry in entries for dim in entry.labels)
    dims = {dim: None for dim in manifest.layout.labels if dim in used} | used
    return EstimateFrame.of(manifest.grid, cells, shown, list(dims))


def _entries(
    results: Results, cell: int, summaries: dict[str, SummarySpec], minus: str | None
) -> list[LabelledEstimate]:
    """What was left out of the last run is shown only where it has results."""
    runs = dict(zip(results.manifest.methods, results.runs(cell), strict=True))
    entries = summarise_cell(results, cell, summaries, results.manifest.reps, minus)
    return [entry for entry in entries if entry.reps or runs[entry.method]]


def _as_difference(name: str, summary: SummarySpec, minus: str) -> SummarySpec:
    title = f"{summary.title or name}, minus {minus}'s"
    return summary.model_copy(update={"title": title, "digits": None, "best": None})


def comparable(shown: ReportSpec, against: str, methods: list[str]) -> ReportSpec:
    """With only those summaries that `--against` shows."""
    if against not in methods or len(methods) < 2:
        raise InputError(f"against {against}: name one of two or more methods. There are {methods}")
    kept: dict[str, Any] = {
        name: each
        for name, each in shown.summaries.items()
        if not (each.against or KINDS[each.kind].divides or each.kind in ("sd", "quantile"))
    }
    if not kept:
        raise InputError(
            f"against {against}: ratios, quantiles and standard deviations are compared through "
            "their own key `against`. Set that, or add a summary of another kind"
        )
    return shown.model_copy(update={"summaries": kept})
