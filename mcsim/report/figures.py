"""All the figures of a store as one tidy frame, with what is needed to lay them out."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..errors import InputError
from ..specs.model import Invalid, located, validate
from ..store.store import Store
from ..study.grid import CellKey, Grid, cell_key
from .spec import PAIRED_KINDS, Presentation, Summary
from .summaries import Entry, summarise_cell


@dataclass(frozen=True)
class Figures:
    """The frame has the columns of `mcsim tables --format csv`."""

    frame: pd.DataFrame
    shown: Presentation
    factors: list[str]
    dims: list[str]
    planned: dict[CellKey, int]
    unit: str = "replications"

    @classmethod
    def of(
        cls,
        grid: Grid,
        entries: Iterable[Iterable[Entry]],  # by cell
        shown: Presentation,
        dims: list[str],
        unit: str = "replications",
    ) -> "Figures":
        factors, planned = list(grid.factors), dict(zip(grid.numbers, grid.reps, strict=True))
        cells = zip(grid.cells, entries, strict=True)
        rows = [cell | entry.labels | entry._asdict() for cell, own in cells for entry in own]
        if "tau" in dims and "criterion" not in dims + factors:  # the same columns, tuned or not
            dims = ["criterion", *dims]
        keys = [*factors, *dims[:-1], "method", *dims[-1:], "metric"]
        columns = [*keys, "value", "mcse", "reps"]
        frame = pd.DataFrame(
            [[row.get(key) for key in columns] for row in rows], None, columns, object
        )
        frame = frame.astype({"value": float, "mcse": float, "reps": int})
        return cls(frame, shown, factors, dims, planned, unit)

    @property
    def across(self) -> str:
        """What runs along a table's columns and a figure's x axis, unless the spec says."""
        shared = [dim for dim in self.dims if self.frame[dim].notna().all()]
        varying = [key for key in self.factors + shared if self.frame[key].nunique() > 1]
        candidates = [key for key in varying if key not in [*self.shown.table.split, "criterion"]]
        candidates = [key for key in candidates if key in shared or self._is_crossed(key)]
        return "tau" if "tau" in self.dims else candidates[-1] if candidates else "method"

    def _is_crossed(self, factor: str) -> bool:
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
        """The frame with each untuned method repeated under every criterion."""
        frame = self.frame
        criteria = frame["criterion"].dropna().unique().tolist() if "criterion" in self.dims else []
        if not criteria:
            return frame
        spread = [criteria if each is None else [each] for each in frame["criterion"]]
        return frame.assign(criterion=spread).explode("criterion", ignore_index=True)

    def title_of(self, metric: str) -> str:
        return self.shown.summaries[metric].title or metric


def figures_of(
    store: Store, summaries: dict[str, Any] | None = None, against: str | None = None
) -> Figures:
    manifest = store.manifest
    if not manifest.layout.dims:
        raise InputError(f"{store.path}: the store holds no results yet. See `mcsim status`")
    spec = manifest.spec | ({"summaries": summaries, "precision": None} if summaries else {})
    if summaries:
        spec["figure"] = {}
    shown = validate(
        Presentation, {k: v for k, v in spec.items() if k in Presentation.model_fields}
    )
    chosen = shown.summaries_for(list(manifest.layout.dims))
    if against is not None:
        chosen = _differences(chosen, against, manifest.methods)
    try:
        shown.check_names(list(manifest.factors), manifest.methods)
        shown.check_results(list(manifest.factors), manifest.layout.dims)
    except Invalid as problem:
        raise located(problem, spec, "") from None
    cells = [_entries(store, cell, chosen) for cell in range(len(manifest.cells))]
    if store.damaged:
        message = f"{store.damage_report()}. They are left out; run the experiment to mend them"
        warnings.warn(message, stacklevel=3)
    shown = shown.model_copy(update={"summaries": chosen, "title": shown.title or manifest.name})
    used = {dim for entries in cells for entry in entries for dim in entry.labels}
    return Figures.of(manifest.grid, cells, shown, [d for d in manifest.layout.labels if d in used])


def _entries(store: Store, cell: int, summaries: dict[str, Summary]) -> list[Entry]:
    """What was left out of the last run is shown only where it has results."""
    runs = dict(zip(store.manifest.methods, store.revision.runs(cell), strict=True))
    entries = summarise_cell(store, cell, summaries, store.manifest.reps)
    return [entry for entry in entries if entry.reps or runs[entry.method]]


def _differences(
    summaries: dict[str, Summary], against: str, methods: list[str]
) -> dict[str, Summary]:
    """Each summary that allows it as a paired difference from one method's."""
    if against not in methods or len(methods) < 2:
        raise InputError(f"against {against}: name one of two or more methods. There are {methods}")
    differences = {}
    for name, summary in summaries.items():
        kind = "difference" if summary.kind == "mean" else summary.kind
        if kind in PAIRED_KINDS and summary.against is None:
            title = f"{summary.title or name}, minus {against}'s"
            changes = {
                "kind": kind,
                "against": against,
                "title": title,
                "digits": None,
                "best": None,
            }
            differences[name] = summary.model_copy(update=changes)
    if not differences:
        raise InputError(
            f"against {against}: only a mean, bias, rmse, coverage or rejection can be compared "
            "so. Add a summary of such a kind"
        )
    return differences
