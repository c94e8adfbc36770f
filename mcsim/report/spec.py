"""The keys of an experiment that say how its results are summarised and shown."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ..specs.files import suggestion
from ..specs.model import Count, Invalid, Listed, Probability, Spec, Whole

Kind = Literal[
    "mean",
    "bias",
    "rmse",
    "sd",
    "quantile",
    "coverage",
    "rejection",
    "ratio",
    "skill",
    "difference",
]

# For each kind, the keys that it needs and the further ones that it takes.
_KEYS: dict[str, tuple[set[str], set[str]]] = {
    "mean": (set(), {"of"}),
    "sd": (set(), {"of"}),
    "bias": ({"truth"}, {"of", "against"}),
    "rmse": ({"truth"}, {"of", "against"}),
    "quantile": ({"q"}, {"of"}),
    "coverage": ({"lower", "upper", "truth"}, {"against"}),
    "rejection": (set(), {"of", "level", "against"}),
    "ratio": (set(), {"of", "against", "over"}),
    "skill": ({"against"}, {"of"}),
    "difference": ({"against"}, {"of"}),
}
PAIRED_KINDS = ("difference", "bias", "rmse", "coverage", "rejection")  # `against` is subtracted


class Summary(Spec):
    kind: Kind = "mean"
    of: str | None = None  # a result; by default the one with the summary's name
    truth: Any = None
    lower: str | None = None
    upper: str | None = None
    level: Probability = 0.05
    q: Probability | None = None
    against: str | None = None
    over: str | None = None
    title: str | None = None
    digits: Annotated[Whole, Field(le=15)] | None = None
    best: Literal["lowest", "highest"] | None = None

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        needed, optional = _KEYS[self.kind]
        given = self.model_fields_set - {"kind", "title", "digits", "best"}
        for key in sorted(needed - given):
            raise Invalid(key, f"a summary of kind {self.kind!r} needs this key. Add it")
        for key in sorted(given - needed - optional):
            raise Invalid(key, f"does not apply to a summary of kind {self.kind!r}. Remove it")
        if self.kind == "ratio" and not given & {"against", "over"}:
            raise Invalid("against", "name a method here, or a result as `over`, to divide by")
        return self


class Precision(Spec):
    summary: str
    mcse: Annotated[float, Field(gt=0)]
    min_reps: Annotated[Count, Field(ge=2)] = 100


class TableLayout(Spec):
    columns: str | None = None
    split: Annotated[list[str], Listed] = []


class FigureLayout(Spec):
    x: str | None = None
    log: bool = False
    summaries: Annotated[list[str], Listed] | None = None


class Rule(Spec):
    """For the reference figures that match `where`: other labels, or a factor for our value."""

    where: dict[str, Annotated[list[Any], Listed]] = {}
    read_as: dict[str, Any] = {}
    factor: Annotated[float, Field(gt=0)] = 1.0


class Reference(Spec):
    file: str
    reps: Count | None = None  # behind the reference figures; none if they are exact
    rules: list[Rule] = []


class Presentation(Spec):
    title: str = ""
    parameters: dict[str, Any] = {}
    summaries: dict[str, Summary] = {}
    precision: Precision | None = None
    table: TableLayout = TableLayout()
    figure: FigureLayout = FigureLayout()
    reference: Reference | None = None

    @classmethod
    def within(cls, spec: dict[str, Any]) -> "Presentation":
        return cls.model_validate({key: spec[key] for key in cls.model_fields if key in spec})

    def summaries_for(self, results: list[str]) -> dict[str, Summary]:
        return self.summaries or dict.fromkeys(results, Summary())

    def check_names(self, factors: list[str], methods: list[str]) -> None:
        for name, summary in self.summaries.items():
            if summary.against is not None:
                check_among(summary.against, methods, f"summaries.{name}.against", "method")
        for factor in self.table.split:
            check_among(factor, factors, "table.split", "factor")

    def check_results(self, factors: list[str], dims: dict[str, list[str]]) -> None:
        """What can be checked only once the results (with their `dims`) are known."""
        for name, summary in self.summaries.items():
            for key, result in results_used(name, summary).items():
                check_among(result, list(dims), f"summaries.{name}.{key}", "result")
        known = list(self.summaries_for(list(dims)))
        if self.precision:
            check_among(self.precision.summary, known, "precision.summary", "summary")
        for name in self.figure.summaries or ():
            check_among(name, known, "figure.summaries", "summary")
        axes = [*factors, *dict.fromkeys(dim for each in dims.values() for dim in each), "method"]
        for key, axis in (("table.columns", self.table.columns), ("figure.x", self.figure.x)):
            if axis is not None:
                check_among(axis, axes, key, "factor or dimension")


def results_used(name: str, summary: Summary) -> dict[str, str]:
    """By key, the results that a summary reads."""
    used = {key: getattr(summary, key) for key in ("lower", "upper", "over", "truth")}
    used = ({} if summary.kind == "coverage" else {"of": summary.of or name}) | used
    return {k: v for k, v in used.items() if isinstance(v, str) and not v.startswith("=")}


def check_among(name: str, known: list[str], key: str, kind: str) -> None:
    if name not in known:
        raise Invalid(key, f"there is no {kind} {name!r}. {suggestion(name, known)}")
