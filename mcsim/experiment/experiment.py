"""The public class `Experiment`, with which a user writes an experiment in Python.

Its arguments are the *keys* of an experiment's TOML file. `spec.py` defines and validates them, so
add a new key there. The signature of `__init__` is only for editors, type checkers and `help`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec, TypeAlias

from mcsim.common.types import Keys, UserFunction
from mcsim.experiment.checked import CheckedExperiment, read_experiment

if TYPE_CHECKING:
    import pandas

    from mcsim.processes import DGP

# A dict of an experiment's keys, as the public API accepts it. Type checkers allow any values in
# it, and mcsim validates the values at run time.
KeysArgument: TypeAlias = Mapping[str, object]

_Parameters = ParamSpec("_Parameters")


def _implemented_by(
    function: Callable[..., None],
) -> Callable[[Callable[_Parameters, None]], Callable[_Parameters, None]]:
    """Return a decorator that sends all calls of the decorated method to `function`.

    Editors, type checkers and `help` still see the signature of the decorated method.
    """
    return lambda declaration: functools.wraps(declaration)(function)


class Experiment:
    """A study for `run`, `submit` and `replay`: how to simulate, what to compute, in which cells.

    It takes the keys of an experiment file, with functions and objects in place of their names.
    Give `simulate` or `dgp`, and `analyse` or `methods`. A function is passed the factors and
    parameters that it names as arguments, a `numpy.random.Generator` if it names `rng`, and
    the replication's number if it names `replication`. A function in R is given as "file.R:name". A
    string that starts with "=" is an expression of the factors and parameters, such as
    "= round(n ** 0.45)".

    A key that is None counts as not given. It then has the value from `use`, or else its default.

    Parameters
    ----------
    simulate : callable
        Returns one replication's data. Forecasting methods need `(x, y)` or a `processes.Sample`.
    dgp : processes.DGP, dict or str
        A data-generating process, a dict of its keys, a bundled process's name, or a file's path.
    analyse : callable
        `function(data, ...)`, which returns a dict of results: numbers, arrays, strings or pandas
        objects. A single value is named "result". In a DataFrame with text and numbers, the text
        columns label the rows, and each other column is a result. The method is named "analyse".
    methods : dict
        The methods by name. Each is a function like `analyse`, a scikit-learn regressor, or a dict
        with exactly one of these keys:

        - "analyse": such a function;
        - "forecaster": `function(x, y, x_new, taus, ...)`, giving one forecast per quantile;
        - "regressor": a scikit-learn regressor's class or instance;
        - "estimator": "qr", "lasso", "alqr", "ridge", "scad", "mcp", or one of the benchmarks
          "quant" and "ar".

        The dict's "when" leaves the method out of the cells where it is false. Its other keys are
        passed to the function or regressor. A penalised estimator takes "lambda", "criteria",
        "search", "grid", "folds", "standardize" and "penalty_factor". ALQR also takes "gamma" and
        "pilot", and SCAD and MCP take "a".
    grid : dict of lists, optional
        Each factor's levels. Every combination is a cell. By default there is one cell.
    cells : list of dict or pandas.DataFrame, optional
        Each cell's levels, and perhaps its own "reps". They are crossed with `grid`.
    when : str, optional
        An expression. Cells where it is false are left out.
    parameters : dict, optional
        Named values for all cells. Each may be an expression of the factors and earlier parameters.
    prepare : callable, optional
        Runs once for each cell, and returns a dict of further parameters, such as a true value that
        is slow to compute. The store keeps them. Functions and summaries can use them by name.
    reps : int or str, default 1000
        The replications in each cell, or an expression for them.
    seed : int, default 0
        The seed and a replication's number together decide that replication's random numbers.
    common_random_numbers : bool, default True
        Whether a replication uses the same random numbers in every cell.
    timeout : float or dict, optional
        Seconds after which one step of one replication fails. A dict gives the seconds by method,
        with the key "simulate" for the simulation.
    threads : int, default 1
        The CPUs that each worker gets, and the threads that BLAS, OpenMP and numba may use in it.
    block : int, optional
        The number of replications in each file of the store, and the most in one task. No result
        depends on it.
    watch : str, Path or list of them, optional
        Further files that belong to the study, such as those that another program reads. Each is a
        file, a folder or a pattern such as "data/**/*.csv", from the working folder. If one of the
        files is edited, removed or added, the stored results count as outdated.
    forecast : dict, optional
        How forecasting methods are scored. The keys, with their defaults, are:
        "taus" ([0.05, 0.1, 0.5, 0.9, 0.95]), "forecasts" (12), "horizon" (1), "average" (False),
        "lags" (1), "own_lags" (0), "window" (all earlier rows), "scheme" ("rolling", the
        alternative being "expanding") and "expected" (False).
    summaries : dict, optional
        What the tables show, as in `summarise`. By default, each result's mean.
    precision : dict, optional
        Run each cell until the summary that "summary" names has standard errors of at most "mcse".
        A cell runs at least "min_reps" replications (by default 100), and at most `reps`.
    table, figure : dict, optional
        The layout of the tables and of the plots, with the keys that `tables` and `plots` take.
    labels : dict, optional
        What tables and plots show in place of the names of methods, results, summaries, factors and
        dimensions, as in {"ols": "Least squares"}. Each is a text, or a dict with "text", "latex"
        or both. The dict of a factor or dimension may also name its labels, as in
        {"rho": {"text": "Correlation", 0.5: "medium"}}.
    title : str, default "experiment"
        The heading of the tables.
    reference : dict, optional
        Published estimates for `mcsim compare`: a CSV "file", the "reps" behind them, and "rules".
    use : str or Path, optional
        A bundled experiment or a file to start from. The keys given here override its keys.

    Raises
    ------
    InputError
        If a key is unknown or invalid, or if no value is given for a function's argument.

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

    def _initialise(self, **keys: object) -> None:
        """Do the work of `__init__`, with the keys exactly as the caller gave them.

        `__init__` cannot do this itself. With its named parameters, Python would raise TypeError
        for an unknown key, where mcsim suggests the right spelling. The order of the keys would be
        lost too, and a store records the spec in that order.
        """
        self._checked = CheckedExperiment(
            {key: value for key, value in keys.items() if value is not None}
        )

    @_implemented_by(_initialise)  # so the body of `__init__` never runs
    def __init__(
        self,
        *,
        prepare: UserFunction | str | None = None,
        simulate: UserFunction | str | None = None,
        dgp: "DGP | KeysArgument | str | None" = None,
        analyse: UserFunction | str | None = None,
        methods: KeysArgument | None = None,
        grid: KeysArgument | None = None,
        cells: "Sequence[KeysArgument] | pandas.DataFrame | None" = None,
        when: str | bool | None = None,
        parameters: KeysArgument | None = None,
        reps: int | str | None = None,
        seed: int | None = None,
        common_random_numbers: bool | None = None,
        timeout: float | Mapping[str, float] | None = None,
        threads: int | None = None,
        block: int | None = None,
        watch: str | Path | Sequence[str | Path] | None = None,
        forecast: KeysArgument | None = None,
        summaries: KeysArgument | None = None,
        precision: KeysArgument | None = None,
        table: KeysArgument | None = None,
        figure: KeysArgument | None = None,
        labels: KeysArgument | None = None,
        title: str | None = None,
        reference: KeysArgument | None = None,
        use: str | Path | None = None,
    ) -> None:
        """Validate the keys, and import any code that they name."""

    def __repr__(self) -> str:
        factors = self._checked.grid.factors
        return f"<Experiment with the grid {factors} and the methods {self._checked.methods}>"


def check_experiment(experiment: Experiment | str | Path, settings: Keys) -> CheckedExperiment:
    """Load an `Experiment`, a file or a bundled experiment, with `settings` overriding its keys."""
    if isinstance(experiment, Experiment):
        return CheckedExperiment(experiment._checked.table, None, settings)
    return read_experiment(experiment, settings)
