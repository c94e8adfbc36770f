"""What all estimators share: fitting, predicting and scoring."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import d2_pinball_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from mcsim.estimators.rows import Rows, checked_weights
from mcsim.estimators.standard_errors import StandardErrors
from mcsim.quantile import tuning
from mcsim.quantile.checks import (
    check_data,
    check_flag,
    check_tau,
    densified,
    on_rows,
    unmasked_rows,
)
from mcsim.quantile.kernels.records import Floats
from mcsim.quantile.recipe import Recipe
from mcsim.quantile.solver import Solver

Taus = float | Sequence[float]


class QuantileEstimator(StandardErrors, RegressorMixin, BaseEstimator):
    tau: Taus
    rearrange: bool
    # A store may hold an estimator that was pickled without these.
    fit_intercept: bool = True
    weight_type: str | None = None

    def _recipe(self, solver: Solver) -> Recipe:
        raise NotImplementedError

    @property
    def _needs_order(self) -> bool:
        return False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit each quantile exactly, and return the estimator.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            Without a column of ones. A sparse matrix is made dense, up to 50 million entries.
        y : array of shape (n,)
            A row that is masked in X, y or the weights is left out.
        sample_weight : array of shape (n,), optional
            It multiplies each row's loss. `weight_type` says what it stands for.
        """
        self._taus = np.array([check_tau(tau) for tau in np.ravel(self.tau).tolist() or [None]])
        self._data = self._rows_of(densified(X), y, sample_weight)
        solver = self._data.solver(self._taus, self._needs_order)
        self._fitted_recipe = self._recipe(solver)
        fits = tuning.estimate(solver, self._fitted_recipe)
        which = (0, slice(None) if np.ndim(self.tau) else 0, 0)
        self.intercept_, self.coef_ = fits.coef[..., 0][which], fits.coef[..., 1:][which]
        self.objective_, self.gap_ = fits.objective[which], fits.gap[which]
        if self._fitted_recipe.penalty != "qr":
            self.lam_ = tuning.chosen_lambda(self._fitted_recipe, fits)[which]
        return self

    def _rows_of(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None) -> Rows:
        if self.weight_type not in (None, "counts", "relative"):
            raise ValueError(
                f'weight_type must be "counts" or "relative", not {self.weight_type!r}'
            )
        has_intercept = check_flag(self.fit_intercept, "fit_intercept")
        _refuse_dates(X)
        unmasked = unmasked_rows(X, y, sample_weight)
        seen = on_rows(X, unmasked), on_rows(y, unmasked)
        x, response = check_data(*validate_data(self, *seen, y_numeric=True, dtype=np.float64))
        weight = checked_weights(on_rows(sample_weight, unmasked), len(x))
        given = len(x) if unmasked is None else np.shape(y)[0]
        places, kept = np.arange(given) if unmasked is None else unmasked, weight > 0
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(x.shape[1])])
        return Rows(
            x=x[kept],
            y=response[kept],
            weight=weight[kept],
            places=places[kept],
            given=given,
            names=list(names),
            has_intercept=has_intercept,
            weight_type=self.weight_type,
        )

    def predict(self, X: ArrayLike) -> Floats:
        """The fitted quantiles of y. With `rearrange`, they never cross.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (rows, p)

        Returns
        -------
        ndarray of shape (rows,), or (rows, quantiles) if `tau` is a list
            Masked in the rows where X is.
        """
        check_is_fitted(self, "coef_")
        mask = np.ma.getmaskarray(X) if isinstance(X, np.ma.MaskedArray) else None
        x = validate_data(
            self, X if mask is None else np.ma.filled(X, 0), reset=False, accept_sparse="csr"
        )
        values = x @ self.coef_.T + self.intercept_
        if self.rearrange and values.ndim == 2:
            values[:, np.argsort(self._taus)] = np.sort(values, axis=1)
        if mask is not None:
            values[mask.any(axis=1)] = np.nan
            return np.ma.masked_invalid(values)
        return values

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """1 − check loss / that of y's own quantile, averaged over the quantiles.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.
        """
        forecasts = self.predict(X)
        rows = unmasked_rows(forecasts, y, sample_weight)
        forecasts, y, weight = (on_rows(each, rows) for each in (forecasts, y, sample_weight))
        columns = zip(np.atleast_2d(forecasts.T), self._taus, strict=True)
        each = [d2_pinball_score(y, f, sample_weight=weight, alpha=t) for f, t in columns]
        return float(np.mean(each))


def _refuse_dates(X: ArrayLike) -> None:
    """Beside numbers, where numpy's own error names no column."""
    if isinstance(X, pd.DataFrame):
        dates = X.select_dtypes(["datetime", "datetimetz"]).columns
        if 0 < len(dates) < X.shape[1]:
            raise ValueError(f"column {dates[0]!r} of X holds dates. Drop it, or make it the index")
