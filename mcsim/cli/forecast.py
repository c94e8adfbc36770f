"""The command `mcsim forecast`, which evaluates quantile forecasts of a series in a user's file.

`mcsim.empirical.backtest` does the work. This module declares the flags, turns them into the keys
that an experiment's TOML file (a spec) would have, and prints the results. The decorator
`reads_a_file` adds the flags for reading the data file, and supplies `series`.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

from typer import Option

from mcsim.cli import options
from mcsim.cli.options import Format, Image, count, flag, text
from mcsim.cli.reading import log, reads_a_file, split
from mcsim.cli.results import print_tables, save_plots
from mcsim.common.types import Keys
from mcsim.errors import InputError
from mcsim.estimators.registry import ESTIMATORS
from mcsim.forecast import BENCHMARKS
from mcsim.quantile.recipe import Criterion

if TYPE_CHECKING:
    from mcsim.empirical.backtest.backtest import Backtest, Variant
    from mcsim.empirical.readers.series import ObservedSeries
    from mcsim.forecast.methods import BuiltInMethod


def _method_names() -> list[str]:
    return [name.upper() for name in (*ESTIMATORS, *BENCHMARKS)]


@contextmanager
def _errors_naming_flags() -> Iterator[None]:
    """Make an error about a spec key, such as `own_lags`, name the flag, such as --own-lags."""

    def as_flag(match: re.Match[str]) -> str:
        key = match[1]
        # The flag --concavity sets the key `a` of SCAD and MCP.
        return "--concavity: " if key == "a" else f"--{key.replace('_', '-')}: "

    try:
        yield
    except InputError as error:
        # A line of the message starts with the key, then perhaps an index or a subkey, then ": ".
        raise InputError(re.sub(r"(?m)^(\w+)\S*: ", as_flag, str(error))) from None


def _build_methods(names: list[str], keys: Keys, flag_name: str) -> "dict[str, BuiltInMethod]":
    """Build the methods in `names`. Each method receives only the `keys` that it accepts.

    `flag_name` is the flag that listed the names, for the error message.
    """
    from mcsim.common.spec_files import suggestion
    from mcsim.forecast.methods import keys_of_method, validate_method

    known = _method_names()
    methods = {}
    for name in map(str.upper, names):
        if name not in known:
            raise InputError(f"{flag_name}: there is no method {name!r}. {suggestion(name, known)}")
        taken = {key: keys[key] for key in keys if key in keys_of_method(name.lower())}
        with _errors_naming_flags():
            methods[name] = validate_method({"estimator": name.lower(), **taken})
    return methods


def _any_accepts(methods: "dict[str, BuiltInMethod]", key: str) -> bool:
    return any(key in type(method).model_fields for method in methods.values())


def _parse_penalty_factors(listed: str) -> dict[str, float] | None:
    """Read entries such as "a=0,b=2"."""
    factors = {}
    for entry in split(listed):
        name, _, number = entry.rpartition("=")
        try:
            # An entry without a name must fail too, and `float("")` makes it do so.
            factors[name.strip()] = float(number if name else "")
        except ValueError:
            raise InputError(f"--penalty-factor {entry}: write a name, = and a number") from None
    return factors or None


def _find_variant(backtest: "Backtest", method: str, criterion: str) -> "Variant":
    """Return the method's forecasts with λ chosen by `criterion`, or else its first variant."""
    variants = [variant for variant in backtest.variants if variant.method == method]
    return next((variant for variant in variants if variant.criterion == criterion), variants[0])


@reads_a_file
def forecast(
    file: Path,
    series: "ObservedSeries",
    forecasts: Annotated[int, count("How many of the last periods to forecast. Default 12.")] = 12,
    horizon: Annotated[int, count("How many periods ahead. Default 1.")] = 1,
    average: Annotated[bool, flag("--average", "Forecast the mean over the horizon.")] = False,
    lags: Annotated[int, count("How many lags of each predictor to use. Default 1.")] = 1,
    own_lags: Annotated[int, count("How many lags of the target. Default 0.", least=0)] = 0,
    window: Annotated[int | None, count("Rows to fit on. By default all earlier rows.")] = None,
    expanding: Annotated[bool, flag("--expanding", "Let the window grow, not roll.")] = False,
    taus: Annotated[str, Option(metavar="A,B", help="Quantiles.")] = "0.05,0.1,0.5,0.9,0.95",
    methods: Annotated[
        str, Option(metavar="A,B", help=f"Any of {', '.join(_method_names())}.")
    ] = "QR,LASSO,ALQR,QUANT",
    benchmark: Annotated[
        str,
        Option(metavar="METHOD", help="The baseline for R² and the tests, as in AR or LASSO:GIC."),
    ] = "QUANT",
    criteria: Annotated[
        str, Option(metavar="A,B", help=f"Any of {', '.join(get_args(Criterion))}.")
    ] = "BIC,GIC",
    lam: Annotated[float | None, text("NUMBER", "A fixed λ, not a criterion.", "--lambda")] = None,
    gamma: Annotated[float | None, text("NUMBER", "ALQR's exponent. Default 1.")] = None,
    pilot: Annotated[
        str | None, text("NAME", "ALQR's pilot: qr (default), lasso or ridge.")
    ] = None,
    concavity: Annotated[
        float | None, text("NUMBER", "The a of SCAD and MCP. Default 3.7 and 3.")
    ] = None,
    penalty_factor: Annotated[
        list[str] | None,
        text("A=0,B=2", "Multiply these predictors' penalties. 0 means no penalty."),
    ] = None,
    standardize: Annotated[bool, flag("--standardize", "Penalise standardised slopes.")] = False,
    rearrange: Annotated[bool, flag("--rearrange", "Sort forecasts that cross.")] = False,
    workers: options.LocalWorkerCount = None,
    table_format: options.TableFormat = Format.text,
    save: Annotated[Path | None, text("CSV", "Save every forecast and outcome.")] = None,
    plots_folder: options.PlotsFolder = None,
    plot_format: options.PlotFormat = Image.png,
) -> None:
    """Evaluate quantile forecasts of a series in your own file."""
    from mcsim.common.validation import validate
    from mcsim.empirical.backtest.backtest import Backtest
    from mcsim.empirical.backtest.scores import score_backtest
    from mcsim.empirical.backtest.tables import backtest_tables, crossing_message
    from mcsim.forecast.windows import Evaluation
    from mcsim.report.tables.formats import as_csv

    if series.target is None:
        raise InputError(f"{file}: give --target, one of {', '.join(series.predictors)}")
    if save and save.resolve() == file.resolve():
        raise InputError(f"--save {save}: that is the data file. Choose another name")
    if save and (save.is_dir() or not save.parent.is_dir()):
        raise InputError(f"--save {save}: name a file in a folder that exists")
    evaluation_keys = {
        "taus": split(taus),
        "forecasts": forecasts,
        "horizon": horizon,
        "average": average,
        "window": window,
        "scheme": "expanding" if expanding else "rolling",
        "lags": lags,
        "own_lags": own_lags,
    }
    with _errors_naming_flags():
        evaluation = validate(Evaluation, evaluation_keys)

    criterion_names = split(criteria.upper()) if lam is None else None
    # A flag that is not given is left out, so that each estimator keeps its own default.
    flag_keys = {
        "standardize": standardize or None,
        "criteria": criterion_names,
        "lambda": lam,
        "penalty_factor": _parse_penalty_factors(",".join(penalty_factor or [])),
        "gamma": gamma,
        "pilot": pilot and pilot.lower(),
        "a": concavity,
    }
    method_keys = {key: value for key, value in flag_keys.items() if value is not None}
    benchmark_method, _, benchmark_criterion = benchmark.upper().partition(":")
    chosen = _build_methods(split(methods), method_keys, "--methods")
    chosen |= _build_methods([benchmark_method], method_keys, "--benchmark")
    if penalty_factor and not _any_accepts(chosen, "penalty_factor"):
        raise InputError("--penalty-factor: no method has a penalty. Add one to --methods")
    if concavity is not None and not _any_accepts(chosen, "a"):
        raise InputError("--concavity: it belongs to SCAD and MCP. Add one of them to --methods")
    # A method is tuned if a criterion, such as BIC, can choose its penalty λ.
    is_tuned = "criteria" in type(chosen[benchmark_method]).model_fields
    if benchmark_criterion and not (is_tuned and benchmark_criterion in (criterion_names or [])):
        problem = "name a tuned method, and a criterion that --criteria lists"
        raise InputError(f"--benchmark {benchmark}: {problem}")

    backtest = Backtest(series, evaluation, chosen, rearrange, options.local_workers(workers))
    against = _find_variant(backtest, benchmark_method, benchmark_criterion)
    scores = score_backtest(backtest, against)
    if save:
        save.write_text(as_csv(backtest.history()), "utf-8")
    print_tables(scores.frame, backtest_tables(backtest, scores, against), table_format)
    if crossing := crossing_message(backtest, rearrange):
        log(crossing)
    if plots_folder:
        from mcsim.empirical.backtest.plots import backtest_plots

        save_plots(backtest_plots(backtest), plots_folder, plot_format)
