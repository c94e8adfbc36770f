"""Names for the kinds of plain value that many packages pass to each other.

A *factor* is a setting that varies across a study, and a *level* is one of its values. A *cell* is
one combination of levels, such as n=100 and rho=0.5.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

# What `json.loads` returns, and `json.dumps` accepts.
Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"

# The settings that a user wrote in a TOML table or gave in Python, as a dict of names and values.
# The values can be of any type, functions included, until a `validation.Spec` has checked them.
Keys: TypeAlias = dict[str, Any]

# A value that only the user's code interprets: simulated data, or an argument of their function.
UserValue: TypeAlias = Any

# A function of the user's. mcsim passes it arguments by name, so its signature is unknown.
UserFunction: TypeAlias = Callable[..., UserValue]

# The name of a position along a dimension, or of a factor's level. A boolean counts as an int.
# If a factor does not apply to a cell, the cell has the label None for that factor.
Label: TypeAlias = str | int | float | None

# One value of a factor. A number or string is its own label. A list or table has a string label.
Level: TypeAlias = Json

# Each library's version, by name. The keys "python", "machine" and "cpu" describe the platform.
Versions: TypeAlias = dict[str, str]

# A function that shows one message to the user.
LogFunction: TypeAlias = Callable[[str], None]
