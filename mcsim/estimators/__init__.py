"""Quantile regression as scikit-learn estimators."""

# Each estimator is defined once, without scikit-learn, so that simulations need not import it:
#
#   registry         the list of estimators, one line each
#   definition       the base class of a definition: the estimator's keys, and how it is fitted
#   definitions/     one file for each estimator
#
# The scikit-learn classes wrap those definitions:
#
#   base             fit, predict and score. `rows` holds the training data
#   generated        the class that any definition gets without further code
#   models           written-out classes for the six estimators that the solver fits directly.
#                    `penalised` adds their λ path, and `standard_errors` their `summary`

import importlib
from typing import TYPE_CHECKING, Any

from mcsim.estimators.registry import ESTIMATORS

# Type checkers see the classes of `models`. A generated class is `Any` to them.
if TYPE_CHECKING:
    from mcsim.estimators.models import ALQR as ALQR
    from mcsim.estimators.models import MCPQR as MCPQR
    from mcsim.estimators.models import QR as QR
    from mcsim.estimators.models import SCADQR as SCADQR
    from mcsim.estimators.models import LassoQR as LassoQR
    from mcsim.estimators.models import RidgeQR as RidgeQR
else:
    __all__ = sorted(entry.class_name for entry in ESTIMATORS.values())


def __getattr__(class_name: str) -> Any:
    """Return the scikit-learn class of that name, and import scikit-learn only now."""
    for name, entry in ESTIMATORS.items():
        if entry.class_name == class_name:
            from mcsim.estimators.generated import generated_class

            models = importlib.import_module(f"{__name__}.models")
            return getattr(models, class_name, None) or generated_class(name)
    raise AttributeError(f"module {__name__!r} has no attribute {class_name!r}")


def __dir__() -> list[str]:
    return sorted(entry.class_name for entry in ESTIMATORS.values())
