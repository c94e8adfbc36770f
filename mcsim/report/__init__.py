"""Turning a store's results into summaries with standard errors, comparisons, tables and plots.

In reading order:

- `spec`: the keys of an experiment that say what to report.
- `prepare`: the entry point, which merges those keys with the caller's choices and checks them.
- `summaries`: computes the estimates and their Monte Carlo standard errors.
- `grouping`: splits the estimates by their labels, for tables and plots.
- `tables` and `plots`: show the estimates.
- `reference_file` and `comparison`: read published values, and compare the estimates with them.
- `page`: puts the tables, plots and comparison on one HTML page.

docs/glossary.md defines store, experiment, result, summary and estimate.
"""
