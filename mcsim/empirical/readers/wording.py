"""Format lists of rows and of names so that they fit into a message."""

from collections.abc import Iterable


def format_rows(numbers: Iterable[int]) -> str:
    """Return "row 3" or "rows 3, 5", or for many rows a summary: "40 rows from 3 to 90"."""
    rows = sorted(set(numbers))
    if len(rows) > 6:
        return f"{len(rows):,} rows from {rows[0]} to {rows[-1]}"
    noun = "rows" if len(rows) > 1 else "row"
    return f"{noun} {', '.join(map(str, rows))}"


def format_names(names: list[str], limit: int = 8) -> str:
    """Return the first `limit` names and a count of the others, as in "a, b and 5 more"."""
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest
