"""Building a scikit-learn class from an estimator's definition.

Every registered estimator without a class in `models` gets one from here. Its arguments are `tau`,
the definition's keys, and the three options that all estimators have. It can fit, predict and
score. It offers no standard errors, since those of plain quantile regression need not hold for it.

A spec has two keys for λ, `lambda` and `criteria`. The class has the one argument `lam`, which is a
number or the name of a criterion, as in the classes of `models`.
"""

import functools
import inspect
from inspect import Parameter
from typing import TYPE_CHECKING, ClassVar

from mcsim.common.types import Keys, UserValue
from mcsim.common.validation import to_lists
from mcsim.estimators.base import QuantileEstimator
from mcsim.estimators.definition import FitResult
from mcsim.estimators.definitions.penalised import PenalisedDefinition
from mcsim.estimators.docstrings import documented
from mcsim.estimators.registry import ESTIMATORS, definition_class

if TYPE_CHECKING:
    from mcsim.quantile.solver import Solver

_COMMON_OPTIONS = {"fit_intercept": True, "weight_type": None, "rearrange": False}


class _GeneratedEstimator(QuantileEstimator):
    """The base of the generated classes. It passes its arguments to a definition as keys."""

    _name: ClassVar[str]  # in the registry

    @property
    def _needs_row_order(self) -> bool:
        return True  # the definition may treat the rows as a time series

    def _solve(self, solver: "Solver") -> FitResult:
        class_name = type(self).__name__
        # Arguments at their defaults count as not given, since some keys exclude each other.
        keys: Keys = {}
        for key, default in _defaults(self._name).items():
            if to_lists(getattr(self, key)) != default:
                keys[key] = getattr(self, key)
        if _has_lambda(self._name) and isinstance(keys.get("lam"), str):
            keys |= {"criteria": keys["lam"].upper(), "lam": None}
        result = self._validated_definition(self._name, keys).fit(solver, horizon=1)
        result.check_shapes(self._name, *solver.shape, solver.p)
        if not self.fit_intercept and result.coef[..., 0].any():
            raise ValueError(
                f"{class_name} returned an intercept, although fit_intercept is False. The `fit` "
                "of its definition must leave it at 0 unless `solver.samples.has_intercept` is true"
            )
        return result


@functools.cache  # pickle requires that a name always gives the same class
def generated_class(name: str) -> type[QuantileEstimator]:
    """Return a scikit-learn class for the estimator that is registered as `name`."""
    defaults = {"tau": 0.5} | _defaults(name) | _COMMON_OPTIONS
    parameters = [Parameter("self", Parameter.POSITIONAL_OR_KEYWORD)]
    for key, default in defaults.items():
        is_positional = key == "tau" or (key == "lam" and _has_lambda(name))  # as in `LassoQR`
        kind = Parameter.POSITIONAL_OR_KEYWORD if is_positional else Parameter.KEYWORD_ONLY
        parameters.append(Parameter(key, kind, default=default))
    signature = inspect.Signature(parameters)

    def __init__(self: QuantileEstimator, *args: UserValue, **kwargs: UserValue) -> None:
        bound = signature.bind(self, *args, **kwargs)
        bound.apply_defaults()
        for key in defaults:
            setattr(self, key, bound.arguments[key])

    # scikit-learn reads an estimator's parameters from the signature of its __init__.
    vars(__init__)["__signature__"] = signature
    members = {
        "__init__": __init__,
        "__module__": "mcsim.estimators",
        "__doc__": _docstring(name),
        "_name": name,
    }
    return documented(type(ESTIMATORS[name].class_name, (_GeneratedEstimator,), members))


def _has_lambda(name: str) -> bool:
    return issubclass(definition_class(name), PenalisedDefinition)


def _defaults(name: str) -> Keys:
    """Return the arguments that come from a definition's keys, each with its default.

    A required key has the default `Parameter.empty`.
    """
    defaults: Keys = {
        key: Parameter.empty if field.is_required() else field.default
        for key, field in definition_class(name).model_fields.items()
        if key != "estimator"
    }
    if _has_lambda(name):
        criteria = defaults.pop("criteria")
        if defaults["lam"] is None:
            defaults["lam"] = criteria[0]
    return defaults


def _docstring(name: str) -> str:
    """Return the definition's docstring, followed by a list of all arguments."""
    definition = definition_class(name)
    lines = [inspect.cleandoc(definition.__doc__ or ""), "", "Parameters", "----------", "{tau}"]
    for key, default in _defaults(name).items():
        lines.append(key if default is Parameter.empty else f"{key} : default {default!r}")
        if description := definition.model_fields[key].description:
            lines.append(f"    {description}")
    return "\n".join([*lines, "{common}"])
