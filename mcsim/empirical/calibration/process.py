"""The table of a process: its equations, and the laws of their innovations."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcsim.common.parallel import LocalWorkers
from mcsim.common.types import LogFunction
from mcsim.empirical.calibration.comparison import target_distance
from mcsim.empirical.calibration.description import Description
from mcsim.empirical.calibration.equations import (
    Equation,
    Keys,
    block_equations,
    own_lags_by_bic,
    predictors_by_bic,
    response_equation,
)
from mcsim.empirical.calibration.regression import regress, standardised
from mcsim.empirical.calibration.shapes import MOST_DF, Shape, fit_shape
from mcsim.errors import InputError
from mcsim.processes.response import DEFAULT_FLOOR

# An error that the innovations explain so far shares their law. Its own would weaken that link.
TIED_R2 = 0.25
NEAR = 0.2  # by `target_distance`


def simple_process(data: Description, log: LogFunction) -> Keys:
    """Normal innovations of constant scale, and no lags of the response."""
    if not data.blocks:
        raise InputError("the simple process needs a predictor. Name one, or leave --simple out")
    return _with_normal_innovations(
        data, block_equations(data, log), response_equation(data, 0, log)
    )


def _with_normal_innovations(
    data: Description, blocks: dict[str, Equation], response: Equation
) -> Keys:
    blocks = {k: v.with_keys({"scale": v.residuals.std(axis=0)}) for k, v in blocks.items()}
    if data.target:
        response = response.with_keys({"scale": response.residuals.std()})
    columns = [column for each in (*blocks.values(), response) for column in each.residuals.T]
    return _assembled(data, blocks, response, columns, {})


def faithful_process(
    data: Description, own_lags: int | None, cores: LocalWorkers, log: LogFunction
) -> Keys:
    blocks = block_equations(data, log)
    response = _best_response(data, blocks, own_lags, log)
    columns = [column for each in blocks.values() for column in each.residuals.T]
    error, x = None, response.regressors
    if x is not None:
        error = fit_shape(response.residuals[:, 0], standardised(x))
    if error and _is_tied(error.residuals, columns):
        df = error.df
    else:
        df = _typical_df(cores.map(fit_shape, columns, len(columns), "series' tails"))
    shapes = cores.map(functools.partial(fit_shape, df=df), columns, len(columns), "series")
    left = iter(shapes)
    for name, block in blocks.items():
        blocks[name] = block.with_keys(_shape_keys([next(left) for _ in block.residuals.T]))
    if error and x is not None:
        response = response.with_keys(_error_keys(error, x, len(columns), df))
        shapes.append(error)
    law = {"distribution": "t", "df": df} if df else {}
    return _assembled(data, blocks, response, [each.standardised()[0] for each in shapes], law)


def _best_response(
    data: Description, blocks: dict[str, Equation], own_lags: int | None, log: LogFunction
) -> Equation:
    """The first form whose samples are near the target, or else the nearest.

    Where predictors nearly add up to one another or to the target, a regression on all has large
    slopes that cancel in the data. They do not in samples, whose blocks are fitted apart.
    """
    if not data.target:
        return response_equation(data, 0, log)
    count = own_lags_by_bic(data) if own_lags is None else own_lags
    if not blocks:
        return response_equation(data, count, log)
    distances = []
    for form in _forms(data, count, is_fixed=own_lags is not None or data.is_own_predictor):
        tried = response_equation(data, form.own_lags, lambda _: None, form.used)
        distances.append(
            (target_distance(data, _with_normal_innovations(data, blocks, tried)), form)
        )
        if distances[-1][0] <= NEAR:
            break
    distance, form = min(distances, key=lambda each: each[0])
    if distance > distances[0][0] / 2:  # too small a gain for leaving the plain form
        form = distances[0][1]
    if form.remark:
        log(f"The response has {form.remark}, since its samples are then more like the data.")
    return response_equation(data, form.own_lags, log, form.used)


class _Form(NamedTuple):
    own_lags: int
    used: list[int] | None = None
    remark: str = ""


def _forms(data: Description, own_lags: int, is_fixed: bool) -> Iterator[_Form]:
    yield _Form(own_lags)
    if own_lags and not is_fixed:
        yield _Form(0, None, "none of the own lags that BIC asks for")
    used = predictors_by_bic(data, own_lags)
    yield _Form(own_lags, used, f"only the predictors that BIC selects ({len(used)})")


def _side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    """Over the periods that all have."""
    common = min(map(len, columns))
    return np.column_stack([each[-common:] for each in columns])


def _is_tied(errors: np.ndarray, columns: list[np.ndarray]) -> bool:
    both = _side_by_side([errors, *columns])
    return 1 - regress(both[:, 0], both[:, 1:])[1].var() / both[:, 0].var() > TIED_R2


def _typical_df(shapes: list[Shape]) -> float | None:
    inverse = np.median([1 / each.df if each.df else 0.0 for each in shapes] or [0.0])
    return float(1 / inverse) if inverse >= 1 / MOST_DF else None


def _shape_keys(shapes: list[Shape]) -> Keys:
    keys: Keys = {"scale": [each.scale for each in shapes]}
    if any(each.skew for each in shapes):
        keys["skew"] = [each.skew for each in shapes]
    alpha, beta = zip(*(each.garch for each in shapes), strict=True)
    if any(alpha):
        keys["volatility"] = {"type": "garch", "alpha": list(alpha), "beta": list(beta)}
    return keys


def _error_keys(error: Shape, x: np.ndarray, p: int, shared_df: float | None) -> Keys:
    keys: Keys = {"scale": error.scale}
    if error.slopes.any():
        slopes = error.scale * error.slopes / x.std(axis=0)
        keys = {"scale": error.scale - slopes @ x.mean(axis=0)}
        keys |= {
            k: v for k, v in (("scale_slopes", slopes[:p]), ("scale_lags", slopes[p:])) if v.any()
        }
        keys["scale_floor"] = DEFAULT_FLOOR * error.scale
    if error.df != shared_df:
        keys |= {"distribution": "t", "df": error.df} if error.df else {"distribution": "normal"}
    if error.skew:
        keys["skew"] = error.skew
    alpha, beta = error.garch
    if alpha:
        keys["volatility"] = {"type": "garch", "alpha": alpha, "beta": beta}
    return keys


def _assembled(
    data: Description,
    blocks: dict[str, Equation],
    response: Equation,
    draws: list[np.ndarray],
    law: Keys,
) -> Keys:
    """`draws` are the predictors' innovations, and then the error's if there is a target."""
    matrix, first = np.atleast_2d(np.corrcoef(_side_by_side(draws).T)), 0
    tables = {name: dict(each.keys) for name, each in blocks.items()}
    for table in tables.values():
        width = len(table["names"])
        if data.target:
            table["error_correlation"] = matrix[-1, first : first + width]
        first += width
    return {
        "n": len(data.frame) - 1,
        "blocks": tables,
        "innovations": law | ({"correlation": matrix[:first, :first]} if first else {}),
        "response": response.keys,
    }
