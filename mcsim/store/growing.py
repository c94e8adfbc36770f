"""Which of a store's results still hold for a study that has grown or changed."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import CodeChanged, InputError
from ..study.design import cell_key, cell_name
from ..study.identity import same_code
from .manifest import Manifest

Kept = dict[tuple[int, int], tuple[int, int]]  # (cell, method) in the study: the same in the store


def still_valid(path: Path, old: Manifest, wanted: Manifest, recompute: bool) -> Kept:
    """Refuse a study that does anything but add to the store, and changed code unless asked."""
    _refuse(path, list(_frame_differences(old, wanted)))
    kept: Kept = {}
    changed: dict[str, None] = {}
    differences: dict[tuple[str, str], str] = {}
    for old_cell, factors in enumerate(old.cells):
        cell = wanted.cell_numbers[cell_key(factors)]
        where = f" (at {cell_name(factors)})" if factors else ""
        stale = set()
        for old_step, name in enumerate([None, *old.methods]):
            step = 0 if name is None else 1 + wanted.methods.index(name)
            before, now = old.steps[old_cell][old_step], wanted.steps[cell][step]
            label = "the simulation" if name is None else f"method {name}"
            if before["code"] and now["code"] and not same_code(before["code"], now["code"]):
                stale.add(step)
                changed[label] = None
            else:
                for key, text in _differences(before["arguments"], now["arguments"]):
                    key = re.sub(r"^method\.", "", re.sub(r"^evaluation\b", "forecast", key))
                    differences.setdefault((label, key), f"{label}: {key} {text}{where}")
                if not same_code(before["code"], now["code"]):
                    differences.setdefault((label, ""), f"{label} is of another kind now")
            if step and not stale & {0, step}:
                kept[cell, step - 1] = old_cell, old_step - 1
    _refuse(path, list(differences.values()))
    if changed and not recompute:
        raise CodeChanged(
            f"{path}: the code of {', '.join(changed)} has changed since the store was "
            "written. Add --recompute (in Python, recompute=True) to compute the affected results "
            "again and keep the others, or choose another --out"
        )
    return kept


def _refuse(path: Path, differences: list[str]) -> None:
    if differences:
        listed = "".join(f"\n  {each}" for each in differences[:8])
        raise InputError(
            f"{path}: the store was made from a different spec, and is left as it is:{listed}"
            "\nChoose another --out, or undo the change"
        )


def _frame_differences(old: Manifest, new: Manifest) -> Iterator[str]:
    for key in ("seed", "common_random_numbers"):
        if getattr(old, key) != getattr(new, key):
            yield f"{key} is {getattr(old, key)} in the store and {getattr(new, key)} now"
    for name in old.factors | new.factors:
        before, now = old.factors.get(name), new.factors.get(name)
        if before is None or now is None or not set(before) <= set(now):
            yield f"grid.{name} is {before or 'absent'} in the store and {now or 'absent'} now"
    if not set(old.methods) <= set(new.methods):
        yield f"methods are {old.methods} in the store and {new.methods} now"


def _differences(before: Any, now: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(before, dict) and isinstance(now, dict):
        if key == "blocks" and before.keys() == now.keys() and list(before) != list(now):
            yield key, f"are in the order {list(before)} in the store and {list(now)} now"
        for name in before | now:
            inner = f"{key}.{name}".lstrip(".")
            yield from _differences(before.get(name), now.get(name), inner)
    elif before != now:
        shown = ["unset" if each is None else f"{each!r:.100}" for each in (before, now)]
        yield key, f"is {shown[0]} in the store and {shown[1]} now"
