"""The definition of the lasso."""

from mcsim.estimators.definitions.penalised import PenalisedDefinition


class LassoDefinition(PenalisedDefinition):
    """Quantile regression with the penalty λ·Σj |β(j)|."""

    penalty = "lasso"
    has_exact_path = True
    selects = True
