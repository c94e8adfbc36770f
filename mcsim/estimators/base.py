"""The base class of the scikit-learn estimators, which checks the data, fits and predicts."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import d2_pinball_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from mcsim.common.types import Keys
from mcsim.common.validation import InvalidKey, validate
from mcsim.errors import InputError
from mcsim.estimators.definition import EstimatorDefinition, FitResult
from mcsim.estimators.definitions.penalised import PenalisedDefinition
from mcsim.estimators.penalty_factors import check_factors
from mcsim.estimators.registry import definition_class
from mcsim.estimators.rows import Rows, checked_weights
from mcsim.quantile.checks import (
    check_data,
    check_flag,
    check_tau,
    densified,
    on_rows,
    unmasked_rows,
)
from mcsim.quantile.kernels.records import Floats
from mcsim.quantile.solver import Solver

Taus = float | Sequence[float]


class QuantileEstimator(RegressorMixin, BaseEstimator):
    """A scikit-learn regressor for one or several conditional quantiles.

    A subclass must provide `_solve`, and an `__init__` that stores the four arguments below.
    Users pickle fitted estimators, so the attributes that `fit` sets keep their names.
    """

    tau: Taus
    rearrange: bool
    # These have defaults here, because an estimator in an old store was pickled without them.
    fit_intercept: bool = True
    weight_type: str | None = None

    def _solve(self, solver: Solver) -> FitResult:
        """Fit the solver's data at each of its quantiles. All rows form a single window."""
        raise NotImplementedError

    @property
    def _needs_row_order(self) -> bool:
        """Whether the rows must reach the solver in the order given, as for time-ordered CV."""
        return False

    def _validated_definition(self, name: str, keys: Keys) -> EstimatorDefinition:
        """Return the definition of the estimator `name` with these keys, checked against the data.

        The definition does the validating, so that a class and a spec accept the same values.
        """
        class_name = type(self).__name__
        definition = validate(definition_class(name), keys | {"estimator": name}, class_name)
        if isinstance(definition, PenalisedDefinition):
            try:
                check_factors(definition.penalty_factor, self._data.names)
            except InvalidKey as problem:
                raise InputError(f"{class_name}: penalty_factor: {problem}") from None
        return definition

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
        # An empty list becomes [None], which `check_tau` refuses.
        taus = np.ravel(self.tau).tolist() or [None]
        self._taus = np.array([check_tau(tau) for tau in taus])
        self._data = self._training_rows(densified(X), y, sample_weight)
        result = self._solve(self._data.solver(self._taus, self._needs_row_order))

        # Take the only window and criterion, and drop the quantiles' axis if tau is one number.
        index = (0, slice(None) if np.ndim(self.tau) else 0, 0)
        self.intercept_ = result.coef[..., 0][index]
        self.coef_ = result.coef[..., 1:][index]
        if result.objective is not None:
            self.objective_ = result.objective[index]
        if result.gap is not None:
            self.gap_ = result.gap[index]
        if result.lam is not None:
            self.lam_ = result.lam[index]
        return self

    def _training_rows(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None) -> Rows:
        """Check the arguments of `fit`, and leave out the rows that are masked or have weight 0."""
        if self.weight_type not in (None, "counts", "relative"):
            raise ValueError(
                f'weight_type must be "counts" or "relative", not {self.weight_type!r}'
            )
        has_intercept = check_flag(self.fit_intercept, "fit_intercept")
        _refuse_dates(X)
        unmasked = unmasked_rows(X, y, sample_weight)
        validated = validate_data(
            self, on_rows(X, unmasked), on_rows(y, unmasked), y_numeric=True, dtype=np.float64
        )
        x, response = check_data(*validated)
        weight = checked_weights(on_rows(sample_weight, unmasked), len(x))
        rows_given = len(x) if unmasked is None else np.shape(y)[0]
        positions = np.arange(rows_given) if unmasked is None else unmasked
        is_kept = weight > 0
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(x.shape[1])])
        return Rows(
            x=x[is_kept],
            y=response[is_kept],
            weight=weight[is_kept],
            places=positions[is_kept],
            given=rows_given,
            names=list(names),
            has_intercept=has_intercept,
            weight_type=self.weight_type,
        )

    def predict(self, X: ArrayLike) -> Floats:
        """Return the fitted quantiles of y. With `rearrange`, they never cross.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (rows, p)

        Returns
        -------
        ndarray of shape (rows,), or (rows, quantiles) if `tau` is a list
            A row is masked if that row of X has a masked value.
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
        """Return 1 − the check loss of the predictions / the check loss of y's sample quantile.

        With several quantiles, it is the mean of their scores.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.
        """
        forecasts = self.predict(X)
        rows = unmasked_rows(forecasts, y, sample_weight)
        forecasts = on_rows(forecasts, rows)
        y = on_rows(y, rows)
        weight = on_rows(sample_weight, rows)
        columns = zip(np.atleast_2d(forecasts.T), self._taus, strict=True)
        scores = [
            d2_pinball_score(y, column, sample_weight=weight, alpha=tau) for column, tau in columns
        ]
        return float(np.mean(scores))


def _refuse_dates(X: ArrayLike) -> None:
    """Refuse a frame that mixes dates with numbers. numpy's own error would name no column."""
    if isinstance(X, pd.DataFrame):
        dates = X.select_dtypes(["datetime", "datetimetz"]).columns
        if 0 < len(dates) < X.shape[1]:
            raise ValueError(f"column {dates[0]!r} of X holds dates. Drop it, or make it the index")
