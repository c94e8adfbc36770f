"""Our figures beside reference figures, each with a verdict."""

import csv
import io
import math
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import pandas as pd

from mcsim.common.spec_files import MAX_SPEC_BYTES, decode, experiment_path, read_bytes
from mcsim.engine.store.archive import archived_path
from mcsim.engine.store.store import Store
from mcsim.errors import InputError
from mcsim.report.grouping import caption, groups
from mcsim.report.spec import Reference
from mcsim.report.summaries.frame import EstimateFrame
from mcsim.report.tables.arrange import Field, Row, Table

Z_LIMIT = 3.0


def read_reference(path: Path, known: dict[str, set[Any]]) -> list[dict[str, Any]]:
    """The rows, with labels spelled as the `known` ones. `value` keeps its printed digits."""
    keys = list(known)
    text = decode(read_bytes(path, MAX_SPEC_BYTES)).lstrip("\n")
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    spelled = {name.casefold(): name for name in [*keys, "value", "mcse"]}
    try:
        header = [spelled.get(name.strip().casefold(), "") for name in next(reader, [])]
        lines = [(reader.line_num, line) for line in reader if any(map(str.strip, line))]
    except csv.Error as error:
        raise InputError(f"{path}: row {reader.line_num}: {error}. Save it as CSV") from None
    for name in ("metric", "value"):
        if name not in header:
            raise InputError(
                f"{path}: row 1 has no column {name!r}. Use the columns {[*keys, 'value']}"
            )
    rows = []
    for number, line in lines:
        if len(line) < len(header) or any(map(str.strip, line[len(header) :])):
            problem = f"has {len(line)} fields, and the header {len(header)}"
            raise InputError(f"{path}: row {number} {problem}. Quote text that holds a comma")
        row: dict[str, Any] = {k: v.strip() for k, v in zip(header, line, strict=False) if k}
        for name in ("value", "mcse") if row.get("mcse") else ("value",):
            row[name] = _decimal(row[name], delimiter, f"{path}: row {number}: {name}")
        for key in known.keys() & row.keys():
            where = f"{path}: row {number}: {key}"
            row[key] = _spelled_as(known[key], _label(row[key], delimiter), where)
        rows.append(row)
    return rows


def _spelled_as(known: set[Any], label: object, where: str) -> Any:
    if label in known or isinstance(label, float):
        return label
    if all(isinstance(each, float) for each in known):
        raise InputError(f"{where} {label or ''!r:.40} is no number. Correct it, or remove the row")
    return next((each for each in known if str(each).casefold() == str(label).casefold()), label)


def _decimal(text: str, delimiter: str, where: str) -> Decimal:
    try:
        value = Decimal((text if delimiter == "," else text.replace(",", ".")).replace("−", "-"))
        if math.isfinite(value):
            return value
    except (InvalidOperation, ValueError):
        pass
    raise InputError(f"{where} {text!r:.40} is no number. Correct it, or remove the row")


def _label(label: object, delimiter: str = ",") -> Any:
    """The same for 1, 1.0 and "1.0"."""
    text = "" if label is None else str(label)
    try:
        number = float(text if delimiter == "," else text.replace(",", "."))
    except ValueError:
        return {"true": True, "false": False, "": None}.get(text.lower(), text)
    return number if math.isfinite(number) else text


def compare(figures: EstimateFrame, reference: Reference, path: Path) -> pd.DataFrame:
    """A row per reference figure within the grid, with ours in the reference's units."""
    keys = list(figures.frame.columns[:-3])
    spelled = {key: {_label(each): each for each in figures.frame[key]} for key in keys}
    rows = read_reference(path, {key: set(labels) for key, labels in spelled.items()})
    for key in keys:
        if rows and key not in rows[0] and figures.frame[key].nunique() > 1:
            raise InputError(f"{path}: row 1 has no column {key!r}, which varies here. Add it")
    keys = [key for key in keys if rows and key in rows[0]]
    records = figures.frame.to_dict("records")
    ours = {tuple(_label(record[key]) for key in keys): record for record in records}
    factors = [key for key in figures.factors if key in keys]
    cells, compared = {tuple(_label(record[key]) for key in factors) for record in records}, []
    for row in rows:
        wanted, factor = _apply_rules(row, reference)
        if tuple(wanted[key] for key in factors) not in cells:
            continue
        untuned = wanted | {"criterion": None}
        found = [ours.get(tuple(each[key] for key in keys)) for each in (wanted, untuned)]
        mine = found[0] or found[1] or {"value": math.nan, "mcse": math.nan, "reps": 0}
        value, mcse = factor * mine["value"], factor * mine["mcse"]
        labels = {key: spelled[key].get(row[key], row[key]) for key in keys}
        verdict = _verdict(value, mcse, mine["reps"], row, reference)
        compared.append(mine | labels | {"value": value, "mcse": mcse} | verdict)
    if not compared:
        raise InputError(f"{path}: no row lies within the experiment's grid. Check its factors")
    columns = [*figures.frame.columns, "published", "z", "verdict"]
    frame = pd.DataFrame(
        [[row.get(key) for key in columns] for row in compared], None, columns, object
    )
    return frame.astype({"value": float, "mcse": float, "reps": int, "z": float})


def compare_store(store: Store, figures: EstimateFrame, other_file: Path | None) -> pd.DataFrame:
    reference, source = figures.shown.reference, store.manifest.source
    if other_file:
        return compare(figures, reference or Reference(file=""), other_file)
    if reference is None:
        raise InputError(
            f"{store.path}: its experiment names no figures to compare with. Add a [reference] "
            "table and run it again, or give --reference"
        )
    path = experiment_path(source).parent / reference.file
    copies = [f for f in store.revision.snapshot.files.values() if Path(f.name).name == path.name]
    if copies and not path.exists():
        path = archived_path(store.path, copies[0])
    return compare(figures, reference, path)


def _apply_rules(row: dict[str, Any], reference: Reference) -> tuple[dict[str, Any], float]:
    wanted, factor = dict(row), 1.0
    for rule in reference.rules:
        for key in [*rule.where, *rule.read_as]:
            if key not in row:
                raise InputError(
                    f"reference.rules: there is no column {key!r}. Use one of {[*row]}"
                )
        if all(row[key] in map(_label, labels) for key, labels in rule.where.items()):
            wanted |= {key: _label(label) for key, label in rule.read_as.items()}
            factor *= rule.factor
    return wanted, factor


def _verdict(
    value: float, mcse: float, reps: int, row: dict[str, Any], reference: Reference
) -> dict[str, Any]:
    """Unless the reference gives its own error, it is taken to vary as much per replication."""
    printed = row["value"]
    theirs = mcse * math.sqrt(reps / reference.reps) if reference.reps else 0.0
    theirs = float(row["mcse"]) if row.get("mcse") else theirs
    last_digit = 10.0 ** max(min(printed.as_tuple().exponent, 300), -300)
    noise, difference = math.hypot(mcse, theirs), value - float(printed)
    z = difference / math.hypot(noise, last_digit / math.sqrt(12))
    agrees = abs(z) <= Z_LIMIT if noise else abs(difference) <= last_digit * 0.500001
    verdict = "missing" if math.isnan(z) else "agrees" if agrees else "differs"
    return {"published": printed, "z": z, "verdict": verdict}


def comparison_tables(figures: EstimateFrame, compared: pd.DataFrame) -> list[Table]:
    """First the count of verdicts by summary and method, then every figure."""
    verdicts = [
        each for each in ("agrees", "differs", "missing") if each in set(compared["verdict"])
    ]
    overview = []
    for labels, part in [*groups(compared, ["metric", "method"]), ({"": "all"}, compared)]:
        counts = [Field(str((part["verdict"] == each).sum())) for each in verdicts]
        largest = Field(f"{part['z'].abs().max():.1f}")
        overview.append(Row.of(", ".join(map(str, labels.values())), (*counts, largest)))
    note = (
        f"A figure agrees if it lies within {Z_LIMIT:g} standard errors, which allow for both runs "
        "and for rounding. Ours are in the units of the published ones."
    )
    title = figures.shown.title
    tables = [Table(f"{title}: verdicts", [*verdicts, "largest |z|"], overview, note)]
    split = figures.shown.table.split
    stub = [key for key in figures.frame.columns[:-4] if key not in split]
    for labels, part in groups(compared, split):
        rows = []
        for metric, section in groups(part, ["metric"]):
            rows.append(Row.section(metric["metric"]))
            for each in section.to_dict("records"):
                named = {key: each[key] for key in stub if each[key] is not None}
                rows.append(Row.of(caption(named), _beside(each)))
        heading = ": ".join(filter(None, [title, caption(labels)]))
        tables.append(Table(heading, ["published", "ours", "z", "verdict"], rows, note))
    return tables


def _beside(row: dict[str, Any]) -> tuple[Field, ...]:
    digits = min(max(-row["published"].as_tuple().exponent, 0), 15)
    if row["verdict"] == "missing":
        return Field(f"{row['published']:f}"), Field("–"), Field("–"), Field("missing")
    error = f"({row['mcse']:.{digits}f})" if row["mcse"] else ""
    ours = Field(f"{row['value']:.{digits}f}", error)
    return Field(f"{row['published']:f}"), ours, Field(f"{row['z']:z.1f}"), Field(row["verdict"])
