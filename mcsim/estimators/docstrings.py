"""The paragraphs that the estimators' docstrings share, each written once.

In the docstring of a class with the decorator `documented`, a line such as `{tau}` is replaced by
the paragraph of that name.
"""

import re
import textwrap
from typing import TypeVar

T = TypeVar("T", bound=type)

_PARAGRAPHS = {
    "tau": """
tau : float or list of float, default 0.5
    The quantiles, strictly between 0 and 1. The check loss is ρτ(u) = u·(τ − 1{u < 0}).
""",
    "lam": """
lam : float or {"BIC", "GIC", "AIC", "SIC", "CV", "CV1SE"}, default "BIC"
    λ, or how to choose it. A criterion is log(mean loss) + Γ·size, where Γ is log(n)/n for BIC,
    log(p)·log(log n)/n for GIC, 2/n for AIC, and log(n)/2n for SIC, the BIC of quantreg and rqPen.
    CV1SE takes the largest λ whose validation loss is within a standard error of the smallest.
""",
    "tuning": """
penalty_factor : array of shape (p,) or dict by name or position, optional
    It multiplies each predictor's penalty, and 0 leaves one unpenalised. By default all are 1.
grid : int or array of λ, optional
    The number of values of λ to try, or the values. By default the search follows the exact path
    if the penalty has one, and tries 100 values otherwise.
folds : int, splitter or list of (train, test), default 5
    The folds of the cross-validation. With a number, the rows are taken as a time series: each
    fold is a run of consecutive rows, and is predicted from all rows before it. For independent
    rows, give a scikit-learn splitter such as KFold(10).
standardize : bool, default False
    Penalise the slopes of standardised predictors. The results stay in your units.
""",
    "common": """
fit_intercept : bool, default True
    If false, the intercept μ is 0.
weight_type : {"counts", "relative"}, optional
    Whether a sample weight of 2 is two observations, or only the weights' ratios matter, as in a
    survey. By default they are counts, with a warning if they do not look like counts.
rearrange : bool, default False
    Sort each row of predictions, so that the quantiles never cross.
""",
    "attributes": """
coef_ : ndarray of shape (p,), or (quantiles, p) if `tau` is a list
intercept_ : float, or ndarray of shape (quantiles,) like those below
objective_ : float
    The summed loss plus any penalty.
gap_ : float
    The relative duality gap. Above 1e-8 there is an `InexactFitWarning`.
n_features_in_ : int
feature_names_in_ : ndarray of shape (p,)
    The names of the columns, if X has names.
""",
    "lam_": """
lam_ : float, or ndarray of shape (quantiles,)
    The λ of the fit.
""",
    "data": """
>>> import numpy as np
>>> rng = np.random.default_rng(0)
>>> X = rng.normal(size=(500, 4))
>>> y = 1 + 2 * X[:, 0] - X[:, 1] + rng.normal(size=500)
""",
}


def documented(estimator: T) -> T:
    """Replace each line `{name}` in a class's docstring with the shared paragraph of that name."""
    lines = []
    for line in (estimator.__doc__ or "").splitlines():
        placeholder = re.fullmatch(r"(\s*)\{(\w+)\}", line)
        if placeholder:
            indent, name = placeholder.groups()
            lines.append(textwrap.indent(_PARAGRAPHS[name].strip(), indent))
        else:
            lines.append(line)
    estimator.__doc__ = "\n".join(lines)
    return estimator
