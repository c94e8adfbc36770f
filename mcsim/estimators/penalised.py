"""What the penalised estimators share: their recipe, the λ path and the tuning curve."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils.validation import check_is_fitted

from mcsim.common.validation import InvalidKey, validate
from mcsim.errors import InputError
from mcsim.estimators.base import QuantileEstimator
from mcsim.estimators.penalty_factors import check_factors
from mcsim.forecast.methods import Estimator
from mcsim.quantile import tuning
from mcsim.quantile.cautions import TuningWarning, warn
from mcsim.quantile.recipe import Recipe, Split, is_cross_validation
from mcsim.quantile.solver import Solver

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Grid = int | ArrayLike | None
Folds: TypeAlias = int | BaseCrossValidator | Iterable[Split]
PenaltyFactor = ArrayLike | Mapping[Any, float] | None


class PenalisedEstimator(QuantileEstimator):
    lam: float | str
    grid: Grid
    folds: Folds
    standardize: bool
    penalty_factor: PenaltyFactor = None

    @property
    def _needs_order(self) -> bool:
        return isinstance(self.lam, str) and is_cross_validation(self.lam.upper())

    def _checked(self, penalty: str, other: float, **keys: object) -> Recipe:
        """Through the spec of a method in an experiment, so that both take the same values."""
        keys["penalty_factor"] = self._named_factors()
        keys |= {"estimator": penalty, "standardize": self.standardize}
        keys |= {"criteria": self.lam.upper()} if isinstance(self.lam, str) else {"lam": self.lam}
        if self.grid is not None and isinstance(self.lam, str):
            keys["grid"] = self.grid
        splits = self._splits() if self._has_splits and self._needs_order else ()
        if splits or not self._has_splits:
            keys["folds"] = len(splits) or self.folds
        method = validate(Estimator, keys, type(self).__name__)
        try:
            check_factors(method.penalty_factor, self._data.names)
        except InvalidKey as problem:
            raise InputError(f"{type(self).__name__}: penalty_factor: {problem}") from None
        doubt = self._data.doubt("the criteria")
        if doubt and method.lam is None and not method.validated:
            warn(doubt, TuningWarning)
        return replace(method.recipe(self._data.names, other), splits=splits)

    def _named_factors(self) -> PenaltyFactor:
        """A whole number among a dict's keys is a column's position."""
        factors = self.penalty_factor
        if not isinstance(factors, Mapping | pd.Series):
            return factors
        names = dict(enumerate(self._data.names))
        return {names.get(key, str(key)): value for key, value in factors.items()}

    @property
    def _has_splits(self) -> bool:
        is_splitter = hasattr(self.folds, "split") or isinstance(self.folds, Iterable)
        return is_splitter and not isinstance(self.folds, str | type)

    def _splits(self) -> tuple[Split, ...]:
        data, folds = self._data, self.folds
        if isinstance(folds, Iterable):
            return data.splits(folds)
        try:
            splits = list(cast(BaseCrossValidator, folds).split(np.zeros((data.given, 1))))
        except (TypeError, ValueError) as error:
            remedy = "If it needs y or groups, give folds=list(splitter.split(X, y, groups))"
            raise ValueError(f"folds: {str(error).rstrip('.')}. {remedy}") from None
        return data.splits(splits)

    def path(self, tau: float | None = None) -> pd.DataFrame:
        """The intercept and slopes by λ: at each piece of the exact path, or else on the grid.

        Parameters
        ----------
        tau : float, optional
            One of the fitted quantiles, if there are several.

        Returns
        -------
        DataFrame of shape (number of λ, 1 + p)
        """
        fits = tuning.path(self._solver_at(tau), self._fitted_recipe)
        index = pd.Index(fits.level, name="lambda")
        return pd.DataFrame(fits.coef, index, ["intercept", *self._data.names])

    def tuning_curve(self, tau: float | None = None) -> pd.DataFrame:
        """What the criterion or the cross-validation saw at each λ.

        Parameters
        ----------
        tau : float, optional
            One of the fitted quantiles, if there are several.

        Returns
        -------
        DataFrame, by λ
            The fit's `size`, its mean `loss` in the sample, and the `criterion`. For CV that is
            the mean loss on the rows held out, and it has a `std_err`.

        Examples
        --------
        >>> import numpy as np
        >>> from mcsim.estimators import LassoQR
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 5))
        >>> model = LassoQR(grid=[0, 10, 100]).fit(X, X[:, 0] + rng.normal(size=200))
        >>> model.tuning_curve().reset_index().round(2)
           lambda  size  loss  criterion
        0     0.0     5  0.38      -0.83
        1    10.0     2  0.39      -0.89
        2   100.0     0  0.56      -0.59
        """
        solver = self._solver_at(tau)
        if self._fitted_recipe.lam is not None:
            raise ValueError('λ was fixed, so there is no curve. Fit with lam="BIC" or "CV"')
        curve = pd.DataFrame(tuning.tuning_curve(solver, self._fitted_recipe))
        return curve.astype({"size": int}).set_index("lambda")

    def plot_path(self, tau: float | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the slopes against λ, with a line at the chosen one, and return the axes.

        Parameters
        ----------
        tau : float, optional
            One of the fitted quantiles, if there are several.
        ax : matplotlib Axes, optional
            By default those of a new figure.
        """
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

    def _solver_at(self, tau: float | None) -> Solver:
        check_is_fitted(self, "coef_")
        in_order = is_cross_validation(self._fitted_recipe.criteria[0])
        return self._data.solver(self._taus[[self._place(tau)]], in_order)

    def _place(self, tau: float | None) -> int:
        if tau is None and len(self._taus) == 1:
            return 0
        distances = np.abs(self._taus - (float(tau) if isinstance(tau, Real) else np.inf))
        if not distances.min() < 1e-7:  # as 0.1 + 0.2 is from 0.3
            shown = ", ".join(f"{each:g}" for each in self._taus)
            raise ValueError(f"give tau, one of the fitted quantiles {shown}")
        return int(distances.argmin())
