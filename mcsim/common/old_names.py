"""Reading pickles that name classes and functions by their locations in earlier releases.

A *store* is the folder of a study's saved results. If the experiment was built in Python, the store
holds a pickle of it, and a pickle refers to a class or function by its module and name. When you
move or rename something that a store can hold, add a line to `MOVED`.

The table does not help with pickles that users load themselves, such as a fitted estimator. Never
move or rename the classes in such pickles, or their attributes. CONTRIBUTING.md lists them.
"""

import io
import pickle
import pkgutil

from mcsim.common.types import UserValue

# From "module:name" in a pickle to "module:name" today. Never remove a line, or old stores will
# not load. Entries are not chained, so if something moves again, update its existing entries too.
MOVED = {
    "mcsim.forecast.methods:Estimator": "mcsim.forecast.old_pickles:OldMethod",
    "mcsim.forecast.methods:configured": "mcsim.forecast.user_methods:configure_regressor",
    "mcsim.forecast.methods:regressor_forecast": (
        "mcsim.forecast.user_methods:forecast_with_regressor"
    ),
    "mcsim.sources.importing:Named": "mcsim.engine.usercode.importing:CodeReference",
    "mcsim.sources.importing:Named.load": "mcsim.engine.usercode.importing:CodeReference.load",
    "mcsim.specs.files:Table": "mcsim.common.spec_files:TomlTable",
    "mcsim.study.design:Cell": "mcsim.engine.study.design:Cell",
    "mcsim.study.design:Step": "mcsim.engine.study.design:Step",
    "mcsim.study.design:Study": "mcsim.engine.study.design:Study",
    "mcsim.study.packing:_cached": "mcsim.engine.usercode.packing:_cached",
    "mcsim.study.packing:_cached_property": "mcsim.engine.usercode.packing:_cached_property",
    "mcsim.study.packing:_dispatching": "mcsim.engine.usercode.packing:_dispatching",
    "mcsim.study.packing:_global": "mcsim.engine.usercode.packing:_global",
    "mcsim.study.streams:Seeds": "mcsim.engine.study.streams:Seeds",
}


class _Unpickler(pickle.Unpickler):
    """An unpickler that looks each class and function up in `MOVED` first."""

    def find_class(self, module: str, name: str) -> UserValue:
        if new_name := MOVED.get(f"{module}:{name}"):
            return pkgutil.resolve_name(new_name)
        return super().find_class(module, name)


def loads(pickled: bytes) -> UserValue:
    """Unpickle as `pickle.loads` does, but resolve old names through `MOVED`."""
    return _Unpickler(io.BytesIO(pickled)).load()
