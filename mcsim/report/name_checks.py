"""Checking that the names in a report's keys exist, with a hint at what the user may have meant.

An *operand* is a key of a summary that holds the name of a result, an expression or a constant.
docs/glossary.md defines result, summary, factor and parameter.
"""

from mcsim.common.expressions import is_expression
from mcsim.common.spec_files import did_you_mean, suggestion
from mcsim.common.types import Json
from mcsim.common.validation import InvalidKey
from mcsim.report.summaries.formula import parse_formula


def check_operand(operand: Json, results: list[str], other_names: list[str], key: str) -> None:
    """Check that an operand names a result, or is an expression whose names all exist.

    An expression may also use `other_names`: the factors, parameters and dimensions.
    """
    if not isinstance(operand, str):
        return
    list_of_results = f"The results are: {', '.join(results)}."
    if is_expression(operand):
        known = [*results, *other_names]
        try:
            unknown = parse_formula(operand).unknown_names(known)
        except ValueError as error:
            raise InvalidKey(key, str(error)) from None
        if unknown:
            problem = f"{unknown[0]!r} is not a result, factor or parameter"
            hint = _hint_for_unknown_name(unknown[0], known)
            raise InvalidKey(key, f"in {operand!r:.200}, {problem}. {hint}{list_of_results}")
    elif operand not in results:
        has_operator = not set(operand).isdisjoint("<>+-*/([=")
        if operand in other_names or has_operator:
            hint = f'Start an expression with an equals sign: "= {operand:.80}". {list_of_results}'
            raise InvalidKey(key, f"there is not a result {operand!r:.80}. {hint}")
        if results == ["result"]:
            raise InvalidKey(
                key,
                f"there is no result {operand!r:.80}, only one named 'result'. Return a dict of "
                "named results, or a table with a text column, as table.reset_index() gives",
            )
        check_among(operand, results, key, "result")


def _hint_for_unknown_name(name: str, known: list[str]) -> str:
    """Return a sentence on what the user may have meant, or "" if no name is similar."""
    if name in ("np", "numpy", "math"):
        return "Write a function's name alone, as in abs(t). "
    question = did_you_mean(name, known)
    return f"{question} " if question else ""


def check_among(name: str, known: list[str], key: str, what: str) -> None:
    """Raise `InvalidKey` for `key` unless `name` is known. `what` is a noun, such as "method"."""
    if name not in known:
        raise InvalidKey(key, f"there is no {what} {name!r}. {suggestion(name, known)}")
