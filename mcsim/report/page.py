"""The HTML page of `mcsim report`, which needs no other file and no network.

Its template is page.html, which refers by name to the values that `render_page` passes, and to
their attributes. No type checker sees those uses, so search the template before renaming any.
docs/glossary.md defines store, study, spec and revision.
"""

import json
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2

from mcsim.common.progress import format_short_duration
from mcsim.engine.store.store import Store
from mcsim.engine.usercode.snapshot import FileRole
from mcsim.report.plots.selection import Plots
from mcsim.report.summaries.frame import EstimateFrame
from mcsim.report.tables.arrange import Table, arrange_tables
from mcsim.report.tables.html import as_html, table_style


def render_page(
    store: Store,
    estimates: EstimateFrame,
    plots: Plots,
    status: Mapping[str, Any],
    verdicts: list[Table],
) -> str:
    """Return the page with a store's plots, tables, failures, costs and provenance.

    `status` is what `mcsim status --json` prints, and only the template reads it. `verdicts` are
    the tables of the comparison with published values, or [] without a comparison.
    """
    source = files(__package__).joinpath("page.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    study_files = store.revision.files(store.path)  # of the current version of the study
    return template.render(
        title=estimates.spec.title,
        manifest=store.manifest,
        status=status,
        selection=estimates.selection,
        tables=list(map(as_html, arrange_tables(estimates))),
        verdicts=list(map(as_html, verdicts)),
        plots=plots._repr_html_(),
        table_style=table_style(),
        spec=json.dumps(store.manifest.spec, indent=2, ensure_ascii=False),
        store_format=store.arrays.attributes["mcsim_format"] if store.arrays else None,
        files=[file for file in study_files if file.role is not FileRole.OUTPUT],
        names=estimates.display_names,
        duration=format_short_duration,
    )
