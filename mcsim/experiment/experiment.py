"""An experiment, from a file or from Python."""

from pathlib import Path
from typing import Any

from mcsim.experiment.checked import CheckedExperiment, read_experiment


class Experiment:
    """A study for `run` and `replay`: how to simulate data, what to compute, and in which cells.

    It takes the keys of an experiment file, with functions and objects in place of their names.
    Give `simulate` or `dgp`, and `analyse` or `methods`. A function gets the factors and parameters
    that it names as arguments, and a `numpy.random.Generator` if it names `rng`. Text that starts
    with "=" is an expression of the factors and parameters, such as "= round(n ** 0.45)".

    Parameters
    ----------
    **keys
        Those below. One that is None counts as not given.

    Other Parameters
    ----------------
    simulate : callable
        Returns one replication's data. Forecasting methods need `(x, y)` or a `processes.Sample`.
    dgp : processes.DGP, dict or str
        A process, its keys, or the name of a bundled one or of a file.
    analyse : callable
        `function(data, ...)`, which returns a dict of results: numbers, arrays, texts or pandas
        objects. A value alone is called "result". The method is called "analyse".
    methods : dict
        By name, a function like `analyse`, a scikit-learn regressor, or a dict with one of these:

        - "analyse": such a function;
        - "forecaster": `function(x, y, x_new, taus, ...)`, giving one forecast per quantile;
        - "regressor": a scikit-learn regressor's class or instance;
        - "estimator": "qr", "lasso", "alqr", "ridge", or the benchmarks "quant" and "ar".

        The dict's "when" leaves the method out of the cells where it is false. Its other keys go to
        the function or regressor. A penalised estimator takes "lambda", "criteria", "search",
        "grid", "folds", "standardize", "gamma" and "pilot".
    grid : dict of lists, optional
        Each factor's levels. Every combination is a cell. By default there is one cell.
    cells : list of dict or pandas.DataFrame, optional
        Each cell's levels, and perhaps its own "reps". They are crossed with `grid`.
    when : str, optional
        An expression. Cells where it is false are left out.
    parameters : dict, optional
        Values or expressions for all cells.
    reps : int or str, default 1000
        The replications in each cell, or an expression for them.
    seed : int, default 0
        With the replication's number, it decides the random numbers.
    common_random_numbers : bool, default True
        Whether the cells share their streams.
    timeout : float or dict, optional
        Seconds after which one step of one replication fails. A dict gives them by method, and as
        "simulate" for the simulation.
    block : int, optional
        The replications in each file of the store, and the most in one task. No result depends
        on it.
    forecast : dict, optional
        How forecasting methods are scored: "taus" ([0.05, 0.1, 0.5, 0.9, 0.95]), "forecasts" (12),
        "horizon" (1), "average" (False), "lags" (1), "own_lags" (0), "window" (all that precedes),
        "scheme" ("rolling", or "expanding") and "expected" (False).
    summaries : dict, optional
        What the tables show, as in `summarise`. By default, each result's mean.
    precision : dict, optional
        Run each cell until the standard errors of the summary "summary" are at most "mcse", with at
        least "min_reps" (100) replications and at most `reps`.
    table, figure : dict, optional
        The layouts, with the keys of `tables` and `plots`.
    title : str, default "experiment"
        Heads the tables.
    reference : dict, optional
        Figures for `mcsim compare`: a CSV "file", the "reps" behind them, and "rules".
    use : str, optional
        A bundled experiment or a file, whose keys these start from.

    Raises
    ------
    InputError
        If a key is unknown or invalid, or an argument of a function finds no value.

    Examples
    --------
    >>> import mcsim
    >>> mcsim.Experiment(
    ...     simulate=lambda rng, n, sd: rng.normal(0, sd, n),
    ...     methods={"mean": lambda x: {"b": x.mean()}, "first": lambda x: {"b": x[0]}},
    ...     grid={"n": [25, 100]},
    ...     parameters={"sd": "= sqrt(n)"},
    ... )
    <Experiment with the grid {'n': [25, 100]} and the methods ['mean', 'first']>
    """

    def __init__(self, **keys: object) -> None:
        self._checked = CheckedExperiment(
            {key: value for key, value in keys.items() if value is not None}
        )

    def __repr__(self) -> str:
        factors, methods = self._checked.grid.factors, self._checked.methods
        return f"<Experiment with the grid {factors} and the methods {methods}>"


def resolve(experiment: Experiment | str | Path, settings: dict[str, Any]) -> CheckedExperiment:
    """A bundled name, a path or an `Experiment`, with the values at dotted keys overridden."""
    if isinstance(experiment, Experiment):
        return CheckedExperiment(experiment._checked.table, None, settings)
    return read_experiment(experiment, settings)
