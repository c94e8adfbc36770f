"""Preparing cells: getting the values of an experiment's `prepare` function, once for each cell.

`prepare` returns further parameters, so a cell's steps can be built only when it has run. A run
first takes the values that the store has, then has workers compute the others, and only then
decides which replications the store lacks. The modules, in reading order:

- `stored`: taking a store's values, unless `prepare` has changed since.
- `on_workers`: computing and saving the missing values, in a run.
- `in_process`: computing them in this process without saving them, for `replay` and `verify`.

docs/glossary.md defines experiment, store, cell, step and worker.
"""
