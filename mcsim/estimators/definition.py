"""The base class of all estimators' definitions, and the record that their `fit` returns.

A *definition* holds an estimator's *keys* (the settings that a user may give it) and fits it. One
fit covers several *windows*: runs of consecutive rows, each of which serves one forecast.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from mcsim.common.validation import Spec

if TYPE_CHECKING:
    from mcsim.quantile.kernels.records import Floats
    from mcsim.quantile.recipe import Recipe
    from mcsim.quantile.solver import Solver


class FitResult(NamedTuple):
    """An estimator's fits, on the axes (windows, quantiles, criteria).

    The third axis has a fit for each criterion that chose a λ. It has length 1 if nothing was
    tuned. `coef` is always required, and `criteria` is required if λ was tuned. Leave out any other
    field that does not apply to the estimator.
    """

    coef: "Floats"  # has a fourth axis of length 1 + p: the intercept, then the slopes
    criteria: Sequence[str] | None = None  # the names along the third axis, if λ was tuned
    lam: "Floats | None" = None  # the λ of each fit
    objective: "Floats | None" = None  # the minimised objective
    gap: "Floats | None" = None  # the relative duality gap, which proves that minimum

    def check_shapes(self, estimator: str, windows: int, quantiles: int, p: int) -> None:
        """Raise `ValueError` if an array has another shape, which numpy might broadcast wrongly."""
        axes = (windows, quantiles, len(self.criteria) if self.criteria else 1)
        expected = {"coef": (*axes, 1 + p), "lam": axes, "objective": axes, "gap": axes}
        for field, shape in expected.items():
            array = getattr(self, field)
            if array is not None and array.shape != shape:
                raise ValueError(
                    f"the estimator {estimator} returned `{field}` with the shape {array.shape}. "
                    f"It must have the shape {shape}. The third axis has one fit for each name in "
                    f"`FitResult.criteria`, which is {self.criteria}: if λ was tuned, pass it on"
                )


class EstimatorDefinition(Spec):
    """An estimator of linear conditional quantiles: its keys, and how it is fitted.

    A subclass must provide `fit`. It may also:

    - declare the estimator's keys as pydantic fields with defaults. They become keys of a spec's
      method, and arguments of the scikit-learn class;
    - set `selects`, and override `needs_unpenalised_fit`.

    The subclass's docstring becomes the `help()` of the scikit-learn class. Import the solver's
    modules inside `fit`: they load numba, which is slow, and validating a spec does not need it.
    CONTRIBUTING.md has a complete example.
    """

    estimator: str  # the name under which it is registered

    # Whether it sets some slopes to exactly 0. If so, the predictors that it keeps are reported.
    selects: ClassVar[bool] = False

    @abstractmethod
    def fit(self, solver: "Solver", horizon: int) -> FitResult:
        """Fit every window of the solver's data at each of its quantiles.

        `solver` holds the data, and computes exact fits for any penalty that you give it. A
        window's fit must use that window's rows only. `horizon` is the forecast horizon, which
        matters only to an estimator that holds rows out, as cross-validation does.
        """

    @property
    def needs_unpenalised_fit(self) -> bool:
        """Whether it fits all predictors without a penalty. Then too short a window is refused."""
        return False


def fit_recipe(solver: "Solver", recipe: "Recipe") -> FitResult:
    """Fit one of the estimators that the solver offers directly, as `recipe` describes it."""
    from mcsim.quantile import tuning

    fits = tuning.estimate(solver, recipe)
    if recipe.penalty == "qr":
        return FitResult(fits.coef, objective=fits.objective, gap=fits.gap)
    criteria = list(recipe.criteria) if recipe.lam is None else None
    lam = tuning.chosen_lambda(recipe, fits)
    return FitResult(fits.coef, criteria, lam, fits.objective, fits.gap)
