"""The table of an estimator's coefficients, with standard errors, tests and intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from mcsim.quantile.kernels.records import Floats


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """Coefficients with their standard errors, as `summary` and `bootstrap` return them.

    With a list of quantiles, each frame's index has the level "tau" first.

    Attributes
    ----------
    table : DataFrame
        A row for each term, with `coef`, `std_err`, `z`, `p_value`, and the confidence interval's
        `lower` and `upper` ends.
    note : str
        How the standard errors were computed, and what that method assumes.
    covariance : DataFrame
        The covariance matrix of the terms, with NaN for a term that has no standard error.
    draws : DataFrame or None
        From `bootstrap`: a row of coefficients for each resample.

    Examples
    --------
    >>> import numpy as np
    >>> from mcsim.estimators import QR
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 2))
    >>> summary = QR().fit(X, X[:, 0] + rng.normal(size=500)).summary()
    >>> contrast = np.array([0, 1, -1])  # the difference of the two slopes
    >>> print(np.sqrt(contrast @ summary.covariance @ contrast).round(2))
    0.08
    """

    table: pd.DataFrame
    note: str
    covariance: pd.DataFrame
    draws: pd.DataFrame | None = None

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.4g}".format)
        return f"{table}\n\n{self.note}"


def build_summary(
    coef: pd.Series, covariance: Floats, level: float, df: float, note: str, draws: Floats | None
) -> Summary:
    """Return the summary of one quantile's coefficients.

    Tests and intervals use the t distribution with `df` degrees of freedom, which may be infinite.
    """
    errors = np.sqrt(np.diag(covariance))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = coef / errors
    half_width = stats.t.ppf((1 + level) / 2, df) * errors
    columns = {"coef": coef, "std_err": errors, "z": z, "p_value": 2 * stats.t.sf(np.abs(z), df)}
    table = pd.DataFrame(columns | {"lower": coef - half_width, "upper": coef + half_width})
    resampled = None if draws is None else pd.DataFrame(draws, columns=coef.index)
    return Summary(table, note, pd.DataFrame(covariance, coef.index, coef.index), resampled)


def stack_summaries(taus: Floats, summaries: list[Summary]) -> Summary:
    """Combine the summaries of several quantiles into one, indexed by "tau" first."""

    def stacked(field: str) -> pd.DataFrame:
        return pd.concat([getattr(one, field) for one in summaries], keys=taus, names=["tau"])

    draws = None if summaries[0].draws is None else stacked("draws")
    return Summary(stacked("table"), summaries[0].note, stacked("covariance"), draws)
