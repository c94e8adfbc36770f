"""One replication in the foreground, where nothing is caught."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..experiment.checked import CheckedExperiment, read_experiment
from ..experiment.spec import MAX_REPS
from ..specs.files import locate, suggestion, with_origins
from ..store import growing
from ..store.store import Store
from ..study.replicate import Replicator
from .preparing import draft_manifest


def experiment_behind(name: str, settings: dict[str, Any]) -> CheckedExperiment:
    """A store's experiment with the settings of its run, or else the experiment of this name."""
    if not (Path(name) / "zarr.json").exists():
        return read_experiment(name, settings)
    store = Store(Path(name))
    if not store.manifest.source:
        raise InputError(f"{name}: its experiment was built in Python. Call mcsim.replay on that")
    path = locate(store.manifest.source, "experiments")
    experiment = CheckedExperiment(with_origins(store.manifest.spec, path), path, settings)
    try:
        growing.still_valid(store.path, store.manifest, draft_manifest(experiment), recompute=False)
    except InputError:
        message = f"the study has changed since {name} was written, so results may differ from it"
        warnings.warn(message, stacklevel=2)
    return experiment


def another_design(store: Store) -> str:
    """A caution, if any: reference figures are for the experiment's file, which `--set` alters."""
    with suppress(InputError):  # the file may be gone
        spec = read_experiment(store.manifest.source, {}).record()
        keys = ("dgp", "forecast", "parameters", "methods")
        if changed := [key for key in keys if spec.get(key) != store.manifest.spec.get(key)]:
            return (
                f"{store.path} differs from {store.manifest.source} in {', '.join(changed)}, so "
                "the reference figures may belong to another design"
            )
    return ""


class Replay:
    def __init__(
        self,
        experiment: CheckedExperiment,
        replication: int,
        cell: dict[str, Any],
        method: str | None,
    ) -> None:
        self.study = study = experiment.study
        if not 0 <= replication < MAX_REPS:
            raise InputError(f"there is no replication {replication}. They are numbered from 0")
        if method is not None and method not in study.methods:
            raise InputError(f"there is no method {method!r}. {suggestion(method, study.methods)}")
        self.replication, self.methods = replication, [method] if method else study.methods
        self._replicator = Replicator(study, self._find(cell))

    def _find(self, given: dict[str, Any]) -> int:
        factors, wanted = self.study.factors, {}
        for name in given.keys() - factors.keys():
            raise InputError(f"there is no factor {name!r}. {suggestion(name, factors)}")
        for name, values in factors.items():
            value = given.get(name, values[0] if len(values) == 1 else None)
            matches = [each for each in values if each == value or str(each) == str(value)]
            if not matches:
                raise InputError(f"name the cell with --cell {name}=VALUE, one of {values}")
            wanted[name] = matches[0]
        return [cell.factors for cell in self.study.cells].index(wanted)

    def data(self) -> Any:
        return self._replicator.simulate(self.replication)

    def results(self, method: str) -> Mapping[str, Any]:
        index = self.study.methods.index(method)
        return self._replicator.analyse(self.data(), self.replication, index)


def save_data(data: Any, path: Path) -> None:
    import cloudpickle
    import numpy as np
    import pandas as pd

    from ..processes import Sample
    from ..report.formats import as_csv

    if path.suffix == ".pkl":
        path.write_bytes(cloudpickle.dumps(data))
        return
    if path.suffix not in (".csv", ".npz"):
        raise InputError(f"--save {path}: end the name in .csv, .npz or .pkl")
    named = {"data": data}
    if isinstance(data, Sample):
        columns = dict(zip(data.names, data.x.T, strict=True))
        named = {"y": data.y} | (columns if path.suffix == ".csv" else {"x": data.x})
    elif isinstance(data, Mapping | pd.DataFrame):
        named = {str(name): each for name, each in data.items()}
    elif isinstance(data, tuple):
        names = getattr(data, "_fields", [f"data{i}" for i in range(len(data))])
        named = dict(zip(names, data, strict=True))
    try:
        arrays: dict[str, Any] = {name: np.asarray(each) for name, each in named.items()}
        if any(each.dtype.hasobject for each in arrays.values()) and path.suffix == ".npz":
            raise ValueError
        if path.suffix == ".npz":
            np.savez(path, **arrays)
            return
        table: dict[str, Any] = {}
        for name, each in arrays.items():
            wide = each.ndim == 2
            table |= {f"{name}_{j}": c for j, c in enumerate(each.T)} if wide else {name: each[()]}
        path.write_text(as_csv(pd.DataFrame(table)), "utf-8")
    except ValueError:
        raise InputError(f"--save {path}: these data do not fit that format. Use .pkl") from None
