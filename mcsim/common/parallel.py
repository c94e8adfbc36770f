"""A parallel `map` on this machine's cores, with a progress bar.

The tools for real data use it, for example to compute a backtest's forecasts. Simulation studies
do not: they run through Dask.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Generic, NamedTuple, TypeVar

from mcsim.common.progress import Progress

PartT = TypeVar("PartT")
ResultT = TypeVar("ResultT")

# Work that takes less time than this runs in this process, without a progress bar. The value
# affects no result.
LONG_SECONDS = 8.0


class _FinishedCall(NamedTuple, Generic[ResultT]):
    """What one call returned, and the warnings that it issued."""

    result: ResultT
    warnings: list[Warning | str]


class LocalWorkers(NamedTuple):
    """How many processes `map` may use, and whether it shows its progress."""

    workers: int = 1
    shows_progress: bool = False

    def map(
        self, function: Callable[[PartT], ResultT], parts: Sequence[PartT], count: int, unit: str
    ) -> list[ResultT]:
        """Return `function(part)` for each part, in order. The parts should cost about the same.

        `count` and `unit` give the size of the whole work for the progress bar, such as 240
        "periods". Each distinct warning from the calls is issued once, at the end. The function,
        the parts and the results must be picklable, since long work moves to other processes.
        """
        from threadpoolctl import threadpool_limits

        progress = Progress(self.shows_progress, unit)
        calls = []
        # Use one BLAS thread, as the workers do, so that no result depends on their number.
        with closing(progress), threadpool_limits(1):
            for call, workers in self._call_in_order(function, parts):
                calls.append(call)
                if len(calls) == 1:  # not timed: the first call also loads libraries and the solver
                    started = time.monotonic()
                    continue
                timed_units = (len(calls) - 1) * count / len(parts)
                rate = timed_units / (time.monotonic() - started)
                if count / rate > LONG_SECONDS or progress.has_begun:
                    progress.update(count * len(calls) // len(parts), count, rate, workers)
        by_message = {str(warning): warning for call in calls for warning in call.warnings}
        for warning in by_message.values():
            warnings.warn(warning, stacklevel=2)
        return [call.result for call in calls]

    def _call_in_order(
        self, function: Callable[[PartT], ResultT], parts: Sequence[PartT]
    ) -> Iterator[tuple[_FinishedCall[ResultT], int]]:
        """Yield each part's finished call, and the number of workers then in use.

        The calls run in this process until their times show that the rest should run in parallel.
        """
        for number, part in enumerate(parts):
            started = time.monotonic()
            call = _call(function, part)
            seconds = time.monotonic() - started
            yield call, 1
            remaining = parts[number + 1 :]
            # The first call's time is not representative, since it includes loading libraries.
            if number > 0 and self.workers > 1 and seconds * len(remaining) > LONG_SECONDS:
                workers = min(self.workers, len(remaining))
                for call in _call_in_processes(function, remaining, workers):
                    yield call, workers
                return


def _call_in_processes(
    function: Callable[[PartT], ResultT], parts: Sequence[PartT], workers: int
) -> Iterator[_FinishedCall[ResultT]]:
    from joblib import Parallel, delayed, parallel_config

    with parallel_config("loky", inner_max_num_threads=1):
        # `max_nbytes=None` keeps joblib from passing large arrays as read-only memory maps.
        pool = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
        yield from pool(delayed(_call)(function, part) for part in parts)


def _call(function: Callable[[PartT], ResultT], part: PartT) -> _FinishedCall[ResultT]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(part)
    return _FinishedCall(result, [warning.message for warning in caught])
