"""All the figures of a store as one tidy frame, with what is needed to lay them out."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..errors import InputError
from ..specs.model import Invalid, located, validate
from ..store.store import Store
from .spec import PAIRED_KINDS, Presentation, Summary
from .summaries import Entry, summarise_cell


@dataclass(frozen=True)
class Figures:
    """The frame has the columns of `mcsim tables --format csv`."""

    frame: pd.DataFrame
    shown: Presentation
    factors: list[str]
    dims: list[str]
    planned: int
    unit: str = "replications"

    @classmethod
    def of(
        cls,
        cells: Iterable[tuple[dict[str, Any], Iterable[Entry]]],
        shown: Presentation,
        dims: list[str],
        planned: int,
        unit: str = "replications",
    ) -> "Figures":
        rows, factors = [], []
        for cell, entries in cells:
            factors = list(cell)
            rows += [cell | entry.labels | entry._asdict() for entry in entries]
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
        return "tau" if "tau" in self.dims else candidates[-1] if candidates else "method"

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
    cells = [
        (factors, list(summarise_cell(store, cell, chosen, manifest.reps)))
        for cell, factors in enumerate(manifest.cells)
    ]
    if store.damaged:
        message = f"{store.damage_report()}. They are left out; run the experiment to mend them"
        warnings.warn(message, stacklevel=3)
    shown = shown.model_copy(update={"summaries": chosen, "title": shown.title or manifest.name})
    used = {dim for _, entries in cells for entry in entries for dim in entry.labels}
    return Figures.of(cells, shown, [d for d in manifest.layout.labels if d in used], manifest.reps)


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
