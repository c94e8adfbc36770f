"""Comparing a study's estimates with published values, for `mcsim compare` and `mcsim report`.

Each published value is given a verdict. It "agrees" or "differs", depending on its distance from
our estimate in standard errors, or it is "missing" if we have no estimate to compare it with.

Values are matched by their *keys*: the columns that identify an estimate, such as "n", "method" or
"metric" (the summary's name). docs/glossary.md defines store, experiment, factor, label and cell.
"""

import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from mcsim.common.spec_files import experiment_path
from mcsim.common.types import Label
from mcsim.engine.store.archive import archived_path
from mcsim.engine.store.store import Store
from mcsim.errors import InputError
from mcsim.report.display_text import join_text
from mcsim.report.grouping import caption, groups
from mcsim.report.reference_file import PublishedValue, normalise_label, read_reference
from mcsim.report.spec import Reference
from mcsim.report.summaries.frame import VALUE_COLUMNS, EstimateFrame
from mcsim.report.tables.arrange import Field, Row, Table, table_identifier, table_title

Z_LIMIT = 3.0  # a published value agrees if it is within this many standard errors of ours
# Takes the place of an estimate that we lack. Its NaN leads to the verdict "missing".
_NO_ESTIMATE = {"value": math.nan, "mcse": math.nan, "reps": 0}


class _Verdict(NamedTuple):
    """The columns that a comparison adds to the frame of estimates."""

    published: Decimal
    z: float  # ours minus the published value, in standard errors
    verdict: str


def compare_store(store: Store, estimates: EstimateFrame, other_file: Path | None) -> pd.DataFrame:
    """Compare a store's estimates with `other_file`, or else with its experiment's reference file.

    If the experiment's reference file no longer exists, the store's copy of that file is read.
    """
    reference = estimates.spec.reference
    if other_file:
        # Only the `reps` and `rules` of the experiment's `[reference]` apply, not its `file`.
        return compare(estimates, reference or Reference(file=""), other_file)
    if reference is None:
        raise InputError(
            f"{store.path}: its experiment names no published values to compare with. Add a "
            "[reference] table and run it again, or give --reference"
        )
    path = experiment_path(store.manifest.source).parent / reference.file
    archived = store.revision.snapshot.files.values()
    copies = [file for file in archived if Path(file.name).name == path.name]
    if copies and not path.exists():
        path = archived_path(store.path, copies[0])
    return compare(estimates, reference, path)


def compare(estimates: EstimateFrame, reference: Reference, path: Path) -> pd.DataFrame:
    """Return a row for each value in the file at `path` that belongs to one of our cells.

    A row has the columns of our estimate, in the reference's units, and then those of `_Verdict`.
    """
    frame = estimates.frame
    # By key, from each normalised label to the label as the study spells it.
    our_spelling = {
        key: {normalise_label(label): label for label in frame[key]}
        for key in estimates.key_columns
    }
    published = read_reference(path, {key: set(labels) for key, labels in our_spelling.items()})
    keys = _keys_in_file(estimates, published, path)
    factors = [key for key in estimates.factors if key in keys]
    records = frame.to_dict("records")
    ours_by_labels = {_normalised(record, keys): record for record in records}
    our_cells = {_normalised(record, factors) for record in records}

    rows = []
    for entry in published:
        wanted, multiplier = _apply_rules(entry, reference)
        if tuple(wanted[key] for key in factors) not in our_cells:
            continue
        # A criterion is a rule, such as BIC, that tunes a method. A paper may list an untuned
        # method under every criterion, while our frame has it once, with the criterion None.
        untuned = wanted | {"criterion": None}
        ours = (
            ours_by_labels.get(tuple(wanted[key] for key in keys))
            or ours_by_labels.get(tuple(untuned[key] for key in keys))
            or _NO_ESTIMATE
        )
        value = multiplier * ours["value"]
        mcse = multiplier * ours["mcse"]
        labels = {key: our_spelling[key].get(label, label) for key, label in entry.labels.items()}
        verdict = _judge(value, mcse, int(ours["reps"]), entry, reference)
        rows.append({**ours, **labels, "value": value, "mcse": mcse, **verdict._asdict()})
    if not rows:
        raise InputError(f"{path}: no row is within the experiment's grid. Check its factors")
    columns = [*frame.columns, *_Verdict._fields]
    values = [[row.get(column) for column in columns] for row in rows]
    return pd.DataFrame(values, columns=columns, dtype=object).astype(VALUE_COLUMNS | {"z": float})


def _keys_in_file(
    estimates: EstimateFrame, published: list[PublishedValue], path: Path
) -> list[str]:
    """Return our keys that are columns of the file. Every key that varies must be one."""
    if not published:
        return []
    in_file = published[0].labels
    for key in estimates.key_columns:
        if key not in in_file and estimates.frame[key].nunique() > 1:
            raise InputError(f"{path}: row 1 has no column {key!r}, which varies here. Add it")
    return [key for key in estimates.key_columns if key in in_file]


def _normalised(record: Mapping[str, Label], keys: Iterable[str]) -> tuple[Label, ...]:
    return tuple(normalise_label(record[key]) for key in keys)


def _apply_rules(entry: PublishedValue, reference: Reference) -> tuple[dict[str, Label], float]:
    """Return the labels under which to look up our estimate, and the number to multiply it by."""
    columns: dict[str, Label | Decimal] = {**entry.labels, "value": entry.value}
    if entry.mcse is not None:
        columns["mcse"] = entry.mcse
    wanted = dict(entry.labels)
    multiplier = 1.0
    for rule in reference.rules:
        for key in [*rule.where, *rule.read_as]:
            if key not in columns:
                problem = f"there is no column {key!r}. Use one of {list(columns)}"
                raise InputError(f"reference.rules: {problem}")
        accepted = {key: list(map(normalise_label, labels)) for key, labels in rule.where.items()}
        if all(columns[key] in labels for key, labels in accepted.items()):
            wanted |= {key: normalise_label(label) for key, label in rule.read_as.items()}
            multiplier *= rule.factor
    return wanted, multiplier


def _judge(
    value: float, mcse: float, reps: int, published: PublishedValue, reference: Reference
) -> _Verdict:
    """Compare our estimate with a published value, allowing for rounding and both runs' errors.

    If the file gives no standard error, or gives 0, the published study's replications are assumed
    to vary as much as ours. If `reference.reps` is not given either, the value counts as exact.
    """
    if published.mcse:
        published_mcse = float(published.mcse)
    elif reference.reps:
        published_mcse = mcse * math.sqrt(reps / reference.reps)
    else:
        published_mcse = 0.0
    # The unit of the last printed digit, such as 0.01 for 1.50, kept within the range of a float.
    last_digit = 10.0 ** max(min(_exponent(published.value), 300), -300)
    rounding_error = last_digit / math.sqrt(12)  # the standard deviation of a uniform error
    sampling_error = math.hypot(mcse, published_mcse)
    difference = value - float(published.value)
    z = difference / math.hypot(sampling_error, rounding_error)
    if math.isnan(z):
        return _Verdict(published.value, z, "missing")
    # Without any sampling error, our value must round to the published one. The limit is just over
    # half a digit, so that floating-point error cannot fail a value that is exactly halfway.
    agrees = abs(z) <= Z_LIMIT if sampling_error else abs(difference) <= last_digit * 0.500001
    return _Verdict(published.value, z, "agrees" if agrees else "differs")


def _exponent(number: Decimal) -> int:
    """Return the power of ten of the last printed digit: -2 for 1.50."""
    return int(number.as_tuple().exponent)


def comparison_tables(estimates: EstimateFrame, compared: pd.DataFrame) -> list[Table]:
    """Return a table that counts the verdicts in `compared`, and then tables of all its rows."""
    note = (
        f"A figure agrees if it lies within {Z_LIMIT:g} standard errors, which allow for both runs "
        "and for rounding. Ours are in the units of the published ones."
    )
    names = estimates.display_names
    split = estimates.spec.table.split
    row_keys = [key for key in estimates.key_columns if key not in [*split, "metric"]]
    tables = [_count_verdicts(estimates, compared, note)]
    for table_labels, in_table in groups(compared, split):
        rows = []
        for section_labels, in_section in groups(in_table, ["metric"]):
            rows.append(Row.section(names.of_name(str(section_labels["metric"]))))
            for record in in_section.to_dict("records"):
                labels = {key: record[key] for key in row_keys if record[key] is not None}
                verdict = _Verdict(record["published"], record["z"], record["verdict"])
                fields = _side_by_side(record["value"], record["mcse"], verdict)
                rows.append(Row.of(caption(labels, names), fields))
        title = table_title(estimates, table_labels)
        identifier = table_identifier(estimates, table_labels, "compare")
        tables.append(Table(title, ["published", "ours", "z", "verdict"], rows, note, identifier))
    return tables


def _count_verdicts(estimates: EstimateFrame, compared: pd.DataFrame, note: str) -> Table:
    """Return a table of how often each verdict occurs, by summary and method and in all."""
    occurring = set(compared["verdict"])
    verdicts = [verdict for verdict in ("agrees", "differs", "missing") if verdict in occurring]

    def count_row(name: str, part: pd.DataFrame) -> Row:
        counts = [Field(str((part["verdict"] == verdict).sum())) for verdict in verdicts]
        largest_z = Field(f"{part['z'].abs().max():.1f}")
        return Row.of(name, [*counts, largest_z])

    rows = []
    for labels, part in groups(compared, ["metric", "method"]):
        shown = [estimates.display_names.of_name(str(name)) for name in labels.values()]
        rows.append(count_row(join_text(shown, ", "), part))
    rows.append(count_row("all", compared))
    title = f"{estimates.spec.title}: verdicts"
    identifier = table_identifier(estimates, {}, "verdicts")
    return Table(title, [*verdicts, "largest |z|"], rows, note, identifier)


def _side_by_side(value: float, mcse: float, verdict: _Verdict) -> list[Field]:
    """Return the fields of one comparison. Ours is rounded like the published value."""
    published = Field(f"{verdict.published:f}")
    if verdict.verdict == "missing":
        return [published, Field("–"), Field("–"), Field("missing")]
    digits = min(max(-_exponent(verdict.published), 0), 15)
    ours = Field(f"{value:.{digits}f}", f"({mcse:.{digits}f})" if mcse else "")
    return [published, ours, Field(f"{verdict.z:z.1f}"), Field(verdict.verdict)]
