"""The definition of ridge quantile regression."""

from mcsim.estimators.definitions.penalised import PenalisedDefinition


class RidgeDefinition(PenalisedDefinition):
    """Quantile regression with the penalty λ·Σj β(j)²."""

    penalty = "ridge"
