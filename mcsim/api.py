"""The functions that `mcsim` exports."""

import tempfile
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
    import pandas
    import xarray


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
        return part_of(dataset, resolved.grid, resolved.methods)


def load(store: str | Path) -> "xarray.Dataset":
    """A store's results, with NaN for what failed or is not run. A large one stays on disk."""
    from .store.dataset import open_dataset

    return open_dataset(Path(store).expanduser())


def summarise(
    store: str | Path, summaries: dict[str, Any] | None = None, *, against: str | None = None
) -> "pandas.DataFrame":
    """The rows of `mcsim tables --format csv`.

    `summaries` replaces the experiment's own, as in {"bias": {"kind": "bias", "of": "mean",
    "truth": 0}}. With `against`, figures become paired differences from that method's.
    """
    from .report.figures import figures_of

    if not isinstance(store, str | Path):
        raise InputError("summarise reads a store. Give mcsim.run an `out`, and pass that path")
    return figures_of(Store(Path(store).expanduser()), summaries, against).frame.infer_objects()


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
