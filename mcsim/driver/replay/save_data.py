"""Write a replication's simulated data to a file, so that another program can read it.

This is `mcsim replay --save`. Libraries are imported inside the functions, so that a replay without
that flag does not load them.
"""

from collections.abc import Mapping
from pathlib import Path

from mcsim.common.types import UserValue
from mcsim.errors import InputError


def save_data(data: UserValue, path: Path) -> None:
    """Write `data` in the format that the path's suffix names: .csv, .npz or .pkl."""
    import cloudpickle

    if path.suffix == ".pkl":
        path.write_bytes(cloudpickle.dumps(data))
        return
    if path.suffix not in (".csv", ".npz"):
        raise InputError(f"--save {path}: end the name in .csv, .npz or .pkl")
    is_csv = path.suffix == ".csv"
    parts = _named_parts(data, split_predictors=is_csv)
    try:
        if is_csv:
            _write_csv(parts, path)
        else:
            _write_npz(parts, path)
    except ValueError:
        raise InputError(f"--save {path}: these data do not fit that format. Use .pkl") from None


def _named_parts(data: UserValue, split_predictors: bool) -> dict[str, UserValue]:
    """Split the data into named arrays or numbers.

    A `Sample` (the data of a declared process) is split into `y` and the matrix `x`. With
    `split_predictors`, each column of `x` is a separate part instead, named after its predictor.
    """
    import pandas as pd

    from mcsim.processes import Sample

    if isinstance(data, Sample):
        predictors = dict(zip(data.names, data.x.T, strict=True))
        return {"y": data.y} | (predictors if split_predictors else {"x": data.x})
    if isinstance(data, Mapping | pd.DataFrame):
        return {str(name): part for name, part in data.items()}
    if isinstance(data, tuple):  # only a named tuple has `_fields`
        names = getattr(data, "_fields", [f"data{i}" for i in range(len(data))])
        return dict(zip(names, data, strict=True))
    return {"data": data}


def _write_npz(parts: dict[str, UserValue], path: Path) -> None:
    import numpy as np

    parts = {name: np.asarray(part) for name, part in parts.items()}
    if any(array.dtype.hasobject for array in parts.values()):
        # numpy would pickle such an array. `save_data` turns this error into advice.
        raise ValueError("an array holds Python objects")
    np.savez(path, **parts)


def _write_csv(parts: dict[str, UserValue], path: Path) -> None:
    """Write a column for each part, or for each column of a part that is a matrix."""
    import numpy as np
    import pandas as pd

    from mcsim.report.tables.formats import as_csv

    columns = {}
    for name, part in parts.items():
        array = np.asarray(part)
        if array.ndim == 2:
            columns.update({f"{name}_{j}": column for j, column in enumerate(array.T)})
        else:
            columns[name] = array[()]  # a number becomes a scalar, which pandas repeats in each row
    path.write_text(as_csv(pd.DataFrame(columns)), "utf-8")
