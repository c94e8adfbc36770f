"""Warn that a summary may not be what the user meant, or collect such warnings for a page."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("summary_warnings", default=None)


def warn(message: str) -> None:
    """Issue a Python warning, unless this thread is within `collected_warnings`."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, stacklevel=2)
    elif message not in collected:
        collected.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that receives this thread's calls of `warn`, each message once.

    `warnings.catch_warnings` would also take the warnings of all other threads.
    """
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
