"""Dask's scheduler class, with mcsim's changes to its dashboard. `scheduler.py` starts it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import distributed
from tornado.httputil import HTTPMessageDelegate, HTTPServerRequest
from tornado.web import ErrorHandler

from mcsim.engine.cluster.http_access import admit_only_owner

STUDY_PAGE = "study"  # the path of the page that mcsim adds to Dask's dashboard


class Scheduler(distributed.Scheduler):
    """Dask's scheduler, with a link to the study's page, and a dashboard that may be private."""

    def __init__(self, is_private: bool, **options: Any) -> None:
        super().__init__(dashboard=False, **options)
        self._add_dask_pages_on_demand()
        # The server listens already. But it accepts connections on the event loop that is running
        # this method, so it has accepted none.
        if is_private:
            admit_only_owner(self.http_server)

    def _add_dask_pages_on_demand(self) -> None:
        """Add Dask's own pages when a path is first asked for that the server does not have.

        They need Bokeh, whose import would be a third of a run's start.
        """
        application = self.http_application
        find_handler = application.find_handler

        def find_or_add(request: HTTPServerRequest, **options: Any) -> HTTPMessageDelegate:
            is_unknown = find_handler(request, **options).handler_class is ErrorHandler
            if is_unknown and not application.applications:
                # Dask runs without its own pages if it cannot use the installed Bokeh.
                with suppress(ImportError), _link_to_study_page():
                    from distributed.dashboard.scheduler import connect

                    connect(application, self.http_server, self)
            return find_handler(request, **options)

        application.find_handler = find_or_add


@contextmanager
def _link_to_study_page() -> Iterator[None]:
    """Put the study's page first in the navigation bar of a dashboard that is made meanwhile."""
    from distributed.dashboard import scheduler as dashboard

    original = dashboard.template_variables

    def with_link(scheduler: distributed.Scheduler) -> dict[str, object]:
        variables = original(scheduler)
        return variables | {"pages": [STUDY_PAGE, *variables["pages"]]}

    dashboard.template_variables = with_link
    try:
        yield
    finally:
        dashboard.template_variables = original
