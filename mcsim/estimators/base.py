"""What the estimators share: fitting, predicting, standard errors and the λ path."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import d2_pinball_score
from sklearn.utils.validation import check_is_fitted, validate_data

from ..quantile import tuning
from ..quantile.checks import as_floats, check_data, check_finite, check_tau
from ..quantile.inference import standard_errors
from ..quantile.solver import Solver

CAVEAT = (
    "The standard errors are a sandwich estimate that takes the selected predictors as given. They "
    "do not hold for unit-root predictors that are not cointegrated."
)


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    table: pd.DataFrame
    note: str = CAVEAT

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.4g}'.format)}\n\n{self.note}"


class QuantileEstimator(RegressorMixin, BaseEstimator):
    """After `fit`: `intercept_`, `coef_`, `objective_` and `gap_`, with a leading axis for the
    quantiles if `tau` is a list. A sample weight counts as that many observations.
    """

    tau: Any
    rearrange: bool

    def _recipe(self, is_wide: bool) -> tuning.Recipe:
        raise NotImplementedError

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        taus = np.array([check_tau(tau) for tau in np.ravel(self.tau).tolist() or [None]])
        x, y = check_data(*validate_data(self, X, y, y_numeric=True, dtype=np.float64))
        weight = _weights(sample_weight, len(y))
        rows = np.column_stack([y, x, weight])[weight > 0]
        in_order = "CV" in str(getattr(self, "lam", "")).upper()
        self._rows, self._taus = rows if in_order else _canonical(rows), taus
        solver = self._solver(taus)
        self._fitted_recipe = self._recipe(solver.is_wide)
        fits = tuning.estimate(solver, self._fitted_recipe)
        which: Any = (0, slice(None) if np.ndim(self.tau) else 0, 0)
        self.intercept_, self.coef_ = fits.coef[..., 0][which], fits.coef[..., 1:][which]
        self.objective_, self.gap_ = fits.objective[which], fits.gap[which]
        if self._fitted_recipe.penalty != "qr":
            self.lam_ = tuning.chosen_lambda(self._fitted_recipe, fits)[which]
        return self

    def _solver(self, taus: np.ndarray) -> Solver:
        y, x, weight = (as_floats(self._rows[:, each], "X") for each in (0, slice(1, -1), -1))
        return Solver(x, y, taus, weight=weight, names=self._names())

    def _names(self) -> list[str]:
        return list(
            getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        )

    def predict(self, X: ArrayLike) -> np.ndarray:
        """One column per quantile if `tau` is a list. With `rearrange`, they never cross."""
        check_is_fitted(self, "coef_")
        values = validate_data(self, X, reset=False) @ self.coef_.T + self.intercept_
        if self.rearrange and values.ndim == 2:
            values[:, np.argsort(self._taus)] = np.sort(values, axis=1)
        return values

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """1 − check loss / that of y's own quantile, averaged over the quantiles."""
        columns = zip(np.atleast_2d(self.predict(X).T), self._taus, strict=True)
        each = [d2_pinball_score(y, f, sample_weight=sample_weight, alpha=t) for f, t in columns]
        return float(np.mean(each))

    def summary(self, density: str = "nid") -> Summary:
        """The selected coefficients with standard errors. `density` is "nid" or "ker"."""
        check_is_fitted(self, "coef_")
        if density not in ("nid", "ker"):
            raise ValueError(f'density must be "nid" or "ker", not {density!r}')
        x, y, *_ = (solver := self._solver(self._taus)).samples
        every, tables = np.column_stack([np.ravel(self.intercept_), np.atleast_2d(self.coef_)]), {}
        for tau, coef in zip(self._taus, every, strict=True):
            chosen = np.flatnonzero(coef[1:])
            try:
                with np.errstate(divide="raise", invalid="raise"):
                    errors = standard_errors(
                        as_floats(x[:, chosen], "X"), y, solver.weight, tau, density
                    )
            except (np.linalg.LinAlgError, FloatingPointError):
                message = f"at tau = {tau} the density cannot be estimated: too few or tied values"
                warnings.warn(message, stacklevel=2)
                errors = np.full(len(chosen) + 1, np.nan)
            z = coef[[0, *chosen + 1]] / errors
            columns = {"coef": coef[[0, *chosen + 1]], "std_err": errors, "z": z}
            terms = pd.Index(["intercept", *np.array(self._names())[chosen]], name="term")
            tables[tau] = pd.DataFrame(columns | {"p_value": 2 * ndtr(-np.abs(z))}, terms)
        return Summary(pd.concat(tables, names=["tau"]) if self.coef_.ndim == 2 else tables[tau])


class PenalisedEstimator(QuantileEstimator):
    def path(self, tau: float | None = None) -> pd.DataFrame:
        """The intercept and slopes by λ: at each piece of the exact path, or else on the grid."""
        check_is_fitted(self, "coef_")
        solver, recipe = self._solver(self._taus[[self._place(tau)]]), self._fitted_recipe
        weights = tuning.l1_weights(solver, recipe)
        if tuning.follows_path(solver, recipe):
            levels = solver.pieces(weights[0, 0])
        else:
            levels = tuning.lambda_grid(solver, recipe, weights)[0, 0]
        coef = solver.fit(tuning.penalties_at(solver, recipe, weights, levels)).coef[0, 0]
        return pd.DataFrame(coef, pd.Index(levels, name="lambda"), ["intercept", *self._names()])

    def plot_path(self, tau: float | None = None, ax: Any = None) -> Any:
        """Draw the slopes against λ, with a line at the chosen one. Returns the axes."""
        slopes = self.path(tau).iloc[:, 1:]
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        lines = ax.plot(slopes.index, slopes.to_numpy())
        ax.axvline(np.ravel(self.lam_)[self._place(tau)], color="grey", linestyle=":")
        ax.set(xscale="log", xlabel="λ", ylabel="coefficient")
        if len(lines) <= 20:
            names = [name.replace("$", r"\$") for name in slopes.columns]
            ax.legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return ax

    def _place(self, tau: float | None) -> int:
        taus = self._taus.tolist()
        if tau not in taus and not (tau is None and len(taus) == 1):
            raise ValueError(f"give tau, one of the fitted quantiles {taus}")
        return 0 if tau is None else taus.index(tau)


def _weights(given: ArrayLike | None, n: int) -> np.ndarray:
    weight = as_floats(1.0 if given is None else given, "sample_weight")
    if weight.shape not in ((), (n,)):
        raise ValueError(f"sample_weight has shape {weight.shape}, and should have {(n,)}")
    check_finite(weight := np.full(n, weight), "sample_weight")
    if (weight < 0).any() or not weight.any():
        raise ValueError("sample_weight must not be negative, and not all weights may be zero")
    return weight


def _canonical(rows: np.ndarray) -> np.ndarray:
    """Sorted, with repeats merged into weights: equal data give the same one of several optima."""
    if len(np.unique(rows[:, 0])) == len(rows):
        return rows[np.argsort(rows[:, 0])]
    distinct, place = np.unique(rows[:, :-1], axis=0, return_inverse=True)
    return np.column_stack([distinct, np.bincount(place.ravel(), rows[:, -1])])
