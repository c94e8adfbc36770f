"""The built-in forecasting methods, which the user chooses as in `estimator = "lasso"`.

A built-in method is an estimator in `mcsim.estimators.registry`, or one of two benchmarks: "quant"
(the sample quantile) and "ar" (a quantile autoregression). This module validates a method's *keys*,
which are the settings that the user gave it, and makes the method's forecasts.

An `Evaluation` holds the settings that all methods share, such as the horizon and the lags. A
*window* is the rows that one forecast is fitted on. `windows.py` describes both.
"""

from mcsim.common.spec_files import suggestion
from mcsim.common.types import Keys
from mcsim.common.validation import InvalidKey, validate, with_location
from mcsim.estimators.definition import EstimatorDefinition
from mcsim.estimators.definitions.penalised import PenalisedDefinition
from mcsim.estimators.penalty_factors import check_factors
from mcsim.estimators.registry import ESTIMATORS, definition_class
from mcsim.forecast import BENCHMARKS
from mcsim.forecast.benchmarks import Benchmark
from mcsim.forecast.windows import Evaluation, Forecasts, Windows

BuiltInMethod = EstimatorDefinition | Benchmark


def keys_of_method(name: str) -> set[str]:
    """Return the keys that the built-in method `name` takes, with their aliases."""
    fields = (Benchmark if name in BENCHMARKS else definition_class(name)).model_fields
    return {*fields, *(field.alias for field in fields.values() if field.alias)}


def validate_method(keys: Keys, source: str = "", at: tuple[str, ...] = ()) -> BuiltInMethod:
    """Return the method that `keys` describe, such as {"estimator": "lasso", "lambda": 2}.

    The other arguments are for error messages. `source` is the file that holds the keys, and `at`
    is the path to their table within that file, such as ("methods", "my_lasso").
    """
    name = keys["estimator"]
    try:
        _check_name_and_keys(name, keys)
    except InvalidKey as problem:
        # `with_location` follows `at` from the top of the file, so nest the keys as the file does.
        root = keys
        for key in reversed(at):
            root = {key: root}
        raise with_location(problem, root, source, *at) from None
    if name in BENCHMARKS:
        return validate(Benchmark, keys, source, at)
    return validate(definition_class(name), keys, source, at)


def _check_name_and_keys(name: str, keys: Keys) -> None:
    """Refuse an unknown estimator, and a key that only other estimators take."""
    names = [*ESTIMATORS, *BENCHMARKS]
    if name not in names:
        raise InvalidKey(
            "estimator", f"there is no estimator {name!r:.60}. {suggestion(str(name), names)}"
        )
    # A key that no estimator takes is left to `validate`, which suggests the right spelling.
    for key in sorted(keys.keys() - keys_of_method(name), key=str):
        if any(key in keys_of_method(other) for other in ESTIMATORS):
            raise InvalidKey(key, f"does not apply to {name}. Remove it")


def check_penalty_factors(
    method: BuiltInMethod, evaluation: Evaluation, predictors: list[str], response: str = "y"
) -> None:
    """Raise `InvalidKey` if the method has penalty factors that do not match the predictors.

    A *penalty factor* multiplies one predictor's penalty.
    """
    if isinstance(method, PenalisedDefinition) and method.penalty_factor is not None:
        check_factors(method.penalty_factor, predictors, evaluation.lag_names(predictors, response))


def forecast_with_method(method: BuiltInMethod, windows: Windows) -> Forecasts:
    """Fit the method on each window, and return its forecasts with the fits behind them.

    `windows.Forecasts` describes the fields of the result.
    """
    if isinstance(method, Benchmark):
        return method.forecast(windows)
    result = method.fit(windows.solver, windows.evaluation.horizon)
    window_count, quantile_count = windows.solver.shape
    result.check_shapes(method.estimator, window_count, quantile_count, windows.solver.p)
    values = windows.predict(result.coef)
    return Forecasts(values, result.criteria, result.coef, result.lam, result.gap, method.selects)
