"""A process as TOML, with a matrix's rows on lines of their own, which no TOML writer does."""

import json
from typing import Any

import numpy as np


def process_text(process: dict[str, Any], origin: str) -> str:
    tables = {f"blocks.{name}": block for name, block in process["blocks"].items()}
    tables |= {key: process[key] for key in ("innovations", "response") if process[key]}
    lines = [f"# Calibrated by mcsim to {_value(origin)}", f"n = {process['n']}"]
    for name, table in tables.items():
        lines += ["", f"[{name}]", *(f"{key} = {_value(item)}" for key, item in table.items())]
    return "\n".join(lines) + "\n"


def _value(item: object, indent: str = "") -> str:
    item = item.tolist() if isinstance(item, np.ndarray | np.generic) else item
    if isinstance(item, dict):
        return f"{{ {', '.join(f'{key} = {_value(each)}' for key, each in item.items())} }}"
    if isinstance(item, list) and item and isinstance(item[0], list):
        lines = "".join(f"{indent}    {_value(each, indent + '    ')},\n" for each in item)
        return f"[\n{lines}{indent}]"
    if isinstance(item, list):
        return f"[{', '.join(map(_value, item))}]"
    return f"{item:.12g}" if isinstance(item, float) else json.dumps(item, ensure_ascii=False)
