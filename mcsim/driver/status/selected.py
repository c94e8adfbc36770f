"""Narrow a store's status to the cells and methods that `mcsim report --select` shows.

`records.py` explains each key of the status. docs/glossary.md defines store, cell and method.
"""

from mcsim.driver import problems
from mcsim.driver.status.collect import step_costs
from mcsim.driver.status.records import CellStatus, StoreStatus
from mcsim.driver.tally import ALL_CELLS, Tally
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_key
from mcsim.engine.study.results import FAILED, WARNED
from mcsim.report.selection import Selection
from mcsim.report.summaries.batches import read_batches


def selected_status(status: StoreStatus, store: Store, selection: Selection) -> StoreStatus:
    """Return the status with the counts, messages and costs of only a selection of the store."""
    manifest = store.manifest
    methods = selection.positions("method", manifest.methods)
    status_by_cell = {cell_key(cell["factors"]): cell for cell in status["cells"]}
    tally = Tally(manifest)
    cells: list[CellStatus] = []
    for cell in selection.cells(manifest.grid):
        for batch in read_batches(store, cell, manifest.grid.reps[cell], names=()):
            for method in methods:
                name = manifest.methods[method]
                tally.add(cell, batch.method_results(method, name, {}, manifest.layout))
        # A status does not list the cells that the last run left out.
        if cell_status := status_by_cell.get(cell_key(manifest.cells[cell])):
            counts = tally.counts[cell].sum(axis=0).tolist()  # by status
            cell_status = cell_status.copy()
            cell_status["failed"] = counts[FAILED]
            cell_status["warned"] = counts[WARNED]
            cell_status["costs"] = step_costs(tally, cell)
            cells.append(cell_status)

    narrowed = status.copy()
    narrowed["cells"] = cells
    narrowed["done"] = sum(cell["done"] for cell in cells)
    narrowed["total"] = sum(cell["total"] for cell in cells)
    narrowed["failed"] = tally.count_with_status(FAILED)
    narrowed["warned"] = tally.count_with_status(WARNED)
    narrowed["methods"] = problems.count_by_method(tally)
    narrowed["messages"] = problems.list_messages(tally)
    narrowed["costs"] = step_costs(tally, ALL_CELLS)
    narrowed["untimed"] = tally.untimed_count
    return narrowed
