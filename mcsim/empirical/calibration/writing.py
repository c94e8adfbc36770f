"""Write a calibrated data-generating process as TOML.

No TOML library is used, because none puts each row of a matrix on a line of its own.
"""

import json

import numpy as np

from mcsim.common.types import Json, Keys


def process_text(process: Keys, data_file_name: str) -> str:
    """Return the TOML file of a process, under a comment that names the data it was fitted to.

    `process` is the nested dict that `process.py` assembles. Only its entries "n", "blocks",
    "innovations" and "response" are written, so a new top-level entry must be added here.
    """
    tables = {f"blocks.{name}": block for name, block in process["blocks"].items()}
    for name in ("innovations", "response"):
        if process[name]:
            tables[name] = process[name]
    lines = [f"# Calibrated by mcsim to {_format_value(data_file_name)}", f"n = {process['n']}"]
    for name, table in tables.items():
        lines += ["", f"[{name}]"]
        lines += [f"{key} = {_format_value(value)}" for key, value in table.items()]
    return "\n".join(lines) + "\n"


def _format_value(value: "Json | np.ndarray | np.generic", indent: str = "") -> str:
    """Return a value in TOML's syntax. A list of lists has one inner list per line."""
    plain: Json = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(plain, dict):
        pairs = ", ".join(f"{key} = {_format_value(item)}" for key, item in plain.items())
        return "{ " + pairs + " }"
    if isinstance(plain, list) and plain and isinstance(plain[0], list):
        row_indent = indent + "    "
        rows = "".join(f"{row_indent}{_format_value(row, row_indent)},\n" for row in plain)
        return f"[\n{rows}{indent}]"
    if isinstance(plain, list):
        return f"[{', '.join(map(_format_value, plain))}]"
    if isinstance(plain, float):
        return f"{plain:.12g}"
    return json.dumps(plain, ensure_ascii=False)  # TOML spells the remaining types as JSON does
