"""mcsim forecast and calibrate."""

import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

from typer import Option

from mcsim.cli import options
from mcsim.cli.options import Format, Image, count, flag, text
from mcsim.cli.reading import log, reads_a_file, split
from mcsim.cli.results import print_tables, save_plots
from mcsim.common.parallel import LocalWorkers
from mcsim.common.types import Keys
from mcsim.errors import InputError
from mcsim.estimators.registry import ESTIMATORS
from mcsim.forecast import BENCHMARKS
from mcsim.quantile.recipe import Criterion

if TYPE_CHECKING:
    from mcsim.empirical.backtest.backtest import Backtest, Variant
    from mcsim.empirical.readers.series import ObservedSeries
    from mcsim.forecast.methods import BuiltInMethod

Prose = StrEnum("Prose", ["text", "markdown", "latex"])
Workers = Annotated[int | None, count("Processes for a long job. By default one for each CPU.")]


def _method_names() -> list[str]:
    return [name.upper() for name in (*ESTIMATORS, *BENCHMARKS)]


def _local_workers(workers: int | None) -> LocalWorkers:
    from mcsim.engine.cluster.node import usable_cpus

    return LocalWorkers(workers or usable_cpus(), shows_progress=True)


@contextmanager
def _errors_naming_flags() -> Iterator[None]:
    """Make an error about a spec key, such as `own_lags`, name the flag, such as --own-lags."""

    def as_flag(key: re.Match[str]) -> str:
        return "--concavity: " if key[1] == "a" else f"--{key[1].replace('_', '-')}: "

    try:
        yield
    except InputError as error:
        raise InputError(re.sub(r"(?m)^(\w+)\S*: ", as_flag, str(error))) from None


def _build_methods(names: list[str], keys: Keys, flag: str) -> "dict[str, BuiltInMethod]":
    """Return the methods that `flag` names. Each gets those of the `keys` that it takes."""
    from mcsim.common.spec_files import suggestion
    from mcsim.forecast.methods import keys_of_method, validate_method

    known = _method_names()
    methods = {}
    for name in map(str.upper, names):
        if name not in known:
            raise InputError(f"{flag}: there is no method {name!r}. {suggestion(name, known)}")
        taken = {key: keys[key] for key in keys if key in keys_of_method(name.lower())}
        with _errors_naming_flags():
            methods[name] = validate_method({"estimator": name.lower(), **taken})
    return methods


def _any_takes(methods: "dict[str, BuiltInMethod]", key: str) -> bool:
    return any(key in type(method).model_fields for method in methods.values())


def _parse_penalty_factors(listed: str) -> dict[str, float] | None:
    """Read entries such as "a=0,b=2"."""
    factors = {}
    for entry in split(listed):
        name, _, number = entry.rpartition("=")
        try:
            factors[name.strip()] = float(number if name else "")
        except ValueError:
            raise InputError(f"--penalty-factor {entry}: write a name, = and a number") from None
    return factors or None


def _find_variant(backtest: "Backtest", method: str, criterion: str) -> "Variant":
    """Return the method's forecasts under `criterion` or, without one, under its first."""
    variants = [variant for variant in backtest.variants if variant.method == method]
    return next((variant for variant in variants if variant.criterion == criterion), variants[0])


@reads_a_file
def forecast(
    file: Path,
    series: "ObservedSeries",
    forecasts: Annotated[int, count("How many of the last periods to forecast. Default 12.")] = 12,
    horizon: Annotated[int, count("How many periods ahead. Default 1.")] = 1,
    average: Annotated[bool, flag("--average", "Forecast the mean up to the horizon.")] = False,
    lags: Annotated[int, count("How many values of each predictor to use. Default 1.")] = 1,
    own_lags: Annotated[int, count("How many of the target's own. Default 0.", least=0)] = 0,
    window: Annotated[int | None, count("The window's length. By default all before.")] = None,
    expanding: Annotated[bool, flag("--expanding", "Let the window grow, not roll.")] = False,
    taus: Annotated[str, Option(metavar="A,B", help="Quantiles.")] = "0.05,0.1,0.5,0.9,0.95",
    methods: Annotated[
        str, Option(metavar="A,B", help=f"Any of {', '.join(_method_names())}.")
    ] = "QR,LASSO,ALQR,QUANT",
    benchmark: Annotated[
        str, Option(metavar="METHOD", help="For R² and the tests, such as AR or LASSO:GIC.")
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
        text("A=0,B=2", "Multiply these predictors' penalties. 0 keeps a control in."),
    ] = None,
    standardize: Annotated[bool, flag("--standardize", "Penalise standardised slopes.")] = False,
    rearrange: Annotated[bool, flag("--rearrange", "Sort forecasts that cross.")] = False,
    workers: Workers = None,
    form: options.TableFormat = Format.text,
    save: Annotated[Path | None, text("CSV", "Save every forecast and outcome.")] = None,
    plots_folder: options.Plots = None,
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
    if penalty_factor and not _any_takes(chosen, "penalty_factor"):
        raise InputError("--penalty-factor: no method has a penalty. Add one to --methods")
    if concavity is not None and not _any_takes(chosen, "a"):
        raise InputError("--concavity: it belongs to SCAD and MCP. Add one of them to --methods")
    is_tuned = "criteria" in type(chosen[benchmark_method]).model_fields
    if benchmark_criterion and not (is_tuned and benchmark_criterion in (criterion_names or [])):
        problem = "name a tuned method, and a criterion that --criteria lists"
        raise InputError(f"--benchmark {benchmark}: {problem}")

    backtest = Backtest(series, evaluation, chosen, rearrange, _local_workers(workers))
    against = _find_variant(backtest, benchmark_method, benchmark_criterion)
    scores = score_backtest(backtest, against)
    if save:
        save.write_text(as_csv(backtest.history()), "utf-8")
    print_tables(scores.frame, backtest_tables(backtest, scores, against), form)
    if crossing := crossing_message(backtest, rearrange):
        log(crossing)
    if plots_folder:
        from mcsim.empirical.backtest.plots import backtest_plots

        save_plots(backtest_plots(backtest), plots_folder, plot_format)


@reads_a_file
def calibrate(
    file: Path,
    series: "ObservedSeries",
    out: Annotated[Path | None, text("TOML", "The process. By default NAME-dgp.toml.")] = None,
    overwrite: Annotated[bool, flag("--overwrite", "Replace that file if it differs.")] = False,
    persistent: Annotated[
        float, Option(metavar="NUMBER", help="The least AR(1) coefficient of a persistent series.")
    ] = 0.9,
    lags: Annotated[int | None, count("The VAR order. By default by BIC.")] = None,
    rank: Annotated[
        int | None, count("The cointegration rank. By default by the trace test.", least=0)
    ] = None,
    windows: Annotated[int, count("Rolling windows for the tests. Default 12.", least=0)] = 12,
    own_lags: Annotated[
        int | None, count("The target's own lags. By default by BIC.", least=0)
    ] = None,
    simple: Annotated[
        bool, flag("--simple", "Normal innovations of constant scale, and no own lags.")
    ] = False,
    draws: Annotated[
        int, count("Samples of the process to set beside the data. Default 400.", least=0)
    ] = 400,
    workers: Workers = None,
    form: Annotated[Prose, Option("--format", help="The tables' format.")] = Prose["text"],
    plots_folder: options.Plots = None,
    plot_format: options.PlotFormat = Image.png,
) -> None:
    """Describe your series, and write a process shaped like them."""
    import tomllib

    from mcsim.common.validation import validate
    from mcsim.empirical.calibration import tables
    from mcsim.empirical.calibration.comparison import compare_with_data
    from mcsim.empirical.calibration.description import Description
    from mcsim.empirical.calibration.process import faithful_process, simple_process
    from mcsim.empirical.calibration.writing import process_text
    from mcsim.processes import DGP

    if simple and (own_lags or series.target in series.predictors):
        raise InputError("--simple has no lags of the target. Give other predictors, or drop it")
    out = out or Path(f"{file.stem}-dgp.toml")
    cores = _local_workers(workers)
    if out.resolve() == file.resolve():
        raise InputError(f"--out {out}: that is the data file. Choose another name")
    data = Description(series, persistent, lags, rank, log)
    tests = data.johansen_tests(windows)
    print_tables(None, tables.description_tables(data, tests), Format(form))
    if plots_folder:
        from mcsim.empirical.calibration.plots import calibration_plots

        save_plots(calibration_plots(data, tests), plots_folder, plot_format)
    keys = simple_process(data, log) if simple else faithful_process(data, own_lags, cores, log)
    written = process_text(keys, file.name)
    try:
        process = validate(DGP, tomllib.loads(written))
    except InputError as error:
        raise InputError(
            f"{file}: the fitted process cannot be simulated ({error}). Give --transform log for "
            "series that grow, or try another --rank, --lags or --persistent"
        ) from None
    if out.exists() and not overwrite and out.read_bytes() != written.encode():
        raise InputError(f"{out} exists and differs. Choose another --out, or give --overwrite")
    comparison = compare_with_data(data, process, draws, cores) if draws else None
    out.write_text(written, "utf-8")
    if comparison:
        print()
        print_tables(None, tables.likeness_tables(comparison), Format(form))
    log(tables.parts_in_words(process, data))
    if comparison:
        log(tables.verdict(comparison))
    if series.target is None:
        log("Without --target, the response is noise: its slopes are 0.")
    log(f"Wrote {out}. Next: mcsim run {shlex.quote(str(out))}")
