"""The list of estimators.

A line in `ESTIMATORS` makes an estimator available in three places: in a spec as
`estimator = "name"`, in `mcsim forecast --methods NAME`, and in Python as a class of
`mcsim.estimators`. A definition is imported only when it is used, so `mcsim --help` stays quick.
"""

import pkgutil
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from mcsim.estimators.definition import EstimatorDefinition


class Registration(NamedTuple):
    """Where an estimator is defined, and what its scikit-learn class is called."""

    definition: str  # "module:class", for a module in mcsim/estimators/definitions/
    class_name: str


# By the name that specs use, in lower case. Stores record these names, so none may change.
ESTIMATORS = {
    "qr": Registration("qr:QRDefinition", "QR"),
    "lasso": Registration("lasso:LassoDefinition", "LassoQR"),
    "alqr": Registration("alqr:ALQRDefinition", "ALQR"),
    "ridge": Registration("ridge:RidgeDefinition", "RidgeQR"),
    "scad": Registration("scad:SCADDefinition", "SCADQR"),
    "mcp": Registration("mcp:MCPDefinition", "MCPQR"),
}


def definition_class(name: str) -> "type[EstimatorDefinition]":
    """Import and return the class that defines the estimator `name`."""
    return pkgutil.resolve_name(f"mcsim.estimators.definitions.{ESTIMATORS[name].definition}")
