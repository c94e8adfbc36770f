"""The study's page: what it shows, and the routes from which a browser fetches that.

The page is a static file. Its script asks for `study/data` every few seconds, naming the summary
and the cells in view, and gets JSON. That request is answered on the event loop of Dask's
scheduler, so it only collects what is known already. `LiveEstimates` computes in a thread.

docs/glossary.md defines study, cell, summary and array task.
"""

import functools
import json
import math
import re
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from tornado.web import HTTPError, RequestHandler, StaticFileHandler, URLSpec

from mcsim.common.labelled import Axes
from mcsim.common.progress import format_count, format_duration
from mcsim.driver.backlog import Backlog
from mcsim.driver.dashboard.cell_summaries import ShownSummary
from mcsim.driver.dashboard.estimates import CpuBudget, LiveEstimates
from mcsim.driver.dashboard.failures import FailureLog
from mcsim.engine.cluster.dask_scheduler import STUDY_PAGE
from mcsim.engine.runner.tasks import TaskResult
from mcsim.engine.store.pieces import WHOLE_RUN
from mcsim.engine.study.grid import CellLabels, cell_name
from mcsim.report.labels import DisplayNames, comparable, meanings_of
from mcsim.report.spec import ReportSpec, SummarySpec

CELLS_PER_PAGE = 24

_STATIC = Path(__file__).with_name("static")
# The browser loads nothing from elsewhere, and runs no script that is written within the page.
_CONTENT_POLICY = "default-src 'self'; frame-ancestors 'self'"

JsonObject = dict[str, object]


class View(NamedTuple):
    """What a browser is showing."""

    summary: str = ""  # by default, the first
    search: str = ""  # words such as "n=50", which choose the cells
    page: int = 0  # of the cells that the search finds
    stamp: str = ""  # that of the estimates which the browser has for this view, if any


class StudyPage:
    """The page of one run. The run's loop feeds it, and Dask's event loop reads it.

    `node_reports` has the latest sentence about each faulty node. The caller keeps it up to date.
    """

    def __init__(self, node_reports: Mapping[str, str]) -> None:
        self.budget = CpuBudget()
        self._node_reports = node_reports
        self._study: _Study | None = None  # None at first, and while cells are being prepared

    @property
    def routes(self) -> list[URLSpec]:
        """The page, its data, and its scripts and styles."""
        return [
            URLSpec(f"/{STUDY_PAGE}", _PageHandler),
            URLSpec(f"/{STUDY_PAGE}/data", _DataHandler, {"page": self}),
            URLSpec(rf"/{STUDY_PAGE}/(\w+\.(?:js|css))", _FileHandler, {"path": str(_STATIC)}),
        ]

    def update(self, backlog: Backlog, rate: float, workers: int) -> None:
        """Take note of the run's progress. Call this before the first `observe`."""
        if self._study is None:
            self._study = _Study(backlog, self.budget)
        self._study.rate = rate
        self._study.workers = workers

    def observe(self, cell: int, task_result: TaskResult) -> None:
        """Take note of the failures among results that the run has accepted."""
        if self._study:
            self._study.failures.add(cell, task_result)

    def data(self, view: View) -> JsonObject:
        """Return what the page shows now, and start to update the estimates that are in view."""
        nodes = dict(self._node_reports)  # a copy, since another thread changes it
        return {"nodes": nodes} | (self._study.data(view) if self._study else {})

    def close(self) -> None:
        """Stop computing estimates."""
        if self._study:
            self._study.estimates.close()


class _Study:
    """The part of the page that needs a backlog, which lists the run's cells and their progress."""

    def __init__(self, backlog: Backlog, budget: CpuBudget) -> None:
        store = backlog.store
        self.rate = 0.0
        self.workers = 0
        self.failures = FailureLog(backlog.tally)
        self._backlog = backlog
        self._manifest = store.manifest
        self._spec = ReportSpec.within(store.manifest.spec)
        self._names = DisplayNames(self._spec.labels)
        self._id = uuid.uuid4().hex  # a later run may serve the same browser, on the same port
        self._find_cells = functools.lru_cache(maxsize=8)(self._search)
        self.estimates = LiveEstimates(backlog, self._spec, budget)

    def data(self, view: View) -> JsonObject:
        found = self._find_cells(view.search)
        pages = max(math.ceil(len(found) / CELLS_PER_PAGE), 1)
        page = min(max(view.page, 0), pages - 1)
        first = page * CELLS_PER_PAGE
        cells = found[first : first + CELLS_PER_PAGE]
        stamp = f"{self._id}-{self.estimates.updates}"  # before the estimates, which may be newer
        data: JsonObject = {
            "title": self._spec.title or self._manifest.name or self._backlog.store.path.name,
            "progress": self._progress(),
            "failed": self.failures.total,
            "failures": self.failures.rows(),
            "error": self.estimates.error,
            "paging": {"page": page, "pages": pages, "first": first, "found": len(found)},
            "stamp": stamp,
        }
        if stamp != view.stamp:
            data["results"] = self._results(view.summary, cells)
        self.estimates.request(cells)
        return data

    def _progress(self) -> JsonObject:
        backlog = self._backlog
        done = int(backlog.done.sum())
        total = int(backlog.total.sum())
        facts = [f"{done:,} of {total:,} replications", format_count(self.workers, "worker")]
        if backlog.share != WHOLE_RUN:
            facts[0] += " in share {}/{}".format(*backlog.share)
        if self.rate:
            facts.append(f"{self.rate:,.0f}/s" if self.rate >= 100 else f"{self.rate:.3g}/s")
            facts.append(f"{format_duration((total - done) / self.rate)} left")
        return {"done": done, "total": total, "facts": facts}

    def _search(self, search: str) -> list[int]:
        """Return the run's cells that have every "factor=level" in `search`, or any other word."""
        cells = [cell for cell, cap in enumerate(self._backlog.caps.tolist()) if cap]
        for word in re.sub(r"\s*=\s*", "=", search).replace(",", " ").split():
            cells = [cell for cell in cells if _matches(word, self._manifest.cells[cell])]
        return cells

    def _results(self, chosen: str, cells: list[int]) -> JsonObject:
        """Return one summary's estimates in some cells, and what is needed to lay them out."""
        computed = self.estimates.cells
        by_cell = [computed[cell].summaries if cell in computed else {} for cell in cells]
        summaries = self._spec.summaries_for([name for shown in by_cell for name in shown])
        if chosen not in summaries:
            chosen = next(iter(summaries), "")
        shown = [each.get(chosen) or {"estimates": [], "notes": []} for each in by_cell]
        factors = {name: labels for name, labels in self._manifest.factors.items() if labels[1:]}
        estimates = [estimate for each in shown for estimate in each["estimates"]]
        dims = {dim for estimate in estimates for dim in estimate["labels"]}
        return {
            "summaries": [self._describe(*named) for named in summaries.items()],
            "chosen": chosen,
            "faulty": _without_estimates(by_cell),
            "methods": [self._names.of_name(method) for method in self._manifest.methods],
            "factors": list(factors),
            "names": {key: self._names.of_name(key) for key in [*factors, *dims]},
            "example": " ".join(f"{name}={factors[name][0]}" for name in list(factors)[:2]),
            "x": self._spec.figure.x,
            "cells": [
                {"levels": self._levels(cell, factors), "estimates": each["estimates"]}
                for cell, each in zip(cells, shown, strict=True)
            ],
            "notes": list(dict.fromkeys(note for each in shown for note in each["notes"])),
            "waiting": sum(not summaries for summaries in by_cell),
        }

    def _describe(self, name: str, summary: SummarySpec) -> JsonObject:
        return {
            "name": name,
            "title": self._names.of_name(name, summary.title),
            "kind": summary.kind.replace("_", " "),
            "against": summary.against and self._names.of_name(summary.against),
            "digits": summary.digits,
            # The default target of a comparison means "no difference", which is not what one hopes.
            "aims_at_target": summary.target is not None or summary.against is None,
        }

    def _levels(self, cell: int, factors: Axes) -> dict[str, str]:
        labels = self._manifest.cells[cell]
        return {key: self._names.of_label(key, labels[key]) for key in factors if key in labels}


def _without_estimates(by_cell: list[dict[str, ShownSummary]]) -> list[str]:
    """Return the summaries that have a note in place of estimates, in any of these cells."""
    named = [item for summaries in by_cell for item in summaries.items()]
    return sorted({name for name, shown in named if shown["notes"] and not shown["estimates"]})


def _matches(word: str, labels: CellLabels) -> bool:
    factor, is_pair, level = word.partition("=")
    if is_pair and factor in labels:
        return comparable(labels[factor]) in meanings_of(level)
    return not is_pair and word in cell_name(labels)


class _PageHandler(RequestHandler):
    def get(self) -> None:
        self.set_header("Content-Security-Policy", _CONTENT_POLICY)
        self.write((_STATIC / "study.html").read_bytes())


class _FileHandler(StaticFileHandler):
    def get_content_type(self) -> str:
        # Python takes types from the system, and Windows may call a script plain text.
        kind = "javascript" if self.path.endswith(".js") else "css"
        return f"text/{kind}; charset=utf-8"

    def set_extra_headers(self, path: str) -> None:
        self.set_header("Cache-Control", "no-cache")  # another release may have used this port


class _DataHandler(RequestHandler):
    def initialize(self, page: StudyPage) -> None:
        self._page = page

    def get(self) -> None:
        started = time.thread_time()
        try:
            page_number = int(self.get_argument("page", "0"))
        except ValueError:
            raise HTTPError(400, reason="page must be a whole number") from None
        view = View(
            summary=self.get_argument("summary", "", strip=False),
            search=self.get_argument("search", ""),
            page=page_number,
            stamp=self.get_argument("stamp", ""),
        )
        self.set_header("Content-Type", "application/json")
        self.set_header("Cache-Control", "no-store")
        self.finish(json.dumps(self._page.data(view)))
        self._page.budget.spend(time.thread_time() - started)
