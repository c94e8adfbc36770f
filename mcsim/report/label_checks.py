"""Finding the entries of `[labels]` that name nothing in a study, and saying how to correct them.

`labels.py` defines display name, name, label, key and path. This module only describes each
mismatch. The caller decides whether it is an error, which depends on how much of the study has run.
"""

import json
import re
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from mcsim.common.labelled import Axes
from mcsim.common.spec_files import did_you_mean, suggestion
from mcsim.common.types import Label
from mcsim.report.labels import FORMS, LabelsEntry, comparable, meanings_of

_EXAMPLE = '= "…"'  # ends each line that an error proposes


class StudyNames(NamedTuple):
    """All that is known to exist in a study, and so may have a display name."""

    methods: list[str]
    summaries: list[str]
    factors: Axes
    results: list[str]
    dims: Axes

    @property
    def names(self) -> list[str]:
        """The names of the methods, summaries, factors, results and dimensions."""
        names = [*self.methods, *self.summaries, *self.factors, *self.results, *self.dims]
        return list(dict.fromkeys(names))


class Missing(Enum):
    """What an entry names in vain."""

    DECLARED = auto()  # a level or a method. The experiment lists these, so no result can add one
    NAME = auto()  # perhaps a result or a dimension
    DIMENSION_LABEL = auto()  # any further replication may bring it


class Mismatch(NamedTuple):
    """Why an entry matches nothing."""

    missing: Missing
    problem: str  # with the remedy


def find_mismatch(entry: LabelsEntry, study: StudyNames) -> Mismatch | None:
    """Return why an entry matches nothing in the study, or None if it matches something."""
    path = entry.path
    labels_by_key = study.factors | study.dims
    typed_by_key = {
        key: typed for key in labels_by_key if (typed := entry.label_under(key)) is not None
    }
    if path in study.names or any(
        _is_among(typed, labels_by_key[key]) for key, typed in typed_by_key.items()
    ):
        return None

    for key, typed in typed_by_key.items():
        if key in study.dims:
            problem = f"no result has the label {typed!r} along {key}"
            return Mismatch(
                Missing.DIMENSION_LABEL, f"{problem}. {_nearest(typed, study.dims[key])}"
            )
        if entry.toml_keys[0] == key and _may_be_level(typed, study.factors[key]):
            return Mismatch(Missing.DECLARED, _no_such_level(key, typed, study.factors[key]))

    heading, _, rest = path.partition(".")
    if heading in ("method", "methods") and rest:  # no result or dimension can have these names
        name = rest if rest in study.methods else study.methods[0]
        problem = f"methods have no table of their own. Write {_line(name)} under [labels]"
        return Mismatch(Missing.DECLARED, problem)
    factor, equals, level = (part.strip() for part in path.partition("="))
    if equals and _is_among(level, study.factors.get(factor, [])):
        problem = f"a level follows its factor after a dot. Write {_line(factor, level)}"
        return Mismatch(Missing.DECLARED, problem)

    remedy = next(_remedies(entry, study), suggestion(path, study.names))
    problem = f"there is no method, result, summary, factor or dimension {path!r}"
    return Mismatch(Missing.NAME, f"{problem}. {remedy}")


def _is_among(typed: str, labels: list[Label]) -> bool:
    return not set(map(comparable, labels)).isdisjoint(meanings_of(typed))


def _may_be_level(typed: str, levels: list[Label]) -> bool:
    """Return whether a string is of a kind with the levels.

    Where the factor `p` has numbers as its levels, `p.value` is more probably a result.
    """
    return len(meanings_of(typed)) > 1 or any(isinstance(level, str) for level in levels)


def _no_such_level(factor: str, typed: str, levels: list[Label]) -> str:
    problem = f"the factor {factor} has no level {typed!r}. {_nearest(typed, levels)}"
    if len(meanings_of(typed)) > 1 or "Did you mean" in problem:
        return problem
    return (
        f"{problem} For the factor itself, write {_line(factor, 'text')}, and for a result, "
        f"{_line(f'{factor}.{typed}')}"
    )


def _nearest(typed: str, labels: list[Label]) -> str:
    """Return a sentence that offers the nearest label, or else lists the first ones."""
    spelt = [str(label) for label in dict.fromkeys(labels) if label is not None]
    return did_you_mean(typed, spelt) or suggestion(typed, spelt[:20])


def _remedies(entry: LabelsEntry, study: StudyNames) -> Iterator[str]:
    """Yield corrections of an entry whose form is wrong, the most probable first."""
    labels_by_key = study.factors | study.dims
    # The entry may be under a heading, as in [labels.results], or a label may lack its key.
    for start in range(len(entry.toml_keys)):
        ending = entry._replace(toml_keys=entry.toml_keys[start:])
        if ending.path in study.names:
            yield f"Write {_line(ending.path)} directly under [labels]"
        for key, labels in labels_by_key.items():
            for typed in (
                ending.path,
                ending.label_under(key),
                ending.path.removeprefix(f"{key}="),
            ):
                if typed is not None and _is_among(typed, labels):
                    yield f"Write {_line(key, typed)} directly under [labels]"
    *outer, last = entry.toml_keys
    owner = ".".join(outer)
    if owner in study.factors:
        yield _nearest(last, study.factors[owner])
    elif owner in study.names:
        yield f"A display name has only the keys {' and '.join(FORMS)}"
    elif outer and (nearest := did_you_mean(outer[0], labels_by_key)):
        yield nearest


def _line(*toml_keys: str) -> str:
    """Return a line of TOML that gives a display name at these keys."""
    quoted = [
        key if re.fullmatch(r"[\w-]+", key, re.ASCII) else json.dumps(key, ensure_ascii=False)
        for key in toml_keys
    ]
    return f"{'.'.join(quoted)} {_EXAMPLE}"
