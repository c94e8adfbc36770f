"""The public function `fit`: one quantile regression with given penalties, and its result.

`fit` checks the user's input and makes one call to `Solver`. It does not need scikit-learn.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mcsim.quantile.checks import (
    check_data,
    check_flag,
    check_l1,
    check_strength,
    check_tau,
    densified,
    on_rows,
    unmasked_rows,
)
from mcsim.quantile.kernels.records import Floats
from mcsim.quantile.solver import Solver


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted quantile regression, as `fit` returns it.

    Attributes
    ----------
    intercept : float
        The intercept μ.
    coef : ndarray of shape (p,)
        The slopes β. A slope that the penalty removes is exactly 0.
    objective : float
        The summed check loss plus the penalties.
    gap : float
        The relative duality gap: no fit has an objective below objective·(1 − gap).

    Examples
    --------
    >>> from mcsim.quantile import fit
    >>> result = fit([0, 1, 2, 3, 4], [1, 3, 5, 7, 19], 0.5)
    >>> round(result.intercept, 6), result.coef.round(6), round(result.objective, 6)
    (1.0, array([2.]), 5.0)
    """

    intercept: float
    coef: Floats
    objective: float
    gap: float


def fit(
    X: ArrayLike,
    y: ArrayLike,
    tau: float,
    *,
    l1: ArrayLike = 0.0,
    l2: float = 0.0,
    fit_intercept: bool = True,
) -> Fit:
    """Minimise Σt ρτ(y(t) − μ − X(t)'β) + Σj l1(j)·|β(j)| + l2·Σj β(j)².

    ρτ(u) = u·(τ − 1{u < 0}), and the penalties apply to β in the units of the data.

    Parameters
    ----------
    X : array or sparse matrix of shape (n, p)
        The predictors, without a column for μ. A sparse matrix is made dense, up to 50 million
        entries.
    y : array of shape (n,)
        The response. A row that is masked in X or y is left out.
    tau : float
        The quantile, strictly between 0 and 1.
    l1 : float or array of shape (p,), default 0
        The lasso penalty: one for all predictors, or one for each. `inf` drops a predictor.
    l2 : float, default 0
        The ridge penalty.
    fit_intercept : bool, default True
        If false, μ is 0.

    Returns
    -------
    Fit
        The coefficients, objective and gap. A gap above 1e-8 comes with an `InexactFitWarning`.

    Examples
    --------
    >>> import numpy as np
    >>> from mcsim.quantile import fit
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3))
    >>> result = fit(X, 2 * X[:, 0] + rng.normal(size=500), 0.9, l1=[0, 20, np.inf])
    >>> result.coef.round(1), result.gap < 1e-8
    (array([2., 0., 0.]), True)
    """
    names = getattr(X, "columns", None)  # a DataFrame's, for warnings
    X = densified(X)
    rows = unmasked_rows(X, y)
    x, y = check_data(on_rows(X, rows), on_rows(y, rows))
    l1 = check_l1(l1, x.shape[1])
    l2 = check_strength(l2, "l2")
    taus = np.array([check_tau(tau)])
    has_intercept = check_flag(fit_intercept, "fit_intercept")

    solver = Solver(x, y, taus, names=names, has_intercept=has_intercept)
    if l2 or l1.any():
        # The solver multiplies one strength by a weight for each predictor, so `l1` is the weights.
        fits = solver.fit(solver.penalties(l1_weight=l1, l1=1.0, l2=l2))
    else:
        fits = solver.unpenalised
    # The solver's axes of row ranges, quantiles and penalties each have length 1 here.
    coef = fits.coef[0, 0, 0]
    return Fit(float(coef[0]), coef[1:], fits.objective.item(), fits.gap.item())
