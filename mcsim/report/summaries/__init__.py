"""Summaries of the replications, such as a bias, each with its Monte Carlo standard error.

A result may be a vector or an array, and each of its *entries* has its own estimate. An *operand*
is what one key of a summary reads: `of = "b"` and `truth = 0` are two operands. docs/glossary.md
defines cell, replication, method and result.

What a summary computes:

- `kinds`: what defines a kind of summary, and how to add one.
- `standard_kinds`: the mean, the bias, the coverage and all the others.
- `moments`: estimates from running sums, for which one batch of replications at a time is enough.
- `statistics`: estimates that need all replications at once.

What a summary reads:

- `formula`: expressions of results, such as "= abs(b / se) > 1.96".
- `formula_names`: the names that such an expression reads.
- `nan_logic`: comparisons and logic in which a missing value stays missing.
- `alignment`: matches the dimensions of different results.
- `label_order`: tells whether a position along a dimension always means the same label.
- `constants`: matches a number, list or table, such as a truth, to a result's entries.
- `operands`: the values of a summary's operands in one cell.
- `batches`: reads a cell's results in bounded memory.

Applying a kind of summary to its operands:

- `summariser`: computes one summary of one method in one cell.
- `power` and `functions`: the same for size-adjusted power, and for the user's own functions.
- `cell`: all summaries of one cell.
- `frame`: the estimates of all cells, as a data frame.
- `warning`: warns of a doubtful summary, or collects such warnings for the dashboard.
"""
