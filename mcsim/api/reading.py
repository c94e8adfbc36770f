"""`mcsim.load` and `mcsim.to_frame`, which return the results of each replication.

A *store* is the folder that holds a study's results. A *factor* is a setting that varies, such as
`n`, its values are *levels*, and a *cell* is one combination of levels. See docs/glossary.md.
"""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from mcsim.engine.store.store import Store
from mcsim.errors import InputError

if TYPE_CHECKING:
    import pandas
    import xarray

    from mcsim.engine.store.from_dataset import DatasetResults

    StoreOrDataset = str | Path | xarray.Dataset


def load(store: str | Path) -> "xarray.Dataset":
    """Read a store's results, even if its run is under way or was cut short.

    It runs no code from the store. Damaged files are reported in a warning, and their replications
    count as not run.

    Parameters
    ----------
    store : str or Path
        The store's folder, which was given to `run` as `out`.

    Returns
    -------
    xarray.Dataset
        Each result is a float array with the dimensions (*factors, replication, methods), followed
        by any dimensions of its own. It is NaN where the method failed or has not run.

        `status` and `message` have the dimensions (*factors, replication, methods). `status` is 0
        for not run, 1 for done, 2 for done with a warning and 3 for failed. `message` is the
        warning or exception.

        If more than 1,000 combinations of levels are not cells of the study, a single dimension
        `cell` replaces the factors. Above 500 MB, the values stay on disk as Dask arrays.

    Raises
    ------
    InputError
        If there is no such store.

    Examples
    --------
    >>> import mcsim
    >>> die = mcsim.Experiment(simulate=lambda rng: rng.integers(1, 7), analyse=lambda x: {"b": x})
    >>> results = mcsim.run(die, "die.zarr", reps=5)
    >>> stored = mcsim.load("die.zarr")
    >>> stored["b"].equals(results["b"])
    True
    >>> stored["status"].sel(methods="analyse").values.tolist()
    [1, 1, 1, 1, 1]
    """
    from mcsim.engine.store.dataset import open_dataset

    return open_dataset(Path(store).expanduser())


def to_frame(store: "StoreOrDataset") -> "pandas.DataFrame":
    """Return the results as one table, with a row for each cell, replication and method.

    It is the table that `mcsim export` writes, and it is held in memory. Replications that failed
    have a row, and those that have not run have none.

    Parameters
    ----------
    store : str, Path or xarray.Dataset
        A store's path, or a dataset from `run` or `load`. The dataset may be a selection, and may
        have variables that you added. Its replications are numbered by their positions, unless you
        have given it a coordinate `replication`.

    Returns
    -------
    pandas.DataFrame
        The columns are the factors, `method`, `replication` (counted from 0), `status` ("ok",
        "warned" or "failed"), `message` (the warning or exception), and then the results. A result
        with several entries has a column for each, such as "b[slope]" or "cov[0,1]". A result that
        is a text has one column of text.

    Raises
    ------
    InputError
        If there is no such store, or it holds no replication yet.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Experiment(
    ...     simulate=lambda rng, n: rng.integers(1, 7, n),
    ...     methods={"dice": lambda x: {"ends": {"low": x.min(), "high": x.max()}}},
    ...     grid={"n": [2, 5]},
    ... )
    >>> mcsim.to_frame(mcsim.run(study, reps=2)).drop(columns="message")
       n method  replication status  ends[low]  ends[high]
    0  2   dice            0     ok        5.0         6.0
    1  2   dice            1     ok        4.0         5.0
    2  5   dice            0     ok        1.0         6.0
    3  5   dice            1     ok        1.0         5.0
    """
    from mcsim.report.export.table import ExportTable

    table = ExportTable(open_results(store))
    frame = table.to_frame()
    table.warn_of_problems()
    return frame


def open_results(store: "StoreOrDataset") -> "Store | DatasetResults":
    """Open the argument `store` of a public function, which is a store's path or a dataset."""
    from mcsim.engine.store.from_dataset import DatasetResults

    if isinstance(store, str | os.PathLike):
        return Store(Path(store).expanduser())
    if not hasattr(store, "data_vars"):
        raise InputError(
            f"give a store's path or the whole dataset of a run, not a {type(store).__name__}"
        )
    return DatasetResults(store)
