"""The definition of quantile regression with the SCAD penalty."""

from mcsim.estimators.definitions.concave import ConcaveDefinition


class SCADDefinition(ConcaveDefinition):
    """The smoothly clipped absolute deviation penalty of Fan and Li (2001)."""

    penalty = "scad"
    default_a = 3.7
    a_must_exceed = 2
