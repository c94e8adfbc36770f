"""The scikit-learn classes of the six estimators that the solver fits directly.

Each class only holds its arguments and its documentation, and turns the arguments into the solver's
settings, a `Recipe`. Users' pickles name this module, so the classes stay here. A new estimator
needs no class of this kind: `generated` builds one from its definition.
"""

from mcsim.estimators.base import Taus
from mcsim.estimators.docstrings import documented
from mcsim.estimators.penalised import Folds, LambdaGrid, PenalisedEstimator, PenaltyFactorArgument
from mcsim.estimators.standard_errors import RecipeEstimator
from mcsim.quantile.cautions import warn
from mcsim.quantile.checks import check_strength
from mcsim.quantile.recipe import Recipe
from mcsim.quantile.solver import Solver


@documented
class QR(RecipeEstimator):
    """Quantile regression: it minimises Σt ρτ(y(t) − μ − X(t)'β).

    Parameters
    ----------
    {tau}
    {common}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    {data}
    >>> from mcsim.estimators import QR
    >>> model = QR([0.1, 0.9]).fit(X, y)
    >>> model.intercept_.round(1), model.coef_.shape, model.predict(X).shape
    (array([-0.2,  2.4]), (2, 4), (500, 2))
    """

    def __init__(
        self,
        tau: Taus = 0.5,
        *,
        fit_intercept: bool = True,
        weight_type: str | None = None,
        rearrange: bool = False,
    ) -> None:
        self.tau = tau
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.rearrange = rearrange

    def _recipe(self, solver: Solver) -> Recipe:
        return Recipe("qr")


@documented
class LassoQR(PenalisedEstimator):
    """The lasso: it minimises Σt ρτ(y(t) − μ − X(t)'β) + λ·Σj |β(j)|.

    The loss is summed, so scikit-learn's alpha is λ/n, and quantreg's lambda is 2λ.

    Parameters
    ----------
    {tau}
    {lam}
    l2 : float, default 0
        The strength of an additional, fixed ridge penalty, l2·Σj β(j)².
    {tuning}
    {common}

    Attributes
    ----------
    {attributes}
    {lam_}

    Examples
    --------
    {data}
    >>> from mcsim.estimators import LassoQR
    >>> LassoQR(lam=30, penalty_factor=[0, 1, 1, 1]).fit(X, y).coef_.round(1)
    array([ 2.1, -1. ,  0. ,  0. ])
    """

    def __init__(
        self,
        tau: Taus = 0.5,
        lam: float | str = "BIC",
        *,
        l2: float = 0.0,
        penalty_factor: PenaltyFactorArgument = None,
        grid: LambdaGrid = None,
        folds: Folds = 5,
        standardize: bool = False,
        fit_intercept: bool = True,
        weight_type: str | None = None,
        rearrange: bool = False,
    ) -> None:
        self.tau = tau
        self.lam = lam
        self.l2 = l2
        self.penalty_factor = penalty_factor
        self.grid = grid
        self.folds = folds
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.rearrange = rearrange

    def _recipe(self, solver: Solver) -> Recipe:
        return self._recipe_for(solver, "lasso", check_strength(self.l2, "l2"))


@documented
class ALQR(PenalisedEstimator):
    """The adaptive lasso: it minimises Σt ρτ(y(t) − μ − X(t)'β) + λ·Σj |β(j)|/|b(j)|^γ.

    b is a pilot fit. Large slopes are hardly shrunk, and those with a pilot of 0 are dropped.

    Parameters
    ----------
    {tau}
    {lam}
    gamma : float, default 1
        The exponent γ.
    pilot : {"auto", "qr", "lasso", "ridge"}, default "auto"
        The estimator that gives b. The lasso and ridge are tuned by BIC. "auto" means QR, unless
        p ≥ n: then it means ridge, with a warning.
    l2 : float, default 0
        The strength of an additional, fixed ridge penalty, l2·Σj β(j)².
    {tuning}
    {common}

    Attributes
    ----------
    {attributes}
    {lam_}

    Examples
    --------
    {data}
    >>> from mcsim.estimators import ALQR
    >>> model = ALQR(tau=0.5, lam="BIC").fit(X, y)
    >>> model.coef_.round(1), list(model.summary().table.index)
    (array([ 2.1, -1.1,  0. ,  0. ]), ['intercept', 'x0', 'x1'])
    """

    def __init__(
        self,
        tau: Taus = 0.5,
        lam: float | str = "BIC",
        *,
        gamma: float = 1.0,
        pilot: str = "auto",
        l2: float = 0.0,
        penalty_factor: PenaltyFactorArgument = None,
        grid: LambdaGrid = None,
        folds: Folds = 5,
        standardize: bool = False,
        fit_intercept: bool = True,
        weight_type: str | None = None,
        rearrange: bool = False,
    ) -> None:
        self.tau = tau
        self.lam = lam
        self.gamma = gamma
        self.pilot = pilot
        self.l2 = l2
        self.penalty_factor = penalty_factor
        self.grid = grid
        self.folds = folds
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.rearrange = rearrange

    def _recipe(self, solver: Solver) -> Recipe:
        pilot = "qr" if self.pilot == "auto" else self.pilot
        if self.pilot == "auto" and solver.is_wide:
            pilot = "ridge"
            warn('too few rows for a QR pilot, so ridge is used. Set pilot to "ridge" or "lasso"')
        return self._recipe_for(
            solver, "alqr", check_strength(self.l2, "l2"), gamma=self.gamma, pilot=pilot
        )


@documented
class RidgeQR(PenalisedEstimator):
    """Ridge: it minimises Σt ρτ(y(t) − μ − X(t)'β) + λ·Σj β(j)².

    An information criterion takes the number of rows that the fit interpolates as the model's
    size. With many predictors these criteria choose too large a λ, so use CV.

    Parameters
    ----------
    {tau}
    {lam}
    l1 : float, default 0
        The strength of an additional, fixed lasso penalty, l1·Σj |β(j)|.
    {tuning}
    {common}

    Attributes
    ----------
    {attributes}
    {lam_}

    Examples
    --------
    {data}
    >>> from mcsim.estimators import RidgeQR
    >>> from sklearn.model_selection import KFold
    >>> RidgeQR(lam="CV", folds=KFold(5)).fit(X, y).coef_[:2].round(1)
    array([ 2.1, -1.1])
    """

    def __init__(
        self,
        tau: Taus = 0.5,
        lam: float | str = "BIC",
        *,
        l1: float = 0.0,
        penalty_factor: PenaltyFactorArgument = None,
        grid: LambdaGrid = None,
        folds: Folds = 5,
        standardize: bool = False,
        fit_intercept: bool = True,
        weight_type: str | None = None,
        rearrange: bool = False,
    ) -> None:
        self.tau = tau
        self.lam = lam
        self.l1 = l1
        self.penalty_factor = penalty_factor
        self.grid = grid
        self.folds = folds
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.rearrange = rearrange

    def _recipe(self, solver: Solver) -> Recipe:
        return self._recipe_for(solver, "ridge", check_strength(self.l1, "l1"))


@documented
class SCADQR(PenalisedEstimator):
    """SCAD (Fan and Li 2001): it minimises Σt ρτ(y(t) − μ − X(t)'β) + Σj P(|β(j)|).

    The slope of P is λ up to λ/n, and falls linearly to 0 at a·λ/n, so large slopes are not shrunk.

    The fit starts from the lasso, and solves weighted lassos exactly until their weights stop
    changing. That gives a stationary point, which need not be the global minimum. `gap_` is the
    duality gap of the last weighted lasso. Slopes are compared with λ/n, so the fit depends on the
    units of y as well as on those of X.

    Parameters
    ----------
    {tau}
    {lam}
    a : float, default 3.7
        Above 2. As it grows, the penalty becomes the lasso's.
    {tuning}
    {common}

    Attributes
    ----------
    {attributes}
    {lam_}

    Examples
    --------
    {data}
    >>> from mcsim.estimators import SCADQR
    >>> SCADQR().fit(X, y).coef_.round(1)
    array([ 2.1, -1.1,  0. ,  0. ])
    """

    def __init__(
        self,
        tau: Taus = 0.5,
        lam: float | str = "BIC",
        *,
        a: float = 3.7,
        penalty_factor: PenaltyFactorArgument = None,
        grid: LambdaGrid = None,
        folds: Folds = 5,
        standardize: bool = False,
        fit_intercept: bool = True,
        weight_type: str | None = None,
        rearrange: bool = False,
    ) -> None:
        self.tau = tau
        self.lam = lam
        self.a = a
        self.penalty_factor = penalty_factor
        self.grid = grid
        self.folds = folds
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.rearrange = rearrange

    def _recipe(self, solver: Solver) -> Recipe:
        return self._recipe_for(solver, "scad", 0.0, a=self.a)


@documented
class MCPQR(PenalisedEstimator):
    """MCP (Zhang 2010): it minimises Σt ρτ(y(t) − μ − X(t)'β) + Σj P(|β(j)|).

    The slope of P falls linearly from λ at 0 to 0 at a·λ/n, so large slopes are not shrunk.

    The fit starts from the lasso, and solves weighted lassos exactly until their weights stop
    changing. That gives a stationary point, which need not be the global minimum. `gap_` is the
    duality gap of the last weighted lasso. Slopes are compared with λ/n, so the fit depends on the
    units of y as well as on those of X.

    Parameters
    ----------
    {tau}
    {lam}
    a : float, default 3
        Above 1. As it grows, the penalty becomes the lasso's.
    {tuning}
    {common}

    Attributes
    ----------
    {attributes}
    {lam_}

    Examples
    --------
    {data}
    >>> from mcsim.estimators import MCPQR
    >>> MCPQR().fit(X, y).coef_.round(1)
    array([ 2.1, -1.1,  0. ,  0. ])
    """

    def __init__(
        self,
        tau: Taus = 0.5,
        lam: float | str = "BIC",
        *,
        a: float = 3.0,
        penalty_factor: PenaltyFactorArgument = None,
        grid: LambdaGrid = None,
        folds: Folds = 5,
        standardize: bool = False,
        fit_intercept: bool = True,
        weight_type: str | None = None,
        rearrange: bool = False,
    ) -> None:
        self.tau = tau
        self.lam = lam
        self.a = a
        self.penalty_factor = penalty_factor
        self.grid = grid
        self.folds = folds
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.rearrange = rearrange

    def _recipe(self, solver: Solver) -> Recipe:
        return self._recipe_for(solver, "mcp", 0.0, a=self.a)
