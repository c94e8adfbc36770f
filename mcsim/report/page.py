"""One HTML page that needs no other file and no network."""

import json
from importlib.resources import files
from typing import Any

import jinja2

from ..progress import cost
from ..sources.snapshot import Role
from ..store.store import Store
from .formats import as_html, table_style
from .plots import Plots
from .summarised import Summarised
from .tables import Table, arrange


def render_page(
    store: Store,
    figures: Summarised,
    plots: Plots,
    status: dict[str, Any],
    verdicts: list[Table],
) -> str:
    text = files(__package__).joinpath("page.html").read_text("utf-8")
    return jinja2.Template(text, autoescape=True, undefined=jinja2.StrictUndefined).render(
        title=figures.shown.title,
        manifest=store.manifest,
        status=status,
        tables=list(map(as_html, arrange(figures))),
        verdicts=list(map(as_html, verdicts)),
        plots=plots._repr_html_(),
        table_style=table_style(),
        spec=json.dumps(store.manifest.spec, indent=2, ensure_ascii=False),
        store_format=store.arrays.attributes["mcsim_format"] if store.arrays else None,
        files=[f for f in store.revision.files(store.path) if f.role is not Role.OUTPUT],
        cost=cost,
    )
