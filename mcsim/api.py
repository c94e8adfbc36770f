"""The functions that `mcsim` exports."""

import os
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .cluster.source import WorkerSource
from .driver.replay import replaying
from .driver.run import Run
from .errors import InputError
from .experiment.experiment import Experiment, resolve
from .labelled import Labelled
from .progress import Progress
from .store.revisions import Request
from .store.store import Store

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    import pandas
    import xarray

    from .driver.presenting import Functions, Presented
    from .report.drawing import Plot
    from .report.formats import Tables

    Results = str | Path | xarray.Dataset

# The summaries' functions, by the id of a dataset from `run`. With them it could not be saved.
_FUNCTIONS: "dict[int, Functions]" = {}


def run(
    experiment: Experiment | str | Path,
    out: str | Path | None = None,
    *,
    reps: int | None = None,
    seed: int | None = None,
    set: dict[str, Any] | None = None,
    workers: int | None = None,
    client: Any = None,
    recompute: bool = False,
    keep: bool = False,
    retry_failed: bool = False,
    redo: str | Sequence[str] = (),
    progress: bool = True,
) -> "xarray.Dataset":
    """Compute what the store `out` lacks, and return the results. Without `out`, none is kept.

    `experiment` is a bundled name, a path or an `Experiment`, and `set` overrides its dotted keys.
    The work goes to `workers` local processes (by default one per CPU), or to a Dask `client`.
    `recompute` replaces the results of code that has changed since the store was written, and
    `keep` keeps them. `retry_failed` replaces those that failed, and `redo` all those of the
    methods that it names.
    """
    from .store.dataset import open_dataset, part_of

    resolved = resolve(experiment, _settings(set, reps=reps, seed=seed))
    source = WorkerSource(workers=workers, client=client)
    methods = [redo] if isinstance(redo, str) else list(redo)
    request = Request(recompute, retry_failed, methods, keep=keep)
    with tempfile.TemporaryDirectory(prefix="mcsim-") as scratch:
        path = Path(out).expanduser() if out else Path(scratch, f"{resolved.name}.zarr")
        Run(resolved, path, source, Progress(progress), request).finish()
        dataset = open_dataset(path, in_memory=not out)
        dataset = part_of(dataset, resolved.grid, resolved.methods)
    summaries = resolved.spec.summaries.items()
    _FUNCTIONS[id(dataset)] = {k: each.function for k, each in summaries if callable(each.function)}
    weakref.finalize(dataset, _FUNCTIONS.pop, id(dataset))
    return dataset


def load(store: str | Path) -> "xarray.Dataset":
    """A store's results, with NaN for what failed or is not run. A large one stays on disk."""
    from .store.dataset import open_dataset

    return open_dataset(Path(store).expanduser())


def summarise(
    store: "Results",
    summaries: dict[str, Any] | None = None,
    *,
    against: str | None = None,
    functions: bool = False,
) -> "pandas.DataFrame":
    """The rows of `mcsim tables --format csv`.

    Parameters
    ----------
    store : path or xarray.Dataset
        A store, or what `run` or `load` returned. You may have selected from that, or added to it.
    summaries : dict, optional
        In place of the experiment's own, as in {"bias": {"kind": "bias", "of": "b", "truth": 0}}
        or {"size": {"of": "= abs(b / se) > 1.96"}}.
    against : str, optional
        A method. The figures become paired differences from its figures.
    functions : bool
        Whether to run those of the experiment's own summaries that are functions.
    """
    with _presented(store, summaries, functions, {}) as view:
        return view.summarised(against).frame.infer_objects()


def tables(
    store: "Results",
    summaries: dict[str, Any] | None = None,
    *,
    against: str | None = None,
    functions: bool = False,
    **layout: Any,
) -> "Tables":
    """What `mcsim tables` prints. A notebook shows them, and `.to_latex(path)` exports them.

    The arguments are those of `summarise`, and the keys of an experiment's [table]: `columns`,
    `rows`, `split` and `errors`.

    >>> mcsim.tables(results, rows="n", columns=["method", "metric"]).to_latex("table.tex")
    """
    from .report.formats import Tables
    from .report.tables import arrange

    with _presented(store, summaries, functions, {"table": layout}) as view:
        return Tables(arrange(view.summarised(against)))


def plots(
    store: "Results",
    summaries: dict[str, Any] | None = None,
    *,
    against: str | None = None,
    functions: bool = False,
    **layout: Any,
) -> "dict[str, Plot]":
    """The plots of `mcsim report` as matplotlib figures, by name.

    The arguments are those of `summarise`, and the keys of an experiment's [figure]: `x`, `rows`,
    `columns`, `log`, `share` and `distributions`. With `against`, each summary gets a plot of the
    paired differences from that method.

    >>> mcsim.plots(results, x="n", distributions="b")["b-distribution"].savefig("b.pdf")
    """
    from .report.plots import plots_of

    layout |= {} if against is None else {"against": against}
    with _presented(store, summaries, functions, {"figure": layout}) as view:
        return plots_of(view.results, view.summarised())


def _presented(
    store: "Results", summaries: dict[str, Any] | None, functions: bool, layout: dict[str, Any]
) -> "AbstractContextManager[Presented]":
    from .driver.presenting import presented
    from .store.from_dataset import DatasetResults

    given = _FUNCTIONS.get(id(store), {}) if functions else None
    if isinstance(store, str | os.PathLike):
        return presented(Store(Path(store).expanduser()), summaries, layout, given)
    if not hasattr(store, "data_vars"):
        raise InputError(
            f"give a store's path or the whole dataset of a run, not a {type(store).__name__}"
        )
    return presented(DatasetResults(store), summaries, layout, given)


def replay(
    experiment: Experiment | str | Path,
    replication: int,
    cell: dict[str, Any] | None = None,
    *,
    method: str | None = None,
    seed: int | None = None,
    set: dict[str, Any] | None = None,
) -> tuple[Any, dict[str, dict[str, Any]]]:
    """Run one replication of an experiment or a store here, catching nothing.

    Returns its data and each method's results.
    """
    with replaying(experiment, _settings(set, seed=seed), replication, cell or {}, method) as again:
        results = {name: again.results(name).items() for name in again.methods}
        data = again.data()
    return data, {name: {k: _shown(v) for k, v in each} for name, each in results.items()}


def _settings(given: dict[str, Any] | None, **keys: Any) -> dict[str, Any]:
    return (given or {}) | {key: value for key, value in keys.items() if value is not None}


def _shown(value: Any) -> Any:
    import xarray

    return xarray.DataArray(value.values, value.axes) if isinstance(value, Labelled) else value
