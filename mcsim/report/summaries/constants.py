"""Matching a constant of a summary, such as `truth = [0, 1]`, to the entries of a result.

A result may be an array. Its *axes* give the labels along each of its dimensions, as in
{"coef": ["const", "slope"]}, and an *entry* is one of its elements. A constant is one of these:

- A number, which holds for all entries.
- A table (a dict or a pandas Series), which gives the values along the last dimension by label.
- A list, which gives them in order. It is refused if that order is in doubt (see `label_order.py`).

Lists and tables may be nested, and the innermost then runs along the last dimension.
"""

import numpy as np

from mcsim.common.labelled import Axes, is_series, to_labelled
from mcsim.common.types import Label, UserValue
from mcsim.common.validation import to_lists
from mcsim.report.summaries.label_order import LabelOrder, MethodResult, table_example


class ConstantMatcher:
    """Matches constants to `axes`, which come from the `results` of a method in one cell.

    If `results` is empty, the axes may come from any result of `method`. `source` is the text that
    the user wrote for the constant.
    """

    def __init__(
        self, order: LabelOrder, axes: Axes, method: int, results: list[MethodResult], source: str
    ) -> None:
        self._order = order
        self._axes = axes
        self._method = method
        self._results = results
        self._source = source

    def broadcast(self, constant: UserValue) -> np.ndarray:
        """Return an array with the shape of the axes. Raises `ValueError` if none can be made."""
        if is_series(constant) and self._axes:
            constant = _series_as_table(constant, list(self._axes.values())[-1])
        constant = to_lists(constant)
        depth = _depth(constant)
        dims = list(self._axes)[-depth:] if 0 < depth <= len(self._axes) else []
        try:
            values = self._in_label_order(constant, dims)
        except KeyError:
            raise self._misfit_error(constant) from None
        try:
            return np.broadcast_to(np.array(values, float), tuple(map(len, self._axes.values())))
        except (TypeError, ValueError):
            raise self._misfit_error(constant) from None

    def _in_label_order(self, constant: UserValue, dims: list[str]) -> UserValue:
        """Return nested lists that follow the labels of `dims`. `KeyError` if one has no value."""
        if not (dims and isinstance(constant, list | dict)):
            return constant
        dim = dims[0]
        if isinstance(constant, list):
            constant = self._match_list(constant, dim)
        if isinstance(constant, dict):
            by_label = {str(label): value for label, value in constant.items()}
            constant = [by_label[str(label)] for label in self._axes[dim]]
        if len(dims) == 1:
            return constant
        return [self._in_label_order(item, dims[1:]) for item in constant]

    def _match_list(self, values: list[UserValue], dim: str) -> UserValue:
        """Return a list that is in the order of the labels of `dim`, or else a dict by label."""
        layout = self._order.layout
        labels = self._axes[dim]
        if all(value == values[0] for value in values):  # then their order does not matter
            return self._fit_to_selection(values, dim)
        if self._results and self._order.do_methods_differ(name := self._results[0].name):
            reason = f"the methods label {name!r} differently"
            raise _ambiguous_list_error(reason, layout.labels.get(dim, labels))
        results = self._results or self._order.results_of(self._method)
        reason = self._order.why_list_is_ambiguous(results, dim, labels, self._source)
        if not reason:
            return self._fit_to_selection(values, dim)
        all_labels = layout.selected_from.get(dim) or layout.labels[dim]
        if set(range(len(values))) in (set(labels), set(all_labels)):  # the labels are positions
            return dict(enumerate(values))
        raise _ambiguous_list_error(reason, all_labels)

    def _fit_to_selection(self, values: list[UserValue], dim: str) -> UserValue:
        """Match a list's values to their labels, if the user has selected some labels of `dim`.

        Results may come from an xarray dataset that the user has narrowed, as with
        `.sel(coef=["slope"])`, while `truth = [0, 1]` still has a value for each label of the whole
        run. Such a list becomes a dict by label. Other lists are returned unchanged.
        """
        run_labels = self._order.layout.selected_from.get(dim)  # those before the user's selection
        if run_labels is None or len(values) == 1:
            return values
        labels = self._axes[dim]
        if labels != [label for label in run_labels if label in labels]:
            reason = f"the dataset has {dim} in another order than its run"
            raise _ambiguous_list_error(reason, labels)
        if len(labels) < len(run_labels) == len(values):
            return dict(zip(run_labels, values, strict=True))
        return values

    def _misfit_error(self, constant: UserValue) -> ValueError:
        problem = "a single number. Pick one of its entries, as in beta[1] or beta['x']"
        if self._axes:
            example = table_example(list(self._axes.values())[-1])
            problem = (
                f"results with the labels {self._axes!r:.150}. Give a number, one for each entry, "
                f"the name of a result, or a table by label, as in {example}"
            )
        return ValueError(f"{constant!r:.60} does not fit {problem}")


def _series_as_table(series: UserValue, labels: list[Label]) -> UserValue:
    """Return a pandas Series as a dict, or as a list if its labels say nothing about `labels`."""
    values, axes = to_labelled("truth", series)
    (own_labels,) = axes.values()
    shared = set(map(str, own_labels)).intersection(map(str, labels))
    is_unlabelled = own_labels == list(range(len(own_labels)))
    if not shared or (is_unlabelled and len(shared) < len(labels)):
        return values.tolist()
    return dict(zip(own_labels, values.tolist(), strict=True))


def _depth(constant: UserValue) -> int:
    """Return how deeply lists and dicts are nested: 0 for a number, and 1 for a list of numbers."""
    if not isinstance(constant, list | dict):
        return 0
    items = constant.values() if isinstance(constant, dict) else constant
    return 1 + _depth(next(iter(items), None))


def _ambiguous_list_error(reason: str, labels: list[Label]) -> ValueError:
    remedy = f"Give the values by label, as in {table_example(labels)}"
    return ValueError(f"{reason}, so a list is ambiguous. {remedy}")
