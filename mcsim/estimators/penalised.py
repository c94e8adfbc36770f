"""The base of the penalised scikit-learn classes: their settings, λ path and tuning curve.

Their arguments are converted to a `Recipe`, the record of settings that the solver takes.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils.validation import check_is_fitted

from mcsim.common.types import UserValue
from mcsim.estimators.definitions.penalised import PenalisedDefinition
from mcsim.estimators.standard_errors import RecipeEstimator
from mcsim.quantile import tuning
from mcsim.quantile.cautions import TuningWarning, warn
from mcsim.quantile.recipe import Recipe, Split, is_cross_validation
from mcsim.quantile.solver import Solver

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LambdaGrid = int | ArrayLike | None
Folds: TypeAlias = int | BaseCrossValidator | Iterable[Split]
PenaltyFactorArgument = (
    ArrayLike | Mapping[str, float] | Mapping[int, float] | Mapping[str | int, float] | None
)


class PenalisedEstimator(RecipeEstimator):
    """A scikit-learn estimator whose λ is fixed or chosen by a criterion.

    A subclass's `__init__` must store the five arguments below, and its `_recipe` calls
    `_recipe_for`.
    """

    lam: float | str
    grid: LambdaGrid
    folds: Folds
    standardize: bool
    penalty_factor: PenaltyFactorArgument = None  # an estimator in an old store lacks it

    @property
    def _needs_row_order(self) -> bool:
        return self._uses_cv

    @property
    def _uses_cv(self) -> bool:
        return isinstance(self.lam, str) and is_cross_validation(self.lam.upper())

    def _recipe_for(
        self, solver: Solver, name: str, second_penalty: float, **keys: UserValue
    ) -> Recipe:
        """Validate the arguments and `keys`, and return the recipe of the estimator `name`.

        `second_penalty` is the strength of the fixed penalty: l2, or l1 for ridge.
        """
        keys["penalty_factor"] = self._factors_by_name()
        keys["standardize"] = self.standardize
        if isinstance(self.lam, str):
            keys["criteria"] = self.lam.upper()
            if self.grid is not None:
                keys["grid"] = self.grid
        else:
            keys["lam"] = self.lam
        splits: tuple[Split, ...] = ()
        if not self._has_own_splits:
            keys["folds"] = self.folds
        elif self._uses_cv:
            splits = self._own_splits()
            keys["folds"] = len(splits)

        definition = self._validated_definition(name, keys)
        assert isinstance(definition, PenalisedDefinition)
        warning = self._data.weights_warning("the criteria")
        if warning and definition.lam is None and not definition.cv_positions:
            warn(warning, TuningWarning)
        return replace(definition.recipe(solver, horizon=1), other=second_penalty, splits=splits)

    def _factors_by_name(self) -> PenaltyFactorArgument:
        """Return `penalty_factor`, with any column positions among its keys replaced by names."""
        factors = self.penalty_factor
        if not isinstance(factors, Mapping | pd.Series):
            return factors
        names: dict[Hashable, str] = dict(enumerate(self._data.names))
        return {names.get(key, str(key)): factor for key, factor in factors.items()}

    @property
    def _has_own_splits(self) -> bool:
        """Whether `folds` is a splitter or a list of splits, and not a number."""
        is_splitter = hasattr(self.folds, "split") or isinstance(self.folds, Iterable)
        return is_splitter and not isinstance(self.folds, str | type)

    def _own_splits(self) -> tuple[Split, ...]:
        """Return the splits that `folds` gives, as indices into the training rows."""
        if isinstance(self.folds, Iterable):
            return self._data.splits(self.folds)
        splitter = cast(BaseCrossValidator, self.folds)
        try:
            splits = list(splitter.split(np.zeros((self._data.given, 1))))
        except (TypeError, ValueError) as error:
            remedy = "If it needs y or groups, give folds=list(splitter.split(X, y, groups))"
            raise ValueError(f"folds: {str(error).rstrip('.')}. {remedy}") from None
        return self._data.splits(splits)

    def path(self, tau: float | None = None) -> pd.DataFrame:
        """Return the intercept and slopes at each λ.

        There is a row for each constant segment of the exact path or, where λ is searched on a
        grid, for each grid point.

        Parameters
        ----------
        tau : float, optional
            One of the fitted quantiles, if there are several.

        Returns
        -------
        DataFrame of shape (number of λ, 1 + p)
        """
        fits = tuning.path(self._solver_at(tau), self._fitted_recipe)
        index = pd.Index(fits.lam, name="lambda")
        return pd.DataFrame(fits.coef, index, ["intercept", *self._data.names])

    def tuning_curve(self, tau: float | None = None) -> pd.DataFrame:
        """Return the value of the criterion or of the cross-validation at each λ.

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
            The axes to draw on. By default a new figure is made.
        """
        slopes = self.path(tau).iloc[:, 1:]
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        lines = ax.plot(slopes.index, slopes.to_numpy())
        ax.axvline(np.ravel(self.lam_)[self._tau_position(tau)], color="grey", linestyle=":")
        ax.set(xscale="log", xlabel="λ", ylabel="coefficient")
        if len(lines) <= 20:
            names = [name.replace("$", r"\$") for name in slopes.columns]
            ax.legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return ax

    def _solver_at(self, tau: float | None) -> Solver:
        """Return a solver for the training data at one of the fitted quantiles."""
        check_is_fitted(self, "coef_")
        in_order = is_cross_validation(self._fitted_recipe.criteria[0])
        return self._data.solver(self._taus[[self._tau_position(tau)]], in_order)

    def _tau_position(self, tau: float | None) -> int:
        """Return the position of `tau` among the fitted quantiles."""
        if tau is None and len(self._taus) == 1:
            return 0
        distances = np.abs(self._taus - (float(tau) if isinstance(tau, Real) else np.inf))
        if not distances.min() < 1e-7:  # allows for rounding, as in 0.1 + 0.2
            shown = ", ".join(f"{fitted:g}" for fitted in self._taus)
            raise ValueError(f"give tau, one of the fitted quantiles {shown}")
        return int(distances.argmin())
