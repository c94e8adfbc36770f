"""The warning classes of the solver and the estimators, and the functions that issue them.

A fit's *duality gap* bounds how far its objective is above the optimum, relative to the objective.

Do not move or rename these classes: users' pickles refer to them by module and name.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from mcsim.quantile.kernels.records import Floats

# The relative duality gap up to which a fit counts as exact. Changing it affects fits as well as
# warnings, because `large/vertices.py` uses it to accept or reject a fit.
EXACT_GAP = 1e-8

# The folder of the mcsim package.
_PACKAGE_FOLDER = str(Path(__file__).parents[1])


class InexactFitWarning(RuntimeWarning):
    """A fit could not be proved optimal to a relative gap of 1e-8.

    The fit is still returned, and its gap says how far from the optimum it may be.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from mcsim.quantile import InexactFitWarning, fit
    >>> X, noise = np.split(np.random.default_rng(0).normal(size=(200, 2)), 2, axis=1)
    >>> with warnings.catch_warnings(action="ignore", category=InexactFitWarning):
    ...     result = fit(X, 1e12 * X + noise, 0.5)  # the noise has four digits left
    >>> result.gap > 1e-8
    True
    """


class RedundantColumnsWarning(UserWarning):
    """Some predictors are combinations of the others, so the coefficients are not unique.

    The fit is optimal, and the columns that the message names have a coefficient of 0.

    Examples
    --------
    >>> import warnings
    >>> from mcsim.quantile import RedundantColumnsWarning, fit
    >>> with warnings.catch_warnings(action="ignore", category=RedundantColumnsWarning):
    ...     fit([[1, 2], [2, 4], [3, 6]], [1, 2, 3], 0.5).coef.round(6)
    array([1., 0.])
    """


class TuningWarning(UserWarning):
    """λ was chosen in a way that is known to do badly on such data. The message gives the remedy.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from mcsim.estimators import RidgeQR
    >>> X = np.random.default_rng(0).normal(size=(40, 20))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = RidgeQR().fit(X, X.sum(axis=1))
    >>> caught[0].category.__name__, str(caught[0].message)[-14:]
    ('TuningWarning', 'Choose λ by CV')
    """


class InferenceWarning(UserWarning):
    """Standard errors are NaN or cannot be trusted. The message says which, and why.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from mcsim.estimators import QR
    >>> from mcsim.quantile import InferenceWarning
    >>> data = np.random.default_rng(0).normal(size=(100, 3))
    >>> with warnings.catch_warnings(action="ignore", category=InferenceWarning):
    ...     QR(0.01).fit(data[:, 1:], data[:, 0]).summary().table["std_err"].tolist()
    [nan, nan, nan]
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the line of the user's code that called into mcsim."""
    stack_level = 1
    frame = sys._getframe()
    # Count the frames up to the first one outside the package.
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER + os.sep):
        stack_level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=stack_level)


def warn_if_inexact(gaps: Floats) -> None:
    """Issue an `InexactFitWarning` if any duality gap is above `EXACT_GAP`, or is NaN."""
    worst = gaps.max()
    if not worst <= EXACT_GAP:  # unlike `worst > EXACT_GAP`, this is true for NaN
        message = (
            f"a fit is not proved optimal: its duality gap is {worst:.1e}, above {EXACT_GAP:.0e}. "
            "Look for predictors that are almost collinear or of extreme size. If the residuals "
            "are tiny beside y, subtract the dominant part of the fit from y"
        )
        warn(message, InexactFitWarning)


def warn_of_redundancy(columns: Sequence[int], names: Sequence[str] | None) -> None:
    """Issue a `RedundantColumnsWarning` about `columns`, unless there are none.

    `names` has the name of every predictor. If it is None, the message gives column numbers.
    """
    if len(columns):
        shown = [str(j) if names is None else repr(names[j]) for j in columns[:10]]
        more = f" and {len(columns) - 10} more" if len(columns) > 10 else ""
        message = (
            f"redundant columns of X: {', '.join(shown)}{more}. Each is a combination of the "
            "intercept and other columns, so the fit is optimal but its coefficients are not unique"
        )
        warn(message, RedundantColumnsWarning)
