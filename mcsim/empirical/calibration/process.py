"""Assemble a data-generating process from fitted equations and the models of their innovations.

The result is the contents of the process's TOML file, as a nested dict (`Keys`). docs/reference.md
describes its keys. `data` is the observed series, with the structure that `description.py` found.

- A *block* is a group of predictors that follow one vector autoregression (VAR).
- The *response* is the equation of the target, the series to forecast.
- *Own lags* are the target's earlier values, and the *error* is the target's innovation.
- `df` is the degrees of freedom of a t distribution, or None for normal tails.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mcsim.common.parallel import LocalWorkers
from mcsim.common.types import Keys, LogFunction
from mcsim.empirical.calibration.comparison import target_distance
from mcsim.empirical.calibration.description import Description
from mcsim.empirical.calibration.equations import (
    Equation,
    choose_own_lags,
    fit_blocks,
    fit_response,
    select_predictors,
)
from mcsim.empirical.calibration.innovations import (
    MAX_DF,
    InnovationModel,
    fit_innovations,
    fit_innovations_given_df,
)
from mcsim.empirical.calibration.regression import regress, standardise
from mcsim.errors import InputError
from mcsim.processes.response import DEFAULT_FLOOR

# If the predictors' innovations explain more than this share of the error's variance, they take the
# error's df. With different tails, their dependence on the error would be weaker in samples.
# This threshold and the next are rules of thumb.
SHARED_DF_R2 = 0.25

# A response is good enough if its `target_distance` is at most this.
ACCEPTABLE_DISTANCE = 0.2


def simple_process(data: Description, log: LogFunction) -> Keys:
    """Fit for `mcsim calibrate --simple`: normal innovations of constant scale, and no own lags."""
    if not data.blocks:
        raise InputError("the simple process needs a predictor. Name one, or leave --simple out")
    blocks = fit_blocks(data, log)
    response = fit_response(data, own_lags=0, log=log)
    return _with_normal_innovations(data, blocks, response)


def _with_normal_innovations(
    data: Description, blocks: dict[str, Equation], response: Equation
) -> Keys:
    """Return the process in which these equations have normal innovations of constant scale."""
    blocks = {
        name: block.with_keys({"scale": block.residuals.std(axis=0)})
        for name, block in blocks.items()
    }
    if data.target:
        response = response.with_keys({"scale": response.residuals.std()})
    innovations = _residuals_by_series([*blocks.values(), response])
    return _assemble(data, blocks, response, innovations, df=None)


def faithful_process(
    data: Description, own_lags: int | None, workers: LocalWorkers, log: LogFunction
) -> Keys:
    """Fit the default process, with whatever own lags and features of the innovations BIC chooses.

    `own_lags` is the user's --own-lags, or None to let BIC choose.
    """
    blocks = fit_blocks(data, log)
    response = _choose_response(data, blocks, own_lags, log)
    residuals = _residuals_by_series(blocks.values())
    predictor_count = len(residuals)
    regressors = response.regressors  # None if there is no target
    error_model = None  # likewise
    if regressors is not None:
        error_model = fit_innovations(response.residuals[:, 0], standardise(regressors))

    # In a process, all the predictors have the same df.
    if error_model and _r2_of_error(error_model.residuals, residuals) > SHARED_DF_R2:
        df = error_model.df
    else:
        df = _median_df(workers.map(fit_innovations, residuals, predictor_count, "series' tails"))
    fit_given_df = functools.partial(fit_innovations_given_df, df=df)
    models = workers.map(fit_given_df, residuals, predictor_count, "series")

    start = 0
    for name, block in blocks.items():
        stop = start + block.residuals.shape[1]
        blocks[name] = block.with_keys(_block_innovation_keys(models[start:stop]))
        start = stop
    if error_model and regressors is not None:
        response = response.with_keys(_error_keys(error_model, regressors, predictor_count, df))
        models.append(error_model)  # `_assemble` expects the error last
    innovations = [model.standardised_residuals() for model in models]
    return _assemble(data, blocks, response, innovations, df)


class _ResponseForm(NamedTuple):
    """One choice of the response's regressors."""

    own_lags: int
    selected: list[int] | None = None  # the predictors' positions, or None for all
    difference: str = ""  # how it differs from the full form, in words for the user


def _choose_response(
    data: Description, blocks: dict[str, Equation], own_lags: int | None, log: LogFunction
) -> Equation:
    """Fit the full response, or a smaller one if that simulates the target much better.

    If predictors are nearly collinear with one another or with the target, the full regression has
    large slopes that cancel in the data. The slopes do not cancel in simulated samples, because the
    blocks are fitted separately. So forms with fewer regressors are tried, until one is acceptable.
    """
    if not data.target:
        return fit_response(data, own_lags=0, log=log)
    may_drop_lags = own_lags is None and not data.target_is_a_predictor
    if own_lags is None:
        own_lags = choose_own_lags(data)
    if not blocks:
        return fit_response(data, own_lags, log)
    forms = []
    distances = []
    for form in _response_forms(data, own_lags, may_drop_lags):
        response = fit_response(data, form.own_lags, lambda _: None, form.selected)
        forms.append(form)
        distances.append(target_distance(data, _with_normal_innovations(data, blocks, response)))
        if distances[-1] <= ACCEPTABLE_DISTANCE:
            break
    nearest = min(range(len(forms)), key=lambda i: distances[i])
    # A smaller form must at least halve the distance of the full form, which comes first.
    gain_is_small = distances[nearest] > distances[0] / 2
    form = forms[0] if gain_is_small else forms[nearest]
    if form.difference:
        log(f"The response has {form.difference}, since its samples are then more like the data.")
    return fit_response(data, form.own_lags, log, form.selected)


def _response_forms(
    data: Description, own_lags: int, may_drop_lags: bool
) -> Iterator[_ResponseForm]:
    """Yield the full form, then one without own lags, and then one with fewer predictors."""
    yield _ResponseForm(own_lags)
    if own_lags and may_drop_lags:
        yield _ResponseForm(0, None, "none of the own lags that BIC asks for")
    selected = select_predictors(data, own_lags)
    difference = f"only the predictors that BIC selects ({len(selected)})"
    yield _ResponseForm(own_lags, selected, difference)


def _residuals_by_series(equations: Iterable[Equation]) -> list[np.ndarray]:
    return [column for equation in equations for column in equation.residuals.T]


def _stack_common_periods(series: list[np.ndarray]) -> np.ndarray:
    """Return the series as columns, aligned at their ends: residuals begin after their lags."""
    length = min(map(len, series))
    return np.column_stack([values[-length:] for values in series])


def _r2_of_error(error: np.ndarray, innovations: list[np.ndarray]) -> float:
    """Return the share of the error's variance that the predictors' innovations explain."""
    stacked = _stack_common_periods([error, *innovations])
    return 1 - regress(stacked[:, 0], stacked[:, 1:]).residuals.var() / stacked[:, 0].var()


def _median_df(models: list[InnovationModel]) -> float | None:
    """Return the median df, or None for normal tails.

    The median is taken over 1/df, so that models with normal tails can count as 0.
    """
    inverse_dfs = [1 / model.df if model.df else 0.0 for model in models]
    median = np.median(inverse_dfs or [0.0])
    return float(1 / median) if median >= 1 / MAX_DF else None


def _block_innovation_keys(models: list[InnovationModel]) -> Keys:
    """Return the keys that describe a block's innovations, from the model of each of its series."""
    keys: Keys = {"scale": [model.scale for model in models]}
    if any(model.skew for model in models):
        keys["skew"] = [model.skew for model in models]
    alphas, betas = zip(*(model.garch for model in models), strict=True)
    if any(alphas):
        keys["volatility"] = {"type": "garch", "alpha": list(alphas), "beta": list(betas)}
    return keys


def _error_keys(
    model: InnovationModel,
    regressors: np.ndarray,
    predictor_count: int,
    predictors_df: float | None,
) -> Keys:
    """Return the keys that describe the error. `regressors` are the predictors, then own lags."""
    keys: Keys = {"scale": model.scale}
    if model.slopes.any():
        # The model's regressors are standardised, but those of the process are not.
        slopes = model.scale * model.slopes / regressors.std(axis=0)
        keys["scale"] = model.scale - slopes @ regressors.mean(axis=0)
        if slopes[:predictor_count].any():
            keys["scale_slopes"] = slopes[:predictor_count]
        if slopes[predictor_count:].any():
            keys["scale_lags"] = slopes[predictor_count:]
        keys["scale_floor"] = DEFAULT_FLOOR * model.scale
    if model.df != predictors_df:
        keys["distribution"] = "t" if model.df else "normal"
        if model.df:
            keys["df"] = model.df
    if model.skew:
        keys["skew"] = model.skew
    alpha, beta = model.garch
    if alpha:
        keys["volatility"] = {"type": "garch", "alpha": alpha, "beta": beta}
    return keys


def _assemble(
    data: Description,
    blocks: dict[str, Equation],
    response: Equation,
    innovations: list[np.ndarray],
    df: float | None,
) -> Keys:
    """Return the keys of the whole process, with the correlations between its innovations.

    `innovations` are those of each predictor, and then the error if there is a target. `df` is
    that of the predictors' innovations.
    """
    correlations = np.atleast_2d(np.corrcoef(_stack_common_periods(innovations).T))
    block_tables = {name: dict(block.keys) for name, block in blocks.items()}
    if data.target:
        error_correlations = correlations[-1]
        start = 0
        for table in block_tables.values():
            stop = start + len(table["names"])
            table["error_correlation"] = error_correlations[start:stop]
            start = stop
    innovations_table: Keys = {"distribution": "t", "df": df} if df else {}
    if predictor_count := len(data.predictors):
        innovations_table["correlation"] = correlations[:predictor_count, :predictor_count]
    return {
        "n": len(data.frame) - 1,  # each y is paired with the predictors of the period before
        "blocks": block_tables,
        "innovations": innovations_table,
        "response": response.keys,
    }
