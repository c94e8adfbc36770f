"""What defines a kind of summary, such as "bias", and where the kinds are registered.

To add a kind, write a module with a dict `KINDS` that maps the kind's name to a `Kind`, and add the
module's name to `KIND_MODULES`. Specs, tables and plots need no further change. The module
`standard_kinds` has many examples.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from importlib import import_module

import numpy as np

from mcsim.report.summaries.moments import EntryEstimates, Moments
from mcsim.report.summaries.statistics import Statistic

# The modules that define kinds. They are listed by name, because each of them imports this one.
KIND_MODULES = [
    "mcsim.report.summaries.standard_kinds",
]

# The *operands* of a summary are what its keys `of`, `truth`, `lower` and so on read. These are
# their values, by key, for one method in a batch of replications. The arrays broadcast together,
# and have the replications along their first axis.
OperandValues = dict[str, np.ndarray]

# What each replication contributes to an estimate, such as its squared error. Each *entry*
# (element) of an array result has its own estimate. A replication is left out of an entry's
# estimate if any of its terms is NaN at that entry.
Terms = tuple[np.ndarray, ...]


@dataclass(frozen=True, kw_only=True)
class Kind:
    """The definition of a kind of summary: which keys it takes, and how it is computed.

    An estimate is computed in two steps. `terms` says what each replication contributes. Then
    `from_moments` or `from_sample` turns the terms into an estimate and its standard error, so a
    kind must provide `terms` and at least one of those two. If it has both, `from_sample` is used
    only for paired differences between two methods.
    """

    # The keys of `SummarySpec` that the user must give, and may give. Every kind also accepts
    # `title`, `digits`, `best` and `target`.
    required_keys: Collection[str] = ()
    optional_keys: Collection[str] = ("of", "against")

    terms: Callable[[OperandValues], Terms]

    # A method of `Moments`, such as `Moments.mean`. It works from running sums of one or two terms,
    # so the replications need not fit in memory. When `from_moments` is used, `terms` also receives
    # the summary's `q` or `level` as an operand.
    from_moments: Callable[[Moments], EntryEstimates] | None = None

    # A function like those in `statistics`, which is called for one entry at a time. Its arguments
    # are the terms, each an array over all replications, and then any `q` or `level`.
    from_sample: Callable[..., Statistic] | None = None

    # The ideal value, such as 0 for a bias. Plots mark it, and `best = "nearest"` aims at it.
    target: float | None = None

    # True for a ratio to the method that `against` names. `terms` then also receives that method's
    # `of` and `truth`, as "base" and "base_truth". If False, that method's estimate is subtracted.
    divides: bool = False

    # True for a measure of spread, such as the RMSE. On logarithmic axes, a plot of such a measure
    # shows its slope, which is a rate of convergence.
    is_spread: bool = False

    # True for a feature of the result's sampling distribution, such as a quantile. A histogram of
    # the result is then drawn even without a `truth`, and `--against` leaves the summary out.
    describes_distribution: bool = False

    def __post_init__(self) -> None:
        # These are the only two for which `Summariser` can subtract methods using running sums.
        gives_differences = self.from_moments in (Moments.mean, Moments.difference_of_roots)
        is_user_function = "function" in self.required_keys
        if not (self.from_sample or gives_differences or is_user_function):
            raise TypeError(
                "a Kind needs `from_sample` for paired differences, unless its `from_moments` is "
                "Moments.mean or Moments.difference_of_roots"
            )

    @property
    def keys(self) -> set[str]:
        """The required and the optional keys."""
        return {*self.required_keys, *self.optional_keys}


def all_kinds() -> dict[str, Kind]:
    """Return every registered kind, by the name that a spec gives as `kind`."""
    kinds: dict[str, Kind] = {}
    for module in KIND_MODULES:
        kinds.update(import_module(module).KINDS)
    return kinds
