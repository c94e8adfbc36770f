"""Exact quantile regression with lasso, adaptive lasso, ridge, SCAD and MCP penalties.

The public names are the function `fit`, the `Fit` that it returns, and the warnings.
`mcsim.estimators` offers the same solver as scikit-learn estimators, which can also choose λ.
"""

# To read the code, start with `recipe` (what is to be fitted), `tuning` (how λ is chosen) and
# `solver` (the fits themselves). `solver` passes its work to `kernels` (the functions that numba
# compiles) or, if there are many predictors, to `large`. Standard errors are in `inference` and
# `resampling`.

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mcsim.quantile.cautions import (
        InexactFitWarning,
        InferenceWarning,
        RedundantColumnsWarning,
        TuningWarning,
    )
    from mcsim.quantile.single import Fit, fit

__all__ = [
    "Fit",
    "InexactFitWarning",
    "InferenceWarning",
    "RedundantColumnsWarning",
    "TuningWarning",
    "fit",
]


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that checking a user's settings need not load numba."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "cautions" if name.endswith("Warning") else "single"
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return __all__
