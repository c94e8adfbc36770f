"""The study's page on a run's dashboard: the summaries so far, the failures and the progress.

The rest of the dashboard is Dask's. The modules, in reading order:

- `page`: what the page shows, and the routes from which a browser fetches it.
- `estimates`: keeps the estimates of the cells in view up to date, within a budget of CPU time.
- `cell_summaries`: computes one cell's summaries, in the form that the browser takes.
- `live_store`: follows the results that the run saves.
- `failures`: counts the failures by method and message.

The folder `static` has the files that the browser runs.
"""
