"""The keys of an experiment that say how its results are summarised and shown."""

from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from mcsim.common.expressions import is_expression
from mcsim.common.labelled import Axes
from mcsim.common.spec_files import suggestion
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
from mcsim.report.summaries.formula import parsed
from mcsim.report.summaries.kinds import KINDS

OPERAND_KEYS = ("of", "lower", "upper", "se", "over", "truth")
_FOR_ALL_KINDS = {"kind", "title", "digits", "best", "target"}


def _shares(value: object) -> Any:
    value = to_lists(value)
    shares = value if isinstance(value, list) else [value]
    try:
        numbers = list(map(float, shares))
    except (TypeError, ValueError):
        numbers = []
    if not (numbers and all(0 < each < 1 for each in numbers)):
        raise ValueError(f"give a number between 0 and 1, or a list of them, not {value!r:.60}")
    if len(set(numbers)) < len(numbers):
        raise ValueError("a value is repeated. List each once")
    return numbers if isinstance(value, list) else numbers[0]


Shares = Annotated[Probability | list[Probability], BeforeValidator(_shares)]
Names = Annotated[list[str], OneOrMany]


class SummarySpec(Spec):
    kind: str = "mean"
    of: str | None = None  # by default the result with the summary's name
    truth: Any = None
    lower: str | None = None
    upper: str | None = None
    se: str | None = None
    over: str | None = None
    against: str | None = None
    level: Shares = 0.05
    q: Shares | None = None
    null: Annotated[dict[str, Any], Field(min_length=1)] | None = None
    tail: Literal["upper", "lower"] | None = None
    function: Any = None
    error: Literal["bootstrap", "jackknife"] = "bootstrap"
    title: str | None = None
    digits: Annotated[NonNegativeInt, Field(le=15)] | None = None
    best: Literal["lowest", "highest", "nearest"] | None = None
    target: Any = None

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: object) -> Any:
        if not isinstance(given, dict):
            return given
        if type(given.get("best")) in (int, float):
            raise InvalidKey("best", f'write best = "nearest" and target = {given["best"]}')
        return {"kind": "function"} | given if "function" in given else given

    @field_validator("kind")
    @classmethod
    def _known_kind(cls, kind: str) -> str:
        if kind not in KINDS:
            raise ValueError(f"there is no kind {kind!r}. {suggestion(kind, KINDS)}")
        return kind

    @field_validator(*OPERAND_KEYS, "target")
    @classmethod
    def _can_be_parsed(cls, operand: object) -> Any:
        if is_expression(operand):
            parsed(operand)
        return operand

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        kind, given = KINDS[self.kind], self.model_fields_set - _FOR_ALL_KINDS
        if missing := [key for key in kind.needs if getattr(self, key) is None]:
            raise InvalidKey(
                min(missing), f"a summary of kind {self.kind!r} needs this key. Add it"
            )
        if extra := given - kind.needs - kind.takes:
            raise InvalidKey(
                min(extra), f"does not apply to a summary of kind {self.kind!r}. Remove it"
            )
        if self.kind == "ratio" and not given & {"against", "over"}:
            raise InvalidKey("against", "name a method here, or a result as `over`, to divide by")
        if self.best == "nearest" and self.target_at(self.settings[0]) is None:
            raise InvalidKey("target", 'best = "nearest" needs this key. Add it')
        if "function" in given and not (callable(self.function) or isinstance(self.function, str)):
            raise InvalidKey("function", 'give a function, or "file.py:name" of one')
        return self

    @property
    def subtracts(self) -> bool:
        return self.against is not None and not KINDS[self.kind].divides

    @property
    def setting_key(self) -> str | None:
        """The key of this kind that may hold a list."""
        kind = KINDS[self.kind]
        return next((key for key in ("q", "level") if key in kind.needs | kind.takes), None)

    @property
    def settings(self) -> list[Any]:
        """Its quantiles or levels. Without any, there is one figure for each entry."""
        given = getattr(self, self.setting_key) if self.setting_key else None
        return given if isinstance(given, list) else [given]

    def setting_dim(self, taken: Collection[str]) -> str | None:
        """The dimension along which a list of them runs."""
        dim = self.setting_key
        if dim is None or not isinstance(getattr(self, dim), list):
            return None
        while dim in taken:
            dim += "_"
        return dim

    def target_at(self, setting: float | None) -> Any:
        if self.target is not None:
            return self.target
        if self.subtracts:
            return 0
        return setting if self.setting_key == "level" else KINDS[self.kind].target

    @property
    def best_is_nearest(self) -> bool:
        """The lowest bias is the smallest in size."""
        is_signed = KINDS[self.kind].target == 0 and not self.against
        return self.best == "nearest" or (self.best == "lowest" and is_signed)

    @property
    def may_misfit(self) -> bool:
        """Whether names alone cannot tell that it suits a cell. A function has to run for that."""
        has_expression = any(is_expression(getattr(self, key)) for key in OPERAND_KEYS)
        has_constant = any(each is not None for each in (self.truth, self.target, self.null))
        return (has_expression or has_constant) and not self.function

    def operands(self, name: str) -> dict[str, Any]:
        """By key, what the summary called `name` reads."""
        given = {key: getattr(self, key) for key in OPERAND_KEYS}
        if self.kind == "model_se" and self.se:
            given["of"] = None
        elif self.kind not in ("coverage", "function"):
            given["of"] = self.of or name
        return {key: each for key, each in given.items() if each is not None}


class Precision(Spec):
    summary: str
    mcse: Annotated[float, Field(gt=0)]
    min_reps: Annotated[PositiveInt, Field(ge=2)] = 100


class TableLayout(Spec):
    columns: Names | None = None
    rows: Names | None = None
    split: Names = []
    errors: Literal["beside", "below", "none"] = "beside"

    @model_validator(mode="after")
    def _each_has_one_place(self) -> Self:
        _check_once({"columns": self.columns, "rows": self.rows})
        return self


class FigureLayout(Spec):
    x: str | None = None
    rows: Names | None = None
    columns: Names | None = None
    log: bool | None = None
    share: bool | None = None
    against: str | None = None
    summaries: Names | None = None
    distributions: Names | None = None

    @model_validator(mode="after")
    def _each_has_one_place(self) -> Self:
        _check_once({"x": [self.x] if self.x else [], "rows": self.rows, "columns": self.columns})
        return self


def _check_once(places: dict[str, list[str] | None]) -> None:
    seen: dict[str, str] = {}
    for key, names in places.items():
        for name in names or ():
            if name in seen:
                raise InvalidKey(key, f"{name!r} is in `{seen[name]}` already. Name it once")
            seen[name] = key


class Rule(Spec):
    """For the reference figures that match `where`: other labels, or a factor for our value."""

    where: dict[str, Annotated[list[Any], OneOrMany]] = {}
    read_as: dict[str, Any] = {}
    factor: Annotated[float, Field(gt=0)] = 1.0


class Reference(Spec):
    file: str
    reps: PositiveInt | None = None  # behind the reference figures; none if they are exact
    rules: list[Rule] = []


class ReportSpec(Spec):
    title: str = ""
    parameters: dict[str, Any] = {}
    summaries: dict[str, SummarySpec] = {}
    precision: Precision | None = None
    table: TableLayout = TableLayout()
    figure: FigureLayout = FigureLayout()
    reference: Reference | None = None

    @classmethod
    def within(cls, spec: dict[str, Any]) -> "ReportSpec":
        return cls.model_validate({key: spec[key] for key in cls.model_fields if key in spec})

    def summaries_for(self, results: list[str]) -> dict[str, SummarySpec]:
        return self.summaries or dict.fromkeys(results, SummarySpec())

    def check_names(self, factors: Axes, methods: list[str]) -> None:
        """What can be checked before there are results."""
        for name, summary in self.summaries.items():
            if summary.against is not None:
                check_among(summary.against, methods, f"summaries.{name}.against", "method")
            for factor, level in (summary.null or {}).items():
                key = f"summaries.{name}.null.{factor}"
                check_among(factor, list(factors), key, "factor")
                if label_of(level) not in factors[factor]:
                    raise InvalidKey(
                        key, f"there is no level {level!r}. Use one of {factors[factor]}"
                    )
        for factor in self.table.split:
            check_among(factor, list(factors), "table.split", "factor")
        if self.figure.against is not None:
            check_among(self.figure.against, methods, "figure.against", "method")
        judged = self.summaries.get(self.precision.summary) if self.precision else None
        if judged and (judged.null or judged.function):
            raise InvalidKey(
                "precision.summary",
                "a cell is judged by its own results, with no `function`. Name another summary",
            )

    def check_results(self, factors: list[str], dims: dict[str, list[str]]) -> None:
        """What can be checked only once the results (with their `dims`) are known."""
        result_dims = list(dict.fromkeys(dim for each in dims.values() for dim in each))
        others = [*factors, *self.parameters, *result_dims]
        for name, summary in self.summaries.items():
            for key, operand in (summary.operands(name) | {"target": summary.target}).items():
                _check_operand(operand, list(dims), others, f"summaries.{name}.{key}")
        for operand in self.figure.distributions or ():
            _check_operand(operand, list(dims), others, "figure.distributions")
        known = list(self.summaries_for(list(dims)))
        if self.precision:
            check_among(self.precision.summary, known, "precision.summary", "summary")
        for name in self.figure.summaries or ():
            check_among(name, known, "figure.summaries", "summary")

    def check_places(self, factors: list[str], dims: dict[str, list[str]]) -> None:
        """Whether the layout names what the figures will have."""
        axes = [*factors, *dict.fromkeys(dim for each in dims.values() for dim in each)]
        settings = [each.setting_dim(axes) for each in self.summaries.values()]
        if not any(each.function for each in self.summaries.values()):  # which may add dimensions
            self.check_layout([*axes, *dict.fromkeys(filter(None, settings))])

    def check_layout(self, axes: list[str]) -> None:
        for key in ("columns", "rows"):
            for axis in getattr(self.table, key) or ():
                check_among(
                    axis, [*axes, "method", "metric"], f"table.{key}", "factor or dimension"
                )
            for axis in getattr(self.figure, key) or ():
                check_among(axis, [*axes, "method"], f"figure.{key}", "factor or dimension")
        if self.figure.x is not None:
            check_among(self.figure.x, [*axes, "method"], "figure.x", "factor or dimension")


def _check_operand(operand: object, results: list[str], others: list[str], key: str) -> None:
    listed = f"The results are: {', '.join(results)}."
    if is_expression(operand):
        try:
            unknown = parsed(operand).unknown([*results, *others])
        except ValueError as error:
            raise InvalidKey(key, str(error)) from None
        for name in unknown:
            close = suggestion(name, [*results, *others])
            hint = f"{close} " if close.startswith("Did") else ""
            if name in ("np", "numpy", "math"):
                hint = "Write a function's name alone, as in abs(t). "
            problem = f"{name!r} is no result, factor or parameter"
            raise InvalidKey(key, f"in {operand!r:.200}, {problem}. {hint}{listed}")
    elif isinstance(operand, str) and operand not in results:
        if operand in others or not set(operand).isdisjoint("<>+-*/([="):
            hint = f'Start an expression with an equals sign: "= {operand:.80}". {listed}'
            raise InvalidKey(key, f"there is no result {operand!r:.80}. {hint}")
        check_among(operand, results, key, "result")


def check_among(name: str, known: list[str], key: str, kind: str) -> None:
    if name not in known:
        raise InvalidKey(key, f"there is no {kind} {name!r}. {suggestion(name, known)}")
