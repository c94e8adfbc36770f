"""Names for the kinds of plain value that many packages pass to each other."""

from collections.abc import Callable
from typing import Any, TypeAlias

# What `json.loads` returns, and `json.dumps` accepts.
Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"

# The keys that a user wrote in a TOML table or gave in Python. Their values can be of any type,
# functions included, until a `Spec` has validated them.
Keys: TypeAlias = dict[str, Any]

# A value that only the user's code interprets: simulated data, or an argument of their function.
UserValue: TypeAlias = Any

# A function of the user's. mcsim passes it arguments by name, so its signature is unknown.
UserFunction: TypeAlias = Callable[..., UserValue]

# What names a position along a dimension, or a level of a factor. A boolean counts as an int.
# None is the label of the cells that lack a factor.
Label: TypeAlias = str | int | float | None

# One value of a factor. A number or a text is its own label, and a list or table gets a text.
Level: TypeAlias = Json

# By library, its version. The keys "python", "machine" and "cpu" describe the platform.
Versions: TypeAlias = dict[str, str]

# A function that shows one message to the user.
LogFunction: TypeAlias = Callable[[str], None]
