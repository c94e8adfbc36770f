"""The keys of an experiment that say how its results are summarised and shown.

`ReportSpec` holds them all, and docs/reference.md describes each key. The keys are checked in
stages: by themselves when the spec is read, then against the study's factors and methods, and last
against the results, once a run has shown what the methods return.

Do not rename the fields of these classes. They are the keys that users write and that stores
record, so existing experiments and stores would break. docs/glossary.md defines experiment, study,
factor, level, cell, method, result, summary and store.
"""

from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from mcsim.common.expressions import is_expression
from mcsim.common.labelled import Axes
from mcsim.common.spec_files import suggestion
from mcsim.common.types import Json, Keys
from mcsim.common.validation import (
    InvalidKey,
    NonNegativeInt,
    OneOrMany,
    PositiveInt,
    Probability,
    Spec,
    to_lists,
)
from mcsim.engine.study.grid import label_of
from mcsim.engine.usercode.ownership import is_r_file
from mcsim.report.labels import DisplayNames
from mcsim.report.name_checks import check_among, check_operand
from mcsim.report.summaries.formula import parse_formula
from mcsim.report.summaries.kinds import Kind, all_kinds

# The keys of a summary that hold an operand: the name of a result, an expression or a constant.
# Their order matters: a summary's first operand must read a result, so "truth" comes last.
OPERAND_KEYS = ("of", "lower", "upper", "se", "over", "truth")
_KEYS_OF_ALL_KINDS = {"kind", "title", "digits", "best", "target"}


def _read_probabilities(value: object) -> float | list[float]:
    """Return a number between 0 and 1, or a list of distinct ones, as floats."""
    value = to_lists(value)
    items = value if isinstance(value, list) else [value]
    try:
        numbers = list(map(float, items))
    except (TypeError, ValueError):
        numbers = []
    if not (numbers and all(0 < number < 1 for number in numbers)):
        raise ValueError(f"give a number between 0 and 1, or a list of them, not {value!r:.60}")
    if len(set(numbers)) < len(numbers):
        raise ValueError("a value is repeated. List each once")
    return numbers if isinstance(value, list) else numbers[0]


Probabilities = Annotated[Probability | list[Probability], BeforeValidator(_read_probabilities)]
Names = Annotated[list[str], OneOrMany]


class SummarySpec(Spec):
    """One entry of `[summaries]`. Its `kind` decides which of the other keys apply."""

    kind: str = "mean"
    of: str | None = None  # by default, the result that has the summary's name
    truth: Any = None  # an operand. A constant is checked later, against the shape of the results
    lower: str | None = None
    upper: str | None = None
    se: str | None = None
    over: str | None = None  # the denominator of a ratio
    against: str | None = None  # the method to subtract, or to divide by
    level: Probabilities = 0.05  # a test's significance level
    q: Probabilities | None = None  # which quantile to estimate
    # For size-adjusted power: the factors' levels under the null hypothesis, such as {"beta": 0}.
    null: Annotated[Keys, Field(min_length=1)] | None = None
    tail: Literal["upper", "lower"] | None = None  # the tail in which that test rejects
    function: Any = None  # a function, or the string "file.py:name" until that is imported
    error: Literal["bootstrap", "jackknife"] = "bootstrap"  # for a `function`'s standard error
    title: str | None = None
    digits: Annotated[NonNegativeInt, Field(le=15)] | None = None
    best: Literal["lowest", "highest", "nearest"] | None = None
    target: Any = None  # the ideal value: a constant or an expression, checked like `truth`

    @model_validator(mode="before")
    @classmethod
    def _read_short_forms(cls, keys: Keys) -> Keys:
        """Let `function` imply its kind, and refuse a number as `best`, pointing to `target`."""
        if not isinstance(keys, dict):  # pydantic reports the wrong type
            return keys
        if type(keys.get("best")) in (int, float):
            raise InvalidKey("best", f'write best = "nearest" and target = {keys["best"]}')
        if "function" in keys:
            return {"kind": "function"} | keys
        return keys

    @field_validator("kind")
    @classmethod
    def _check_kind_exists(cls, kind: str) -> str:
        if kind not in all_kinds():
            raise ValueError(f"there is no kind {kind!r}. {suggestion(kind, all_kinds())}")
        return kind

    @field_validator(*OPERAND_KEYS, "target")
    @classmethod
    def _check_syntax(cls, operand: Json) -> Json:
        if is_expression(operand):
            parse_formula(str(operand))
        return operand

    @model_validator(mode="after")
    def _check_keys_fit_the_kind(self) -> Self:
        kind = self.definition
        given = self.model_fields_set - _KEYS_OF_ALL_KINDS
        # A set's order varies between runs, so `min` is used to report the same key each time.
        if missing := [key for key in kind.required_keys if getattr(self, key) is None]:
            problem = f"a summary of kind {self.kind!r} needs this key. Add it"
            raise InvalidKey(min(missing), problem)
        if extra := given - kind.keys:
            problem = f"does not apply to a summary of kind {self.kind!r}. Remove it"
            raise InvalidKey(min(extra), problem)
        if kind.divides and not given & {"against", "over"}:
            raise InvalidKey("against", "name a method here, or a result as `over`, to divide by")
        if self.best == "nearest" and self.target_at(self.settings[0]) is None:
            raise InvalidKey("target", 'best = "nearest" needs this key. Add it')
        if "function" in given and not (callable(self.function) or isinstance(self.function, str)):
            raise InvalidKey("function", 'give a function, or "file.py:name" of one')
        if isinstance(self.function, str) and is_r_file(self.function.rpartition(":")[0]):
            raise InvalidKey("function", "a summary cannot be in R. Write it in Python")
        return self

    @property
    def definition(self) -> Kind:
        """The `Kind` that the key `kind` names."""
        return all_kinds()[self.kind]

    @property
    def subtracts(self) -> bool:
        """Whether the estimates are paired differences from the method that `against` names."""
        return self.against is not None and not self.definition.divides

    @property
    def setting_key(self) -> str | None:
        """Which of the keys "q" and "level" this kind takes, if any. Its values are *settings*."""
        keys = self.definition.keys
        return next((key for key in ("q", "level") if key in keys), None)

    @property
    def settings(self) -> list[float | None]:
        """The values of `q` or `level`, each with its own estimates. [None] if neither applies."""
        key = self.setting_key
        value = getattr(self, key) if key else None
        return value if isinstance(value, list) else [value]

    def setting_dim(self, taken: Collection[str]) -> str | None:
        """Return a name, not among `taken`, for the dimension that lists the settings.

        There is such a dimension only if `q` or `level` is a list.
        """
        dim = self.setting_key
        if dim is None or not isinstance(getattr(self, dim), list):
            return None
        while dim in taken:
            dim += "_"
        return dim

    def target_at(self, setting: float | None) -> Json:
        """Return the ideal value of the estimates at one setting, or None if there is none."""
        if self.target is not None:
            return self.target
        if self.subtracts:
            return 0
        return setting if self.setting_key == "level" else self.definition.target

    @property
    def best_is_nearest(self) -> bool:
        """Whether the best estimate is the one nearest to the target.

        For a signed kind such as the bias, `best = "lowest"` also means nearest: the lowest bias is
        the one that is smallest in absolute value.
        """
        is_signed = self.definition.target == 0 and not self.against
        return self.best == "nearest" or (self.best == "lowest" and is_signed)

    @property
    def may_misfit(self) -> bool:
        """Whether the summary must be checked against the shapes of the results in each cell.

        An expression or a constant may not fit those shapes, even if every name in it exists. A
        summary with a `function` is not checked, since the check would run the function.
        """
        has_expression = any(is_expression(getattr(self, key)) for key in OPERAND_KEYS)
        has_constant = any(value is not None for value in (self.truth, self.target, self.null))
        return (has_expression or has_constant) and not self.function

    def operands(self, name: str) -> dict[str, Json]:
        """Return the operands that the summary reads, by key. `name` is the default for `of`."""
        operands = {key: getattr(self, key) for key in OPERAND_KEYS}
        if self.kind == "model_se" and self.se:  # here `se` takes the place of `of`
            operands["of"] = None
        elif "of" in self.definition.keys and self.kind != "function":
            operands["of"] = self.of or name
        return {key: operand for key, operand in operands.items() if operand is not None}


class Precision(Spec):
    """`[precision]`: run each cell until a summary's standard errors are at most `mcse`."""

    summary: str
    mcse: Annotated[float, Field(gt=0)]
    min_reps: Annotated[PositiveInt, Field(ge=2)] = 100


class TableLayout(Spec):
    """`[table]`: how the tables arrange the factors, dimensions, methods and summaries."""

    columns: Names | None = None
    rows: Names | None = None
    split: Names = []  # factors with a separate table for each level
    errors: Literal["beside", "below", "none"] = "beside"  # where standard errors are printed

    @model_validator(mode="after")
    def _check_places(self) -> Self:
        _check_each_placed_once({"columns": self.columns, "rows": self.rows})
        return self


class FigureLayout(Spec):
    """`[figure]`: which plots to draw, and how to lay them out. None leaves the choice to mcsim."""

    x: str | None = None
    rows: Names | None = None
    columns: Names | None = None
    log: bool | None = None  # whether the x axis is logarithmic
    share: bool | None = None  # whether the panels share one scale
    against: str | None = None  # the method that plots of differences subtract
    summaries: Names | None = None
    distributions: Names | None = None

    @model_validator(mode="after")
    def _check_places(self) -> Self:
        x = [self.x] if self.x else []
        _check_each_placed_once({"x": x, "rows": self.rows, "columns": self.columns})
        return self


def _check_each_placed_once(names_by_key: dict[str, list[str] | None]) -> None:
    key_of: dict[str, str] = {}
    for key, names in names_by_key.items():
        for name in names or ():
            if name in key_of:
                raise InvalidKey(key, f"{name!r} is in `{key_of[name]}` already. Name it once")
            key_of[name] = key


class Rule(Spec):
    """An adjustment to `mcsim compare`, for the rows of published values that match `where`."""

    where: dict[str, Annotated[list[Any], OneOrMany]] = {}  # by column, the labels that match
    read_as: Keys = {}  # by column, the label under which to look up our estimate
    factor: Annotated[float, Field(gt=0)] = 1.0  # converts our estimate to the published units


class Reference(Spec):
    """`[reference]`: a CSV file of published values, for `mcsim compare`."""

    file: str
    reps: PositiveInt | None = None  # the replications behind those values. None if they are exact
    rules: list[Rule] = []


class ReportSpec(Spec):
    """All keys of an experiment that a report needs. An experiment's own spec extends this one."""

    title: str = ""
    parameters: Keys = {}
    summaries: dict[str, SummarySpec] = {}
    precision: Precision | None = None
    table: TableLayout = TableLayout()
    figure: FigureLayout = FigureLayout()
    reference: Reference | None = None
    labels: Keys = {}  # the display names, as the user wrote them. `DisplayNames` reads them

    @model_validator(mode="after")
    def _check_form_of_labels(self) -> Self:
        DisplayNames(self.labels)
        return self

    @classmethod
    def within(cls, spec: Keys) -> "ReportSpec":
        """Return the report's part of a whole experiment's keys."""
        return cls.model_validate({key: spec[key] for key in cls.model_fields if key in spec})

    def summaries_for(self, results: list[str]) -> dict[str, SummarySpec]:
        """Return the summaries or, if the spec has none, the mean of each result."""
        return self.summaries or dict.fromkeys(results, SummarySpec())

    def check_names(self, factors: Axes, methods: list[str]) -> None:
        """Check the methods, factors and levels that the keys name. This needs no results."""
        for name, summary in self.summaries.items():
            if summary.against is not None:
                check_among(summary.against, methods, f"summaries.{name}.against", "method")
            for factor, level in (summary.null or {}).items():
                key = f"summaries.{name}.null.{factor}"
                check_among(factor, list(factors), key, "factor")
                if label_of(level) not in factors[factor]:
                    problem = f"there is no level {level!r}. Use one of {factors[factor]}"
                    raise InvalidKey(key, problem)
        for factor in self.table.split:
            check_among(factor, list(factors), "table.split", "factor")
        if self.figure.against is not None:
            check_among(self.figure.against, methods, "figure.against", "method")
        # A run judges a cell's precision from that cell alone, whereas `null` reads a second cell.
        for_precision = self.summaries.get(self.precision.summary) if self.precision else None
        if for_precision and (for_precision.null or for_precision.function):
            raise InvalidKey(
                "precision.summary",
                "a cell is judged by its own results, with no `function`. Name another summary",
            )

    def check_results(self, factors: list[str], dims: dict[str, list[str]]) -> None:
        """Check the results and summaries that the keys name.

        `dims` has the dimensions of each result.
        """
        results = list(dims)
        other_names = [*factors, *self.parameters, *_distinct_dims(dims)]
        for name, summary in self.summaries.items():
            operands = summary.operands(name) | {"target": summary.target}
            for key, operand in operands.items():
                check_operand(operand, results, other_names, f"summaries.{name}.{key}")
        for operand in self.figure.distributions or ():
            check_operand(operand, results, other_names, "figure.distributions")
        summaries = list(self.summaries_for(results))
        if self.precision:
            check_among(self.precision.summary, summaries, "precision.summary", "summary")
        for name in self.figure.summaries or ():
            check_among(name, summaries, "figure.summaries", "summary")

    def check_places(self, factors: list[str], dims: dict[str, list[str]]) -> None:
        """Call `check_layout` before there are estimates, by predicting their dimensions."""
        if any(summary.function for summary in self.summaries.values()):
            return  # a function may add dimensions, which are not known until it runs
        names = [*factors, *_distinct_dims(dims)]
        setting_dims = [summary.setting_dim(names) for summary in self.summaries.values()]
        self.check_layout([*names, *dict.fromkeys(filter(None, setting_dims))])

    def check_layout(self, factors_and_dims: list[str]) -> None:
        """Check that `table` and `figure` place only factors and dimensions that exist."""
        what = "factor or dimension"
        in_plots = [*factors_and_dims, "method"]
        in_tables = [*in_plots, "metric"]  # "metric" stands for the summaries
        for key in ("columns", "rows"):
            for name in getattr(self.table, key) or ():
                check_among(name, in_tables, f"table.{key}", what)
            for name in getattr(self.figure, key) or ():
                check_among(name, in_plots, f"figure.{key}", what)
        if self.figure.x is not None:
            check_among(self.figure.x, in_plots, "figure.x", what)


def _distinct_dims(dims_by_result: dict[str, list[str]]) -> list[str]:
    return list(dict.fromkeys(dim for dims in dims_by_result.values() for dim in dims))
