"""Load a built-in forecasting method, such as the lasso, that release 1.2.0 pickled.

That release had one class for all methods, and the pickles in its stores (folders of saved
results) name that class. Do not remove this module: those stores would no longer load.
"""

from mcsim.common.types import UserValue
from mcsim.common.validation import Spec
from mcsim.forecast.methods import validate_method


class OldMethod(Spec):
    """A placeholder that changes into the method's current class during unpickling.

    `mcsim.common.old_names` directs the old class's name here. pickle creates an empty instance
    first, and passes the keys later, so the right class is known only in `__setstate__`.
    """

    def __setstate__(self, state: dict[str, UserValue]) -> None:
        # Take only the settings that the user gave. The old class had the settings of all methods.
        keys = {key: state["__dict__"][key] for key in state["__pydantic_fields_set__"]}
        method = validate_method(keys)
        # A `Spec` is frozen, so its own `__setattr__` is bypassed.
        object.__setattr__(self, "__class__", type(method))
        self.__setstate__(method.__getstate__())  # not recursive: this is the new class's method
