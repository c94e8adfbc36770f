"""A job of many like parts, on this machine's cores."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from mcsim.common.progress import Progress

# A job with less work than this is not worth starting processes, or a progress bar.
LONG_SECONDS = 8.0


class _Done(NamedTuple):
    result: Any
    warned: list[Warning | str]


class LocalWorkers(NamedTuple):
    workers: int = 1
    shows_progress: bool = False

    def map(
        self, function: Callable[[Any], Any], parts: Sequence[Any], count: int, unit: str
    ) -> list[Any]:
        """The results in order. The parts hold `count` units in all."""
        from threadpoolctl import threadpool_limits

        progress, done = Progress(self.shows_progress, unit), []
        # One BLAS thread here too, so that no result depends on the number of workers.
        with closing(progress), threadpool_limits(1):
            for each, workers in self._as_done(function, parts):
                done.append(each)
                if len(done) == 1:  # it loads libraries and the solver, and so tells no cost
                    began = time.monotonic()
                    continue
                rate = (len(done) - 1) * count / len(parts) / (time.monotonic() - began)
                if count / rate > LONG_SECONDS or progress.has_begun:
                    progress.update(count * len(done) // len(parts), count, rate, workers)
        for warning in {str(each): each for part in done for each in part.warned}.values():
            warnings.warn(warning, stacklevel=2)
        return [each.result for each in done]

    def _as_done(
        self, function: Callable[[Any], Any], parts: Sequence[Any]
    ) -> Iterator[tuple[_Done, int]]:
        """With the number of workers, which is 1 until the job proves to be long."""
        for number, part in enumerate(parts):
            began = time.monotonic()
            done = _call(function, part)
            seconds, left = time.monotonic() - began, parts[number + 1 :]
            yield done, 1
            if number and self.workers > 1 and seconds * len(left) > LONG_SECONDS:
                workers = min(self.workers, len(left))
                yield from ((each, workers) for each in _in_processes(function, left, workers))
                return


def _in_processes(
    function: Callable[[Any], Any], parts: Sequence[Any], workers: int
) -> Iterator[_Done]:
    from joblib import Parallel, delayed, parallel_config

    with parallel_config("loky", inner_max_num_threads=1):
        pool = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
        yield from pool(delayed(_call)(function, part) for part in parts)


def _call(function: Callable[[Any], Any], part: object) -> _Done:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(part)
    return _Done(result, [each.message for each in caught])
