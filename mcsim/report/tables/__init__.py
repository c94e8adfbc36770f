"""Tables of estimates, as text, Markdown, LaTeX, HTML and CSV.

In reading order:

- `plan`: decides which factors and dimensions form the columns, the rows and the panels.
- `arrange`: defines a `Table`, which is independent of any format, and fills it with estimates.
- `formats`: writes tables in the format that is asked for, and a frame as CSV.
- `text`, `markdown`, `latex` and `html`: one format each.
- `markup`: helpers that `text`, `markdown` and `latex` share.

The parts of a table have these names:

    title
                 usual           robust        spans: headings over several columns
     n  beta  bias  coverage  bias  coverage   header, after the names of the stubs
    ================ BIC ===================   the heading of a panel
    Bias                                       the heading of a section, which is one summary
    25  0.5   0.1 (0.02)  ...                  a row: two stubs (its labels), and then its fields
    note
"""
