"""Computing one summary of one method in one cell (one combination of the study's settings).

A summary's *operands* are what its keys (`of`, `truth` and so on) read. Its kind turns them into
*terms*, which are what each replication contributes, such as a squared error. The terms give one
estimate for each *entry* (element) of the result.

The module `cell` makes a `Summariser` for each summary and method. It passes every batch of
replications to those that keep running sums, and then asks all of them for their estimates.
docs/glossary.md defines method, replication, result and summary.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcsim.common.labelled import Axes
from mcsim.common.types import Label
from mcsim.engine.study.results import ResultBlock
from mcsim.report.spec import SummarySpec
from mcsim.report.summaries.batches import ResultSource, read_by_entry
from mcsim.report.summaries.formula import NotApplicable
from mcsim.report.summaries.kinds import OperandValues, Terms
from mcsim.report.summaries.moments import Moments
from mcsim.report.summaries.operands import AlignedOperands, CellContext, Operand
from mcsim.report.summaries.statistics import EstimateValue, Statistic
from mcsim.report.summaries.warning import warn

# The operands, by key, behind one method's estimate. A paired difference has two such sides.
Side = dict[str, Operand]


class Estimate(NamedTuple):
    """A value, its Monte Carlo standard error, and the number of replications behind it."""

    value: EstimateValue
    mcse: EstimateValue
    reps: int


class LabelledEstimate(NamedTuple):
    """An estimate in some cell, with the summary, the method and the entry that it belongs to."""

    metric: str  # the summary's name
    method: str
    labels: dict[str, Label]  # by dimension
    value: float
    mcse: float
    reps: int
    target: float = np.nan


class Summariser:
    """Computes one summary of one method in one cell.

    There is an estimate for each entry of the result and each *setting*, which is a value of the
    summary's `q` or `level`. `method` and `minus` are indices into the manifest's methods. With
    `minus`, the estimates are paired differences: that method's estimates are subtracted.

    The constructor checks the operands, but reads no results. It raises `NotApplicable` if the
    method lacks a result, or would be compared with itself.
    """

    def __init__(
        self,
        cell: CellContext,
        name: str,
        summary: SummarySpec,
        method: int,
        minus: int | None = None,
    ) -> None:
        methods = cell.manifest.methods
        self.cell = cell
        self.name = name
        self.summary = summary
        self.kind = summary.definition
        self.method = method
        self.method_name = methods[method]
        # The caller's `minus` makes the target 0, but a summary's own `against` leaves its `target`
        # in force. So this line must come before `minus` is reassigned below.
        self._has_zero_target = minus is not None
        self._against = None if summary.against is None else methods.index(summary.against)
        if summary.subtracts:
            minus = self._against
        if minus == method:
            raise NotApplicable
        self.sides = [self._make_side(method)]
        if minus is not None:
            self.sides.append(self._make_side(minus))
        # The running sums of each setting. Empty if the estimates need all replications at once.
        self.moments: list[Moments] = []
        self._prepare()  # subclasses override this, and `_make_side`

    def _make_side(self, method: int) -> Side:
        """Return the operands of one method's estimate. For a ratio, "base" is the denominator."""
        side = {
            key: Operand(f"summaries.{self.name}.{key}", source, method)
            for key, source in self.summary.operands(self.name).items()
        }
        if self.kind.divides:
            base_method = method if self._against is None else self._against
            side["base"] = side.pop("over", side["of"])._replace(method=base_method)
            if "truth" in side:
                side["base_truth"] = side["truth"]._replace(method=base_method)
            if side["base"].source == side["of"].source and base_method == method:
                raise NotApplicable  # the result would be divided by itself
        return side

    def _prepare(self) -> None:
        """Align the operands of all sides, and start the running sums if the kind can use them."""
        operands = [operand for side in self.sides for operand in side.values()]
        self.aligned = AlignedOperands(self.cell, operands)
        if not self.aligned.size:
            raise NotApplicable
        self._set_axes_and_targets(self.aligned.axes)
        # Running sums can give a paired difference only for some kinds. The other kinds have
        # `from_sample` for paired differences.
        is_paired_from_sample = len(self.sides) > 1 and self.kind.from_sample
        if self.kind.from_moments and not is_paired_from_sample:
            self.moments = [Moments(self.aligned.size) for _ in self.summary.settings]

    def _set_axes_and_targets(self, axes: Axes) -> None:
        """Record the labels of the estimates, and each estimate's ideal value (NaN if none)."""
        self.axes = axes
        self._targets: list[np.ndarray] = []  # by setting, then by entry
        key = f"summaries.{self.name}.target"
        for setting in self.summary.settings:
            target = 0 if self._has_zero_target else self.summary.target_at(setting)
            if target is None:
                target = "= tau" if self._is_hit_rate else np.nan
            operand = Operand(key, target, self.method)
            self._targets.append(self.cell.evaluate_target(operand, axes))

    @property
    def _is_hit_rate(self) -> bool:
        """Whether this is the share of outcomes below a forecast of the quantile tau."""
        is_mean = self.summary.kind == "mean"
        return is_mean and self.sides[0]["of"].source == "hit_rate" and "tau" in self.axes

    def add(self, batch: ResultBlock) -> None:
        """Add a batch of replications to the running sums. Call only if `moments` is not empty."""
        sides = self._values_by_side(self.aligned, batch)
        for side in sides:
            if self.summary.kind == "rejection":
                self._warn_unless_p_values(side["of"])
            if "lower" in side:
                self._warn_if_swapped(side["lower"], side["upper"])
        key = self.summary.setting_key
        for moments, setting in zip(self.moments, self.summary.settings, strict=True):
            setting_operand = {key: np.asarray(setting)} if key else {}
            terms = [term for side in sides for term in self.kind.terms(side | setting_operand)]
            if len(sides) > 1 and self.kind.from_moments is Moments.mean:
                terms[0] = terms[0] - terms[1]  # a difference of means is a mean of differences
            # `moments` takes one or two terms, as a and b. In a paired difference, b is the term of
            # the second side, which `Moments.difference_of_roots` subtracts.
            moments.add(*self.aligned.flatten(terms, batch))

    def _values_by_side(self, aligned: AlignedOperands, batch: ResultBlock) -> list[OperandValues]:
        # The arrays come in the order in which `_prepare` listed the operands, side after side.
        arrays = iter(aligned.arrays(batch))
        return [{key: next(arrays) for key in side} for side in self.sides]

    def _warn_unless_p_values(self, values: np.ndarray) -> None:
        values = values[~np.isnan(values)]
        are_decisions = (values == 1).any() and np.isin(values, (0, 1)).all()
        is_outside_0_to_1 = np.abs(values - 0.5) > 0.5 + 1e-9  # by more than a rounding error
        if are_decisions or is_outside_0_to_1.any():
            self._warn(
                "does not look like a p-value, so this is not a rejection rate. For a decision "
                '(true or false), use kind = "mean"'
            )

    def _warn_if_swapped(self, lower: np.ndarray, upper: np.ndarray) -> None:
        if (lower > upper).any() and not (lower <= upper).any():
            self._warn("is always above the upper bound. Swap `lower` and `upper`")

    def _warn(self, problem: str) -> None:
        """Warn of a problem with the first operand."""
        source = self.aligned.operands[0].source
        warn(f"summaries.{self.name}: {source!r} {problem}")

    def labelled_estimates(self, results: ResultSource, reps: int) -> Iterator[LabelledEstimate]:
        """Yield the estimates from the first `reps` replications.

        If there are running sums, the caller must first pass every batch to `add`.
        """
        # This must come first: for some user functions, `_estimates` is what sets `self.axes`.
        estimates = iter(self._estimates(results, reps))
        taken_names = [*self.cell.manifest.factors, *self.cell.layout.labels]
        setting_dim = self.summary.setting_dim(taken_names)
        for entry, entry_labels in enumerate(itertools.product(*self.axes.values())):
            for setting, targets in zip(self.summary.settings, self._targets, strict=True):
                labels = dict(zip(self.axes, entry_labels, strict=True))
                if setting_dim:
                    labels[setting_dim] = setting
                estimate = next(estimates)
                yield LabelledEstimate(
                    metric=self.name,
                    method=self.method_name,
                    labels=labels,
                    value=float(estimate.value),
                    mcse=float(estimate.mcse),
                    reps=int(estimate.reps),
                    target=float(targets[entry]),
                )

    def _estimates(self, results: ResultSource, reps: int) -> list[Estimate]:
        """Return the estimates, ordered by entry and then by setting."""
        if self.moments and self.kind.from_moments:
            by_setting = [self.kind.from_moments(moments) for moments in self.moments]
            return [
                Estimate(values[entry], errors[entry], counts[entry])
                for entry in range(self.aligned.size)
                for values, errors, counts in by_setting
            ]
        estimates = []
        for terms in self._terms_by_entry(results, self.aligned, reps):
            is_complete = ~np.isnan(terms).any(axis=0)
            if not is_complete.all():
                terms = terms[:, is_complete]
            for setting in self.summary.settings:
                estimates.append(self._estimate_from_sample(terms, setting, terms.shape[1]))
        return estimates

    def _terms_by_entry(
        self, results: ResultSource, aligned: AlignedOperands, reps: int, budget_reps: int = 0
    ) -> Iterator[np.ndarray]:
        """Yield the terms of all sides for each entry, as an array (terms, replications)."""

        def terms_of(batch: ResultBlock) -> Terms:
            sides = self._values_by_side(aligned, batch)
            return tuple(term for side in sides for term in self._terms(side))

        return read_by_entry(results, aligned, terms_of, reps, budget_reps)

    def _estimate_from_sample(
        self, terms: np.ndarray, setting: float | None, reps: int
    ) -> Estimate:
        """Return one entry's estimate, from the terms of all sides as (terms, replications)."""
        if not reps:
            return Estimate(np.nan, np.nan, 0)
        by_side = [
            self._statistic(tuple(side), setting) for side in np.split(terms, len(self.sides))
        ]
        statistic = by_side[0].minus(by_side[1]) if len(by_side) > 1 else by_side[0]
        return Estimate(statistic.value, statistic.mcse, reps)

    def _terms(self, operands: OperandValues) -> Terms:
        """Return one side's terms, as `_statistic` takes them. Subclasses override this."""
        return self.kind.terms(operands)

    def _statistic(self, terms: Terms, setting: float | None) -> Statistic:
        """Return one side's statistic for one entry. Subclasses override this."""
        assert self.kind.from_sample
        if setting is None:
            return self.kind.from_sample(*terms)
        return self.kind.from_sample(*terms, setting)
