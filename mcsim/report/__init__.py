"""Turning a store's results into summaries with standard errors, comparisons, tables and plots.

In reading order:

- `spec`: the keys of an experiment that say what to report.
- `name_checks`: checks the names in those keys.
- `labels`: reads the key `[labels]`, which gives the names that tables and plots show.
- `label_checks`: finds the entries of `[labels]` that name nothing.
- `display_text`: strings that have a form of their own in LaTeX.
- `prepare`: the entry point, which merges those keys with the caller's choices and checks them.
- `selection` and `select_flag`: the levels, methods and entries that `--select` asks to show.
- `summaries`: computes the estimates and their Monte Carlo standard errors.
- `grouping`: splits the estimates by their labels, for tables and plots.
- `tables` and `plots`: show the estimates.
- `reference_file` and `comparison`: read published values, and compare the estimates with them.
- `page`: puts the tables, plots and comparison on one HTML page.
- `export`: the results of every replication as one table, in a file or a data frame.

docs/glossary.md defines store, experiment, result, summary and estimate.
"""
