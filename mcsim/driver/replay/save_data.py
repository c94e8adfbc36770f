"""A replication's data as a file, for another program."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mcsim.errors import InputError


def save_data(data: object, path: Path) -> None:
    import cloudpickle
    import numpy as np
    import pandas as pd

    from mcsim.processes import Sample
    from mcsim.report.tables.formats import as_csv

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
