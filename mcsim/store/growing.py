"""Which of a store's results still hold for a study, and carrying them into a larger store."""

import re
from collections.abc import Iterator
from typing import Any

from ..errors import CodeChanged, InputError
from ..study.design import cell_name
from ..study.identity import same_code
from .manifest import Manifest
from .store import Store

Kept = dict[tuple[int, int], tuple[int, int]]  # (cell, method) in the study: the same in the store


def still_valid(store: Store, wanted: Manifest, recompute: bool) -> Kept:
    """Refuse a study that does anything but add to the store, and changed code unless asked."""
    old = store.manifest
    _refuse(store, list(_frame_differences(old, wanted)))
    places = {frozenset(cell.items()): i for i, cell in enumerate(wanted.cells)}
    kept: Kept = {}
    changed: dict[str, None] = {}
    differences: dict[tuple[str, str], str] = {}
    for old_cell, factors in enumerate(old.cells):
        cell = places[frozenset(factors.items())]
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
    _refuse(store, list(differences.values()))
    if changed and not recompute:
        raise CodeChanged(
            f"{store.path}: the code of {', '.join(changed)} has changed since the store was "
            "written. Add --recompute (in Python, recompute=True) to compute the affected results "
            "again and keep the others, or choose another --out"
        )
    return kept


def _refuse(store: Store, differences: list[str]) -> None:
    if differences:
        listed = "".join(f"\n  {each}" for each in differences[:8])
        raise InputError(
            f"{store.path}: the store was made from a different spec, and is left as it is:{listed}"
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


def carry_over(old: Store, kept: Kept, new: Store) -> None:
    source, target = old.manifest, new.manifest
    by_cell: dict[tuple[int, int], dict[int, int]] = {}
    for (cell, method), (old_cell, old_method) in kept.items():
        by_cell.setdefault((cell, old_cell), {})[old_method] = method
    for (cell, old_cell), methods in by_cell.items():
        for number, start in enumerate(range(0, source.reps, target.block)):
            found, block = old.read(old_cell, start, start + target.block), new.empty_block()
            for old_method, method in methods.items():
                block.status[:, method] = found.status[:, old_method]
                for name, axes in source.layout.shapes[old_cell][old_method].items():
                    values = source.layout.take(found.values[name][:, old_method], name, axes)
                    target.layout.put(block.values[name][:, method], name, axes, values)
            notes = found.messages.items()
            block.messages.update({(r, methods[m]): text for (r, m), text in notes if m in methods})
            if block.status.any():
                new.write_block(cell, number, block)
