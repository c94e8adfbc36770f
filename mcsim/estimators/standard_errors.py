"""The methods that give an estimator's standard errors."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from mcsim.estimators.rows import Rows
from mcsim.estimators.summary import Summary, by_quantile, summary_of
from mcsim.quantile import resampling
from mcsim.quantile.cautions import InferenceWarning, warn
from mcsim.quantile.inference import Regression, without
from mcsim.quantile.kernels.records import Floats, Integers
from mcsim.quantile.recipe import Recipe

# With fewer clusters or blocks than this, a bootstrap's standard errors are themselves noisy.
FEW_GROUPS = 10

_ROOTS = "They do not hold for unit-root predictors that are not cointegrated."
_SELECTED = (
    "They are those of an unpenalised fit, and take the selected predictors as given.\n"
    "Tests and intervals use the shrunk coefficients, and allow for neither selection nor bias."
)

# The covariance, and the bootstrap's draws if there are any.
Method = Callable[[Regression], tuple[Floats, Floats | None]]


class StandardErrors:
    coef_: Floats
    intercept_: Floats | float
    _taus: Floats
    _data: Rows
    _fitted_recipe: Recipe

    def summary(self, density: str = "nid", *, level: float = 0.95) -> Summary:
        """The coefficients with sandwich standard errors, for independent rows.

        They equal those of quantreg's `summary.rq`. Where the density at the quantile cannot be
        estimated they are NaN, and an `InferenceWarning` says why. A penalised estimator lists
        the predictors that it selected, with the errors of an unpenalised fit on them.

        Parameters
        ----------
        density : {"nid", "ker"}, default "nid"
            A difference quotient of two nearby fits, or a kernel of the residuals.
        level : float, default 0.95
            Of the confidence intervals.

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
        return self._summarise(lambda each: (each.sandwich(density), None), name, level, np.inf)

    def bootstrap(
        self,
        draws: int = 999,
        *,
        clusters: ArrayLike | None = None,
        block: int | None = None,
        level: float = 0.95,
        random_state: int | np.random.Generator | None = 0,
    ) -> Summary:
        """The coefficients with bootstrap standard errors, which need no density.

        It resamples rows (the pairs bootstrap), whole clusters, or circular blocks of consecutive
        rows. A penalised estimator refits the predictors that it selected, without a penalty.

        Parameters
        ----------
        draws : int, default 999
        clusters : array of shape (n,), optional
            A label for each row that was given to `fit`. With G clusters, tests and intervals are
            from the t law with G − 1 degrees of freedom.
        block : int, optional
            The blocks' length, for time series. About n^⅓ is usual, and more if they persist.
        level : float, default 0.95
            Of the confidence intervals.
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
            found = resampling.refits(regression, resample, draws, seed)
            return resampling.covariance_of(regression, found), found

        return self._summarise(method, f"from {draws} resamples of {name}", level, df, draws)

    def _resampler(
        self, clusters: ArrayLike | None, block: int | None
    ) -> tuple[resampling.Resampler, str, float]:
        """With what it resamples, and the degrees of freedom."""
        data, n = self._data, len(self._data.y)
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
        self, method: Method, name: str, level: float, df: float, draws: int = 0
    ) -> Summary:
        if not (isinstance(level, float | np.floating) and 0 < level < 1):
            raise ValueError(f"level must lie strictly between 0 and 1, as 0.95, not {level!r}")
        if doubt := self._data.doubt("the standard errors"):
            warn(doubt, InferenceWarning)
        is_penalised = self._fitted_recipe.penalty != "qr"
        note = f"The standard errors are {name}.\n{_ROOTS}"
        note = f"{note}\n{_SELECTED}" if is_penalised else note
        every, each = np.column_stack([np.ravel(self.intercept_), np.atleast_2d(self.coef_)]), []
        first = 0 if self._data.has_intercept else 1
        for tau, coef in zip(self._taus, every, strict=True):
            is_free = np.equal(self._fitted_recipe.factors, 0) | (not is_penalised)
            chosen = np.flatnonzero((coef[1:] != 0) | is_free)
            covariance, found = self._covariance(method, tau, chosen, draws)
            names = ["intercept", *(self._data.names[j] for j in chosen)][first:]
            values = pd.Series(coef[[0, *chosen + 1]][first:], pd.Index(names, name="term"))
            each.append(summary_of(values, covariance, level, df, note, found))
        return by_quantile(self._taus, each) if self.coef_.ndim == 2 else each[0]

    def _covariance(
        self, method: Method, tau: float, chosen: Integers, draws: int
    ) -> tuple[Floats, Floats | None]:
        def regression_on(columns: Integers) -> Regression:
            return Regression(self._data.solver(np.array([tau]), draws > 0, columns))

        whole = regression_on(chosen)
        size, redundant = len(whole.terms), whole.solver.redundant
        covariance = np.full((size, size), np.nan)
        found = np.full((draws, size), np.nan) if draws else None
        kept = np.delete(np.arange(size), np.array(redundant, int) + self._data.has_intercept)
        is_cut = bool(redundant) and not whole.solver.is_wide
        regression = regression_on(np.delete(chosen, redundant)) if is_cut else whole
        if not regression.terms:
            return covariance, found
        if obstacle := regression.obstacle():
            whole.give_up(np.ones(size, bool), obstacle)
            return covariance, found
        covariance[np.ix_(kept, kept)], resampled = method(regression)
        if found is not None:
            found[:, kept] = resampled
        if redundant:
            # QR leaves such a column at 0, but a penalty may share a slope among all of its kin.
            is_plain = self._fitted_recipe.penalty == "qr"
            lacking = ~np.isin(range(size), kept) if is_plain else whole.undetermined(whole.weight)
            whole.give_up(lacking, "some columns are combinations of others. Drop one of them")
            covariance = without(covariance, lacking)
        return covariance, found


def _check_whole(value: object, name: str, least: int, most: float) -> None:
    if isinstance(value, bool) or not (
        isinstance(value, int | np.integer) and least <= value <= most
    ):
        limits = f"from {least} to {most}" if most < np.inf else f"of {least} or more"
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}")


def _cluster_codes(clusters: ArrayLike, data: Rows) -> Integers:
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
