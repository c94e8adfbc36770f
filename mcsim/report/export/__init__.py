"""The results of every replication as one table, for `mcsim export` and `mcsim.to_frame`.

The table has a row for each cell, replication and method. It is made in *batches* of rows, so that
a file can be larger than the memory. docs/export.md describes it for users.

In reading order:

- `columns`: the table's columns, with their names and types.
- `table`: reads the rows from a store or a dataset.
- `files`: writes the table to a file, in the format that the file's suffix names.
- `stata_names` and `stata`: Stata's rules for names, and its file format.
"""
