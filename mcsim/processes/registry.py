"""Map each value of the setting `type`, as in `type = "garch"`, to its class.

In a data-generating process, `type` chooses the model of a *block* (a group of predictors) or of a
volatility. Users' files contain these values, so do not rename any.

To register a new class, add one line to `BLOCK_TYPES` or `VOLATILITY_TYPES`. These tables name each
class as "module:name", and it is imported only when a process uses it. A new module can therefore
import `Block` or `Volatility` without causing an import cycle.
"""

import pkgutil
from collections.abc import Mapping

from pydantic import BeforeValidator, SerializerFunctionWrapHandler, model_serializer

from mcsim.common.spec_files import suggestion
from mcsim.common.types import Keys
from mcsim.common.validation import InvalidKey, Spec

BLOCK_TYPES = {
    "var": "mcsim.processes.blocks:VAR",
    "local_to_unity": "mcsim.processes.blocks:LocalToUnity",
    "triangular": "mcsim.processes.blocks:Triangular",
}

VOLATILITY_TYPES = {
    "garch": "mcsim.processes.volatility:GARCH",
    "stochastic": "mcsim.processes.volatility:StochasticVolatility",
}

# Existing stores (folders of saved results) record these types without the key `type`, and would
# not resume if that key appeared. The types' required keys tell them apart. Do not change this
# set: a new type must be stored with `type`, for the reason that `_dump_with_type` gives.
_STORED_WITHOUT_TYPE = {"var", "local_to_unity", "triangular", "garch", "stochastic"}


class RegisteredSpec(Spec):
    """The base of the classes in the tables above. Each has a field `type` that holds its name."""

    @model_serializer(mode="wrap")
    def _dump_with_type(self, dump: SerializerFunctionWrapHandler) -> Keys:
        """Keep `type` in `model_dump`, even when the dump leaves out default values.

        A store identifies a process by such a dump. Without `type`, the store would mistake two
        classes that have the same keys for each other, and mix their results.
        """
        keys = dump(self)
        type_name = getattr(self, "type", None)
        if type_name is not None and type_name not in _STORED_WITHOUT_TYPE:
            keys["type"] = type_name
        return keys


def class_by_type(types: Mapping[str, str], noun: str) -> BeforeValidator:
    """Return a field's validator that turns a dict into the class that its key `type` names.

    `types` is `BLOCK_TYPES` or `VOLATILITY_TYPES`, and `noun` is what an error message calls
    those classes.
    """

    def build(value: Keys | Spec) -> Spec:
        if not isinstance(value, dict):  # an instance, whose class pydantic checks next
            return value
        name = str(value.get("type", ""))
        if name not in types:
            raise InvalidKey("type", f"{name!r} is not a type of {noun}. {suggestion(name, types)}")
        return pkgutil.resolve_name(types[name]).model_validate(value)

    return BeforeValidator(build)
