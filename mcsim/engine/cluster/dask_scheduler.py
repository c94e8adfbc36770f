"""Dask's scheduler class, with mcsim's changes to its dashboard. `scheduler.py` starts it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import distributed

from mcsim.engine.cluster.http_access import admit_only_owner

STUDY_PAGE = "study"  # the path of the page that mcsim adds to Dask's dashboard


class Scheduler(distributed.Scheduler):
    """Dask's scheduler, with a link to the study's page, and a dashboard that may be private."""

    def __init__(self, is_private: bool, **options: Any) -> None:
        with _link_to_study_page():
            super().__init__(**options)
        # The server listens already. But it accepts connections on the event loop that is running
        # this method, so it has accepted none.
        if is_private:
            admit_only_owner(self.http_server)


@contextmanager
def _link_to_study_page() -> Iterator[None]:
    """Put the study's page first in the navigation bar of a dashboard that is made meanwhile."""
    try:
        from distributed.dashboard import scheduler as dashboard
    except ImportError:  # Dask runs without its own pages if it cannot use the installed Bokeh
        yield
        return
    original = dashboard.template_variables

    def with_link(scheduler: distributed.Scheduler) -> dict[str, object]:
        variables = original(scheduler)
        return variables | {"pages": [STUDY_PAGE, *variables["pages"]]}

    dashboard.template_variables = with_link
    try:
        yield
    finally:
        dashboard.template_variables = original
