"""Compare two computations of the same replications, and decide whether they agree.

The last bits of a result differ between CPUs and between releases of a library, so numbers are
compared with a tolerance. Each *entry* (one element of a result) has its own. Rounding can also tip
a decision in an occasional replication, move an optimiser's answer, or fill a result that should be
zero. Such differences are *excused*, but only if the sample shows that rounding has changed.

docs/glossary.md defines cell, method, replication and result.
"""

import warnings
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mcsim.common.labelled import category_dim
from mcsim.engine.store.doubts import FAILURE
from mcsim.engine.study.grid import CellLabels, cell_name
from mcsim.engine.study.layout import ResultLayout, first_observed_shapes
from mcsim.engine.study.results import FAILED, MethodResults

# An entry's tolerance is the largest of three. The first is a share of its spread, at which a
# difference would take millions of replications to show in a mean.
SHARE_OF_SPREAD = 1e-3
# The second is six digits, but at most `MAX_ABSOLUTE`, or a clock's readings would all agree.
RELATIVE = 1e-6
MAX_ABSOLUTE = 1e-3
# The third is twelve digits, or twelve decimals for a number below 1.
LAST_DIGITS = 1e-12

# These differences can be excused: those up to this many tolerances, in a method that itself shows
# rounding,
SMALL_MULTIPLE = 50
# those in results that may be all rounding, such as a final gradient or a singular matrix's
# condition number,
NEARLY_ZERO = 1e-4
NEARLY_INFINITE = 1e14
# and those in at most half of the replications. A cell with fewer than these is not judged alone.
MIN_REPS_TO_JUDGE = 5

MIN_SERIAL_NUMBER = 1000  # a whole number from here on may be a job's number or a date

# Failures that start like this say more about the machine than about the code.
_LACK_OF_RESOURCES = ("Timeout", "Killed", "OutOfMemory", "MemoryError")


class Difference(NamedTuple):
    """How one result differs between two computations, by the example of one replication."""

    result: str  # `FAILURE` if the method has failed where it had succeeded
    replication: int
    before: str
    after: str
    # In how many replications it differs: in more than its last digits, and by many tolerances.
    # Values that may be all rounding are not counted.
    any_count: int = 1
    large_count: int = 1
    # Whether it looks like a host's name or a job's number: a text or a large whole number that has
    # the same new value in all replications.
    is_label: bool = False


@dataclass
class Comparison:
    """How two computations of one method's replications in one cell compare."""

    cell: int
    method: str
    count: int  # the replications that both computations have
    differences: list[Difference] = field(default_factory=list)
    rounded: list[str] = field(
        default_factory=list
    )  # results that agree, but not in the last digits
    excused: list[str] = field(default_factory=list)  # results that were among `differences`
    # By result, its largest difference, including those within the tolerance.
    largest: dict[str, float] = field(default_factory=dict)
    varied_agreeing: list[str] = field(default_factory=list)  # results that vary and agree
    # Whether one of those has so many digits that other data would not have given it.
    proves_same_data: bool = False

    @property
    def has_failure(self) -> bool:
        """Whether the method has failed in a replication in which it had succeeded."""
        return any(difference.result == FAILURE for difference in self.differences)

    @property
    def shows_rounding(self) -> bool:
        """Whether some result agrees, and has values that differ in their last digits alone."""
        return not self.largest.keys().isdisjoint(self.rounded)

    def excuse(self, difference: Difference) -> None:
        """Move one of `differences` to `excused`."""
        self.differences.remove(difference)
        self.excused.append(difference.result)

    def describe(self, cells: list[CellLabels], before: str, after: str) -> str:
        """Describe the first difference. `before` and `after` say which computation is which."""
        difference = self.differences[0]
        where = f"in replication {difference.replication}"
        if cells[self.cell]:
            where += f" of {cell_name(cells[self.cell])}"
        if difference.result == FAILURE:
            return f"{where}, it succeeded {before} and failed {after} ({difference.after})"
        values = f"{difference.before} {before} and {difference.after} {after}"
        return f"{where}, {difference.result} was {values}"


def compare(
    cell: int,
    method: str,
    before: list[MethodResults],
    after: list[MethodResults],
    pool: list[MethodResults],
) -> Comparison:
    """Compare a method's results in the replications that are in both `before` and `after`.

    The spread of each entry is taken from the results in `pool`.
    """
    successes = [_only_successes(results) for results in after]
    reps = np.intersect1d(_reps_of(map(_only_successes, before)), _reps_of(successes))
    comparison = Comparison(cell, method, len(reps))

    had_succeeded = set(_reps_of(map(_only_successes, before)).tolist())
    failures = [
        Difference(FAILURE, replication, "", " ".join(results.messages[replication].split()))
        for results in after
        for replication in results.reps[results.status == FAILED].tolist()
        if replication in had_succeeded
        and not results.messages[replication].startswith(_LACK_OF_RESOURCES)
    ]
    comparison.count += len(failures)
    comparison.differences += [
        each._replace(any_count=len(failures), large_count=len(failures)) for each in failures[:1]
    ]
    if not len(reps):
        return comparison

    # The two sides may have different labels, so both are arranged in one layout that has them all.
    shapes = [results.shapes for results in before + successes + pool if len(results.successes)]
    layout = ResultLayout([[first_observed_shapes(enumerate(shapes))]])
    pool_reps = np.unique(_reps_of(pool))
    for name in layout.result_dims:
        old = _arranged(layout, name, before, reps)
        new = _arranged(layout, name, successes, reps)
        if old.size:
            with warnings.catch_warnings(action="ignore"):  # numpy warns of NaN and infinity
                tolerance = _tolerance(old, _arranged(layout, name, pool, pool_reps))
                _compare_result(comparison, layout, name, reps, old, new, tolerance)
    return comparison


def _only_successes(results: MethodResults) -> MethodResults:
    return results.where(results.status != FAILED)


def _reps_of(method_results: Iterable[MethodResults]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int64), *(results.reps for results in method_results)])


def _arranged(
    layout: ResultLayout, name: str, method_results: list[MethodResults], reps: np.ndarray
) -> np.ndarray:
    """Return a result's values with a row for each of `reps`, and a column for each entry."""
    values = np.full((len(reps), *layout.sizes[name]), np.nan)
    for results in method_results:
        if name in results.values and len(results.successes):
            wanted = results.where(np.isin(results.reps, reps))
            spread = layout.spread(name, wanted.shapes[name], wanted.values[name])
            values[np.searchsorted(reps, wanted.reps)] = spread
    return values.reshape(len(reps), -1)


def _compare_result(
    comparison: Comparison,
    layout: ResultLayout,
    name: str,
    reps: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    tolerance: np.ndarray,
) -> None:
    """Compare the values of one result, by replication and entry, and record the outcome."""
    is_equal = (old == new) | (np.isnan(old) & np.isnan(new))
    sizes = np.where(is_equal, 0, np.nan_to_num(np.abs(new - old), nan=np.inf, posinf=np.inf))
    differs = sizes > tolerance
    comparison.largest[name] = float(sizes.max())
    if not differs.any():
        if ((sizes > 0) & (sizes <= _last_digits(old))).any():
            comparison.rounded.append(name)
        if len(reps) == 1 or not _is_constant(old):
            comparison.varied_agreeing.append(name)
            comparison.proves_same_data |= not is_round(old)
        return

    row_differs = differs.any(axis=1)
    row = int(row_differs.argmax())
    column = int(differs[row].argmax())
    is_nearly_zero = np.maximum(np.abs(old), np.abs(new)) < NEARLY_ZERO
    is_nearly_infinite = np.minimum(np.abs(old), np.abs(new)) > NEARLY_INFINITE
    counted_sizes = np.where(is_nearly_zero | is_nearly_infinite, 0, sizes)
    is_text = category_dim(name) in layout.result_dims[name]
    is_whole = bool((new % 1 == 0).all() and (np.abs(new) >= MIN_SERIAL_NUMBER).any())
    is_same_throughout = len(reps) > 1 and bool(row_differs.all()) and _is_constant(new)
    difference = Difference(
        name,
        int(reps[row]),
        before=_format_entry(layout, name, old[row], column),
        after=_format_entry(layout, name, new[row], column),
        any_count=int((counted_sizes > _last_digits(old)).any(axis=1).sum()),
        large_count=int((counted_sizes > SMALL_MULTIPLE * tolerance).any(axis=1).sum()),
        is_label=(is_text or is_whole) and is_same_throughout,
    )
    comparison.differences.append(difference)


def _tolerance(values: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """Return the tolerance of each value, given its entry's values in `pool`."""
    # The spread is half the range between the quartiles, which one outlier cannot widen.
    finite = np.where(np.isfinite(pool), pool, 0)
    spread = np.ptp(np.quantile(finite, [0.25, 0.75], axis=0), axis=0) / 2
    return np.fmax(SHARE_OF_SPREAD * spread, _last_digits(values))


def _last_digits(values: np.ndarray) -> np.ndarray:
    """Return how far each value may move if only its last digits change."""
    size = np.where(np.isfinite(values), np.abs(values), np.nan)
    return np.fmax(np.minimum(RELATIVE * size, MAX_ABSOLUTE), LAST_DIGITS * np.fmax(size, 1))


def _is_constant(values: np.ndarray) -> bool:
    return bool(((values == values[0]) | (np.isnan(values) & np.isnan(values[0]))).all())


def is_round(values: np.ndarray, decimals: int = 9) -> bool:
    """Return whether all values have few digits, as counts, shares and sizes in megabytes do."""
    values = np.ascontiguousarray(values[np.isfinite(values)], float)
    has_few_bits = values.view(np.uint64) % 2**32 == 0  # at most 21 significant ones
    with np.errstate(over="ignore"):
        return bool((has_few_bits | (np.round(values, decimals) == values)).all())


def _format_entry(layout: ResultLayout, name: str, entries: np.ndarray, column: int) -> str:
    """Format one entry of a result. For a result that is text, return the text."""
    dims = layout.result_dims[name]
    position = np.unravel_index(column, layout.sizes[name]) if dims else ()
    index = dict(zip(dims, map(int, position), strict=True))
    texts_dim = category_dim(name)
    if texts_dim in dims:  # the entries along this dimension are 1 at the text that was returned
        along = tuple(slice(None) if dim == texts_dim else index[dim] for dim in dims)
        is_returned = entries.reshape(layout.sizes[name])[along] == 1
        texts = np.array(layout.labels[texts_dim], object)[is_returned]
        return ", ".join(f"{text!r:.60}" for text in texts) or "missing"
    labels = ", ".join(f"{layout.labels[dim][at]!s:.40}" for dim, at in index.items())
    return f"{entries[column]:.12g}" + (f" (at {labels})" if labels else "")


def ignore_results(comparisons: list[Comparison], by_method: dict[str, Collection[str]]) -> None:
    """Remove the named results of each method from the comparisons."""
    for comparison in comparisons:
        names = by_method.get(comparison.method, ())
        comparison.differences = [d for d in comparison.differences if d.result not in names]
        comparison.largest = {n: size for n, size in comparison.largest.items() if n not in names}


def ignore_effects_of_rounding(
    comparisons: list[Comparison], kept: dict[str, Collection[str]] | None = None
) -> None:
    """If some result shows that rounding has changed, excuse the differences that it can explain.

    `kept` names, by method, results whose differences the user has accepted before. Those are
    excused too, or a cluster with two kinds of CPU would ask about them again and again.
    """
    with_rounding = {comparison.method for comparison in comparisons if comparison.shows_rounding}
    if not with_rounding:
        return

    def count_unexplained(method: str, difference: Difference) -> int:
        return difference.large_count if method in with_rounding else difference.any_count

    rep_counts = _count_replications(comparisons)
    unexplained: Counter[tuple[str, str]] = Counter()  # by method and result, over all cells
    for comparison in comparisons:
        method = comparison.method
        for difference in comparison.differences:
            unexplained[method, difference.result] += count_unexplained(method, difference)

    for comparison in comparisons:
        method = comparison.method
        for difference in comparison.differences[:]:
            share = count_unexplained(method, difference) / comparison.count
            if comparison.count < MIN_REPS_TO_JUDGE:
                share = min(share, unexplained[method, difference.result] / rep_counts[method])
            if share <= 0.5 or difference.result in (kept or {}).get(method, ()):
                comparison.excuse(difference)


def ignore_small_among_few(comparisons: list[Comparison]) -> None:
    """Excuse the small differences of a method that has too few replications to show rounding."""
    rep_counts = _count_replications(comparisons)
    for comparison in comparisons:
        for difference in comparison.differences[:]:
            if rep_counts[comparison.method] < MIN_REPS_TO_JUDGE and not difference.large_count:
                comparison.excuse(difference)


def _count_replications(comparisons: list[Comparison]) -> Counter[str]:
    """Return how many replications of each method were compared, over all cells."""
    counts: Counter[str] = Counter()
    for comparison in comparisons:
        counts[comparison.method] += comparison.count
    return counts
