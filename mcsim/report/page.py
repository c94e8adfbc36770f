"""One HTML page that needs no other file and no network."""

import json
from importlib.resources import files
from typing import Any

import jinja2

from mcsim.common.progress import format_short_duration
from mcsim.engine.store.store import Store
from mcsim.engine.usercode.snapshot import FileRole
from mcsim.report.plots.selection import Plots
from mcsim.report.summaries.frame import EstimateFrame
from mcsim.report.tables.arrange import Table, arrange_tables
from mcsim.report.tables.formats import as_html, table_style


def render_page(
    store: Store,
    figures: EstimateFrame,
    plots: Plots,
    status: dict[str, Any],
    verdicts: list[Table],
) -> str:
    text = files(__package__).joinpath("page.html").read_text("utf-8")
    return jinja2.Template(text, autoescape=True, undefined=jinja2.StrictUndefined).render(
        title=figures.shown.title,
        manifest=store.manifest,
        status=status,
        tables=list(map(as_html, arrange_tables(figures))),
        verdicts=list(map(as_html, verdicts)),
        plots=plots._repr_html_(),
        table_style=table_style(),
        spec=json.dumps(store.manifest.spec, indent=2, ensure_ascii=False),
        store_format=store.arrays.attributes["mcsim_format"] if store.arrays else None,
        files=[f for f in store.revision.files(store.path) if f.role is not FileRole.OUTPUT],
        cost=format_short_duration,
    )
