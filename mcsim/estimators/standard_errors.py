"""The base of the scikit-learn classes that offer standard errors, by sandwich or bootstrap."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from mcsim.estimators.base import QuantileEstimator
from mcsim.estimators.definition import FitResult, fit_recipe
from mcsim.estimators.rows import Rows
from mcsim.estimators.summary import Summary, build_summary, stack_summaries
from mcsim.quantile import resampling
from mcsim.quantile.cautions import InferenceWarning, warn
from mcsim.quantile.inference import Regression, with_nan_at
from mcsim.quantile.kernels.records import Floats, Integers
from mcsim.quantile.recipe import Recipe
from mcsim.quantile.solver import Solver

# With fewer clusters or blocks than this, a bootstrap's standard errors are themselves noisy.
FEW_GROUPS = 10

# Parts of the note under a summary's table.
_UNIT_ROOT_NOTE = "They do not hold for unit-root predictors that are not cointegrated."
_SELECTION_NOTE = (
    "They are those of an unpenalised fit, and take the selected predictors as given.\n"
    "Tests and intervals use the shrunk coefficients, and allow for neither selection nor bias."
)

# Returns the covariance of a regression's coefficients, and the bootstrap's draws if it has any.
CovarianceMethod = Callable[[Regression], tuple[Floats, Floats | None]]


class RecipeEstimator(QuantileEstimator):
    """An estimator that the solver fits directly from a `Recipe`, and that has standard errors.

    A subclass must provide `_recipe`.
    """

    def _recipe(self, solver: Solver) -> Recipe:
        """Validate the estimator's arguments, and return them as the solver's settings."""
        raise NotImplementedError

    def _solve(self, solver: Solver) -> FitResult:
        self._fitted_recipe = self._recipe(solver)
        return fit_recipe(solver, self._fitted_recipe)

    def summary(self, density: str = "nid", *, level: float = 0.95) -> Summary:
        """Return the coefficients with sandwich standard errors, for independent rows.

        The errors equal those of quantreg's `summary.rq`. Where the density at the quantile cannot
        be estimated they are NaN, and an `InferenceWarning` says why. A penalised estimator lists
        the predictors that it selected, with the errors of an unpenalised fit on them.

        Parameters
        ----------
        density : {"nid", "ker"}, default "nid"
            How the density is estimated: by the difference quotient of fits at two nearby
            quantiles, or by a kernel estimate from the residuals.
        level : float, default 0.95
            The confidence level of the intervals.

        Returns
        -------
        Summary
            With the DataFrames `table` and `covariance`.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from mcsim.estimators import QR
        >>> data = sm.datasets.engel.load_pandas().data
        >>> model = QR().fit(data[["income"]], data["foodexp"])
        >>> model.summary().table.reset_index().round(3)
                term    coef  std_err       z  p_value   lower    upper
        0  intercept  81.482   19.251   4.233      0.0  43.752  119.213
        1     income   0.560    0.028  19.810      0.0   0.505    0.616
        """
        check_is_fitted(self, "coef_")
        if density not in ("nid", "ker"):
            raise ValueError(f'density must be "nid" or "ker", not {density!r}. Or use bootstrap()')
        name = f'a sandwich estimate ("{density}") for independent rows'

        def method(regression: Regression) -> tuple[Floats, None]:
            return regression.sandwich(density), None

        return self._summarise(method, name, level, np.inf)

    def bootstrap(
        self,
        draws: int = 999,
        *,
        clusters: ArrayLike | None = None,
        block: int | None = None,
        level: float = 0.95,
        random_state: int | np.random.Generator | None = 0,
    ) -> Summary:
        """Return the coefficients with bootstrap standard errors, which need no density.

        It resamples rows (the pairs bootstrap), whole clusters, or circular blocks of consecutive
        rows. A penalised estimator refits the predictors that it selected, without a penalty.

        Parameters
        ----------
        draws : int, default 999
            The number of resamples.
        clusters : array of shape (n,), optional
            A label for each row that was given to `fit`. With G clusters, tests and intervals are
            from the t distribution with G − 1 degrees of freedom.
        block : int, optional
            The blocks' length, for time series. About n^⅓ is usual, or more for persistent series.
        level : float, default 0.95
            The confidence level of the intervals.
        random_state : int, Generator or None, default 0
            All quantiles see the same resamples, so their draws can be compared.

        Returns
        -------
        Summary
            With the DataFrames `table`, `covariance` and `draws`.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from mcsim.estimators import QR
        >>> data = sm.datasets.engel.load_pandas().data
        >>> model = QR([0.25, 0.75]).fit(data[["income"]], data["foodexp"])
        >>> slopes = model.bootstrap(200).draws["income"]
        >>> print((slopes[0.75] - slopes[0.25]).quantile([0.025, 0.975]).round(1).tolist())
        [0.1, 0.3]
        """
        check_is_fitted(self, "coef_")
        _check_whole(draws, "draws", 2, np.inf)
        resample, name, df = self._resampler(clusters, block)
        seed = int(np.random.default_rng(random_state).integers(2**63))

        def method(regression: Regression) -> tuple[Floats, Floats]:
            refits = resampling.refits(regression, resample, draws, seed)
            return resampling.covariance_of(regression, refits), refits

        return self._summarise(method, f"from {draws} resamples of {name}", level, df, draws)

    def _resampler(
        self, clusters: ArrayLike | None, block: int | None
    ) -> tuple[resampling.Resampler, str, float]:
        """Return the bootstrap's resampler, its description, and the tests' degrees of freedom."""
        data = self._data
        n = len(data.y)
        if clusters is not None and block is not None:
            raise ValueError("give clusters or block, not both")
        if clusters is not None:
            codes = _cluster_codes(clusters, data)
            count = int(codes.max()) + 1
            _warn_if_few(count, "clusters", "Use smaller clusters if the design allows it")
            name = f"{count} clusters, with p-values and intervals from t({count - 1})"
            return resampling.clusters(codes), name, count - 1
        if block is not None:
            _check_whole(block, "block", 1, n // 2)
            _warn_if_few(n // block, "blocks", "Use shorter blocks")
            return resampling.blocks(n, block), f"blocks of {block} consecutive rows", np.inf
        counts = np.ones(n) if data.weight_type == "relative" else data.weight
        return resampling.pairs(counts), "independent rows", np.inf

    def _summarise(
        self, method: CovarianceMethod, description: str, level: float, df: float, draws: int = 0
    ) -> Summary:
        """Build the summary of every quantile, with covariances from `method`."""
        if not (isinstance(level, float | np.floating) and 0 < level < 1):
            raise ValueError(f"level must lie strictly between 0 and 1, as 0.95, not {level!r}")
        if warning := self._data.weights_warning("the standard errors"):
            warn(warning, InferenceWarning)
        is_penalised = self._fitted_recipe.penalty != "qr"
        note = f"The standard errors are {description}.\n{_UNIT_ROOT_NOTE}"
        if is_penalised:
            note = f"{note}\n{_SELECTION_NOTE}"

        coefs = np.column_stack([np.ravel(self.intercept_), np.atleast_2d(self.coef_)])
        first_term = 0 if self._data.has_intercept else 1
        # A predictor without a penalty is in the model even if its slope happens to be 0.
        is_unpenalised = np.equal(self._fitted_recipe.factors, 0) | (not is_penalised)
        summaries = []
        for tau, coef in zip(self._taus, coefs, strict=True):
            selected = np.flatnonzero((coef[1:] != 0) | is_unpenalised)
            covariance, resampled = self._covariance(method, tau, selected, draws)
            names = ["intercept", *(self._data.names[j] for j in selected)][first_term:]
            values = pd.Series(coef[[0, *selected + 1]][first_term:], pd.Index(names, name="term"))
            summaries.append(build_summary(values, covariance, level, df, note, resampled))
        return stack_summaries(self._taus, summaries) if self.coef_.ndim == 2 else summaries[0]

    def _covariance(
        self, method: CovarianceMethod, tau: float, selected: Integers, draws: int
    ) -> tuple[Floats, Floats | None]:
        """Apply `method` to an unpenalised fit on the `selected` columns.

        Columns that are combinations of others are left out of that fit. A term without a
        standard error gets NaN, with a warning that says why.
        """

        def regression_on(columns: Integers) -> Regression:
            return Regression(self._data.solver(np.array([tau]), draws > 0, columns))

        full = regression_on(selected)
        size = len(full.terms)
        redundant = full.solver.redundant
        covariance = np.full((size, size), np.nan)
        all_draws = np.full((draws, size), np.nan) if draws else None
        kept = np.delete(np.arange(size), np.array(redundant, int) + self._data.has_intercept)
        drops_columns = bool(redundant) and not full.solver.is_wide
        regression = regression_on(np.delete(selected, redundant)) if drops_columns else full
        if not regression.terms:
            return covariance, all_draws
        if obstacle := regression.obstacle():
            full.warn_of_missing(np.ones(size, bool), obstacle)
            return covariance, all_draws

        covariance[np.ix_(kept, kept)], kept_draws = method(regression)
        if all_draws is not None:
            all_draws[:, kept] = kept_draws
        if redundant:
            # QR leaves a redundant column's slope at 0, so only that column lacks a standard
            # error. A penalty may spread one slope over all collinear columns, so they all do.
            if self._fitted_recipe.penalty == "qr":
                lacking = ~np.isin(range(size), kept)
            else:
                lacking = full.undetermined(full.weight)
            full.warn_of_missing(
                lacking, "some columns are combinations of others. Drop one of them"
            )
            covariance = with_nan_at(covariance, lacking)
        return covariance, all_draws


def _check_whole(value: int, name: str, least: int, most: float) -> None:
    if isinstance(value, bool) or not (
        isinstance(value, int | np.integer) and least <= value <= most
    ):
        limits = f"from {least} to {most}" if most < np.inf else f"of {least} or more"
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}")


def _cluster_codes(clusters: ArrayLike, data: Rows) -> Integers:
    """Number the clusters from 0, and return the number of each training row's cluster."""
    labels = np.asarray(clusters, object)
    if labels.shape != (data.given,):
        raise ValueError(
            f"clusters has shape {labels.shape}. Give one label for each of the {data.given} rows"
        )
    codes = pd.factorize(labels[data.places])[0]
    if codes.min() < 0:
        raise ValueError(
            f"clusters[{data.places[codes.argmin()]}] is missing. Give each row a label"
        )
    if codes.max() == 0:
        raise ValueError("clusters has one label only. A bootstrap needs many clusters")
    return codes


def _warn_if_few(count: int, groups: str, remedy: str) -> None:
    if count < FEW_GROUPS:
        message = f"with only {count} {groups} the standard errors are rough, and often too small"
        warn(f"{message}. {remedy}", InferenceWarning)
